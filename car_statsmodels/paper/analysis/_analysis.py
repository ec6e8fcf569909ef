"""What the estimators of the paper's model have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...core._rows import Block, Rows
from ...core._types import UNDISTORTED, Array, Layout, Options
from ...exceptions import CARWarning
from ...inputs._types import Vector
from ...post._analysis import Analysis, Items, Unadjusted, band_critical, rows_removed
from ...post._pictures import AdjustedRows, Band
from ..binned._covariance import Uncertainty
from ..binned._estimate import BinnedEstimate
from ..binned._fit import BinnedFit, fit_binned, unadjusted, uncertainty
from ..binned._smoothing import Points
from ..inputs._sample import PaperData, PaperSchema
from ..spline._fit import SplineFit, fit_spline

Fit = BinnedFit | SplineFit


def fit_rows(rows: Rows, layout: Layout, options: Options) -> Fit:
    """Fit the method that the options name."""
    if options.method == "spline":
        assert isinstance(rows, Block)
        return fit_spline(rows, layout, options)
    return fit_binned(rows, layout, options)


# One for all the coefficients, one for each, or some by name.
Bandwidth: TypeAlias = Vector | Mapping[str, float] | None


class Coefficients(NamedTuple):
    """The coefficient curves and their standard errors, each (values, k)."""

    estimate: Array
    se: Array
    bandwidth: dict[str, float]


class BinPoints(NamedTuple):
    """The bins' raw estimates, to draw under the coefficient curves."""

    midpoints: Array  # (bins,)
    points: list[Points]  # one for each coefficient


