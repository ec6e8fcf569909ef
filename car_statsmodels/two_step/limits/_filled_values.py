"""Values that a laboratory filled in for results that it could not measure.

A fill is a low value that rounding does not explain. Either it is far more frequent
than the values above it, or it lies off their grid, where a limit on that grid would
put it: 0.14 among tenths. Nothing here depends on the unit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core._types import Array

# A filled value holds this share of the rows, and is this many times as frequent as
# the values that it is compared with.
_LEAST_SHARE, _SPIKE = 0.005, 4.0
_MOST_UNDER = 0.3  # the share of rows that may be detected and yet under a fill
_LONGEST_SCALE = 100  # the steps of a score
# Values are on a grid if they are within this many steps of it.
_ON_GRID = 0.04
# The usual fills, as multiples of the limit, with the commonest first.
_USUAL = np.array([2**-0.5, 0.5, 1.0])

# Each filled value, and the limit that it stands for.
Fills = tuple[tuple[float, float], ...]


class Ties(NamedTuple):
    """A column's distinct values in order, and the number of rows at each."""

    values: Array
    counts: Array

    def where(self, chosen: Array | slice) -> Ties:
        """Keep some of the values."""
        return Ties(self.values[chosen], self.counts[chosen])

    def between(self, low: float, high: float) -> Ties:
        """Keep the values above `low`, up to and including `high`."""
        return self.where((self.values > low) & (self.values <= high))


