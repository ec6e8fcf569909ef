"""Linear mixed models, by restricted maximum likelihood (REML).

A group has the design X, the response y, and the columns Z of its q random effects. Its
covariance is ``scale * V``, with ``V = I + Z D Z'``. The matrix T holds the p whitened
columns of X, and then y's least squares residual over its root mean square. With the
fixed effects and the scale profiled out, and every product summed over the groups::

    loss(D) = (log |V| + log |X' V^-1 X| + (n - p) log RSS) / 2
    RSS     = |T' V^-1 T| / |X' V^-1 X|

Newton's method minimizes that over the lower triangle of D's Cholesky factor, the
`root`. The fixed effects are then generalized least squares. They are held as `theta`,
(p + 1,), which makes ``theta @ T`` the residual over the error's standard deviation.

Arrays have rows or groups as their last axis. A weighted or resampled group counts as
so many `copies` of itself, and n is the rows so counted. A row's influence on the fixed
effects is ``(X' V^-1 X)^-1 x_i (V^-1 e)_i``, for the residuals e, if D is known.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...core._newton import Derivatives, newton_iterates
from ...core._types import Array, FitError, Part
from ...core._whitening import design_whitening, whitening
from ._solver import Outcome, Solution, VarianceComponents


class RowTerms(NamedTuple):
    """The log likelihood's derivatives, row by row. A row's t is its ``theta @ T``."""

    slopes: Array  # of the log likelihood in each row's t, (rows,)
    scores: Array  # each row's part of the total score, (parameters, rows)
    score_slopes: Array  # of the total score in each row's t, (parameters, rows)


class VarianceErrors(NamedTuple):
    """What m independent errors in the estimated variances, of one SD each, change."""

    of_d: Array  # (m, q, q)
    of_log_scale: Array  # (m,)


class LogDeterminant(NamedTuple):
    """The log of a determinant, and its derivatives in D."""

    value: Array
    gradient: Array  # (q, q)
    hessian: Array  # (q, q, q, q)


def _inverse_and_log_det(matrices: Array) -> tuple[Array, Array]:
    """Invert positive definite matrices, (size, size, ...), by Gauss-Jordan steps."""
    inverse, log_det = matrices.copy(), np.zeros(matrices.shape[2:])
    for j in range(len(inverse)):
        column = inverse[:, j].copy()
        inverse[:, j], inverse[j, j] = 0.0, 1.0
        row = inverse[j] / column[j]
        inverse -= column[:, None] * row
        inverse[j] = row
        log_det += np.log(column[j])
    return inverse, log_det


def triangle_basis(q: int) -> Array:
    """Return a (q, q) matrix with a single 1 for each place in the lower triangle."""
    return np.eye(q * q).reshape(-1, q, q)[np.tri(q, dtype=bool).ravel()]


def _along(changes: Array, hessian: Array) -> Array:
    """Return a Hessian in D along some `changes` of it, (m, q, q), as (m, m)."""
    return np.tensordot(np.tensordot(changes, hessian), changes.T.swapaxes(0, 1))


def in_triangle(root: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Carry a gradient and a Hessian in D over to the triangle of its factor `root`."""
    basis = triangle_basis(len(root))
    changes = basis @ root.T + root @ basis.swapaxes(1, 2)  # of D
    curvature = _along(changes, hessian)
    curvature += 2 * np.einsum("iac,ab,jbc->ij", basis, gradient, basis)
    return np.tensordot(changes, gradient), curvature


def off_boundary(root: Array) -> Array:
    """Raise D a little, since a search could never leave a variance of exactly zero."""
    return np.linalg.cholesky(root @ root.T + 0.01 * np.eye(len(root)))


def independent_errors(information: Array) -> Array:
    """Return a square root of an information's inverse, (parameters, errors).

    A singular D can leave its factor free to rotate. That direction is left out.
    """
    values, vectors = np.linalg.eigh(information)
    curved = values > 1e-8
    return vectors[:, curved] / np.sqrt(values[curved])


