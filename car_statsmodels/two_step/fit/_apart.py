"""The check of a two-step fit for values that stand apart from the rest."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ...core._rows import short_chunks
from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs._data_checks import (
    NumericColumn,
    Outliers,
    column_cautions,
    ends_of,
    rows_of,
)
from ...inputs._slips import (
    Estimates,
    robust_scores,
    standing_apart,
)
from ..calibration._first_step import FirstStep
from ..cautions._findings import Fitted
from ..design._model_rows import PreparedRows
from ..limits._filled_values import negative_codes
from ..variants._changes import without_rows
from ._step_two import fit_outcome

# Rows are left in without a refit if they move each slope by under this many standard
# errors, and if their leverages add up to under this much.
_SMALL_SHIFT, _SMALL_LEVERAGE = 0.4, 0.1


def values_apart(fitted: Fitted) -> Iterator[CARWarning]:
    """Run the checks on the columns of a two-step fit."""
    rows = fitted.rows

    def refit(apart: Array) -> Estimates:
        return _slopes(fit_outcome(without_rows(rows, apart), fitted.choice))

    columns = [*_undistorted_columns(rows), *_measured_columns(rows)]
    return column_cautions(
        columns, _slopes(fitted), refit, partial(_may_matter, fitted)
    )


def _undistorted_columns(rows: PreparedRows) -> Iterator[NumericColumn]:
    """Yield the covariates, and the response if it is not distorted."""
    for name, values in _covariates(rows).items():
        is_response = name in rows.spec.response.variables
        find_apart = partial(_wild_responses, rows, values) if is_response else None
        yield NumericColumn(name, values, "number", find_apart)


def _wild_responses(rows: PreparedRows, response: Array) -> Array:
    """Mark the responses that stand apart, unless wild exposures explain them."""
    apart = standing_apart(response)
    for end in ends_of(response, apart):
        if _follow_an_exposure(rows, response, end):
            apart = apart & ~end
    return apart


def _follow_an_exposure(rows: PreparedRows, response: Array, apart: Array) -> bool:
    """Tell whether wild responses are what their rows' wild exposures would give.

    They must lie the way that the other rows slope, and not much farther out than the
    exposure does. Equal values are a code, wherever they fall.
    """
    if len(np.unique(response[apart])) <= apart.sum() / 2:
        return False
    wild, rest = robust_scores(response, apart), response[~apart]
    for x in (adjusted.values for adjusted in rows.adjusted.values()):
        direction = np.sign((x[~apart] > np.median(x)) @ (rest - rest.mean()))
        expected = np.median(robust_scores(x, apart) * direction / wild)
        if expected > 0.5 and np.mean(x > np.median(x[apart])) < 0.02:
            return True
    return False


def _covariates(rows: PreparedRows) -> dict[str, Array]:
    """Return the undistorted numbers that the model reads, but for groups."""
    spec, design = rows.spec, rows.schema.design
    calibration = spec.calibration
    factors = [*design.factors.values(), *calibration.factors.values(), spec.response]
    factors += [f for role, f in spec.extras.items() if role in ("offset", "exposure")]
    names = {
        name: None
        for factor in factors
        if not factor.code.startswith("C(")
        for name in factor.variables
        if name not in calibration.distorted and name not in calibration.confounding
    }
    columns = {name: rows.columns[name] for name in names}
    return {
        name: column.to_numpy()
        for name, column in columns.items()
        if isinstance(column, pd.Series) and column.dtype.kind in "if"
    }


def _measured_columns(rows: PreparedRows) -> Iterator[NumericColumn]:
    """Yield the numeric confounders and the calibrated variables, by sample."""

    def in_rows(marks: Array) -> Array:
        return rows.columns_in_rows(1.0 * marks[None])[0] > 0

    for axis, values in zip(rows.schema.calibration.axes, rows.calibration.confounders):
        if axis.kind == "number":
            yield NumericColumn(axis.name, values, "confounder", None, in_rows)
    for name, step in rows.step_one.calibrated.items():
        find_apart = partial(_wild_adjusted_values, step)
        yield NumericColumn(name, step.values, "laboratory", find_apart, in_rows)


def _wild_adjusted_values(step: FirstStep) -> Array:
    """Mark a variable's samples that stand apart with the distortion taken out.

    Undetected values are estimates, and so are never slips.
    """
    apart = standing_apart(step.adjusted.values)
    apart[step.adjusted.rows] = False
    if apart.any():  # a negative code has a warning of its own
        apart &= ~np.isin(step.values, negative_codes(step.values, step.curve.additive))
    return apart


def _may_matter(fitted: Fitted, groups: list[Outliers]) -> bool:
    """Tell whether some outliers could move a slope by its error, without a refit.

    Rows that hold little of the information move the estimates by about their summed
    influence. If they hold little of a variance too, its error stays as it is.
    """
    apart, used = rows_of(groups), fitted.rows.used
    if used is not None and not (apart & used).any():
        return False
    # A wild confounder can change a curve's knots and scale, which no influence shows.
    if any(group.column.role == "confounder" for group in groups):
        return True
    fit, places = fitted.estimates, np.flatnonzero(apart)
    parts = (part for part in short_chunks(len(apart)) if apart[part].any())
    influence = np.hstack([fitted.influence(part)[:, apart[part]] for part in parts])
    slopes = [c for c, x in enumerate(fitted.rows.schema.design.columns) if x.parts]
    shifts = influence[slopes] / np.sqrt(fit.cov.diagonal()[slopes, None])
    sizes = np.r_[np.abs(shifts.sum(axis=1)), np.linalg.norm(shifts, axis=1)]
    if not (sizes < _SMALL_SHIFT).all():
        return True
    rows = fitted.outcome.information_rows()
    solved = np.linalg.lstsq(rows @ rows.T, rows[:, places], None)[0]
    return not np.sum(rows[:, places] * solved) < _SMALL_LEVERAGE


def _slopes(fitted: Fitted) -> Estimates:
    """Return the slopes and their errors, with the distorted variables' first."""
    schema, fit = fitted.rows.schema, fitted.estimates
    slopes = [c for c, column in enumerate(schema.design.columns) if column.parts]
    names, errors = schema.exog_names, np.sqrt(fit.cov.diagonal())
    order = [*schema.distorted_columns, *slopes]
    return {names[c]: (fit.params[c], errors[c]) for c in order}
