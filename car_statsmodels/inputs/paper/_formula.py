"""A formula and a table become a sample.

Rows are chosen before anything is evaluated, so that dropped rows reach neither
a stateful transform nor the list of a factor's levels.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core._rows import Block, Rows
from ...core._types import Array
from ...core.binned._regressions import confounder_as_predictor
from .._confounder import Axis, read_confounder
from ..formulas._complete_rows import Selection
from ..formulas._design import (
    Design,
    as_names,
    code_columns,
    find_carriers,
    known_names,
)
from ..formulas._factor import Factor
from ..formulas._parsing import Parser, Terms, parse_terms
from ..tables._categories import Categories, Tally, Value
from ..tables._frames import Table
from ..tables._missing import (
    Dropped,
    check_missing_option,
    check_rows_left,
    weighted_rows,
)
from ._sample import Sample, Schema, check_not_functions_of_confounder, layout_of


@dataclass(frozen=True)
class Evaluated:
    """The value of every part of a formula, for some rows."""

    response: Array
    confounder: pd.Series | Categories
    weights: Array | None
    factors: dict[str, Value]

    def tallies(self) -> dict[str, Tally]:
        return {code: Tally.of(code, value) for code, value in self.factors.items()}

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
    terms: Terms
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

    def design(self, tallies: Mapping[str, Tally]) -> Design:
        counts = {code: s.counts for code, s in tallies.items() if s.counts is not None}
        levels = {code: tallies[code].levels for code in counts}
        columns = code_columns(self.terms, tallies, levels)
        known = [name for column in columns for name in (column.name, column.term)]
        dropped = known_names(
            "drop_cols", self.drop_cols, known, [c.name for c in columns]
        )
        columns = [c for c in columns if not {c.name, c.term} & set(dropped)]
        carriers, extras = find_carriers(
            columns, self.factors, tallies, self.undistorted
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
        design = fitted.design(evaluated.tallies())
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
    response, terms = parse_terms(text)
    parser = Parser(table, namespace)
    formula = Formula(
        text=text,
        response=parser.expression(response),
        terms=terms,
        factors=parser.factors(terms),
        confounder=parser.argument(confounder, "confounder"),
        weights=None if weights is None else parser.argument(weights, "weights"),
        undistorted=as_names(undistorted),
        drop_cols=as_names(drop_cols),
        missing=missing,
    )
    _check_confounder_unused(formula)
    return formula, parser.vectors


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
