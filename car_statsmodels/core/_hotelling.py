"""The joint test of several estimates."""

from __future__ import annotations

import numpy as np
from scipy import stats

from ._types import Array


def hotelling(estimate: Array, cov: Array, df: int) -> dict[str, float]:
    """Test by F that a vector is zero, from a covariance on `df` degrees of freedom.

    It is NaN if those are fewer than the vector's length.
    """
    scale, size = np.sqrt(cov.diagonal()) + 1e-300, len(estimate)
    z, df_denom = estimate / scale, df - size + 1
    wald = z @ np.linalg.pinv(cov / scale / scale[:, None], hermitian=True) @ z
    statistic = wald / size * df_denom / df if df_denom > 0 else np.nan
    return {
        "statistic": statistic,
        "df_num": size,
        "df_denom": max(df_denom, 0),
        "pvalue": stats.f.sf(statistic, size, df_denom),
    }
