"""A fitted formula, evaluated again on other values of the distorted variables."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ...core._rows import short_chunks
from ...core._types import Array, FitError
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._probes import reproduces
from ...inputs.formulas._syntax import names_in, split_at_sum, tree_of
from ...inputs.tables._categories import Categories, Value
from ...inputs.tables._tally import few_values
from ..calibration._term_moves import Changes, Formula, Sides
from ..inputs._schema import TwoStepSchema
from ..limits._undetected import Adjusted
from ._first_evaluation import learned
from ._points import PointRows, columns_at_points

# With fewer distorted variables than this, adding them up again is as quick.
LONG_SUM = 4
# Through so few distinct values, a term that bends or jumps may happen to be straight.
_FEW_VALUES = 16


def _rate(column: Array, adjusted: Adjusted) -> Array | None:
    """Return a column's slope in a variable's log (or value, if it adds), as (rows,).

    It is None unless the column is a straight line in that, through every row.
    """
    values, scale = adjusted.values, np.asarray if adjusted.additive else np.log
    low, high = values.argmin(), values.argmax()
    if values[low] <= 0 and not adjusted.additive:
        return None
    start, end = scale(values[[low, high]])
    rise = column[high] - column[low]
    slope = rise / (end - start)
    for part in short_chunks(len(values)):
        misfit = column[part] - column[low] - slope * (scale(values[part]) - start)
        if not np.abs(misfit).max() < 1e-12 * abs(rise):
            return None
    return np.broadcast_to(slope, len(values))


class FittedFormula(Formula):
    """A `Formula` whose knots and centres stay as fitted, and whose quantiles move."""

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
        self.columns, self.adjusted = columns, adjusted
        self.weights, self.exog, self.endog = weights, exog, endog
        self._unmoved: dict[str, Array] = {}
        self._sums: dict[tuple[Any, ...], KeptSum | None] = {}

    def is_coupled(self, variable: str) -> bool:
        """Tell whether a row's columns depend on the variable in other rows."""
        return any(
            (factor.coupled or factor.has_quantiles) and variable in factor.variables
            for factor in (*self.design.factors.values(), self.response)
        )

    def rates(self, variable: str, values: Adjusted) -> Changes | None:
        """Differentiate the columns that read a variable, if each is a straight line.

        A line in the log (or the value, if the distortion adds) shows in the fitted
        columns, so no term is evaluated again. For any other term the result is None.
        """
        reads = [*self.design.variables_by_column(), set(self.response.variables)]
        columns = [c for c, read in enumerate(reads) if variable in read]
        if (
            any(len(reads[c]) > 1 for c in columns)
            or few_values(values.values, _FEW_VALUES) is not None
        ):
            return None
        fitted = [*self.exog, self.endog]
        rates = {c: _rate(fitted[c], values) for c in columns}
        found = {c: rate for c, rate in rates.items() if rate is not None}
        return found if len(found) == len(columns) else None

    def changed(
        self, variable: str, values: Adjusted, hold_cuts: bool = False
    ) -> Changes:
        """Recompute the columns that read a variable, at other values of it."""
        return self.with_values({variable: values}, None if hold_cuts else self.weights)

    def sides(self, variable: str, up: Adjusted, down: Adjusted) -> Sides:
        """Recompute those columns at two sets of values, and keep them by point."""
        above, below = (
            {
                c: (rows, x)
                for c, rows, x in self._at_points({variable: side}, self.weights)
            }
            for side in (up, down)
        )

        @cache
        def difference(c: int) -> Array:
            (rows, high), (_, low) = above[c], below[c]
            return rows.at_points_of(high, up.rows) - rows.at_points_of(low, up.rows)

        def over_points(by_point: Array) -> Changes:
            return {
                c: np.einsum("pi,pi->i", difference(c), by_point) / len(by_point)
                for c in above
            }

        return Sides(
            {c: rows.mean(x) for c, (rows, x) in above.items()},
            {c: rows.mean(x) for c, (rows, x) in below.items()},
            over_points,
        )

    def inputs_of(self, variable: str) -> list[Any]:
        """List the objects that the columns which read a variable are made from."""
        inputs: list[Any] = [self.weights]
        factors = [self.response] if variable in self.response.variables else []
        inputs += [len(self.exog)] * len(factors)
        for c, read in enumerate(self.design.variables_by_column()):
            if variable in read:
                inputs += [c, column := self.design.columns[c]]
                factors += [self.design.factors[code] for code in column.parts]
        others = {name for f in factors for name in f.variables} - {variable}
        values = (
            self.adjusted.get(name, self.columns[name]) for name in sorted(others)
        )
        return [*inputs, *factors, *values]

    def with_values(
        self, values: Mapping[str, Adjusted], weights: Array | None
    ) -> Changes:
        """Return the columns that change when some variables take other values.

        Given `weights`, quantiles are cut anew under them.
        """
        return {c: rows.mean(x) for c, rows, x in self._at_points(values, weights)}

    def _at_points(
        self, values: Mapping[str, Adjusted], weights: Array | None
    ) -> Iterator[tuple[int, PointRows, Array]]:
        """Yield what `with_values` averages, as `columns_at_points` does."""
        design, adjusted = self.design, {**self.adjusted, **values}
        moved = {c for c, f in design.factors.items() if set(f.variables) & set(values)}

        def coded_value(factor: Factor, rows: PointRows) -> Array:
            if factor.code in moved or rows.censored:
                cut_under = weights if factor.code in moved else None
                value = self._evaluated(factor, rows, values, cut_under)
                return self._coded(factor, value, rows)
            if factor.code not in self._unmoved:
                value = self._fitted(factor)
                self._unmoved[factor.code] = self._coded(factor, value, rows)
            return self._unmoved[factor.code]

        positions = [
            c for c, col in enumerate(design.columns) if moved & set(col.parts)
        ]
        yield from columns_at_points(
            design, positions, self.columns, adjusted, coded_value
        )
        if set(self.response.variables) & set(values):
            rows = PointRows([self.response], self.columns, adjusted)
            response = self._evaluated(self.response, rows, values, weights, False)
            yield len(design.columns), rows, np.ravel(response)

    def with_changes(self, changes: Changes) -> tuple[Array, Array]:
        """Return the design and the response, with changed columns in place."""
        exog = self.exog.copy()
        for column, values in changes.items():
            if column < len(exog):
                exog[column] = values
        return exog, changes.get(len(exog), self.endog)

    def _fitted(self, factor: Factor, spread: bool = False) -> Any:
        """Return a factor's value in the fit: in each row, or if `spread`, point."""
        rows = PointRows([factor] if spread else [], self.columns, self.adjusted)
        return factor.evaluate(rows.columns(factor), factor.code in self.design.levels)

    def _evaluated(
        self,
        factor: Factor,
        rows: PointRows,
        moved: Mapping[str, Adjusted],
        weights: Array | None,
        may_be_categorical: bool = True,
    ) -> Any:
        """Evaluate a factor in `rows`, where the `moved` variables have changed."""
        categorical = may_be_categorical and factor.code in self.design.levels

        def evaluate(factor: Factor, columns: Mapping[str, Any]) -> Value:
            if weights is not None and factor.has_quantiles:
                factor = learned(factor, columns, weights, rows)
            return factor.evaluate(columns, categorical)

        with suppress(ValueError):
            if kept := self._kept_sum(factor, rows, moved, categorical):
                return evaluate(kept.outer, kept.columns(rows, moved))
        columns = rows.columns(factor)
        if factor.bare and not categorical:
            return np.asarray(columns[factor.variables[0]], float)[:, None]
        with suppress(ValueError):
            return evaluate(factor, columns)
        # bs() refuses values beyond its outer knots, as pd.cut does beyond its edges.
        for name in set(columns) & set(self.adjusted):
            columns[name] = columns[name].clip(*self.adjusted[name].extent)
        try:
            return evaluate(factor, columns)
        except ValueError as error:
            raise FitError(str(error)) from error

    def _kept_sum(
        self,
        factor: Factor,
        rows: PointRows,
        moved: Mapping[str, Adjusted],
        categorical: bool,
    ) -> KeptSum | None:
        """Return a factor's long sum, if it has one and a single variable is nudged."""
        if len(moved) > 1 or len(self.adjusted.keys() & factor.variables) < LONG_SUM:
            return None
        if any(x.rows is not self.adjusted[name].rows for name, x in moved.items()):
            return None
        key = factor.code, categorical, rows.censored, rows.size
        if key not in self._sums:
            fitted = rows.at(self.adjusted)
            value = factor.evaluate(fitted.columns(factor), categorical)
            self._sums[key] = KeptSum.of(factor, fitted, self.adjusted, value)
        return self._sums[key]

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


