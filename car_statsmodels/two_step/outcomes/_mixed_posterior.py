"""Integrate one or two random effects out of groups whose rows may be censored.

A group has q standard normal effects z. A row's error over its SD is::

    t = theta @ T - Z' root z

Its log likelihood is ``-t^2 / 2`` if it is detected, and ``log Phi(t)`` if not. So t is
linear in the parameters, which are theta and then the lower triangle of `root`, and its
slope in each is a number of the row's times one of the factors ``(1, z)``.

Groups of like size are handled together, in arrays whose first two axes are (groups,
rows). Shorter groups are padded with zeros, which add nothing to any sum.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core._types import Array

_NODES = 28  # along the direction that moves a group's mean
_CROSS_NODES, _MOST_CROSS_NODES = 10, 80  # across it, if there is a random slope
# The falls in a log density beyond which nothing is left to integrate, in each.
_TAIL, _CROSS_TAIL = 24.0, 14.0
_MOST_STEPS = 100  # of Newton's method, for a mode or the end of a range
_BLOCK_CELLS = 150_000  # rows times nodes, so that temporaries stay in the cache


class Block(NamedTuple):
    """Some groups, each padded to the size of the largest."""

    groups: Array  # their numbers, (groups,)
    present: Array  # False in the padding, (groups, rows)
    rows: Array  # the position of each row that is present
    censored: Array  # (groups, rows)
    columns: Array  # T, (groups, rows, p + 1)
    random: Array  # Z, (groups, rows, q)


def blocks_of(
    groups: Array, used: Array, censored: Array, columns: Array, random: Array
) -> Iterator[Block]:
    """Sort the rows `used` into blocks. `columns` and `random` are (columns, rows)."""
    sizes, rows = np.bincount(groups[used]), np.flatnonzero(used)
    rows, firsts = rows[groups[rows].argsort(kind="stable")], sizes.cumsum() - sizes
    left = (-sizes).argsort(kind="stable")[: np.count_nonzero(sizes)]
    nodes = _NODES * _CROSS_NODES ** (len(random) - 1)
    while len(left):
        count = max(_BLOCK_CELLS // (sizes[left[0]] * nodes), 1)
        chosen, left = left[:count], left[count:]
        places = np.arange(sizes[chosen[0]])
        present = places < sizes[chosen, None]
        padded = rows[firsts[chosen, None] + places * present]
        t, z = (x.T[padded] * present[..., None] for x in (columns, random))
        yield Block(chosen, present, padded[present], censored[padded] & present, t, z)


class _RowLikelihoods(NamedTuple):
    """The rows' log likelihoods and two derivatives in t, each shaped like t."""

    logs: Array
    slopes: Array
    curvatures: Array


class _LogDensity(NamedTuple):
    """The random effects' log density at some places, and its derivatives there."""

    height: Array
    slope: Array
    precision: Array  # minus the second derivative


def _row_likelihoods(t: Array, censored: Array) -> _RowLikelihoods:
    """Evaluate the normal's log density, or in `censored` rows its log CDF."""
    logs, slopes, curvatures = -0.5 * t**2, -t, np.full(t.shape, -1.0)
    t = t[censored]
    log_cdf = special.log_ndtr(t)
    mills = np.exp(-0.5 * t**2 - log_cdf) / np.sqrt(2 * np.pi)
    logs[censored], slopes[censored] = log_cdf, mills
    curvatures[censored] = (-mills * (mills + t)).clip(-1, 0)
    return _RowLikelihoods(logs, slopes, curvatures)


