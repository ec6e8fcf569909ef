"""The two summaries, in statsmodels' layouts."""

from __future__ import annotations

import time
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import forg
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from ..core._spline import SplineFit
from ._markup import Summary, Summary2, TextTable
from ._notes import notes

if TYPE_CHECKING:
    from ..results import CARResults

_TITLE = "Covariate-Adjusted Regression Results"
_Items = list[tuple[str, str]]


def _header(results: CARResults, yname: str | None) -> tuple[_Items, _Items]:
    analysis = results._analysis
    schema, options, fit = analysis.schema, analysis.options, analysis.fit
    left = [
        ("Dep. Variable:", yname or schema.endog_name),
        ("Confounder:", schema.axis.name),
        ("Model:", "CAR"),
        ("Method:", options.method),
        ("Date:", time.strftime("%a, %d %b %Y")),
        ("No. Observations:", str(schema.nobs)),
        ("Rows dropped:", str(schema.dropped.total)),
        ("Df Residuals:", str(fit.df_resid)),
        ("Df Model:", f"{results.df_model:.0f}"),
    ]
    if isinstance(fit, SplineFit):
        tails = f"t({fit.tail_df:g})" if np.isfinite(fit.tail_df) else "Gaussian"
        right = [
            ("Spline df:", str(fit.distortions.basis.size)),
            ("Spline scale:", "log" if fit.distortions.basis.scale.log else "asinh"),
            ("Quasi-likelihood:", tails),
            ("Converged:", "yes"),
            ("Iterations:", str(fit.iterations)),
        ]
    else:
        binning = "edges" if isinstance(options.bins, np.ndarray) else options.binning
        asked = options.bins if isinstance(options.bins, int) else fit.bins.grid.size
        right = [
            ("Binning:", "one per value" if fit.bins.by_value else binning),
            ("Bins asked:", str(asked)),
            ("Bins kept:", str(fit.bins.size)),
            ("Rows per bin:", f"{fit.count.min()} to {fit.count.max()}"),
            ("Median per bin:", f"{np.median(fit.count):.0f}"),
            ("Weighting:", options.weighting),
        ]
    right.append(("Covariance Type:", options.cov_type))
    if analysis.clusters is not None:
        right.append(("No. Clusters:", str(analysis.clusters)))
    test = results._slopes_test(results.use_t)
    if test is not None:
        name = "F-statistic" if results.use_t else "Wald chi2"
        right.append((f"{name}:", f"{test.statistic:#.4g}"))
        right.append((f"Prob ({name}):", f"{test.pvalue:#.3g}"))
    return left, right


def _coefficients(
    results: CARResults, xname: list[str] | None, alpha: float, leading: list[str]
) -> pd.DataFrame:
    table = results.tidy(alpha).rename_axis(None)
    statistic = "t" if results.use_t else "z"
    bounds = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    table.columns = [*leading, statistic, f"P>|{statistic}|", *bounds]
    if xname is not None:
        if len(xname) != len(table):
            raise ValueError(f"xname must hold {len(table)} names, not {len(xname)}.")
        table.index = xname
    return table


def _notes(results: CARResults) -> list[str]:
    found = notes(results._analysis)
    if results._slopes_test(results.use_t) is not None:
        found.append("The joint test is of all slopes being zero.")
    return ["Notes:", *(f"[{n}] {note}" for n, note in enumerate(found, 1))] * bool(
        found
    )


def _number(value: float, digits: int) -> str:
    """As statsmodels prints it, unless that would leave a single digit."""
    if value and abs(value) < 10 ** (1 - digits):
        return f"{value:.2e}" if abs(value) < 1e-4 else f"{value:.{digits + 2}f}"
    return str(forg(value, digits))


def summary(
    results: CARResults,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    sides = zip(*zip_longest(*_header(results, yname), fillvalue=("", "")))
    left, right = (
        TextTable(
            [[value] for _, value in side],
            stubs=[template.format(label) for label, _ in side],
            title=title or _TITLE,
            txt_fmt=fmt_2cols,
        )
        for side, template in zip(sides, ("{}", "  {:<19}"))
    )
    left.extend_right(right)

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
    stubs = list(map(str, table.index))
    report = Summary()
    report.tables = [left, TextTable(cells, list(table), stubs, txt_fmt=fmt_params)]
    report.add_notes(_notes(results))
    return report


def summary2(
    results: CARResults,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Summary2:
    pairs = zip_longest(*_header(results, yname), fillvalue=("", ""))
    report = Summary2()
    report.add_array([[*left, *right] for left, right in pairs], align="l")
    report.settings[0]["float_format"] = float_format
    table = _coefficients(results, xname, alpha, ["Coef.", "Std.Err."])
    report.add_df(table, float_format=float_format)
    report.add_title(title or _TITLE)
    for note in _notes(results):
        report.add_text(note)
    return report
