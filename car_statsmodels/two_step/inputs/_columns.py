"""Readers of a two-step model's columns. Each checks the values of its role."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import event_choices, n_rows, some
from ...core._types import Array
from ...inputs._confounder import Axis, read_confounder
from ...inputs._groupings import read_grouping
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import as_code
from ...inputs.formulas._probes import examined, examined_confounder
from ...inputs.tables._dtypes import check_finite, plain
from ...inputs.tables._tally import few_values
from ...inputs.tables._text import as_numbers, read_text
from ..outcomes._kinds import check_times


def read_distorted(column: Any, name: str) -> Array:
    """Return a distorted variable as floats, with NaN where it is missing."""
    label = f"The distorted variable {name!r}"
    if not isinstance(column, pd.Series):
        raise ValueError(f"{label} must be one column.")
    column = read_text(plain(column, label), label, wanted=column.dtype == object)
    if column.dtype.kind == "O" and column.notna().any():
        raise ValueError(
            f"{label} is categorical ({some(column.dropna().unique(), 3)}), and it "
            "must be numeric: a distortion acts on an amount. Name the measurement "
            "itself, and cut it in the formula, as in quantiles(x, 4)."
        )
    values = column.to_numpy() if column.dtype == float else as_numbers(column, label)
    check_finite(values, label)
    if (few := few_values(values, 2)) is not None:
        held = ("no value in the rows used", "one value", "two values")[len(few)]
        raise ValueError(
            f"{label} has {held}{f' ({some(sorted(few))})' if few else ''}, so no "
            "distortion can be acting on it. Leave it out of distorted=."
        )
    return values


def read_weights(factor: Factor | None, rows: CompleteRows) -> Array:
    """Return the rows' weights, scaled to mean 1."""
    if factor is None:
        return np.broadcast_to(1.0, len(rows))
    weights = factor.numbers(rows.columns, "The weights")
    examined(factor, rows.columns, weights[:, None], rows.table.is_whole)
    return weights / weights.mean()


def read_confounders(
    factors: tuple[Factor, ...], rows: CompleteRows, weights: Array
) -> tuple[tuple[Factor, ...], tuple[Axis, ...], Array]:
    """Return the confounders' fitted factors, their axes, and their values."""
    fitted, axes, columns = [], [], rows.columns
    numbers = np.empty((len(factors), len(rows)))
    for factor, target in zip(factors, numbers):
        factor = factor.learn(columns, weights)
        values = read_confounder(factor.raw(columns), factor.name)
        fitted.append(examined_confounder(factor, columns, values, rows.table.is_whole))
        axes.append(Axis.of(factor.name, values))
        target[:] = axes[-1].encode(values, not factor.bare)
    return tuple(fitted), tuple(axes), numbers


def read_extras(factors: Mapping[str, Factor], rows: CompleteRows) -> dict[str, Array]:
    """Return the offset, with the log exposure in it, and Cox's other columns."""
    extras: dict[str, Any] = {}
    columns, whole = rows.columns, rows.table.is_whole
    for grouping in ("strata", "groups"):
        if parts := [f for role, f in factors.items() if role.startswith(grouping)]:
            extras[grouping] = read_grouping(parts, columns, grouping, whole).codes
    for role, factor in factors.items():
        if role.startswith(("strata", "groups")):
            continue
        factor, label = factor.learn(columns), f"The {role} {factor.name!r}"
        values = np.array(factor.numbers(columns, label))
        examined(factor, columns, values[:, None], whole)
        if role == "exposure":
            role = "offset"
            values = extras.get("offset", 0) + log_exposure(values, label)
        elif role == "status":
            _check_status(values, factor)
        elif role == "entry":
            check_times(values, label)
        extras[role] = values
    return extras


def _check_status(status: Array, factor: Factor) -> None:
    """Refuse a status that is not 0 or 1, or that has no event."""
    name = factor.name
    if not np.isin(status, (0, 1)).all():
        code = as_code(name) if factor.bare else f"({name})"
        raise ValueError(
            f"The status {name!r} must be 1 for an event and 0 for censoring, and it "
            f"has the values {some(np.unique(status))}. "
            f"{event_choices(code, status, 'status={!r}')} If it is blank for those "
            f"with no event, write {code}.fillna(0) in place of {code}."
        )
    if not status.any():
        raise ValueError(
            f"The status {name!r} is 0 in every row used: there are no events."
        )


def log_exposure(exposure: Array, label: str) -> Array:
    """Return the log of the time at risk, which must be positive."""
    if (exposure <= 0).any():
        raise ValueError(
            f"{label} must be positive, and is not in {n_rows((exposure <= 0).sum())}."
        )
    return np.log(exposure)
