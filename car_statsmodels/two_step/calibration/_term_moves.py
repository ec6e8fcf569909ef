"""How a design's columns move when one adjusted variable does.

Write x for a row's columns, and t for the log of its adjusted value, or for the value
if the distortion adds. The covariance needs dx/dt. It is found by moving t and
evaluating the formula again, so no kind of term needs algebra of its own:

- A term that is *straight* in t shows its slope in the fitted column.
- A *smooth* term is differenced over a fine step.
- A term that *jumps*, as a threshold does, has a derivative only on average. It gets a
  wide step of ``1 / sqrt(n)``, which takes enough rows across the jump.
- A *coupled* term, such as a quantile group, depends on other rows. It has no
  derivative in one row's t, so all the rows move together, along each axis of the
  curve's basis.

Steps are in standard deviations if the distortion adds. A coupled term that jumps takes
the wider step of `_bandwidth`. Undetected values' points have moves of their own.

None of this depends on the outcome, so a fit's refits share it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core._types import Array
from ...core._whitening import whitening
from ..limits._undetected import Adjusted
from ._repeats import Step
from ._residual_step import ResidualStep

# Values for some design columns, by position. The response comes after them.
Changes = dict[int, Array]

# The step in a log for differentiating a smooth term.
_FINE_STEP = 1e-5
# A second difference over the first: a term's that is straight, and one's that jumps.
_STRAIGHT, _JUMP = 1e-9, 0.25
# With more rows, moves would take too much memory to keep for the refits.
_MOST_ROWS_KEPT = 250_000


class Sides(NamedTuple):
    """The columns that read a variable, with it moved up and moved down."""

    up: Changes  # each (rows,)
    down: Changes
    # From a number for each point, (POINTS, undetected rows), to the mean over each
    # undetected row's points of that number times ``up - down``.
    over_points: Callable[[Array], Changes] | None = None


class Formula(ABC):
    """The design and the response, as functions of the adjusted variables."""

    exog: Array  # (columns, rows), as fitted
    endog: Array

    @abstractmethod
    def changed(
        self, variable: Any, values: Adjusted, hold_cuts: bool = False
    ) -> Changes:
        """Recompute the columns that read a variable, at other values of it.

        Quantiles' cut points move with the values, unless they are held.
        """

    def sides(self, variable: Any, up: Adjusted, down: Adjusted) -> Sides:
        """Recompute those columns at two sets of values."""
        return Sides(self.changed(variable, up), self.changed(variable, down))

    def is_coupled(self, variable: Any) -> bool:
        """Tell whether a row's columns depend on the variable in other rows."""
        return False

    def rates(self, variable: Any, values: Adjusted) -> Changes | None:
        """Return dx/dt for those columns if each is plainly straight, or else None."""
        return None

    def inputs_of(self, variable: Any) -> Sequence[Any] | None:
        """List the objects that those columns are made from, if they are known.

        Formulas with the very same objects have the same moves.
        """
        return None


class Rates(NamedTuple):
    """A move that is given by the columns' derivatives."""

    rates: Changes  # each has a value for each of the `rows`
    rows: Array | None = None  # their positions, or None for all


class Jumps(NamedTuple):
    """A move that is given by the columns' values at its two ends."""

    up: Changes  # each has a value for each of the `rows`
    down: Changes
    rows: Array  # the positions of those in which the ends differ
    width: Array  # the distance between the ends, in each of those rows

    @classmethod
    def of(cls, up: Changes, down: Changes, width: Array | float, nobs: int) -> Jumps:
        """Keep the rows in which the ends differ, of `nobs` rows."""
        differs = np.zeros(nobs, bool)
        for column in up:
            differs |= up[column] != down[column]
        rows = np.flatnonzero(differs)
        up, down = ({c: x[rows] for c, x in side.items()} for side in (up, down))
        return cls(up, down, rows, np.broadcast_to(width, nobs)[rows])


Move = Rates | Jumps


