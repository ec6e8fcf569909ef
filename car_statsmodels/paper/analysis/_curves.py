"""The coefficients as smooth functions of the confounder: equation (5)."""

from __future__ import annotations

import pandas as pd

from ...inputs._types import Vector
from ...post._analysis import critical_value
from ._analysis import Bandwidth, PaperAnalysis


def refuse_bandwidth(bandwidth: Bandwidth, reason: str) -> None:
    if bandwidth is not None:
        raise ValueError(f"bandwidth does not apply: {reason}.")


def varying_coefficients(
    analysis: PaperAnalysis,
    at: Vector | None,
    bandwidth: Bandwidth,
    bands: bool,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate the coefficient curves, one row a value of the confounder."""
    numbers, index = analysis.grid(at)
    estimate, se, chosen, _ = analysis.coefficient_curves(numbers, bandwidth)
    table = pd.DataFrame(estimate, index, analysis.schema.exog_names)
    if bands:
        analysis.warn_of_bands()
        half = critical_value(alpha) * se
        parts = {"estimate": table, "lower": table - half, "upper": table + half}
        table = pd.concat(parts, axis=1)
    table.attrs["bandwidth"] = chosen
    return table
