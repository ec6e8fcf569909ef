"""The table of the exposure's terms under each route, and their range."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd

from ..._messages import warn
from ...post._tables import range_over
from ..fit._analysis import TwoStepAnalysis
from ..fit._sensitivity import Sensitivity
from ..variants._corrections import logged_confounder
from ._refits import Style, stacked


def sensitivity_table(
    analysis: TwoStepAnalysis, reliability: float | None, style: Style
) -> pd.DataFrame:
    """Tabulate the terms as fitted, under each route, and over all."""
    rows, schema = analysis.rows("sensitivity"), analysis.schema
    analysis.calibration.require_curves()
    if reliability is not None and not (
        isinstance(reliability, Real) and 0 < float(reliability) <= 1
    ):
        raise ValueError(
            "reliability is the share of the confounder's variance that is true "
            f"distortion, so it must be above 0 and at most 1, not {reliability!r}."
        )
    for caution in logged_confounder(rows):
        warn(caution)
    sensitivity = Sensitivity(rows, analysis.refit_covariance, reliability)
    if not (terms := sensitivity.terms):
        raise ValueError(
            "The formula has no predictor, so there is nothing to compare."
        )
    fits = sensitivity.fits(rows, analysis.fit, analysis.df_inference)
    tables = {
        route: style.tidy(fit, matrix, terms, df)
        for route, (fit, matrix, df) in fits.items()
    }
    tables["either"] = range_over(list(tables.values()))
    table = stacked(tables, ["route"], analysis, style)
    table["p_confounder"] = np.tile(sensitivity.p_confounder, len(tables))
    route = table.index.get_level_values("route")
    if "dilution" in tables:
        taken = min(marker.reliability for marker in sensitivity.routes.markers)
        table.attrs["reliability"] = taken
        table["reliability"] = np.where(route == "dilution", taken, np.nan)
    elif sensitivity.note:
        table["note"] = np.where(route == "either", sensitivity.note, "")
    table.attrs["confounder"] = " or ".join(a.name for a in schema.calibration.axes)
    table.attrs["distorted_response"] = sensitivity.of_response
    return table
