"""Readers of a two-step model's columns. Each checks the values of its role."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._messages import event_choices, n_rows, some
from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs._confounder import Axis, read_confounder
from ...inputs._groupings import first_rows, read_grouping
from ...inputs.formulas._complete_rows import CompleteRows, fetch
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import as_code
from ...inputs.formulas._parsing import Parser
from ...inputs.formulas._probes import examined, examined_confounder
from ...inputs.tables._dtypes import check_finite, is_missing, plain
from ...inputs.tables._frames import Table
from ...inputs.tables._missing import Dropped
from ...inputs.tables._tally import few_values
from ...inputs.tables._text import as_numbers, read_text
from ..limits._declared import Limit, parse_limits
from ..limits._reading import Reading, limit_key, read_limits
from ..outcomes._kinds import check_times
from ._copies import SAMPLE_KEY, check_named_samples, sample_codes
from ._doubts import blanks_are_dilute, confounder_ranks, dilute_caution, value_cautions
from ._spec import CalibrationSpec, ModelSpec

_GROUPINGS = "strata", "centres", "groups"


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
        values = read_confounder(factor.raw(columns), factor.name, factor.strict)
        fitted.append(examined_confounder(factor, columns, values, rows.table.is_whole))
        axes.append(Axis.of(factor.name, values))
        target[:] = axes[-1].encode(values, not factor.bare)
    return tuple(fitted), tuple(axes), numbers


def read_extras(factors: Mapping[str, Factor], rows: CompleteRows) -> dict[str, Array]:
    """Return the offset, with the log exposure in it, and Cox's other columns."""
    extras: dict[str, Any] = {}
    columns, whole = rows.columns, rows.table.is_whole
    for grouping in _GROUPINGS:
        if parts := [f for role, f in factors.items() if role.startswith(grouping)]:
            extras[grouping] = read_grouping(parts, columns, grouping, whole).codes
    for role, factor in factors.items():
        if role.startswith(_GROUPINGS):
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


def limit_columns(name: str, reading: Reading | None) -> dict[str, pd.Series]:
    """Return a variable's filled-in column and its `limit_key`, if it has a limit."""
    arrays = zip((name, limit_key(name)), reading or ())
    return {key: pd.Series(values, name=key, copy=False) for key, values in arrays}


def _distinct_samples(rows: CompleteRows, sample: Array) -> CompleteRows:
    """Keep the first row of each sample."""
    is_first = np.zeros(len(rows), bool)
    is_first[first_rows(sample)] = True
    return rows.narrowed(is_first, Dropped())


def _check_filled_down(
    spec: CalibrationSpec, rows: CompleteRows, parser: Parser
) -> None:
    """Refuse a column that is written on one row of each person, who has several."""
    if spec.repeated is None or rows.dropped.missing < len(rows) / 2:
        return
    ids, table = spec.repeated.factors, parser.table
    sampled = [*ids, *spec.confounders, *map(Factor.of_column, spec.distorted)]
    offered = CompleteRows.of(table, sampled, parser.vectors, "drop")
    people = read_grouping(ids, offered.columns, "repeated").codes
    repeats = np.bincount(people) > 1
    for name in (
        name for name in rows.dropped.by_column if table.key(name) is not None
    ):
        if not repeats.any() and any(name in factor.variables for factor in ids):
            raise ValueError(
                f"{name!r} is blank in {n_rows(rows.dropped.by_column[name])}, and no "
                "id is on two rows. If it is written only on each person's first row, "
                f"and the rows are in order, write data[{name!r}] = "
                f"{_with_blanks_missing(name, table)}.ffill(). To fit only the rows "
                "that have it, use subset=."
            )
        written = np.bincount(people, ~is_missing(offered.table.column(name)))
        if repeats.sum() >= 5 and np.mean(written[repeats] == 1) > 0.8:
            keys = (_as_one_id(v, table) for factor in ids for v in factor.variables)
            raise ValueError(
                f"{name!r} is written on only one row of each person, so their other "
                f"rows would be dropped ({rows.dropped.by_column[name]} in all). If it "
                f"holds for all of them, write data[{name!r}] = "
                f"{_with_blanks_missing(name, table)}.groupby([{', '.join(keys)}])"
                ".transform('first'). To fit only the rows that have it, use subset=."
            )


def _with_blanks_missing(name: str, table: Table) -> str:
    """Write code for a column, in which pandas too takes blank text as missing."""
    is_text = table.column(name).dtype.kind == "O"
    return f"data[{name!r}]" + r".replace(r'^\s*$', np.nan, regex=True)" * is_text


