"""The user's frame, or predictors given as columns and not by a formula.

A `Table` says which rows: it applies `subset`, and aligns other vectors.
"""

from __future__ import annotations

import copy
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ._dtypes import as_series, is_arrow, is_polars, plain
from ._text import as_numbers


class Table:
    """Named columns and a selection of their rows. Nothing is copied or changed."""

    def __init__(
        self, columns: Mapping[Any, Any], nrows: int, index: pd.Index | None
    ) -> None:
        """Without an `index`, vectors are matched by position."""
        self._columns, self.nrows, self._index = columns, nrows, index
        self._rows: Array | None = None

    @classmethod
    def of(cls, data: Any) -> Table:
        """Wrap a pandas, polars or Arrow table, a record array, or a dict."""
        if isinstance(data, Table):
            return data
        if isinstance(data, pd.DataFrame):
            return cls(data.copy(deep=False), len(data), data.index)
        if is_polars(data) and hasattr(data, "get_column"):
            return cls({name: data[name] for name in data.columns}, len(data), None)
        if is_arrow(data) and hasattr(data, "column_names"):
            names = data.column_names
            repeated = {name for name in names if names.count(name) > 1}
            if repeated:
                raise ValueError(
                    f"The data has more than one column named {some(repeated)}."
                )
            return cls(dict(zip(names, data.columns)), len(data), None)
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, list) and data and isinstance(data[0], Mapping):
            return cls.of(pd.DataFrame(data))
        if isinstance(data, Mapping) and data:
            return cls.of_vectors(dict(data))
        is_dask = hasattr(data, "npartitions")
        hint = " For a Dask DataFrame, use fit_dask." if is_dask else ""
        raise TypeError(
            "data must be a pandas or polars DataFrame, a pyarrow Table, or a dict of "
            f"columns, not {type(data).__name__}.{hint}"
        )

    @classmethod
    def of_vectors(cls, columns: Mapping[Any, Any]) -> Table:
        """Wrap some vectors. The first pandas object, if any, labels the rows."""
        for values in columns.values():
            if isinstance(values, pd.Series | pd.DataFrame):
                return cls(columns, len(values), values.index)
        sized = [v for v in columns.values() if pd.api.types.is_list_like(v)]
        return cls(columns, len(sized[0]) if sized else 1, None)

    def __len__(self) -> int:
        return self.nrows if self._rows is None else len(self._rows)

    @property
    def names(self) -> list[Any]:
        return list(self._columns.keys())

    @property
    def index(self) -> pd.Index:
        index = pd.RangeIndex(self.nrows) if self._index is None else self._index
        return index if self._rows is None else index[self._rows]

    @property
    def positions(self) -> Array:
        """Where the selected rows are among all the rows."""
        return np.arange(self.nrows) if self._rows is None else self._rows

    @property
    def is_whole(self) -> bool:
        return self._rows is None or np.array_equal(self._rows, np.arange(self.nrows))

    def whole(self) -> Table:
        """Return all the rows, whatever was selected."""
        return Table(self._columns, self.nrows, self._index)

    def with_columns(self, columns: Mapping[Any, Any]) -> Table:
        """Return all the rows, with some columns replaced."""
        return Table({**self._columns, **columns}, self.nrows, self._index)

    def only(self, names: Iterable[Any]) -> Table:
        """Return all the rows of some columns."""
        columns = {name: self._columns[name] for name in names}
        return Table(columns, self.nrows, self._index)

    def __contains__(self, name: Any) -> bool:
        return name in self._columns

    def key(self, name: str) -> Any:
        """Find the column `name`, or None.

        Python folds some letters in names, and spaces around a heading do not count.
        """
        if name in self._columns:
            return name
        folded = {unicodedata.normalize("NFKC", str(key)): key for key in self.names}
        return folded.get(name, {k.strip(): v for k, v in folded.items()}.get(name))

    def hint(self, name: str) -> str:
        """Write a sentence on why `name` may be no column, if the headings show why."""
        headings = list(map(str, self.names))
        if alike := [x for x in headings if x.strip().casefold() == name.casefold()]:
            return f" Case matters: there is {alike[0]!r}."
        for mark in ";\t|,":
            if any(name in map(str.strip, x.split(mark)) for x in headings):
                return (
                    f" The headings are in one column: read the file with sep={mark!r}."
                )
        if any(x.startswith("Unnamed: ") for x in headings[1:]):
            return " If the file has lines above its headings, read it with skiprows=."
        return ""

    def column(self, name: str) -> pd.Series:
        """Return a column in the selected rows."""
        key = self.key(name)
        if key is None:
            raise ValueError(
                f"{name!r} is not a column of the data, which has "
                f"{some(self.names, 12)}.{self.hint(str(name))}"
            )
        values = self._columns[key]
        if isinstance(values, pd.DataFrame):
            raise ValueError(f"The data has more than one column named {name!r}.")
        if self.nrows == 1 and not pd.api.types.is_list_like(values):
            values = [values]
        self.check_length(values, f"Column {name!r}")
        return self.vector(values, f"Column {name!r}")

    def check_length(self, values: Any, label: str) -> None:
        """Refuse data of another length, which aligning would cut without a word."""
        if hasattr(values, "__len__") and len(values) != self.nrows:
            raise self._wrong_length(values, label)

    def _wrong_length(self, values: Any, label: str) -> ValueError:
        return ValueError(
            f"{label} has length {len(values)}, but the data have {self.nrows} rows."
        )

    def vector(self, values: Any, label: str, or_selected: bool = False) -> pd.Series:
        """Return `values` in the selected rows, in their order."""
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        return self.align(as_series(values, label), label, labelled, or_selected)

    def align(
        self, values: Any, label: str, labelled: bool = True, or_selected: bool = False
    ) -> Any:
        """Select rows of a pandas object: by label if both sides have labels.

        With `or_selected`, unlabelled values may also match the selected rows.
        """
        index = self._index if labelled else None
        if index is not None and not values.index.equals(index):
            return values.take(self._positions(values.index, label))
        if len(values) == self.nrows:
            return values if self._rows is None else values.take(self._rows)
        if or_selected and len(values) == len(self):
            return values
        raise self._wrong_length(values, label)

    def _positions(self, labels: pd.Index, label: str) -> Array:
        """Find the selected rows among a vector's labels."""
        wanted = self.index
        if labels.equals(wanted):
            return np.arange(len(labels))
        advice = "To match by position instead, pass its values with .to_numpy()."
        if len(labels) != self.nrows:
            advice = f"It has length {len(labels)} and the data have {self.nrows} rows."
        if not (labels.is_unique and wanted.is_unique):
            raise ValueError(
                f"{label} has another index than the data, and labels repeat, so "
                f"aligning the rows is ambiguous. {advice}"
            )
        comparable = labels.nlevels == wanted.nlevels
        positions = labels.get_indexer(wanted) if comparable else np.full(len(self), -1)
        if (positions < 0).any():
            raise ValueError(
                f"{label} cannot be aligned with the data: its index lacks the labels "
                f"{some(wanted[positions < 0][:4], 4)}. {advice}"
            )
        return positions

    def narrowed(self, keep: Array) -> Table:
        """Select among the selected rows, by mask or by position."""
        table = copy.copy(self)
        table._rows = self.positions[keep]
        return table

    def subset(self, subset: Any) -> Table:
        """Select as ``DataFrame.loc`` does: by a boolean mask, or by labels."""
        if subset is None:
            return self
        if not isinstance(subset, slice):
            if isinstance(subset, str) and subset not in self.index:
                raise ValueError(
                    f"subset takes a mask or row labels, not the text {subset!r}. "
                    "Write a mask such as subset=data['age'] >= 20."
                )
            given = as_series(subset, "subset")
            if pd.api.types.infer_dtype(given, skipna=True) == "boolean":
                mask = self.vector(subset, "subset").astype("boolean")
                return self.narrowed(mask.to_numpy(bool, na_value=False))
            one_a_row = len(given) == self.nrows > 2
            if one_a_row and plain(given, "subset").isin([0, 1]).all():
                raise ValueError(
                    "subset holds 0 and 1, which would be read as row labels. For a "
                    "mask, convert it with .astype(bool)."
                )
            subset = given.to_numpy()
        try:
            rows = pd.Series(np.arange(len(self)), self.index).loc[subset]
        except KeyError as error:
            raise ValueError(f"subset names rows that the data lack: {error}") from None
        return self.narrowed(rows.to_numpy())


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
