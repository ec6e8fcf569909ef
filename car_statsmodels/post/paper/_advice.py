"""The warnings that say when not to trust a fit, and what to do."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._messages import some
from ...core._types import Array, Options
from ...core.binned._fit import BinnedFit
from ...core.spline._fit import LACK_OF_FIT, SplineFit
from ...exceptions import (
    BinningBiasWarning,
    CARWarning,
    FewBinsWarning,
    WeakMeanWarning,
)
from ...inputs.paper._sample import Schema

# In standard errors: of the estimate, of the predictor's mean, and of the detrended
# estimate that a spline fit is compared with.
_MATERIAL_SHIFT = 1.0
_WEAK_MEAN = 3.0
_DISAGREEMENT = 2.5


def spline_warnings(schema: Schema, fit: SplineFit) -> Iterator[CARWarning]:
    yield from _stiff_spline(fit)
    yield from _disagreement(schema, fit)


def binned_warnings(
    schema: Schema, options: Options, fit: BinnedFit
) -> Iterator[CARWarning]:
    yield from _few_bins(schema, options, fit)
    yield from _weak_mean(schema, options, fit)
    yield from _binning_bias(schema, fit)


def _named(schema: Schema, chosen: Array) -> str:
    return some(schema.exog_names[r] for r in np.flatnonzero(chosen))


def _stiff_spline(fit: SplineFit) -> Iterator[CARWarning]:
    if fit.lack_of_fit < LACK_OF_FIT:
        yield CARWarning(
            f"Splines with {fit.distortions.basis.size} degrees of freedom do not "
            f"follow the distortions (lack of fit p = {fit.lack_of_fit:.1g}), so the "
            "estimates may be biased. Raise spline_df, or use method='detrended'."
        )


def _disagreement(schema: Schema, fit: SplineFit) -> Iterator[CARWarning]:
    apart = fit.disagreement > _DISAGREEMENT
    if apart.any():
        yield CARWarning(
            f"The spline and detrended estimates of {_named(schema, apart)} "
            f"differ by up to {fit.disagreement.max():.1f} standard errors. The spline "
            "assumes more: that every distortion multiplies, and that the adjusted "
            "variables' spread does not change with the confounder. Check "
            "plot_diagnostics(), and in doubt use method='detrended'."
        )


def _binning_bias(schema: Schema, fit: BinnedFit) -> Iterator[CARWarning]:
    shift, bse = np.abs(fit.detrended_params - fit.params), np.sqrt(fit.cov.diagonal())
    moved = (shift > _MATERIAL_SHIFT * bse) & (bse > 0)
    if moved.any():
        largest = (shift[moved] / bse[moved]).max()
        yield BinningBiasWarning(
            f"The distortion changes within bins: detrending moves "
            f"{_named(schema, moved)} by up to {largest:.1f} standard errors, "
            "so these intervals are likely to miss. Use fit(method='detrended', "
            "cov_type='HC2') or fit(method='spline')."
        )


def _weak_mean(
    schema: Schema, options: Options, fit: BinnedFit
) -> Iterator[CARWarning]:
    weak = fit.mean_over_se < _WEAK_MEAN
    if options.weighting == "signed" and weak.any():
        replaced = ""
        if fit.absolute.any():
            replaced = (
                f" For {_named(schema, fit.absolute)} it is zero, so absolute "
                "weighting was used."
            )
        yield WeakMeanWarning(
            f"Equation (7) divides by the mean of {_named(schema, weak)}, "
            f"which is within {_WEAK_MEAN:g} standard errors of zero.{replaced} Use "
            "weighting='absolute', or list the predictor in undistorted= if it is. "
            "Centring a distorted predictor breaks the model: use it as measured."
        )


def _few_bins(schema: Schema, options: Options, fit: BinnedFit) -> Iterator[CARWarning]:
    asked, kept = fit.bins.grid.size, fit.bins.size
    largest = fit.count.max() / schema.nobs
    automatic = options.bins is None and not fit.bins.by_value
    if not (fit.barely_adjusts or (automatic and kept < 3)):
        return
    state = f"Merging left {kept} of {asked} bins" if kept < asked else f"Bins: {kept}"
    if fit.deficient.max() >= kept:
        cause = _rare_level(schema, int(fit.deficient.argmax()))
    elif largest > 0.8 and asked >= 5 and options.min_bin_size is None:
        cause = (
            f"The confounder {schema.axis.name!r} is very skewed or has outliers. "
            "Check its values. Take its log, or use binning='quantile' or "
            "method='spline'."
        )
    else:
        cause = (
            "The rows fill no more. Use fewer predictors, a smaller min_bin_size, or "
            "method='spline'."
        )
    yield FewBinsWarning(
        f"{state}, and the largest holds {largest:.0%} of the rows: too few bins to "
        f"adjust, so the fit is close to OLS. {cause}"
    )


def _rare_level(schema: Schema, column: int) -> str:
    design = schema.design
    parts = design.columns[column].parts if design else {}
    if design is not None and any(code in design.levels for code in parts):
        count, position, code = min(
            (count, position, code)
            for code in parts
            for position, count in enumerate(design.level_counts.get(code, ()))
        )
        return (
            f"Every bin needs every level, and level {design.levels[code][position]!r} "
            f"of {code!r} has {count} rows (see {schema.exog_names[column]!r}). "
            "Pool it with another level, or use method='spline'."
        )
    return (
        f"The column {schema.exog_names[column]!r} is constant or collinear within "
        "many bins, as a rare level's is. Pool or remove it, or use method='spline'."
    )
