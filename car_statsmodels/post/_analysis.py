"""A fit together with its data: what every report, curve and plot starts from.

Each estimator has a subclass, so that reports need not ask which one made a fit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import stats

from ..core._covariance import Sampling
from ..core._types import Array
from ..exceptions import CARWarning
from ..inputs._description import Description
from ..inputs._options import check_alpha

# Labels and values for the top of a summary.
Items = list[tuple[str, str]]


class Estimates(Protocol):
    @property
    def params(self) -> Array: ...

    @property
    def cov(self) -> Array: ...

    @property
    def df_resid(self) -> int: ...

    @property
    def exact_rows(self) -> int:
        """Rows with leverage 1, if the covariance is robust."""


@dataclass(kw_only=True)
class Analysis(ABC):
    schema: Description
    fit: Estimates
    sampling: Sampling | None = None

    @property
    def bse(self) -> Array:
        return np.sqrt(self.fit.cov.diagonal())

    @property
    def df_inference(self) -> int:
        return self.fit.df_resid if self.sampling is None else self.sampling.df

    @property
    @abstractmethod
    def cov_type(self) -> str: ...

    @abstractmethod
    def header(self) -> tuple[Items, Items]:
        """What the model is, and how it was fitted."""

    @abstractmethod
    def warnings(self) -> Iterator[CARWarning]:
        """The reasons to distrust the fit. They need no rows."""

    @abstractmethod
    def notes(self) -> Iterator[str]:
        """What else a reader of the summary should know of this estimator."""

    @abstractmethod
    def refitter(self) -> Callable[[Array], Array]:
        """From what a resample multiplies each row's weight by, to its params."""

    @abstractmethod
    def without_rows(self) -> Analysis: ...

    def mean(self, linear: Array) -> Array:
        """The mean response at values of the linear predictor."""
        return linear


def critical_value(alpha: float, df: float | None = None) -> float:
    """For a two-sided interval: normal, or Student's t if `df` is given."""
    check_alpha(alpha)
    return float(
        stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df)
    )
