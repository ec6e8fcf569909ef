"""The sandwich for few or uneven clusters: CR2, with Satterthwaite's df.

A cluster's residuals are too small, because the fit leans towards it. In coordinates
where the information is the identity, let ``B_g`` be cluster g's part of it, and
``z_g`` the cluster's score. Bell and McCaffrey's covariance, CR2, is::

    V = sum_g (I - B_g)^-1/2  z_g z_g'  (I - B_g)^-1/2

It is unbiased if the model's own variances are right, and consistent otherwise. Under
those variances, with ``M_g = B_g (I - B_g)^-1/2``, a contrast c has::

    mean(c' V c) = c' c
    var(c' V c) = 2 sum_g (c' B_g c)^2 + 2 sum_(g != h) (c' M_g M_h c)^2

Its degrees of freedom are ``2 mean^2 / var``, as in R's clubSandwich.

If the model takes a cluster's rows as independent and they are not, V is too small for
large clusters. The jackknife, whose power is -1 and not -1/2, is then too large. So on
each axis of ``B_g``, with w the share of the score's variance that the correlation
causes, the correction may go ``w / 2`` of the way to the jackknife's, in the log.

The traces of the ``B_g`` add up to the p columns, so only a multiple of p clusters can
have much leverage. Only those are decomposed, which keeps the cost linear in the rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._covariance import FULL_LEVERAGE
from ._types import Array

# Under this trace, ``(I - B)^-1/2`` is ``I + B / 2`` to four digits.
_LIGHT = 0.0099
# The exact variance of every contrast takes p^4 numbers, and p^6 steps.
_MOST_EXACT_COLUMNS = 20


class _Batch(NamedTuple):
    """Some clusters of one size, each with ``B = axes' diag(leverages) axes``."""

    clusters: Array  # (clusters,)
    axes: Array  # orthonormal, (clusters, rank, p)
    leverages: Array  # (clusters, rank)
    # The squared sum of the rows' loadings on each axis, (clusters, rank). It is the
    # cluster's size for its mean, and 0 for a contrast within it.
    pooled_rows: Array

    @property
    def is_exact(self) -> Array:
        """Mark the axes on which no other cluster has information, (clusters, rank)."""
        return self.leverages > FULL_LEVERAGE

    @property
    def inflation(self) -> Array:
        """The eigenvalues of ``(I - B)^-1/2``, (clusters, rank), or 0 if infinite."""
        return ~self.is_exact / np.sqrt((1 - self.leverages).clip(1 - FULL_LEVERAGE))

    def design_effects(self, correlation: float) -> Array:
        """Return each axis's variance over that of independent rows, at least 1."""
        return 1 + correlation * (self.pooled_rows - 1).clip(0)

    def towards_jackknife(self, correlation: float, clusters: int) -> Array:
        """Return a further factor on `inflation`, which is 1 for equal clusters."""
        share = 1 - 1 / self.design_effects(correlation)
        left = (1 - self.leverages) * clusters / (clusters - 1)
        return left.clip(1 - FULL_LEVERAGE, 1) ** (-share / 4)

    def matrices(self, eigenvalues: Array) -> Array:
        """Put other eigenvalues on the axes, which gives (clusters, p, p)."""
        return self.axes.swapaxes(1, 2) * eigenvalues[:, None] @ self.axes


