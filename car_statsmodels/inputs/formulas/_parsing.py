"""A formula's text, and the arguments beside it, become factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import patsy
from patsy.parse_formula import parse_formula

from ..._messages import some
from ..tables._dtypes import as_series
from ..tables._frames import Table
from ._complete_rows import CompleteRows
from ._expansion import check_expansion
from ._factor import Factor
from ._names import quote_backticks
from ._syntax import negated, without_tilde

Terms = tuple[tuple[str, ...], ...]


class Parser:
    """Makes factors, and gathers the vectors they use that are not in the table."""

    def __init__(self, table: Table, namespace: Mapping[str, Any]) -> None:
        self.table, self.namespace = table, namespace
        self.vectors: dict[str, Any] = {}

    def expression(self, code: str) -> Factor:
        factor, borrowed = Factor.parse(code, self.table, self.namespace)
        self.vectors.update(borrowed)
        return factor

    def factors(self, terms: Terms) -> dict[str, Factor]:
        return {code: self.expression(code) for term in terms for code in term}

    def argument(self, value: Any, role: str) -> Factor:
        """Parse a column's name, an expression or a vector. R's ``~`` may begin it."""
        if not isinstance(value, str):
            name = as_series(value, f"The {role}").name
            key = role if name is None else f"{name} ({role})"
            while self.table.key(key) is not None or key in self.vectors:
                key += " (vector)"
            self.vectors[key] = value
            return Factor.of_column(key, role if name is None else str(name))
        if self.table.key(value) is not None:
            return Factor.of_column(value)
        if self.table.key(value := without_tilde(value)) is not None:
            return Factor.of_column(value)
        try:
            return self.expression(quote_backticks(value))
        except (SyntaxError, ValueError) as error:
            raise ValueError(
                f"The {role} {value!r} is not a column of the data, nor an expression "
                f"of its columns, which are {some(self.table.names, 12)}."
            ) from error

    def has_tilde(self, value: Any) -> bool:
        """Tell whether an argument is an expression that begins with ``~``."""
        is_code = isinstance(value, str) and self.table.key(value) is None
        return is_code and value.lstrip().startswith("~")

    def condition(self, value: Any, role: str) -> Factor:
        """Parse a yes-or-no `argument`, in which ``~`` on booleans means "not"."""
        factor = self.argument(value, role)
        if not self.has_tilde(value):
            return factor
        code = quote_backticks(value)
        try:
            operand = self.expression(negated(code) or "")
        except SyntaxError:
            return factor
        rows = CompleteRows.of(self.table, [operand], self.vectors, "drop")
        if getattr(operand.raw(rows.columns), "dtype", None) != np.bool_:
            return factor
        return replace(self.expression(f"({code})"), name=value)


def parse_terms(text: str) -> tuple[str, Terms]:
    """The code of the response, and of each factor of each term."""
    left, right = _sides(text, "formula")
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(f"The formula {text!r} needs one response, left of a '~'.")
    return left[0][0], right


def parse_right_side(text: str, option: str) -> Terms:
    left, right = _sides(text, option)
    if left:
        raise ValueError(
            f"{option} is the right-hand side of a formula, with no response."
        )
    return right


def _sides(text: str, option: str) -> tuple[Terms, Terms]:
    if not isinstance(text, str):
        raise TypeError(f"{option} must be a string, not {type(text).__name__}.")
    try:
        tree = parse_formula(quote_backticks(text))
        check_expansion(tree, option)
        description = patsy.ModelDesc.from_formula(tree)
        left, right = (
            tuple(tuple(factor.code for factor in term.factors) for term in side)
            for side in (description.lhs_termlist, description.rhs_termlist)
        )
        for code in {code for term in left + right for code in term}:
            compile(code, "<formula>", "eval")
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be read. Write a name with spaces or "
            f"symbols as Q('body mass'), and arithmetic inside I(), as in I(x**0.5)."
            f"\n{error}"
        ) from None
    _check_no_lost_power(tree)
    return left, right


def _check_no_lost_power(node: Any) -> None:
    """To patsy ``x**2``, ``x*x`` and ``x:x`` are all just ``x``."""
    if node.type in ("**", "*", ":") and node.args[0].type == "PYTHON_EXPR":
        base, other = (a.token.extra if a.token else None for a in node.args)
        if node.type == "**" or base == other:
            raise ValueError(
                f"In a formula, {base}{node.type}{other} means just {base}. For a "
                f"power, write I({base}**{other if node.type == '**' else 2})."
            )
    for child in node.args:
        _check_no_lost_power(child)
