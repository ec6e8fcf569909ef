"""The model under each explanation of what the confounder measures.

The confounder U only marks the true distortion d, and has a level m of its own:
``log W = log X + k d`` and ``log U = d + m``. An outcome that follows m or d then
follows the adjusted exposure too, and each route adds a covariate that takes this up. A
mixed model gets two, one within its groups and one between them. If the response is
distorted, each route divides by something other than the fitted curve.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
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
from ..curves._curve import MAGNITUDE
from ..design._model_rows import PreparedRows
from ..design._points import counted_once
from ..design._step_one import StepOne
from ..inputs._copies import SAMPLE_KEY
from ._changes import with_columns_added, with_columns_kept, with_step_one
from ._corrections import amounts_of
from ._levels import residuals_by_level

_ADDED = "(the confounder's part, {})"
# The bounds of the default reliability. Under the lower one, a slope says that the
# distortion is weak, and not that its marker is nearly all noise.
_RELIABILITIES = 0.25, 0.9


def log_distortion(rows: PreparedRows) -> Array:
    """Return the exposures' mean log distortion, one a sample.

    A distortion that adds is measured in standard deviations of its variable.
    """
    parts = [
        step.distortion / step.values.std()
        if step.curve.additive
        else np.log(step.distortion)
        for step in rows.steps
    ]
    return sum(parts[1:], parts[0]) / len(parts)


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
        self.rows, self._reliability = with_columns_kept(rows, ~numeric), reliability
        self._given = rows.columns_in_rows(rows.calibration.covariates)
        if categorical.any():
            self._given = np.vstack([self._given, rows.exog[categorical]])
        self._weights = rows.outcome_rows.weights
        if SAMPLE_KEY in rows.columns:
            self._weights = self._weights * counted_once(rows.columns, [])
        self._distortion = rows.columns_in_rows(log_distortion(rows)[None])[0]

    @cached_property
    def _amounts(self) -> list[Array | None]:
        """Each numeric confounder as a positive amount, if it is one."""
        axes = zip(amounts_of(self.rows), self.rows.schema.calibration.axes)
        return [amount for amount, axis in axes if not axis.categorical]

    @cached_property
    def names(self) -> list[str]:
        """The routes that apply: none, if the covariates hold all the distortion."""
        left = self.unexplained[self._weights > 0]
        if left.std() <= 1e-8 * self._distortion.std():
            return []
        return ["own_level"] if self.obstacle else ["own_level", "dilution"]

    def _regression(self, route: str) -> tuple[Array, dict[str, Array | float]]:
        """Return what a route's covariate is the residual of, beside the covariates.

        That is a target, and for each variable W, the divisor in ``log(W / divisor)``.
        The route "confounder" is the test that the outcome follows the distortion.
        """
        steps = self.rows.step_one.calibrated
        if route != "dilution":
            return self._distortion, dict.fromkeys(
                steps if route == "own_level" else (), 1.0
            )
        divisors = {name: np.exp(self._log_power(step)) for name, step in steps.items()}
        return self.rows.columns_in_rows(self._logs[None])[0], dict(divisors)

    def rows_of(self, route: str) -> PreparedRows:
        """Return the fit's rows under a route."""
        return self._with_residuals(self.rows, *self._regression(route))

    def residuals(self, route: str) -> Array:
        """Return the covariate that a route adds, (rows,), without its error."""
        columns, variances = self._columns(*self._regression(route))
        columns = self._less_given(columns)
        products = (columns * self._weights) @ columns.T
        hidden = np.diag(variances @ self._weights)
        slopes = np.linalg.lstsq(products[1:, 1:] + hidden, products[1:, 0], None)[0]
        return columns[0] - slopes @ columns[1:]

    @cached_property
    def unexplained(self) -> Array:
        """The log distortion, less its fit on the covariates."""
        return self._less_given(self._distortion)

    @cached_property
    def _less_given(self) -> Callable[[Array], Array]:
        return fit_remover(self._given, self._weights)

    @property
    def obstacle(self) -> str:
        """Why the route "dilution" cannot be had, or nothing if it can."""
        if any(step.curve.additive for step in self.rows.steps):
            return "it needs a distortion that multiplies"
        if len(self._amounts) != 1:
            return "it needs exactly one numeric confounder"
        return "it needs a positive confounder" if self._amounts[0] is None else ""

    @cached_property
    def reliability(self) -> float:
        """The share of the marker's variance that is taken to be true distortion."""
        steepest = max(self.rows.steps, key=self._size)
        least, most = _RELIABILITIES
        if steepest.data.within:
            # The upper bound allows for the marker's own level. A curve within people
            # is free of its stable part, which is what flattens the slope across them.
            within = self._slope(steepest)
            adjusted = _observed_log(steepest, steepest.distortion)
            across = within + float(self._slope_weights @ adjusted)
            most /= np.clip(across / within, most, 1)
        return self._reliability or float(np.clip(self._size(steepest), least, most))

    @cached_property
    def _logs(self) -> Array:
        """The centred log of the marker, one a sample."""
        logs = np.log(self._amounts[0])  # type: ignore[arg-type]
        return logs - np.average(logs, weights=self.rows.calibration.weights)

    @cached_property
    def _slope_weights(self) -> Array:
        """What gives a column's slope on the log marker, given the covariates."""
        data = self.rows.calibration
        is_same = self._given is data.covariates and self._weights is data.weights
        less_given = (
            self._less_given if is_same else fit_remover(data.covariates, data.weights)
        )
        left = less_given(self._logs) * data.weights
        return left / (left @ self._logs)

    def _slopes(self, step: FirstStep) -> Array:
        """Return each basis function's slope on the log marker, or 0 for a batch's."""
        return step.functions.sums(self._slope_weights) * _is_marker(step)

    def _slope(self, step: FirstStep) -> float:
        """Return b, the slope of a variable's log on the log marker."""
        return float(step.curve.coefficients @ self._slopes(step))

    def _size(self, step: FirstStep) -> float:
        return abs(self._slope(step))

    def _log_power(self, step: FirstStep) -> Array:
        """Return the log of a variable's ``U**k``, times any batch's factor."""
        power = self._slope(step) / self.reliability * self._logs
        if not (batches := step.curve.coefficients * ~_is_marker(step)).any():
            return power
        return power + step.functions.combined(batches)

    def _columns(
        self, target: Array, divisors: Mapping[str, Array | float]
    ) -> tuple[Array, Array]:
        """Stack a target on the logs of ``W / divisor``, with their variances."""
        rows, steps = self.rows, self.rows.step_one.calibrated
        logs = (_observed_log(steps[name], x)[None] for name, x in divisors.items())
        variances = np.zeros((len(divisors), len(target)))
        for variance, x in zip(variances, map(rows.adjusted.__getitem__, divisors)):
            variance[x.rows] = x.linear_variances
        return np.vstack([target, *map(rows.columns_in_rows, logs)]), variances

    def _with_residuals(
        self, rows: PreparedRows, target: Array, divisors: Mapping[str, Array | float]
    ) -> PreparedRows:
        """Add the residuals of `_columns` as the last predictors, with their error.

        In that regression, strata and matched sets each have a constant of their own.
        """
        columns, variances = self._columns(target, divisors)
        columns = np.vstack([columns, self._given[1:]])
        if (baselines := rows.spec.kind.baselines(rows.extras)) is not None:
            columns = less_group_means(columns, self._weights, baselines)
        variances = np.pad(variances, [(1, len(self._given) - 1), (0, 0)])
        if rows.spec.kind.models_clusters:
            weights, groups = rows.outcome_rows.weights, rows.extras["groups"]
            steps = residuals_by_level(columns, variances, weights, groups)
        else:
            step = ResidualStep(columns[0], columns[1:], self._weights, variances[1:])
            steps = {"whole": step}
        steps = {_ADDED.format(level): step for level, step in steps.items()}
        added = {name: step.adjusted.values for name, step in steps.items()}
        rows = with_columns_added(rows, added)
        regressed = rows.step_one.regressed | steps
        return replace(rows, step_one=replace(rows.step_one, regressed=regressed))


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
        curve = step.functions.combined(step.curve.coefficients * _is_marker(step))
        predictors = rows.step_one.in_samples(rows.exog[self.is_plain])
        weights = rows.step_one.in_samples(rows.outcome_rows.weights)
        fit = ResidualStep(curve, predictors, weights)
        return fit, curve - fit.adjusted.values - np.average(curve, weights=weights)

    def marker_statistics(self) -> Array:
        """Return each design column's squared t for predicting the marker, or NaN."""
        name = next(iter(self.rows.schema.reactions))
        fit = self._own_level_fit(self.rows.step_one.calibrated[name])[0]
        units = self.rows.calibration.units
        influence = fit.influence(fit.rotation.T, np.empty(0), "HC1")(slice(None))
        variances, squares = covariance(influence, units).diagonal(), fit.slopes**2
        statistics = np.full(len(self.is_plain), np.nan)
        statistics[self.is_plain] = squares / np.where(squares > 0, variances, np.nan)
        return statistics

    @cached_property
    def names(self) -> list[str]:
        """The routes that apply. A batch has no level of its own."""
        return ["own_level"] * bool(self._amounts) + ["dilution"] * (not self.obstacle)

    def rows_of(self, route: str) -> PreparedRows:
        """Divide every variable anew, and for "dilution" instrument the predictors."""
        rows, steps = self.rows, self.rows.step_one.calibrated
        change = self._given_back if route == "own_level" else self._over_power
        in_rows = {
            name: step_in_rows(change(s), rows.row_map) for name, s in steps.items()
        }
        rows = with_step_one(rows, StepOne({}, rows.row_map, regressed=in_rows))
        predictors = {list(steps)[v]: 1.0 for v in rows.spec.distorted_predictors}
        if route == "own_level" or not predictors:
            return rows
        logs = rows.columns_in_rows(self._logs[None])[0]
        return self._with_residuals(rows, logs, predictors)

    def _given_back(self, step: FirstStep) -> RedividedStep:
        """Multiply a variable by the part of its curve that the predictors explain."""
        fit, fitted = self._own_level_fit(step)
        basis, predictors = step.functions.whole(), -fit.functions.whole()
        predictors[0] = 0  # the constant is not given back
        left = less_fit(basis, predictors, fit.weights)
        basis = np.where(_is_marker(step)[:, None], left, basis)
        return RedividedStep(step, fitted, [(step, basis), (fit, predictors)])

    def _over_power(self, step: FirstStep) -> RedividedStep:
        """Divide a variable by ``U**k``, where k has the errors of both its parts."""
        # The basis on which the curve's coefficients give that power, and any batches.
        power = np.outer(self._slopes(step) / self.reliability, self._logs)
        power += step.curve.means[:, None]
        basis = np.where(_is_marker(step)[:, None], power, step.functions.whole())
        sources, steepest = [(step, basis)], max(self.rows.steps, key=self._size)
        if self.reliability == self._size(steepest):
            ratio = self._slope(step) / self._slope(steepest) / self.reliability
            sources += [
                (steepest, -ratio * np.outer(self._slopes(steepest), self._logs))
            ]
        change = step.curve.coefficients @ (step.functions.whole() - basis)
        return RedividedStep(step, change, sources)


def _is_marker(step: FirstStep) -> Array:
    """Mark the basis functions that are of a numeric confounder, and not of a batch."""
    sizes = [basis.size for basis in step.curve.bases]
    return ~np.repeat(step.data.categorical, sizes)


def _observed_log(step: FirstStep, divisor: Array | float) -> Array:
    """Return the log of ``W / divisor``, or its expectation where W is undetected.

    A distortion that adds needs no log, and zeros and negative values take the asinh.
    """
    if step.curve.additive:
        return step.adjusted.values + step.distortion
    values = step.adjusted.values * step.distortion / divisor
    if step.curve.kind == MAGNITUDE:
        return np.arcsinh(10 * values / np.abs(values).mean())
    return np.log(values)