@dataclass(frozen=True)
class KeptSum:
    """A factor's longest sum, with its total at the fitted values.

    The covariance moves each variable in turn. Adding all the others again each time
    would cost the square of their number, as in the log of a sum of forty congeners.
    """

    # The factor with the total in place of the sum, under the name of the `carrier`.
    outer: Factor
    carrier: str
    parts: tuple[Factor, ...]
    fitted: PointRows
    total: Array  # (points,)

    @classmethod
    def of(
        cls, factor: Factor, fitted: PointRows, distorted: Collection[str], value: Value
    ) -> KeptSum | None:
        """Split a factor, or return None unless that gives its fitted `value` again."""
        if (split := split_at_sum(factor.code, factor.variables, distorted)) is None:
            return None
        code, carrier, summands = split
        # Undistorted variables stay listed, since they tell repeated samples apart.
        kept = {*names_in(tree_of(code)), *(set(factor.variables) - set(distorted))}
        outer = _reading(factor, code, kept)
        parts = tuple(
            replace(_reading(factor, part, names_in(tree_of(part))), learned={})
            for part in summands
        )
        try:
            total = np.asarray(sum(_numbers(part, fitted) for part in parts))
        except ValueError:
            return None
        made = cls(outer, carrier, parts, fitted, total)
        return made if reproduces(outer, made.columns(fitted, ()), value) else None

    def columns(self, rows: PointRows, moved: Collection[str]) -> dict[str, Any]:
        """Return what `outer` reads in `rows`, where only the `moved` have changed."""
        total = self.total
        for part in self.parts:
            if any(name in moved for name in part.variables):
                total = total + (_numbers(part, rows) - _numbers(part, self.fitted))
        return rows.columns(self.outer) | {self.carrier: pd.Series(total, copy=False)}


def _reading(factor: Factor, code: str, names: Collection[str]) -> Factor:
    """Make a factor of other code, which reads those variables that are in `names`."""
    variables = tuple(name for name in factor.variables if name in names)
    return replace(factor, code=code, variables=variables, bare=code in variables)


def _numbers(part: Factor, rows: PointRows) -> Array:
    """Evaluate one part of a sum, (points,), or refuse it unless it is numbers."""
    if not part.stateful:
        value = part.raw(rows.columns(part))
        if isinstance(value, pd.Series) and value.dtype.kind in "if":
            return value.to_numpy(float)
    raise ValueError(f"{part.code!r} is not a column of numbers.")
