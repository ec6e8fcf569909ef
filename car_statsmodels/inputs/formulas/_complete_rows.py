"""The columns that some factors read, at the rows where they are complete."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core._types import Array
from ..tables._dtypes import is_missing, plain
from ..tables._frames import Table
from ..tables._missing import Dropped, complete_rows
from ._factor import Factor


@dataclass(frozen=True)
class Selection:
    """`columns` are plain copies, indexed by position."""

    table: Table
    columns: dict[str, Any]
    dropped: Dropped
    kept: Array  # which of the rows on offer were complete

    @classmethod
    def of(
        cls,
        table: Table,
        factors: Iterable[Factor],
        vectors: Mapping[str, Any],
        missing: str,
    ) -> Selection:
        columns, masks = {}, {}
        for factor in factors:
            for name in factor.variables:
                if name not in columns:
                    columns[name] = _fetch(name, table, vectors)
                column = columns[name]
                # A whole frame from the caller's scope may have unused, empty columns.
                if factor.handles_missing or isinstance(column, pd.DataFrame):
                    continue
                if name not in masks:
                    masks[name] = _missing_rows(column)
        keep, dropped = complete_rows(masks, len(table), missing)
        rows = keep if dropped.total else None
        taken = {name: _take(column, rows, name) for name, column in columns.items()}
        return cls(
            table if rows is None else table.narrowed(rows), taken, dropped, keep
        )

    def __len__(self) -> int:
        return len(self.table)

    @property
    def text(self) -> set[str]:
        return {
            name
            for name, column in self.columns.items()
            if isinstance(column, pd.Series) and column.dtype == object
        }

    def narrowed(self, keep: Array, dropped: Dropped) -> Selection:
        if keep.all():
            return self
        columns = {name: _take(c, keep, name) for name, c in self.columns.items()}
        kept = self.kept.copy()
        kept[self.kept] = keep
        return Selection(
            self.table.narrowed(keep), columns, self.dropped + dropped, kept
        )


def _fetch(name: str, table: Table, vectors: Mapping[str, Any]) -> Any:
    if name not in vectors:
        return table.column(name)
    values = vectors[name]
    if isinstance(values, pd.DataFrame) and values.shape[1] > 1:
        return table.align(values, repr(name))
    if isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[1] > 1:
        return table.align(pd.DataFrame(values), repr(name), labelled=False).to_numpy()
    return table.vector(values, repr(name))


def _missing_rows(column: Any) -> Array:
    if isinstance(column, pd.Series):
        return is_missing(column)
    return pd.isna(column).any(axis=1)


def _take(column: Any, keep: Array | None, name: str) -> Any:
    column = column.copy() if keep is None else column[keep]
    if isinstance(column, np.ndarray):
        return column
    column.index = pd.RangeIndex(len(column))
    return plain(column, f"Column {name!r}") if column.ndim == 1 else column
