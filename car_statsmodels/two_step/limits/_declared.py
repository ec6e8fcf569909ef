"""Detection limits as users declare them, and the rows that lie under them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...inputs._types import ColumnLike
from ...inputs.formulas._complete_rows import CompleteRows, fetch
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import spelled
from ...inputs.formulas._parsing import Parser
from ...inputs.tables._dtypes import is_missing, plain
from ...inputs.tables._frames import Table
from ...inputs.tables._text import as_numbers
from ._laboratory_text import split_off_text


@dataclass(frozen=True, eq=False)
class LimitFlag:
    """A flag that marks the values under the detection limit, for ``lod=``.

    Parameters
    ----------
    flag : str or array_like
        A column, an expression or a vector: 1 or True under the limit, and 0 above.
    filled : float
        What the flagged rows hold, as a multiple of their limit. CDC fills in the limit
        over the square root of 2, which is the default. Others use 0.5 or 1.
    limit : float, str or array_like, optional
        The limit itself. With it, the flagged rows may hold anything, or be blank.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> data = car.datasets.simulate_biomonitoring(2000, seed=0, undetected=0.4)
    >>> res = car.ols(
    ...     "pressure ~ np.log2(exposure) + age + male", data, distorted="exposure",
    ...     confounder="creatinine", lod=car.LimitFlag("below"),
    ... ).fit()
    >>> low, high = res.conf_int().loc["np.log2(exposure)"]
    >>> low < 3 < high
    True
    """

    __module__ = "car_statsmodels"

    flag: ColumnLike
    filled: float = 2**-0.5
    limit: float | ColumnLike | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.filled, Real) or not 0 < float(self.filled) <= 1:
            raise ValueError(
                f"filled must be above 0 and at most 1, not {self.filled!r}. If zeros "
                "were filled in, pass limit= instead."
            )


# What ``lod=`` takes: one variable's limit, or a dict of these by variable.
Lod: TypeAlias = (
    float | ColumnLike | LimitFlag | Mapping[str, float | ColumnLike | LimitFlag | None]
)


@dataclass(frozen=True)
class Limit:
    """One variable's ``lod=``, parsed. With no field set, its text holds the limits."""

    level: float | Factor | None = None
    flag: Factor | None = None
    filled: float = 1.0

    def in_table(self, name: str, table: Table) -> Limit:
        """Find the limit's columns in new rows. A vector is looked up by its name."""

        def located(part: Any) -> Any:
            if not isinstance(part, Factor) or None not in map(
                table.key, part.variables
            ):
                return part
            if part.bare and table.key(part.name) is not None:
                return Factor.of_column(part.name)
            raise ValueError(
                f"These rows lack {part.name!r}, which says where {name!r} is under "
                "its detection limit. Add that column, or pass lod=."
            )

        return Limit(located(self.level), located(self.flag), self.filled)

    def without_data(self) -> Limit:
        """Drop whatever the expressions took from the caller that could hold rows."""
        level = (
            self.level.without_data() if isinstance(self.level, Factor) else self.level
        )
        return Limit(level, self.flag and self.flag.without_data(), self.filled)

    def described(self) -> str:
        """Say where the limits came from."""
        if self.flag is not None:
            return f"flagged by {self.flag.name}"
        if isinstance(self.level, Factor):
            return f"under {self.level.name}"
        return (
            "read from text such as '<0.05'"
            if self.level is None
            else f"under {self.level:g}"
        )


