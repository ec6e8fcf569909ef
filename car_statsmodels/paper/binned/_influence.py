"""Each row's influence on a binned estimate, and the robust covariances."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core._covariance import FULL_LEVERAGE, residual_scale
from ...core._rows import Block, Rows, Slab
from ...core._types import Array
from ._covariance import (
    Uncertainty,
    binned_cluster_covariance,
    local_variances,
    sampling_covariance,
)
from ._estimate import BinnedEstimate
from ._moments import outer


@dataclass(frozen=True)
class _Sums:
    """For each bin, sums of products of its rows' `scores` and `working` columns."""

    scores: Array
    mixed: Array
    working: Array  # zero without weights, when the moments already hold it
    # For rows with leverage 1: the scores' products had their residuals been 1.
    exact: Array
    exact_rows: int
    tilted: Array  # what the tilt's own error adds to ``F'F``, over all bins
    leverage: Array  # the largest
    levered: Array  # the scores, each times its row's leverage

    def __add__(self, other: _Sums) -> _Sums:
        sums = _Sums(*map(np.add, vars(self).values(), vars(other).values()))
        return replace(sums, leverage=np.maximum(self.leverage, other.leverage))


class _Terms(NamedTuple):
    """The parts of the influence of one slab's rows, which are in bin order."""

    slab: Slab
    working: Array  # one row a row: its working columns and magnitudes, weighted
    scores: Array  # one column a row: whitened regressors times the scaled residual
    exact: Array  # the rows with leverage 1
    exact_regressors: Array
    leverage: Array
    tilted: Array | None  # one column a row: its influence through the tilt's slopes


