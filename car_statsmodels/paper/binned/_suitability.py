"""Whether bins can serve, judged from the predictors and the confounder alone.

They cannot if too few are left to adjust. Nor can they if a predictor has heavy tails:
a small bin then rarely holds the tail, so unless the relation is exactly a line, the
mean of the bins' slopes is not the population's slope.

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

from ...core._rows import Block, Rows
from ...core._types import Array, Layout, Options
from ._bins import Bins, barely_adjust, merge_sparse
from ._fit import MergedBins, merge_bins

# A normal variable has 3, serum cholesterol about 4, and a nutrient 10 or more.
HEAVY_KURTOSIS = 5.0
# A group has a tenth of the rows, within these limits. A smaller one could not show a
# heavy tail, and in a larger one the distortion would change more than it need.
_GROUP_ROWS = (40, 100)
_FEWEST_BINS = 3


class BinTrial(NamedTuple):
    """The automatic bins of a detrended fit, and what stands against using them."""

    merged: MergedBins
    too_few: bool
    kurtosis: dict[str, float]  # of each predictor with more than two values

    @property
    def obstacle(self) -> str | None:
        """Why the bins cannot serve, as a clause, or None if they can."""
        if self.too_few:
            count = self.merged.sweep.moments.count
            return (
                f"the bins are too few ({len(count)}, with "
                f"{count.max() / count.sum():.0%} of the rows in one)"
            )
        name = max(self.kurtosis, key=self.kurtosis.__getitem__, default=None)
        if name is None or self.kurtosis[name] <= HEAVY_KURTOSIS:
            return None
        kurtosis = self.kurtosis[name]
        return f"{name!r} has tails too heavy for bins (kurtosis {kurtosis:.1f})"


def detrended_options(options: Options) -> Options:
    """Return the options of the automatic detrended fit, with a fit's covariance."""
    return Options("detrended", weighting="absolute", cov_type=options.cov_type)


def try_bins(rows: Rows, layout: Layout, options: Options) -> BinTrial:
    """Lay out the automatic bins, and measure what decides whether they can serve."""
    merged = merge_bins(rows, layout, detrended_options(options))
    bins, count = merged.bins, merged.sweep.moments.count
    too_few = barely_adjust(bins, count) or (
        bins.size < _FEWEST_BINS and not bins.by_value
    )
    kurtosis = {} if too_few else _kurtosis(rows, layout, merged)
    return BinTrial(merged, too_few, kurtosis)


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
