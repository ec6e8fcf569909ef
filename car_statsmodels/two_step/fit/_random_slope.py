"""Give a mixed model the random slope that its estimates need.

The default errors hold whatever the random effects are. So do the estimates, if every
group has as many rows and every response is detected. Otherwise the model fills the
gaps from its random effects, and groups' own trends bias it unless they are in it.

So where there are gaps, score tests find the predictors whose slopes vary between the
groups. Each is tried as a random slope, and the best by AIC is kept if it moves an
estimate. No step reads a p-value of the user's terms, or depends on ``cov_type``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from ...core._types import Array, FitError
from ...core._whitening import less_group_means
from ...inputs._groupings import unlike_first
from ...inputs.tables._categories import Categories
from ..cautions._findings import Fitted
from ..cautions._mixed import MANY_UNDETECTED
from ..design._model_rows import PreparedRows
from ._step_two import fit_outcome

# Slopes are tried if they vary this many times as much as chance would have them, and
# the excess is this many of its standard errors. The bar is low because a slope that
# is not needed does no harm.
_SLOPES_VARY, _LEAST_Z = 1.3, 1.3
_MOST_TRIED = 4
_MOST_VISITS = 60  # more levels than this are no visits
_MATERIAL_SHIFT = 1 / 3  # in standard errors, which takes coverage to 94%


class Candidate(NamedTuple):
    """A column that could have a random slope."""

    name: str
    values: Array  # (rows,)
    estimated: int = 0  # the parameters that were fitted to make it


def with_needed_slope(fitted: Fitted) -> Fitted:
    """Return the fit with a random slope if it needs one, and otherwise as it is."""
    rows = fitted.rows
    if not rows.spec.chooses_slope or "slope" in rows.extras or not _has_gaps(rows):
        return fitted
    scored = [(_evidence_of_slopes(fitted, x.values), x) for x in _candidates(fitted)]
    scored.sort(key=lambda pair: -pair[0])
    tried = [x for z, x in scored[:_MOST_TRIED] if z > _LEAST_Z]
    if not tried:
        return fitted
    best = min(tried, key=partial(_half_aic, rows)) if len(tried) > 1 else tried[0]
    try:
        refit = fit_outcome(_with_slope(rows, best), fitted.choice)
    except FitError:  # too few rows to tell the slopes from the errors
        return fitted
    shifts = np.abs(refit.outcome.params - fitted.outcome.params)
    own_errors = np.sqrt(refit.outcome.inverse.diagonal())
    return refit if (shifts > _MATERIAL_SHIFT * own_errors).any() else fitted


def _with_slope(rows: PreparedRows, slope: Candidate) -> PreparedRows:
    """Return the rows of the model that has a random slope on a candidate."""
    schema = replace(rows.schema, extras=rows.schema.extras | {"slope": slope.name})
    return replace(rows, schema=schema, extras=rows.extras | {"slope": slope.values})


def _half_aic(rows: PreparedRows, slope: Candidate) -> float:
    """Fit a candidate's model, and score it up to a constant. Lower is better."""
    try:
        outcome = rows.spec.kind.fit(_with_slope(rows, slope).outcome_rows)
    except FitError:
        return np.inf
    return outcome.restricted_loss() + slope.estimated


def _has_gaps(rows: PreparedRows) -> bool:
    """Tell whether some groups have fewer rows, or many responses are undetected."""
    censored = rows.outcome_rows.censored
    if censored is not None and censored.mean() > MANY_UNDETECTED:
        return True
    return bool(np.ptp(np.bincount(rows.extras["groups"])))


