"""The two summaries, in statsmodels' layouts."""

from __future__ import annotations

import re
import time
from itertools import zip_longest
from typing import Any, Protocol

import pandas as pd
from statsmodels.iolib.summary import forg
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from ...core._covariance import SamplingUnits
from .._analysis import Analysis, Items
from ._escaping import one_line
from ._markup import Summary, Summary2, TextTable
from ._notes import notes

_TITLE = "Covariate-Adjusted Regression Results"


class Reported(Protocol):
    """What a summary reads from any results."""

    _analysis: Any
    use_t: bool
    df_model: float

    def tidy(self, alpha: float) -> pd.DataFrame: ...

    def _slopes_test(self, use_f: bool) -> Any: ...


def design_items(sampling: SamplingUnits | None) -> Items:
    if sampling is None:
        return []
    if not sampling.is_survey:
        return [
            ("No. Clusters:", str(sampling.units)),
            ("Df Clusters:", str(sampling.df)),
        ]
    return [
        ("No. Strata:", str(sampling.strata)),
        ("No. PSUs:", str(sampling.units)),
        ("Df Design:", str(sampling.df)),
    ]


def _header(results: Reported, yname: str | None) -> tuple[Items, Items]:
    analysis: Analysis = results._analysis
    schema, (model, right) = analysis.schema, analysis.header()
    left = [
        ("Dep. Variable:", yname or schema.endog_name),
        *model,
        ("Date:", time.strftime("%a, %d %b %Y")),
        ("No. Observations:", str(schema.nobs)),
        ("Rows dropped:", str(schema.dropped.total)),
        ("Df Residuals:", str(analysis.fit.df_resid)),
        ("Df Model:", f"{results.df_model:.0f}"),
    ]
    right.append(("Covariance Type:", analysis.cov_type))
    right += design_items(analysis.clusters)
    test = results._slopes_test(results.use_t)
    if test is not None:
        name = "F-statistic" if results.use_t else "Wald chi2"
        right.append((f"{name}:", f"{test.statistic:#.4g}"))
        right.append((f"Prob ({name}):", f"{test.pvalue:#.3g}"))
    return left, right


def _coefficients(
    results: Reported, xname: list[str] | None, alpha: float, first_headers: list[str]
) -> pd.DataFrame:
    table = results.tidy(alpha).rename_axis(None)
    statistic = "t" if results.use_t else "z"
    table.columns = [*first_headers, statistic, f"P>|{statistic}|", *_bounds(alpha)]
    if xname is not None:
        if len(xname) != len(table):
            raise ValueError(f"xname must hold {len(table)} names, not {len(xname)}.")
        table.index = xname
    return table


def _bounds(alpha: float) -> list[str]:
    """Write the headers of an interval's two ends."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _ranges(
    results: Reported, xname: list[str] | None, alpha: float
) -> pd.DataFrame | None:
    """Tabulate the terms that the data cannot settle, under their printed names."""
    analysis: Analysis = results._analysis
    if (table := analysis.ranges(alpha, results.use_t)) is None:
        return None
    table.columns = [*table.columns[:-2], *_bounds(alpha)]
    names = dict(zip(analysis.schema.exog_names, () if xname is None else xname))
    return table.rename(lambda term: f"Range of {names.get(term, term)}")


def _notes(results: Reported) -> list[str]:
    found = notes(results._analysis)
    if results._slopes_test(results.use_t) is not None:
        found.append("The joint test is of all slopes being zero.")
    elif results.df_model:
        found.append(
            "The slopes outnumber the degrees of freedom, so they are not tested "
            "jointly."
        )
    return found


def _numbered(notes: list[str]) -> list[str]:
    numbered = [f"[{n}] {one_line(note)}" for n, note in enumerate(notes, 1)]
    return ["Notes:", *numbered] if notes else []


def _top(header: tuple[Items, Items], title: str) -> TextTable:
    sides = zip(*zip_longest(*header, fillvalue=("", "")))
    left, right = (
        TextTable(
            [[value] for _, value in side],
            stubs=[template.format(label) for label, _ in side],
            title=one_line(title),
            txt_fmt=fmt_2cols,
        )
        for side, template in zip(sides, ("{}", "  {:<19}"))
    )
    left.extend_right(right)
    return left


def _plain(name: str) -> str:
    """Write the intervals in a term's name as pandas prints them, such as [40, 60)."""

    def printed(found: re.Match[str]) -> str:
        low, high = (
            re.sub(r"np\.\w+\((.*)\)", r"\1", end) for end in found.group(1, 2)
        )
        start = "[" if found[3] in ("left", "both") else "("
        return f"{start}{low}, {high}{']' if found[3] in ('right', 'both') else ')'}"

    return re.sub(r"Interval\(([^,]+), ([^,]+), closed='(\w+)'\)", printed, name)


