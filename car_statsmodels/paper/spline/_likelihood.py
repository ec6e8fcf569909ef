"""The spline estimator's quasi-likelihood, with analytic derivatives.

There are m distorted variables. Variable v has the coefficients a_v on the centred
basis B_i, (functions,). Row i's columns are divided by ``exp(a_v' B_i)``, or if the
distortion adds, lose ``a_v' B_i``. Standardized, and after a constant, they make the
vector t_i. The rows of a triangular matrix L, (m, columns), regress each distorted
variable on those before it and on the undistorted columns. So ``r_i = L t_i`` has unit
scatter whatever the confounder is.

The loss is minus the log likelihood of a multivariate Student t on `tail_df` = f::

    sum_i w_i [(f + m) / 2 log(1 + r_i' r_i / f) + sum_v a_v' B_i - sum_v log L_vv]

The middle term is the Jacobian of the division, so it runs only over the distortions
that multiply. If f is infinite, the first term is ``r' r / 2``. A row's weight in the
gradient is ``omega = (f + m) / (f + r' r)``. The code calls L the `whitening`.

An interaction is one more column of t, which only the response's row of L reads. If its
distortion adds, it loses ``a_v' B_i`` times its other factor.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core._newton import Derivatives
from ...core._rows import chunks
from ...core._types import Array, FitError, Layout

# The Hessian has the square of this many entries.
MAX_PARAMETERS = 3000
# Numbers in a chunk's largest temporary.
_CHUNK_CELLS = 2**16


class _Terms(NamedTuple):
    """A chunk of rows at given parameters. Matrices have one column for each."""

    part: slice
    moves: Array  # minus the derivative of each distorted entry of t in its distortion
    t: Array
    r: Array
    distance: Array  # r'r
    omega: Array  # the robustness weight
    stretch: Array  # minus the gradient of ``r'r / 2`` in each distortion


def check_parameters(layout: Layout, size: int) -> None:
    """Refuse a fit that would have too many parameters with a basis of this size."""
    count = len(layout.variables)
    total = count * (size + len(layout.covariates) + 1) + count * (count + 1) // 2
    if total > MAX_PARAMETERS:
        raise FitError(
            f"The spline fit would have {total:,} parameters for {count} distorted "
            f"variables, and the limit is {MAX_PARAMETERS:,}. Name the predictors that "
            "are not distorted in undistorted=."
        )


class Likelihood:
    """The loss as a function of ``theta``: ``a`` by variable, then the free ``L``."""

    def __init__(
        self,
        values: Array,
        weights: Array,
        layout: Layout,
        basis: Array,
        start: Array,
        tail_df: float,
    ) -> None:
        """Arrange the `values`, (rows, columns), and standardize them at a guess.

        `basis` is centred and (functions, rows), and `weights` have mean 1. `start` is
        the guess at ``a``, as (variables, functions).
        """
        self.weights, self.basis, self.tail_df = weights, basis, tail_df
        variables, owners, plain = layout.variables, layout.owners, layout.covariates
        design = [c for c in range(layout.k) if c != layout.pivot]
        interactions = [c for c in design if c not in plain and c not in variables]
        order = [*plain, *variables, *interactions]

        # Row 0 is the constant. The distorted rows come last.
        self.columns = np.ones((len(order) + 1, len(values)))
        for row, column in enumerate(order, 1):
            self.columns[row] = values[:, column]
        self.distorted = slice(len(plain) + 1, None)
        self.owners = owners[order[len(plain) :]]
        self.multiplies = ~layout.adds
        self.shifted = np.flatnonzero(layout.adds[self.owners])
        self.loadings = np.ones((len(self.shifted), len(values)))
        for loading, row in zip(self.loadings, self.shifted.tolist()):
            loading *= layout.loading(values, order[len(plain) + row])
        self.membership = np.eye(len(variables))[:, self.owners]
        self.shape = (len(variables), len(basis))

        own = len(plain) + 1 + np.arange(len(variables))
        self.diagonal = (np.arange(len(variables)), own)
        self.free = np.arange(len(order) + 1) <= own[:, None]
        self.free[-1, 1:] = [c in design or c == layout.response for c in order]
        self._standardize(start)

    def _standardize(self, start: Array) -> None:
        """Fix units and origin at the guess, and start L at the Gaussian solution."""
        nobs = len(self.weights)
        adjusted = self._adjust(start, slice(None))[0]
        mean = adjusted @ self.weights / nobs
        mean[0] = 0.0
        adjusted -= mean[:, None]
        gram = (adjusted * self.weights) @ adjusted.T / nobs
        spread = np.sqrt(gram.diagonal())
        self.columns /= spread[:, None]
        self.loadings /= spread[self.distorted][self.shifted, None]
        self.origin = (mean / spread)[:, None]
        gram /= np.outer(spread, spread)
        whitening = np.zeros(self.free.shape)
        for v, own in zip(*self.diagonal):
            used = np.flatnonzero(self.free[v])
            precision = np.linalg.solve(gram[np.ix_(used, used)], 1.0 * (used == own))
            whitening[v, used] = precision / np.sqrt(precision[used == own])
        self.start = np.r_[start.ravel(), whitening[self.free]]

    def of_rows(
        self, rows: Array | slice, weights: Array, basis: Array | None = None
    ) -> Likelihood:
        """Return the same likelihood in other rows, and perhaps on another basis."""
        other = copy.copy(self)
        other.columns = np.ascontiguousarray(self.columns[:, rows])
        other.loadings = np.ascontiguousarray(self.loadings[:, rows])
        if basis is None:
            basis = np.ascontiguousarray(self.basis[:, rows])
        other.basis = basis
        other.weights = weights
        return other

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Unpack ``a``, (variables, functions), and ``L``, (variables, columns)."""
        size = self.shape[0] * self.shape[1]
        whitening = np.zeros(self.free.shape)
        whitening[self.free] = theta[size:]
        return theta[:size].reshape(self.shape), whitening

    def _adjust(self, a: Array, part: slice) -> tuple[Array, Array]:
        """Take the distortions out of some rows. Return them, and `_Terms.moves`.

        The first is (columns, rows), standardized but not centred.
        """
        adjusted = self.columns[:, part].copy()
        linear = -a[self.owners] @ self.basis[:, part]
        moves = adjusted[self.distorted]
        if not len(self.shifted):
            moves *= np.exp(linear, out=linear)
            return adjusted, moves
        moves[self.shifted] += linear[self.shifted] * self.loadings[:, part]
        linear[self.shifted] = 0.0
        moves *= np.exp(linear)
        moves = moves.copy()
        moves[self.shifted] = self.loadings[:, part]
        return adjusted, moves

    def _terms(self, theta: Array, width: int) -> Iterator[_Terms]:
        """Yield the rows' terms, in chunks that suit a temporary of `width` a row."""
        a, whitening = self.split(theta)
        loadings, count = whitening[:, self.distorted].T.copy(), self.shape[0]
        size = max(min(_CHUNK_CELLS // width, 4000), 500)
        for part in chunks(len(self.weights), size):
            adjusted, moves = self._adjust(a, part)
            t = adjusted - self.origin
            r = whitening @ t
            distance = np.einsum("vi,vi->i", r, r)
            omega = (1 + count / self.tail_df) / (1 + distance / self.tail_df)
            stretch = loadings @ r
            stretch *= moves
            if len(stretch) > count:
                stretch = self.membership @ stretch
            yield _Terms(part, moves, t, r, distance, omega, stretch)

    def _jacobian_slope(self, whitening: Array, basis: Array) -> Array:
        """Differentiate the terms for the scalings by ``L`` and by the distortions."""
        slope = np.zeros(self.free.shape)
        slope[self.diagonal] = -self.weights.sum() / whitening[self.diagonal]
        in_a = self.multiplies[:, None] * (basis @ self.weights)
        return np.concatenate([in_a.ravel(), slope[self.free]])

    def _jacobian_loss(self, a: Array, whitening: Array) -> float:
        """Return the loss for those scalings, or NaN if L's diagonal is negative."""
        by_distortions = self.multiplies @ a @ (self.basis @ self.weights)
        by_whitening = self.weights.sum() * np.log(whitening[self.diagonal]).sum()
        return float(by_distortions - by_whitening)

    def _row_losses(self, distance: Array) -> Array:
        """Return the rest of each row's loss, from its ``r'r``."""
        if np.isinf(self.tail_df):
            return distance / 2
        return (self.tail_df + self.shape[0]) / 2 * np.log1p(distance / self.tail_df)

    def gradient(self, theta: Array, basis: Array | None = None) -> Array:
        """Return the loss's gradient, with its part in ``a`` along any `basis`."""
        basis = self.basis if basis is None else basis
        in_a = np.zeros((self.shape[0], len(basis)))
        in_whitening = np.zeros(self.free.shape)
        for terms in self._terms(theta, len(self.columns)):
            weight = terms.omega * self.weights[terms.part]
            in_a -= (terms.stretch * weight) @ basis[:, terms.part].T
            in_whitening += (terms.r * weight) @ terms.t.T
        constant = self._jacobian_slope(self.split(theta)[1], basis)
        return np.concatenate([in_a.ravel(), in_whitening[self.free]]) + constant

    def _products(self, in_a: Array, basis: Array, r: Array, t: Array) -> Array:
        """Stack `in_a` times the basis, then the free ``r t'``: (parameters, rows)."""
        count, size = self.shape[0], self.shape[0] * len(basis)
        products = np.empty((size + np.count_nonzero(self.free), basis.shape[1]))
        by_variable = products[:size].reshape(count, len(basis), -1)
        np.multiply(in_a[:, None, :], basis, out=by_variable)
        for v, own in enumerate(self.diagonal[1].tolist()):
            used = t[: own + 1] if v < count - 1 else t[self.free[v]]
            np.multiply(used, r[v], out=products[size : size + len(used)])
            size += len(used)
        return products

    def stretches(self, theta: Array) -> Array:
        """Return each row's call for larger distortions, as (variables, rows)."""
        parts = self._terms(theta, len(self.columns))
        found = np.hstack([terms.omega * terms.stretch for terms in parts])
        return found - self.multiplies[:, None]

    def scores(
        self, theta: Array, basis: Array, stretches: Array
    ) -> Iterator[tuple[slice, Array]]:
        """Yield chunks of rows with their weighted gradients, (parameters, rows).

        The part in ``a`` is the rows' `stretches` times their `basis`.
        """
        diagonal = self.split(theta)[1][self.diagonal][:, None]
        places = self.free.cumsum().reshape(self.free.shape)[self.diagonal] - 1
        places += len(theta) - np.count_nonzero(self.free)
        for terms in self._terms(theta, len(theta)):
            part, weights = terms.part, self.weights[terms.part]
            in_a, r = stretches[:, part] * -weights, terms.r * (terms.omega * weights)
            products = self._products(in_a, basis[:, part], r, terms.t)
            products[places] -= weights / diagonal
            yield part, products

    def derivatives(self, theta: Array, basis: Array | None = None) -> Derivatives:
        """Return the loss, its negative gradient and its Hessian.

        The derivatives in ``a`` are along any `basis`, (functions, rows).
        """
        basis = self.basis if basis is None else basis
        a, whitening = self.split(theta)
        loss = self._jacobian_loss(a, whitening)
        count, d, width = self.shape[0], len(basis), len(self.columns)
        size, constant = count * d, self._jacobian_slope(whitening, basis)
        by_diagonal = constant[size:] ** 2 / self.weights.sum()
        hessian = np.diag(np.r_[np.zeros(size), by_diagonal])
        gradient, bend = constant.copy(), np.zeros((size, d))
        # Weighted sums of products among t, and the moves times the basis.
        products = np.zeros((width + len(self.owners) * d,) * 2)
        for terms in self._terms(theta, len(hessian)):
            # Each factor carries the root of its weight, so that BLAS sees symmetric
            # products.
            functions, weights = basis[:, terms.part], self.weights[terms.part]
            loss += weights @ self._row_losses(terms.distance)
            root = np.sqrt(weights)
            scale = root * terms.omega
            in_a = terms.stretch * -scale
            slope = self._products(in_a, functions, terms.r * scale, terms.t)
            gradient += slope @ root
            bend -= slope[:size] @ (functions * root).T
            if np.isfinite(self.tail_df):
                hessian -= 2 / (self.tail_df + count) * (slope @ slope.T)
            scale = np.sqrt(weights * terms.omega)
            stacked = np.empty((len(products), len(root)))
            np.multiply(terms.t, scale, out=stacked[:width])
            by_move = stacked[width:].reshape(-1, d, len(root))
            np.multiply((terms.moves * scale)[:, None, :], functions, out=by_move)
            products += stacked @ stacked.T

        self._add_second_derivatives(hessian, products, bend, whitening)
        return loss, -gradient, hessian

    def _add_second_derivatives(
        self, hessian: Array, products: Array, bend: Array, whitening: Array
    ) -> None:
        """Add the Hessian of ``r' r / 2``, summed under the rows' weights and omega.

        `products` are those sums among t, and then each distorted entry's move times
        the basis. `bend`, (a, functions), is what the curvature of ``exp`` adds.
        """
        (size, d), width = bend.shape, len(self.columns)
        tt = products[:width, :width]
        tb = products[:width, width:].reshape(width, -1, d)
        bb = products[width:, width:].reshape(-1, d, len(self.owners), d)

        # In two entries of L, which meet only within one of its rows.
        equation, column = self.free.nonzero()
        same_equation = equation[:, None] == equation
        hessian[size:, size:] += tt[np.ix_(column, column)] * same_equation

        # In two entries of a.
        loadings = whitening[:, self.distorted]
        bb = bb * (loadings.T @ loadings)[:, None, :, None]
        gather = np.kron(self.membership, np.eye(d))
        hessian[:size, :size] += gather @ bb.reshape(gather.shape[1], -1) @ gather.T
        for v in np.flatnonzero(self.multiplies):
            block = slice(v * d, (v + 1) * d)
            hessian[block, block] += bend[block]

        # In one of each: a moves r, and also the entry of t that L multiplies.
        mixed = -self.membership @ (tb[column] * loadings[equation][:, :, None])
        moving = np.flatnonzero(column >= self.distorted.start)
        row = column[moving] - self.distorted.start
        with_r = np.tensordot(whitening, tb, 1)
        mixed[moving, self.owners[row]] -= with_r[equation[moving], row]
        hessian[size:, :size] += mixed.reshape(-1, size)
        hessian[:size, size:] = hessian[size:, :size].T
