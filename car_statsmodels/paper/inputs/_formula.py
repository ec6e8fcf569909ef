"""A formula and a table become a sample.

Rows are chosen before anything is evaluated, so that dropped rows reach neither
a stateful transform nor the list of a factor's levels.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import confounder_as_predictor
from ...core._covariance import SamplingUnits
from ...core._rows import Block, Rows
from ...core._types import Array
from ...inputs._confounder import Axis, one_confounder, read_confounder
from ...inputs._survey import read_clusters
from ...inputs._types import ColumnLike, ColumnsLike
from ...inputs.formulas._complete_rows import CompleteRows, read_as_numbers, tally_of
from ...inputs.formulas._design import Design
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import as_names
from ...inputs.formulas._parsing import Parser, Terms, parse_terms
from ...inputs.formulas._probes import (
    examined,
    examined_confounder,
    refuse_misspelt_levels,
)
from ...inputs.formulas._syntax import summands
from ...inputs.tables._categories import Categories, Value
from ...inputs.tables._frames import Table
from ...inputs.tables._missing import check_missing_option, check_rows_left
from ...inputs.tables._tally import Tally
from ._roles import Classifier, Roles, Values, assign_roles, values_of
from ._sample import (
    PaperData,
    PaperSchema,
    check_not_functions_of_confounder,
    schema_of,
)


@dataclass(frozen=True)
class Evaluated:
    """The value of every part of a formula, for some rows."""

    response: Array
    confounder: pd.Series | Categories
    weights: Array | None
    factors: dict[str, Value]
    computed_confounder: bool

    def block(self, design: Design, axis: Axis) -> Block:
        """Lay the values out in the columns that `Layout` describes."""
        k = len(design.columns)
        values = np.empty((len(self.response), k + 2 + len(design.extras)))
        columns = list(values.T)
        design.fill(self.factors, columns[:k] + columns[k + 2 :])
        values[:, k] = axis.encode(self.confounder, self.computed_confounder)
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
    distortion: str | Mapping[str, str]
    vectors: dict[str, Any]  # those it uses that are not in the table
    has_subset: bool

    @property
    def every_factor(self) -> list[Factor]:
        weights = [self.weights] if self.weights else []
        return [self.response, *self.factors.values(), self.confounder, *weights]

    def select(self, table: Table) -> CompleteRows:
        """Choose the rows that are complete and of positive weight."""
        complete = CompleteRows.of(table, self.every_factor, self.vectors, self.missing)
        return complete.weighted(self.weights)

    def _row_weights(self, columns: Mapping[str, Any]) -> Array | None:
        return self.weights.numbers(columns, "The weights") if self.weights else None

    def evaluate(self, selection: CompleteRows) -> Evaluated:
        """Evaluate the response, confounder, weights and factors on the chosen rows."""
        columns, name = selection.columns, self.confounder.name
        return Evaluated(
            self.response.numbers(columns, f"The response {self.response.name!r}"),
            read_confounder(self.confounder.raw(columns), name),
            self._row_weights(columns),
            {code: factor.evaluate(columns) for code, factor in self.factors.items()},
            not self.confounder.bare,
        )

    def tallies(
        self, selection: CompleteRows, evaluated: Evaluated
    ) -> dict[str, Tally]:
        """Tally the levels or values of the response and of each factor."""
        values = {self.response.code: evaluated.response[:, None]} | evaluated.factors
        factors = {self.response.code: self.response} | self.factors
        return {
            code: tally_of(factors[code], value, selection.table, self.vectors)
            for code, value in values.items()
        }

    def values(self, selection: CompleteRows) -> dict[str, Values]:
        """Find the distinct values of each variable of the response and factors."""
        factors = [self.response, *self.factors.values()]
        names = {name for factor in factors for name in factor.variables}
        return {name: values_of(selection.columns[name]) for name in names}

    def design(
        self,
        tallies: Mapping[str, Tally],
        values: Mapping[str, Values],
        columns: Mapping[str, Any],
    ) -> tuple[Design, Roles]:
        """Choose the design's columns, and decide how each is distorted."""
        own = {code: tallies[code] for code in self.factors}
        design = Design.of(self.text, self.terms, self.factors, own, self.drop_cols)
        design = replace(design, confounder=self.confounder)
        found = Classifier(
            design,
            self.response,
            tallies,
            values,
            columns,
            self.undistorted,
            self.distortion,
        )
        return assign_roles(design, found)

    def schema(
        self,
        design: Design,
        roles: Roles,
        axis: Axis,
        rows: Rows,
        response: Tally,
        text: set[str],
        **described: Any,
    ) -> PaperSchema:
        """Describe the model and collect its cautions.

        `text` names the columns that held text, and `described` holds other fields of
        the schema.
        """
        names = [column.name for column in design.columns]
        bare = [c for c, column in enumerate(design.columns) if not column.parts]
        names += [axis.name, self.response.name, *(c.name for c in design.extras)]
        numeric = [f for f in self.every_factor if f.code not in design.levels]
        if axis.categorical:
            numeric = [f for f in numeric if f is not self.confounder]
        cautions = [*design.constant_factors(design.levels), *design.doubtful_levels()]
        if len(parts := summands(self.confounder.code)) > 1:
            raise ValueError(
                f"CAR takes one confounder, and {axis.name!r} names several. car.ols "
                f"takes several: car.ols({self.text!r}, data, "
                f"distorted={list(roles.distorted)}, confounder={parts}). If you mean "
                f"their sum, write 'I({axis.name})'."
            )
        return schema_of(
            names,
            roles,
            axis,
            rows,
            (bare[0], 1.0) if bare else None,
            (response.pairs and response.pairs[0]) or (),
            cautions,
            weights_name=self.weights.name if self.weights else None,
            design=design,
            has_subset=self.has_subset,
            drop_cols=self.drop_cols,
            read_as_numbers=read_as_numbers(numeric, text),
            **described,
        )

    def sample(
        self, selection: CompleteRows, survey: SamplingUnits | None = None
    ) -> PaperData:
        """Learn and probe the transforms on the chosen rows, and build the sample."""
        columns, whole = selection.columns, selection.table.is_whole
        weights = self._row_weights(columns)
        fitted = replace(
            self,
            response=self.response.learn(columns, weights),
            factors={
                code: f.learn(columns, weights) for code, f in self.factors.items()
            },
            confounder=self.confounder.learn(columns, weights),
        )
        evaluated = fitted.evaluate(selection)
        examined(fitted.response, columns, evaluated.response[:, None], whole)
        if self.weights is not None and weights is not None:
            examined(self.weights, columns, weights[:, None], whole)
        fitted = replace(
            fitted,
            factors={
                code: examined(factor, columns, evaluated.factors[code], whole)
                for code, factor in fitted.factors.items()
            },
            confounder=examined_confounder(
                fitted.confounder, columns, evaluated.confounder, whole
            ),
        )
        tallies = fitted.tallies(selection, evaluated)
        design, roles = fitted.design(tallies, fitted.values(selection), columns)
        axis = Axis.of(self.confounder.name, evaluated.confounder)
        block = evaluated.block(design, axis)
        schema = fitted.schema(
            design,
            roles,
            axis,
            block,
            tallies[self.response.code],
            selection.text,
            dropped=selection.dropped,
            has_survey=survey is not None,
        )
        refuse_misspelt_levels(self.every_factor, columns)
        check_not_functions_of_confounder(block, schema)
        index = selection.table.index
        return PaperData(schema, block.values, block.weights, index, survey)


