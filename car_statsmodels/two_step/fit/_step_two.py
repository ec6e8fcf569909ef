"""Step 2: the outcome's fit, each row's influence, and the covariance."""

from __future__ import annotations

from dataclasses import replace

from ...core._types import Array
from ..cautions._findings import Fitted
from ..design._model_rows import PreparedRows
from ..design._spread import dispersion
from ..inputs._schema import TwoStepSchema
from ..outcomes._kinds import Covariance
from ..outcomes._sandwich import total_influence, with_covariance


def choose_covariance(schema: TwoStepSchema, asked: str | None) -> Covariance:
    """Check the covariance that was asked for, or choose the model's default."""
    calibration = schema.calibration
    repeated = calibration.repeated is not None and not calibration.average
    weighted = schema.weights_name is not None
    cov_type = schema.kind.cov_type(asked, schema.has_survey, weighted, repeated)
    return Covariance(cov_type, as_named=asked in ("HC0", "HC1"))


def fit_outcome(
    rows: PreparedRows, covariance: Covariance, start: Array | None = None
) -> Fitted:
    """Fit the outcome model, with a covariance that includes step 1.

    The params `start` only shorten the search.
    """
    kind, arrays = rows.spec.kind, rows.outcome_rows
    cov_type, as_named = covariance
    outcome = kind.fit(arrays, start)
    sampling, notes = kind.units(arrays, outcome, rows.units or rows.survey, covariance)
    influence = total_influence(
        outcome, rows.step_one.estimated, rows.formula, cov_type
    )
    fit = with_covariance(outcome, influence, cov_type, sampling)
    cov, cautions, further_notes = kind.checked(
        arrays, outcome, fit.cov, sampling, covariance
    )
    fit = replace(
        fit,
        cov=cov,
        scale=dispersion(rows, outcome),
        cautions=cautions,
        notes=notes + further_notes,
        floor=not as_named,
    )
    return Fitted(rows, outcome, cov_type, sampling, influence, fit)
