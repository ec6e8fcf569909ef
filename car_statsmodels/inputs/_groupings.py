"""Columns that group the rows: strata, PSUs, clusters, people and matched sets."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._messages import some
from ..core._types import Array
from ._confounder import several_columns
from .formulas._factor import Factor
from .formulas._names import quote_backticks
from .formulas._parsing import Parser
from .formulas._probes import examined
from .formulas._syntax import names_in, tree_of, without_tilde
from .tables._categories import Categories
from .tables._dtypes import as_series, plain
from .tables._spellings import check_no_placeholder, check_spellings
from .tables._tally import Tally

MOST_LEVELS = 30  # of a grouping whose levels are reported apart
_PEOPLE = ("groups", "repeated")  # the roles that are never a condition
_CROSSING = ast.Add, ast.Mult, ast.Div, ast.MatMult


def parse_grouping(given: Any, role: str, parser: Parser) -> tuple[Factor, ...]:
    """Parse a column, an expression, a vector, or a list of these to be crossed."""
    if given is None:
        return ()
    several = several_columns(given, parser.table)
    if several == []:
        raise ValueError(f"{role} is an empty list. Name a column, or leave it out.")
    factors = []
    for item in several or [given]:
        is_code = isinstance(item, str) and parser.table.key(item) is None
        parts = _crossed_parts(item, role) if is_code else [item]
        factors += [parser.argument(part, role) for part in parts]
    return tuple(factors)


def _crossed_parts(text: str, role: str) -> list[str]:
    """Split ``a + b``, ``a * b``, ``a / b`` or ``a:b`` as a formula would.

    Arithmetic with a number in it, as ``10 * a + b``, is meant, and stays whole.
    """
    code = quote_backticks(without_tilde(text))
    for spelling in (code, code.replace(":", "@")):
        try:
            tree = tree_of(spelling)
        except SyntaxError:
            continue
        match tree:
            case ast.BinOp(left, ast.BitOr(), right) if role in _PEOPLE or not names_in(
                left
            ):
                raise ValueError(
                    f"{role}={text!r} is R's notation. Name only the groups, as in "
                    f"{role}={ast.unparse(right)!r}. A mixed model's random slopes go "
                    "in re_formula=."
                )
        parts, operators = _operands(tree)
        if not operators or not all(map(names_in, parts)):
            return [text]
        names = list(map(ast.unparse, parts))
        if role == "psu":
            raise ValueError(
                f"psu={text!r} joins several columns. If they are stages of sampling, "
                f"as in R, name only the first: psu={names[0]!r}. If a PSU is each "
                f"combination of them, pass the list {names}."
            )
        if not all(isinstance(operator, _CROSSING) for operator in operators):
            raise ValueError(
                f"{role}={text!r} would do arithmetic on the codes. To cross the "
                f"columns pass the list {names}, and for the arithmetic write I(...)."
            )
        return names
    return [text]


def _operands(node: ast.expr) -> tuple[list[ast.expr], list[ast.operator]]:
    """Flatten sums, differences, products and quotients."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, (*_CROSSING, ast.Sub))):
        return [node], []
    (left, before), (right, after) = _operands(node.left), _operands(node.right)
    return left + right, [*before, node.op, *after]


def read_grouping(
    factors: Sequence[Factor], columns: Mapping[str, Any], role: str, whole: bool = True
) -> Categories:
    """Return each complete row's group. `whole` says that no row is left out."""
    parts = []
    for factor in factors:
        factor, label = factor.learn(columns), f"The {role} {factor.name!r}"
        # A column of complete rows is plain already, and text is slow to check again.
        value = columns[factor.variables[0]]
        if not (factor.bare and isinstance(value, pd.Series)):
            value = factor.raw(columns)
            if not isinstance(value, Categories):
                value = plain(as_series(value, label), label)
        if not isinstance(value, Categories):
            value = Categories.of(value)
        if factor.strict:
            _check_ids(value, label, role)
        if not whole:
            examined(factor, columns, value, whole)
        parts.append(value)
    return crossed(parts)


def _check_ids(ids: Categories, label: str, role: str) -> None:
    """Refuse ids that may be one, and a placeholder that would join many."""
    # Among a few subgroups or baseline hazards, "unknown" is a level like any other.
    are_ids = role not in ("group", "strata") or len(ids.levels) > MOST_LEVELS
    if not ids.ordered:
        check_spellings(label, ids.levels, are_ids)
    if are_ids:
        check_no_placeholder(label, ids.counts, ids.ordered)


def crossed(parts: Sequence[Categories]) -> Categories:
    """Return a level for each combination that occurs, in order of appearance."""
    codes = np.zeros(len(parts[0].codes), np.intp)
    for part in parts:
        codes = pd.factorize(codes * len(part.levels) + part.codes)[0]
    row = np.empty(codes.max(initial=-1) + 1, np.intp)
    row[codes] = np.arange(len(codes))
    labels = [part[row].labels for part in parts]
    return Categories(
        codes, tuple(labels[0] if len(parts) == 1 else zip(*labels)), False
    )


def grouping_name(factors: Sequence[Factor]) -> str:
    """Name a grouping in a message."""
    return some(factor.name for factor in factors)


def first_rows(codes: Array) -> Array:
    """Return the first row of each group, numbered from 0. One with no rows gets 0."""
    first = np.zeros(codes.max(initial=-1) + 1, np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def distinct_codes(codes: Array, columns: Iterable[Any]) -> Array:
    """Split some groups until no column varies in one, and number them as they come."""
    for column in columns:
        for _, values in pd.DataFrame(column, copy=False).items():
            if codes.max() + 1 == len(codes):
                return codes
            parts, levels = pd.factorize(values, use_na_sentinel=False)
            codes = pd.factorize(codes * len(levels) + parts)[0]
    return codes


def unlike_first(groups: Array, values: Array) -> Array:
    """Mark the rows whose value differs from that of their group's first row."""
    return values != values[first_rows(groups)][groups]


def varies_in(groups: Categories, column: Any) -> str | None:
    """Name one group in which a column is not constant, if there is one."""
    values = distinct_codes(np.zeros(len(groups.codes), np.intp), [column])
    differs = unlike_first(groups.codes, values)
    return (
        some([groups.levels[groups.codes[differs.argmax()]]]) if differs.any() else None
    )


def named_levels(
    factors: list[Factor], columns: Mapping[str, Any], name: str
) -> list[tuple[str, Array]]:
    """List a grouping's levels in order, each as text and with a mask of its rows."""
    groups = read_grouping(factors, columns, "group")
    if len(groups.levels) > MOST_LEVELS:
        raise ValueError(
            f"{name!r} has {len(groups.levels)} levels, and the limit is "
            f"{MOST_LEVELS}. Cut it, as in 'age >= 60'."
        )
    order = Tally.of(name, groups).levels
    if len(factors) == 1:  # a categorical column has an order of its own
        value = factors[0].learn(columns).evaluate(columns, True)
        order = Tally.of(name, value).levels

    def text(level: Any) -> str:
        if isinstance(level, tuple):
            return ", ".join(map(text, level))
        return str(
            int(level) if isinstance(level, float) and level.is_integer() else level
        )

    masks: dict[str, Array] = {}
    for level in order:
        label = distinct_label(text(level), masks)
        masks[label] = groups.codes == groups.levels.index(level)
    return list(masks.items())


def distinct_label(label: str, taken: Collection[str]) -> str:
    """Add a number to a label that is taken already, so that no row hides another."""
    numbered = (f"{label} ({number})" for number in itertools.count(2))
    return next(x for x in itertools.chain([label], numbered) if x not in taken)
