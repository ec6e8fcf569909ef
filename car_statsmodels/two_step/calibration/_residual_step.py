"""A variable that is made from a regression's residuals, and so has an error too."""

from __future__ import annotations

import copy

import numpy as np

from ...core._covariance import residual_scale
from ...core._types import Array
from ...core._whitening import less_fit, with_constant
from ..limits._undetected import Adjusted
from ._first_step import Influence


class StoredFunctions:
    """Functions, (functions, rows), along which a step's estimates move its rows."""

    def __init__(self, functions: Array) -> None:
        self._functions = functions

    def whole(self) -> Array:
        """Return them in every row."""
        return self._functions

    def at(self, part: slice) -> Array:
        """Return them in some rows."""
        return self._functions[:, part]


class ResidualStep:
    """The residuals of a least squares fit, as a variable that enters a formula."""

    def __init__(self, target: Array, regressors: Array, weights: Array) -> None:
        """Regress `target`, (rows,), on a constant and (columns, rows)."""
        self._weights = weights = weights / weights.mean()
        self._basis = with_constant(regressors, weights)
        self._residuals = less_fit(target[None], self._basis, weights)[0]
        self.adjusted = Adjusted(self._residuals, additive=True)
        self.functions = StoredFunctions(-self._basis)
        self.nobs = int(np.count_nonzero(weights))
        self.function_means = np.zeros(len(self._basis))

    def dividing(self, values: Array, additive: bool) -> ResidualStep:
        """Return the step whose variable is ``values / exp(residuals)``."""
        step, divided = copy.copy(self), values / np.exp(self._residuals)
        step.adjusted = Adjusted(divided, additive)
        step.functions = StoredFunctions(self._basis * (divided if additive else 1.0))
        return step

    def influence(
        self, basis_derivative: Array, scale_derivative: Array, cov_type: str
    ) -> Influence:
        """Do as `FirstStep.influence` does. The constant is among the functions."""
        basis, weights, size = self._basis, self._weights, len(self._weights)
        leverage = np.einsum("ci,ci->i", basis, basis) * weights / size
        df_ratio = (self.nobs - (cov_type == "cluster")) / (self.nobs - len(basis))
        errors = (
            self._residuals * weights * residual_scale(cov_type, leverage, df_ratio)
        )
        return lambda part: basis_derivative @ (basis[:, part] * errors[part]) / size
