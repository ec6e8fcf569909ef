"""Blanks in a status or a yes-or-no response that probably stand for "no"."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ...exceptions import CARWarning, DataWarning
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import as_code
from ...inputs.formulas._parsing import Parser
from ...inputs.formulas._syntax import quoted, tree_of
from ...inputs.tables._text import MOST_CODES
from ..inputs._spec import ModelSpec

# The share of rows that a column's blanks must cost to be more than missing at times.
_MANY_BLANK = 0.22


def blank_cautions(
    spec: ModelSpec, rows: CompleteRows, parser: Parser
) -> Iterator[CARWarning]:
    """Caution against losing rows to a question that was not asked of them."""
    role = spec.kind.event_role
    if (outcome := ({"response": spec.response} | spec.extras).get(role)) is None:
        return
    for name in outcome.variables:
        if name in outcome.handled or name in spec.calibration.distorted:
            continue
        if not rows.dropped.by_column.get(name):
            continue
        others = [
            replace(factor, handled=(*factor.handled, name))
            if factor is outcome
            else factor
            for factor in spec.required
        ]
        try:
            offered = len(CompleteRows.of(parser.table, others, parser.vectors, "drop"))
            values = outcome.learn(rows.columns).numbers(rows.columns, role)
        except ValueError:  # the model itself gives the error
            return
        lost = offered - len(rows) - rows.dropped.zero_weight
        column = rows.columns[name]
        if np.isin(values, (0, 1)).all() and _means_no(
            column, outcome, lost / offered, role
        ):
            yield DataWarning(
                f"The {role} {outcome.name!r} loses {lost} of {offered} rows, in which "
                f'{name!r} is blank. If a blank means "no", as a survivor\'s cause of '
                "death or a question that was not asked does, dropping them biases the "
                f"fit. Say so by writing {_filled(outcome, name, column)!r}. If the "
                "values are unknown, leave the rows out with subset=."
            )


def _means_no(column: pd.Series, outcome: Factor, lost: float, role: str) -> bool:
    """Tell whether a column is a code with many blanks, and no other way to say no."""
    codes = column.unique()
    if len(codes) == 1:
        return lost > 0
    is_amount = column.dtype.kind == "f" and (
        len(codes) > MOST_CODES and (column % 1).any()
    )
    if (
        lost < _MANY_BLANK
        or is_amount
        or (len(codes) > MOST_CODES and _orders(outcome))
    ):
        return False
    if len(outcome.variables) > 1:
        return True
    says_no = {str(code).lower() for code in codes} & {
        *("0", "0.0", "false", "no", "alive", "censored", "none")
    }
    return not says_no and (role == "status" or len(codes) > 2 or lost > 0.5)


def _orders(outcome: Factor) -> bool:
    """Tell whether an expression compares by size, as it would a measurement."""
    nodes = ast.walk(tree_of(outcome.code))
    return any(isinstance(n, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for n in nodes)


def _filled(outcome: Factor, name: str, column: pd.Series) -> str:
    """Write the expression with a column's blanks filled in."""
    fill = "astype(object).fillna('no')" if column.dtype.kind == "O" else "fillna(0)"

    class Filler(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if name in (quoted(node), getattr(node, "id", None)):
                return tree_of(f"{as_code(name)}.{fill}")
            return self.generic_visit(node)

    return ast.unparse(Filler().visit(tree_of(outcome.code)))
