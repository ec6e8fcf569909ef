"""What averaging over undetected rows' points leaves out: their variance."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core._types import Array
from ..outcomes._solver import Outcome
from ._model_rows import PreparedRows
from ._points import PointRows


def predictor_variance(rows: PreparedRows, params: Array) -> Array:
    """Return the linear predictor's variance over each row's points, (rows,)."""
    design, censored = rows.schema.design, set(rows.censored_predictors)
    reads = design.variables_by_column()
    positions = [c for c, read in enumerate(reads) if read & censored]
    factors = {c: design.factors[c] for p in positions for c in design.columns[p].parts}
    if not factors:
        return np.zeros(len(rows.endog))
    at = PointRows(factors.values(), rows.columns, rows.adjusted)
    coded = design.coded(
        {c: f.evaluate(at.columns(f), c in design.levels) for c, f in factors.items()}
    )
    return _variance(
        sum(params[c] * design.columns[c].of(coded) for c in positions), at
    )


def dispersion(rows: PreparedRows, outcome: Outcome) -> float:
    """Return the dispersion that the true values would give, were they all detected.

    An averaged response hides some of it, and an averaged predictor adds to it.
    """
    kind, response = rows.spec.kind, rows.schema.response
    if kind.undistortable or not any(len(x.rows) for x in rows.adjusted.values()):
        return outcome.scale
    missed = -outcome.residuals()[1] * predictor_variance(rows, outcome.params)
    at = PointRows([response], rows.columns, rows.adjusted)
    if at.censored:
        linear = outcome.params @ rows.exog + rows.extras.get("offset", 0.0)
        hidden = _variance(response.numbers(at.columns(response), "The response"), at)
        missed += hidden / kind.family.variance(kind.family.link.inverse(linear))
    return max(outcome.scale + float(np.average(missed, weights=outcome.weights)), 0.0)


def _variance(values: Any, at: PointRows) -> Array:
    """Return the variance of some values over each row's points."""
    return at.mean((values - at.repeated(at.mean(values))) ** 2)
