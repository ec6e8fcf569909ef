"""The usual corrections for a confounder, each as a variant of a fit's rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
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
from ..curves._curve import Curve
from ..curves._rows import CalibrationData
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
    return Correction(_as_observed(rows)).applied_to(rows)


def usual_corrections(data: PreparedRows) -> Iterator[tuple[str, Correction]]:
    """Yield each correction that applies, with its name."""
    observed, schema = data.calibration, data.schema.calibration
    yield "none", Correction(_as_observed(data))
    if not schema.axes:
        return
    added = _new_to_the_model(data, _as_covariates(data, range(len(schema.axes))))
    yield "covariate", Correction(_as_observed(data), added)
    if (divisors := _divisors(data)) is None:
        return
    variables = zip(schema.distorted.items(), observed.values, divisors)
    if logs := [
        name
        for (name, adds), x, divisor in variables
        if (adds or x.min() < 0 < x.max()) and not _is_amount(x, divisor)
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
    yield "ratio", Correction(_divided(data, divisors))
    standardized = _standardized(data, divisors)
    yield "standardized", Correction(standardized)
    yield "standardized_covariate", Correction(standardized, added)
    if all(np.mean(x > 0) > 0.5 for x in observed.values):
        yield "power", Correction(_by_fitted_power(data, divisors))


def _divisors(data: PreparedRows) -> list[Array] | None:
    """Return what the usual ratio divides each variable by, on the fit's scale.

    The result is None unless every variable has one confounder, which is an amount.
    """
    observed, schema = data.calibration, data.schema.calibration
    owners = list(map(schema.own_confounders, range(len(observed.values))))
    if any(len(own) > 1 for own in owners):
        return None
    divisors = []
    for c, amount in enumerate(amounts_of(data)):
        for caution in zero_cautions(schema.axes[c], observed.confounders[c], amount):
            warn(caution)
        if amount is None:
            return None
        divisor = as_divisor(amount, _distortions_by(data, c))
        divisors.append(divisor)
    return [
        divisors[c] / _reference(divisors[c], observed, c, step.curve)
        for (c,), step in zip(owners, data.steps)
    ]


def _reference(divisor: Array, data: CalibrationData, c: int, curve: Curve) -> float:
    """Return a divisor's mean, or its value where its variable's `curve` is stated."""
    if curve.stated_value is None:
        return float(np.average(divisor, weights=data.weights))
    order = data.confounders[c].argsort()
    return float(
        np.interp(curve.stated_value, data.confounders[c, order], divisor[order])
    )


def _distortions_by(rows: PreparedRows, confounder: int) -> list[Array]:
    """Return the multiplying distortions of the variables with this one confounder."""
    own = rows.schema.calibration.own_confounders
    return [
        step.distortion
        for v, step in enumerate(rows.steps)
        if own(v) == [confounder] and not step.curve.additive
    ]


def _standardized(data: PreparedRows, divisors: Sequence[Array]) -> StepOne:
    """Divide each variable by its confounder over that one's fit on the covariates."""
    observed, steps = data.calibration, {}
    variables = zip(
        data.schema.calibration.distorted.items(), observed.values, divisors
    )
    for (name, adds), x, divisor in variables:
        fit = ResidualStep(np.log(divisor), observed.covariates[1:], observed.weights)
        steps[name] = fit.dividing(x, adds)
    return _of_steps(data, steps)


def _by_fitted_power(data: PreparedRows, divisors: Sequence[Array]) -> StepOne:
    """Divide each variable by its confounder to a power, from its positive values."""
    observed, steps = data.calibration, {}
    variables = zip(
        data.schema.calibration.distorted.items(), observed.values, divisors
    )
    for (name, adds), x, divisor in variables:
        logs, target = np.log(divisor), np.log(np.where(x > 0, x, 1.0))
        regressors = np.vstack([observed.covariates[1:], logs])
        fit = ResidualStep(target, regressors, observed.weights * (x > 0))
        steps[name] = fit.by_power(x, logs, adds)
    return _of_steps(data, steps)


def _of_steps(data: PreparedRows, steps: dict[str, ResidualStep]) -> StepOne:
    """Make a step 1 of variables that each rest on a regression."""
    known = {name: step.adjusted for name, step in steps.items()}
    regressed = {name: step_in_rows(s, data.row_map) for name, s in steps.items()}
    return StepOne({}, data.row_map, known, regressed)


def _as_observed(data: PreparedRows) -> StepOne:
    """Make a step 1 that leaves every variable as it was observed."""
    return _divided(data, [1.0] * len(data.calibration.values))


def _divided(data: PreparedRows, divisors: Sequence[Array | float]) -> StepOne:
    """Divide each observed variable by its own known numbers, one a sample."""
    names, values = data.schema.calibration.distorted.items(), data.calibration.values
    known = {
        name: Adjusted(x / divisor, adds)
        for (name, adds), x, divisor in zip(names, values, divisors)
    }
    return StepOne({}, data.row_map, known)


def amounts_of(data: TwoStepData) -> list[Array | None]:
    """Return each confounder as a positive amount, one a sample, if it is one."""
    schema = data.schema.calibration
    return list(
        map(as_amount, schema.confounders, schema.axes, data.calibration.confounders)
    )


def logged_confounder(rows: PreparedRows) -> Iterator[CARWarning]:
    """Caution against a variable's only confounder, if its column may hold logs."""
    for c, factor in enumerate(rows.schema.calibration.confounders):
        if distortions := _distortions_by(rows, c):
            yield from log_cautions(factor, amounts_of(rows)[c], distortions)


def _as_covariates(data: TwoStepData, chosen: Iterable[int]) -> Array:
    """Return each chosen confounder's log, or itself if no amount, or its dummies."""
    columns: list[Array] = []
    axes, confounders = data.schema.calibration.axes, data.calibration.confounders
    amounts = amounts_of(data)
    for axis, values, amount in ((axes[c], confounders[c], amounts[c]) for c in chosen):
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
    """Return each variable's correlation with its confounder, given the covariates.

    Both are logged if positive. With several columns it is the multiple correlation.
    """
    observed, weights, left = data.calibration, data.calibration.weights, {}
    for v, (name, additive) in enumerate(data.schema.calibration.distorted.items()):
        own = _as_covariates(data, observed.own_confounders(v))
        against = less_fit(own, observed.covariates, weights)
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
