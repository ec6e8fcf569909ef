"""The evidence against multiplying, for variables that the spline would divide.

A distortion that multiplies moves a variable's spread in step with its size. One that
adds moves the size alone. So in groups ``g`` of the confounder, each with ``m_g`` rows,
the log interquartile range ``s_g`` is compared with the log median magnitude ``l_g``:
``s_g - l_g`` is constant under the first, and ``s_g`` under the second.

Nor can multiplying change a value's sign. If the share of negative values follows the
confounder, the variable was centred, or its distortion adds.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ...core._rows import Block
from ...core._types import Array, Layout

_MOST_GROUPS = 10
_GROUP_ROWS = 30
# The variance of a skewed variable's log interquartile range, times the rows.
_NOISE = 2.5
# Adding must leave at most this share of the squared misfit that multiplying leaves,
# and must gain this much chi-squared.
_MOST_LEFT = 0.25
_LEAST_GAIN = 15.0
# Sizes whose logs have a smaller standard deviation are adjusted alike either way.
_MATERIAL_CHANGE = 0.1
# The share of negative values follows the confounder if it varies this widely over the
# groups, and chance would make it vary so much this rarely.
_MATERIAL_SHARE = 0.15
_BY_CHANCE = 1e-4


def seem_additive(block: Block, layout: Layout) -> list[str]:
    """Name the multiplied variables whose size follows the confounder, but not spread.

    The list is empty unless that is clearly so of the variables taken together.
    """
    columns = [c for c in layout.variables if c not in layout.additive]
    groups = _groups(block, layout)
    if len(groups) < 3 or not columns:
        return []
    counts = np.array([len(rows) for rows in groups])
    spreads, sizes = np.empty((2, len(groups), len(columns)))
    for g, rows in enumerate(groups):
        values = block.values[rows][:, columns]
        low, high = np.quantile(values, [0.25, 0.75], axis=0)
        spreads[g], sizes[g] = high - low, np.median(np.abs(values), axis=0)

    def squares(logs: Array) -> Array:
        """Sum each column's squared deviations over the groups, by their rows."""
        return counts @ (logs - np.average(logs, axis=0, weights=counts)) ** 2

    # A variable with many ties, such as zeros, may have no spread to judge by.
    judged = ((spreads > 0) & (sizes > 0)).all(axis=0)
    spreads, sizes = np.log(spreads[:, judged]), np.log(sizes[:, judged])
    moves = squares(sizes) > _MATERIAL_CHANGE**2 * counts.sum()
    if_adding, if_multiplying = squares(spreads)[moves], squares(spreads - sizes)[moves]
    is_clear = (if_multiplying - if_adding).sum() / _NOISE > _LEAST_GAIN
    if not is_clear or if_adding.sum() > _MOST_LEFT * if_multiplying.sum():
        return []
    suspects = np.array(columns)[judged][moves][if_adding < if_multiplying]
    return [layout.names[c] for c in suspects]


def changing_signs(block: Block, layout: Layout) -> list[int]:
    """List the multiplied variables whose share of negatives follows the confounder."""
    columns = [c for c in layout.variables if c not in layout.additive]
    columns = [c for c in columns if block.values[:, c].min() < 0]
    if not columns or len(groups := _groups(block, layout)) < 2:
        return []
    counts = np.array([len(rows) for rows in groups])
    shares = np.array([(block.values[rows][:, columns] < 0).mean(0) for rows in groups])
    overall = np.average(shares, axis=0, weights=counts)
    pearson = counts @ (shares - overall) ** 2 / (overall * (1 - overall) + 1e-300)
    follows = special.chdtrc(len(groups) - 1, pearson) < _BY_CHANCE
    follows &= np.ptp(shares, axis=0) > _MATERIAL_SHARE
    return [columns[c] for c in np.flatnonzero(follows)]


def _groups(block: Block, layout: Layout) -> list[Array]:
    """List the rows of each category, or of each tenth of a number. Ties never part."""
    codes = confounder = block.confounder
    if layout.levels is None:
        count = min(_MOST_GROUPS, len(confounder) // _GROUP_ROWS)
        cuts = np.quantile(confounder, np.arange(1, count) / max(count, 1))
        codes = cuts.searchsorted(confounder).astype(np.uint8)
    order = codes.argsort(kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return [rows for rows in groups if len(rows) >= _GROUP_ROWS // 2]
