"""The binned and detrended fits, from rows to estimate and covariance."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._rows import Rows
from .._types import MODEL_COVARIANCES, UNDISTORTED, Array, Layout, Options
from ._bins import ONE_BIN, Bins, choose_bins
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
    state: BinnedEstimate | None = field(default=None, metadata={"saved": False})

    @property
    def barely_adjusts(self) -> bool:
        """Merging has left few bins, or one bin holds most of the rows."""
        asked, kept = self.bins.grid.size, self.bins.size
        crowded = self.count.max() > 0.8 * self.count.sum() and not self.bins.by_value
        return (kept < 5 and 2 * kept <= asked) or (crowded and asked >= 5)

    def coefficients_at(self, confounder: Array) -> tuple[Array, Array]:
        """The fitted coefficients at each value, and the within-bin trend there."""
        j = self.bins.locate(confounder)
        trend = self.bin_trend[j] * (confounder - self.confounder_mean[j])
        return self.bin_params[j], trend


def fit_binned(rows: Rows, layout: Layout, options: Options) -> BinnedFit:
    bins = choose_bins(rows, layout, options)
    averaging = Averaging.of(layout, options.weighting == "absolute")
    moments = _moments(rows, bins, averaging)
    pooled = moments.pooled()
    mean_over_se = _mean_over_se(averaging.of_bins(pooled))
    centred = mean_over_se < 1e-6
    if centred.any():
        # Equation (7) is 0/0 for a centred column. The warning tells of this.
        averaging = Averaging.of(layout, averaging.absolute | centred)
        moments = _moments(rows, bins, averaging)
    # Whoever sets min_bin_size has chosen how unsteady a bin may be.
    steady = options.min_bin_size is None and not bins.by_value
    bins, sweep, deficient = merge_deficient(bins, moments, pooled, layout, steady)

    state = BinnedEstimate.of(sweep, bins, averaging, options.method == "detrended")
    regressions, estimate = state.regressions, state.estimate
    detrended = regressions if options.method == "detrended" else sweep.solve(True)
    errors = uncertainty(rows, state, options.cov_type)
    return BinnedFit(
        params=estimate.params,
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
        detrended_params=(estimate.shares * detrended.bin_params).sum(axis=0),
        deficient=deficient,
        exact_rows=errors.exact_rows,
        state=state,
    )


def uncertainty(rows: Rows, state: BinnedEstimate, cov_type: str) -> Uncertainty:
    """The covariance. The robust types take one more pass over the rows."""
    if cov_type not in MODEL_COVARIANCES:
        return Influence(state).covariance(rows, cov_type)
    regressions, asymptotic = state.regressions, cov_type == "asymptotic"
    cov = model_covariance(
        state.estimate, regressions, state.averaging_weights, asymptotic
    )
    variance = (regressions.rss / regressions.df_resid)[:, None]
    return Uncertainty(cov, np.sqrt(variance * regressions.unit_variances), 0)


def state_of(
    fit: BinnedFit, rows: Rows, layout: Layout, options: Options
) -> BinnedEstimate:
    """A fit's working state, recomputed if the fit was loaded from a file."""
    if fit.state is not None:
        return fit.state
    averaging = Averaging.of(layout, fit.absolute)
    sweep = Sweep(_moments(rows, fit.bins, averaging), layout)
    return BinnedEstimate.of(sweep, fit.bins, averaging, options.method == "detrended")


def unadjusted(
    rows: Rows, layout: Layout, pooled: Moments | None = None
) -> BinnedEstimate:
    """Least squares on the observed data, which is the estimate with one bin."""
    plain = replace(layout, carriers=(UNDISTORTED,) * layout.k)
    averaging = Averaging.of(plain, False)
    if pooled is None:
        pooled = _moments(rows, ONE_BIN, averaging)
    return BinnedEstimate.of(check_design(pooled, plain), ONE_BIN, averaging, False)


def _moments(rows: Rows, bins: Bins, averaging: Averaging) -> Moments:
    return rows.total(partial(bin_moments, bins=bins, magnitudes=averaging.magnitudes))


def _mean_over_se(pooled: Moments) -> Array:
    variance = pooled.cross[0].diagonal() / pooled.weight[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.abs(pooled.mean[0]) / np.sqrt(variance / pooled.count[0])
