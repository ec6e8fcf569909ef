"""The evidence that a distorted predictor was centred before the model was given it.

A distortion that multiplies cannot change the sign of a variable's mean, and one that
adds cannot change its spread. A column that does both along the confounder is a
multiplied variable less a constant, as a z-score is. No distortion describes that.
"""

from __future__ import annotations

import numpy as np

from ...core._types import Array, Layout
from ._bins import merge_sparse
from ._moments import Moments

# A group's mean has a sign if it is this many standard errors, and this many standard
# deviations, from 0.
_CLEAR_SIGN = (3.0, 0.2)
# Two spreads differ if their logs are this many standard errors, and this far, apart.
_CLEAR_SPREAD = (4.0, 0.15)


def centred_predictors(moments: Moments, layout: Layout) -> list[int]:
    """List the multiplied predictors that were evidently centred, from bins' moments.

    A centred response does no harm, since each bin's intercept takes the constant up.
    """
    if layout.levels is None:  # the confounder's thirds, or as near as the bins allow
        moments = moments.merged(merge_sparse(moments.count, moments.count.sum() // 4))
    columns = [c for c in layout.variables[:-1] if c not in layout.additive]
    return [c for c in columns if _is_centred(moments, c)]


def _is_centred(moments: Moments, column: int) -> bool:
    """Compare the groups in which a column's mean is highest and lowest."""
    mean = moments.mean[:, column]
    ends: Array = np.array([mean.argmin(), mean.argmax()])
    spread = np.sqrt(moments.cross[ends, column, column] / moments.weight[ends])
    count = moments.count[ends]
    least = spread * np.maximum(_CLEAR_SIGN[0] / np.sqrt(count), _CLEAR_SIGN[1])
    if not (spread > 0).all() or not (mean[ends] * [-1, 1] > least).all():
        return False
    error = np.sqrt((0.5 / count).sum())
    apart = abs(np.log(spread[1] / spread[0]))
    return bool(apart > max(_CLEAR_SPREAD[0] * error, _CLEAR_SPREAD[1]))
