"""The distorted variables in the rows used, with their limits beside them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ...core._types import Array
from ...exceptions import CARWarning, DetectionLimitWarning
from ...inputs.formulas._complete_rows import CompleteRows, fetch
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._parsing import Parser
from ...inputs.tables._dtypes import is_missing
from ...inputs.tables._frames import Table
from ..limits._declared import Limit, parse_limits, read_limits
from ._columns import read_distorted
from ._spec import CalibrationSpec, ModelSpec


def limit_key(name: str) -> str:
    """Name the column that holds a variable's limit in its censored rows."""
    return f"{name} (limit if under it)"


def with_limits(
    columns: Mapping[str, Any],
    additive: Mapping[str, bool],
    limits: Mapping[str, Limit],
    table: Table,
    vectors: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the columns with censored values filled in, and each `limit_key` added."""
    columns = dict(columns)
    for name, adds in additive.items():
        read = read_limits(name, columns[name], limits.get(name), adds, table, vectors)
        for key, values in zip((name, limit_key(name)), read or ()):
            columns[key] = pd.Series(values, name=key, copy=False)
    return columns


def rows_with_limits(
    spec: CalibrationSpec, rows: CompleteRows, parser: Parser
) -> CompleteRows:
    """Add the distorted variables and their limits to the selected rows' columns."""
    variables = {
        name: fetch(name, rows.table, parser.vectors).reset_index(drop=True).copy()
        for name in spec.distorted
        if name not in rows.columns
    }
    columns = with_limits(
        rows.columns | variables,
        spec.distorted,
        spec.limits,
        rows.table,
        parser.vectors,
    )
    return replace(rows, columns=columns)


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
            ranks = [_ranks(f, offered) for f in calibration.confounders]
        column = fetch(name, offered.table, parser.vectors)
        if any(u is not None and _blanks_are_dilute(column, u) for u in ranks):
            yield _dilute_caution(name, column)


def _dilute_caution(name: Any, column: pd.Series) -> CARWarning:
    """Word the caution against blanks that look like undetected values."""
    return DetectionLimitWarning(
        f"{name!r} is blank in {is_missing(column).sum()} rows, mostly of the dilute "
        "samples, as values under a detection limit are. Dropping them biases the fit. "
        "If that is what they are, flag them: "
        f"lod={{{name!r}: car.LimitFlag(data[{name!r}].isna(), limit=...)}}."
    )


def read_exposure(
    name: Any, lod: Any, spec: ModelSpec, rows: CompleteRows, parser: Parser
) -> tuple[Array, Array | None, list[CARWarning]]:
    """Read a column in place of a model's one distorted variable, in the model's rows.

    Return its values with NaN where it is blank, its limits, and cautions.
    """
    (additive,), table = spec.calibration.distorted.values(), rows.table
    limit, column = parse_limits({"x": lod}, ["x"], parser).get("x"), table.column(name)
    limits, cautions = None, list[CARWarning]()
    if read := read_limits(name, column, limit, additive, table, parser.vectors):
        column, limits = pd.Series(read[0]), read[1]
        cautions += implied_limit_cautions(
            name, limit or Limit(), column, pd.Series(limits)
        )
    values = read_distorted(column, name)
    if (blanks := np.isnan(values).sum()) and spec.missing != "drop":
        raise ValueError("It has missing values.")
    ranks = (_ranks(factor, rows) for factor in spec.calibration.confounders)
    if blanks >= 5 and any(
        u is not None and _blanks_are_dilute(column, u) for u in ranks
    ):
        cautions.append(_dilute_caution(name, column))
    return values, limits, cautions


def _ranks(confounder: Factor, rows: CompleteRows) -> Array | None:
    """Return a numeric confounder's ranks, from -1/2 to 1/2."""
    try:
        values = confounder.learn(rows.columns).numbers(rows.columns, "")
    except ValueError:
        return None
    return (stats.rankdata(values) - 0.5) / len(values) - 0.5


def _blanks_are_dilute(column: pd.Series, ranks: Array) -> bool:
    """Tell whether the blanks lie at the end of the confounder where values are low."""
    blank = is_missing(column)
    numbers = column if column.dtype.kind == "f" else column.astype(object)
    values = pd.to_numeric(numbers, errors="coerce").to_numpy(float, na_value=np.nan)
    known = ~np.isnan(values)
    if blank.sum() < 5 or known.sum() < 10:
        return False
    direction = np.sign(
        (values[known] > np.median(values[known]))
        @ (ranks[known] - ranks[known].mean())
    )
    gap = direction * (ranks[~blank].mean() - ranks[blank].mean())
    noise = np.sqrt((1 / blank.sum() + 1 / (~blank).sum()) / 12)
    return bool(gap > max(0.12, 4.5 * noise))


def implied_limit_cautions(
    name: str, limit: Limit, values: pd.Series, limits: pd.Series
) -> Iterator[CARWarning]:
    """Caution against a `filled` that puts the limit far from the least value."""
    if (
        limit.flag is None
        or limit.level is not None
        or limits.count() < 0.1 * values.count()
    ):
        return
    detected, lowest = values[limits.isna()].dropna(), limits.min()
    # Filled values are rounded, so the two may differ a little.
    too_high = (detected < lowest / 1.25).mean() > 0.01
    too_low = (limits == lowest).sum() >= 30 and detected.min() > 1.3 * lowest
    if too_high or too_low:
        yield DetectionLimitWarning(
            f"With filled={limit.filled:.3g}, the lowest limit of {name!r} is "
            f"{lowest:.3g}, but its detected values start at {detected.min():.3g}. A "
            "wrong limit biases the fit. Give LimitFlag the right filled=, or limit=."
        )
