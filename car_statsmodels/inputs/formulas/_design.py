"""From a formula's factors to design columns. Patsy chooses the coding."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy

from ..._messages import some
from ...core._types import Array
from ...exceptions import CARWarning, DataWarning
from ..tables._categories import Categories, Value
from ..tables._spellings import check_spellings
from ..tables._tally import Tally
from ..tables._text import numeric_levels
from ._coding import contrast_for
from ._factor import Factor
from ._memory import MAX_COLUMNS
from ._names import known_names


@dataclass(frozen=True)
class Column:
    """A product of parts: a numeric factor's column, or a value for each level."""

    name: str
    term: str
    parts: dict[str, int | Array]

    def of(self, coded: Mapping[str, Array]) -> Array | float:
        """Return the column's values, from those of `Design.coded`."""
        parts = [
            coded[code][:, part] if isinstance(part, int) else part[coded[code]]
            for code, part in self.parts.items()
        ]
        return math.prod(parts[1:], start=parts[0]) if parts else 1.0


@dataclass(frozen=True)
class Design:
    """All that is needed to build the design from new rows. It holds none."""

    formula: str
    factors: dict[str, Factor]
    levels: dict[str, tuple[Any, ...]]
    level_counts: dict[str, tuple[int, ...]]
    columns: tuple[Column, ...]
    # The rest serve the paper's model. Extras are parts of columns that have no
    # column of their own, as x in ``x:C(g)``.
    extras: tuple[Column, ...] = ()
    carriers: tuple[int, ...] = ()
    confounder: Factor | None = None

    @classmethod
    def of(
        cls,
        formula: str,
        terms: tuple[tuple[str, ...], ...],
        factors: dict[str, Factor],
        tallies: Mapping[str, Tally],
        drop_cols: Collection[str] = (),
    ) -> Design:
        """Choose the columns for some terms, less those in `drop_cols`."""
        counts = {code: t.counts for code, t in tallies.items() if t.counts is not None}
        levels = {code: tallies[code].levels for code in counts}
        for code, found in levels.items():
            if factors[code].strict and not tallies[code].ordered:
                check_spellings(repr(code), found)
        columns = code_columns(terms, tallies, levels)
        known = [name for column in columns for name in (column.name, column.term)]
        dropped = known_names("drop_cols", drop_cols, known, [c.name for c in columns])
        return cls(
            formula=formula,
            factors=factors,
            levels=levels,
            level_counts={c: tuple(counts[c][v] for v in levels[c]) for c in levels},
            columns=tuple(c for c in columns if not {c.name, c.term} & set(dropped)),
        )

    def constant_factors(self, codes: Collection[str]) -> Iterator[CARWarning]:
        """Caution against those of some factors that have one level."""
        for code, levels in self.levels.items():
            if code in codes and len(levels) == 1:
                yield DataWarning(
                    f"{code!r} is {levels[0]!r} in every row used, so it has no effect "
                    "to estimate and is left out. Check its spelling, or remove it."
                )

    def doubtful_levels(self) -> Iterator[CARWarning]:
        """Caution against levels that look like amounts."""
        for code, levels in self.levels.items():
            if self.factors[code].bare:
                yield from numeric_levels(repr(code), levels)

    def coded(self, values: Mapping[str, Value]) -> dict[str, Array]:
        """Return factors' values, with categories as positions among their levels."""
        return {
            code: value.positions(self.levels[code], repr(code))
            if isinstance(value, Categories)
            else value
            for code, value in values.items()
        }

    def fill(self, values: Mapping[str, Value], targets: Iterable[Array]) -> None:
        """Write the columns, and then any extras, into `targets`."""
        coded = self.coded(values)
        for column, target in zip((*self.columns, *self.extras), targets):
            target[:] = column.of(coded)

    def matrix(self, values: Mapping[str, Value], nrows: int) -> Array:
        """Return the design, as (columns, rows)."""
        matrix = np.empty((len(self.columns), nrows))
        self.fill(values, matrix)
        return matrix

    def without_data(self) -> Design:
        factors = {code: factor.without_data() for code, factor in self.factors.items()}
        confounder = self.confounder and self.confounder.without_data()
        return replace(self, factors=factors, confounder=confounder)

    def variables_by_column(self) -> list[set[str]]:
        return [
            {name for code in column.parts for name in self.factors[code].variables}
            for column in self.columns
        ]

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
    """Write a sentence that names the likely cause of too many columns."""
    if not levels:
        return ""
    code = max(levels, key=lambda code: len(levels[code]))
    return (
        f" {code!r} has {len(levels[code])} levels ({some(levels[code], 3)}). If it is "
        "an identifier, remove it; otherwise pool its levels."
    )


def factor_widths(tallies: Mapping[str, Tally]) -> dict[str, int]:
    """Count the columns that each factor takes, with a reference level left out."""
    return {
        code: max(len(tally.levels) - 1, 1) if tally.pairs is None else len(tally.pairs)
        for code, tally in tallies.items()
    }


def least_width(terms: Iterable[tuple[str, ...]], widths: Mapping[str, int]) -> int:
    """Count the columns that the terms must take. A factor of unknown width takes 1."""
    return sum(math.prod(widths.get(code, 1) for code in term) for term in terms)


def code_columns(
    terms: tuple[tuple[str, ...], ...],
    tallies: Mapping[str, Tally],
    levels: Mapping[str, tuple[Any, ...]],
) -> list[Column]:
    """Return the design's columns, named and ordered as in statsmodels."""
    sample: dict[str, Any] = {code: [found[0]] for code, found in levels.items()}
    widths = factor_widths(tallies)
    sample |= {c: np.zeros((1, widths[c])) for c in tallies if c not in levels}
    # Counted before patsy is asked: an identifier's contrast matrix is n by n.
    check_width(least_width(terms, widths), widest_factor(levels))
    # Patsy spans every cell of an interaction, whichever lower terms are written.
    for term in terms:
        crossed = sum(len(levels.get(code, ())) > 1 for code in term)
        check_width(2**crossed, f" One term crosses {crossed} factors: cross fewer.")

    lookups = {
        code: patsy.LookupFactor(code, True, contrast_for(tally), levels[code])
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
