"""Predictors given as columns and not by a formula."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core._types import Array
from ._dtypes import is_arrow, is_polars
from ._frames import Table
from ._text import as_numbers


def as_frame(exog: Any) -> pd.DataFrame | None:
    """Return `exog` as a DataFrame, if its columns have names."""
    if isinstance(exog, pd.Series):
        return exog.to_frame("x1" if exog.name is None else exog.name)
    if isinstance(exog, dict) or (
        (is_polars(exog) or is_arrow(exog)) and hasattr(exog, "columns")
    ):
        table = Table.of(exog)
        columns = {name: table.column(name).array for name in table.names}
        return pd.DataFrame(columns, index=table.index)
    return exog if isinstance(exog, pd.DataFrame) else None


def as_matrix(exog: Any) -> Array:
    """Floats in two dimensions, with NaN where missing. It may share memory."""
    if not isinstance(exog, pd.DataFrame):
        array = np.asanyarray(exog)
        if array.ndim not in (1, 2):
            raise ValueError(f"exog must have 1 or 2 dimensions, not {array.ndim}.")
        array = array[:, None] if array.ndim == 1 else array
        if array.dtype.kind in "iubf" and not np.ma.isMaskedArray(array):
            return np.asarray(array, float)
        exog = pd.DataFrame(array)
    if (exog.dtypes == np.float64).all():
        return exog.to_numpy()
    columns = [as_numbers(c, f"exog column {name!r}") for name, c in exog.items()]
    return np.array(columns).T
