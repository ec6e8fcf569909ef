"""Score tests of whether the coefficients vary with the confounder.

The alternative multiplies each design column by a few functions of the
confounder's rank. The scores' variance is the sum of their squares, with
residuals from the null model, so the tests allow unequal error variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from ...core._rows import Block, Grid, Rows, chunks
from ...core._types import Array, FitError, Layout
from ._bins import checked_span, equal_width
from ._estimate import BinnedEstimate

_MOST_COLUMNS = 400
# Each coefficient's test inverts a matrix three times this wide.
MAX_COLUMNS = 200


@dataclass(frozen=True)
class _Expansion:
    """Whitened design columns, each times 1 and times functions of the confounder."""

    ols: BinnedEstimate
    whitening: Array
    grid: Grid
    functions: Array  # one row a cell of the grid
    # Also multiply by the standardized confounder. This lets the coefficients not
    # under test follow a skewed confounder into its tail, as ranks cannot.
    linear: bool

    def chunks(self, block: Block) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each chunk's slice, its expanded columns, and its weights.

        The columns are (rows, expanded + 1), with the OLS residual last.
        """
        layout, regressions = self.ols.layout, self.ols.regressions
        k, moments = layout.k, self.ols.moments
        spread = np.sqrt(moments.cross[0, k, k] / moments.weight[0])
        weights = np.ones(block.nobs) if block.weights is None else block.weights
        for part in chunks(block.nobs, 8192 if k < 50 else 1024):
            working = block.values[part, : k + 2] - regressions.centre[0]
            if layout.pivot is not None:
                working[:, layout.pivot] = 1.0
            functions = self.functions[self.grid.locate(block.confounder[part])]
            if self.linear:
                functions = np.c_[functions, working[:, k] / spread]
            whitened = working[:, :k] @ self.whitening
            expanded = functions[:, :, None] * whitened[:, None]
            resid = working[:, -1] - working[:, :-1] @ regressions.coefficients[0]
            yield part, np.c_[expanded.reshape(len(resid), -1), resid], weights[part]

    def gram(self, block: Block) -> Array:
        """Sum the weighted cross-products of the columns that `chunks` yields."""
        return np.asarray(sum((x.T * w) @ x for _, x, w in self.chunks(block)))

    def scores(
        self,
        block: Block,
        tested: Array,
        residuals: Array,
        inverse: Array,
        overall: int,
    ) -> Array:
        """Sum the scores' products, and the scores last: (scores + 1, scores).

        The first `overall` scores have OLS residuals. The others have residuals
        from nearly all the expanded columns, so they are corrected for leverage.
        """
        size = tested.shape[1]
        total = np.zeros((size + 1, size))
        sampling = block.sampling
        if sampling is not None:
            assert sampling.unit is not None
            unit, clusters = sampling.unit, np.zeros((sampling.size, size))
        for part, x, w in self.chunks(block):
            scores = x @ tested * (x @ residuals * w[:, None])
            total[-1] += scores.sum(axis=0)
            leverage = w * (x[:, :-1] @ inverse * x[:, :-1]).sum(axis=1)
            scores[:, overall:] /= np.sqrt(np.maximum(1 - leverage, 0.01))[:, None]
            if sampling is None:
                total[:-1] += scores.T @ scores
            else:
                np.add.at(clusters, unit[part], scores)
        if sampling is not None:
            total[:-1] = clusters.T @ clusters
        if sampling is not None and sampling.is_survey:
            # Hotelling's statistic below wants the squares about 0 of df + 1 units.
            units = sampling.df + 1
            total[:-1] = sampling.covariance_of_sums(clusters.T) * sampling.df / units
            total[:-1] += np.outer(total[-1], total[-1]) / units
        return total


def check_testable(k: int) -> None:
    """Refuse a design with too many columns to test."""
    if k > MAX_COLUMNS:
        raise FitError(
            f"test_distortion has a limit of {MAX_COLUMNS} design columns, and there "
            f"are {k}. Test a smaller model."
        )


class FTests(NamedTuple):
    """Hotelling's F and its two degrees of freedom, for several tests."""

    statistic: Array
    df_num: Array
    df_denom: Array


