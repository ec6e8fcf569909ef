"""Notes on what the data chose in a mixed model, and a check of its normal tail."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._messages import some
from ...core._types import Array, FitError
from ...exceptions import CARWarning, DetectionLimitWarning
from ..calibration._completion import completed_response
from ..calibration._repeats import adjusted_in_rows
from ._findings import Fitted, Note

_MATERIAL_SHIFT = 1.0  # in standard errors
MANY_UNDETECTED = 0.1  # the share of responses from which their model matters
# A skew or a log tail weight of this size is far from the normal's, which is 0.
_FAR_FROM_NORMAL = 0.15


def mixed_choices(fitted: Fitted) -> Iterator[Note]:
    """Say how a mixed model differs from the one that was written, and why."""
    spec = fitted.rows.spec
    if spec.chooses_slope and (name := fitted.rows.schema.extras.get("slope")):
        yield Note(
            f"A random slope on {name!r} was added. The groups differ in it, which "
            "would bias the estimates where rows are missing or undetected. "
            "re_formula='~1' leaves it out."
        )
    if spec.chooses_tail and not spec.kind.has_censored_likelihood:
        yield Note(
            "The response is far from normal, so its undetected values are estimated "
            "from a skewed distribution. That makes the variance between groups a "
            "little too small."
        )


def skewed_undetected_response(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against a normal likelihood for undetected values, if they are skewed."""
    shifts = shifts_by_free_tail(fitted)
    if shifts.max() > 1.5 * _MATERIAL_SHIFT:
        schema = fitted.rows.schema
        names = np.array(schema.exog_names, object)[shifts > _MATERIAL_SHIFT]
        yield DetectionLimitWarning(
            f"The log of {some(schema.reactions)} is far from normal, and this fit "
            "takes it as normal under its limit, to allow for dropout or for people's "
            f"own trends. That may bias {some(names)} by up to {shifts.max():.1f} "
            "standard errors. car.ols(..., repeated=...) allows for the skew and not "
            "for those, so report both."
        )


def shifts_by_free_tail(fitted: Fitted) -> Array:
    """Return how far a skewed tail would move each estimate, in the model's own errors.

    The undetected responses' expected values under the mixed model are compared with
    those under the calibration's distribution, whose skew and tails are free. The
    shifts are 0 if few are undetected, or that distribution is close to normal.
    """
    rows, outcome = fitted.rows, fitted.outcome
    censored, unmoved = rows.outcome_rows.censored, np.zeros(len(rows.exog))
    if not rows.spec.kind.has_censored_likelihood or censored is None:
        return unmoved
    (name, (_, per_log)), *_ = rows.schema.reactions.items()
    step = rows.step_one.calibrated[name]
    shape = max(abs(step.errors.nu), abs(np.log(step.errors.delta)))
    if censored.mean() < MANY_UNDETECTED or shape < _FAR_FROM_NORMAL:
        return unmoved
    try:
        free = completed_response(step, list(rows.step_one.in_samples(rows.exog)))
    except FitError:
        return unmoved
    at_limits = replace(rows.adjusted[name], values=rows.adjusted[name].dispersed())
    under_limit = (
        adjusted_in_rows(free.adjusted, rows.row_map).linear() - at_limits.linear()
    )
    normal = outcome.params @ rows.exog + outcome.random_part() + outcome.residuals()[0]
    gaps = np.where(censored, rows.endog + per_log * under_limit - normal, 0.0)
    roots = np.sqrt(outcome.weights)
    change = np.linalg.lstsq((rows.exog * roots).T, gaps * roots, None)[0]
    return np.abs(change) / np.sqrt(outcome.inverse.diagonal())
