"""Detection limits as users declare them, and as they are kept once parsed."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._messages import some
from ...inputs._types import ColumnLike
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import spelled
from ...inputs.formulas._parsing import Parser
from ...inputs.tables._frames import Table
from ._filled_values import Fills


@dataclass(frozen=True, eq=False)
class LimitFlag:
    """A flag that marks the values under the detection limit, for ``lod=``.

    Parameters
    ----------
    flag : str or array_like
        A column, an expression or a vector: 1 or True under the limit, and 0 above. An
        expression may read a remark that is blank when detected: ``"remark == '<'"``.
    filled : float
        What the flagged rows hold, as a multiple of their limit. CDC fills in the limit
        over the square root of 2, which is the default. Others use 0.5 or 1.
    limit : float, str or array_like, optional
        The limit itself. With it, the flagged rows may hold zeros, blanks, a code or
        the machine's own readings.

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
    """One variable's ``lod=``, parsed. With no level or flag, its values show it."""

    level: float | Factor | None = None
    flag: Factor | None = None
    filled: float = 1.0
    # The rest is learned from the fit's rows, so that new rows are read as they were.
    # The higher limit that text showed numbers to start at, or 0. It is a multiple of
    # `level` if that is a column, and None until rows have been read.
    floor: float | None = 0.0
    inclusive: bool | None = None  # whether a value at its limit is under it, if known
    unit: str = ""  # as the text gave it
    # The values that were found to be filled in, or None if they are yet to be sought.
    fills: Fills | None = ()
    # The lowest limit of those fills, if no detected value was under it.
    least: float | None = None
    # The higher limit that the detected values showed, if the stated one was too low.
    raised: float | None = None

    @property
    def is_declared(self) -> bool:
        """Whether the user gave a limit, or an earlier reading found one."""
        return not (self.level is None and self.flag is None and self.floor is None)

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

        return replace(self, level=located(self.level), flag=located(self.flag))

    def restated(self, given: Limit) -> Limit:
        """Return the limit `given` for new rows, with what is known if it is ours."""
        levels = [getattr(x.level, "name", x.level) for x in (self, given)]
        if levels[0] != levels[1] or not given.is_declared:
            return replace(given, fills=(), least=None)
        return replace(self, level=given.level, flag=given.flag, filled=given.filled)

    def without_data(self) -> Limit:
        """Drop whatever the expressions took from the caller that could hold rows."""
        level = (
            self.level.without_data() if isinstance(self.level, Factor) else self.level
        )
        return replace(self, level=level, flag=self.flag and self.flag.without_data())

    @property
    def is_inferred(self) -> bool:
        """Whether the data showed a limit that the user did not state."""
        return bool(self.floor or self.fills) or self.raised is not None

    def described(self) -> str:
        """Say where the limits came from."""
        sources = [] if self.fills and not self._is_stated else [self._stated()]
        if self.fills:
            found = ", ".join(
                f"{x:.4g} for under {limit:.4g}" for x, limit in self.fills
            )
            sources.append(f"found filled in, as {found}")
        if self.raised is not None:
            sources.append(
                f"raised to {self.raised:.4g}, since too few detected values lie under "
                "that: check the limit with the laboratory"
            )
        if self.fills and not self._is_stated:
            sources.append("lod=False takes them as measured")
        return "; ".join(sources)

    @property
    def _is_stated(self) -> bool:
        return bool(self.level is not None or self.flag is not None or self.floor)

    def _stated(self) -> str:
        """Say where the limits that the user or the text gave came from."""
        is_column = isinstance(self.level, Factor)
        level = self.level.name if isinstance(self.level, Factor) else self.level
        if self.floor:
            floor = f"{self.floor:.3g}" + (f" times {level}" if is_column else "")
            return (
                f"under {floor}, the higher limit, since no number is reported below it"
            )
        if self.flag is not None:
            return f"flagged by {self.flag.name}"
        if level is None:
            return "read from text such as '<0.05'"
        return f"under {level}" if is_column else f"under {level:g}"


# The limit of a variable with no ``lod=``, before its rows are read.
UNSTATED = Limit(floor=None, fills=None)


def parse_limits(lod: Any, names: Collection[str], parser: Parser) -> dict[str, Limit]:
    """Parse ``lod=`` into a limit for each variable that it names."""
    if lod is None:
        return {}
    if lod is False or lod is np.False_:
        lod = dict.fromkeys(names, lod)
    if isinstance(lod, pd.Series) and len(lod) and set(lod.index) <= set(names):
        lod = lod.to_dict()
    if not isinstance(lod, Mapping):
        if len(names) != 1:
            raise ValueError(
                f"lod must be a dict by variable, since {len(names)} are distorted "
                f"({some(names)}), as in lod={{{next(iter(names), 'x')!r}: ...}}. "
                "Leave out those that have no limit."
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
    """Parse one variable's limit: a number, a column, a vector, a flag or False."""
    if isinstance(value, LimitFlag):
        flag = parser.condition(value.flag, f"flag of {name}")
        level = None if value.limit is None else _parse_level(value.limit, name, parser)
        return Limit(level, flag, float(value.filled), floor=None)
    if value is False or value is np.False_:
        return Limit(floor=None)
    return replace(UNSTATED, level=_parse_level(value, name, parser))


def _parse_level(value: Any, name: str, parser: Parser) -> float | Factor:
    """Parse a limit itself: a number, a column, an expression or a vector."""
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"The lod of {name!r} must be the limit itself, not {value}.")
    if isinstance(value, Real):
        return float(value)
    return parser.argument(value, f"lod of {name}")
