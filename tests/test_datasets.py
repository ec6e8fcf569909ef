import numpy as np
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

from .helpers import model_of


def test_diet_slope_changes_sign():
    diet = car.datasets.load_diet()
    assert diet["age"].min() == 20
    assert diet["energy"].min() > 0
    assert diet.columns[diet.isna().any()].tolist() == ["bmi"]
    fat = model_of(diet, "fiber ~ fat + sugar", "energy").fit().compare_ols().loc["fat"]
    assert_allclose(fat[["ols_estimate", "car_estimate"]], [0.08, -0.10], atol=0.005)


def test_paper_design_has_the_stated_moments():
    data = car.datasets.simulate_paper(200_000, 0)
    assert_allclose(data.mean(), [4.3, 1.5, 1, 0.5, 4], atol=0.02)
    assert (data["X2"] * 14 / (data["U"] + 10)).std() == pytest.approx(1.2, rel=0.01)


def test_synthetic_creatinine_has_the_stated_regression():
    data = car.datasets.simulate_creatinine(50_000, 0)
    fit = model_of(data, "CRT ~ CH + ALB", "BMI").fit("detrended")
    assert (np.abs(fit.params - [4, -0.008, 2.25]) < 4 * fit.bse).all()


@pytest.mark.parametrize("name", ["simulate_paper", "simulate_creatinine"])
def test_seeds(name):
    simulate = getattr(car.datasets, name)
    assert simulate(5, 1).equals(simulate(5, np.random.default_rng(1)))
    assert not simulate(5, 1).equals(simulate(5, 2))
