"""The calibration of a variable with values under a detection limit.

Row i has the regressors x_i, which are the covariates and then the basis functions, and
the `target` y_i: the log of its value, or of its limit if it is censored. A distortion
that adds takes no log. The error is from the sinh-arcsinh family::

    r_i = (y_i - b' x_i) / sigma
    z_i = sinh(delta asinh(r_i) - nu)        is standard normal

A row's loss is minus its log likelihood, less a constant::

    detected:  z^2 / 2 - log(1 + z^2) / 2 + log(1 + r^2) / 2 + log(sigma / delta)
    censored:  -log Phi(z)

The parameters ``theta = (b, log sigma, nu, log delta)`` minimize the weighted sum of
those, plus the penalty ``precision (nu^2 + log(delta)^2) / 2``. The *shape* is the last
three. A *score* is minus the gradient of the loss, and the *information* its Hessian.
A level of the covariates with no detected value adds a penalty on b: see `_penalty`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core._dependence import design_effects
from ...core._newton import Derivatives, newton_iterates
from ...core._rows import CHUNK, short_chunks
from ...core._types import Array, FitError
from ..curves._curve import LOG, MAGNITUDE, Bases, Curve
from ..curves._error_model import ErrorModel, family_misfit, mills_ratio
from ..curves._regression import (
    DivergenceError,
    FittedRows,
    MeansRegression,
    Regression,
    rows_spanned,
    unseen_directions,
)
from ..curves._rows import CalibrationData
from ._shortfall import shortfall
from ._undetected import truncated_scores

# The `Shortfall.size` that is warned of, and that which a better limit must get under.
_MISSTATED, _MENDED = 0.05, 0.015
_MOST_RAISES = 4
_SHAPE_PRECISIONS = (1.0, 25.0)  # the second serves if the first gives no maximum
_MOST_CENSORED = 0.3  # the share of the detected values that a better limit may cost


def _loss_in_angle(angle: Array, censored: Array) -> tuple[Array, Array, Array]:
    """Return the part of each row's loss that depends on z, and two derivatives.

    They are in the `angle`, which is ``asinh(z)``. All are (rows,).
    """
    z = np.sinh(angle)
    squared = 1 + z * z
    cosh = np.sqrt(squared)
    loss = (z * z - np.log(squared)) / 2
    first, second = z * cosh - z / cosh, squared + z * z - 1 / squared
    z, cosh = z[censored], cosh[censored]
    ratio = mills_ratio(z)
    loss[censored], first[censored] = -special.log_ndtr(z), -ratio * cosh
    second[censored] = ratio * ((z + ratio) * cosh * cosh - z)
    return loss, first, second


class RowLikelihood(NamedTuple):
    """The rows' losses, with derivatives in the mean, log sigma, nu and log delta."""

    losses: Array  # (rows,)
    scores: Array  # (4, rows)
    with_mean: Array  # the mean's row of the information, (4, rows)
    of_shape: Array  # the shape's information, as a weighted total, (3, 3)


