"""A formula and a table become a sample.

Rows are chosen before anything is evaluated, so that dropped rows reach neither
a stateful transform nor the list of a factor's levels.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core._regressions import confounder_as_predictor
from ..core._rows import Block, Rows
from ..core._types import Array
from ._axis import Axis, read_confounder
from ._columns import as_series, some
from ._design import Design, as_names, code_columns, find_carriers, known_names
from ._factor import Factor
from ._missing import Dropped, check_missing_option, check_rows_left, weighted_rows
from ._sample import Sample, Schema, check_not_functions_of_confounder, layout_of
from ._selection import Selection
from ._table import Table
from ._values import Categories, Survey, Value


@dataclass(frozen=True)
class Evaluated:
    """The value of every part of a formula, for some rows."""

    response: Array
    confounder: pd.Series | Categories
    weights: Array | None
    factors: dict[str, Value]

    def surveys(self) -> dict[str, Survey]:
        return {code: Survey.of(code, value) for code, value in self.factors.items()}

    def block(self, design: Design, axis: Axis) -> Block:
        k = len(design.columns)
        values = np.empty((len(self.response), k + 2 + len(design.extras)))
        columns = list(values.T)
        design.fill(self.factors, columns[:k] + columns[k + 2 :])
        values[:, k] = axis.encode(self.confounder, not design.confounder.bare)
        values[:, k + 1] = self.response
        return Block(values, k, None if self.weights is None else self.weights.copy())


@dataclass(frozen=True)
class Formula:
    """The parsed arguments of ``from_formula``."""

    text: str
    response: Factor
    terms: tuple[tuple[str, ...], ...]
    factors: dict[str, Factor]
    confounder: Factor
    weights: Factor | None
    undistorted: tuple[str, ...]
    drop_cols: tuple[str, ...]
    missing: str

    @property
    def every_factor(self) -> list[Factor]:
        weights = [self.weights] if self.weights else []
        return [self.response, *self.factors.values(), self.confounder, *weights]

    def select(self, table: Table, vectors: Mapping[str, Any]) -> Selection:
        """The rows that are complete and of positive weight."""
        selection = Selection.of(table, self.every_factor, vectors, self.missing)
        if self.weights is None or not len(selection):
            return selection
        label = f"The weights {self.weights.name!r}"
        weights = self.weights.numbers(selection.columns, label)
        return selection.narrowed(*weighted_rows(weights, label))

    def evaluate(self, selection: Selection) -> Evaluated:
        columns, name = selection.columns, self.confounder.name
        return Evaluated(
            self.response.numbers(columns, f"The response {self.response.name!r}"),
            read_confounder(self.confounder.raw(columns), name),
            self.weights.numbers(columns, "The weights") if self.weights else None,
            {code: factor.evaluate(columns) for code, factor in self.factors.items()},
        )

    def design(self, surveys: Mapping[str, Survey]) -> Design:
        counts = {code: s.counts for code, s in surveys.items() if s.counts is not None}
        levels = {code: surveys[code].levels for code in counts}
        columns = code_columns(self.terms, surveys, levels)
        known = [name for column in columns for name in (column.name, column.term)]
        dropped = known_names(
            "drop_cols", self.drop_cols, known, [c.name for c in columns]
        )
        columns = [c for c in columns if not {c.name, c.term} & set(dropped)]
        carriers, extras = find_carriers(
            columns, self.factors, surveys, self.undistorted
        )
        return Design(
            formula=self.text,
            factors=self.factors,
            levels=levels,
            level_counts={c: tuple(counts[c][v] for v in levels[c]) for c in levels},
            columns=tuple(columns),
            extras=extras,
            carriers=carriers,
            confounder=self.confounder,
        )

    def schema(
        self, design: Design, axis: Axis, rows: Rows, dropped: Dropped, text: set[str]
    ) -> Schema:
        """`text` names the columns that held text."""
        names = [column.name for column in design.columns]
        bare = [c for c, column in enumerate(design.columns) if not column.parts]
        names += [axis.name, self.response.name, *(c.name for c in design.extras)]
        intercept = (bare[0], 1.0) if bare else None
        numeric = [f for f in self.every_factor if f.code not in design.levels]
        numeric = [
            f for f in numeric if f is not self.confounder or not axis.categorical
        ]
        read = {name for f in numeric if not f.reads_text for name in f.variables}
        return Schema(
            layout=layout_of(names, design.carriers, axis, rows, intercept),
            axis=axis,
            nobs=rows.nobs,
            dropped=dropped,
            weights_name=self.weights.name if self.weights else None,
            design=design,
            read_as_numbers=tuple(sorted(text & read)),
        )

    def sample(self, selection: Selection) -> Sample:
        check_rows_left(len(selection), selection.dropped)
        columns = selection.columns
        fitted = replace(
            self,
            response=self.response.learn(columns),
            factors={code: f.learn(columns) for code, f in self.factors.items()},
            confounder=self.confounder.learn(columns),
        )
        evaluated = fitted.evaluate(selection)
        design = fitted.design(evaluated.surveys())
        axis = Axis.of(self.confounder.name, evaluated.confounder)
        block = evaluated.block(design, axis)
        schema = fitted.schema(design, axis, block, selection.dropped, selection.text)
        check_not_functions_of_confounder(block, schema)
        return Sample(schema, block.values, block.weights, selection.table.index)


def parse_formula(
    text: str,
    table: Table,
    namespace: Mapping[str, Any],
    *,
    confounder: Any,
    weights: Any,
    undistorted: Any,
    missing: str,
    drop_cols: Any = None,
) -> tuple[Formula, dict[str, Any]]:
    """The formula, and the vectors it uses that are not in the table."""
    check_missing_option(missing)
    if confounder is None:
        raise ValueError(
            "CAR needs a confounder: pass a column name, an expression or a vector."
        )
    response, terms = _terms(text)
    vectors: dict[str, Any] = {}

    def expression(code: str) -> Factor:
        factor, borrowed = Factor.parse(code, table, namespace)
        vectors.update(borrowed)
        return factor

    def argument(value: Any, role: str) -> Factor:
        if not isinstance(value, str):
            name = as_series(value, f"The {role}").name
            key = role if name is None else f"{name} ({role})"
            key += " (vector)" * (table.key(key) is not None)
            vectors[key] = value
            return Factor.of_column(key, role if name is None else str(name))
        if table.key(value) is not None:
            return Factor.of_column(value)
        try:
            return expression(_quote_backticks(value))
        except (SyntaxError, ValueError) as error:
            raise ValueError(
                f"The {role} {value!r} is not a column of the data, nor an expression "
                f"of its columns, which are {some(table.names, 12)}."
            ) from error

    formula = Formula(
        text=text,
        response=expression(response),
        terms=terms,
        factors={code: expression(code) for term in terms for code in term},
        confounder=argument(confounder, "confounder"),
        weights=None if weights is None else argument(weights, "weights"),
        undistorted=as_names(undistorted),
        drop_cols=as_names(drop_cols),
        missing=missing,
    )
    _check_confounder_unused(formula)
    return formula, vectors


def _quote_backticks(text: str) -> str:
    return re.sub(r"`([^`]+)`", lambda match: f"Q({match[1]!r})", text)


def _terms(text: str) -> tuple[str, tuple[tuple[str, ...], ...]]:
    """The code of the response, and of each factor of each term."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string, not {type(text).__name__}.")
    try:
        description = patsy.ModelDesc.from_formula(_quote_backticks(text))
        left, right = (
            tuple(tuple(factor.code for factor in term.factors) for term in side)
            for side in (description.lhs_termlist, description.rhs_termlist)
        )
        for code in {code for term in left + right for code in term}:
            compile(code, "<formula>", "eval")
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be read. Write a name with spaces or "
            f"symbols as Q('body mass').\n{error}"
        ) from None
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(f"The formula {text!r} needs one response, left of a '~'.")
    return left[0][0], right


def _check_confounder_unused(formula: Formula) -> None:
    confounder = formula.confounder
    single = len(confounder.variables) == 1
    repeats = [
        code
        for code, factor in formula.factors.items()
        if code not in formula.drop_cols
        and (
            code == confounder.code
            or (single and factor.variables == confounder.variables)
        )
    ]
    if repeats:
        raise ValueError(confounder_as_predictor(confounder.name, repeats))
