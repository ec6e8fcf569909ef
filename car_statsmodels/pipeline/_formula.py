"""A fitted formula, evaluated again on other values of the distorted variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core._types import Array, FitError
from ..core.two_step._sensitivity import Changes
from ..inputs.formulas._factor import Factor
from ..inputs.tables._categories import Categories, Value
from ..inputs.two_step._schema import TwoStepSchema


class FittedFormula:
    """The core's `Formula`. Knots and centres stay as fitted, and quantiles move."""

    def __init__(
        self,
        schema: TwoStepSchema,
        columns: Mapping[str, Any],
        weights: Array,
        exog: Array,
        endog: Array,
    ) -> None:
        self.design, self.response = schema.design, schema.response
        self.distorted = list(schema.calibration.distorted)
        self.columns, self.weights, self.exog, self.endog = (
            columns,
            weights,
            exog,
            endog,
        )
        self._values: dict[str, Value] = {}

    def is_coupled(self, variable: int) -> bool:
        """Tell whether a row's columns depend on the variable in other rows."""
        return any(
            (factor.coupled or factor.has_quantiles)
            and self.distorted[variable] in factor.variables
            for factor in (*self.design.factors.values(), self.response)
        )

    def changed(self, variable: int, values: Array) -> Changes:
        """Return the columns that read a variable, had it these values."""
        return self.with_values({self.distorted[variable]: values}, self.weights)

    def with_values(
        self, values: Mapping[str, Array], weights: Array, anew: bool = False
    ) -> Changes:
        """Return the columns that change when some variables take other values.

        If `anew`, every transform learns from these values, as in a new fit.
        """
        design = self.design
        moved = {c for c, f in design.factors.items() if set(f.variables) & set(values)}
        columns = {
            c: column
            for c, column in enumerate(design.columns)
            if moved & set(column.parts)
        }
        coded = {
            code: self._coded(
                code, self._moved(design.factors[code], values, weights, anew)
            )
            if code in moved
            else self._coded(code, self._fitted(code))
            for code in {code for column in columns.values() for code in column.parts}
        }
        changes = {c: np.asarray(column.of(coded)) for c, column in columns.items()}
        if set(self.response.variables) & set(values):
            changes[len(design.columns)] = np.ravel(
                self._moved(self.response, values, weights, anew)
            )
        return changes

    def _fitted(self, code: str) -> Value:
        """Return a factor's value in the fit."""
        if code not in self._values:
            categorical = code in self.design.levels
            self._values[code] = self.design.factors[code].evaluate(
                self.columns, categorical
            )
        return self._values[code]

    def _moved(
        self, factor: Factor, values: Mapping[str, Array], weights: Array, anew: bool
    ) -> Any:
        """Evaluate a factor with other values for some variables."""
        if factor.bare:
            return values[factor.variables[0]][:, None]

        def evaluate(values: Mapping[str, Array]) -> Value:
            columns = {
                **self.columns,
                **{n: pd.Series(v, name=n, copy=False) for n, v in values.items()},
            }
            ready = (
                factor.learn(columns, weights)
                if anew or factor.has_quantiles
                else factor
            )
            return ready.evaluate(columns, factor.code in self.design.levels)

        try:
            return evaluate(values)
        except ValueError as error:
            if anew:
                raise FitError(str(error)) from error
        # bs() refuses values beyond its outer knots, as pd.cut does beyond its edges.
        seen = {name: self.columns[name] for name in values}
        try:
            return evaluate(
                {n: v.clip(seen[n].min(), seen[n].max()) for n, v in values.items()}
            )
        except ValueError as error:
            raise FitError(str(error)) from error

    def _coded(self, code: str, value: Value) -> Array:
        """Return numbers as they are, and categories as the design's positions."""
        if not isinstance(value, Categories):
            return value
        levels = self.design.levels[code]
        if not set(levels) <= set(value.levels):
            fitted: Any = self._fitted(code)
            # pd.qcut names its groups by their cuts, which move with the values.
            if value.ordered and len(fitted.levels) == len(value.levels):
                value = replace(value, levels=fitted.levels)
        known = {level: position for position, level in enumerate(levels)}
        positions = np.array([known.get(level, -1) for level in value.levels])[
            value.codes
        ]
        if (positions < 0).any():
            # A row that moves into a level which the fit lacks stays where it was.
            fitted = self._fitted(code)
            positions = np.where(
                positions < 0, fitted.positions(levels, code), positions
            )
        return positions

    def with_changes(self, changes: Changes) -> tuple[Array, Array]:
        """Return the design and the response, with changed columns in place."""
        exog = self.exog.copy()
        for column, values in changes.items():
            if column < len(exog):
                exog[column] = values
        return exog, changes.get(len(exog), self.endog)
