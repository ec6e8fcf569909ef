"""A spline fit with its data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core._rows import Block
from ...core._types import Array
from ...core.spline._fit import SplineFit, estimate_spline
from ...exceptions import CARWarning
from .._analysis import Items
from ._advice import spline_warnings
from ._analysis import Coefficients, Curves, PaperAnalysis
from ._curves import refuse_bandwidth


@dataclass(kw_only=True)
class SplineAnalysis(PaperAnalysis):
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
        return spline_warnings(self.schema, self.fit)

    def influence(self, block: Block) -> Array:
        layout, size = self.schema.layout, self.fit.distortions.basis.size
        estimate = estimate_spline(block, layout, size, self.fit.tail_df)[0]
        return estimate.regress("HC3")[1][: layout.k]

    @property
    def confounder_range(self) -> tuple[float, float]:
        return self.fit.distortions.basis.low, self.fit.distortions.basis.high

    @property
    def bulk(self) -> tuple[float, float]:
        return tuple(self.fit.distortions.basis.bulk)

    def coefficient_curves(self, at: Array, bandwidth: Any) -> Coefficients:
        refuse_bandwidth(bandwidth, "a spline fit's curves are its own splines")
        fit = self.fit
        return Coefficients(fit.coefficients_at(at)[0], fit.coefficient_errors(at), {})

    def distortion_curves(self, member: str) -> Curves:
        return self.fit.distortions

    def refitter(self) -> Callable[[Array], Array]:
        block, layout = self.block("bootstrap"), self.schema.layout
        size = self.fit.distortions.basis.size

        def refit(times: Array) -> Array:
            rows = np.arange(block.nobs).repeat(times)
            resample = Block(block.values[rows], block.k, block.unit_weights[rows])
            return estimate_spline(resample, layout, size)[0].regress("HC0")[0]

        return refit
