"""The rows of a calibration as arrays, and a description of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...core.two_step._calibration import calibrate
from ...core.two_step._curve import Curve
from ...core.two_step._first_step import FirstStep, Setting
from ...core.two_step._whitening import with_constant
from .._confounder import Axis, missing_codes, monotone_in, read_confounder
from ..formulas._complete_rows import CompleteRows
from ..formulas._design import check_width
from ..formulas._factor import Factor
from ..formulas._parsing import Terms
from ..formulas._probes import examined, examined_confounder
from ..tables._categories import Categories, Value
from ..tables._dtypes import check_finite, plain
from ..tables._missing import Dropped
from ..tables._tally import few_values
from ..tables._text import as_numbers, lookalike_levels, read_text
from ._specification import CalibrationSpec


@dataclass(frozen=True)
class CalibrationSchema:
    """What was calibrated. It holds no row."""

    distorted: dict[str, bool]  # each variable, and whether its distortion adds
    confounders: tuple[Factor, ...]
    axes: tuple[Axis, ...]
    given: tuple[str, ...]  # the covariates' terms
    nobs: int
    dropped: Dropped
    weights_name: str | None
    cautions: tuple[str, ...]

    def without_data(self) -> CalibrationSchema:
        return replace(
            self, confounders=tuple(f.without_data() for f in self.confounders)
        )


@dataclass(frozen=True)
class Observed:
    """The arrays are the model's own. A variable is NaN where it is missing."""

    schema: CalibrationSchema
    values: tuple[Array, ...]
    confounders: Array  # one row each
    covariates: Array  # a row of ones, then an orthonormal basis
    weights: Array  # of mean 1

    @cached_property
    def setting(self) -> Setting:
        axes = self.schema.axes
        names, categorical = (
            tuple(a.name for a in axes),
            tuple(a.categorical for a in axes),
        )
        return Setting(
            names, categorical, self.confounders, self.covariates, self.weights
        )

    def present(self, variable: int) -> Array:
        return ~np.isnan(self.values[variable])

    def _own_rows(self, variables: list[int]) -> tuple[Setting, list[Array]]:
        """For variables that are missing in the same rows."""
        keep = self.present(variables[0])
        if keep.all():
            return self.setting, [self.values[v] for v in variables]
        return self.setting.narrowed(keep), [self.values[v][keep] for v in variables]

    def curves(self, spline_df: int | None) -> tuple[Curve, ...]:
        if spline_df is not None and self.values and all(self.setting.categorical):
            raise ValueError(
                "spline_df does not apply to a categorical confounder, which has one "
                "factor a category."
            )
        patterns: dict[bytes, list[int]] = {}
        for v in range(len(self.values)):
            patterns.setdefault(np.packbits(self.present(v)).tobytes(), []).append(v)
        items, curves = list(self.schema.distorted.items()), dict[int, Curve]()
        for group in patterns.values():
            names, additive = zip(*(items[v] for v in group))
            curves |= zip(
                group, calibrate(*self._own_rows(group), names, additive, spline_df)
            )
        return tuple(curves[v] for v in range(len(self.values)))

    def step(self, variable: int, curve: Curve) -> FirstStep:
        setting, (values,) = self._own_rows([variable])
        return FirstStep(curve, setting, values)


def distorted_values(column: Any, name: str) -> Array:
    label = f"The distorted variable {name!r}"
    if not isinstance(column, pd.Series):
        raise ValueError(f"{label} must be one column.")
    column = read_text(plain(column, label), label, wanted=column.dtype == object)
    if column.dtype.kind == "O" and column.notna().any():
        raise ValueError(
            f"{label} is categorical ({some(column.dropna().unique(), 3)}), and it "
            "must be numeric: a distortion acts on an amount. Name the measurement "
            "itself, and cut it in the formula, as in quantiles(x, 4)."
        )
    values = column.to_numpy() if column.dtype == float else as_numbers(column, label)
    check_finite(values, label)
    if (found := few_values(values, 2)) is not None:
        held = ("no value in the rows used", "one value", "two values")[len(found)]
        raise ValueError(
            f"{label} has {held}{f' ({some(sorted(found))})' * bool(found)}, so no "
            "distortion can be acting on it. Leave it out of distorted=."
        )
    return values


