"""Linear maps that make columns orthonormal, so that units do not matter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np

from .._messages import some
from ._rows import short_chunks
from ._types import Array, FitError

_COLLINEAR = 1e-10
# Cross-products keep eleven digits while their correlations' eigenvalues exceed this.
_WELL_CONDITIONED = 1e-4


class CollinearError(FitError):
    """Some columns of a design, called `names`, are collinear."""

    def __init__(self, message: str, names: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.names = tuple(names)


def whitening(
    columns: Array, weights: Array, centre: Array | float = 0.0
) -> tuple[Array, Array]:
    """Find ``T`` such that ``T @ (columns - centre)`` is orthonormal under the weights.

    `columns` is (columns, rows). The second result marks those that are redundant.
    """
    triangle = _triangle(columns, weights, centre)
    if not np.isfinite(scale := np.hypot.reduce(triangle, axis=0)).all():
        raise FitError("A column is too large to square. Rescale it.")
    # What is left of a constant column after centring is rounding.
    scale[scale <= 1e-14 * np.abs(np.ravel(centre))] = np.inf
    _, values, vectors = np.linalg.svd(triangle / scale)
    keep = values > _COLLINEAR
    redundant = np.abs(vectors[~keep]).max(axis=0, initial=0) > 1e-5
    return vectors[keep] / values[keep, None] / scale, redundant


def _triangle(columns: Array, weights: Array, centre: Array | float) -> Array:
    """Return the triangular root of the centred columns' weighted mean products.

    Where the products would lose digits, a slower QR factorization keeps them.
    """

    def weighted_chunks() -> Iterator[Array]:
        for part in short_chunks(len(weights)):
            chunk = columns[:, part] - centre
            chunk *= np.sqrt(weights[part] / len(weights))
            yield chunk

    triangle: Any = np.zeros((len(columns), len(columns)))
    with np.errstate(all="ignore"):
        gram = sum((chunk @ chunk.T for chunk in weighted_chunks()), triangle)
    sizes = np.sqrt(gram.diagonal())
    in_range = len(sizes) and ((sizes > 1e-100) & (sizes < 1e100)).all()
    least = np.linalg.eigvalsh(gram / sizes / sizes[:, None])[0] if in_range else 0.0
    if least > _WELL_CONDITIONED:
        return np.linalg.cholesky(gram).T
    for chunk in weighted_chunks():
        triangle = np.linalg.qr(np.hstack([triangle.T, chunk]).T, mode="r")
    return triangle


def design_whitening(
    exog: Array, weights: Array, names: Sequence[str], centre: Array | float = 0.0
) -> Array:
    """Return the `whitening` of a design, or refuse it if it is collinear."""
    matrix, redundant = whitening(exog, weights, centre)
    if redundant.any():
        raise CollinearError(
            f"The predictors {some(np.array(names, object)[redundant], 10)} are "
            "collinear or constant in the rows used: one is a linear combination of "
            "the others. Remove one of them.",
            compress(names, redundant),
        )
    return matrix


def less_fit(columns: Array, basis: Array, weights: Array) -> Array:
    """Subtract the columns' fit on an orthonormal basis, such as `with_constant`'s."""
    return columns - (columns * weights) @ basis.T / len(weights) @ basis


def fit_remover(basis: Array, weights: Array) -> Callable[[Array], Array]:
    """Make a function like `less_fit`, for a basis that need not be orthonormal."""
    parts = short_chunks(len(weights))
    gram = sum((basis[:, part] * weights[part]) @ basis[:, part].T for part in parts)
    inverse = np.linalg.pinv(gram, 1e-11, hermitian=True)
    return lambda columns: columns - (columns * weights) @ basis.T @ inverse @ basis


def less_group_means(columns: Array, weights: Array, groups: Array) -> Array:
    """Subtract from (columns, rows) their weighted means in each group."""
    sums = np.array([np.bincount(groups, x * weights) for x in columns])
    return columns - (sums / (np.bincount(groups, weights) + 1e-300))[:, groups]


def with_constant(covariates: Sequence[Array] | Array, weights: Array) -> Array:
    """Return a row of ones, then an orthonormal basis of what the covariates add."""
    basis = np.ones((len(covariates) + 1, len(weights)))
    if not len(covariates):
        return basis
    for row, column in zip(basis[1:], covariates):
        row[:] = column
    centre = (basis[1:] @ weights / weights.sum())[:, None]
    matrix = whitening(basis[1:], weights, centre)[0]
    for part in short_chunks(len(weights)):
        basis[1 : len(matrix) + 1, part] = matrix @ (basis[1:, part] - centre)
    return basis[: len(matrix) + 1]


def independent_columns(
    columns: Array, weights: Array, centred: bool, expendable: Sequence[int]
) -> tuple[Array, Array]:
    """Drop redundant columns of (columns, rows), trying the `expendable` in order.

    If `centred`, a constant is redundant too. The results mark the columns that are
    kept, and those of them that are still redundant.
    """
    kept = np.ones(len(columns), bool)
    centre = np.average(columns, 1, weights)[:, None] * centred
    while True:
        redundant = np.zeros(len(columns), bool)
        redundant[kept] = whitening(columns[kept], weights, centre[kept])[1]
        if (drop := next((c for c in expendable if redundant[c]), None)) is None:
            return kept, redundant
        kept[drop] = False
