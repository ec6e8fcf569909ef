"""A DataFrame of text, whose exports keep that text from being read as markup."""

from __future__ import annotations

import textwrap
from functools import partial
from typing import Any

import pandas as pd
from pandas.io.common import get_handle

from .._writing import draft_of
from ..reports import _escaping
from ..reports._markup import html_notes, latex_notes
from ._texts import escaped, escaped_frame, escaped_options, with_marks

# In a notebook, MathJax would typeset whatever lies between two dollars.
_NO_MATH = "tex2jax_ignore mathjax_ignore"
_NOTE_WIDTH = 80


def _deliver(
    text: str, buf: Any, encoding: str | None = None, mode: str = "w", **options: Any
) -> str | None:
    """Return text, or write it to a path or an open file, as pandas does."""
    if buf is None:
        return text
    with (
        draft_of(buf, mode) as draft,
        get_handle(draft, mode, encoding=encoding, **options) as opened,
    ):
        opened.handle.write(text)
    return None


def _above_notes(table: str, notes: list[str]) -> str:
    """Write notes as plain text under a table."""
    fill = partial(textwrap.fill, width=_NOTE_WIDTH, subsequent_indent="    ")
    return "\n".join([table, "", *map(fill, notes)]) if notes else table


class _Exports:
    """The exports that a formatted table shares with its columns."""

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """Write LaTeX as pandas does, but escaped unless ``escape=False``."""
        frame, notes = with_marks(pd.DataFrame(self), options.get("columns"))
        encoding = options.pop("encoding", None)
        if options.pop("escape", None) is not False:
            frame = escaped_frame(frame, _escaping.for_latex)
            options = escaped_options(options, _escaping.for_latex)
            if isinstance(header := options.get("header"), list | tuple):
                # pandas takes each for a template of str.format.
                options["header"] = escaped(
                    header, lambda text: text.replace("{", "{{").replace("}", "}}")
                )
        latex = frame.to_latex(escape=False, **{"multirow": False} | options)
        if notes:
            table, end, rest = latex.rpartition("\\end{table}")
            under = f"\n\\smallskip\n{latex_notes(notes)}\n"
            latex = table + under + end + rest if end else latex + under
        return _deliver(_escaping.with_engine(latex), buf, encoding)

    def to_markdown(
        self,
        buf: Any = None,
        *,
        mode: str = "wt",
        storage_options: Any = None,
        **options: Any,
    ) -> Any:
        """Write Markdown as pandas does, but escaped."""
        frame, notes = with_marks(pd.DataFrame(self))
        if frame.index.nlevels > 1 and options.get("index", True):
            # pandas would write the levels as Python's tuples.
            frame = frame.reset_index(allow_duplicates=True)
            options["index"] = False
        frame = escaped_frame(frame, _escaping.for_markdown)
        # Otherwise 0.050 would be read as a number, and written as 0.05.
        options.setdefault("disable_numparse", True)
        parts = [frame.to_markdown(**options), *map(_escaping.for_markdown, notes)]
        text = "\n\n".join(parts)
        return _deliver(text, buf, mode=mode, storage_options=storage_options)

    def to_excel(self, excel_writer: Any, *args: Any, **options: Any) -> None:
        """Write a workbook as pandas does, in which no text is a formula."""
        frame = escaped_frame(pd.DataFrame(self), _escaping.for_excel)
        options = escaped_options(options, _escaping.for_excel)
        with draft_of(excel_writer) as draft:
            frame.to_excel(draft, *args, **options)

    def to_csv(self, path_or_buf: Any = None, **options: Any) -> Any:
        """Write CSV as pandas does, in which no text is a formula."""
        frame = escaped_frame(pd.DataFrame(self), _escaping.for_csv)
        with draft_of(path_or_buf, options.get("mode", "w")) as draft:
            return frame.to_csv(draft, **escaped_options(options, _escaping.for_csv))


class FormattedColumn(_Exports, pd.Series):
    """One column or row of a `FormattedTable`, which makes one again when joined."""

    @property
    def _constructor(self) -> type[FormattedColumn]:
        return FormattedColumn

    @property
    def _constructor_expanddim(self) -> type[FormattedTable]:
        return FormattedTable

    def to_string(self, buf: Any = None, *args: Any, **options: Any) -> Any:
        """Write plain text as pandas does."""
        return _deliver(pd.Series(self).to_string(None, *args, **options), buf)


class FormattedTable(_Exports, pd.DataFrame):
    """A DataFrame that escapes its text in ``to_latex``, ``to_excel`` and the like.

    Its cells hold long notes in full, so that no slicing or joining can lose one.
    They become marks only as the table is shown.
    """

    _constructor_sliced = FormattedColumn

    @property
    def _constructor(self) -> type[FormattedTable]:
        return FormattedTable

    @property
    def style(self) -> Any:
        """Return pandas' Styler, which here escapes the text that it is given."""
        from ._styler import TextStyler  # needs jinja2, which is optional

        return TextStyler(self)

    def to_string(self, buf: Any = None, **options: Any) -> Any:
        """Write plain text as pandas does, with long notes under the table."""
        frame, notes = with_marks(pd.DataFrame(self), options.get("columns"))
        encoding = options.pop("encoding", None)
        return _deliver(_above_notes(frame.to_string(**options), notes), buf, encoding)

    def to_html(self, buf: Any = None, **options: Any) -> Any:
        """Write HTML as pandas does, and tell MathJax to leave it alone."""
        frame, notes = with_marks(pd.DataFrame(self), options.get("columns"))
        given, encoding = options.pop("classes", None), options.pop("encoding", None)
        classes = [given] if isinstance(given, str) else list(given or [])
        html = frame.to_html(classes=[*classes, _NO_MATH], **options)
        if notes:
            html += f"\n<p>{html_notes(notes)}</p>"
        return _deliver(html, buf, encoding)

    def _repr_html_(self) -> str | None:
        frame, notes = with_marks(pd.DataFrame(self))
        html = frame._repr_html_()
        return html and f'<div class="{_NO_MATH}">{html}{html_notes(notes)}</div>'
