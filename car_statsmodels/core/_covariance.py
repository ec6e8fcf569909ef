"""From each row's influence to a covariance: the one place where that is done.

An influence matrix has one row an estimate and one column a row of data. The joint
test of several estimates is here too, since it rests on that covariance's df.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from ._types import Array, FitError

# Above this leverage a row is fitted exactly, and its residual says nothing.
FULL_LEVERAGE = 1 - 1e-7
# With fewer units than this, a sandwich over them is too noisy to trust.
FEWEST_UNITS = 10


@dataclass(frozen=True)
class SamplingUnits:
    """Rows drawn in units: clusters, or a survey's primary sampling units (PSUs).

    A survey's PSUs all stay in the design. Those with no row used count as zeros.

    Two-way clusters have a `second` grouping. Then `units` counts whichever grouping
    has fewer, and work that needs a single grouping takes the first.
    """

    unit: Array | None  # of each row used, until the rows are removed
    units: int  # those with rows used
    stratum: Array | None = None  # of each of a survey's PSUs
    strata: int = 0  # those with rows used; 0 for clusters
    lonely: str = "raise"  # how a stratum of one PSU counts
    second: Array | None = None  # each row's cluster in that grouping

    @classmethod
    def of_clusters(cls, groups: Array) -> SamplingUnits:
        """Describe clusters, from `groups` numbered from 0 with no gaps.

        They are (rows,), or (rows, 2) for two-way clusters.
        """
        units = int(groups.max(axis=0).min()) + 1
        if units < 2:
            raise FitError(
                "cov_type='cluster' needs at least 2 groups, and there is 1."
            )
        if groups.ndim == 1:
            return cls(groups, units)
        return cls(groups[:, 0].copy(), units, second=groups[:, 1].copy())

    @classmethod
    def of_survey(cls, unit: Array, stratum: Array, lonely: str) -> SamplingUnits:
        """Describe a survey, from each row's PSU and each PSU's stratum."""
        used = np.flatnonzero(np.bincount(unit))
        strata = np.count_nonzero(np.bincount(stratum[used]))
        if len(used) == strata:
            raise FitError(
                "The survey has no degrees of freedom: no stratum has rows used in "
                "more than one PSU, so the variance cannot be estimated. Pool strata, "
                "or widen the subset."
            )
        return cls(unit, len(used), stratum, int(strata), lonely)

    @property
    def is_survey(self) -> bool:
        return self.strata > 0

    @property
    def df(self) -> int:
        return self.units - max(self.strata, 1)

    @property
    def size(self) -> int:
        """The number of units, empty ones included."""
        if self.second is not None and self.unit is not None:
            return int(self.unit.max()) + 1
        return self.units if self.stratum is None else len(self.stratum)

    def without_rows(self) -> SamplingUnits:
        return replace(self, unit=None, stratum=None, second=None)

    def narrowed(self, keep: Array) -> SamplingUnits:
        """Return the same design, with fewer rows used."""
        assert self.unit is not None
        if keep.all():
            return self
        return self.with_units(self.unit[keep], keep)

    def with_units(
        self, unit: Array, keep: Array | slice = slice(None)
    ) -> SamplingUnits:
        """Return the same kind of design, with the rows `keep` in other units."""
        if self.stratum is not None:
            return self.of_survey(unit, self.stratum, self.lonely)
        if self.second is None:
            return self.of_clusters(renumbered(unit))
        return self.of_clusters(np.c_[renumbered(unit), renumbered(self.second[keep])])

    @cached_property
    def _ways(self) -> list[SamplingUnits]:
        """Two-way clusters' first grouping, their second, and their combinations."""
        assert self.unit is not None and self.second is not None
        cells = renumbered(self.second * self.size + self.unit)
        return [self.of_clusters(x) for x in (self.unit, self.second, cells)]

    def _peers(self) -> Array:
        """Count, for each PSU, the PSUs in its stratum."""
        assert self.stratum is not None
        return np.bincount(self.stratum)[self.stratum]

    def sums(self, values: Array) -> Array:
        """Add up `values`, (estimates, rows), in each unit: (estimates, units)."""
        assert self.unit is not None
        return np.array([np.bincount(self.unit, row, self.size) for row in values])

    def covariance(self, influence: Array) -> Array:
        """Return the sandwich over the units, from (estimates, rows) of influence."""
        if self.second is not None:
            return _two_way(*(way.covariance(influence) for way in self._ways))
        return self.covariance_of_sums(self.sums(influence))

    def covariance_of_sums(self, sums: Array) -> Array:
        """Return the covariance, from sums of influence: (estimates, units)."""
        if self.stratum is None:
            return sums @ sums.T * self.units / (self.units - 1)
        peers = self._peers()
        totals = np.array([np.bincount(self.stratum, row) for row in sums])
        # A lonely PSU is its own mean if certain, and is measured from 0 if adjusted.
        centred = (peers > 1) | (self.lonely != "adjust")
        deviations = sums - totals[:, self.stratum] * (centred / peers)
        deviations *= np.sqrt(peers / np.maximum(peers - 1, 1))
        return deviations @ deviations.T

    def own_squares(self, influence: Array) -> Array:
        """Return the part of `covariance` that multiplies a row by itself."""
        if self.second is not None:
            first, second, cells = (way.own_squares(influence) for way in self._ways)
            return first + second - cells
        if self.stratum is None:
            return influence @ influence.T * self.units / (self.units - 1)
        counted = (self._peers() > 1) | (self.lonely == "adjust")
        return (influence * counted[self.unit]) @ influence.T

    def resample(self, rng: np.random.Generator) -> Array:
        """Draw what a bootstrap resample multiplies each row's weight by.

        In a stratum of ``m`` PSUs, Rao and Wu draw ``m - 1`` and scale up the weights.
        """
        if self.second is not None:
            raise ValueError(
                "Two-way clusters cannot be resampled, since every row is in two. Use "
                "the fit's own intervals, or bootstrap a fit with one column of groups."
            )
        if self.stratum is None:
            return _draws(self.units, rng)[self.unit]
        sizes, peers = np.bincount(self.stratum), self._peers()
        draws = np.maximum(sizes - 1, 0)
        firsts = (sizes.cumsum() - sizes).repeat(draws)
        drawn = firsts + rng.integers(sizes.repeat(draws))
        chosen = self.stratum.argsort(kind="stable")[drawn]
        counts = np.bincount(chosen, minlength=self.size)
        times, lonely = counts * peers / np.maximum(peers - 1, 1), peers == 1
        is_adjusted = self.lonely == "adjust"
        times[lonely] = 2 * rng.integers(2, size=lonely.sum()) if is_adjusted else 1
        return times[self.unit]


