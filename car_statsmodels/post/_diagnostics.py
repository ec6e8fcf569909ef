"""The numbers behind the diagnostic plots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..core._basis import quantiles
from ..core._types import Array
from ..core._whitening import less_fit, with_constant
from ._pictures import AdjustedRows


class Trend(NamedTuple):
    """One variable's statistic in groups of its confounder. Arrays are (groups,)."""

    position: Array  # the group's mean confounder
    value: Array
    error: Array  # its standard error, if the model holds
    overall: float  # what every group would have, but for chance

    @property
    def z(self) -> Array:
        """Each group's distance from the overall value, in standard errors."""
        return (self.value - self.overall) / self.error


class Stability(NamedTuple):
    """Trends by variable. Under the model none changes with the confounder."""

    level: dict[str, Trend]  # the mean less the overall one, in standard deviations
    spread: dict[str, Trend]  # the standard deviation over the overall one
    correlation: dict[str, Trend]  # with the last variable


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
    """Follow each variable's mean, spread and correlation along its confounder.

    If the variables' confounders differ, positions are centiles of each one's own.
    """
    weights, found = rows.weights, Stability({}, {}, {})
    *_, last = (scores := _standardized(rows)).values()
    for name, z in scores.items():
        groups = _Groups(rows, rows.other_confounders.get(name, rows.confounder))
        found.level[name] = groups.trend(groups.means(z), 0.0, z)
        spread = np.sqrt(groups.covariances(z, z))
        found.spread[name] = groups.trend(spread, 1.0, (z**2 - 1) / 2)
        if z is not last:
            overall = float(np.average(z * last, weights=weights))
            spreads = spread * np.sqrt(groups.covariances(last, last))
            influence = z * last - overall * (z**2 + last**2) / 2
            found.correlation[name] = groups.trend(
                groups.covariances(z, last) / (spreads + 1e-300), overall, influence
            )
    return found


def _standardized(rows: AdjustedRows) -> dict[str, Array]:
    """Return each variable less its fit on the covariates, over its standard deviation.

    Positive ones are logged first, so that a few large values do not hide a trend.
    """
    variables, weights = {**rows.variables, **rows.dispersed}, rows.weights
    z = np.array(
        [
            x if name in rows.additive or x.min() <= 0 else np.log(x)
            for name, x in variables.items()
        ]
    )
    z = less_fit(z, with_constant(rows.covariates, weights), weights)
    z /= np.sqrt(z**2 @ weights / len(weights))[:, None] + 1e-300
    return dict(zip(variables, z))


class _Groups:
    """Up to eight groups of a confounder, or its categories. Tiny ones are left out."""

    def __init__(self, rows: AdjustedRows, confounder: Array) -> None:
        self._weights, count = rows.weights, int(np.clip(len(confounder) // 50, 2, 8))
        if rows.other_confounders:
            confounder = 100 * (stats.rankdata(confounder) - 0.5) / len(confounder)
            self._group = groups_of(confounder, count)
        else:
            self._group = confounder_groups(rows, count)
        counts = np.bincount(self._group)
        self._shown, self._counts = counts > 2, counts[counts > 2]
        self._totals = self._sums(self._weights)
        self._position = self.means(confounder)

    def _sums(self, values: Array) -> Array:
        return np.bincount(self._group, values)[self._shown]

    def means(self, values: Array) -> Array:
        """Return each group's weighted mean."""
        return self._sums(values * self._weights) / self._totals

    def covariances(self, first: Array, second: Array) -> Array:
        """Return each group's covariance of two columns, or variance of one."""
        products = self.means(first * second) - self.means(first) * self.means(second)
        products = products.clip(0) if first is second else products
        return products * self._counts / (self._counts - 1)

    def trend(self, value: Array, overall: float, influence: Array) -> Trend:
        """Give a statistic its errors, from each row's `influence` on it.

        Under the model a group is a smaller sample from the same distribution.
        """
        size = np.sqrt(np.average(influence**2, weights=self._weights)) + 1e-300
        error = size * np.sqrt(self._sums(self._weights**2)) / self._totals
        return Trend(self._position, value, error, overall)
