"""A table's estimates and intervals, checked, and what kind of number they are."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...inputs._options import check_alpha
from .._tables import EXPONENTIAL
from ._terms import is_spline

_MEAN = "Geometric mean"


@dataclass(frozen=True)
class Estimates:
    """The three numbers of each row, and how to read them."""

    column: str  # "estimate", or "geometric_mean" for a description
    values: Array  # (3, rows): estimates, lower bounds and upper bounds
    ratio: bool
    measure: str
    alpha: float | None

    @classmethod
    def of(cls, table: Any, measure: str | None, ratio: bool | None) -> Estimates:
        """Read a table. `measure` and `ratio` are the user's word, if given."""
        column = _checked_column(table)
        values = np.array(
            [numbers(table, c) for c in (column, "conf_low", "conf_high")]
        )
        if (backward := values[1] > values[2]).any():
            raise ValueError(
                f"conf_low is above conf_high in rows {some(table.index[backward])}."
            )
        if ratio not in (True, False, None):
            raise ValueError(f"ratio must be True, False or None, not {ratio!r}.")
        if (alpha := table.attrs.get("alpha")) is not None:
            check_alpha(alpha)
        if column == "geometric_mean":
            return cls(column, values, ratio is not False, measure or _MEAN, alpha)
        if ratio is None:
            ratio = _is_ratio(values, table.attrs, measure)
        elif ratio and (values < 0).any():
            raise ValueError(
                "ratio=True, but the table has negative numbers. It says what the "
                "table holds: to get ratios, make the table with exponentiate=True."
            )
        return cls(column, values, ratio, measure or _measure(table, ratio), alpha)

    def of_rows(self, kept: Array) -> Estimates:
        """Return the same for some of the rows."""
        return replace(self, values=self.values[:, kept])

    @property
    def null(self) -> float | None:
        """Return the value of no effect, which a description lacks."""
        return float(self.ratio) if self.column == "estimate" else None

    @property
    def is_reference(self) -> Array:
        """Mark the rows that are at no effect by definition, with no interval."""
        estimate, bounds = self.values[0], self.values[1:]
        no_interval = (np.isnan(bounds) | (bounds == estimate)).all(axis=0)
        return no_interval & (estimate == self.null)

    def with_level(self, name: str) -> str:
        """Add the intervals' level to a heading. One that is unknown is not guessed."""
        level = "" if self.alpha is None else f"{100 * (1 - self.alpha):g}% "
        return f"{name} ({level}CI)"


def numbers(table: pd.DataFrame, column: str) -> Array:
    """Return a column as floats, with NaN for whatever is missing."""
    try:
        return pd.to_numeric(table[column]).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The column {column!r} must hold numbers: {error}") from None


def _checked_column(table: Any) -> str:
    """Return the column of estimates, and refuse a table that has none."""
    if not isinstance(table, pd.DataFrame):
        advice = " Pass its tidy()." * hasattr(table, "tidy")
        advice += " For one row, use table.loc[[name]]." * isinstance(table, pd.Series)
        raise TypeError(
            f"table must be a DataFrame, not a {type(table).__name__}.{advice}"
        )
    if table.columns.nlevels > 1 or table.columns.has_duplicates:
        raise ValueError(
            "The table's columns must be distinct names, on one level. Join tables "
            "one above another, as in pd.concat({'Men': first, 'Women': second})."
        )
    described = "geometric_mean" in table and "estimate" not in table
    column = "geometric_mean" if described else "estimate"
    if absent := [c for c in (column, "conf_low", "conf_high") if c not in table]:
        raise ValueError(
            f"The table lacks the columns {some(absent)}, which tidy() and the tables "
            f"like it have. Its own are {some(table.columns, 12) or 'none'}."
        )
    if not len(table):
        raise ValueError("The table has no rows.")
    return column


def _is_ratio(values: Array, attrs: dict[Any, Any], measure: str | None) -> bool:
    """Say whether estimates are exponentiated.

    pandas drops ``attrs`` in some operations, and keeps them through ``np.exp``, so
    they yield to clear evidence: a ratio's interval is symmetric in its logs.
    """
    if (values < 0).any():
        return False
    usable = (np.isfinite(values) & (values > 0)).all(axis=0) & (values[1] < values[2])
    rows = values[:, usable]
    plain, logged = _asymmetry(rows), _asymmetry(np.log(rows))
    if plain > 1e-7 and logged < min(1e-8, 1e-3 * plain):
        return True
    # Ratios may have been logged, or made percent changes. Rounded ones can be
    # symmetric by chance.
    other = min(plain, _asymmetry(np.log1p(rows / 100)))
    is_rounded = all(value == round(value, 6) for value in rows.ravel().tolist())
    if logged > 1e-6 and other < 1e-9 and not is_rounded:
        return False
    if attrs.get("ratio") is not None:
        return bool(attrs["ratio"])
    name = str(measure or attrs.get("measure") or "").lower()
    if re.search(r"\bratio\b", name):
        return not re.search(r"\b(log|ln)\b", name)
    references = values[0, np.isnan(values[1:]).all(axis=0) | (values[1] == values[2])]
    if np.isin(references, (0, 1)).any():
        return 0 not in references
    # The table may have been rounded.
    return plain > 0.02 and logged < plain / 3


def _asymmetry(values: Array) -> float:
    """Return how far estimates lie from their intervals' middles, over the widths."""
    estimate, low, high = values / np.abs(values).max(axis=0, initial=1e-300)
    width = (high - low).sum()
    return float(np.abs(low + high - 2 * estimate).sum() / width) if width else 0.0


def _measure(table: pd.DataFrame, ratio: bool) -> str:
    """Name the estimates, as the table does unless that has gone stale."""
    stated = table.attrs.get("measure")
    if ratio and "term" in table.index.names:
        terms = set(map(str, table.index.get_level_values("term"))) - {"Intercept"}
        if terms and all(map(is_spline, terms)):
            return EXPONENTIAL
    if stated and bool(table.attrs.get("ratio", ratio)) == ratio:
        return str(stated)
    if list(table.index.names) == ["first", "second"] and not ratio:
        return "Correlation"
    return "Ratio" if ratio else "Estimate"
