"""The core's entry point: rows and options in, a fit out."""

from __future__ import annotations

from ...core._rows import Block, Rows
from ...core._types import Layout, Options
from ..binned._fit import BinnedFit, fit_binned
from ..spline._fit import SplineFit, fit_spline

Fit = BinnedFit | SplineFit


def fit_rows(rows: Rows, layout: Layout, options: Options) -> Fit:
    if options.method == "spline":
        assert isinstance(rows, Block)
        return fit_spline(rows, layout, options)
    return fit_binned(rows, layout, options)