def row_likelihood(
    errors: Array, censored: Array, shape: Array, weights: Array
) -> RowLikelihood:
    """Differentiate the rows' losses.

    `errors` are ``y - b' x``, (rows,), and `shape` is log sigma, nu and log delta.
    """
    sigma, delta, detected = np.exp(shape[0]), np.exp(shape[2]), ~censored
    r = errors / sigma
    c = 1 / np.sqrt(1 + r * r)
    stretched = delta * np.arcsinh(r)
    loss, first, second = _loss_in_angle(stretched - shape[1], censored)
    loss += detected * (shape[0] - shape[2] - np.log(c))

    # The mean and sigma act only through a = asinh(r), whose derivatives in them are
    # a_mean and a_sigma. Each by_ is a derivative of the loss in the letters after it.
    a_mean, a_sigma, cube = -c / sigma, -r * c, c * c * c
    by_a = first * delta - detected * a_sigma
    by_aa = second * delta**2 + detected * c * c
    by_a_nu, by_a_delta = -second * delta, delta * (second * stretched + first)
    scores = np.array(
        [
            -by_a * a_mean,
            -by_a * a_sigma - detected,
            first,
            detected - first * stretched,
        ]
    )
    with_mean = a_mean * np.array(
        [by_aa * a_mean, by_aa * a_sigma, by_a_nu, by_a_delta]
    )
    with_mean[0] -= by_a * r * cube / sigma**2
    with_mean[1] += by_a * cube / sigma
    upper = [
        by_aa * a_sigma**2 + by_a * r * cube,
        by_a_nu * a_sigma,
        by_a_delta * a_sigma,
        second,
        -second * stretched,
        (second * stretched + first) * stretched,
    ]
    totals = np.array([entry @ weights for entry in upper])
    of_shape = totals[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    return RowLikelihood(loss, scores, with_mean, of_shape)


def _invert(information: Array) -> Array:
    """Invert with each curvature's size, since the loss is not convex everywhere."""
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    keep = np.abs(values) > 1e-11
    vectors = vectors[:, keep] / scale[:, None]
    return vectors / np.abs(values[keep]) @ vectors.T


class CensoredRegression(Regression):
    """Weighted maximum likelihood, in which a censored row gives ``P(W < limit)``.

    `theta` ends with log sigma, nu and log delta. The last two have a normal penalty
    of this `precision`, which keeps small samples steady.

    With few detected rows for each coefficient, the likelihood may still have no
    maximum: the regression passes through some rows exactly, and their density grows
    without bound as the tails lengthen. The errors are then held close to the normal.
    """

    precision: float
    is_linear = False

    def __init__(
        self, data: CalibrationData, bases: Bases, kind: str, start: Array | None = None
    ) -> None:
        self.data, self.bases, self.kind, self.weights = data, bases, kind, data.weights
        self.target, self.censored = data.target(0, kind)
        informative = ~self.censored & (data.weights > 0)
        self._unseen = ~rows_spanned(data.covariates, informative)
        if start is None and data.nobs > 4 * CHUNK and not self.has_undetected_level:
            with suppress(FitError):  # a part's fit saves most of the iterations
                part = data.narrowed(np.arange(data.nobs) % 16 == 0)
                start = CensoredRegression(part, bases, kind).theta
        if start is None:
            filled = Regression(data, bases, kind)
            resid = np.concatenate([resid for *_, resid in filled.chunks()])
            filled.theta[0] += filled.origin[0]
            start = np.r_[filled.theta, np.log(resid.std() * 1.2 + 1e-300), 0.0, 0.0]
        for precision in _SHAPE_PRECISIONS:
            self.precision = precision
            for point in newton_iterates(self._derivatives, start, _invert):
                if point.decrement < 1e-9:
                    self.theta = point.solution
                    return
        raise DivergenceError(
            "its censored calibration did not converge. Too few values may be detected "
            "in part of the confounder's range, or many detected values are tied. "
            "Check lod=, or lower spline_df."
        )

    @classmethod
    def of_curve(cls, curve: Curve, data: CalibrationData) -> CensoredRegression:
        """Recall the fit that gave a curve, or fit again from the curve's estimates."""
        if known := data.recalled(curve.bases, curve.kind):
            return known
        model = curve.errors
        assert model is not None
        shape = np.log(model.sigma), model.nu, np.log(model.delta)
        start = np.r_[model.slopes, curve.coefficients, shape]
        return cls(data, curve.bases, curve.kind, start)

    @cached_property
    def inverse(self) -> Array:  # type: ignore[override]
        """The inverse information at the solution, which only a chosen curve needs."""
        return _invert(self._derivatives(self.theta)[2])

    @property
    def coefficients(self) -> Array:
        return self.theta[len(self.data.covariates) : -3]

    @cached_property
    def errors(self) -> ErrorModel:
        sigma, nu, delta = self.theta[-3:].tolist()
        model = ErrorModel(
            self.theta[: len(self.data.covariates)].copy(),
            float(np.exp(sigma)),
            nu,
            float(np.exp(delta)),
            float(self.censored.mean()),
            undetected_level=self.has_undetected_level,
            basis_slopes=self.coefficients.copy(),
        )
        detected = ~self.censored
        errors, weights = (self.target - self.means)[detected], self.weights[detected]
        both = np.array([errors, model.scores(errors)])
        variances = (both - (both @ weights / weights.sum())[:, None]) ** 2 @ weights
        return replace(model, spread=float(np.sqrt(variances[0] / variances[1])))

    @property
    def has_undetected_level(self) -> bool:
        """Whether some level of the covariates has no detected value."""
        return bool(self._unseen.any())

    def _derivatives(self, theta: Array) -> Derivatives:
        k, shape = len(theta) - 3, theta[-3:]
        loss, score, information = self._penalty(theta)
        for part in short_chunks(self.data.nobs):
            x, weights = self.data.regressors(self.bases, part), self.weights[part]
            losses, scores, with_mean, of_shape = row_likelihood(
                self.target[part] - theta[:k] @ x, self.censored[part], shape, weights
            )
            x_weighted = x * weights
            loss += weights @ losses
            score += np.r_[x_weighted @ scores[0], scores[1:] @ weights]
            information[:k, :k] += (x_weighted * with_mean[0]) @ x.T
            information[:k, k:] += x_weighted @ with_mean[1:].T
            information[k:, k:] += of_shape
        information[k:, :k] = information[:k, k:].T
        return loss, score, information

    def _penalty(self, theta: Array) -> Derivatives:
        """Return the penalties on the shape, and on a level with no detected value.

        That level's mean would run to minus infinity. It gets about one imaginary row,
        at the mean of its limits and with the spread of all the values.
        """
        information, centre = np.zeros((len(theta),) * 2), np.zeros(len(theta))
        information[[-2, -1], [-2, -1]] = self.precision
        if self.has_undetected_level:
            gram, anchor = self._anchor
            information[:-3, :-3], centre[:-3] = gram, anchor
        score = information @ (centre - theta)
        return float(score @ (centre - theta) / 2), score, information

    @cached_property
    def _anchor(self) -> tuple[Array, Array]:
        """The imaginary row's information, and coefficients that fit it."""
        x = self.data.regressors(self.bases, self._unseen)  # type: ignore[arg-type]
        seen = self.data.covariates[:, ~self._unseen]
        # One row for each level: the mean of its regressors, and of its limits.
        levels = unseen_directions(seen).T @ x[: len(seen)]
        levels = np.linalg.qr(levels.T)[0].T / np.sqrt(x.shape[1] / max(len(levels), 1))
        rows, limits = levels @ x.T, levels @ self.target[self._unseen]
        return rows.T @ rows / self.target.var(), np.linalg.lstsq(rows, limits, None)[0]

    @cached_property
    def _row_scores(self) -> Array:
        """Each row's scores in its mean and in the shape, (4, rows)."""
        errors, shape = self.target - self.means, self.theta[-3:]
        parts = short_chunks(self.data.nobs)
        return np.hstack(
            [
                row_likelihood(
                    errors[p], self.censored[p], shape, self.weights[p]
                ).scores
                for p in parts
            ]
        )

    def at(self, part: slice) -> FittedRows:
        """Return the regressors, the mean, and the score in the mean's units."""
        x = self.data.regressors(self.bases, part)
        resid = self._row_scores[0, part] * self._score_unit
        return FittedRows(x, self.means[part], resid)

    @cached_property
    def _score_unit(self) -> float:
        """What turns a row's score into the units of the mean."""
        return float(self.data.nobs / (self.weights @ self._row_scores[0] ** 2))

    @cached_property
    def means(self) -> Array:
        """Each row's ``b' x``."""
        functions = self.data.basis_values(self.bases)
        slopes = self.theta[: len(self.data.covariates)]
        return slopes @ self.data.covariates + functions.combined(self.coefficients)

    def scores(self, part: slice) -> tuple[Array, Array]:
        x = self.data.regressors(self.bases, part)
        scores = self._row_scores[:, part] * self.weights[part]
        return x, np.vstack([x * scores[0], scores[1:]])


class WithinCensoredRegression(MeansRegression, CensoredRegression):
    """The same for a curve within people, since a censored value has no difference."""


def checked_errors(regression: Regression) -> ErrorModel:
    """Return a regression's error model, with how far it misses the data."""
    model, data = regression.errors, regression.data
    if not isinstance(regression, CensoredRegression):
        return model
    scores = model.scores(regression.target - regression.means)
    worth = data.nobs**2 / (data.weights @ data.weights)
    if data.units is not None:
        signs = np.sign(scores - np.median(scores)) * data.weights
        worth /= design_effects((signs - signs.mean())[None], data.units)[0]
    misfit = family_misfit(scores, regression.censored, data.weights, worth)
    return replace(
        model,
        misfit=misfit,
        bounded=_share_bounded(regression, scores),
        misstated=_misstated(regression, scores, data.weights * (worth / data.nobs)),
    )


def _share_bounded(regression: CensoredRegression, scores: Array) -> float:
    """Return the share of rows whose median under the limit is held up by the bound."""
    model, rows = regression.errors, np.flatnonzero(regression.censored)
    limits = regression.target[rows] - regression.means[rows]
    medians = truncated_scores(scores[rows], 0.0, 1.0, np.array(0.5))
    held = model.errors(medians) < model.lowest_errors(medians, limits, scores[rows])
    return float(regression.weights[rows] @ held / regression.data.nobs)


def _misstated(
    regression: CensoredRegression, scores: Array, weights: Array
) -> tuple[float, float, float] | None:
    """Check the limits, and return `ErrorModel.misstated`.

    A fit to wrong limits hides part of the gap, so they are raised and the fit is
    repeated until little is left. If that fails, or would censor many detected values,
    a higher limit is not what explains the gap.
    """
    fit, data, raised = regression, regression.data, None
    in_units = np.exp if fit.kind == LOG else np.asarray
    stated = in_units(fit.target[fit.censored])
    ends = float(stated.min()), float(stated.max())
    for _ in range(_MOST_RAISES + 1):
        found = shortfall(
            fit.errors, fit.target, fit.censored, fit.means, scores, weights
        )
        if found.size < (_MISSTATED if raised is None else _MENDED):
            return None if raised is None else (raised, *ends)
        raised = float(in_units(found.cut))
        under = fit.censored | (fit.target < found.cut)
        if under[~regression.censored].mean() > _MOST_CENSORED:
            break
        limits = np.where(under, in_units(np.maximum(fit.target, found.cut)), np.nan)
        try:
            fit = CensoredRegression(
                replace(data, limits=(limits,)), fit.bases, fit.kind
            )
        except ValueError:
            break
        scores = fit.errors.scores(fit.target - fit.means)
    return np.nan, *ends


def regression_of(data: CalibrationData, bases: Bases, kind: str) -> Regression:
    """Fit the one variable of `data` by the regression that suits it."""
    if data.is_censored(0):
        censored = WithinCensoredRegression if data.within else CensoredRegression
        return censored(data, bases, kind)
    needs_means = data.is_partly_within(0) or (data.within and kind == MAGNITUDE)
    return (MeansRegression if needs_means else Regression)(data, bases, kind)


def across_people(
    regression: Regression, data: CalibrationData, kind: str
) -> Regression:
    """Return the regression on `data` that predicts its values, and gives their errors.

    That is the curve's own `regression`, unless the curve is one within people.
    """
    if not data.within:
        return regression
    return regression_of(replace(data, within=False), regression.bases, kind)
