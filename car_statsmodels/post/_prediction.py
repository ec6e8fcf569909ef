"""Predictions, on the undistorted and on the observed scale."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..core._rows import chunks
from ..core._spline import SplineFit
from ..core._types import Array
from ..exceptions import CARWarning
from ..inputs._new_rows import new_confounder, new_rows
from ._analysis import Analysis, critical_value


class PredictionResults:
    """The undistorted mean response at undistorted predictors, with intervals.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The estimate and its standard error, NaN for incomplete rows.
    row_labels : Index or None
        The index of the rows predicted at.
    """

    def __init__(
        self, mean: Array, se: Array, df: float | None, row_labels: pd.Index | None
    ) -> None:
        self.predicted_mean, self.se_mean, self.row_labels = mean, se, row_labels
        self._df = df

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give confidence intervals for the mean.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        ndarray
            The lower and upper bounds, in two columns.
        """
        half = critical_value(alpha, self._df) * self.se_mean
        return np.c_[self.predicted_mean - half, self.predicted_mean + half]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The columns mean, mean_se, mean_ci_lower and mean_ci_upper, as for OLS.
        """
        table = np.c_[self.predicted_mean, self.se_mean, self.conf_int(alpha)]
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(table, self.row_labels, columns)


def get_prediction(
    analysis: Analysis, exog: Any, transform: bool, use_t: bool
) -> PredictionResults:
    if exog is None:
        raise ValueError(
            "get_prediction needs exog, the undistorted predictors to predict at: the "
            "observed ones are distorted. adjusted_data() estimates them."
        )
    matrix, index, _ = new_rows(analysis.schema, exog, transform)
    variance = np.maximum(((matrix @ analysis.fit.cov) * matrix).sum(axis=1), 0.0)
    df = analysis.df_inference if use_t else None
    return PredictionResults(matrix @ analysis.fit.params, variance**0.5, df, index)


def predict(analysis: Analysis, exog: Any, transform: bool, confounder: Any) -> Any:
    matrix, index, table = new_rows(analysis.schema, exog, transform)
    if confounder is None:
        predicted = matrix @ analysis.fit.params
    else:
        at = new_confounder(analysis.schema, table, confounder)
        known = ~np.isnan(at)
        predicted = np.full(len(at), np.nan)
        at = within_range(analysis, at[known])
        predicted[known] = _observed_mean(analysis, matrix[known], at)
    return predicted if index is None else pd.Series(predicted, index)


def fitted_values(analysis: Analysis, member: str) -> Array:
    block = analysis.block(member)
    return _observed_mean(analysis, block.values[:, : block.k], block.confounder)


def _observed_mean(analysis: Analysis, exog: Array, confounder: Array) -> Array:
    """Equation (4), with the fitted coefficients at each row's confounder."""
    mean = np.empty(len(exog))
    for part in chunks(len(exog)):
        coefficients, trend = analysis.fit.coefficients_at(confounder[part])
        mean[part] = (coefficients * exog[part]).sum(axis=1) + trend
    return mean


def confounder_range(analysis: Analysis) -> tuple[float, float]:
    fit = analysis.fit
    if isinstance(fit, SplineFit):
        return fit.distortions.basis.low, fit.distortions.basis.high
    return fit.bins.edges[0], fit.bins.edges[-1]


def within_range(analysis: Analysis, at: Array) -> Array:
    """Hold values at the ends of the fitted range, and warn if they lie well beyond."""
    low, high = confounder_range(analysis)
    inside = np.clip(at, low, high)
    beyond = np.count_nonzero(np.abs(at - inside) > 0.01 * (high - low))
    if beyond:
        axis = analysis.schema.axis
        start, end = axis.decode(np.array([low, high]))
        warnings.warn(
            f"{beyond} values of the confounder {axis.name!r} lie outside the fitted "
            f"range, {start} to {end}. The distortion is unknown there, and the one at "
            "the nearest end was used.",
            CARWarning,
            stacklevel=4,
        )
    return inside
