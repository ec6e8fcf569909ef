"""The expected design: the formula at each undetected row's points, averaged."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core._types import Array
from ...inputs._groupings import distinct_codes, first_rows
from ...inputs.formulas._design import Design
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._probes import taken
from ...inputs.tables._categories import Value
from ..inputs._copies import SAMPLE_KEY
from ..limits._undetected import POINTS, Adjusted


def counted_once(columns: Mapping[str, Any], names: Iterable[str]) -> Array:
    """Return 1 in the first row with each sample and values of `names`, and else 0."""
    codes = distinct_codes(columns[SAMPLE_KEY], (columns[name] for name in names))
    counts = np.zeros(len(codes))
    counts[first_rows(codes)] = 1
    return counts


class PointRows:
    """The rows to evaluate factors in: detected ones once, and others at each point.

    With no undetected value among the factors' variables, they are the rows themselves.
    """

    def __init__(
        self,
        factors: Collection[Factor],
        columns: Mapping[str, Any],
        adjusted: Mapping[str, Adjusted],
    ) -> None:
        self._columns, self._adjusted = columns, adjusted
        self.censored = censored_variables(factors, adjusted)
        if not self.censored:
            return
        spread = np.zeros(len(adjusted[self.censored[0]].values), bool)
        for name in self.censored:
            spread[adjusted[name].rows] = True
        # A term such as x - x.mean() needs every row equally often.
        spread |= any(f.coupled and censored_variables([f], adjusted) for f in factors)
        self._once, self._spread = np.flatnonzero(~spread), np.flatnonzero(spread)

    def at(self, adjusted: Mapping[str, Adjusted]) -> PointRows:
        """Return these rows with other values that are undetected in the same rows."""
        other = copy.copy(self)
        other._adjusted = adjusted
        return other

    @cached_property
    def source(self) -> Array:
        """The position of the row that each expanded row stands for."""
        return np.concatenate([self._once, np.tile(self._spread, POINTS)])

    @property
    def size(self) -> int | None:
        """The number of expanded rows, or None if no value is undetected."""
        return len(self._once) + POINTS * len(self._spread) if self.censored else None

    @property
    def fractions(self) -> Array | float:
        """Each expanded row's fraction of the row that it stands for."""
        if not self.censored:
            return 1.0
        return np.repeat([1, 1 / POINTS], [len(self._once), POINTS * len(self._spread)])

    def shares(self, factor: Factor) -> Array | None:
        """Return each expanded row's weight in a factor's knots and cut points.

        It is 0 for a row that repeats both a sample and the factor's other variables.
        """
        if SAMPLE_KEY not in self._columns:
            return None if not self.censored else np.asarray(self.fractions)
        others = [n for n in factor.variables if n not in self._adjusted]
        return self.repeated(counted_once(self._columns, others)) * self.fractions

    def repeated(self, values: Any) -> Any:
        """Repeat the rows' values for their points."""
        return values if not self.censored else values[self.source]

    def columns(self, factor: Factor) -> dict[str, Any]:
        """Return the variables that a factor reads."""
        others = {
            n: self._columns[n] for n in factor.variables if n not in self._adjusted
        }
        columns = (
            taken(others, self.source) if self.censored and others else dict(others)
        )
        for name in set(factor.variables) - set(others):
            values = self._at_points(self._adjusted[name])
            columns[name] = pd.Series(values, name=name, copy=False)
        return columns

    def _at_points(self, adjusted: Adjusted) -> Array:
        if not self.censored:
            return adjusted.values
        points = adjusted.points
        if len(adjusted.rows) < len(self._spread):
            points = np.tile(adjusted.values[self._spread], (POINTS, 1))
            points[:, self._spread.searchsorted(adjusted.rows)] = adjusted.points
        return np.concatenate([adjusted.values[self._once], points.ravel()])

    def mean(self, values: Any) -> Array:
        """Average each row's points."""
        if not self.censored:
            return np.asarray(values)
        once, means = len(self._once), np.empty(len(self._once) + len(self._spread))
        means[self._once] = values[:once]
        means[self._spread] = values[once:].reshape(POINTS, -1).mean(axis=0)
        return means

    def at_points_of(self, values: Array, rows: Array) -> Array:
        """Return expanded values in some undetected `rows`, as (POINTS, rows)."""
        points = values[len(self._once) :].reshape(POINTS, -1)
        if len(rows) == len(self._spread):
            return points
        return points[:, self._spread.searchsorted(rows)]

    def variance(self, values: Any) -> Array:
        """Return the variance of some values over each row's points."""
        return self.mean((values - self.repeated(self.mean(values))) ** 2)


def censored_variables(
    factors: Iterable[Factor], adjusted: Mapping[str, Adjusted]
) -> tuple[str, ...]:
    """Name the factors' variables that have undetected values."""
    read = {name for factor in factors for name in factor.variables}
    return tuple(n for n, x in adjusted.items() if n in read and len(x.rows))


def expected_columns(
    design: Design,
    positions: Iterable[int],
    columns: Mapping[str, Any],
    adjusted: Mapping[str, Adjusted],
    value_of: Callable[[Factor, PointRows], Value],
) -> Iterator[tuple[int, Array]]:
    """Yield some design columns, each averaged over its undetected rows' points."""
    evaluated = columns_at_points(design, positions, columns, adjusted, value_of)
    return ((c, rows.mean(values)) for c, rows, values in evaluated)


def columns_at_points(
    design: Design,
    positions: Iterable[int],
    columns: Mapping[str, Any],
    adjusted: Mapping[str, Adjusted],
    value_of: Callable[[Factor, PointRows], Value],
) -> Iterator[tuple[int, PointRows, Any]]:
    """Yield each column's position, the rows that it is evaluated in, and its values.

    Every evaluation of the design comes here. `value_of` gives a factor's value, and
    may give categories as their positions among the design's levels.
    """
    groups: dict[tuple[str, ...], list[int]] = {}
    for c in positions:
        factors = (design.factors[code] for code in design.columns[c].parts)
        groups.setdefault(censored_variables(factors, adjusted), []).append(c)
    plain = PointRows([], columns, adjusted)

    def coded_value(code: str, rows: PointRows) -> Array:
        factor = design.factors[code]
        at = rows if censored_variables([factor], adjusted) else plain
        coded = design.coded({code: value_of(factor, at)})[code]
        return coded if at is rows else rows.repeated(coded)

    for group in groups.values():
        codes = {code for c in group for code in design.columns[c].parts}
        rows = PointRows([design.factors[code] for code in codes], columns, adjusted)
        coded = {code: coded_value(code, rows) for code in codes}
        yield from ((c, rows, design.columns[c].of(coded)) for c in group)
