"""What step 1 is fitted to: the selected samples and their covariates, as arrays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...core._whitening import whitening, with_constant
from ...inputs._amounts import gravity_notes
from ...inputs._confounder import Axis, monotone_in
from ...inputs._data_checks import code_cautions
from ...inputs._groupings import read_grouping
from ...inputs._new_rows import value_in_new_rows
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._design import check_width
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._parsing import Terms
from ...inputs.tables._categories import Categories, Value
from ...inputs.tables._frames import Table
from ..calibration._repeats import SampleRows
from ..calibration._within import choose_within
from ..curves._rows import CalibrationData
from ..inputs._columns import read_confounders, read_distorted, read_weights
from ..inputs._schema import CalibrationSchema, CovariateCoding
from ..inputs._spec import CalibrationSpec, ModelSpec
from ..limits._declared import Limit
from ..limits._reading import has_undetected, limit_key
from ._first_evaluation import Covariates, fit_factors
from ._samples import Samples

# The share of undetected values above which a variable is refused.
_MOST_UNDETECTED = 0.9
_MOST_STRATA = 100


class Given(NamedTuple):
    """The calibration's covariates: their terms, fitted factors and values."""

    terms: Terms = ()
    factors: Mapping[str, Factor] = {}
    values: Mapping[str, Value] = {}

    def of_samples(self, row_map: SampleRows | None) -> Given:
        """Take the values from the outcome's rows to the samples."""
        if row_map is None:
            return self
        codes = {code for term in self.terms for code in term}
        return self._replace(
            values={c: self.values[c][row_map.row_of_sample] for c in codes}
        )


def default_given(
    spec: ModelSpec,
    covariates: Covariates,
    extras: Mapping[str, Array],
    columns: Mapping[str, Any],
) -> Given:
    """Return a model's terms that stand in for an absent ``given``.

    Cox's entry time is one of them: when age is the time scale, no term holds it. With
    undetected values so are its strata, if large, since they predict those values.
    """
    terms = list(spec.default_given)
    factors, values = dict(covariates.factors), dict(covariates.values)
    free = {
        role: factor
        for role, factor in spec.extras.items()
        if not set(factor.variables) & spec.calibration.confounding
    }
    if "entry" in free and (name := free["entry"].name) not in values:
        factors[name], values[name] = free["entry"], extras["entry"][:, None]
    terms += [(free["entry"].name,)] if "entry" in free else []
    if "strata" in free and has_undetected(spec.calibration.distorted, columns):
        sizes = np.bincount(extras["strata"])
        strata = [f for role, f in free.items() if role.startswith("strata")]
        if len(sizes) <= min(_MOST_STRATA, sizes.sum() / 30):
            for factor in strata:
                factors[f"C({factor.name})"] = factor
                values[f"C({factor.name})"] = read_grouping([factor], columns, "strata")
            terms += [(f"C({factor.name})",) for factor in strata]
    return Given(tuple(terms), factors, values)


def sets_to_condition_on(
    spec: ModelSpec, extras: Mapping[str, Array], given: Given, samples: Samples
) -> Array | None:
    """Number the samples' matched sets or strata, if undetected values need those.

    Slopes come from comparing a set's members. Estimating an undetected one without
    the others would pull it away from them, and flatten the slopes. Strata that the
    default `given` holds are allowed for already.
    """
    sets = spec.kind.baselines(extras)
    if sets is None or not has_undetected(
        spec.calibration.distorted, samples.rows.columns
    ):
        return None
    strata = spec.extras.get("strata")
    if (
        strata
        and spec.calibration.given is None
        and f"C({strata.name})" in given.factors
    ):
        return None
    row_map = samples.row_map
    sets = pd.factorize(sets if row_map is None else sets[row_map.row_of_sample])[0]
    return sets if sets.any() else None


def calibration_data(
    spec: CalibrationSpec, samples: Samples, given: Given, spline_df: int | None
) -> tuple[CalibrationSchema, CalibrationData]:
    """Gather the distorted variables, the confounders and the covariates as arrays.

    `given` is used if the spec has none. Whether curves are within people is settled
    here, once, so every refit that starts from these arrays keeps that choice.
    """
    rows, columns, repeated = samples.rows, samples.rows.columns, spec.repeated
    weights = read_weights(spec.weights, rows)
    factors, axes, confounders = read_confounders(spec.confounders, rows, weights)
    cautions = list(spec.cautions)
    for axis, numbers in zip(axes, confounders):
        cautions += code_cautions(axis.name, numbers, "confounder")
    if spec.given is not None:
        fitted = fit_factors(spec.factors, columns, weights, rows.table.is_whole)
        given = Given(spec.given, *fitted)
    spans = term_spans(given.terms if spec.distorted else (), given.values)
    if spec.given is None:
        spans = _without_copies_of_confounders(spans, axes, confounders)
    covariates = [column for span in spans.values() for column in span]
    limited = [name for name in spec.distorted if limit_key(name) in columns]
    schema = CalibrationSchema(
        distorted=spec.distorted,
        confounders=factors,
        axes=axes,
        given=tuple(map(":".join, spans)),
        nobs=len(rows),
        dropped=rows.dropped,
        weights_name=spec.weights.name if spec.weights else None,
        cautions=tuple(cautions),
        limits={name: spec.limits.get(name, Limit()) for name in limited},
        covariates=covariate_coding(given, tuple(spans), covariates, weights)
        if limited
        else None,
        repeated=repeated.name if repeated else None,
        people=0 if samples.people is None else int(samples.people.max()) + 1,
        average=bool(repeated and repeated.average),
        within=bool(repeated and repeated.within),
        notes=tuple(gravity_notes(factors, columns)),
        copies_note=spec.copies_note,
        own=spec.own,
    )
    limits = {name: columns[limit_key(name)].to_numpy() for name in limited}
    for name in limited:
        check_share_undetected(name, columns[name].to_numpy(), limits[name])
    data = CalibrationData(
        values=tuple(read_distorted(columns[name], name) for name in spec.distorted),
        confounders=confounders,
        confounder_names=tuple(axis.name for axis in axes),
        categorical=tuple(axis.categorical for axis in axes),
        covariates=with_constant(covariates, weights),
        weights=weights,
        limits=tuple(map(limits.get, spec.distorted)),
        people=samples.people,
        units=samples.units,
        within=schema.within,
        own=spec.own,
    )
    if repeated and repeated.within is None:
        data, note = choose_within(data, spec.distorted, spline_df)
        schema = replace(schema, within_note=note)
    return schema, data


