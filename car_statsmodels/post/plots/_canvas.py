"""Figures, panels, colours and labels that all the plots share."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core._types import Array
from ...inputs._confounder import Axis
from .._pictures import is_skewed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, VERMILION = "#0072B2", "#D55E00"
GREY, ORANGE = "#555555", "#E69F00"

# Names are the user's text: a dollar sign in one does not open a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_SCALES = {"log": "(log scale)", "asinh": "(tails compressed)"}


class Canvas:
    """`count` panels, in a new figure or in the user's figure or axes."""

    def __init__(
        self, count: int, fig: Any, ax: Any, size: tuple[float, float] = (3.4, 2.7)
    ) -> None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "Plots need matplotlib. Install it with: pip install matplotlib, or in "
                "this library's checkout, pip install '.[plot]'."
            ) from error
        if fig is not None and ax is not None:
            raise ValueError("Pass fig or ax, not both.")
        columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
        rows = math.ceil(count / columns)
        self._own = fig is None and ax is None
        if self._own:
            inches = (max(size[0] * columns, 5.0), size[1] * rows + 0.6)
            fig = pyplot.figure(figsize=inches, layout="constrained")
        given: list[Any] = [] if ax is None else list(np.ravel(ax))
        if len(given) >= count:
            fig, self.panels = given[0].figure, given[:count]
        elif len(given) > 1:
            raise ValueError(
                f"This plot has {count} panels, and ax holds {len(given)}."
            )
        elif given:
            # One set of axes for several panels: they share its place.
            fig, place = given[0].figure, given[0].get_subplotspec()
            if place is None:
                raise ValueError(f"This plot has {count} panels: pass as many in ax.")
            given[0].set_axis_off()
            grid = place.subgridspec(rows, columns, wspace=0.4, hspace=0.5)
        else:
            grid = fig.add_gridspec(rows, columns)
        if len(given) < count:
            self.panels = [fig.add_subplot(grid[position]) for position in range(count)]
        self.figure: Figure = fig.figure  # the parent, if given a subfigure
        self._columns = columns
        for panel in self.panels:
            panel.spines[["top", "right"]].set_visible(False)

    def legend(self) -> None:
        """One legend for all the panels, below them if the figure is ours."""
        entries: dict[str, Any] = {}
        for panel in self.panels:
            handles, labels = panel.get_legend_handles_labels()
            entries.update(zip(labels, handles))
        if self._own:
            place = {
                "loc": "outside lower center",
                "ncols": (2, 2, 5, 5)[self._columns - 1],
            }
            legend(self.figure, entries, **place)
        else:
            legend(self.panels[0], entries, fontsize="x-small")


def legend(parent: Any, entries: dict[str, Any], **options: Any) -> None:
    options = {"frameon": False, "fontsize": "small"} | options
    # The labels are set afterwards, or one that begins with "_" would be skipped.
    drawn = parent.legend(list(entries.values()), ["x"] * len(entries), **options)
    for text, name in zip(drawn.get_texts(), entries):
        text.set(text=name, **LITERAL)


