"""A fit's calibrated rows under other covariates, or with fewer design columns.

The calibration, the exposure's terms and their cut points stay those of the fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._messages import some
from ...core._types import Array, FitError
from ...core._whitening import whitening
from ...inputs._groupings import first_rows, read_grouping
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._mixture import member_name
from ...inputs.formulas._parsing import Parser, Terms
from ...inputs.formulas._probes import taken
from ...inputs.tables._categories import Categories
from ...inputs.tables._missing import Dropped
from ..inputs._repeated import check_one_a_person
from ._first_evaluation import constant_columns, evaluate_design, fit_factors
from ._model_rows import TwoStepData


def exposure_factors(data: TwoStepData) -> set[str]:
    """Return the codes of the distorted factors, and of a mixture's members."""
    scored = {code for code in data.spec.factors if member_name(code)}
    return set(data.spec.distorted) | scored


def columns_beside(
    data: TwoStepData, factors: Sequence[Factor], parser: Parser
) -> tuple[CompleteRows, Array]:
    """Read further columns in a fit's rows, and mark the rows that have them all.

    A row that lacks one holds another row's values, so that it can be evaluated.
    """
    rows = CompleteRows.of(parser.table, factors, parser.vectors, "drop")
    if not len(rows):
        raise ValueError(f"No row of the fit has them all. {rows.dropped.describe()}")
    complete, table = rows.kept, parser.table
    columns = taken(rows.columns, np.maximum(complete.cumsum() - 1, 0))
    if data.averaged_rows is not None and (repeated := data.spec.calibration.repeated):
        people = read_grouping(repeated.factors, data.averaged_rows[0], "repeated")
        present = Categories(people.codes[complete], people.levels, False)
        check_one_a_person(present, rows.columns)
        order = np.argsort(~complete, kind="stable")
        chosen = order[first_rows(people.codes[order])]
        columns, complete, table = (
            taken(columns, chosen),
            complete[chosen],
            table.narrowed(chosen),
        )
    return CompleteRows(table, columns, rows.dropped, complete), complete


def with_covariates(
    data: TwoStepData, terms: Terms, factors: dict[str, Factor], added: CompleteRows
) -> TwoStepData:
    """Keep a model's terms of the exposure, and put other terms for the rest."""
    spec, exposures = data.spec, exposure_factors(data)
    kept = [term for term in spec.terms if exposures & set(term)]
    # An interaction with the exposure keeps its other part's own term.
    parts = {code for term in kept for code in term}
    kept += [term for term in spec.terms if parts >= set(term) and term not in kept]
    terms = tuple(dict.fromkeys([*kept, *filter(None, terms)]))
    every = spec.factors | factors
    spec = replace(
        spec,
        terms=terms,
        factors={code: every[code] for term in terms for code in term},
        drop_cols=(),
    )
    # Covariates' dummies may have stood in for the intercept.
    constant, columns = data.schema.constant, data.schema.design.columns
    if constant is not None and not exposures & set(columns[constant.argmax()].parts):
        spec = replace(spec, terms=((), *filter(None, terms)))
    rows = CompleteRows(
        added.table, added.columns | data.columns, Dropped(), added.kept
    )
    fitted = fit_factors(spec.undistorted, rows.columns, data.weights, False)
    design, exog, _ = evaluate_design(
        spec, rows, data.adjusted, data.weights, fitted, {}
    )
    schema = replace(
        data.schema, design=design, constant_columns=constant_columns(design, exog)
    )
    return replace(
        data,
        spec=spec,
        schema=schema,
        columns=rows.columns,
        exog=exog,
        _steps=data.steps,
    )


def without_redundant_columns(data: TwoStepData, weights: Array) -> TwoStepData:
    """Drop the covariates' columns that say nothing in the rows of positive weight."""
    design, exposures = data.schema.design, exposure_factors(data)
    rows, w = data.exog[:, weights > 0], weights[weights > 0]
    # With no family, a constant is redundant too.
    centre = np.average(rows, 1, w)[:, None] * (data.spec.family is None)
    # The exposure's interactions go first, then covariates, and never its own terms.
    is_own = np.array(
        [bool(c.parts) and set(c.parts) <= exposures for c in design.columns]
    )
    rank = np.array(
        [len(c.parts) + 10 * bool(set(c.parts) & exposures) for c in design.columns]
    )
    rank[is_own], kept = 0, np.ones(len(rows), bool)
    while True:
        redundant = np.zeros(len(rows), bool)
        redundant[kept] = whitening(rows[kept], w / w.mean(), centre[kept])[1]
        if not (redundant & (rank > 0)).any():
            break
        candidates = np.flatnonzero(redundant)
        kept[candidates[np.lexsort((candidates, rank[candidates]))[-1]]] = False
    if (redundant & is_own).any():
        names = np.array(data.schema.exog_names)[redundant & is_own]
        raise FitError(
            f"{some(names)} cannot be estimated here, as when a group has no rows."
        )
    design = replace(
        design, columns=tuple(c for c, k in zip(design.columns, kept) if k)
    )
    schema = replace(data.schema, design=design, constant_columns=None)
    return replace(data, schema=schema, exog=data.exog[kept], _steps=data.steps)
