"""A fitted formula, evaluated again on other values of the distorted variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...core._types import Array, FitError
from ...inputs.formulas._factor import Factor
from ...inputs.tables._categories import Categories, Value
from ..calibration._derivatives import Changes
from ..inputs._schema import TwoStepSchema
from ..limits._undetected import Adjusted
from ._first_evaluation import learned
from ._points import PointRows, expected_columns


class FittedFormula:
    """The core's `Formula`. Knots and centres stay as fitted, and quantiles move."""

    def __init__(
        self,
        schema: TwoStepSchema,
        columns: Mapping[str, Any],
        adjusted: Mapping[str, Adjusted],
        weights: Array,
        exog: Array,
        endog: Array,
    ) -> None:
        self.design, self.response = schema.design, schema.response
        self.columns, self.adjusted, self.names = columns, adjusted, list(adjusted)
        self.weights, self.exog, self.endog = weights, exog, endog
        self._unmoved: dict[str, Array] = {}

    def is_coupled(self, variable: int) -> bool:
        """Tell whether a row's columns depend on the variable in other rows."""
        return any(
            (factor.coupled or factor.has_quantiles)
            and self.names[variable] in factor.variables
            for factor in (*self.design.factors.values(), self.response)
        )

    def changed(
        self, variable: int, values: Adjusted, hold_cuts: bool = False
    ) -> Changes:
        """Return the columns that read a variable, had it these values."""
        learn = "nothing" if hold_cuts else "cuts"
        return self.with_values({self.names[variable]: values}, self.weights, learn)

    def with_values(
        self, values: Mapping[str, Adjusted], weights: Array, learn: str = "cuts"
    ) -> Changes:
        """Return the columns that change when some variables take other values.

        The transforms `learn` again "nothing", their quantiles' "cuts", or "all".
        """
        design, adjusted = self.design, {**self.adjusted, **values}
        moved = {c for c, f in design.factors.items() if set(f.variables) & set(values)}

        def coded_value(factor: Factor, rows: PointRows) -> Array:
            if factor.code in moved:
                value = self._evaluated(factor, rows, weights, learn)
                return self._coded(factor, value, rows)
            if rows.censored:
                value = self._evaluated(factor, rows, weights, "nothing")
                return self._coded(factor, value, rows)
            if factor.code not in self._unmoved:
                self._unmoved[factor.code] = self._coded(
                    factor, self._fitted(factor), rows
                )
            return self._unmoved[factor.code]

        positions = [
            c for c, col in enumerate(design.columns) if moved & set(col.parts)
        ]
        changes = dict(
            expected_columns(design, positions, self.columns, adjusted, coded_value)
        )
        if set(self.response.variables) & set(values):
            rows = PointRows([self.response], self.columns, adjusted)
            response = self._evaluated(self.response, rows, weights, learn, False)
            changes[len(design.columns)] = rows.mean(np.ravel(response))
        return changes

    def with_changes(self, changes: Changes) -> tuple[Array, Array]:
        """Return the design and the response, with changed columns in place."""
        exog = self.exog.copy()
        for column, values in changes.items():
            if column < len(exog):
                exog[column] = values
        return exog, changes.get(len(exog), self.endog)

    def _fitted(self, factor: Factor, spread: bool = False) -> Any:
        """Return a factor's value in the fit: in each row, or if `spread`, point."""
        rows = PointRows([factor] * spread, self.columns, self.adjusted)
        return factor.evaluate(rows.columns(factor), factor.code in self.design.levels)

    def _evaluated(
        self,
        factor: Factor,
        rows: PointRows,
        weights: Array,
        learn: str,
        may_be_categorical: bool = True,
    ) -> Any:
        """Evaluate a factor at other values of its variables."""
        columns = rows.columns(factor)
        categorical = may_be_categorical and factor.code in self.design.levels
        if factor.bare and not categorical:
            return np.asarray(columns[factor.variables[0]], float)[:, None]
        learns = learn == "all" or (learn == "cuts" and factor.has_quantiles)

        def evaluate() -> Value:
            ready = learned(factor, columns, weights, rows) if learns else factor
            return ready.evaluate(columns, categorical)

        try:
            return evaluate()
        except ValueError as error:
            if learn == "all":
                raise FitError(str(error)) from error
        # bs() refuses values beyond its outer knots, as pd.cut does beyond its edges.
        for name in set(columns) & set(self.adjusted):
            columns[name] = columns[name].clip(*self.adjusted[name].extent)
        try:
            return evaluate()
        except ValueError as error:
            raise FitError(str(error)) from error

    def _coded(self, factor: Factor, value: Value, rows: PointRows) -> Array:
        """Return numbers as they are, and categories as the design's positions."""
        if not isinstance(value, Categories):
            return value
        levels = self.design.levels[factor.code]
        if value.ordered and not set(levels) <= set(value.levels):
            fitted = self._fitted(factor, spread=True)
            # pd.qcut names its groups by their cuts, which move with the values.
            if len(fitted.levels) == len(value.levels):
                value = replace(value, levels=fitted.levels)
        known = {level: position for position, level in enumerate(levels)}
        positions = np.array([known.get(lv, -1) for lv in value.levels])[value.codes]
        if (positions < 0).any():
            # A row that moves into a level which the fit lacks stays where it was.
            before = self._fitted(factor).positions(levels, factor.code)
            positions = np.where(positions < 0, rows.repeated(before), positions)
        return positions
