"""The numbers behind the diagnostic plots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core._rows import Block
from ...core._types import UNDISTORTED, Array
from ...core.curves._basis import quantiles
from ._analysis import PaperAnalysis
from ._distortions import adjusted_values


@dataclass(frozen=True)
class Stability:
    """The adjusted variables in groups of the confounder. Columns are groups."""

    position: Array
    spread: Array  # each variable's standard deviation, over its overall one
    spread_noise: Array  # their median standard error
    correlation: Array  # each predictor's with the response, less its overall one
    correlation_noise: Array


@dataclass(frozen=True)
class Diagnostics:
    """Fitted values and residuals are those of the adjusted data."""

    confounder: Array
    fitted: Array
    resid: Array
    shifts: Array  # what each row (column) adds to each estimate, in standard errors
    stability: Stability


def diagnose(analysis: PaperAnalysis, member: str) -> Diagnostics:
    block, layout = analysis.block(member), analysis.schema.layout
    adjusted = adjusted_values(analysis, block, analysis.distortion_curves(member))
    fitted = adjusted[:, : layout.k] @ analysis.fit.params
    return Diagnostics(
        confounder=block.confounder,
        fitted=fitted,
        resid=adjusted[:, layout.response] - fitted,
        shifts=analysis.influence(block) / np.maximum(analysis.bse, 1e-300)[:, None],
        stability=_stability(analysis, block, adjusted),
    )


def _stability(analysis: PaperAnalysis, block: Block, adjusted: Array) -> Stability:
    layout, weights, confounder = (
        analysis.schema.layout,
        block.unit_weights,
        block.confounder,
    )
    variables = adjusted[:, layout.variables]
    if analysis.schema.undistorted:
        # Undistorted predictors may depend on the confounder, so take out their part.
        plain = adjusted[:, np.flatnonzero(np.array(layout.carriers) == UNDISTORTED)]
        plain -= weights @ plain / block.nobs
        root = np.sqrt(weights)[:, None]
        variables -= plain @ np.linalg.lstsq(plain * root, variables * root, None)[0]

    if analysis.schema.axis.categorical:
        group = confounder.astype(np.intp)
    else:
        count = int(np.clip(block.nobs // 50, 2, 8))
        cuts = quantiles(np.sort(confounder), np.arange(1, count) / count)
        group = cuts.searchsorted(confounder, "right")
    members = [group == g for g in np.flatnonzero(np.bincount(group) > 2)]
    found = [_second_moments(variables[rows], weights[rows])[:2] for rows in members]
    spreads, correlations = np.transpose(found, (1, 2, 0))
    spread, correlation, spread_se, correlation_se = _second_moments(variables, weights)
    # Under the model a group is a smaller sample from the same distribution.
    noisier = np.sqrt([block.nobs / rows.sum() for rows in members])
    return Stability(
        position=np.array([np.median(confounder[rows]) for rows in members]),
        spread=spreads / spread[:, None],
        spread_noise=np.median(spread_se) * noisier,
        correlation=(correlations - correlation[:, None])[:-1],
        correlation_noise=np.median(correlation_se[: max(len(spread) - 1, 1)])
        * noisier,
    )


def _second_moments(variables: Array, weights: Array) -> tuple[Array, ...]:
    """Each column's spread, and correlation with the last, with standard errors.

    The spread's standard error is relative. Neither assumes normality.
    """
    share = weights / weights.sum()
    z = variables - share @ variables
    spread = np.sqrt(share @ z**2)
    z /= np.maximum(spread, 1e-300)
    products, squares = z * z[:, -1:], z**2
    correlation = share @ products
    influence = products - correlation * (squares + squares[:, -1:]) / 2
    spread_se = np.sqrt(share**2 @ (squares - 1) ** 2) / 2
    return spread, correlation, spread_se, np.sqrt(share**2 @ influence**2)
