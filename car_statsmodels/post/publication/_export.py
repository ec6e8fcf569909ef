"""A DataFrame of text, whose exports keep that text from being read as markup."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from ..reports._markup import _escape

# In a notebook, MathJax would typeset whatever lies between two dollars.
_NO_MATH = "tex2jax_ignore mathjax_ignore"
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_NEGATIVE = re.compile(r"-(inf|\d)([-+\d.,e() ]|to|inf|NA)*")


def _for_excel(text: str) -> str:
    """Put an apostrophe before text that would be stored as a formula."""
    return "'" * text.startswith(("=", "{=")) + _CONTROL.sub(" ", text)


def _for_csv(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run, but not a number."""
    runs = text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" * (runs and not _NEGATIVE.fullmatch(text)) + text


class FormattedTable(pd.DataFrame):
    """A DataFrame that escapes its text in ``to_latex``, ``to_excel`` and the like."""

    @property
    def _constructor(self) -> type[FormattedTable]:
        return FormattedTable

    def _escaped(
        self, escape: Callable[[str], str], options: dict[str, Any]
    ) -> pd.DataFrame:
        """Return a plain frame with all its text escaped, and so any names chosen."""

        def text(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(text, value))
            return escape(value) if isinstance(value, str) else value

        if options.get("columns") is not None:
            options["columns"] = list(map(text, options["columns"]))
        frame = pd.DataFrame(self).map(text).rename(index=text, columns=text)
        return frame.rename_axis(
            index=list(map(text, self.index.names)),
            columns=list(map(text, self.columns.names)),
        )

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """Write LaTeX as pandas does, but escaped unless ``escape=False``."""
        if options.pop("escape", None) is False:
            return pd.DataFrame(self).to_latex(buf, escape=False, **options)
        frame = self._escaped(lambda text: _escape(text, "latex"), options)
        return frame.to_latex(buf, escape=False, **{"multirow": False} | options)

    def to_excel(self, excel_writer: Any, *args: Any, **options: Any) -> None:
        """Write a workbook as pandas does, in which no text is a formula."""
        self._escaped(_for_excel, options).to_excel(excel_writer, *args, **options)

    def to_csv(self, path_or_buf: Any = None, **options: Any) -> Any:
        """Write CSV as pandas does, in which no text is a formula."""
        return self._escaped(_for_csv, options).to_csv(path_or_buf, **options)

    def to_html(self, buf: Any = None, **options: Any) -> Any:
        """Write HTML as pandas does, and tell MathJax to leave it alone."""
        given = options.pop("classes", None) or []
        classes = [given] if isinstance(given, str) else list(given)
        return pd.DataFrame(self).to_html(buf, classes=[*classes, _NO_MATH], **options)

    def _repr_html_(self) -> str | None:
        html = pd.DataFrame(self)._repr_html_()
        return html and f'<div class="{_NO_MATH}">{html}</div>'
