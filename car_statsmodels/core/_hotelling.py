"""The joint test of several estimates."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ._types import Array


def wald(estimate: Array, cov: Array) -> float:
    """Return the chi-squared statistic that a vector is zero, whatever its units."""
    scale = np.sqrt(cov.diagonal()) + 1e-300
    z = estimate / scale
    return float(z @ np.linalg.pinv(cov / scale / scale[:, None], hermitian=True) @ z)


def hotelling(estimate: Array, cov: Array, df: int) -> dict[str, float]:
    """Test by F that a vector is zero, from a covariance on `df` degrees of freedom.

    It is NaN if those are fewer than the vector's length.
    """
    size = len(estimate)
    df_denom = df - size + 1
    statistic = wald(estimate, cov) / size * df_denom / df if df_denom > 0 else np.nan
    return {
        "statistic": statistic,
        "df_num": size,
        "df_denom": max(df_denom, 0),
        "pvalue": stats.f.sf(statistic, size, df_denom),
    }
