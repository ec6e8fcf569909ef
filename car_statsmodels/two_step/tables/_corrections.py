"""The table of a model under each usual correction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._messages import warn
from ...core._types import FitError
from ...exceptions import InferenceWarning
from ..fit._analysis import TwoStepAnalysis
from ..fit._steps import fit_model
from ..variants._corrections import confounder_left, usual_corrections
from ._refits import Style, stacked, warn_of_each


def compare_corrections(analysis: TwoStepAnalysis, style: Style) -> pd.DataFrame:
    """Tabulate the coefficients under each correction, with the calibration last."""
    rows, schema = analysis.rows("compare_corrections"), analysis.schema
    fits = {}
    for name, correction in usual_corrections(rows):
        try:
            fitted = fit_model(correction.applied_to(rows), analysis.refit_covariance)
        except FitError as error:
            warn(InferenceWarning(f"The correction {name!r} is left out. {error}"))
        else:
            fits[name] = fitted.fit, correction.step_one, fitted.df
    own = replace(analysis.fit, cautions=tuple(analysis.warnings()))
    fits["calibrated"] = own, rows.step_one, analysis.df_inference
    warn_of_each("correction", {name: fit.cautions for name, (fit, *_) in fits.items()})

    k, tables = len(rows.exog), {}
    for name, (fit, step_one, df) in fits.items():
        table = style.tidy(fit.params[:k], fit.cov[:k, :k], schema.exog_names, df)
        left = confounder_left(rows, step_one)
        table["confounder_left"] = [
            max(
                [left[v] for v in read if v in left] or left.values(),
                key=abs,
                default=np.nan,
            )
            for read in schema.design.variables_by_column()
        ]
        tables[name] = table
    table = stacked(tables, ["correction"], analysis, style)
    table.attrs["exposure_terms"] = [
        schema.exog_names[c] for c in schema.distorted_columns
    ]
    return table
