"""Values of a distorted variable that may not be what they are taken for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._messages import n_rows, some
from ...core._types import Array
from ...exceptions import CARWarning, DataWarning, DetectionLimitWarning
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._factor import Factor
from ...inputs.tables._dtypes import is_missing
from ...inputs.tables._text import as_numbers
from ..limits._declared import Limit
from ..limits._filled_values import find_fills, negative_codes, share_at_ceiling
from ..limits._reading import NO_UPPER_LIMIT, Reading

_MANY_FILLED = 0.05  # the share of rows that look filled in which is warned of
_DILUTE = 0.15  # samples are dilute if their mean rank is this far from the others'
_MOST_CODED = 0.3  # the share of rows that a code for "not measured" may hold
_MANY_AT_TOP = 0.01  # the share of rows tied at an upper limit that is warned of


def confounder_ranks(
    confounders: Iterable[Factor], rows: CompleteRows
) -> Iterator[Array]:
    """Yield the `centred_ranks` of each confounder that is numeric."""
    for confounder in confounders:
        try:
            values = confounder.learn(rows.columns).numbers(rows.columns, "")
        except ValueError:
            continue
        yield centred_ranks(values)


def centred_ranks(values: Array) -> Array:
    """Return the ranks of some values, from -1/2 to 1/2, with 0 for a missing one."""
    ranks = stats.rankdata(values, nan_policy="omit")
    return np.nan_to_num((ranks - 0.5) / max(np.isfinite(ranks).sum(), 1) - 0.5)


def _numbers_in(column: pd.Series) -> Array:
    """Return a column as floats, with NaN for whatever is not a number."""
    numbers = column if column.dtype.kind in "fi" else column.astype(object)
    return pd.to_numeric(numbers, errors="coerce").to_numpy(float, na_value=np.nan)


def blanks_are_dilute(column: pd.Series, ranks: Array) -> bool:
    """Tell whether the blanks lie at the end of the confounder where values are low."""
    blank, values = is_missing(column), _numbers_in(column)
    known = ~np.isnan(values)
    if blank.sum() < 5 or known.sum() < 10:
        return False
    is_high = values[known] > np.median(values[known])
    direction = np.sign(is_high @ (ranks[known] - ranks[known].mean()))
    gap = direction * (ranks[~blank].mean() - ranks[blank].mean())
    noise = np.sqrt((1 / blank.sum() + 1 / (~blank).sum()) / 12)
    return bool(gap > max(0.12, 4.5 * noise))


def value_cautions(
    name: str,
    column: Any,
    given: Limit | None,
    reading: Reading | None,
    additive: bool,
    confounders: Sequence[Factor],
    rows: CompleteRows,
) -> Iterator[CARWarning]:
    """Caution against values that are not what they are taken for.

    Every route reads a distorted variable through here. `given` is its ``lod=``.
    """
    if not isinstance(column, pd.Series):
        return
    try:
        written = as_numbers(column, "") if reading is None else reading.written
    except ValueError:  # the model itself gives the error
        return
    ranks = confounder_ranks(confounders, rows)
    yield from low_value_cautions(name, written, reading, additive, ranks)
    values = written if reading is None else written[np.isnan(reading.limits)]
    if (share := share_at_ceiling(values)) >= _MANY_AT_TOP:
        yield DetectionLimitWarning(
            f"{share:.0%} of the detected values of {name!r} are tied at the top, at "
            f"{np.nanmax(values):g}, as when an upper limit is filled in. "
            f"{NO_UPPER_LIMIT} "
            'If it is a code for "not measured", set it to NaN.'
        )
    is_measured = given is not None and not given.is_declared  # lod=False
    # Otherwise the reading has censored every fill.
    if not is_measured and (additive or (given and given.flag) or (values <= 0).any()):
        yield from _uncensored_fill_cautions(name, values, len(written), additive)
    if reading is not None:
        yield from _implied_limit_cautions(name, reading)
        yield from _undiluted_fill_cautions(
            name, reading, confounder_ranks(confounders, rows)
        )
        if not additive:
            yield from _unmeasured_cautions(
                name, reading, confounder_ranks(confounders, rows)
            )


def _uncensored_fill_cautions(
    name: str, detected: Array, nrows: int, additive: bool
) -> Iterator[CARWarning]:
    """Caution against fills that a flag misses, or whose limit the data do not show."""
    fills = [fill for fill, _ in find_fills(detected, additive)]
    if fills and (share := np.isin(detected, fills).sum() / nrows) >= _MANY_FILLED:
        yield DetectionLimitWarning(
            f"{share:.0%} of the values of {name!r} are tied at {some(fills)}, as when "
            "a detection limit is filled in, and they are taken as measured. If they "
            "are undetected, that biases the fit: give lod= each row's own limit, or a "
            "flag that marks them all. If they were measured, pass lod=False."
        )


def _undiluted_fill_cautions(
    name: str, reading: Reading, ranks: Iterable[Array]
) -> Iterator[CARWarning]:
    """Caution against a lowest fill whose samples are not dilute, as a code's are not.

    Undetected samples are at least as dilute as those with the lowest detected values.
    `ranks` are those of the confounders, and are read only if a fill was found.
    """
    if not reading.limit.fills:
        return
    fill, *_ = fills = [value for value, _ in reading.limit.fills]
    detected = np.where(np.isin(reading.written, fills), np.nan, reading.written)
    if not fill < np.nanmin(detected):
        return
    filled, lowest = reading.written == fill, detected <= np.nanquantile(detected, 0.05)
    noise = np.sqrt((1 / filled.sum() + 1 / lowest.sum()) / 12)
    for u in ranks:
        usual = u[~np.isnan(detected)].mean()
        expected, found = usual - u[lowest].mean(), usual - u[filled].mean()
        lacking = abs(expected) - found * np.sign(expected)
        # With many fills, the lowest detected values need not be dilute at all.
        is_clear = abs(expected) > _DILUTE and filled.mean() < _MOST_CODED
        if is_clear and lacking > max(0.7 * abs(expected), 2.5 * noise):
            yield DataWarning(
                f"{name!r} is {fill:g} in {n_rows(filled.sum())}, under its other "
                "values, and that is taken as undetected. But those samples are not "
                'dilute. If it is a code for "not measured", that biases the fit: set '
                "it to NaN."
            )
            return


def low_value_cautions(
    name: str,
    written: Array,
    reading: Reading | None,
    additive: bool,
    ranks: Iterable[Array],
) -> Iterator[CARWarning]:
    """Caution against codes and unflagged zeros, in a fit's rows or in new ones.

    `ranks` are those of the confounders, and are read only if there is a code.
    """
    if codes := negative_codes(written, additive):
        numeric = list(ranks)
        for code in codes:
            yield from _code_cautions(name, written, code, reading is not None, numeric)
    if reading is not None and reading.unflagged:
        yield DetectionLimitWarning(
            f"{name!r} is zero or negative in {n_rows(reading.unflagged)} with no "
            "flag. Such values are taken as under their limit. If they were not "
            "measured, set them to NaN."
        )


def _code_cautions(
    name: str, values: Array, code: float, has_limit: bool, ranks: list[Array]
) -> Iterator[CARWarning]:
    """Caution against a code such as -99, unless it is rightly taken as undetected.

    Undetected values gather in the dilute samples, and unmeasured ones do not.
    """
    known, coded = ~np.isnan(values), values == code
    blanked = pd.Series(np.where(coded, np.nan, values)[known])
    found = (
        f"{name!r} is {code:g} in {n_rows(coded.sum())}, apart from its other values"
    )
    if not any(blanks_are_dilute(blanked, u[known]) for u in ranks):
        meaning = "undetected" if has_limit else "a value"
        yield DataWarning(
            f"{found}, and that is taken as {meaning}. "
            'If it is a code for "not measured", that biases the fit: write '
            f"data[{name!r}] = data[{name!r}].replace({code!r}, np.nan). If it does "
            "mean undetected, replace it by 'ND', and give the limit with lod=."
        )
    elif not has_limit:
        yield DetectionLimitWarning(
            f"{found}. They are mostly dilute samples, so it is probably a code for "
            "undetected values. Give their limit with lod=, and they are censored."
        )


def _unmeasured_cautions(
    name: str, reading: Reading, ranks: Iterable[Array]
) -> Iterator[CARWarning]:
    """Caution against blanks and zeros that are taken as undetected in strong samples.

    Where few values are under a limit, at least as many lie just above it. `ranks` are
    those of the confounders, and are read only if many undetected rows are empty.
    """
    censored, known = ~np.isnan(reading.limits), ~np.isnan(reading.values)
    if np.count_nonzero(censored & ~(reading.written > 0)) < 30:
        return
    logs = np.log(reading.values[known])
    lowest = logs[~censored[known]].min(initial=np.inf)
    for u in (u[known] for u in ranks):
        strong = u * np.sign(u @ (logs - logs.mean())) > 0.25
        limits = reading.limits[known][strong & censored[known]]
        detected = logs[strong & ~censored[known]]
        if not 10 <= len(limits) < len(detected) / 2:
            continue
        # A limit that is stated too low has a check of its own.
        start = max(np.log(np.median(limits)), lowest)
        near = (detected < start + detected.std() / 2).sum()
        # Under a normal curve, the stretch holds relatively fewer as the limit rises.
        share = len(limits) / (len(limits) + len(detected))
        usual = share / (stats.norm.cdf(stats.norm.ppf(share) + 0.4) - share)
        if np.sqrt(len(limits)) > np.sqrt(max(2, 1.2 * usual) * near) + 1.5:
            yield DetectionLimitWarning(
                f"{name!r} is taken as undetected in {len(limits)} of the most "
                f"concentrated samples, where only {near} detected values come near "
                "the limit. That can flatten a slope. The limit may be stated too low, "
                "as when batches have their own, or the analyte may be absent from "
                "some samples. Only if some were not measured, set those to NaN, and "
                "do not flag them."
            )
            return


def _implied_limit_cautions(name: str, reading: Reading) -> Iterator[CARWarning]:
    """Caution against a `filled` that puts the limit far from the least value."""
    limit, censored = reading.limit, ~np.isnan(reading.limits)
    if limit.flag is None or limit.level is not None:
        return
    detected = reading.values[~censored & ~np.isnan(reading.values)]
    limits = reading.limits[censored]
    if not len(detected) or len(limits) < 0.1 * (len(limits) + len(detected)):
        return
    lowest = limits.min()
    # Filled values are rounded, so the two may differ a little.
    under, sharing = (detected < lowest / 1.25).sum(), (limits == lowest).sum()
    # Where each sample has its own limit, a few detected ones have the lowest of all.
    too_high = under > 0.01 * len(detected) and (sharing > 1 or under >= 10)
    too_low = sharing >= 30 and detected.min() > 1.3 * lowest
    if too_high or too_low:
        yield DetectionLimitWarning(
            f"With filled={limit.filled:.3g}, the lowest limit of {name!r} is "
            f"{lowest:.3g}, but its detected values start at {detected.min():.3g}. A "
            "wrong limit biases the fit. Give LimitFlag the right filled=, or limit=."
        )


def dilute_caution(name: Any, column: pd.Series, limit: Limit | None) -> CARWarning:
    """Word the caution against blanks that look like undetected values."""
    if limit is not None and limit.flag is None and limit.level is not None:
        advice = f"write data[{name!r}] = data[{name!r}].astype(object).fillna('ND')"
    elif limit is not None and limit.flag is not None:
        advice = "mark them in the flag too"
    else:
        values = _numbers_in(column)
        least = np.nanmin(values[values > 0] if np.nanmin(values) == 0 else values)
        advice = (
            "flag them, with the laboratory's limit in place of this least value: "
            f"lod={{{name!r}: car.LimitFlag(data[{name!r}].isna(), limit={least:g})}}"
        )
    return DetectionLimitWarning(
        f"{name!r} is blank in {n_rows(is_missing(column).sum())}, mostly of the "
        "dilute samples, as values under a detection limit are. Dropping them biases "
        "the fit. So does taking an unmeasured sample for undetected. If every blank "
        f"is an undetected value, {advice}."
    )
