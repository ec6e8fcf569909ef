"""A response is a log by what it does, however it is written."""

import numpy as np
import pytest
from numpy import log  # noqa: F401  (formulas read it)
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import two_step

RATIO = "Ratio of geometric means"


def fit_of(people, response, distorted):
    formula = f"{response} ~ male + age + np.log(z)"
    return two_step(people, formula, distorted=distorted, eval_env=globals()).fit()


@pytest.mark.parametrize("distorted", ["x", "z"])
@pytest.mark.parametrize(
    ("response", "is_natural"),
    [
        ("log(x)", True),
        ("I(np.log(x))", True),
        ("np.log(Q('x'))", True),
        ("np.log((x + x) / 2)", True),
        ("np.log2(x)", False),
        ("I(100 * np.log10(x))", False),
    ],
)
def test_every_spelling_gives_geometric_means(people, response, is_natural, distorted):
    fit, usual = (fit_of(people, r, distorted) for r in (response, "np.log(x)"))
    means, expected = fit.marginal_means("male"), usual.marginal_means("male")
    assert_allclose(means, expected, 1e-6)
    assert means.attrs["measure"] == "Adjusted geometric mean"
    fit.remove_data()
    assert (fit.tidy(exponentiate=True).attrs["measure"] == RATIO) == is_natural


@pytest.mark.parametrize(
    ("response", "is_log"),
    [
        ("np.log(x + w)", True),
        ("np.log(x / w)", True),
        ("I(np.log(x) - np.log(w))", True),
        ("np.log(x + 1)", False),
        ("np.log1p(x)", False),
        ("I(y - np.log(x))", False),
        ("standardize(np.log(x))", False),
        ("np.sqrt(x)", False),
    ],
)
def test_only_a_log_is_taken_for_one(people, response, is_log):
    fit = fit_of(people, response, "z")
    means = fit.marginal_means("male")
    assert ("geometric" in means.attrs["measure"]) == is_log
    assert (fit.tidy(exponentiate=True).attrs["measure"] == RATIO) == is_log
    linear = np.log(means["estimate"]) if is_log else means["estimate"]
    assert linear.diff().iloc[1] == pytest.approx(fit.params["male"])


@pytest.mark.parametrize("response", ["log(z)", "I(np.log(z))", "np.log(Q('z'))"])
def test_the_papers_model(people, response):
    fit = car.from_formula(f"{response} ~ log(x)", people, confounder="u").fit()
    assert fit.tidy(exponentiate=True).attrs["measure"] == RATIO
