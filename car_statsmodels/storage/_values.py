"""NumPy's and pandas' objects as built-in values, which every version of both reads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def taken_apart(value: Any) -> tuple[str, Any] | None:
    """A tag of `BUILDERS`, and the parts that it builds the value from."""
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        if array.dtype == object:
            return "objects", (array.shape, tuple(array.ravel()))
        # Windows and Apple silicon have no float128.
        if array.dtype.kind == "f" and array.itemsize > 8:
            array = array.astype(float)
        shape = None if isinstance(value, np.generic) else array.shape
        return "array", (array.dtype.str, shape, array.tobytes())
    if isinstance(value, pd.Index):
        return "index", _take_apart(value)
    if isinstance(value, pd.Series):
        return "vector", (
            pd.Index(value, tupleize_cols=False),
            value.index,
            value.dtype == object,
        )
    if isinstance(value, pd.DataFrame):
        return "frame", dict(value.items())
    if isinstance(value, pd.Interval):
        return "interval", (value.left, value.right, value.closed)
    return None


def _array(dtype: str, shape: tuple[int, ...] | None, content: bytes) -> Any:
    array = np.frombuffer(content, dtype)
    return array[0] if shape is None else array.reshape(shape).copy()


def _column(values: pd.Index, index: pd.Index, is_object: bool) -> pd.Series:
    column = pd.Series(values, index)
    return column.astype(object) if is_object else column


def _take_apart(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": tuple(map(index.get_level_values, range(index.nlevels)))}
    parts: dict[str, Any] = {"name": index.name}
    if isinstance(index, pd.RangeIndex):
        return parts | {"range": (index.start, index.stop, index.step)}
    if isinstance(index, pd.CategoricalIndex):
        return parts | {"codes": (index.codes, index.categories, index.ordered)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return parts | {"utc": index.tz_convert(None).to_numpy(), "zone": index.tz}
    if isinstance(index, pd.PeriodIndex):
        return parts | {"periods": (index.to_timestamp(), index.freqstr)}
    return parts | {"values": np.asarray(index)}


def _put_together(parts: dict[str, Any]) -> pd.Index:
    if "levels" in parts:
        return pd.MultiIndex.from_arrays(parts["levels"])
    if "range" in parts:
        index = pd.RangeIndex(*parts["range"])
    elif "codes" in parts:
        index = pd.CategoricalIndex(pd.Categorical.from_codes(*parts["codes"]))
    elif "utc" in parts:
        index = pd.DatetimeIndex(parts["utc"], tz="UTC").tz_convert(parts["zone"])
    elif "periods" in parts:
        index = parts["periods"][0].to_period(parts["periods"][1])
    else:
        index = pd.Index(parts["values"], tupleize_cols=False)
    return index.rename(parts["name"])


BUILDERS: dict[str, Callable[[Any], Any]] = {
    "array": lambda parts: _array(*parts),
    "vector": lambda parts: _column(*parts),
    "frame": pd.DataFrame,
    "index": _put_together,
    "interval": lambda parts: pd.Interval(*parts),
    "list": list,
    "objects": lambda parts: np.fromiter(parts[1], object).reshape(parts[0]),
    "series": lambda parts: pd.Series(*parts),  # as version 1 wrote them
}
