"""The distorted variables in the rows used, with their limits beside them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs.formulas._complete_rows import CompleteRows, fetch
from ...inputs.formulas._parsing import Parser
from ..limits._declared import Limit, parse_limits
from ..limits._reading import Reading, read_limits
from ._columns import read_distorted
from ._doubts import blanks_are_dilute, confounder_ranks, dilute_caution, value_cautions
from ._spec import CalibrationSpec, ModelSpec


def limit_key(name: str) -> str:
    """Name the column that holds a variable's limit in its censored rows."""
    return f"{name} (limit if under it)"


def limit_columns(name: str, reading: Reading | None) -> dict[str, pd.Series]:
    """Return a variable's filled-in column and its `limit_key`, if it has a limit."""
    arrays = zip((name, limit_key(name)), reading or ())
    return {key: pd.Series(values, name=key, copy=False) for key, values in arrays}


def rows_with_limits(
    spec: CalibrationSpec, rows: CompleteRows, parser: Parser
) -> tuple[CalibrationSpec, CompleteRows]:
    """Add the distorted variables and their limits to the selected rows' columns.

    The spec comes back with the limits as they were read, and the cautions on them.
    """
    columns, limits, cautions = dict(rows.columns), {}, list(spec.cautions)
    for name, additive in spec.distorted.items():
        if name not in columns:
            column = fetch(name, rows.table, parser.vectors)
            columns[name] = column.reset_index(drop=True).copy()
        column, limit = columns[name], spec.limits.get(name)
        reading = read_limits(name, column, limit, additive, rows.table, parser.vectors)
        cautions += value_cautions(name, column, reading, additive, spec, rows)
        columns |= limit_columns(name, reading)
        if reading is not None:
            limits[name] = reading.limit
    spec = replace(spec, limits=limits, cautions=tuple(cautions))
    return spec, replace(rows, columns=columns)


def dilute_blanks(
    spec: ModelSpec | CalibrationSpec, rows: CompleteRows, parser: Parser
) -> Iterator[CARWarning]:
    """Caution against blanks that gather in dilute samples, as undetected values do."""
    calibration = spec.calibration if isinstance(spec, ModelSpec) else spec
    names, offered = set(calibration.distorted), None
    for name in calibration.distorted:
        if not rows.dropped.by_column.get(name) and not getattr(
            rows.columns[name], "hasnans", False
        ):
            continue
        if offered is None:
            factors = [f for f in spec.required if not names & set(f.variables)]
            offered = CompleteRows.of(parser.table, factors, parser.vectors, "drop")
            ranks = [confounder_ranks(f, offered) for f in calibration.confounders]
        column = fetch(name, offered.table, parser.vectors)
        if any(u is not None and blanks_are_dilute(column, u) for u in ranks):
            yield dilute_caution(name, column, calibration.limits.get(name))


class Exposure(NamedTuple):
    """One column of a screen, as it was read."""

    values: Array  # (rows,), with NaN where it is blank
    limits: Array | None  # (rows,), with NaN where it is detected
    limit: Limit | None
    cautions: list[CARWarning]


def read_exposure(
    name: Any, lod: Any, spec: ModelSpec, rows: CompleteRows, parser: Parser
) -> Exposure:
    """Read a column in place of a model's one distorted variable, in its rows."""
    (additive,), table = spec.calibration.distorted.values(), rows.table
    limit, column = parse_limits({"x": lod}, ["x"], parser).get("x"), table.column(name)
    reading = read_limits(name, column, limit, additive, table, parser.vectors)
    cautions = list(
        value_cautions(name, column, reading, additive, spec.calibration, rows)
    )
    limits = None
    if reading is not None:
        column, limits = pd.Series(reading.values), reading.limits
    values = read_distorted(column, name)
    if (blanks := np.isnan(values).sum()) and spec.missing != "drop":
        raise ValueError("It has missing values.")
    ranks = (confounder_ranks(factor, rows) for factor in spec.calibration.confounders)
    if blanks >= 5 and any(
        u is not None and blanks_are_dilute(column, u) for u in ranks
    ):
        cautions.append(dilute_caution(name, table.column(name), limit))
    return Exposure(values, limits, reading.limit if reading else None, cautions)
