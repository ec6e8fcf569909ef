"""A two-step model's rows, calibrated and put through the formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.tables._frames import Table
from ..calibration._first_step import FirstStep
from ..calibration._repeats import SampleRows, Step, in_outcome_rows
from ..curves._curve import Curve
from ..curves._rows import CalibrationData
from ..inputs._schema import TwoStepSchema
from ..inputs._spec import ModelSpec
from ..limits._undetected import Adjusted
from ..outcomes._cox import Cox
from ..outcomes._glm import GLM
from ..outcomes._matched_logit import ConditionalLogit
from ..outcomes._risk_sets import RiskSets
from ..outcomes._sandwich import Outcome
from ..outcomes._units import (
    SMALL_STRATUM,
    check_matched,
    sets_note,
    units_of_sets,
    with_small_strata_whole,
)
from ._calibration_rows import first_steps, with_predictor_points, with_response_points
from ._formula import FittedFormula
from ._points import SAMPLE_KEY, counted_once
from ._samples import find_samples


@dataclass(frozen=True)
class TwoStepData:
    """The rows used, in the user's order. The arrays are the model's own."""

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
    layout: SampleRows | None = None
    row_weights: Array | None = None
    units: SamplingUnits | None = None  # of these rows: PSUs, clusters or people
    clustered: bool = False  # whether a fit's clusters were among them
    # The columns and index of the user's rows, if these are their averages.
    averaged_rows: tuple[dict[str, Any], pd.Index] | None = None
    # Params near the solution, which a screen knows from its other fits.
    start: Array | None = field(default=None, metadata={"saved": False})
    # A loaded model makes these again when they are first needed.
    _steps: list[FirstStep] = field(default_factory=list, metadata={"saved": False})

    @property
    def weights(self) -> Array:
        """The rows' weights, of mean 1."""
        return (
            self.calibration.weights if self.row_weights is None else self.row_weights
        )

    @property
    def events(self) -> Array | None:
        """Each row's events, if the outcome is a time, binary or a count."""
        family = self.spec.family
        if self.spec.is_cox:
            return self.extras.get("status", np.ones(len(self.endog)))
        counted = (
            family is None or family.is_discrete or np.isin(self.endog, (0, 1)).all()
        )
        return self.endog if counted else None

    @property
    def steps(self) -> list[FirstStep]:
        """Each distorted variable's curve, with its samples."""
        if not self._steps:
            spec, design = self.spec, self.schema.design
            steps = with_predictor_points(
                spec, first_steps(self.calibration, self.curves)
            )
            self._steps.extend(
                with_response_points(spec, steps, design, self.exog, self.layout)
            )
        return self._steps

    @cached_property
    def outcome_steps(self) -> list[Step]:
        """The same, as the outcome's rows see them."""
        return in_outcome_rows(self.steps, self.layout)

    def in_rows(self, by_sample: Array) -> Array:
        """Take values, (columns, samples), to the rows: repeated, or as means."""
        if (layout := self.layout) is None:
            return by_sample
        if layout.sample_of_row is not None:
            return by_sample[:, layout.sample_of_row]
        return layout.gathered(by_sample) / np.bincount(layout.row_of_sample)

    @property
    def adjusted(self) -> dict[str, Adjusted]:
        """The distorted variables, with the distortions divided out."""
        names = self.spec.calibration.distorted
        return {name: step.adjusted for name, step in zip(names, self.outcome_steps)}

    @property
    def adjusted_columns(self) -> dict[str, Any]:
        """All the variables, with one adjusted value in each row."""
        adjusted = self.adjusted.items()
        return self.columns | {
            n: pd.Series(x.values, name=n, copy=False) for n, x in adjusted
        }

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

    def reweighted(
        self, formula: FittedFormula, times: Array
    ) -> tuple[Array, Array, Array]:
        """Repeat step 1 for a resample. Return its design, response and weights."""
        spec, layout, weights = self.spec, self.layout, self.weights * times
        weights /= weights.mean()
        by_sample = weights if layout is None else weights[layout.row_of_sample]
        steps = [step.refitted(by_sample / by_sample.mean()) for step in self.steps]
        steps = with_predictor_points(spec, steps)
        changes = formula.with_values(adjusted_of(spec, steps, layout), weights)
        exog, endog = formula.with_changes(changes)
        responses = with_response_points(spec, steps, self.schema.design, exog, layout)
        if any(new is not old for new, old in zip(responses, steps)):
            endog = formula.with_values(adjusted_of(spec, responses, layout), weights)[
                len(exog)
            ]
        return exog, endog, weights

    @cached_property
    def _risk_sets(self) -> RiskSets:
        entry, strata = self.extras.get("entry"), self.extras.get("strata")
        status = self.extras.get("status", np.ones(len(self.endog)))
        return RiskSets(self.endog, status, entry, strata, self.schema.ties == "efron")

    def sampling_units(
        self, as_named: bool
    ) -> tuple[SamplingUnits | None, tuple[str, ...]]:
        """Return the rows' units, with matched sets whole, and notes on those.

        `as_named` leaves Cox's small strata as they are.
        """
        sampling = self.units or self.survey
        if self.spec.is_matched:
            groups = self.extras["groups"]
            check_matched(groups, self.weights)
            return units_of_sets(groups, self.endog, sampling), (
                sets_note(groups, self.endog),
            )
        if as_named or not self.spec.is_cox:
            return sampling, ()
        sets = self._risk_sets
        units = with_small_strata_whole(
            sets.strata, sets.status, sampling, self.endog, self._person_counts()
        )
        where = "one cluster" if sampling is None else "part of its first event's unit"
        note = (
            f"Each stratum of {SMALL_STRATUM} people or fewer counts as {where}, since "
            "its rows' residuals are not independent."
        )
        return units, () if units is sampling else (note,)

    def _person_counts(self) -> Array | None:
        """Return 1 in each person's first row in each of Cox's strata, and else 0."""
        people, strata = self.calibration.people, self.extras.get("strata")
        if people is None or strata is None or self.schema.calibration.average:
            return None
        people = people if self.layout is None else people[self.layout.sample_of_row]
        return counted_once({SAMPLE_KEY: people, "strata": strata}, ["strata"])

    def fit_outcome(
        self,
        exog: Array | None = None,
        endog: Array | None = None,
        names: Sequence[str] = (),
        weights: Array | None = None,
    ) -> Outcome:
        """Fit the outcome model to the adjusted design, or to another."""
        schema = self.schema
        rows = (
            names or schema.exog_names,
            self.exog if exog is None else exog,
            self.endog if endog is None else endog,
            self.weights if weights is None else weights,
        )
        if self.spec.is_matched:
            return ConditionalLogit(self.extras["groups"], *rows)
        if schema.family is None:
            return Cox(self._risk_sets, *rows)
        return GLM(
            schema.family.made, self.extras.get("offset"), *rows, start=self.start
        )

    def sample_rows(self, rows: CompleteRows | None = None) -> CompleteRows:
        """Return one of the user's `rows`, or of the stored ones, for each sample."""
        rows = rows or self.complete_rows()
        return find_samples(self.spec.calibration, rows, None, self.spec).rows

    def complete_rows(self) -> CompleteRows:
        """Return these rows as a selection, for a loaded model, which has no frame."""
        columns, index = self.averaged_rows or (self.columns, self.index)
        columns = {name: c for name, c in columns.items() if name != SAMPLE_KEY}
        series = {n: c.array for n, c in columns.items() if isinstance(c, pd.Series)}
        table = Table(series, len(index), index)
        return CompleteRows(
            table, columns, self.schema.dropped, np.ones(len(table), bool)
        )


def adjusted_of(
    spec: ModelSpec, steps: list[FirstStep], layout: SampleRows | None
) -> dict[str, Adjusted]:
    """Name each step's adjusted values, in the outcome's rows."""
    in_rows = in_outcome_rows(steps, layout)
    return {name: s.adjusted for name, s in zip(spec.calibration.distorted, in_rows)}
