"""A random intercept for a normal response that is censored on the left.

In the notation of `_mixed`, a row's error over its SD is ``t = theta @ T - ratio * z``.
Here z is the group's standard normal intercept, and ``D = ratio^2``. The parameters are
theta and then the ratio. The loss is the negative log likelihood plus REML's term,
``log |X' V^-1 X / scale| / 2``, so that with nothing censored the fit is REML's.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import optimize, sparse, special

from ..._messages import some
from ...core._newton import Derivatives
from ...core._types import Array, FitError
from ._mixed import GLSProducts, GroupQR, Mixed, RowTerms, minimize
from ._solver import SeparationError

_NODES = 28
_TAIL = 24.0  # the fall in a log density beyond which nothing is left to integrate


class _Posterior:
    """The distribution of each group's z given its rows, on adaptive nodes.

    `z` and its `probabilities` are (groups, nodes). `scores`, (parameters, groups,
    nodes), are those were z known, less their posterior `mean_scores`.
    """

    def __init__(self, model: CensoredMixed, parameters: Array) -> None:
        self.groups, self.censored = model.groups, np.flatnonzero(model.censored)
        self.members, self.columns = model._members, model._columns
        self.resid, ratio = parameters[:-1] @ self.columns, parameters[-1]
        nodes, widths = self._quadrature(abs(ratio))
        self.z = z = np.copysign(1, ratio) * nodes
        logs, self.slopes, self.curvatures = self._rows_at(ratio * z)
        logs = self.members @ logs - z**2 / 2 + np.log(widths)
        self.log_likelihoods = special.logsumexp(logs, axis=1)
        self.probabilities = np.exp(logs - self.log_likelihoods[:, None])
        of_theta = [self.members.multiply(x) @ self.slopes for x in self.columns]
        self.scores = np.array([*of_theta, -z * (self.members @ self.slopes)])
        self.mean_scores = np.einsum("pgk,gk->pg", self.scores, self.probabilities)
        self.scores -= self.mean_scores[..., None]

    def _rows_at(self, intercepts: Array) -> tuple[Array, Array, Array]:
        """Return the rows' log likelihoods and two derivatives in t, (rows, nodes)."""
        slopes = intercepts[self.groups] - self.resid[:, None]
        logs, curvatures = -0.5 * slopes**2, np.full(slopes.shape, -1.0)
        t = -slopes[self.censored]
        log_cdf = special.log_ndtr(t)
        mills = np.exp(-0.5 * t**2 - log_cdf) / np.sqrt(2 * np.pi)
        logs[self.censored], slopes[self.censored] = log_cdf, mills
        curvatures[self.censored] = (-mills * (mills + t)).clip(-1, 0)
        return logs, slopes, curvatures

    def _log_density(self, ratio: float, z: Array) -> tuple[Array, Array, Array]:
        """Return z's log density, its slope and its precision, each shaped like z."""
        logs, slopes, curvatures = (self.members @ x for x in self._rows_at(ratio * z))
        return logs - z**2 / 2, -z - ratio * slopes, 1 - ratio**2 * curvatures

    def _quadrature(self, ratio: float) -> tuple[Array, Array]:
        """Return the nodes of a trapezoid rule, and their widths, (groups, nodes).

        With no detected row, z has its prior, cut off steeply above. Gauss-Hermite
        quadrature misses that, so the nodes are crowded towards the steep side.
        """
        mode = np.zeros((self.members.shape[0], 1))
        for _ in range(100):  # Newton's method, here and for the ends of the range
            peak, slope, precision = self._log_density(ratio, mode)
            mode += slope / precision
            if not (slope**2 / precision).max() > 1e-4:  # NaN also stops it
                break
        ends = mode + np.sqrt(2 * _TAIL / precision) * [-1, 1]
        for _ in range(100):
            height, slope, _ = self._log_density(ratio, ends)
            ends -= (height - peak + _TAIL) / slope
            if not np.abs(height - peak + _TAIL).max() > 0.5:
                break
        # The nodes are ``centre + spread * sinh(u)``, for evenly spaced u.
        spread = -_TAIL / slope[:, 1:]
        centre = ends[:, 1:] - 2 * spread
        lowest, highest = np.hsplit(np.arcsinh((ends - centre) / spread), 2)
        step = (highest - lowest) / _NODES
        u = lowest + step * (np.arange(_NODES) + 0.5)
        return centre + spread * np.sinh(u), step * spread * np.cosh(u)

    def row_means(self, of_rows: Array, of_groups: Array | float = 1.0) -> Array:
        """Average a product of (rows, nodes) and (groups, nodes) over z, to (rows,)."""
        weights = self.probabilities * of_groups
        return np.einsum("rk,rk->r", of_rows, weights[self.groups])

    def score_slopes(self) -> Array:
        """Average the slope in t of each row's score over z, (parameters, rows)."""
        of_theta = self.columns * self.row_means(self.curvatures)
        return np.vstack([of_theta, -self.row_means(self.curvatures, self.z)])


