"""The covariances that are special to bins.

A row moves a binned estimate in two ways: through which confounder values were
sampled (``D``), and through its error (``c``). The mathematics page derives both.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ._estimate import BinnedEstimate
from ._moments import outer


@dataclass(frozen=True)
class Uncertainty:
    """An estimate's (k, k) covariance, and the bins' (bins, k) standard errors."""

    cov: Array
    bin_bse: Array
    exact_rows: int  # rows with leverage 1, if the covariance is robust
    leverage: Array | None = None  # the largest in each bin, likewise
    # Each bin's part in the bias of least squares in small samples, ``-sum(h c e)``,
    # as (bins, k), likewise. Its mean is 0 if the relation is a line.
    bin_bias: Array | None = field(default=None, metadata={"saved": False})


def sampling_covariance(state: BinnedEstimate) -> Array:
    """Return ``D'D`` for equal weights, from the averaging weights' moments."""
    a, deviations = state.averaging_weights, state.deviations
    means = deviations * a.mean
    within = np.einsum("jr,js,jrs->rs", deviations, deviations, a.cross)
    return within + (means.T * a.weight) @ means


def model_covariance(state: BinnedEstimate, asymptotic: bool = False) -> Array:
    """Return the (k, k) covariance ``D'D + s2 c'c``, for one error variance.

    If `asymptotic`, its diagonal is Theorem 2 over ``n``.
    """
    regressions = state.regressions
    a = state.averaging_weights
    nobs = a.count.sum()
    sampling = sampling_covariance(state)
    if state.tilt is not None:
        noise = (a.cross / outer(a.mean)).sum(axis=0) / nobs
        slopes = state.tilt_slopes
        sampling += noise * (slopes @ state.tilt.inverse @ slopes.T)
    error = (outer(state.shares) * regressions.gram_inverse).sum(axis=0)
    if not asymptotic:
        return sampling + error * regressions.rss.sum() / regressions.df_resid.sum()
    # Theorem 2 takes the predictor's variance over n - 1, where D'D has n.
    pooled = a.pooled()
    variance = pooled.cross[0].diagonal() / (nobs - 1)
    divisor = variance * (state.params / (nobs * pooled.mean[0])) ** 2
    return sampling + error * regressions.rss.sum() / nobs + np.diag(divisor)


def local_variances(rss: Array, df_resid: Array, least_df: int) -> Array:
    """Estimate each bin's error variance, pooling neighbours to about `least_df`."""
    bins = np.arange(len(rss))
    reach = np.ceil(np.maximum(least_df - df_resid, 0) / (2 * df_resid)).astype(np.intp)
    low, high = np.maximum(bins - reach, 0), np.minimum(bins + reach + 1, len(rss))
    # Sums over windows, and not differences of running sums, which would lose a
    # quiet bin's digits after a noisy one.
    windows = np.c_[low, high].ravel()
    pooled = (np.add.reduceat(np.append(x, 0), windows)[::2] for x in (rss, df_resid))
    return np.divide(*pooled)


def binned_cluster_covariance(
    own: Array, shared: Array, sampling: SamplingUnits
) -> Array:
    """Return the clustered covariance, from two (k, rows) arrays of influence.

    A bin's fit shrinks a residual's square by ``1 - h``, but its product with a
    residual of another bin by ``1 - h`` twice over. `own` is the influence scaled
    for the squares, and `shared` for the products. What the second adds is kept
    where it is positive, so that the sum stays a covariance.
    """
    cov, squares = sampling.covariance(own), own @ own.T
    own_terms = sampling.own_squares(shared) - sampling.own_squares(own)
    added = sampling.covariance(shared) - cov - own_terms
    # Positive relative to the unclustered covariance, so that units do not matter.
    scale = np.sqrt(squares.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(squares / np.outer(scale, scale))
    root = np.sqrt(np.maximum(values, 1e-12))
    whiten, colour = (vectors / root).T / scale, scale[:, None] * vectors * root
    values, vectors = np.linalg.eigh(whiten @ added @ whiten.T)
    positive = colour @ vectors * np.sqrt(np.maximum(values, 0))
    return cov + positive @ positive.T
