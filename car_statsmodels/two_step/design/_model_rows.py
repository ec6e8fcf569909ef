"""A two-step model's rows, calibrated and put through the formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...inputs.formulas._complete_rows import CompleteRows, read_as_numbers
from ...inputs.formulas._probes import reaction
from ...inputs.tables._frames import Table
from ..calibration._first_step import FirstStep
from ..calibration._repeats import SampleRows
from ..curves._curve import Curve
from ..curves._rows import CalibrationData
from ..inputs._copies import SAMPLE_KEY
from ..inputs._schema import CalibrationSchema, TwoStepSchema
from ..inputs._spec import ModelSpec
from ..limits._undetected import Adjusted
from ..outcomes._kinds import OutcomeRows
from ._first_evaluation import Evaluated, constant_columns
from ._formula import FittedFormula
from ._points import PointRows, counted_once
from ._step_one import StepOne


@dataclass(frozen=True)
class TwoStepData:
    """The rows used, in the user's order, as they are saved. The arrays are copies."""

    schema: TwoStepSchema
    spec: ModelSpec
    columns: dict[str, Any]  # the variables as observed
    index: pd.Index
    calibration: CalibrationData
    curves: tuple[Curve, ...]
    exog: Array  # adjusted, as (columns, rows)
    endog: Array
    extras: dict[str, Array]
    survey: SamplingUnits | None
    spline_df: int | None  # as it was asked for
    # With repeats: how the calibration's samples map to these rows, and their weights.
    row_map: SampleRows | None = None
    row_weights: Array | None = None
    units: SamplingUnits | None = None  # of these rows: PSUs, clusters or people
    clustered: bool = False  # whether a fit's clusters were among them
    # The columns and index of the user's rows, if these are their averages.
    averaged_rows: tuple[dict[str, Any], pd.Index] | None = None

    @property
    def weights(self) -> Array:
        """The rows' weights, of mean 1."""
        return (
            self.calibration.weights if self.row_weights is None else self.row_weights
        )

    @property
    def is_split(self) -> bool:
        """Whether rows that copy a sample are parts of a follow-up, and not visits."""
        has_times = self.spec.kind.takes_rows_as_times or "offset" in self.extras
        return has_times and SAMPLE_KEY in self.columns

    def count(self, used: Array) -> int:
        """Count some rows for a table, with the parts of a split follow-up as one."""
        if not self.is_split:
            return int(used.sum())
        return len(np.unique(self.columns[SAMPLE_KEY][used]))

    def columns_in_rows(self, by_sample: Array) -> Array:
        """Repeat (columns, samples) for their rows, or take arithmetic means."""
        if (row_map := self.row_map) is None:
            return by_sample
        if row_map.sample_of_row is not None:
            return by_sample[:, row_map.sample_of_row]
        return row_map.gathered(by_sample) / np.bincount(row_map.row_of_sample)

    def complete_rows(self) -> CompleteRows:
        """Return these rows as a selection, for a loaded model, which has no frame."""
        columns, index = self.averaged_rows or (self.columns, self.index)
        series = {n: c.array for n, c in columns.items() if isinstance(c, pd.Series)}
        table = Table(series, len(index), index)
        return CompleteRows(
            table, columns, self.schema.dropped, np.ones(len(table), bool)
        )