def evaluated(
    factors: Mapping[str, Factor],
    columns: Mapping[str, Any],
    weights: Array | None,
    whole: bool,
) -> tuple[dict[str, Factor], dict[str, Value]]:
    """The factors with all that they learn from these rows, and their values."""
    learned = {code: factor.learn(columns, weights) for code, factor in factors.items()}
    values = {code: factor.evaluate(columns) for code, factor in learned.items()}
    return {
        c: examined(f, columns, values[c], whole) for c, f in learned.items()
    }, values


def _term_columns(term: tuple[str, ...], values: Mapping[str, Value]) -> list[Array]:
    """Columns that span a term. Those that are redundant do no harm."""
    choices: list[Any] = []
    for value in (values[code] for code in term):
        if isinstance(value, Categories):
            used = np.flatnonzero(np.bincount(value.codes))[len(term) == 1 :]
            check_width(
                len(used), f" {':'.join(term)!r} has too many levels: pool them."
            )
            choices.append([value.codes == level for level in used])
        else:
            choices.append(value.T)
    check_width(math.prod(map(len, choices)) // 2)
    return [
        math.prod(parts[1:], start=parts[0]) for parts in itertools.product(*choices)
    ]


def observe(
    recipe: CalibrationSpec,
    selection: CompleteRows,
    variables: Mapping[str, Any],
    default: tuple[Terms, Mapping[str, Value]] = ((), {}),
) -> Observed:
    """`default` holds a model's terms that are free of distortion, and their values."""
    columns, whole, nobs = selection.columns, selection.table.is_whole, len(selection)
    weights = np.broadcast_to(1.0, nobs)
    if recipe.weights is not None:
        weights = recipe.weights.numbers(columns, "The weights")
        examined(recipe.weights, columns, weights[:, None], whole)
        weights = weights / weights.mean()
    factors, axes = [], []
    confounders = np.empty((len(recipe.confounders), nobs))
    for factor, target in zip(recipe.confounders, confounders):
        factor = factor.learn(columns, weights)
        found = read_confounder(factor.raw(columns), factor.name)
        factors.append(examined_confounder(factor, columns, found, whole))
        axes.append(Axis.of(factor.name, found))
        target[:] = axes[-1].encode(found, not factor.bare)
    cautions = [caution for axis in axes for caution in axis.cautions()]
    for axis, numbers in zip(axes, confounders):
        cautions += missing_codes(axis.name, numbers)

    terms, values = default
    if recipe.given is not None:
        terms, values = (
            recipe.given,
            evaluated(recipe.factors, columns, weights, whole)[1],
        )
        for code, value in values.items():
            if isinstance(value, Categories):
                cautions += lookalike_levels(repr(code), value.levels)
    spans = {
        ":".join(t): _term_columns(t, values) for t in terms if t and recipe.distorted
    }
    if recipe.given is None:
        numeric = [u for u, axis in zip(confounders, axes) if not axis.categorical]
        spans = {
            name: span
            for name, span in spans.items()
            if not (
                len(span) == 1
                and any(list(monotone_in(u, 1.0 * span[0][:, None])) for u in numeric)
            )
        }
    stacked = [column for span in spans.values() for column in span]
    check_width(len(stacked) // 2)
    schema = CalibrationSchema(
        distorted=recipe.distorted,
        confounders=tuple(factors),
        axes=tuple(axes),
        given=tuple(spans),
        nobs=nobs,
        dropped=selection.dropped,
        weights_name=recipe.weights.name if recipe.weights else None,
        cautions=tuple(cautions),
    )
    found_values = tuple(
        distorted_values(variables[name], name) for name in recipe.distorted
    )
    covariates = with_constant(stacked, weights)
    return Observed(schema, found_values, confounders, covariates, weights)
