"""The directions of the coefficients that only a rare level's rows decide."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...core._rows import short_chunks
from ...core._types import Array
from ...core._whitening import whitening

RARE_LEVEL = 30
_WHOLE = 1 - 1e-8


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
