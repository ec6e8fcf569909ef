"""The spline fit: the choice of basis, the covariance, and a second opinion."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...core._basis import (
    LACK_OF_FIT,
    LARGEST_AUTOMATIC,
    MAX_SIZE,
    check_size,
    starting_size,
)
from ...core._covariance import covariance_by_chunks
from ...core._dependence import mean_design_effect
from ...core._rows import Block
from ...core._types import Array, FitError, Layout, Options
from ..binned._bins import ONE_BIN, checked_span
from ..binned._fit import fit_merged
from ..binned._magnitudes import Curves, Distortions, Magnitudes, by_category
from ..binned._moments import bin_moments
from ..binned._regressions import check_design
from ..binned._suitability import BinTrial, detrended_options, try_bins
from ._estimate import SplineEstimate
from ._likelihood import check_parameters

# Degrees of freedom of the Student t. The validation page compares it with the
# Gaussian, which is the limit at infinity.
TAIL_DF = 8.0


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
    # For each design column and then the response, the coefficients that take up a
    # distortion added to it.
    absorbers: Array | None = None
    reversal: Array | None = None  # of the detrended fit's `Checks`

    def coefficients_at(self, confounder: Array) -> tuple[Array, Array]:
        """Evaluate equation (5), as (values, params), and a trend that is all 0."""
        found = self._coefficients(self.params, self.distortions.linear(confounder))
        return found.T, np.zeros(len(confounder))

    def _coefficients(self, params: Array, linear: Array) -> Array:
        """Turn the distortions' exponents into coefficients: (params, values)."""
        adds = np.isin(np.arange(len(linear)), self.distortions.additive)[:, None]
        # A last row of zeros serves the undistorted columns.
        logs = np.pad(linear * ~adds, ((0, 1), (0, 0)))
        added = np.pad(linear * adds, ((0, 1), (0, 0)))
        found = params[:, None] * np.exp(-logs[self.owners])
        if self.absorbers is not None:
            shifts = np.vstack([-params[:, None] * added[self.owners], added[-2]])
            found = found + self.absorbers.T @ shifts
        return found * np.exp(logs[-2])

    def coefficient_errors(self, confounder: Array) -> Array:
        """Return the delta method's errors of `coefficients_at`: (values, params)."""
        linear, k = self.distortions.linear(confounder), len(self.params)
        functions = self.distortions.basis(confounder)
        # A complex step gives a derivative to full precision.
        steps = 1e-100j * np.eye(k + len(linear))
        moves = [
            self._coefficients(self.params + s[:k], linear + s[k:, None]).imag * 1e100
            for s in steps
        ]
        variances = []
        for own in np.swapaxes(moves, 0, 1):
            through_basis = (own[k:, None, :] * functions).reshape(-1, len(confounder))
            slope = np.vstack([own[:k], through_basis, own[k:]])
            variances.append((self.joint_cov @ slope * slope).sum(axis=0))
        return np.sqrt(variances).T

    def distortion_errors(self, confounder: Array) -> Array:
        """Return the errors of the distortions' exponents: (variables, values)."""
        k, (count, size) = len(self.params), self.distortions.coefficients.shape
        x = np.vstack([self.distortions.basis(confounder), np.ones(len(confounder))])
        variances = []
        for v in range(count):
            own = np.r_[k + v * size : k + (v + 1) * size, v - count]
            variances.append((self.joint_cov[np.ix_(own, own)] @ x * x).sum(axis=0))
        return np.sqrt(variances)


