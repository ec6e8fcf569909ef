"""What correlated normal scores tell of the censored ones among them.

Scores are jointly normal within a row, and if people are given, within a person.
Expectation propagation stands a normal factor in for each limit. Unlike rounds of
conditional means, it stays right when two close metabolites are both undetected.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core._rows import chunks
from ...core._types import Array
from ..curves._error_model import mills_ratio

_MOST_ROUNDS = 40
_TOLERANCE = 1e-4
_DAMPING = 0.8


class Conditionals(NamedTuple):
    """Each score's normal distribution given the others, as (variables, rows)."""

    centre: Array
    spread: Array
    correlation: Array  # between the variables, within a row


def conditional_scores(
    scores: Array,
    censored: Array,
    weights: Array,
    people: Array | None = None,
    correlation: Array | None = None,
) -> Conditionals:
    """Condition each censored score on the rest, estimating the correlation if need be.

    `scores` is (variables, rows). It holds the limit's score where `censored`, and NaN
    where a variable is missing.
    """
    if len(scores) == 1 and people is None:
        return Conditionals(np.zeros(scores.shape), np.ones(scores.shape), np.eye(1))
    unknown = _Unknowns(scores, censored, weights, people)
    estimate, between = correlation is None, np.zeros((len(scores),) * 2)
    total = np.eye(len(scores)) if correlation is None else correlation
    for number in range(_MOST_ROUNDS):
        change = unknown.update(total, between)
        if estimate:
            total, between = unknown.covariances()
        if number and change < _TOLERANCE:
            break
    centre, spread = np.zeros(scores.shape), np.ones(scores.shape)
    centre[unknown.variable, unknown.row] = unknown.centre
    spread[unknown.variable, unknown.row] = np.sqrt(unknown.variance)
    return Conditionals(centre, spread, total)


def _with_least_eigenvalue(matrix: Array, least: float) -> Array:
    """Raise a symmetric matrix's eigenvalues to at least `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, least) @ vectors.T


class _Unknowns:
    """The censored and missing scores, in blocks of one row or one person."""

    def __init__(
        self, scores: Array, censored: Array, weights: Array, people: Array | None
    ) -> None:
        self.weights, self.has_people = weights, people is not None
        self.block = np.arange(len(weights)) if people is None else people
        self.sizes = np.bincount(self.block)
        hidden = censored | np.isnan(scores)
        row, variable = np.nonzero(hidden.T)
        order = self.block[row].argsort(kind="stable")
        self.row, self.variable = row[order], variable[order]
        self.limit = np.nan_to_num(scores[self.variable, self.row], nan=30.0)
        self.known = np.where(hidden, 0.0, scores)
        self.expected = self.known.copy()
        # The normal factor that stands in for each limit, and the result without it.
        self.precision, self.shift, self.centre, self.variance = np.zeros((4, len(row)))
        self.batches = list(self._batches())

    def _batches(self) -> Iterator[Array]:
        """Yield the unknowns of blocks that have equally many, as (blocks, count)."""
        counts = np.bincount(self.block[self.row])
        starts = counts.cumsum() - counts
        for count in np.unique(counts[counts > 0]).tolist():
            entries = starts[counts == count, None] + np.arange(count)
            for part in chunks(len(entries), max(200_000 // count**2, 1)):
                yield entries[part]

    def _block_sums(self, values: Array) -> Array:
        return np.array([np.bincount(self.block, row) for row in values])

    def update(self, total: Array, between: Array) -> float:
        """Refine every factor once, and return the largest change in a score's mean."""
        p, within = len(total), np.linalg.inv(total - between)
        # A person's precision is `within` in each row, less `shared` in each pair.
        sizes, size = np.unique(self.sizes, return_inverse=True)
        spreads = total + (sizes - 1)[:, None, None] * between
        shared = (within - np.linalg.inv(spreads)) / np.maximum(sizes, 1)[:, None, None]
        size = size[self.block[self.row]]
        pull = -(within @ self.known)[self.variable, self.row]
        if self.has_people:
            sums = self._block_sums(self.known).T[self.block[self.row]]
            pull += (shared[size, self.variable] * sums).sum(axis=1)
        mean, variance = np.empty((2, len(pull)))
        self._same_row, self._same_block = np.zeros((2, p * p))
        for entries in self.batches:
            row, v = self.row[entries], self.variable[entries]
            pair, same = v[:, :, None] * p + v[:, None], row[:, :, None] == row[:, None]
            precision = within.ravel()[pair] * same
            if self.has_people:
                precision -= shared.ravel()[size[entries[:, :1, None]] * p * p + pair]
            diagonal = np.arange(entries.shape[1])
            precision[:, diagonal, diagonal] += self.precision[entries]
            cov = np.linalg.inv(precision) if len(diagonal) > 1 else 1 / precision
            shift = pull[entries] + self.shift[entries]
            mean[entries] = np.einsum("bij,bj->bi", cov, shift)
            variance[entries] = cov[:, diagonal, diagonal]
            cov[:, diagonal, diagonal] = 0
            cov *= self.weights[row][:, :, None]
            self._same_row += np.bincount(pair.ravel(), (cov * same).ravel(), p * p)
            if self.has_people:
                self._same_block += np.bincount(
                    pair.ravel(), (cov * ~same).ravel(), p * p
                )
        return self._match_moments(mean, variance)

    def _match_moments(self, mean: Array, variance: Array) -> float:
        """Make each factor give its score the moments that the limit itself would."""
        self.variance = 1 / np.maximum(1 / variance - self.precision, 1e-3)
        self.centre = self.variance * (mean / variance - self.shift)
        bound = np.maximum((self.limit - self.centre) / np.sqrt(self.variance), -30)
        ratio = mills_ratio(bound)
        mean = self.centre - np.sqrt(self.variance) * ratio
        self._left = self.variance * (1 - ratio * (bound + ratio))
        self.precision += _DAMPING * (
            1 / self._left - 1 / self.variance - self.precision
        )
        self.shift += _DAMPING * (
            mean / self._left - self.centre / self.variance - self.shift
        )
        change = np.abs(mean - self.expected[self.variable, self.row]).max(initial=0)
        self.expected[self.variable, self.row] = mean
        return float(change)

    def covariances(self) -> tuple[Array, Array]:
        """Estimate the correlation within a row, and between a person's rows."""
        z, weights, p = self.expected, self.weights, len(self.expected)
        products = (z * weights) @ z.T
        left = np.bincount(self.variable, self._left * weights[self.row], p)
        total = (
            products + self._same_row.reshape(p, p) + np.diag(left)
        ) / weights.sum()
        scale = np.outer(*[total.diagonal() ** -0.5] * 2)
        between = np.zeros((p, p))
        if pairs := weights @ (self.sizes[self.block] - 1):
            between = self._block_sums(z * weights) @ self._block_sums(z).T - products
            between = (between + self._same_block.reshape(p, p)) / pairs * scale
            between = _with_least_eigenvalue((between + between.T) / 2, 0.0)
        within = _with_least_eigenvalue(total * scale - between, 2e-3)
        return within + between, between
