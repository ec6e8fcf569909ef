"""The evidence that distortions add, where the spline would take them to multiply.

A distortion that multiplies moves a variable's spread in step with its size. One that
adds moves the size alone. So in groups ``g`` of the confounder, each with ``m_g`` rows,
the log interquartile range ``s_g`` is compared with the log median magnitude ``l_g``:
``s_g - l_g`` is constant under the first, and ``s_g`` under the second.
"""

from __future__ import annotations

import numpy as np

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


def seem_additive(block: Block, layout: Layout) -> list[str]:
    """Name the multiplied variables whose size follows the confounder, but not spread.

    The list is empty unless that is clearly so of the variables taken together.
    """
    columns = [c for c in layout.variables if c not in layout.additive]
    groups = _groups(block.confounder, layout.levels is not None)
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


def _groups(confounder: Array, is_categorical: bool) -> list[Array]:
    """List the rows of each category, or of each tenth of a number. Ties never part."""
    codes = confounder
    if not is_categorical:
        count = min(_MOST_GROUPS, len(confounder) // _GROUP_ROWS)
        cuts = np.quantile(confounder, np.arange(1, count) / max(count, 1))
        codes = cuts.searchsorted(confounder).astype(np.uint8)
    order = codes.argsort(kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return [rows for rows in groups if len(rows) >= _GROUP_ROWS // 2]