def estimate_spline(
    block: Block, layout: Layout, spline_df: int | None, tail_df: float = TAIL_DF
) -> tuple[SplineEstimate, float]:
    """Grow the basis until it fits. Return the estimate, and that test's p-value."""
    if layout.levels is not None:
        return _estimate_by_category(block, layout, tail_df), 1.0
    check_parameters(layout, min(spline_df or starting_size(block.nobs), MAX_SIZE))
    checked_span(block, layout)
    check_design(bin_moments(block, ONE_BIN), layout)
    largest = _largest_size(block, layout)
    size = spline_df or min(starting_size(block.nobs), largest)
    if not 1 <= size <= largest:
        raise FitError(
            f"Too few rows: {block.nobs} cannot carry {len(layout.variables)} "
            f"distortions with spline_df={max(size, 1)}."
            + " Lower spline_df."
            * (largest >= 1)
        )
    check_size(size)
    weights = block.unit_weights
    variables, units = _multiplied(block.values, layout)
    magnitudes = Magnitudes(block.confounder, variables, weights)
    scale_effect = 1.0
    if block.sampling is not None:
        scale_effect = _scale_effect(block, variables, magnitudes.on_best_scale(size))
    while True:
        guess = magnitudes.on_best_scale(size, scale_effect)
        guess = guess._replace(coefficients=guess.coefficients * units)
        estimate = SplineEstimate(block, layout, weights, guess, tail_df, scale_effect)
        lack_of_fit = estimate.lack_of_fit(magnitudes.ordered)
        size *= 2
        room = size <= min(LARGEST_AUTOMATIC, largest // 2)
        if spline_df or lack_of_fit >= LACK_OF_FIT or not room:
            return estimate, lack_of_fit


def _largest_size(block: Block, layout: Layout) -> int:
    """Return the largest basis that leaves each coefficient a few rows to itself."""
    return (block.nobs - layout.k) // (3 * len(layout.variables))


def _estimate_by_category(
    block: Block, layout: Layout, tail_df: float
) -> SplineEstimate:
    """Estimate the distortions of a categorical confounder, with dummies as basis."""
    checked_span(block, layout)
    weights = block.unit_weights
    variables, units = _multiplied(block.values, layout)
    guess = by_category(block.confounder, variables, weights)
    most = min(_largest_size(block, layout), MAX_SIZE) + 1
    if guess.basis.size >= most:
        raise FitError(
            f"The spline fit takes at most {most} categories of the confounder with "
            f"these rows, and there are {guess.basis.size + 1}. Pool some of them."
        )
    check_parameters(layout, guess.basis.size)
    check_design(bin_moments(block, ONE_BIN), layout)
    guess = guess._replace(coefficients=guess.coefficients * units)
    return SplineEstimate(block, layout, weights, guess, tail_df)


def _scale_effect(block: Block, variables: Array, curves: Curves) -> float:
    """Return the design effect of the variables' magnitudes about their `curves`."""
    assert block.sampling is not None
    functions, weights = curves.basis(block.confounder), block.unit_weights
    ratios = np.abs(variables) * np.exp(-curves.coefficients @ functions)
    ratios -= (ratios @ weights / block.nobs)[:, None]
    functions -= (functions @ weights / block.nobs)[:, None]
    return mean_design_effect(ratios * weights, functions, block.sampling)


def _multiplied(values: Array, layout: Layout) -> tuple[Array, Array]:
    """Return the variables, one a row, in a form that their distortions multiply.

    What adds to a variable multiplies its exponential, in the units returned second.
    """
    variables = np.array([values[:, c] for c in layout.variables])
    units = np.ones((len(layout.variables), 1))
    for v in np.flatnonzero(layout.adds):
        units[v] = 2 * variables[v].std()
        standardized = (variables[v] - variables[v].mean()) / units[v]
        variables[v] = np.exp(np.clip(standardized, -2, 2))
    return variables, units


def resample_params(estimate: SplineEstimate, times: Array) -> Array:
    """Return a resample's params, with its own knots and scale but the fit's size."""
    block, layout, size = estimate.block, estimate.layout, estimate.basis.size
    rows = times.nonzero()[0]
    weights = estimate.weights[rows] * times[rows]
    resample = Block(block.values[rows], block.k, weights)
    if (times % 1 == 0).all():
        repeated = rows.repeat(times[rows].astype(np.intp))
        resample = Block(block.values[repeated], block.k, estimate.weights[repeated])
    checked_span(resample, layout)
    basis = estimate.basis
    if layout.levels is None:
        variables = _multiplied(resample.values, layout)[0]
        magnitudes = Magnitudes(resample.confounder, variables, resample.unit_weights)
        basis = magnitudes.on_best_scale(size, estimate.scale_effect).basis
    with suppress(FitError, np.linalg.LinAlgError):
        found = estimate.params_near(rows, weights / weights.mean(), basis)
        if found is not None:
            return found
    return estimate_spline(resample, layout, size)[0].regress("HC0").params


def _absorbers(layout: Layout) -> Array | None:
    """Return `SplineFit.absorbers`, (params + 1, params), if any distortion adds."""
    if not layout.additive or layout.constant is None:
        return None
    absorbers = np.tile(layout.constant, (layout.k + 1, 1))
    for column, multiplier in layout.multipliers.items():
        absorbers[column] = np.arange(layout.k) == multiplier
    return absorbers


def fit_spline(
    block: Block,
    layout: Layout,
    options: Options,
    tail_df: float = TAIL_DF,
    trial: BinTrial | None = None,
) -> SplineFit:
    """Fit the spline estimator to rows in memory, with its covariance and checks.

    The checks need the bins. A `trial` of them that was made already saves that work.
    """
    estimate, lack_of_fit = estimate_spline(block, layout, options.spline_df, tail_df)
    params, influence, exact = estimate.regress(options.cov_type)
    joint_cov = covariance_by_chunks(influence, block.sampling)
    k = layout.k
    joint_cov[:k, :k] += exact @ exact.T
    disagreement, reversal = _second_opinion(block, layout, params, options, trial)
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
        disagreement=disagreement,
        reversal=reversal,
        absorbers=_absorbers(layout),
        exact_rows=exact.shape[1],
    )


def _second_opinion(
    block: Block,
    layout: Layout,
    params: Array,
    options: Options,
    trial: BinTrial | None,
) -> tuple[Array, Array | None]:
    """Compare with the detrended fit, which makes other assumptions.

    Return how many of its standard errors each param lies from it, or 0 if bins cannot
    serve; and its check for a reversal, or None if they are too few even for that.
    """
    apart = np.zeros(layout.k)
    try:
        trial = trial or try_bins(block, layout, options)
    except FitError:  # a category is too small for a regression of its own
        return apart, None
    if trial.too_few:
        return apart, None
    options = detrended_options(options)
    if not options.clustered:
        # The check for a reversal uses no covariance, so it takes the cheapest.
        options = replace(options, cov_type="nonrobust" if trial.obstacle else "HC2")
    other = fit_merged(block, trial.merged, options)
    if trial.obstacle is None:
        apart = np.abs(params - other.params) / np.sqrt(other.cov.diagonal() + 1e-300)
    return apart, other.checks.reversal if other.checks else None
