"""Matched sets: their checks, their count, and the units that they make."""

from __future__ import annotations

import numpy as np

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ..inputs._repeated import first_rows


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