def _as_one_id(name: str, table: Table) -> str:
    """Write code for some ids, in which 7, 7.0 and '7 ' are one to pandas too."""
    is_text = table.key(name) is not None and table.column(name).dtype.kind == "O"
    return (
        f"data[{name!r}]" + ".astype(str).str.strip().str.removesuffix('.0')" * is_text
    )


def read_variables(
    spec: CalibrationSpec, rows: CompleteRows, parser: Parser, split_times: bool = False
) -> tuple[CalibrationSpec, CompleteRows]:
    """Add the distorted variables, their limits and each row's sample to the columns.

    The spec comes back with the limits as they were read, and the cautions on them.
    With `split_times`, a person's rows may be copies even if nothing is distorted.
    """

    def read(name: str, among: CompleteRows, limit: Limit | None) -> Reading | None:
        column, additive = among.columns[name], spec.distorted[name]
        return read_limits(name, column, limit, additive, among.table, parser.vectors)

    _check_filled_down(spec, rows, parser)
    columns = dict(rows.columns)
    for name in (name for name in spec.distorted if name not in columns):
        column = fetch(name, rows.table, parser.vectors)
        columns[name] = column.reset_index(drop=True).copy()
    rows = samples = replace(rows, columns=dict(columns))
    readings = {n: read(n, rows, spec.limits.get(n)) for n in spec.distorted}
    for name, reading in readings.items():
        columns |= limit_columns(name, reading)
    if spec.repeated and (spec.distorted or spec.repeated.sample or split_times):
        sample, note = sample_codes(spec, replace(rows, columns=columns))
        check_named_samples(spec, sample, columns)
        spec = replace(spec, copies_note=note)
        if sample.max() + 1 < len(rows):
            columns[SAMPLE_KEY], samples = sample, _distinct_samples(rows, sample)

    limits, cautions = {}, list(spec.cautions)
    for name, reading in readings.items():
        # Copies are no evidence, so a limit is learned and checked without them.
        if samples is not rows:
            columns.pop(limit_key(name), None)
            columns[name] = rows.columns[name]
            if reading := read(name, samples, spec.limits.get(name)):
                columns |= limit_columns(name, read(name, rows, reading.limit))
        column, additive = samples.columns[name], spec.distorted[name]
        given, own = spec.limits.get(name), spec.confounders_of(name)
        cautions += value_cautions(name, column, given, reading, additive, own, samples)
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
        has_blanks = getattr(rows.columns[name], "hasnans", False)
        if not rows.dropped.by_column.get(name) and not has_blanks:
            continue
        if offered is None:
            factors = [f for f in spec.required if not names & set(f.variables)]
            offered = CompleteRows.of(parser.table, factors, parser.vectors, "drop")
        column = fetch(name, offered.table, parser.vectors)
        samples = replace(offered, columns=offered.columns | {name: column})
        if calibration.repeated is not None:
            samples = _distinct_samples(samples, sample_codes(calibration, samples)[0])
        ranks = confounder_ranks(calibration.confounders_of(name), samples)
        if any(blanks_are_dilute(samples.columns[name], u) for u in ranks):
            yield dilute_caution(name, column, calibration.limits.get(name))


class Exposure(NamedTuple):
    """One column of a screen, as it was read."""

    values: Array  # (rows,), with NaN where it is blank
    limits: Array | None  # (rows,), with NaN where it is detected
    limit: Limit | None
    cautions: list[CARWarning]

    def narrowed(self, keep: Array) -> Exposure:
        """Keep some of the rows."""
        limits = None if self.limits is None else self.limits[keep]
        return self._replace(values=self.values[keep], limits=limits)


def read_exposure(
    name: Any,
    lod: Any,
    spec: ModelSpec,
    rows: CompleteRows,
    parser: Parser,
    ranks: list[Array],
) -> Exposure:
    """Read a column in place of a model's one distorted variable, in its rows.

    `ranks` are the confounders', which every exposure shares.
    """
    (additive,), table = spec.calibration.distorted.values(), rows.table
    limit, column = parse_limits({"x": lod}, ["x"], parser).get("x"), table.column(name)
    reading = read_limits(name, column, limit, additive, table, parser.vectors)
    own = spec.calibration.confounders
    cautions = list(value_cautions(name, column, limit, reading, additive, own, rows))
    limits = None
    if reading is not None:
        column, limits = pd.Series(reading.values), reading.limits
    values = read_distorted(column, name)
    if (blanks := np.isnan(values).sum()) and spec.missing != "drop":
        raise ValueError("It has missing values.")
    if blanks and any(blanks_are_dilute(column, u) for u in ranks):
        cautions.append(dilute_caution(name, table.column(name), limit))
    return Exposure(values, limits, reading.limit if reading else None, cautions)
