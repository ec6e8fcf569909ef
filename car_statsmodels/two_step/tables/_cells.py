"""The levels of some predictors, and the cells that they make when crossed."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...inputs._groupings import MOST_LEVELS, named_levels
from ...inputs.formulas._design import Design
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import spelled
from ..design._model_rows import PreparedRows
from ..design._points import PointRows

_MOST_CELLS = 200


class Cells(NamedTuple):
    """Every combination of some predictors' levels, with the last varying fastest."""

    levels: list[list[str]]  # of each predictor
    counts: list[int]  # the rows in each cell
    settings: dict[str, Array]  # each factor that reads them, as coded in each cell
    interact: bool  # whether some term reads them all

    @property
    def labels(self) -> list[str]:
        """Each cell's levels, joined."""
        return [", ".join(cell) for cell in itertools.product(*self.levels)]


def _known_names(design: Design) -> list[str]:
    """List the variables of a formula's predictors."""
    return sorted({v for factor in design.factors.values() for v in factor.variables})


def crossed_names(text: str, design: Design) -> list[str]:
    """Split ``"arm:visit"`` into its names, unless it is one predictor's own."""
    if spelled(text, known := [*_known_names(design), *design.factors]) in known:
        return [text]
    return [name.strip() for name in re.split(r"[:*](?![^()]*\))", text)]


def cells_of(rows: PreparedRows, names: Sequence[str]) -> Cells:
    """Cross the levels of some predictors, which are variables or terms."""
    design = rows.schema.design
    readers = [_readers(design, name) for name in names]
    every = [factor for own in readers for factor in own]
    if len({factor.code for factor in every}) < len(every):
        raise ValueError(f"{some(names)} name one variable twice.")
    points = PointRows(every, rows.columns, rows.adjusted)
    labels, masks, coded = zip(
        *(_levels(rows, points, name, own) for name, own in zip(names, readers))
    )
    if (size := math.prod(shape := list(map(len, labels)))) > _MOST_CELLS:
        raise ValueError(
            f"{some(names)} make {size} cells, and the limit is {_MOST_CELLS}."
        )
    shares = points.shares(every[0]) if rows.is_split else points.fractions
    cells = itertools.product(*masks)
    places = np.unravel_index(np.arange(size), shape)
    codes = [{factor.code for factor in own} for own in readers]
    return Cells(
        levels=list(labels),
        counts=[round(np.sum(shares * np.all(cell, axis=0))) for cell in cells],
        settings={
            code: values[place]
            for own, place in zip(coded, places)
            for code, values in own.items()
        },
        interact=any(
            all(own & c.parts.keys() for own in codes) for c in design.columns
        ),
    )


def _readers(design: Design, name: str) -> list[Factor]:
    """Return the factors that read a predictor. They must read nothing else."""
    known = _known_names(design)
    name = spelled(name, [*known, *design.factors])
    variables = design.factors[name].variables if name in design.factors else (name,)
    readers = [f for f in design.factors.values() if set(f.variables) & set(variables)]
    if not readers:
        raise ValueError(
            f"{name!r} is not among the formula's predictors, which are "
            f"{some(known, 12)}. Add it to the formula."
        )
    if any(f.variables != variables for f in readers):
        raise ValueError(
            f"{name!r} is combined with other columns in "
            f"{some(f.name for f in readers)}. Name that term if it makes groups, or "
            "write an interaction with ':'."
        )
    return readers


def _levels(
    rows: PreparedRows, points: PointRows, name: str, readers: list[Factor]
) -> tuple[list[str], list[Array], dict[str, Array]]:
    """Return a predictor's levels, their masks, and its factors' values at each."""
    design, (first, *others) = rows.schema.design, readers
    variables, columns = first.variables, points.columns(first)
    values = {f.code: f.evaluate(columns, f.code in design.levels) for f in readers}
    coded = design.coded(values)
    if first.code in design.levels and not others:
        groups = enumerate(design.levels[first.code])
        levels = [(str(level), coded[first.code] == g) for g, level in groups]
    elif set(variables) & set(rows.adjusted) or len(variables) > 1:
        raise ValueError(
            f"{name!r} is an amount, so it has no levels. Fit a model in which "
            f"quantiles({name}, 4) is its only term, or see dose_response()."
        )
    elif (count := pd.Series(columns[variables[0]]).nunique()) > MOST_LEVELS:
        raise ValueError(
            f"{name!r} has {count} values, and the limit is {MOST_LEVELS}. For means "
            "by visit, fit a model of the visit's number, as in arm * C(visit). For "
            "this model at chosen values, pass them to get_prediction()."
        )
    else:
        levels = named_levels([Factor.of_column(variables[0])], columns, name)
    masks = [mask for _, mask in levels]
    examples = [mask.argmax() for mask in masks]
    labels = [label.removesuffix(".0") for label, _ in levels]
    return labels, masks, {code: value[examples] for code, value in coded.items()}
