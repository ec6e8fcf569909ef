"""Free a mixed model's undetected response from the normal distribution.

The censored likelihood survives dropout, but takes the log as normal under its limit.
Real logs are often skewed, which moves geometric means by several standard errors. The
alternative completes the response as the other models do, from a distribution whose
skew and tails are free, and fits the linear mixed model to that. It takes no account of
why rows are missing, or of a spread that grows with time. So it serves only if the
groups' sizes do not follow their values, and there is no random slope.
"""

from __future__ import annotations

from dataclasses import replace

from ...core._types import FitError
from ..cautions._findings import Fitted
from ..cautions._mixed import dropout_z, shifts_by_free_tail
from ..design._step_one import StepOne
from ..outcomes._mixed_kind import MixedKind
from ..variants._changes import with_step_one
from ._step_two import fit_outcome

_MATERIAL_SHIFT = 0.5  # in standard errors, which takes coverage to 92%
_DROPOUT_Z = 2.0


def with_free_tail(fitted: Fitted) -> Fitted:
    """Return the fit to a completed response if that is better, or else as it is."""
    rows = fitted.rows
    if not rows.spec.checks_gaps or rows.outcome_rows.censored is None:
        return fitted
    resid = fitted.outcome.random_part() + fitted.outcome.residuals()[0]
    if "slope" in rows.extras or dropout_z(resid, rows.extras["groups"]) > _DROPOUT_Z:
        return fitted
    if not shifts_by_free_tail(fitted).max() > _MATERIAL_SHIFT:
        return fitted
    kind = MixedKind(has_censored_likelihood=False)
    spec, schema = replace(rows.spec, kind=kind), replace(rows.schema, kind=kind)
    step_one = StepOne.of(spec, rows.calibration, rows.curves, rows.row_map)
    try:
        completed = with_step_one(replace(rows, spec=spec, schema=schema), step_one)
        return fit_outcome(completed, fitted.choice)
    except FitError:
        return fitted
