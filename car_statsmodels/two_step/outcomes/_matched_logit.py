"""Conditional logistic regression for matched sets, by the exact likelihood.

Set g has the weight w_g and k cases. Its rows have the design x_i, about the set's
mean, the response y_i, and ``eta_i = params @ x_i``. Given k, a subset A of k rows is
the cases with a probability of ``exp(sum_(i in A) eta_i) / Z_g``, where Z_g sums that
numerator over all such subsets. Under that distribution, let p_i be the chance that row
i is a case, and let c_i, (columns,), be the covariance of its being one with the sum of
the cases' x. Then::

    loss        = sum_g w_g (log Z_g - sum_i y_i eta_i)
    score       = sum_i w_i (y_i - p_i) x_i
    information = sum_i w_i x_i c_i'

A row's influence is the inverse information times its term of the score. A recursion
over a set's rows gives Z, p and c without listing the subsets.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._messages import some
from ...core._newton import Derivatives
from ...core._rows import chunks
from ...core._types import Array, FitError, Part
from ...core._whitening import design_whitening
from ._solver import Outcome, ScoreEquations, no_information
from ._units import FEWEST_UNITS

# A set's rows, times its cases, times the columns: what the recursion holds in memory.
_MOST_CELLS = 20_000_000
_IMPOSSIBLE = -1e30  # the log of zero, kept finite


def _subset_sums(linear: Array, x: Array, cases: int) -> tuple[Array, Array]:
    """Sum over all the ways to choose j cases among a set's first i rows.

    `linear` is (rows, sets) and `x` is (rows, columns, sets). The results are indexed
    by i and j: the log of the total odds, and the expected sum of the cases' `x`.
    """
    size, columns, sets = x.shape
    logs = np.full((size + 1, cases + 1, sets), _IMPOSSIBLE)
    means = np.zeros((size + 1, cases + 1, columns, sets))
    logs[:, 0] = 0.0
    for i in range(size):
        chosen = logs[i, :-1] + linear[i]
        logs[i + 1, 1:] = np.logaddexp(logs[i, 1:], chosen)
        share = np.exp(chosen - logs[i + 1, 1:])[:, None]
        means[i + 1, 1:] = means[i, 1:] + share * (means[i, :-1] + x[i] - means[i, 1:])
    return logs, means


class _Chances(NamedTuple):
    """The distribution of the cases, in sets of one size with equally many."""

    log_totals: Array  # log Z, (sets,)
    chances: Array  # p, (rows, sets)
    covariances: Array  # c, (rows, columns, sets)


class _State(NamedTuple):
    """The loss at some params, with p, (rows,), and c, (columns, rows)."""

    loss: float
    chances: Array
    covariances: Array


def _case_chances(linear: Array, x: Array, cases: int) -> _Chances:
    """Find Z, p and c. The arguments are those of `_subset_sums`."""
    logs, means = _subset_sums(linear, x, cases)
    later_logs, later_means = _subset_sums(linear[::-1], x[::-1], cases - 1)
    total, expected = logs[-1, -1], means[-1, -1]
    # Given that row i is a case, j of the others lie before it, and the rest after.
    ways = np.exp(logs[:-1, :-1] + later_logs[-2::-1, ::-1] + (linear - total)[:, None])
    sums = means[:-1, :-1] + later_means[-2::-1, ::-1] + (x - expected)[:, None]
    return _Chances(total, ways.sum(axis=1), (ways[:, :, None] * sums).sum(axis=1))


class ConditionalLogit(Outcome):
    """Conditional logistic regression, whose `sets` number the rows' sets from 0.

    A set's rows share one weight. Sets with no case or no control count for nothing.
    """

    def __init__(
        self,
        sets: Array,
        names: Sequence[str],
        exog: Array,
        endog: Array,
        weights: Array,
        near: ConditionalLogit | None = None,
    ) -> None:
        self.sets, self.names = self._unchanged = sets, names
        self.exog, self.endog = exog, endog
        self._sizes = np.bincount(sets, weights > 0).astype(np.intp)
        self._cases = np.bincount(sets, endog * (weights > 0)).astype(np.intp)
        informative = (self._cases > 0) & (self._cases < self._sizes)
        if not informative.any():
            raise FitError("No matched set has both a case and a control.")
        # So few cannot be the units of a covariance, and the rows take their place.
        self.has_few_sets = informative.sum() < max(FEWEST_UNITS, 2 * len(exog))
        self.weights = weights = weights * informative[sets]
        self.nobs, used = int(np.count_nonzero(weights)), weights > 0
        centres = [
            np.bincount(sets, x * used) / np.maximum(self._sizes, 1) for x in exog
        ]
        self._centres = np.array(centres)[:, sets]
        self._centred = centred = (exog - self._centres) * used
        self._batches = list(self._batches_of(used))
        equations = ScoreEquations(
            self._derivatives,
            lambda params: (params @ centred)[used],
            exog,
            names,
            linear_unit=1.0,
            loss_unit=float(weights @ endog),
        )
        if near:
            self._keep(equations.solve(near.whitening, near.params, 1e-4, True))
        else:
            start = np.zeros(len(exog))
            self._keep(equations.solve(self._whitening(), start, 1e-9, True))

    def _whitening(self) -> Array:
        """Whiten the design within sets, or refuse a matching variable."""
        constant = (np.abs(self._centred) <= 1e-14 * np.abs(self.exog)).all(axis=1)
        if constant.any():
            raise no_information(some(np.array(self.names, object)[constant]))
        return design_whitening(self._centred, self.weights, self.names)

    def _batches_of(self, used: Array) -> Iterator[tuple[Array, int]]:
        """Yield the rows of sets that are alike, (size, sets), and their cases."""
        rows = np.flatnonzero(used)
        sets = self.sets[rows]
        shape = self._sizes[sets] * (self._cases.max() + 1) + self._cases[sets]
        order = np.lexsort((sets, shape))
        for alike in np.split(rows[order], np.flatnonzero(np.diff(shape[order])) + 1):
            size = self._sizes[self.sets[alike[0]]]
            cases = self._cases[self.sets[alike[0]]]
            if (cells := size * cases * len(self.exog)) > _MOST_CELLS:
                raise FitError(
                    f"A set has {cases} cases in {size} rows, which is too large for "
                    "the exact likelihood. With sets so large, use car.logit with the "
                    "set as a categorical term."
                )
            members = alike.reshape(-1, size)
            for part in chunks(len(members), max(500_000 // cells, 1)):
                yield members[part].T, int(cases)

    def _at(self, x: Array, params: Array) -> _State:
        """Evaluate every set, for a centred design `x`, (columns, rows)."""
        linear, chances = params @ x, self.endog.astype(float)
        loss, covariances = -(self.weights * self.endog) @ linear, np.zeros(x.shape)
        for rows, cases in self._batches:
            totals, chances[rows], moved = _case_chances(
                linear[rows], x[:, rows].swapaxes(0, 1), cases
            )
            covariances[:, rows] = moved.swapaxes(0, 1)
            loss += self.weights[rows[0]] @ totals
        return _State(float(loss), chances, covariances)

    def _derivatives(self, whitening: Array, theta: Array) -> Derivatives:
        """Return the loss, score and information, for the whitened design."""
        x = whitening @ self._centred
        loss, chances, covariances = self._at(x, theta)
        information = (x * self.weights) @ covariances.T
        score = x @ (self.weights * (self.endog - chances))
        return loss, score, (information + information.T) / 2

    @cached_property
    def _fitted(self) -> _State:
        """Every set at the estimate."""
        return self._at(self._centred, self.params)

    def scores(self, exog: Array, endog: Array, part: Part) -> Array:
        """Return some rows' scores at the values given, with their sets' change."""
        _, chances, covariances = self._fitted
        scores = (exog - self._centres[:, part]) * (endog - chances[part])
        scores -= covariances[:, part] * (self.params @ (exog - self.exog[:, part]))
        return scores * self.weights[part]

    def residuals(self) -> tuple[Array, Array]:
        """Return the working residuals and their precisions."""
        chances = self._fitted.chances
        precision = np.maximum(chances * (1 - chances), 1e-290)
        return (self.endog - chances) / precision, precision

    def information_rows(self) -> Array:
        """Return the whitened design about each set's mean, weighted by the chances.

        That is exact for a set with one case. With more, each row counts by the
        variance of its being a case.
        """
        chances, sets = self._fitted.chances, self.sets
        shares = (
            self.weights * chances * (1 - chances * (self._cases > 1)[sets]).clip(0)
        )
        totals = np.bincount(sets, shares) + 1e-300
        x = self.whitening @ self._centred
        means = np.array([np.bincount(sets, column * shares) / totals for column in x])
        return (x - means[:, sets]) * np.sqrt(shares)

    def influence(self, cov_type: str) -> Callable[[slice], Array]:
        """Make a function that gives rows' influence, with step 1 taken as known.

        For "nonrobust" it is rescaled, so that over the units its squares add up to the
        inverse information: the model-based covariance, which the first step adds to.
        """
        bread = self.inverse
        if cov_type == "nonrobust":
            theta = np.linalg.solve(self.whitening.T, self.params)
            information = self._derivatives(self.whitening, theta)[2]
            root = np.linalg.solve(np.linalg.cholesky(information), self.whitening)
            scores = root @ self.scores(self.exog, self.endog, slice(None))
            if not self.has_few_sets:
                scores = np.array([np.bincount(self.sets, row) for row in scores])
            values, vectors = np.linalg.eigh(scores @ scores.T)
            if values[0] < 1e-10:
                raise FitError(
                    "Too few matched sets are informative. Remove some terms."
                )
            bread = root.T @ (vectors / np.sqrt(values) @ vectors.T) @ root
        return lambda p: bread @ self.scores(self.exog[:, p], self.endog[p], p)
