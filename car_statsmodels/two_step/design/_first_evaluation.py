"""The formula's first evaluation, which fixes its knots, levels and columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ..._messages import some
from ...core._types import Array
from ...core._whitening import whitening
from ...inputs.formulas._complete_rows import CompleteRows, tally_of
from ...inputs.formulas._design import Design
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._probes import examined
from ...inputs.tables._categories import Categories, Value
from ...inputs.tables._tally import Tally
from ..inputs._columns import check_times
from ..inputs._spec import ModelSpec
from ..limits._undetected import Adjusted
from ._points import PointRows, expected_columns


def fit_factors(
    factors: Mapping[str, Factor],
    columns: Mapping[str, Any],
    weights: Array,
    whole: bool,
) -> tuple[dict[str, Factor], dict[str, Value]]:
    """Let the factors learn their knots and cuts, and return them with their values.

    `whole` says that no row of the user's table is left out.
    """
    fitted, values = {}, {}
    for code, factor in factors.items():
        factor = learned(factor, columns, weights, PointRows([], columns, {}))
        values[code] = factor.evaluate(columns)
        fitted[code] = examined(factor, columns, values[code], whole)
    return fitted, values


def learned(
    factor: Factor, columns: Mapping[str, Any], weights: Array, rows: PointRows
) -> Factor:
    """Let a factor learn from the `columns` of some rows, each counted by its share."""
    if not factor.stateful or (shares := rows.shares(factor)) is None:
        return factor.learn(columns, weights)
    return factor.learn(columns, rows.repeated(weights) * shares, shares)


def _fit_adjusted(
    factor: Factor,
    rows: CompleteRows,
    adjusted: Mapping[str, Adjusted],
    weights: Array,
    evaluate: Callable[[Factor, Mapping[str, Any]], Value] = Factor.evaluate,
) -> tuple[Factor, Any, PointRows]:
    """Fit a factor of adjusted variables. Return it, its value, and where that is."""
    at = PointRows([factor], rows.columns, adjusted)
    columns = at.columns(factor)
    fitted = learned(factor, columns, weights, at)
    value = evaluate(fitted, columns)
    fitted = examined(fitted, columns, value, rows.table.is_whole)
    if fitted.coupled and not factor.coupled and at.censored:
        return _fit_adjusted(
            replace(factor, coupled=True), rows, adjusted, weights, evaluate
        )
    return fitted, value, at


def evaluate_design(
    spec: ModelSpec,
    rows: CompleteRows,
    adjusted: Mapping[str, Adjusted],
    weights: Array,
    undistorted: tuple[dict[str, Factor], dict[str, Value]],
    vectors: Mapping[str, Any],
) -> tuple[Design, Array, dict[str, tuple[Any, ...]]]:
    """Evaluate the predictors. Return the design, its matrix, and contrasts' levels."""
    factors, values, sizes = dict(undistorted[0]), dict(undistorted[1]), {}
    for code, factor in spec.distorted.items():
        factors[code], values[code], at = _fit_adjusted(factor, rows, adjusted, weights)
        sizes[code] = at.size
    tallies = _tally_factors(spec, values, rows, vectors)
    design = _code_design(spec, factors, tallies)
    coded_value = _reusing(design, design.coded(values), sizes)
    exog = np.empty((len(design.columns), len(rows)))
    for c, column in expected_columns(
        design, range(len(exog)), rows.columns, adjusted, coded_value
    ):
        exog[c] = column
    offered = {code: t.offered for code, t in tallies.items() if t.contrast is not None}
    return *_without_second_constants(design, exog, values, spec), offered


def refit_distorted(
    spec: ModelSpec,
    rows: CompleteRows,
    adjusted: Mapping[str, Adjusted],
    weights: Array,
    design: Design,
    exog: Array,
) -> tuple[Design, Array]:
    """Evaluate only the distorted factors anew, if the design keeps its columns."""
    factors, coded, sizes = dict(design.factors), {}, {}
    for code, factor in spec.distorted.items():
        factors[code], value, at = _fit_adjusted(factor, rows, adjusted, weights)
        levels = Tally.of(code, value).levels if isinstance(value, Categories) else None
        if levels != design.levels.get(code):
            raise ValueError(f"{code!r} has other levels than in the design.")
        coded[code], sizes[code] = design.coded({code: value})[code], at.size
    design, exog = replace(design, factors=factors), exog.copy()
    changed = [
        c for c, column in enumerate(design.columns) if set(column.parts) & set(coded)
    ]
    for c, column in expected_columns(
        design, changed, rows.columns, adjusted, _reusing(design, coded, sizes)
    ):
        exog[c] = column
    return design, exog


