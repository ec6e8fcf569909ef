"""Natural cubic splines of the confounder, on a scale that draws in its tails."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ._types import Array, FitError

# An automatic basis doubles, up to a point, while its lack of fit has a p-value below
# this.
LACK_OF_FIT = 1e-3
LARGEST_AUTOMATIC = 24
MAX_SIZE = 100


@dataclass(frozen=True)
class Scale:
    """``log u``, or else ``asinh((u - centre) / spread)``, linear in the bulk."""

    log: bool
    centre: float = 0.0
    spread: float = 1.0
    straight: bool = False  # standardized, and no more

    def __call__(self, confounder: Array) -> Array:
        if self.log:
            return np.log(confounder)
        standardized = (confounder - self.centre) / self.spread
        return standardized if self.straight else np.arcsinh(standardized)


def quantiles(ordered: Array, shares: Array) -> Array:
    return ordered[np.rint(shares * (len(ordered) - 1)).astype(np.intp)]


def candidate_scales(ordered: Array) -> list[Scale]:
    """List the scales that suit a sorted confounder, with the log ahead if skewed."""
    low, centre, high = quantiles(ordered, np.array([0.1, 0.5, 0.9]))
    spread = high - low or ordered[-1] - ordered[0]
    bulk = Scale(False, float(centre), float(spread))
    if ordered[0] <= 0:
        return [bulk]
    right_skewed = high - centre > 1.2001 * (centre - low)
    return [Scale(True), bulk] if right_skewed else [bulk, Scale(True)]


@dataclass(frozen=True)
class Basis:
    """One spline for each knot but the lowest: 1 there and 0 at the others."""

    scale: Scale
    knots: Array
    low: float
    high: float
    bulk: Array  # the central 99% of the confounder

    @property
    def size(self) -> int:
        return len(self.knots) - 1

    def __call__(self, confounder: Array) -> Array:
        """One row a function. Outside the data it keeps its value at the end."""
        position = self.scale(np.clip(confounder, self.low, self.high))
        return np.ascontiguousarray(self._spline(position).T)

    @cached_property
    def _spline(self) -> CubicSpline:
        heights = np.eye(len(self.knots))[:, 1:]
        return CubicSpline(self.knots, heights, bc_type="natural")


@dataclass(frozen=True)
class Refinement:
    """A basis, followed by the functions that one of twice the size adds to it."""

    basis: Basis
    size: int  # of what is added
    _spline: CubicSpline

    @classmethod
    def of(cls, basis: Basis, ordered: Array) -> Refinement:
        finer = natural_basis(ordered, basis.scale, 2 * basis.size)
        knots = np.union1d(basis.knots, finer.knots)
        added = np.eye(len(knots))[:, ~np.isin(knots, basis.knots)]
        heights = np.c_[basis._spline(knots), added]
        return cls(
            basis, added.shape[1], CubicSpline(knots, heights, bc_type="natural")
        )

    def __call__(self, confounder: Array) -> Array:
        return self._spline(self.basis.scale(confounder)).T


def natural_basis(ordered: Array, scale: Scale, size: int) -> Basis:
    """Make at most `size` functions and no constant, with knots at quantiles."""
    shares = np.linspace(0, 1, size + 1)
    knots = np.unique(quantiles(ordered, shares))
    if len(knots) <= size:
        # Ties have swallowed some knots: spread them over the distinct values.
        knots = np.unique(quantiles(np.unique(ordered), shares))
    knots = np.unique(scale(knots))
    bulk = quantiles(ordered, np.array([0.005, 0.995]))
    return Basis(scale, knots, float(ordered[0]), float(ordered[-1]), bulk)


def starting_size(nobs: int) -> int:
    return int(np.clip(round(1.2 * nobs**0.2), 2, 6))


def check_size(size: int) -> None:
    if size > MAX_SIZE:
        raise FitError(
            f"spline_df={size} is too many functions: the limit is {MAX_SIZE}. A "
            "distortion seldom needs more than 10."
        )


def is_material(statistic: Any, df: int, nobs: int) -> Any:
    """Tell whether a lack of fit matters. Very large samples detect some that do not.

    A misfit biases the estimates by about its statistic over sqrt(n) standard errors.
    """
    return statistic - df >= 0.1 * nobs**0.5
