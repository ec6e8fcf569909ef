"""A linear mixed model of groups within centres, which have a random intercept too.

In the notation of `_mixed`, let W be block diagonal over a centre's groups, with blocks
``I + Z D Z'``. The centre's covariance is ``scale * V``, where ``V = W + tau 1 1'``.
With ``a = 1' W^-1 1`` and ``b = 1' W^-1 T``, Sherman and Morrison's formula gives::

    log |V|  = log |W| + log(1 + tau a)
    V^-1 T   = W^-1 (T - 1 tau b / (1 + tau a))
    V^-1/2 T = W^-1/2 (T - 1 (1 - (1 + tau a)^-1/2) b / a)

So every product under V is one under W, of columns that are shifted in each centre. The
cost is linear in the rows. Where D and tau stand together, in a matrix of size q + 1,
tau comes first.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from ...core._newton import Derivatives
from ...core._types import Array, FitError
from ._mixed import GLSProducts, GroupQR, LinearMixed, triangle_basis
from ._solver import VarianceComponents

_STEP = 1e-5  # relative, of the differences that give the Hessian


class NestedProducts(GLSProducts):
    """The cross-products under ``V^-1``, where `relative_cov` holds tau and D.

    `centre`, (groups,), numbers each group's centre, and ``Z ones = 1``.
    """

    def __init__(
        self, qr: GroupQR, relative_cov: Array, centre: Array, ones: Array
    ) -> None:
        tau, self._d = relative_cov[0, 0], relative_cov[1:, 1:]
        self._qr, self._centre, self._ones = qr, centre, ones
        inner = GLSProducts(qr, self._d)
        self._zwz = inner.zvz
        self._zw1 = zw1 = np.tensordot(ones, inner.zvz, 1)  # Z' W^-1 1, (q, groups)
        self._a = np.bincount(centre, ones @ zw1)
        self._b = np.array(
            [np.bincount(centre, x) for x in np.tensordot(ones, inner.zvt, 1)]
        )
        self._tau, self._shrinkage = tau, 1 / (1 + tau * self._a)
        copies = np.zeros(len(self._a))
        np.maximum.at(copies, centre, qr.copies)

        one_v_t = self._b * self._shrinkage  # 1' V^-1 T, (p + 1, centres)
        shifted = self._shifted(tau * one_v_t)
        squares = (one_v_t * copies) @ one_v_t.T
        self.qvt, self.tvt = shifted.qvt, shifted.tvt + tau * squares
        self.zvt = np.concatenate([one_v_t[None, :, centre], shifted.zvt])
        self.tvt_slopes = np.zeros((*relative_cov.shape, *squares.shape))
        self.tvt_slopes[0, 0], self.tvt_slopes[1:, 1:] = -squares, shifted.tvt_slopes

        log_det, in_d, _ = inner.log_det_v()
        in_d = in_d - (zw1 * qr.copies * tau * self._shrinkage[centre]) @ zw1.T
        in_tau = copies @ (self._a * self._shrinkage)
        self._log_det_v = log_det - copies @ np.log(self._shrinkage)
        self._log_det_v_slopes = linalg.block_diag(in_tau, in_d)

    def _shifted(self, shifts: Array) -> GLSProducts:
        """Return the products under W of T less each centre's `shifts`."""
        return GLSProducts(self._qr.less(self._ones, shifts[:, self._centre]), self._d)

    def decorrelated(self) -> Array:
        """Return ``V^-1/2 T``, (p + 1, rows), whose cross-products are `tvt`."""
        means = self._b / self._a.clip(1e-300)
        return self._shifted((1 - np.sqrt(self._shrinkage)) * means).decorrelated()

    def group_gradients(self, theta: Array) -> Array:
        """Return them for tau and D. A centre's groups share its gradient in tau."""
        centre, zw1, is_used = self._centre, self._zw1, self._qr.copies > 0
        zve = theta @ self.zvt
        zvz = self._zwz - zw1[:, None] * zw1 * (self._tau * self._shrinkage)[centre]
        shares = is_used / np.bincount(centre, is_used).clip(1)[centre]
        gradients = np.zeros((len(zve), *zve.shape))
        gradients[0, 0] = shares * ((self._a * self._shrinkage)[centre] - zve[0] ** 2)
        gradients[1:, 1:] = zvz - zve[1:, None] * zve[1:]
        return gradients

    def reml_loss(self, df: float) -> tuple[float, Array]:
        """Return REML's loss, profiled over the scale, and its gradient in tau and D.

        It is ``(log |V| + log |X' V^-1 X| + df log RSS) / 2``, and the residual sum of
        squares is the ratio of T's determinant to X's.
        """
        loss, gradient = self._log_det_v, self._log_det_v_slopes
        for part, factor in ((slice(-1), 1 - df), (slice(None), df)):
            products, slopes = self.tvt[part, part], self.tvt_slopes[..., part, part]
            loss = loss + factor * np.linalg.slogdet(products)[1]
            gradient = gradient + factor * np.tensordot(slopes, np.linalg.inv(products))
        return float(loss) / 2, gradient / 2


