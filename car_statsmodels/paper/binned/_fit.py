"""The binned and detrended fits, from rows to estimate and covariance."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core._dependence import design_effects
from ...core._rows import Block, Grid, Rows
from ...core._types import MODEL_COVARIANCES, UNDISTORTED, Array, Layout, Options
from ._bins import ONE_BIN, Bins, choose_bins, count_repeats
from ._checks import Checks, check_slopes, shift_errors
from ._covariance import Uncertainty, model_covariance
from ._estimate import Averaging, BinnedEstimate
from ._influence import Influence
from ._merging import merge_deficient
from ._moments import Moments, bin_moments
from ._regressions import Sweep, check_design


@dataclass(frozen=True)
class BinnedFit:
    """The outcome of a binned fit. It holds no row of data."""

    params: Array
    cov: Array
    df_resid: int
    bins: Bins
    count: Array  # rows in each bin
    confounder_mean: Array
    bin_params: Array
    bin_bse: Array
    bin_trend: Array  # the slope on the confounder within each bin
    bin_rss: Array
    bin_df_resid: Array
    bin_unit_variances: Array  # of `bin_params`, were each bin's rss/df equal to 1
    absolute: Array  # the columns averaged by their magnitude
    mean_over_se: Array  # of each averaging weight: how far its total is from 0
    detrended_params: Array
    deficient: Array  # for each design column, the bins merged because of it
    exact_rows: int  # rows with leverage 1, if the covariance is robust
    calibrated: bool = False  # the covariates' part is out of the averaging weights
    negative_share: Array | None = None  # of each estimate: the bins' shares below 0
    checks: Checks | None = None
    bin_leverage: Array | None = None  # the largest, if the covariance is robust
    shift_se: Array | None = None  # of `detrended_params` less `params`
    repeats: int = 1  # rows of a cluster that count as one, being nearly copies
    design_effects: Array | None = None  # of `params`; 1 for independent rows
    bin_bias: Array | None = field(default=None, metadata={"saved": False})
    state: BinnedEstimate | None = field(default=None, metadata={"saved": False})

    def coefficients_at(self, confounder: Array) -> tuple[Array, Array]:
        """Return each value's coefficients, (values, k), and its bin's trend there."""
        j = self.bins.locate(confounder)
        trend = self.bin_trend[j] * (confounder - self.confounder_mean[j])
        return self.bin_params[j], trend


class MergedBins(NamedTuple):
    """Bins that can each be regressed, before any is. See `BinnedFit` for the rest."""

    bins: Bins
    sweep: Sweep
    averaging: Averaging
    deficient: Array
    mean_over_se: Array
    repeats: int


def fit_binned(
    rows: Rows, layout: Layout, options: Options, repeats: int | None = None
) -> BinnedFit:
    """Fit the bins and average them. `repeats` is measured, unless it is given."""
    return fit_merged(rows, merge_bins(rows, layout, options, repeats), options)


def merge_bins(
    rows: Rows, layout: Layout, options: Options, repeats: int | None = None
) -> MergedBins:
    """Choose the bins, sum their moments, and merge those that cannot be regressed."""
    repeats = repeats or count_repeats(rows, layout)
    averaging = Averaging.of(layout, options.weighting == "absolute", calibrated=True)
    bins, moments = _bins_and_moments(rows, layout, options, averaging, repeats)
    mean_over_se = _mean_over_se(moments, averaging, options.weighting == "signed")
    mean_over_se /= np.sqrt(_mean_design_effects(rows, averaging, options))
    centred = (mean_over_se < 1e-6) & ~averaging.absolute
    if centred.any():
        # Equation (7) is 0/0 for a centred column. The warning tells of this.
        averaging = Averaging.of(layout, averaging.absolute | centred, calibrated=True)
        moments = _moments(rows, bins, averaging)
    # Whoever sets min_bin_size has chosen how unsteady a bin may be.
    steady = options.min_bin_size is None and not bins.by_value
    bins, sweep, deficient = merge_deficient(bins, moments, layout, steady)
    return MergedBins(bins, sweep, averaging, deficient, mean_over_se, repeats)


def fit_merged(rows: Rows, merged: MergedBins, options: Options) -> BinnedFit:
    """Regress within the bins, average the coefficients, and take the covariance."""
    bins, sweep, averaging, deficient, mean_over_se, repeats = merged
    layout = sweep.layout
    has_trend = options.method == "detrended"
    state = BinnedEstimate(sweep, bins, averaging, has_trend)
    regressions = state.regressions
    detrended = regressions if has_trend else sweep.solve(detrend=True)
    errors = uncertainty(rows, state, options.cov_type, repeats)
    effects, shrinkage = _params_design_effects(rows, state, options.cov_type, repeats)
    robust_bse = errors.bin_bse if options.robust else None
    shift_se = shift_errors(regressions, detrended, state.shares, robust_bse)
    return BinnedFit(
        params=state.params,
        cov=errors.cov,
        df_resid=int(regressions.df_resid.sum()),
        bins=bins,
        count=state.moments.count,
        confounder_mean=state.moments.mean[:, layout.confounder].copy(),
        bin_params=regressions.bin_params,
        bin_bse=errors.bin_bse,
        bin_trend=regressions.coefficients[:, -1].copy(),
        bin_rss=regressions.rss,
        bin_df_resid=regressions.df_resid,
        bin_unit_variances=regressions.unit_variances,
        absolute=averaging.absolute,
        mean_over_se=mean_over_se,
        detrended_params=(state.shares * detrended.bin_params).sum(axis=0),
        deficient=deficient,
        exact_rows=errors.exact_rows,
        calibrated=state.tilt is not None,
        negative_share=-np.minimum(state.shares, 0).sum(axis=0),
        checks=check_slopes(state.moments, detrended, layout, effects * shrinkage),
        bin_leverage=errors.leverage,
        shift_se=shift_se * np.sqrt(effects),
        repeats=repeats,
        design_effects=effects,
        bin_bias=errors.bin_bias,
        state=state,
    )


def uncertainty(
    rows: Rows, state: BinnedEstimate, cov_type: str, repeats: int = 1
) -> Uncertainty:
    """Compute the covariance and the bins' errors. Robust types reread the rows."""
    if cov_type not in MODEL_COVARIANCES:
        return Influence(state, repeats).covariance(rows, cov_type)
    regressions = state.regressions
    cov = model_covariance(state, cov_type == "asymptotic")
    variance = (regressions.rss / regressions.df_resid)[:, None]
    return Uncertainty(cov, np.sqrt(variance * regressions.unit_variances), 0)


