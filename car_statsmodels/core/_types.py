"""The vocabulary of the core: array aliases, column layout and fit options."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

UNDISTORTED = -1
MODEL_COVARIANCES = ("nonrobust", "asymptotic")


class FitError(ValueError):
    """These rows cannot be fitted. The bootstrap counts it as a failed resample."""


@dataclass(frozen=True)
class Layout:
    """What the columns of the values hold.

    They are the ``k`` design columns, the confounder, the response, and any
    distorted variable that enters the design through interactions alone.
    """

    names: tuple[str, ...]
    # For each design column, the column that carries its distortion: itself,
    # ``x`` for ``x:sex``, or UNDISTORTED.
    carriers: tuple[int, ...]
    # v with ``exog @ v == 1``: an intercept, or a full set of dummies.
    constant: Array | None
    # The labels of a categorical confounder, whose column holds their codes.
    levels: tuple[str, ...] | None = None

    @property
    def k(self) -> int:
        return len(self.carriers)

    @property
    def confounder(self) -> int:
        return self.k

    @property
    def response(self) -> int:
        return self.k + 1

    @property
    def pivot(self) -> int | None:
        """The design column that the constant can stand in for."""
        return None if self.constant is None else int(self.constant.nonzero()[0][0])

    @property
    def variables(self) -> list[int]:
        """The columns with a distortion of their own, the response last."""
        return [*sorted(set(self.carriers) - {UNDISTORTED}), self.response]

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