class NestedMixed(LinearMixed):
    """A linear mixed model in which `centres`, (rows,), hold whole groups."""

    def __init__(
        self,
        centres: Array,
        groups: Array,
        random: Array,
        names: Sequence[str],
        exog: Array,
        endog: Array,
        weights: Array,
        near: NestedMixed | None = None,
    ) -> None:
        self.centres, self._centre = centres, np.zeros(groups.max() + 1, np.intp)
        self._centre[groups] = centres
        super().__init__(groups, random, names, exog, endog, weights, near)
        self._unchanged = centres, groups, random, names

    @cached_property
    def _basis(self) -> Array:
        """The places of tau's root, and of the triangle of D's: (1 + triangle, ...)."""
        inner = np.pad(triangle_basis(len(self.random)), [(1, 0)] * 3)
        inner[0, 0, 0] = 1.0
        return inner

    @property
    def _effects_whitening(self) -> Array:
        return linalg.block_diag(1.0, self._z_whitening)

    def _check_identified(self) -> None:
        """Also refuse a centres' variance that the rows cannot tell from the rest."""
        counts = np.bincount(self._centre, self._sizes > 0)
        if np.count_nonzero(counts) < 2:
            raise FitError("The rows used are all of one centre. Name only the people.")
        if counts.max() == 1:
            raise FitError(
                "No level of the first grouping holds two of the second. The outer one "
                "comes first, as in groups=['site', 'id']."
            )
        if self._sizes.max() == 1:
            raise FitError(
                "No person has two rows, so their variance cannot be told from the "
                "residual variance. Name only the centres in groups=."
            )
        super()._check_identified()
        # What the fixed effects leave of each centre's indicator.
        x = self._columns[:-1]
        sums = np.array([np.bincount(self.centres, row) for row in x])
        explained = np.sum(sums * np.linalg.solve(x @ x.T, sums))
        if self.nobs - explained < 1e-8 * self.nobs:
            raise FitError(
                "The fixed effects fit all the differences between the centres, so "
                "their variance is unknown. Remove the terms that name the centres, or "
                "keep those and join the two groupings with ':', as in 'site:id'."
            )

    def _products(self, root: Array) -> NestedProducts:
        ones = np.linalg.solve(self._z_whitening.T, np.eye(len(self.random))[0])
        return NestedProducts(self._qr, root @ root.T, self._centre, ones)

    def _reml_derivatives(self, triangle: Array) -> Derivatives:
        """Return the loss, its exact score, and the score's central differences."""

        def loss_and_slope(at: Array) -> tuple[float, Array]:
            root = np.tensordot(at, self._basis, 1)
            loss, gradient = self._products(root).reml_loss(self._df)
            return loss, np.tensordot(self._basis, (gradient + gradient.T) @ root)

        loss, slope = loss_and_slope(triangle)
        sizes = _STEP * (1 + np.abs(triangle))
        changes = [
            loss_and_slope(triangle + step)[1] - loss_and_slope(triangle - step)[1]
            for step in np.diag(sizes)
        ]
        hessian = np.array(changes) / (2 * sizes[:, None])
        return loss, -slope, (hessian + hessian.T) / 2

    def random_part(self) -> Array:
        effects = self.random_effects()[self.groups].T
        return effects[0] + (effects[1:] * self.random).sum(axis=0)

    def variance_components(self) -> VarianceComponents:
        centres = np.count_nonzero(np.bincount(self.centres, self.weights))
        return super().variance_components()._replace(centres=int(centres))