def renumbered(codes: Array) -> Array:
    """Number some groups from 0 with no gaps, in their order."""
    return np.unique(codes, return_inverse=True)[1]


def _two_way(first: Array, second: Array, cells: Array) -> Array:
    """Combine the sandwiches over two groupings, and over their combinations.

    Cameron, Gelbach and Miller's ``first + second - cells`` can give a contrast a
    negative variance. Such a direction gets the mean of the first two instead. Each
    estimate keeps its own variance if that is positive, which is then statsmodels'.
    """
    cov, mean = first + second - cells, (first + second) / 2
    scale = np.sqrt(mean.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(mean / scale / scale[:, None])
    vectors, roots = vectors[:, values > 1e-10], np.sqrt(values[values > 1e-10])
    whiten, colour = (vectors / roots).T / scale, scale[:, None] * vectors * roots
    ratios, axes = np.linalg.eigh(whiten @ cov @ whiten.T)
    added = colour @ axes[:, ratios <= 0] * np.sqrt(1 - ratios[ratios <= 0])
    mended = cov + added @ added.T
    ratios = cov.diagonal() / (mended.diagonal() + 1e-300)
    back = np.sqrt(np.where(ratios > 0, ratios, 1.0))
    return mended * back * back[:, None]


def covariance(influence: Array, sampling: SamplingUnits | None) -> Array:
    """Return the sandwich. Without `sampling` the rows are independent."""
    if sampling is None:
        return influence @ influence.T
    return sampling.covariance(influence)


def covariance_by_chunks(
    chunks: Iterable[Array], sampling: SamplingUnits | None
) -> Array:
    """Do as `covariance` does, without holding independent rows' influence at once."""
    if sampling is None:
        return np.asarray(sum(chunk @ chunk.T for chunk in chunks))
    return sampling.covariance(np.hstack(list(chunks)))


def resample(
    nobs: int, sampling: SamplingUnits | None, rng: np.random.Generator
) -> Array:
    return _draws(nobs, rng) if sampling is None else sampling.resample(rng)


def _draws(units: int, rng: np.random.Generator) -> Array:
    return np.bincount(rng.integers(units, size=units), minlength=units)


def residual_scale(cov_type: str, leverage: Array, df_ratio: Array | float) -> Array:
    """Return what residuals are multiplied by, as for OLS; 0 if fitted exactly."""
    usable = leverage < FULL_LEVERAGE
    if cov_type in ("HC2", "HC3"):
        left = np.maximum(1 - leverage, 1 - FULL_LEVERAGE)
        return usable / (np.sqrt(left) if cov_type == "HC2" else left)
    return usable * (1.0 if cov_type in ("HC0", "survey") else np.sqrt(df_ratio))


def wald(estimate: Array, cov: Array) -> float:
    """Return the chi-squared statistic that a vector is zero, whatever its units."""
    scale = np.sqrt(cov.diagonal()) + 1e-300
    z = estimate / scale
    return float(z @ np.linalg.pinv(cov / scale / scale[:, None], hermitian=True) @ z)


def hotelling_scaling(size: float, df: float) -> tuple[float, float]:
    """Return the factor on a Wald test's F, and its denominator's df, by Hotelling.

    The test has `size` constraints, and their covariance has `df` degrees of freedom.
    If those are too few, the factor is NaN.
    """
    df_denom = df - size + 1
    return (df_denom / df, df_denom) if df_denom > 0 else (np.nan, 0)


def hotelling(estimate: Array, cov: Array, df: float) -> dict[str, float]:
    """Test by F that a vector is zero, from a covariance on `df` degrees of freedom.

    It is NaN if those are fewer than the vector's length.
    """
    size = len(estimate)
    factor, df_denom = hotelling_scaling(size, df)
    statistic = wald(estimate, cov) / size * factor
    return {
        "statistic": statistic,
        "df_num": size,
        "df_denom": df_denom,
        "pvalue": stats.f.sf(statistic, size, df_denom),
    }


def joint_test(estimate: Array, cov: Array, df: float | None) -> tuple[float, float]:
    """Return the statistic and p-value of `hotelling`, or with no `df`, of `wald`."""
    if df is None:
        statistic = wald(estimate, cov)
        return statistic, float(special.chdtrc(len(estimate), statistic))
    test = hotelling(estimate, cov, df)
    return test["statistic"], test["pvalue"]
