"""Who is at risk at each event of Cox's model, and sums over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._messages import n_rows
from ...core._types import Array, FitError, Part

# Risk sets whose largest log risks lie within this width share one shift.
_BAND = 400
_MOST_BANDS = 200

# From some rows' log risks and their position, to integrals as (values, rows).
Integrals = Callable[[Array, Part], Array]


def _ranks(times: Array) -> Array:
    """Rank times, (rows,), and tie those that differ only by rounding."""
    distinct, position = np.unique(times, return_inverse=True)
    apart = np.diff(distinct) > 1.5e-8 * np.abs(distinct).mean()
    return np.r_[0, apart.cumsum()][position]


def _reached(points: Array, ranks: Array) -> Array:
    """Count the sorted `points` that are at most each of some `ranks`, (rows,)."""
    if (top := ranks.max()) > 2 * len(ranks):
        return points.searchsorted(ranks, "right")
    # A search in order is many times quicker than one in the rows' order.
    return points.searchsorted(np.arange(top + 1), "right")[ranks]


class RiskSets:
    """The distinct event times, or points, numbered in order stratum by stratum.

    A row is at risk at those from `first` up to `last`: after entry, and until exit.
    The arguments are (rows,), and `strata` are numbered from 0.
    """

    def __init__(
        self,
        time: Array,
        status: Array,
        entry: Array | None,
        strata: Array | None,
        efron: bool,
    ) -> None:
        ranks = 1 + _ranks(time if entry is None else np.r_[time, entry])
        self.strata = None if strata is None else strata.astype(np.intp)
        base = np.zeros(len(time), np.intp)
        if self.strata is not None:
            base = self.strata * (ranks.max() + 1)
        exits = base + ranks[: len(time)]
        entries = base if entry is None else base + ranks[len(time) :]
        if (entries >= exits).any():
            raise FitError(
                f"entry is not before the time in {n_rows((entries >= exits).sum())}. "
                "A row is at risk after its entry, so correct those or leave them out."
            )
        self.has_entry = entry is not None
        self.status, self.efron = status.astype(bool), efron
        points, where = np.unique(exits[self.status], return_index=True)
        self.size, self.times = len(points), time[self.status][where]
        self.first, self.last = _reached(points, entries), _reached(points, exits)
        self.ranges = Ranges(self.first, self.last, self.size)
        events = np.flatnonzero(self.status)
        self.events = events[self.last[events].argsort(kind="stable")]


class Events(NamedTuple):
    """The events of positive weight, in order. Each array is (events,).

    Efron's method takes tied events out of their risk set by turns.
    """

    row: Array
    point: Array
    fraction: Array  # of the tied events that have left
    weight: Array  # the mean over the tied events

    @classmethod
    def of(cls, sets: RiskSets, weights: Array) -> Events:
        """List the events under the rows' `weights`, (rows,)."""
        rows = sets.events[weights[sets.events] > 0]
        if not len(rows):
            raise FitError("There are no events in the rows used.")
        point = sets.last[rows] - 1
        tied = np.bincount(point)
        turn = np.arange(len(point)) - (tied.cumsum() - tied)[point]
        weight = np.bincount(point, weights[rows])[point] / tied[point]
        return cls(rows, point, sets.efron * turn / tied[point], weight)


def band_shifts(
    sets: RiskSets, events: Events, linear: Array, weights: Array
) -> Array | None:
    """Return what to take from the log risks in each event's risk set, (events,).

    A skewed predictor can spread the log risks, `linear`, wider than `exp` can hold.
    The result is None if they are so wide that no fit can lie there.
    """
    if linear.max() <= _BAND / 2 and linear[events.row].min() >= -_BAND / 2:
        return np.zeros(len(events.row))
    largest = sets.ranges.max_by_point(np.where(weights > 0, linear, -np.inf))
    shifts = _BAND * np.rint(largest[events.point] / _BAND)
    usable = np.isfinite(shifts).all() and len(np.unique(shifts)) <= _MOST_BANDS
    return shifts if usable else None


def _shifted_risk(linear: Array, shift: float) -> Array:
    """Return ``exp(linear - shift)``, capped for rows outside the band's risk sets."""
    return np.exp(np.minimum(linear - shift, _BAND * 0.75))


class Hazard:
    """The risk sets at given log risks, `linear`, and `weights`, both (rows,).

    `size`, (events,), is each one's total risk, divided by the exp of its shift.
    """

    def __init__(
        self,
        sets: RiskSets,
        events: Events,
        linear: Array,
        weights: Array,
        shifts: Array,
    ) -> None:
        self.sets, self.events, self.linear, self.shifts = sets, events, linear, shifts
        self._bands = [
            (shift, shifts == shift, weights * _shifted_risk(linear, shift))
            for shift in (np.unique(shifts) if shifts.any() else [0.0])
        ]
        self._has_ties = events.fraction.any()  # that Efron's method allows for
        self.size = self._sums(1.0)

    def _sums(self, values: Array | float) -> Array:
        """Sum `values`, (rows,), times the risk over each event's risk set."""
        events, result = self.events, np.empty(len(self.shifts))
        for _, in_band, risk in self._bands:
            terms = values * risk
            sums = self.sets.ranges.sum_by_point(terms)[events.point]
            if self._has_ties:
                tied = np.bincount(events.point, terms[events.row])
                sums -= events.fraction * tied[events.point]
            np.copyto(result, sums, where=in_band)
        return result

    def mean(self, values: Array) -> Array:
        """Average `values`, (rows,), by risk over each event's risk set: (events,)."""
        return self._sums(values) / self.size

    def integrals(self, values: list[Array]) -> Integrals:
        """Make a function that integrates over rows' hazards while they are at risk.

        Each of `values` is (events,).
        """
        steps = self.events.weight / self.size
        bands = [
            (shift, self._baseline_integrals(values, steps * in_band))
            for shift, in_band, _ in self._bands
        ]

        def of_rows(linear: Array, part: Part) -> Array:
            terms = (at(part) * _shifted_risk(linear, shift) for shift, at in bands)
            return reduce(np.add, terms)

        return of_rows

    def _baseline_integrals(
        self, values: list[Array], steps: Array
    ) -> Callable[[Part], Array]:
        """Make a function that sums `values` times `steps` while rows are at risk."""
        sets, point = self.sets, self.events.point
        whole = sets.ranges.sum_by_row(
            [np.bincount(point, x * steps, sets.size) for x in values]
        )
        if not self._has_ties:
            return whole
        # Column 0 is empty, and serves the rows that have no event.
        steps = steps * self.events.fraction
        missed = np.array(
            [np.bincount(point + 1, x * steps, sets.size + 1) for x in values]
        )
        return lambda p: whole(p) - missed.take(sets.last[p] * sets.status[p], axis=1)


