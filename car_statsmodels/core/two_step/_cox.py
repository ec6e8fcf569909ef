"""The score equations of Cox's model. After one sort, each iteration is linear in n."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._rows import short_chunks
from .._types import Array, FitError
from ._newton import Derivatives
from ._outcome_solver import ScoreEquations
from ._sensitivity import Scores
from ._whitening import design_whitening


def _ranks(times: Array) -> Array:
    """Times that differ only by rounding, as age plus follow-up can, are tied."""
    distinct, position = np.unique(times, return_inverse=True)
    apart = np.diff(distinct) > 1.5e-8 * np.abs(distinct).mean()
    return np.r_[0, apart.cumsum()][position]


class RiskSets:
    """The distinct event times, stratum by stratum, are numbered in order.

    A row is at risk at those from `first` up to `last`: after entry, and until exit.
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
        base = (
            np.zeros(len(time), np.intp)
            if strata is None
            else strata.astype(np.intp) * (ranks.max() + 1)
        )
        exits = base + ranks[: len(time)]
        entries = base if entry is None else base + ranks[len(time) :]
        if (entries >= exits).any():
            raise FitError(
                f"entry is not before the time in {(entries >= exits).sum()} rows. A "
                "row is at risk after its entry, so correct those or leave them out."
            )
        self.status, self.efron = status.astype(bool), efron
        points, where = np.unique(exits[self.status], return_index=True)
        self.size, self.times = len(points), time[self.status][where]
        self.first = points.searchsorted(entries, "right")
        self.last = points.searchsorted(exits, "right")
        self.late = bool(self.first.any())  # whether any row misses the earliest
        events = np.flatnonzero(self.status)
        self.events = events[self.last[events].argsort(kind="stable")]

    def at_risk(self, values: Array) -> Array:
        """The sum over each risk set."""
        change = np.bincount(self.last, values, self.size + 1)
        if self.late:
            change -= np.bincount(self.first, values, self.size + 1)
        return change[:0:-1].cumsum()[::-1]


class _Hazard(NamedTuple):
    """One entry an event. Efron's method takes ties out of the risk set by turns."""

    point: Array
    fraction: Array  # of the tied events that have left
    weight: Array
    size: Array  # of the risk set
    mean: Array  # of the design over the risk set, one row a column


