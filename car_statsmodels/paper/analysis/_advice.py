"""The warnings that say when not to trust a fit, and what to do."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._messages import n_rows, some
from ...core._basis import LACK_OF_FIT
from ...core._types import Array, Options
from ...exceptions import (
    BinningBiasWarning,
    CalibrationWarning,
    CARWarning,
    FewBinsWarning,
    InferenceWarning,
    WeakMeanWarning,
)
from ..binned._bins import barely_adjust
from ..binned._checks import Checks
from ..binned._fit import BinnedFit
from ..inputs._sample import PaperSchema
from ..spline._fit import SplineFit

# In standard errors: of the estimate, of the predictor's mean, and of the detrended
# estimate that a spline fit is compared with.
_MATERIAL_SHIFT = 1.0
_WEAK_MEAN = 3.0
_DISAGREEMENT = 2.5
# Above this design effect a bin may hold few people, and a large shift is often chance.
# The warning then asks that it be this many of its own standard errors too.
_HIGH_DESIGN_EFFECT = 1.5
_CLUSTERED_SHIFT = 4.0
# A gap must also be this many of its own standard errors, which allow unequal variance.
_STEADY_GAP = 1.0
_REVERSAL = 3.0
# The bins' shares in an estimate add up to 1. This much may lie below 0.
_NEGATIVE_SHARE = 0.25


def spline_warnings(schema: PaperSchema, fit: SplineFit) -> Iterator[CARWarning]:
    """Yield the reasons to distrust a spline fit."""
    yield from _stiff_spline(fit)
    yield from _disagreement(schema, fit)
    yield from _reversal(schema, fit.reversal)


def binned_warnings(
    schema: PaperSchema, options: Options, fit: BinnedFit, was_tried: bool
) -> Iterator[CARWarning]:
    """Yield the reasons to distrust a binned or detrended fit.

    A fit that `was_tried` against the spline has passed a test of its bins already.
    """
    yield from _few_bins(schema, options, fit)
    yield from _weak_mean(schema, options, fit)
    yield from _mixed_shares(schema, fit)
    yield from _binning_bias(schema, fit)
    if fit.checks is not None:
        if not was_tried:
            yield from _nonlinear(schema, fit, fit.checks, options)
        yield from _reversal(schema, fit.checks.reversal)


def _names(schema: PaperSchema, chosen: Array) -> str:
    """List the design columns where the (k,) mask `chosen` is true, for a message."""
    return some(schema.exog_names[r] for r in np.flatnonzero(chosen))


def _stiff_spline(fit: SplineFit) -> Iterator[CARWarning]:
    """Warn if the splines have too few functions to follow the distortions."""
    if fit.lack_of_fit < LACK_OF_FIT:
        yield CalibrationWarning(
            f"Splines with {fit.distortions.basis.size} degrees of freedom do not "
            f"follow the distortions (lack of fit p = {fit.lack_of_fit:.1g}), so the "
            "estimates may be biased. Raise spline_df if there is room. If a "
            "distortion jumps, as between batches, give the confounder as categories."
        )


def _disagreement(schema: PaperSchema, fit: SplineFit) -> Iterator[CARWarning]:
    """Warn if the spline's estimates are far from the detrended ones."""
    apart = fit.disagreement > _DISAGREEMENT
    if apart.any():
        yield InferenceWarning(
            f"The spline and detrended estimates of {_names(schema, apart)} "
            f"differ by up to {fit.disagreement.max():.1f} standard errors. The spline "
            "needs distortions of the stated kind and an even spread, and bins need a "
            "linear relation, so either may be the wrong one. If the columns are logs, "
            "pass distortion='additive'. See plot_diagnostics(), plot_adjusted() and "
            "compare_methods(). The two-step model needs neither an even spread nor a "
            f"line: {schema.two_step_call()}."
        )


def _binning_bias(schema: PaperSchema, fit: BinnedFit) -> Iterator[CARWarning]:
    """Warn if detrending moves an estimate by more than its standard error."""
    shift, bse = np.abs(fit.detrended_params - fit.params), np.sqrt(fit.cov.diagonal())
    moved = (shift > _MATERIAL_SHIFT * bse) & (bse > 0)
    effects = fit.design_effects
    rows_alike = effects is not None and effects.mean() > _HIGH_DESIGN_EFFECT
    if rows_alike and fit.shift_se is not None:
        moved &= shift > _CLUSTERED_SHIFT * fit.shift_se
    if moved.any():
        largest = (shift[moved] / bse[moved]).max()
        yield BinningBiasWarning(
            f"The distortion changes within bins: detrending moves "
            f"{_names(schema, moved)} by up to {largest:.1f} standard errors, "
            "so these intervals are likely to miss. Use fit() with no options."
        )


