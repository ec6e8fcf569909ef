"""A column and its declared limit, read as values and the limits of censored rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._messages import n_rows, some
from ...core._types import Array
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import as_code
from ...inputs.tables._dtypes import check_finite, plain, recast
from ...inputs.tables._frames import Table
from ...inputs.tables._laboratory import Result, read_result
from ...inputs.tables._text import COMMA_ADVICE, as_numbers, decoded, factorized
from ._declared import UNSTATED, Limit
from ._filled_values import Fills, find_fills, limits_in_rows, negative_codes
from ._flags import check_flagged, flagged_rows, limits_from_filled

NO_UPPER_LIMIT = (
    "There is no upper limit in lod=. Filling in the limit flattens the slopes of a "
    "response, and steepens that of a predictor. Dropping the rows biases the fit too, "
    "most of all for a response. Ask the laboratory for diluted reruns, or fill in the "
    "limit and use groups whose top one holds all these rows, as quantiles() may."
)
# The values that a stretch with none must be expected to hold, for it to be a gap.
_PLAIN_GAP = 5
_OTHER_LIMIT = 1.25  # a limit that is found to be this many times the stated is another
_PILE = 4  # rounding alone does not make one value this many times as frequent


class Reading(NamedTuple):
    """A variable with a limit. Its arrays have one value a row."""

    values: Array  # censored ones are filled in with the limit over the root of 2
    limits: Array  # in the censored rows, and otherwise NaN
    limit: Limit  # with what these rows showed of it, for new rows
    written: Array  # the numbers in the column itself
    unflagged: int = 0  # the censored rows that a flag missed


def has_undetected(names: Iterable[str], columns: Mapping[str, Any]) -> bool:
    """Tell whether any value of some variables, once read, is under its limit."""
    limits = (columns[key] for key in map(limit_key, names) if key in columns)
    return any(limit.notna().any() for limit in limits)


def read_limits(
    name: str,
    column: Any,
    limit: Limit | None,
    additive: bool,
    table: Table,
    vectors: Mapping[str, Any],
) -> Reading | None:
    """Find a variable's censored rows, or None if it has no limit, stated or found."""
    label = f"The distorted variable {name!r}"
    if not isinstance(column, pd.Series):
        return None
    column = plain(column, label)
    limit = limit or UNSTATED
    text = split_off_text(column, label, None if limit.floor is None else limit.unit)
    if not limit.is_declared and not (text and text.is_qualified):
        if limit.fills is None:
            with suppress(ValueError):  # the model says what else the column holds
                numbers = as_numbers(text.rest if text else column, label)
                limit = _with_found_fills(limit, numbers, additive)
        if not limit.fills:
            return None
    values = as_numbers(text.rest if text else column, label)
    check_finite(np.fmax(values, 0), label)  # the log of a zero is under any limit
    stated = text.stated if text else np.full(len(values), np.nan)
    in_words, level = ~np.isnan(stated), _level(limit.level, table, vectors)
    needed, missed = in_words | ~np.isnan(values), np.zeros(len(values), bool)
    if limit.flag is None:
        under, inclusive = _under(values, level, in_words, limit.inclusive)
        censored, limit = in_words | under, replace(limit, inclusive=inclusive)
    else:
        flagged = flagged_rows(limit.flag, table, vectors, needed)
        held = flagged & ~in_words
        detected = values[needed & ~flagged & ~in_words]
        given = None if limit.level is None else level[held]
        check_flagged(name, limit.flag, values[held], detected, given)
        if given is None:
            level[held] = limits_from_filled(
                name, values[held], detected, limit.filled, additive
            )
        else:
            missed = _has_no_log(values, additive) & ~flagged
        censored = needed = flagged | in_words | missed
    if limit.level is not None:
        _check_level(level, needed & ~np.isfinite(stated), limit.level, name, additive)
    limits = np.where(censored, np.fmax(level, stated), np.nan)
    _check_censored(name, values[~censored], limits[censored], additive)

    limit, limits = _with_reporting_limit(limit, limits, level, values, text, additive)
    if limit.fills is None:
        fills = _fills_beside(limit.level, values, censored, additive)
        limit = replace(limit, fills=fills)
    limits = _with_inferred_limits(limits, values, limit)
    censored = ~np.isnan(limits)
    filled = np.where(censored, limits / (1 if additive else np.sqrt(2)), values)
    return Reading(filled, limits, limit, values, int(missed.sum()))


