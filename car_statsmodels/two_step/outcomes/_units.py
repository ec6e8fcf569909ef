"""Matched sets and small strata as sampling units.

A row's score residual is measured against its set's other rows. In a set of ``m`` rows,
taking them as independent loses about ``1 / m`` of the variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core._covariance import FEWEST_UNITS, SamplingUnits, renumbered
from ...core._types import Array, FitError

SMALL_STRATUM = 20
_MATERIAL_SHARE = 0.05


def units_of_sets(
    sets: Array, cases: Array, used: Array, risk: Array, sampling: SamplingUnits | None
) -> SamplingUnits:
    """Return units that hold whole sets. A set that spans several joins its case's.

    The arrays are (rows,), and `used` marks the rows that the outcome is fitted to. Of
    several cases, the one of highest `risk` leads, so the rows' order does not matter.
    """
    if sampling is None:
        return SamplingUnits.of_clusters(sets)
    assert sampling.unit is not None
    order = np.lexsort((sampling.unit, -risk, -cases, ~used))
    return _with_units(sampling, _leaders_units(sets, order, sampling.unit))


class Strata(NamedTuple):
    """The baseline strata of Cox's model. Each array is (rows,)."""

    codes: Array  # numbered from 0
    status: Array
    time: Array
    risk: Array  # the linear predictor, which breaks ties in time
    used: Array  # whether the outcome is fitted to the row
    counts: Array  # 1 in a person's first row used in a stratum, and else 0

    @property
    def _sizes(self) -> Array:
        """The number of people in each row's stratum."""
        return np.bincount(self.codes, self.counts)[self.codes]

    def are_split_by(self, sampling: SamplingUnits | None) -> bool:
        """Tell whether small strata hold many events, and one spans several units."""
        sizes = self._sizes[self.status & self.used]
        sizes = sizes[sizes > 1]
        if not len(sizes) or np.mean(sizes <= SMALL_STRATUM) < _MATERIAL_SHARE:
            return False
        return sampling is None or (self._merged(sampling) != sampling.unit).any()

    def kept_whole(self, sampling: SamplingUnits | None) -> SamplingUnits | None:
        """Return units in which each small stratum has the unit of its first event.

        `sampling` itself comes back if it needs no change, or too few would be left.
        """
        if not self.are_split_by(sampling):
            return sampling
        unit, fewest = self._merged(sampling), FEWEST_UNITS
        if sampling is not None:
            fewest = min(fewest, sampling.narrowed(self.used).units)
        if len(np.unique(unit[self.used])) < fewest:
            return sampling
        try:
            return _with_units(sampling, unit)
        except FitError:  # no degrees of freedom would be left
            return sampling

    def _merged(self, sampling: SamplingUnits | None) -> Array:
        """Return each row's unit, with every small stratum in one."""
        small = self.used & (self._sizes <= SMALL_STRATUM)
        if sampling is None:
            return np.where(small, self.codes, len(small) + np.arange(len(small)))
        assert sampling.unit is not None
        events = np.flatnonzero(small & self.status)
        keys = np.array([sampling.unit, -self.risk, self.time])
        order = events[np.lexsort(keys[:, events])]
        merged = _leaders_units(self.codes, order, sampling.unit)
        return np.where(small, merged, sampling.unit)


def _leaders_units(groups: Array, order: Array, unit: Array) -> Array:
    """Give every row the unit of its group's first row in `order`, if it has one."""
    led, first = np.unique(groups[order], return_index=True)
    target = np.full(groups.max() + 1, -1)
    target[led] = unit[order[first]]
    return np.where(target[groups] < 0, unit, target[groups])


def _with_units(sampling: SamplingUnits | None, unit: Array) -> SamplingUnits:
    """Return the same clusters or survey, with the rows in other units."""
    if sampling is None:
        return SamplingUnits.of_clusters(renumbered(unit))
    return sampling.with_units(unit)