def minimize(
    derivatives: Callable[[Array], Derivatives],
    start: Array,
    tolerance: float,
    noise: float = 0.0,
) -> tuple[Array, int]:
    """Minimize a loss that need not be convex, and count Newton's iterations.

    Falls under `noise` may be lost in the loss's own error. If a step that promised so
    little does not lower the loss, the search takes that step on trust, and ends.
    """
    convex = False

    def invert(information: Array) -> Array:
        # A negative curvature is reflected, so that every step leads downhill.
        nonlocal convex
        values, vectors = np.linalg.eigh(information)
        convex = values[0] > -1e-10 * abs(values[-1])
        return vectors / np.abs(values).clip(1e-15 * abs(values[-1])) @ vectors.T

    last = None
    for point in newton_iterates(derivatives, start, invert, most_iterations=200):
        if convex and point.decrement < tolerance:
            return point.solution, point.number
        if last is not None and last.loss - point.loss < last.decrement / 100:
            break
        last = point if convex and point.decrement < noise else None
    if last is not None:
        return last.solution, last.number
    raise FitError(
        "The mixed model did not converge: there are too few groups, or detected "
        "values, to estimate its variances. Try fewer terms or random slopes."
    )


class GroupQR:
    """Each group's ``Z = Q R``, which makes ``T' V^-1 T`` a stable sum of squares.

    `z` is (q, rows) and `columns` is T, (p + 1, rows), with zeros in unused rows.
    `copies`, (groups,), say how often each group counts.
    """

    def __init__(self, groups: Array, copies: Array, z: Array, columns: Array) -> None:
        q, rest = len(z), np.vstack([z, columns])
        projections = np.zeros((q, len(rest), len(copies)))
        rounding = 1e-20 * np.bincount(groups, (z**2).sum(axis=0))
        for j, axis in enumerate(rest[:q]):  # Gram-Schmidt, in all groups at once
            squares = np.bincount(groups, axis**2)
            projections[j, j] = np.sqrt(squares) * (squares > rounding)
            axis /= np.where(squares > rounding, projections[j, j], np.inf)[groups]
            for later in range(j + 1, len(rest)):
                projections[j, later] = np.bincount(groups, axis * rest[later])
                rest[later] -= axis * projections[j, later][groups]
        self.groups, self.copies = groups, copies
        self.axes, self.remainder = rest[:q], rest[q:]  # Q, and T - Q Q' T
        self.r, self.qt = projections[:, :q], projections[:, q:]  # R, and Q' T
        self.within = (self.remainder * copies[groups]) @ self.remainder.T

    def less(self, direction: Array, shifts: Array) -> GroupQR:
        """Take ``Z direction`` from T, times each group's `shifts`, (p + 1, groups)."""
        shifted = copy.copy(self)
        shifted.qt = (
            self.qt - np.einsum("abg,b->ag", self.r, direction)[:, None] * shifts
        )
        return shifted

    def in_rows(self, on_axes: Array) -> Array:
        """Return T, (p + 1, rows), with ``Q' T`` replaced by `on_axes`."""
        columns = self.remainder.copy()
        for axis, coordinates in zip(self.axes, on_axes):
            columns += axis * coordinates.take(self.groups, axis=1)
        return columns

    def within_residual(self) -> float:
        """Return the residual sum of squares, were the random effects fixed ones."""
        xx, xy = self.within[:-1, :-1], self.within[:-1, -1]
        return float(self.within[-1, -1] - xy @ np.linalg.pinv(xx) @ xy)