class CensoredMixed(Mixed):
    """A random intercept model, whose `endog` holds the limit in `censored` rows."""

    def __init__(
        self,
        groups: Array,
        censored: Array,
        names: Sequence[str],
        exog: Array,
        endog: Array,
        weights: Array,
        near: CensoredMixed | None = None,
    ) -> None:
        self.groups, self.censored, self.names = groups, censored, names
        self._unchanged = groups, censored, names
        self.exog, self.endog, self.weights = exog, endog, weights
        self.random = np.ones((1, len(endog)))
        self._detected = ~censored & (weights > 0)
        if not self._detected.any():
            raise FitError("The response is not detected in any of the rows used.")
        self._standardize()
        self._check_separation()
        self._check_detected()
        places = groups, np.arange(len(groups))
        self._members = sparse.csr_array((1.0 * (weights > 0), places))  # sums by group
        if near:
            shift = np.linalg.solve(self.whitening.T, self._ols - near.params)
            theta, root = np.append(shift, self._unit) / near._sigma, near._root
        else:
            root = self._reml(np.eye(1))[0]
            theta = GLSProducts(self._qr, root**2).theta(self._df)
        # A search could never leave a variance of exactly zero.
        start = np.append(theta, np.hypot(root.item(), 0.1))
        found, iterations = minimize(self._derivatives, start, 1e-6)
        found[-1] = abs(found[-1]) if abs(found[-1]) > 1e-5 else 0.0
        cov = np.linalg.inv(self._derivatives(found)[2])
        self._keep_fit(found[:-1], cov, found[-1:, None], iterations)

    def _check_detected(self) -> None:
        """Refuse detected rows that leave the scale at 0, or the ratio infinite."""
        seen = 1.0 * self._detected
        qr = GroupQR(self.groups, self._qr.copies, seen[None], self._columns * seen)
        squares_within = np.linalg.eigvalsh(self._qr.within[:-1, :-1])
        constant_terms = np.sum(squares_within < 1e-12 * self._df)
        few_groups = qr.copies @ (qr.r.ravel() > 0) <= constant_terms
        if few_groups or qr.within_residual() < 1e-12 * self._df:
            raise FitError(
                f"The response is detected in {self._detected.sum()} rows, of "
                f"{np.count_nonzero(qr.r)} groups, which is too few to estimate the "
                f"variance {'between' if few_groups else 'within'} groups. Remove some "
                "terms, or model whether it is detected with car.logit."
            )

    def _check_separation(self) -> None:
        """Refuse params that can lower censored rows without moving any other."""
        seen = self._columns[:-1, self._detected]
        values, vectors = np.linalg.eigh(seen @ seen.T)
        if not (free := vectors[:, values < 1e-13 * self.nobs]).size:
            return
        moves = self._columns[:-1, ~self._detected].T @ free
        zeros = np.zeros(len(moves))
        lowest = optimize.linprog(moves.sum(axis=0), moves, zeros, bounds=(-1, 1))
        if lowest.success and lowest.fun < -1e-3:
            sizes = np.abs(free @ lowest.x @ self.whitening) * self.exog.std(axis=1)
            names = some(np.array(self.names, object)[sizes >= 0.1 * sizes.max()])
            raise SeparationError(
                f"The response is never detected at some level of {names}, so the "
                "estimate is infinite. Pool levels, or remove the term."
            )

    def _derivatives(self, parameters: Array) -> Derivatives:
        """Return the loss, the score, and the information by Louis's formula."""
        posterior, copies = _Posterior(self, parameters), self._qr.copies
        loss = -posterior.log_likelihoods @ copies
        score = posterior.mean_scores @ copies
        # The information were z known, less the variance of the score over z.
        for_theta = -(posterior.score_slopes() * self._copies) @ self._columns.T
        on_ratio = -posterior.row_means(posterior.curvatures, posterior.z**2)
        for_ratio = np.append(for_theta[-1], on_ratio @ self._copies)
        information = np.column_stack([for_theta, for_ratio])
        weighted = posterior.scores * (posterior.probabilities * copies[:, None])
        information -= np.tensordot(weighted, posterior.scores, ((1, 2), (1, 2)))
        # Each detected row's density has a factor 1 / SD, and REML takes back p.
        p, (inverse_sd, ratio) = len(self.exog), parameters[-2:]
        df = self._copies @ self._detected - p
        gls = GLSProducts(self._qr, np.full((1, 1), ratio**2))
        log_det, slope, curvature = (part.item() for part in gls.log_det(p))
        loss += log_det / 2 - df * np.log(inverse_sd)
        score[-2:] += df / inverse_sd, -ratio * slope
        information[-2, -2] += df / inverse_sd**2
        information[-1, -1] += slope + 2 * ratio**2 * curvature
        return loss, score, information

    def random_effects(self) -> Array:
        """Return the intercepts' posterior means, (groups, 1)."""
        posterior = self._posterior
        means = np.sum(posterior.z * posterior.probabilities, axis=1, keepdims=True)
        return np.sqrt(self.cov_re) * means

    @cached_property
    def _posterior(self) -> _Posterior:
        """The distribution of the groups' intercepts, at the fit."""
        return _Posterior(self, np.append(self._theta, self._root))

    @cached_property
    def _gls(self) -> GLSProducts:  # type: ignore[override]
        """The products of a linear model whose rows count by their information."""
        shares = -self._posterior.row_means(self._posterior.curvatures).clip(max=-1e-8)
        roots = np.sqrt(shares) * (self.weights > 0)
        qr = GroupQR(self.groups, self._qr.copies, roots[None], self._columns * roots)
        return GLSProducts(qr, self._root**2)

    @cached_property
    def cov_noise(self) -> Array:
        """The noise in `inverse`, (2, p, p), whose slope in D is that of `_gls`."""
        of_inverse_sd, of_ratio = np.linalg.cholesky(self._cov[-2:, -2:])
        of_d = 2 * self._root * of_ratio[:, None, None]
        of_log_scale = -2 * of_inverse_sd / self._theta[-1]
        return self._cov_noise(self._gls, of_d, of_log_scale)

    @cached_property
    def _row_terms(self) -> RowTerms:
        """The rows' derivatives, as posterior means."""
        posterior = self._posterior
        slopes = posterior.row_means(posterior.slopes)
        of_ratio = -posterior.row_means(posterior.slopes, posterior.z)
        scores = np.vstack([slopes * self._columns, of_ratio])
        scores[-2] += self._detected / self._theta[-1]
        # Each row takes an equal share of REML's term, so that the scores sum to zero.
        scores -= np.average(scores, axis=1, weights=self._copies)[:, None]
        # A row that moves also moves its group's posterior.
        through_z = [posterior.row_means(posterior.slopes, s) for s in posterior.scores]
        return RowTerms(slopes, scores, posterior.score_slopes() + through_z)
