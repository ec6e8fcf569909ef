"""The usual corrections for a confounder, each as a variant of a fit's rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._messages import some, warn
from ...core._types import Array, FitError
from ...core._whitening import less_fit, whitening, with_constant
from ...exceptions import CARWarning, DataWarning
from ...inputs._amounts import as_amount, as_divisor, log_cautions, zero_cautions
from ..calibration._correlation import correlation
from ..calibration._repeats import step_in_rows
from ..calibration._residual_step import ResidualStep
from ..design._model_rows import PreparedRows, TwoStepData
from ..design._step_one import StepOne
from ..limits._undetected import Adjusted
from ._changes import with_columns_added, with_step_one


class Correction(NamedTuple):
    """A usual correction: the values and covariates that replace a calibration."""

    step_one: StepOne
    added: Array | None = None  # further predictors, (columns, samples)

    def applied_to(self, rows: PreparedRows) -> PreparedRows:
        """Return the rows under this correction, with the fit's columns first."""
        try:
            corrected = with_step_one(rows, self.step_one)
        except ValueError as error:
            raise FitError(str(error)) from error
        if len(corrected.exog) != len(rows.exog):
            raise FitError("Some group of a term is empty in one of the two.")
        added = () if self.added is None else rows.columns_in_rows(self.added)
        return with_columns_added(
            corrected, {f"the confounder ({c + 1})": x for c, x in enumerate(added)}
        )


def uncorrected(rows: PreparedRows) -> PreparedRows:
    """Return a fit's rows with the variables as they were observed."""
    return Correction(_divided(rows, 1.0)).applied_to(rows)


def usual_corrections(data: PreparedRows) -> Iterator[tuple[str, Correction]]:
    """Yield each correction that applies, with its name."""
    observed, axes = data.calibration, data.schema.calibration.axes
    yield "none", Correction(_divided(data, 1.0))
    if not axes:
        return
    added = _new_to_the_model(data, _as_covariates(data))
    yield "covariate", Correction(_divided(data, 1.0), added)
    if len(axes) > 1:
        return
    (confounder,) = amounts_of(data)
    for caution in zero_cautions(axes[0], observed.confounders[0], confounder):
        warn(caution)
    if confounder is None:
        return
    distortions = [step.distortion for step in data.steps if not step.curve.additive]
    confounder = as_divisor(confounder, distortions)
    variables = zip(data.schema.calibration.distorted.items(), observed.values)
    if logs := [
        name
        for (name, adds), x in variables
        if (adds or x.min() < 0 < x.max()) and not _is_amount(x, confounder)
    ]:
        warn(
            DataWarning(
                f"The corrections that divide are left out: {some(logs)} looks like a "
                "log, and a log is not divided by the confounder. To compare them, "
                "name the variable as measured, and take its log in the formula."
            )
        )
        return
    for caution in logged_confounder(data):
        warn(caution)
    ratio = confounder / np.average(confounder, weights=observed.weights)
    yield "ratio", Correction(_divided(data, ratio))
    standardized = _standardized(data, confounder)
    yield "standardized", Correction(standardized)
    yield "standardized_covariate", Correction(standardized, added)
    if all(np.mean(x > 0) > 0.5 for x in observed.values):
        yield "power", Correction(_by_fitted_power(data, np.log(ratio)))


def _standardized(data: PreparedRows, confounder: Array) -> StepOne:
    """Divide each variable by the confounder over its fit on the covariates."""
    observed = data.calibration
    fit = ResidualStep(np.log(confounder), observed.covariates[1:], observed.weights)
    variables = zip(data.schema.calibration.distorted.items(), observed.values)
    return _of_steps(data, {n: fit.dividing(x, adds) for (n, adds), x in variables})


def _by_fitted_power(data: PreparedRows, logs: Array) -> StepOne:
    """Divide each variable by the confounder to a power, from its positive values."""
    observed, steps = data.calibration, {}
    regressors = np.vstack([observed.covariates[1:], logs])
    for (name, adds), x in zip(
        data.schema.calibration.distorted.items(), observed.values
    ):
        target = np.log(np.where(x > 0, x, 1.0))
        fit = ResidualStep(target, regressors, observed.weights * (x > 0))
        steps[name] = fit.by_power(x, logs, adds)
    return _of_steps(data, steps)


