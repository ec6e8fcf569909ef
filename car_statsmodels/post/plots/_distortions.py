"""The distortions, with their bands and a rug of the confounder."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._pictures import Band
from ._canvas import (
    BLUE,
    GREY,
    VERMILION,
    Canvas,
    confounder_axis,
    label,
    padded,
    positions,
    rug,
    shade,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS = 36


def check_panels(count: int) -> None:
    if count > MAX_PANELS:
        raise ValueError(
            f"This plot would have {count} panels, and the limit is {MAX_PANELS}. "
            "Choose some with variables=."
        )


def distortions(bands: list[Band], alpha: float, fig: Any, ax: Any) -> Figure:
    canvas = Canvas(len(bands), fig, ax)
    for panel, band in zip(canvas.panels, bands):
        axis, x, (curve, lower, upper) = (
            band.axis,
            positions(band.axis, band.at),
            band.curves,
        )
        neutral = 0 if band.additive else 1
        panel.axhline(neutral, color=GREY, lw=0.8, ls=":", label="No distortion")
        panel.plot(
            x,
            curve,
            "o" if axis.categorical else "-",
            color=BLUE,
            label="Estimated distortion",
        )
        if axis.categorical:
            panel.vlines(
                x, lower, upper, BLUE, label=f"{100 * (1 - alpha):g}% interval"
            )
        else:
            shade(panel, x, lower, upper, alpha)
        if band.rows is not None and not axis.categorical:
            values, weights = band.rows
            shown = (values >= band.at[0]) & (values <= band.at[-1])
            under = None if band.undetected is None else band.undetected[shown]
            rug(panel, positions(axis, values[shown]), under)
            if axis.kind == "number" and values.min() > 0 and not band.additive:
                division = band.at / np.average(values, weights=weights)
                panel.plot(
                    x,
                    division,
                    "--",
                    color=VERMILION,
                    label=f"Assumed by dividing by {axis.name}",
                )
        # The band's usual width counts towards the axis, and its flare does not.
        width, (bottom, top) = 3 * np.nanmedian(upper - lower), panel.dataLim.intervaly
        shown = np.concatenate([line.get_ydata() for line in panel.lines])
        low, high = (
            max(bottom, np.nanmin(shown) - width),
            min(top, np.nanmax(shown) + width),
        )
        panel.set_ylim(*padded(max(low, min(np.nanmin(lower), np.nanmin(shown))), high))
        label(
            panel,
            band.name,
            y="Added (mean 0)" if band.additive else "Multiplier (mean 1)",
        )
        confounder_axis(panel, axis)
    canvas.legend()
    return canvas.figure
