"""A fit together with its data: what every report, curve and plot starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..core._binned import BinnedFit, state_of, unadjusted, uncertainty
from ..core._covariance import Uncertainty
from ..core._estimate import BinnedEstimate
from ..core._fit import Fit
from ..core._rows import Block, Rows
from ..core._types import Array, Options
from ..inputs._options import check_alpha
from ..inputs._sample import Sample, Schema


class NotAvailableError(AttributeError, ValueError):
    """A member that this fit lacks. ``hasattr`` is false, as other tools expect."""


@dataclass(frozen=True)
class Unadjusted:
    """Least squares on the observed data."""

    params: Array
    cov: Array
    df_resid: int


@dataclass
class Analysis:
    schema: Schema
    options: Options
    fit: Fit
    sample: Sample | None = None
    groups: Array | None = None
    partitions: Rows | None = None
    clusters: int | None = None
    from_dask: bool = False
    # Computed from the rows on demand, and kept when they are removed.
    known_ols: Unadjusted | None = None
    known_robust: Uncertainty | None = None

    def __post_init__(self) -> None:
        if self.groups is not None:
            self.clusters = int(self.groups.max()) + 1

    @property
    def bse(self) -> Array:
        return np.sqrt(self.fit.cov.diagonal())

    @property
    def df_inference(self) -> int:
        return self.fit.df_resid if self.clusters is None else self.clusters - 1

    def require_sample(self, member: str) -> Sample:
        if self.sample is None:
            cause = "remove_data() has removed them"
            if self.from_dask:
                cause = "a Dask fit keeps per-bin sums and no rows"
            raise NotAvailableError(f"{member} needs the rows of data, and {cause}.")
        return self.sample

    def block(self, member: str) -> Block:
        return self.require_sample(member).block(self.groups)

    def rows(self, member: str) -> Rows:
        """The rows for one more pass, which a Dask fit can make until it is saved."""
        return self.partitions or self.block(member)

    def binned(self, member: str) -> BinnedFit:
        if not isinstance(self.fit, BinnedFit):
            raise NotAvailableError(
                f"{member} exists for the binned methods, and method='spline' has no "
                "bins. Its curves are in varying_coefficients() and distortions()."
            )
        return self.fit

    def state(self, rows: Rows) -> BinnedEstimate:
        assert isinstance(self.fit, BinnedFit)
        return state_of(self.fit, rows, self.schema.layout, self.options)

    def ols_state(self, rows: Rows) -> BinnedEstimate:
        state = self.fit.state if isinstance(self.fit, BinnedFit) else None
        pooled = None if state is None else state.moments.pooled()
        return unadjusted(rows, self.schema.layout, pooled)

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

    def robust(self) -> Uncertainty:
        """A binned fit's own robust covariance, or else HC2."""
        fit = self.binned("The robust covariance of bins")
        if self.options.robust:
            return Uncertainty(fit.cov, fit.bin_bse, fit.exact_rows)
        if self.known_robust is None:
            rows = self.rows("The robust covariance")
            self.known_robust = uncertainty(rows, self.state(rows), "HC2")
        return self.known_robust

    def settle(self) -> None:
        """Compute now what the reports will need once the rows are out of reach."""
        self.ols()
        if isinstance(self.fit, BinnedFit):
            self.robust()

    def without_rows(self) -> Analysis:
        self.settle()
        schema = self.schema.without_data()
        return replace(self, schema=schema, sample=None, groups=None, partitions=None)


def critical_value(alpha: float, df: float | None = None) -> float:
    """For a two-sided interval: normal, or Student's t if `df` is given."""
    check_alpha(alpha)
    return float(
        stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df)
    )
