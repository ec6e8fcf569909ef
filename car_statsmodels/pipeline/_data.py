"""A two-step model's rows, calibrated and put through the formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core._covariance import SamplingUnits
from ..core._types import Array
from ..core.two_step._cox import Cox
from ..core.two_step._curve import Curve
from ..core.two_step._data import CalibrationData
from ..core.two_step._first_step import FirstStep
from ..core.two_step._fit import Outcome
from ..core.two_step._glm import GLM
from ..core.two_step._risk_sets import RiskSets
from ..core.two_step._small_strata import SMALL_STRATUM, with_small_strata_whole
from ..core.two_step._undetected import Adjusted
from ..inputs.formulas._complete_rows import CompleteRows
from ..inputs.tables._frames import Table
from ..inputs.two_step._schema import TwoStepSchema
from ..inputs.two_step._spec import ModelSpec
from ._calibration import first_steps, with_predictor_points, with_response_points
from ._formula import FittedFormula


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
    # A loaded model makes these again when they are first needed.
    _steps: list[FirstStep] = field(default_factory=list, metadata={"saved": False})

    @property
    def weights(self) -> Array:
        """The rows' weights, of mean 1."""
        return self.calibration.weights

    @property
    def steps(self) -> list[FirstStep]:
        """Each distorted variable's curve, with its rows."""
        if not self._steps:
            spec, design = self.spec, self.schema.design
            steps = with_predictor_points(
                spec, first_steps(self.calibration, self.curves)
            )
            self._steps.extend(with_response_points(spec, steps, design, self.exog))
        return self._steps

    @property
    def adjusted(self) -> dict[str, Adjusted]:
        """The distorted variables, with the distortions divided out."""
        return adjusted_of(self.spec, self.steps)

    @property
    def adjusted_columns(self) -> dict[str, Any]:
        """All the variables, with one adjusted value in each row."""
        adjusted = self.adjusted.items()
        return self.columns | {
            n: pd.Series(x.values, name=n, copy=False) for n, x in adjusted
        }

    def distribution(self, name: str) -> tuple[Any, Array]:
        """Return a variable's adjusted values and their weights, with every point."""
        if name not in self.adjusted:
            return self.columns[name], self.weights
        values, weights = self.adjusted[name].spread_out(self.weights)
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
        spec, weights = self.spec, self.weights * times
        weights /= weights.mean()
        steps = with_predictor_points(spec, [s.refitted(weights) for s in self.steps])
        exog, endog = formula.with_changes(
            formula.with_values(adjusted_of(spec, steps), weights)
        )
        responses = with_response_points(spec, steps, self.schema.design, exog)
        if any(new is not old for new, old in zip(responses, steps)):
            endog = formula.with_values(adjusted_of(spec, responses), weights)[
                len(exog)
            ]
        return exog, endog, weights

    @cached_property
    def _risk_sets(self) -> RiskSets:
        entry, strata = self.extras.get("entry"), self.extras.get("strata")
        status = self.extras.get("status", np.ones(len(self.endog)))
        return RiskSets(self.endog, status, entry, strata, self.schema.ties == "efron")

    def sampling_units(
        self, sampling: SamplingUnits | None
    ) -> tuple[SamplingUnits | None, tuple[str, ...]]:
        """Return the units with Cox's small strata whole, and a note if they change."""
        if self.schema.family is not None:
            return sampling, ()
        sets = self._risk_sets
        units = with_small_strata_whole(sets.strata, sets.status, sampling, self.endog)
        where = "one cluster" if sampling is None else "part of its first event's unit"
        note = (
            f"Each stratum of {SMALL_STRATUM} rows or fewer counts as {where}, since "
            "its rows' residuals are not independent."
        )
        return units, () if units is sampling else (note,)

    def fit_outcome(
        self,
        exog: Array | None = None,
        endog: Array | None = None,
        names: Sequence[str] = (),
    ) -> Outcome:
        """Fit the outcome model to the adjusted design, or to another."""
        schema = self.schema
        rows = (
            names or schema.exog_names,
            self.exog if exog is None else exog,
            self.endog if endog is None else endog,
            self.weights,
        )
        if schema.family is None:
            return Cox(self._risk_sets, *rows)
        return GLM(schema.family.made, self.extras.get("offset"), *rows)

    def complete_rows(self) -> CompleteRows:
        """Return these rows as a selection, for a loaded model, which has no frame."""
        table = Table({}, len(self.index), self.index)
        return CompleteRows(
            table, self.columns, self.schema.dropped, np.ones(len(table), bool)
        )


def adjusted_of(spec: ModelSpec, steps: Sequence[FirstStep]) -> dict[str, Adjusted]:
    """Name each step's adjusted values."""
    return {name: s.adjusted for name, s in zip(spec.calibration.distorted, steps)}
