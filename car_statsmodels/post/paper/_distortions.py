"""The distortions psi and phi, and the data with them divided out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...core._rows import Block
from ...core._types import Array
from ...core.curves._magnitudes import Magnitudes, with_mean_one
from ...core.spline._estimate import by_column
from ._analysis import Curves, PaperAnalysis
from ._curves import grid_of


def magnitude_distortions(analysis: PaperAnalysis, member: str) -> Curves:
    """Curves through mean magnitudes, for a fit that has none of its own."""
    block, schema = analysis.block(member), analysis.schema
    variables = block.values.T[schema.layout.variables]
    curves = _magnitude_curves(analysis, block, variables)
    if not schema.undistorted:
        return curves
    # An undistorted predictor may depend on the confounder, and the response's
    # magnitude with it. That part is no distortion, so it is divided out.
    adjusted = adjusted_values(analysis, block, curves)
    expected = adjusted[:, : block.k] @ analysis.fit.params
    spread = np.std(adjusted[:, schema.layout.response] - expected) + 1e-300
    variables[-1] /= _mean_magnitude(expected, spread)
    return _magnitude_curves(analysis, block, variables)


def _mean_magnitude(mean: Array, spread: float) -> Array:
    """The mean of ``|N(mean, spread^2)|``."""
    z = mean / (spread * np.sqrt(2))
    return spread * np.sqrt(2 / np.pi) * np.exp(-(z**2)) + mean * special.erf(z)


def _magnitude_curves(
    analysis: PaperAnalysis, block: Block, variables: Array
) -> Curves:
    confounder, weights = block.confounder, block.unit_weights
    if analysis.schema.axis.categorical:
        codes = confounder.astype(np.intp)
        sums = np.array([np.bincount(codes, np.abs(v) * weights) for v in variables])
        means = sums / np.bincount(codes, weights)
        means /= sums.sum(axis=1, keepdims=True) / block.nobs
        return lambda at: means[:, at.astype(np.intp)]

    # Each variable takes its own basis size, by a penalty between AIC's and BIC's.
    magnitudes = Magnitudes(confounder, variables, weights)
    sizes = [
        size for size in (1, 2, 3, 4, 6, 9, 14, 20) if size <= max(block.nobs / 20, 1)
    ]
    scale = magnitudes.on_best_scale(min(4, sizes[-1])).basis.scale
    fits = [magnitudes.fit(scale, size) for size in sizes]
    penalty = np.log(block.nobs) / 2
    scores = [f.deviance / fits[-1].dispersion + penalty * f.basis.size for f in fits]
    best = np.argmin(scores, axis=0)
    chosen = {
        b: with_mean_one(
            fits[b].basis,
            fits[b].coefficients[best == b],
            fits[b].basis(confounder),
            weights,
        )
        for b in set(best)
    }

    def curves(at: Array) -> Array:
        result = np.empty((len(best), len(at)))
        for b, distortions in chosen.items():
            result[best == b] = distortions(at)
        return result

    return curves


def adjusted_values(analysis: PaperAnalysis, block: Block, curves: Curves) -> Array:
    """The block's values, each column divided by its distortion."""
    owners = analysis.schema.layout.owners
    return block.values / by_column(curves(block.confounder), owners).T


def variable_names(analysis: PaperAnalysis) -> list[str]:
    layout = analysis.schema.layout
    return [layout.names[column] for column in layout.variables]


def distortions(analysis: PaperAnalysis, at: Any) -> pd.DataFrame:
    curves = analysis.distortion_curves("distortions")
    numbers, index = grid_of(analysis, at)
    table = pd.DataFrame(curves(numbers).T, index, variable_names(analysis))
    return table.iloc[:, np.roll(np.arange(table.shape[1]), 1)]


def adjusted_data(analysis: PaperAnalysis) -> pd.DataFrame:
    sample, layout = analysis.require_sample("adjusted_data"), analysis.schema.layout
    curves = analysis.distortion_curves("adjusted_data")
    adjusted = adjusted_values(analysis, sample.block(), curves)
    skipped = (layout.confounder, layout.response, analysis.schema.intercept)
    columns = [
        layout.response,
        *(c for c in range(len(layout.names)) if c not in skipped),
    ]
    return pd.DataFrame(
        adjusted[:, columns], sample.index, [layout.names[c] for c in columns]
    )
