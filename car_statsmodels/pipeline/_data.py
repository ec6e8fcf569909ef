"""A two-step model's rows, calibrated and put through the formula."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core._covariance import SamplingUnits
from ..core._types import Array
from ..core.two_step._cox import Cox, RiskSets
from ..core.two_step._curve import Curve
from ..core.two_step._data import CalibrationData
from ..core.two_step._first_step import FirstStep
from ..core.two_step._fit import Outcome
from ..core.two_step._glm import GLM
from ..inputs.formulas._complete_rows import CompleteRows
from ..inputs.tables._frames import Table
from ..inputs.two_step._schema import TwoStepSchema
from ..inputs.two_step._spec import ModelSpec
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
            self._steps.extend(first_steps(self.calibration, self.curves))
        return self._steps

    @property
    def adjusted_columns(self) -> dict[str, Any]:
        """The variables, with the distortions divided out."""
        adjusted = [step.adjusted for step in self.steps]
        return with_values(self.columns, self.schema.calibration.distorted, adjusted)

    @property
    def formula(self) -> FittedFormula:
        """The formula, ready to be evaluated on other adjusted values."""
        return FittedFormula(
            self.schema, self.adjusted_columns, self.weights, self.exog, self.endog
        )

    @cached_property
    def _risk_sets(self) -> RiskSets:
        entry, strata = self.extras.get("entry"), self.extras.get("strata")
        status = self.extras.get("status", np.ones(len(self.endog)))
        return RiskSets(self.endog, status, entry, strata, self.schema.ties == "efron")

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


def first_steps(data: CalibrationData, curves: Sequence[Curve]) -> list[FirstStep]:
    """Apply each variable's curve to its rows."""
    return [FirstStep(curve, data, v) for v, curve in enumerate(curves)]


def with_values(
    columns: Mapping[str, Any], names: Iterable[str], values: Sequence[Array]
) -> dict[str, Any]:
    """Return the columns, with other values for those named."""
    changed = {n: pd.Series(v, name=n, copy=False) for n, v in zip(names, values)}
    return {**columns, **changed}
