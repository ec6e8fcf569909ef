"""Bins whose coefficients would give away a person's response."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core._covariance import FULL_LEVERAGE
from ...core._types import Array, Layout
from ..binned._covariance import Uncertainty
from ..binned._fit import BinnedFit

_POOLED = 3


def telling_bins(robust: Uncertainty, layout: Layout) -> Array:
    """Flag the bins whose coefficients reveal a response, as a (bins,) mask.

    A row of leverage 1 is fitted exactly. With no distorted predictor, leverage 1/2
    counts too: a pair's responses follow from their mean and its standard error.
    """
    if robust.leverage is None:
        return np.full(len(robust.bin_bse), robust.exact_rows > 0)
    has_amounts = len(layout.variables) > 1
    return robust.leverage >= (FULL_LEVERAGE if has_amounts else FULL_LEVERAGE / 2)


def disguised(
    fit: BinnedFit, robust: Uncertainty, telling: Array, layout: Layout
) -> tuple[BinnedFit, Uncertainty]:
    """Return copies of `fit` and `robust` with the `revealing` bins masked.

    Bins are grouped in runs of about three, and a run with a revealing bin takes its
    mean throughout. Categories have no neighbours, so a revealing one becomes NaN.
    """
    run = np.minimum(
        np.arange(len(telling)) // _POOLED, max(len(telling) // _POOLED - 1, 0)
    )
    changed = telling if layout.levels else np.bincount(run, telling)[run] > 0

    def hidden(values: Array) -> Array:
        # Equal weights, so that no row's part in the mean is the larger for its bin.
        means = np.array(
            [np.bincount(run, x) / np.bincount(run) for x in np.atleast_2d(values.T)]
        )
        means = means[:, run] * (np.nan if layout.levels else 1)
        return np.where(changed, means, np.atleast_2d(values.T)).T.reshape(values.shape)

    cleared = np.zeros(len(telling))
    fit = replace(
        fit,
        bin_params=hidden(fit.bin_params),
        bin_bse=hidden(fit.bin_bse),
        bin_trend=hidden(fit.bin_trend),
        bin_rss=hidden(fit.bin_rss / fit.bin_df_resid) * fit.bin_df_resid,
        bin_leverage=cleared,
    )
    return fit, replace(robust, bin_bse=hidden(robust.bin_bse), leverage=cleared)
