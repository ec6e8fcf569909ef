"""A mixed model for a normal response that is censored on the left.

It has a random intercept, and at most one random slope. In the notation of `_mixed`,
the parameters are theta and then the lower triangle of D's Cholesky factor. The loss is
the negative log likelihood, which `_mixed_posterior` integrates, plus REML's term,
``log |X' V^-1 X / scale| / 2``. So with nothing censored the fit is REML's.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._messages import some
from ...core._newton import Derivatives
from ...core._types import Array, FitError
from ._mixed import (
    GLSProducts,
    GroupQR,
    Mixed,
    RowTerms,
    in_triangle,
    independent_errors,
    minimize,
    off_boundary,
)
from ._mixed_posterior import Block, Posterior, blocks_of
from ._solver import SeparationError


class _Means(NamedTuple):
    """Means over the random effects, given the rows, at the fit."""

    terms: RowTerms
    shares: Array  # of a detected row's information that each row has, (rows,)
    effects: Array  # z, (groups, q)


class CensoredMixed(Mixed):
    """A mixed model whose `endog` holds the limit in `censored` rows."""

    def __init__(
        self,
        groups: Array,
        random: Array,
        censored: Array,
        names: Sequence[str],
        exog: Array,
        endog: Array,
        weights: Array,
        near: CensoredMixed | None = None,
    ) -> None:
        self._unchanged = groups, random, censored, names
        self.groups, self.random, self.censored, self.names = self._unchanged
        self.exog, self.endog, self.weights = exog, endog, weights
        self._detected = ~censored & (weights > 0)
        if not self._detected.any():
            raise FitError("The response is not detected in any of the rows used.")
        self._standardize()
        self._check_separation()
        self._check_detected()
        self._blocks = list(
            blocks_of(groups, weights > 0, censored, self._columns, self._z)
        )
        start = self._start(near)
        found, iterations = minimize(self._derivatives, start, 1e-6, noise=0.01)
        triangle = found[len(exog) + 1 :]
        triangle[np.abs(triangle) < 1e-5] = 0.0
        self._loss, _, information = self._derivatives(found)
        errors = independent_errors(information)
        theta, root = self._split(found)
        self._keep_fit(theta, errors @ errors.T, root, iterations)

    def restricted_loss(self) -> float:
        return self._loss

    def response_spreads(self) -> Array:
        by_effects = np.sum(self.random * (self.cov_re @ self.random), axis=0)
        return np.sqrt(self.scale + by_effects)

    def _start(self, near: CensoredMixed | None) -> Array:
        """Return parameters to start from: another fit's, or REML's at the limits."""
        if near:
            shift = np.linalg.solve(self.whitening.T, self._ols - near.params)
            theta = np.append(shift, self._unit) / near._sigma
            root = self._root_near(near)
        else:
            root = self._reml(np.eye(len(self.random)))[0]
            theta = GLSProducts(self._qr, root @ root.T).theta(self._df)
            root = off_boundary(root)
        return np.append(theta, np.tensordot(self._basis, root))

    def _split(self, parameters: Array) -> tuple[Array, Array]:
        """Return theta, (p + 1,), and D's Cholesky factor, (q, q)."""
        theta, triangle = np.split(parameters, [len(self.exog) + 1])
        return theta, np.tensordot(triangle, self._basis, 1)

    def _posteriors(
        self, theta: Array, root: Array
    ) -> Iterator[tuple[Block, Posterior]]:
        """Yield each block of groups, with the distribution of its random effects."""
        return ((block, Posterior(block, theta, root)) for block in self._blocks)

    def _check_detected(self) -> None:
        """Refuse detected rows that leave the scale at 0, or D infinite."""
        seen = 1.0 * self._detected
        qr = GroupQR(self.groups, self._qr.copies, self._z * seen, self._columns * seen)
        squares_within = np.linalg.eigvalsh(self._qr.within[:-1, :-1])
        constant_terms = np.sum(squares_within < 1e-12 * self._df)
        has_detected = np.bincount(self.groups, seen) > 0
        few_groups = qr.copies @ has_detected <= constant_terms
        if few_groups or qr.within_residual() < 1e-12 * self._df:
            raise FitError(
                f"The response is detected in {self._detected.sum()} rows, of "
                f"{has_detected.sum()} groups, which is too few to estimate the "
                f"variance {'between' if few_groups else 'within'} groups. Remove some "
                "terms or the random slope, or model whether it is detected with "
                "car.logit."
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
        """Return the loss, the score, and the information."""
        (theta, root), p, size = (
            self._split(parameters),
            len(self.exog),
            len(parameters),
        )
        loss, score, information = 0.0, np.zeros(size), np.zeros((size, size))
        for block, posterior in self._posteriors(theta, root):
            copies = self._qr.copies[block.groups]
            loss -= posterior.log_likelihoods @ copies
            score += copies @ posterior.mean_scores
            information += posterior.information(copies)
        # Each detected row's density has a factor 1 / SD, and REML takes back p.
        df, inverse_sd = self._copies @ self._detected - p, theta[-1]
        log_det, *in_d = GLSProducts(self._qr, root @ root.T).log_det(p)
        slope, curvature = in_triangle(root, *in_d)
        loss += log_det / 2 - df * np.log(inverse_sd)
        score[p:] += df / inverse_sd, *-slope / 2
        information[p, p] += df / inverse_sd**2
        information[p + 1 :, p + 1 :] += curvature / 2
        return loss, score, information

    @cached_property
    def _means(self) -> _Means:
        """Average over the random effects, and put the blocks' rows back in order."""
        nobs, p = len(self.endog), len(self.exog)
        slopes, curvatures = np.zeros((2, nobs))
        scores, score_slopes = np.zeros((2, len(self._cov), nobs))
        effects = np.zeros((len(self._sizes), len(self.random)))
        for block, posterior in self._posteriors(self._theta, self._root):
            effects[block.groups] = posterior.effects()
            targets = slopes, scores, score_slopes, curvatures
            for target, values in zip(targets, posterior.row_terms()):
                target[..., block.rows] = values[block.present].T
        scores[p] += self._detected / self._theta[-1]
        # Each row takes an equal share of REML's term, so that the scores sum to zero.
        scores -= np.average(scores, axis=1, weights=self._copies)[:, None]
        return _Means(RowTerms(slopes, scores, score_slopes), -curvatures, effects)

    @property
    def _row_terms(self) -> RowTerms:
        """The rows' derivatives, as posterior means."""
        return self._means.terms

    def random_effects(self) -> Array:
        """Return the random effects' posterior means, (groups, q)."""
        return self._sigma * self._means.effects @ self._root.T @ self._z_whitening

    @cached_property
    def _gls(self) -> GLSProducts:  # type: ignore[override]
        """The products of a linear model whose rows count by their information."""
        roots = np.sqrt(self._means.shares.clip(1e-8))
        z, columns = self._z * roots, self._columns * roots
        qr = GroupQR(self.groups, self._qr.copies, z, columns)
        return GLSProducts(qr, self._root @ self._root.T)

    @cached_property
    def cov_noise(self) -> Array:
        """The noise in `inverse`, (variances, p, p), by its slopes in `_gls`."""
        p = len(self.exog)
        values, vectors = np.linalg.eigh(self._cov[p:, p:])
        errors = vectors * np.sqrt(values.clip(0))
        of_log_scale = -2 * errors[0] / self._theta[-1]
        return self._cov_noise(self._gls, self._changes_in_d(errors[1:]), of_log_scale)
