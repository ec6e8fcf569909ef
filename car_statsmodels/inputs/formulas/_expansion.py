"""Count a formula's terms before patsy builds them, which can take minutes.

A term is an integer with one bit for each of its factors, so an interaction is an
``|``. The intercept is left out.
"""

from __future__ import annotations

from typing import Any

import patsy

from ._design import MAX_COLUMNS, check_width

# Pairs of terms that one formula may multiply. A part can be far over the limit and
# the whole within it, since ``-`` removes terms and ``:`` merges them.
_MAX_PRODUCTS = 2_000_000
_ADVICE = "Use fewer variables, or interactions of a lower order."


def check_expansion(tree: Any, option: str) -> None:
    """Refuse patsy's parse `tree` if a side has more terms than a design has room for.

    `option` names the argument that held the formula.
    """
    expansion = _Expansion(option)
    for side in tree.args:
        count = len(expansion.terms(side))
        # A calibration takes more covariates than a design, and has its own limit.
        if option == "formula" or count > 2 * MAX_COLUMNS + 1:
            check_width(count, f" That many terms are in {option}=. {_ADVICE}")


class _Expansion:
    """Patsy's operators on sets of terms. What is malformed is left to patsy."""

    def __init__(self, option: str) -> None:
        self.option = option
        self.bits: dict[str, int] = {}
        self.products = 0

    def terms(self, root: Any) -> set[int]:
        """Return the terms under `root`, without recursion: a long sum is deep."""
        nodes, waiting = [], [root]
        while waiting:
            nodes.append(waiting.pop())
            waiting += nodes[-1].args
        results: list[set[int]] = []
        for node in reversed(nodes):
            operands = [results.pop() for _ in node.args][::-1]
            results.append(self._apply(node, operands))
        return results[0]

    def _apply(self, node: Any, operands: list[set[int]]) -> set[int]:
        """Return the terms of one node. The `operands` may be overwritten."""
        if node.type == "PYTHON_EXPR":
            code = patsy.EvalFactor(node.token.extra).code
            return {self.bits.setdefault(code, 1 << len(self.bits))}
        if len(operands) < 2:
            return operands[0] if node.type == "+" else set()
        left, right = operands
        if node.type == ":":
            return self._interaction(left, right)
        if node.type == "**":
            return self._power(left, _exponent(node.args[1]))
        if node.type == "-":
            left -= right
        elif node.type == "*":
            left |= right | self._interaction(left, right)
        elif node.type == "/":
            every_factor = 0
            for term in left:
                every_factor |= term
            left |= self._interaction({every_factor}, right)
        else:
            left |= right
        return left

    def _interaction(self, left: set[int], right: set[int]) -> set[int]:
        self.products += len(left) * len(right)
        if self.products > _MAX_PRODUCTS:
            raise ValueError(
                f"The interactions in {self.option}= multiply out to over "
                f"{_MAX_PRODUCTS:,} products of terms, and the limit is {MAX_COLUMNS} "
                f"columns. {_ADVICE}"
            )
        return {first | second for first in left for second in right}

    def _power(self, base: set[int], exponent: int) -> set[int]:
        terms, newest = set(base), base
        while exponent > 1 and newest:
            newest = self._interaction(base, newest) - terms
            terms |= newest
            exponent -= 1
        return terms


def _exponent(node: Any) -> int:
    """Return the whole number at `node`, or 1 if patsy will refuse it."""
    try:
        return int(node.token.extra) if node.type == "NUMBER" else 1
    except ValueError:
        return 1
