"""Bins whose coefficients would give away a person's response."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core._covariance import FULL_LEVERAGE
from ...core._types import Array, Layout
from ..binned._covariance import Uncertainty
from ..binned._fit import BinnedFit

_BINS_PER_RUN = 3


def revealing_bins(robust: Uncertainty, layout: Layout) -> Array:
    """Flag the bins whose coefficients reveal a response, as a (bins,) mask.

    A row of leverage 1 is fitted exactly. With no distorted predictor, leverage 1/2
    counts too: a pair's responses follow from their mean and its standard error.
    """
    if robust.leverage is None:
        return np.full(len(robust.bin_bse), robust.exact_rows > 0)
    has_amounts = len(layout.variables) > 1
    return robust.leverage >= (FULL_LEVERAGE if has_amounts else FULL_LEVERAGE / 2)


def mask_bins(
    fit: BinnedFit, robust: Uncertainty, revealing: Array, layout: Layout
) -> tuple[BinnedFit, Uncertainty]:
    """Return copies of `fit` and `robust` with the `revealing` bins masked.

    Bins are grouped in runs of about three, and a run with a revealing bin takes its
    mean throughout. Categories have no neighbours, so a revealing one becomes NaN.
    """
    last_run = max(len(revealing) // _BINS_PER_RUN - 1, 0)
    run = np.minimum(np.arange(len(revealing)) // _BINS_PER_RUN, last_run)
    changed = revealing if layout.levels else np.bincount(run, revealing)[run] > 0

    def masked(values: Array) -> Array:
        # Equal weights, so that no row's part in the mean is the larger for its bin.
        means = np.array(
            [np.bincount(run, x) / np.bincount(run) for x in np.atleast_2d(values.T)]
        )
        fill = np.nan if layout.levels else means[:, run]
        return np.where(changed, fill, np.atleast_2d(values.T)).T.reshape(values.shape)

    cleared = np.zeros(len(revealing))
    fit = replace(
        fit,
        bin_params=masked(fit.bin_params),
        bin_bse=masked(fit.bin_bse),
        bin_trend=masked(fit.bin_trend),
        bin_rss=masked(fit.bin_rss / fit.bin_df_resid) * fit.bin_df_resid,
        bin_leverage=cleared,
    )
    return fit, replace(robust, bin_bse=masked(robust.bin_bse), leverage=cleared)