class Influence:
    """Each row's influence ``F = D + c e`` on a binned estimate.

    It is linear in the row's `_Terms`. `from_working` and `from_scores` hold each bin's
    map, as (bins, k, terms).
    """

    def __init__(self, state: BinnedEstimate, repeats: int = 1) -> None:
        """Build each bin's maps. `repeats` rows of a cluster count as one."""
        self.state, self.repeats = state, repeats
        layout, averaging, bins = state.layout, state.averaging, state.bins.size
        width = averaging.width + len(averaging.magnitudes) + (layout.pivot is None)
        # The working column of ones: the pivot, or one more at the end.
        self.one = width - 1 if layout.pivot is None else layout.pivot
        self.centre = np.zeros((bins, width))
        self.centre[:, : layout.k + 2] = state.regressions.centre

        slopes, level = averaging.linear(state.moments, state.tilt)
        to_a = np.zeros((bins, layout.k, width))
        to_a[:, :, : slopes.shape[2]] = slopes
        to_a[:, :, self.one] = level + (to_a @ self.centre[:, :, None])[:, :, 0]
        self.from_working = state.deviations[:, :, None] * to_a
        self.from_scores = state.shares[:, :, None] * state.regressions.reach

    @property
    def shrinkage(self) -> Array:
        """The factor by which each bin's residual variance is too small.

        Copies are fitted together, so each coefficient uses up `repeats` rows.
        """
        count, df_resid = self.state.moments.count, self.state.regressions.df_resid
        left = count - self.repeats * (count - df_resid)
        return df_resid / np.maximum(left, np.minimum(self.repeats, df_resid))

    def of_rows(self, block: Block, cov_type: str) -> Array:
        """Return ``F`` transposed, (k, rows), in the rows' own order."""
        influence = np.empty((self.state.layout.k, block.nobs))
        for terms in self._terms(block, cov_type):
            direct = self._direct(terms)
            if terms.tilted is not None:
                direct += terms.tilted
            influence[:, terms.slab.rows] = direct
        return influence

    def on_own_bins(self, block: Block) -> tuple[Array, Array]:
        """Return the rows' influence on their own bins' params, and their bins.

        The shapes are (k, rows) and (rows,).
        """
        influence = np.empty((self.state.layout.k, block.nobs))
        bins, reach = np.empty(block.nobs, np.intp), self.state.regressions.reach
        for terms in self._terms(block, "HC0"):
            slab = terms.slab
            parts = [reach[j] @ terms.scores[:, part] for j, part in slab.segments()]
            influence[:, slab.rows] = np.hstack(parts)
            bins[slab.rows] = slab.bins.repeat(slab.sizes)
        return influence, bins

    def _direct(self, terms: _Terms) -> Array:
        """Return a slab's influence with the tilt held fixed, as (k, rows)."""
        parts = [
            self.from_working[j] @ terms.working[part].T
            + self.from_scores[j] @ terms.scores[:, part]
            for j, part in terms.slab.segments()
        ]
        return np.hstack(parts)

    def _through_tilt(self, slab: Slab, values: Array) -> Array | None:
        """Return a slab's influence through the tilt's slopes, (k, rows), or None."""
        state, tilt = self.state, self.state.tilt
        if tilt is None:
            return None
        covariates, onto = state.averaging.covariates, state.tilt_slopes @ tilt.inverse
        z = values[:, covariates] - slab.spread(state.moments.mean[:, covariates])
        relative = values[:, state.averaging.columns] / slab.spread(tilt.sizes) - 1
        in_size = np.einsum("rz,jzr->jr", onto, tilt.within)
        in_size /= state.moments.weight[:, None]
        found = z @ onto.T * (relative - z @ tilt.slopes.T)
        found -= slab.spread(in_size) * relative
        return found.T if slab.weights is None else found.T * slab.weights

    def covariance(self, rows: Rows, cov_type: str) -> Uncertainty:
        """Compute a robust covariance and the bins' errors, reading the rows again."""
        sums = rows.total(partial(self._sums, cov_type=cov_type))
        if cov_type in ("cluster", "survey"):
            assert isinstance(rows, Block) and rows.sampling is not None
            own = self.of_rows(rows, cov_type)
            shared = self.of_rows(rows, f"{cov_type} pairs")
            cov = binned_cluster_covariance(own, shared, rows.sampling)
        else:
            cov = self._squares(sums, rows.weighted)
        reach = self.state.regressions.reach
        bin_variances = np.maximum((reach @ sums.scores * reach).sum(axis=2), 0.0)
        if sums.exact_rows:
            exact_cov, exact_variances = self._exact_part(sums.exact, bin_variances)
            cov, bin_variances = cov + exact_cov, bin_variances + exact_variances
        bin_bse = np.sqrt(bin_variances)
        bin_bias = -(self.from_scores @ sums.levered[:, :, None])[:, :, 0]
        return Uncertainty(cov, bin_bse, int(sums.exact_rows), sums.leverage, bin_bias)

    def _squares(self, sums: _Sums, weighted: bool) -> Array:
        """Return ``F'F`` from the bins' sums, so that no row's ``F`` need be formed."""
        errors, sampling, state = self.from_scores, self.from_working, self.state
        half = _sum_over_bins(errors, sums.scores, errors) / 2
        half += _sum_over_bins(errors, sums.mixed, sampling)
        if weighted:
            half += _sum_over_bins(sampling, sums.working, sampling) / 2
        else:
            half += sampling_covariance(state) / 2
        return half + half.T + sums.tilted

    def _exact_part(self, exact: Array, bin_variances: Array) -> tuple[Array, Array]:
        """Return what rows of leverage 1 add to the covariance and to `bin_variances`.

        They take the error variance of the bins around them. A rare level may be
        noisier than that. Its other rows show by how much, for they raise its
        coefficient's robust variance above what a constant variance would give.
        """
        regressions, moments = self.state.regressions, self.state.moments
        mean_weight = moments.weight / moments.count
        rss = regressions.rss / mean_weight
        local = local_variances(rss, regressions.df_resid, 150)
        exact = exact * local[:, None, None]
        added = (regressions.reach @ exact * regressions.reach).sum(axis=2)
        constant = regressions.unit_variances * (local * mean_weight)[:, None]
        weight = self.state.shares**2
        expected = (weight * (constant - added)).sum(axis=0)
        informative = expected > 1e-6 * (weight * constant).sum(axis=0)
        observed = (weight * bin_variances).sum(axis=0)
        noisier = np.maximum(observed / np.where(informative, expected, np.inf), 1.0)
        cov = _sum_over_bins(self.from_scores, exact, self.from_scores)
        return cov * np.sqrt(np.outer(noisier, noisier)), np.abs(added) * noisier

    def _sums(self, block: Block, cov_type: str) -> _Sums:
        """Sum the products of one block's terms, bin by bin."""
        (bins, width), k = self.centre.shape, self.state.layout.k
        squares, exact = np.zeros((2, bins, k + 1, k + 1))
        mixed, products = np.zeros((bins, k + 1, width)), np.zeros((bins, width, width))
        exact_rows, tilted, leverage = 0, np.zeros((k, k)), np.zeros(bins)
        levered = np.zeros((bins, k + 1))
        for terms in self._terms(block, cov_type):
            slab, working, scores = terms.slab, terms.working, terms.scores
            largest = np.maximum.reduceat(terms.leverage, slab.starts)
            leverage[slab.bins] = np.maximum(leverage[slab.bins], largest)
            levered[slab.bins] += np.add.reduceat(
                scores * terms.leverage, slab.starts, axis=1
            ).T
            if terms.tilted is not None:
                half = terms.tilted @ (self._direct(terms) + terms.tilted / 2).T
                tilted += half + half.T
            # For narrow matrices BLAS multiplies two arrays faster than one by itself.
            twin = scores.copy()
            for j, part in slab.segments():
                squares[j] += scores[:, part] @ twin[:, part].T
                mixed[j] += scores[:, part] @ working[part]
                if slab.weights is not None:
                    products[j] += working[part].T @ working[part]
            if len(rows := terms.exact):
                own_bins = slab.bins.repeat(slab.sizes)[rows]
                np.add.at(exact, own_bins, outer(terms.exact_regressors))
                exact_rows += len(rows)
        return _Sums(
            squares, mixed, products, exact, exact_rows, tilted, leverage, levered
        )

    def _terms(self, block: Block, cov_type: str) -> Iterator[_Terms]:
        """Yield the terms of the block's rows, one slab at a time."""
        state, k = self.state, self.state.layout.k
        # One product a bin gives the whitened regressors, and then the residual.
        maps = np.zeros((state.bins.size, k + 2, k + 2))
        maps[:, :-1, :-1] = state.regressions.whitening
        maps[:, -1, :-1] = -state.regressions.coefficients
        maps[:, -1, -1] = 1.0
        for slab in block.slabs(state.bins.grid, state.bins.starts):
            working = slab.with_magnitudes(state.averaging.magnitudes)
            tilted = self._through_tilt(slab, working)
            if state.layout.pivot is None:
                working = np.pad(working, ((0, 0), (0, 1)))
            working -= slab.spread(self.centre)
            working[:, self.one] = 1.0
            mapped = np.empty((k + 2, len(working)))
            for j, part in slab.segments():
                np.matmul(maps[j], working[part, : k + 2].T, out=mapped[:, part])
            scores, resid = mapped[:-1], mapped[-1]
            leverage = np.einsum("ci,ci->i", scores, scores)
            if slab.weights is not None:
                leverage *= slab.weights
                scores *= slab.weights
                working *= slab.weights[:, None]
            exact = (leverage >= FULL_LEVERAGE).nonzero()[0]
            regressors = scores[:, exact].T
            scores *= resid * self._residual_scale(slab, leverage, cov_type)
            yield _Terms(slab, working, scores, exact, regressors, leverage, tilted)

    def _residual_scale(self, slab: Slab, leverage: Array, cov_type: str) -> Array:
        """Return each residual's correction for leverage and degrees of freedom.

        A `cov_type` ending in "pairs" scales for products of two rows' residuals. See
        `binned_cluster_covariance`.
        """
        count, weight = self.state.moments.count, self.state.moments.weight
        if cov_type.startswith("HC"):
            df_ratio = slab.spread(count / self.state.regressions.df_resid)
            return residual_scale(cov_type, leverage, df_ratio)
        # OLS's correction, and one for the leverage that binning adds to OLS's.
        kept = 1 - leverage * slab.spread(weight / weight.sum())
        if not cov_type.endswith("pairs"):
            scale = np.sqrt(np.abs(kept)) * residual_scale("HC2", leverage, 1.0)
        else:
            scale = kept * residual_scale("HC3", leverage, 1.0)
        if self.repeats > 1:
            scale *= np.sqrt(slab.spread(self.shrinkage))
        if cov_type.startswith("survey"):
            return scale
        return scale * np.sqrt((count.sum() - 1) / (count.sum() - self.state.layout.k))


def _sum_over_bins(left: Array, middle: Array, right: Array) -> Array:
    """Sum ``left @ middle @ right.T`` over the bins, which are the first axis."""
    return (left @ middle @ right.transpose(0, 2, 1)).sum(axis=0)
