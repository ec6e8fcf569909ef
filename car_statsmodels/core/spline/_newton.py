"""Newton's method for the spline estimator's quasi-likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Array
from ._likelihood import Likelihood


class Minimum(NamedTuple):
    theta: Array
    inverse_hessian: Array
    iterations: int


def minimize(likelihood: Likelihood, max_iterations: int = 100) -> Minimum | None:
    """Newton's method with damping and a line search. None unless it converges."""
    theta = likelihood.start
    loss = likelihood.loss(theta)
    for iteration in range(1, max_iterations + 1):
        gradient, hessian = likelihood.derivatives(theta)
        if not np.isfinite(hessian).all():
            return None
        inverse, damped = _damped_inverse(hessian)
        step = -inverse @ gradient
        # In squared standard errors: the step just taken leaves the square of it.
        decrement = -gradient @ step
        if decrement < 1e-9 and not damped:
            return Minimum(theta + step, inverse, iteration)
        for length in 0.5 ** np.arange(30):
            trial = likelihood.loss(theta + length * step)
            # So near the minimum the fall in the loss is lost in rounding.
            if trial <= loss - 1e-4 * length * decrement or decrement < 1e-4:
                break
        else:
            return None
        theta, loss = theta + length * step, trial
    return None


def _damped_inverse(hessian: Array) -> tuple[Array, bool]:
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
