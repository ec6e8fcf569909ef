"""Distortions read off mean magnitudes: ``E(|observed| given u) = phi(u) E|X|``.

This holds whatever the variable's mean and coefficient. It gives the spline
estimator its scale and start.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core._basis import Basis, Scale, candidate_scales, natural_basis, quantiles
from ...core._types import Array
from ...two_step.curves._curve import Indicators

_CELLS = 500

# Splines of a numeric confounder, or dummies of a categorical one.
AnyBasis = Basis | Indicators


@dataclass(frozen=True)
class Distortions:
    """Curves ``exp(coefficients @ basis(u) + offset)``, one a variable.

    Those that add are the exponent itself.
    """

    basis: AnyBasis
    coefficients: Array
    offset: Array
    additive: tuple[int, ...] = ()

    def linear(self, confounder: Array) -> Array:
        """Return the distortions, as (variables, values): logs, unless they add."""
        return self.coefficients @ self.basis(confounder) + self.offset[:, None]


def identified(
    basis: AnyBasis,
    coefficients: Array,
    functions: Array,
    weights: Array,
    additive: Array,
) -> Distortions:
    """Offset the curves to meet condition (3): mean 1, or mean 0 if additive.

    `coefficients` is (variables, basis size), and `functions` is the basis at the rows,
    (basis size, rows).
    """
    logs = coefficients @ functions
    top = logs.max(axis=1)
    mean = np.exp(logs - top[:, None]) @ weights / weights.sum()
    offset = np.where(additive, -logs @ weights / weights.sum(), -top - np.log(mean))
    adding = tuple(np.flatnonzero(additive).tolist())
    return Distortions(basis, coefficients, offset, adding)


class Curves(NamedTuple):
    """Log-spline curves fitted to mean magnitudes, one row a variable."""

    basis: AnyBasis
    coefficients: Array
    deviance: Array  # of each variable, up to a constant
    dispersion: Array


def by_category(codes: Array, variables: Array, weights: Array) -> Curves:
    """Fit each category's mean magnitude of the `variables`, (variables, rows)."""
    present, category = np.unique(codes, return_inverse=True)
    sums = np.array([np.bincount(category, np.abs(x) * weights) for x in variables])
    logs = np.log(sums / np.bincount(category, weights) + 1e-300)
    unused = np.zeros(len(variables))  # there is no other fit to compare with
    return Curves(Indicators(present), logs[:, 1:] - logs[:, :1], unused, unused)


class Magnitudes:
    """Mean magnitudes in narrow cells of the confounder, so that fits are quick."""

    def __init__(self, confounder: Array, variables: Array, weights: Array) -> None:
        """Sum the magnitudes of `variables`, (variables, rows), in each cell."""
        order = confounder.argsort()
        self.ordered = confounder[order]
        # Cells narrow towards the ends, where the confounder is sparse.
        shares = (1 - np.cos(np.linspace(0, np.pi, _CELLS + 1))) / 2
        few = len(order) <= 4 * _CELLS
        lefts = self.ordered if few else quantiles(self.ordered, shares)
        starts = np.unique(self.ordered.searchsorted(lefts))
        weights = weights[order] / weights.mean()
        sizes = np.abs(variables.take(order, axis=1))
        sizes /= sizes.mean(axis=1, keepdims=True)
        self.weight = np.add.reduceat(weights, starts)
        self.position = np.add.reduceat(self.ordered * weights, starts) / self.weight
        sizes *= weights
        self.mean = np.add.reduceat(sizes, starts, axis=1) / self.weight
        self.square = np.add.reduceat(sizes**2, starts, axis=1)
        self.cross = np.add.reduceat(sizes * weights, starts, axis=1)
        self.weight_square = np.add.reduceat(weights**2, starts)

    def fit(self, scale: Scale, size: int) -> Curves:
        """Fit log-spline curves by gamma quasi-likelihood, which allows zeros."""
        basis = natural_basis(self.ordered, scale, size)
        design = np.vstack([np.ones(len(self.weight)), basis(self.position)])
        weighted = design * self.weight
        smoother = weighted.T @ np.linalg.pinv(weighted @ design.T, hermitian=True)
        zero = self.mean == 0
        coefficients = np.log(np.where(zero, 1.0, self.mean)) @ smoother
        for _ in range(20):
            ratio = self.mean * np.exp(-coefficients @ design)
            step = (ratio - 1) @ smoother
            largest = np.abs(step @ design).max(axis=1, keepdims=True)
            coefficients += step / np.maximum(largest, 1.0)
            if largest.max() < 1e-3:
                break
        logs = coefficients @ design
        inverse = np.exp(-logs)
        deviance = 2 * (self.mean * inverse + logs) @ self.weight
        scatter = self.square * inverse**2 - 2 * self.cross * inverse
        dispersion = (scatter + self.weight_square).sum(axis=1) / self.weight.sum()
        return Curves(basis, coefficients[:, 1:], deviance, dispersion + 1e-12)

    def on_best_scale(self, size: int, design_effect: float = 1.0) -> Curves:
        """Use the scale that skewness suggests, unless the other clearly wins."""
        fits = [self.fit(scale, size) for scale in candidate_scales(self.ordered)]
        usual, other = fits[0], fits[-1]
        gain = ((usual.deviance - other.deviance) / usual.dispersion).sum()
        return other if gain > 10 * design_effect else usual
