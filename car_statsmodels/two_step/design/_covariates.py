"""The calibration's covariates as columns, in the fit's rows and in new ones."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core._types import Array
from ...core._whitening import whitening
from ...inputs._new_rows import value_in_new_rows
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._design import check_width
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._parsing import Terms
from ...inputs.tables._categories import Categories, Value
from ...inputs.tables._frames import Table
from ..inputs._schema import CovariateCoding


def term_spans(
    terms: Terms, values: Mapping[str, Value]
) -> dict[tuple[str, ...], list[Array]]:
    """Return columns that span each term. Those that are redundant do no harm."""
    levels = {
        code: np.flatnonzero(np.bincount(value.codes))
        for code in {code for term in terms for code in term}
        if isinstance(value := values[code], Categories)
    }
    width = 0
    for term in filter(None, terms):
        sizes = [len(levels[c]) if c in levels else len(values[c][0]) for c in term]  # type: ignore[arg-type]
        width += math.prod(sizes)
        advice = f" {':'.join(term)!r} has too many levels: pool them."
        check_width(max(sizes) - 1, advice)
        check_width(width // 2)
    return {term: _span(term, values, levels) for term in terms if term}


def _span(
    term: tuple[str, ...], values: Mapping[str, Value], levels: Mapping[str, Array]
) -> list[Array]:
    """Return one term's columns: the products of its factors' columns."""
    choices: list[Any] = [
        [value.codes == level for level in levels[code][len(term) == 1 :]]
        if isinstance(value := values[code], Categories)
        else value.T
        for code in term
    ]
    return [
        math.prod(parts[1:], start=parts[0]) for parts in itertools.product(*choices)
    ]


def covariate_coding(
    terms: Terms,
    factors: Mapping[str, Factor],
    values: Mapping[str, Value],
    columns: Sequence[Array],
    weights: Array,
) -> CovariateCoding:
    """Record how the terms' `columns` became the orthonormal covariates."""
    codes = dict.fromkeys(code for term in terms for code in term)
    stacked = np.array(columns, float).reshape(len(columns), len(weights))
    centre = (stacked @ weights / weights.sum())[:, None]
    return CovariateCoding(
        terms=terms,
        factors={code: factors[code] for code in codes},
        levels={
            code: tuple(level for level, count in value.counts.items() if count)
            for code in codes
            if isinstance(value := values[code], Categories)
        },
        centre=centre,
        whitening=whitening(stacked, weights, centre)[0] if codes else np.eye(0),
    )


def covariates_in(coding: CovariateCoding, table: Table) -> Array:
    """Evaluate the orthonormal covariates in new rows, with NaN where incomplete."""
    covariates = np.ones((len(coding.whitening) + 1, len(table)))
    if not coding.terms:
        return covariates
    try:
        rows = CompleteRows.of(table, coding.factors.values(), {}, "drop")
    except ValueError as error:
        raise ValueError(
            "Undetected values are estimated from the calibration's covariates. "
            f"{error}"
        ) from None
    covariates[:, ~rows.kept] = np.nan
    if not len(rows):
        return covariates
    values: dict[str, Value] = {}
    for code, factor in coding.factors.items():
        values[code] = value = value_in_new_rows(
            factor, rows.columns, code in coding.levels
        )
        if isinstance(value, Categories):
            known = coding.levels[code]
            values[code] = Categories(value.positions(known, repr(code)), known, True)
    levels = {code: np.arange(len(known)) for code, known in coding.levels.items()}
    columns = [c for term in coding.terms for c in _span(term, values, levels)]
    stacked = np.array(columns, float).reshape(len(columns), len(rows))
    covariates[1:, rows.kept] = coding.whitening @ (stacked - coding.centre)
    return covariates