@dataclass(frozen=True, kw_only=True)
class PreparedRows(TwoStepData):
    """The rows together with their step 1: all that the outcome is fitted to.

    A subgroup, a nested model or another correction is one of these too.
    """

    step_one: StepOne
    # The rows that the outcome is fitted to, if not all. The rest still serve step 1.
    used: Array | None = None

    @classmethod
    def of(cls, data: TwoStepData) -> PreparedRows:
        """Apply the curves again to rows that were loaded from a file."""
        if isinstance(data, cls):
            return data
        step_one = StepOne.of(data.spec, data.calibration, data.curves, data.row_map)
        step_one = step_one.with_response_points(
            data.spec, data.schema.design, data.exog
        )
        stored = {part.name: getattr(data, part.name) for part in fields(data)}
        return cls(**stored, step_one=step_one)

    @property
    def steps(self) -> list[FirstStep]:
        """Each calibrated variable's curve, with its samples."""
        return list(self.step_one.calibrated.values())

    @property
    def censored_predictors(self) -> dict[str, FirstStep]:
        """The steps of the predictors' variables that have undetected values."""
        read = {name for f in self.spec.factors.values() for name in f.variables}
        steps = self.step_one.calibrated.items()
        return {n: s for n, s in steps if n in read and s.undetected is not None}

    @property
    def often_censored(self) -> dict[str, FirstStep]:
        """Those of them with over a tenth undetected."""
        steps = self.censored_predictors.items()
        return {name: step for name, step in steps if step.curve.undetected > 0.1}

    @property
    def pools_samples(self) -> bool:
        """Whether undetected values are conditioned on a person's or a set's others."""
        is_averaged = self.schema.calibration.average
        has_sets = self.calibration.sets is not None
        return self.spec.kind.models_clusters or is_averaged or has_sets

    @property
    def adjusted(self) -> dict[str, Adjusted]:
        """The distorted variables, with the distortions divided out."""
        return self.step_one.adjusted

    @property
    def adjusted_columns(self) -> dict[str, Any]:
        """All the variables, with one adjusted value in each row."""
        adjusted = self.adjusted.items()
        return self.columns | {
            n: pd.Series(x.values, name=n, copy=False) for n, x in adjusted
        }

    @property
    def events(self) -> Array | None:
        """Each row's events, if the outcome is a time, binary or a count."""
        return self.spec.kind.events(self.endog, self.extras)

    @property
    def formula(self) -> FittedFormula:
        """The formula, ready to be evaluated on other adjusted values."""
        return FittedFormula(
            self.schema,
            self.columns,
            self.adjusted,
            self.weights,
            self.exog,
            self.endog,
        )

    @cached_property
    def outcome_rows(self) -> OutcomeRows:
        """The arrays that the outcome model reads."""
        weights, people = self.weights, self.calibration.people
        if self.used is not None:
            weights = weights * self.used / weights[self.used].mean()
        if people is None or self.schema.calibration.average:
            people = None
        elif self.row_map is not None:
            people = people[self.row_map.sample_of_row]
        censored = np.zeros(len(weights), bool)
        for name in self.schema.reactions:
            censored[self.adjusted[name].rows] = True
        return OutcomeRows(
            names=self.schema.exog_names,
            exog=self.exog,
            endog=self.endog,
            weights=weights,
            extras=self.extras,
            people=people,
            variables=self.schema.design.variables_by_column(),
            censored=censored if censored.any() else None,
        )

    def distribution(self, name: str) -> tuple[Any, Array]:
        """Return a variable's adjusted values and their weights, with every point."""
        weights, is_distorted = self.weights, name in self.adjusted
        if SAMPLE_KEY in self.columns:
            weights = weights * counted_once(
                self.columns, [] if is_distorted else [name]
            )
        if not is_distorted:
            return self.columns[name], weights
        values, weights = self.adjusted[name].spread_out(weights)
        return pd.Series(values), weights


def describe_model(
    spec: ModelSpec,
    rows: CompleteRows,
    calibration: CalibrationSchema,
    evaluated: Evaluated,
    extras: Mapping[str, Array],
    survey: SamplingUnits | None,
) -> TwoStepSchema:
    """Record what reports need to know of the model once its rows are gone."""
    design, exog, response, endog, _ = evaluated
    confounders = zip(calibration.confounders, calibration.axes)
    numeric = [
        response,
        *(f for code, f in design.factors.items() if code not in design.levels),
        *(f for f, axis in confounders if not axis.categorical),
    ]
    events = spec.kind.events(endog, extras)
    return TwoStepSchema(
        nobs=len(rows),
        dropped=rows.dropped,
        weights_name=calibration.weights_name,
        has_survey=survey is not None,
        design=design,
        read_as_numbers=read_as_numbers(numeric, rows.text),
        response=response,
        calibration=calibration,
        kind=spec.kind,
        extras={role: factor.name for role, factor in spec.extras.items()},
        events=0 if events is None else int(events.sum()),
        constant_columns=constant_columns(design, exog),
        reactions={
            name: tuple(reaction(response, rows.columns, name, adds))  # type: ignore[misc]
            for name, adds in calibration.distorted.items()
            if name in response.variables
        },
    )


def predictor_variance(rows: PreparedRows, params: Array) -> Array:
    """Return the linear predictor's variance over each row's points, (rows,)."""
    design, censored = rows.schema.design, set(rows.censored_predictors)
    reads = design.variables_by_column()
    positions = [c for c, read in enumerate(reads) if read & censored]
    factors = {c: design.factors[c] for p in positions for c in design.columns[p].parts}
    if not factors:
        return np.zeros(len(rows.endog))
    at = PointRows(factors.values(), rows.columns, rows.adjusted)
    coded = design.coded(
        {c: f.evaluate(at.columns(f), c in design.levels) for c, f in factors.items()}
    )
    return at.variance(sum(params[c] * design.columns[c].of(coded) for c in positions))
