"""The spline estimate for one basis: distortions, then least squares.

There are three steps:

1. The coefficients a, (variables, functions), solve the equations of `_likelihood`.
2. Each variable's distortion is ``exp(a' B(u) + offset)``, with the offset that gives
   it a weighted mean of 1. One that adds is ``a' B(u) + offset``, of mean 0.
3. The params are weighted least squares on the columns with their distortions removed.

A row's influence on the params is that of least squares, ``(X' W X)^-1 x_i w_i e_i``,
plus the params' derivatives in a and in the offsets times the row's influence on those.
Its influence on a is minus the inverse Hessian times its gradient. On an offset it is
``-Bbar' (its influence on a) + w_i (1 - phi_i) / n``, where phi is the distortion and
``Bbar = sum_j w_j phi_j B_j / n``.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core._basis import Basis, Refinement, is_material
from ...core._covariance import FULL_LEVERAGE, residual_scale
from ...core._dependence import mean_design_effect
from ...core._rows import Block, short_chunks
from ...core._types import UNDISTORTED, Array, FitError, Layout
from ...core._whitening import less_fit, whitening, with_constant
from ..binned._magnitudes import AnyBasis, Curves, Distortions, identified
from ._likelihood import Likelihood
from ._minimize import minimize, refine, solve_along


class Regressed(NamedTuple):
    """Least squares on the adjusted data, with the sandwich of all three steps."""

    params: Array
    # Chunks of the rows' influence, as (estimates, rows) in the order of ``joint_cov``.
    influence: Iterator[Array]
    exact: Array  # the influence on the params of rows of leverage 1, (params, rows)


class _Removed(NamedTuple):
    """Fitted distortions, and the values without them."""

    distortions: Distortions
    linear: Array  # their exponents, (variables, rows)
    adjusted: Array  # (columns, rows)


def _checked(
    values: Array,
    layout: Layout,
    weights: Array,
    basis: AnyBasis,
    functions: Array,
    a: Array,
) -> _Removed:
    """Scale the distortions of coefficients `a`, and refuse any that has diverged."""
    distortions = identified(basis, a, functions, weights, layout.adds)
    linear = a @ functions + distortions.offset[:, None]
    adjusted = layout.adjusted(values, linear)
    # A distortion of mean 1 leaves a variable's mean magnitude as it was.
    for column in set(layout.variables) - set(layout.additive):
        before, after = np.abs([values[:, column], adjusted[column]]) * weights
        # In a heavy tail one row can be most of that mean, so it may be left out.
        largest = before.argmax()
        ratios = (after.sum() - [0, after[largest]]) / (
            before.sum() - [0, before[largest]]
        )
        if not ((ratios > 1 / 2) & (ratios < 2)).any():
            name = layout.names[column]
            raise _failure(f"diverged: its distortion of {name!r} contradicts the data")
    return _Removed(distortions, linear, adjusted)


class SplineEstimate:
    """The estimate for one basis, with the state that its covariance needs.

    Undistorted predictors may change the spread of the adjusted variables, and may
    depend on the confounder. So their part is taken out of the basis, where that
    multiplies a row's call for a larger distortion.
    """

    def __init__(
        self,
        block: Block,
        layout: Layout,
        weights: Array,
        guess: Curves,
        tail_df: float,
        scale_effect: float = 1.0,
    ) -> None:
        """Fit the distortions from a `guess`, on its basis.

        `scale_effect` is the design effect that the scale was chosen with.
        """
        self.scale_effect = scale_effect
        self.block, self.layout, self.weights = block, layout, weights
        self.basis = guess.basis
        self.functions = guess.basis(block.confounder)
        centred = self.functions - (self.functions @ weights / block.nobs)[:, None]
        self.covariates = with_constant(block.values[:, layout.covariates].T, weights)
        self.instruments = centred
        if layout.covariates:
            self.instruments = less_fit(centred, self.covariates, weights)
        # When most rows lie on a plane, as with a variable that is mostly zero, the
        # Student t takes the rest for outliers, or has no minimum at all.
        zeros = max(weights @ (block.values[:, v] == 0) for v in layout.variables)
        if zeros > 0.75 * block.nobs:
            tail_df = np.inf
        try:
            self._solve(centred, guess.coefficients, tail_df)
        except FitError:
            if np.isinf(tail_df):
                raise
            self._solve(centred, guess.coefficients, np.inf)
        self.stretches = self.likelihood.stretches(self.minimum.theta)
        if layout.covariates:
            self.stretches = less_fit(self.stretches, self.covariates, weights)

    # Trial steps may overflow. The line search and the checks reject them.
    @np.errstate(all="ignore")
    def _solve(self, centred: Array, start: Array, tail_df: float) -> None:
        """Minimize the loss and adjust the rows, or raise `FitError`."""
        values, weights, layout = self.block.values, self.weights, self.layout
        try:
            self.likelihood = Likelihood(
                values, weights, layout, centred, start, tail_df
            )
            minimum = minimize(self.likelihood)
            if minimum is not None and layout.covariates:
                minimum = solve_along(self.likelihood, self.instruments, minimum)
        except np.linalg.LinAlgError:
            minimum = None
        if minimum is None:
            raise _failure("did not converge")
        self.minimum = minimum
        a = self.likelihood.split(minimum.theta)[0]
        self.distortions, self.linear, self.adjusted = _checked(
            values, layout, weights, self.basis, self.functions, a
        )

    @np.errstate(all="ignore")
    def params_near(self, rows: Array, weights: Array, basis: AnyBasis) -> Array | None:
        """Fit a resample from this fit as a start, and return its params or None."""
        values = self.block.values[rows]
        layout = self.layout
        theta = self.minimum.theta.copy()
        if not _are_alike(basis, self.basis):
            return None
        functions = basis(values[:, layout.confounder])
        centred = functions - (functions @ weights / len(weights))[:, None]
        # The same curves on the resample's knots.
        gram_inverse = np.linalg.inv((centred * weights) @ centred.T)
        a = (self.linear[:, rows] * weights) @ centred.T @ gram_inverse
        theta[: a.size] = a.ravel()
        along = None
        if layout.covariates:
            covariates = with_constant(values[:, layout.covariates].T, weights)
            along = less_fit(centred, covariates, weights)
        scaled_weights = weights * (self.block.nobs / len(rows))
        likelihood = self.likelihood.of_rows(rows, scaled_weights, centred)
        gradient = partial(likelihood.gradient, basis=along)
        found = refine(gradient, theta, self.minimum.inverse_hessian, 1e-12)
        if found is None:
            return None
        a = likelihood.split(found)[0]
        adjusted = _checked(values, layout, weights, basis, functions, a).adjusted
        exog, endog = adjusted[: layout.k], adjusted[layout.response]
        matrix = whitening(exog, weights)[0]
        if len(matrix) < layout.k:
            return None
        return matrix.T @ ((matrix @ exog) @ (endog * weights)) / len(rows)

    def lack_of_fit(self, ordered: Array) -> float:
        """Test the basis against one twice its size: a p-value, or 1 if immaterial."""
        assert isinstance(self.basis, Basis)
        finer, nobs = Refinement.of(self.basis, ordered), self.block.nobs
        if not finer.size:
            return 1.0
        block, weights = self.block, self.weights
        width = len(self.covariates) + self.basis.size + finer.size
        gram, squares = np.zeros((2, width, width))
        scores = np.zeros((len(self.stretches), width))
        for part in short_chunks(nobs):
            x = np.vstack([self.covariates[:, part], finer(block.confounder[part])])
            weighted = x * weights[part]
            gram += weighted @ x.T
            if block.weighted:
                squares += weighted @ weighted.T
            scores += self.stretches[:, part] @ weighted.T
        # Keep the directions of the finer basis that the current one lacks.
        own, extra = slice(-finer.size), np.eye(width)[-finer.size :]
        own_inverse = np.linalg.pinv(gram[own, own], hermitian=True)
        extra[:, own] = -gram[-finer.size :, own] @ own_inverse
        scores = scores @ extra.T
        scale = np.sqrt(self.stretches**2 @ weights / nobs)[:, None] + 1e-300
        standard = self.stretches / scale
        between = np.linalg.pinv((standard * weights) @ standard.T / nobs)
        within = np.linalg.pinv(extra @ (squares if block.weighted else gram) @ extra.T)
        statistic = np.trace(between @ (scores / scale) @ within @ (scores / scale).T)
        if block.sampling is not None:
            added = extra @ np.vstack([self.covariates, finer(block.confounder)])
            effect = mean_design_effect(standard * weights, added, block.sampling)
            statistic, nobs = statistic / effect, round(nobs / effect)
        if not is_material(statistic, scores.size, nobs):
            return 1.0
        return float(special.chdtrc(scores.size, max(statistic, 0.0)))

    def regress(self, cov_type: str) -> Regressed:
        """Fit least squares to the adjusted data, and find each row's influence."""
        weights, nobs, k = self.weights, self.block.nobs, self.layout.k
        exog, endog = self.adjusted[:k], self.adjusted[self.layout.response]
        matrix = whitening(exog, weights)[0] / np.sqrt(nobs)
        white = matrix @ exog
        leverage = np.einsum("ci,ci->i", white, white) * weights
        reach = matrix.T @ white
        reach *= weights
        params = reach @ endog
        params += reach @ (endog - params @ exog)
        resid = endog - params @ exog
        slopes = self._params_slopes(params, reach, resid, matrix.T @ matrix)
        exact = reach[:, leverage >= FULL_LEVERAGE]
        exact *= np.sqrt(weights @ resid**2 / (nobs - k))
        df_ratio = (nobs - (cov_type == "cluster")) / (nobs - k)
        reach *= resid * residual_scale(cov_type, leverage, df_ratio)
        return Regressed(params, self._influence(reach, slopes, cov_type), exact)

    def _params_slopes(
        self, params: Array, reach: Array, resid: Array, gram_inverse: Array
    ) -> Array:
        """Differentiate the params in the distortions' coefficients, then offsets.

        `reach`, (params, rows), is their derivative in each row's response. The result
        is (params, coefficients and offsets).
        """
        layout, k, (count, size) = self.layout, self.layout.k, self.likelihood.shape
        slopes = np.zeros((k, count, size + 1))
        owners, adds = layout.owners, layout.adds
        columns = (*range(k), layout.response)
        distorted = [c for c in columns if owners[c] != UNDISTORTED]
        for part in short_chunks(self.block.nobs):
            errors = resid[part] * self.weights[part]
            functions = np.vstack([self.functions[:, part], np.ones(len(errors))])
            for column, v in zip(distorted, owners[distorted]):
                moved = functions * (
                    layout.loading(self.block.values[part], column)
                    if adds[v]
                    else self.adjusted[column, part]
                )
                through_fit = reach[:, part] @ moved.T
                if column < k:
                    slopes[:, v] += through_fit * params[column]
                    slopes[:, v] -= np.outer(gram_inverse[column], moved @ errors)
                else:
                    slopes[:, v] -= through_fit
        return np.c_[slopes[:, :, :-1].reshape(k, -1), slopes[:, :, -1]]

    def _influence(self, own: Array, slopes: Array, cov_type: str) -> Iterator[Array]:
        """Yield chunks of influence on the params, the coefficients and the offsets.

        `own`, (params, rows), is that on the params were the distortions known, and
        `slopes` are those of `_params_slopes`.
        """
        weights, nobs, k = self.weights, self.block.nobs, self.layout.k
        (count, size), (theta, inverse, _) = self.likelihood.shape, self.minimum
        adds = self.layout.adds[:, None]
        # A curve keeps its mean, so its offset moves against the basis' mean under it.
        curves = np.exp(self.linear, out=self.linear.copy(), where=~adds)
        tilted = np.where(adds, weights, weights * curves) @ self.functions.T / nobs
        on_coefficients = -inverse[: count * size]
        by_variable = on_coefficients.reshape(count, size, -1)
        on_offsets = -np.einsum("vf,vfp->vp", tilted, by_variable)
        on_curves = np.vstack([on_coefficients, on_offsets])
        onto = np.vstack([slopes @ on_curves, on_curves])
        factor = 1.0 if cov_type == "HC0" else np.sqrt(nobs / (nobs - count * size))
        onto *= factor
        scores = self.likelihood.scores(theta, self.instruments, self.stretches)
        for part, gradients in scores:
            influence = onto @ gradients
            excess = (~adds - curves[:, part]) * (weights[part] * (factor / nobs))
            influence[-count:] += excess
            influence[:k] += slopes[:, -count:] @ excess + factor * own[:, part]
            yield influence


def _are_alike(first: AnyBasis, second: AnyBasis) -> bool:
    """Say whether two bases have one size and scale, so that their curves are close."""
    if isinstance(first, Basis) and isinstance(second, Basis):
        return first.size == second.size and first.scale.log == second.scale.log
    return first is second


def _failure(what: str) -> FitError:
    """Make the error of a spline fit that went wrong in the way that `what` says."""
    return FitError(
        f"The spline fit {what}. It needs distortions of the kind that distortion= "
        "says, variables that are not exact functions of each other, and rows across "
        "the confounder's range."
    )
