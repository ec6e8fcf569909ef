"""A route's regression, taken apart into one within groups and one between them.

A mixed model weights the two kinds of difference unequally. A residual that is
uncorrelated with the observed exposure over all the rows is then correlated with it
under the model's weights, unless it is uncorrelated at each level on its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...core._types import Array
from ...core._whitening import less_group_means
from ..calibration._residual_step import ResidualStep

# Under this share of a column's standard deviation, a part of it is rounding.
_ROUNDING = 1e-6
# The outcome model needs these degrees of freedom at a level: one for the residual's
# coefficient, and the others for its variances.
_FEWEST_DF = 3


class _Means(NamedTuple):
    """Some columns' means in the groups of one level, repeated for the rows."""

    values: Array  # (columns, rows)
    variances: Array  # that undetected values give those means, (columns, rows)
    groups: int  # how many there are


def residuals_by_level(
    columns: Array, variances: Array, weights: Array, groupings: Sequence[Array]
) -> dict[str, ResidualStep]:
    """Regress the first of some columns on the rest, at each level of the groups.

    `columns` are (columns, rows), and `variances` are those of their undetected values.
    The `groupings` are nested, inner first. A level is left out if the first column
    leaves no residual there.
    """
    used = weights > 0
    means = [_Means(columns, variances, int(used.sum()))]
    for groups in groupings:
        both = np.vstack([columns, variances])
        values, hidden = np.split(both - less_group_means(both, weights, groups), 2)
        sizes = np.bincount(groups, used).clip(1)
        means.append(
            _Means(values, hidden / sizes[groups], len(np.unique(groups[used])))
        )
    means.append(_Means(0 * columns, 0 * variances, 1))
    least, steps = _ROUNDING * columns[:, used].std(axis=1), {}
    for level, (inner, outer) in enumerate(pairwise(means), 1):
        parts, hidden = inner.values - outer.values, inner.variances - outer.variances
        df = inner.groups - outer.groups + 1
        varies = parts[1:, used].std(axis=1) > least[1:]
        step = ResidualStep(parts[0], parts[1:][varies], weights, hidden[1:][varies])
        is_left = step.adjusted.values[used].std() > least[0]
        if is_left and df - len(step.function_means) >= _FEWEST_DF:
            steps[f"level {level}"] = step
    return steps
