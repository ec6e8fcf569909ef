"""The fit that is made when no method is named: detrended bins, or else the spline."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ..._messages import some
from ...core._rows import Block, Rows
from ...core._types import FitError, Options
from ..binned._centred import centred_predictors
from ..binned._fit import fit_merged
from ..binned._suitability import BinTrial, bend_in, try_bins
from ..inputs._options import Request
from ..inputs._sample import PaperSchema
from ..spline._fit import SplineFit, fit_spline
from ..spline._not_multiplied import changing_signs, seem_additive
from ._analysis import Fit, fit_rows
from ._undetected import refuse_many_fills


class Chosen(NamedTuple):
    """A fit, the options that give it again, and why its method was chosen."""

    fit: Fit
    options: Options
    reason: str  # a sentence for the summary; empty if the user named the method
    was_tried: bool = False  # whether the rows made the choice, and not an option


def fit_requested(rows: Rows, schema: PaperSchema, request: Request) -> Chosen:
    """Fit the method that the arguments settle, or else the one that suits the rows."""
    layout, options = schema.layout, request.options
    if not request.is_open:
        return Chosen(fit_rows(rows, layout, options), options, request.reason)
    refuse_many_fills(rows, schema)
    trial = try_bins(rows, layout, options)
    _refuse_centred(schema, centred_predictors(trial.merged.sweep.moments, layout))
    if trial.obstacle is None:
        fit = fit_merged(rows, trial.merged, options)
        if (bend := bend_in(fit, layout)) is None:
            reason = "Detrended bins were chosen: no heavy tail or curve biases them."
            return Chosen(fit, options, reason, was_tried=True)
        trial = trial._replace(obstacle=bend)
    options = replace(options, method="spline")
    reason = f"The spline was chosen: {trial.obstacle}."
    spline = _spline_instead(rows, schema, options, trial)
    return Chosen(spline, options, reason, was_tried=True)


def _refuse_centred(schema: PaperSchema, columns: list[int]) -> None:
    """Refuse distorted variables that were centred, if there are any."""
    if columns:
        raise ValueError(
            f"{some(schema.layout.names[c] for c in columns)} seems to have been "
            "centred or standardized: its sign follows the confounder, which no "
            "multiplying can cause. Use the column as it was measured. If it is a "
            "predictor that is not distorted, name it in undistorted=. If it is a log, "
            "make the model with distortion='additive'."
        )


def _spline_instead(
    rows: Rows, schema: PaperSchema, options: Options, trial: BinTrial
) -> SplineFit:
    """Fit the spline where bins cannot serve, or refuse if it cannot serve either."""
    needed = f"These data need the spline, since {trial.obstacle}."
    if not isinstance(rows, Block):
        raise ValueError(
            f"{needed} It takes all the rows in one place, so fit_dask cannot fit it. "
            "Pass data[columns].compute() to from_formula, with only the model's "
            "columns, or with data.sample(frac=...) if they are too large. "
            "method='detrended' forces bins, whose intervals may then miss."
        )
    if additive := seem_additive(rows, schema.layout):
        raise ValueError(
            f"{needed} The spline must know how the confounder distorts. It moves the "
            f"level of {some(additive)} and leaves the spread alone, so it seems to "
            "add, as it does to a log. Make the model with distortion='additive'. If "
            "you know that it multiplies, use fit('spline')."
        )
    _refuse_centred(schema, changing_signs(rows, schema.layout))
    try:
        return fit_spline(rows, schema.layout, options, trial=trial)
    except FitError as error:
        raise FitError(
            f"{needed} {error} The two-step model needs less: {schema.two_step_call()}."
        ) from None
