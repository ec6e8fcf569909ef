"""Changes to all the text of a frame, on its way out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

# A cell is a note if it has more characters and more words than any estimate.
_NOTE_CHARACTERS, _NOTE_WORDS = 40, 4


def escaped(value: Any, escape: Callable[[str], str]) -> Any:
    """Escape a label or a cell, or each of several. Numbers stay as they are."""
    if isinstance(value, str):
        return escape(value)
    if not pd.api.types.is_list_like(value):
        return value
    parts = [escaped(part, escape) for part in value]
    return tuple(parts) if isinstance(value, tuple) else parts


def escaped_frame(frame: pd.DataFrame, escape: Callable[[str], str]) -> pd.DataFrame:
    """Escape a frame's cells, labels, and the names of its levels."""
    text = partial(escaped, escape=escape)
    names = {"index": text(frame.index.names), "columns": text(frame.columns.names)}
    return frame.map(text).rename(index=text, columns=text).rename_axis(**names)


def escaped_options(
    options: dict[str, Any], escape: Callable[[str], str]
) -> dict[str, Any]:
    """Escape the options that name columns, or that are written as labels."""
    names = ("columns", "header", "index_label")
    found = {name: escaped(options[name], escape) for name in names if name in options}
    if isinstance(formatters := options.get("formatters"), dict):
        found["formatters"] = {
            name if name in ("__index__", "__columns__") else escaped(name, escape): f
            for name, f in formatters.items()
        }
    return options | found


def with_marks(
    frame: pd.DataFrame, columns: Any = None
) -> tuple[pd.DataFrame, list[str]]:
    """Replace long notes by marks such as [1], and list each distinct note once.

    If `columns` are given, only their notes count.
    """
    shown = frame if columns is None else frame[list(columns)]
    notes = dict.fromkeys(
        cell
        for cell in shown.to_numpy(object).ravel()
        if isinstance(cell, str)
        and len(cell) > _NOTE_CHARACTERS
        and len(cell.split()) > _NOTE_WORDS
    )
    marks = {note: f"[{number}]" for number, note in enumerate(notes, 1)}
    if marks:
        frame = frame.map(partial(escaped, escape=lambda cell: marks.get(cell, cell)))
    return frame, [f"{mark} {note}" for note, mark in marks.items()]
