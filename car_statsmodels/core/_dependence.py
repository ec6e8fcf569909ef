"""How much less the rows say when those of a cluster, or of a PSU, are alike."""

from __future__ import annotations

import numpy as np

from ._covariance import SamplingUnits, covariance
from ._types import Array

# Two rows count in full once their squared distance is this, on a scale where
# unrelated rows are 1.6 apart. That is about a correlation of 0.8.
_APART = 0.3


def design_effects(influence: Array, sampling: SamplingUnits) -> Array:
    """Return each estimate's variance over that for independent rows, at least 1.

    `influence` has one row an estimate and one column a row of data.
    """
    independent = np.einsum("ri,ri->r", influence, influence) + 1e-300
    return np.maximum(covariance(influence, sampling).diagonal() / independent, 1.0)


def mean_design_effect(
    scores: Array, functions: Array, sampling: SamplingUnits
) -> float:
    """Return the mean design effect of the sums of each score times each function.

    A chi-squared statistic of those sums is divided by it, as Rao and Scott do. Both
    arrays have one column a row of data.
    """
    effects = []
    for score in scores:
        products = score * functions
        # What all rows share is the signal that the statistic looks for.
        products -= products.mean(axis=1, keepdims=True)
        effects.append(design_effects(products, sampling))
    return float(np.mean(effects))


def repeats_in_cells(
    variables: Array, confounder: Array, cells: Array, sampling: SamplingUnits
) -> int:
    """Return how many rows count as one, because they nearly copy each other.

    A row is a copy as far as its `variables`, one column each, are closer to those of
    the row before it in its unit and cell than neighbours from two units are.
    """
    unit = sampling.unit
    assert unit is not None
    order = np.lexsort((confounder, unit))
    together = (np.diff(unit[order]) == 0) & (cells[order[1:]] == cells[order[:-1]])
    if not together.any():
        return 1
    within = np.diff(variables[order], axis=0)[together]
    order = np.lexsort((unit, confounder))
    between = np.diff(variables[order], axis=0)[np.diff(unit[order]) != 0]
    scale = np.abs(between).mean(axis=0)
    if not scale.all():
        return 1
    own, by_chance = (
        np.minimum(((gaps / scale) ** 2).mean(axis=1) / _APART, 1.0).mean()
        for gaps in (within, between)
    )
    copies = together.sum() * max(1 - own / by_chance, 0.0)
    return round(len(unit) / (len(unit) - copies))