def state_of(
    fit: BinnedFit, rows: Rows, layout: Layout, options: Options
) -> BinnedEstimate:
    """Return a fit's working state, recomputed if the fit no longer holds it."""
    if fit.state is not None:
        return fit.state
    averaging = Averaging.of(layout, fit.absolute, fit.calibrated)
    sweep = Sweep(_moments(rows, fit.bins, averaging), layout)
    return BinnedEstimate(sweep, fit.bins, averaging, options.method == "detrended")


def unadjusted(
    rows: Rows, layout: Layout, pooled: Moments | None = None
) -> BinnedEstimate:
    """Fit least squares to the observed data, as the estimate with one bin."""
    plain = replace(layout, carriers=(UNDISTORTED,) * layout.k, additive=())
    averaging = Averaging.of(plain, False)
    if pooled is None:
        pooled = _moments(rows, ONE_BIN, averaging)
    return BinnedEstimate(check_design(pooled, plain), ONE_BIN, averaging, False)


def _bins_and_moments(
    rows: Rows, layout: Layout, options: Options, averaging: Averaging, repeats: int
) -> tuple[Bins, Moments]:
    """Choose the bins and sum their moments, before any merging for rank."""
    if isinstance(rows, Block):
        bins = choose_bins(rows, layout, options, rows.counts, repeats)
        return bins, _moments(rows, bins, averaging)
    # A pass over partitions is dear, so the cells' moments also serve to count them.
    cells = []

    def count(grid: Grid) -> Array:
        cells.append(_moments(rows, Bins(grid, np.arange(grid.size)), averaging))
        return cells[0].count

    bins = choose_bins(rows, layout, options, count)
    filled = cells[0].count.nonzero()[0]
    return bins, cells[0][filled].merged(filled.searchsorted(bins.starts))


def _moments(rows: Rows, bins: Bins, averaging: Averaging) -> Moments:
    """Sum each bin's moments over all the rows, in one pass."""
    sizes, spare = averaging.magnitudes, averaging.intercept
    return rows.total(partial(bin_moments, bins=bins, magnitudes=sizes, spare=spare))


def _params_design_effects(
    rows: Rows, state: BinnedEstimate, cov_type: str, repeats: int
) -> tuple[Array, float]:
    """Return each estimate's design effect, and the mean `Influence.shrinkage`."""
    if not isinstance(rows, Block) or rows.sampling is None:
        return np.ones(state.layout.k), 1.0
    influence = Influence(state, repeats)
    effects = design_effects(influence.of_rows(rows, cov_type), rows.sampling)
    shrinkage = np.average(influence.shrinkage, weights=state.moments.weight)
    # Few units can make a design effect far too small by chance.
    return np.maximum(effects, repeats), float(shrinkage)


def _mean_design_effects(
    rows: Rows, averaging: Averaging, options: Options
) -> Array | float:
    """Return the design effects of the means in `_mean_over_se`."""
    if not isinstance(rows, Block) or rows.sampling is None:
        return 1.0
    values, weights = rows.values.T[averaging.carriers], rows.unit_weights
    if options.weighting != "signed":
        values = np.abs(values)
    values -= (values @ weights / rows.nobs)[:, None]
    return design_effects(values * weights, rows.sampling)


def _mean_over_se(moments: Moments, averaging: Averaging, signed: bool) -> Array:
    """Return how many standard errors each averaging weight's mean is from 0: (k,).

    It is infinite for the columns whose averaging weight is 1.
    """
    share = moments.weight / moments.weight.sum()
    mean = share @ moments.mean
    within = moments.cross.diagonal(axis1=1, axis2=2).sum(axis=0) / moments.weight.sum()
    variance = within + share @ (moments.mean - mean) ** 2
    ratio = np.abs(mean) / (np.sqrt(variance / moments.count.sum()) + 1e-150)
    ratio = ratio[averaging.carriers if signed else averaging.columns]
    return np.where(averaging.carriers == UNDISTORTED, np.inf, ratio)
