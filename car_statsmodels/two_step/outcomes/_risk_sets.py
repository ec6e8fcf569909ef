"""Who is at risk at each event of Cox's model, and sums over them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core._types import Array, FitError
from ._ranges import Ranges

# Risk sets whose largest log risks lie within this width share one shift.
_BAND = 400
_MOST_BANDS = 200


def _ranks(times: Array) -> Array:
    """Rank times, (rows,), and tie those that differ only by rounding."""
    distinct, position = np.unique(times, return_inverse=True)
    apart = np.diff(distinct) > 1.5e-8 * np.abs(distinct).mean()
    return np.r_[0, apart.cumsum()][position]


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
        base = (
            np.zeros(len(time), np.intp)
            if self.strata is None
            else self.strata * (ranks.max() + 1)
        )
        exits = base + ranks[: len(time)]
        entries = base if entry is None else base + ranks[len(time) :]
        if (entries >= exits).any():
            raise FitError(
                f"entry is not before the time in {(entries >= exits).sum()} rows. A "
                "row is at risk after its entry, so correct those or leave them out."
            )
        self.has_entry = entry is not None
        self.status, self.efron = status.astype(bool), efron
        points, where = np.unique(exits[self.status], return_index=True)
        self.size, self.times = len(points), time[self.status][where]
        self.first = points.searchsorted(entries, "right")
        self.last = points.searchsorted(exits, "right")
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
        self.size = self._sums(1.0)

    def _sums(self, values: Array | float) -> Array:
        """Sum `values`, (rows,), times the risk over each event's risk set."""
        events, result = self.events, np.empty(len(self.shifts))
        for _, in_band, risk in self._bands:
            terms = values * risk
            sums = self.sets.ranges.sum_by_point(terms)[events.point]
            if self.sets.efron:
                tied = np.bincount(events.point, terms[events.row])
                sums -= events.fraction * tied[events.point]
            np.copyto(result, sums, where=in_band)
        return result

    def mean(self, values: Array) -> Array:
        """Average `values`, (rows,), by risk over each event's risk set: (events,)."""
        return self._sums(values) / self.size

    def integrals(self, values: list[Array]) -> Callable[[Array, slice], Array]:
        """Make a function that integrates over rows' hazards while they are at risk.

        Each of `values` is (events,). The function takes some rows' log risks and
        their position, and returns (values, rows).
        """
        steps = self.events.weight / self.size
        bands = [
            (shift, [self._baseline_integral(x * steps * in_band) for x in values])
            for shift, in_band, _ in self._bands
        ]

        def of_rows(linear: Array, part: slice) -> Array:
            result = np.zeros((len(values), len(linear)))
            for shift, integrals in bands:
                risk = _shifted_risk(linear, shift)
                for row, integral in zip(result, integrals):
                    row += risk * integral(part)
            return result

        return of_rows

    def _baseline_integral(self, steps: Array) -> Callable[[slice], Array]:
        """Make a function that sums `steps`, (events,), while some rows are at risk."""
        sets, events = self.sets, self.events
        whole = sets.ranges.sum_by_row(np.bincount(events.point, steps, sets.size))
        if not sets.efron:
            return whole
        missed = np.bincount(events.point + 1, steps * events.fraction, sets.size + 1)
        return lambda part: whole(part) - sets.status[part] * missed[sets.last[part]]
