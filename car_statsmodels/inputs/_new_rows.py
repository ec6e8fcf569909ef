"""Rows to predict at: the design and the confounder, with NaN where incomplete."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import some, warn
from ..core._types import Array
from ..exceptions import DataWarning
from ._confounder import Axis
from ._schema import Schema
from .formulas._complete_rows import CompleteRows
from .formulas._design import Design
from .formulas._factor import Factor
from .tables._categories import Categories, Value
from .tables._dtypes import check_finite, true_zeros
from .tables._frames import Table, as_frame, as_matrix
from .tables._text import as_numbers


class NewRows(NamedTuple):
    """The design in new rows, (rows, columns), with their labels and their table."""

    exog: Array
    labels: pd.Index | None
    table: Table


def new_rows(
    schema: Schema,
    exog: Any,
    transform: bool,
    adjust: Callable[[Table], Table] | None = None,
) -> NewRows:
    """Evaluate the design in new rows, after `adjust` has changed their variables."""
    design = schema.design if transform else None
    wanted = schema.exog_names
    if design is not None:
        wanted = [name for f in design.factors.values() for name in f.variables]
    if isinstance(exog, pd.Series) and _is_one_row(exog, wanted):
        exog = pd.DataFrame([exog.tolist()], [exog.name or 0], exog.index)
    elif isinstance(exog, pd.Series) and design is not None:
        exog = exog.to_frame(wanted[0] if exog.name is None else exog.name)
    if design is None:
        return _from_columns(schema, exog)
    if isinstance(exog, np.ndarray) and not exog.dtype.names:
        raise TypeError(
            f"A model made from a formula predicts from a DataFrame or dict with the "
            f"columns {some(dict.fromkeys(wanted), 12)}. For an array of design "
            "columns, pass transform=False."
        )
    table = Table.of(exog)
    table = adjust(table) if adjust else table
    return NewRows(_from_formula(design, table), table.index, table)


def _is_one_row(series: pd.Series, wanted: list[str]) -> bool:
    if len(set(wanted)) != 1:
        return True
    return wanted[0] in series.index and series.name != wanted[0]


def _from_formula(design: Design, table: Table) -> Array:
    """Evaluate a formula's design, (rows, columns), with NaN in incomplete rows."""
    selection = CompleteRows.of(table, design.factors.values(), {}, "drop")
    exog = np.full((len(table), len(design.columns)), np.nan)
    if len(selection):
        values = {
            code: value_in_new_rows(factor, selection.columns, code in design.levels)
            for code, factor in design.factors.items()
        }
        exog[selection.kept] = design.matrix(values, len(selection)).T
    return exog


def value_in_new_rows(
    factor: Factor, columns: Mapping[str, Any], categorical: bool
) -> Value:
    """Evaluate a fitted factor, and warn if it is computed anew from these rows."""
    if factor.steps is None:
        if factor.coupled:
            warn(
                DataWarning(
                    f"{factor.name!r} is computed anew from the rows to predict at, so "
                    "it may not mean what it did in the fit. Make it a column of the "
                    "data, or use center(), standardize() or quantiles(), which "
                    "remember the fit's values."
                )
            )
        return factor.evaluate(columns, categorical)
    (cuts, levels), (name,) = factor.steps, factor.variables
    codes = cuts.searchsorted(as_numbers(columns[name], f"Column {name!r}"))
    return Categories(codes, levels, ordered=True)


def _from_columns(schema: Schema, exog: Any) -> NewRows:
    """Read design columns that the user gives, by name if they have names."""
    names, frame = schema.exog_names, as_frame(exog)
    if frame is None:
        one_row = np.ndim(exog) == 1 and len(names) > 1
        matrix = as_matrix([exog] if one_row else np.atleast_1d(exog))
        table = Table({}, len(matrix), None)
    else:
        table = Table.of(frame)
        frame = frame.rename(columns=str)
        absent = [name for name in names if name not in frame.columns]
        # A model made from a bare array has no names of the user's to match.
        is_unnamed = isinstance(exog, pd.Series) and exog.name is None
        if absent and schema.named and not is_unnamed:
            raise ValueError(
                f"exog lacks the column {some(absent)}. Columns are matched by name, "
                f"and the model has {some(names, 12)}."
            )
        matrix = as_matrix(frame if absent else frame[names])
    if matrix.shape[1] != len(names):
        raise ValueError(
            f"exog has {matrix.shape[1]} columns, and the model has {len(names)}: "
            f"{some(names, 12)}."
        )
    matrix = true_zeros(matrix)
    for name, column in zip(names, matrix.T):
        check_finite(column, f"Column {name!r}")
    return NewRows(matrix, None if frame is None else frame.index, table)


def new_confounder(
    axis: Axis, factor: Factor | None, table: Table, confounder: Any
) -> Array:
    """Read a confounder from a name, the model's expression, a vector or a value."""
    if isinstance(confounder, str):
        if table.key(confounder) is not None:
            return axis.encode(table.column(confounder))
        if factor is not None and confounder == axis.name and not factor.bare:
            return _evaluate_confounder(axis, factor, table)
        if axis.kind == "number" or confounder == axis.name:
            raise ValueError(f"The confounder {confounder!r} is not a column of exog.")
    if not pd.api.types.is_list_like(confounder):
        if pd.isna(confounder):
            raise ValueError(
                f"The value given for the confounder {axis.name!r} is missing "
                f"({confounder!r}). Give one in its range."
            )
        return axis.encode([confounder]).repeat(len(table))
    return axis.encode(table.vector(confounder, "The confounder"))


def _evaluate_confounder(axis: Axis, factor: Factor, table: Table) -> Array:
    """Evaluate the model's own expression, with NaN in incomplete rows."""
    selection = CompleteRows.of(table, [factor], {}, "drop")
    numbers = np.full(len(table), np.nan)
    if len(selection):
        if factor.coupled:
            value = value_in_new_rows(factor, selection.columns, axis.categorical)
        else:
            value = factor.raw(selection.columns)
        numbers[selection.kept] = axis.encode(value, computed=True)
    return numbers
