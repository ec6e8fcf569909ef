"""What a formula's factor evaluates to: numbers or categories."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array


@dataclass(frozen=True)
class Categories:
    """Each row's position in `levels`, or -1 where it is missing."""

    codes: Array
    levels: tuple[Any, ...]
    ordered: bool  # the user fixed the order of the levels
    contrast: Any = None

    @classmethod
    def of(cls, column: pd.Series) -> Categories:
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories.tolist()
            return cls(column.cat.codes.to_numpy(), tuple(levels), ordered=True)
        codes, distinct = pd.factorize(column)
        return cls(codes, tuple(distinct.tolist()), ordered=False)

    @property
    def counts(self) -> dict[Any, int]:
        counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels))
        return dict(zip(self.levels, counts.tolist()))

    def positions(self, levels: tuple[Any, ...], label: str) -> Array:
        """Each row's position in other `levels`, which must hold every one in use."""
        known = {level: position for position, level in enumerate(levels)}
        unseen = [level for level, n in self.counts.items() if n and level not in known]
        if unseen:
            raise ValueError(
                f"{label} has the level {some(unseen)}, which is not among the "
                f"model's levels: {some(levels, 10)}."
            )
        return np.array([*(known.get(level, -1) for level in self.levels), -1])[
            self.codes
        ]


Value = Array | Categories


@dataclass(frozen=True)
class Tally:
    """What coding a factor depends on. Tallies of partitions add up."""

    name: str
    binary: Array | None = None  # for numbers: which columns hold just 0 and 1
    counts: dict[Any, int] | None = None
    ordered: bool = False
    contrast: Any = None

    @classmethod
    def of(cls, name: str, value: Value) -> Tally:
        if isinstance(value, Categories):
            return cls(name, None, value.counts, value.ordered, value.contrast)
        return cls(name, binary_columns(value))

    def __add__(self, other: Tally) -> Tally:
        if self.binary is not None and other.binary is not None:
            return replace(self, binary=self.binary & other.binary)
        if self.counts is None or other.counts is None:
            raise ValueError(
                f"{self.name!r} holds numbers in some partitions and text in others."
            )
        counts = Counter(self.counts)
        counts.update(other.counts)
        same = list(self.counts) == list(other.counts)
        ordered = self.ordered and other.ordered and same
        return replace(self, counts=dict(counts), ordered=ordered)

    @property
    def levels(self) -> tuple[Any, ...]:
        """The levels in use, so that none leaves a column of zeros."""
        used = [level for level, count in (self.counts or {}).items() if count]
        if self.ordered:
            return tuple(used)
        try:
            return tuple(sorted(used))
        except TypeError:
            return tuple(sorted(used, key=str))


def binary_columns(matrix: Array, among: Array | bool = True) -> Array:
    """Which columns, `among` those of interest, hold nothing but 0 and 1."""
    head = matrix[:32]
    binary = ((head == 0) | (head == 1)).all(axis=0) & among
    for c in binary.nonzero()[0]:
        column = matrix[:, c]
        binary[c] = ((column == 0) | (column == 1)).all()
    return binary
