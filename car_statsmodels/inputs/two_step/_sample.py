"""A two-step model's rows: calibrated, and only then put through the formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...core.two_step._cox import Cox, RiskSets
from ...core.two_step._curve import Curve
from ...core.two_step._first_step import FirstStep
from ...core.two_step._fit import Outcome
from ...core.two_step._glm import GLM
from .._schema import Schema
from ..formulas._complete_rows import CompleteRows, read_as_numbers, tally_of
from ..formulas._design import Design
from ..formulas._factor import Factor
from ..formulas._probes import examined, reaction
from ..tables._categories import Categories, Value
from ..tables._dtypes import as_series
from ..tables._frames import Table
from ..tables._tally import Tally
from ._family import Family
from ._observed import CalibrationSchema, Observed, evaluated, observe
from ._specification import ModelSpec
from ._terms import FormulaTerms


@dataclass(frozen=True, kw_only=True)
class TwoStepSchema(Schema):
    design: Design
    response: Factor
    calibration: CalibrationSchema
    family: Family | None  # none for Cox's model
    ties: str | None
    extras: dict[str, str]  # the names of the offset, the status and so on
    events: int  # for Cox's model
    constant_columns: Array | None
    # For each distorted variable that the response reads, a `Reaction`.
    reactions: dict[str, tuple[str, float]]

    @property
    def exog_names(self) -> list[str]:
        return [column.name for column in self.design.columns]

    @property
    def endog_name(self) -> str:
        return self.response.name

    @property
    def constant(self) -> Array | None:
        return self.constant_columns

    @property
    def ratio_name(self) -> str | None:
        return "Hazard ratio" if self.family is None else self.family.ratio_name

    @property
    def distorted_columns(self) -> list[int]:
        """The design's that read a distorted variable, or failing those, all slopes."""
        reads, distorted = (
            self.design.variables_by_column(),
            set(self.calibration.distorted),
        )
        own = [c for c, read in enumerate(reads) if read & distorted]
        return own or [c for c, read in enumerate(reads) if read] or [0]

    def without_data(self) -> TwoStepSchema:
        return replace(
            self,
            design=self.design.without_data(),
            response=self.response.without_data(),
            calibration=self.calibration.without_data(),
        )


@dataclass(frozen=True)
class TwoStepData:
    """The rows used, in the user's order. The arrays are the model's own."""

    schema: TwoStepSchema
    specification: ModelSpec
    columns: dict[str, Any]  # the variables as observed
    index: pd.Index
    observed: Observed
    curves: tuple[Curve, ...]
    exog: Array  # adjusted, one row a column
    endog: Array
    extras: dict[str, Array]
    survey: SamplingUnits | None
    spline_df: int | None  # as it was asked for

    @cached_property
    def steps(self) -> list[FirstStep]:
        return [self.observed.step(v, curve) for v, curve in enumerate(self.curves)]

    @property
    def adjusted_columns(self) -> dict[str, Any]:
        return with_values(
            self.columns, self.schema.calibration, [s.adjusted for s in self.steps]
        )

    @property
    def terms(self) -> FormulaTerms:
        schema = self.schema
        names = list(schema.calibration.distorted)
        return FormulaTerms(
            schema.design,
            schema.response,
            self.adjusted_columns,
            names,
            self.observed.weights,
        )

    @cached_property
    def _risk_sets(self) -> RiskSets:
        entry, strata = self.extras.get("entry"), self.extras.get("strata")
        status = self.extras.get("status", np.ones(len(self.endog)))
        return RiskSets(self.endog, status, entry, strata, self.schema.ties == "efron")

    def outcome(
        self,
        exog: Array | None = None,
        endog: Array | None = None,
        names: Sequence[str] = (),
    ) -> Outcome:
        """The outcome model, fitted to the adjusted design or to another."""
        schema = self.schema
        rows = (
            names or schema.exog_names,
            self.exog if exog is None else exog,
            self.endog if endog is None else endog,
            self.observed.weights,
        )
        if schema.family is None:
            return Cox(self._risk_sets, *rows)
        return GLM(schema.family.made, self.extras.get("offset"), *rows)

    def selection(self) -> CompleteRows:
        """These rows, for a loaded model, which has no frame to go back to."""
        table = Table({}, len(self.index), self.index)
        return CompleteRows(
            table, self.columns, self.schema.dropped, np.ones(len(table), bool)
        )