class GLSProducts:
    """The cross-products under ``V^-1`` where D is `relative_cov`, (q, q).

    `zvz` is each group's ``Z' V^-1 Z``, (q, q, groups), and `zvt` and `qvt` are named
    alike. `tvt` is summed over groups, and `tvt_slopes` is its derivative in D.
    """

    def __init__(self, qr: GroupQR, relative_cov: Array) -> None:
        self._qr, r, self.copies = qr, qr.r, qr.copies
        rdr = np.einsum("abg,cbg->acg", relative_cov @ r, r)
        qvq, self._log_dets = _inverse_and_log_det(np.eye(len(r))[..., None] + rdr)
        self._qvq, self.qvt = qvq, np.einsum("abg,bcg->acg", qvq, qr.qt)
        self.zvt = zvt = np.einsum("bag,bcg->acg", r, self.qvt)
        self.zvz = np.einsum("bag,bcg->acg", r, np.einsum("abg,bcg->acg", qvq, r))
        between = (qr.qt * self.copies) @ self.qvt.swapaxes(1, 2)
        self.tvt = qr.within + between.sum(axis=0)
        self.tvt_slopes = -(zvt * self.copies)[:, None] @ zvt.swapaxes(1, 2)

    def theta(self, df: float) -> Array:
        """Return the generalized least squares fit, with `df` for the scale."""
        last = _inverse_and_log_det(self.tvt)[0][-1]
        return last * np.sqrt(df / last[-1])

    def decorrelated(self) -> Array:
        """Return ``V^-1/2 T``, (p + 1, rows), whose cross-products are `tvt`."""
        roots = np.linalg.cholesky(self._qvq.transpose(2, 0, 1))
        return self._qr.in_rows(np.einsum("gba,bcg->acg", roots, self._qr.qt))

    def log_det_v(self) -> LogDeterminant:
        """Return ``log |V|``, summed over the groups."""
        hessian = -np.einsum("bcg,dag->abcd", self.zvz * self.copies, self.zvz)
        value = self._log_dets @ self.copies
        return LogDeterminant(value, self.zvz @ self.copies, hessian)

    def log_det(self, size: int) -> LogDeterminant:
        """Return ``log |T' V^-1 T|`` for the first `size` columns of T."""
        inverse, value = _inverse_and_log_det(self.tvt[:size, :size])
        zvt, slopes = self.zvt[:, :size], inverse @ self.tvt_slopes[..., :size, :size]
        explained = np.einsum("aig,big->abg", zvt, inverse @ zvt)
        hessian = 2 * np.einsum("bcg,dag->abcd", self.zvz * self.copies, explained)
        hessian -= np.einsum("abij,cdji->abcd", slopes, slopes)
        return LogDeterminant(value, -explained @ self.copies, hessian)

    def group_gradients(self, theta: Array) -> Array:
        """Return each group's slope of ``log |V| + e' V^-1 e`` in D, (q, q, groups).

        The residuals e are ``theta @ T``.
        """
        zve = theta @ self.zvt
        return self.zvz - zve[:, None] * zve

    def expected_information(self, df: float) -> Array:
        """Return REML's expected information on D's triangle and the log scale."""
        p, basis = len(self.tvt) - 1, triangle_basis(len(self.zvz))
        changes = basis + basis.swapaxes(1, 2)
        _, gradient, hessian = map(np.add, self.log_det_v(), self.log_det(p))
        on_d = -_along(changes, hessian)
        cross = np.tensordot(changes, gradient)[:, None]
        return np.block([[on_d, cross], [cross.T, np.full((1, 1), df)]]) / 2