class Ranges:
    """Each row covers the points from `first` up to `last`, which are (rows,).

    There are `size` points, and `last` is not included. Sums over them subtract
    nothing, since a difference of two running totals loses a small sum that follows a
    large one. Each range is one or two pieces that start from an anchor, as every
    running total does. With two pieces this is a disjoint sparse table.
    """

    def __init__(self, first: Array, last: Array, size: int) -> None:
        self.size, self._pieces = size, list[_Pieces]()
        lengths, longest = last - first, np.zeros(size + 1, np.intp)
        np.maximum.at(longest, first, lengths)
        anchors = first
        # Without delayed entry, the ranges that overlap already share their start.
        if longest.sum() > size:
            anchors = _roundest(first, last)
            self._pieces.append(_Pieces(anchors - 1, anchors - first, -1, size))
        self._pieces.append(_Pieces(anchors, last - anchors, 1, size))

    def sum_by_point(self, values: Array) -> Array:
        """Add up the rows' `values`, (rows,), at each point they cover: (points,)."""
        return np.asarray(sum(piece.sum_by_point(values) for piece in self._pieces))

    def max_by_point(self, values: Array) -> Array:
        """Return the largest of the `values`, (rows,), that cover each point."""
        return np.max([piece.max_by_point(values) for piece in self._pieces], axis=0)

    def sum_by_row(self, values: list[Array]) -> Callable[[Part], Array]:
        """Make a function that sums `values`, each (points,), over some rows' ranges.

        It returns (values, rows).
        """
        tables = [(piece.running(values), piece.cells) for piece in self._pieces]
        return lambda part: reduce(
            np.add, (table.take(cells[part], axis=1) for table, cells in tables)
        )


def _roundest(first: Array, last: Array) -> Array:
    """Return the number from `first` to `last` that has the most factors of 2."""
    shift = np.maximum(np.frexp(np.maximum(first - 1, 0) ^ last)[1] - 1, 0)
    return np.where(first > 0, last >> shift << shift, 0)


class _Pieces:
    """One piece a row: `lengths` points from `anchors`, going in one `direction`.

    A table holds a run of cells for each anchor, and a row has the cell where its
    piece ends. Runs of like length form a block, which one call accumulates.
    """

    def __init__(
        self, anchors: Array, lengths: Array, direction: int, size: int
    ) -> None:
        longest, starts = np.zeros((2, size + 1), np.intp)
        np.maximum.at(longest, anchors, lengths)
        classes = np.frexp(longest)[1]
        # Cell 0 is for empty pieces. It stands for the spare point `size`.
        points, filled = [np.array([size])], 1
        self.size, self._blocks = size, list[tuple[slice, int]]()
        for class_ in np.unique(classes[longest > 0]):
            runs = np.flatnonzero(classes == class_)
            steps = np.arange(longest[runs].max())
            covered = runs[:, None] + direction * steps
            points.append(np.where(steps < longest[runs, None], covered, size).ravel())
            starts[runs] = filled + len(steps) * np.arange(len(runs))
            self._blocks.append((slice(filled, filled + covered.size), len(steps)))
            filled += covered.size
        self.points = np.concatenate(points)
        self.cells = np.where(lengths > 0, starts[anchors] + lengths - 1, 0)

    def _runs(self, table: Array) -> Iterator[Array]:
        """Yield a view of each block of a table, as (runs, cells)."""
        return (table[cells].reshape(-1, width) for cells, width in self._blocks)

    def sum_by_point(self, values: Array) -> Array:
        """Add up the rows' `values`, (rows,), at each point of their pieces."""
        table = np.bincount(self.cells, values, len(self.points))
        for runs in self._runs(table):
            runs[:, ::-1] = runs[:, ::-1].cumsum(axis=1)
        return np.bincount(self.points, table, self.size + 1)[:-1]

    def max_by_point(self, values: Array) -> Array:
        """Return the largest of the `values`, (rows,), whose piece has each point."""
        table = np.full(len(self.points), -np.inf)
        np.maximum.at(table, self.cells, values)
        for runs in self._runs(table):
            runs[:, ::-1] = np.maximum.accumulate(runs[:, ::-1], axis=1)
        largest = np.full(self.size + 1, -np.inf)
        np.maximum.at(largest, self.points, table)
        return largest[:-1]

    def running(self, values: list[Array]) -> Array:
        """Total `values`, each (points,), from each anchor, as (values, cells)."""
        tables = np.empty((len(values), len(self.points)))
        for table, x in zip(tables, values):
            np.append(x, 0.0).take(self.points, out=table)
            for runs in self._runs(table):
                runs.cumsum(axis=1, out=runs)
        return tables
