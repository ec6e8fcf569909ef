"""Plots of estimates with intervals: beside other fits, and over numbers of bins."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ._canvas import BLUE, GREY, VERMILION, Canvas, label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def comparison(table: pd.DataFrame, alpha: float, fig: Any, ax: Any) -> Figure:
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
        label(panel, str(name), x=f"Estimate and {100 * (1 - alpha):g}% interval")
    return canvas.figure


def bin_sensitivity(
    table: pd.DataFrame, params: pd.Series, alpha: float, fig: Any, ax: Any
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
        label(panel, str(name), x="Bins asked for", y="Estimate")
    canvas.legend()
    return canvas.figure
