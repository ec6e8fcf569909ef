"""A table's index as an outline: headings, with their rows indented below them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...inputs.formulas._names import as_names, spelled
from ._labels import Labels

# The level or the column that ends each factor in a coefficient's name.
_LEVEL = re.compile(r"\[(?:[^\[\]]|\[[^\[\]]*\])*\]+(?=:|$)")
# A row's labels, outermost first, and its position.
_Entry = tuple[tuple[str, ...], int]


@dataclass(frozen=True)
class Line:
    """One line of a forest plot."""

    text: str
    depth: int
    row: int | None  # its position in the table, or none for a heading


def _compares_fits(index: pd.Index) -> bool:
    """Tell whether a table gives each term under several corrections or routes."""
    return list(index.names[-2:]) in (["correction", "term"], ["route", "term"])


def positions_of_terms(names: Sequence[str], terms: Any) -> list[int]:
    """Find some `terms` among coefficients' names, in the order given.

    A whole term, such as ``arm:C(visit)``, stands for all its coefficients.
    """
    whole = [_LEVEL.sub("", str(name)) for name in names]
    positions: list[int] = []
    for term in as_names(terms):
        term = spelled(term, [*map(str, names), *whole])
        found = [p for p, both in enumerate(zip(names, whole)) if term in both]
        if not found:
            known = some(dict.fromkeys(whole), 20)
            raise ValueError(f"terms names {term!r}, which is not among {known}.")
        positions += found
    return list(dict.fromkeys(positions))


def with_terms(table: pd.DataFrame, terms: Any) -> pd.DataFrame:
    """Keep a table's rows of some terms, or all if `terms` is None."""
    if terms is None or not isinstance(table, pd.DataFrame):
        return table
    if "term" not in table.index.names:
        raise ValueError("This table has no terms. Choose its rows with .loc.")
    names = table.index.get_level_values("term").tolist()
    return table.iloc[sorted(positions_of_terms(names, terms))]


def shown_rows(table: pd.DataFrame, intercept: bool, by_term: bool) -> Array:
    """Return the positions of the rows to show, in their order.

    Unless `intercept`, its rows are left out if there are others. With `by_term`, a
    table that compares fits has each term's rows together. The exposure's then lead, as
    they do in any table whose terms are still in the model's order.
    """
    index, rows = table.index, np.arange(len(table))
    if by_term and _compares_fits(index):
        levels = [index.get_level_values(n) for n in range(index.nlevels)]
        *outer, _, terms = (pd.factorize(level)[0] for level in levels)
        is_covariate = ~levels[-1].isin(table.attrs.get("exposure_terms", []))
        rows = np.lexsort([terms, is_covariate, *outer[::-1]])
    elif by_term and index.names[-1] == "term" and (notes := table.attrs.get("terms")):
        terms = index.get_level_values("term")
        places = pd.Index(list(notes)).get_indexer(terms)
        blocks = pd.factorize(index.droplevel(-1))[0] if index.nlevels > 1 else 0 * rows
        starts = np.diff(blocks, prepend=0) != 0
        if (starts | (np.diff(places, prepend=-1) > 0)).all():
            is_covariate = [not notes.get(term, {}).get("exposure") for term in terms]
            rows = np.lexsort([is_covariate, starts.cumsum()])
    if intercept or "term" not in index.names:
        return rows
    is_slope = ~index.get_level_values("term")[rows].isin(["Intercept", "const"])
    return rows[is_slope] if is_slope.any() else rows


def outline(index: pd.Index, labels: Labels) -> tuple[str, list[Line]]:
    """Return a title for the labels, and the lines.

    A term that every row shares is the title, and is not repeated.
    """
    texts, names = labels.index(index), list(index.names)
    paths = list(texts.itertuples(index=False, name=None))
    title = str(texts.columns[0]) if len(names) == 1 and names != ["term"] else ""
    if names == ["first", "second"]:
        paths = [(" and ".join(path),) for path in paths]
    elif len(names) > 1 and "term" in names:
        place = names.index("term")
        # A row that could not be fitted may have no term.
        if len(terms := {path[place] for path in paths} - {""}) == 1:
            (title,) = terms
            paths = [path[:place] + path[place + 1 :] for path in paths]
        elif _compares_fits(index):
            paths = [(*outer, term, fit) for *outer, fit, term in paths]
    return title, list(_lines(list(zip(paths, range(len(paths)))), 0))


def _lines(entries: list[_Entry], depth: int) -> Iterator[Line]:
    """Yield the lines of some rows. A heading for each single row would be clutter."""
    blocks = [list(block) for _, block in groupby(entries, lambda entry: entry[0][0])]
    if len(entries[0][0]) == 1 or (len(blocks) == len(entries) and depth):
        yield from (Line(_joined(path), depth, row) for path, row in entries)
        return
    for block in blocks:
        path, row = block[0]
        if len(block) == 1 and (len(blocks) == len(entries) or _joined(path) in path):
            yield Line(_joined(path), depth, row)
        else:
            yield Line(path[0], depth, None)
            yield from _lines([(path[1:], row) for path, row in block], depth + 1)


def _joined(path: tuple[str, ...]) -> str:
    """Join a row's labels, without one that the next repeats, as terms do exposures."""
    texts = [text for text in path if text]
    kept = [
        text
        for text, following in zip(texts, [*texts[1:], ""])
        if not re.match(rf"{re.escape(text)}([,:] |\Z)", following)
    ]
    return ": ".join(kept)
