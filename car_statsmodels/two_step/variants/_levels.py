"""A route's regression, taken apart into one within groups and one between them.

A mixed model weights the two kinds of difference unequally. A residual that is
uncorrelated with the observed exposure over all the rows is then correlated with it
under the model's weights, unless it is uncorrelated at each level on its own.
"""

from __future__ import annotations

import numpy as np

from ...core._types import Array
from ...core._whitening import less_group_means
from ..calibration._residual_step import ResidualStep

# Under this share of a column's standard deviation, a part of it is rounding.
_ROUNDING = 1e-6
# The outcome model needs these degrees of freedom at a level: one for the residual's
# coefficient, and the others for its variances.
_FEWEST_DF = 3


def residuals_by_level(
    columns: Array, variances: Array, weights: Array, groups: Array
) -> dict[str, ResidualStep]:
    """Regress the first of some columns on the rest, within and between the groups.

    `columns` are (columns, rows), and `variances` are those of their undetected values.
    A level is left out if the first column leaves no residual there.
    """
    sizes, used = np.bincount(groups, weights > 0).clip(1), weights > 0
    count = len(np.unique(groups[used]))
    deviations = less_group_means(columns, weights, groups)
    mean_variances = variances - less_group_means(variances, weights, groups)
    of_means = mean_variances / sizes[groups]
    levels = {
        "within": (deviations, variances - of_means, used.sum() - count + 1),
        "between": (columns - deviations, of_means, count),
    }
    least, steps = _ROUNDING * columns[:, used].std(axis=1), {}
    for level, (parts, hidden, df) in levels.items():
        varies = parts[1:, used].std(axis=1) > least[1:]
        step = ResidualStep(parts[0], parts[1:][varies], weights, hidden[1:][varies])
        is_left = step.adjusted.values[used].std() > least[0]
        if is_left and df - len(step.function_means) >= _FEWEST_DF:
            steps[level] = step
    return steps
