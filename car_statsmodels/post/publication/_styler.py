"""The ``style`` of a formatted table."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import pandas as pd
from pandas.io.formats.style import Styler

from .._writing import draft_of
from ..reports import _escaping
from ._texts import escaped_frame, escaped_options


class _EscapingTemplate:
    """One of a Styler's templates, which escapes the cells' text as it is filled in.

    What a user's formatter has rewritten is left alone, as markup.
    """

    def __init__(
        self,
        template: Any,
        escape: Callable[[str], str],
        finish: Callable[[str], str] = str,
    ) -> None:
        self.template, self.escape, self.finish = template, escape, finish
        self.globals = template.globals

    def render(self, **parts: Any) -> str:
        """Fill the template in, from the `parts` that pandas gives it."""
        for cell in (cell for row in parts["head"] + parts["body"] for cell in row):
            text = cell["value"]
            is_users = isinstance(text, str) and "blank" not in cell["class"].split()
            if is_users and cell["display_value"] == text:
                cell["display_value"] = self.escape(text)
        return self.finish(self.template.render(**parts))


class TextStyler(Styler):
    """A Styler that escapes text for the format that it is writing.

    pandas' own must be told one format in advance, forgets it at each call of
    ``format``, and leaves the index's names as they are.
    """

    template_html = _EscapingTemplate(Styler.template_html, _escaping.for_html)
    template_latex = _EscapingTemplate(
        Styler.template_latex, _escaping.for_latex, _escaping.with_engine
    )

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
        # pandas has no public way to do that.
        done = copy.deepcopy(self)._compute()
        done._compute = lambda: done
        done.data = escaped_frame(pd.DataFrame(self.data), _escaping.for_excel)
        options = escaped_options(options, _escaping.for_excel)
        with draft_of(excel_writer) as draft:
            Styler.to_excel(done, draft, *args, **options)