class ClusterLeverages:
    """Each cluster's part of a model's information.

    The information on ``solve(whitening.T, params)`` is ``rows @ rows.T``, and `rows`
    is (p, rows). `unit`, (rows,), numbers each row's cluster, out of `size`.
    """

    def __init__(self, rows: Array, whitening: Array, unit: Array, size: int) -> None:
        values, vectors = np.linalg.eigh(rows @ rows.T)
        root = vectors / np.sqrt(values.clip(1e-15 * values[-1]))
        self._to_params = whitening.T @ root
        self._from_params = np.linalg.solve(root, np.linalg.inv(whitening.T))
        rows, self._unit = root.T @ rows, unit
        row_leverages = np.einsum("ci,ci->i", rows, rows)
        traces = np.bincount(unit, row_leverages, size)
        is_light, self._clusters = traces < _LIGHT, max(int(np.sum(traces > 0)), 2)
        heavy_rows = np.flatnonzero(~is_light[unit] & (row_leverages > 0))
        self._batches = list(_decomposed(rows[:, heavy_rows], unit[heavy_rows]))
        rows[:, heavy_rows] = 0.0
        self._light_rows, self._light_traces = rows, traces[is_light]

    def corrected(self, sums: Array, correlation: float = 0.0) -> Array:
        """Multiply each cluster's influence, (p, clusters), by ``(I - B)^-1/2``.

        With a `correlation` between a cluster's rows, go part of the way to the
        jackknife.
        """
        scores, rows = self._from_params @ sums, self._light_rows
        fitted = np.einsum("ci,ci->i", rows, scores.take(self._unit, axis=1))
        for score, x in zip(scores, rows):
            score += np.bincount(self._unit, x * fitted, len(score)) / 2
        for batch in self._batches:
            along = np.einsum("grc,cg->gr", batch.axes, scores[:, batch.clusters])
            further = batch.towards_jackknife(correlation, self._clusters)
            added = along * (batch.inflation * further - 1)
            scores[:, batch.clusters] += np.einsum("grc,gr->cg", batch.axes, added)
        return self._to_params @ scores

    def exact_covariance(self, correlation: float) -> Array:
        """Return the covariance, (p, p), of what single clusters decide.

        A level that one cluster has to itself leaves no residual, so V knows nothing of
        it. This takes a dispersion of 1, and a `correlation` between a cluster's rows.
        """
        effects = (b.design_effects(correlation)[b.is_exact] for b in self._batches)
        directions = self._to_params @ self._exact_axes().T
        return directions * np.concatenate([[], *effects]) @ directions.T

    def _exact_axes(self) -> Array:
        """Return the axes of leverage 1, (axes, p)."""
        none = np.empty((0, len(self._to_params)))
        return np.vstack([none, *(b.axes[b.is_exact] for b in self._batches)])

    def expected(self) -> Array:
        """Return V's mean under the model's own variances, (p, p).

        A trace of the exact directions stays, so that their df are large, and not 0/0.
        """
        exact = self._exact_axes()
        kept = np.eye(len(self._to_params)) - (1 - 1e-6) * exact.T @ exact
        return self._to_params @ kept @ self._to_params.T

    def noise(self) -> Array:
        """Return N, (errors, p, p), such that ``var(c' V c) = sum((c' N c)^2)``.

        The light clusters are taken as alike but for their size. N is a summary over
        the clusters, so it can be kept when the rows are removed.
        """
        traces, rows = self._light_traces, self._light_rows
        noise = [rows @ rows.T * np.linalg.norm(traces) / (traces.sum() + 1e-300)]
        if self._batches:
            is_small = len(rows) <= _MOST_EXACT_COLUMNS
            noise += list((_exact_noise if is_small else _axial_noise)(self._batches))
        return np.sqrt(2) * self._to_params @ np.array(noise) @ self._to_params.T


def _decomposed(rows: Array, unit: Array) -> Iterator[_Batch]:
    """Decompose the clusters of some `rows`, (p, rows), those of one size at a time."""
    sizes = np.bincount(unit)[unit]
    order = np.lexsort((unit, sizes))
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        loadings, roots, axes = np.linalg.svd(rows.T[members], full_matrices=False)
        yield _Batch(unit[members[:, 0]], axes, roots**2, loadings.sum(axis=1) ** 2)


def _exact_noise(batches: list[_Batch]) -> Array:
    """Write half of ``var(c' V c)`` as a sum of squared quadratic forms, (forms, p, p).

    It is a polynomial of degree 4 in c. `moments` holds its coefficients, as a matrix
    between the products ``c_i c_j``, whose eigenvectors are the forms.
    """
    b = np.vstack([x.matrices(x.leverages * ~x.is_exact) for x in batches])
    m = np.vstack([x.matrices(x.leverages * x.inflation) for x in batches])
    p = b.shape[1]
    i, j = np.triu_indices(p)
    place = np.zeros((p, p), np.intp)  # of each element in the triangle
    place[i, j] = place[j, i] = np.arange(len(i))

    def gram(matrices: Array) -> Array:
        triangles = matrices[:, i, j]
        return triangles.T @ triangles

    # The sum over all g and h of (M_g M_h)_ij (M_g M_h)_kl, indexed by i, k, j and l.
    products = gram(m)[place[:, None, :, None], place[:, None]].reshape(p * p, p * p)
    pairs = (products @ products.T).reshape(p, p, p, p)
    row_i, row_j = i[:, None], j[:, None]
    all_pairs = (pairs[row_i, i, row_j, j] + pairs[row_i, j, row_j, i]) / 2
    moments = gram(b) + all_pairs - gram(m @ m)
    values, vectors = np.linalg.eigh(moments)
    kept = values > 1e-13 * max(values[-1], 1e-3)
    return (vectors[:, kept] * np.sqrt(values[kept])).T[:, place]


def _axial_noise(batches: list[_Batch]) -> Array:
    """Approximate `_exact_noise` by one form, (1, p, p), for a model of many columns.

    The form is diagonal on the principal axes of ``sum B^2``, which set apart what few
    clusters decide. It is exact on each of those axes.
    """
    weighted = np.vstack(
        [np.vstack(x.axes * (x.leverages * ~x.is_exact)[..., None]) for x in batches]
    )
    principal = np.linalg.eigh(weighted.T @ weighted)[1]

    def half_variance(contrast: Array) -> float:
        own, moved = 0.0, []
        for x in batches:
            along = x.axes @ contrast
            own += np.sum(np.sum(along**2 * x.leverages * ~x.is_exact, axis=1) ** 2)
            moved.append(((along * x.leverages * x.inflation)[:, None] @ x.axes)[:, 0])
        m = np.vstack(moved)  # M c, (clusters, p)
        pairs = m.T @ m if len(m) > len(contrast) else m @ m.T
        return max(own + np.sum(pairs**2) - np.sum(np.sum(m**2, axis=1) ** 2), 0.0)

    roots = np.sqrt([half_variance(axis) for axis in principal.T])
    return (principal * roots @ principal.T)[None]