def _has_no_log(values: Array, additive: bool) -> Array:
    """Mark the zeros and negative values, which are under any limit, but not codes."""
    if additive:
        return np.zeros(len(values), bool)
    return (values <= 0) & ~np.isin(values, negative_codes(values, additive))


def _with_reporting_limit(
    limit: Limit,
    limits: Array,
    level: Array,
    values: Array,
    text: LaboratoryText | None,
    additive: bool,
) -> tuple[Limit, Array]:
    """Raise the rows' `limits` to the least value that the laboratory reports.

    That floor is found once, from a column with `text`, and kept in the `limit` for new
    rows. If each row has a `level` of its own, the floor is a multiple of that.
    """
    censored = ~np.isnan(limits)
    scale = level if isinstance(limit.level, Factor) else 1.0
    if limit.floor is None:
        floor = 0.0
        if text and not additive:
            reported = np.where(censored, np.nan, values)
            floor = _reporting_limit(
                reported / scale, limits / scale, text.unquantified
            )
        limit = replace(limit, floor=floor, unit=text.unit if text else "")
    if limit.floor:
        limits = np.where(censored, np.fmax(limits, limit.floor * scale), np.nan)
    return limit, limits


def _with_found_fills(limit: Limit, values: Array, additive: bool) -> Limit:
    """Record the fills of a variable that has no stated limit."""
    if not (fills := _known_fills(values, additive)):
        return replace(limit, fills=())
    least = min(found for _, found in fills)
    is_lowest = not (values[np.isnan(limits_in_rows(values, fills))] < least).any()
    return replace(limit, fills=fills, least=least if is_lowest else None)


def _with_inferred_limits(limits: Array, values: Array, limit: Limit) -> Array:
    """Censor the filled values too, and all that lies under a limit that was raised."""
    if limit.fills:
        limits = np.fmax(limits, limits_in_rows(values, limit.fills))
    if (least := limit.least) is not None:  # new rows may hold another fill, or zero
        is_under = np.isnan(limits) & (values < least - 1e-7 * abs(least))
        limits = np.where(is_under, least, limits)
    if (raised := limit.raised) is not None:
        is_under = ~np.isnan(limits) | (values < raised - 1e-9 * abs(raised))
        limits = np.where(is_under, np.fmax(limits, raised), np.nan)
    return limits


def _fills_beside(
    level: float | Factor | None, values: Array, censored: Array, additive: bool
) -> Fills:
    """Return the fills of higher limits than those stated, as another batch's may be.

    Half of such a limit can lie under the one that was stated for all the rows.
    """
    if not isinstance(level, float) or additive or (values <= 0).any():
        return _known_fills(np.where(censored, np.nan, values), additive)
    fills = _known_fills(values, additive)
    return tuple((x, limit) for x, limit in fills if limit > _OTHER_LIMIT * level)


def _known_fills(values: Array, additive: bool) -> Fills:
    """Return the filled values whose limits the data show."""
    return tuple(x for x in find_fills(values, additive) if not np.isnan(x[1]))


def _reporting_limit(detected: Array, limits: Array, unquantified: bool) -> float:
    """Return the higher limit from which numbers are reported, or 0 if there is none.

    With "<LOD" and "<LOQ", which of the two a row says depends on its value, so both
    mean only that it is under the higher. Two batches differ from that: one has
    numbers between the two limits. Both arrays hold NaN in the other's rows.
    """
    detected, limits = detected[detected > 0], limits[limits > 0]
    if not len(detected):
        return 0.0
    least = detected.min()
    top = least if unquantified else limits[limits <= least * (1 + 1e-9)].max(initial=0)
    if not len(lower := limits[limits < top * (1 - 1e-9)]):
        return 0.0
    # A stretch as wide as the gap, just above it, says how many it would have held.
    above = (detected > least) & (detected <= least * top / np.median(lower))
    return float(top) if above.sum() * len(lower) / len(limits) >= _PLAIN_GAP else 0.0