class Mixed(Outcome):
    """What the mixed models share: their checks, REML, and the rows' scores.

    A group's rows have one weight, or 0. The least weight is one copy of a group.
    """

    groups: Array  # each row's group, numbered from 0
    random: Array  # Z, (q, rows)
    corrects_for_few_clusters = True
    _gls: GLSProducts  # of the fit, or of the linear model that is nearest to it

    @cached_property
    @abstractmethod
    def cov_noise(self) -> Array:
        """How the estimated variances' errors change the params' covariance.

        It is (errors, p, p): one change for each independent error, of one SD.
        """

    @abstractmethod
    def random_effects(self) -> Array:
        """Predict the groups' random effects, (groups, q)."""

    def random_part(self) -> Array:
        return (self.random_effects()[self.groups].T * self.random).sum(axis=0)

    def cov_noise_for(self, cov_type: str) -> Array | None:
        return self.cov_noise if cov_type == "nonrobust" else None

    def variance_components(self) -> VarianceComponents:
        groups = np.count_nonzero(np.bincount(self.groups, self.weights))
        return VarianceComponents(int(groups), self.cov_re)

    @property
    @abstractmethod
    def _row_terms(self) -> RowTerms:
        """The log likelihood's derivatives at the fit, row by row."""

    @cached_property
    def _basis(self) -> Array:
        """A matrix for each free element of D's Cholesky factor, (elements, q, q)."""
        return triangle_basis(len(self.random))

    @property
    def _effects_whitening(self) -> Array:
        """The map from the user's random effects' columns to those that D is of."""
        return self._z_whitening

    def _standardize(self) -> None:
        """Whiten X and Z, build T, and take the QR factors of each group's Z."""
        groups, weights, used = self.groups, self.weights, self.weights > 0
        self.nobs = int(used.sum())
        self._sizes = np.bincount(groups, used)
        if np.count_nonzero(self._sizes) < 2:
            raise FitError("A mixed model needs two or more groups in the rows used.")
        self._copies = weights / weights[used].min()
        self._df = self._copies.sum() - len(self.exog)
        copies = np.bincount(groups, self._copies) / self._sizes.clip(1)
        if not np.allclose(copies[groups] * used, self._copies):
            raise FitError("A mixed model can weight or resample only whole groups.")
        self.whitening = design_whitening(self.exog, weights, self.names)
        self._z_whitening = whitening(self.random, weights / weights.mean())[0]
        x = self.whitening @ self.exog
        self._ols = x @ (weights * self.endog) / len(weights) @ self.whitening
        resid = self.endog - self._ols @ self.exog
        self._unit = np.sqrt(np.mean(weights * resid**2)) + 1e-300
        self._columns = np.vstack([x, resid / self._unit]) * used
        self._z = self._z_whitening @ self.random * used
        self._qr = GroupQR(groups, copies, self._z, self._columns)
        self._check_identified()

    def _check_identified(self) -> None:
        """Refuse a model whose variances the rows cannot tell apart."""
        q = len(self.random)
        ranks = np.count_nonzero(self._qr.r.diagonal(), axis=1)
        if ranks.sum() >= self.nobs:
            advice = "Remove a random slope" if self._sizes.max() > 1 else "Use car.ols"
            raise FitError(
                "No group has more rows than random effects, so their variance cannot "
                f"be told from the residual variance. {advice}."
            )
        if ranks.max() < q:
            raise FitError(
                "A random slope's variable is constant within every group, or "
                "collinear with the other random effects. Remove that slope."
            )
        fits_all = self._unit < 1e-13 * np.mean(self.weights * np.abs(self.endog))
        if fits_all or self._qr.within_residual() < 1e-12 * self._df:
            raise FitError(
                "The response does not vary within groups, beyond what the terms fit "
                "exactly. If it is measured once a group, use car.ols on one row each."
            )
        at_zero = GLSProducts(self._qr, np.zeros((q, q)))
        information = at_zero.expected_information(self._df)
        rounding = 1e-11 * np.sum(at_zero.zvz**2 @ at_zero.copies)
        if np.linalg.eigvalsh(information)[0] < rounding:
            raise FitError(
                "The fixed effects fit all the differences between the groups, so a "
                "random effect's variance is unknown. Remove the terms that name the "
                "groups, or that random effect."
            )

    def _reml_derivatives(self, triangle: Array) -> Derivatives:
        """Differentiate the profiled loss in the triangle of D's Cholesky factor."""
        root, p = np.tensordot(triangle, self._basis, 1), len(self.exog)
        gls = GLSProducts(self._qr, root @ root.T)
        # The residual sum of squares is the ratio of the last two determinants.
        log_dets = zip(gls.log_det_v(), gls.log_det(p), gls.log_det(p + 1))
        loss, gradient, hessian = (
            (of_v + of_x + self._df * (of_t - of_x)) / 2
            for of_v, of_x, of_t in log_dets
        )
        slope, information = in_triangle(root, gradient, hessian)
        return float(loss), -slope, information

    def _root_near(self, near: Mixed) -> Array:
        """Return D's Cholesky factor in another fit, for these rows' whitened Z."""
        loadings = near._effects_whitening.T @ near._root
        return off_boundary(np.linalg.solve(self._effects_whitening.T, loadings))

    def _reml(self, start: Array) -> tuple[Array, int]:
        """Search for D's Cholesky factor, (q, q), and count the iterations."""
        triangle = np.tensordot(self._basis, start)
        triangle, iterations = minimize(self._reml_derivatives, triangle, 1e-10)
        triangle[np.abs(triangle) < 1e-7] = 0.0
        return np.tensordot(triangle, self._basis, 1), iterations

    def _keep_fit(self, theta: Array, cov: Array, root: Array, iterations: int) -> None:
        """Store a fit in the data's units, given D's Cholesky factor `root`.

        `cov` is that of theta's first p elements, and then of any other parameters.
        """
        self._theta, self._cov, self._root = theta, cov, root
        self._sigma = self._unit / theta[-1]
        p = len(self.exog)
        coefs = -theta[:-1] / theta[-1]  # of T's response on its design
        of_root = np.zeros((p, root.size))
        jacobian = np.column_stack([np.eye(p), coefs, of_root])[:, : len(cov)]
        self._coefs_cov = jacobian @ cov @ jacobian.T  # over the error's variance
        # This maps the scores of all the parameters to the params' efficient scores.
        efficient = np.linalg.solve(self._coefs_cov, jacobian @ cov)
        self._efficient = -np.linalg.solve(self.whitening, efficient) / self._sigma
        params = self._ols + self._unit * coefs @ self.whitening
        inverse = self.scale * self.whitening.T @ self._coefs_cov @ self.whitening
        self._keep(Solution(params, inverse, iterations, self.whitening))
        loadings = self._effects_whitening.T @ root
        self.cov_re = self.scale * loadings @ loadings.T  # (q, q)

    @property
    def scale(self) -> float:
        """The residual variance."""
        return float(self._sigma**2)

    def _changes_in_d(self, errors: Array) -> Array:
        """Turn errors in its factor's triangle, (triangle, m), into D's, (m, q, q)."""
        of_root = np.tensordot(errors.T, self._basis, 1)
        return of_root @ self._root.T + self._root @ of_root.swapaxes(1, 2)

    def _cov_noise(self, gls: GLSProducts, of_d: Array, of_log_scale: Array) -> Array:
        """Return the changes in `inverse` by m independent errors in the variances.

        The errors, of one SD each, change D by `of_d`, (m, q, q), and the log scale by
        `of_log_scale`, (m,). A contrast c then has Satterthwaite's degrees of freedom,
        ``2 (c' inverse c)^2 / sum((c' noise c)^2)``, as in R's lmerTest.
        """
        information = gls.tvt[:-1, :-1]
        # Carry `gls`'s relative changes over to `inverse`, which differs if censored.
        sandwiched = information @ self._coefs_cov @ information
        ratios, axes = linalg.eigh(sandwiched, information)
        carry = self.whitening.T @ (axes * np.sqrt(ratios)) @ axes.T
        changes = carry @ np.tensordot(of_d, gls.tvt_slopes[..., :-1, :-1]) @ carry.T
        return of_log_scale[:, None, None] * self.inverse - self.scale * changes

    def scores(self, exog: Array, endog: Array, part: Part) -> Array:
        """Return some rows' scores, (p, rows), with their groups' linear change."""
        slopes, scores, score_slopes = (terms[..., part] for terms in self._row_terms)
        dx, dy = exog - self.exog[:, part], endog - self.endog[part]
        dt = np.vstack([self.whitening @ dx, (dy - self._ols @ dx) / self._unit])
        moved = scores + score_slopes * (self._theta @ dt)
        # A row's score for theta is its slope times its T, which has moved too.
        moved[: len(dt)] += slopes * dt[: len(moved)]
        return self._efficient @ moved * self._copies[part]

    def influence(self, cov_type: str) -> Callable[[slice], Array]:
        """Make a function that gives rows' influence, with step 1 taken as known."""
        bread, scores = self.inverse @ self._efficient, self._row_terms.scores
        return lambda part: bread @ scores[:, part] * self._copies[part]

    def added_scores(self, columns: Array) -> Array:
        """Return the rows' efficient scores for further predictors, (columns, rows).

        A predictor's own score is its value times the row's slope. What the other
        parameters' scores explain of that is taken out. The results are in t's units.
        """
        slopes, scores, score_slopes = self._row_terms
        explained = (columns * self._copies) @ score_slopes.T @ self._cov
        return (columns * slopes + explained @ scores) * self._copies

    def information_rows(self) -> Array:
        """Return the whitened design, with the groups' correlation taken out."""
        return self._gls.decorrelated()[:-1] * np.sqrt(self._copies)

    def residuals(self) -> tuple[Array, Array]:
        """Return the expected errors, net of random effects, and their precisions."""
        errors = -self._sigma * self._row_terms.slopes
        return errors, np.full(len(errors), 1 / self.scale)


