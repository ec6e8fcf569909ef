"""From each row's influence to a covariance: the one place where that is done.

An influence matrix has one row an estimate and one column a row of data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ._types import Array, FitError

# Above this leverage a row is fitted exactly, and its residual says nothing.
FULL_LEVERAGE = 1 - 1e-7


@dataclass(frozen=True)
class Sampling:
    """Rows drawn in units: clusters, or a survey's primary sampling units."""

    unit: Array | None  # of each row used, until the rows are removed
    units: int  # those with rows used

    @classmethod
    def of_clusters(cls, groups: Array) -> Sampling:
        """`groups` are numbered from 0, with no gaps."""
        units = int(groups.max()) + 1
        if units < 2:
            raise FitError(
                "cov_type='cluster' needs at least 2 groups, and there is 1."
            )
        return cls(groups, units)

    @property
    def df(self) -> int:
        return self.units - 1

    def without_rows(self) -> Sampling:
        return replace(self, unit=None)

    def sums(self, influence: Array) -> Array:
        """One column a unit."""
        assert self.unit is not None
        return np.array([np.bincount(self.unit, row) for row in influence])

    def covariance(self, influence: Array) -> Array:
        sums = self.sums(influence)
        return sums @ sums.T * self.units / (self.units - 1)

    def own_squares(self, influence: Array) -> Array:
        """The part of `covariance` that multiplies a row by itself."""
        return influence @ influence.T * self.units / (self.units - 1)

    def resample(self, rng: np.random.Generator) -> Array:
        """What a bootstrap resample multiplies each row's weight by."""
        return _draws(self.units, rng)[self.unit]


def covariance(influence: Array, sampling: Sampling | None) -> Array:
    """The sandwich. Without `sampling` the rows are independent."""
    if sampling is None:
        return influence @ influence.T
    return sampling.covariance(influence)


def resample(nobs: int, sampling: Sampling | None, rng: np.random.Generator) -> Array:
    return _draws(nobs, rng) if sampling is None else sampling.resample(rng)


def _draws(units: int, rng: np.random.Generator) -> Array:
    return np.bincount(rng.integers(units, size=units), minlength=units)


def residual_scale(cov_type: str, leverage: Array, df_ratio: Array | float) -> Array:
    """What residuals are multiplied by, as for OLS; 0 for rows fitted exactly."""
    usable = leverage < FULL_LEVERAGE
    if cov_type in ("HC2", "HC3"):
        left = np.maximum(1 - leverage, 1 - FULL_LEVERAGE)
        return usable / (np.sqrt(left) if cov_type == "HC2" else left)
    return usable * (1.0 if cov_type == "HC0" else np.sqrt(df_ratio))