def _nonlinear(
    schema: PaperSchema, fit: BinnedFit, checks: Checks, options: Options
) -> Iterator[CARWarning]:
    """Warn if the bins' mean slope is far from their pooled slope."""
    gap, bse = np.abs(checks.gap), np.sqrt(fit.cov.diagonal())
    # Unequal variance can make model-based standard errors too small, and few people
    # clustered ones.
    limit = _DISAGREEMENT * (1.0 if options.robust and not options.clustered else 1.2)
    apart = gap > limit * bse
    if apart.any():
        apart &= (gap > _STEADY_GAP * checks.gap_se) & (bse > 0)
        # Rounding can part the two when the fit is exact.
        apart &= gap > 1e-8 * np.abs(fit.params)
    if apart.any():
        yield InferenceWarning(
            f"The relation with {_names(schema, apart)} does not look linear: the mean "
            f"of the bins' slopes is up to {(gap[apart] / bse[apart]).max():.1f} "
            "standard errors from their pooled slope, as happens with a curve and a "
            "skewed predictor. Both binned methods are then biased. See "
            "plot_adjusted(), and use fit() with no options. Distortions that add can "
            "look the same, and need distortion='additive'."
        )


def _reversal(schema: PaperSchema, reversal: Array | None) -> Iterator[CARWarning]:
    """Warn if a slope changes sign along the confounder. See `Checks.reversal`."""
    if reversal is not None and reversal.max() > _REVERSAL:
        yield InferenceWarning(
            f"The slope of {_names(schema, reversal > _REVERSAL)} changes sign along "
            "the confounder, which no positive distortion can cause. The confounder "
            "modifies the effect, and the estimate is an average of opposite slopes. "
            "See plot_varying_coefficients(), and add an interaction with the "
            f"confounder to {schema.two_step_call()}."
        )


def _mixed_shares(schema: PaperSchema, fit: BinnedFit) -> Iterator[CARWarning]:
    """Warn if a predictor's mean is positive in some bins and negative in others."""
    if fit.negative_share is None:
        return
    # A weak mean has a warning of its own.
    mixed = (fit.negative_share > _NEGATIVE_SHARE) & (fit.mean_over_se >= _WEAK_MEAN)
    if mixed.any():
        yield WeakMeanWarning(
            f"The estimate weights each bin by the mean of {_names(schema, mixed)}, "
            "which is positive in some bins and negative in others, so the estimate "
            "can leave the range of the bins' own slopes. If the column is a log, pass "
            "distortion='additive'. Otherwise use weighting='absolute'."
        )


def _weak_mean(
    schema: PaperSchema, options: Options, fit: BinnedFit
) -> Iterator[CARWarning]:
    """Warn if equation (7) divides by a mean that is close to zero."""
    weak = fit.mean_over_se < _WEAK_MEAN
    if options.weighting == "signed" and weak.any():
        replaced = ""
        if fit.calibrated:
            replaced = " Beside undistorted predictors, absolute weighting was used."
        elif fit.absolute.any():
            replaced = (
                f" For {_names(schema, fit.absolute)} it is zero, so absolute "
                "weighting was used."
            )
        yield WeakMeanWarning(
            f"The estimate divides by the mean of {_names(schema, weak)}, "
            f"which is within {_WEAK_MEAN:g} standard errors of zero.{replaced} Use "
            "weighting='absolute', or list the predictor in undistorted= if it is. "
            "If it is a log, pass distortion='additive'. Centring a distorted "
            "predictor breaks the model: use it as measured."
        )


def _few_bins(
    schema: PaperSchema, options: Options, fit: BinnedFit
) -> Iterator[CARWarning]:
    """Warn if too few bins are left to adjust, and name the likely cause."""
    asked, kept = fit.bins.grid.size, fit.bins.size
    largest = fit.count.max() / schema.nobs
    automatic = options.bins is None and not fit.bins.by_value
    if not (barely_adjust(fit.bins, fit.count) or (automatic and kept < 3)):
        return
    state = f"Merging left {kept} of {asked} bins" if kept < asked else f"Bins: {kept}"
    if fit.deficient.max() >= kept:
        cause = _rare_level(schema, int(fit.deficient.argmax()))
    elif largest > 0.8 and asked >= 5 and options.min_bin_size is None:
        cause = (
            f"The confounder {schema.axis.name!r} is very skewed or has outliers. "
            "Check its values."
        )
    else:
        cause = "The rows fill no more."
    yield FewBinsWarning(
        f"{state}, and the largest holds {largest:.0%} of the rows: too few bins to "
        f"adjust, so the fit is close to OLS. {cause} With no options, fit() would use "
        "the spline if its own bins were as few."
    )


def _rare_level(schema: PaperSchema, column: int) -> str:
    """Say why a design column made bins merge, naming its rarest level if any."""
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
            f"of {code!r} has {n_rows(count)} (see {schema.exog_names[column]!r})."
        )
    return (
        f"The column {schema.exog_names[column]!r} is constant or collinear within "
        "many bins, as a rare level's is."
    )
