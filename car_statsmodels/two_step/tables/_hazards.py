"""The test of proportional hazards."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._messages import NotAvailableError
from ...core._covariance import covariance
from ...core._rows import short_chunks
from ...core._types import Array
from ...post._tables import hotelling
from ..fit._analysis import TwoStepAnalysis
from ..outcomes._cox import Cox
from ..outcomes._sandwich import calibration_influence


def _ranks(times: Array, weights: Array) -> Array:
    position = np.unique(times, return_inverse=True)[1]
    totals = np.bincount(position, weights)
    return ((totals.cumsum() - totals / 2) / totals.sum())[position]


def proportional_hazards(analysis: TwoStepAnalysis, transform: str) -> pd.DataFrame:
    if not analysis.schema.is_cox:
        raise NotAvailableError("test_proportional_hazards is for car.phreg.")
    if transform not in ("rank", "identity", "log"):
        raise ValueError(
            f"transform must be 'rank', 'identity' or 'log', not {transform!r}."
        )
    data = analysis.rows("test_proportional_hazards")
    outcome = data.fit_outcome()
    assert isinstance(outcome, Cox)
    times = outcome.sets.times
    if np.ptp(times) == 0 or (transform == "log" and times.min() <= 0):
        raise ValueError(
            "The test needs events at more than one time, and for 'log', none at time "
            "0."
        )
    functions = {
        "rank": _ranks,
        "identity": lambda t, _: t,
        "log": lambda t, _: np.log(t),
    }
    scores = outcome.trend_scores(functions[transform])
    influence = np.hstack(
        [
            scores(data.exog[:, p], data.endog[p], p)
            for p in short_chunks(len(data.endog))
        ]
    )
    total = influence.sum(axis=1)
    for by_curve in calibration_influence(
        np.eye(len(total)), scores, data.outcome_steps, data.formula, "HC0"
    ):
        influence += by_curve(slice(None))
    influence -= np.outer(total, outcome.weights) / len(outcome.weights)
    cov = covariance(influence, analysis.sampling)
    terms = analysis.schema.design.term_columns() | {"Overall": list(range(len(total)))}
    df = analysis.df_inference
    found = [hotelling(total[own], cov[np.ix_(own, own)], df) for own in terms.values()]
    return pd.DataFrame(found, pd.Index(list(terms), name="term"))