def _line_rule(resid: Array, loadings: Array, censored: Array) -> tuple[Array, Array]:
    """Return a trapezoid rule's nodes in x, and their widths: (groups, lines, nodes).

    On each line ``t = resid - loadings * x``, where `resid` is (groups, rows, lines)
    and `loadings`, (groups, rows), have a positive mean. With no detected row, x has
    its prior, cut off steeply above. Gauss-Hermite quadrature misses that, so the nodes
    are crowded towards the steep side.
    """

    def log_density(x: Array) -> _LogDensity:
        """Return x's log density, its slope and its precision, each shaped like x."""
        t = resid[..., None] - loadings[..., None, None] * x[:, None]
        logs, slopes, curvatures = _row_likelihoods(t, censored)
        slope = -x - np.einsum("gr,grlk->glk", loadings, slopes)
        precision = 1 - np.einsum("gr,grlk->glk", loadings**2, curvatures)
        return _LogDensity(logs.sum(axis=1) - x**2 / 2, slope, precision)

    mode = np.zeros((len(resid), resid.shape[2], 1))
    for _ in range(_MOST_STEPS):
        peak, slope, precision = log_density(mode)
        mode += slope / precision
        if not (slope**2 / precision).max() > 1e-4:  # NaN also stops it
            break
    ends = mode + np.sqrt(2 * _TAIL / precision) * [-1, 1]
    for _ in range(_MOST_STEPS):
        height, slope, _ = log_density(ends)
        ends -= (height - peak + _TAIL) / slope
        if not np.abs(height - peak + _TAIL).max() > 0.5:
            break
    # The nodes are ``centre + spread * sinh(u)``, for evenly spaced u.
    spread = -_TAIL / slope[..., 1:]
    centre = ends[..., 1:] - 2 * spread
    lowest, highest = np.split(np.arcsinh((ends - centre) / spread), 2, axis=-1)
    step = (highest - lowest) / _NODES
    u = lowest + step * (np.arange(_NODES) + 0.5)
    return centre + spread * np.sinh(u), step * spread * np.cosh(u)


def _cross_rule(resid: Array, loadings: Array, censored: Array) -> tuple[Array, Array]:
    """Return a trapezoid rule's nodes in the second effect y, and their widths.

    They are (groups, lines) and (groups, 1). `resid` is (groups, rows), and `loadings`
    is (groups, rows, 2). The range is found on the profile: the log density at each y
    and its best x.
    """
    transposed = loadings.swapaxes(1, 2)

    def log_density(z: Array) -> _LogDensity:
        """Return the log density at z, (groups, 2, 1), its slope and its precision."""
        t = resid[..., None] - loadings @ z
        logs, slopes, curvatures = _row_likelihoods(t, censored)
        height = logs.sum(axis=(1, 2)) - (z**2).sum(axis=(1, 2)) / 2
        precision = np.eye(2) - transposed @ (curvatures * loadings)
        return _LogDensity(height, -z - transposed @ slopes, precision)

    mode = np.zeros((len(resid), 2, 1))
    for _ in range(_MOST_STEPS):
        peak, slope, precision = log_density(mode)
        mode += (step := np.linalg.solve(precision, slope))
        if not (step * slope).sum(axis=1).max() > 1e-4:
            break
    with_y = np.linalg.inv(precision)[..., 1:]
    reach = with_y * np.sqrt(2 * _CROSS_TAIL / with_y[:, 1:])
    ends = mode - reach, mode + reach
    for end in ends:
        for _ in range(_MOST_STEPS):
            height, slope, precision = log_density(end)
            # Move x to its best value, and once that is near, y along the profile.
            to_best = slope[:, 0, 0] / precision[:, 0, 0]
            gain, tilt = to_best * slope[:, 0, 0] / 2, precision[:, 0, 1]
            excess = height + gain - peak + _CROSS_TAIL
            to_end = -excess / (slope[:, 1, 0] - tilt * to_best) * (gain < 0.1)
            end[:, 0, 0] += to_best - to_end * tilt / precision[:, 0, 0]
            end[:, 1, 0] += to_end
            if not (np.abs(excess) + gain).max() > 0.1:
                break
    low, width = ends[0][:, 1], (ends[1] - ends[0])[:, 1]
    # From one line to the next, no censored row's t should move by much over 1.
    moves = np.nan_to_num(np.abs(loadings[..., 1] * censored * width).max())
    lines = int(np.clip(moves, _CROSS_NODES, _MOST_CROSS_NODES))
    return low + width * (np.arange(lines) + 0.5) / lines, width / lines


def _quadrature(resid: Array, loadings: Array, censored: Array) -> tuple[Array, Array]:
    """Return nodes for z, (groups, q, nodes), and their widths, (groups, nodes).

    The rule's first axis is the direction that moves the group's mean. Integrating
    along it smooths the density, so the axis across it needs few nodes. That also holds
    if the effects are perfectly correlated, when nothing depends on the second axis.
    """
    along = loadings.sum(axis=1)
    along[~along.any(axis=1), 0] = 1.0
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    if along.shape[1] == 1:
        x, widths = _line_rule(resid[..., None], loadings[..., 0] * along, censored)
        return along[..., None] * x, widths[:, 0]
    axes = np.stack([along, along[:, ::-1] * [-1, 1]], axis=2)
    turned = loadings @ axes
    y, y_widths = _cross_rule(resid, turned, censored)
    on_lines = resid[..., None] - turned[..., 1:] * y[:, None]
    x, x_widths = _line_rule(on_lines, turned[..., 0], censored)
    nodes = np.stack([x, np.broadcast_to(y[..., None], x.shape)], axis=1)
    widths = x_widths * y_widths[..., None]
    return axes @ nodes.reshape(len(x), 2, -1), widths.reshape(len(x), -1)


