"""A marker of the distortion, such as one sample's creatinine, and its variables.

With ``log W = log X + k d`` and ``log U = d + m``, the slope of ``log W`` on ``log U``
is ``b = k r``. The *reliability* r is the share of the variance of ``log U`` that is
the true distortion d. The data give b, so an assumed r gives each variable's power k.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np

from ...core._types import Array
from ...core._whitening import fit_remover
from ..calibration._first_step import FirstStep
from ..calibration._residual_step import RedividedStep
from ..curves._curve import MAGNITUDE
from ..design._model_rows import PreparedRows
from ._corrections import amounts_of

# The bounds of the default reliability. Under the lower one, a slope says that the
# distortion is weak, and not that its marker is nearly all noise.
_RELIABILITIES = 0.25, 0.9


def markers_of(rows: PreparedRows, reliability: float | None) -> list[Marker]:
    """Group a fit's variables by their numeric confounders. A batch is no marker."""
    schema = rows.schema.calibration
    steps = defaultdict[tuple[int, ...], dict[str, FirstStep]](dict)
    for v, (name, step) in enumerate(rows.step_one.calibrated.items()):
        numeric = (
            c for c in schema.own_confounders(v) if not schema.axes[c].categorical
        )
        steps[tuple(numeric)][name] = step
    return [Marker(rows, *pair, reliability) for pair in steps.items()]


class Marker:
    """The numeric `confounders`, by position, that some variables' `steps` share."""

    def __init__(
        self,
        rows: PreparedRows,
        confounders: tuple[int, ...],
        steps: dict[str, FirstStep],
        reliability: float | None,
    ) -> None:
        self._rows, self._reliability = rows, reliability
        self.confounders, self.steps = confounders, steps

    @cached_property
    def distortion(self) -> Array:
        """The variables' mean log distortion, (rows,).

        A distortion that adds is measured in standard deviations of its variable.
        """
        parts = [
            step.distortion / step.values.std()
            if step.curve.additive
            else np.log(step.distortion)
            for step in self.steps.values()
        ]
        mean = sum(parts[1:], parts[0]) / len(parts)
        return self._rows.columns_in_rows(mean[None])[0]

    @cached_property
    def _amount(self) -> Array | None:
        """The first confounder as a positive amount, one a sample, if it is one."""
        return amounts_of(self._rows)[self.confounders[0]]

    @property
    def obstacle(self) -> str:
        """Why the route "dilution" cannot be had, or nothing if it can."""
        if any(step.curve.additive for step in self.steps.values()):
            return "it needs a distortion that multiplies"
        if len(self.confounders) != 1:
            return "it needs exactly one numeric confounder"
        return "it needs a positive confounder" if self._amount is None else ""

    @cached_property
    def _steepest(self) -> FirstStep:
        """The variable that follows the marker most closely."""
        return max(self.steps.values(), key=lambda step: abs(self._slope(step)))

    @cached_property
    def reliability(self) -> float:
        """The share of the marker's variance that is taken to be true distortion."""
        steepest, (least, most) = self._steepest, _RELIABILITIES
        slope = self._slope(steepest)
        if steepest.data.within:
            # The upper bound allows for the marker's own level. A curve within people
            # is free of its stable part, which is what flattens the slope across them.
            adjusted = observed_log(steepest, steepest.distortion)
            across = slope + float(self._slope_weights @ adjusted)
            most /= np.clip(across / slope, most, 1)
        return self._reliability or float(np.clip(abs(slope), least, most))

    @cached_property
    def _logs(self) -> Array:
        """The centred log of the marker, one a sample."""
        logs = np.log(self._amount)  # type: ignore[arg-type]
        return logs - np.average(logs, weights=self._rows.calibration.weights)

    @property
    def logs(self) -> Array:
        """The same in the outcome's rows."""
        return self._rows.columns_in_rows(self._logs[None])[0]

    @cached_property
    def _slope_weights(self) -> Array:
        """What gives a column's slope on the log marker, given the covariates."""
        data = self._rows.calibration
        left = fit_remover(data.covariates, data.weights)(self._logs) * data.weights
        return left / (left @ self._logs)

    def _slopes(self, step: FirstStep) -> Array:
        """Return each basis function's slope on the log marker, or 0 for a batch's."""
        return step.functions.sums(self._slope_weights) * is_of_marker(step)

    def _slope(self, step: FirstStep) -> float:
        """Return b, the slope of a variable's log on the log marker."""
        return float(step.curve.coefficients @ self._slopes(step))

    def power(self, step: FirstStep) -> Array:
        """Return a variable's ``U**k``, times any batch's factor, one a sample."""
        log = self._slope(step) / self.reliability * self._logs
        if (batches := step.curve.coefficients * ~is_of_marker(step)).any():
            log = log + step.functions.combined(batches)
        return np.exp(log)

    def over_power(self, step: FirstStep) -> RedividedStep:
        """Divide a variable by ``U**k``, where k has the errors of both its parts."""
        # The basis on which the curve's coefficients give that power, and any batches.
        power = np.outer(self._slopes(step) / self.reliability, self._logs)
        power += step.curve.means[:, None]
        basis = np.where(is_of_marker(step)[:, None], power, step.functions.whole())
        sources, steepest = [(step, basis)], self._steepest
        if self.reliability == abs(self._slope(steepest)):
            ratio = self._slope(step) / self._slope(steepest) / self.reliability
            sources += [
                (steepest, -ratio * np.outer(self._slopes(steepest), self._logs))
            ]
        change = step.curve.coefficients @ (step.functions.whole() - basis)
        return RedividedStep(step, change, sources)


def is_of_marker(step: FirstStep) -> Array:
    """Mark the basis functions that are of a numeric confounder, and not of a batch."""
    sizes = [basis.size for basis in step.curve.bases]
    return ~np.repeat(step.data.categorical, sizes)


def observed_log(step: FirstStep, divisor: Array | float) -> Array:
    """Return the log of ``W / divisor``, or its expectation where W is undetected.

    A distortion that adds needs no log, and zeros and negative values take the asinh.
    """
    if step.curve.additive:
        return step.adjusted.values + step.distortion
    values = step.adjusted.values * step.distortion / divisor
    if step.curve.kind == MAGNITUDE:
        return np.arcsinh(10 * values / np.abs(values).mean())
    return np.log(values)
