"""Every estimator of the paper's model on one fit's rows, beside least squares."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import warn
from ...core._rows import Block
from ...core._types import FitError, Layout, Options
from ...exceptions import InferenceWarning
from ...post._analysis import Estimates, Unadjusted
from ...post._tables import tidy
from ...two_step.calibration._first_step import FirstStep
from ...two_step.calibration._term_moves import Changes, Formula
from ...two_step.fit._step_two import solve_step_two
from ...two_step.limits._undetected import Adjusted
from ...two_step.outcomes._family import Family
from ...two_step.outcomes._kinds import CovarianceChoice, GLMKind, OutcomeRows
from ...two_step.outcomes._sandwich import TwoStepFit
from ..inputs._options import default_weighting
from ._analysis import PaperAnalysis, fit_rows
from ._binned import BinnedAnalysis
from ._distortions import first_steps
from ._spline import SplineAnalysis


def analysis_of(*, options: Options, **parts: Any) -> PaperAnalysis:
    """Make the analysis for the options' method. `parts` are its other fields."""
    class_ = SplineAnalysis if options.method == "spline" else BinnedAnalysis
    return class_(options=options, **parts)


class _AdjustedDesign(Formula):
    """The adjusted design and response, as the two-step code's `Formula`."""

    def __init__(self, block: Block, layout: Layout, steps: list[FirstStep]) -> None:
        self.values, self.layout, self.steps = block.values, layout, steps
        rows = block.values.T[[*range(layout.k), layout.response]]
        for variable, step in enumerate(steps):
            for place, values in self.changed(variable, step.adjusted).items():
                rows[place] = values
        self.exog, self.endog = rows[:-1], rows[-1]

    def changed(
        self, variable: int, adjusted: Adjusted, hold_cuts: bool = False
    ) -> Changes:
        """Recompute the columns that carry `variable` from its `adjusted` values.

        The result is keyed by position in the design, and ``k`` is the response.
        """
        values = adjusted.values
        layout, step, changes = self.layout, self.steps[variable], {}
        for place, column in enumerate([*range(layout.k), layout.response]):
            if layout.owners[column] != variable:
                continue
            if step.curve.additive:
                shift = (values - step.values) * layout.loading(self.values, column)
                changes[place] = self.values[:, column] + shift
            else:
                factor = np.divide(
                    values, step.values, np.zeros(len(values)), where=step.values != 0
                )
                changes[place] = self.values[:, column] * factor
        return changes


def _two_step(block: Block, layout: Layout, cov_type: str) -> TwoStepFit:
    """Calibrate the distorted columns, and fit least squares to the result."""
    steps = first_steps(block, layout)
    formula, names = _AdjustedDesign(block, layout, steps), layout.names[: layout.k]
    arrays = OutcomeRows(names, formula.exog, formula.endog, block.unit_weights, {})
    kind, choice = GLMKind(Family.of(None)), CovarianceChoice(cov_type, as_named=True)
    by_variable = dict(enumerate(steps))
    solved = solve_step_two(kind, arrays, by_variable, formula, block.sampling, choice)
    return solved.estimates


def compare_methods(analysis: PaperAnalysis, alpha: float, use_t: bool) -> pd.DataFrame:
    """Stack every method's tidy table, and warn of any that cannot be fitted."""
    block = analysis.block("compare_methods")
    schema = analysis.schema
    own = analysis.options
    cov_type = own.cov_type if own.robust else "HC2"

    def fitted(method: str) -> Estimates | Unadjusted:
        if method == "ols":
            return analysis.fit_ols(block, cov_type)
        if method == "two_step":
            return _two_step(block, schema.layout, cov_type)
        # The fit's own bins serve both binned methods, and its spline_df the spline.
        same_kind = (method == "spline") == (own.method == "spline")
        options = own if same_kind else Options()
        options = replace(options, method=method, cov_type=cov_type)
        if not same_kind or own.weighting == default_weighting(own.method):
            options = replace(options, weighting=default_weighting(method))
        return fit_rows(block, schema.layout, options)

    tables = {}
    for method in ("ols", "binned", "detrended", "spline", "two_step"):
        # Categories leave bins no bias, so the spline is shown only if it was needed.
        if method == "spline" != own.method and schema.axis.categorical:
            continue
        try:
            fit = fitted(method)
        except FitError as error:
            warn(InferenceWarning(f"The method {method!r} is left out. {error}"))
            continue
        df = analysis.t_df(use_t, fit)
        tables[method] = tidy(fit.params, fit.cov, schema.term_index, alpha, df)
    return pd.concat(tables, names=["method"])
