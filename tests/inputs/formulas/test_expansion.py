"""Formulas with too many terms are refused before patsy builds them."""

import numpy as np
import pandas as pd
import patsy
import pytest
from patsy.parse_formula import parse_formula

import car_statsmodels as car
from car_statsmodels.inputs.formulas._parsing import (
    _Expansion,
    parse_right_side,
    parse_terms,
)


def joined(count, operator="+", start=0):
    return f"({operator.join(f'x{i}' for i in range(start, start + count))})"


@pytest.fixture(scope="module")
def wide():
    values = np.random.default_rng(0).uniform(1, 2, (200, 93))
    return pd.DataFrame(values, columns=["y", "x", "u", *(f"x{i}" for i in range(90))])


HUGE = {
    "power": joined(30) + "**6",
    "cube": joined(60) + "**3",
    "exponent": joined(30) + "**" + "9" * 30,
    "product": joined(30, "*"),
    "colons": ":".join(joined(10, start=s) for s in range(0, 90, 10)),
    "nesting": f"x / {joined(30)}**5",
    "nested powers": f"({joined(20)}**3)**3",
    "little removed": f"{joined(60)}**3 - x0",
    "long sum": joined(3000),
}


@pytest.mark.parametrize("right", HUGE.values(), ids=HUGE)
def test_refused_before_patsy_expands(wide, right, monkeypatch):
    expand = patsy.ModelDesc.from_formula

    def small_only(tree):
        assert len(tree.origin.code) < 20
        return expand(tree)

    monkeypatch.setattr(patsy.ModelDesc, "from_formula", small_only)
    options = {"distorted": "x", "confounder": "u"}
    for call in (
        lambda: car.from_formula(f"y ~ {right}", wide, confounder="u"),
        lambda: car.from_formula(f"{right} ~ x", wide, confounder="u"),
        lambda: car.ols(f"y ~ x + {right}", wide, **options),
        lambda: car.ols("y ~ x", wide, given=right, **options),
        lambda: car.calibrate(wide, given=right, **options),
    ):
        with pytest.raises(ValueError, match="limit is 300"):
            call()


def test_refused_for_dask(wide):
    frame = pytest.importorskip("dask.dataframe").from_pandas(wide, npartitions=2)
    with pytest.raises(ValueError, match="36050 columns, and the limit is 300"):
        car.fit_dask(f"y ~ {HUGE['cube']}", frame, confounder="u")


def test_one_term_that_crosses_many_factors(wide):
    factors = wide.assign(**{f"x{i}": wide[f"x{i}"] > 1.5 for i in range(30)})
    formula = f"y ~ x + {joined(30, ':')}"
    with pytest.raises(ValueError, match="limit is 300.*crosses 30 factors"):
        car.from_formula(formula, factors, confounder="u")
    with pytest.raises(ValueError, match="limit is 300"):
        car.ols(formula, factors, distorted="x", confounder="u")


@pytest.mark.parametrize(
    ("right", "count"),
    [
        ("(a + b + c)**50", 7),
        (f"{joined(30)}**2 - {joined(29)}**2", 30),
        (f"{joined(30)}**2 : {joined(30, ':')}", 1),
        (joined(30, "/"), 30),
        (f"{joined(24)}**2", 300),
    ],
)
def test_what_ends_within_the_limit_is_read(right, count):
    assert len(parse_terms(f"y ~ 0 + {right}")[1]) == count


def test_given_keeps_the_calibrations_wider_limit():
    assert len(parse_right_side(f"0 + {joined(26)}**2", "given")) == 351


def test_counts_agree_with_patsy():
    rng = np.random.default_rng(0)

    def expression(depth):
        if not depth:
            return rng.choice(["a", "b", "c", "d", "e", "f(a,1)", "f(a, 1)"])
        operator = rng.choice(["+", "+", "-", "*", ":", "/", "**"])
        right = rng.integers(1, 4) if operator == "**" else expression(depth - 1)
        return f"(+{expression(depth - 1)} {operator} {right})"

    for _ in range(300):
        tree = parse_formula(f"{expression(rng.integers(1, 5))} - 1")
        expected = patsy.ModelDesc.from_formula(tree).rhs_termlist
        assert len(_Expansion("formula").terms(tree.args[0])) == len(expected)
