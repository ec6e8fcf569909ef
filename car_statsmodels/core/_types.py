"""The vocabulary of the core: array aliases, column layout and fit options."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Part = slice | Array  # some rows: a run of them, or their positions

UNDISTORTED = -1
MODEL_COVARIANCES = ("nonrobust", "asymptotic")


class FitError(ValueError):
    """These rows cannot be fitted. The bootstrap counts it as a failed resample."""


@dataclass(frozen=True)
class Layout:
    """What the columns of the values hold.

    They are the ``k`` design columns, the confounder, the response, and any
    part of an interaction that has no design column of its own.
    """

    names: tuple[str, ...]
    # For each design column, the column that carries its distortion: itself,
    # ``x`` for ``x:sex``, or UNDISTORTED.
    carriers: tuple[int, ...]
    # v with ``exog @ v == 1``: an intercept, or a full set of dummies.
    constant: Array | None
    # The labels of a categorical confounder, whose column holds their codes.
    levels: tuple[str, ...] | None = None
    # The `variables` whose distortion adds, and does not multiply.
    additive: tuple[int, ...] = ()
    # For a column such as ``log(x):sex``, the column that its distortion is added in
    # proportion to.
    multipliers: dict[int, int] = field(default_factory=dict)

    @cached_property
    def k(self) -> int:
        return len(self.carriers)

    @property
    def confounder(self) -> int:
        return self.k

    @property
    def response(self) -> int:
        return self.k + 1

    @cached_property
    def pivot(self) -> int | None:
        """The design column that the constant can stand in for."""
        return None if self.constant is None else int(self.constant.nonzero()[0][0])

    @cached_property
    def intercept(self) -> int | None:
        """The pivot, if it is the constant by itself."""
        single = self.constant is not None and np.count_nonzero(self.constant) == 1
        return self.pivot if single else None

    @property
    def variables(self) -> list[int]:
        """The columns with a distortion of their own, the response last."""
        return [*sorted(set(self.carriers) - {UNDISTORTED}), self.response]

    @property
    def covariates(self) -> list[int]:
        """The undistorted design columns, less the pivot."""
        plain = (c for c, v in enumerate(self.carriers) if v == UNDISTORTED)
        return [c for c in plain if c != self.pivot]

    @property
    def adds(self) -> Array:
        """For each of `variables`, whether its distortion adds."""
        return np.array([column in self.additive for column in self.variables])

    def loading(self, values: Array, column: int) -> Array | float:
        """Return what multiplies an added distortion in a column of the `values`."""
        multiplier = self.multipliers.get(column)
        return 1.0 if multiplier is None else values[:, multiplier]

    def adjusted(self, values: Array, linear: Array) -> Array:
        """Return the values without their distortions, one row a column.

        `linear` holds each variable's distortion if it adds, and otherwise its log.
        """
        adjusted, adds = values.T.copy(), self.adds
        for column, owner in enumerate(self.owners.tolist()):
            if owner != UNDISTORTED and adds[owner]:
                adjusted[column] -= linear[owner] * self.loading(values, column)
            elif owner != UNDISTORTED:
                adjusted[column] *= np.exp(-linear[owner])
        return adjusted

    @property
    def owners(self) -> Array:
        """Each column's position in `variables`, or UNDISTORTED."""
        position = {column: v for v, column in enumerate(self.variables)}
        carriers = [*self.carriers, *range(self.k, len(self.names))]
        return np.array([position.get(column, UNDISTORTED) for column in carriers])


@dataclass(frozen=True)
class Options:
    """The checked arguments of ``CAR.fit``."""

    method: str = "binned"
    bins: int | Array | None = None
    binning: str = "width"
    min_bin_size: int | None = None
    weighting: str = "signed"
    cov_type: str = "nonrobust"
    spline_df: int | None = None

    @property
    def robust(self) -> bool:
        return self.cov_type not in MODEL_COVARIANCES

    @property
    def clustered(self) -> bool:
        return self.cov_type in ("cluster", "survey")