def with_values(
    columns: Mapping[str, Any], schema: CalibrationSchema, values: Sequence[Array]
) -> dict[str, Any]:
    """The columns, with other values for the distorted variables."""
    pairs = zip(schema.distorted, values)
    return {
        **columns,
        **{name: pd.Series(v, name=name, copy=False) for name, v in pairs},
    }


def _extras(
    specification: ModelSpec, columns: Mapping[str, Any], whole: bool
) -> dict[str, Array]:
    """The offset, with the log of the exposure in it, and Cox's other columns."""
    found: dict[str, Any] = {}
    for role, factor in specification.extras.items():
        factor, label = factor.learn(columns), f"The {role} {factor.name!r}"
        if role.startswith("strata"):
            value = factor.raw(columns)
            if not isinstance(value, Categories):
                value = Categories.of(as_series(value, label))
            examined(factor, columns, value, whole)
            crossed = found.get("strata", 0) * len(value.levels)
            found["strata"] = pd.factorize(crossed + value.codes.astype(np.intp))[0]
            continue
        found[role] = np.array(factor.numbers(columns, label))
        examined(factor, columns, found[role][:, None], whole)
        if role == "exposure":
            found["offset"] = found.get("offset", 0) + log_exposure(
                found.pop(role), label
            )
        elif role == "status" and not np.isin(found[role], (0, 1)).all():
            raise ValueError(
                f"{label} must be 1 for an event and 0 for censoring, and it has the "
                f"values {some(np.unique(found[role]))}. Recode it, as in "
                f"status='{factor.name} == 1'."
            )
        elif role == "status" and not found[role].any():
            raise ValueError(f"{label} is 0 in every row used: there are no events.")
        elif role == "entry":
            _check_times(found[role], label)
    return found


def log_exposure(exposure: Array, label: str) -> Array:
    if (exposure <= 0).any():
        raise ValueError(
            f"{label} must be positive, and is not in {(exposure <= 0).sum()} rows."
        )
    return np.log(exposure)


def _check_times(times: Array, label: str) -> None:
    if (times < 0).any():
        raise ValueError(
            f"{label} is negative in {(times < 0).sum()} rows. Times start at 0."
        )


def _constant(design: Design, exog: Array) -> Array | None:
    """The columns of a term that add up to 1 in every row."""
    for columns in design.term_columns().values():
        if all(
            (exog[columns, part].sum(axis=0) == 1).all()
            for part in (slice(8), slice(None))
        ):
            return np.isin(np.arange(len(exog)), columns).astype(float)
    return None


def _without_second_constants(design: Design, values: Mapping[str, Value]) -> Design:
    """The columns of ``cr(x, 4)`` add up to 1. As for a factor, one must go."""
    codes = [
        code
        for code, value in values.items()
        if isinstance(value, np.ndarray)
        and value.shape[1] > 1
        and len(design.term_columns().get(code, ())) == value.shape[1]
        and np.allclose(value.sum(axis=1), 1, rtol=1e-10, atol=0)
    ]
    return replace(
        design,
        columns=tuple(
            column
            for column in design.columns
            if not any(
                isinstance(column.parts.get(code), int) and column.parts[code] == 0
                for code in codes
            )
        ),
    )