class TermMoves(NamedTuple):
    """All the moves of the design that one variable's step needs."""

    level: Move  # as t rises by 1 in every row
    # If the terms are coupled: as t moves along each of some axes, and the basis
    # functions less their means in terms of those axes, (functions, axes).
    along_axes: list[Move] | None
    loadings: Array | None
    # If undetected values have points: as those move with their row's mean, log sigma,
    # nu and log delta.
    of_points: list[Move]


def term_moves(formula: Formula, step: Step, variable: Any) -> TermMoves:
    """Find how the formula's columns move with a variable, or recall it."""
    inputs = formula.inputs_of(variable)
    if inputs is None or len(formula.endog) > _MOST_ROWS_KEPT:
        return _Mover(formula, step, variable).moves()
    known = step.adjusted.known_moves
    key = tuple(x if isinstance(x, int | str) else (id(x),) for x in inputs)
    if key in known:
        return known[key][0]
    moves = _Mover(formula, step, variable).moves()
    if not known:  # only the fit's own are kept, with the inputs that own those ids
        known[key] = moves, inputs
    return moves


class _Mover:
    """Moves one adjusted variable, and evaluates the formula."""

    def __init__(self, formula: Formula, step: Step, variable: Any) -> None:
        self.formula, self.step, self.variable = formula, step, variable
        self.adjusted, self.nobs = step.adjusted, len(formula.endog)
        unit = float(self.adjusted.values.std()) if self.adjusted.additive else 1.0
        self.fine = _FINE_STEP * unit
        self.wide = unit / np.sqrt(min(self.nobs, step.nobs))

    def moves(self) -> TermMoves:
        """Find the moves in the way that suits the kind of term."""
        if self.formula.is_coupled(self.variable):
            return self._of_coupled_terms()
        if (rates := self.formula.rates(self.variable, self.adjusted)) is not None:
            return self._of_straight_terms(rates)
        sides, share = self._sides(self.wide)
        bend = self._bend(sides.up, sides.down, share == 1)
        if bend > _JUMP:
            level = Jumps.of(sides.up, sides.down, 2 * self.wide * share, self.nobs)
            return TermMoves(level, None, None, self._point_jumps(self.wide))
        if bend < _STRAIGHT:  # as in an interaction. The wide step was then exact.
            return self._of_smooth_terms(sides, self.wide, share)
        del sides
        sides, share = self._sides(self.fine)
        return self._of_smooth_terms(sides, self.fine, share)

    def _of_straight_terms(self, rates: Changes) -> TermMoves:
        """Move each column by its slope, times the mean move of a row's points."""
        rows = self.adjusted.rows
        of_points: list[Move] = [
            Rates({c: rate[rows] * mean for c, rate in rates.items()}, rows)
            for mean in (moves.mean(axis=0) for moves in self._point_directions())
        ]
        return TermMoves(Rates(rates), None, None, of_points)

    def _of_smooth_terms(self, sides: Sides, size: float, share: Array) -> TermMoves:
        """Difference the columns, and at the points apply the chain rule."""
        up, down, over_points = sides
        rates = {c: (up[c] - down[c]) / (2 * size * share) for c in up}
        of_points: list[Move] = []
        for direction in self._point_directions():
            assert over_points is not None
            point_rates = over_points(direction / (2 * size))
            of_points.append(Rates(point_rates, self.adjusted.rows))
        return TermMoves(Rates(rates), None, None, of_points)

    def _of_coupled_terms(self) -> TermMoves:
        """Move the variable along each axis of the basis, and then all alike."""
        centred = self.step.functions.whole() - self.step.function_means[:, None]
        axes = _own_axes(centred, self.adjusted.values)
        directions = [*axes, 1.0]

        def ends(direction: Array | float, size: float) -> tuple[Changes, Changes]:
            up, down = (self.adjusted.moved(s * direction) for s in (size, -size))
            return self.formula.sides(self.variable, up, down)[:2]

        jumps = any(self._bend(*ends(d, self.wide)) > _JUMP for d in directions)
        size = _bandwidth(self.adjusted, self.step.nobs) if jumps else self.fine
        moves: list[Move] = [
            Jumps.of(*ends(direction, size), 2 * size, self.nobs)
            for direction in directions
        ]
        of_points = self._point_jumps(self.wide if jumps else self.fine)
        return TermMoves(moves[-1], moves[:-1], centred @ axes.T / self.nobs, of_points)

    def _point_directions(self) -> Sequence[Array]:
        """Return the points' derivatives, each (POINTS, undetected rows), if any."""
        points = self.adjusted.points
        if not (points != points[0]).any():  # points all at the limit are known
            return []
        assert not isinstance(self.step, ResidualStep)
        return list(self.step.point_derivatives())

    def _point_jumps(self, size: float) -> list[Move]:
        """Move the points by about `size` in each direction, with the cuts held."""

        def changed(change: Array) -> Changes:
            points = self.adjusted.nudged(self.adjusted.points, change)
            moved = replace(self.adjusted, points=points)
            return self.formula.changed(self.variable, moved, hold_cuts=True)

        moves: list[Move] = []
        for direction in self._point_directions():
            spread = np.linalg.norm(direction) / np.sqrt(direction.size)
            length = size / (spread + 1e-300)
            up, down = changed(length * direction), changed(-length * direction)
            moves.append(Jumps.of(up, down, 2 * length, self.nobs))
        return moves

    def _sides(self, size: float) -> tuple[Sides, Array]:
        """Evaluate the terms with t raised by `size`, and lowered.

        A term may refuse values beyond the fitted range, so they are clipped to it. The
        second result is each row's share of the full step, (rows,).
        """
        adjusted, (low, high) = self.adjusted, self.adjusted.extent
        share, sides = np.ones(self.nobs), []
        for change in (size, -size):
            moved = adjusted.moved(change)
            is_beyond = (moved.values < low) | (moved.values > high)
            # An undetected row moves by its points, which take the whole step.
            is_beyond[adjusted.rows] = False
            ends = np.flatnonzero(is_beyond)
            clipped = moved.values[ends].clip(low, high)
            lost = moved.values[ends] - clipped
            if not adjusted.additive:
                lost = np.log(moved.values[ends] / clipped)
            share[ends] -= np.abs(lost) / (2 * size)
            moved.values[ends] = clipped
            sides.append(moved)
        return self.formula.sides(self.variable, *sides), share

    def _bend(self, up: Changes, down: Changes, inside: Array | bool = True) -> float:
        """Return the columns' largest ratio of a second difference to the first."""
        fitted = [*self.formula.exog, self.formula.endog]

        def largest(values: Array) -> float:
            return float(np.abs(values * inside).max())

        ratios = (
            largest(up[c] + down[c] - fitted[c] - fitted[c])
            / (largest(up[c] - down[c]) + 1e-300)
            for c in up
        )
        return max(ratios, default=0.0)


def _own_axes(functions: Array, values: Array) -> Array:
    """Return orthonormal axes, (axes, rows), that depend only on the functions' span.

    A wide step across a jump is not linear, so other axes would give other errors.
    These are the principal ones, under weights that the variable's `values` set.
    """
    whitened = whitening(functions, np.ones(len(values)))[0] @ functions
    distance = np.abs(values - np.median(values))
    gram = (whitened * np.tanh(distance / distance.mean())) @ whitened.T
    return np.linalg.eigh(gram)[1].T @ whitened


def _bandwidth(adjusted: Adjusted, nobs: int) -> float:
    """Return a step that takes enough rows across a moving cut for a steady derivative.

    It shrinks with the rows as a density's bandwidth does.
    """
    values = adjusted.values
    if not adjusted.additive:
        values = np.log(np.abs(values[values != 0]))
    return float(np.abs(values - values.mean()).mean()) * nobs**-0.2
