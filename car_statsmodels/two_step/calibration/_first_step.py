"""One variable's fitted curve with its rows: the adjusted values, and their error.

The variable W has the basis functions B_i, (functions,), at row i's confounders, and
the weights w_i have mean 1 over n rows. The distortion is
``phi_i = exp(a' B_i + offset)``, where the offset gives it a weighted mean of 1, and
the adjusted value is ``W_i / phi_i``. Write t_i for the log of that.

Let a statistic have the derivative D_i in t_i. Both a and the offset are estimated, so
row i has this influence on the statistic::

    -(sum_j D_j (B_j - Bbar)') A_i + (sum_j D_j) w_i (phi_i - 1) / n

Here ``Bbar = sum_j w_j phi_j B_j / n``, and A_i is the row's influence on a: the
inverse information of the calibration's regression, times the row's score there.

If the distortion adds, ``phi_i = a' B_i + offset`` has mean 0, and t_i is
``W_i - phi_i``. Then Bbar is the plain weighted mean, and phi_i replaces ``phi_i - 1``.
If a curve is on a scale that it shares with another, Bbar is its `stated_at`, and the
second term is absent.

An undetected row has 16 *points*, which are quantiles of its value under the limit. Its
t is their mean. They move with the regression's coefficients and its errors' shape,
which `error_influence` adds. Scores take the covariance's small-sample factor.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...core._covariance import SamplingUnits, covariance_by_chunks
from ...core._rows import short_chunks
from ...core._types import Array
from ..curves._curve import Curve
from ..curves._error_model import ErrorModel
from ..curves._regression import Regression
from ..curves._rows import CalibrationData
from ..limits._censored import CensoredRegression, across_people, regression_of
from ..limits._undetected import Adjusted, Undetected

# From a slice of the rows to their influence, as (estimates, rows).
Influence = Callable[[slice], Array]


class FirstStep:
    """A curve, and the rows of its variable.

    Until `with_undetected`, a censored row is adjusted as it was filled in.
    """

    undetected: Undetected | None = None
    # The regression behind the points, if it is not the curve's own.
    _completing: Regression | None = None

    def __init__(self, curve: Curve, data: CalibrationData, variable: int) -> None:
        self.curve, self.data = curve, data.of_variables([variable])
        (self.values,) = self.data.values
        self.nobs, self.function_means = curve.nobs, curve.means
        self.functions = self.data.basis_values(curve.bases)
        self._linear, self.distortion = np.empty((2, self.data.nobs))
        self._tilted_sums = np.zeros(self.functions.size)  # of w phi B
        for part in short_chunks(self.data.nobs):
            functions = self.functions.at(part)
            self._linear[part] = linear = curve.coefficients @ functions
            self.distortion[part] = distortion = curve.from_linear(
                linear + curve.offset
            )
            self._tilted_sums += functions @ (self.data.weights[part] * distortion)
        adjusted = curve.removed(self.values, self.distortion)
        self.adjusted = Adjusted(adjusted, curve.additive)

    @cached_property
    def regression(self) -> Regression:
        """The regression that gave the curve."""
        data, curve = self.data, self.curve
        if data.is_censored(0) and not data.within:
            return CensoredRegression.of_curve(curve, data)
        known = data.is_censored(0) and data.recalled(curve.bases, curve.kind)
        return known or regression_of(data, curve.bases, curve.kind)

    @cached_property
    def _predicting(self) -> Regression:
        """The regression that gave the errors."""
        return across_people(self.regression, self.data, self.curve.kind)

    @property
    def errors(self) -> ErrorModel:
        """The variable's distribution about its fit. It is normal unless censored."""
        return self.curve.errors or self._predicting.errors

    @cached_property
    def means(self) -> Array:
        """Each row's ``B a + Z b``."""
        linear, slopes = self._linear, self.errors.basis_slopes
        if slopes is not None and (slopes != self.curve.coefficients).any():
            linear = self.functions.combined(slopes)
        return linear + self.errors.slopes @ self.data.covariates

    def normal_scores(self) -> tuple[Array, Array]:
        """Return each row's normal score, or its limit's, and which are censored."""
        target, censored = self.data.target(0, self.curve.kind)
        return self.errors.scores(target - self.means), censored

    def predicted_within(self) -> FirstStep:
        """Return a copy whose means and errors are those of the curve's regression.

        A person's other samples tell of an undetected one only as far as the errors
        about the fit agree. Across people, those would hold the gap between two curves.
        """
        step, regression = copy.copy(self), self.regression
        assert isinstance(regression, CensoredRegression)
        step.curve = replace(self.curve, errors=regression.errors)
        step.means = regression.means
        return step

    def with_undetected(
        self,
        curve: Curve,
        undetected: Undetected | None,
        regression: Regression | None = None,
    ) -> FirstStep:
        """Return a copy in which the censored rows have their points."""
        step = copy.copy(self)
        step.curve, step.undetected, step._completing = curve, undetected, regression
        if undetected is not None:
            rows, values = undetected.rows, self.adjusted.values.copy()
            points = undetected.points() - (self._linear[rows] + curve.offset)
            if not curve.additive:
                points.clip(-300, out=points)
            values[rows] = curve.from_linear(points.mean(axis=0))
            step.adjusted = Adjusted(
                values, curve.additive, rows, curve.from_linear(points)
            )
        return step

    def at_limits(self) -> FirstStep:
        """Return a copy in which a censored row's points are all its adjusted limit."""
        step, rows, (limits,) = copy.copy(self), self.adjusted.rows, self.data.limits
        assert limits is not None
        adjusted = self.curve.removed(limits[rows], self.distortion[rows])
        points = np.broadcast_to(adjusted, self.adjusted.points.shape)
        step.adjusted = replace(self.adjusted, points=points)
        return step

    def refitted(self, weights: Array) -> Curve:
        """Fit the curve again under other weights, with the same bases."""
        curve, data = self.curve, replace(self.data, weights=weights)
        start = self.regression.theta
        refit = type(self.regression)(data, curve.bases, curve.kind, start)
        distortion = curve.from_linear(
            refit.coefficients @ self.functions.whole() + curve.offset
        )
        mean = distortion @ weights / weights.sum()
        offset = curve.offset - (mean if curve.additive else np.log(mean))
        if curve.stated_at is not None:
            offset = -refit.coefficients @ curve.stated_at
        return replace(
            curve,
            coefficients=refit.coefficients,
            offset=offset,
            errors=curve.errors and across_people(refit, data, curve.kind).errors,
        )

    def influence(
        self, basis_derivative: Array, scale_derivative: Array, cov_type: str
    ) -> Influence:
        """Make a function that gives rows' influence, by the curve, on some sums.

        Let ``D`` be the derivative of a row's part of the sums in its log adjusted
        value, or in the value if the distortion adds. `basis_derivative` is the total
        of ``D B'``, (sums, functions), and `scale_derivative` that of ``D``.
        """
        regression, weights, nobs = self.regression, self.data.weights, self.data.nobs
        additive, q = self.curve.additive, len(regression.data.covariates)
        # The curve keeps its mean, so it moves by the basis less its mean under it.
        basis_means = self.curve.means if additive else self._tilted_sums / nobs
        by_mean = scale_derivative
        if self.curve.stated_at is not None:  # it keeps its value there, and no mean
            basis_means, by_mean = self.curve.stated_at, np.zeros_like(by_mean)
        curve_sensitivity = np.outer(scale_derivative, basis_means) - basis_derivative
        bread = curve_sensitivity @ regression.inverse[q : q + self.functions.size]

        def of_rows(part: slice) -> Array:
            excess = (self.distortion[part] - (not additive)) * weights[part] / nobs
            by_curve = bread @ regression.corrected_scores(part, cov_type)
            return by_curve + by_mean[:, None] * excess

        return of_rows

    def point_derivatives(self) -> Array:
        """Differentiate the points' logs in the mean and shape: (4, POINTS, rows)."""
        assert self.undetected is not None
        return self.undetected.derivatives()

    def error_influence(
        self, by_mean: Array, by_shape: Array, cov_type: str
    ) -> Influence:
        """Make a function that gives rows' influence on some sums, by the points.

        `by_mean` holds the sums' derivatives in each row's mean, (sums, rows), and
        `by_shape` those in log sigma, nu and log delta.
        """
        regression = self._completing or self._predicting
        by_slopes = sum(
            by_mean[:, part] @ regression.data.regressors(regression.bases, part).T
            for part in short_chunks(self.data.nobs)
        )
        bread = np.c_[by_slopes, by_shape] @ regression.inverse
        return lambda part: bread @ regression.corrected_scores(part, cov_type)

    def influence_on_statistic(
        self,
        by_value: Array,
        by_errors: Array | None = None,
        cov_type: str = "HC0",
        stated_at: Array | None = None,
    ) -> Array:
        """Return each row's influence, by this step, on one statistic: (rows,).

        `by_value` is the statistic's derivative in each row's log adjusted value, and
        `by_errors`, (4, rows), in its mean, log sigma, nu and log delta. `stated_at` is
        the basis at a confounder to which the values are put back, if they are.
        """
        by_basis, total = self.functions.sums(by_value), by_value.sum()
        if stated_at is not None:
            by_basis, total = by_basis - total * stated_at, 0.0
        parts = [self.influence(by_basis[None], np.array([total]), cov_type)]
        if by_errors is not None and len(by_errors):
            by_shape = by_errors[1:].sum(axis=1)[None]
            parts.append(self.error_influence(by_errors[:1], by_shape, "HC0"))
        return np.sum([part(slice(None))[0] for part in parts], axis=0)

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
