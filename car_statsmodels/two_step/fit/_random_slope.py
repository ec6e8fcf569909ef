"""Give a mixed model the random slope that its estimates need.

The default errors hold whatever the random effects are. So do the estimates, if every
group has the same visits and every response is detected. Otherwise the model fills the
gaps from its random effects, and groups' own trends bias it unless they are in it.

So where there are gaps, find the predictor whose slope varies most clearly between the
groups, and refit with that slope random. Keep the refit if it moves an estimate.
Neither step reads a p-value of the user's terms, or depends on their covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real

import numpy as np

from ...core._types import Array, FitError
from ...core._whitening import less_group_means
from ...inputs.tables._categories import Categories
from ..cautions._findings import Fitted
from ..cautions._mixed import MANY_UNDETECTED
from ..design._model_rows import PreparedRows
from ._step_two import fit_outcome

# Slopes are tried if they vary this many times as much as chance would have them, and
# the excess is this many of its standard errors. The bar is low because a slope that
# is not needed does no harm.
_SLOPES_VARY, _LEAST_Z = 1.3, 1.3
_MATERIAL_SHIFT = 1 / 3  # in standard errors, which takes coverage to 94%


def with_needed_slope(fitted: Fitted) -> Fitted:
    """Return the fit with a random slope if it needs one, and otherwise as it is."""
    rows = fitted.rows
    if not rows.spec.chooses_slope or "slope" in rows.extras or not _has_gaps(rows):
        return fitted
    candidates = dict(_candidates(rows))
    z = {name: _evidence_of_slopes(fitted, x) for name, x in candidates.items()}
    name = max(z, key=z.__getitem__, default=None)
    if name is None or z[name] < _LEAST_Z:
        return fitted
    schema = replace(rows.schema, extras=rows.schema.extras | {"slope": name})
    sloped = replace(
        rows, schema=schema, extras=rows.extras | {"slope": candidates[name]}
    )
    try:
        refit = fit_outcome(sloped, fitted.choice)
    except FitError:  # too few rows to tell the slopes from the errors
        return fitted
    shifts = np.abs(refit.outcome.params - fitted.outcome.params)
    own_errors = np.sqrt(refit.outcome.inverse.diagonal())
    return refit if (shifts > _MATERIAL_SHIFT * own_errors).any() else fitted


def _has_gaps(rows: PreparedRows) -> bool:
    """Tell whether some groups have fewer rows, or many responses are undetected."""
    censored = rows.outcome_rows.censored
    if censored is not None and censored.mean() > MANY_UNDETECTED:
        return True
    return bool(np.ptp(np.bincount(rows.extras["groups"])))


def _candidates(rows: PreparedRows) -> Iterator[tuple[str, Array]]:
    """Yield a name and one number a row for each undistorted factor.

    Time is often a category or a spline, and people's own trends still run along it.
    So categories count by their values, or else by their order, and a spline by its
    variable.
    """
    design = rows.schema.design
    for code in rows.spec.undistorted:
        factor = design.factors[code]
        name = factor.variables[0] if len(factor.variables) == 1 else factor.name
        value = factor.evaluate(rows.columns, code in design.levels)
        if isinstance(value, Categories):
            levels = design.levels[code]
            are_numbers = all(isinstance(level, Real) for level in levels)
            scores = np.array(levels if are_numbers else range(len(levels)), float)
            yield name, scores[value.positions(levels, code)]
        elif value.shape[1] == 1:
            yield factor.name, value[:, 0]
        elif len(factor.variables) == 1 and rows.columns[name].ndim == 1:
            yield name, np.asarray(rows.columns[name], float)


def _evidence_of_slopes(fitted: Fitted, values: Array) -> float:
    """Return the z statistic for the variance of the groups' slopes, or 0 if small.

    With d the `values` and e the residuals, each less its group's mean, a group's score
    for a slope is ``sum(d e)``. Were there none, its square would have the mean of
    ``sum(d^2 e^2) n / (n - 1)``, whatever the rows' variances.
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
