"""The correlation of two adjusted variables, with the first step in its error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._covariance import SamplingUnits, covariance
from .._types import Array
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
    both = present[0] & present[1]
    pair = np.array([step.adjusted[both[rows]] for step, rows in zip(steps, present)])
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
        slope = np.zeros(len(step.adjusted))
        slope[both[rows]] = share * (z[1 - v] - r * z[v]) / spread[v] * moves[v]
        slope /= max(1 - r**2, 1e-15)
        by_curve = step.influence(
            step.functions.sums(slope)[None], slope.sum()[None], "HC0"
        )
        influence[:, rows] += by_curve(slice(None))
    return r, float(np.sqrt(covariance(influence, sampling)[0, 0]))
