"""A column of categories, as codes and levels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ._spellings import usual_spelling
from ._text import decoded, decoded_column, factorized


@dataclass(frozen=True)
class Categories:
    """Each row's position in `levels`, or -1 where it is missing."""

    codes: Array
    levels: tuple[Any, ...]
    ordered: bool  # the user fixed the order of the levels
    contrast: Any = None

    @classmethod
    def of(cls, column: pd.Series) -> Categories:
        """Number a column's distinct values."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = tuple(map(decoded, column.cat.categories.tolist()))
            return cls(column.cat.codes.to_numpy(), levels, ordered=True)
        codes, distinct = factorized(column, f"The column {column.name!r}")
        levels = tuple(distinct.tolist())
        if set(map(type, levels)) <= {str, int, float}:
            return cls(codes, levels, ordered=False)
        levels = tuple(map(decoded, levels))
        if len(set(levels)) < len(levels):  # the same text, as bytes and as str
            return cls.of(decoded_column(column))
        return cls(codes, levels, ordered=False)

    def __getitem__(self, rows: Any) -> Categories:
        return replace(self, codes=self.codes[rows])

    @property
    def labels(self) -> Array:
        """Each row's level."""
        return np.fromiter([*self.levels, None], object)[self.codes]

    @property
    def counts(self) -> dict[Any, int]:
        counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.levels))
        return dict(zip(self.levels, counts.tolist()))

    def positions(self, levels: tuple[Any, ...], label: str) -> Array:
        """Return each row's position in `levels`, which must hold every one in use."""
        known = {decoded(level): position for position, level in enumerate(levels)}
        if not known.keys() >= set(self.levels):  # new rows may hold '7' for 7
            usual = {usual_spelling(level): place for level, place in known.items()}
            spellings = {level: usual_spelling(level) for level in self.levels}
            known = {k: usual[v] for k, v in spellings.items() if v in usual} | known
        unseen = [level for level, n in self.counts.items() if n and level not in known]
        if unseen:
            raise ValueError(
                f"{label} has the level {some(unseen)}, which is not among the "
                f"model's levels: {some(levels, 10)}."
            )
        positions = [known.get(level, -1) for level in self.levels]
        return np.array([*positions, -1])[self.codes]


Value = Array | Categories
