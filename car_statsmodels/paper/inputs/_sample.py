"""What all inputs become: one checked array, and a description without rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import confounder_as_predictor, some
from ...core._covariance import SamplingUnits
from ...core._rows import Block, Rows, chunks
from ...core._types import UNDISTORTED, Array, Layout
from ...exceptions import CARWarning
from ...inputs._confounder import Axis, monotone_in
from ...inputs._schema import Schema
from ...inputs.formulas._names import as_code
from ...inputs.tables._missing import Dropped
from ._roles import Roles, model_faults


@dataclass(frozen=True, kw_only=True)
class PaperSchema(Schema):
    """The description of the paper's model: its columns, and its one confounder."""

    layout: Layout
    axis: Axis
    # Each distorted variable of the data, and whether its distortion adds.
    distorted: dict[str, bool] = field(default_factory=dict)
    # What a two-step call needs in order to fit the same rows and columns.
    has_subset: bool = False
    drop_cols: tuple[str, ...] = ()

    def without_data(self) -> PaperSchema:
        return replace(self, design=self.design and self.design.without_data())

    @property
    def exog_names(self) -> list[str]:
        return list(self.layout.names[: self.layout.k])

    @property
    def endog_name(self) -> str:
        return self.layout.names[self.layout.response]

    @property
    def constant(self) -> Array | None:
        return self.layout.constant

    @property
    def formula(self) -> str:
        """The model's formula, or one that names its arrays' columns."""
        if self.design is not None:
            return self.design.formula
        names = [n for c, n in enumerate(self.exog_names) if c != self.intercept]
        left, *right = map(as_code, (self.endog_name, *names))
        return f"{left} ~ {' + '.join(right) or 1}"

    def two_step_call(self, function: str = "ols", formula: str | None = None) -> str:
        """Write the two-step call that fits this regression, or another `formula`."""
        formula = formula or self.formula
        options = f"distorted={list(self.distorted)}, confounder={self.axis.name!r}"
        if self.has_subset:
            options = f"subset=..., {options}"
        if self.drop_cols:
            options += f", drop_cols={list(self.drop_cols)}"
        additive = {name: "additive" for name, adds in self.distorted.items() if adds}
        if additive:
            options += f", distortion={additive}"
        if self.has_survey:
            options += ", survey=..."
        elif self.weights_name is not None:
            options += f", weights={self.weights_name!r}"
        return f"car.{function}({formula!r}, data, {options})"

    @property
    def undistorted(self) -> list[str]:
        return [
            self.layout.names[c]
            for c, carrier in enumerate(self.layout.carriers)
            if carrier == UNDISTORTED and c != self.intercept
        ]


@dataclass(frozen=True)
class PaperData:
    """The rows used, in the user's order. The arrays are the model's own."""

    schema: PaperSchema
    values: Array
    weights: Array | None
    index: pd.Index
    survey: SamplingUnits | None = None
    extent: tuple[float, float] | None = None  # of the confounder, if it is known

    def block(self, sampling: SamplingUnits | None = None) -> Block:
        k = self.schema.layout.k
        return Block(self.values, k, self.weights, sampling, self.extent)

    def narrowed(self, keep: Array, dropped: Dropped) -> PaperData:
        """Keep the rows in the mask `keep`, and add `dropped` to those left out."""
        dropped = self.schema.dropped + dropped
        schema = replace(self.schema, nobs=int(keep.sum()), dropped=dropped)
        weights = None if self.weights is None else self.weights[keep]
        return PaperData(schema, self.values[keep], weights, self.index[keep])


def check_not_functions_of_confounder(block: Block, schema: PaperSchema) -> None:
    """Refuse a design column that rises or falls with a numeric confounder."""
    if not schema.axis.categorical:
        for column in monotone_in(block.confounder, block.values[:, : block.k]):
            name = schema.exog_names[column]
            raise ValueError(confounder_as_predictor(schema.axis.name, [name]))