class BlockTerms(NamedTuple):
    """A block's part of `_mixed.RowTerms`, as means over the random effects."""

    slopes: Array  # (groups, rows)
    scores: Array  # (groups, rows, parameters)
    score_slopes: Array  # (groups, rows, parameters)
    curvatures: Array  # of each row's log likelihood in its t, (groups, rows)


class Posterior:
    """The distribution of each group's z given its rows, on adaptive nodes.

    `log_likelihoods` are (groups,), up to a constant. `mean_scores` are their slopes,
    (groups, parameters).
    """

    def __init__(self, block: Block, theta: Array, root: Array) -> None:
        resid, loadings = block.columns @ theta, block.random @ root
        z, widths = _quadrature(resid, loadings, block.censored)
        logs, self._slopes, curvatures = _row_likelihoods(
            resid[..., None] - loadings @ z, block.censored
        )
        logs = logs.sum(axis=1) - (z**2).sum(axis=1) / 2 + np.log(widths)
        self.log_likelihoods = special.logsumexp(logs, axis=1)
        self._probabilities = np.exp(logs - self.log_likelihoods[:, None])[:, None]
        # The slope of t in each parameter is its `_rates` times its `_factor`.
        effect, source = np.tril_indices(len(root))
        self._rates = np.dstack([block.columns, -block.random[..., effect]])
        self._factor = np.r_[np.zeros(len(theta), np.intp), source + 1]
        self._factors = factors = np.hstack([np.ones_like(z[:, :1]), z])
        # The scores were z known, less their means: (groups, parameters, nodes).
        scores = self._rates.swapaxes(1, 2) @ self._slopes * factors[:, self._factor]
        self.mean_scores = (scores * self._probabilities).sum(axis=2)
        self._scores = scores - self.mean_scores[..., None]
        # The mean curvature times each two factors: (groups, rows, q + 1, q + 1).
        pairs = (factors[:, None] * factors[:, :, None]).reshape(len(z), -1, z.shape[2])
        moments = self._row_means(curvatures, pairs)
        self._curvatures = moments.reshape(*resid.shape, len(root) + 1, -1)

    def _row_means(self, of_rows: Array, of_groups: Array) -> Array:
        """Average products over z, to (groups, rows, k).

        The two factors are (groups, rows, nodes) and (groups, k, nodes).
        """
        return of_rows @ (of_groups * self._probabilities).swapaxes(1, 2)

    def effects(self) -> Array:
        """Return z's means, (groups, q)."""
        return (self._factors[:, 1:] * self._probabilities).sum(axis=2)

    def information(self, copies: Array) -> Array:
        """Return the information of the groups, each counted `copies` times.

        By Louis's formula it is that were z known, less the score's variance over z.
        """
        weighted = self._scores * (self._probabilities * copies[:, None, None])
        information = -(weighted @ self._scores.swapaxes(1, 2)).sum(axis=0)
        rates = self._rates * copies[:, None, None]
        for factor in range(self._factors.shape[1]):
            own = self._factor == factor
            moved = rates * self._curvatures[:, :, factor, self._factor]
            information[own] -= np.tensordot(
                self._rates[..., own], moved, ((0, 1),) * 2
            )
        return information

    def row_terms(self) -> BlockTerms:
        """Return the log likelihood's derivatives, row by row."""
        slopes = self._row_means(self._slopes, self._factors)
        score_slopes = self._rates * self._curvatures[:, :, 0, self._factor]
        # A row that moves also moves its group's posterior.
        score_slopes += self._row_means(self._slopes, self._scores)
        scores = self._rates * slopes[..., self._factor]
        curvatures = self._curvatures[..., 0, 0]
        return BlockTerms(slopes[..., 0], scores, score_slopes, curvatures)