def label(panel: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """Name a panel and its axes, in lines short enough for a small panel."""
    panel.set_title(wrapped(title, 36), fontsize="medium", pad=8, **LITERAL)
    panel.set_xlabel(_axis_name(x, panel.get_xscale(), 44), **LITERAL)
    panel.set_ylabel(_axis_name(y, panel.get_yscale(), 32), **LITERAL)


def _axis_name(text: str, scale: str, width: int) -> str:
    """Add its scale to an axis's name, on a line of its own if there is no room."""
    if not text or scale not in _SCALES:
        return wrapped(text, width)
    gap = " " if len(text + _SCALES[scale]) < width - 2 else "\n"
    return wrapped(text + gap + _SCALES[scale], width)


def wrapped(text: str, width: int) -> str:
    """Break each line of a label that is too long."""
    return "\n".join(textwrap.fill(line, width) for line in text.split("\n"))


def positions(axis: Axis, numbers: Array) -> Array:
    """Values of the confounder, as matplotlib should place them."""
    if axis.kind == "date":
        return axis.decode(numbers).tz_localize(None).to_numpy()
    return numbers


def confounder_axis(panel: Axes, axis: Axis, logged: bool) -> None:
    """Label the horizontal axis as the confounder, once the panel is drawn."""
    if logged:
        plain_log_axis(panel, "x")
    name = f"{axis.name} (days)" if axis.kind == "duration" else axis.name
    panel.set_xlabel(_axis_name(name, panel.get_xscale(), 44), **LITERAL)
    if axis.categorical:
        category_ticks(panel, list(map(str, axis.levels)))
    elif axis.kind == "date":
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def category_ticks(panel: Axes, names: Sequence[str]) -> None:
    step = math.ceil(len(names) / 12)
    shown = names[::step]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"}
    options = slant if sum(map(len, shown)) > 26 else {}
    panel.set_xticks(range(0, len(names), step), shown, **options, **LITERAL)
    panel.set_xlim(-0.5, len(names) - 0.5)


def padded(low: float, high: float) -> tuple[float, float]:
    margin = 0.08 * (high - low) or 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def plain_log_axis(panel: Axes, which: str) -> None:
    """Give an axis a log scale with few, short ticks, once its limits are set."""
    from matplotlib import ticker

    getattr(panel, f"set_{which}scale")("log")
    axis = getattr(panel, f"{which}axis")
    low, high = axis.get_view_interval()
    long_numbers = high >= 1e5 or low < 1e-4
    if high < 3 * low:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    elif high < 12 * low and not long_numbers:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    elif high < (30 if long_numbers else 200) * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.LogLocator(numticks=7))
    axis.set_major_formatter(_power if long_numbers else "{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _power(value: float, _: Any) -> str:
    """Write a tick as a multiple of a power of ten."""
    digits, exponent = f"{value:.6e}".split("e")
    multiple = "" if float(digits) == 1 else rf"{float(digits):g}{{\times}}"
    return rf"$\mathdefault{{{multiple}10^{{{int(exponent)}}}}}$"


def open_out(panel: Axes, which: str, values: Array) -> None:
    """Give a drawn axis a scale on which a few far values do not crush the rest."""
    from matplotlib import ticker

    low, high = np.quantile(values, [0.05, 0.95])
    if is_skewed(values):
        plain_log_axis(panel, which)
    elif np.ptp(values) > 10 * (high - low) > 0:
        # Linear over most of the values, and logarithmic beyond.
        getattr(panel, f"set_{which}scale")("asinh", linear_width=max(-low, high) / 2)
        linear = 10 ** np.round(np.log10(max(-low, high)))
        ticks = ticker.SymmetricalLogLocator(linthresh=linear, base=10)
        getattr(panel, f"{which}axis").set_major_locator(ticks)
        getattr(panel, f"{which}axis").set_minor_locator(ticker.NullLocator())


def rug(panel: Axes, x: Array, undetected: Array | None = None) -> None:
    """Mark the rows along the bottom, thinned to evenly spaced ranks if many.

    Those that are `undetected` have a lane and a colour of their own.
    """
    undetected = np.zeros(len(x), bool) if undetected is None else undetected
    step, transform = -(-len(x) // 600), panel.get_xaxis_transform()
    lanes = (~undetected, GREY, "Rows"), (undetected, ORANGE, "Under the limit")
    for lane, (rows, colour, text) in enumerate(lanes):
        if rows.any():
            place = np.sort(x[rows])[::step], 0.04 * lane, 0.04 * (lane + 1)
            panel.vlines(
                *place,
                colour,
                lw=0.5,
                alpha=0.4 + 0.3 * lane,
                transform=transform,
                label=text,
            )


def shade(panel: Axes, x: Array, lower: Array, upper: Array, alpha: float) -> None:
    text = f"{100 * (1 - alpha):g}% pointwise band"
    panel.fill_between(x, lower, upper, color=BLUE, alpha=0.18, linewidth=0, label=text)
