"""The range over the routes, for the terms that the data cannot settle.

A summary prints it. The refits are made when it is first asked for, and their estimates
are kept as plain arrays, so that they are saved and outlive the rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core._types import FitError
from ...post._analysis import critical_value
from ..design._model_rows import PreparedRows
from ..outcomes._kinds import CovarianceChoice
from ..outcomes._sandwich import TwoStepFit
from ._sensitivity import Sensitivity


def route_estimates(
    rows: PreparedRows, choice: CovarianceChoice, fit: TwoStepFit, df: int
) -> dict[str, Any]:
    """Estimate a fit's unsettled terms under each route, or return {} if one fails.

    The result names the "routes" and the "terms". Its "estimates", "errors" and "df"
    are (routes, terms).
    """
    sensitivity = Sensitivity(rows, choice)
    try:
        fits = sensitivity.fits(rows, fit, df)
    except FitError:  # the rows cannot carry the route's covariates
        return {}
    chosen = [sensitivity.terms.index(term) for term in fit.unsettled]
    estimates, errors, dfs = np.empty((3, len(fits), len(chosen)))
    for r, (own, contrasts, own_df) in enumerate(fits.values()):
        matrix = contrasts[chosen]
        estimates[r], dfs[r] = matrix @ own.params, own.df_of(matrix, own_df)
        errors[r] = np.sqrt((matrix @ own.cov * matrix).sum(axis=1))
    names = {"routes": tuple(fits), "terms": fit.unsettled}
    return names | {"estimates": estimates, "errors": errors, "df": dfs}


def range_table(
    known: dict[str, Any], alpha: float, use_t: bool
) -> pd.DataFrame | None:
    """Tabulate `route_estimates` by term, with the lowest and the highest bound."""
    if not known:
        return None
    estimates = known["estimates"]
    half = known["errors"] * critical_value(alpha, known["df"] if use_t else None)
    return pd.DataFrame(
        estimates.T, list(known["terms"]), list(known["routes"])
    ).assign(
        conf_low=(estimates - half).min(axis=0),
        conf_high=(estimates + half).max(axis=0),
    )