def _reusing(
    design: Design, coded: Mapping[str, Array], sizes: Mapping[str, int | None]
) -> Callable[[Factor, PointRows], Array]:
    """Make a function that gives a factor's coded value, evaluating it if need be.

    `coded` holds those at hand, and `sizes` the number of points that they are at.
    """

    def coded_value(factor: Factor, at: PointRows) -> Array:
        if factor.code in coded and at.size == sizes.get(factor.code, at.size):
            return coded[factor.code]
        value = factor.evaluate(at.columns(factor), factor.code in design.levels)
        return design.coded({factor.code: value})[factor.code]

    return coded_value


def _tally_factors(
    spec: ModelSpec,
    values: Mapping[str, Value],
    rows: CompleteRows,
    vectors: Mapping[str, Any],
) -> dict[str, Tally]:
    """Count each factor's levels, with those of rows left out if a contrast needs."""
    tallies = {}
    for code, factor in spec.factors.items():
        tally = Tally.of(code, values[code])
        if code in spec.undistorted and code not in spec.offered:
            tally = tally_of(factor, values[code], rows.table, vectors)
        elif code in spec.undistorted and tally.counts is not None:
            counts = dict.fromkeys(spec.offered[code], 0) | tally.counts
            tally = replace(tally, counts=counts)
        tallies[code] = tally
    return tallies


def _code_design(
    spec: ModelSpec,
    factors: Mapping[str, Factor],
    tallies: Mapping[str, Tally],
) -> Design:
    """Choose the design's columns."""
    # Cox's baseline hazard stands in for the intercept, and factors are coded to suit.
    terms = spec.terms if spec.family else ((), *filter(None, spec.terms))
    ordered = {code: factors[code] for code in spec.factors}
    design = Design.of(spec.text, terms, ordered, tallies, spec.drop_cols)
    if spec.family is None:
        design = replace(design, columns=tuple(c for c in design.columns if c.parts))
    return design


def _without_second_constants(
    design: Design, exog: Array, values: Mapping[str, Value], spec: ModelSpec
) -> tuple[Design, Array]:
    """Drop the first column of a basis such as ``cr(x, 4)`` where it is redundant.

    Its columns add up to 1, so they may repeat the intercept or, in an interaction,
    another term.
    """
    bases = [
        code
        for code, value in values.items()
        if isinstance(value, np.ndarray)
        and value.shape[1] > 1
        and np.allclose(value.sum(axis=1), 1, rtol=1e-10, atol=0)
    ]
    candidates = [
        c
        for c, column in enumerate(design.columns)
        if any(column.parts.get(code) == 0 for code in bases)
    ]
    kept, ones = np.ones(len(exog), bool), np.ones(exog.shape[1])
    while kept[candidates].any():
        rows, redundant = exog[kept], np.zeros(len(exog), bool)
        centre = 0.0 if spec.family else rows.mean(axis=1, keepdims=True)
        redundant[kept] = whitening(rows, ones, centre)[1]
        if not redundant[candidates].any():
            break
        kept[candidates[redundant[candidates].argmax()]] = False
    if kept.all():
        return design, exog
    return replace(design, columns=tuple(compress(design.columns, kept))), exog[kept]


def fit_response(
    spec: ModelSpec,
    rows: CompleteRows,
    adjusted: Mapping[str, Adjusted],
    weights: Array,
) -> tuple[Factor, Array]:
    """Evaluate the response, and check it against the family."""
    label = f"The response {spec.response.name!r}"
    response, values, at = _fit_adjusted(
        spec.response,
        rows,
        adjusted,
        weights,
        lambda f, c: f.numbers(c, label)[:, None],
    )
    endog = at.mean(values[:, 0])
    if spec.is_matched:
        if not np.isin(endog, (0, 1)).all():
            raise ValueError(
                f"{label} must be 1 for a case and 0 for a control, and it has the "
                "values "
                f"{some(np.unique(endog))}. Recode it, as in I({response.name} == 1)."
            )
        return response, endog
    if spec.family is None:
        check_times(endog, f"The time {response.name!r}")
        return response, endog
    spec.family.check_response(endog, response.name)
    if np.ptp(endog) == 0 and not {"offset", "exposure"} & set(spec.extras):
        advice = ' If a blank means "no", fill it in, as in y.fillna(0).' * int(
            endog[0] == 1
        )
        raise ValueError(
            f"{label} is constant: it is {endog[0]:g} in every row used.{advice}"
        )
    return response, endog


def constant_columns(design: Design, exog: Array) -> Array | None:
    """Mark the columns of a term that add up to 1 in every row, if there is one."""
    for columns in design.term_columns().values():
        if all(
            (exog[columns, part].sum(axis=0) == 1).all()
            for part in (slice(8), slice(None))
        ):
            return np.isin(np.arange(len(exog)), columns).astype(float)
    return None
