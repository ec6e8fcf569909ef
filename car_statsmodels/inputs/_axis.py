"""The confounder as numbers, and the way back to dates and categories."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core._types import Array
from ._columns import as_numbers, as_series, check_finite, plain, read_text
from ._values import Categories, Survey

_EPOCH = pd.Timestamp("1970-01-01")
_DAY = pd.Timedelta(days=1)


def read_confounder(value: Any, name: str) -> pd.Series | Categories:
    """Decide whether a complete confounder is a quantity or a set of categories."""
    if isinstance(value, Categories):
        return value
    label = f"The confounder {name!r}"
    column = plain(as_series(value, label), label)
    column = read_text(column, label, codes_allowed=True)
    return Categories.of(column) if column.dtype.kind in "Ob" else column


@dataclass(frozen=True)
class Axis:
    """Dates count days since 1970, durations days, and categories their position."""

    name: str
    kind: str = "number"  # or "date", "duration", "category"
    levels: tuple[Any, ...] = ()
    timezone: Any = None

    @classmethod
    def of(cls, name: str, value: pd.Series | Categories) -> Axis:
        if isinstance(value, Categories):
            return cls(name, "category", Survey.of(name, value).levels)
        kind = {"M": "date", "m": "duration"}.get(value.dtype.kind, "number")
        return cls(name, kind, timezone=getattr(value.dtype, "tz", None))

    @property
    def categorical(self) -> bool:
        return self.kind == "category"

    def encode(self, values: Any, computed: bool = False) -> Array:
        """`numbers`, checked to be finite."""
        numbers = self.numbers(values)
        check_finite(numbers, f"The confounder {self.name!r}", computed)
        return numbers

    def numbers(self, values: Any) -> Array:
        """Values of the confounder as floats, with NaN where they are missing."""
        label = f"The confounder {self.name!r}"
        if not isinstance(values, Categories):
            values = plain(as_series(values, label), label)
        if self.categorical:
            found = values if isinstance(values, Categories) else Categories.of(values)
            positions = found.positions(self.levels, label)
            return np.where(positions < 0, np.nan, positions)
        if self.kind == "number":
            return as_numbers(values, label)
        return self._days(values, label)

    def _days(self, column: pd.Series, label: str) -> Array:
        if column.dtype.kind in "iuf" and column.notna().any():
            raise ValueError(
                f"{label} is a {self.kind}, but numbers were given for it."
            )
        if self.kind == "duration":
            return (pd.to_timedelta(column) / _DAY).to_numpy(float)
        dates = pd.to_datetime(column)
        if dates.dt.tz is None and self.timezone is not None:
            dates = dates.dt.tz_localize(self.timezone)
        if dates.dt.tz is not None:
            dates = dates.dt.tz_convert(None)
        return ((dates - _EPOCH) / _DAY).to_numpy(float)

    def decode(self, numbers: Array) -> pd.Index:
        if self.categorical:
            levels = pd.Index(self.levels, name=self.name, tupleize_cols=False)
            return levels[np.rint(numbers).astype(np.intp)]
        if self.kind == "number":
            return pd.Index(numbers, name=self.name)
        days = pd.to_timedelta(np.rint(numbers * 86400e3), unit="ms").rename(self.name)
        if self.kind == "duration":
            return days
        dates = (_EPOCH + days).rename(self.name)
        if self.timezone is None:
            return dates
        return dates.tz_localize("UTC").tz_convert(self.timezone)
