"""What the estimators of the paper's model have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..._messages import NotAvailableError
from ...core._fit import Fit
from ...core._rows import Block, Rows
from ...core._types import Array, Options
from ...core.binned._covariance import Uncertainty
from ...core.binned._estimate import BinnedEstimate
from ...core.binned._fit import unadjusted, uncertainty
from ...core.curves._smoothing import Points
from ...inputs.paper._sample import Sample, Schema
from .._analysis import Analysis, Items
from ._notes import formula_notes

# From values of the confounder to one row a variable, the response last.
Curves = Callable[[Array], Array]


class Coefficients(NamedTuple):
    """One row a value of the confounder, one column a coefficient."""

    estimate: Array
    se: Array
    bandwidth: dict[str, float]
    # If the curves are smoothed: the bins' midpoints, and their raw estimates.
    raw: tuple[Array, list[Points]] | None = None


@dataclass(frozen=True)
class Unadjusted:
    """Least squares on the observed data."""

    params: Array
    cov: Array
    df_resid: int


@dataclass(kw_only=True)
class PaperAnalysis(Analysis):
    schema: Schema
    fit: Fit
    options: Options
    sample: Sample | None = None
    partitions: Rows | None = None
    from_dask: bool = False
    # Computed from the rows on demand, and kept when they are removed.
    known_ols: Unadjusted | None = None
    known_robust: Uncertainty | None = None

    @property
    def cov_type(self) -> str:
        return self.options.cov_type

    def header(self) -> tuple[Items, Items]:
        model = [
            ("Confounder:", self.schema.axis.name),
            ("Model:", "CAR"),
            ("Method:", self.options.method),
        ]
        return model, self._method_header()

    def notes(self) -> Iterator[str]:
        yield from formula_notes(self.schema, self.options)

    def require_sample(self, member: str) -> Sample:
        if self.sample is None:
            cause = "remove_data() has removed them"
            if self.from_dask:
                cause = "a Dask fit keeps per-bin sums and no rows"
            raise NotAvailableError(f"{member} needs the rows of data, and {cause}.")
        return self.sample

    def block(self, member: str) -> Block:
        return self.require_sample(member).block(self.sampling)

    def rows(self, member: str) -> Rows:
        """The rows for one more pass, which a Dask fit can make until it is saved."""
        return self.partitions or self.block(member)

    def ols(self) -> Unadjusted:
        """OLS with the fit's own weights and, if it is robust, covariance type."""
        if self.known_ols is None:
            rows = self.rows("The comparison with OLS")
            state = self.ols_state(rows)
            cov_type = self.options.cov_type if self.options.robust else "nonrobust"
            cov = uncertainty(rows, state, cov_type).cov
            df_resid = int(state.regressions.df_resid[0])
            self.known_ols = Unadjusted(state.estimate.params, cov, df_resid)
        return self.known_ols

    def ols_state(self, rows: Rows) -> BinnedEstimate:
        return unadjusted(rows, self.schema.layout)

    def settle(self) -> None:
        """Compute now what the reports will need once the rows are out of reach."""
        self.ols()

    def without_rows(self) -> PaperAnalysis:
        self.settle()
        return replace(
            self,
            schema=self.schema.without_data(),
            sample=None,
            sampling=self.sampling and self.sampling.without_rows(),
            partitions=None,
        )

    @abstractmethod
    def _method_header(self) -> Items: ...

    @property
    @abstractmethod
    def confounder_range(self) -> tuple[float, float]: ...

    @property
    @abstractmethod
    def bulk(self) -> tuple[float, float]:
        """The confounder's range, less tails too thin to say anything about."""

    @abstractmethod
    def coefficient_curves(self, at: Array, bandwidth: Any) -> Coefficients: ...

    @abstractmethod
    def distortion_curves(self, member: str) -> Curves: ...

    @abstractmethod
    def influence(self, block: Block) -> Array:
        """With HC3's scaling, it is close to the effect of leaving each row out."""
