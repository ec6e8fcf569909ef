"""The correlation of two adjusted variables, with the first step in its error.

If either has undetected values, their normal scores are taken as bivariate normal. Each
row then contributes the expected values of the two variables, of their squares and of
their product, given what was detected.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ...core._covariance import SamplingUnits, covariance
from ...core._types import Array
from ..curves._error_model import ErrorModel
from ..limits._undetected import truncated_scores
from ._first_step import FirstStep

_STEP = 1e-5
# Gauss and Hermite's rule, as shares of the probability under a limit. The design's
# equal slices keep a mean but lose variance, which would inflate a correlation.
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(6)
_SHARES, _CHANCES = special.ndtr(_NODES)[:, None], (_MASSES / _MASSES.sum())[:, None]


@dataclass(frozen=True)
class Margin:
    """One variable in the rows of a pair, in logs unless its distortion adds."""

    target: Array  # the observed value, or the limit
    censored: Array
    mean: Array
    curve: Array
    model: ErrorModel
    exponentiate: bool  # whether the values are correlated, and not their logs

    @classmethod
    def of(cls, step: FirstStep, rows: Array, log: bool) -> Margin:
        """Take some of a step's rows."""
        target, censored = step.data.target(0, step.curve.kind)
        additive = step.curve.additive
        curve = step.distortion if additive else np.log(step.distortion)
        parts = (x[rows] for x in (target, censored, step.means, curve))
        return cls(*parts, step.errors, not (log or additive))  # type: ignore[call-arg, arg-type]

    def scores(self) -> Array:
        """Return each row's normal score, or its limit's."""
        return self.model.scores(self.target - self.mean)

    def adjusted(self, scores: Array, rows: Array) -> Array:
        """Return what is correlated, for some rows at these scores."""
        own = (self.target - self.mean)[rows]
        lowest = self.model.lowest_errors(scores, own, self.model.scores(own))
        errors = np.maximum(self.model.errors(scores), lowest)
        linear = (self.mean - self.curve)[rows] + errors
        return np.exp(linear) if self.exponentiate else linear

    def nudged(self) -> Iterator[tuple[Margin, float]]:
        """Yield it with the log adjusted value, then the mean and the shape, moved."""
        model, step = self.model, _STEP * self.model.sigma
        yield replace(self, curve=self.curve - step), step
        if self.censored.any():
            yield replace(self, mean=self.mean + step), step
            for moved in (
                replace(model, sigma=model.sigma * np.exp(_STEP)),
                replace(model, nu=model.nu + _STEP),
                replace(model, delta=model.delta * np.exp(_STEP)),
            ):
                yield replace(self, model=moved), _STEP


def _pair_points(a: Margin, b: Margin, rho: float) -> Iterator[tuple[Array, ...]]:
    """Yield rows, both scores as (points, rows), and the points' probabilities."""
    za, zb, spread = a.scores(), b.scores(), np.sqrt(1 - rho * rho)
    rows = np.flatnonzero(~a.censored & ~b.censored)
    yield rows, za[None, rows], zb[None, rows], np.ones((1, 1))
    rows = np.flatnonzero(a.censored & ~b.censored)
    points = truncated_scores(za[rows], rho * zb[rows], spread, _SHARES)
    yield rows, points, zb[None, rows], _CHANCES
    rows = np.flatnonzero(~a.censored & b.censored)
    points = truncated_scores(zb[rows], rho * za[rows], spread, _SHARES)
    yield rows, za[None, rows], points, _CHANCES
    # With both censored, the lower limit leads, so their order does not matter.
    rows = np.flatnonzero(a.censored & b.censored)
    low, high = np.sort([za[rows], zb[rows]], axis=0)
    outer, inner = np.indices((len(_NODES),) * 2).reshape(2, -1)
    first = truncated_scores(low, 0.0, 1.0, _SHARES)
    chance = _CHANCES * special.ndtr((high - rho * first) / spread) + 1e-300
    chance = (chance / chance.sum(axis=0))[outer] * _CHANCES[inner]
    second = truncated_scores(high, rho * first[outer], spread, _SHARES[inner])
    both = np.array([first[outer], second])
    yield rows, *np.where(za[rows] <= zb[rows], both, both[::-1]), chance


def _rho_score(za: Array, zb: Array, rho: float) -> Array:
    """Return a bivariate normal's score in rho, times ``(1 - rho**2)**2``."""
    return rho * (1 - rho * rho - za * za - zb * zb) + (1 + rho * rho) * za * zb


def _moments(a: Margin, b: Margin, rho: float) -> Array:
    """Return each row's expected x, y, x^2, y^2 and xy, and its score in rho."""
    moments = np.zeros((6, len(a.target)))
    for rows, za, zb, chance in _pair_points(a, b, rho):
        x, y = a.adjusted(za, rows), b.adjusted(zb, rows)
        for moment, term in zip(
            moments, (x, y, x * x, y * y, x * y, _rho_score(za, zb, rho))
        ):
            moment[rows] += (term * chance).sum(axis=0)
    return moments


class Correlation(NamedTuple):
    """The correlation of two variables, with what its standard error needs."""

    estimate: float
    influence: Array  # of each row, were step 1 known, (rows,)
    # For each variable: in each number that `Margin.nudged` moves, (numbers, rows).
    derivatives: list[Array]


