"""Averages of the bins' coefficients: equations (6) and (7)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import UNDISTORTED, Array, Layout
from ._bins import Bins
from ._moments import Moments, outer
from ._regressions import Regressions, Sweep


@dataclass(frozen=True)
class Averaging:
    """Each design column's averaging weight ``a``: 1, its carrier, or its magnitude."""

    carriers: Array
    absolute: Array
    width: int  # of the values; the moments hold the magnitudes after them

    @classmethod
    def of(cls, layout: Layout, absolute: Array | bool) -> Averaging:
        carriers = np.array(layout.carriers)
        return cls(carriers, (carriers != UNDISTORTED) & absolute, len(layout.names))

    @property
    def magnitudes(self) -> tuple[int, ...]:
        return tuple(self.carriers[self.absolute].tolist())

    @property
    def columns(self) -> Array:
        """Where ``a`` is among the values and magnitudes, for the distorted."""
        columns = self.carriers.copy()
        columns[self.absolute] = self.width + np.arange(len(self.magnitudes))
        return columns

    def of_bins(self, moments: Moments) -> Moments:
        """The moments of ``a``."""
        columns, distorted = self.columns, self.carriers != UNDISTORTED
        mean = np.where(distorted, moments.mean[:, columns], 1.0)
        cross = moments.cross[:, columns[:, None], columns] * outer(distorted[None])
        return Moments(moments.count, moments.weight, mean, cross)


@dataclass(frozen=True)
class Estimate:
    params: Array
    shares: Array  # S_jr / T_r: bin j's part in coefficient r
    deviations: Array  # (b_jr - gamma_r) / T_r


def average(bin_params: Array, averaging_weights: Moments) -> Estimate:
    """Equation (6) where ``a`` is 1, and equation (7) where it is the predictor."""
    sums = averaging_weights.weight[:, None] * averaging_weights.mean
    totals = sums.sum(axis=0)
    shares = sums / totals
    params = (shares * bin_params).sum(axis=0)
    return Estimate(params, shares, (bin_params - params) / totals)


@dataclass(frozen=True)
class BinnedEstimate:
    """An estimate, with all that its covariances need besides the rows."""

    layout: Layout
    bins: Bins
    averaging: Averaging
    moments: Moments
    regressions: Regressions
    averaging_weights: Moments
    estimate: Estimate

    @classmethod
    def of(
        cls, sweep: Sweep, bins: Bins, averaging: Averaging, detrend: bool
    ) -> BinnedEstimate:
        moments, regressions = sweep.moments, sweep.solve(detrend)
        a = averaging.of_bins(moments)
        estimate = average(regressions.bin_params, a)
        return cls(sweep.layout, bins, averaging, moments, regressions, a, estimate)
