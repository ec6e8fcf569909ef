"""Prepared rows that differ from a fit's in one way: rows, covariates or calibration.

Whatever a function does not name stays as it is in the fit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array, FitError
from ...core._whitening import independent_columns
from ...inputs._groupings import first_rows, read_grouping
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._design import Column
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._parsing import Parser, Terms
from ...inputs.formulas._probes import refuse_misspelt_levels, taken
from ...inputs.tables._categories import Categories
from ...inputs.tables._frames import Table
from ...inputs.tables._missing import Dropped
from ..calibration._completion import completed_response, tell_of_undetected
from ..calibration._estimate import estimate_curves
from ..design._common_scale import on_common_scale
from ..design._exposures import exposure_contrasts, exposure_factors
from ..design._first_evaluation import Evaluated, constant_columns, evaluate_formula
from ..design._formula import FittedFormula
from ..design._model_rows import PreparedRows, TwoStepData
from ..design._step_one import StepOne
from ..inputs._repeated import check_one_a_person


def in_subgroup(rows: PreparedRows, used: Array) -> PreparedRows:
    """Fit the outcome to the `used` rows only, and drop columns collinear there."""
    design, exposures = rows.schema.design, exposure_factors(rows)
    if used.sum() <= len(exposure_contrasts(rows)[0]) + 2:
        raise FitError(f"There are only {used.sum()} rows.")
    if rows.spec.kind.event_role == "response" and np.ptp(rows.endog[used]) == 0:
        raise FitError(f"The response is {rows.endog[used][0]:g} in every row.")
    parts = [set(column.parts) for column in design.columns]
    # The exposure's interactions go first, then covariates, and never its own terms.
    expendable = sorted(
        (c for c, codes in enumerate(parts) if codes - exposures),
        key=lambda c: (bool(parts[c] & exposures), len(parts[c]), c),
        reverse=True,
    )
    weights = rows.weights[used] / rows.weights[used].mean()
    kept, redundant = independent_columns(
        rows.exog[:, used], weights, not rows.spec.kind.has_intercept, expendable
    )
    if names := [
        x.name for x, lost in zip(design.columns, redundant) if lost and x.parts
    ]:
        raise FitError(
            f"{some(names)} cannot be estimated here, as when a group has no rows."
        )
    if used.sum() <= kept.sum():
        raise FitError(f"There are {used.sum()} rows for {kept.sum()} coefficients.")
    if not used.all():
        rows = _conditioned_on(rows, used)
        step_one = rows.step_one.with_response_points(
            rows.spec, design, rows.exog, used
        )
        if step_one is not rows.step_one:
            endog = rows.formula.with_values(step_one.adjusted, None)[len(rows.exog)]
            rows = replace(rows, step_one=step_one, endog=endog)
        rows = replace(rows, used=used)
    return with_columns_kept(rows, kept)


def _conditioned_on(rows: PreparedRows, subgroup: Array) -> PreparedRows:
    """Give undetected predictors new points, if being in a `subgroup` tells of them.

    Points from everyone would pull the subgroup towards the rest, and bias its slopes.
    The curves, knots and cuts stay as they are.
    """
    step_one, steps = rows.step_one, rows.often_censored
    if not steps or rows.pools_samples:
        return rows
    is_member = step_one.in_samples(1.0 * subgroup)
    if not tell_of_undetected(list(steps.values()), is_member[None]).item():
        return rows
    predictors = {
        name: step.adjusted.linear()
        for name, step in step_one.calibrated.items()
        if name not in rows.schema.reactions
        and (step.adjusted.additive or step.adjusted.extent[0] > 0)
    }
    completed = {
        name: completed_response(
            step, [is_member, *(x for other, x in predictors.items() if other != name)]
        )
        for name, step in steps.items()
    }
    step_one = replace(step_one, calibrated=step_one.calibrated | completed)
    moved = {name: step_one.adjusted[name] for name in completed}
    formula = rows.formula
    exog = formula.with_changes(formula.with_values(moved, None))[0]
    return replace(rows, step_one=step_one, exog=exog)


def without_rows(rows: PreparedRows, left_out: Array) -> PreparedRows:
    """Give some rows no weight in either step, and choose the bases and cuts anew."""
    used = ~left_out if rows.used is None else rows.used & ~left_out
    if rows.steps:
        keep, data = rows.step_one.in_samples(~left_out), rows.calibration
        variables = rows.schema.calibration.distorted.items()
        curves = estimate_curves(data.narrowed(keep), variables, rows.spline_df)
        curves = on_common_scale(rows.spec, data, curves)
        weights, by_row = data.weights * keep, rows.weights * ~left_out
        # What is left out may have no log, so a harmless value takes its place.
        values = tuple(np.where(keep, x, np.median(x[keep])) for x in data.values)
        data = replace(data, values=values, weights=weights / weights.mean(), _cache={})
        rows = replace(rows, calibration=data, row_weights=by_row / by_row.mean())
        rows = with_step_one(rows, StepOne.of(rows.spec, data, curves, rows.row_map))
    return in_subgroup(rows, used)


def with_columns_kept(rows: PreparedRows, kept: Array) -> PreparedRows:
    """Keep some of the design's columns."""
    if kept.all():
        return rows
    design = rows.schema.design
    design = replace(design, columns=tuple(compress(design.columns, kept)))
    schema = replace(rows.schema, design=design, constant_columns=None)
    return replace(rows, schema=schema, exog=rows.exog[kept])


