"""What all inputs become: one checked array, and a description without rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ...core._covariance import Sampling
from ...core._rows import Block, Rows, chunks
from ...core._types import UNDISTORTED, Array, Layout
from ...core.binned._regressions import confounder_as_predictor
from .._confounder import Axis
from .._description import Description
from ..tables._missing import Dropped


@dataclass(frozen=True, kw_only=True)
class Schema(Description):
    """The description of the paper's model: its columns, and its one confounder."""

    layout: Layout
    axis: Axis

    def without_data(self) -> Schema:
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
    def undistorted(self) -> list[str]:
        return [
            self.layout.names[c]
            for c, carrier in enumerate(self.layout.carriers)
            if carrier == UNDISTORTED and c != self.intercept
        ]


@dataclass(frozen=True)
class Sample:
    """The rows used, in the user's order. The arrays are the model's own."""

    schema: Schema
    values: Array
    weights: Array | None
    index: pd.Index

    def block(self, sampling: Sampling | None = None) -> Block:
        return Block(self.values, self.schema.layout.k, self.weights, sampling)

    def narrowed(self, keep: Array, dropped: Dropped) -> Sample:
        schema = replace(
            self.schema, nobs=int(keep.sum()), dropped=self.schema.dropped + dropped
        )
        weights = None if self.weights is None else self.weights[keep]
        return Sample(schema, self.values[keep], weights, self.index[keep])


def check_not_functions_of_confounder(block: Block, schema: Schema) -> None:
    """Refuse a predictor such as a stored log of the confounder: it rises with it."""
    if schema.axis.categorical or block.nobs < 30:
        return

    def steps(rows: slice, columns: slice | int) -> Array:
        ordered = block.values[rows, columns][block.confounder[rows].argsort()]
        return ordered[1:] - ordered[:-1]

    # The leading rows clear nearly every column, and spare a sort of them all.
    leading = steps(slice(40), slice(block.k))
    rises, falls = leading.max(axis=0) > 0, leading.min(axis=0) < 0
    for column in (rises != falls).nonzero()[0]:
        every = steps(slice(None), column)
        if np.count_nonzero(every) >= 20 and not every.min() < 0 < every.max():
            name = schema.exog_names[column]
            raise ValueError(confounder_as_predictor(schema.axis.name, [name]))


def layout_of(
    names: list[str],
    carriers: tuple[int, ...],
    axis: Axis,
    rows: Rows,
    intercept: tuple[int, float] | None,
) -> Layout:
    """`intercept` is the position and value of a constant column, if one is known."""
    if intercept is None:
        constant = _implicit_constant(rows, np.array(carriers) == UNDISTORTED)
    else:
        constant = np.eye(len(carriers))[intercept[0]] / intercept[1]
    levels = tuple(map(str, axis.levels)) if axis.categorical else None
    return Layout(tuple(names), carriers, constant, levels)


def _implicit_constant(rows: Rows, candidates: Array) -> Array | None:
    """The dummies that add up to 1 in every row, if there are such."""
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
    gram = np.zeros((len(columns) + 1,) * 2)
    for part in chunks(block.nobs):
        chunk = np.insert(block.values[part][:, columns], 0, 1.0, axis=1)
        gram += chunk.T @ chunk
    return gram