def _body(table: pd.DataFrame, stub_width: int = 10) -> TextTable:
    """Lay out a table of text. Its rows' names take `stub_width` at the least."""
    widths = [stub_width, *[fmt_params["colwidths"]] * table.shape[1]]
    return TextTable(
        table.to_numpy().tolist(),
        list(table),
        [_plain(str(name)) for name in table.index],
        txt_fmt=fmt_params | {"colwidths": widths},
    )


def summary_of(
    header: tuple[Items, Items], title: str, table: pd.DataFrame, notes: list[str]
) -> Summary:
    """Lay out a summary, from a `table` that holds text."""
    report = Summary()
    report.tables = [_top(header, title), _body(table)]
    report.add_notes(_numbered(notes))
    return report


def _number(value: float, digits: int) -> str:
    """As statsmodels prints it, unless that would leave a single digit."""
    if value and abs(value) < 10 ** (1 - digits):
        return f"{value:.2e}" if abs(value) < 1e-4 else f"{value:.{digits + 2}f}"
    return str(forg(value, digits))


def summary(
    results: Reported,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    table = _coefficients(results, xname, alpha, ["coef", "std err"])
    cells = [
        [
            _number(b, 4),
            _number(se, 3),
            forg(z),
            f"{p:#6.3f}",
            *(_number(x, 3) for x in ci),
        ]
        for b, se, z, p, *ci in table.to_numpy()
    ]
    table = pd.DataFrame(cells, table.index, table.columns, object)
    report = summary_of(
        _header(results, yname), title or _TITLE, table, _notes(results)
    )
    if (ranges := _ranges(results, xname, alpha)) is not None:
        report.tables.append(_range_rows(ranges, report.tables[1]))
    return report


def _range_rows(ranges: pd.DataFrame, above: TextTable) -> TextTable:
    """Lay out the ranges, with their bounds under those of the table `above`."""
    cells = [
        [*(_number(b, 4) for b in estimates), _number(low, 3), _number(high, 3)]
        for *estimates, low, high in ranges.to_numpy()
    ]
    table = pd.DataFrame(cells, ranges.index, ranges.columns, object)
    stub_width = _body(table).get_colwidths("txt")[0]
    spare = _width(above) - _width(_body(table))
    return _body(table, stub_width + spare)


def _width(table: TextTable) -> int:
    """Count the characters in a line of a table, as text."""
    return len(table.as_text().splitlines()[0])


def _row_label(name: Any) -> Any:
    """Write a term's name for `summary2`."""
    return one_line(_plain(name)) if isinstance(name, str) else name


def summary2(
    results: Reported,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Summary2:
    pairs = zip_longest(*_header(results, yname), fillvalue=("", ""))
    report = Summary2()
    cells = [[one_line(str(cell)) for cell in (*left, *right)] for left, right in pairs]
    report.add_array(cells, align="l")
    report.settings[0]["float_format"] = float_format
    table = _coefficients(results, xname, alpha, ["Coef.", "Std.Err."])
    report.add_df(table.rename(_row_label), float_format=float_format)
    if (ranges := _ranges(results, xname, alpha)) is not None:
        report.add_df(ranges.rename(_row_label), float_format=float_format)
    report.add_title(one_line(title or _TITLE))
    for note in _numbered(_notes(results)):
        report.add_text(note)
    return report
