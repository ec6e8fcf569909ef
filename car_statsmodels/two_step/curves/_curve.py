"""One variable's distortion, as a function of the confounders."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core._basis import Basis
from ...core._types import Array
from ._error_model import ErrorModel

# How a curve is estimated: by least squares of the variable's log, by gamma
# quasi-likelihood of its magnitude, or by least squares of the variable.
LOG, MAGNITUDE, ADDITIVE = "log", "magnitude", "additive"


def transformed(values: Array, kind: str) -> Array:
    """Return what a curve of this kind is fitted to: W, its log or its magnitude."""
    if kind == ADDITIVE:
        return values
    return np.log(values) if kind == LOG else np.abs(values)


@dataclass(frozen=True, eq=False)
class Indicators:
    """A categorical confounder's basis: a dummy for each level but the lowest."""

    codes: Array  # of the levels in the rows

    @property
    def size(self) -> int:
        return len(self.codes) - 1

    def __call__(self, confounder: Array) -> Array:
        """Return the dummies, as (functions, rows), with NaN at unknown levels."""
        functions = 1.0 * (confounder == self.codes[1:, None])
        functions[:, ~np.isin(confounder, self.codes)] = np.nan
        return functions


Bases = tuple[Basis | Indicators, ...]


def functions_of(bases: Bases, confounders: Sequence[Array] | Array) -> Array:
    """Evaluate each confounder's basis, and stack them as (functions, rows)."""
    blocks = [basis(values) for basis, values in zip(bases, confounders)]
    return blocks[0] if len(blocks) == 1 else np.vstack(blocks)


@dataclass(frozen=True)
class Curve:
    """``coefficients @ B(u) + offset`` is an added distortion, or a factor's log."""

    kind: str
    bases: Bases  # one a confounder
    coefficients: Array
    offset: float
    means: Array  # of the basis functions
    nobs: int
    lack_of_fit: float  # p-value against a finer basis, or 1 if immaterial
    determined: float  # the covariates' largest squared correlation with the basis
    signs: float  # p-value that the variable's sign is independent of the confounders
    repeats: int = 0  # the people with two or more samples
    errors: ErrorModel | None = None  # if this variable or another has a limit
    # The offset gives the curve mean 1, or 0 if it adds. If it is compared with another
    # variable's, it is that where B is `stated_at`, near this value of its confounder.
    stated_value: float | None = None
    stated_at: Array | None = None

    @property
    def undetected(self) -> float:
        """The share of rows under a declared limit."""
        return self.errors.undetected if self.errors else 0.0

    @property
    def higher_limit(self) -> float | None:
        """The limit that the detected values show, if the stated one is too low."""
        misstated = self.errors.misstated if self.errors else None
        return misstated[0] if misstated and np.isfinite(misstated[0]) else None

    @property
    def is_conditioned(self) -> bool:
        """Whether it was completed together with other variables."""
        known = self.errors.correlations if self.errors else None
        return known is not None and np.isfinite(known).sum() > 1

    @property
    def additive(self) -> bool:
        return self.kind == ADDITIVE

    def blocks(self) -> list[slice]:
        """Return each confounder's place among the coefficients."""
        ends = np.cumsum([basis.size for basis in self.bases]).tolist()
        return list(map(slice, [0, *ends], ends))

    def from_linear(self, linear: Array) -> Array:
        """Turn the linear predictor into the distortion."""
        return linear if self.additive else np.exp(linear)

    def __call__(self, confounders: Sequence[Array] | Array) -> Array:
        """Evaluate the distortion at values of the confounders."""
        linear = self.coefficients @ functions_of(self.bases, confounders)
        return self.from_linear(linear + self.offset)

    def removed(self, values: Array, distortion: Array) -> Array:
        """Divide a distortion out of some values, or subtract it if it adds."""
        return values - distortion if self.additive else values / distortion
