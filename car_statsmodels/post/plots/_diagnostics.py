"""The six diagnostic panels."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ...core._types import Array
from ...inputs._confounder import Axis
from ..paper._analysis import PaperAnalysis
from ..paper._diagnostics import Stability, diagnose
from ..paper._distortions import variable_names
from ._canvas import (
    BLUE,
    COLOURS,
    GREY,
    LITERAL,
    VERMILION,
    Canvas,
    confounder_axis,
    label,
    legend,
    positions,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 5000
_EXTREMES = 100
_MOST_INFLUENTIAL = 8


def diagnostics(analysis: PaperAnalysis, fig: Any, ax: Any) -> Figure:
    found, schema = diagnose(analysis, "plot_diagnostics"), analysis.schema
    canvas = Canvas(6, fig, ax, size=(3.9, 3.2))
    on_fitted, on_confounder, normal, influence, spread, correlation = canvas.panels

    order = found.resid.argsort()
    ranks = _thinned(len(order))
    rows = order[ranks]
    resid, text = found.resid[rows], f"Residual of adjusted {schema.endog_name}"
    dots: dict[str, Any] = {"s": 7, "color": BLUE, "lw": 0}
    dots["alpha"] = 0.6 if len(rows) < 1000 else 0.3
    on_fitted.scatter(found.fitted[rows], resid, **dots)
    label(
        on_fitted,
        "Residuals against fitted",
        f"Fitted adjusted {schema.endog_name}",
        text,
    )
    on_confounder.scatter(positions(schema.axis, found.confounder[rows]), resid, **dots)
    label(on_confounder, "Residuals against the confounder", y=text)
    confounder_axis(on_confounder, schema.axis)
    for panel in (on_fitted, on_confounder):
        panel.axhline(0, color=GREY, lw=0.8)
        if len(rows) < len(order):
            note = f"{len(rows):,} of {len(order):,} rows, with the extremes"
            panel.annotate(note, (0.02, 0.01), xycoords="axes fraction", size="x-small")

    expected = special.ndtri((ranks + 0.5) / len(order))
    normal.scatter(
        expected, resid / (found.resid.std() or 1.0), **dots | {"alpha": 0.6}
    )
    normal.plot(expected[[0, -1]], expected[[0, -1]], color=VERMILION, ls="--")
    label(normal, "Normal quantile plot", "Normal quantile", "Standardized residual")

    _draw_influence(influence, analysis, found.shifts)
    _draw_stability(
        spread, correlation, schema.axis, variable_names(analysis), found.stability
    )
    return canvas.figure


def _thinned(nobs: int) -> Array:
    """Evenly spaced ranks, and all those at either end."""
    if nobs <= _MOST_POINTS:
        return np.arange(nobs)
    middle = np.linspace(_EXTREMES, nobs - _EXTREMES - 1, _MOST_POINTS - 2 * _EXTREMES)
    return np.r_[:_EXTREMES, middle.astype(np.intp), nobs - _EXTREMES : nobs]


def _draw_influence(panel: Axes, analysis: PaperAnalysis, shifts: Array) -> None:
    sizes = np.abs(shifts)
    rows = sizes.max(axis=0).argsort()[-_MOST_INFLUENTIAL:]
    terms = sizes[:, rows].argmax(axis=0)
    index, names = (
        analysis.require_sample("plot_diagnostics").index,
        analysis.schema.exog_names,
    )
    labels = [f"{str(index[row])[:20]}: {names[r][:20]}" for row, r in zip(rows, terms)]
    panel.barh(range(len(rows)), shifts[terms, rows], height=0.6, color=BLUE)
    panel.set_yticks(range(len(rows)), labels, fontsize="small", **LITERAL)
    panel.axvline(0, color=GREY, lw=0.8)
    title = "Rows that move an estimate most"
    label(panel, title, "Shift, in standard errors", "Row: coefficient")


def _draw_stability(
    spread: Axes, correlation: Axes, axis: Axis, names: list[str], found: Stability
) -> None:
    """Under the model both panels are flat, to within the grey noise."""
    x = positions(axis, found.position)
    styles = [
        {"color": colour, "marker": marker, "ls": "none" if axis.categorical else line}
        for (marker, line), colour in product(
            [("o", "-"), ("^", "--"), ("D", ":")], COLOURS
        )
    ]
    lines: dict[str, Any] = {}
    band: Any
    for v, name in enumerate(names):
        is_response = v == len(names) - 1
        style: dict[str, Any] = {"ms": 3.5, "lw": 1.1} | styles[v % len(styles)]
        if is_response:
            style |= {"color": "black", "marker": "s"}
        else:
            correlation.plot(x, found.correlation[v], **style)
        (lines[name],) = spread.plot(x, found.spread[v], **style)
    for panel, level, noise in (
        (spread, 1, found.spread_noise),
        (correlation, 0, found.correlation_noise),
    ):
        bounds = level - 2 * noise, level + 2 * noise
        if axis.categorical:
            band = panel.vlines(x, *bounds, color="0.88", lw=9, zorder=0)
        else:
            band = panel.fill_between(x, *bounds, color="0.88", lw=0, zorder=0)
        panel.axhline(level, color=GREY, lw=0.8)
    lines["Noise (2 s.e.)"] = band
    label(spread, "Spread: flat if the model holds", y="Adjusted s.d. over overall")
    title = "Correlation: flat if the model holds"
    label(correlation, title, y=f"With {names[-1]}, less overall")
    for panel in (spread, correlation):
        confounder_axis(panel, axis)
    legend(
        correlation, lines, loc="upper left", bbox_to_anchor=(1, 1), fontsize="x-small"
    )
