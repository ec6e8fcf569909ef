"""The intercept as R reads it, and levels that look alike."""

import numpy as np
import pytest

from car_statsmodels.inputs.formulas._parsing import parse_terms
from car_statsmodels.inputs.tables._spellings import check_spellings

from ...helpers import assert_same_fit, model_of, two_step

# From R's attr(terms(formula), "intercept").
WITHOUT = ["x + -1", "x + (-1)", "z + (x - 1)", "z + (0 + x)", "(x - 1)", "z * (x - 1)"]
WITH = ["x", "x + -0", "x - (-1)", "x - 1 + 1", "-1 + x + (1 + z)", "(x + z)**1"]


@pytest.mark.parametrize("terms", WITHOUT + WITH)
def test_as_in_r(terms):
    assert (() in parse_terms(f"y ~ {terms}")[1]) == (terms in WITH)


@pytest.mark.parametrize("model", [two_step, lambda d, f: model_of(d, f, "u")])
def test_both_families(people, model):
    people["Intercept"] = people["age"]
    assert_same_fit(*(model(people, f"y ~ x {end}").fit() for end in ("+ -1", "- 1")))
    with pytest.raises(ValueError, match=r"write Q\('Intercept'\)"):
        model(people, "y ~ x + Intercept")
    assert len(model(people, "y ~ x + Q('Intercept')").fit().params) == 3
    people["region"] = np.resize(["North", "North.", "South"], 600)
    with pytest.raises(ValueError, match=r"'North' and 'North\.'"):
        model(people, "y ~ x + region").fit()


def test_punctuation_that_matters():
    for pair in [("U.S.", "US"), ("non-smoker", "Non smoker"), ("a_b", "a b")]:
        with pytest.raises(ValueError, match="differ only by"):
            check_spellings("g", pair)
    for pair in [("A+", "A-", "A"), ("1.5", "15"), ("1-2", "12"), ("<5", ">5", ".5")]:
        assert check_spellings("g", pair) is None
