"""The spline fit: the choice of basis, the covariance, and a second opinion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._covariance import covariance
from .._rows import Block
from .._types import Array, FitError, Layout, Options
from ..binned._bins import ONE_BIN, checked_span
from ..binned._fit import fit_binned
from ..binned._moments import bin_moments
from ..binned._regressions import check_design
from ..curves._magnitudes import Distortions, Magnitudes
from ._estimate import SplineEstimate, by_column

# Degrees of freedom of the Student t. The validation page compares it with the
# Gaussian, which is the limit at infinity.
TAIL_DF = 8.0
# The automatic basis grows while its lack of fit has a p-value below this.
LACK_OF_FIT = 1e-3
_LARGEST_BASIS = 24


@dataclass(frozen=True)
class SplineFit:
    """The outcome of a spline fit. It holds no row of data."""

    params: Array
    cov: Array
    df_resid: int
    distortions: Distortions
    owners: Array  # each design column's distortion, or UNDISTORTED
    # Joint covariance of the params, then the distortions' coefficients and
    # offsets, variable by variable: what a band around a curve needs.
    joint_cov: Array
    tail_df: float
    iterations: int
    lack_of_fit: float  # p-value against a basis twice the size
    disagreement: Array  # with the detrended estimates, in their standard errors
    exact_rows: int

    def coefficients_at(self, confounder: Array) -> tuple[Array, Array]:
        """Equation (5) at each value. There is no trend to add."""
        return self.params * self.ratios_at(confounder), np.zeros(len(confounder))

    def ratios_at(self, confounder: Array) -> Array:
        """``psi / phi_r``, one row a value."""
        curves = self.distortions(confounder)
        return (curves[-1] / by_column(curves, self.owners)).T

    def coefficient_errors(self, confounder: Array) -> Array:
        """The standard errors of `coefficients_at`, by the delta method."""
        k, count = len(self.params), len(self.distortions.offset)
        functions = self.distortions.basis(confounder)
        ones, variances = np.ones(len(confounder)), []
        for r, owner in enumerate(self.owners):
            signs = np.eye(count)[-1] - (np.arange(count) == owner)
            through_curves = np.vstack(
                [np.kron(signs[:, None], functions), np.outer(signs, ones)]
            )
            own = np.outer(np.eye(k)[r], ones)
            slope = np.vstack([own, self.params[r] * through_curves])
            variances.append((self.joint_cov @ slope * slope).sum(axis=0))
        return self.ratios_at(confounder) * np.sqrt(variances).T


def _starting_size(nobs: int) -> int:
    return int(np.clip(round(1.2 * nobs**0.2), 2, 6))


def estimate_spline(
    block: Block, layout: Layout, spline_df: int | None, tail_df: float = TAIL_DF
) -> tuple[SplineEstimate, float]:
    """The estimate, and the p-value of its basis' lack of fit."""
    checked_span(block, layout)
    check_design(bin_moments(block, ONE_BIN), layout)
    count = len(layout.variables)
    # Every coefficient of a distortion needs a few rows to itself.
    largest = (block.nobs - layout.k) // (3 * count)
    size = spline_df or min(_starting_size(block.nobs), largest)
    if not 1 <= size <= largest:
        raise FitError(
            f"Too few rows: {block.nobs} cannot carry {count} distortions with "
            f"spline_df={max(size, 1)}. Lower spline_df, or use method='detrended'."
        )
    weights = block.unit_weights
    magnitudes = Magnitudes(block.confounder, block.values.T[layout.variables], weights)
    while True:
        guess = magnitudes.on_best_scale(size)
        estimate = SplineEstimate(block, layout, weights, guess, tail_df)
        lack_of_fit = estimate.lack_of_fit(magnitudes.ordered)
        size *= 2
        room = size <= min(_LARGEST_BASIS, largest // 2)
        if spline_df or lack_of_fit >= LACK_OF_FIT or not room:
            return estimate, lack_of_fit


def fit_spline(
    block: Block, layout: Layout, options: Options, tail_df: float = TAIL_DF
) -> SplineFit:
    estimate, lack_of_fit = estimate_spline(block, layout, options.spline_df, tail_df)
    params, influence, exact_part, exact_rows = estimate.regress(options.cov_type)
    joint_cov = covariance(influence, block.sampling)
    k = layout.k
    joint_cov[:k, :k] += exact_part
    return SplineFit(
        params=params,
        cov=joint_cov[:k, :k].copy(),
        df_resid=block.nobs - k - estimate.distortions.coefficients.size,
        distortions=estimate.distortions,
        owners=layout.owners[:k],
        joint_cov=joint_cov,
        tail_df=estimate.likelihood.tail_df,
        iterations=estimate.minimum.iterations,
        lack_of_fit=lack_of_fit,
        disagreement=_disagreement(block, layout, params),
        exact_rows=exact_rows,
    )


def _disagreement(block: Block, layout: Layout, params: Array) -> Array:
    """A second opinion from the detrended fit, which assumes less, if it has one."""
    options = Options("detrended", weighting="absolute", cov_type="HC2")
    other = fit_binned(block, layout, options)
    if other.barely_adjusts or other.bins.size < 3:
        return np.zeros(layout.k)
    return np.abs(params - other.params) / np.sqrt(other.cov.diagonal() + 1e-300)
