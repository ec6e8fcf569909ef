"""How an outcome's total score moves with one variable's curve.

The derivative is found by moving the adjusted variable and evaluating the formula
again, so no kind of term needs algebra of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._rows import short_chunks
from .._types import Array
from ._first_step import FirstStep

# New values of some design columns, by position. The response comes after them.
Changes = dict[int, Array]
# From some rows' design, response and position, to their weighted scores.
Scores = Callable[[Array, Array, slice], Array]
# The step in a log for differentiating a smooth term.
_FINE_STEP = 1e-5


class Formula(Protocol):
    """The design and the response, as functions of the adjusted variables."""

    exog: Array  # (columns, rows), as fitted
    endog: Array

    def changed(self, variable: int, values: Array) -> Changes:
        """Return the columns that read a variable, had it these values."""

    def is_coupled(self, variable: int) -> bool:
        """Tell whether a row's columns depend on the variable in other rows."""


class Sensitivity:
    """Differences of the scores in one adjusted variable.

    A term that jumps, as a threshold does, has a derivative only on average. It gets
    a wide step of ``1 / sqrt(n)``, which takes enough rows across the jump.
    """

    def __init__(
        self, scores: Scores, formula: Formula, step: FirstStep, variable: int
    ) -> None:
        self.scores, self.formula = scores, formula
        self.step, self.variable = step, variable
        unit = float(step.adjusted.std()) if step.curve.additive else 1.0
        self.fine, self.wide = _FINE_STEP * unit, unit / np.sqrt(len(formula.endog))

    def to_curve(self) -> tuple[Array, Array]:
        """Return the two derivatives that `FirstStep.influence` takes."""
        coupled = self.formula.is_coupled(self.variable)
        return self._by_direction() if coupled else self._by_row()

    def _moved(self, change: Array | float, values: Any = None) -> Any:
        """Add a change to the values' logs, or to the values if the distortion adds."""
        values = self.step.adjusted if values is None else values
        return values + change if self.step.curve.additive else values * np.exp(change)

    def _scores_with(self, changes: Changes, part: slice) -> Array:
        """Return some rows' scores with the changed columns in place."""
        rows = np.vstack([self.formula.exog[:, part], self.formula.endog[part]])
        for column, values in changes.items():
            rows[column] = values[part]
        return self.scores(rows[:-1], rows[-1], part)

    def _jumps(self, up: Changes, down: Changes, inside: Array | bool = True) -> bool:
        """Tell whether a column jumps: its second difference then rivals its first."""
        fitted = [*self.formula.exog, self.formula.endog]

        def largest(values: Array) -> float:
            return float(np.abs(values).max(initial=0, where=inside))

        return any(
            largest(up[c] + down[c] - fitted[c] - fitted[c])
            > largest(up[c] - down[c]) / 4
            for c in up
        )

    def _up_and_down(self, size: float) -> tuple[Changes, Changes, Array]:
        """Evaluate the terms with the variable nudged up, and down.

        Values are clipped to the fitted range, so each row's share of the full step is
        returned too.
        """
        values, additive = self.step.adjusted, self.step.curve.additive
        low, high, share, sides = values.min(), values.max(), np.ones(len(values)), []
        full_step = self._moved(size, 1.0) - self._moved(-size, 1.0)
        for change in (size, -size):
            moved = self._moved(change)
            ends = np.flatnonzero((moved < low) | (moved > high))
            clipped = moved[ends].clip(low, high)
            lost = (moved[ends] - clipped) / (1 if additive else values[ends])
            share[ends] -= np.abs(lost / full_step)
            moved[ends] = clipped
            sides.append(self.formula.changed(self.variable, moved))
        return sides[0], sides[1], share

    def _by_row(self) -> tuple[Array, Array]:
        """Move all rows at once, which gives each row's own derivative."""
        size = self.wide
        up, down, share = self._up_and_down(size)
        if not self._jumps(up, down, share == 1):
            del up, down
            size = self.fine
            up, down, share = self._up_and_down(size)
        sums = np.zeros(1)
        for part in short_chunks(len(share)):
            slopes = self._scores_with(up, part)
            slopes -= self._scores_with(down, part)
            slopes /= 2 * size * share[part]
            functions = self.step.functions.at(part)
            sums = sums + np.c_[slopes @ functions.T, slopes.sum(axis=1)]
        return sums[:, :-1], sums[:, -1]

    def _by_direction(self) -> tuple[Array, Array]:
        """Move the variable along each basis function in turn, and then all alike."""
        means, nobs = self.step.curve.means, len(self.formula.endog)
        centred = self.step.functions.whole() - means[:, None]
        root = np.linalg.cholesky(centred @ centred.T / nobs)
        directions = [*np.linalg.solve(root, centred), 1.0]

        def sides(direction: Array | float, size: float) -> tuple[Changes, Changes]:
            up, down = (
                self.formula.changed(self.variable, self._moved(change * direction))
                for change in (size, -size)
            )
            return up, down

        def total_change(up: Changes, down: Changes) -> Array:
            changes = (
                self._scores_with(up, part) - self._scores_with(down, part)
                for part in short_chunks(nobs)
            )
            return np.sum([rows.sum(axis=1) for rows in changes], axis=0)

        jumps = any(self._jumps(*sides(d, self.wide)) for d in directions)
        size = self.wide if jumps else self.fine
        changes = [total_change(*sides(direction, size)) for direction in directions]
        *along_basis, scale_derivative = np.array(changes) / (2 * size)
        basis_derivative = (root @ along_basis).T + np.outer(scale_derivative, means)
        return basis_derivative, scale_derivative
