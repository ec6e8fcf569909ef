"""Terms that correct a variable by hand, as ``x / creatinine`` does."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ..._messages import some
from ...core._types import Array
from ..tables._categories import Categories, Value
from ._factor import Factor
from ._probes import specimen_rows, taken
from ._syntax import names_in, tree_of


def corrected_twice(
    factors: Iterable[Factor], distorted: Collection[str], confounding: Collection[str]
) -> list[Factor]:
    """List the factors that combine a distorted variable with its own confounder."""
    return [
        factor
        for factor in factors
        if any(name in distorted for name in factor.variables)
        and any(name in confounding for name in factor.variables)
    ]


def twice_message(factor: Factor, confounding: Collection[str]) -> str:
    """Say why a factor that `corrected_twice` lists cannot be fitted."""
    confounders = [name for name in factor.variables if name in confounding]
    return (
        f"{factor.name!r} combines a distorted variable with its confounder "
        f"{some(confounders)}. The model takes the distortion out already, and a "
        "second correction puts one back in."
    )


def formula_as_measured(
    text: str, factors: Iterable[Factor], confounding: Collection[str]
) -> str | None:
    """Rewrite a formula so that its `factors` leave the confounder out.

    Return None unless each of them only divides, multiplies or shifts by it.
    """
    for factor in factors:
        tree = _WithoutConfounder(factor.variables, confounding).visit(
            tree_of(factor.code)
        )
        if set(names_in(tree)) & set(confounding):
            return None
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "I":
            is_one_piece = isinstance(tree.args[0], ast.Name | ast.Call)
            tree = tree.args[0] if is_one_piece else tree
        # Patsy respaces a factor's code, so the formula may space it in any way.
        pattern = r"\s*".join(map(re.escape, "".join(factor.code.split())))
        text, found = re.subn(pattern, ast.unparse(tree).replace("\\", r"\\"), text)
        if not found:
            return None
    return text


class _WithoutConfounder(ast.NodeTransformer):
    """Drops each operand that reads the confounder and no other column."""

    def __init__(
        self, variables: Collection[str], confounding: Collection[str]
    ) -> None:
        self._variables, self._confounding = set(variables), set(confounding)

    def _is_correction(self, node: ast.expr) -> bool:
        read = set(names_in(node)) & self._variables
        return bool(read) and read <= self._confounding

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if self._is_correction(node.right):
            return self.visit(node.left)
        if self._is_correction(node.left) and isinstance(node.op, ast.Mult):
            return self.visit(node.right)
        return self.generic_visit(node)


def move_oppositely(
    factor: Factor, columns: Mapping[str, Any], first: str, second: str
) -> bool:
    """Tell whether raising two variables moves a factor apart, as in a ratio."""
    inputs = factor.inputs(columns)
    inputs = taken(inputs, specimen_rows(inputs))
    try:
        before = factor.evaluate(inputs)
        # Groups need a step that crosses their cuts.
        step = 1.5 if isinstance(before, Categories) else 1 + 1e-6
        after = [
            factor.evaluate(inputs | {n: inputs[n] * step}) for n in (first, second)
        ]
    except ValueError:
        return False
    by_first, by_second = (_as_numbers(x) - _as_numbers(before) for x in after)
    return bool(np.sum(by_first * by_second) < 0)


def _as_numbers(value: Value) -> Array:
    """Return a factor's numbers, or the positions of its groups."""
    return value.codes.astype(float) if isinstance(value, Categories) else value