def _of_steps(data: PreparedRows, steps: dict[str, ResidualStep]) -> StepOne:
    """Make a step 1 of variables that each rest on a regression."""
    known = {name: step.adjusted for name, step in steps.items()}
    regressed = {name: step_in_rows(s, data.row_map) for name, s in steps.items()}
    return StepOne({}, data.row_map, known, regressed)


def _divided(data: PreparedRows, divisor: Array | float) -> StepOne:
    """Divide every observed variable by the same known numbers, one a sample."""
    variables = zip(data.schema.calibration.distorted.items(), data.calibration.values)
    known = {name: Adjusted(x / divisor, adds) for (name, adds), x in variables}
    return StepOne({}, data.row_map, known)


def amounts_of(data: TwoStepData) -> list[Array | None]:
    """Return each confounder as a positive amount, one a sample, if it is one."""
    schema = data.schema.calibration
    return list(
        map(as_amount, schema.confounders, schema.axes, data.calibration.confounders)
    )


def logged_confounder(rows: PreparedRows) -> Iterator[CARWarning]:
    """Caution against a single confounder whose column may hold logs."""
    factor, *others = rows.schema.calibration.confounders
    if not others:
        distortions = [s.distortion for s in rows.steps if not s.curve.additive]
        yield from log_cautions(factor, amounts_of(rows)[0], distortions)


def _as_covariates(data: TwoStepData) -> Array:
    """Return each confounder's log, or itself if it is no amount, or its dummies."""
    columns: list[Array] = []
    axes, confounders = data.schema.calibration.axes, data.calibration.confounders
    for axis, values, amount in zip(axes, confounders, amounts_of(data)):
        if axis.categorical:
            columns += [1.0 * (values == code) for code in np.unique(values)[1:]]
        else:
            columns.append(values if amount is None else np.log(amount))
    return np.reshape(columns, (len(columns), data.calibration.nobs))


def _new_to_the_model(data: TwoStepData, columns: Array) -> Array:
    """Keep the columns that the design does not span already."""
    weights = data.weights
    left = less_fit(
        data.columns_in_rows(columns), with_constant(data.exog, weights), weights
    )
    left /= columns.std(axis=1, keepdims=True) * np.sqrt(len(weights))
    triangle, order = linalg.qr(left.T, mode="r", pivoting=True)
    return columns[order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-7)]]


def _is_amount(values: Array, confounder: Array) -> bool:
    """Tell whether a variable's size grows with the confounder, as a log's does not."""
    size, log = np.abs(values), np.log(confounder) - np.log(confounder).mean()
    elasticity = size @ log / (log @ log) / size.mean()
    low, high = np.quantile(log, [0.25, 0.75])
    turns = (values[log <= low] < 0).mean() - (values[log >= high] < 0).mean()
    return bool(elasticity > 0.45 and abs(turns) < 0.1)


def confounder_left(data: TwoStepData, step_one: StepOne) -> dict[str, float]:
    """Return each variable's correlation with the confounder, given the covariates.

    Both are logged if positive. With several columns it is the multiple correlation.
    """
    observed, weights, left = data.calibration, data.calibration.weights, {}
    against = less_fit(_as_covariates(data), observed.covariates, weights)
    for name, additive in data.schema.calibration.distorted.items():
        x = step_one.on_samples(name).values
        x = x if additive else np.log(x) if x.min() > 0 else np.abs(x)
        x = less_fit(x[None], observed.covariates, weights)
        if len(against) > 1:
            fitted = x - less_fit(x, whitening(against, weights)[0] @ against, weights)
            left[name] = float(
                np.sqrt(fitted[0] ** 2 @ weights / (x[0] ** 2 @ weights))
            )
        else:
            left[name] = correlation(np.vstack([x, against]), weights)
    return {name: round(value, 12) + 0 for name, value in left.items()}