@dataclass(kw_only=True)
class PaperAnalysis(Analysis):
    """A fit of the paper's model with its data.

    An argument `member` names what the user asked for, for the error that is raised if
    the rows are gone.
    """

    schema: PaperSchema
    fit: Fit
    options: Options
    sample: PaperData | None = None
    partitions: Rows | None = None
    from_dask: bool = False
    reason: str = ""  # a sentence on why the method was chosen, if it was not named
    was_tried: bool = False  # whether the rows made that choice, and not an option
    slips: tuple[CARWarning, ...] = ()  # found in the rows, once they were fitted
    # Computed from the rows on demand, and kept when they are removed.
    known_ols: Unadjusted | None = None
    known_robust: Uncertainty | None = None

    @property
    def cov_type(self) -> str:
        return self.options.cov_type

    def fit_arguments(self) -> dict[str, Any]:
        arguments, axis = dict(vars(self.options)), self.schema.axis
        if isinstance(edges := self.options.bins, np.ndarray):
            arguments["bins"] = axis.decode(edges)
        if self.options.method == "spline":
            del arguments["weighting"]
        return arguments

    def header(self) -> tuple[Items, Items]:
        model = [
            ("Confounder:", self.schema.axis.name),
            ("Model:", "CAR"),
            ("Method:", self.options.method),
        ]
        return model, self._method_header()

    def warnings(self) -> Iterator[CARWarning]:
        yield from super().warnings()
        yield from self.slips

    def notes(self) -> Iterator[str]:
        """Yield why the method was chosen, and which columns are distorted."""
        if self.reason:
            yield self.reason
        layout, names = self.schema.layout, self.schema.layout.names
        kinds: dict[str, list[str]] = {"Distorted": [], "Distorted additively": []}
        for c in (layout.response, *range(layout.k)):
            carrier = layout.carriers[c] if c < layout.k else c
            if carrier != UNDISTORTED:
                adds = carrier in layout.additive
                kinds["Distorted additively" if adds else "Distorted"].append(names[c])
        kinds["Undistorted"] = self.schema.undistorted
        listed = (f"{k}: {', '.join(found)}." for k, found in kinds.items() if found)
        yield " ".join(listed)

    def require_sample(self, member: str) -> PaperData:
        if self.sample is None:
            if self.from_dask:
                raise rows_removed(member, "a Dask fit keeps per-bin sums and no rows")
            raise rows_removed(member)
        return self.sample

    def block(self, member: str) -> Block:
        return self.require_sample(member).block(self.sampling)

    def rows(self, member: str) -> Rows:
        """Return the rows for one more pass. A Dask fit has them until it is saved."""
        return self.partitions or self.block(member)

    def unadjusted(self) -> Unadjusted:
        """Return OLS with the fit's weights and, if it is robust, covariance type."""
        if self.known_ols is None:
            rows = self.rows("The comparison with OLS")
            cov_type = self.options.cov_type if self.options.robust else "nonrobust"
            self.known_ols = self.fit_ols(rows, cov_type)
        return self.known_ols

    def fit_ols(self, rows: Rows, cov_type: str) -> Unadjusted:
        state = self.ols_state(rows)
        cov = uncertainty(rows, state, cov_type).cov
        df_resid = int(state.regressions.df_resid[0])
        return Unadjusted(state.params, cov, df_resid)

    def ols_state(self, rows: Rows) -> BinnedEstimate:
        """Fit OLS as an estimate with one bin, without its covariance."""
        return unadjusted(rows, self.schema.layout)

    def precompute(self) -> None:
        """Compute now what the reports will need once the rows are out of reach."""
        self.unadjusted()

    def without_rows(self) -> PaperAnalysis:
        self.precompute()
        return replace(
            self,
            schema=self.schema.without_data(),
            sample=None,
            sampling=self.sampling and self.sampling.without_rows(),
            partitions=None,
        )

    def warn_of_bands(self) -> None:
        """Warn if the coefficient curves' bands ignore how the rows were sampled."""

    def grid(self, at: Vector | None) -> tuple[Array, pd.Index]:
        """Choose where to evaluate curves: as numbers, and as the user's labels."""
        return self.schema.axis.grid(at, self.confounder_range, self.bulk)

    def bands(
        self, at: Vector | None, alpha: float | None
    ) -> tuple[list[Band], pd.Index]:
        """Return each variable's distortion with its band, the response's first."""
        layout = self.schema.layout
        numbers, index = self.grid(at)
        linear = self.distortions_at(numbers, "distortions")
        half, rows = np.zeros_like(linear), None
        if alpha is not None:
            half = band_critical(alpha, self.sampling) * self.distortion_errors(numbers)
        if self.sample is not None:
            block = self.sample.block()
            rows = block.confounder, block.unit_weights
        axis, adds = self.schema.axis, layout.adds.tolist()
        bands = [
            Band(layout.names[c], axis, numbers, adds[v], linear[v], half[v], rows)
            for v, c in enumerate(layout.variables)
        ]
        return bands[-1:] + bands[:-1], index

    def adjusted_values(self, member: str) -> Array:
        """Return the values without their distortions, as (layout's columns, rows)."""
        block = self.block(member)
        linear = self.distortions_at(block.confounder, member)
        return self.schema.layout.adjusted(block.values, linear)

    def adjusted_rows(self, member: str) -> AdjustedRows:
        layout, block, params = self.schema.layout, self.block(member), self.fit.params
        adjusted = self.adjusted_values(member)
        fitted = params @ adjusted[: layout.k]
        return AdjustedRows(
            labels=self.require_sample(member).index,
            weights=block.unit_weights,
            axis=self.schema.axis,
            confounder=block.confounder,
            variables={layout.names[c]: adjusted[c] for c in layout.variables},
            additive={layout.names[c] for c in layout.additive},
            covariates=adjusted[layout.covariates],
            parts={
                layout.names[c]: adjusted[c] * (params[c] if c < layout.k else 0)
                for c in layout.variables[:-1]
            },
            scale=f"adjusted {self.schema.endog_name}",
            fitted=fitted,
            resid=adjusted[layout.response] - fitted,
            precision=None,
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
    def coefficient_curves(self, at: Array, bandwidth: Bandwidth) -> Coefficients:
        """Evaluate the observed-scale coefficients at the confounder's values `at`."""

    @abstractmethod
    def bin_points(self) -> BinPoints | None:
        """Return the bins' estimates, if the fit has bins of a numeric confounder."""

    @abstractmethod
    def distortions_at(self, at: Array, member: str) -> Array:
        """Return the distortions, as (variables, values): logs, unless they add."""

    @abstractmethod
    def distortion_errors(self, at: Array) -> Array:
        """Return the standard errors of `distortions_at`, in the same shape."""
