"""A table of estimates, put together as text."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ._cells import chosen_columns, text_columns, usual_columns
from ._estimates import Estimates
from ._export import FormattedTable
from ._labels import Labels


def formatted(
    table: pd.DataFrame, estimates: Estimates, labels: Labels, columns: Any, digits: int
) -> FormattedTable:
    """Write a table's index and columns as text, with its rows in their order."""
    if columns is None:
        columns = usual_columns(table, estimates)
    else:
        columns = chosen_columns(table, estimates, columns)
    written = text_columns(table, estimates, columns, labels, digits)
    return FormattedTable(
        list(zip(*(column.cells for column in written))),
        _index(labels.index(table.index)),
        [column.heading for column in written],
        object,
    )


def _index(texts: pd.DataFrame) -> pd.Index:
    """Make an index whose levels are in order of appearance, which unstack keeps."""
    names = [name or None for name in texts.columns]
    if len(names) == 1:
        return pd.Index(texts.iloc[:, 0].tolist(), name=names[0])
    codes, levels = zip(*(pd.factorize(level) for _, level in texts.items()))
    return pd.MultiIndex(levels, codes, names=names)
