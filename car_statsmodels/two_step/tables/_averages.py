"""The average prediction, with everyone set to each level in turn, and its error.

With the rows' shares p_i, the inverse link g, and row i's design x_il at level l::

    m_l = sum_i p_i g(params @ x_il)

Row i moves m_l in three ways, each of which is (levels, rows):

- `by_covariates`, ``p_i (g_il - m_l)``, since the rows are a sample;
- by step 1 acting on the adjusted predictors in x. With the first, this is `direct`;
- `by_params`, the gradient of m in the params times the row's influence on those.

The covariance is that of their sum, with two changes. The params' own part is the fit's
covariance. And the covariance of `by_covariates` with the outcome's residuals is left
out, since it is zero under the model. Any offset is taken as 0, which gives a rate.

A distorted response may be restated at one confounder. Then m is multiplied by the
curve there, or shifted if it is a log, and the curve's own influence is added.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core._covariance import covariance
from ...core._types import Array, Part
from ...inputs.formulas._factor import Factor
from ...inputs.tables._categories import Value
from ..cautions._findings import Fitted
from ..curves._curve import functions_of
from ..design._formula import FittedFormula
from ..design._points import PointRows, expected_columns
from ..fit._prediction import observed_mean
from ..outcomes._sandwich import step_influences


class Means(NamedTuple):
    """The mean prediction at each of some levels."""

    values: Array  # (levels,)
    cov: Array  # (levels, levels)
    gradient: Array  # in the params, (levels, columns)


class Averages:
    """A fit's mean predictions, with some factors set to each of their `settings`.

    Such a factor is a constant multiplier of its columns, so it is taken out of the
    design, and what is left is the same at every level.
    """

    def __init__(self, fitted: Fitted, settings: dict[str, Array]) -> None:
        self._fitted, rows = fitted, fitted.rows
        self._link, design = rows.spec.kind.family.link, rows.schema.design
        self._shares = rows.weights / rows.weights.sum()
        ones, multipliers, columns = np.ones(len(next(iter(settings.values())))), [], []
        for column in design.columns:
            own = {c: part for c, part in column.parts.items() if c in settings}
            rest = {c: part for c, part in column.parts.items() if c not in settings}
            multipliers.append(ones * replace(column, parts=own).of(settings))
            columns.append(replace(column, parts=rest))
        self._multipliers = np.transpose(multipliers)  # (levels, columns)
        factors = {c: f for c, f in design.factors.items() if c not in settings}
        changed = [c for c, x in enumerate(design.columns) if x.parts.keys() & settings]
        design = replace(design, factors=factors, columns=tuple(columns))

        def value_of(factor: Factor, at: PointRows) -> Value:
            return factor.evaluate(at.columns(factor), factor.code in design.levels)

        exog, adjusted = rows.exog.copy(), rows.adjusted
        for c, x in expected_columns(design, changed, rows.columns, adjusted, value_of):
            exog[c] = x
        schema = replace(rows.schema, design=design)
        self._formula = FittedFormula(
            schema, rows.columns, adjusted, rows.weights, exog, rows.endog
        )

    def _linear(self, exog: Array) -> Array:
        """Return some rows' linear predictors, as (levels, rows)."""
        return (self._multipliers * self._fitted.estimates.params) @ exog

    def _parts(self, exog: Array, endog: Array, part: Part) -> Array:
        """Return some rows' parts of the means, as (levels, rows)."""
        return self._link.inverse(self._linear(exog)) * self._shares[part]

    def estimates(self, at: Array | None) -> Means:
        """Return the means, at the mean distortion or else `at` some confounders.

        As in R's svypredmeans, the outcome's residuals are taken as unrelated to the
        sampling of the covariates. Step 1 is related to both.
        """
        fitted, formula, every = self._fitted, self._formula, slice(None)
        parts = self._parts(formula.exog, formula.endog, every)
        means = parts.sum(axis=1)
        slopes = self._link.inverse_deriv(self._linear(formula.exog)) * self._shares
        gradient = self._multipliers * (slopes @ formula.exog.T)
        by_covariates = parts - np.outer(means, self._shares)
        steps, identity = fitted.rows.step_one.estimated, np.eye(len(means))
        by_steps = step_influences(
            identity, self._parts, steps, formula, fitted.cov_type
        )
        direct = sum((step(every) for step in by_steps), by_covariates)
        if at is not None:
            means, factors, by_curves = self._restated(means, at)
            gradient, by_covariates = factors * gradient, factors * by_covariates
            direct = factors * direct + by_curves
        by_params = gradient @ fitted.influence(every)
        by_residuals = gradient @ fitted.outcome.influence(fitted.cov_type)(every)

        def both_ways(first: Array, second: Array) -> Array:
            """Return the covariance of `first` with `second`, plus its transpose."""
            both = covariance(np.vstack([first, second]), fitted.sampling)
            return both[: len(first), len(first) :] + both[len(first) :, : len(first)]

        cov = gradient @ fitted.estimates.cov @ gradient.T
        cov += both_ways(direct, direct / 2 + by_params)
        return Means(means, cov - both_ways(by_residuals, by_covariates), gradient)

    def _restated(self, means: Array, at: Array) -> tuple[Array, Array, Array]:
        """Put the distortions at one confounder back into the means.

        The other results are the new means' derivatives in the old, (levels, 1), and
        the rows' influence on them by the curves.
        """
        rows, change = self._fitted.rows, 1e-6
        curves = {n: rows.step_one.calibrated[n].curve for n in rows.schema.reactions}
        schema = rows.schema.calibration
        own = {n: at[schema.own_confounders(v)] for v, n in enumerate(schema.distorted)}

        def restated(means: Array, moved: str = "") -> Array:
            distortions = (
                c(own[n]) + (n == moved) * change * (1 if c.additive else c(own[n]))
                for n, c in curves.items()
            )
            return observed_mean(rows.schema, means, distortions)

        influence = np.zeros(1)
        for name, curve in curves.items():
            # Restating a mean multiplies it by the fitted curve at `at`, so the curve's
            # error there enters its variance. Adjusting divides, hence the sign.
            rates = (restated(means) - restated(means, name)) / change
            by_basis = np.outer(rates, functions_of(curve.bases, own[name]))
            step, cov_type = rows.step_one.estimated[name], self._fitted.cov_type
            influence = influence + step.influence(by_basis, rates, cov_type)(
                slice(None)
            )
        factors = restated(means + 1) - restated(means)
        return restated(means), factors[:, None], influence
