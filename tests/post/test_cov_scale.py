"""The argument ``scale`` of ``cov_params``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

DATA = car.datasets.simulate_paper(300, seed=0)
MODELS = {
    "paper": car.from_formula("Y ~ X1", DATA, confounder="U"),
    "two-step": car.ols("Y ~ X1", DATA, distorted="X1", confounder="U"),
}


@pytest.mark.parametrize("name", MODELS)
def test_scale_replaces_the_fits_dispersion(name):
    fit = MODELS[name].fit()
    cov, tripled = fit.cov_params(), 3 * fit.scale
    assert_allclose(fit.cov_params(scale=fit.scale), cov)
    assert_allclose(fit.cov_params(scale=tripled), 3 * cov)
    assert_allclose(fit.cov_params(column="X1", scale=tripled), 3 * cov.loc["X1", "X1"])
    assert_allclose(fit.cov_params(np.ones(2), scale=tripled), 3 * cov.to_numpy().sum())
