"""Newton's method for the spline estimator's quasi-likelihood."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core._newton import newton_iterates
from ...core._types import Array
from ._likelihood import Likelihood

_FEW_ROWS = 1500


class Minimum(NamedTuple):
    """The parameters that solve the equations, and how they were reached."""

    theta: Array
    inverse_hessian: Array
    iterations: int


def minimize(likelihood: Likelihood, max_iterations: int = 100) -> Minimum | None:
    """Minimize the loss, or return None. Many rows start from a part's minimum."""
    theta, nobs = likelihood.start, len(likelihood.weights)
    if (every := nobs // max(_FEW_ROWS, 40 * len(theta))) >= 4:
        rows = slice(None, None, every)
        part = likelihood.of_rows(rows, likelihood.weights[rows])
        if (rough := _newton(part, theta, 20, 10.0)) is not None:
            inverse = rough.inverse_hessian / every
            near = refine(likelihood.gradient, rough.theta, inverse, 1e-9)
            theta = theta if near is None else near
    return _newton(likelihood, theta, max_iterations)


def refine(
    gradient: Callable[[Array], Array], theta: Array, inverse: Array, tolerance: float
) -> Array | None:
    """Solve ``gradient(theta) = 0`` by Broyden's method, or return None.

    From a good start, an approximate `inverse` of the Hessian is enough.
    """
    current, inverse, least = gradient(theta), inverse.copy(), np.inf
    for _ in range(40):
        step = -inverse @ current
        decrement = abs(current @ step)
        if decrement < tolerance:
            return theta + step
        if not decrement < 10 * least:
            break
        least, theta, previous = min(least, decrement), theta + step, current
        current = gradient(theta)
        # Measured by the Hessian, so that the parameters' units do not matter.
        weight, moved = previous @ inverse, inverse @ (current - previous)
        inverse += (step - moved)[:, None] * (weight / (previous @ moved))
    return None


def solve_along(
    likelihood: Likelihood, instruments: Array, start: Minimum
) -> Minimum | None:
    """Solve the equations in which `instruments` take the place of the basis."""
    (count, d), theta = likelihood.shape, start.theta
    places = np.arange(count * 2 * d).reshape(count, 2, d)
    rest = np.arange(places.size, len(theta) + count * d)
    columns, rows = (np.r_[places[:, side].ravel(), rest] for side in (0, 1))
    both = np.vstack([likelihood.basis, instruments])
    along = partial(likelihood.gradient, basis=instruments)

    def size(gradient: Array) -> float:
        """Measure a gradient in squared standard errors."""
        return float(gradient @ start.inverse_hessian @ gradient)

    for iteration in range(1, 50):
        _, score, hessian = likelihood.derivatives(theta, both)
        gradient, scale = -score[rows], np.sqrt(start.inverse_hessian.diagonal())
        scale = np.outer(scale, scale)
        inverse = np.linalg.inv(hessian[np.ix_(rows, columns)] * scale) * scale
        step = -inverse @ gradient
        if size(gradient) < 1e-9:
            return Minimum(theta + step, inverse, start.iterations + iteration)
        if (near := refine(along, theta, inverse, 1e-10)) is not None:
            theta = near
            continue
        for length in 0.5 ** np.arange(20):
            if size(along(theta + length * step)) < size(gradient):
                break
        else:
            break
        theta = theta + length * step
    return None


def _newton(
    likelihood: Likelihood, theta: Array, max_iterations: int, tolerance: float = 1e-9
) -> Minimum | None:
    """Minimize by damped Newton steps, or return None."""
    damped = False

    def invert(hessian: Array) -> Array:
        nonlocal damped
        inverse, damped = _damped_inverse(hessian)
        return inverse

    for point in newton_iterates(
        likelihood.derivatives, theta, invert, most_iterations=max_iterations
    ):
        # In squared standard errors: the step just taken leaves the square of it.
        if point.decrement < tolerance and not damped:
            return Minimum(point.solution, point.inverse, point.number)
    return None


def _damped_inverse(hessian: Array) -> tuple[Array, bool]:
    """Invert a Hessian, and say whether it had to be made positive first."""
    scale = np.sqrt(np.abs(hessian.diagonal())) + 1e-150
    scaled = hessian / np.outer(scale, scale)
    try:
        np.linalg.cholesky(scaled)
        inverse, damped = np.linalg.inv(scaled), False
    except np.linalg.LinAlgError:
        # Away from the minimum the loss need not be convex: go downhill anyway.
        values, vectors = np.linalg.eigh(scaled)
        inverse, damped = vectors / np.maximum(np.abs(values), 1e-3) @ vectors.T, True
    return inverse / np.outer(scale, scale), damped
