"""A mixture's members and their joint effect."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ...post.plots._forest import forest
from ...post.publication._estimates import Estimates
from ...post.publication._labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WEIGHTS = (
    "A weight is a member's share of the effects in its own direction,\n"
    "so a large one need not mean a large effect."
)


def mixture(table: pd.DataFrame, fig: Any, ax: Any) -> Figure:
    """Draw the members in grey, and the joint effect under them."""
    estimates, members = Estimates.of(table, None, None), range(len(table) - 1)
    figure = forest(table, estimates, Labels(None, {}), muted=members, fig=fig, ax=ax)
    panel = figure.axes[-1] if ax is None else ax
    panel.set_xlabel(f"{panel.get_xlabel()}, per quantile group")
    place: dict[str, Any] = {
        "xycoords": panel.xaxis.label,
        "textcoords": "offset points",
    }
    panel.annotate(_WEIGHTS, (0.5, 0), (0, -6), ha="center", va="top", size=8, **place)
    if fig is None and ax is None:
        figure.set_figheight(figure.get_figheight() + 0.4)
    return figure
