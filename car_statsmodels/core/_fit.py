"""The core's entry point: rows and options in, a fit out."""

from __future__ import annotations

from ._binned import BinnedFit, fit_binned
from ._rows import Block, Rows
from ._spline import SplineFit, fit_spline
from ._types import Layout, Options

Fit = BinnedFit | SplineFit


def fit_rows(rows: Rows, layout: Layout, options: Options) -> Fit:
    if options.method == "spline":
        assert isinstance(rows, Block)
        return fit_spline(rows, layout, options)
    return fit_binned(rows, layout, options)
