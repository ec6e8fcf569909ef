"""Rows that cannot be used: finding them, and keeping count."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from statsmodels.tools.sm_exceptions import MissingDataError

from ..._messages import n_rows, some
from ...core._types import Array


class MissingValuesError(MissingDataError, ValueError):
    """Caught as statsmodels' own error, and like any other bad input."""


@dataclass(frozen=True)
class Dropped:
    """How many rows were dropped, and how many of them lack each column."""

    missing: int = 0
    zero_weight: int = 0
    by_column: dict[str, int] = field(default_factory=dict)

    def __add__(self, other: Dropped) -> Dropped:
        return Dropped(
            self.missing + other.missing,
            self.zero_weight + other.zero_weight,
            dict(Counter(self.by_column) + Counter(other.by_column)),
        )

    @property
    def total(self) -> int:
        return self.missing + self.zero_weight

    def describe(self) -> str:
        reasons = []
        if self.missing:
            columns = ", ".join(f"{name}: {n}" for name, n in self.by_column.items())
            reasons.append(f"{self.missing} with missing values ({columns})")
        if self.zero_weight:
            reasons.append(f"{self.zero_weight} with a weight of zero")
        return f"Rows dropped: {' and '.join(reasons)}."


def check_missing_option(missing: str) -> None:
    if missing not in ("drop", "raise", "none"):
        raise ValueError(f"missing must be 'drop', 'raise' or 'none', not {missing!r}.")


def complete_rows(
    masks: Mapping[str, Array], nrows: int, missing: str
) -> tuple[Array, Dropped]:
    """Mark the rows that no column lacks. `masks` mark each column's blanks."""
    counts = {name: int(mask.sum()) for name, mask in masks.items() if mask.any()}
    if counts and missing != "drop":
        raise MissingValuesError(
            f"There are missing values (NaN) in {some(counts)}, and missing="
            f"{missing!r}. Fill them in, or pass missing='drop' to drop those rows."
        )
    keep = np.ones(nrows, bool)
    for name in counts:
        keep &= ~masks[name]
    return keep, Dropped(nrows - int(keep.sum()), 0, counts)


def weighted_rows(weights: Array, label: str) -> tuple[Array, Dropped]:
    """Return the rows of positive weight."""
    if (weights < 0).any():
        raise ValueError(
            f"{label} are negative in {n_rows((weights < 0).sum())}. Sampling weights "
            "must be positive, or zero to leave a row out."
        )
    keep = weights > 0
    return keep, Dropped(zero_weight=len(keep) - int(keep.sum()))


def check_rows_left(nobs: int, dropped: Dropped) -> None:
    if nobs == 0:
        cause = dropped.describe() if dropped.total else "The data or subset is empty."
        raise ValueError(f"No rows are left to fit. {cause}")
