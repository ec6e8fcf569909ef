"""Where a mixed model's estimates rest on its assumptions: dropout, and a normal tail.

The notes here say what the data chose because of those.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._messages import some
from ...core._types import Array, FitError
from ...exceptions import CARWarning, DetectionLimitWarning
from ...inputs.formulas._names import as_code
from ..calibration._completion import undetected_of
from ..calibration._first_step import FirstStep
from ..curves._curve import LOG
from ..curves._error_model import ErrorModel
from ..limits._censored import CensoredRegression
from ._findings import Fitted, Note

# In standard errors: the shift that draws a warning, and that of the terms it names.
_GRAVE_SHIFT, _NAMED_SHIFT = 1.5, 1.0
MANY_UNDETECTED = 0.1  # the share of responses from which their model matters
# A skew or a log tail weight of this size is far from the normal's, which is 0.
_FAR_FROM_NORMAL = 0.15
_CLEAR_DROPOUT = 3.3  # the z that chance reaches once in 1,000


def dropout_z(resid: Array, units: Array) -> float:
    """Return how clearly the `units` that have fewer rows are higher or lower, as a z.

    Dropout makes them so. `units` numbers each row's group or person, and `resid` are
    the rows' residuals with those units' own effects left in.
    """
    sizes = np.bincount(units)
    levels = np.bincount(units, resid) / sizes
    products = (levels - levels.mean()) * (sizes - sizes.mean())
    return float(abs(products.sum()) / (np.linalg.norm(products) + 1e-300))


def refuse_dropout_within_groups(fitted: Fitted) -> None:
    """Raise an error if people drop out by their values, and have no random effect."""
    rows, people = fitted.rows, fitted.rows.outcome_rows.people
    if not rows.spec.checks_gaps or people is None:
        return
    if people.max() <= rows.extras["groups"].max():  # the groups are the people
        return
    if dropout_z(fitted.outcome.residuals()[0], people) > _CLEAR_DROPOUT:
        assert rows.spec.calibration.repeated is not None
        site, person = (
            ":".join(as_code(factor.name) for factor in factors)
            for factors in (
                rows.spec.outer_groups,
                rows.spec.calibration.repeated.factors,
            )
        )
        remedy = f"groups={[site, person]}"
        if rows.outcome_rows.censored is not None:
            remedy = (
                f"groups={person!r}, and fit(cov_type='CR2', cov_kwds={{'groups': "
                f"{site!r}}})"
            )
        raise FitError(
            "People with fewer rows have higher or lower values, as dropout makes "
            "them. That biases a model in which they have no random intercept. Write "
            f"{remedy}."
        )


def mixed_choices(fitted: Fitted) -> Iterator[Note]:
    """Say how a mixed model differs from the one that was written, and why."""
    spec = fitted.rows.spec
    if spec.chooses_slope and (name := fitted.rows.schema.extras.get("slope")):
        yield Note(
            f"A random slope on {name!r} was added. The groups differ in it, which "
            "would bias the estimates where rows are missing or undetected. "
            "re_formula='~1' leaves it out."
        )
    # `fit._free_tail` gives a model the kind that completes its response.
    if spec.checks_gaps and not spec.kind.has_censored_likelihood:
        yield Note(
            "The response is far from normal, so its undetected values are estimated "
            "from a skewed distribution. That makes the variance between groups a "
            "little too small."
        )


def skewed_undetected_response(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against a normal likelihood for undetected values, if they are skewed."""
    shifts = shifts_by_free_tail(fitted)
    if shifts.max() > _GRAVE_SHIFT:
        schema = fitted.rows.schema
        names = np.array(schema.exog_names, object)[shifts > _NAMED_SHIFT]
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
    those under the calibration's distribution, whose skew and tails are free. Least
    squares turns the gaps into shifts, which are 0 if few are undetected, or that
    distribution is close to normal.
    """
    rows, outcome = fitted.rows, fitted.outcome
    censored, unmoved = rows.outcome_rows.censored, np.zeros(len(rows.exog))
    if not rows.spec.kind.has_censored_likelihood or censored is None:
        return unmoved
    analyte = next(iter(rows.schema.reactions))  # the one that the response reads
    step = rows.step_one.calibrated[analyte]
    if censored.mean() < MANY_UNDETECTED or _is_near_normal(step.errors):
        return unmoved
    # A spread that grows with time would pass for heavy tails, so take it out first.
    means, spreads = outcome.params @ rows.exog, outcome.response_spreads()
    scores = rows.step_one.in_samples((rows.endog - means) / spreads)
    try:
        errors, under_limit = _free_tail(step, scores)
    except FitError:
        return unmoved
    if _is_near_normal(errors):
        return unmoved
    if rows.row_map is not None:
        under_limit = under_limit[rows.row_map.sample_of_row]
    normal = outcome.random_part() + outcome.residuals()[0]
    gaps = np.where(censored, spreads * under_limit - normal, 0.0)
    roots = np.sqrt(outcome.weights)
    change = np.linalg.lstsq((rows.exog * roots).T, gaps * roots, None)[0]
    return np.abs(change) / np.sqrt(outcome.inverse.diagonal())


def _is_near_normal(errors: ErrorModel) -> bool:
    """Tell whether a distribution's skew and tails are close to the normal's."""
    return max(abs(errors.nu), abs(np.log(errors.delta))) < _FAR_FROM_NORMAL


def _free_tail(step: FirstStep, scores: Array) -> tuple[ErrorModel, Array]:
    """Fit the calibration's family to standardized residuals, (samples,).

    An undetected sample has the residual of its limit. Return the distribution, and the
    `scores` with those samples' replaced by their expected values.
    """
    amounts, rows = np.exp(scores), step.adjusted.rows
    limits = np.where(step.data.censored(0), amounts, np.nan)
    data = replace(
        step.data, values=(amounts,), limits=(limits,), within=False, _cache={}
    )
    regression = CensoredRegression(data, step.curve.bases, LOG)
    expected = scores.copy()
    expected[rows] = undetected_of(regression).points().mean(axis=0)
    return regression.errors, expected
