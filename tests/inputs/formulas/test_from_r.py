"""Notation that means something else in R is refused, with advice that runs."""

import re

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import car_statsmodels as car

from .test_typed import paper, two_step

ROLES = {"distorted": "x", "confounder": "u"}


@pytest.fixture(params=[paper, two_step])
def fit_of(request):
    return request.param


@pytest.fixture
def people(people):
    rows = np.arange(len(people))
    return people.assign(id=rows // 3, visit=rows % 3, old=people["age"] > 60)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + (1|id)", "groups='id'"),
        ("(1 | id) + x + age", "groups='id'"),
        ("x + (1||id) + age", "groups='id'"),
        ("x + (1|id) + (1|g)", "groups=['id', 'g']"),
        ("x + (1|clinic/id)", "groups=['clinic', 'id']"),
        ("I(x + 1) + (1|g)", "groups='g'"),
        ("x + (1|male)", "groups='male'"),
        ("x + (visit|id)", "groups='id', re_formula='~visit'"),
        ("x + (old|id)", "groups='id', re_formula='~old'"),
        ("x + (1 + old|male)", "groups='male', re_formula='~1 + old'"),
        ("x + (visit - 1|id)", "groups='id', re_formula='~visit - 1'"),
        ("x + (np.log(age)|id)", "groups='id', re_formula='~np.log(age)'"),
    ],
)
def test_random_effects(people, fit_of, terms, options):
    call = f"car.mixedlm(formula, data, {options}, ...)"
    with pytest.raises(ValueError, match=re.escape(call) + ".*repeated='"):
        fit_of(f"y ~ {terms}", people)


@pytest.mark.parametrize("group", ["stratum", "g", "w", "C(stratum)", "`stratum`"])
def test_a_bar_before_groups(people, fit_of, group):
    with pytest.raises(ValueError, match=re.escape(f"groups={group!r} to car.clogit")):
        fit_of(f"y ~ x + male | {group}", people)


@pytest.mark.parametrize("term", ["(1|id)", "(visit|id)", "male | stratum"])
def test_bars_wherever_a_formula_is_read(people, term):
    fit = car.ols("y ~ x", people, **ROLES).fit()
    parts = dd.from_pandas(people, npartitions=2)
    for call in (
        lambda: car.ols("y ~ x", people, given=f"age + {term}", **ROLES),
        lambda: car.calibrate(people, given=["age", term], **ROLES),
        lambda: fit.compare_models({"full": f"age + {term}"}),
        lambda: car.phreg(f"years ~ x + {term}", people, status="died", **ROLES),
        lambda: car.fit_dask(f"y ~ x + {term}", parts, confounder="u"),
    ):
        with pytest.raises(ValueError, match='Python\'s "or"'):
            call()


def test_a_screen_shows_the_formula_as_it_was_written(people):
    with pytest.raises(ValueError, match=re.escape("'y ~ {x} | id'")):
        car.screen(
            car.ols, "y ~ {x} | id", people, exposures=["x", "z"], confounder="u"
        )


@pytest.mark.parametrize(
    "term",
    [
        "male | old",
        "(male | old)",
        "old | `male`",
        "male | age.gt(60)",
        "I((male == 1) | (age > 60))",
        "I(male | old | (g == '(1|id)'))",
    ],
)
def test_an_or_of_conditions(people, fit_of, term):
    either = people.assign(either=(people["male"] == 1) | people["old"])
    expected = smf.ols("y ~ either", either).fit().params
    assert_allclose(fit_of(f"y ~ {term}", people).params, expected)


@pytest.mark.parametrize(
    "code",
    ["age > 60 | male", "male | age > 60", "visit == 1 | visit == 2", "visit<2 & male"],
)
def test_comparisons_that_lack_brackets(people, fit_of, code):
    with pytest.raises(ValueError, match="bracket each"):
        fit_of(f"y ~ I({code})", people)
    with pytest.raises(ValueError, match="bracket each"):
        car.phreg("years ~ x", people, status=code, **ROLES)


@pytest.mark.parametrize(
    "code",
    ["id & 4 > 0", "male | old == 1", "(male | visit) > 2", "old | (g == '>5|')"],
)
def test_bits_that_need_no_more_brackets(people, fit_of, code):
    people["either"] = eval(code, dict(people))
    expected = smf.ols("y ~ either", people).fit().params
    assert_allclose(fit_of(f"y ~ I({code})", people).params, expected)


@pytest.mark.parametrize(
    "left", ["y - age", "y - 1", "y / w", "y + z", "-y", "100 * y", "(y - z) / z"]
)
def test_arithmetic_on_the_left(people, fit_of, left):
    with pytest.raises(ValueError, match=re.escape(f"'I({left}) ~ x'")):
        fit_of(f"{left} ~ x", people)
    expected = smf.ols("v ~ x", people.assign(v=people.eval(left))).fit().params
    assert_allclose(two_step(f"I({left}) ~ x", people).params, expected)


def test_exit_less_entry(people):
    with pytest.raises(ValueError, match=r"I\(years - w\).*entry="):
        car.phreg("years - w ~ x", people, status="died", **ROLES)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("Surv(years, died) ~ x", "status="),
        ("cbind(count, age - count) ~ x", "I(cases / total) ~ ...' with weights="),
        ("y ~ x + strata(g)", "strata="),
        ("y ~ x + offset(log(years))", "exposure="),
        ("y ~ x + cluster(id)", "repeated="),
        ("y ~ x + factor(g)", "C(x)"),
        ("y ~ x + as.factor(g)", "C(x)"),
        ("y ~ x + relevel(g, ref='b')", "Treatment("),
        ("log(y) ~ log10(x)", "np.log(x)"),
        ("y ~ ns(x, df=3)", "cr(x"),
        ("y ~ splines::ns(x, 3)", "cr(x"),
        ("y ~ ifelse(age > 60, 1, 0)", "np.where("),
        ("y ~ I(g %in% c('a', 'b'))", ".isin("),
    ],
)
def test_functions_from_r(people, fit_of, formula, advice):
    with pytest.raises(ValueError, match="For R's .*" + re.escape(advice)):
        fit_of(formula, people)


@pytest.mark.parametrize("name", ["factor", "sqrt", "ns", "poly", "cut"])
def test_the_advice_runs(people, name):
    with pytest.raises(ValueError, match="For R's") as caught:
        two_step(f"y ~ {name}(x)", people)
    term = re.search(r", write (.*?\))[.,] ", str(caught.value))[1]
    fit = two_step(f"y ~ {term}", people.assign(x=people["clinic"] % 6))
    assert np.isfinite(fit.bse).all()


def test_r_in_an_argument_or_hidden_by_a_variable(people):
    with pytest.raises(ValueError, match=r"np\.log\(x\)"):
        car.glm("count ~ x", people, offset="log(years)", **ROLES)
    with pytest.raises(ValueError, match="pass strata="):
        car.ols("y ~ x + strata(g)", people, eval_env={"strata": 3}, **ROLES)


def test_a_function_of_the_users_keeps_its_name(people):
    fit = car.ols("y ~ log(x)", people, eval_env={"log": np.log}, **ROLES).fit()
    assert_allclose(fit.params, car.ols("y ~ np.log(x)", people, **ROLES).fit().params)
