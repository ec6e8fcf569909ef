"""The paper's model's predictions, on the undistorted and on the observed scale."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core._rows import chunks
from ...core._types import Array
from ...inputs._new_rows import new_confounder, new_rows
from ...inputs._types import ColumnLike
from ._analysis import PaperAnalysis


def predict(
    analysis: PaperAnalysis, exog: Any, transform: bool, confounder: ColumnLike | None
) -> pd.Series | Array:
    """Predict the undistorted response, or given `confounder`, the observed one."""
    matrix, index, table = new_rows(analysis.schema, exog, transform)
    if confounder is None:
        predicted = matrix @ analysis.fit.params
    else:
        axis, design = analysis.schema.axis, analysis.schema.design
        at = new_confounder(
            axis, design.confounder if design else None, table, confounder
        )
        known = ~np.isnan(at)
        predicted = np.full(len(at), np.nan)
        at = axis.within(at[known], *analysis.confounder_range)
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
