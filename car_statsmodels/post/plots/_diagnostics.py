"""The diagnostic panels."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ...core._types import Array
from .._analysis import Analysis
from .._diagnostics import (
    Trend,
    confounder_groups,
    group_means,
    groups_of,
    residual_means,
    stability,
)
from .._pictures import AdjustedRows, needs_log_axis
from ..publication._labels import Labels
from ._canvas import (
    BLUE,
    GREY,
    LITERAL,
    VERMILION,
    Canvas,
    confounder_axis,
    label,
    legend,
    open_out,
    positions,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 5000
_EXTREMES = 100
_MOST_INFLUENTIAL = 8
# The colour and marker of each variable in a panel of trends.
_STYLES = (BLUE, "o"), (VERMILION, "s"), ("#009E73", "^"), ("0.3", "D")
_SHOWN = 0.3  # such a panel reaches at least this far above and below the overall value


def diagnostics(analysis: Analysis, labels: Labels, fig: Any, ax: Any) -> Figure:
    """Draw the residuals, the influential rows and the checks of the model."""
    rows = analysis.adjusted_rows("plot_diagnostics")
    rows = rows._replace(scale=labels.within(rows.scale))
    terms = list(map(labels.within, analysis.schema.exog_names))
    errors = np.maximum(analysis.bse, 1e-300)[:, None]
    shifts = analysis.influence("plot_diagnostics") / errors
    found, axis = stability(rows), labels.axis(rows.axis)
    names = list(map(labels.within, rows.variables))
    # The terms stand beside a panel, and long ones need room.
    width = 4.2 if max(map(len, terms)) < 16 else 5.0
    canvas = Canvas(7 if rows.scores else 6, fig, ax, size=(width, 3.6))
    if rows.scores:
        _draw_scores(canvas.panels[-1], rows.scores, labels)
    on_fitted, on_confounder, third, influence, spread, last = canvas.panels[:6]

    if rows.precision is None:
        _draw_residuals(on_fitted, on_confounder, third, rows)
    else:
        _draw_grouped_residuals(on_fitted, on_confounder, third, rows, names[0])
    text = (
        f"Residual of {rows.scale}"
        if rows.precision is None
        else "Mean working residual (2 s.e.)"
    )
    label(on_fitted, "Residuals against fitted", f"Fitted: {rows.scale}", text)
    label(on_confounder, "Residuals against the confounder", y=text)
    for panel in (on_fitted, on_confounder):
        panel.axhline(0, color=GREY, lw=0.8)

    _draw_influence(influence, rows, terms, shifts)
    draw = partial(_draw_trends, rows=rows, labels=labels)
    draw(spread, found.spread, "Spread of adjusted values", "SD over the overall SD")
    if found.correlation:
        draw(last, found.correlation, f"Correlation with {names[-1]}", "Correlation")
    else:
        draw(last, found.level, "Mean of adjusted values", "Shift, in overall SDs")
    is_skewed = needs_log_axis(rows.axis, rows.confounder)
    confounder_axis(on_confounder, axis, is_skewed)
    for panel in (spread, last):
        if rows.other_confounders:
            panel.set_xlabel("Centile of each variable's own confounder")
        else:
            confounder_axis(panel, axis, is_skewed)
    return canvas.figure


def _draw_scores(
    panel: Axes, scores: Mapping[str, tuple[Array, Array]], labels: Labels
) -> None:
    """Draw detected values' normal scores, which lie on a line if the family fits."""
    entries = {
        labels.within(name): panel.plot(*pairs, ".", ms=3)[0]
        for name, pairs in list(scores.items())[:10]
    }
    panel.axline((0, 0), slope=1, color=GREY, lw=0.8, ls="--")
    legend(panel, entries, fontsize="x-small")
    label(
        panel,
        "Detected values against their assumed distribution",
        "Expected normal score",
        "Normal score",
    )


def _draw_residuals(
    on_fitted: Axes, on_confounder: Axes, normal: Axes, rows: AdjustedRows
) -> None:
    order = rows.resid.argsort()
    ranks = _thinned(len(order))
    some = order[ranks]
    resid = rows.resid[some]
    dots: dict[str, Any] = {
        "s": 7,
        "color": BLUE,
        "lw": 0,
        "alpha": 0.6 if len(some) < 1000 else 0.3,
    }
    on_fitted.scatter(rows.fitted[some], resid, **dots)
    on_confounder.scatter(positions(rows.axis, rows.confounder[some]), resid, **dots)
    open_out(on_fitted, "x", rows.fitted)
    for panel in (on_fitted, on_confounder):
        open_out(panel, "y", rows.resid)
        if len(some) < len(order):
            note = f"{len(some):,} of {len(order):,} rows, with the extremes"
            panel.annotate(note, (0.02, 0.01), xycoords="axes fraction", size="x-small")
    expected = special.ndtri((ranks + 0.5) / len(order))
    dots["alpha"] = 0.6
    normal.scatter(expected, resid / (rows.resid.std() or 1.0), **dots)
    normal.plot(expected[[0, -1]], expected[[0, -1]], color=VERMILION, ls="--")
    label(normal, "Normal quantile plot", "Normal quantile", "Standardized residual")