def _under(
    values: Array, level: Array, in_words: Array, inclusive: bool | None
) -> tuple[Array, bool | None]:
    """Mark the values under their limit, and those filled in with the limit itself.

    A value at its limit is detected, unless far more are there than are under it, or
    than are at the next value. The second result says which held, if all batches agree.
    """
    under, at = values < level, np.abs(values - level) <= 1e-7 * np.abs(level)
    if inclusive is not None:
        return under | (at & inclusive), inclusive
    if np.count_nonzero(at) < 3:
        return under, False if (under | in_words).any() else None
    batch = np.unique(level, return_inverse=True)[1]
    sizes, below, tied = (
        np.bincount(batch, x) for x in (~np.isnan(values), in_words | under & ~at, at)
    )
    above, next_values = (values > level) & ~at, np.full(len(sizes), np.inf)
    np.minimum.at(next_values, batch[above], values[above])
    at_next = np.bincount(batch, values == next_values[batch])
    filled = ((tied > _PILE * np.minimum(below, at_next)) & (tied >= 0.01 * sizes))[
        batch
    ]
    agree = filled[at].all() or not filled[at].any()
    return under | (at & filled), bool(filled[at][0]) if agree else None


def _level(
    level: float | Factor | None, table: Table, vectors: Mapping[str, Any]
) -> Array:
    """Return the limit in every row, with NaN where it is missing."""
    if not isinstance(level, Factor):
        return np.full(len(table), np.nan if level is None else level)
    rows = CompleteRows.of(table, [level], vectors, "drop")
    numbers, label = np.full(len(table), np.nan), f"The lod's {level.name!r}"
    if len(rows):
        numbers[rows.kept] = level.learn(rows.columns).numbers(rows.columns, label)
    return numbers


def _check_level(
    level: Array, needed: Array, given: float | Factor, name: str, additive: bool
) -> None:
    """Refuse a limit that is missing or not positive, or that looks like a flag."""
    source = f"{given.name!r}" if isinstance(given, Factor) else f"{given:g}"
    if isinstance(given, Factor) and set(np.unique(level[needed]).tolist()) == {0, 1}:
        raise ValueError(
            f"The limit {source} of {name!r} holds only 0 and 1. If it is a flag, pass "
            f"lod=car.LimitFlag({source})."
        )
    advice = "Give those rows their limit: leaving out undetected ones biases the fit."
    if isinstance(given, Factor) and (highest := np.fmax.reduce(level, initial=0)):
        column = as_code(given.name) if given.bare else f"({given.code})"
        column += "" if additive or not (level <= 0).any() else f".where({column} > 0)"
        code = f"{column}.fillna({highest:g})"
        advice += f" If it is unknown, the highest is a cautious choice: {code!r}."
    for wrong, fault in (
        (needed & ~np.isfinite(level), "missing"),
        (needed & (level <= 0) & (not additive), "not positive"),
    ):
        if wrong.any():
            raise ValueError(
                f"The limit {source} of {name!r} is {fault} in {n_rows(wrong.sum())} "
                f"where it is needed. {advice}"
            )


def _check_censored(name: str, detected: Array, limits: Array, additive: bool) -> None:
    """Refuse censored rows with no limit, and detected values that have no log."""
    if (lacking := np.count_nonzero(~np.isfinite(limits))) > 0:
        least = np.fmin.reduce(detected[additive | (detected > 0)], initial=np.inf)
        guess = (
            " If it is unknown, each batch's least value is close to that batch's "
            "limit: give those as a column. Only if one limit served every sample, "
            f"write lod={{{name!r}: {least:g}}}."
        )
        raise ValueError(
            f"{name!r} has text such as 'ND' or '<LOD' in {n_rows(lacking)}, which "
            "does not say what the limit is. Give it with lod=."
            f"{guess if np.isfinite(least) else ''}"
        )
    if additive or not len(limits):
        return
    if limits.min() <= 0:
        raise ValueError(
            f"{name!r} has text that puts a value under zero or less, which no amount "
            "is. If it is a log, pass distortion='additive'."
        )
    if len(wrong := detected[detected <= 0]):
        raise ValueError(
            f"{name!r} is zero or negative in {n_rows(len(wrong))} not marked as "
            f'undetected (down to {wrong.min():g}). Set a code for "not measured" to '
            "NaN. For undetected values, give the limit, in lod= or in the flag's "
            "limit=."
        )