def parse_limits(lod: Any, names: Collection[str], parser: Parser) -> dict[str, Limit]:
    """Parse ``lod=`` into a limit for each variable that it names."""
    if lod is None:
        return {}
    if isinstance(lod, pd.Series) and len(lod) and set(lod.index) <= set(names):
        lod = lod.to_dict()
    if not isinstance(lod, Mapping):
        if len(names) != 1:
            raise ValueError(
                f"lod must be a dict by variable, since {len(names)} are distorted "
                f"({some(names)}). Leave out those that have no limit."
            )
        lod = dict.fromkeys(names, lod)
    spellings = {parser.table.key(name): name for name in names}
    lod = {spellings.get(k, spelled(str(k), names)): value for k, value in lod.items()}
    if unknown := [name for name in lod if name not in names]:
        raise ValueError(
            f"lod names {some(unknown)}, which is not among the distorted variables: "
            f"{some(names, 12)}."
        )
    return {
        name: _parse_limit(value, name, parser)
        for name, value in lod.items()
        if value is not None
    }


def _parse_limit(value: Any, name: str, parser: Parser) -> Limit:
    """Parse one variable's limit: a number, a column, a vector or a flag."""
    if isinstance(value, LimitFlag):
        flag = parser.condition(value.flag, f"flag of {name}")
        level = None if value.limit is None else _parse_limit(value.limit, name, parser)
        return Limit(level.level if level else None, flag, float(value.filled))
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"The lod of {name!r} must be the limit itself, not {value}.")
    if isinstance(value, Real):
        return Limit(float(value))
    return Limit(parser.argument(value, f"lod of {name}"))


def _numbers(factor: Factor, table: Table, vectors: Mapping[str, Any]) -> Array:
    """Evaluate a limit or a flag in every row, with NaN where it is missing."""
    rows = CompleteRows.of(table, [factor], vectors, "drop")
    numbers, label = np.full(len(table), np.nan), f"The lod's {factor.name!r}"
    if len(rows):
        numbers[rows.kept] = factor.learn(rows.columns).numbers(rows.columns, label)
    return numbers


def with_flagged_blanks(
    name: str, limit: Limit, table: Table, vectors: Mapping[str, Any]
) -> Array | None:
    """Return a whole column with 0 in its flagged blanks, so that those rows are kept.

    The result is None if it has none.
    """
    if limit.flag is None:
        return None
    column = fetch(name, table, vectors)
    if not (blank := is_missing(column)).any():
        return None
    blank = blank.copy()
    blank[blank] = _numbers(limit.flag, table.narrowed(blank), vectors) == 1
    if not blank.any():
        return None
    whole = np.full(table.nrows, np.nan, float if column.dtype.kind == "f" else object)
    whole[table.positions] = column.to_numpy(whole.dtype, na_value=np.nan)
    whole[table.positions[blank]] = 0.0
    return whole


def read_limits(
    name: str,
    column: Any,
    limit: Limit | None,
    additive: bool,
    table: Table,
    vectors: Mapping[str, Any],
) -> tuple[Array, Array] | None:
    """Return a variable's values, and its limit in the censored rows (else NaN).

    Censored values are filled in as usual, with the limit over the square root of 2.
    The result is None for a variable with no limit, declared or written as text.
    """
    label = f"The distorted variable {name!r}"
    if not isinstance(column, pd.Series):
        return None
    column, stated = split_off_text(plain(column, label), label)
    if limit is None and stated is None:
        return None
    limit, values = limit or Limit(), as_numbers(column, label)
    stated = np.full(len(values), np.nan) if stated is None else stated
    present = ~np.isnan(values) | ~np.isnan(stated)
    level = np.full(len(values), np.nan)
    if limit.level is not None:
        level[:] = _level(limit.level, table, vectors)
    if limit.flag is None:
        censored, needed = ~np.isnan(stated) | _under(values, level), present
    else:
        flagged = _flags(limit.flag, table, vectors, present)
        present |= flagged
        censored = needed = flagged | ~np.isnan(stated)
    if limit.level is not None:
        needed = needed & ~np.isfinite(stated)
        _check_level(level[needed], limit.level, name, additive)
    elif limit.flag is not None:
        level = _level_from_filled(
            values, limit, name, additive, flagged & np.isnan(stated)
        )
    limits = np.where(censored, np.fmax(level, stated), np.nan)
    _check_censored(name, values[present & ~censored], limits[censored], additive)
    return np.where(censored, limits / (1 if additive else np.sqrt(2)), values), limits


