"""The checks on a fit's numeric columns: one list, which both families of models run.

A family describes its columns, and says how to refit without some rows. The rules
themselves are in `_slips` and `_amounts`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from ..core._types import Array
from ..exceptions import CARWarning
from ._amounts import gravity_cautions
from ._slips import (
    Estimates,
    apart_cautions,
    missing_codes,
    negative_code_cautions,
    standing_apart,
)

# A "laboratory" value had its codes checked as it was read, beside its detection limit.
Role = Literal["confounder", "laboratory", "number"]


class NumericColumn(NamedTuple):
    """One column of a fit, with one value for each row or each sample."""

    name: str
    values: Array
    role: Role
    # Marks its values that stand apart, if that is not judged from `values` alone.
    find_apart: Callable[[], Array] | None = None
    # Takes marks on its values to marks on the fit's rows, if those differ.
    in_rows: Callable[[Array], Array] = np.asarray


class Outliers(NamedTuple):
    """The values at one end of a column that lie beyond a gap."""

    column: NumericColumn
    values: Array
    rows: Array  # marks them among the fit's rows


def code_cautions(name: str, values: Array, role: Role) -> Iterator[CARWarning]:
    """Caution against values that look like codes, or that are impossible."""
    if role == "confounder":
        yield from missing_codes(name, values)
        yield from gravity_cautions(name, values)
    elif role == "number":
        yield from negative_code_cautions(repr(name), values)


def column_cautions(
    columns: Iterable[NumericColumn],
    fitted: Estimates,
    refit: Callable[[Array], Estimates],
    may_matter: Callable[[list[Outliers]], bool] = lambda _: True,
) -> Iterator[CARWarning]:
    """Caution against codes, and a few values that stand apart and move an estimate.

    `refit` gives the estimates without the rows that it is passed a mask of. It is
    spared for outliers that `may_matter` rules out.

    Outliers can hide each other, by pulling opposite ways or by inflating the error.
    So each end of each column is left out by itself, and failing that, all together.
    """
    groups: list[Outliers] = []
    for column in columns:
        if codes := list(code_cautions(column.name, column.values, column.role)):
            yield from codes
            continue
        for group in _outliers(column):
            # A wild confounder makes a wild adjusted value, which is no second finding.
            earlier = (g for g in groups if g.column.role != "number")
            if column.role == "number" or (group.rows & ~rows_of(earlier)).any():
                groups.append(group)

    def compared(groups: list[Outliers]) -> Iterator[CARWarning]:
        if may_matter(groups):
            found = [(group.column.name, group.values) for group in groups]
            apart = rows_of(groups)
            yield from apart_cautions(found, fitted, lambda: refit(apart))

    cautions = [caution for group in groups for caution in compared([group])]
    yield from cautions if cautions or len(groups) < 2 else compared(groups)


def ends_of(values: Array, apart: Array) -> list[Array]:
    """Split the values that are `apart` into the high and the low, if there are any."""
    if not apart.any():
        return []
    is_high = values > np.median(values)
    return [end for end in (apart & is_high, apart & ~is_high) if end.any()]


def _outliers(column: NumericColumn) -> Iterator[Outliers]:
    """Yield each end of a column at which some values stand apart."""
    if column.find_apart is None:
        apart = standing_apart(column.values, is_divisor=column.role == "confounder")
    else:
        apart = column.find_apart()
    for end in ends_of(column.values, apart):
        yield Outliers(column, column.values[end], column.in_rows(end))


def rows_of(groups: Iterable[Outliers]) -> Array:
    """Mark the rows that are in any of some groups of outliers."""
    return np.logical_or.reduce([g.rows for g in groups], initial=False, dtype=bool)
