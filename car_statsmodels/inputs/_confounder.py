"""The confounder as numbers, and the way back to dates and categories."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._messages import warn
from ..core._types import Array
from ..exceptions import CalibrationWarning
from .tables._categories import Categories
from .tables._dtypes import as_dates, as_series, check_finite, plain
from .tables._frames import Table
from .tables._spellings import check_spellings, with_one_spelling
from .tables._tally import Tally
from .tables._text import as_numbers, read_text

_EPOCH = pd.Timestamp("1970-01-01")
_DAY = pd.Timedelta(days=1)


def read_confounder(
    value: Any, name: str, strict: bool = True
) -> pd.Series | Categories:
    """Decide whether a complete confounder is a quantity or a set of categories.

    If `strict`, levels that look alike are refused.
    """
    label = f"The confounder {name!r}"
    if not isinstance(value, Categories):
        column = plain(as_series(value, label), label)
        column = with_one_spelling(column) if strict else column
        column = read_text(column, label, codes_allowed=True)
        if column.dtype.kind not in "Ob":
            return column
        value = Categories.of(column)
    if strict and not value.ordered:
        check_spellings(label, value.levels)
    return value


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
            return cls(name, "category", Tally.of(name, value).levels)
        kind = {"M": "date", "m": "duration"}.get(value.dtype.kind, "number")
        return cls(name, kind, timezone=getattr(value.dtype, "tz", None))

    @property
    def categorical(self) -> bool:
        return self.kind == "category"

    def encode(self, values: Any, computed: bool = False) -> Array:
        """Return `numbers`, checked to be finite."""
        numbers = self.numbers(values)
        if computed and (infinite := np.isinf(numbers).sum()):
            raise ValueError(
                f"The confounder {self.name!r} is infinite (inf) in {infinite} of "
                f"{len(numbers)} rows, as the log of zero is. Name the column itself, "
                "with no log, or leave those rows out with subset=."
            )
        check_finite(numbers, f"The confounder {self.name!r}", computed)
        return numbers

    def numbers(self, values: Any) -> Array:
        """Convert values of the confounder to floats, with NaN where missing."""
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
        """Convert dates or durations to days."""
        if column.dtype.kind in "iuf" and column.notna().any():
            raise ValueError(
                f"{label} is a {self.kind}, but numbers were given for it."
            )
        if self.kind == "duration":
            return (pd.to_timedelta(column) / _DAY).to_numpy(float)
        dates = as_dates(column, label)
        if dates.dt.tz is None and self.timezone is not None:
            dates = dates.dt.tz_localize(self.timezone)
        if dates.dt.tz is not None:
            dates = dates.dt.tz_convert(None)
        return ((dates - _EPOCH) / _DAY).to_numpy(float)

    def within(self, at: Array, low: float, high: float, bulk: Any) -> Array:
        """Hold values at the ends of a fitted range; warn if they lie 1% beyond."""
        inside = np.clip(at, low, high)
        is_beyond = np.abs(at - inside) > 0.01 * (high - low)
        # A long upper tail inflates that 1%, so the low end is judged in logs too.
        is_amount = self.kind == "number" and 0 <= low < high
        if is_amount and not 0 < high - bulk[1] < 0.02 * (high - low):
            is_beyond |= at < low * (low / high) ** 0.01
        if beyond := np.count_nonzero(is_beyond):
            start, end = self.decode(np.array([low, high]))
            warn(
                CalibrationWarning(
                    f"{beyond} values of the confounder {self.name!r} lie outside the "
                    f"fitted range, {start} to {end}. The distortion is unknown there, "
                    "and the one at the nearest end was used."
                )
            )
        return inside

    def grid(
        self, at: Any, extent: tuple[float, float], bulk: tuple[float, float]
    ) -> tuple[Array, pd.Index]:
        """Choose where to evaluate curves: as numbers, and as the user knows them."""
        if at is not None:
            numbers = self.encode(at if pd.api.types.is_list_like(at) else [at])
            if np.isnan(numbers).any():
                raise ValueError("at holds missing values.")
            return self.within(numbers, *extent, bulk), self.decode(numbers)
        if self.categorical:
            numbers = np.arange(len(self.levels), dtype=float)
        else:
            # A short tail is shown, and a long thin one is not.
            near = np.abs(np.subtract(extent, bulk)) < 0.1 * (bulk[1] - bulk[0])
            start, end = np.where(near, extent, bulk)
            numbers = np.linspace(start, end, 100)
        return numbers, self.decode(numbers)

    def decode(self, numbers: Array) -> pd.Index:
        """Convert numbers back to the confounder's own values."""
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


def monotone_in(confounder: Array, columns: Array) -> Iterator[int]:
    """Yield the columns that rise or fall with the confounder, as its log does."""
    if len(confounder) < 30:
        return

    def steps(rows: slice, chosen: slice | int) -> Array:
        ordered = columns[rows, chosen][confounder[rows].argsort()]
        return ordered[1:] - ordered[:-1]

    # The first rows clear nearly every column, and spare a sort of them all.
    first_steps = steps(slice(40), slice(None))
    rises, falls = first_steps.max(axis=0) > 0, first_steps.min(axis=0) < 0
    for column in (rises != falls).nonzero()[0].tolist():
        every = steps(slice(None), column)
        if np.count_nonzero(every) >= 20 and not every.min() < 0 < every.max():
            yield column


def several_columns(given: Any, table: Table) -> list[Any] | None:
    """Return the columns, if `given` is a list of names or vectors, or a wide frame."""
    if isinstance(given, Mapping):
        raise ValueError(
            "Give columns by name, and not as a dict. Only in car.ols, its kin and "
            "car.calibrate does a dict give each variable its own confounder."
        )
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    if isinstance(given, np.ndarray) and given.ndim == 2 and len(given) == table.nrows:
        return list(given.T)
    # A list with one item a row holds the values of one column.
    if not isinstance(given, list | tuple) or 0 < len(given) == table.nrows:
        return None

    def is_column(item: Any) -> bool:
        if isinstance(item, str):
            # A long list of text holds the categories of one column.
            return len(given) <= 10 or table.key(item) is not None
        return pd.api.types.is_list_like(item)

    return list(given) if all(map(is_column, given)) else None


def one_confounder(given: Any, table: Table) -> Any:
    """Return the confounder of the paper's model, and refuse several."""
    several = several_columns(given, table)
    if several is None:
        return given
    if len(several) != 1:
        raise ValueError(
            f"CAR takes one confounder, and {len(several)} were given. car.ols takes "
            "several: car.ols(formula, data, distorted=[...], confounder=['a', 'b']). "
            "To add two columns, write confounder='I(a + b)'."
        )
    return several[0]
