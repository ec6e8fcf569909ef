"""Covariates that drive both a predictor and the confounder."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.core import _rows

from ...helpers import EDGES, arrays_of, members, row_by_row


def test_the_averaging_weights_by_hand(data):
    y, x, u = arrays_of(data)
    bins, z, a = members(u, EDGES), x[:, 2], np.ones_like(x)
    for c in (1, 3):
        size = np.abs(x[:, c])
        slope = sum((z[b] - z[b].mean()) @ size[b] / size[b].mean() for b in bins)
        slope /= sum(z[b].var() * b.sum() for b in bins)
        for b in bins:
            a[b, c] = size[b].mean() * np.exp(-slope * z[b].mean())
    fit = car.CAR(y, x, u, undistorted="x2").fit("binned", bins=EDGES)
    assert_allclose(fit.params, row_by_row(y, x, u, EDGES, a)[0])


@pytest.mark.parametrize("method", ["binned", "detrended"])
@pytest.mark.parametrize("columns", [slice(None), slice(1, None)])
def test_the_sandwich_sums_derivatives_in_the_weights(
    data, method, columns, monkeypatch
):
    monkeypatch.setattr(_rows, "CHUNK", 37)
    y, x, u = arrays_of(data[:90])
    x[:, 2] += x[:, 1] + u
    weights, edges = data["w"].to_numpy()[:90], [2, 3, 4.5, 6]

    def fit(weights):
        model = car.CAR(y, x[:, columns], u, weights=weights, undistorted="x2")
        return model.fit(method, edges, cov_type="HC0")

    influence = np.array(
        [
            (fit(weights * (1 + step)).params - fit(weights * (1 - step)).params) / 2e-5
            for step in 1e-5 * np.eye(90)
        ]
    )
    # The sandwich takes a bin's mean confounder as fixed, which the trend's centre is
    # not.
    tolerance = 1e-5 if method == "binned" else 0.1
    assert_allclose(
        fit(weights).bse, np.sqrt((influence**2).sum(axis=0)), rtol=tolerance
    )


@pytest.mark.parametrize(
    ("method", "cov_type"),
    [("detrended", None), ("detrended", "HC2"), ("spline", None)],
)
def test_no_bias_in_a_large_sample(method, cov_type):
    data = car.datasets.simulate_biomonitoring(150_000, 0)
    noise = np.random.default_rng(0).normal(0, 0.5, len(data)) * (1 + data["male"])
    y = (
        2
        + 0.5 * data["true_exposure"]
        + 0.02 * data["age"]
        + 0.5 * data["male"]
        + noise
    )
    psi, phi = data["creatinine"] ** 0.7, data["exposure"] / data["true_exposure"]
    data = data.assign(y=y * psi / psi.mean(), x=data["exposure"] / phi.mean())
    fit = car.from_formula(
        "y ~ x + age + male", data, confounder="creatinine", undistorted="age"
    ).fit(method, cov_type=cov_type)
    assert (abs(fit.params - [2, 0.5, 0.02, 0.5]) < 3 * fit.bse).all()


def test_every_covariance_includes_the_covariates_part():
    """Here that part is 30% of the slope's variance. The test above checks HC0."""
    rng, n = np.random.default_rng(0), 20_000
    z = rng.normal(size=n)
    u, x = 2 * z + rng.normal(size=n), np.exp(0.05 * z) * rng.gamma(8, 1 / 8, n)
    y, bend = 1 + 2 * x + 0.1 * z + rng.normal(0, 0.01, n), np.tanh(u / 3)
    data = {"y": y * (1 + 0.7 * bend), "x": x * (1 - 0.5 * bend), "z": z, "u": u}
    model = car.from_formula("y ~ x + z", data, confounder="u", undistorted="z")

    def error(cov_type, **options):
        return model.fit("detrended", 150, cov_type=cov_type, **options).bse["x"]

    assert error("nonrobust") == pytest.approx(error("HC0"), rel=0.03)
    alone = error("cluster", cov_kwds={"groups": np.arange(n)})
    assert alone == pytest.approx(error("HC2"), rel=1e-3)
