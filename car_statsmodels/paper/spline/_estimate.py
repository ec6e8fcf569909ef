"""The spline estimate for one basis: distortions, then least squares."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from ...core._basis import Basis, Refinement, is_material
from ...core._covariance import FULL_LEVERAGE, residual_scale
from ...core._dependence import mean_design_effect
from ...core._rows import Block, chunks
from ...core._types import UNDISTORTED, Array, FitError, Layout
from ...core._whitening import less_fit, whitening, with_constant
from ..binned._magnitudes import Curves, Distortions, identified
from ._likelihood import Likelihood
from ._minimize import minimize, refine, solve_along


def _covariates(values: Array, layout: Layout, weights: Array) -> Array:
    return with_constant(values[:, layout.covariates].T, weights)


def _checked(
    values: Array,
    layout: Layout,
    weights: Array,
    basis: Basis,
    functions: Array,
    a: Array,
) -> tuple[Distortions, Array, Array]:
    """The distortions, their exponents in the rows, and the adjusted values."""
    distortions = identified(basis, a, functions, weights, layout.adds)
    linear = a @ functions + distortions.offset[:, None]
    adjusted = layout.adjusted(values, linear)
    # A distortion of mean 1 leaves a variable's mean magnitude as it was.
    for column in set(layout.variables) - set(layout.additive):
        if (
            not 1 / 2
            < np.abs(adjusted[column]) @ weights / (np.abs(values[:, column]) @ weights)
            < 2
        ):
            name = layout.names[column]
            raise _failure(f"diverged: its distortion of {name!r} contradicts the data")
    return distortions, linear, adjusted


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
        """`scale_effect` is the design effect that the scale was chosen with."""
        self.scale_effect = scale_effect
        self.block, self.layout, self.weights = block, layout, weights
        self.basis = guess.basis
        self.functions = guess.basis(block.confounder)
        centred = self.functions - (self.functions @ weights / block.nobs)[:, None]
        self.covariates = _covariates(block.values, layout, weights)
        self.instruments = (
            less_fit(centred, self.covariates, weights)
            if layout.covariates
            else centred
        )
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
    def params_near(self, rows: Array, weights: Array, basis: Basis) -> Array | None:
        """The params of a resample, from this fit as a start. None if that fails."""
        values = self.block.values[rows]
        layout = self.layout
        theta = self.minimum.theta.copy()
        if basis.size != self.basis.size or basis.scale.log != self.basis.scale.log:
            return None
        functions = basis(values[:, layout.confounder])
        centred = functions - (functions @ weights / len(weights))[:, None]
        # The same curves on the resample's knots.
        a = (
            (self.linear[:, rows] * weights)
            @ centred.T
            @ np.linalg.inv((centred * weights) @ centred.T)
        )
        theta[: a.size] = a.ravel()
        along = (
            less_fit(centred, _covariates(values, layout, weights), weights)
            if layout.covariates
            else None
        )
        likelihood = self.likelihood.of_rows(
            rows, weights * (self.block.nobs / len(rows)), centred
        )
        found = refine(
            partial(likelihood.gradient, basis=along),
            theta,
            self.minimum.inverse_hessian,
            1e-12,
        )
        if found is None:
            return None
        adjusted = _checked(
            values, layout, weights, basis, functions, likelihood.split(found)[0]
        )[2]
        matrix = whitening(adjusted[: layout.k], weights)[0]
        if len(matrix) < layout.k:
            return None
        return (
            matrix.T
            @ ((matrix @ adjusted[: layout.k]) @ (adjusted[layout.response] * weights))
            / len(rows)
        )

    def lack_of_fit(self, ordered: Array) -> float:
        """The p-value of a score test against a basis of twice the size, or 1."""
        finer, nobs = Refinement.of(self.basis, ordered), self.block.nobs
        if not finer.size:
            return 1.0
        width = len(self.covariates) + self.basis.size + finer.size
        (gram, squares) = np.zeros((2, width, width))
        scores = np.zeros((len(self.stretches), width))
        for part in chunks(nobs):
            x = np.vstack(
                [self.covariates[:, part], finer(self.block.confounder[part])]
            )
            weighted = x * self.weights[part]
            gram += weighted @ x.T
            if self.block.weighted:
                squares += weighted @ weighted.T
            scores += self.stretches[:, part] @ weighted.T
        # Keep the directions of the finer basis that the current one lacks.
        own, extra = slice(-finer.size), np.eye(width)[-finer.size :]
        extra[:, own] = -gram[-finer.size :, own] @ np.linalg.pinv(
            gram[own, own], hermitian=True
        )
        scores = scores @ extra.T
        scale = np.sqrt(self.stretches**2 @ self.weights / nobs)[:, None] + 1e-300
        standard = self.stretches / scale
        between = np.linalg.pinv((standard * self.weights) @ standard.T / nobs)
        within = np.linalg.pinv(
            extra @ (squares if self.block.weighted else gram) @ extra.T
        )
        statistic = np.trace(between @ (scores / scale) @ within @ (scores / scale).T)
        if self.block.sampling is not None:
            added = extra @ np.vstack([self.covariates, finer(self.block.confounder)])
            effect = mean_design_effect(
                standard * self.weights, added, self.block.sampling
            )
            statistic, nobs = statistic / effect, round(nobs / effect)
        if not is_material(statistic, scores.size, nobs):
            return 1.0
        return float(special.chdtrc(scores.size, max(statistic, 0.0)))

    def regress(self, cov_type: str) -> tuple[Array, Array, Array, int]:
        """Least squares on the adjusted data, and the sandwich of all three steps.

        Returns the params; each row's influence, in the order of ``joint_cov``;
        the covariance due to rows of leverage 1; and their number.
        """
        layout = self.layout
        weights = self.weights
        nobs = self.block.nobs
        k = self.layout.k
        exog, endog = self.adjusted[:k], self.adjusted[layout.response]
        matrix = whitening(exog, weights)[0] / np.sqrt(nobs)
        white = matrix @ exog
        leverage = np.einsum("ci,ci->i", white, white) * weights
        reach = matrix.T @ white
        reach *= weights
        params = reach @ endog
        params += reach @ (endog - params @ exog)
        resid = endog - params @ exog

        count, size = self.likelihood.shape
        theta, inverse, _ = self.minimum
        influence = np.empty((k + count * size + count, nobs))
        on_coefficients, on_offsets = influence[k:-count], influence[-count:]
        on_coefficients[:] = self.likelihood.scores(
            theta, -inverse[: count * size], self.instruments, self.stretches
        )
        # A curve keeps its mean, so its offset moves against the basis' mean under it.
        for v, adds in enumerate(layout.adds):
            curve = self.linear[v] if adds else np.exp(self.linear[v])
            tilted = self.functions @ (weights if adds else weights * curve) / nobs
            on_offsets[v] = ((not adds) - curve) * weights / nobs
            on_offsets[v] -= tilted @ on_coefficients[v * size : (v + 1) * size]

        # The derivative of the params in each distortion's coefficients and offset.
        slopes = np.zeros((k, count, size + 1))
        functions = np.vstack([self.functions, np.ones(nobs)])
        gram_inverse = matrix.T @ matrix
        for column in (*range(k), layout.response):
            v = layout.owners[column]
            if v == UNDISTORTED:
                continue
            moves = (
                layout.loading(self.block.values, column)
                if layout.adds[v]
                else self.adjusted[column]
            )
            moved = functions * moves
            slopes[:, v] += reach @ moved.T * (params[column] if column < k else -1)
            if column < k:
                slopes[:, v] -= np.outer(
                    gram_inverse[column], moved @ (resid * weights)
                )
        influence[:k] = (
            np.c_[slopes[:, :, :-1].reshape(k, -1), slopes[:, :, -1]] @ influence[k:]
        )

        df_ratio = (nobs - (cov_type == "cluster")) / (nobs - k)
        influence[:k] += reach * (resid * residual_scale(cov_type, leverage, df_ratio))
        if cov_type != "HC0":
            influence *= np.sqrt(nobs / (nobs - count * size))
        exact = reach[:, leverage >= FULL_LEVERAGE]
        variance = weights @ resid**2 / (nobs - k)
        return params, influence, variance * exact @ exact.T, exact.shape[1]


def _failure(what: str) -> FitError:
    return FitError(
        f"The spline fit {what}. It needs distortions of the kind that distortion= "
        "says, variables that are not exact functions of each other, and rows across "
        "the confounder's range. Use method='detrended' or car.ols, or try another "
        "spline_df."
    )
