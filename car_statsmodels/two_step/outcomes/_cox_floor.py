"""A floor under Cox's sandwich, and warnings, where a few rows decide.

A level's score residuals sum to zero at the estimate, so in a rare level they are
too small, and for one person they vanish. The model-based variance does not use them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from ..._messages import some
from ...core._covariance import SamplingUnits
from ...core._rows import short_chunks
from ...core._types import Array
from ...core._whitening import whitening
from ...exceptions import CARWarning, InferenceWarning
from ._cox import Cox
from ._units import SMALL_STRATUM

# Ratios of variances: a rise worth a note, one worth a warning if it is withheld,
# and the share of the model-based variance below which a sandwich is suspect.
_VISIBLE, _MATERIAL, _FAR_BELOW = 1.001, 1.2, 0.5
# With fewer rows in a level, its estimate is too far from normal for any variance.
_TINY_LEVEL = 5
RARE_LEVEL = 30
_WHOLE = 1 - 1e-8


class Checked(NamedTuple):
    """A covariance, (columns, columns), and what the user should know about it."""

    cov: Array
    cautions: tuple[CARWarning, ...] = ()
    notes: tuple[str, ...] = ()


def checked_covariance(
    outcome: Cox,
    cov: Array,
    sampling: SamplingUnits | None,
    variables: Sequence[set[str]],
    floor: bool,
    split: bool,
) -> Checked:
    """Raise the sandwich `cov` for rare levels if `floor`, and warn where it is short.

    `variables` names those that each column reads. `split` says that the units cut
    through small strata.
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
    if split:
        cautions.append(_split_strata(floor))
    else:
        cautions += _far_below_model(outcome, after / np.diag(model), sampling)
    warnings = tuple(map(InferenceWarning, cautions))
    return Checked(floored if floor else cov, warnings, tuple(notes))


def _split_strata(is_default: bool) -> str:
    """Word the warning for units that cut through small strata."""
    remedy = "Leave cov_type out, which takes each as one unit."
    if is_default:
        remedy = "They are too few to be taken as units. Pool them, or use more data."
    return (
        "The standard errors are too small: they take the rows of a stratum as "
        f"independent, and many events are in strata of {SMALL_STRATUM} rows or "
        f"fewer. {remedy}"
    )


def _far_below_model(
    outcome: Cox, shares: Array, sampling: SamplingUnits | None
) -> Iterator[str]:
    """Word a warning if the robust variances are small `shares` of the model's."""
    # Few units make a sandwich noisy, and so sometimes small by chance.
    df = sampling.narrowed(outcome.weights > 0).df if sampling else None
    chance = stats.chi2.ppf(0.05, df) / df if df else 1.0
    if (low := shares < _FAR_BELOW * chance).any():
        names, least = np.array(outcome.names, object)[low], max(shares[low].min(), 0)
        yield (
            f"The robust standard errors of {some(names)} are as little as "
            f"{np.sqrt(least):.0%} of the model-based ones, so the intervals "
            "may be too short. A few rows probably decide them: take the log of a "
            "skewed predictor, pool rare values, or compare with bootstrap()."
        )


def _counted(outcome: Cox, sampling: SamplingUnits | None) -> Array:
    """Return the weights, with 0 in rows that only continue another row's follow-up."""
    sets, weights = outcome.sets, outcome.weights
    if sampling is None or not sets.has_entry:
        return weights
    # Number only the event times that count, since others may belong to rows left out.
    counted_times = np.unique(outcome.events.point)
    first, last = counted_times.searchsorted([sets.first, sets.last])
    rows = np.flatnonzero((weights > 0) & (last > first))
    keys = sampling.unit[rows], outcome.params @ outcome.exog[:, rows]  # type: ignore[index]
    order = np.lexsort((first[rows], *keys))
    unit, linear, rows = keys[0][order], keys[1][order], rows[order]
    continues = (np.diff(unit) == 0) & np.isclose(linear[1:], linear[:-1], 1e-12, 0)
    continues &= first[rows[1:]] == last[rows[:-1]]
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


class RareLevel(NamedTuple):
    """A level's number of rows, and the directions that only they decide."""

    size: int
    directions: Array  # (columns, directions)


def rare_levels(
    exog: Array, weights: Array, variables: Sequence[set[str]]
) -> list[RareLevel]:
    """Find the levels, and cells of interactions, that have few rows.

    Along a level's directions the predictor moves only in its rows, up to a constant.
    So a reference level has one too, under any contrasts. `exog` is (columns, rows),
    `weights` are (rows,), and `variables` names those that each column reads.
    """
    used = (weights > 0).astype(float)
    nobs = used.sum()
    centre = (exog @ used / nobs)[:, None]
    matrix = whitening(exog, used, centre)[0] / np.sqrt(len(used))
    leverage = np.concatenate(
        [
            ((matrix @ (exog[:, part] - centre)) ** 2).sum(axis=0) + 1 / nobs
            for part in short_chunks(len(used))
        ]
    )
    # Each row of a level of m rows has a leverage of at least 1 / m.
    suspects = np.flatnonzero(leverage * used * RARE_LEVEL > 1)
    design, levels = exog[:, suspects], []
    basis = np.vstack([matrix @ (design - centre), np.full(len(suspects), nobs**-0.5)])
    for rows in _cells(design, leverage[suspects], variables):
        vectors, values, _ = np.linalg.svd(basis[:, rows], full_matrices=False)
        if (confined := values**2 > _WHOLE).any():
            levels.append(RareLevel(len(rows), matrix.T @ vectors[:-1, confined]))
    return levels


def _cells(
    design: Array, leverage: Array, variables: Sequence[set[str]]
) -> Iterator[list[int]]:
    """Yield, once each, the small sets of rows that are alike in a term's variables.

    A set needs a total leverage of 1 to have a direction to itself.
    """
    seen = set[tuple[int, ...]]()
    for term in dict.fromkeys(map(frozenset, variables)) if len(leverage) else ():
        columns = [c for c, reads in enumerate(variables) if reads <= term]
        cell = np.unique(design[columns], axis=1, return_inverse=True)[1].ravel()
        sizes, totals = np.bincount(cell), np.bincount(cell, leverage)
        for number in np.flatnonzero((sizes < RARE_LEVEL) & (totals > _WHOLE)):
            if (rows := tuple(np.flatnonzero(cell == number).tolist())) not in seen:
                seen.add(rows)
                yield list(rows)
