"""A fitted calibration applied to new rows, undetected values included."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._messages import some, warn
from ...core._types import Array
from ...inputs._new_rows import value_in_new_rows
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._design import Design
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._parsing import Parser
from ...inputs.tables._categories import Value
from ...inputs.tables._dtypes import check_finite
from ...inputs.tables._frames import Table
from ...inputs.tables._text import as_numbers
from ..calibration._completion import apply_curves
from ..curves._curve import Curve, functions_of
from ..curves._rows import CalibrationData
from ..inputs._columns import limit_columns
from ..inputs._doubts import centred_ranks, low_value_cautions
from ..inputs._schema import CalibrationSchema
from ..limits._declared import parse_limits
from ..limits._reading import limit_key, read_limits
from ..limits._undetected import Adjusted
from ._calibration_rows import covariates_in
from ._points import PointRows, censored_variables, expected_columns


def adjusted_in(
    schema: CalibrationSchema,
    curves: Sequence[Curve],
    table: Table,
    confounders: Array,
    names: Sequence[str],
    lod: Any = None,
) -> dict[str, Adjusted]:
    """Adjust some variables in new rows. They are NaN where they cannot be."""
    columns, adjusted = _variables_in(schema, table, confounders, names, lod), {}
    bases, functions = None, np.empty(0)
    for name in names:
        v = list(schema.distorted).index(name)
        curve, values = curves[v], columns[name]
        own = confounders[schema.own_confounders(v)]
        known = ~np.isnan(own).any(axis=0)
        if curve.bases is not bases:
            bases, functions = curve.bases, functions_of(curve.bases, own)
        distortion = curve.from_linear(curve.coefficients @ functions + curve.offset)
        if (unseen := np.isnan(distortion) & known & ~np.isnan(values)).any():
            axes = zip(schema.axes_of(v), map(np.unique, own[:, unseen]))
            levels = [x for axis, u in axes if axis.categorical for x in axis.decode(u)]
            raise ValueError(
                f"{name!r} was not calibrated at all of the confounder's levels "
                f"{some(levels)}: it had no values there."
            )
        adjusted[name] = Adjusted(curve.removed(values, distortion), curve.additive)
    if any(np.isfinite(columns.get(limit_key(name), np.nan)).any() for name in names):
        adjusted |= _undetected_in(
            schema, curves, table, confounders, columns, adjusted
        )
    return adjusted


def _variables_in(
    schema: CalibrationSchema,
    table: Table,
    confounders: Array,
    names: Sequence[str],
    lod: Any,
) -> dict[str, Array]:
    """Read the variables, and the limits of those that had them in the fit."""
    parser = Parser(table, {"np": np})
    limits = parse_limits(lod, list(schema.distorted), parser)
    if unknown := [name for name in limits if name not in schema.limits]:
        raise ValueError(
            f"{some(unknown)} was calibrated with no lod, so it takes none."
        )
    columns = {name: table.column(name) for name in names}
    for name in (name for name in names if name in schema.limits):
        fitted, additive = schema.limits[name], schema.distorted[name]
        given = limits.get(name)
        limit = fitted.restated(given) if given else fitted.in_table(name, table)
        reading = read_limits(
            name, columns[name], limit, additive, table, parser.vectors
        )
        columns |= limit_columns(name, reading)
        if reading is not None:
            own = schema.own_confounders(list(schema.distorted).index(name))
            ranks = map(centred_ranks, confounders[own])
            for caution in low_value_cautions(
                name, reading.written, reading, additive, ranks
            ):
                warn(caution)
    numbers = {key: as_numbers(c, f"Column {key!r}") for key, c in columns.items()}
    for name in names:
        check_finite(numbers[name], f"Column {name!r}")
    return numbers


def _undetected_in(
    schema: CalibrationSchema,
    curves: Sequence[Curve],
    table: Table,
    confounders: Array,
    columns: Mapping[str, Array],
    adjusted: Mapping[str, Adjusted],
) -> dict[str, Adjusted]:
    """Complete the censored rows, with the fit's error models and correlations."""
    assert schema.covariates is not None
    covariates, names = covariates_in(schema.covariates, table), list(schema.distorted)
    usable, absent = ~np.isnan(covariates[0]), np.full(len(table), np.nan)
    values = []
    for name, curve in zip(names, curves):
        x = columns.get(name, absent)
        known = usable & ~np.isnan(adjusted[name].values if name in adjusted else x)
        values.append(np.where(known & (curve.additive | (x > 0)), x, np.nan))
    data = CalibrationData(
        values=tuple(values),
        confounders=confounders,
        confounder_names=tuple(axis.name for axis in schema.axes),
        categorical=tuple(axis.categorical for axis in schema.axes),
        covariates=covariates,
        weights=np.ones(len(table)),
        limits=tuple(columns.get(limit_key(name)) for name in names),
        own=schema.own,
    )
    results = {}
    for v, (name, step) in enumerate(zip(names, apply_curves(data, curves))):
        if (limits := data.limits[v]) is not None:
            rows = data.present(v)
            whole = np.where(np.isnan(limits), adjusted[name].values, np.nan)
            whole[rows], part = step.adjusted.values, step.adjusted
            results[name] = Adjusted(
                whole, part.additive, np.flatnonzero(rows)[part.rows], part.points
            )
    return results


def with_expected_columns(
    exog: Array, design: Design, table: Table, adjusted: Mapping[str, Adjusted]
) -> Array:
    """Average the new rows' design, (rows, columns), over their undetected points."""
    censored = set(censored_variables(design.factors.values(), adjusted))
    if not censored:
        return exog
    rows = CompleteRows.of(table, design.factors.values(), {}, "drop")
    kept = np.flatnonzero(rows.kept)
    adjusted = {name: values.taken(kept) for name, values in adjusted.items()}

    def value_of(factor: Factor, at: PointRows) -> Value:
        categorical = factor.code in design.levels
        return value_in_new_rows(factor, at.columns(factor), categorical)

    reads = design.variables_by_column()
    positions = [c for c, read in enumerate(reads) if read & censored and len(kept)]
    changes = expected_columns(design, positions, rows.columns, adjusted, value_of)
    for c, values in changes:
        exog[kept, c] = values
    return exog
