"""The spline estimate for one basis: distortions, then least squares."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._covariance import FULL_LEVERAGE, residual_scale
from .._rows import Block
from .._types import UNDISTORTED, Array, FitError, Layout
from ..curves._basis import natural_basis, orthonormal
from ..curves._magnitudes import Curves, with_mean_one
from ._likelihood import Likelihood
from ._newton import minimize


def by_column(curves: Array, owners: Array) -> Array:
    """Each column's distortion, which is 1 for the undistorted."""
    return np.where(owners[:, None] == UNDISTORTED, 1.0, curves[owners])


class SplineEstimate:
    """The estimate for one basis, with the state that its covariance needs."""

    def __init__(
        self,
        block: Block,
        layout: Layout,
        weights: Array,
        guess: Curves,
        tail_df: float,
    ) -> None:
        self.block, self.layout, self.weights = block, layout, weights
        self.basis = guess.basis
        self.functions = guess.basis(block.confounder)
        centred = self.functions - (self.functions @ weights / block.nobs)[:, None]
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

    # Trial steps may overflow. The line search and the checks reject them.
    @np.errstate(all="ignore")
    def _solve(self, centred: Array, start: Array, tail_df: float) -> None:
        values, weights, layout = self.block.values, self.weights, self.layout
        try:
            self.likelihood = Likelihood(
                values, weights, layout, centred, start, tail_df
            )
            minimum = minimize(self.likelihood)
        except np.linalg.LinAlgError:
            minimum = None
        if minimum is None:
            raise _failure("did not converge")
        self.minimum = minimum
        coefficients = self.likelihood.split(minimum.theta)[0]
        self.distortions = with_mean_one(
            self.basis, coefficients, self.functions, weights
        )
        logs = coefficients @ self.functions + self.distortions.offset[:, None]
        self.curves = np.exp(logs)

        # A distortion of mean 1 leaves a variable's mean magnitude as it was.
        observed = np.abs(values.T[layout.variables])
        change = (observed / self.curves) @ weights / (observed @ weights)
        wrong = ~((change > 1 / 2) & (change < 2))
        if wrong.any():
            name = layout.names[layout.variables[wrong.argmax()]]
            raise _failure(f"diverged: its distortion of {name!r} contradicts the data")

    def lack_of_fit(self, ordered: Array) -> float:
        """The p-value of a score test against a basis of twice the size, or 1."""
        weights, basis = self.weights, self.basis
        finer = natural_basis(ordered, basis.scale, 2 * basis.size)
        if finer.size <= basis.size:
            return 1.0
        extra = orthonormal(finer(self.block.confounder), weights)
        current = orthonormal(self.functions, weights)
        # Keep the directions of the finer basis that the current one lacks.
        overlap = (extra * weights) @ current.T / len(weights)
        extra = np.linalg.svd(overlap)[0][:, len(current) :].T @ extra * weights
        stretches = self.likelihood.stretches(self.minimum.theta)
        scores = stretches @ extra.T
        between = np.linalg.pinv((stretches * weights) @ stretches.T / len(weights))
        within = np.linalg.pinv(extra @ extra.T)
        statistic = np.trace(between @ scores @ within @ scores.T)
        # A misfit biases the estimates by about its statistic over sqrt(n) standard
        # errors. Very large samples detect misfits that do not matter.
        if statistic - scores.size < 0.1 * np.sqrt(len(weights)):
            return 1.0
        return float(special.chdtrc(scores.size, max(statistic, 0.0)))

    def regress(self, cov_type: str) -> tuple[Array, Array, Array, int]:
        """Least squares on the adjusted data, and the sandwich of all three steps.

        Returns the params; each row's influence, in the order of ``joint_cov``;
        the covariance due to rows of leverage 1; and their number.
        """
        layout, weights, nobs = self.layout, self.weights, self.block.nobs
        k, owners = layout.k, layout.owners[: layout.k]
        phi, psi = by_column(self.curves, owners), self.curves[-1]
        exog = self.block.values.T[:k] / phi
        endog = self.block.values[:, layout.response] / psi
        root = np.sqrt(weights)
        q, r = np.linalg.qr((exog * root).T)
        r_inverse = np.linalg.inv(r)
        reach = r_inverse @ q.T * root
        params = reach @ endog
        resid = endog - params @ exog

        # The derivative of the params in each distortion's coefficients. A curve
        # keeps mean 1, so its log moves by the basis less its mean under the curve.
        count, size = self.likelihood.shape
        tilted = (self.curves * weights) @ self.functions.T / nobs
        slopes = np.zeros((k, len(self.minimum.theta)))
        for v in range(count):
            own = exog * (owners == v)[:, None]
            if v == count - 1:
                in_log = -reach * endog
            else:
                direct = r_inverse @ (r_inverse.T @ (own * resid * weights))
                in_log = reach * (params @ own) - direct
            moved = self.functions - tilted[v, :, None]
            slopes[:, v * size : (v + 1) * size] = in_log @ moved.T

        onto = np.vstack([slopes, np.eye(count * size, slopes.shape[1])])
        theta, inverse_hessian, _ = self.minimum
        through_fit = self.likelihood.scores(theta, -onto @ inverse_hessian)
        on_coefficients = through_fit[k:].reshape(count, size, nobs)
        on_offsets = (1 - self.curves) * weights / nobs
        on_offsets -= np.einsum("vm,vmi->vi", tilted, on_coefficients)
        influence = np.vstack([through_fit, on_offsets])

        leverage = np.einsum("ic,ic->i", q, q)
        df_ratio = (nobs - (cov_type == "cluster")) / (nobs - k)
        influence[:k] += reach * (resid * residual_scale(cov_type, leverage, df_ratio))
        influence[:k] += params[:, None] * (psi - phi) * weights / nobs
        if cov_type != "HC0":
            influence *= np.sqrt(nobs / (nobs - count * size))
        exact = reach[:, leverage >= FULL_LEVERAGE]
        variance = weights @ resid**2 / (nobs - k)
        return params, influence, variance * exact @ exact.T, exact.shape[1]


def _failure(what: str) -> FitError:
    return FitError(
        f"The spline fit {what}. It needs distortions that multiply, variables that "
        "are not exact functions of each other, and rows across the confounder's "
        "range. Use method='detrended', or try another spline_df."
    )
