"""The ``style`` of a formatted table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd
from pandas.io.formats.style import Styler

from .._writing import draft_of
from ..reports import _escaping
from ._texts import escaped_frame, escaped_options


class TextStyler(Styler):
    """A Styler that escapes text for the format that it is writing.

    pandas' own must be told one format in advance, and forgets it at each call of
    ``format``. What a user's formatter has rewritten is left alone, as markup.
    """

    _escape: Callable[[str], str] | None = None

    def _render_html(self, *args: Any, **options: Any) -> str:
        self._escape = _escaping.for_html
        return super()._render_html(*args, **options)

    def _render_latex(self, *args: Any, **options: Any) -> str:
        self._escape = _escaping.for_latex
        return _escaping.with_engine(super()._render_latex(*args, **options))

    def _render(self, *args: Any, **options: Any) -> dict[str, Any]:
        parts = super()._render(*args, **options)
        for cell in (cell for row in parts["head"] + parts["body"] for cell in row):
            text = cell["value"]
            is_users = isinstance(text, str) and self.css["blank"] not in cell["class"]
            if self._escape and is_users and cell["display_value"] == text:
                cell["display_value"] = self._escape(text)
        return parts

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """Write LaTeX as pandas does, but with no need of the multirow package."""
        with draft_of(buf) as draft:
            return super().to_latex(draft, **{"multirow_align": "naive"} | options)

    def to_html(self, buf: Any = None, **options: Any) -> Any:
        """Write HTML as pandas does. A failure leaves an earlier file as it was."""
        with draft_of(buf) as draft:
            return super().to_html(draft, **options)

    def to_string(self, buf: Any = None, **options: Any) -> Any:
        """Write text as pandas does. A failure leaves an earlier file as it was."""
        with draft_of(buf) as draft:
            return super().to_string(draft, **options)

    def to_excel(self, excel_writer: Any, *args: Any, **options: Any) -> None:
        """Write a workbook as pandas does, in which no text is a formula."""
        # The styles are computed first, since they may name labels that then change.
        done = self._copy(deepcopy=True)._compute()
        done._compute = lambda: done
        done.data = escaped_frame(pd.DataFrame(self.data), _escaping.for_excel)
        options = escaped_options(options, _escaping.for_excel)
        with draft_of(excel_writer) as draft:
            Styler.to_excel(done, draft, *args, **options)