def constancy_tests(rows: Rows, ols: BinnedEstimate) -> FTests:
    """Test that the coefficients are constant along the confounder, 1 + k times.

    The overall test comes first, and then one for each coefficient.
    """
    layout, k = ols.layout, ols.layout.k
    units = rows.nobs
    if isinstance(rows, Block) and rows.sampling is not None:
        units = rows.sampling.df + 1
    # Each function tested needs several independent units.
    room = min(units // (4 * k), _MOST_COLUMNS // k)
    if units < 3 * k:
        raise FitError(
            f"The test needs at least {3 * k} rows, clusters, or degrees of freedom of "
            f"a survey, and there are {units}."
        )
    grid, functions = _rank_functions(rows, layout, max(room, 1))
    d = functions.shape[1] - 1
    whitening = ols.regressions.whitening[0, :k, :k].T
    expansion = _Expansion(ols, whitening, grid, functions, layout.levels is None)
    gram = rows.total(expansion.gram)

    # Each hypothesis is a pair of matrices that pick out combinations of the
    # expanded columns: those under test, and those that stay free.
    selector = np.eye((len(gram) - 1) // k)
    constant = np.kron(selector[:, :1], np.eye(k))
    maps = [_partial_out(gram, np.kron(selector[:, 1 : d + 1], np.eye(k)), constant)]
    for direction in ols.regressions.to_design[0, :, :k] @ whitening:
        frame = np.linalg.qr(direction[:, None], mode="complete")[0]
        others = np.kron(selector[:, 1:], frame[:, 1:])
        tested = np.kron(selector[:, 1 : d + 1], frame[:, :1])
        maps.append(_partial_out(gram, tested, np.c_[constant, others]))

    sums = rows.total(
        partial(
            expansion.scores,
            tested=np.hstack([tested for tested, _ in maps]),
            residuals=np.hstack([np.tile(e, tested.shape[1]) for tested, e in maps]),
            inverse=np.linalg.pinv(gram[:-1, :-1], 1e-10, hermitian=True),
            overall=maps[0][0].shape[1],
        )
    )
    df = np.array([tested.shape[1] for tested, _ in maps])
    scores = np.full(len(df), np.nan)
    for test in np.flatnonzero(df):
        own = slice(df[:test].sum(), df[: test + 1].sum())
        inverse = np.linalg.pinv(sums[own, own], hermitian=True)
        scores[test] = sums[-1, own] @ inverse @ sums[-1, own]
    statistics = scores / df * (units - df) / np.maximum(units - scores, 1e-9)
    return FTests(statistics, df, units - df)


def _partial_out(gram: Array, tested: Array, free: Array) -> tuple[Array, Array]:
    """Remove from the tested columns and the residual their fit on the free ones.

    `tested`, `free` and both results hold combinations of the columns of `gram`, one a
    column. The tested ones come back orthogonal, without any that are redundant.
    """
    tested, free = (np.pad(matrix, ((0, 1), (0, 0))) for matrix in (tested, free))
    fit = free @ np.linalg.pinv(free.T @ gram @ free, 1e-10, hermitian=True) @ free.T
    remainder = np.eye(len(gram)) - fit @ gram
    tested = remainder @ tested
    # A rare level can leave some of the products redundant.
    values, vectors = np.linalg.eigh(tested.T @ gram @ tested)
    return tested @ vectors[:, values > 1e-8], remainder[:, -1:].copy()


def _rank_functions(rows: Rows, layout: Layout, room: int) -> tuple[Grid, Array]:
    """Return a grid, and the functions to test in its cells: (cells, 1 + functions).

    The first column is 1. At most `room` follow: polynomials in the confounder's rank,
    or indicators of groups of its categories.
    """
    if layout.levels is not None:
        size = len(layout.levels)
        group = np.arange(size) * min(size, room + 1) // size
        indicators = np.eye(group.max() + 1)[group]
        indicators[:, 0] = 1.0
        return Grid(np.arange(size + 1) - 0.5), indicators
    # Ranks come from counts in cells, split where they are crowded, and not from
    # a sort, so that partitioned data give the same test.
    span = checked_span(rows, layout)
    grid = equal_width(span.low, span.high, 256)
    counts = rows.total(partial(Block.counts, grid=grid))
    for _ in range(3):
        crowded = np.flatnonzero(counts > max(rows.nobs / 20, 5))
        if not len(crowded):
            break
        finer = [
            equal_width(grid.edges[j], grid.edges[j + 1], 101).edges for j in crowded
        ]
        grid = Grid(np.unique(np.concatenate([grid.edges, *finer])))
        counts = rows.total(partial(Block.counts, grid=grid))
    ranks = (counts.cumsum() - counts / 2) / rows.nobs
    wanted = 2 if rows.nobs < 1000 else 3 if rows.nobs < 5000 else 5
    degree = min(wanted, room, int(np.count_nonzero(counts)) - 1)
    return grid, legvander(2 * ranks - 1, degree)
