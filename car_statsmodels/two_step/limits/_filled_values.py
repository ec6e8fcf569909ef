"""Values that a laboratory filled in for results that it could not measure."""

from __future__ import annotations

import numpy as np

from ...core._types import Array

# A filled value holds this share of the rows, and is this many times as frequent as
# the values above it.
_LEAST_SHARE, _SPIKE = 0.01, 4.0


def filled_values(
    values: Array, additive: bool
) -> tuple[tuple[float, ...], float, float]:
    """Return the low values that are far too frequent, and their share of the rows.

    The third result is the lowest of them over the least value above it. Pooled
    batches have several, and most are not the minimum. Zeros may be true ones, so they
    never count, and nor do `negative_codes`.
    """
    head = values[:: -(-len(values) // 2000)]
    if len(np.unique(head)) > 0.995 * len(head):
        return (), 0.0, 1.0
    distinct, counts = np.unique(values, return_counts=True)
    under = (counts.cumsum() - counts) / len(values)
    frequent = (counts >= max(_LEAST_SHARE * len(values), 5)) & (distinct != 0)
    frequent &= ~np.isin(distinct, negative_codes(values, additive))
    filled = np.zeros(len(distinct), bool)
    for v in np.flatnonzero(frequent)[::-1]:
        # Rounded values are frequent too, but so are others as far up as twice them.
        end = v + 11 if additive else distinct.searchsorted(2 * distinct[v], "right")
        near = slice(v + 1, max(end, v + 4))
        others = counts[near][~filled[near]]
        filled[v] = len(others) > 0 and counts[v] > _SPIKE * _typical_peak(others)
    # Filled values make up most of what lies under them, or are low themselves.
    detected_under = under - (np.cumsum(counts * filled) - counts * filled) / len(
        values
    )
    filled &= detected_under < 0.3
    if not filled.any():
        return (), 0.0, 1.0
    lowest = distinct[filled][0]
    above = distinct[~filled & (distinct > lowest)][0]
    share = float(counts[filled].sum() / len(values))
    return tuple(distinct[filled].tolist()), share, float(lowest / (above or 1))


def share_at_ceiling(values: Array) -> float:
    """Return the share of rows at the greatest value, if that is far too frequent.

    Rounded values tie too, but ever less often towards the top. NaN is ignored.
    """
    if np.count_nonzero(values == np.fmax.reduce(values, initial=-np.inf)) < 5:
        return 0.0
    counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
    is_spike = len(counts) > 5 and counts[-1] > _SPIKE * np.median(counts[-6:-1])
    return float(counts[-1] / counts.sum()) if is_spike else 0.0


def negative_codes(values: Array, additive: bool) -> tuple[float, ...]:
    """Return the values, such as -99, that lie apart under all the others.

    They are whole or, unless the values may be logs, often repeated. Machine readings
    near zero do not lie apart. NaN is ignored.
    """
    least = np.fmin.reduce(values, initial=0.0)
    if least == 0 or (least % 1 and np.count_nonzero(values == least) < 5):
        return ()
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    is_code = (distinct < 0) & ((distinct % 1 == 0) | (counts >= 5) & (not additive))
    for size in range(min(4, len(distinct) - 3), 0, -1):
        last, rest = distinct[size - 1], distinct[size:]
        if additive:
            apart = rest[0] - last > 2 * (np.median(rest) - rest[0])
        else:  # whole readings run on through -1 and 0
            runs_on = (last, rest[0]) == (-1, 0) and not (rest % 1).any()
            apart = last < 3 * min(rest[0], 0) and not runs_on
        if apart and is_code[:size].all():
            return tuple(distinct[:size].tolist())
    return ()


def _typical_peak(counts: Array) -> float:
    """Return the largest count but one, so that one other spike is ignored."""
    ordered = np.sort(counts)
    return float(ordered[-2] if len(ordered) > 2 else ordered[-1])
