"""The rows under a summary's table, for terms that the data cannot settle."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.two_step.fit._sensitivity import Sensitivity

from ...helpers import assert_quiet

pytestmark = pytest.mark.filterwarnings("ignore::car_statsmodels.SensitivityWarning")
URINE = {"distorted": "x", "confounder": "u"}


@pytest.fixture(scope="module")
def data():
    """Men and smokers have more of the marker, which hides the smokers' excess."""
    rng = np.random.default_rng(0)
    male, smokes, treated = rng.integers(2, size=(3, 1200))
    dilution, level, other, muscle = rng.normal(0, [[0.6]] * 3 + [[0.3]], (4, 1200))
    return pd.DataFrame(
        {
            "x": np.exp(level + dilution + 0.25 * smokes + 0.3 * treated),
            "z": np.exp(other + dilution),
            "u": np.exp(dilution + muscle + 0.3 * male + 0.3 * smokes),
            "y": rng.normal(2 * muscle),
            "ill": rng.normal(2 * muscle) > 0,
            "noise": rng.normal(size=1200),
            "id": np.arange(1200) // 3,
        }
    ).assign(male=male, smokes=smokes, treated=treated)


def printed_ranges(fit, **options):
    """Read the range's rows back from the text of a summary."""
    lines = fit.summary(**options).as_text().splitlines()
    rows = [line.split()[2:] for line in lines if line.startswith("Range of ")]
    return {term: list(map(float, numbers)) for term, *numbers in rows}


@pytest.mark.parametrize("alpha", [0.05, 0.2])
@pytest.mark.parametrize(
    "call, formula, options, terms",
    [
        (car.ols, "np.log(x) ~ male + smokes + treated", {}, ["male", "smokes"]),
        (car.logit, "ill ~ np.log(x) + male", {}, ["np.log(x)"]),
        (car.mixedlm, "y ~ np.log(x)", {"groups": "id"}, ["np.log(x)"]),
        (car.ols, "y ~ x", {"distortion": "additive", "repeated": "id"}, ["x"]),
        (
            car.ols,
            "y ~ mixture(x, z, q=3)",
            {"distorted": ["x", "z"], "survey": car.Survey(psu="id")},
            ["mixture(x,q=3)", "mixture(z,q=3)", "Mixture"],
        ),
    ],
)
def test_the_rows_are_those_of_sensitivity(data, call, formula, options, terms, alpha):
    fit = call(formula, data, **URINE | options).fit()
    names = [name.replace(" ", "") for name in fit.params.index]
    found, table = printed_ranges(fit, alpha=alpha, xname=names), fit.sensitivity(alpha)
    assert list(found) == terms
    table = table.rename(lambda name: name.replace(" ", ""), level="term")
    for term, numbers in found.items():
        own = table.xs(term, level="term")
        bounds = own.loc["either", ["conf_low", "conf_high"]]
        assert_allclose(numbers, [*own["estimate"][:-1], *bounds], atol=6e-4)


def test_a_term_that_is_null_as_fitted_has_a_row_and_no_warning(data):
    fit = assert_quiet(car.ols("np.log(x) ~ smokes", data, **URINE).fit)
    assert fit.pvalues["smokes"] > 0.05
    assert fit.sensitivity().loc["own_level", "p_value"].item() < 0.001
    assert list(printed_ranges(fit)) == ["smokes"]


def test_only_an_unsettled_term_costs_refits_and_only_once(data, monkeypatch):
    settled, unsettled = (
        car.ols(f"{y} ~ np.log(x)", data, **URINE).fit() for y in ("noise", "y")
    )
    routes, refit = [], Sensitivity.refit
    monkeypatch.setattr(
        Sensitivity,
        "refit",
        lambda self, name: routes.append(name) or refit(self, name),
    )
    assert len(settled.summary().tables) == 2 and not routes
    assert len(unsettled.summary().tables) == len(unsettled.summary2().tables) == 3
    assert routes == ["own_level", "dilution"]


@pytest.mark.parametrize("order", ["save", "remove", "save remove", "remove save"])
def test_the_rows_outlive_saving_and_the_data(data, order):
    model = car.mixedlm("y ~ np.log(x)", data, groups="id", lod=0.5, **URINE)
    expected, fit = printed_ranges(model.fit(), alpha=0.1), model.fit()
    for step in order.split():
        if step == "save":
            fit = pickle.loads(pickle.dumps(fit))
        else:
            fit.remove_data()
    assert printed_ranges(fit, alpha=0.1) == expected != {}


def test_every_form_has_the_rows_with_names_as_text(data):
    fit, xname = car.ols("y ~ np.log(x)", data, **URINE).fit(), ["one", "<b>&x"]
    for summary in fit.summary(xname=xname), fit.summary2(xname=xname):
        assert "Range of <b>&x" in summary.as_text()
        assert "Range of &lt;b&gt;&amp;x" in summary.as_html()
        assert summary.as_latex().count(r"\&x") == 2
    assert "Range of <b>&x," in fit.summary(xname=xname).as_csv()
    widths = {len(str(table).splitlines()[-1]) for table in fit.summary().tables}
    assert len(widths) == 1
