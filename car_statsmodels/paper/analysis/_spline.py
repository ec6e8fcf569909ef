"""A spline fit with its data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._messages import NotAvailableError
from ...core._basis import Basis
from ...core._types import Array
from ...exceptions import CARWarning
from ...post._analysis import Items
from ..binned._fit import BinnedFit, fit_binned
from ..binned._suitability import detrended_options
from ..spline._estimate import SplineEstimate
from ..spline._fit import SplineFit, estimate_spline, resample_params
from ._advice import spline_warnings
from ._analysis import Bandwidth, BinPoints, Coefficients, PaperAnalysis
from ._binned import BinnedAnalysis
from ._curves import refuse_bandwidth


@dataclass(kw_only=True)
class SplineAnalysis(PaperAnalysis):
    """A spline fit with its data."""

    fit: SplineFit
    # The detrended fit that a default fit shows as its bins, once it is asked for.
    known_bins: BinnedFit | None = None

    def _method_header(self) -> Items:
        fit, basis = self.fit, self.fit.distortions.basis
        tails = f"t({fit.tail_df:g})" if np.isfinite(fit.tail_df) else "Gaussian"
        scale = "categories"
        if isinstance(basis, Basis):
            scale = "log" if basis.scale.log else "asinh"
        return [
            ("Spline df:", str(basis.size)),
            ("Spline scale:", scale),
            ("Quasi-likelihood:", tails),
            ("Converged:", "yes"),
            ("Iterations:", str(fit.iterations)),
        ]

    def warnings(self) -> Iterator[CARWarning]:
        yield from super().warnings()
        yield from spline_warnings(self.schema, self.fit)

    def binned(self, member: str) -> BinnedAnalysis:
        """Return the bins that the default tried, or refuse the user's `member`."""
        if not self.was_tried:
            raise NotAvailableError(
                f"{member} exists for the binned methods, and method='spline' has no "
                "bins. Its curves are in varying_coefficients() and distortions()."
            )
        options = detrended_options(self.options)
        if self.known_bins is None:
            self.known_bins = fit_binned(
                self.block(member), self.schema.layout, options
            )
        return BinnedAnalysis(
            schema=self.schema,
            options=options,
            fit=self.known_bins,
            sample=self.sample,
            sampling=self.sampling,
            known_ols=self.known_ols,
        )

    def without_rows(self) -> SplineAnalysis:
        """Drop the rows, and keep a default fit's bins as a binned fit keeps them."""
        stripped = super().without_rows()
        assert isinstance(stripped, SplineAnalysis)
        if self.was_tried:
            stripped.known_bins = self.binned("remove_data").without_rows().fit
        return stripped

    def _estimate(self, member: str) -> SplineEstimate:
        """Estimate again from the rows, with the fit's basis size and tails."""
        size, tail_df = self.fit.distortions.basis.size, self.fit.tail_df
        return estimate_spline(self.block(member), self.schema.layout, size, tail_df)[0]

    def influence(self, member: str) -> Array:
        chunks = self._estimate(member).regress("HC3").influence
        return np.hstack([chunk[: self.schema.layout.k] for chunk in chunks])

    @property
    def confounder_range(self) -> tuple[float, float]:
        basis = self.fit.distortions.basis
        if isinstance(basis, Basis):
            return basis.low, basis.high
        return basis.codes[0], basis.codes[-1]

    @property
    def bulk(self) -> tuple[float, float]:
        basis = self.fit.distortions.basis
        return tuple(basis.bulk) if isinstance(basis, Basis) else self.confounder_range

    def coefficient_curves(self, at: Array, bandwidth: Bandwidth) -> Coefficients:
        if self.was_tried and bandwidth is not None:
            return self.binned("bandwidth").coefficient_curves(at, bandwidth)
        refuse_bandwidth(bandwidth, "a spline fit's curves are its own splines")
        fit = self.fit
        return Coefficients(fit.coefficients_at(at)[0], fit.coefficient_errors(at), {})

    def bin_points(self) -> BinPoints | None:
        return self.binned("A plot of bins").bin_points() if self.was_tried else None

    def distortions_at(self, at: Array, member: str) -> Array:
        return self.fit.distortions.linear(at)

    def distortion_errors(self, at: Array) -> Array:
        return self.fit.distortion_errors(at)

    def refitter(self) -> Callable[[Array], Array]:
        return partial(resample_params, self._estimate("bootstrap"))
