"""Matched sets as sampling units.

A row's score residual is measured against its stratum's other rows. In a stratum of
``m`` rows, taking them as independent loses about ``1 / m`` of the variance.
"""

from __future__ import annotations

import numpy as np

from ...core._covariance import SamplingUnits
from ...core._types import Array, FitError
from ...inputs._groupings import first_rows

SMALL_STRATUM = 20
_MATERIAL_SHARE = 0.05
# With fewer units than this, a sandwich over them is too noisy to be a remedy.
_FEWEST_UNITS = 10


def small_strata_matter(
    strata: Array | None, status: Array, counts: Array | None = None
) -> bool:
    """Tell whether small strata hold a material share of the events that are compared.

    `strata`, numbered from 0, and `status` are (rows,). `counts` say how much each row
    adds to its stratum's size, so that a person's many rows can count once.
    """
    if strata is None:
        return False
    sizes = np.bincount(strata, counts)[strata[status > 0]]
    sizes = sizes[sizes > 1]
    return bool(len(sizes) and np.mean(sizes <= SMALL_STRATUM) >= _MATERIAL_SHARE)


def splits_small_strata(
    strata: Array | None,
    status: Array,
    sampling: SamplingUnits | None,
    counts: Array | None = None,
) -> bool:
    """Tell whether small strata matter, and one with an event spans several units."""
    if strata is None or not small_strata_matter(strata, status, counts):
        return False
    if sampling is None:
        return True
    assert sampling.unit is not None
    return bool(
        (_merged(strata, status, sampling.unit, None, counts) != sampling.unit).any()
    )


def with_small_strata_whole(
    strata: Array | None,
    status: Array,
    sampling: SamplingUnits | None,
    time: Array | None = None,
    counts: Array | None = None,
) -> SamplingUnits | None:
    """Return units in which each small stratum has the unit of its first event's row.

    `strata`, `status` and `time` are (rows,). Of tied events the lowest unit is first.
    `sampling` itself comes back if it needs no change, or too few units would be left.
    """
    if strata is None or not splits_small_strata(strata, status, sampling, counts):
        return sampling
    if sampling is None:
        small = np.bincount(strata)[strata] <= SMALL_STRATUM
        unit = np.where(small, strata, strata.max() + 1 + np.arange(len(strata)))
    else:
        assert sampling.unit is not None
        unit = _merged(strata, status, sampling.unit, time, counts)
    used, codes = np.unique(unit, return_inverse=True)
    if len(used) < min(_FEWEST_UNITS, sampling.units if sampling else _FEWEST_UNITS):
        return sampling
    if sampling is None or sampling.stratum is None:
        return SamplingUnits.of_clusters(codes)
    try:
        return SamplingUnits.of_survey(unit, sampling.stratum, sampling.lonely)
    except FitError:  # no degrees of freedom would be left
        return sampling


def _merged(
    strata: Array, status: Array, unit: Array, time: Array | None, counts: Array | None
) -> Array:
    """Return the rows' units, (rows,), with small strata moved to their first event."""
    sizes = np.bincount(strata, counts)
    events = np.flatnonzero((status > 0) & (sizes[strata] <= SMALL_STRATUM))
    keys = [unit[events]] if time is None else [unit[events], time[events]]
    events = events[np.lexsort(keys)]
    moved, first = np.unique(strata[events], return_index=True)
    target = np.full(len(sizes), -1)
    target[moved] = unit[events[first]]
    return np.where(target[strata] < 0, unit, target[strata])


def check_matched(sets: Array, weights: Array) -> None:
    """Refuse weights that differ within a set, which has one likelihood."""
    if not np.allclose(weights, weights[first_rows(sets)][sets], rtol=1e-9):
        raise ValueError(
            "The weights vary within a matched set, and conditional logistic "
            "regression "
            "weights whole sets. Give each set one weight, or leave the weights out."
        )


def sets_note(sets: Array, cases: Array) -> str:
    """Count the sets that the outcome model uses, and those that it leaves out."""
    sizes, counts = np.bincount(sets), np.bincount(sets, cases)
    used = (counts > 0) & (counts < sizes)
    note = f"Matched sets: {used.sum()}."
    if several := np.count_nonzero(used & (counts > 1)):
        note += f" The {several} with several cases have the exact likelihood."
    if not used.all():
        note += (
            f" Left out of the outcome model: {(counts == 0).sum()} sets with no case "
            f"and {(counts == sizes).sum()} with no control, of {sizes[~used].sum()} "
            "rows in all, which still serve the calibration."
        )
    return note


def units_of_sets(
    sets: Array, cases: Array, units: SamplingUnits | None
) -> SamplingUnits:
    """Return units that hold whole sets. A set that spans several joins its case's."""
    if units is None:
        return SamplingUnits.of_clusters(sets)
    assert units.unit is not None
    order = np.lexsort((units.unit, -cases))
    unit = units.unit[order[first_rows(sets[order])]][sets]
    if units.stratum is None:
        return SamplingUnits.of_clusters(np.unique(unit, return_inverse=True)[1])
    return SamplingUnits.of_survey(unit, units.stratum, units.lonely)
