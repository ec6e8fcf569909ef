"""How an outcome's total score moves with one variable's step 1.

Row i has the weighted score s_i, (sums,). Let t_i be the log of its adjusted value, or
the value if the distortion adds, and let B_i, (functions,), be the curve's basis there.
With ``D_i = ds_i / dt_i``, the step's influence needs two totals::

    by_basis = sum_i D_i B_i'   (sums, functions)
    by_scale = sum_i D_i        (sums,)

An undetected row's points also move with its fitted mean, and with the three parameters
of the errors' shape. Those give `by_mean`, (sums, rows), and `by_shape`, (sums, 3).

`_term_moves` says how the design's columns move. Here the scores follow the columns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...core._rows import short_chunks
from ...core._types import Array, Part
from ._first_step import Influence
from ._repeats import Step
from ._residual_step import ResidualStep
from ._term_moves import Changes, Formula, Jumps, Move, term_moves

# From some rows' design, response and position, to their weighted scores.
Scores = Callable[[Array, Array, Part], Array]
# From the rates at which design columns move in some rows, and those rows' position, to
# the derivative of their scores. It is None for a model that has no formula for it.
ScoreSlopes = Callable[[Changes, Part], Array | None]

_STEP = 1e-5  # in t, for differencing the scores


class ScoreDerivatives:
    """The derivatives of some `scores` in one adjusted variable."""

    def __init__(
        self,
        scores: Scores,
        formula: Formula,
        step: Step,
        variable: Any,
        score_slopes: ScoreSlopes | None = None,
    ) -> None:
        """With `score_slopes`, smooth terms need no differences of the `scores`."""
        self.scores, self.score_slopes = scores, score_slopes
        self.formula, self.step = formula, step
        self.moves = term_moves(formula, step, variable)
        adjusted = step.adjusted
        self.size = _STEP * (float(adjusted.values.std()) if adjusted.additive else 1.0)

    def influences(self, bread: Array, cov_type: str) -> list[Influence]:
        """Return the rows' influence, by step 1, on `bread` times the total score."""
        sums, step = bread.shape[1], self.step
        by_basis, by_scale = self._by_curve(sums)
        influences = [step.influence(bread @ by_basis, bread @ by_scale, cov_type)]
        if self.moves.of_points:
            assert not isinstance(step, ResidualStep)
            by_mean, by_shape = self._by_points(sums)
            influences.append(
                step.error_influence(bread @ by_mean, bread @ by_shape, cov_type)
            )
        return influences

    def _by_curve(self, sums: int) -> tuple[Array, Array]:
        """Return `by_basis` and `by_scale`, for this many sums."""
        moves, means = self.moves, self.step.function_means
        if moves.along_axes is not None:
            by_scale = self._total(moves.level, sums)
            by_axis = np.array([self._total(move, sums) for move in moves.along_axes])
            return (moves.loadings @ by_axis).T + np.outer(by_scale, means), by_scale
        by_basis, by_scale = np.zeros((sums, len(means))), np.zeros(sums)
        for rows, slopes in self._slopes(moves.level):
            by_basis += slopes @ self.step.functions.at(rows).T
            by_scale += slopes.sum(axis=1)
        return by_basis, by_scale

    def _by_points(self, sums: int) -> tuple[Array, Array]:
        """Return `by_mean` and `by_shape`, for this many sums."""
        of_mean, *of_shape = self.moves.of_points
        by_mean = np.zeros((sums, len(self.formula.endog)))
        for rows, slopes in self._slopes(of_mean):
            by_mean[:, rows] = slopes
        return by_mean, np.transpose([self._total(move, sums) for move in of_shape])

    def _total(self, move: Move, sums: int) -> Array:
        """Return the derivative of the total score along a move, (sums,)."""
        parts = (slopes.sum(axis=1) for _, slopes in self._slopes(move))
        return sum(parts, np.zeros(sums))

    def _slopes(self, move: Move) -> Iterator[tuple[Part, Array]]:
        """Yield each chunk of the rows that move, and their scores' derivatives."""
        count = len(self.formula.endog if move.rows is None else move.rows)
        for chunk in short_chunks(count):
            rows = chunk if move.rows is None else move.rows[chunk]
            if isinstance(move, Jumps):
                up, down = _in_chunk(move.up, chunk), _in_chunk(move.down, chunk)
                yield rows, self._difference(up, down, rows) / move.width[chunk]
            else:
                yield rows, self._along(_in_chunk(move.rates, chunk), rows)

    def _along(self, rates: Changes, rows: Part) -> Array:
        """Differentiate some rows' scores, as the columns move at these `rates`."""
        moves_response = len(self.formula.exog) in rates
        by_formula = None if moves_response else self.score_slopes
        if by_formula and (slopes := by_formula(rates, rows)) is not None:
            return slopes
        fitted = [*self.formula.exog, self.formula.endog]
        up, down = (
            {c: fitted[c][rows] + size * rate for c, rate in rates.items()}
            for size in (self.size, -self.size)
        )
        return self._difference(up, down, rows) / (2 * self.size)

    def _difference(self, up: Changes, down: Changes, rows: Part) -> Array:
        """Return some rows' scores with the columns `up`, less those with `down`."""
        values = np.vstack([self.formula.exog[:, rows], self.formula.endog[rows]])

        def scores_with(changes: Changes) -> Array:
            for column, changed in changes.items():
                values[column] = changed
            return self.scores(values[:-1], values[-1], rows)

        return scores_with(up) - scores_with(down)


def _in_chunk(changes: Changes, chunk: slice) -> Changes:
    """Take a chunk of each column."""
    return {column: values[chunk] for column, values in changes.items()}