def prepare(
    specification: ModelSpec,
    selection: CompleteRows,
    vectors: Mapping[str, Any],
    survey: SamplingUnits | None,
    spline_df: int | None = None,
) -> TwoStepData:
    spec, recipe = specification, specification.recipe
    columns, whole = selection.columns, selection.table.is_whole
    weights = recipe.weights.numbers(columns, "The weights") if recipe.weights else None
    extras = _extras(spec, columns, whole)

    def reads(factor: Factor, names: Any) -> bool:
        return any(name in names for name in factor.variables)

    plain = {c: f for c, f in spec.factors.items() if not reads(f, recipe.distorted)}
    factors, values = evaluated(plain, columns, weights, whole)
    free = tuple(
        term
        for term in spec.terms
        if all(c in plain and not reads(plain[c], recipe.confounding) for c in term)
        and ":".join(term) not in spec.drop_cols
    )
    observed = observe(recipe, selection, columns, (free, values))
    curves = observed.curves(spline_df)
    steps = [observed.step(v, curve) for v, curve in enumerate(curves)]
    adjusted = with_values(columns, observed.schema, [step.adjusted for step in steps])

    others = {c: f for c, f in spec.factors.items() if c not in plain}
    others, other_values = evaluated(others, adjusted, weights, whole)
    factors, values = factors | others, values | other_values
    factors = {code: factors[code] for code in spec.factors}
    tallies = {
        code: _tally(
            spec,
            factors[code],
            values[code],
            selection.table if code in plain else None,
            vectors,
        )
        for code in factors
    }
    # Cox's baseline hazard stands in for the intercept, and factors are coded to suit.
    terms = spec.terms if spec.family else ((), *filter(None, spec.terms))
    design = Design.of(spec.text, terms, factors, tallies, spec.drop_cols)
    if spec.family is None:
        design = replace(design, columns=tuple(c for c in design.columns if c.parts))
    if () in terms:
        design = _without_second_constants(design, values)
    exog = design.matrix(values, len(selection))
    del values, other_values

    response, label = (
        spec.response.learn(adjusted, weights),
        f"The response {spec.response.name!r}",
    )
    endog = response.numbers(adjusted, label)
    response = examined(response, adjusted, endog[:, None], whole)
    if spec.family is None:
        _check_times(endog, f"The time {response.name!r}")
    else:
        spec.family.check_response(endog, response.name)
        if np.ptp(endog) == 0 and "offset" not in extras:
            raise ValueError(
                f"{label} is constant: it is {endog[0]:g} in every row used."
            )

    numeric = [response, *(f for c, f in factors.items() if c not in design.levels)]
    numeric += [
        f
        for f, axis in zip(recipe.confounders, observed.schema.axes)
        if not axis.categorical
    ]
    schema = TwoStepSchema(
        nobs=len(selection),
        dropped=selection.dropped,
        weights_name=observed.schema.weights_name,
        has_survey=survey is not None,
        design=design,
        read_as_numbers=read_as_numbers(numeric, selection.text),
        cautions=(*design.cautions(), *spec.cautions()),
        response=response,
        calibration=observed.schema,
        family=spec.family,
        ties=spec.ties,
        extras={role: factor.name for role, factor in spec.extras.items()},
        events=int(extras["status"].sum()) if "status" in extras else len(selection),
        constant_columns=_constant(design, exog),
        reactions={
            name: tuple(reaction(response, adjusted, name, adds))  # type: ignore[misc]
            for name, adds in recipe.distorted.items()
            if name in response.variables
        },
    )
    offered = {code: t.offered for code, t in tallies.items() if t.contrast is not None}
    sample = TwoStepData(
        schema,
        replace(spec, offered=offered),
        dict(columns),
        selection.table.index,
        observed,
        curves,
        exog,
        endog,
        extras,
        survey,
        spline_df,
    )
    vars(sample)["steps"] = steps
    return sample


def _tally(
    spec: ModelSpec,
    factor: Factor,
    value: Value,
    table: Table | None,
    vectors: Mapping[str, Any],
) -> Tally:
    if table is not None and factor.code not in spec.offered:
        return tally_of(factor, value, table, vectors)
    tally = Tally.of(factor.code, value)
    if table is None or tally.counts is None:
        return tally
    return replace(
        tally, counts=dict.fromkeys(spec.offered[factor.code], 0) | tally.counts
    )