def _under(values: Array, level: Array) -> Array:
    """Mark the values under their limit, and those filled in with the limit itself.

    A value at its limit is detected, unless many are there and none is under it.
    """
    under, at = values < level, np.abs(values - level) <= 1e-7 * np.abs(level)
    if np.count_nonzero(at) < 3:
        return under
    batch = np.unique(level, return_inverse=True)[1]
    sizes, below, tied = (
        np.bincount(batch, x) for x in (~np.isnan(values), under & ~at, at)
    )
    filled = (below == 0) & (tied >= 0.01 * sizes)
    return under | (at & filled[batch])


def _level(level: float | Factor, table: Table, vectors: Mapping[str, Any]) -> Any:
    """Return a limit as its one number, or as its value in each row."""
    return _numbers(level, table, vectors) if isinstance(level, Factor) else level


def _flags(
    flag: Factor, table: Table, vectors: Mapping[str, Any], present: Array
) -> Array:
    """Mark the flagged rows, blank or not. Each row `present` needs a 0 or a 1."""
    flags = _numbers(flag, table, vectors)
    codes = np.unique(flags[present])
    if not np.isin(codes, (0, 1)).all():
        wrong = present & ~np.isin(flags, (0, 1))
        raise ValueError(
            f"The flag {flag.name!r} must be 1 under the limit and 0 above it, and it "
            f"is {some(np.unique(flags[wrong]))} in {wrong.sum()} rows with a value. "
            f"Recode it, as in LimitFlag('{flag.name}.fillna(0) == 1'), or leave those "
            "rows out."
        )
    return flags == 1


def _check_level(
    level: Array, given: float | Factor, name: str, additive: bool
) -> None:
    """Refuse a limit that is missing or not positive, or that looks like a flag."""
    source = f"{given.name!r}" if isinstance(given, Factor) else f"{given:g}"
    if isinstance(given, Factor) and set(np.unique(level).tolist()) == {0, 1}:
        raise ValueError(
            f"The limit {source} of {name!r} holds only 0 and 1. If it is a flag, pass "
            f"lod=car.LimitFlag({source})."
        )
    for wrong, fault in (
        (~np.isfinite(level), "missing"),
        ((level <= 0) & (not additive), "not positive"),
    ):
        if wrong.any():
            raise ValueError(
                f"The limit {source} of {name!r} is {fault} in {wrong.sum()} rows that "
                "need it. Fill it in, or leave those rows out."
            )


def _level_from_filled(
    values: Array, limit: Limit, name: str, additive: bool, flagged: Array
) -> Array:
    """Recover the limits from what the flagged rows were filled with."""
    if additive and limit.filled != 1:
        raise ValueError(
            f"{name!r} has an additive distortion, so it may be a log, whose filled "
            "values are no multiple of the limit. Pass LimitFlag(..., limit=...)."
        )
    if not additive and (lacking := np.count_nonzero(~(values[flagged] > 0))):
        raise ValueError(
            f"{name!r} is blank or not positive in {lacking} flagged rows, so their "
            "limit is unknown. Pass LimitFlag(..., limit=...)."
        )
    return values / limit.filled


def _check_censored(name: str, detected: Array, limits: Array, additive: bool) -> None:
    """Refuse censored rows with no limit, and detected values that have no log."""
    if (lacking := np.count_nonzero(~np.isfinite(limits))) > 0:
        raise ValueError(
            f"{name!r} has text such as 'ND' or '<LOD' in {lacking} rows, which does "
            f"not say what the limit is. Give it with lod={{{name!r}: limit}}."
        )
    if not additive and len(limits) and min(limits.min(), detected.min(initial=1)) <= 0:
        raise ValueError(
            f"{name!r} has limits, or values not marked as undetected, that are zero "
            "or negative. Give lod= a positive limit, so that they are censored."
        )
