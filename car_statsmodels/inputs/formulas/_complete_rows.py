"""The columns that some factors read, at the rows where they are complete."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import n_rows
from ...core._types import Array
from ..tables._categories import Value
from ..tables._dtypes import is_missing, plain
from ..tables._frames import Table
from ..tables._missing import Dropped, complete_rows, weighted_rows
from ..tables._spellings import with_one_spelling
from ..tables._tally import Tally
from ._factor import Factor
from ._syntax import exposed_calls, is_elementwise, is_passed_nan, names_in, tree_of


@dataclass(frozen=True)
class CompleteRows:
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
    ) -> CompleteRows:
        """Select the rows in which all that the factors read is present."""
        columns, masks, factors = {}, {}, list(factors)
        for factor in factors:
            for name in factor.variables:
                if name not in columns:
                    columns[name] = fetch(name, table, vectors)
                column = columns[name]
                # A whole frame from the caller's scope may have unused, empty columns.
                if name in factor.handled or isinstance(column, pd.DataFrame):
                    continue
                if name not in masks:
                    masks[name] = _missing_rows(column)
        keep, dropped = complete_rows(masks, len(table), missing)
        rows = keep if dropped.total else None
        taken = {name: _take(column, rows, name) for name, column in columns.items()}
        as_typed = {name for f in factors if not f.strict for name in f.variables}
        taken |= {n: with_one_spelling(taken[n]) for n in taken if n not in as_typed}
        table = table if rows is None else table.narrowed(rows)
        selection = cls(table, taken, dropped, keep)
        if not len(selection):
            return selection
        masks = {c: m for f in factors for c, m in _made_missing(f, taken)}
        return selection.narrowed(*complete_rows(masks, len(table), missing))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def text(self) -> set[str]:
        return {
            name
            for name, column in self.columns.items()
            if isinstance(column, pd.Series) and column.dtype.kind == "O"
        }

    def weighted(self, weights: Factor | None) -> CompleteRows:
        """Drop the rows of weight zero."""
        if weights is None or not len(self):
            return self
        label = f"The weights {weights.name!r}"
        numbers = weights.numbers(self.columns, label)
        return self.narrowed(*weighted_rows(numbers, label))

    def narrowed(self, keep: Array, dropped: Dropped) -> CompleteRows:
        """Keep some of the rows, and add the rest to the count of those dropped."""
        if keep.all():
            return self
        columns = {name: _take(c, keep, name) for name, c in self.columns.items()}
        kept = self.kept.copy()
        kept[self.kept] = keep
        table = self.table.narrowed(keep)
        return CompleteRows(table, columns, self.dropped + dropped, kept)

    def check_adjusted(
        self, factor: Factor, columns: Mapping[str, Any], by_row: Callable[..., Array]
    ) -> None:
        """Refuse a term that loses rows once `columns` are adjusted, as a cut may.

        `by_row` averages a row's values, of which an undetected row has several.
        """
        for cause, mask in _made_missing(factor, columns):
            if lost := np.count_nonzero(by_row(mask)):
                earlier = self.dropped.by_column.get(cause, 0)
                raise ValueError(
                    f"A term has no value ({cause}) in {n_rows(lost)} after "
                    f"adjustment, besides {n_rows(earlier)} as measured. It must cover "
                    "every adjusted value, since choosing rows by those would bias the "
                    "fit. For pd.cut, begin and end the edges with -np.inf and np.inf."
                )


def _made_missing(
    factor: Factor, columns: Mapping[str, Any]
) -> Iterator[tuple[str, Array]]:
    """Yield the rows that a call marks as missing: ``x.replace(9999, np.nan)``.

    A NaN from invalid arithmetic is not among them. It is an error, later on.
    """
    if factor.bare:
        return
    masks: dict[str, Array] = {}
    for call in exposed_calls(tree_of(factor.code)):
        variables = tuple(v for v in factor.variables if v in names_in(call))
        if not variables or is_elementwise(call, factor.namespace):
            continue
        code = ast.unparse(call)
        part = replace(factor, code=code, variables=variables, learned={})
        invalid: list[Any] = []
        try:
            with np.errstate(
                invalid="call", call=lambda *found, to=invalid: to.append(found)
            ):
                value = None if part.stateful else part.raw(columns)
        except ValueError:
            continue
        is_deliberate = not invalid or is_passed_nan(call)
        if isinstance(value, pd.Series | np.ndarray) and is_deliberate:
            is_cut = ast.unparse(call.func).rpartition(".")[2] == "cut"
            # A row counts once, for the inmost call that lacks it.
            inner = [masks[c] for c in masks if c in code and c != code]
            masks[code] = _missing_rows(value) & ~np.any(inner, axis=0)
            yield f"{code} outside its edges" if is_cut else code, masks[code]


def fetch(name: str, table: Table, vectors: Mapping[str, Any]) -> Any:
    """Return a variable in the selected rows, from the table or the caller's scope."""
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


def tally_of(
    factor: Factor, value: Value, table: Table, vectors: Mapping[str, Any]
) -> Tally:
    """Count a factor's levels, with those of rows left out if a contrast needs them."""
    tally = Tally.of(factor.code, value)
    needs_all_levels = tally.contrast is not None and not tally.ordered
    if tally.counts is None or not needs_all_levels or table.is_whole:
        return tally
    try:
        every = CompleteRows.of(table.whole(), [factor], vectors, "drop")
        offered = factor.raw(every.columns).levels
    except ValueError:
        return tally
    return replace(tally, counts=dict.fromkeys(offered, 0) | tally.counts)


def read_as_numbers(numeric: Iterable[Factor], text: set[str]) -> tuple[str, ...]:
    """Name the `text` columns that these numeric factors converted."""
    read = {name for f in numeric if not f.reads_text for name in f.variables}
    return tuple(sorted(text & read))
