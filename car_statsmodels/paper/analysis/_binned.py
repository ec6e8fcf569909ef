"""A binned or detrended fit with its data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._messages import warn
from ...core._covariance import FULL_LEVERAGE
from ...core._rows import Rows
from ...core._types import Array, Layout
from ...exceptions import CARWarning, DataWarning, InferenceWarning
from ...inputs.formulas._names import known_names
from ...post._analysis import Items, critical_value
from ..binned._bins import BIN_RATE, choose_bins
from ..binned._covariance import Uncertainty
from ..binned._estimate import BinnedEstimate
from ..binned._fit import BinnedFit, fit_binned, state_of, unadjusted, uncertainty
from ..binned._influence import Influence
from ..binned._smoothing import (
    Points,
    bin_precisions,
    cross_validated_bandwidth,
    left_out_misfits,
    smooth,
    smoothing_weights,
)
from ._advice import binned_warnings
from ._analysis import Bandwidth, BinPoints, Coefficients, PaperAnalysis
from ._curves import refuse_bandwidth
from ._distortions import LevelDistortions, SmoothDistortions

_DESIGN_PLACES = 25


@dataclass(kw_only=True)
class BinnedAnalysis(PaperAnalysis):
    """A binned or detrended fit with its data."""

    fit: BinnedFit
    # Whether the coefficient curves' bands allow for clusters, which takes the rows.
    bands_follow_design: bool = True

    def _method_header(self) -> Items:
        fit, options = self.fit, self.options
        binning = "edges" if isinstance(options.bins, np.ndarray) else options.binning
        asked = options.bins if isinstance(options.bins, int) else fit.bins.grid.size
        return [
            ("Binning:", "one per value" if fit.bins.by_value else binning),
            ("Bins asked:", str(asked)),
            ("Bins kept:", str(fit.bins.size)),
            ("Rows per bin:", f"{fit.count.min()} to {fit.count.max()}"),
            ("Median per bin:", f"{np.median(fit.count):.0f}"),
            ("Weighting:", options.weighting),
        ]

    def warnings(self) -> Iterator[CARWarning]:
        yield from super().warnings()
        yield from binned_warnings(self.schema, self.options, self.fit, self.was_tried)

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self.fit.repeats > 1:
            yield (
                "Rows of one cluster are nearly copies of each other, so "
                f"{self.fit.repeats} rows count as one in the default bins and in the "
                "degrees of freedom of each bin."
            )

    def state(self, rows: Rows) -> BinnedEstimate:
        """Return the fit's working state, recomputed from `rows` if it is not held."""
        return state_of(self.fit, rows, self.schema.layout, self.options)

    def ols_state(self, rows: Rows) -> BinnedEstimate:
        pooled = self.fit.state.moments.pooled() if self.fit.state else None
        return unadjusted(rows, self.schema.layout, pooled)

    def robust(self) -> Uncertainty:
        """Return the fit's own covariance if that is robust, or else HC2."""
        if self.options.robust:
            fit = self.fit
            return Uncertainty(fit.cov, fit.bin_bse, fit.exact_rows, fit.bin_leverage)
        if self.known_robust is None:
            self.known_robust = self.hc2(self.rows("The robust covariance"))
        return self.known_robust

    def hc2(self, rows: Rows) -> Uncertainty:
        """Compute the HC2 covariance, with each bin's largest leverage."""
        return uncertainty(rows, self.state(rows), "HC2")

    def precompute(self) -> None:
        super().precompute()
        self.robust()

    def influence(self, member: str) -> Array:
        block = self.block(member)
        return Influence(self.state(block)).of_rows(block, "HC3")

    @property
    def confounder_range(self) -> tuple[float, float]:
        return self.fit.bins.edges[0], self.fit.bins.edges[-1]

    @property
    def bulk(self) -> tuple[float, float]:
        fit = self.fit
        if fit.bins.by_value or fit.bins.size == 1:
            return self.confounder_range
        # An end bin may stretch far to take in an outlier; its mean tells.
        means, edges = fit.confounder_mean, fit.bins.edges
        edges[0] = max(edges[0], 2 * means[0] - edges[1])
        edges[-1] = min(edges[-1], 2 * means[-1] - edges[-2])
        share = np.r_[0, fit.count.cumsum()] / fit.count.sum()
        low, high = np.interp([0.005, 0.995], share, edges)
        return low, high

    @property
    def midpoints(self) -> Array:
        bins = self.fit.bins
        if bins.by_value:
            return self.fit.confounder_mean
        return (bins.edges[:-1] + bins.edges[1:]) / 2

    def coefficient_curves(self, at: Array, bandwidth: Bandwidth) -> Coefficients:
        fit, names = self.fit, self.schema.exog_names
        if (found := self.bin_points()) is None:
            refuse_bandwidth(bandwidth, "categories are not smoothed")
            j = fit.bins.locate(at)
            levels = [np.eye(fit.bins.size)] * len(names)
            unsmoothed = np.zeros(fit.bin_params.shape)
            se = self.robust().bin_bse * self._design_factors(levels, unsmoothed)
            return Coefficients(fit.bin_params[j], se[j], {})
        raw = found.points
        given = _given_bandwidths(bandwidth, names)
        chosen = {
            name: given.get(name) or cross_validated_bandwidth(points)
            for name, points in zip(names, raw)
        }
        curves = [
            smooth(points, at, width) for points, width in zip(raw, chosen.values())
        ]
        estimate, se = np.transpose(curves, (1, 2, 0))
        # The factors change slowly along the curve, so a few places are enough.
        places = np.quantile(fit.confounder_mean, np.linspace(0, 1, _DESIGN_PLACES))
        weights = map(smoothing_weights, raw, [places] * len(raw), chosen.values())
        misfits = np.transpose(list(map(left_out_misfits, raw, chosen.values())))
        factors = self._design_factors(list(weights), misfits)
        se *= np.transpose([np.interp(at, places, column) for column in factors.T])
        return Coefficients(estimate, se, chosen)

    def _design_factors(self, weights: Sequence[Array], misfits: Array) -> Array:
        """Return how much clustering widens some sums of the bins' params, (sums, k).

        Each coefficient has its `weights`, (sums, bins). A bin that holds few clusters
        fits their errors, which its residuals then lack. So its rows share its
        `misfits` from the curve, (bins, k). A sum that rests on few clusters is also
        widened as Student's t would at 95%.
        """
        factors, sampling = np.ones((len(weights[0]), len(weights))), self.sampling
        if sampling is None or not self.bands_follow_design:
            return factors
        block = self.block("A curve's band")
        influence, bins = Influence(self.state(block)).on_own_bins(block)
        shares = 1 / np.bincount(bins)[bins]
        whole = influence + misfits[bins].T * shares
        for s, r in np.ndindex(factors.shape):
            by_row = weights[r][s, bins]
            clustered = sampling.covariance(by_row * whole[r : r + 1]).item()
            independent = np.sum((by_row * influence[r]) ** 2) + 1e-300
            squares = sampling.sums(by_row[None] * shares)[0] ** 2
            units = squares.sum() ** 2 / (squares @ squares)  # Satterthwaite's count
            df = max(units * sampling.df / sampling.units, 2)
            for_few = critical_value(0.05, df) / critical_value(0.05)
            factors[s, r] = max(for_few * np.sqrt(clustered / independent), 1.0)
        return factors

    def bin_points(self) -> BinPoints | None:
        if self.schema.axis.categorical:
            return None
        fit, bse = self.fit, self.robust().bin_bse
        precision = bin_precisions(
            fit.bin_unit_variances, fit.bin_rss, fit.bin_df_resid
        )
        columns = zip(fit.bin_params.T, precision.T, bse.T**2)
        points = [Points(fit.confounder_mean, *own) for own in columns]
        return BinPoints(self.midpoints, points)

    def _distortions(self, member: str) -> SmoothDistortions | LevelDistortions:
        """Calibrate the distortions on first use, and keep them."""
        if "_calibrated" not in vars(self):
            by_level = self.schema.axis.categorical
            class_ = LevelDistortions if by_level else SmoothDistortions
            self._calibrated = class_(self.block(member), self.schema.layout)
        return self._calibrated

    def distortions_at(self, at: Array, member: str) -> Array:
        return self._distortions(member).linear(at)

    def distortion_errors(self, at: Array) -> Array:
        return self._distortions("A curve's band").errors(at)

    def warn_of_bands(self) -> None:
        if self.sampling is not None and not self.bands_follow_design:
            warn(
                InferenceWarning(
                    "The bands around these results' coefficient curves ignore the "
                    "clusters or the survey's design. Draw them from a new fit, before "
                    "remove_data()."
                )
            )

    def without_rows(self) -> BinnedAnalysis:
        """Drop the rows, and mask the bins that would reveal a person's response."""
        stripped = super().without_rows()
        assert isinstance(stripped, BinnedAnalysis)
        robust, layout = stripped.robust(), self.schema.layout
        revealing = revealing_bins(robust, layout)
        if revealing.any():
            remedy = "pools them with their neighbours'"
            if layout.levels:
                remedy = "withholds them"
            warn(
                DataWarning(
                    f"The coefficients of {revealing.sum()} bins give the response of "
                    "one or two people, such as the only one in a bin with a rare "
                    f"trait. remove_data() {remedy}, which changes bin_params, the "
                    "coefficient curves and predictions on the observed scale. The "
                    "estimates are unchanged."
                )
            )
            stripped.fit, stripped.known_robust = mask_bins(
                self.fit, robust, revealing, layout
            )
        stripped.bands_follow_design = False
        stripped.fit = replace(stripped.fit, state=None, bin_bias=None)
        if stripped.known_robust is not None:
            stripped.known_robust = replace(stripped.known_robust, bin_bias=None)
        return stripped

    def refitter(self) -> Callable[[Array], Array]:
        block, layout = self.block("bootstrap"), self.schema.layout
        repeats = self.fit.repeats
        # The covariance that costs least, since it is not kept.
        options = replace(self.options, cov_type="nonrobust")
        if options.bins is None and not self.schema.axis.categorical:
            grid = self.fit.bins.grid
            if not self.fit.bins.by_value:
                # A resample has half the effective size, so it fills fewer bins.
                fewer = replace(options, bins=round(grid.size * 0.5**BIN_RATE))
                grid = choose_bins(block, layout, fewer, block.counts, repeats).grid
            options = replace(options, bins=grid.edges)
        # What the other number of bins does to the estimate is no sampling error.
        shift = self.fit.params - fit_binned(block, layout, options, repeats).params
        return lambda times: (
            fit_binned(block.resampled(times), layout, options, repeats).params + shift
        )


def _given_bandwidths(bandwidth: Any, names: list[str]) -> dict[str, float]:
    """Check the user's bandwidths, and return them by coefficient."""
    if bandwidth is None:
        return {}
    if not isinstance(bandwidth, Mapping):
        if np.ndim(bandwidth) and len(bandwidth) != len(names):
            raise ValueError(f"bandwidth must be one number, or {len(names)} of them.")
        bandwidth = dict(zip(names, np.broadcast_to(bandwidth, len(names))))
    named = known_names("bandwidth", list(bandwidth), names, names)
    if not all(0 < width < np.inf for width in bandwidth.values()):
        raise ValueError("bandwidth must be positive and finite.")
    return dict(zip(named, map(float, bandwidth.values())))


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
        series = np.atleast_2d(values.T)
        means = np.array([np.bincount(run, x) / np.bincount(run) for x in series])
        fill = np.nan if layout.levels else means[:, run]
        return np.where(changed, fill, series).T.reshape(values.shape)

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
