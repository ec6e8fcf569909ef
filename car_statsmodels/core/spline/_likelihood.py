"""The spline estimator's quasi-likelihood, with analytic derivatives.

Dividing each column by its distortion ``exp(B(u)'a)`` gives a vector ``t``. The
rows of a triangular matrix ``L`` regress each distorted variable on those before
it and on the undistorted columns, so that ``r = L t`` has unit scatter whatever
``u`` is. The loss is minus the log-likelihood of a multivariate Student t.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._rows import chunks
from .._types import UNDISTORTED, Array, Layout


class _Terms(NamedTuple):
    """A chunk of rows at given parameters. Matrices have one column for each."""

    part: slice
    adjusted: Array  # standardized but not centred: the derivative of t in log scale
    t: Array
    r: Array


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
        """`basis` is centred, `weights` have mean 1, and `start` is a guess at a."""
        self.weights, self.basis, self.tail_df = weights, basis, tail_df
        variables, owners = layout.variables, layout.owners
        design = [c for c in range(layout.k) if c != layout.pivot]
        plain = [c for c in design if owners[c] == UNDISTORTED]
        interactions = [c for c in design if c not in plain and c not in variables]
        order = [*plain, *variables, *interactions]

        # Row 0 is the constant. The distorted rows come last.
        self.columns = np.ones((len(order) + 1, len(values)))
        self.columns[1:] = values.T[order]
        self.distorted = slice(len(plain) + 1, None)
        self.owners = owners[order[len(plain) :]]
        self.membership = np.eye(len(variables))[:, self.owners]
        self.shape = (len(variables), len(basis))
        self._gather = np.kron(self.membership, np.eye(len(basis)))

        own = len(plain) + 1 + np.arange(len(variables))
        self.diagonal = (np.arange(len(variables)), own)
        self.free = np.arange(len(order) + 1) <= own[:, None]
        self.free[-1, 1:] = [c in design or c == layout.response for c in order]
        self._standardize(start)

    def _standardize(self, start: Array) -> None:
        """Fix units and origin at the guess, and start L at the Gaussian solution."""
        nobs = len(self.weights)
        adjusted = self._adjust(start, slice(None))
        mean = adjusted @ self.weights / nobs
        mean[0] = 0.0
        adjusted -= mean[:, None]
        gram = (adjusted * self.weights) @ adjusted.T / nobs
        spread = np.sqrt(gram.diagonal())
        self.columns /= spread[:, None]
        self.origin = (mean / spread)[:, None]
        gram /= np.outer(spread, spread)
        whitening = np.zeros(self.free.shape)
        for v, own in zip(*self.diagonal):
            used = np.flatnonzero(self.free[v])
            precision = np.linalg.solve(gram[np.ix_(used, used)], 1.0 * (used == own))
            whitening[v, used] = precision / np.sqrt(precision[used == own])
        self.start = np.r_[start.ravel(), whitening[self.free]]

    def split(self, theta: Array) -> tuple[Array, Array]:
        size = self.shape[0] * self.shape[1]
        whitening = np.zeros(self.free.shape)
        whitening[self.free] = theta[size:]
        return theta[:size].reshape(self.shape), whitening

    def _adjust(self, a: Array, part: slice) -> Array:
        adjusted = self.columns[:, part].copy()
        adjusted[self.distorted] *= np.exp(-a @ self.basis[:, part])[self.owners]
        return adjusted

    def _terms(self, theta: Array) -> Iterator[_Terms]:
        a, whitening = self.split(theta)
        for part in chunks(len(self.weights)):
            adjusted = self._adjust(a, part)
            t = adjusted - self.origin
            yield _Terms(part, adjusted[self.distorted], t, whitening @ t)

    def loss(self, theta: Array) -> float:
        """The Jacobian of the distortions is absent: the centred basis sums to 0."""
        diagonal = self.split(theta)[1][self.diagonal]
        if (diagonal <= 0).any():
            return np.inf
        total = -len(self.weights) * np.log(diagonal).sum()
        for terms in self._terms(theta):
            distance = (terms.r**2).sum(axis=0)
            if np.isfinite(self.tail_df):
                power = self.tail_df + self.shape[0]
                distance = power * np.log1p(distance / self.tail_df)
            total += self.weights[terms.part] @ distance / 2
        return float(total)

    def _slopes(self, terms: _Terms, whitening: Array) -> tuple[Array, Array, Array]:
        """The robustness weight, and the gradient of ``r'r / 2``.

        The gradient comes twice: in each log distortion (negated), and in theta.
        """
        distance = (terms.r**2).sum(axis=0)
        omega = (1 + self.shape[0] / self.tail_df) / (1 + distance / self.tail_df)
        pull = whitening[:, self.distorted].T @ terms.r
        stretch = self.membership @ (pull * terms.adjusted)
        in_a = -stretch[:, None, :] * self.basis[:, terms.part]
        equation, column = self.free.nonzero()
        in_whitening = terms.r[equation] * terms.t[column]
        return omega, stretch, np.vstack([in_a.reshape(-1, len(omega)), in_whitening])

    def _log_determinant_slope(self, whitening: Array) -> Array:
        slope = np.zeros(self.free.shape)
        slope[self.diagonal] = 1 / whitening[self.diagonal]
        return np.concatenate([np.zeros(len(self._gather)), slope[self.free]])

    def scores(self, theta: Array, onto: Array) -> Array:
        """``onto`` times each row's weighted gradient, Jacobian included."""
        whitening = self.split(theta)[1]
        constant = self._log_determinant_slope(whitening)[:, None]
        size = self.shape[0] * self.shape[1]
        result = np.empty((len(onto), len(self.weights)))
        for terms in self._terms(theta):
            omega, _, gradient = self._slopes(terms, whitening)
            scores = omega * gradient - constant
            scores[:size] += np.tile(self.basis[:, terms.part], (self.shape[0], 1))
            result[:, terms.part] = onto @ scores * self.weights[terms.part]
        return result

    def stretches(self, theta: Array) -> Array:
        """Each row's call for a larger distortion of each variable."""
        whitening = self.split(theta)[1]
        slopes = (self._slopes(terms, whitening) for terms in self._terms(theta))
        return np.hstack([omega * stretch - 1 for omega, stretch, _ in slopes])

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of the loss."""
        whitening = self.split(theta)[1]
        (count, d), nobs = self.shape, len(self.weights)
        size, width = count * d, len(self.columns)
        constant = self._log_determinant_slope(whitening)
        gradient, hessian = -nobs * constant, np.diag(nobs * constant**2)
        # Weighted sums of products among t, (distorted t) x B, and gradient x B.
        products = np.zeros((width + len(self.owners) * d,) * 2)
        with_basis = np.zeros((len(theta), d))
        for terms in self._terms(theta):
            omega, _, slope = self._slopes(terms, whitening)
            basis, weight = self.basis[:, terms.part], omega * self.weights[terms.part]
            gradient += slope @ weight
            curvature = 2 * omega * weight / (self.tail_df + count)
            hessian -= (slope * curvature) @ slope.T
            with_basis += slope @ (basis * weight).T
            spread = (terms.adjusted[:, None, :] * basis).reshape(-1, len(weight))
            stacked = np.vstack([terms.t, spread])
            products += (stacked * weight) @ stacked.T

        tt = products[:width, :width]
        tb = products[:width, width:].reshape(width, -1, d)
        bb = products[width:, width:].reshape(-1, d, len(self.owners), d)
        equation, column = self.free.nonzero()
        hessian[size:, size:] += tt[np.ix_(column, column)] * (
            equation[:, None] == equation
        )

        loadings = whitening[:, self.distorted]
        bb = bb * (loadings.T @ loadings)[:, None, :, None]
        gather = self._gather
        hessian[:size, :size] += gather @ bb.reshape(gather.shape[1], -1) @ gather.T
        for v in range(count):
            block = slice(v * d, (v + 1) * d)
            hessian[block, block] -= with_basis[block]

        mixed = -self.membership @ (tb[column] * loadings[equation][:, :, None])
        moves = np.flatnonzero(column >= self.distorted.start)
        owner = self.owners[column[moves] - self.distorted.start]
        # The gradient in L has centred t, and the derivative of t is not centred.
        first = np.flatnonzero(column == 0)[equation[moves]]
        mixed[moves, owner] -= (
            with_basis[size + moves]
            + self.origin[column[moves]] * with_basis[size + first]
        )
        hessian[size:, :size] += mixed.reshape(-1, size)
        hessian[:size, size:] = hessian[size:, :size].T
        return gradient, hessian
