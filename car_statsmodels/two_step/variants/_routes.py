"""The model under each explanation of what the confounder measures.

The confounder U only marks the true distortion d, and has a level m of its own:
``log W = log X + k d`` and ``log U = d + m``. The power k is the slope of the log curve
on ``log U``, over the marker's reliability, as `_markers` finds it. Write phi for the
fitted curve, Z for the calibration's covariates, and ``res(a | b)`` for the residuals
of a weighted regression of a on b.

An outcome that follows m or d follows the adjusted exposure too. Each route adds one
covariate, a control function, that takes this up::

    own_level    res(log phi | log W, Z)
    dilution     res(log U | log(W / U^k), Z)
    confounder   res(log phi | Z)           only to test that the outcome follows phi

Strata and matched sets each have a constant in that regression. Undetected values enter
it by the mean and the variance of their points. A mixed model gets one covariate for
each level, within and between groups. Each marker has its own d, m and covariate.

If the response is distorted, each route divides every variable by something else::

    own_level    exp(res(log phi | the undistorted predictors)), up to a constant
    dilution     U^k. With distorted predictors it adds res(log U | their log W, Z).

Each added regression is a *step*, whose error enters the covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...core._covariance import covariance
from ...core._types import Array
from ...core._whitening import fit_remover, less_fit, less_group_means
from ...inputs._confounder import monotone_in
from ..calibration._first_step import FirstStep
from ..calibration._repeats import step_in_rows
from ..calibration._residual_step import RedividedStep, ResidualStep
from ..design._model_rows import PreparedRows
from ..design._points import counted_once
from ..design._step_one import StepOne
from ..inputs._copies import SAMPLE_KEY
from ._changes import with_columns_added, with_columns_kept, with_step_one
from ._levels import residuals_by_level
from ._markers import Marker, is_of_marker, markers_of, observed_log

_ADDED = "(the part of marker {}, {})"
# For each variable W, the divisor in ``log(W / divisor)``.
Divisors = Mapping[str, Array | float]


def confounder_columns(rows: PreparedRows) -> tuple[Array, Array]:
    """Mark the covariates that stand for numeric confounders, and for categorical.

    A stored function of a confounder, such as its log, counts too.
    """
    schema, reads = rows.schema.calibration, rows.schema.design.variables_by_column()
    numeric, categorical = np.zeros((2, len(reads)), bool)
    values = rows.columns_in_rows(rows.calibration.confounders)
    for factor, axis, u in zip(schema.confounders, schema.axes, values):
        marked = categorical if axis.categorical else numeric
        marked |= [bool(read & set(factor.variables)) for read in reads]
        if not axis.categorical:
            marked[list(monotone_in(u, rows.exog.T))] = True
    covariate = np.array([not read & set(schema.distorted) for read in reads])
    return numeric & covariate, categorical & covariate & ~numeric


class Routes:
    """Makes a fit's rows under each route, without the confounder's own terms.

    A batch is no marker with a level of its own, so its covariates stay.
    """

    def __init__(self, rows: PreparedRows, reliability: float | None = None) -> None:
        numeric, categorical = confounder_columns(rows)
        self.rows = with_columns_kept(rows, ~numeric)
        self.markers = markers_of(self.rows, reliability)
        self._given = rows.columns_in_rows(rows.calibration.covariates)
        if categorical.any():
            self._given = np.vstack([self._given, rows.exog[categorical]])
        self._weights = rows.outcome_rows.weights
        if SAMPLE_KEY in rows.columns:
            self._weights = self._weights * counted_once(rows.columns, [])

    @cached_property
    def _open_markers(self) -> list[Marker]:
        """The markers whose distortion the covariates do not hold already."""
        return [
            marker
            for marker, left in zip(self.markers, self.unexplained)
            if left[self._weights > 0].std() > 1e-8 * marker.distortion.std()
        ]

    @cached_property
    def names(self) -> list[str]:
        """The routes that apply: none, if the covariates hold all the distortion."""
        if not self._open_markers:
            return []
        return ["own_level"] if self.obstacle else ["own_level", "dilution"]

    def _regression(self, route: str) -> tuple[list[Array], Divisors]:
        """Return what a route's covariates are the residuals of, and on what.

        That is a target for each marker, and the variables that stand beside the
        covariates. The route "confounder" tests that the outcome follows a distortion.
        """
        markers, steps = self._open_markers, self.rows.step_one.calibrated
        if route == "dilution":
            powers = {n: m.power(s) for m in self.markers for n, s in m.steps.items()}
            return [marker.logs for marker in markers], powers
        observed = dict.fromkeys(steps if route == "own_level" else (), 1.0)
        return [marker.distortion for marker in markers], observed

    def rows_of(self, route: str) -> PreparedRows:
        """Return the fit's rows under a route."""
        return self._with_residuals(self.rows, *self._regression(route))

    def residuals(self, route: str) -> Array:
        """Return the covariate of a route with one marker, (rows,), with no error.

        It serves `OneStep`, so it has no strata's constants and no levels.
        """
        (target,), divisors = self._regression(route)
        columns, variances = self._columns(target, divisors)
        columns = self._less_given(columns)
        products = (columns * self._weights) @ columns.T
        # The points' variance belongs in the regressors' sums of squares.
        hidden = np.diag(variances @ self._weights)
        slopes = np.linalg.lstsq(products[1:, 1:] + hidden, products[1:, 0], None)[0]
        return columns[0] - slopes @ columns[1:]

    @cached_property
    def unexplained(self) -> list[Array]:
        """Each marker's log distortion, less its fit on the covariates."""
        return [self._less_given(marker.distortion) for marker in self.markers]

    @cached_property
    def _less_given(self) -> Callable[[Array], Array]:
        return fit_remover(self._given, self._weights)

    @property
    def obstacle(self) -> str:
        """Why the route "dilution" cannot be had, or nothing if it can."""
        return next(filter(None, (marker.obstacle for marker in self.markers)), "")

    def _columns(self, target: Array, divisors: Divisors) -> tuple[Array, Array]:
        """Stack a target on the logs of ``W / divisor``, with their variances."""
        rows, steps = self.rows, self.rows.step_one.calibrated
        logs = (observed_log(steps[name], x)[None] for name, x in divisors.items())
        variances = np.zeros((len(divisors), len(target)))
        for variance, x in zip(variances, map(rows.adjusted.__getitem__, divisors)):
            variance[x.rows] = x.linear_variances
        return np.vstack([target, *map(rows.columns_in_rows, logs)]), variances

    def _with_residuals(
        self, rows: PreparedRows, targets: Iterable[Array], divisors: Divisors
    ) -> PreparedRows:
        """Add each target's residuals as the last predictors, with their error."""
        steps = {
            _ADDED.format(number, level): step
            for number, target in enumerate(targets, 1)
            for level, step in self._residual_steps(rows, target, divisors).items()
        }
        added = {name: step.adjusted.values for name, step in steps.items()}
        rows = with_columns_added(rows, added)
        regressed = rows.step_one.regressed | steps
        return replace(rows, step_one=replace(rows.step_one, regressed=regressed))

    def _residual_steps(
        self, rows: PreparedRows, target: Array, divisors: Divisors
    ) -> dict[str, ResidualStep]:
        """Regress the first of `_columns` on the rest and the covariates, by level.

        In that regression, strata and matched sets each have a constant of their own.
        """
        columns, variances = self._columns(target, divisors)
        columns = np.vstack([columns, self._given[1:]])
        if (baselines := rows.spec.kind.baselines(rows.extras)) is not None:
            columns = less_group_means(columns, self._weights, baselines)
        variances = np.pad(variances, [(1, len(self._given) - 1), (0, 0)])
        if rows.spec.kind.models_clusters:
            nested = [rows.extras[r] for r in ("groups", "centres") if r in rows.extras]
            weights = rows.outcome_rows.weights
            return residuals_by_level(columns, variances, weights, nested)
        step = ResidualStep(columns[0], columns[1:], self._weights, variances[1:])
        return {"whole": step}


