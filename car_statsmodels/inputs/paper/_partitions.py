"""A formula applied to one partition at a time, with the coding agreed by all."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._rows import Block
from .._confounder import Axis
from ..formulas._design import Design
from ..formulas._factor import Factor
from ..tables._categories import Categories, Tally
from ..tables._frames import Table
from ..tables._missing import Dropped
from ._formula import Formula


@dataclass(frozen=True)
class Census:
    """What the design depends on. Censuses of partitions add up."""

    nobs: int
    dropped: Dropped
    tallies: dict[str, Tally] = field(default_factory=dict)
    confounder: tuple[Axis, Tally] | None = None
    text: set[str] = field(default_factory=set)

    def __add__(self, other: Census) -> Census:
        dropped = self.dropped + other.dropped
        if self.confounder is None or other.confounder is None:
            return replace(self if self.nobs else other, dropped=dropped)
        return Census(
            self.nobs + other.nobs,
            dropped,
            {code: found + other.tallies[code] for code, found in self.tallies.items()},
            (self.confounder[0], self.confounder[1] + other.confounder[1]),
            self.text | other.text,
        )

    @property
    def axis(self) -> Axis:
        assert self.confounder is not None
        return replace(self.confounder[0], levels=self.confounder[1].levels)


def census_of(frame: pd.DataFrame, formula: Formula) -> Census:
    selection = formula.select(Table.of(frame), {})
    if not len(selection):
        return Census(0, selection.dropped)
    evaluated = formula.evaluate(selection)
    for factor in formula.every_factor:
        if not factor.bare:
            _check_row_by_row(factor, selection.columns)
    name, found = formula.confounder.name, evaluated.confounder
    tally = Tally.of(name, found if isinstance(found, Categories) else np.zeros((1, 1)))
    confounder = (Axis.of(name, found), tally)
    tallies = evaluated.tallies()
    return Census(
        len(selection), selection.dropped, tallies, confounder, selection.text
    )


def block_of(
    frame: pd.DataFrame, formula: Formula, design: Design, axis: Axis
) -> Block | None:
    selection = formula.select(Table.of(frame), {})
    return formula.evaluate(selection).block(design, axis) if len(selection) else None


def check_partitionable(formula: Formula, vectors: Mapping[str, Any]) -> None:
    if vectors:
        raise ValueError(
            f"fit_dask cannot align the vector {some(vectors)} with the partitions. "
            "Make it a column of the data, and pass the column's name."
        )
    for factor in formula.every_factor:
        if factor.stateful:
            raise _stateful(factor)


def _stateful(factor: Factor) -> ValueError:
    return ValueError(
        f"fit_dask refuses {factor.name!r}: it is a stateful transform, whose value "
        "in a row depends on other rows, so it would differ between partitions. "
        "Compute it over the whole data, as a column."
    )


def _check_row_by_row(factor: Factor, columns: Mapping[str, pd.Series]) -> None:
    """Catch state that patsy cannot see, such as ``x - x.mean()``.

    A few rows must get the same values apart as they do among all the others.
    """

    def values(rows: Any) -> pd.DataFrame:
        taken = {
            v: columns[v].iloc[rows].reset_index(drop=True) for v in factor.variables
        }
        found = factor.raw(taken)
        if isinstance(found, Categories):
            found = pd.Series(found.levels, dtype=object).to_numpy()[found.codes]
        return pd.DataFrame(np.asarray(found))

    whole = values(slice(None))
    leading = columns[factor.variables[0]]
    singles = {0, len(whole) - 1}
    if leading.dtype.kind in "if":
        singles |= {leading.argmin(), leading.argmax()}
    for rows in [*([row] for row in singles), slice(None, 200, 2)]:
        try:
            pd.testing.assert_frame_equal(
                values(rows),
                whole.iloc[rows].reset_index(drop=True),
                check_dtype=False,
                rtol=1e-11,
                atol=0,
            )
        except (AssertionError, ValueError) as error:
            raise _stateful(factor) from error
