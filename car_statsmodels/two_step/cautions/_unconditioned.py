"""Predictors of undetected values that the calibration's covariates lack."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._messages import some
from ...exceptions import CARWarning, DetectionLimitWarning
from ..calibration._completion import tell_of_undetected
from ._findings import Fitted

_SUBGROUP = "the column that defines this subgroup"


def unconditioned_covariates(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution if undetected values are not conditioned on a covariate or subgroup."""
    rows = fitted.rows
    censored = list(rows.often_censored.values())
    terms = {":".join(term) for term in rows.spec.default_given}
    terms -= set(rows.schema.calibration.given)
    candidates = [
        (column.term, rows.step_one.in_samples(x))
        for column, x in zip(rows.schema.design.columns, rows.exog)
        if censored and column.parts and column.term in terms
    ]
    if censored and rows.used is not None and rows.pools_samples:
        candidates.append((_SUBGROUP, rows.step_one.in_samples(1.0 * rows.used)))
    if not candidates:
        return
    columns = np.array([x for _, x in candidates])
    tells = tell_of_undetected(censored, columns)
    lacking = {term for (term, _), lacks in zip(candidates, tells) if lacks}
    if lacking:
        named = some(sorted(lacking)).replace(repr(_SUBGROUP), _SUBGROUP)
        yield DetectionLimitWarning(
            f"given= lacks {named}, which the exposure depends on. "
            "Undetected values are then estimated without it, which biases the "
            "estimates. Add it to given=, or put it in the fit's formula and leave "
            "given= out."
        )