class ResponseRoutes(Routes):
    """The routes of a model whose response is distorted."""

    def __init__(self, rows: PreparedRows, reliability: float | None = None) -> None:
        super().__init__(rows, reliability)
        distorted, design = set(rows.step_one.calibrated), self.rows.schema.design
        self.is_plain = [not read & distorted for read in design.variables_by_column()]
        self._given = np.vstack([self._given, self.rows.exog[self.is_plain]])

    def _own_level_fit(self, step: FirstStep) -> tuple[ResidualStep, Array]:
        """Regress the marker's log curve on the undistorted predictors, by sample.

        The second result is the fitted values. A curve within people is no exception,
        since a person's own level can change between visits too.
        """
        rows = self.rows
        curve = step.functions.combined(step.curve.coefficients * is_of_marker(step))
        predictors = rows.step_one.in_samples(rows.exog[self.is_plain])
        weights = rows.step_one.in_samples(rows.outcome_rows.weights)
        fit = ResidualStep(curve, predictors, weights)
        return fit, curve - fit.adjusted.values - np.average(curve, weights=weights)

    def marker_statistics(self) -> Array:
        """Return each design column's squared t for predicting the marker, or NaN.

        If the response has several markers, as a change may, it is the largest.
        """
        statistics = np.full(len(self.is_plain), np.nan)
        for marker in self._response_markers:
            name = next(n for n in self.rows.schema.reactions if n in marker.steps)
            fit = self._own_level_fit(marker.steps[name])[0]
            influence = fit.influence(fit.rotation.T, np.empty(0), "HC1")(slice(None))
            variances = covariance(influence, self.rows.calibration.units).diagonal()
            squares = fit.slopes**2 / np.where(fit.slopes**2 > 0, variances, np.nan)
            statistics[self.is_plain] = np.fmax(statistics[self.is_plain], squares)
        return statistics

    @property
    def _response_markers(self) -> list[Marker]:
        """The markers of the variables that the response reads."""
        return [m for m in self.markers if m.steps.keys() & self.rows.schema.reactions]

    @property
    def shares_marker(self) -> Array:
        """Mark the design columns that read an analyte with the response's marker."""
        sharing = {name for marker in self._response_markers for name in marker.steps}
        reads = self.rows.schema.design.variables_by_column()
        return np.array([bool(read & sharing) for read in reads])

    @cached_property
    def names(self) -> list[str]:
        """The routes that apply. A batch has no level of its own."""
        has_marker = any(marker.confounders for marker in self.markers)
        return ["own_level"] * has_marker + ["dilution"] * (not self.obstacle)

    def rows_of(self, route: str) -> PreparedRows:
        """Divide every variable anew, and for "dilution" add a control function."""
        rows, in_rows = self.rows, {}
        for marker in self.markers:
            change = self._given_back if route == "own_level" else marker.over_power
            for name, step in marker.steps.items():
                in_rows[name] = step_in_rows(change(step), rows.row_map)
        names = list(rows.step_one.calibrated)
        predictors = {names[v]: 1.0 for v in rows.spec.distorted_predictors}
        rows = with_step_one(rows, StepOne({}, rows.row_map, regressed=in_rows))
        if route == "own_level" or not predictors:
            return rows
        logs = (m.logs for m in self.markers if m.steps.keys() & predictors.keys())
        return self._with_residuals(rows, logs, predictors)

    def _given_back(self, step: FirstStep) -> RedividedStep:
        """Multiply a variable by the part of its curve that the predictors explain."""
        fit, fitted = self._own_level_fit(step)
        basis, predictors = step.functions.whole(), -fit.functions.whole()
        predictors[0] = 0  # the constant is not given back
        left = less_fit(basis, predictors, fit.weights)
        basis = np.where(is_of_marker(step)[:, None], left, basis)
        return RedividedStep(step, fitted, [(step, basis), (fit, predictors)])
