"""The distorted variables in the rows used, with their limits beside them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs._groupings import distinct_codes, first_rows
from ...inputs.formulas._complete_rows import CompleteRows, fetch
from ...inputs.formulas._parsing import Parser
from ...inputs.tables._missing import Dropped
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


def _without_copies(
    column: Any, spec: CalibrationSpec, rows: CompleteRows
) -> tuple[Any, CompleteRows]:
    """Keep one of a person's rows that may copy a sample, since copies are no evidence.

    `column` is a distorted variable in these `rows`, as it was written.
    """
    if spec.repeated is None or not isinstance(column, pd.Series) or not len(rows):
        return column, rows
    factors = *spec.repeated.factors, *spec.repeated.sample, *spec.confounders
    keys = [rows.columns[name] for factor in factors for name in factor.variables]
    samples = distinct_codes(np.zeros(len(rows), np.intp), [*keys, column])
    is_first = np.zeros(len(rows), bool)
    is_first[first_rows(samples)] = True
    return column[is_first].reset_index(drop=True), rows.narrowed(is_first, Dropped())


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
        read = partial(read_limits, name, additive=additive, vectors=parser.vectors)
        column, samples = _without_copies(columns[name], spec, rows)
        reading = read(column, spec.limits.get(name), table=samples.table)
        cautions += value_cautions(name, column, reading, additive, spec, samples)
        if reading is not None and len(samples) < len(rows):
            reading = read(columns[name], reading.limit, table=rows.table)
        columns |= limit_columns(name, reading)
        if reading is not None:
            limits[name] = reading.limit
    spec = replace(spec, limits=limits, cautions=tuple(cautions))
    return spec, replace(rows, columns=columns)


def _has_dilute_blanks(
    column: pd.Series, spec: CalibrationSpec, rows: CompleteRows
) -> bool:
    """Tell whether a column's blanks gather at the dilute end of some confounder."""
    column, samples = _without_copies(column, spec, rows)
    ranks = (confounder_ranks(factor, samples) for factor in spec.confounders)
    return any(u is not None and blanks_are_dilute(column, u) for u in ranks)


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
        column = fetch(name, offered.table, parser.vectors)
        if _has_dilute_blanks(column, calibration, offered):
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
    if blanks >= 5 and _has_dilute_blanks(column, spec.calibration, rows):
        cautions.append(dilute_caution(name, table.column(name), limit))
    return Exposure(values, limits, reading.limit if reading else None, cautions)
