"""Ordinary slips in options and values get a warning or an error with their cause."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

ROLES = {"distorted": "x", "confounder": "u"}
MODELS = [
    lambda formula, data: car.from_formula(
        formula, data, confounder="u", undistorted=["age"] * ("age" in formula)
    ),
    lambda formula, data: car.ols(formula, data, **ROLES),
]


def warned(call, words):
    """Return the warnings of a call that have some words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(w.message) for w in caught if words in str(w.message)]


def test_the_papers_model_has_no_confounder_for_each_variable(people):
    own = {"x": "u", "z": "w"}
    for call in (
        lambda: car.from_formula("y ~ x + z", people, confounder=own),
        lambda: car.CAR(people["y"], people[["x"]], confounder=own),
    ):
        with pytest.raises(ValueError, match=r"not as a dict. Only in car.ols"):
            call()


@pytest.mark.parametrize(("share", "count"), [(0.99, 0), (0.5, 1), (0, 1), (-0.1, 1)])
def test_the_low_end_of_a_skewed_confounder(people, share, count):
    people.loc[0, "u"] = 3000
    new = people[:1].assign(u=share * people["u"].min())
    fits = [model("y ~ x", people).fit() for model in MODELS]
    calibration = car.calibrate(people, **ROLES)
    for call in (
        lambda: calibration.transform(new),
        lambda: fits[0].predict(new, confounder="u"),
        lambda: fits[1].predict(new, confounder="u"),
    ):
        assert len(warned(call, "outside the fitted range")) == count


@pytest.mark.parametrize("model", MODELS)
def test_an_even_confounder_may_be_read_at_zero(people, model):
    people["u"] = np.linspace(0.002, 1, len(people))
    fit, new = model("y ~ x", people).fit(), people[:1].assign(u=0.0)
    assert not warned(lambda: fit.predict(new, confounder="u"), "fitted range")


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("term", ["{}", "C({})", "{}.astype(object)"])
def test_rows_outside_a_cut_are_counted_once(people, model, term):
    people.loc[:9, "age"] = np.nan
    outside = ((people["age"] <= 40) | (people["age"] > 70)).sum()
    fit = model("y ~ x + " + term.format("pd.cut(age, [40, 55, 70])"), people).fit()
    notes = " ".join(str(fit.summary()).split())
    assert f"(age: 10, pd.cut(age, [40, 55, 70]) outside its edges: {outside})" in notes


def test_rows_that_adjustment_moves_outside_a_cut(people):
    inside = people[(people["x"] > 0.5) & (people["x"] <= 2)]
    adjusted = car.calibrate(inside, **ROLES).transform(inside)["x"]
    moved = ((adjusted <= 0.5) | (adjusted > 2)).sum()
    counts = rf"in {moved} rows after adjustment, besides {600 - len(inside)} rows"
    with pytest.raises(ValueError, match=rf"outside its edges\) {counts}"):
        car.ols("y ~ pd.cut(x, [0.5, 1, 2])", people, **ROLES)


def test_an_undetected_row_outside_a_cut_counts_once(people):
    people["x"] = people["x"].clip(lower=0.4)
    with pytest.raises(ValueError, match="outside its edges") as caught:
        car.ols("y ~ pd.cut(x, [0.1, 1, 99])", people, lod=0.401, **ROLES)
    count = int(str(caught.value).partition(") in ")[2].split()[0])
    assert 0 < count <= (people["x"] < 0.401).sum()


@pytest.fixture
def answers(people):
    yes = np.resize(["yes", "yes", "Yes", "yes "], len(people))
    return people.assign(said=np.where(people["disease"], yes, "no").astype(object))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "term",
    [
        "I(said == 'yes')",
        "I('yes' != said)",
        "C(`said` == 'YES')",
        "said.isin(['yes', 'Yes '])",
        "np.where(said == 'Yes', 1, 0)",
    ],
)
def test_a_comparison_that_misses_a_spelling(answers, model, term):
    with pytest.raises(ValueError, match="in column 'said'.*spell them alike"):
        model(f"y ~ x + {term}", answers)


@pytest.mark.parametrize("convert", [lambda c: c, lambda c: c.str.encode("ascii")])
def test_comparisons_in_every_role(answers, convert):
    data, test = answers.assign(said=convert(answers["said"])), "said == 'yes'"
    fit = car.ols("y ~ x", data, **ROLES).fit()
    for call in (
        lambda: car.logit(f"I({test}) ~ x", data, **ROLES).fit(),
        lambda: car.from_formula(f"y ~ x + I({test})", data, confounder="u").fit(),
        lambda: car.phreg("years ~ x", data, status=test, **ROLES).fit(),
        lambda: car.ols("y ~ x", data, given=f"I({test})", **ROLES).fit(),
        lambda: car.calibrate(data, given=f"I({test})", **ROLES),
        lambda: fit.compare_models({"full": f"I({test})"}),
        lambda: fit.subgroups(test),
    ):
        with pytest.raises(ValueError, match="'Yes' in column 'said' from 'yes'"):
            call()


@pytest.mark.parametrize(
    "term",
    [
        "I(said != 'no')",
        "said.isin(['yes', 'Yes'])",
        "I(said.str.upper() == 'YES')",
    ],
)
def test_spellings_that_do_not_matter(answers, term):
    fits = (MODELS[1](f"y ~ {t} + x", answers).fit() for t in (term, "disease"))
    assert_allclose(*(fit.params for fit in fits))


def test_a_categoricals_spellings_are_meant(answers):
    data = answers.astype({"said": "category"})
    data["lower"] = data["said"].isin(["yes", "yes "])
    fits = (
        MODELS[1](f"y ~ {t} + x", data).fit() for t in ("I(said == 'yes')", "lower")
    )
    assert_allclose(*(fit.params for fit in fits))
