"""statsmodels' summary classes, with users' text kept as text in HTML and LaTeX."""

from __future__ import annotations

import csv
import io
import textwrap
from functools import partial
from typing import Any

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import Cell, SimpleTable
from statsmodels.iolib.tableformatting import fmt_latex

from ._escaping import for_csv, for_html, for_latex, one_line, with_engine

_ESCAPES = {"html": for_html, "latex": for_latex}


def _csv(rows: list[list[Any]]) -> str:
    """Write rows as CSV, in which no text is a formula."""
    written = io.StringIO()
    cells = ([for_csv(str(value).strip()) for value in row] for row in rows)
    csv.writer(written, lineterminator="\n").writerows(cells)
    return written.getvalue()[:-1]


class _TextCell(Cell):
    def __init__(self, data: Any = "", *args: Any, **options: Any) -> None:
        data = one_line(data) if isinstance(data, str) else data
        super().__init__(data, *args, **options)

    def format(self, width: int, output_format: str = "txt", **options: Any) -> str:
        if output_format not in _ESCAPES:
            return super().format(width, output_format, **options)
        # statsmodels escapes some characters itself, and which depends on its version.
        marker = Cell("\0", datatype=self.datatype, row=self.row)
        text = _ESCAPES[output_format](str(self.data).strip())
        return marker.format(0, output_format, **options).replace("\0", text)


class TextTable(SimpleTable):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, celltype=_TextCell, **options)

    def _titled(self, output_format: str, render: Any) -> str:
        title, self.title = self.title, "\1" if self.title else self.title  # type: ignore[has-type]
        try:
            return render().replace("\1", _ESCAPES[output_format](title or ""))
        finally:
            self.title = title

    def as_csv(self, **options: Any) -> str:
        rows = [[cell.data for cell in row] for row in self]
        return _csv([[self.title], *rows] if self.title else rows)

    def as_html(self, **options: Any) -> str:
        return self._titled("html", partial(super().as_html, **options))

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        return self._titled(
            "latex", partial(super().as_latex_tabular, center, **options)
        )


def html_notes(notes: list[str]) -> str:
    """Write notes as HTML, one to a line."""
    return "<br/>\n".join(map(for_html, notes))


def latex_notes(notes: list[str]) -> str:
    """Write notes as LaTeX, one to a paragraph."""
    return "\n\n".join(rf"\noindent {for_latex(note)}" for note in notes)


class Summary(summary.Summary):
    """`extra_txt` holds the notes wrapped for text; HTML and LaTeX wrap their own."""

    def add_notes(self, notes: list[str]) -> None:
        width = len(self.tables[0].as_text().splitlines()[-1])
        self.add_extra_txt(
            [
                textwrap.fill(
                    note,
                    width,
                    subsequent_indent="    ",
                    break_on_hyphens=False,
                    break_long_words=False,
                )
                for note in notes
            ]
        )

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").replace("\n    ", " ").splitlines()

    def as_csv(self) -> str:
        notes = _csv([[note] for note in self._notes])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def as_html(self) -> str:
        tables = "\n".join(table.as_html() for table in self.tables)
        return f"{tables}<br/>\n{html_notes(self._notes)}"

    def as_latex(self) -> str:
        tables = "\n".join(table.as_latex_tabular() for table in self.tables)
        return with_engine(f"{tables}\n\n{latex_notes(self._notes)}")


class Summary2(summary2.Summary):
    def _text_tables(self) -> list[TextTable]:
        tables = []
        for frame, settings in zip(self.tables, self.settings):
            number = settings["float_format"]
            cells = [
                [number % cell if isinstance(cell, float) else cell for cell in row]
                for row in frame.to_numpy(object)
            ]
            headers = list(map(str, frame.columns)) if settings["header"] else None
            stubs = list(map(str, frame.index)) if settings["index"] else None
            latex = {
                "data_aligns": settings["align"],
                "header_align": settings["align"],
            }
            tables.append(TextTable(cells, headers, stubs, ltx_fmt=fmt_latex | latex))
        return tables

    def as_html(self) -> str:
        tables = "\n".join(table.as_html() for table in self._text_tables())
        return f"{tables}<br/>\n{html_notes(self.extra_txt)}"

    def as_latex(self, label: str = "") -> str:
        lines = [
            r"\begin{table}",
            rf"\caption{{{for_latex(self.title or '')}}}",
            rf"\label{{{label}}}",
            *(table.as_latex_tabular() for table in self._text_tables()),
            latex_notes(self.extra_txt),
            r"\end{table}",
        ]
        return with_engine("\n".join(lines))
