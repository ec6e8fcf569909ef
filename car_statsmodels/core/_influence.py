"""Each row's influence on a binned fit, and the sandwich sums built from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ._binning import Bins
from ._covariance import FULL_LEVERAGE, binned_cluster_covariance, residual_scale
from ._estimate import Averaging, Estimate, average
from ._moments import Moments
from ._regressions import Regressions, Sweep
from ._rows import Block, Rows, Slab
from ._smoothing import local_variances
from ._types import Array, Layout


@dataclass(frozen=True)
class Uncertainty:
    cov: Array
    bin_bse: Array
    exact_rows: int  # rows with leverage 1, if the covariance is robust


@dataclass(frozen=True)
class _Squares:
    """Sums over rows, from which the robust covariances follow."""

    total: Array  # F'F
    by_bin: Array  # the diagonal of its counterpart for each bin's own coefficients
    # Rows with leverage 1: their number, and the same two sums with the local
    # error variance standing in for their squared residuals.
    exact_rows: int
    exact_total: Array
    exact_by_bin: Array

    def __add__(self, other: _Squares) -> _Squares:
        return _Squares(*map(np.add, vars(self).values(), vars(other).values()))


class _RowTerms(NamedTuple):
    """A slab's rows. The matrices have one column for each."""

    slab: Slab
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

    def sandwich(self, rows: Rows, cov_type: str) -> Uncertainty:
        """A robust covariance, from one more pass over the rows."""
        regressions, mean_weight = self.regressions, self.moments.weight / self.moments.count
        variance = local_variances(regressions.rss / mean_weight, regressions.df_resid, 150)
        squares = rows.total(partial(self._squares, cov_type=cov_type, error_sd=variance**0.5))
        cov = squares.total
        if cov_type == "cluster":
            assert isinstance(rows, Block) and rows.groups is not None
            own, shared = (self.influence(rows, t) for t in ("cluster", "cluster pairs"))
            cov = binned_cluster_covariance(own, shared, rows.groups)
        # A rare level may be noisier than the rest. Its other rows show by how much:
        # they raise the coefficient's robust variance above the constant-variance one.
        constant = regressions.unit_variances * (variance * mean_weight)[:, None]
        weight = self.estimate.shares**2
        expected = (weight * (constant - squares.exact_by_bin)).sum(axis=0)
        observed = (weight * squares.by_bin).sum(axis=0)
        informative = expected > 1e-6 * (weight * constant).sum(axis=0)
        noisier = np.maximum(observed / np.where(informative, expected, np.inf), 1.0)
        return Uncertainty(
            cov + squares.exact_total * np.sqrt(np.outer(noisier, noisier)),
            np.sqrt(squares.by_bin + noisier * squares.exact_by_bin),
            int(squares.exact_rows),
        )

    def _squares(self, block: Block, cov_type: str, error_sd: Array) -> _Squares:
        k = self.layout.k
        total, exact_total = np.zeros((2, k, k))
        by_bin, exact_by_bin = np.zeros((2, self.bins.size, k))
        exact_rows = 0
        for slab, leverage, reach, on_bin, influence in self._terms(block, cov_type):
            total += influence @ influence.T
            np.square(on_bin, out=on_bin)
            by_bin[slab.bins] += np.add.reduceat(on_bin, slab.starts, axis=1).T
            exact = (leverage >= FULL_LEVERAGE).nonzero()[0]
            if len(exact):
                j = slab.bins.repeat(slab.sizes)[exact]
                typical = reach[:, exact].T * error_sd[j, None]
                np.add.at(exact_by_bin, j, typical**2)
                typical *= self.estimate.shares[j]
                exact_total += typical.T @ typical
                exact_rows += len(exact)
        return _Squares(total, by_bin, exact_rows, exact_total, exact_by_bin)

    def _residual_scale(self, slab: Slab, leverage: Array, cov_type: str) -> Array:
        count, weight = self.moments.count, self.moments.weight
        if not cov_type.startswith("cluster"):
            df_ratio = slab.spread(count / self.regressions.df_resid)
            return residual_scale(cov_type, leverage, df_ratio)
        # OLS's correction, and one for the leverage that binning adds to OLS's.
        kept = 1 - leverage * slab.spread(weight / weight.sum())
        if cov_type == "cluster":
            scale = np.sqrt(np.abs(kept)) * residual_scale("HC2", leverage, 1.0)
        else:
            scale = kept * residual_scale("HC3", leverage, 1.0)
        return scale * np.sqrt((count.sum() - 1) / (count.sum() - self.layout.k))

    def _terms(self, block: Block, cov_type: str) -> Iterator[_RowTerms]:
        k, pivot, regressions = self.layout.k, self.layout.pivot, self.regressions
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
            on_bin = reach * (resid * self._residual_scale(slab, leverage, cov_type))
            influence *= slab.spread(self.estimate.deviations)
            influence += on_bin * slab.spread(self.estimate.shares)
            yield _RowTerms(slab, leverage, reach, on_bin, influence)