def schema_of(
    names: list[str],
    roles: Roles,
    axis: Axis,
    rows: Rows,
    intercept: tuple[int, float] | None,
    response_values: Collection[float],
    cautions: Iterable[CARWarning] = (),
    **described: Any,
) -> PaperSchema:
    """Lay out the columns, and describe the model, or refuse one that cannot hold.

    `intercept` is the position and value of a constant column, if one is known.
    `response_values` are the response's values if it has at most two, and otherwise
    empty. `described` holds other fields of the schema.
    """
    carriers = roles.carriers
    if intercept is None:
        constant = _implicit_constant(rows, np.array(carriers) == UNDISTORTED)
    else:
        constant = np.zeros(len(carriers))
        constant[intercept[0]] = 1 / intercept[1]
    levels = tuple(map(str, axis.levels)) if axis.categorical else None
    layout = Layout(
        tuple(names), carriers, constant, levels, roles.additive, roles.multipliers
    )
    schema = PaperSchema(
        layout=layout,
        axis=axis,
        nobs=rows.nobs,
        distorted=roles.distorted,
        cautions=tuple(cautions),
        **described,
    )
    if len(response_values) == 2:
        raise _two_valued_error(schema, roles, response_values)
    if fault := next(_faults(layout, roles), None):
        call = schema.two_step_call(formula=roles.two_step_formula)
        if schema.design is not None and roles.two_step_formula is None:
            raise ValueError(f"{fault} Use the variable as it was measured.")
        raise ValueError(f"{fault} This call fits the regression: {call}.")
    return schema


def _faults(layout: Layout, roles: Roles) -> Iterator[str]:
    """Yield each reason why the paper's model cannot hold for these terms."""
    yield from roles.faults
    yield from model_faults(list(layout.names), layout.variables, roles.additive)
    if roles.additive and layout.constant is None:
        yield "A distortion that adds, as to a log, needs an intercept to take it up."


def _two_valued_error(
    schema: PaperSchema, roles: Roles, values: Collection[float]
) -> ValueError:
    """Make the error for a response with two `values`, with the calls that fit it."""
    formula = roles.two_step_formula
    if set(values) == {0, 1}:
        own = roles.response_variables
        predictors = {n: adds for n, adds in schema.distorted.items() if n not in own}
        logit = replace(schema, distorted=predictors).two_step_call("logit", formula)
        remedy = (
            f"For odds ratios use {logit}, and for differences in risk, car.ols with "
            "the same arguments."
        )
        if own:  # the response cuts an amount, which may or may not be distorted
            remedy += (
                f" If {some(own)} is itself distorted, use "
                f"{schema.two_step_call('ols', formula)}."
            )
    else:
        remedy = (
            f"Use {schema.two_step_call('ols', formula)}, or for odds ratios car.logit "
            f"with a response of 0 and 1 in place of {some(sorted(values))}."
        )
    return ValueError(
        f"The response {schema.endog_name!r} has two values, so no distortion "
        f"multiplies it, as the paper's model has it. {remedy} Leave out of "
        "distorted= whatever is not distorted."
    )


def _implicit_constant(rows: Rows, candidates: Array) -> Array | None:
    """Find ``v``, (k,), with ``exog @ v == 1`` in every row, or return None.

    A full set of dummies has one. Only the columns in the mask `candidates` are used.
    """
    if not candidates.any():
        return None
    gram = rows.total(partial(_gram_with_ones, columns=candidates.nonzero()[0]))
    scale = np.sqrt(gram.diagonal()[1:]) + 1e-300
    scaled = gram[1:, 1:] / scale / scale[:, None]
    chosen = np.rint(np.linalg.lstsq(scaled, gram[0, 1:] / scale, None)[0] / scale)
    misfit = np.r_[-1, chosen] @ gram @ np.r_[-1, chosen]
    if not abs(misfit) < 1e-13 * gram[0, 0]:
        return None
    constant = np.zeros(len(candidates))
    constant[candidates] = chosen
    return constant


def _gram_with_ones(block: Block, columns: Array) -> Array:
    """Sum the unweighted cross-products of a column of ones and the `columns`."""
    gram = np.zeros((len(columns) + 1,) * 2)
    for part in chunks(block.nobs):
        chunk = np.insert(block.values[part][:, columns], 0, 1.0, axis=1)
        gram += chunk.T @ chunk
    return gram