def censored_correlation(pair: Sequence[Margin], share: Array) -> Correlation:
    """Correlate two variables, where each row has a `share` of the weight."""
    a, b = pair

    def total_score(rho: float) -> float:
        return sum(
            (_rho_score(za, zb, rho) * chance).sum(axis=0) @ share[rows]
            for rows, za, zb, chance in _pair_points(a, b, rho)
        )

    ends = [total_score(-0.999), total_score(0.999)]
    rho = 0.999 * np.sign(ends[0])
    if ends[0] > 0 > ends[1]:
        rho = optimize.brentq(total_score, -0.999, 0.999, xtol=1e-9)
    moments = _moments(a, b, rho)
    x, y, xx, yy, xy, _ = moments @ share
    var_x, var_y = xx - x * x, yy - y * y
    scale = np.sqrt(var_x * var_y)
    r = (xy - x * y) / scale
    gradient = np.array(
        [
            r * x / var_x - y / scale,
            r * y / var_y - x / scale,
            -r / var_x / 2,
            -r / var_y / 2,
            1 / scale,
            0.0,
        ]
    )
    # Rho is estimated too, so its score carries its effect on the moments.
    by_rho = (_moments(a, b, rho + _STEP) - moments) @ share
    gradient[5] = -(gradient @ by_rho) / by_rho[5]
    fitted = gradient @ moments
    by_a = [(gradient @ _moments(m, b, rho) - fitted) / h for m, h in a.nudged()]
    by_b = [(gradient @ _moments(a, m, rho) - fitted) / h for m, h in b.nudged()]
    derivatives = [np.array(by_a) * share, np.array(by_b) * share]
    return Correlation(float(r), share * (fitted - fitted @ share), derivatives)


def _standardized(pair: Array, share: Array) -> tuple[Array, Array]:
    """Return two variables' standard scores, and their standard deviations."""
    centred = pair - (pair @ share)[:, None]
    spread = np.sqrt(centred**2 @ share)
    return centred / spread[:, None], spread


def correlation(pair: Array, weights: Array) -> float:
    """Return the weighted correlation of the two rows of `pair`."""
    z = _standardized(pair, weights / weights.sum())[0]
    return float(np.clip(z[0] * z[1] @ weights / weights.sum(), -1, 1))


def _fisher(r: Array | float) -> Array:
    """Return Fisher's z, kept finite."""
    return np.arctanh(np.clip(r, -1 + 1e-15, 1 - 1e-15))


def adjusted_correlation(
    steps: Sequence[FirstStep],
    present: Sequence[Array],
    weights: Array,
    sampling: SamplingUnits | None,
    log: Sequence[bool],
) -> tuple[float, float]:
    """Return the correlation in the shared rows, and the error of its Fisher's z.

    `present` marks each variable's own rows, on which its curve was fitted.
    """
    both = present[0] & present[1]
    share = weights[both] / weights[both].sum()
    is_censored = any(step.data.is_censored(0) for step in steps)
    estimate = _with_undetected if is_censored else _all_detected
    r, influence = estimate(steps, present, share, log)
    return r, float(np.sqrt(covariance(influence, sampling)[0, 0]))


def _with_undetected(
    steps: Sequence[FirstStep],
    present: Sequence[Array],
    share: Array,
    log: Sequence[bool],
) -> tuple[float, Array]:
    """Return the censored correlation, and the rows' influence on its z, (1, rows).

    `share` holds the weights of the rows that have both variables, and sums to 1.
    """
    both, influence = present[0] & present[1], np.zeros((1, len(present[0])))
    margins = [Margin.of(s, both[own], x) for s, own, x in zip(steps, present, log)]
    r, influence[0, both], derivatives = censored_correlation(margins, share)
    for step, rows, in_pair in zip(steps, present, derivatives):
        slopes = np.zeros((len(in_pair), step.data.nobs))
        slopes[:, both[rows]] = in_pair
        influence[:, rows] += step.influence_on_statistic(slopes[0], slopes[1:])
    return r, influence / (1 - r * r)


def _all_detected(
    steps: Sequence[FirstStep],
    present: Sequence[Array],
    share: Array,
    log: Sequence[bool],
) -> tuple[float, Array]:
    """Do as `_with_undetected` does, for Pearson's correlation."""
    both, influence = present[0] & present[1], np.zeros((1, len(present[0])))
    pair = np.array(
        [step.adjusted.values[both[rows]] for step, rows in zip(steps, present)]
    )
    # The derivative of what is correlated, in what the curve moves.
    moves = [
        1.0 if is_log or s.curve.additive else x
        for s, x, is_log in zip(steps, pair, log)
    ]
    pair = np.array([np.log(x) if is_log else x for x, is_log in zip(pair, log)])
    z, spread = _standardized(pair, share)
    r = correlation(pair, share)

    # Leaving each row out, and not the derivative, which is too small for skewed data.
    lost = share / (1 - share)
    spread_without = np.sqrt(np.maximum(1 - lost * z**2, 1e-12)).prod(axis=0)
    influence[0, both] = _fisher(r) - _fisher((r - lost * z[0] * z[1]) / spread_without)
    influence[0, both] -= share * influence.sum()
    for v, (step, rows) in enumerate(zip(steps, present)):
        slope = np.zeros(len(step.values))
        slope[both[rows]] = share * (z[1 - v] - r * z[v]) / spread[v] * moves[v]
        slope /= max(1 - r**2, 1e-15)
        influence[:, rows] += step.influence_on_statistic(slope)
    return r, influence
