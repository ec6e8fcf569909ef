"""The sandwich of both steps: the outcome's scores, and what the curves add to them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._covariance import SamplingUnits, covariance_by_chunks
from .._rows import short_chunks
from .._types import Array
from ._cox import Cox, Scores
from ._first_step import FirstStep
from ._glm import GLM

Outcome = GLM | Cox
# New values of some design columns, by position. The response comes after them.
Changes = dict[int, Array]
# The step in a log for differentiating a smooth term.
_FINE_STEP = 1e-5


class Terms(Protocol):
    """The formula, as a function of the adjusted variables."""

    def changed(self, variable: int, values: Array) -> Changes:
        """The columns that read a variable, had it these values."""

    def is_coupled(self, variable: int) -> bool:
        """Whether a row's columns depend on the variable in other rows."""


@dataclass(frozen=True)
class TwoStepFit:
    params: Array
    cov: Array
    df_resid: int
    exact_rows: int
    iterations: int


class _Differences:
    """The derivative of the scores in one adjusted variable, by evaluating the formula.

    A threshold has a derivative only on average. A step of ``1 / sqrt(n)`` takes
    enough rows across it.
    """

    def __init__(
        self,
        outcome: Outcome,
        scores: Scores,
        step: FirstStep,
        terms: Terms,
        variable: int,
    ) -> None:
        self.outcome, self.scores, self.step = outcome, scores, step
        self.terms, self.variable = terms, variable
        self.unit = float(step.adjusted.std()) if step.curve.additive else 1.0
        self.wide = self.unit / np.sqrt(len(step.adjusted))

    def _moved(self, change: Array | float, values: Any = None) -> Any:
        values = self.step.adjusted if values is None else values
        return values + change if self.step.curve.additive else values * np.exp(change)

    def _scores(self, changes: Changes, part: slice) -> Array:
        rows = np.vstack([self.outcome.exog[:, part], self.outcome.endog[part]])
        for column, values in changes.items():
            rows[column] = values[part]
        return self.scores(rows[:-1], rows[-1], part)

    def _jumps(self, up: Changes, down: Changes, inside: Array | bool = True) -> bool:
        """A jump is as large in the second difference as in the first."""
        rows = [*self.outcome.exog, self.outcome.endog]

        def largest(values: Array) -> float:
            return float(
                max(
                    values.max(initial=0, where=inside),
                    -values.min(initial=0, where=inside),
                )
            )

        return any(
            largest(up[c] + down[c] - rows[c] - rows[c]) > largest(up[c] - down[c]) / 4
            for c in up
        )

    def _both_ways(self, size: float) -> tuple[Changes, Changes, Array]:
        """Values stay in the range that the terms have seen, so some move less."""
        values = self.step.adjusted
        low, high, share, sides = values.min(), values.max(), np.ones(len(values)), []
        whole = self._moved(size, 1.0) - self._moved(-size, 1.0)
        for change in (size, -size):
            moved = self._moved(change)
            ends = np.flatnonzero((moved < low) | (moved > high))
            held = moved[ends].clip(low, high)
            share[ends] -= np.abs(
                (moved[ends] - held)
                / (whole * (1 if self.step.curve.additive else values[ends]))
            )
            moved[ends] = held
            sides.append(self.terms.changed(self.variable, moved))
        return sides[0], sides[1], share

    def by_row(self) -> tuple[Array, Array]:
        """All rows move at once."""
        size, found = self.wide, self._both_ways(self.wide)
        if not self._jumps(found[0], found[1], found[2] == 1):
            del found
            size = _FINE_STEP * self.unit
            found = self._both_ways(size)
        up, down, share = found
        sums = np.zeros(1)
        for part in short_chunks(len(share)):
            change = self._scores(up, part)
            change -= self._scores(down, part)
            change /= 2 * size * share[part]
            sums = (
                sums
                + np.c_[change @ self.step.functions.at(part).T, change.sum(axis=1)]
            )
        return sums[:, :-1], sums[:, -1]

    def by_direction(self) -> tuple[Array, Array]:
        """The variable moves along each basis function in turn, and then all alike."""
        means, nobs = self.step.curve.means, len(self.step.adjusted)
        centred = self.step.functions.keep() - means[:, None]
        root = np.linalg.cholesky(centred @ centred.T / nobs)
        directions = [*np.linalg.solve(root, centred), 1.0]

        def sides(direction: Array | float, size: float) -> tuple[Changes, Changes]:
            up, down = (self._moved(sign * size * direction) for sign in (1, -1))
            return self.terms.changed(self.variable, up), self.terms.changed(
                self.variable, down
            )

        def change(up: Changes, down: Changes) -> Array:
            found = (
                self._scores(up, part) - self._scores(down, part)
                for part in short_chunks(nobs)
            )
            return np.sum([rows.sum(axis=1) for rows in found], axis=0)

        jumps = any(self._jumps(*sides(d, self.wide)) for d in directions)
        size = self.wide if jumps else _FINE_STEP * self.unit
        found = [change(*sides(direction, size)) for direction in directions]
        *along, total = np.array(found) / (2 * size)
        return (root @ along).T + np.outer(total, means), total


def with_first_steps(
    own: Iterable[Array],
    onto: Array,
    outcome: Outcome,
    scores: Scores,
    steps: Sequence[FirstStep],
    terms: Terms,
    cov_type: str,
) -> Iterator[Array]:
    """Add `onto` times each row's effect, by the curves, on the sum of `scores`."""
    added = []
    for variable, step in enumerate(steps):
        differences = _Differences(outcome, scores, step, terms, variable)
        coupled = terms.is_coupled(variable)
        slopes, total = differences.by_direction() if coupled else differences.by_row()
        added.append(step.influence(onto @ slopes, onto @ total, cov_type))
    for part, first in zip(short_chunks(len(outcome.endog)), own):
        yield sum((influence(part) for influence in added), first)


def influence_of(
    outcome: Outcome,
    steps: Sequence[FirstStep],
    terms: Terms,
    cov_type: str,
    exact: list[Array],
) -> Iterator[Array]:
    """The rows' influence on the params. That of exact fits goes to `exact`."""

    def own() -> Iterator[Array]:
        for influence, exact_part in outcome.influence(cov_type):
            exact.append(exact_part)
            yield influence

    return with_first_steps(
        own(), outcome.bread(cov_type), outcome, outcome.scores, steps, terms, cov_type
    )


def fit_two_step(
    outcome: Outcome,
    steps: Sequence[FirstStep],
    terms: Terms,
    cov_type: str,
    sampling: SamplingUnits | None,
) -> TwoStepFit:
    found: list[Array] = []
    cov = covariance_by_chunks(
        influence_of(outcome, steps, terms, cov_type, found), sampling
    )
    if isinstance(outcome, Cox) and sampling is not None and not sampling.is_survey:
        # R's coxph and statsmodels' PHReg make no correction for few clusters.
        cov *= sampling.df / sampling.units
    (k, nobs), exact = outcome.exog.shape, np.hstack(found)
    return TwoStepFit(
        outcome.params,
        cov + exact @ exact.T,
        nobs - k,
        exact.shape[1],
        outcome.iterations,
    )
