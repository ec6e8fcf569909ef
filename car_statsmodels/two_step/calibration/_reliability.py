"""A variable's intraclass correlation, and its curve within and between people.

The intraclass correlation is ``between / (between + within)``, for the variances of a
one-way random-effects model. A person with n samples gives two independent statistics::

    their mean, with the variance between + within / n
    their sum of squares about it, which is within times a chi-squared on n - 1

REML solves the people's weighted scores in the two variances, by Fisher scoring. With
undetected values, the estimate is instead the correlation between pairs of a person's
samples, as `_correlation` finds it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core._covariance import SamplingUnits, covariance
from ...core._types import Array, FitError
from ..limits._censored import regression_of
from ._correlation import Margin, censored_correlation
from ._first_step import FirstStep

# With undetected values, a sample is paired with at most this many of its person's.
_MOST_PARTNERS = 10


class Reliability(NamedTuple):
    """An intraclass correlation, with what its standard error needs."""

    estimate: float
    influence: Array  # of each row, were step 1 known, (rows,)
    # In each row's value, (rows,). With undetected values they are in its log adjusted
    # value, its mean and the errors' shape, (5, rows).
    derivatives: Array


def variance_share(values: Array, people: Array, weights: Array) -> Reliability:
    """Estimate the share of the variance that lies between people, by REML.

    `people` are numbered from 0 with no gaps.
    """
    sizes = np.bincount(people)
    w, means = (np.bincount(people, x) / sizes for x in (weights, values))
    w, deviations = w / w.mean(), values - means[people]
    squares = np.bincount(people, deviations**2)
    within = max(w @ squares / (w @ (sizes - 1)), 1e-12 * values.var())
    between = max(means.var() - within / sizes.mean(), 0.0)
    loading = np.array([np.ones(len(sizes)), 1 / sizes])
    for _ in range(200):  # Fisher scoring
        precision = 1 / (between + within / sizes)
        scaled = (means - (w * precision) @ means / (w @ precision)) * precision
        scores = loading * (scaled**2 - precision + precision**2 / (w @ precision))
        scores[1] += (squares / within - (sizes - 1)) / within
        information = (loading * w * precision**2) @ loading.T
        information[1, 1] += w @ (sizes - 1) / within**2
        step = np.linalg.solve(information, scores @ w)
        if between + step[0] < 0:
            step[:] = (
                -between,
                (scores[1] @ w + information[0, 1] * between) / information[1, 1],
            )
        between, within = between + step[0], max(within + step[1], within / 2)
        if np.abs(step).max() < 1e-10 * (between + within):
            break
    total = between + within
    bread = np.linalg.solve(information, np.array([within, -between]) / total**2)
    influence = bread @ (scores - (scores @ w / w.sum())[:, None]) * w
    # As HC3 does, allow for each person's leverage on the two variances.
    inverse = np.linalg.inv(information)
    leverage = (loading * (inverse @ loading)).sum(axis=0) * precision**2
    leverage += inverse[1, 1] * (sizes - 1) / within**2
    influence /= np.maximum(1 - w * leverage, 0.5)
    slopes = (bread @ loading * scaled * precision / sizes)[people]
    slopes += bread[1] * deviations / within**2
    by_row = (influence / sizes)[people]
    return Reliability(float(between / total), by_row, 2 * w[people] * slopes)


def intraclass_correlation(
    step: FirstStep, people: Array, log: bool, sampling: SamplingUnits | None
) -> tuple[float, float]:
    """Return the adjusted values' intraclass correlation, and its standard error."""
    values, by_points = step.adjusted.values, None
    if step.data.is_censored(0):
        estimate, influence, derivatives = _by_pairs(step, people, log)
        slopes, by_points = derivatives[0], derivatives[1:]
    else:
        measured = np.log(values) if log else values
        estimate, influence, slopes = variance_share(
            measured, people, step.data.weights
        )
        slopes = slopes * (1.0 if log or step.curve.additive else values)
    influence = influence + step.influence_on_statistic(slopes, by_points, "HC3")
    return estimate, float(np.sqrt(covariance(influence[None], sampling)[0, 0]))


def _by_pairs(step: FirstStep, people: Array, log: bool) -> Reliability:
    """Correlate pairs of a person's samples, which allows for undetected values."""
    order, sizes = people.argsort(kind="stable"), np.bincount(people)
    size, start = sizes[people[order]], (sizes.cumsum() - sizes)[people[order]]
    pairs = []
    for gap in range(1, min(sizes.max(), _MOST_PARTNERS + 1)):
        at = np.flatnonzero(size > gap)
        pairs.append([order[at], order[start[at] + (at - start[at] + gap) % size[at]]])
    a, b = np.hstack(pairs)
    weights, nobs = step.data.weights[a] / np.bincount(a)[a], len(people)
    margins = [Margin.of(step, rows, log) for rows in (a, b)]
    estimate, influence, (by_a, by_b) = censored_correlation(
        margins, weights / weights.sum()
    )
    derivatives = [
        np.bincount(a, x, nobs) + np.bincount(b, y, nobs) for x, y in zip(by_a, by_b)
    ]
    by_row = np.bincount(a, influence, nobs)
    return Reliability(max(estimate, 0.0), by_row, np.array(derivatives))


def between_less_within(
    step: FirstStep, sampling: SamplingUnits
) -> tuple[Array, Array]:
    """Return how the curve between people differs from that within, and its covariance.

    As in Mundlak's regression, these are the coefficients of each person's mean basis.
    """
    data = replace(step.data, within=False, _cache={})
    # What is constant in each person, as a batch may be, has no curve within them.
    covariates, functions = (
        x[np.abs(x - data.person_means(x)).max(axis=1, initial=0) > 1e-9]
        for x in (data.covariates[1:], step.functions.whole())
    )
    if not (size := len(functions)):
        raise FitError("The confounder does not vary within people.")
    added = data.person_means(np.vstack([covariates, functions]))
    data = replace(data, covariates=np.vstack([data.covariates, added]))
    regression = regression_of(data, step.curve.bases, step.curve.kind)
    tested = slice(len(data.covariates) - size, len(data.covariates))
    # The tested columns are constant in a person, so the leverage is the person's.
    assert data.people is not None
    x, scores = regression.scores(slice(None))
    means, totals = data.person_means(x), np.bincount(data.people, regression.weights)
    leverage = np.einsum("ci,ci->i", regression.gram_inverse @ means, means)
    scores = scores / np.maximum(1 - leverage * totals[data.people], 0.01)
    influence = regression.inverse[tested] @ scores
    return regression.theta[tested], covariance(influence, sampling)
