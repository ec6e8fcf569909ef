"""Ratios to a confounder: refused if they correct twice, and quiet if they do not."""

import re

import numpy as np
import pandas as pd
import pytest

import car_statsmodels as car

from ...helpers import assert_quiet

ROLES = {"distorted": "after", "confounder": "cr"}


@pytest.fixture
def trial():
    """Two samples of each person, whose dilutions are alike."""
    rng = np.random.default_rng(0)
    habit, level = rng.normal(0, [[0.45], [0.6]], (2, 600))
    cr0, cr = np.exp(habit + rng.normal(0, 0.5, (2, 600)))
    before, after = np.exp(level + rng.normal(0, 0.4, (2, 600))) * [cr0, cr]
    columns = {"cr0": cr0, "cr": cr, "before": before, "after": after}
    return pd.DataFrame(columns).assign(
        arm=np.arange(600) % 2,
        bmi=rng.lognormal(3.3, 0.2, 600),
        sg0=1 + cr0 / 100,
        y=rng.normal(level),
    )


@pytest.mark.parametrize(
    ("formula", "mended"),
    [
        ("y ~ np.log(after/cr)", "y ~ np.log(after)"),
        ("y ~ arm * I(after / cr)", "y ~ arm * after"),
        ("y ~ I(100*after/cr)", "y ~ I(100 * after)"),
        ("y ~ quantiles(after / (cr / cr.mean()), 4)", "y ~ quantiles(after, 4)"),
        ("I(np.log(after) - np.log(cr)) ~ arm", "np.log(after) ~ arm"),
    ],
)
def test_a_second_correction_is_refused_with_a_formula_that_runs(
    trial, formula, mended
):
    with pytest.raises(ValueError, match=f"Use the formula {re.escape(repr(mended))}"):
        car.ols(formula, trial, **ROLES)
    assert car.ols(mended, trial, **ROLES).fit().nobs == 600


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(after) ~ arm + np.log(before / cr0)",
        "np.log(after) ~ arm + I(before / cr0)",
        "np.log(after) ~ arm + quantiles(before / cr0, 3)",
        "np.log(after) ~ arm + cr(np.log(before / cr0), 3, constraints='center')",
        "np.log(after) ~ arm + np.log(before * 0.02 / (sg0 - 1))",
        "I(np.log(after) - np.log(before / cr0)) ~ arm",
    ],
)
def test_a_baseline_may_be_divided_by_its_own_marker(trial, formula):
    roles = {"distorted": "after", "confounder": "marker"}
    assert_quiet(car.ols(formula, trial.rename(columns={"cr": "marker"}), **roles).fit)


@pytest.mark.parametrize(
    "term", ["np.log(before)", "np.log(before / bmi)", "np.log(before * cr0)"]
)
def test_a_baseline_that_keeps_its_dilution_still_warns(trial, term):
    with pytest.warns(
        car.CalibrationWarning, match="'before'.* follows the confounder"
    ):
        car.ols(f"np.log(after) ~ arm + {term}", trial, **ROLES).fit()
