"""Each row's influence on a binned fit, and the sandwich sums built from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._binning import Bins
from ._covariance import FULL_LEVERAGE, residual_scale
from ._estimate import Averaging, Estimate, average
from ._moments import Moments
from ._regressions import Regressions, Sweep
from ._rows import Block, Slab
from ._types import Array, Layout

# A row is a peer of the exactly fitted ones above this leverage, as it is when
# its level has two or three rows in the bin.
_PEER_LEVERAGE = 0.3


@dataclass(frozen=True)
class Sandwich:
    """Sums over rows, from which the robust covariances follow."""

    squares: Array  # F'F
    bin_squares: Array  # its counterpart for each bin's own coefficients
    # Rows with leverage 1: their number, and c'c times their bin's error variance.
    exact_rows: int
    exact_squares: Array
    exact_bin_squares: Array
    # Their peers, other rows of high leverage: the number of them, and the sum of
    # their squared standardized residuals.
    peers: int
    peer_squares: float

    def __add__(self, other: Sandwich) -> Sandwich:
        return Sandwich(*map(np.add, vars(self).values(), vars(other).values()))

    @property
    def _inflation(self) -> float:
        """A rare level may be noisier than its bin. Its other rows show how much."""
        return max(1.0, self.peer_squares / max(self.peers, 1))

    @property
    def exact_part(self) -> Array:
        return self._inflation * self.exact_squares

    @property
    def cov(self) -> Array:
        return self.squares + self.exact_part

    @property
    def bin_variances(self) -> Array:
        return self.bin_squares + self._inflation * self.exact_bin_squares


class _RowTerms(NamedTuple):
    """A slab's rows. The matrices have one column for each."""

    slab: Slab
    resid: Array
    leverage: Array
    reach: Array  # G^-1 x: how the row's error reaches its bin's coefficients
    on_bin: Array  # the same times its scaled residual
    influence: Array  # F = D + c e


@dataclass(frozen=True)
class BinnedEstimate:
    """A binned estimate, with all that a second pass over the rows needs."""

    layout: Layout
    bins: Bins
    averaging: Averaging
    moments: Moments
    regressions: Regressions
    averaging_weights: Moments
    estimate: Estimate

    @classmethod
    def of(
        cls, sweep: Sweep, bins: Bins, averaging: Averaging, detrend: bool
    ) -> BinnedEstimate:
        moments, regressions = sweep.moments, sweep.solve(detrend)
        a = averaging.of_bins(moments)
        estimate = average(regressions.bin_params, a)
        return cls(sweep.layout, bins, averaging, moments, regressions, a, estimate)

    def influence(self, block: Block, cov_type: str) -> Array:
        """``F`` transposed, in the rows' own order."""
        influence = np.empty((self.layout.k, block.nobs))
        for terms in self._terms(block, cov_type):
            influence[:, terms.slab.rows] = terms.influence
        return influence

    def sandwich(self, block: Block, cov_type: str) -> Sandwich:
        k, regressions = self.layout.k, self.regressions
        mean_weight = self.moments.weight / self.moments.count
        variance = regressions.rss / regressions.df_resid / mean_weight
        variance = np.maximum(variance, np.finfo(float).tiny)
        squares, exact_squares = np.zeros((2, k, k))
        bin_squares, exact_bin_squares = np.zeros((2, self.bins.size, k))
        exact_rows, peers, peer_squares = 0, 0, 0.0
        for terms in self._terms(block, cov_type):
            slab = terms.slab
            squares += terms.influence @ terms.influence.T
            np.square(terms.on_bin, out=terms.on_bin)
            leading = slab.sizes.cumsum() - slab.sizes
            bin_squares[slab.bins] += np.add.reduceat(terms.on_bin, leading, axis=1).T

            high = (terms.leverage > _PEER_LEVERAGE).nonzero()[0]
            if not len(high):
                continue
            j = slab.bins.repeat(slab.sizes)[high]
            exact = terms.leverage[high] >= FULL_LEVERAGE
            reach = terms.reach[:, high[exact]].T * variance[j[exact], None] ** 0.5
            np.add.at(exact_bin_squares, j[exact], reach**2)
            reach *= self.estimate.shares[j[exact]]
            exact_squares += reach.T @ reach
            exact_rows += len(reach)
            others = high[~exact]
            expected = (1 - terms.leverage[others]) * variance[j[~exact]]
            peers += len(others)
            peer_squares += (terms.resid[others] ** 2 / expected).sum()
        return Sandwich(
            squares,
            bin_squares,
            exact_rows,
            exact_squares,
            exact_bin_squares,
            peers,
            peer_squares,
        )

    def _terms(self, block: Block, cov_type: str) -> Iterator[_RowTerms]:
        k, pivot, regressions = self.layout.k, self.layout.pivot, self.regressions
        count, df_resid = self.moments.count, regressions.df_resid
        df_ratio = count / df_resid
        if cov_type == "cluster":
            df_ratio[:] = (count.sum() - 1) / df_resid.sum()
        # One product a bin gives G^-1 x in both sets of columns, and the residual.
        maps = np.zeros((self.bins.size, 2 * k + 2, k + 2))
        maps[:, :k, :-1] = regressions.to_design @ regressions.inverse
        maps[:, k:-1, :-1] = regressions.inverse
        maps[:, -1, :-1] = -regressions.coefficients
        maps[:, -1, -1] = 1.0

        for slab in block.slabs(self.bins.grid, self.bins.starts):
            columns = np.ascontiguousarray(slab.values.T)
            influence = self.averaging.of_rows(columns)
            working = columns[: k + 2]
            working -= slab.spread(regressions.centre)
            if pivot is not None:
                working[pivot] = 1.0
            mapped = np.empty((2 * k + 2, len(slab.rows)))
            for j, part in slab.segments():
                np.matmul(maps[j], working[:, part], out=mapped[:, part])
            reach, resid = mapped[:k], mapped[-1]
            leverage = np.einsum("ci,ci->i", mapped[k:-1], working[:-1])
            if slab.weights is not None:
                leverage *= slab.weights
                reach *= slab.weights
                influence *= slab.weights
            scale = residual_scale(cov_type, leverage, slab.spread(df_ratio))
            on_bin = reach * (resid * scale)
            influence *= slab.spread(self.estimate.deviations)
            influence += on_bin * slab.spread(self.estimate.shares)
            yield _RowTerms(slab, resid, leverage, reach, on_bin, influence)
