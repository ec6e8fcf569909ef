"""The numbers behind the diagnostic plots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core._basis import quantiles
from ..core._types import Array
from ..core._whitening import less_fit, with_constant
from ._pictures import AdjustedRows


class Trend(NamedTuple):
    """A statistic in groups of the confounder. Rows are variables."""

    names: list[str]
    value: Array
    z: Array  # its distance from the overall one, in that variable's standard errors


class Stability(NamedTuple):
    """Under the model none of these changes with the confounder."""

    position: Array
    level: Trend  # the mean less the overall one, in standard deviations
    spread: Trend  # the standard deviation over the overall one
    correlation: Trend  # with the last variable, less the overall one


def groups_of(values: Array, count: int) -> Array:
    """Numbers for groups of about equal size, with ties together and no gaps."""
    cuts = quantiles(np.sort(values), np.arange(1, count) / count)
    return _renumbered(cuts.searchsorted(values))


def _renumbered(group: Array) -> Array:
    return ((np.bincount(group) > 0).cumsum() - 1)[group]


def confounder_groups(rows: AdjustedRows, count: int) -> Array:
    if rows.axis.categorical:
        return _renumbered(rows.confounder.astype(np.intp))
    return groups_of(rows.confounder, count)


def group_means(group: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """With their standard errors, which take the rows as independent."""
    total = np.bincount(group, weights)
    mean = np.bincount(group, weights * values) / total
    return mean, np.sqrt(
        np.bincount(group, (weights * (values - mean[group])) ** 2)
    ) / total


def residual_means(
    rows: AdjustedRows, group: Array, values: Array
) -> tuple[Array, Array]:
    """Group means of residuals, or of values that hold them, with standard errors.

    A group with no event has no scatter, so working residuals take the model's.
    """
    if rows.precision is None:
        return group_means(group, values, rows.weights)
    weights = rows.weights * rows.precision + 1e-300
    dispersion = weights @ rows.resid**2 / len(weights)
    noise = np.sqrt(dispersion * np.bincount(group, weights * rows.weights))
    return group_means(group, values, weights)[0], noise / np.bincount(group, weights)


def stability(rows: AdjustedRows) -> Stability:
    """Positive variables are logged, so that a few large values do not hide a trend."""
    weights, names = rows.weights, list(rows.variables)
    z = np.array(
        [
            x if name in rows.additive or x.min() <= 0 else np.log(x)
            for name, x in {**rows.variables, **rows.dispersed}.items()
        ]
    )
    # Undistorted predictors may depend on the confounder, so take out their part.
    z = less_fit(z, with_constant(rows.covariates, weights), weights)
    z /= np.sqrt(z**2 @ weights / len(weights))[:, None] + 1e-300
    group = confounder_groups(rows, int(np.clip(len(weights) // 50, 2, 8)))
    total, count = np.bincount(group, weights), np.bincount(group)
    shown = count > 2

    def means(values: Array) -> Array:
        return np.array([np.bincount(group, x * weights) / total for x in values])[
            :, shown
        ]

    # Under the model a group is a smaller sample from the same distribution.
    noise = (np.sqrt(np.bincount(group, weights**2)) / total)[shown]

    def trend(
        names: list[str], value: Array, departure: Array, influence: Array
    ) -> Trend:
        size = np.sqrt(influence**2 @ weights / len(weights))[:, None] + 1e-300
        return Trend(names, value, departure / (size * noise))

    level = means(z)
    spread = np.sqrt(
        np.maximum(means(z**2) - level**2, 1e-30)
        * (count / (count - 1 + ~shown))[shown]
    )
    products = z * z[-1]
    overall = (products @ weights / len(weights))[:, None]
    correlation = (means(products) - level * level[-1]) / (spread * spread[-1])
    correlation = correlation * (count / (count - 1 + ~shown))[shown] - overall
    moves = products - overall * (z**2 + z[-1] ** 2) / 2
    return Stability(
        position=means(rows.confounder[None])[0],
        level=trend(names, level, level, z),
        spread=trend(names, spread, np.log(spread), (z**2 - 1) / 2),
        correlation=trend(names[:-1], correlation[:-1], correlation[:-1], moves[:-1]),
    )
