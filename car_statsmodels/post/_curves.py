"""The coefficients as smooth functions of the confounder: equation (5)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core._binned import BinnedFit
from ..core._smoothing import Points, bin_precisions, cross_validated_bandwidth, smooth
from ..core._spline import SplineFit
from ..core._types import Array
from ..inputs._design import known_names
from ._analysis import Analysis, critical_value
from ._prediction import confounder_range, within_range


class Coefficients(NamedTuple):
    """One row a value of the confounder, one column a coefficient."""

    estimate: Array
    se: Array
    bandwidth: dict[str, float]


def shown_range(analysis: Analysis) -> tuple[float, float]:
    """The confounder's range, less tails too thin to say anything about."""
    fit, (low, high) = analysis.fit, confounder_range(analysis)
    if isinstance(fit, SplineFit):
        start, end = fit.distortions.basis.bulk
    elif fit.bins.by_value or fit.bins.size == 1:
        return low, high
    else:
        # An end bin may stretch far to take in an outlier; its mean tells.
        means, edges = fit.confounder_mean, fit.bins.edges
        edges[0] = max(edges[0], 2 * means[0] - edges[1])
        edges[-1] = min(edges[-1], 2 * means[-1] - edges[-2])
        share = np.r_[0, fit.count.cumsum()] / fit.count.sum()
        start, end = np.interp([0.005, 0.995], share, edges)
    margin = 0.1 * (end - start)
    return (
        low if start - low < margin else start,
        high if high - end < margin else end,
    )


def grid_of(analysis: Analysis, at: Any) -> tuple[Array, pd.Index]:
    """Where to evaluate curves: as numbers, and as the user knows the confounder."""
    axis = analysis.schema.axis
    if at is not None:
        numbers = axis.encode(at if pd.api.types.is_list_like(at) else [at])
        if np.isnan(numbers).any():
            raise ValueError("at holds missing values.")
        return within_range(analysis, numbers), axis.decode(numbers)
    if axis.categorical:
        numbers = np.arange(len(axis.levels), dtype=float)
    else:
        numbers = np.linspace(*shown_range(analysis), 100)
    return numbers, axis.decode(numbers)


def bin_points(analysis: Analysis, fit: BinnedFit) -> list[Points]:
    """Each coefficient's raw estimates, placed at their bins' mean confounder."""
    precision = bin_precisions(fit.bin_unit_variances, fit.bin_rss, fit.bin_df_resid)
    variance = analysis.robust().bin_bse ** 2
    return [
        Points(fit.confounder_mean, *columns)
        for columns in zip(fit.bin_params.T, precision.T, variance.T)
    ]


def coefficient_curves(analysis: Analysis, at: Array, bandwidth: Any) -> Coefficients:
    fit, names = analysis.fit, analysis.schema.exog_names
    if bandwidth is not None and (
        isinstance(fit, SplineFit) or analysis.schema.axis.categorical
    ):
        raise ValueError(
            "bandwidth does not apply: a spline fit's curves are its own splines, and "
            "categories are not smoothed."
        )
    if isinstance(fit, SplineFit):
        return Coefficients(fit.coefficients_at(at)[0], fit.coefficient_errors(at), {})
    if analysis.schema.axis.categorical:
        j = fit.bins.locate(at)
        return Coefficients(fit.bin_params[j], analysis.robust().bin_bse[j], {})
    chosen = _given_bandwidths(bandwidth, names)
    curves = []
    for name, points in zip(names, bin_points(analysis, fit)):
        if name not in chosen:
            chosen[name] = cross_validated_bandwidth(points)
        curves.append(smooth(points, at, chosen[name]))
    estimate, se = np.transpose(curves, (1, 2, 0))
    return Coefficients(estimate, se, {name: chosen[name] for name in names})


def _given_bandwidths(bandwidth: Any, names: list[str]) -> dict[str, float]:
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


def varying_coefficients(
    analysis: Analysis, at: Any, bandwidth: Any, bands: bool, alpha: float
) -> pd.DataFrame:
    numbers, index = grid_of(analysis, at)
    estimate, se, chosen = coefficient_curves(analysis, numbers, bandwidth)
    table = pd.DataFrame(estimate, index, analysis.schema.exog_names)
    if bands:
        half = critical_value(alpha) * se
        parts = {"estimate": table, "lower": table - half, "upper": table + half}
        table = pd.concat(parts, axis=1)
    table.attrs["bandwidth"] = chosen
    return table
