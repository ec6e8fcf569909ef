"""From a formula's factors to design columns. Patsy chooses the coding."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy

from ..._messages import some
from ...core._types import UNDISTORTED, Array
from ..tables._categories import Categories, Tally, Value
from ._factor import Factor

# A bin's moments grow with the square of this, and the rows it needs with it.
MAX_COLUMNS = 300


@dataclass(frozen=True)
class Column:
    """A product of parts: a numeric factor's column, or a value for each level."""

    name: str
    term: str
    parts: dict[str, int | Array]


@dataclass(frozen=True)
class Design:
    """All that is needed to build the design from new rows. It holds none."""

    formula: str
    factors: dict[str, Factor]
    levels: dict[str, tuple[Any, ...]]
    level_counts: dict[str, tuple[int, ...]]
    columns: tuple[Column, ...]
    # Distorted variables that are in no column of their own, as x in ``x:C(g)``.
    extras: tuple[Column, ...]
    carriers: tuple[int, ...]
    confounder: Factor

    def fill(self, values: Mapping[str, Value], targets: list[Array]) -> None:
        """Write the columns, and then any extras, into `targets`."""
        found = {
            code: value.positions(self.levels[code], repr(code))
            if isinstance(value, Categories)
            else value
            for code, value in values.items()
        }
        for column, target in zip((*self.columns, *self.extras), targets):
            parts = [
                found[code][:, part] if isinstance(part, int) else part[found[code]]
                for code, part in column.parts.items()
            ]
            target[:] = math.prod(parts[1:], start=parts[0]) if parts else 1.0

    def without_data(self) -> Design:
        factors = {code: factor.without_data() for code, factor in self.factors.items()}
        return replace(self, factors=factors, confounder=self.confounder.without_data())

    def term_columns(self) -> dict[str, list[int]]:
        terms: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            terms.setdefault(column.term, []).append(position)
        return terms


def check_width(width: int, cause: str = "") -> None:
    if width > MAX_COLUMNS:
        raise ValueError(
            f"The design would have at least {width} columns, and the limit is "
            f"{MAX_COLUMNS}.{cause}"
        )


def widest_factor(levels: Mapping[str, tuple[Any, ...]]) -> str:
    """A sentence that names the likely cause of too many columns."""
    if not levels:
        return ""
    code = max(levels, key=lambda code: len(levels[code]))
    return (
        f" {code!r} has {len(levels[code])} levels ({some(levels[code], 3)}). If it is "
        "an identifier, remove it; otherwise pool its levels."
    )


def code_columns(
    terms: tuple[tuple[str, ...], ...],
    tallies: Mapping[str, Tally],
    levels: Mapping[str, tuple[Any, ...]],
) -> list[Column]:
    """The design's columns, named and ordered as statsmodels' formulas have them."""
    sample: dict[str, Any] = {code: [found[0]] for code, found in levels.items()}
    widths = {code: max(len(found) - 1, 1) for code, found in levels.items()}
    for code, tally in tallies.items():
        if tally.binary is not None:
            widths[code] = len(tally.binary)
            sample[code] = np.zeros((1, widths[code]))
    # Counted before patsy is asked: an identifier's contrast matrix is n by n.
    least = sum(math.prod(widths[code] for code in term) for term in terms)
    check_width(least, widest_factor(levels))

    lookups = {
        code: patsy.LookupFactor(code, True, tally.contrast, levels[code])
        if code in levels
        else patsy.LookupFactor(code)
        for code, tally in tallies.items()
    }
    termlist = [patsy.Term([lookups[code] for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([sample]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"The formula's factors cannot be coded: {error}") from error
    check_width(len(info.column_names), widest_factor(levels))

    names, columns = iter(info.column_names), []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            codes = [factor.name() for factor in subterm.factors]
            choices = [
                list(subterm.contrast_matrices[factor].matrix.T.copy())
                if factor.name() in levels
                else list(range(widths[factor.name()]))
                for factor in subterm.factors
            ]
            # In patsy's order the leftmost factor changes fastest.
            for parts in itertools.product(*reversed(choices)):
                chosen = dict(zip(codes, reversed(parts)))
                columns.append(Column(next(names), term.name(), chosen))
    return columns


def find_carriers(
    columns: list[Column],
    factors: Mapping[str, Factor],
    tallies: Mapping[str, Tally],
    undistorted: Collection[str],
) -> tuple[tuple[int, ...], tuple[Column, ...]]:
    """Each column's distorted part, and the parts that need a column of their own.

    ``x:sex`` is distorted just as ``x`` is. Equation (7) must then weight by ``x``:
    weighting by the product fails when sex depends on the confounder.
    """
    variables = {name for factor in factors.values() for name in factor.variables}
    known = {*variables, *factors, *(n for c in columns for n in (c.name, c.term))}
    undistorted = known_names(
        "undistorted", undistorted, known, [c.name for c in columns]
    )

    def is_distorted(code: str, part: int | Array) -> bool:
        binary = tallies[code].binary
        named = code in undistorted or set(factors[code].variables) <= set(undistorted)
        return binary is not None and not binary[part] and not named

    def key(parts: Mapping[str, int | Array]) -> frozenset[tuple[str, str]]:
        return frozenset((code, str(part)) for code, part in parts.items())

    positions = {key(column.parts): c for c, column in enumerate(columns)}
    carriers, extras = [], list[Column]()
    for column in columns:
        parts = {c: part for c, part in column.parts.items() if is_distorted(c, part)}
        if not parts or column.name in undistorted or column.term in undistorted:
            carriers.append(UNDISTORTED)
            continue
        if key(parts) not in positions:
            positions[key(parts)] = len(columns) + 2 + len(extras)
            wide = {c for c in parts if np.size(tallies[c].binary) > 1}  # type: ignore[arg-type]
            name = ":".join(f"{c}[{p}]" if c in wide else c for c, p in parts.items())
            extras.append(Column(name, name, parts))
        carriers.append(positions[key(parts)])
    return tuple(carriers), tuple(extras)


def known_names(
    option: str, given: Collection[str], known: Collection[str], columns: list[str]
) -> list[str]:
    """The names as the design spells them, for patsy respaces ``I(x**2)``."""
    spellings = {name.replace(" ", ""): name for name in known}
    names = [n if n in known else spellings.get(n.replace(" ", ""), n) for n in given]
    unknown = [name for name in names if name not in known]
    if unknown:
        raise ValueError(
            f"{option} names {some(unknown)}, which is not a term or column of the "
            f"design. Its columns are {some(columns, 12)}."
        )
    return names


def as_names(names: Any) -> tuple[str, ...]:
    """An option that takes nothing, one name, or several."""
    if names is None:
        return ()
    several = not isinstance(names, str) and hasattr(names, "__iter__")
    return tuple(map(str, names if several else [names]))
