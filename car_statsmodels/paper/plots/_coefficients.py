"""The coefficients over the confounder (Figure 1), beside OLS, and over bins."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...core._types import Array
from ...post._analysis import critical_value
from ...post._pictures import needs_log_axis, spaced_on_logs
from ...post.plots._canvas import (
    BLUE,
    GREY,
    VERMILION,
    Canvas,
    confounder_axis,
    label,
    padded,
    positions,
    shade,
)
from ...post.publication._labels import Labels
from ..analysis._analysis import PaperAnalysis
from ..binned._smoothing import Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def varying_coefficients(
    analysis: PaperAnalysis,
    bandwidth: Any,
    alpha: float,
    labels: Labels,
    fig: Any,
    ax: Any,
) -> Figure:
    """Draw each coefficient's curve and whole band, over any bin estimates."""
    fit, axis, names = analysis.fit, analysis.schema.axis, analysis.schema.exog_names
    at = analysis.grid(None)[0]
    rows = None if analysis.sample is None else analysis.sample.block().confounder
    logged = needs_log_axis(axis, rows)
    if logged and rows is not None:
        at = spaced_on_logs(at, rows)
    analysis.warn_of_bands()
    curves, raw = analysis.coefficient_curves(at, bandwidth), analysis.bin_points()
    half, x = critical_value(alpha) * curves.se, positions(axis, at)
    level = f"{100 * (1 - alpha):g}%"
    canvas = Canvas(len(names), fig, ax)
    for r, (panel, name) in enumerate(zip(canvas.panels, names)):
        curve = curves.estimate[:, r]
        if axis.categorical:
            text = f"Estimate and {level} interval"
            panel.errorbar(x, curve, half[:, r], fmt="o", color=BLUE, label=text)
        else:
            panel.plot(
                x, curve, color=BLUE, label="Smooth" if curves.bandwidth else "Spline"
            )
            shade(panel, x, curve - half[:, r], curve + half[:, r], alpha)
        panel.axhline(
            fit.params[r], color=VERMILION, ls="--", label="Adjusted estimate"
        )
        label(panel, labels.within(name), y="Coefficient")
        if raw is not None:
            needed = np.r_[curve - half[:, r], curve + half[:, r], fit.params[r]]
            _draw_bins(panel, analysis, raw.midpoints, raw.points[r], at, needed)
        if curves.bandwidth:
            rounded = float(f"{curves.bandwidth[name]:.3g}")
            panel.set_ylabel(f"Coefficient\n(bandwidth {rounded:g})")
        confounder_axis(panel, labels.axis(axis), logged)
    canvas.legend()
    return canvas.figure


def _draw_bins(
    panel: Axes,
    analysis: PaperAnalysis,
    middle: Array,
    points: Points,
    at: Array,
    needed: Array,
) -> None:
    """Scatter the raw estimates. Those of little precision do not set the axes."""
    order = points.value.argsort()
    share = points.precision[order].cumsum() / points.precision.sum()
    needed = np.r_[needed, points.value[order][share.searchsorted([0.02, 0.98])]]
    low, high = padded(np.nanmin(needed), np.nanmax(needed))
    x, y = np.clip(middle, at[0], at[-1]), np.clip(points.value, low, high)
    inside = (x == middle) & (y == points.value)
    x = positions(analysis.schema.axis, x)
    largest = 45 if len(x) < 150 else 8
    area = largest * (0.08 + points.precision / points.precision.max())
    text = "Bin estimate (area: precision)"
    panel.scatter(x[inside], y[inside], area[inside], GREY, alpha=0.6, lw=0, label=text)
    if not inside.all():
        style: dict[str, Any] = {"marker": "x", "lw": 0.7}
        panel.scatter(
            x[~inside], y[~inside], 12, GREY, label="Bin off the scale", **style
        )
    panel.set_ylim(low - 0.03 * (high - low), high + 0.03 * (high - low))


def comparison(
    table: pd.DataFrame, alpha: float, labels: Labels, fig: Any, ax: Any
) -> Figure:
    """Each coefficient has a panel to itself, since their units differ."""
    canvas = Canvas(len(table), fig, ax, size=(3.2, 1.4))
    fits = {"CAR": (BLUE, "o"), "OLS": (VERMILION, "s")}
    for panel, (name, row) in zip(canvas.panels, table.iterrows()):
        for height, (fit, (colour, marker)) in enumerate(fits.items()):
            low, estimate, high = row.filter(like=fit.lower())
            reach = [[estimate - low], [high - estimate]]
            panel.errorbar(
                estimate, height, xerr=reach, fmt=marker, color=colour, capsize=3
            )
        limits = panel.get_xlim()
        panel.axvline(0, color=GREY, lw=0.8, ls=":")
        panel.set(xlim=limits, ylim=(-0.6, 1.6), yticks=[0, 1], yticklabels=list(fits))
        panel.locator_params(axis="x", nbins=4)
        label(
            panel,
            labels.within(str(name)),
            x=f"Estimate and {100 * (1 - alpha):g}% interval",
        )
    return canvas.figure


def bin_sensitivity(
    table: pd.DataFrame,
    params: pd.Series,
    alpha: float,
    labels: Labels,
    fig: Any,
    ax: Any,
) -> Figure:
    canvas = Canvas(len(params), fig, ax)
    text = f"Refit, with {100 * (1 - alpha):g}% interval"
    for panel, (name, estimate) in zip(canvas.panels, params.items()):
        rows = table[table["term"] == name]
        half = rows["conf_high"] - rows["estimate"]
        panel.errorbar(
            rows["bins"], rows["estimate"], half, fmt="o", color=BLUE, label=text
        )
        panel.axhline(estimate, color=VERMILION, ls="--", label="This fit")
        panel.set_xscale("log")
        panel.set_xticks(rows["bins"], map(str, rows["bins"]), fontsize="small")
        panel.set_xticks([], minor=True)
        label(panel, labels.within(str(name)), x="Bins asked for", y="Estimate")
    canvas.legend()
    return canvas.figure
