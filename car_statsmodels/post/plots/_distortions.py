"""The distortions, with their bands and a rug of the confounder."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._pictures import Band
from ..publication._labels import Labels
from ._canvas import (
    BLUE,
    GREY,
    VERMILION,
    Canvas,
    confounder_axis,
    label,
    padded,
    plain_log_axis,
    positions,
    rug,
    shade,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 36


def check_panels(count: int) -> None:
    if count > MAX_PANELS:
        raise ValueError(
            f"This plot would have {count} panels, and the limit is {MAX_PANELS}. "
            "Choose some with variables=."
        )


def distortions(
    bands: list[Band], alpha: float, labels: Labels, fig: Any, ax: Any
) -> Figure:
    """Draw each band in a panel of its own."""
    canvas = Canvas(len(bands), fig, ax)
    names = {band.axis.name for band in bands if not band.axis.categorical}
    divisor = labels.within(min(names)) if len(names) == 1 else "the confounder"
    for panel, band in zip(canvas.panels, bands):
        _draw_band(panel, band, alpha, divisor)
        logged = band.log_grid is not None
        _scale(panel, band, logged)
        kind, neutral = ("Added", 0) if band.additive else ("Multiplier", 1)
        stated = band.stated_value
        scale = f"mean {neutral}" if stated is None else f"{neutral} near {stated:.3g}"
        name = f"{kind} ({scale})"
        label(panel, labels.within(band.name), y=name)
        confounder_axis(panel, labels.axis(band.axis), logged)
    canvas.legend()
    return canvas.figure


def _draw_band(panel: Axes, band: Band, alpha: float, confounder: str) -> None:
    """Draw a distortion, the rows, and the distortion that division assumes."""
    axis, x = band.axis, positions(band.axis, band.at)
    curve, lower, upper = band.curves
    neutral = 0 if band.additive else 1
    panel.axhline(neutral, color=GREY, lw=0.8, ls=":", label="No distortion")
    style = "o" if axis.categorical else "-"
    panel.plot(x, curve, style, color=BLUE, label="Estimated distortion")
    if axis.categorical:
        panel.vlines(x, lower, upper, BLUE, label=f"{100 * (1 - alpha):g}% interval")
        return
    shade(panel, x, lower, upper, alpha)
    if band.rows is None:
        return
    values = band.rows[0]
    shown = (values >= band.at[0]) & (values <= band.at[-1])
    under = None if band.undetected is None else band.undetected[shown]
    rug(panel, positions(axis, values[shown]), under)
    if (division := band.division) is not None:
        as_it_is = np.allclose(division * band.at[0], band.at * division[0])
        how = f"dividing by {confounder}" if as_it_is else "the usual ratio"
        text = f"Assumed by {how}"
        panel.plot(x, division, "--", color=VERMILION, label=text)


def _scale(panel: Axes, band: Band, logged: bool) -> None:
    """Fit the axis to the whole band, in logs if the confounder is or if it flares."""
    lines = np.concatenate([line.get_ydata() for line in panel.lines])
    shown = np.r_[lines, band.curves.ravel()]
    shown = shown[np.isfinite(shown)]
    if band.additive or not (logged or shown.max() > 3 * np.nanmax(lines)):
        panel.set_ylim(*padded(shown.min(), shown.max()))
        return
    logs = np.log(shown.clip(1e-6, 1e6))
    panel.set_ylim(*np.exp(padded(logs.min(), logs.max())))
    plain_log_axis(panel, "y")