class Cox:
    """`exog` has one row a column, and `weights` have mean 1."""

    def __init__(
        self,
        sets: RiskSets,
        names: Sequence[str],
        exog: Array,
        endog: Array,
        weights: Array,
        near: Cox | None = None,
    ) -> None:
        """A fit `near` this one is its start, and then only the params are exact."""
        self.sets, self.names = sets, names
        self.exog, self.endog, self.weights = exog, endog, weights
        self.centre = (exog @ weights / weights.sum())[:, None]
        self.whitening: Array = (
            near.whitening
            if near
            else design_whitening(exog, weights, names, self.centre)
        )
        self.events = sets.events[weights[sets.events] > 0]
        if not len(self.events):
            raise FitError("There are no events in the rows used.")
        equations = ScoreEquations(self._derivatives, exog, self.whitening, names, True)
        self.params: Array
        self.params, self.inverse, self.iterations = equations.solve(
            near.params if near else np.zeros(len(exog)), 1e-4 if near else 1e-10
        )

    def refitted(self, exog: Array, endog: Array, weights: Array) -> Array:
        return Cox(self.sets, self.names, exog, endog, weights, self).params

    @cached_property
    def _ties(self) -> tuple[Array, Array, Array]:
        """The parts of a `_Hazard` that do not depend on the coefficients."""
        sets, events = self.sets, self.events
        point = sets.last[events] - 1
        tied = np.bincount(point, minlength=sets.size)
        fraction = (
            sets.efron
            * (np.arange(len(point)) - (tied.cumsum() - tied)[point])
            / tied[point]
        )
        weight = np.bincount(point, self.weights[events])[point] / tied[point]
        return point, fraction, weight

    def _hazard(self, risk: Array) -> _Hazard:
        sets, events, (point, fraction, weight) = self.sets, self.events, self._ties

        def sums(values: Array) -> Array:
            found = sets.at_risk(values)[point]
            if sets.efron:
                found -= fraction * np.bincount(point, values[events])[point]
            return found

        size = sums(risk)
        mean = np.array(
            [sums((x - c) * risk) / size for x, c in zip(self.exog, self.centre)]
        )
        return _Hazard(point, fraction, weight, size, mean)

    def _integral(
        self, hazard: _Hazard, values: Array | float
    ) -> Callable[[slice], Array]:
        """Each row's integral of `values` over the baseline hazard, while at risk."""
        sets, steps = self.sets, values * hazard.weight / hazard.size
        running = np.bincount(hazard.point + 1, steps, sets.size + 1).cumsum()
        left = np.bincount(hazard.point + 1, steps * hazard.fraction, sets.size + 1)

        def integral(part: slice) -> Array:
            last = sets.last[part]
            found = running[last]
            if sets.late:
                found -= running[sets.first[part]]
            if sets.efron:
                found -= sets.status[part] * left[last]
            return found

        return integral

    def _linear(self, params: Array) -> Array:
        return params @ self.exog - params @ self.centre

    def _information(
        self, hazard: _Hazard, risk: Array, trend: Array | float = 1.0
    ) -> Array:
        """Of the whitened design, with each event's part multiplied by `trend`."""
        mean, integral = self.whitening @ hazard.mean, self._integral(hazard, trend)
        information = -(mean * (hazard.weight * trend)) @ mean.T
        for part in short_chunks(len(risk)):
            x = self.whitening @ (self.exog[:, part] - self.centre)
            information += (x * (risk[part] * integral(part))) @ x.T
        return information

    @cached_property
    def _event_total(self) -> Array:
        weights = self.weights * self.sets.status
        return np.array([(x - c) @ weights for x, c in zip(self.exog, self.centre)])

    def _derivatives(self, theta: Array) -> Derivatives:
        linear = self._linear(self.whitening.T @ theta)
        risk = self.weights * np.exp(linear)
        hazard = self._hazard(risk)
        loss = float(
            hazard.weight @ np.log(hazard.size)
            - (self.weights * self.sets.status) @ linear
        )
        score = self._event_total - hazard.mean @ hazard.weight
        return loss, self.whitening @ score, self._information(hazard, risk)

    @cached_property
    def _fitted(self) -> tuple[_Hazard, Array]:
        risk = self.weights * np.exp(self._linear(self.params))
        return self._hazard(risk), risk

    def _scorer(self, trend: Array | float = 1.0) -> Scores:
        """Score residuals, with the risk sets held as they are.

        A row's residual is also its whole effect on the total score, so differences
        of it give the derivative that the first step needs.
        """
        hazard, sets = self._fitted[0], self.sets
        point, trend = hazard.point + 1, trend * np.ones(len(hazard.point))
        tied = np.maximum(np.bincount(point, minlength=sets.size + 1), 1)
        at_event = np.array(
            [
                np.bincount(point, x * trend, sets.size + 1) / tied
                for x in (1.0, *hazard.mean)
            ]
        )
        integrals = [self._integral(hazard, x * trend) for x in (1.0, *hazard.mean)]

        def scores(exog: Array, endog: Array, part: slice) -> Array:
            x = exog - self.centre
            found = at_event[:, sets.last[part]] * sets.status[part]
            risk = np.exp(self.params @ x)
            for row, integral in zip(found, integrals):
                row -= risk * integral(part)
            found *= self.weights[part]
            x *= found[0]
            x -= found[1:]
            return x

        return scores

    @cached_property
    def scores(self) -> Scores:
        return self._scorer()

    def residuals(self) -> tuple[Array, Array]:
        """The martingale residuals over the expected events, and those events."""
        expected = np.exp(self._linear(self.params)) * self._integral(
            self._fitted[0], 1.0
        )(slice(None))
        return (self.sets.status - expected) / np.maximum(expected, 1e-300), expected

    def bread(self, cov_type: str) -> Array:
        return self.inverse

    def influence(self, cov_type: str) -> Callable[[slice], Array]:
        """Make a function that gives rows' influence, were the first step known."""
        k, nobs = self.exog.shape
        bread = self.inverse * (np.sqrt(nobs / (nobs - k)) if cov_type == "HC1" else 1)
        return lambda p: bread @ self.scores(self.exog[:, p], self.endog[p], p)

    def exact_influence(self, cov_type: str) -> Array:
        """Return no columns, since Cox's model fits no row exactly."""
        return np.empty((len(self.exog), 0))

    def trend_scores(self, transform: Callable[[Array, Array], Array]) -> Scores:
        """The efficient scores for each column times a function of time.

        `transform` is given the events' times and weights.
        """
        hazard, risk = self._fitted
        trend = transform(self.sets.times[hazard.point], hazard.weight)
        trend = trend - trend @ hazard.weight / hazard.weight.sum()
        back = np.linalg.inv(self.whitening)
        overlap = back @ self._information(hazard, risk, trend) @ back.T @ self.inverse
        own = self._scorer(trend)
        return lambda *rows: own(*rows) - overlap @ self.scores(*rows)
