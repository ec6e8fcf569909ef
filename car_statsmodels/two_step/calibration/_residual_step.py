"""Variables that are made from a regression's residuals, and so have an error too.

A target y is regressed on a constant and some regressors, with weights w of mean 1 over
n rows. Let q_i, (functions,), be those columns made orthonormal under the weights. Then
the coefficients and the residuals are::

    b = G^-1 sum_i w_i q_i y_i / n,      e_i = y_i - b' q_i

G is the identity, plus the mean variance that undetected values' points give q. Row i's
influence on b is ``G^-1 w_i (q_i e_i - V_i b) / n``, where V_i is that variance in the
row. A step's `functions` are the derivatives of its variable in b, (functions, rows).
For the residual itself they are ``-q``.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from ...core._covariance import residual_scale
from ...core._types import Array, Part
from ...core._whitening import whitening
from ..limits._undetected import Adjusted
from ._first_step import FirstStep, Influence


class StoredFunctions:
    """The derivatives of a step's rows in its coefficients, (functions, rows)."""

    def __init__(self, functions: Array) -> None:
        self._functions = functions

    def whole(self) -> Array:
        """Return them in every row."""
        return self._functions

    def at(self, part: Part) -> Array:
        """Return them in some rows."""
        return self._functions[:, part]


class ResidualStep:
    """The residuals of a least squares fit, as a variable that enters a formula."""

    def __init__(
        self,
        target: Array,
        regressors: Array,
        weights: Array,
        variances: Array | None = None,
    ) -> None:
        """Regress `target`, (rows,), on a constant and `regressors`, (columns, rows).

        Where a regressor is an average over an undetected row's points, `variances`,
        (columns, rows), hold their variance. The fit is then that to all the points.
        """
        self.weights = weights = weights / weights.mean()
        centre = (regressors @ weights / len(weights))[:, None]
        size, centred = len(weights), regressors - centre
        rotation = (
            whitening(regressors, weights, centre)[0] if len(centred) else np.eye(0)
        )
        self._basis = basis = np.vstack([np.ones(size), rotation @ centred])
        rotation = np.vstack([np.zeros(len(centred)), rotation])
        variances = np.zeros((len(centred), 1)) if variances is None else variances
        hidden = rotation * (variances * weights).mean(axis=1) @ rotation.T
        self._inverse = np.linalg.inv(np.eye(len(basis)) + hidden)
        slopes = self._inverse @ (basis @ (weights * target)) / size
        self._residuals = target - slopes @ basis
        # From the regressors to the orthonormal functions, and the regressors' slopes.
        self.rotation, self.slopes = rotation, slopes @ rotation
        # The part of each row's score that comes from the variance of its points.
        self._of_points = -rotation * self.slopes @ variances
        self.adjusted = Adjusted(self._residuals, additive=True)
        self.functions = StoredFunctions(-basis)
        self.nobs = int(np.count_nonzero(weights))
        self.function_means = np.zeros(len(basis))

    def dividing(self, values: Array, additive: bool) -> ResidualStep:
        """Return the step whose variable is ``values / exp(residuals)``."""
        step, divided = copy.copy(self), values / np.exp(self._residuals)
        step.adjusted = Adjusted(divided, additive)
        step.functions = StoredFunctions(self._basis * (divided if additive else 1.0))
        return step

    def by_power(self, values: Array, logs: Array, additive: bool) -> ResidualStep:
        """Return the step whose variable is ``values / exp(last slope * logs)``."""
        step, divided = copy.copy(self), values / np.exp(self.slopes[-1] * logs)
        step.adjusted = Adjusted(divided, additive)
        moves = -logs * (divided if additive else 1.0)
        step.functions = StoredFunctions(np.outer(self.rotation[:, -1], moves))
        return step

    def influence(
        self, basis_derivative: Array, scale_derivative: Array, cov_type: str
    ) -> Influence:
        """Do as `FirstStep.influence` does. The constant is among the functions."""
        basis, weights, size = self._basis, self.weights, len(self.weights)
        leverage = np.einsum("ci,ci->i", basis, basis) * weights / size
        df_ratio = (self.nobs - (cov_type == "cluster")) / (self.nobs - len(basis))
        scores = (basis * self._residuals + self._of_points) * weights
        scores *= residual_scale(cov_type, leverage, df_ratio)
        bread = basis_derivative @ self._inverse / size
        return lambda part: bread @ scores[:, part]


class RedividedStep(FirstStep):
    """A calibrated variable that is divided by something other than its curve."""

    def __init__(
        self,
        step: FirstStep,
        change: Array,
        sources: Sequence[tuple[FirstStep | ResidualStep, Array]],
    ) -> None:
        """Move the adjusted values by a `change`, in logs unless the distortion adds.

        `sources` are the steps that the new divisor rests on, with the variable's own
        first. Beside each are functions, (coefficients, rows), that stand in for its
        own.
        """
        vars(self).update(vars(step))
        self.adjusted, self._sources = step.adjusted.moved(change), sources
        functions = np.vstack([functions for _, functions in sources])
        self.functions = StoredFunctions(functions)  # type: ignore[assignment]
        self.function_means = functions.mean(axis=1)

    def influence(
        self, basis_derivative: Array, scale_derivative: Array, cov_type: str
    ) -> Influence:
        """Add up the sources' influence. Only the variable's own sets its scale."""
        ends = np.cumsum([len(functions) for _, functions in self._sources])
        parts = np.hsplit(basis_derivative, ends[:-1])
        influences = [
            source.influence(part, scale_derivative * (s == 0), cov_type)
            for s, ((source, _), part) in enumerate(zip(self._sources, parts))
        ]
        return lambda part: np.sum([each(part) for each in influences], axis=0)
