"""Adjusted means: the average prediction, with everyone set to each level in turn."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import NotAvailableError, some
from ...core._covariance import covariance
from ...core._types import Array
from ...inputs._groupings import named_levels
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import as_names, spelled
from ...inputs.tables._categories import Value
from ...post._tables import Source, TermNotes, means_table, response_log_unit
from ..cautions._findings import Fitted
from ..curves._curve import functions_of
from ..design._formula import FittedFormula
from ..design._model_rows import PreparedRows
from ..design._points import PointRows, expected_columns
from ..fit._analysis import TwoStepAnalysis
from ..fit._prediction import observed_mean
from ..fit._step_two import fit_outcome
from ..outcomes._sandwich import step_influences


def marginal_means(
    analysis: TwoStepAnalysis, variables: Any, at: Any, alpha: float, use_t: bool
) -> pd.DataFrame:
    """Tabulate the adjusted mean at each level of each variable."""
    schema, rows = analysis.schema, analysis.rows("marginal_means")
    if not schema.kind.predicts_mean:
        raise NotAvailableError(
            "Cox and matched models have no baseline, so they predict no mean. Their "
            "ratios are in tidy() and quantile_table()."
        )
    if at is not None and not schema.reactions:
        raise ValueError("at= restates a distorted response, and this one is not.")
    if not (names := as_names(variables)):
        raise ValueError("variables is empty: name some of the formula's predictors.")
    stated = (
        None
        if at is None
        else analysis.calibration.one_confounder(at, list(schema.reactions))
    )
    fitted, tables = fit_outcome(rows, analysis.refit_covariance), {}
    logged = response_log_unit(schema) if schema.kind.is_linear else None
    link = "log" if logged else "logit" if schema.kind.is_binary else "identity"
    unit = logged or 1.0
    for name in names:
        labels, counts, settings = _levels(rows, name)
        means, variances, gradient = _Averages(fitted, settings).estimates(stated)
        df = fitted.estimates.df_of(gradient, fitted.df) if use_t else None
        index = pd.Index(labels, name="level")
        table = means_table(unit * means, unit**2 * variances, index, alpha, df, link)
        tables[name] = table.assign(nobs=counts)
    table = pd.concat(tables, names=["variable"])
    measure = {"log": "geometric mean", "logit": "prevalence"}.get(link, "mean")
    measure = "rate" if "exposure" in schema.extras else measure
    table.attrs = {"measure": f"Adjusted {measure}", "means": link, "alpha": alpha}
    table.attrs["terms"] = TermNotes().with_source(Source(analysis.df_inference))
    table.attrs["at"] = None if stated is None else stated[~np.isnan(stated)].tolist()
    return table


def _levels(
    rows: PreparedRows, name: str
) -> tuple[list[str], list[int], dict[str, Array]]:
    """Return a variable's levels, their counts, and its factors' values at each."""
    design = rows.schema.design
    read = sorted({v for factor in design.factors.values() for v in factor.variables})
    name = spelled(name, [*read, *design.factors])
    variables = design.factors[name].variables if name in design.factors else (name,)
    readers = [f for f in design.factors.values() if set(f.variables) & set(variables)]
    if not readers:
        raise ValueError(
            f"{name!r} is not among the formula's predictors, which are "
            f"{some(read, 12)}. Add it to the formula."
        )
    first, *others = readers
    if any(f.variables != variables for f in readers):
        raise ValueError(
            f"{name!r} is combined with other columns in "
            f"{some(f.name for f in readers)}. Name that term if it makes groups, or "
            "write an interaction with ':'."
        )
    points = PointRows(readers, rows.columns, rows.adjusted)
    columns = points.columns(first)
    values = {f.code: f.evaluate(columns, f.code in design.levels) for f in readers}
    coded = design.coded(values)
    if first.code in design.levels and not others:
        groups = enumerate(design.levels[first.code])
        levels = [(str(level), coded[first.code] == g) for g, level in groups]
    elif set(variables) & set(rows.adjusted) or len(variables) > 1:
        raise ValueError(
            f"{name!r} is an amount, so it has no levels. Fit a model in which "
            f"quantiles({name}, 4) is its only term, or see dose_response()."
        )
    else:
        levels = named_levels([Factor.of_column(variables[0])], columns, name)
    labels, masks = zip(*levels)
    shares = points.shares(first) if rows.is_split else points.fractions
    counts = [round(np.sum(shares * mask)) for mask in masks]
    examples = [mask.argmax() for mask in masks]
    labels = [label.removesuffix(".0") for label in labels]
    return labels, counts, {code: value[examples] for code, value in coded.items()}


class _Averages:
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

    def _parts(self, exog: Array, endog: Array, part: slice) -> Array:
        """Return some rows' parts of the means, as (levels, rows)."""
        return self._link.inverse(self._linear(exog)) * self._shares[part]

    def estimates(self, at: Array | None) -> tuple[Array, Array, Array]:
        """Return the means, their variances, and their gradient in the params.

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

        def covariances(first: Array, second: Array) -> Array:
            both = covariance(np.vstack([first, second]), fitted.sampling)
            return both.diagonal(len(first))

        variances = (gradient @ fitted.estimates.cov * gradient).sum(axis=1)
        variances += covariances(direct, direct + 2 * by_params)
        return means, variances - 2 * covariances(by_residuals, by_covariates), gradient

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
            # The curve at `at` moves a mean as it would one more row, in reverse.
            rates = (restated(means) - restated(means, name)) / change
            by_basis = np.outer(rates, functions_of(curve.bases, own[name]))
            step, cov_type = rows.step_one.estimated[name], self._fitted.cov_type
            influence = influence + step.influence(by_basis, rates, cov_type)(
                slice(None)
            )
        factors = restated(means + 1) - restated(means)
        return restated(means), factors[:, None], influence
