"""One column at a time: any container and dtype becomes a plain pandas Series."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
# Whole numbers written as text, with no more values than this, may be codes.
_MOST_CODES = 20


def is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def as_series(values: Any, label: str) -> pd.Series:
    """A one-dimensional container as a Series, which may share its memory."""
    if isinstance(values, pd.Series):
        return values
    if is_polars(values) and not hasattr(values, "columns"):
        try:
            return values.to_pandas()
        except ModuleNotFoundError:  # to_pandas needs pyarrow
            return pd.Series(values.to_list(), name=values.name)
    if isinstance(values, list | tuple | range) and np.ndim(values[:1]) == 1:
        return pd.Series(values)
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    array = np.asanyarray(values)
    if array.ndim not in (1, 2) or array.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{label} must be a vector with one value a row, but it is a "
            f"{type(values).__name__} of shape {array.shape}."
        )
    return pd.Series(array.reshape(-1), copy=False)


def is_missing(column: pd.Series) -> Array:
    if column.dtype.kind == "f":
        # Masked and Arrow floats can hold a NaN that pandas does not call missing.
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    return column.isna().to_numpy()


def plain(column: pd.Series, label: str) -> pd.Series:
    """The column as float64, int64, bool, dates, a categorical, or text objects."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    kind = column.dtype.kind
    if kind == "c":
        raise ValueError(f"{label} holds complex numbers. It must be real.")
    if kind in "iub" and not column.hasnans:
        return _recast(column, column.to_numpy(bool if kind == "b" else np.int64))
    if kind in "iubf":
        return _recast(column, column.to_numpy(float, na_value=np.nan))
    if kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype):
        return column
    objects = _recast(column, column.to_numpy(object, na_value=None))
    held = pd.api.types.infer_dtype(objects, skipna=True)
    if held in ("integer", "boolean") and not objects.hasnans:
        return objects.astype(bool if held == "boolean" else np.int64)
    if held in (*_NUMBERS, "boolean"):
        return objects.astype(float)
    if held in ("date", "datetime", "datetime64"):
        return pd.to_datetime(objects)
    if held in ("timedelta", "timedelta64"):
        return pd.to_timedelta(objects)
    return objects


def _recast(column: pd.Series, values: Array) -> pd.Series:
    return pd.Series(values, column.index, values.dtype, column.name, copy=False)


def read_text(column: pd.Series, label: str, codes_allowed: bool = False) -> pd.Series:
    """Read a plain column of text as numbers, if it is, or leave it as categories.

    Text that is mostly numbers is neither: as categories it would fit, wrongly.
    """
    if column.dtype != object:
        return column
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct, dtype=object).map(str).astype(object).str.strip()
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
    read = ~np.isnan(numbers)
    numeric = read | text.str.fullmatch(r"[-+]?\d[\d.]*(,\d+)+(\.\d+)?").to_numpy(bool)
    if not numeric.any() or max(numeric.mean(), numeric[codes].mean()) < 0.5:
        return column
    advice = "If these are categories, write C(...) around the name."
    if not read.all():
        raise ValueError(
            f"{label} holds numbers as text, among values that are not numbers: "
            f"{some(distinct[~read])}. Replace those with numbers or NaN. {advice}"
        )
    whole = text.str.fullmatch(r"\d+").all()
    if whole and (len(text) <= _MOST_CODES or text.str.match(r"0\d").any()):
        if codes_allowed:
            return column
        raise ValueError(
            f"{label} holds whole numbers as text ({some(distinct)}), which could be "
            f"amounts or codes. If amounts, convert with pandas.to_numeric. {advice}"
        )
    return _recast(column, np.where(codes < 0, np.nan, numbers[codes]))


def as_numbers(column: pd.Series, label: str) -> Array:
    """The column as floats, or an error that says what it holds instead."""
    column = read_text(plain(column, label), label)
    if column.dtype.kind in "iubf":
        return column.to_numpy(float)
    if is_missing(column).all():
        return np.full(len(column), np.nan)
    held = {"m": "durations", "M": "dates"}.get(column.dtype.kind, "text or categories")
    raise ValueError(
        f"{label} must be numeric, but it holds {held}: "
        f"{some(map(str, column.dropna().unique()[:6]), 3)}. Convert it to numbers."
    )


def check_finite(values: Array, label: str, computed: bool = False) -> None:
    """`computed` values come from an expression whose inputs were all present."""
    if np.isfinite(values).all():
        return
    infinite = np.isinf(values).reshape(len(values), -1).any(axis=1).sum()
    if infinite:
        cause = " The log of zero, or a division by zero, does this." * computed
        raise ValueError(
            f"{label} is infinite (inf) in {infinite} of {len(values)} rows.{cause} "
            "Correct those values, or set them to NaN to have the rows dropped."
        )
    if computed:
        count = np.isnan(values).reshape(len(values), -1).any(axis=1).sum()
        raise ValueError(
            f"{label} is NaN in {count} rows whose inputs are not missing, as with "
            "the log of a negative number. Correct or exclude those rows."
        )
