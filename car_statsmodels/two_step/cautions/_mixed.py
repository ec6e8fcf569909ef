"""Where a mixed model's estimates, and not only its errors, rest on its assumptions.

The default errors hold whatever the variances are. So do the estimates, if every group
has the same visits and every response is detected. Otherwise the model fills the gaps
from its random effects and from the normal distribution, which these checks test.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._messages import some
from ...core._types import Array, FitError
from ...core._whitening import less_group_means
from ...exceptions import CARWarning, DetectionLimitWarning, InferenceWarning
from ..calibration._completion import completed_response
from ..calibration._repeats import adjusted_in_rows
from ._findings import Fitted

# Groups have slopes of their own if those vary this many times as much as chance would
# have them, and the excess is this many of its standard errors.
_SLOPES_VARY, _CLEARLY = 1.3, 3.0
_MATERIAL_SHIFT = 1.0  # in standard errors
_MANY_UNDETECTED = 0.1
# A skew or a log tail weight of this size is far from the normal's, which is 0.
_FAR_FROM_NORMAL = 0.15


def omitted_slopes(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against groups' own trends, if leaving them out biases an estimate."""
    rows, arrays = fitted.rows, fitted.rows.outcome_rows
    if not rows.spec.kind.models_clusters or "slope" in arrays.extras:
        return
    is_censored = (
        arrays.censored is not None and arrays.censored.mean() > _MANY_UNDETECTED
    )
    sizes = np.bincount(arrays.extras["groups"])
    if not is_censored and sizes.min() == sizes.max():
        return
    evidence = {
        name: _evidence_of_slopes(fitted, values)
        for name, values in _plain_numbers(fitted).items()
    }
    name = max(evidence, key=evidence.__getitem__, default=None)
    if name is None or evidence[name] < _CLEARLY:
        return
    cause = "undetected values"
    if not is_censored:
        cause, shift = "groups that have fewer rows", 0.0
        extras = {**arrays.extras, "slope": _plain_numbers(fitted)[name]}
        with suppress(FitError):
            refit = rows.spec.kind.fit(arrays._replace(extras=extras))
            shift = _in_errors(fitted, refit.params - fitted.estimates.params).max()
        if shift < _MATERIAL_SHIFT:
            return
    yield InferenceWarning(
        f"The groups have slopes of their own on {name!r}. Together with {cause}, that "
        f"biases the estimates. Add re_formula={'~' + name!r}."
    )


def _plain_numbers(fitted: Fitted) -> dict[str, Array]:
    """Return the undistorted numeric terms that could have a random slope, by name."""
    rows, design = fitted.rows, fitted.rows.schema.design
    return {
        column.name: values
        for column, values in zip(design.columns, rows.exog)
        if column.name in rows.spec.undistorted and column.name not in design.levels
    }


def _evidence_of_slopes(fitted: Fitted, values: Array) -> float:
    """Return the z statistic for the variance of the groups' slopes, or 0 if small.

    With d a column and e the residuals, each less its group's mean, a group's score for
    a slope is ``sum(d e)``. Were there none, its square would have the mean of
    ``sum(d^2 e^2) n / (n - 1)``, whatever the rows' variances.
    """
    weights, groups = fitted.outcome.weights, fitted.rows.extras["groups"]
    both = np.vstack([values, fitted.outcome.residuals()[0]])
    products = less_group_means(both, weights, groups).prod(axis=0) * (weights > 0)
    sizes = np.bincount(groups, weights > 0)
    by_chance = np.bincount(groups, products**2) * sizes / (sizes - 1).clip(1)
    excess = np.bincount(groups, products) ** 2 - by_chance
    if not excess.sum() > (_SLOPES_VARY - 1) * by_chance.sum() + 1e-20 * len(groups):
        return 0.0
    return float(excess.sum() / np.linalg.norm(excess - excess.mean()).clip(1e-300))


def _in_errors(fitted: Fitted, change: Array) -> Array:
    """Return the size of a change in each estimate, in its standard errors."""
    return np.abs(change) / np.sqrt(fitted.estimates.cov.diagonal())


def skewed_undetected_response(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against a normal likelihood for undetected values, if they are skewed.

    Their expected values under the mixed model are compared with those under the
    calibration's distribution, whose skew and tails are free.
    """
    rows, outcome = fitted.rows, fitted.outcome
    censored = rows.outcome_rows.censored
    if not rows.spec.kind.has_censored_likelihood or censored is None:
        return
    (name, (_, per_log)), *_ = rows.schema.reactions.items()
    step = rows.step_one.calibrated[name]
    shape = max(abs(step.errors.nu), abs(np.log(step.errors.delta)))
    if censored.mean() < _MANY_UNDETECTED or shape < _FAR_FROM_NORMAL:
        return
    try:
        free = completed_response(step, list(rows.step_one.in_samples(rows.exog)))
    except FitError:
        return
    at_limits = replace(rows.adjusted[name], values=rows.adjusted[name].dispersed())
    under_limit = (
        adjusted_in_rows(free.adjusted, rows.row_map).linear() - at_limits.linear()
    )
    normal = outcome.params @ rows.exog + outcome.random_part() + outcome.residuals()[0]
    gaps = np.where(censored, rows.endog + per_log * under_limit - normal, 0.0)
    roots = np.sqrt(outcome.weights)
    change = np.linalg.lstsq((rows.exog * roots).T, gaps * roots, None)[0]
    if (shifts := _in_errors(fitted, change)).max() > 1.5 * _MATERIAL_SHIFT:
        names = np.array(rows.schema.exog_names, object)[shifts > _MATERIAL_SHIFT]
        yield DetectionLimitWarning(
            f"A mixed model takes the log of {name!r} as normal under its limit, and "
            f"the detected values are far from normal. That may bias {some(names)} by "
            f"up to {shifts.max():.1f} standard errors. Unless people drop out because "
            "of their values, use car.ols(..., repeated=...), which allows for it."
        )
