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
    plain_log_axis,
    shade,
)
from ..design._model_rows import PreparedRows
from ..tables._dose_response import Dose, is_skewed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def dose_response(
    dose: Dose, table: pd.DataFrame, alpha: float, fig: Any, ax: Any
) -> Figure:
    analysis, name, stated = dose.analysis, dose.name, table.attrs
    canvas = Canvas(1, fig, ax, size=(5.6, 3.6))
    (panel,), table = canvas.panels, table.sort_index()
    x, is_ratio = table.index.to_numpy(), analysis.schema.ratio_name is not None
    panel.plot(x, table["estimate"], color=BLUE, label="Estimate")
    shade(panel, x, table["conf_low"], table["conf_high"], alpha)
    panel.axhline(int(is_ratio), color=GREY, lw=0.8, ls=":")
    panel.plot(
        stated["reference"],
        int(is_ratio),
        "o",
        color=VERMILION,
        label="Reference: "
        + stated.get("reference_group", f"{stated['reference']:.3g}"),
    )
    joint = "exposures" in stated
    skewed = not joint and is_skewed(*analysis.typical(name))
    logged = skewed and min(x[0], stated["reference"]) > 0

    # The bottom fifth is left to the histogram.
    scale, back = (np.log, np.exp) if is_ratio else (np.asarray, np.asarray)
    low, high = scale(
        [
            min(table["conf_low"].min(), is_ratio),
            max(table["conf_high"].max(), is_ratio),
        ]
    )
    panel.set_ylim(
        back(
            np.array([low, high])
            + np.array([-0.05 if joint else -0.28, 0.05]) * (high - low or 1)
        )
    )
    if not joint and analysis.data is not None and x[0] < x[-1]:
        edges = (np.geomspace if logged else np.linspace)(x[0], x[-1], 41)
        _draw_distribution(panel, analysis.rows("plot_dose_response"), name, edges)
    for which in "x" * bool(logged) + "y" * is_ratio:
        if which == "x":
            panel.set_xlim(
                min(x[0], stated["reference"]) / 1.05,
                max(x[-1], stated["reference"]) * 1.05,
            )
        plain_log_axis(panel, which)
    held = ", ".join(
        f"{k} = {v:.3g}" if isinstance(v, float) else f"{k} = {v}"
        for k, v in dose.held.items()
    )
    along = "Adjusted " * (name in analysis.schema.calibration.distorted) + name
    if joint:
        listed = (
            ", ".join(dose.names)
            if len(dose.names) < 5
            else f"{len(dose.names)} exposures"
        )
        along = f"Percentile of {listed}, all together"
    outcome = analysis.schema.extras.get("status", analysis.schema.endog_name)
    label(panel, outcome + f", at {held}" * bool(held), along, stated["measure"])
    canvas.legend()
    return canvas.figure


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
        heights, transform = (
            0.18 * np.r_[counts, 0] / tallest,
            panel.get_xaxis_transform(),
        )
        panel.fill_between(
            edges,
            0,
            heights,
            step="post",
            color=colour,
            lw=0,
            transform=transform,
            label=text,
        )
