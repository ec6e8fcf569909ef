"""One column at a time: any container and dtype becomes a plain pandas Series."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from ..._messages import n_rows
from ...core._types import Array

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
# What pandas.read_sas makes of a zero in a transport file.
SAS_ZERO = 5.397605346934028e-79
KEEP_UNDETECTED = (
    "Do not drop undetected values or set them to NaN, which biases the fit. In "
    "car.ols and the other two-step models, a variable in distorted= takes its "
    "limit with lod=."
)


def is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def is_arrow(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "pyarrow"


def _from_polars(values: Any) -> pd.Series:
    """Convert a polars column to a pandas one."""
    column = pd.Series(values.to_numpy(), name=values.name)  # to_pandas needs pyarrow
    # An Enum states an order of its levels. A Categorical's come in that of the rows.
    if str(values.dtype).startswith("Enum"):
        levels = values.dtype.categories.to_list()
        return column.astype(pd.CategoricalDtype(levels, ordered=True))
    if zone := getattr(values.dtype, "time_zone", None):
        return column.dt.tz_localize("UTC").dt.tz_convert(zone)
    return column


def as_series(values: Any, label: str) -> pd.Series:
    """Return a one-dimensional container as a Series, which may share its memory."""
    if isinstance(values, pd.Series):
        return values
    if is_polars(values) and not hasattr(values, "columns"):
        return _from_polars(values)
    if is_arrow(values) and not hasattr(values, "columns"):
        if not getattr(values.type, "ordered", True):
            values = values.cast(values.type.value_type)
        return values.to_pandas()
    if isinstance(values, pd.MultiIndex):
        return pd.Series(values.to_flat_index())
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
    return _without_blanks(column).isna().to_numpy()


def _is_blank(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return not value.strip()
    return isinstance(value, StataMissingValue)


def _has_blanks(column: pd.Series) -> bool:
    """Tell whether a column of text has any blank value."""
    if isinstance(column.dtype, pd.StringDtype) and column.dtype.storage != "python":
        return bool(((column == "") | column.str.isspace()).any())
    try:
        distinct = column.unique().tolist()
    except TypeError:  # Stata's objects have no hash
        distinct = column
    return any(map(_is_blank, distinct))


def _without_blanks(column: pd.Series) -> pd.Series:
    """Blank text and Stata's missing-value objects are missing values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        blanks = list(filter(_is_blank, column.cat.categories))
        return column.cat.remove_categories(blanks) if blanks else column
    if column.dtype.kind not in "OSU" or not _has_blanks(column):
        return column
    values = column.to_numpy(object, copy=True)
    values[[_is_blank(value) for value in values]] = None
    return recast(column, values)


def true_zeros(values: Array) -> Array:
    """Floats with SAS's zero read as 0. They are copied if any must change."""
    found = values == SAS_ZERO
    return np.where(found, 0.0, values) if found.any() else values


def plain(column: pd.Series, label: str) -> pd.Series:
    """Return the column as float64, int64, bool, dates, a categorical, or text."""
    if column.dtype == np.int64 or (
        column.dtype == np.float64 and SAS_ZERO not in column.to_numpy()
    ):
        return column
    column = _without_blanks(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _plain_categorical(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    kind = column.dtype.kind
    if kind == "c":
        raise ValueError(f"{label} holds complex numbers. It must be real.")
    if kind in "iub" and not column.hasnans:
        return recast(column, column.to_numpy(bool if kind == "b" else np.int64))
    if kind in "iubf":
        return recast(column, true_zeros(column.to_numpy(float, na_value=np.nan)))
    if kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype):
        return column
    objects = recast(column, column.to_numpy(object, na_value=None))
    held = pd.api.types.infer_dtype(objects, skipna=True)
    if held in ("integer", "boolean") and not objects.hasnans:
        return objects.astype(bool if held == "boolean" else np.int64)
    if held in (*_NUMBERS, "boolean"):
        return recast(column, true_zeros(objects.astype(float).to_numpy()))
    if held in ("date", "datetime", "datetime64"):
        return as_dates(objects, label)
    if held in ("timedelta", "timedelta64"):
        return pd.to_timedelta(objects)
    return objects


def _plain_categorical(column: pd.Series) -> pd.Series:
    levels = column.cat.categories
    if levels.dtype.kind not in "fO" or SAS_ZERO not in levels:
        return column
    if 0 in levels:
        return column.mask(column == SAS_ZERO, 0).cat.remove_categories([SAS_ZERO])
    return column.cat.rename_categories({SAS_ZERO: 0.0})


def as_dates(column: pd.Series, label: str) -> pd.Series:
    """Convert a column to dates. Those with more than one offset are put in UTC."""
    if column.dtype != object:
        return pd.to_datetime(column)
    dates = column.dropna()
    if pd.api.types.infer_dtype(dates) == "string":
        dates = map(pd.Timestamp, dates.unique())
    zones = {str(getattr(date, "tzinfo", None)) for date in dates}
    if len(zones) > 1 and "None" in zones:
        raise ValueError(
            f"{label} mixes dates with and without a time zone. Give all of them "
            "one, or none."
        )
    return pd.to_datetime(column, utc=len(zones) > 1)


def recast(column: pd.Series, values: Array) -> pd.Series:
    return pd.Series(values, column.index, values.dtype, column.name, copy=False)


def check_finite(values: Array, label: str, computed: bool = False) -> None:
    """Refuse infinite values, and NaN if they were `computed` from complete rows."""
    if np.isfinite(values).all():
        return
    infinite = np.isinf(values).reshape(len(values), -1).any(axis=1).sum()
    if infinite and computed:
        raise ValueError(
            f"{label} is infinite (inf) in {infinite} of {len(values)} rows. The log "
            "of zero, or a division by zero, does this. If the zeros are real, use a "
            "term that allows them: the variable itself, or in a two-step model its "
            "square root. They may instead be under a detection limit. "
            f"{KEEP_UNDETECTED}"
        )
    if infinite:
        raise ValueError(
            f"{label} is infinite (inf) in {infinite} of {len(values)} rows. Correct "
            "those values, or if they are unknown, set them to NaN. If they are logs "
            f"of zeros, go back to the column as measured. {KEEP_UNDETECTED}"
        )
    if computed:
        count = np.isnan(values).reshape(len(values), -1).any(axis=1).sum()
        raise ValueError(
            f"{label} is NaN in {n_rows(count)} whose inputs are not missing, as with "
            'the log of a negative number. Set a code for "not measured", such as -99, '
            "to NaN. Small negative readings are under a detection limit. "
            f"{KEEP_UNDETECTED}"
        )
