"""Step 1: from the selected rows to each distorted variable's curve."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core._types import Array
from ..core.two_step._data import CalibrationData
from ..core.two_step._whitening import with_constant
from ..inputs._confounder import Axis, missing_codes, monotone_in
from ..inputs.formulas._complete_rows import CompleteRows
from ..inputs.formulas._design import check_width
from ..inputs.formulas._parsing import Terms
from ..inputs.tables._categories import Categories, Value
from ..inputs.tables._text import lookalike_levels
from ..inputs.two_step._columns import read_confounders, read_distorted
from ..inputs.two_step._schema import CalibrationSchema
from ..inputs.two_step._spec import CalibrationSpec, ModelSpec
from ._design import fit_factors


def calibration_data(
    spec: CalibrationSpec,
    rows: CompleteRows,
    weights: Array,
    variables: Mapping[str, Any],
    default_terms: Terms = (),
    default_values: Mapping[str, Value] | None = None,
) -> tuple[CalibrationSchema, CalibrationData]:
    """Gather the distorted `variables`, the confounders and the covariates as arrays.

    A model passes the terms that stand in for an absent ``given``, and their values.
    """
    factors, axes, confounders = read_confounders(spec.confounders, rows, weights)
    cautions = [caution for axis in axes for caution in axis.cautions()]
    for axis, numbers in zip(axes, confounders):
        cautions += missing_codes(axis.name, numbers)
    terms, values = default_terms, default_values or {}
    if spec.given is not None:
        terms = spec.given
        values = fit_factors(spec.factors, rows.columns, weights, rows.table.is_whole)[
            1
        ]
        for code, value in values.items():
            if isinstance(value, Categories):
                cautions += lookalike_levels(repr(code), value.levels)
    spans = {":".join(t): _span(t, values) for t in terms if t and spec.distorted}
    if spec.given is None:
        spans = _without_copies_of_confounders(spans, axes, confounders)
    covariates = [column for span in spans.values() for column in span]
    check_width(len(covariates) // 2)
    schema = CalibrationSchema(
        distorted=spec.distorted,
        confounders=factors,
        axes=axes,
        given=tuple(spans),
        nobs=len(rows),
        dropped=rows.dropped,
        weights_name=spec.weights.name if spec.weights else None,
        cautions=tuple(cautions),
    )
    return schema, CalibrationData(
        values=tuple(read_distorted(variables[name], name) for name in spec.distorted),
        confounders=confounders,
        confounder_names=tuple(axis.name for axis in axes),
        categorical=tuple(axis.categorical for axis in axes),
        covariates=with_constant(covariates, weights),
        weights=weights,
    )


def default_given(
    spec: ModelSpec, values: Mapping[str, Value], extras: Mapping[str, Array]
) -> tuple[Terms, dict[str, Value]]:
    """Return a model's terms that stand in for an absent ``given``, and their values.

    Cox's entry time is one of them: when age is the time scale, no term holds it.
    """
    entry = spec.extras.get("entry")
    if entry is None or set(entry.variables) & spec.calibration.confounding:
        return spec.default_given, dict(values)
    terms = (*spec.default_given, (entry.name,))
    return terms, {entry.name: extras["entry"][:, None], **values}


def _span(term: tuple[str, ...], values: Mapping[str, Value]) -> list[Array]:
    """Return columns that span a term. Those that are redundant do no harm."""
    choices: list[Any] = []
    for value in (values[code] for code in term):
        if isinstance(value, Categories):
            used = np.flatnonzero(np.bincount(value.codes))[len(term) == 1 :]
            check_width(
                len(used), f" {':'.join(term)!r} has too many levels: pool them."
            )
            choices.append([value.codes == level for level in used])
        else:
            choices.append(value.T)
    check_width(math.prod(map(len, choices)) // 2)
    return [
        math.prod(parts[1:], start=parts[0]) for parts in itertools.product(*choices)
    ]


def _without_copies_of_confounders(
    spans: dict[str, list[Array]], axes: tuple[Axis, ...], confounders: Array
) -> dict[str, list[Array]]:
    """Drop the terms that are a stored function of a confounder, such as its log."""
    numeric = [u for u, axis in zip(confounders, axes) if not axis.categorical]

    def is_copy(column: Array) -> bool:
        return any(list(monotone_in(u, 1.0 * column[:, None])) for u in numeric)

    return {
        name: span
        for name, span in spans.items()
        if not (len(span) == 1 and is_copy(span[0]))
    }
