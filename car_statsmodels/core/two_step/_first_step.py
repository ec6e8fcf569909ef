"""One variable's fitted curve with its rows: the adjusted values, and their error."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._covariance import SamplingUnits, covariance_by_chunks, residual_scale
from .._rows import short_chunks
from .._types import Array
from ._curve import Curve
from ._data import CalibrationData
from ._regression import Regression


class FirstStep:
    """A curve, and the rows of its variable."""

    def __init__(self, curve: Curve, data: CalibrationData, variable: int) -> None:
        self.curve, self.data = curve, data.of_variables([variable])
        (self.values,) = self.data.values
        self.functions = self.data.basis_values(curve.bases)
        self.distortion = curve.from_linear(
            self.functions.combined(curve.coefficients) + curve.offset
        )
        self.adjusted = curve.removed(self.values, self.distortion)

    @cached_property
    def regression(self) -> Regression:
        """The regression that gave the curve."""
        data = self.data
        return Regression(data, self.curve.bases, self.curve.kind, data.weights)

    def readjusted(self, weights: Array) -> Array:
        """Return the adjusted values under other weights, with the same bases."""
        curve, start = self.curve, self.regression.theta
        refit = Regression(self.data, curve.bases, curve.kind, weights, start)
        distortion = curve.from_linear(
            refit.coefficients @ self.functions.whole() + curve.offset
        )
        mean = distortion @ weights / weights.sum()
        return curve.removed(self.values, curve.removed(distortion, mean))

    def influence(
        self, basis_derivative: Array, scale_derivative: Array, cov_type: str
    ) -> Callable[[slice], Array]:
        """Make a function that gives rows' influence, by the curve, on some sums.

        Let ``D`` be the derivative of a row's part of the sums in its log adjusted
        value, or in the value if the distortion adds. `basis_derivative` is the total
        of ``D B'``, (sums, functions), and `scale_derivative` that of ``D``.
        """
        regression, weights, nobs = self.regression, self.data.weights, self.data.nobs
        additive, size = self.curve.additive, len(regression.theta)
        # The curve keeps its mean, so it moves by the basis less its mean under it.
        basis_means = (
            self.curve.means
            if additive
            else self.functions.sums(weights * self.distortion) / nobs
        )
        curve_sensitivity = np.outer(scale_derivative, basis_means) - basis_derivative
        bread = curve_sensitivity @ regression.inverse[len(self.data.covariates) :]

        def of_rows(part: slice) -> Array:
            x, _, resid = regression.at(part)
            resid = resid * regression.weights[part]
            if cov_type not in ("HC0", "survey"):
                leverage = np.einsum("ci,ci->i", regression.gram_inverse @ x, x)
                df_ratio = (nobs - (cov_type == "cluster")) / (nobs - size)
                resid *= residual_scale(
                    cov_type, leverage * regression.weights[part], df_ratio
                )
            excess = (self.distortion[part] - (not additive)) * weights[part] / nobs
            return bread @ x * resid + scale_derivative[:, None] * excess

        return of_rows

    def covariance(self, sampling: SamplingUnits | None) -> Array:
        """Return the covariance of the curve's coefficients, with its offset last."""
        negated = -np.eye(self.functions.size + 1)
        cov_type = (
            "HC3" if sampling is None else "survey" if sampling.is_survey else "cluster"
        )
        influence = self.influence(negated[:, :-1], negated[:, -1], cov_type)
        return covariance_by_chunks(
            map(influence, short_chunks(self.data.nobs)), sampling
        )
