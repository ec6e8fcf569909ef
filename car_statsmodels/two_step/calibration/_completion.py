"""From the curves to the adjusted values, and the points of the undetected ones.

An undetected value is known only to lie under its limit. It is *completed* by 16
points, which are quantiles of its distribution given that. The distribution is that of
its normal score z, which step 1 makes standard normal:

- A predictor's z is conditioned on the scores of the other distorted predictors, and in
  some models on its person's other samples. `_joint_scores` gives the resulting mean
  and standard deviation, called `centre` and `spread`.
- A response gets a second censored regression, which has the predictors in it too.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...core._types import Array
from ...core._whitening import less_fit, with_constant
from ..curves._curve import MAGNITUDE, Curve
from ..curves._rows import CalibrationData
from ..limits._censored import CensoredRegression
from ..limits._joint_scores import conditional_scores
from ..limits._undetected import Undetected, point_orders
from ._first_step import FirstStep

# Beyond this many variables, each is completed without the others.
MOST_CONDITIONED = 30


def apply_curves(
    data: CalibrationData,
    curves: Sequence[Curve],
    together: Iterable[int] | None = None,
    people: Array | None = None,
) -> list[FirstStep]:
    """Adjust each variable in the rows that have it, and give censored rows points.

    The variables `together` are conditioned on each other, and with `people` so are a
    person's samples. By default the variables and their correlations are those
    that the curves recorded when they were first applied.
    """
    if people is not None and people.max() + 1 == len(people):
        people = None
    steps = [FirstStep(curve, data, v) for v, curve in enumerate(curves)]
    if recorded := together is None:
        together = [v for v, curve in enumerate(curves) if curve.is_conditioned]
    censored = {v for v in range(len(steps)) if steps[v].data.is_censored(0)}
    joint = [
        v for v in together or () if curves[v].kind != MAGNITUDE and steps[v].data.nobs
    ]
    if len(joint) > MOST_CONDITIONED or not censored & set(joint):
        joint = []
    if not recorded:
        _choose_orders(steps, censored, people)
    for group in [joint, *([v] for v in sorted(censored - set(joint)))]:
        if group:
            _complete(steps, group, data, people, recorded)
    return steps


def _choose_orders(
    steps: list[FirstStep], censored: set[int], people: Array | None
) -> None:
    """Give each censored variable its own order of points, chosen from its data.

    With `people`, room is left between them for each of a person's samples.
    """
    new = [v for v in censored if steps[v].errors.correlations is None]
    if len(new) > 1:
        new.sort(key=lambda v: steps[v].normal_scores()[0].mean())
    samples = 1 if people is None else int(np.bincount(people).max())
    spacing = min(samples, max(len(point_orders()) // max(len(new), 1), 1))
    for rank, step in enumerate(steps[v] for v in new):
        errors = replace(step.errors, order=rank * spacing)
        step.curve = replace(step.curve, errors=errors)


def _complete(
    steps: list[FirstStep],
    group: Sequence[int],
    data: CalibrationData,
    people: Array | None,
    recorded: bool,
) -> None:
    """Replace the `steps` of one group of variables by completed ones."""
    masks = [data.present(v) for v in group]  # the rows that have each variable
    scores = np.full((len(group), len(masks[0])), np.nan)
    censored, weights = np.zeros(scores.shape, bool), np.zeros(len(masks[0]))
    predicted = [_predicted(steps[v], people) for v in group]
    for g, (v, rows) in enumerate(zip(group, masks)):
        scores[g, rows], censored[g, rows] = predicted[g].normal_scores()
        weights[rows] = steps[v].data.weights
    known = None
    if recorded and len(group) > 1:
        known = np.array([steps[v].errors.correlations[group] for v in group])  # type: ignore[index]
    joint = conditional_scores(scores, censored, weights, people, known)
    if known is None and people is None:
        # New rows start from the correlation. So must these, or a point that lies at a
        # quantile's cut could fall on its other side in `predict`.
        joint = conditional_scores(scores, censored, weights, None, joint.correlation)
    for g, (v, rows) in enumerate(zip(group, masks)):
        step, correlations = steps[v], np.full(len(steps), np.nan)
        correlations[group] = joint.correlation[g]
        errors = replace(step.errors, correlations=correlations)
        order = g if errors.order is None else errors.order
        undetected = _undetected(
            predicted[g], joint.centre[g, rows], joint.spread[g, rows], order, people
        )
        curve = replace(step.curve, errors=errors)
        regression = None if predicted[g] is step else step.regression
        steps[v] = step.with_undetected(curve, undetected, regression)


def _predicted(step: FirstStep, people: Array | None) -> FirstStep:
    """Return the step whose means and errors place a variable's undetected values."""
    data = step.data
    is_within = people is not None and data.within and data.completes_within
    return step.predicted_within() if is_within and data.is_censored(0) else step


def _undetected(
    step: FirstStep, centre: Array, spread: Array, order: int, people: Array | None
) -> Undetected | None:
    """Describe a variable's censored rows, if it has any."""
    target, censored = step.data.target(0, step.curve.kind)
    if not len(rows := np.flatnonzero(censored)):
        return None
    limits, means, orders = target[rows], step.means[rows], np.full(len(rows), order)
    if people is not None:  # a person's samples are averaged, so each has its own order
        # Samples tie if their confounders do, and the other variables then decide.
        ranked = np.lexsort((centre[rows], (limits - means).round(9), people[rows]))
        person = people[rows][ranked]
        orders[ranked] += np.arange(len(rows)) - person.searchsorted(person)
    return Undetected(
        rows, limits, means, step.errors, centre[rows], spread[rows], orders
    )


def tell_of_undetected(steps: Sequence[FirstStep], columns: Array) -> Array:
    """Mark the (columns, samples) that predict some `steps` beyond their covariates."""
    data = steps[0].data
    given = with_constant(data.covariates[1:], data.weights)
    values = np.array([step.adjusted.linear() for step in steps])
    errors, left = (less_fit(x, given, data.weights) for x in (values, columns))
    products = np.abs(left @ errors.T) / np.linalg.norm(errors, axis=1)
    correlations = products.max(axis=1) / (np.linalg.norm(left, axis=1) + 1e-300)
    is_new = left.std(axis=1) > 1e-6 * columns.std(axis=1)
    return is_new & (correlations > max(0.1, 5 / data.nobs**0.5))


def completed_response(step: FirstStep, predictors: Sequence[Array]) -> FirstStep:
    """Give a censored response its points, from a regression on the predictors too.

    Points that were not conditioned on the `predictors`' columns would flatten every
    slope. The curve stays as it is.
    """
    data, curve = step.data, step.curve
    covariates = with_constant([*data.covariates[1:], *predictors], data.weights)
    conditioned = replace(data, covariates=covariates, within=False)
    regression = CensoredRegression(conditioned, curve.bases, curve.kind)
    return step.with_undetected(curve, undetected_of(regression), regression)


def undetected_of(regression: CensoredRegression) -> Undetected:
    """Describe a regression's censored rows, conditioned on its regressors alone."""
    rows = np.flatnonzero(regression.censored)
    return Undetected(
        rows,
        regression.target[rows],
        regression.means[rows],
        regression.errors,
        np.zeros(len(rows)),
        np.ones(len(rows)),
        np.full(len(rows), -1),
    )
