"""Local linear smoothing of bin estimates, as in the paper's Figure 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ...core._rows import chunks
from ...core._types import Array

# Beyond this many bins, neighbours are averaged: cross-validation is quadratic.
_MOST_POINTS = 200


class Points(NamedTuple):
    """Estimates of one coefficient, in the order of the confounder."""

    position: Array
    value: Array
    precision: Array  # the smoothing weight
    variance: Array

    def thinned(self) -> Points:
        """Average neighbours by their precision, to leave at most `_MOST_POINTS`."""
        merged, share = self.thinning()
        return Points(
            np.bincount(merged, share * self.position),
            np.bincount(merged, share * self.value),
            np.bincount(merged, self.precision),
            np.bincount(merged, share**2 * self.variance),
        )

    def thinning(self) -> tuple[Array, Array]:
        """Return the thinned point that each point goes to, and its share of that."""
        merged = np.arange(len(self.value)) // -(-len(self.value) // _MOST_POINTS)
        return merged, self.precision / np.bincount(merged, self.precision)[merged]


def bin_precisions(unit_variances: Array, rss: Array, df_resid: Array) -> Array:
    """Return the estimates' (bins, k) precisions, with a smooth error variance.

    A bin's own residuals will not do. With a skewed response the bins that hold
    its large values would count for least, and the curve would be biased.
    """
    if not rss.any():
        return 1 / unit_variances
    variance = np.maximum(rss / df_resid, 1e-12 * rss.sum() / df_resid.sum())
    score = special.ndtri((df_resid.cumsum() - df_resid / 2) / df_resid.sum())
    root = np.sqrt(df_resid)
    for terms in (3, 2):
        powers = np.vander(score, terms)
        fit = np.linalg.lstsq(powers * root[:, None], np.log(variance) * root, None)[0]
        # A concave fit would credit the sparse end bins with the least variance.
        if fit[0] >= 0:
            break
    return np.exp(-powers @ fit)[:, None] / unit_variances


def _smoother(
    points: Points, at: Array, bandwidth: float, leave_out: bool = False
) -> Array:
    """Return the (values, points) weights of a local line with a Gaussian kernel."""
    gap = (points.position - at[:, None]) / bandwidth
    exponent = gap**2 / 2
    if leave_out:
        np.fill_diagonal(exponent, np.inf)
    kernel = points.precision * np.exp(exponent.min(axis=1, keepdims=True) - exponent)
    kernel /= kernel.sum(axis=1, keepdims=True)
    centre = (kernel * gap).sum(axis=1, keepdims=True)
    spread = (kernel * (gap - centre) ** 2).sum(axis=1, keepdims=True)
    # Where one point has all the weight no slope can be told, so the line flattens.
    spread += 1e-3 * centre**2 + 1e-300
    return kernel * (1 - centre * (gap - centre) / spread)


def cross_validated_bandwidth(points: Points) -> float:
    """Choose the widest bandwidth that predicts left-out points as well as any.

    "As well" is to within one standard error: the very best often chases noise.
    """
    points = points.thinned()
    span = float(np.ptp(points.position))
    if len(points.value) < 4:
        return span or 1.0
    narrowest = max(1.5 * float(np.median(np.diff(points.position))), span / 100)
    candidates = np.geomspace(narrowest, span, 20)
    errors = []
    for bandwidth in candidates:
        smoother = _smoother(points, points.position, bandwidth, leave_out=True)
        errors.append(points.precision * (smoother @ points.value - points.value) ** 2)
    excess = np.array(errors) - min(errors, key=np.sum)
    noise = excess.std(axis=1) / np.sqrt(len(points.value))
    return float(candidates[excess.mean(axis=1) <= noise].max())


def smoothing_weights(points: Points, at: Array, bandwidth: float) -> Array:
    """Return each point's weight in the curve at each of `at`, (values, points)."""
    merged, share = points.thinning()
    return _smoother(points.thinned(), at, bandwidth)[:, merged] * share


def left_out_misfits(points: Points, bandwidth: float) -> Array:
    """Return each point less the curve through the others, (points,)."""
    merged, thinned = points.thinning()[0], points.thinned()
    if len(thinned.value) < 3:
        return np.zeros(len(points.value))
    smoother = _smoother(thinned, thinned.position, bandwidth, leave_out=True)
    return points.value - (smoother @ thinned.value)[merged]


def smooth(points: Points, at: Array, bandwidth: float) -> tuple[Array, Array]:
    """Return the smoothed curve at `at`, and its standard error."""
    points = points.thinned()
    curve, variance = np.empty((2, len(at)))
    for part in chunks(len(at)):
        smoother = _smoother(points, at[part], bandwidth)
        curve[part] = smoother @ points.value
        variance[part] = smoother**2 @ points.variance
    return curve, np.sqrt(variance)
