"""Predictors of undetected values that the calibration's covariates lack."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._messages import some
from ...core._types import Array
from ...core._whitening import less_fit, with_constant
from ...exceptions import CARWarning, DetectionLimitWarning
from ..calibration._first_step import FirstStep
from ._findings import Fitted
from ._terms import correlation_of

_SUBGROUP = "the column that defines this subgroup"


def unconditioned_covariates(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution if undetected values are not conditioned on a covariate or subgroup."""
    rows = fitted.rows
    censored = [
        s for s in rows.censored_predictors.values() if s.curve.undetected > 0.1
    ]
    terms = {":".join(term) for term in rows.spec.default_given}
    terms -= set(rows.schema.calibration.given)
    candidates = [
        (column.term, rows.step_one.in_samples(x))
        for column, x in zip(rows.schema.design.columns, rows.exog)
        if censored and column.parts and column.term in terms
    ]
    if censored and rows.used is not None:
        candidates.append((_SUBGROUP, rows.step_one.in_samples(1.0 * rows.used)))
    if not candidates:
        return
    columns = np.array([x for _, x in candidates])
    errors = _unexplained(
        np.array([s.adjusted.linear() for s in censored]), censored[0]
    )
    lacking = {
        term
        for (term, whole), x in zip(candidates, _unexplained(columns, censored[0]))
        if x.std() > 1e-6 * whole.std()
        and max(abs(correlation_of(x, e)) for e in errors) > max(0.1, 5 / len(x) ** 0.5)
    }
    if lacking:
        named = some(sorted(lacking)).replace(repr(_SUBGROUP), _SUBGROUP)
        yield DetectionLimitWarning(
            f"given= lacks {named}, which the exposure depends on. "
            "Undetected values are then estimated without it, which biases the "
            "estimates. Add it to given=, or put it in the fit's formula and leave "
            "given= out."
        )


def _unexplained(columns: Array, step: FirstStep) -> Array:
    """Residualize some (columns, samples) on a step's covariates."""
    data = step.data
    return less_fit(
        columns, with_constant(data.covariates[1:], data.weights), data.weights
    )