def _draw_grouped_residuals(
    on_fitted: Axes, on_confounder: Axes, on_dose: Axes, rows: AdjustedRows, name: str
) -> None:
    """One row's residual says little of a binary, count or survival outcome."""
    assert rows.precision is not None
    weights, count = (
        rows.weights * rows.precision + 1e-300,
        int(np.clip(len(rows.resid) // 60, 3, 20)),
    )
    dose = next(iter(rows.variables.values()))
    ranks = 100 * (dose.argsort().argsort() + 0.5) / len(dose)
    for panel, x, group in (
        (on_fitted, rows.fitted, groups_of(rows.fitted, count)),
        (on_confounder, rows.confounder, confounder_groups(rows, count)),
        (on_dose, ranks, groups_of(dose, count)),
    ):
        centre, (mean, se) = (
            group_means(group, x, weights)[0],
            residual_means(rows, group, rows.resid),
        )
        centre = positions(rows.axis, centre) if panel is on_confounder else centre
        panel.errorbar(centre, mean, 2 * se, fmt="o", ms=4, color=BLUE)
    on_dose.axhline(0, color=GREY, lw=0.8)
    label(
        on_dose,
        f"Residuals against {name}",
        f"Centile of adjusted {name}",
        "Mean working residual (2 s.e.)",
    )


def _thinned(nobs: int) -> Array:
    """Evenly spaced ranks, and all those at either end."""
    if nobs <= _MOST_POINTS:
        return np.arange(nobs)
    middle = np.linspace(_EXTREMES, nobs - _EXTREMES - 1, _MOST_POINTS - 2 * _EXTREMES)
    return np.r_[:_EXTREMES, middle.astype(np.intp), nobs - _EXTREMES : nobs]


def _tick(text: str) -> str:
    """Fit a name in two lines, leaving out the middle of one that is too long."""
    text = text if len(text) <= 44 else f"{text[:22]}…{text[-21:]}"
    lines = wrapped(text, 24)
    return lines if lines.count("\n") < 2 else f"{text[:22]}\n{text[22:]}"


def _draw_influence(
    panel: Axes, adjusted: AdjustedRows, names: list[str], shifts: Array
) -> None:
    """Draw the rows, or a mixed model's groups, that move an estimate most."""
    unit, index = "Row", adjusted.labels
    if (groups := adjusted.groups) is not None:
        unit, index = "Group", pd.Index(groups.levels, tupleize_cols=False)
        shifts = np.array([np.bincount(groups.codes, x) for x in shifts])
    sizes = np.abs(shifts)
    rows = sizes.max(axis=0).argsort()[-_MOST_INFLUENTIAL:]
    terms = sizes[:, rows].argmax(axis=0)
    labels = [_tick(f"{index[row]}: {names[r]}") for row, r in zip(rows, terms)]
    panel.barh(range(len(rows)), shifts[terms, rows], height=0.6, color=BLUE)
    panel.set_yticks(range(len(rows)), labels, fontsize="small", **LITERAL)
    panel.axvline(0, color=GREY, lw=0.8)
    title = f"{unit}s that move an estimate most"
    label(panel, title, "Shift, in standard errors", f"{unit}: coefficient")


def _draw_trends(
    panel: Axes,
    trends: Mapping[str, Trend],
    title: str,
    measure: str,
    rows: AdjustedRows,
    labels: Labels,
) -> None:
    """Draw the least flat of some variables' trends, each with a bar of two errors."""
    misfit = {name: np.sum(trend.z**2) for name, trend in trends.items()}
    worst = sorted(trends, key=misfit.__getitem__)[-len(_STYLES) :]
    is_centile, entries = bool(rows.other_confounders), {}
    line = "" if rows.axis.categorical and not is_centile else "-"
    for name, (color, marker) in zip((n for n in trends if n in worst), _STYLES):
        position, value, error, overall = trends[name]
        x = position if is_centile else positions(rows.axis, position)
        panel.axhline(overall, color=color if overall % 1 else GREY, lw=0.8, ls=":")
        entries[_tick(labels.within(name))] = panel.errorbar(
            x,
            value,
            2 * error,
            fmt=marker + line,
            color=color,
            ms=4,
            lw=1.1,
            alpha=0.85,
        )
        # A large study shows departures that are too small to matter. So they look it.
        panel.update_datalim(
            [(0, overall + _SHOWN * s) for s in (-1, 1)], updatex=False
        )
    panel.autoscale_view()
    legend(panel, entries, fontsize="x-small")
    if len(worst) < len(trends):
        title += f" (least flat {len(worst)} of {len(trends)})"
    label(panel, title, y=f"{measure} (2 s.e.)\nFlat if the model holds")
