"""Step 2: the outcome's fit, each row's influence, and the covariance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ..calibration._first_step import Influence
from ..calibration._repeats import Step
from ..calibration._term_moves import Formula
from ..cautions._findings import Fitted
from ..design._model_rows import PreparedRows, predictor_variance
from ..design._points import PointRows
from ..inputs._schema import TwoStepSchema
from ..outcomes._few_clusters import with_cluster_leverages
from ..outcomes._kinds import CovarianceChoice, OutcomeKind, OutcomeRows, Solved
from ..outcomes._sandwich import (
    TwoStepFit,
    step_influences,
    total_influence,
    with_covariance,
)
from ..outcomes._solver import Outcome


def has_clusters(schema: TwoStepSchema) -> bool:
    """Tell whether a model has clusters of its own: its people, or its groups."""
    return _has_repeats(schema) or schema.kind.models_clusters


def _has_repeats(schema: TwoStepSchema) -> bool:
    """Tell whether a person may have several of the outcome's rows."""
    return schema.calibration.repeated is not None and not schema.calibration.average


def choose_covariance(schema: TwoStepSchema, asked: str | None) -> CovarianceChoice:
    """Check the covariance that was asked for, or choose the model's default."""
    weighted, repeated = schema.weights_name is not None, _has_repeats(schema)
    cov_type = schema.kind.cov_type(asked, schema.has_survey, weighted, repeated)
    return CovarianceChoice(cov_type, as_named=asked in ("HC0", "HC1", "CR2"))


class StepTwo(NamedTuple):
    """An outcome model's fit, with a covariance that includes step 1."""

    outcome: Outcome
    sampling: SamplingUnits | None  # the units that the influence is summed in
    influence: Influence
    estimates: TwoStepFit


def solve_step_two(
    kind: OutcomeKind,
    arrays: OutcomeRows,
    steps: Mapping[Any, Step],
    formula: Formula,
    units: SamplingUnits | None,
    choice: CovarianceChoice,
    start: Array | None = None,
) -> StepTwo:
    """Fit an outcome model to some arrays, with a covariance that includes the `steps`.

    The params `start` only shorten the search.
    """
    outcome = kind.fit(arrays, start)
    sampling, notes = kind.units(Solved(arrays, outcome, units, choice))
    cov_type, slopes = choice.cov_type, outcome.score_slopes
    by_steps = step_influences(
        outcome.bread(cov_type), outcome.scores, steps, formula, cov_type, slopes
    )
    if cov_type == "CR2" and sampling is not None:
        estimates, influence = with_cluster_leverages(
            outcome, by_steps, sampling, choice.as_named
        )
    else:
        influence = total_influence(outcome, by_steps, cov_type)
        estimates = with_covariance(outcome, influence, cov_type, sampling)
    solved = Solved(arrays, outcome, sampling, choice)
    cov, cautions, further_notes = kind.checked(solved, estimates.cov)
    estimates = replace(
        estimates,
        cov=cov,
        cautions=cautions,
        notes=notes + further_notes,
        as_named=choice.as_named,
    )
    return StepTwo(outcome, sampling, influence, estimates)


def fit_outcome(
    rows: PreparedRows, choice: CovarianceChoice, start: Array | None = None
) -> Fitted:
    """Run `solve_step_two` on a model's prepared rows."""
    outcome, sampling, influence, estimates = solve_step_two(
        rows.spec.kind,
        rows.outcome_rows,
        rows.step_one.estimated,
        rows.formula,
        rows.units or rows.survey,
        choice,
        start,
    )
    estimates = replace(estimates, scale=dispersion(rows, outcome))
    return Fitted(rows, outcome, choice.cov_type, sampling, influence, estimates)


def dispersion(rows: PreparedRows, outcome: Outcome) -> float:
    """Return the dispersion that the true values would give, were they all detected.

    An averaged response hides some of it, and an averaged predictor adds to it.
    """
    kind, response = rows.spec.kind, rows.schema.response
    is_censored = any(len(x.rows) for x in rows.adjusted.values())
    if kind.undistortable or kind.has_censored_likelihood or not is_censored:
        return outcome.scale
    missed = -outcome.residuals()[1] * predictor_variance(rows, outcome.params)
    at = PointRows([response], rows.columns, rows.adjusted)
    if at.censored:
        linear = outcome.params @ rows.exog + rows.extras.get("offset", 0.0)
        hidden = at.variance(response.numbers(at.columns(response), "The response"))
        missed += hidden / kind.family.variance(kind.family.link.inverse(linear))
    return max(outcome.scale + float(np.average(missed, weights=outcome.weights)), 0.0)
