"""Plots of estimates with intervals: beside other fits, and over numbers of bins."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ._canvas import BLUE, GREY, VERMILION, Canvas, label, plain_log_axis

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


def corrections(
    table: pd.DataFrame,
    terms: list[str],
    ratio: str | None,
    alpha: float,
    fig: Any,
    ax: Any,
) -> Figure:
    """A forest plot. Each label says how much of the confounder is left."""
    canvas = Canvas(len(terms), fig, ax, size=(5.2, 2.6))
    for panel, term in zip(canvas.panels, terms):
        rows, labels = table.xs(term, level="term"), []
        for height, (name, row) in enumerate(rows.iterrows()):
            reach = [
                [row["estimate"] - row["conf_low"]],
                [row["conf_high"] - row["estimate"]],
            ]
            style = (
                {"fmt": "o", "color": BLUE}
                if name == "calibrated"
                else {"fmt": "s", "color": GREY}
            )
            panel.errorbar(
                row["estimate"], height, xerr=reach, capsize=3, ms=5, **style
            )
            left = round(row["confounder_left"], 2) + 0
            labels.append(
                str(name).replace("_", " + ") + f" ({left:.2f})" * bool(pd.notna(left))
            )
        panel.axvline(1 if ratio else 0, color=GREY, lw=0.8, ls=":")
        panel.set_yticks(range(len(rows)), labels, fontsize="small")
        panel.set_ylim(len(rows) - 0.4, -0.6)
        if ratio:
            panel.set_xlim(
                min(rows["conf_low"].min(), 1) / 1.04,
                max(rows["conf_high"].max(), 1) * 1.04,
            )
            plain_log_axis(panel, "x")
        level = f"{100 * (1 - alpha):g}% interval"
        label(
            panel,
            term,
            f"{ratio or 'Estimate'} and {level}",
            "Correction (confounder left)",
        )
    return canvas.figure
