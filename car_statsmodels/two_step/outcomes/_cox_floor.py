"""A floor under Cox's sandwich, and warnings, where a few rows decide.

A level's score residuals sum to zero at the estimate, so in a rare level they are
too small, and for one person they vanish. The model-based variance does not use them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from ..._messages import some
from ...core._covariance import SamplingUnits
from ...core._types import Array
from ._cox import Cox
from ._rare_levels import RARE_LEVEL, RareLevel, rare_levels
from ._small_strata import SMALL_STRATUM, splits_small_strata

# Ratios of variances: a rise worth a note, one worth a warning if it is withheld,
# and the share of the model-based variance below which a sandwich is suspect.
_VISIBLE, _MATERIAL, _FAR_BELOW = 1.001, 1.2, 0.5
# With fewer rows in a level, its estimate is too far from normal for any variance.
_TINY_LEVEL = 5


class Checked(NamedTuple):
    """A covariance, (columns, columns), and what the user should know about it."""

    cov: Array
    cautions: tuple[str, ...]
    notes: tuple[str, ...]


def checked_covariance(
    outcome: Cox,
    cov: Array,
    sampling: SamplingUnits | None,
    variables: Sequence[set[str]],
    floor: bool,
) -> Checked:
    """Raise the sandwich `cov` for rare levels if `floor`, and warn where it is short.

    `variables` names those that each column reads.
    """
    model, names = outcome.model_covariance(), np.array(outcome.names, object)
    levels = rare_levels(outcome.exog, _counted(outcome, sampling), variables)
    floored = cov + _shortfall(outcome, cov, model, [x.directions for x in levels])
    before, after = np.diag(cov), np.diag(floored)
    cautions, notes = [], []
    if floor and (raised := after > _VISIBLE * before).any():
        notes.append(
            f"A level has under {RARE_LEVEL} rows, too few for a robust variance, so "
            f"the model-based one is a floor for {some(names[raised])}."
        )
    if not floor and (short := after > _MATERIAL * before).any():
        cautions.append(
            f"The standard errors of {some(names[short])} are too small: a level has "
            f"under {RARE_LEVEL} rows, too few for a robust variance. Leave cov_type "
            "out, which allows for that, or pool levels."
        )
    if floor and (tiny := [x for x in levels if x.size < _TINY_LEVEL]):
        cautions.append(_tiny_levels(names, tiny, np.sqrt(after)))
    # Few units make a sandwich noisy, and so sometimes small by chance.
    chance = stats.chi2.ppf(0.05, sampling.df) / sampling.df if sampling else 1.0
    if splits_small_strata(outcome.sets.strata, outcome.sets.status, sampling):
        cautions.append(_split_strata(floor))
    elif (low := after < _FAR_BELOW * chance * np.diag(model)).any():
        cautions.append(_far_below(names[low], (after / np.diag(model))[low].min()))
    return Checked(floored if floor else cov, tuple(cautions), tuple(notes))


def _counted(outcome: Cox, sampling: SamplingUnits | None) -> Array:
    """Return the weights, with 0 in rows that only continue another row's follow-up."""
    sets, weights = outcome.sets, outcome.weights
    if sampling is None or not sets.has_entry:
        return weights
    rows = np.flatnonzero((weights > 0) & (sets.last > sets.first))
    keys = sampling.unit[rows], outcome.params @ outcome.exog[:, rows]  # type: ignore[index]
    order = np.lexsort((sets.first[rows], *keys))
    unit, linear, rows = keys[0][order], keys[1][order], rows[order]
    continues = (np.diff(unit) == 0) & np.isclose(linear[1:], linear[:-1], 1e-12, 0)
    continues &= sets.first[rows[1:]] == sets.last[rows[:-1]]
    if not continues.any():
        return weights
    counted = np.zeros(len(weights))
    counted[rows[np.r_[True, ~continues]]] = 1
    return counted


def _shortfall(
    outcome: Cox, cov: Array, model: Array, directions: Sequence[Array]
) -> Array:
    """Return what to add to `cov` so that no level's score varies less than by `model`.

    Each of `directions` is (columns, directions), and only they are changed.
    """
    added = np.zeros_like(cov)
    units = np.sqrt(np.diag(outcome.inverse))
    scaled_inverse = outcome.inverse / units / units[:, None]
    for level in directions:
        # `reader` gives the level's own coefficients from all the params.
        reader = np.linalg.solve(scaled_inverse, level / units[:, None]).T / units
        reader = np.linalg.solve(reader @ level, reader)
        wanted, actual = reader @ model @ reader.T, reader @ cov @ reader.T
        shares, vectors = linalg.eigh(actual, wanted)
        missing = level @ wanted @ vectors * np.sqrt(np.maximum(1 - shares, 0))
        added += missing @ missing.T
    return added


def _tiny_levels(names: Array, levels: Sequence[RareLevel], errors: Array) -> str:
    """Word the warning for the columns, of standard `errors`, that tiny levels move."""
    moves = np.abs(np.hstack([level.directions for level in levels])) / errors[:, None]
    moved = (moves > 0.1 * moves.max(axis=0)).any(axis=1)
    return (
        f"The standard errors of {some(names[moved])} rest on a level of under "
        f"{_TINY_LEVEL} rows, so the intervals and p-values are rough. Pool levels."
    )


def _split_strata(floor: bool) -> str:
    """Word the warning that small strata are not sampling units."""
    remedy = (
        "They are too few to be taken as units. Pool them, or use more data."
        if floor
        else "Leave cov_type out, which takes each as one unit."
    )
    return (
        "The standard errors are too small: they take the rows of a stratum as "
        f"independent, and many events are in strata of {SMALL_STRATUM} rows or "
        f"fewer. {remedy}"
    )


def _far_below(names: Array, share: float) -> str:
    """Word the warning that a sandwich is only a `share` of the model's variance."""
    return (
        f"The robust standard errors of {some(names)} are as little as "
        f"{np.sqrt(max(share, 0)):.0%} of the model-based ones, so the intervals may "
        "be too short. A few rows probably decide them: take the log of a skewed "
        "predictor, pool rare values, or compare with bootstrap()."
    )