def has_ties(values: Array) -> bool:
    """Tell from up to 2,000 of some values whether enough are tied to hold a fill."""
    some = values[:: -(-len(values) // 2000) or 1]
    return len(np.unique(some, equal_nan=False)) < (1 - _LEAST_SHARE / 2) * len(some)


def find_fills(values: Array, additive: bool) -> Fills:
    """Find the filled values among (rows,), and work out their limits.

    A limit is NaN if the data do not show it. Pooled batches have several fills, and
    most are not the minimum. Zeros may be true ones, so they never count, and nor do
    `negative_codes`. NaN is ignored.
    """
    if not has_ties(values):
        return ()
    ties = Ties(*np.unique(values[np.isfinite(values)], return_counts=True))
    filled = marked_fills(ties, additive, negative_codes(values, additive))
    if not filled.any():
        return ()
    fills, detected = ties.values[filled], ties.where(~filled)
    if additive:
        # These may be logs in any base, so only the lowest fill's gap gives the rest.
        gap = detected.values[0] - fills[0]
        limits = fills + (gap if gap > 0 else np.nan)
        limits[fills < detected.values[0]] = detected.values[0]
    elif ties.values[0] <= 0:  # no limit explains both these and the fills
        limits = np.full(len(fills), np.nan)
    else:
        limits = _limits_of(fills, detected)
    return tuple(zip(fills.tolist(), limits.tolist()))


def limits_in_rows(values: Array, fills: Fills) -> Array:
    """Return the limit of each row that holds one of the `fills`, and otherwise NaN."""
    limits = np.full(len(values), np.nan)
    for fill, limit in fills:  # new rows may have been stored in single precision
        limits[np.abs(values - fill) <= 1e-7 * abs(fill)] = limit
    return limits


def marked_fills(ties: Ties, additive: bool, codes: tuple[float, ...] = ()) -> Array:
    """Mark the fills among the distinct values, from the top, so none hides another."""
    values, counts = ties
    total, filled = counts.sum(), np.zeros(len(values), bool)
    frequent = (counts >= max(_LEAST_SHARE * total, 5)) & ~np.isin(values, codes)
    frequent &= values != 0 if additive else values > 0
    if not frequent.any():
        return filled
    scales = [values[~np.isin(values, codes)]]
    if additive and np.abs(scales[0]).max(initial=0) < 100:  # they may be its logs
        scales += [base ** scales[0] for base in (np.e, 2.0, 10.0)]
    if any(map(_is_a_scale, scales)):
        return filled
    # Whatever is not frequent is detected, so this rules out most values at once.
    frequent &= np.cumsum(counts * ~frequent) < _MOST_UNDER * total
    for v in np.flatnonzero(frequent)[::-1]:
        others = ties.where(~filled & (values != values[v]))
        filled[v] = _is_spike(values[v], counts[v], others, additive) or (
            not additive and _is_off_grid(values[v], counts[v], others)
        )
    return filled & (np.cumsum(counts * ~filled) < _MOST_UNDER * total)


def _is_on_grid(values: Array | float, step: float) -> Array:
    """Mark the values that are whole multiples of a step."""
    return np.abs(values / step - np.round(values / step)) < _ON_GRID


def _is_a_scale(values: Array) -> bool:
    """Tell whether distinct values are a count or a score, whose floor is real.

    Those rise from their least in equal steps, and are short or start at one step.
    """
    if len(values) < 8:
        return True
    steps = (values - values[0]) / (step := np.diff(values[:12]).min())
    if steps[1] > 2.5 or not _is_on_grid(steps[:12], 1.0).all():
        return False
    is_short = steps[-1] <= _LONGEST_SCALE and _is_on_grid(steps, 1.0).all()
    return bool(is_short or abs(values[0] / step - 1) < _ON_GRID)


def _is_spike(value: float, count: int, others: Ties, additive: bool) -> bool:
    """Tell whether a value is far more frequent than those up to twice it."""
    start = others.values.searchsorted(value)
    end = start + 10 if additive else others.values.searchsorted(2 * value, "right")
    near = others.counts[start : max(end, start + 3)]
    # The 4 is for chance, which ties a few values in any small sample.
    if len(near) < 3 or count < _SPIKE * _typical_peak(near) + 4:
        return False
    if start > 1 and others.counts[start - 2 : start].min() > count / 2:
        steps = np.diff([*others.values[start - 2 : start], value])
        if _is_on_grid(steps[1], steps[0]) and steps[1] < 1.5 * steps[0]:
            return False  # it is one more step down a slope
    gaps = np.diff([value, *others.values[start : start + 6]])
    is_lowest = others.counts[:start].min(initial=count) > count / 10
    if is_lowest and gaps[0] > 1.5 * np.median(gaps[1:]):
        return True
    # People heap their answers on round numbers, so a heap's grid has more above it.
    least = max(count / (1.5 * _SPIKE), 2.5 * np.median(near))
    heaps = others.values[start:][others.counts[start:] > least]
    parts = heaps * np.arange(1, 11)[:, None] / value
    return not (np.abs(parts - np.round(parts)) < 1e-6).any()


def _is_off_grid(value: float, count: int, others: Ties) -> bool:
    """Tell whether a value is alone off the rounding's grid, as a limit's fill is."""
    common = others.values[(others.values > value) & (others.counts >= count / 10)][:7]
    if len(common) < 5:
        return False
    step = float(np.median(np.diff(common)))
    if np.count_nonzero(~_is_on_grid(common, step)) > 1 or _is_on_grid(value, step):
        return False

    def is_fill(values: Array | float) -> Array:
        # The fill was itself rounded, to one more digit.
        limits = values * np.sqrt(2) / step
        return np.abs(limits - np.round(limits)) < 0.1

    near = others.between(value / 2, 2 * value)
    strays = near.counts[~_is_on_grid(near.values, step) & ~is_fill(near.values)]
    is_half = value < others.values[0] and _is_on_grid(2 * value, step)
    return bool(is_fill(value) or is_half) and count > _SPIKE * strays.max(initial=0)


def _limits_of(fills: Array, detected: Ties) -> Array:
    """Return the limit that each positive fill stands for.

    A fill under all the detected values is of a limit no lower than the least of them.
    If the lowest fill is the usual multiple of that value, the others are of batches
    with higher limits. If a higher one is, the lower ones are "<LOD" beside "<LOQ".
    """
    least = detected.values[0]
    lower = fills[fills < least]
    misses = np.abs(np.log(lower[:, None] / least / _USUAL))
    if misses.min(initial=np.inf) < 0.1:
        fill, usual = np.unravel_index(misses.argmin(), misses.shape)
        if misses[0].min() < 0.05:
            fill, usual = np.intp(0), misses[0].argmin()
        return np.where(fills <= lower[fill], least, fills / _USUAL[usual])
    rises = [sum(_rise_at(x, detected) for x in fills / ratio) for ratio in _USUAL]
    if max(rises) > 3 * np.sqrt(len(fills)):
        return np.maximum(fills / _USUAL[np.argmax(rises)], least)
    return np.where(fills < least, least, fills / _USUAL[0])


def _rise_at(limit: float, detected: Ties) -> float:
    """Return how many more values lie just above a limit than under it, as a z score.

    It is 0 if they are too coarsely rounded to tell.
    """
    edge = 0.98 * limit  # a fill is rounded
    under, above = (
        detected.between(edge / 1.2, edge),
        detected.between(edge, edge * 1.2),
    )
    if len(above.values) < 3:
        return 0.0
    return float(np.sqrt(2 * above.counts.sum()) - np.sqrt(2 * under.counts.sum()))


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
