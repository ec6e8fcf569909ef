"""The argument ``confounder``: one for all distorted variables, or each one's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._messages import some
from ...core._types import Array
from ...inputs._confounder import several_columns
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import spelled
from ...inputs.formulas._parsing import Parser
from ...inputs.formulas._probes import taken
from ...inputs.formulas._syntax import summands
from ...inputs.tables._missing import check_rows_left


class Confounders(NamedTuple):
    """All the confounders, and which of them distort each variable."""

    factors: tuple[Factor, ...]
    # For each variable, the positions of its own. It is empty if all have them all.
    own: tuple[tuple[int, ...], ...] = ()


def parse_confounders(given: Any, names: Sequence[str], parser: Parser) -> Confounders:
    """Parse the confounders of the distorted variables called `names`."""
    if not isinstance(given, Mapping):
        factors = _parse_list(given, parser)
        if names and not factors:
            raise ValueError(
                "A confounder is needed: pass a column name, an expression, a vector, "
                "or a list of them."
            )
        return Confounders(factors)
    by_name = {spelled(str(name), names): value for name, value in given.items()}
    if unknown := [name for name in by_name if name not in names]:
        raise ValueError(
            f"confounder has a key {some(unknown)}, which is not in distorted=. Each "
            "key names a distorted variable, as in confounder={'cadmium': "
            "'creatinine'}."
        )
    # A vector that is given for two variables is one confounder, so it is read once.
    parsed: dict[int, tuple[Factor, ...]] = {}
    for name, value in by_name.items():
        if id(value) not in parsed:
            parsed[id(value)] = _parse_list(value, parser, f" of {name}")
    lists = [parsed.get(id(by_name.get(name)), ()) for name in names]
    if lacking := [name for name, own in zip(names, lists) if not own]:
        raise ValueError(
            f"confounder gives none for {some(lacking)}. Give each distorted variable "
            "its own, or leave it out of distorted=."
        )
    every = {factor.code: factor for own in lists for factor in own}
    if len({factor.name for factor in every.values()}) < len(every):
        raise ValueError(
            "Two different confounders have one name. Store them as columns, and name "
            "those."
        )
    places = {code: place for place, code in enumerate(every)}
    own = tuple(tuple(sorted(places[f.code] for f in factors)) for factors in lists)
    return Confounders(tuple(every.values()), own if len(set(own)) > 1 else ())


def _parse_list(given: Any, parser: Parser, owner: str = "") -> tuple[Factor, ...]:
    """Parse one confounder or several. As in a formula, ``"a + b"`` means both."""
    if given is None:
        return ()
    several = several_columns(given, parser.table)
    factors: list[Factor] = []
    for number, item in enumerate([given] if several is None else several, 1):
        role = "confounder"
        if not isinstance(item, str):  # a vector with no name is called by its role
            role += f" {number}" * (several is not None) + owner
        factor = parser.argument(item, role)
        parts = summands(factor.code)
        if len(parts) == 1:
            factors.append(factor)
        else:
            factors += [parser.argument(part, role) for part in parts]
    names = [factor.name for factor in factors]
    if len(set(names)) < len(names):
        raise ValueError(f"confounder names a column twice: {some(names)}.")
    return tuple(factors)


def with_confounders(
    rows: CompleteRows, factors: Sequence[Factor], parser: Parser
) -> tuple[CompleteRows, Array]:
    """Add the confounders' columns to some rows, and keep the rows that lack one.

    Such a row holds another row's value, so that it can be evaluated. The second result
    marks the true values, as (confounders, rows).
    """
    columns, is_known = dict(rows.columns), []
    for factor in factors:
        own = CompleteRows.of(rows.table, [factor], parser.vectors, "drop")
        check_rows_left(len(own), own.dropped)
        columns |= taken(own.columns, np.maximum(own.kept.cumsum() - 1, 0))
        is_known.append(own.kept)
    return replace(rows, columns=columns), np.array(is_known)
