"""The fit that is made when no method is named: detrended bins, or else the spline."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ..._messages import some
from ...core._rows import Block, Rows
from ...core._types import FitError, Options
from ..binned._fit import fit_merged
from ..binned._suitability import BinTrial, try_bins
from ..inputs._options import Request
from ..inputs._sample import PaperSchema
from ..spline._additive import seem_additive
from ..spline._fit import SplineFit, fit_spline
from ._analysis import Fit, fit_rows


class Chosen(NamedTuple):
    """A fit, the options that give it again, and why its method was chosen."""

    fit: Fit
    options: Options
    reason: str  # a sentence for the summary; empty if the user named the method


def fit_requested(rows: Rows, schema: PaperSchema, request: Request) -> Chosen:
    """Fit the method that the arguments settle, or else the one that suits the rows."""
    layout, options = schema.layout, request.options
    if not request.is_open:
        return Chosen(fit_rows(rows, layout, options), options, request.reason)
    trial = try_bins(rows, layout, options)
    if trial.obstacle is None:
        reason = "Detrended bins were chosen, since no predictor has heavy tails."
        return Chosen(fit_merged(rows, trial.merged, options), options, reason)
    options = replace(options, method="spline")
    reason = f"The spline was chosen, since {trial.obstacle}."
    return Chosen(_spline_instead(rows, schema, options, trial), options, reason)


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
    try:
        return fit_spline(rows, schema.layout, options, trial=trial)
    except FitError as error:
        raise FitError(
            f"{needed} {error} The two-step model needs less: {schema.two_step_call()}."
        ) from None