def _candidates(fitted: Fitted) -> Iterator[Candidate]:
    """Yield the undistorted factors as columns of numbers.

    Time is often a category, a spline or a set of dummies, and people's own trends
    still run along it.
    """
    rows, design, dummies = fitted.rows, fitted.rows.schema.design, {}
    for code in rows.spec.undistorted:
        factor = design.factors[code]
        name = factor.variables[0] if len(factor.variables) == 1 else factor.name
        value = factor.evaluate(rows.columns, code in design.levels)
        if isinstance(value, Categories):
            levels = design.levels[code]
            level_of_row = value.positions(levels, code)
            if all(isinstance(level, Real) for level in levels):
                yield Candidate(name, np.array(levels, float)[level_of_row])
            else:
                yield from _scored_levels(fitted, name, level_of_row)
        elif value.shape[1] == 1:
            yield Candidate(factor.name, value[:, 0])
            if np.isin(value, (0, 1)).all() and _varies_within(rows, value[:, 0]):
                dummies[factor.name] = value[:, 0]
        elif len(factor.variables) == 1 and rows.columns[name].ndim == 1:
            yield Candidate(name, np.asarray(rows.columns[name], float))
    if len(dummies) > 1 and np.sum(list(dummies.values()), axis=0).max() == 1:
        numbered = np.arange(1, len(dummies) + 1) @ np.array(list(dummies.values()))
        numbered = np.unique(numbered, return_inverse=True)[1]
        yield from _scored_levels(fitted, " + ".join(dummies), numbered)


def _varies_within(rows: PreparedRows, values: Array) -> bool:
    """Tell whether a column differs between the rows of some group."""
    return bool(unlike_first(rows.extras["groups"], values).any())


def _scored_levels(
    fitted: Fitted, name: str, level_of_row: Array
) -> Iterator[Candidate]:
    """Yield the ways to put along a line some levels that are not numbers.

    They may be out of time's order, as "week 12" and "week 4" are. So beside their own
    order, try the one in which they lose their rows, and the direction in which the
    groups' residuals differ most.
    """
    if not _varies_within(fitted.rows, level_of_row):
        return
    yield Candidate(name, 1.0 * level_of_row)
    if not 2 < (levels := level_of_row.max() + 1) <= _MOST_VISITS:
        return
    by_dropout = stats.rankdata(-np.bincount(level_of_row)) - 1
    if np.ptp(by_dropout) and (by_dropout != np.arange(levels)).any():
        yield Candidate(name, by_dropout[level_of_row])
    scores = _leading_direction(fitted, level_of_row)
    yield Candidate(name, scores[level_of_row], estimated=levels - 2)


def _leading_direction(fitted: Fitted, level_of_row: Array) -> Array:
    """Return the first principal axis of the groups' residuals by level, (levels,).

    It is scaled to run from 0 to 1.
    """
    groups, outcome = fitted.rows.extras["groups"], fitted.outcome
    resid = less_group_means(outcome.residuals()[0][None], outcome.weights, groups)[0]
    sums, counts = (
        sparse.coo_array((x, (groups, level_of_row))).tocsr()
        for x in (resid, outcome.weights)
    )
    products = (sums.T @ sums).toarray() / (counts.T @ counts).toarray().clip(1)
    axis = np.linalg.eigh(products)[1][:, -1]
    axis *= np.copysign(1, axis[-1] - axis[0])
    return (axis - axis.min()) / (np.ptp(axis) + 1e-300)


def _evidence_of_slopes(fitted: Fitted, values: Array) -> float:
    """Return the z statistic for the variance of the groups' slopes, or 0 if small.

    With d the `values` and e the residuals, each less its group's mean, a group's score
    for a slope is ``sum(d e)``. Were there none, its square would have about the mean
    of ``sum(d^2 e^2) n / (n - 1)``, even if the rows' variances differ.
    """
    weights, groups = fitted.outcome.weights, fitted.rows.extras["groups"]
    both = np.vstack([values, fitted.outcome.residuals()[0]])
    d, e = less_group_means(both, weights, groups)
    if not d.std() > 1e-9 * values.std():  # it is constant within groups
        return 0.0
    products, sizes = d * e, np.bincount(groups)
    by_chance = np.bincount(groups, products**2) * sizes / (sizes - 1).clip(1)
    excess = np.bincount(groups, products) ** 2 - by_chance
    if not excess.sum() > (_SLOPES_VARY - 1) * by_chance.sum():
        return 0.0
    return float(excess.sum() / np.linalg.norm(excess - excess.mean()).clip(1e-300))
