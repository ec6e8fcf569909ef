"""A spline fit with its data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core._types import Array
from ...exceptions import CARWarning
from ...post._analysis import Items
from ..spline._estimate import SplineEstimate
from ..spline._fit import SplineFit, estimate_spline, resample_params
from ._advice import spline_warnings
from ._analysis import Bandwidth, Coefficients, PaperAnalysis
from ._curves import refuse_bandwidth


@dataclass(kw_only=True)
class SplineAnalysis(PaperAnalysis):
    """A spline fit with its data."""

    fit: SplineFit

    def _method_header(self) -> Items:
        fit, basis = self.fit, self.fit.distortions.basis
        tails = f"t({fit.tail_df:g})" if np.isfinite(fit.tail_df) else "Gaussian"
        return [
            ("Spline df:", str(basis.size)),
            ("Spline scale:", "log" if basis.scale.log else "asinh"),
            ("Quasi-likelihood:", tails),
            ("Converged:", "yes"),
            ("Iterations:", str(fit.iterations)),
        ]

    def warnings(self) -> Iterator[CARWarning]:
        yield from super().warnings()
        yield from spline_warnings(self.schema, self.fit)

    def _estimate(self, member: str) -> SplineEstimate:
        """Estimate again from the rows, with the fit's basis size and tails."""
        size, tail_df = self.fit.distortions.basis.size, self.fit.tail_df
        return estimate_spline(self.block(member), self.schema.layout, size, tail_df)[0]

    def influence(self, member: str) -> Array:
        chunks = self._estimate(member).regress("HC3").influence
        return np.hstack([chunk[: self.schema.layout.k] for chunk in chunks])

    @property
    def confounder_range(self) -> tuple[float, float]:
        return self.fit.distortions.basis.low, self.fit.distortions.basis.high

    @property
    def bulk(self) -> tuple[float, float]:
        return tuple(self.fit.distortions.basis.bulk)

    def coefficient_curves(self, at: Array, bandwidth: Bandwidth) -> Coefficients:
        refuse_bandwidth(bandwidth, "a spline fit's curves are its own splines")
        fit = self.fit
        return Coefficients(fit.coefficients_at(at)[0], fit.coefficient_errors(at), {})

    def distortions_at(self, at: Array, member: str) -> Array:
        return self.fit.distortions.linear(at)

    def distortion_errors(self, at: Array) -> Array:
        return self.fit.distortion_errors(at)

    def refitter(self) -> Callable[[Array], Array]:
        return partial(resample_params, self._estimate("bootstrap"))