def parse_formula(
    text: str,
    parser: Parser,
    *,
    confounder: ColumnLike | None,
    weights: ColumnLike | None,
    undistorted: str | Sequence[str] | None,
    missing: str,
    drop_cols: Sequence[str] | None,
    distortion: str | Mapping[str, str],
) -> Formula:
    """Parse and check the arguments of ``from_formula``, before rows are chosen."""
    check_missing_option(missing)
    if confounder is None:
        raise ValueError(
            "CAR needs a confounder: pass a column name, an expression or a vector."
        )
    response, terms = parse_terms(text, parser)
    formula = Formula(
        text=text,
        response=parser.expression(response),
        terms=terms,
        factors=parser.factors(terms),
        confounder=parser.argument(
            one_confounder(confounder, parser.table), "confounder"
        ),
        weights=None if weights is None else parser.argument(weights, "weights"),
        undistorted=as_names(undistorted),
        drop_cols=as_names(drop_cols),
        missing=missing,
        distortion=distortion,
        vectors=parser.vectors,
        has_subset=not parser.table.is_whole,
    )
    # Refuse a factor that is the confounder, or uses only its one variable.
    own, repeats = formula.confounder, []
    for code, factor in formula.factors.items():
        same_variable = len(own.variables) == 1 and factor.variables == own.variables
        if (code == own.code or same_variable) and code not in formula.drop_cols:
            repeats.append(code)
    if repeats:
        raise ValueError(confounder_as_predictor(own.name, repeats))
    return formula


@dataclass(frozen=True)
class Source:
    """The user's rows behind a model, in which ``fit`` looks up its groups.

    It is never saved, since the table holds columns that the model does not use.
    """

    table: Table
    missing: str
    formula: tuple[Formula, CompleteRows] | None = None

    @property
    def columns(self) -> Mapping[str, Any]:
        """The formula's variables in the rows used, if it has them."""
        return self.formula[1].columns if self.formula else {}

    @classmethod
    def of_saved(cls, sample: PaperData, missing: str) -> Source:
        """Make a loaded model's source, which has the rows' index and no columns."""
        index = sample.index if sample.schema.labelled else None
        return cls(Table({}, len(sample.index), index), missing)

    def with_groups(
        self, sample: PaperData, groups: ColumnsLike
    ) -> tuple[Source, PaperData, Array]:
        """Drop the rows that have no group, and number the groups of the rest."""
        has_frame = self.formula is not None
        codes, keep, dropped = read_clusters(
            groups, self.table, self.missing, has_frame
        )
        check_rows_left(len(codes), sample.schema.dropped + dropped)
        if not dropped.total:
            return self, sample, codes
        if self.formula is None:
            source = Source(self.table.narrowed(keep), self.missing)
            return source, sample.narrowed(keep, dropped), codes
        formula, selection = self.formula[0], self.formula[1].narrowed(keep, dropped)
        source = Source(selection.table, self.missing, (formula, selection))
        return source, formula.sample(selection), codes
