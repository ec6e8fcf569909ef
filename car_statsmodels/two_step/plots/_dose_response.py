"""The dose-response curve, over the distribution of the dose."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...core._types import Array
from ...post.plots._canvas import (
    BLUE,
    GREY,
    ORANGE,
    VERMILION,
    Canvas,
    label,
    padded,
    plain_log_axis,
    shade,
)
from ...post.publication._labels import Labels, LabelsOption, as_text
from ...post.publication._numbers import significant
from ..design._model_rows import PreparedRows
from ..tables._dose_response import Dose, is_skewed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def dose_response(
    dose: Dose,
    table: pd.DataFrame,
    alpha: float,
    labels: LabelsOption,
    fig: Any,
    ax: Any,
) -> Figure:
    """Draw a table of `dose_response` as a curve with its band."""
    analysis, stated = dose.analysis, table.attrs
    texts = Labels(labels, stated)
    canvas = Canvas(1, fig, ax, size=(5.6, 3.6))
    (panel,), table = canvas.panels, table.sort_index()
    x, reference = table.index.to_numpy(), stated["reference"]
    null, by_percentile = int(stated["ratio"]), "exposures" in stated
    panel.plot(x, table["estimate"], color=BLUE, label="Estimate")
    shade(panel, x, table["conf_low"], table["conf_high"], alpha)
    panel.axhline(null, color=GREY, lw=0.8, ls=":")
    level = texts.name(dose.name, stated.get("reference_group", _value(reference)))
    panel.plot(reference, null, "o", color=VERMILION, label=f"Reference: {level}")

    scale, back = (np.log, np.exp) if stated["ratio"] else (np.asarray, np.asarray)
    bounds = np.r_[table["conf_low"], table["conf_high"], null]
    low, high = padded(*scale([bounds.min(), bounds.max()]))
    if not by_percentile:
        low -= 0.2 * (high - low)  # room for the histogram
    panel.set_ylim(back(low), back(high))
    if stated["ratio"]:
        plain_log_axis(panel, "y")

    start, end = min(x[0], reference), max(x[-1], reference)
    logged = not by_percentile and start > 0 and is_skewed(*analysis.typical(dose.name))
    if not by_percentile and analysis.data is not None and x[0] < x[-1]:
        edges = (np.geomspace if logged else np.linspace)(x[0], x[-1], 41)
        _draw_distribution(panel, analysis.rows("plot_dose_response"), dose.name, edges)
    if logged:
        panel.set_xlim(start / 1.05, end * 1.05)
        plain_log_axis(panel, "x")
    _label(panel, dose, texts, stated["measure"], by_percentile)
    canvas.legend()
    return canvas.figure


def _value(value: Any) -> str:
    """Write a held value or a reference, an amount to three figures."""
    if not isinstance(value, float):
        return as_text(value)
    return as_text(float(significant(value, 3)))


def _label(
    panel: Axes, dose: Dose, labels: Labels, measure: str, by_percentile: bool
) -> None:
    """Name the outcome, the values held, the dose and the measure."""
    schema, along = dose.analysis.schema, labels.together(dose.names)
    if by_percentile:
        along = f"Percentile of {along}"
    elif dose.name in schema.calibration.distorted:
        along = f"Adjusted {along}" if along == dose.name else f"{along}, adjusted"
    title = labels.name(schema.extras.get("status", schema.endog_name))
    if held := [
        f"{labels.name(variable)} = {labels.name(variable, _value(value))}"
        for variable, value in dose.held.items()
    ]:
        title += f", at {', '.join(held)}"
    label(panel, title, labels.name(along), labels.heading(measure, "estimate"))


def _draw_distribution(
    panel: Axes, data: PreparedRows, name: str, edges: Array
) -> None:
    """Draw a histogram along the bottom, with the undetected values' part marked."""
    values, weights = data.distribution(name)
    values, layers = np.asarray(values, float), {"Distribution": (slice(None), "0.8")}
    if name in data.adjusted and (points := data.adjusted[name].points.size):
        layers["Under the limit (estimated)"] = slice(-points, None), ORANGE
    tallest = np.histogram(values, edges, weights=weights)[0].max() + 1e-300
    for text, (rows, colour) in layers.items():
        counts = np.histogram(values[rows], edges, weights=weights[rows])[0]
        heights = 0.18 * np.r_[counts, 0] / tallest
        panel.fill_between(
            edges,
            0,
            heights,
            step="post",
            color=colour,
            lw=0,
            transform=panel.get_xaxis_transform(),
            label=text,
        )
