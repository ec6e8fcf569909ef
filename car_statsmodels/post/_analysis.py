"""A fit together with its data: what every report, curve and plot starts from.

Each estimator has a subclass, so that reports need not ask which one made a fit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import stats

from .._messages import NotAvailableError
from ..core._covariance import SamplingUnits
from ..core._types import Array
from ..exceptions import CARWarning
from ..inputs._options import check_alpha
from ..inputs._schema import Schema
from ..inputs._slips import few_units
from ._pictures import AdjustedRows, Band

# Labels and values for the top of a summary.
Items = list[tuple[str, str]]


class Estimates(Protocol):
    """What reports need of any estimator's fit."""

    @property
    def params(self) -> Array: ...

    @property
    def cov(self) -> Array: ...

    @property
    def df_resid(self) -> int: ...

    @property
    def exact_rows(self) -> int:
        """Rows with leverage 1, if the covariance is robust."""


@dataclass(frozen=True)
class Unadjusted:
    """The same regression on the observed data."""

    params: Array
    cov: Array
    df_resid: int


@dataclass(kw_only=True)
class Analysis(ABC):
    """A fit with its data. Each estimator has a subclass."""

    schema: Schema
    fit: Estimates
    sampling: SamplingUnits | None = None

    @property
    def bse(self) -> Array:
        return np.sqrt(self.fit.cov.diagonal())

    @property
    def scale(self) -> float:
        """The dispersion, for a model that has one."""
        return 1.0

    @property
    def df_inference(self) -> int:
        return self.fit.df_resid if self.sampling is None else self.sampling.df

    @property
    @abstractmethod
    def cov_type(self) -> str: ...

    @abstractmethod
    def header(self) -> tuple[Items, Items]:
        """Say what the model is, and how it was fitted."""

    def fit_arguments(self) -> dict[str, Any]:
        """Return the options of the model's ``fit`` that give this estimate again."""
        raise NotImplementedError

    def warnings(self) -> Iterator[CARWarning]:
        """Yield the reasons to distrust the fit. They need no rows."""
        yield from self.schema.cautions
        yield from few_units(self.sampling)

    @abstractmethod
    def notes(self) -> Iterator[str]:
        """Yield what else a reader of the summary should know of this estimator."""

    def ranges(self, alpha: float, use_t: bool) -> pd.DataFrame | None:
        """Tabulate the terms that the data cannot settle, if there are any.

        The columns are the estimates under each assumption, conf_low and conf_high.
        """
        return None

    @abstractmethod
    def refitter(self) -> Callable[[Array], Array]:
        """Make a function from how often a resample draws each row, to its params."""

    @abstractmethod
    def bands(self, at: Any, alpha: float | None) -> tuple[list[Band], pd.Index]:
        """Return the distortions, with bands of no width unless `alpha` is given."""

    def band_panels(self, alpha: float) -> list[Band]:
        """Return the distortions to draw, on a grid that suits their axis."""
        bands = self.bands(None, alpha)[0]
        grid = bands[0].log_grid
        return bands if grid is None else self.bands(grid, alpha)[0]

    @abstractmethod
    def adjusted_rows(self, member: str) -> AdjustedRows: ...

    @abstractmethod
    def influence(self, member: str) -> Array:
        """Approximate the effect of leaving each row out, as (params, rows)."""

    @abstractmethod
    def unadjusted(self) -> Unadjusted: ...

    @abstractmethod
    def without_rows(self) -> Analysis: ...

    def t_df(
        self, use_t: bool, fit: Estimates | Unadjusted | None = None
    ) -> int | None:
        """Return t's df for this fit or another to its rows, or None for the normal."""
        if not use_t:
            return None
        return fit.df_resid if fit and self.sampling is None else self.df_inference

    def contrast_df(self, matrix: Array, use_t: bool) -> Array | float | None:
        """Return t's df for the rows of a matrix. They may differ by row."""
        return self.t_df(use_t)

    def joint_df(self, matrix: Array, use_t: bool) -> float | None:
        """Return the df of the covariance of all the rows of a matrix together."""
        return self.t_df(use_t)

    @property
    def clusters(self) -> SamplingUnits | None:
        """The units, if the covariance is a sandwich over them and shares their df."""
        return self.sampling

    @property
    def takes_hotelling(self) -> bool:
        """Whether a Wald test's F allows for the noise in inverting the covariance."""
        return False

    def critical(self, alpha: float, use_t: bool, matrix: Array | None = None) -> Any:
        """Return the critical value of some contrasts, or of the coefficients."""
        matrix = np.eye(len(self.fit.params)) if matrix is None else matrix
        return critical_value(alpha, self.contrast_df(matrix, use_t))


def critical_value(alpha: float, df: Array | float | None = None) -> Any:
    """Return a two-sided critical value: normal, or Student's t for each of `df`."""
    check_alpha(alpha)
    return stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df)


def band_critical(alpha: float | None, sampling: SamplingUnits | None) -> float:
    """Return the critical value of a curve's band, under the clusters or the survey."""
    return (
        0.0
        if alpha is None
        else critical_value(alpha, sampling.df if sampling else None)
    )


def rows_removed(
    member: str, cause: str = "remove_data() has removed them"
) -> NotAvailableError:
    return NotAvailableError(f"{member} needs the rows of data, and {cause}.")
