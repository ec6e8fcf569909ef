"""A table's estimates and intervals, checked, and what kind of number they are."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some, warn
from ...core._types import Array
from ...exceptions import DataWarning
from ...inputs._options import check_alpha
from .._tables import EXPONENTIAL
from ._terms import is_spline

_MEAN = "Geometric mean"
# What a ratio compares, for the heading of its percent change.
_COMPARED = {
    "Odds ratio": "odds",
    "Hazard ratio": "hazard",
    "Risk ratio": "risk",
    "Rate ratio": "rate",
    "Ratio of means": "mean",
    "Ratio of prevalences": "prevalence",
    "Ratio of rates": "rate",
    "Ratio of geometric means": "geometric mean",
}


@dataclass(frozen=True)
class Estimates:
    """The three numbers of each row, and how to read them."""

    column: str  # "estimate", or "geometric_mean" for a description
    values: Array  # (3, rows): estimates, lower bounds and upper bounds
    ratio: bool | None  # none if nothing says whether they are ratios
    measure: str
    alpha: float | None
    percent: bool = False  # whether they are ratios turned into percent changes
    describes: bool = False  # whether they are means, and not effects

    @classmethod
    def of(
        cls, table: Any, measure: str | None, ratio: bool | None, percent: bool = False
    ) -> Estimates:
        """Read a table. The other arguments are the options of `format_table`."""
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
        if percent not in (True, False):
            raise ValueError(f"percent must be True or False, not {percent!r}.")
        if (alpha := table.attrs.get("alpha")) is not None:
            check_alpha(alpha)
        if link := "log" if column == "geometric_mean" else table.attrs.get("means"):
            if percent:
                raise ValueError(
                    f"percent=True is for ratios, and this table holds "
                    f"{'geometric ' * (link == 'log')}means. Leave it out."
                )
            name = measure or (
                table.attrs["measure"] if column == "estimate" else _MEAN
            )
            is_logged = link == "log" if ratio is None else ratio
            return cls(column, values, is_logged, name, alpha, describes=True)
        if ratio and (values < 0).any():
            raise ValueError(
                "ratio=True, but the table has negative numbers. It says what the "
                "table holds: to get ratios, make the table with exponentiate=True."
            )
        is_ratio = _is_ratio(values, table.attrs, measure) if ratio is None else ratio
        name = _measure(table, is_ratio)
        if not percent:
            return cls(column, values, is_ratio, measure or name, alpha)
        _check_percent(values, table.attrs, is_ratio, name, confirmed=bool(ratio))
        name = _percent_name(measure or name)
        return cls(column, 100 * (values - 1), False, name, alpha, percent=True)

    def of_rows(self, rows: Array) -> Estimates:
        """Return the same for some of the rows, or for all in another order."""
        return replace(self, values=self.values[:, rows])

    @property
    def nulls(self) -> tuple[float, ...]:
        """Return the values that may mean no effect. A description has none."""
        if self.describes:
            return ()
        return (0.0, 1.0) if self.ratio is None else (float(self.ratio),)

    @property
    def is_reference(self) -> Array:
        """Mark the rows that are at no effect by definition, with no interval."""
        estimate, bounds = self.values[0], self.values[1:]
        no_interval = (np.isnan(bounds) | (bounds == estimate)).all(axis=0)
        return no_interval & np.isin(estimate, self.nulls)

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
        advice = " Pass its tidy()." if hasattr(table, "tidy") else ""
        if isinstance(table, pd.Series):
            advice = " For one row, use table.loc[[name]]."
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


def _is_ratio(values: Array, attrs: dict[Any, Any], measure: str | None) -> bool | None:
    """Say whether a table or its measure's name calls it ratios, or return None.

    pandas drops ``attrs`` when unlike tables are stacked, and keeps them through
    ``np.exp``. So the numbers can discredit them, but never stand in for them.
    """
    stated = attrs.get("ratio")
    if stated is not None and not _contradicts(values, bool(stated)):
        return bool(stated)
    name = measure or (attrs.get("measure") if stated is None else None)
    words = set(re.findall(r"[a-z]+", str(name).lower()))
    if "ratio" not in words or (values < 0).any():
        return None
    return not words & {"log", "ln"}


def _contradicts(values: Array, ratio: bool) -> bool:
    """Tell whether some row was plainly computed on another scale than `ratio` says.

    Its interval is then exactly symmetric as it is, in logs or as a percent change,
    and not on the scale stated. Rounded rows can be symmetric by chance.
    """
    if ratio and (values < 0).any():
        return True
    with np.errstate(all="ignore"):
        scales = [values, np.log(values), np.log1p(values / 100)]
        estimate, low, high = np.stack(scales, axis=1)
        asymmetry = np.abs(low + high - 2 * estimate) / (high - low)
        rounded = (values == values.round(6)).all(axis=0)
    is_other = (asymmetry < 1e-9).any(axis=0) & (asymmetry[int(ratio)] > 1e-6)
    return bool((is_other & ~rounded).any())


def _check_percent(
    values: Array, attrs: dict[Any, Any], ratio: bool | None, name: str, confirmed: bool
) -> None:
    """Refuse percent changes of what is no ratio, and warn of what may not be one."""
    if ratio is None:
        raise ValueError(
            "percent=True is for ratios, and the table does not say that it holds "
            "them: it was made by hand, changed, or stacked from unlike tables. If "
            "every row is a ratio, pass ratio=True."
        )
    if not ratio or (attrs.get("ratio") is False and _contradicts(values, True)):
        raise ValueError(
            "percent=True is for ratios, and this table holds none. For a logistic, "
            "Cox or log-link model, or a response such as np.log(y), make the table "
            "with exponentiate=True. For the dose_response of np.log(y), pass "
            "np.exp(table) and ratio=True."
        )
    if name == EXPONENTIAL and not confirmed:
        warn(
            DataWarning(
                f"percent=True is for ratios, and {EXPONENTIAL} may not be one. It is "
                "if the response is a natural log: then pass ratio=True. If the "
                "response is not logged, or is in log2 or log10, refit with np.log(y). "
                "For a spline, use dose_response."
            )
        )


def _percent_name(measure: str) -> str:
    """Name the percent changes of a ratio, unless its name already says percent."""
    if measure in _COMPARED:
        return f"Percent change in {_COMPARED[measure]}"
    if measure in ("Ratio", EXPONENTIAL):
        return "Percent change"
    is_percent = re.search("%|per ?cent", measure, re.IGNORECASE)
    return measure if is_percent else f"{measure}, as percent change"


def _measure(table: pd.DataFrame, ratio: bool | None) -> str:
    """Name the estimates, as the table does unless that has gone stale."""
    stated = table.attrs.get("measure")
    if ratio and "term" in table.index.names:
        terms = set(map(str, table.index.get_level_values("term"))) - {"Intercept"}
        if terms and all(map(is_spline, terms)):
            return EXPONENTIAL
    if stated and table.attrs.get("ratio") in (None, ratio):
        return str(stated)
    if list(table.index.names) == ["first", "second"] and not ratio:
        return "Correlation"
    return "Ratio" if ratio else "Estimate"