def with_columns_added(rows: PreparedRows, added: Mapping[str, Array]) -> PreparedRows:
    """Put further predictors, each (rows,), at the end of the design."""
    design, factors = rows.schema.design, list(map(Factor.of_column, added))
    design = replace(
        design,
        factors=design.factors | {f.code: f for f in factors},
        columns=(
            *design.columns,
            *(Column(f.name, f.name, {f.code: 0}) for f in factors),
        ),
    )
    return replace(
        rows,
        schema=replace(rows.schema, design=design, constant_columns=None),
        columns=rows.columns | {name: pd.Series(x) for name, x in added.items()},
        exog=np.vstack([rows.exog, *added.values()]),
    )


def with_covariates(
    rows: PreparedRows, terms: Terms, factors: dict[str, Factor], added: CompleteRows
) -> PreparedRows:
    """Replace a model's covariates by other `terms`, and keep its exposure's."""
    spec, exposures = rows.spec, exposure_factors(rows)
    kept = [term for term in spec.terms if exposures & set(term)]
    # An interaction with the exposure keeps its other part's own term.
    parts = {code for term in kept for code in term}
    kept += [term for term in spec.terms if parts >= set(term) and term not in kept]
    terms = tuple(dict.fromkeys([*kept, *filter(None, terms)]))
    # Covariates' dummies may have stood in for the intercept.
    constant, columns = rows.schema.constant, rows.schema.design.columns
    if constant is not None and not exposures & set(columns[constant.argmax()].parts):
        terms = ((), *filter(None, terms))
    every = spec.factors | factors
    factors = {code: every[code] for term in terms for code in term}
    rows = replace(
        rows,
        spec=replace(spec, terms=terms, factors=factors, drop_cols=()),
        columns=added.columns | rows.columns,
    )
    return _evaluated_again(rows, rows.step_one, added.table, None)


def with_step_one(
    rows: PreparedRows, step_one: StepOne, table: Table | None = None
) -> PreparedRows:
    """Evaluate the formula on other adjusted values, with new knots and cuts."""
    schema = rows.schema
    earlier = Evaluated(schema.design, rows.exog, schema.response, rows.endog, step_one)
    table = Table({}, len(rows.endog), None) if table is None else table
    return _evaluated_again(rows, step_one, table, earlier)


def _evaluated_again(
    rows: PreparedRows, step_one: StepOne, table: Table, earlier: Evaluated | None
) -> PreparedRows:
    """Evaluate the rows' formula on a step 1, and put the results in place."""
    selection = CompleteRows(table, rows.columns, Dropped(), np.ones(len(table), bool))
    baselines = rows.spec.kind.baselines(rows.extras)
    design, exog, response, endog, step_one = evaluate_formula(
        rows.spec, selection, step_one, rows.weights, baselines, earlier=earlier
    )
    constant = constant_columns(design, exog)
    schema = replace(
        rows.schema, design=design, response=response, constant_columns=constant
    )
    return replace(rows, schema=schema, exog=exog, endog=endog, step_one=step_one)


class Resample(NamedTuple):
    """What the outcome is fitted to in one bootstrap sample."""

    exog: Array
    endog: Array
    weights: Array


def resampled(rows: PreparedRows, formula: FittedFormula, times: Array) -> Resample:
    """Repeat step 1 with each row counted some `times`, on the same bases and knots.

    `formula` is that of the rows.
    """
    weights = rows.weights * times
    weights /= weights.mean()
    by_sample = rows.step_one.in_samples(weights)
    calibration = replace(rows.calibration, weights=by_sample / by_sample.mean())
    curves = [step.refitted(calibration.weights) for step in rows.steps]
    step_one = StepOne.of(rows.spec, calibration, curves, rows.row_map)
    exog, endog = formula.with_changes(formula.with_values(step_one.adjusted, weights))
    completed = step_one.with_response_points(rows.spec, formula.design, exog)
    if completed is not step_one:
        endog = formula.with_values(completed.adjusted, weights)[len(exog)]
    return Resample(exog, endog, weights)


def columns_beside(
    data: TwoStepData, factors: Sequence[Factor], parser: Parser
) -> tuple[CompleteRows, Array]:
    """Read further columns in a fit's rows, and mark the rows that have them all.

    A row that lacks one holds another row's values, so that it can be evaluated.
    """
    rows = CompleteRows.of(parser.table, factors, parser.vectors, "drop")
    if not len(rows):
        raise ValueError(f"No row of the fit has them all. {rows.dropped.describe()}")
    refuse_misspelt_levels(factors, rows.columns)
    complete, table = rows.kept, parser.table
    columns = taken(rows.columns, np.maximum(complete.cumsum() - 1, 0))
    if data.averaged_rows is not None and (repeated := data.spec.calibration.repeated):
        people = read_grouping(repeated.factors, data.averaged_rows[0], "repeated")
        present = Categories(people.codes[complete], people.levels, False)
        check_one_a_person(present, rows.columns)
        order = np.argsort(~complete, kind="stable")
        chosen = order[first_rows(people.codes[order])]
        columns, complete = taken(columns, chosen), complete[chosen]
        table = table.narrowed(chosen)
    return CompleteRows(table, columns, rows.dropped, complete), complete
