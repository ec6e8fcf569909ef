"""The coefficient curves of equation (5), and the predictions that follow from them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core._rows import chunks
from ...core._types import Array
from ...inputs._new_rows import new_confounder, new_rows
from ...inputs._types import ColumnLike, Vector
from ...post._analysis import critical_value
from ._analysis import Bandwidth, PaperAnalysis


def refuse_bandwidth(bandwidth: Bandwidth, reason: str) -> None:
    if bandwidth is not None:
        raise ValueError(f"bandwidth does not apply: {reason}.")


def varying_coefficients(
    analysis: PaperAnalysis,
    at: Vector | None,
    bandwidth: Bandwidth,
    bands: bool,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate the coefficient curves, one row a value of the confounder."""
    numbers, index = analysis.grid(at)
    estimate, se, chosen = analysis.coefficient_curves(numbers, bandwidth)
    table = pd.DataFrame(estimate, index, analysis.schema.exog_names)
    if bands:
        analysis.warn_of_bands()
        half = critical_value(alpha) * se
        parts = {"estimate": table, "lower": table - half, "upper": table + half}
        table = pd.concat(parts, axis=1)
    table.attrs["bandwidth"] = chosen
    return table


def predict(
    analysis: PaperAnalysis, exog: Any, transform: bool, confounder: ColumnLike | None
) -> pd.Series | Array:
    """Predict the undistorted response, or given `confounder`, the observed one."""
    matrix, index, table = new_rows(analysis.schema, exog, transform)
    if confounder is None:
        predicted = matrix @ analysis.fit.params
    else:
        axis, design = analysis.schema.axis, analysis.schema.design
        factor = design.confounder if design else None
        at = new_confounder(axis, factor, table, confounder)
        known = ~np.isnan(at)
        predicted = np.full(len(at), np.nan)
        at = axis.within(at[known], *analysis.confounder_range, analysis.bulk)
        predicted[known] = _observed_mean(analysis, matrix[known], at)
    return predicted if index is None else pd.Series(predicted, index)


def fitted_values(analysis: PaperAnalysis, member: str) -> Array:
    block = analysis.block(member)
    return _observed_mean(analysis, block.values[:, : block.k], block.confounder)


def _observed_mean(analysis: PaperAnalysis, exog: Array, confounder: Array) -> Array:
    """Evaluate equation (4), with the coefficients at each row's confounder."""
    mean = np.empty(len(exog))
    for part in chunks(len(exog)):
        coefficients, trend = analysis.fit.coefficients_at(confounder[part])
        mean[part] = (coefficients * exog[part]).sum(axis=1) + trend
    return mean
