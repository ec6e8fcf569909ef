"""Which values a column takes: all that its coding depends on."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core._types import Array
from ._categories import Categories, Value


@dataclass(frozen=True)
class Tally:
    """Tallies of partitions add up."""

    name: str
    # For numbers: each column's values, or None if it has more than two.
    pairs: tuple[frozenset[float] | None, ...] | None = None
    counts: dict[Any, int] | None = None  # for categories, unused levels included
    ordered: bool = False
    contrast: Any = None

    @classmethod
    def of(cls, name: str, value: Value) -> Tally:
        if isinstance(value, Categories):
            return cls(name, None, value.counts, value.ordered, value.contrast)
        return cls(name, tuple(few_values(column, 2) for column in value.T))

    def __add__(self, other: Tally) -> Tally:
        if self.pairs is not None and other.pairs is not None:
            pairs = (joined(a, b, 2) for a, b in zip(self.pairs, other.pairs))
            return replace(self, pairs=tuple(pairs))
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
    def offered(self) -> tuple[Any, ...]:
        """The levels in order, with those that no row used has."""
        levels = self.counts or {}
        if self.ordered:
            return tuple(levels)
        try:
            return tuple(sorted(levels))
        except TypeError:
            return tuple(sorted(levels, key=str))

    @property
    def levels(self) -> tuple[Any, ...]:
        """The levels in use, so that none leaves a column of zeros."""
        return tuple(level for level in self.offered if (self.counts or {})[level])


def few_values(column: Array, most: int) -> frozenset[float] | None:
    """Return the distinct values, or None if there are more than `most`."""
    # The first rows settle it for nearly any continuous column.
    found = {value for value in column[: 4 * most].tolist() if value == value}
    if len(found) <= most:
        head = column[: 64 * most]
        found = set(head[head == head].tolist())
    if len(found) <= most:
        unseen = column == column
        for value in found:
            unseen &= column != value
        if unseen.any():
            found.update(np.unique(column[unseen])[: most + 1].tolist())
    return frozenset(found) if len(found) <= most else None


def joined(
    first: frozenset[float] | None, second: frozenset[float] | None, most: int
) -> frozenset[float] | None:
    if first is None or second is None or len(first | second) > most:
        return None
    return first | second
