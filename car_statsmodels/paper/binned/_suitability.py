"""Whether bins can serve. No test of the user's terms enters this.

They cannot if too few are left to adjust, or if the distortion curves within them. Nor
can they if the mean of small bins' slopes is not the population's slope. The two agree
only if the relation is exactly a line. They are furthest apart if a predictor has heavy
tails, which a small bin rarely holds, and its residuals cannot show that. With light
tails the residuals do show it.

Tails are measured by the kurtosis ``E z^4 / (E z^2)^2`` of ``z = (x - m_g) / s_g``,
where ``m_g`` and ``s_g`` are the mean and the mean absolute deviation of ``x`` in a
group ``g`` of neighbouring bins. The distortion is nearly constant in a group, so it
does not inflate this. All the sums add over partitions, so Dask reaches the same
verdict.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core._rows import Block, Rows
from ...core._types import UNDISTORTED, Array, Layout, Options
from ._bins import Bins, barely_adjust, merge_sparse
from ._curvature import curved_share
from ._estimate import BinnedEstimate
from ._fit import BinnedFit, MergedBins, merge_bins

# A normal variable has 3, serum cholesterol about 4, and a nutrient 10 or more.
HEAVY_KURTOSIS = 5.0
# A group has a tenth of the rows, within these limits. A smaller one could not show a
# heavy tail, and in a larger one the distortion would change more than it need.
_GROUP_ROWS = (40, 100)
_FEWEST_BINS = 3
# A bend or a curve matters if it biases a slope by this many standard errors, which
# costs an interval about a point of coverage.
_MATERIAL_BIAS = 1 / 3
_BY_CHANCE = 0.005  # how rarely chance may give a bend so large
_CLEAR_CURVE = 4.0  # in its standard errors: by chance, its upper tail is long


class BinTrial(NamedTuple):
    """The automatic bins of a detrended fit, and what stands against using them."""

    merged: MergedBins
    too_few: bool
    obstacle: str | None  # why they cannot serve, as a clause


def detrended_options(options: Options) -> Options:
    """Return the options of the automatic detrended fit, with a fit's covariance."""
    return Options("detrended", weighting="absolute", cov_type=options.cov_type)


def try_bins(rows: Rows, layout: Layout, options: Options) -> BinTrial:
    """Lay out the automatic bins, and measure what decides whether they can serve."""
    merged = merge_bins(rows, layout, detrended_options(options))
    bins, count = merged.bins, merged.sweep.moments.count
    if barely_adjust(bins, count) or (bins.size < _FEWEST_BINS and not bins.by_value):
        largest = count.max() / count.sum()
        few = (
            f"the bins are too few ({bins.size}, with {largest:.0%} of the rows in one)"
        )
        return BinTrial(merged, True, few)
    obstacle = _heavy_tails(rows, merged) or _steep_distortion(rows, merged)
    return BinTrial(merged, False, obstacle)


def _heavy_tails(rows: Rows, merged: MergedBins) -> str | None:
    """Say which predictor has the heaviest tails, if they are too heavy for bins."""
    kurtosis = _kurtosis(rows, merged.sweep.layout, merged)
    name = max(kurtosis, key=kurtosis.__getitem__, default=None)
    if name is None or kurtosis[name] <= HEAVY_KURTOSIS:
        return None
    return f"{name!r} has heavy tails (kurtosis {kurtosis[name]:.1f})"


def _steep_distortion(rows: Rows, merged: MergedBins) -> str | None:
    """Say which predictor's distortion curves within the bins, enough to bias them.

    A share of a slope that follows the distortion biases it by roughly that share times
    the root of the rows, in standard errors.
    """
    if merged.bins.by_value:
        return None
    state = BinnedEstimate(merged.sweep, merged.bins, merged.averaging, detrend=True)
    share, error = curved_share(rows, state)
    is_curved = (share > _CLEAR_CURVE * error) & (
        share * rows.nobs**0.5 > _MATERIAL_BIAS
    )
    is_curved &= np.array(state.layout.carriers) != UNDISTORTED
    if not is_curved.any():
        return None
    name = state.layout.names[np.argmax(share * is_curved)]
    return f"the distortion of {name!r} curves too much within bins"


def bend_in(fit: BinnedFit, layout: Layout) -> str | None:
    """Say which relation bends enough to bias a fit's bins, or return None.

    The bias is the sum of the bins' parts in it. Its error comes from their scatter.
    """
    parts, bins = fit.bin_bias, fit.bins.size
    if parts is None or bins < _FEWEST_BINS:
        return None
    bias, error = np.abs(parts.sum(axis=0)), np.sqrt(bins * parts.var(axis=0, ddof=1))
    is_bent = bias > special.stdtrit(bins - 1, 1 - _BY_CHANCE / 2) * error
    is_bent &= bias > _MATERIAL_BIAS * np.sqrt(fit.cov.diagonal())
    is_bent &= bias > 1e-8 * np.abs(fit.params)  # an exact fit leaves only rounding
    names = [layout.names[c] for c in np.flatnonzero(is_bent) if c != layout.intercept]
    return f"the relation with {names[0]!r} bends, which biases bins" if names else None


def _kurtosis(rows: Rows, layout: Layout, merged: MergedBins) -> dict[str, float]:
    """Measure the tails of the predictors that have more than two values, by name."""
    columns = [*layout.variables[:-1], *layout.covariates]
    if not columns:
        return {}
    groups, moments = merged.bins, merged.sweep.moments
    if layout.levels is None:  # categories have no neighbours
        least = int(np.clip(rows.nobs // 10, *_GROUP_ROWS))
        firsts = merge_sparse(moments.count, least)
        groups = replace(groups, starts=groups.starts[firsts])
        moments = moments.merged(firsts)
    means = moments.mean[:, columns]
    sums = rows.total(partial(_power_sums, groups=groups, columns=columns, means=means))
    spread, second, third, fourth = sums / moments.weight[:, None]
    # Pearson's inequality, kurtosis >= skewness^2 + 1, is an equality for two values.
    slack = fourth * second - third**2 - second**3
    has_many_values = (slack > 1e-9 * fourth * second).any(axis=0)
    share = moments.weight / moments.weight.sum()
    spread = np.where(spread > 0, spread, np.inf)
    kurtosis = share @ (fourth / spread**4) / (share @ (second / spread**2)) ** 2
    names = (layout.names[c] for c in columns)
    return {
        n: float(x)
        for n, x, is_amount in zip(names, kurtosis, has_many_values)
        if is_amount
    }


def _power_sums(block: Block, groups: Bins, columns: list[int], means: Array) -> Array:
    """Sum ``|d|``, ``d^2``, ``d^3`` and ``d^4`` in each group: (4, groups, columns).

    ``d`` is a column's deviation from its group's entry of `means`, (groups, columns).
    """
    sums = np.zeros((4, *means.shape))
    for slab in block.slabs(groups.grid, groups.starts):
        d = slab.values.T[columns] - slab.spread(means).T
        square = d * d
        for total, power in zip(sums, (np.abs(d), square, square * d, square * square)):
            weighted = power if slab.weights is None else power * slab.weights
            total[slab.bins] += np.add.reduceat(weighted, slab.starts, axis=1).T
    return sums
