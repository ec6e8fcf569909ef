"""Which analysis serves which method."""

from __future__ import annotations

from typing import Any

from ...core._types import Options
from ._analysis import PaperAnalysis
from ._binned import BinnedAnalysis
from ._spline import SplineAnalysis


def analysis_of(*, options: Options, **parts: Any) -> PaperAnalysis:
    """Make the analysis for the options' method. `parts` are its other fields."""
    class_ = SplineAnalysis if options.method == "spline" else BinnedAnalysis
    return class_(options=options, **parts)
