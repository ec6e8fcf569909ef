"""The formula's first evaluation, which fixes its knots, levels and columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ..core._types import Array
from ..core.two_step._whitening import whitening
from ..inputs.formulas._complete_rows import CompleteRows, tally_of
from ..inputs.formulas._design import Design
from ..inputs.formulas._factor import Factor
from ..inputs.formulas._probes import examined
from ..inputs.tables._categories import Value
from ..inputs.tables._tally import Tally
from ..inputs.two_step._columns import check_times
from ..inputs.two_step._spec import ModelSpec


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
        factor = factor.learn(columns, weights)
        values[code] = factor.evaluate(columns)
        fitted[code] = examined(factor, columns, values[code], whole)
    return fitted, values


def tally_factors(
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


def code_design(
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


def without_second_constants(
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
    spec: ModelSpec, columns: Mapping[str, Any], weights: Array, whole: bool
) -> tuple[Factor, Array]:
    """Evaluate the response, and check it against the family."""
    response = spec.response.learn(columns, weights)
    label = f"The response {response.name!r}"
    endog = response.numbers(columns, label)
    response = examined(response, columns, endog[:, None], whole)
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