def limit_key(name: str) -> str:
    """Name the column that holds a variable's limit in its censored rows."""
    return f"{name} (limit if under it)"


class LaboratoryText(NamedTuple):
    """A column with its undetected results taken out."""

    rest: pd.Series  # blank where undetected
    # Each row's stated limit: minus infinity for text with none, and NaN for others.
    stated: Array
    is_qualified: bool  # some text says more than a number and its unit
    unquantified: bool  # some text names a quantitation limit, but no number
    unit: str


def split_off_text(
    column: pd.Series, label: str, unit: str | None
) -> LaboratoryText | None:
    """Split off ``"<0.05"``, ``"ND"`` and their kin, or return None for no such text.

    `unit` is that of the fit's rows, if these are new ones, and otherwise None.
    """
    if column.dtype.kind != "O":
        return None
    codes, distinct = factorized(column, label)
    values = np.array([*map(decoded, distinct), None], object)
    numbers = np.array(pd.to_numeric(values, errors="coerce"), float)
    results = {
        int(position): result
        for position in np.flatnonzero(np.isnan(numbers))
        if isinstance(values[position], str)
        and (result := read_result(values[position]))
    }
    if not results:
        return None
    if unit is None:
        is_enzyme = np.isnan(numbers).all() and _u_is_the_unit(results.values())
        unit = "u" if is_enzyme else ""
    if unit == "u":
        results = {
            p: Result("measured", r.number, "u") if _is_bare_u(r, values[p]) else r
            for p, r in results.items()
        }
    unit = _checked_unit(results, values, unit, label)
    stated = np.full(len(values), np.nan)
    for position, result in results.items():
        target = numbers if result.kind == "measured" else stated
        target[position] = float(result.number or "-inf")
    # What could not be read stays as it is, for the error that names it.
    rest = np.where(np.isnan(numbers) & np.isnan(stated), values, numbers)
    return LaboratoryText(
        rest=recast(column, rest[codes]),
        stated=stated[codes],
        is_qualified=any(r.kind != "measured" or r.qualifier for r in results.values()),
        unquantified=any(r[:2] == ("unquantified", "") for r in results.values()),
        unit=unit,
    )


def _is_bare_u(result: Result, text: str) -> bool:
    """Tell whether a result is a number and a U, with nothing before them."""
    return result.qualifier == "u" and text.strip().lower().startswith(result.number)


def _u_is_the_unit(results: Collection[Result]) -> bool:
    """Tell whether U is an enzyme's unit, since no number would be left without it."""
    return any(result.qualifier == "u" for result in results) and not any(
        result.kind == "measured" or result.unit for result in results
    )


def _checked_unit(
    results: Mapping[int, Result], values: Array, unit: str, label: str
) -> str:
    """Return the results' one unit. Refuse several, upper limits and commas."""
    if above := [values[p] for p, r in results.items() if r.kind == "above"]:
        raise ValueError(
            f"{label} has results over the assay's range: {some(above, 3)}. "
            f"{NO_UPPER_LIMIT}"
        )
    if commas := [values[p] for p, r in results.items() if "," in r.number]:
        raise ValueError(
            f"{label} has numbers with a comma: {some(commas, 3)}. {COMMA_ADVICE}"
        )
    if dotted := [values[p] for p, r in results.items() if r.number.count(".") > 1]:
        raise ValueError(
            f"{label} has numbers with several points: {some(dotted, 3)}. Write them "
            "with one decimal point, and nothing between the thousands."
        )
    units = sorted({unit, *(result.unit for result in results.values())} - {""})
    if len(units) > 1:
        raise ValueError(
            f"{label} is in more than one unit ({some(units)})"
            f"{', counting that of the fit' if unit else ''}. Convert its values and "
            "its limits to one."
        )
    return units[0] if units else ""
