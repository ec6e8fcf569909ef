"""How much of a predictor's variation within bins is a curve in its distortion.

Detrending takes out a distortion that is straight within a bin. With a skewed
confounder one bin may span a tenfold change, and what is left of the distortion there
is shared by the predictors and the response. So in each bin, with ``d = u - mean(u)``::

    g = log(1 + d / mean(u)) - d / mean(u)     or d^2, unless the confounder is positive

is regressed on the bin's regressors. If ``c`` is a predictor's coefficient there, ``v``
its variance for a unit error, and ``S`` the residual sum of squares, the predictor's
squared partial correlation with ``g`` is ``c^2 / (c^2 + v S)``. That share of the bin's
slope compares distortions, and not people. Were the trend straight, its mean would be
one over the bin's residual degrees of freedom. The response is never read.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...core._rows import Block, Rows
from ...core._types import Array
from ._bins import Bins
from ._estimate import BinnedEstimate

# A bin with fewer residual degrees of freedom would add more noise than evidence.
_FEWEST_DF = 10


class CurvedShare(NamedTuple):
    """Each design column's share, beyond chance, averaged as its slopes are: (k,)."""

    share: Array
    error: Array  # its standard error, were every trend straight


def curved_share(rows: Rows, state: BinnedEstimate) -> CurvedShare:
    """Measure how much of each column's detrended variation is a curve in the bins."""
    regressions, layout = state.regressions, state.layout
    summarize = partial(
        _products,
        bins=state.bins,
        centre=regressions.centre[:, :-1],
        pivot=layout.pivot,
        in_logs=state.bins.grid.edges[0] > 0,
    )
    sums = rows.total(summarize)
    with_regressors, squares = sums[:, :-1], sums[:, -1]
    whitened = regressions.whitening @ with_regressors[:, :, None]
    rss = squares - (whitened**2).sum(axis=(1, 2))
    explained = (regressions.reach @ whitened)[:, :, 0] ** 2
    total = explained + regressions.unit_variances * rss.clip(0)[:, None]
    is_used = (regressions.df_resid >= _FEWEST_DF)[:, None] & (total > 0)
    weights, correlations = (
        state.shares * is_used,
        explained / np.where(total, total, 1),
    )
    # Unequal weights make chance correlations larger, by Kish's design effect.
    weight, squared_weight = rows.weight_sums()
    chance = rows.nobs * squared_weight / weight**2 / regressions.df_resid.clip(1)
    return CurvedShare(
        share=(weights * (correlations - chance[:, None])).sum(axis=0),
        error=np.sqrt(2 * chance**2 @ weights**2),
    )


def _products(
    block: Block, bins: Bins, centre: Array, pivot: int | None, in_logs: bool
) -> Array:
    """Sum ``g`` times each working regressor, and then times itself: (bins, k + 2).

    The working regressors are those of `Regressions`. Their `centre` is (bins, k + 1).
    """
    k, sums = block.k, np.zeros((bins.size, block.k + 2))
    for slab in block.slabs(bins.grid, bins.starts):
        centres = slab.spread(centre)
        working = slab.values[:, : k + 1] - centres
        if pivot is not None:
            working[:, pivot] = 1.0
        if in_logs:
            relative = working[:, k] / centres[:, k]
            g = np.log1p(np.maximum(relative, 1e-15 - 1)) - relative
        else:
            g = working[:, k] ** 2
        weighted = g if slab.weights is None else g * slab.weights
        for j, part in slab.segments():
            sums[j, :-1] += weighted[part] @ working[part]
        sums[slab.bins, -1] += np.add.reduceat(weighted * g, slab.starts)
    return sums
