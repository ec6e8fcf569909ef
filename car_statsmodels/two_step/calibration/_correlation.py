"""The correlation of two adjusted variables, with the first step in its error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core._covariance import SamplingUnits, covariance
from ...core._types import Array
from ._censored_correlation import Margin, censored_correlation
from ._first_step import FirstStep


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
    if any(step.data.is_censored(0) for step in steps):
        return _with_undetected(steps, present, weights, sampling, log)
    both = present[0] & present[1]
    pair = np.array(
        [step.adjusted.values[both[rows]] for step, rows in zip(steps, present)]
    )
    # The derivative of what is correlated, in what the curve moves.
    moves = [
        1.0 if is_log or s.curve.additive else x
        for s, x, is_log in zip(steps, pair, log)
    ]
    pair = np.array([np.log(x) if is_log else x for x, is_log in zip(pair, log)])
    share = weights[both] / weights[both].sum()
    z, spread = _standardized(pair, share)
    r = correlation(pair, share)

    # Leaving each row out, and not the derivative, which is too small for skewed data.
    lost = share / (1 - share)
    spread_without = np.sqrt(np.maximum(1 - lost * z**2, 1e-12)).prod(axis=0)
    influence = np.zeros((1, len(weights)))
    influence[0, both] = _fisher(r) - _fisher((r - lost * z[0] * z[1]) / spread_without)
    influence[0, both] -= share * influence.sum()
    for v, (step, rows) in enumerate(zip(steps, present)):
        slope = np.zeros(len(step.values))
        slope[both[rows]] = share * (z[1 - v] - r * z[v]) / spread[v] * moves[v]
        slope /= max(1 - r**2, 1e-15)
        influence[:, rows] += step.influence_on_statistic(slope)
    return r, float(np.sqrt(covariance(influence, sampling)[0, 0]))


def _with_undetected(
    steps: Sequence[FirstStep],
    present: Sequence[Array],
    weights: Array,
    sampling: SamplingUnits | None,
    log: Sequence[bool],
) -> tuple[float, float]:
    """Do as `adjusted_correlation` does, for a pair with undetected values."""
    both, influence = present[0] & present[1], np.zeros((1, len(weights)))
    pair = [Margin.of(s, both[rows], x) for s, rows, x in zip(steps, present, log)]
    r, influence[0, both], derivatives = censored_correlation(
        pair, weights[both] / weights[both].sum()
    )
    for step, rows, in_pair in zip(steps, present, derivatives):
        slopes = np.zeros((len(in_pair), step.data.nobs))
        slopes[:, both[rows]] = in_pair
        influence[:, rows] += step.influence_on_statistic(slopes[0], slopes[1:])
    return r, float(np.sqrt(covariance(influence, sampling)[0, 0]) / (1 - r * r))