class LinearMixed(Mixed):
    """A linear mixed model, whose random effects have an unstructured covariance."""

    def __init__(
        self,
        groups: Array,
        random: Array,
        names: Sequence[str],
        exog: Array,
        endog: Array,
        weights: Array,
        near: LinearMixed | None = None,
    ) -> None:
        self.groups, self.random, self.names = groups, random, names
        self._unchanged = groups, random, names
        self.exog, self.endog, self.weights = exog, endog, weights
        self._standardize()
        start = self._root_near(near) if near else np.eye(self._basis.shape[1])
        root, iterations = self._reml(start)
        self._gls = self._products(root)
        cov = _inverse_and_log_det(self._gls.tvt[:-1, :-1])[0]
        self._keep_fit(self._gls.theta(self._df), cov, root, iterations)

    def _products(self, root: Array) -> GLSProducts:
        """Return the cross-products under ``V^-1``, given D's Cholesky factor."""
        return GLSProducts(self._qr, root @ root.T)

    def random_effects(self) -> Array:
        """Return the best linear unbiased predictions, (groups, q)."""
        effects = self._root @ self._root.T @ (self._theta @ self._gls.zvt)
        return self._sigma * effects.T @ self._effects_whitening

    def restricted_loss(self) -> float:
        return self._reml_derivatives(np.tensordot(self._basis, self._root))[0]

    @cached_property
    def _variance_errors(self) -> VarianceErrors:
        """The independent errors in D, by REML's information."""
        theta, triangle = self._theta, np.tensordot(self._basis, self._root)
        information = self._reml_derivatives(triangle)[2]
        of_d = self._changes_in_d(independent_errors(information))
        rss_slopes = theta @ self._gls.tvt_slopes @ theta
        return VarianceErrors(of_d, np.tensordot(of_d, rss_slopes) / self._df)

    @cached_property
    def cov_noise(self) -> Array:
        """The noise in `inverse`, (variances, p, p), for Satterthwaite's method."""
        # The profiled scale follows D, and also has an error of its own.
        own = np.sqrt(2 / self._df) * self.inverse
        return np.array([*self._cov_noise(self._gls, *self._variance_errors), own])

    def variances_influence(self) -> Array | None:
        """Return the rows' influence on the params through D, (p, rows).

        If people drop out because of their values, the params move with D, and errors
        that hold it fixed are too small (Kenward and Molenberghs, 1998). A group's
        score along each error in D says how far it moves D, and so the params. With
        groups of one size nobody dropped out, and the result is None.
        """
        is_used, theta = self._sizes > 0, self._theta
        if not np.ptp(self._sizes[is_used]):
            return None
        of_d, of_log_scale = self._variance_errors
        # How each error moves the whitened params, over the residual SD: (errors, p).
        moves = (
            np.tensordot(of_d, self._gls.tvt_slopes @ theta)[:, :-1] @ self._coefs_cov
        )
        # The groups' slopes of the loss along each error, as the log scale and the
        # params follow it: (errors, groups).
        slopes, scores, _ = self._row_terms
        in_log_scale = (1 + slopes * (theta @ self._columns)) / 2
        followed = of_log_scale[:, None] * in_log_scale + moves @ scores
        of_loss = np.tensordot(of_d, self._gls.group_gradients(theta)) / 2
        of_loss += [np.bincount(self.groups, x) for x in followed * (self.weights > 0)]
        # Each group takes an equal share of REML's term, so that they sum to zero.
        of_loss -= np.average(of_loss, axis=1, weights=self._qr.copies)[:, None]
        by_group = -self._sigma * self.whitening.T @ moves.T @ of_loss
        by_row = (by_group / self._sizes.clip(1))[:, self.groups]
        return by_row * self._copies

    @cached_property
    def _row_terms(self) -> RowTerms:
        """The rows' derivatives, from ``V^-1 T`` with the variances held fixed."""
        vt = self._qr.in_rows(self._gls.qvt)
        slopes = -self._theta @ vt
        return RowTerms(slopes, slopes * self._columns[:-1], -vt[:-1])
