"""A collinear design names its cause, where the user's table shows one."""

import numpy as np
import pandas as pd
import pytest

import car_statsmodels as car

MODELS = {
    "ols": lambda formula, data: car.ols(formula, data, distorted="x", confounder="u"),
    "mixed": lambda formula, data: car.mixedlm(
        formula, data, groups="id", distorted="x", confounder="u"
    ),
    "paper": lambda formula, data: car.from_formula(formula, data, confounder="u"),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@pytest.fixture
def trial():
    rng, (person, visit) = np.random.default_rng(0), np.divmod(np.arange(600), 3)
    u, x = rng.lognormal(0, 0.3, (2, 600))
    columns = {"id": person, "u": u, "x": x * u, "y": rng.normal(5 + x) * u}
    columns["arm"] = np.array(["placebo", "treated"], object)[person % 2]
    columns["visit"] = np.array(["start", "middle", "end"], object)[visit]
    return pd.DataFrame(columns)


@each_model
def test_an_empty_cell(trial, model):
    rows = trial.query("arm != 'treated' or visit != 'middle'")
    with pytest.raises(ValueError, match="No row used has arm = 'treated' and visit"):
        model("y ~ x + arm * visit", rows).fit()


@each_model
def test_a_misspelt_level_in_an_interaction(trial, model):
    trial.loc[3, "arm"] = "traeted"
    with pytest.raises(ValueError, match="'traeted' in only 1 row.*'treated' misspelt"):
        model("y ~ x + arm * visit", trial).fit()


@each_model
def test_a_comparison_with_text_that_no_row_holds(trial, model):
    with pytest.raises(ValueError, match="'active', which is in none of the rows"):
        model("y ~ x + I(1 * (arm == 'active'))", trial).fit()


@each_model
def test_a_trait_on_each_persons_first_row(trial, model):
    trial["time"] = trial.index % 3
    trial["male"] = (trial["id"] // 2 % 2).where(trial["time"] == 0)
    with pytest.raises(ValueError, match=r"row.*transform\('first'\)"):
        model("y ~ x + time + male", trial).fit()


@each_model
def test_other_causes_keep_the_plain_error(trial, model):
    trial["a"] = trial["id"] % 2
    with pytest.raises(ValueError, match="collinear"):
        model("y ~ x + arm + a", trial).fit()
