"""Undetected values as fixed quantiles of their distribution under the limit.

A censored row's normal score is normal with some `centre` and `spread`, and lies under
its limit's score z_L. For 16 shares u_k, its points are::

    z_k = centre + spread Phi^-1(u_k Phi((z_L - centre) / spread))
    e_k = sigma sinh((asinh(z_k) + nu) / delta)      the error at that score
    y_k = mean + max(e_k, e_L - steepest (z_L - z_k))

Here y is the log of the observed value, or the value if the distortion adds, and e_L is
the limit's error. The second argument of the max bounds the lower tail. Arrays of
points are (POINTS, undetected rows).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import special

from ...core._rows import chunks
from ...core._types import Array
from ..curves._error_model import ErrorModel

POINTS = 16
_EDGES = np.arange(POINTS + 1) / POINTS
# One probability in each of the equal slices: its geometric mean, and not its middle,
# which keeps the mean of a long lower tail.
SHARES = np.exp(np.diff(special.xlogy(_EDGES, _EDGES) - _EDGES) * POINTS)


@cache
def point_orders() -> Array:
    """Return orders of the points, one row each, with each unlike those before it.

    Two variables in different orders are nearly independent, so their sum is right.
    """
    k = np.arange(POINTS)
    orders = np.array([(a * k + b) % POINTS for a in range(1, POINTS, 2) for b in k])
    alike, chosen = np.abs(np.corrcoef(special.ndtri(SHARES[orders] / 2))), [0]
    while len(chosen) < 32:
        chosen.append(int((alike[chosen] ** 4).sum(axis=0).argmin()))
    return orders[chosen]


def truncated_scores(
    limit: Array, centre: Array | float, spread: Array | float, shares: Array
) -> Array:
    """Return quantiles of a normal score, given that it is under its limit."""
    under = np.maximum(special.ndtr((limit - centre) / spread), 1e-300)
    return np.minimum(centre + spread * special.ndtri(shares * under), limit)


@dataclass(frozen=True)
class Adjusted:
    """An adjusted variable. An undetected row has `POINTS` equally likely values."""

    values: Array  # for an undetected row, its points' geometric mean (or mean)
    additive: bool = False
    rows: Array = field(default_factory=lambda: np.empty(0, np.intp))  # undetected
    points: Array = field(default_factory=lambda: np.empty((POINTS, 0)))

    def linear(self) -> Array:
        """Return the values' logs, or the values if the distortion adds."""
        return self.values if self.additive else np.log(self.values)

    def nudged(self, values: Array | float, change: Array | float) -> Array:
        """Add a change to some values' logs, or to them if the distortion adds."""
        return np.asarray(values + change if self.additive else values * np.exp(change))

    def moved(self, change: Array | float) -> Adjusted:
        """Nudge every row, all by one change or each by its own."""
        at_points = change[self.rows] if isinstance(change, np.ndarray) else change
        return replace(
            self,
            values=self.nudged(self.values, change),
            points=self.nudged(self.points, at_points),
        )

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return (
            self.points.min(initial=self.values.min()),
            self.points.max(initial=self.values.max()),
        )

    @cached_property
    def known_moves(self) -> dict[Any, Any]:
        """Where `term_moves` keeps what it has found for these values."""
        return {}

    @cached_property
    def linear_variances(self) -> Array:
        """The variance of each undetected row's points, in logs unless additive."""
        return (self.points if self.additive else np.log(self.points)).var(axis=0)

    def taken(self, rows: Array) -> Adjusted:
        """Return some rows, by position."""
        place = np.full(len(self.values), -1)
        place[self.rows] = np.arange(len(self.rows))
        place = place[rows]
        points = self.points[:, place[place >= 0]]
        return Adjusted(
            self.values[rows], self.additive, np.flatnonzero(place >= 0), points
        )

    def dispersed(self) -> Array:
        """Return the values, with the undetected rows taking each point in turn."""
        values, turn = self.values.copy(), np.arange(len(self.rows))
        values[self.rows] = self.points[turn % POINTS, turn]
        return values

    def spread_out(self, weights: Array) -> tuple[Array, Array]:
        """Return the detected values and then the points, and the weight of each."""
        detected = np.ones(len(weights), bool)
        detected[self.rows] = False
        return (
            np.r_[self.values[detected], self.points.ravel()],
            np.r_[weights[detected], np.tile(weights[self.rows] / POINTS, POINTS)],
        )


@dataclass(frozen=True)
class Undetected:
    """One variable's censored rows, as observed and in logs unless it is additive."""

    rows: Array
    limits: Array
    means: Array  # B a + Z b
    model: ErrorModel
    # The normal score's mean and standard deviation, given the other variables.
    centre: Array
    spread: Array
    order: Array  # for each row, which of `point_orders`

    @cached_property
    def _limit_errors(self) -> Array:
        return self.limits - self.means

    @cached_property
    def _limit_scores(self) -> Array:
        return self.model.scores(self._limit_errors)

    def _shares(self, part: slice) -> Array:
        """Return some rows' points as shares of the probability under their limits."""
        orders = self.order[part] % len(point_orders())
        return SHARES[point_orders()].T.take(orders, axis=1)

    def _scores(self, part: slice) -> Array:
        """Return some rows' points as scores."""
        limit, shares = self._limit_scores[part], self._shares(part)
        return truncated_scores(limit, self.centre[part], self.spread[part], shares)

    def _lowest(self, part: slice) -> Array:
        """Return the bound on the errors of some rows' points."""
        return self.model.lowest_errors(
            self._points_as_scores[:, part],
            self._limit_errors[part],
            self._limit_scores[part],
        )

    def _parts(self) -> Iterator[slice]:
        return chunks(len(self.rows), 1024)

    @cached_property
    def _points_as_scores(self) -> Array:
        return np.hstack([self._scores(part) for part in self._parts()])

    def points(self) -> Array:
        """Return the points, as (POINTS, rows)."""
        scores = self._points_as_scores
        errors = [
            np.maximum(self.model.errors(scores[:, part]), self._lowest(part))
            for part in self._parts()
        ]
        return self.means + np.hstack(errors)

    def derivatives(self) -> Array:
        """Differentiate the points in the mean, log sigma, nu and log delta."""
        model, slopes = self.model, np.empty((4, POINTS, len(self.rows)))
        for part in self._parts():
            r = self._limit_errors[part] / model.sigma
            limit, z = self._limit_scores[part], self._points_as_scores[:, part]
            centre, spread = self.centre[part], self.spread[part]
            angle = (np.arcsinh(z) + model.nu) / model.delta
            errors = model.sigma * np.sinh(angle)
            by_angle = np.sqrt(model.sigma**2 + errors * errors)
            # A point also moves because its limit's score does.
            squares = ((z - centre) ** 2 - (limit - centre) ** 2) / spread**2
            by_limit = np.minimum(self._shares(part) * np.exp(squares / 2), 1)
            follows = by_limit * by_angle / np.sqrt((1 + z * z) / (1 + limit * limit))
            if (held := errors < self._lowest(part)).any():
                # A bounded point moves only with its distance from the limit's score.
                rate = model.steepest * model.delta * np.sqrt(1 + limit * limit)
                follows[held] = (rate * (by_limit - 1))[held]
                errors[held] = by_angle[held] = 0
            c = 1 / np.sqrt(1 + r * r)
            slopes[0, :, part] = ~held - follows * (c / model.sigma)
            slopes[1, :, part] = errors - follows * (r * c)
            slopes[2, :, part] = (by_angle - follows) / model.delta
            slopes[3, :, part] = follows * np.arcsinh(r) - by_angle * angle
        return slopes
