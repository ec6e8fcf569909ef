"""Geometric means and percentiles, with intervals that follow the design.

Each estimate is, or is found from, a weighted mean ``m = sum_i p_i v_i``, where the
shares p add up to 1 over a domain. Row i's influence on it is ``p_i (v_i - m)``, plus
its influence through step 1 if v is made from adjusted values.

For a geometric mean, v is the log. For a percentile, v marks the values up to it, and
Woodruff's interval takes the quantiles at the two ends of the interval for that share.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from ...core._covariance import SamplingUnits, covariance
from ...core._types import Array, FitError
from ..limits._undetected import Adjusted
from ._first_step import FirstStep


class ScaledValues(NamedTuple):
    """One variable on one scale, in the rows that have it."""

    values: Adjusted
    step: FirstStep | None = None  # if the values are adjusted by it
    stated_at: Array | None = None  # the basis at the confounder that they are put at


class Domain:
    """Estimates over some of a variable's rows, with errors under the whole design."""

    def __init__(
        self,
        weights: Array,
        present: Array,
        sampling: SamplingUnits | None,
        alpha: float,
    ) -> None:
        """`weights` are 0 outside the domain, in the rows that are `present`."""
        self.share = weights / weights.sum()
        self.present, self.sampling = present, sampling
        used, nobs = np.zeros(len(present), bool), int(np.count_nonzero(weights))
        used[present] = weights > 0
        try:
            df = sampling.narrowed(used).df if sampling else nobs - 1
        except FitError:
            df = 0
        self.critical = stats.t.isf(alpha / 2, df) if df else np.nan
        self.factor = (
            1.0 if sampling else np.sqrt(present.sum() / max(present.sum() - 1, 1))
        )

    def half_width(
        self, values: Array, scale: ScaledValues, slopes: Array, by_points: bool = False
    ) -> float:
        """Return the half-width of the interval for the mean of some `values`.

        `slopes` are their derivatives in the log adjusted values. Both are (rows,).
        """
        influence = self.share * (values - values @ self.share)
        if (step := scale.step) is not None:
            slopes, by_errors = slopes * self.share, None
            if by_points and len(rows := scale.values.rows):
                by_errors = np.zeros((4, len(slopes)))
                by_errors[:, rows] = (
                    step.point_derivatives().mean(axis=1) * slopes[rows]
                )
            influence += step.influence_on_statistic(
                slopes, by_errors, stated_at=scale.stated_at
            )
        whole = np.zeros((1, len(self.present)))
        whole[:, self.present] = influence
        error = float(np.sqrt(covariance(whole, self.sampling)[0, 0]))
        return self.critical * self.factor * error

    def geometric_mean(self, scale: ScaledValues) -> dict[str, float]:
        """Return the geometric mean, its interval and SD, if all are positive."""
        x = scale.values
        columns = "geometric_mean", "conf_low", "conf_high", "geometric_sd"
        inside = np.where(self.share > 0, x.values, 1.0)
        if inside.min() <= 0:
            return dict.fromkeys(columns, np.nan)
        logs = np.log(inside)
        half = self.half_width(
            logs, scale, 1 / inside if x.additive else np.ones(len(logs)), True
        )
        mean, (values, shares) = logs @ self.share, x.spread_out(self.share)
        with np.errstate(invalid="ignore", divide="ignore"):
            squares = (np.log(values[shares > 0]) - mean) ** 2 @ shares[shares > 0]
            spread = np.sqrt(squares / (1 - self.share @ self.share))
        return dict(zip(columns, np.exp([mean, mean - half, mean + half, spread])))

    def percentiles(self, scale: ScaledValues, wanted: Array) -> Iterator[Array]:
        """Yield each percentile with Woodruff's interval, as ``svyquantile`` does."""
        x = scale.values
        values, weights = x.spread_out(self.share)
        order = np.flatnonzero(weights > 0)[values[weights > 0].argsort()]
        values, reached = values[order], weights[order].cumsum()
        wide = (x.values.std() if x.additive else 1.0) / np.sqrt(len(x.values))

        def quantile(share: float) -> float:
            return (
                values[reached.searchsorted(share - 1e-12)]
                if 0 <= share <= reached[-1]
                else np.nan
            )

        def under(x: Adjusted, cut: float) -> Array:
            shares = 1.0 * (x.values <= cut)
            shares[x.rows] = (x.points <= cut).mean(axis=0)
            return shares

        for percentile in wanted:
            cut = quantile(percentile / 100)
            below, slopes = under(x, cut), np.empty(0)
            if scale.step is not None:
                slopes = (under(x.moved(wide), cut) - under(x.moved(-wide), cut)) / (
                    2 * wide
                )
            share, half = below @ self.share, self.half_width(below, scale, slopes)
            yield np.array([cut, quantile(share - half), quantile(share + half)])
