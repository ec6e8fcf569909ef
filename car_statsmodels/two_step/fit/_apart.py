"""The check of a two-step fit for values that stand apart from the rest."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core._rows import short_chunks
from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs._slips import (
    Estimates,
    apart_cautions,
    negative_code_cautions,
    robust_scores,
    standing_apart,
)
from ..cautions._findings import Fitted
from ..design._model_rows import PreparedRows
from ..limits._filled_values import negative_codes
from ..variants._changes import without_rows
from ._step_two import fit_outcome

# Rows are left in without a refit if they move each slope by under this many standard
# errors, and if their leverages add up to under this much.
_SMALL_SHIFT, _SMALL_LEVERAGE = 0.4, 0.1


class Outliers(NamedTuple):
    """Some values of one column that lie beyond a gap."""

    name: str
    values: Array
    rows: Array  # marks them among the outcome's rows


def values_apart(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against a few values that lie beyond a gap and move an estimate.

    Outliers can hide each other, by pulling opposite ways or by inflating the error.
    So each end of each column is left out by itself, and failing that, all together.
    """
    rows, groups = fitted.rows, list[Outliers]()
    for name, values in _covariates(rows).items():
        if codes := list(negative_code_cautions(repr(name), values)):
            yield from codes
            continue
        for end in _ends(values, standing_apart(values)):
            is_response = name in rows.spec.response.variables
            if not (is_response and _follow_an_exposure(rows, values, end)):
                groups.append(Outliers(name, values[end], end))
    tried = np.zeros(rows.calibration.nobs, bool)
    for name, values, apart in _measured(rows):
        for end in _ends(values, apart):
            if (end & ~tried).any():  # a wild confounder makes a wild adjusted value
                tried |= end
                in_rows = rows.columns_in_rows(1.0 * end[None])[0] > 0
                groups.append(Outliers(name, values[end], in_rows))
    cautions = [caution for group in groups for caution in _cautions(fitted, [group])]
    yield from cautions if cautions or len(groups) < 2 else _cautions(fitted, groups)


def _ends(values: Array, apart: Array) -> list[Array]:
    """Split the rows that are `apart` into the high and the low, if there are any."""
    if not apart.any():
        return []
    is_high = values > np.median(values)
    return [end for end in (apart & is_high, apart & ~is_high) if end.any()]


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


def _measured(rows: PreparedRows) -> Iterator[tuple[str, Array, Array]]:
    """Yield each confounder and calibrated variable, with its samples that are apart.

    A variable is judged as adjusted and quoted as observed. Undetected values are
    estimates, and so are never slips.
    """
    for axis, values in zip(rows.schema.calibration.axes, rows.calibration.confounders):
        if axis.kind == "number":
            yield axis.name, values, standing_apart(values, is_divisor=True)
    for name, step in rows.step_one.calibrated.items():
        apart = standing_apart(step.adjusted.values)
        apart[step.adjusted.rows] = False
        if apart.any():  # a negative code has a warning of its own
            codes = negative_codes(step.values, step.curve.additive)
            apart &= ~np.isin(step.values, codes)
        yield name, step.values, apart


def _cautions(fitted: Fitted, groups: list[Outliers]) -> Iterator[CARWarning]:
    """Compare a fit with its refit without the rows of some outliers."""
    apart = np.logical_or.reduce([group.rows for group in groups])

    def refit() -> Estimates:
        return _slopes(fit_outcome(without_rows(fitted.rows, apart), fitted.choice))

    rows = fitted.rows
    if rows.used is not None and not (apart & rows.used).any():
        return
    # A wild confounder can change a curve's knots and scale, which no influence shows.
    confounders = {axis.name for axis in rows.schema.calibration.axes}
    if confounders & {group.name for group in groups} or _may_matter(fitted, apart):
        first, *others = groups
        besides = [(group.name, group.values) for group in others]
        slopes = _slopes(fitted)
        yield from apart_cautions(first.name, first.values, slopes, refit, besides)


def _may_matter(fitted: Fitted, apart: Array) -> bool:
    """Tell whether the rows `apart` could move a slope by its error, without a refit.

    Rows that hold little of the information move the estimates by about their summed
    influence. If they hold little of a variance too, its error stays as it is.
    """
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