def check_share_undetected(name: str, values: Array, limits: Array | None) -> None:
    """Refuse a variable that is nearly always under its limit."""
    censored = 0 if limits is None else np.isfinite(limits).sum()
    share = censored / max(np.isfinite(values).sum(), 1)
    if share > _MOST_UNDETECTED:
        raise ValueError(
            f"{some([name])} is under its detection limit in {share:.1%} of the rows, "
            f"and above {_MOST_UNDETECTED:.0%} too little is left to estimate it from. "
            "Check the limit's units, and that a flag is 1 under the limit and not "
            "above it. If it is a small part of a sum, leave it out of the sum. "
            "Otherwise model detection as a yes-or-no variable, and add the "
            "confounder's log as a covariate, since detection follows the dilution."
        )


def _without_copies_of_confounders(
    spans: dict[tuple[str, ...], list[Array]], axes: Sequence[Axis], confounders: Array
) -> dict[tuple[str, ...], list[Array]]:
    """Drop the terms that are a stored function of a confounder, such as its log."""
    numeric = [u for u, axis in zip(confounders, axes) if not axis.categorical]

    def is_copy(column: Array) -> bool:
        return any(list(monotone_in(u, 1.0 * column[:, None])) for u in numeric)

    return {
        term: span
        for term, span in spans.items()
        if not (len(span) == 1 and is_copy(span[0]))
    }


def term_spans(
    terms: Terms, values: Mapping[str, Value]
) -> dict[tuple[str, ...], list[Array]]:
    """Return columns that span each term. Those that are redundant do no harm."""
    levels = {
        code: np.flatnonzero(np.bincount(value.codes))
        for code in {code for term in terms for code in term}
        if isinstance(value := values[code], Categories)
    }
    width = 0
    for term in filter(None, terms):
        sizes = [len(levels[c]) if c in levels else len(values[c][0]) for c in term]  # type: ignore[arg-type]
        width += math.prod(sizes)
        advice = f" {':'.join(term)!r} has too many levels: pool them."
        check_width(max(sizes) - 1, advice)
        check_width(width // 2)
    return {term: _span(term, values, levels) for term in terms if term}


def _span(
    term: tuple[str, ...], values: Mapping[str, Value], levels: Mapping[str, Array]
) -> list[Array]:
    """Return one term's columns: the products of its factors' columns."""
    choices: list[Any] = [
        [value.codes == level for level in levels[code][len(term) == 1 :]]
        if isinstance(value := values[code], Categories)
        else value.T
        for code in term
    ]
    return [
        math.prod(parts[1:], start=parts[0]) for parts in itertools.product(*choices)
    ]


def covariate_coding(
    given: Given, terms: Terms, columns: Sequence[Array], weights: Array
) -> CovariateCoding:
    """Record how the terms' `columns` became the orthonormal covariates."""
    codes = dict.fromkeys(code for term in terms for code in term)
    stacked = np.array(columns, float).reshape(len(columns), len(weights))
    centre = (stacked @ weights / weights.sum())[:, None]
    return CovariateCoding(
        terms=terms,
        factors={code: given.factors[code] for code in codes},
        levels={
            code: tuple(level for level, count in value.counts.items() if count)
            for code in codes
            if isinstance(value := given.values[code], Categories)
        },
        centre=centre,
        whitening=whitening(stacked, weights, centre)[0] if codes else np.eye(0),
    )


def covariates_in(coding: CovariateCoding, table: Table) -> Array:
    """Evaluate the orthonormal covariates in new rows, with NaN where incomplete."""
    covariates = np.ones((len(coding.whitening) + 1, len(table)))
    if not coding.terms:
        return covariates
    try:
        rows = CompleteRows.of(table, coding.factors.values(), {}, "drop")
    except ValueError as error:
        raise ValueError(
            "Undetected values are estimated from the calibration's covariates. "
            f"{error}"
        ) from None
    covariates[:, ~rows.kept] = np.nan
    if not len(rows):
        return covariates
    values: dict[str, Value] = {}
    for code, factor in coding.factors.items():
        values[code] = value = value_in_new_rows(
            factor, rows.columns, code in coding.levels
        )
        if isinstance(value, Categories):
            known = coding.levels[code]
            values[code] = Categories(value.positions(known, repr(code)), known, True)
    levels = {code: np.arange(len(known)) for code, known in coding.levels.items()}
    columns = [c for term in coding.terms for c in _span(term, values, levels)]
    stacked = np.array(columns, float).reshape(len(columns), len(rows))
    covariates[1:, rows.kept] = coding.whitening @ (stacked - coding.centre)
    return covariates
