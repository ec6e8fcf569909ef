"""A two-step fit with its data."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs._groupings import read_grouping
from ...inputs.formulas._quantiles import weighted_quantiles
from ...inputs.tables._tally import few_values
from ...inputs.tables._text import MOST_CODES, read_text
from ...post._analysis import Analysis, Items, Unadjusted, rows_removed
from ...post._pictures import AdjustedRows, Band
from ...post._tables import measure_of, tidy
from ..cautions._curves import size_of
from ..cautions._findings import Fitted
from ..curves._curve import Curve
from ..design._model_rows import PreparedRows, TwoStepData
from ..design._step_one import StepOne
from ..inputs._schema import TwoStepSchema
from ..outcomes._kinds import CovarianceChoice
from ..outcomes._sandwich import TwoStepFit
from ..outcomes._solver import Outcome
from ..variants._changes import resampled
from ..variants._corrections import uncorrected
from ._calibration_analysis import CalibrationAnalysis
from ._ranges import range_table, route_estimates
from ._step_two import fit_outcome
from ._summary import calibration_notes, curves_note, people_items, variance_items


@dataclass(kw_only=True)
class TwoStepAnalysis(Analysis):
    """A two-step fit, with its curves, and its rows until they are removed."""

    schema: TwoStepSchema
    fit: TwoStepFit
    covariance: str
    curves: tuple[Curve, ...]
    data: TwoStepData | None
    # Computed from the rows on demand, and kept when they are removed.
    known_curves: dict[int, tuple[Array, SamplingUnits | None]] = field(
        default_factory=dict
    )
    known_within: dict[str, Any] = field(default_factory=dict)
    known_routes: dict[str, Any] = field(default_factory=dict)
    known_unadjusted: Unadjusted | None = None
    known_typical: dict[str, tuple[Any, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, fitted: Fitted) -> TwoStepAnalysis:
        """Make the analysis of a fit, from the parts that reports need."""
        return cls(
            schema=fitted.rows.schema,
            fit=fitted.estimates,
            sampling=fitted.sampling,
            covariance=fitted.cov_type,
            curves=fitted.rows.curves,
            data=fitted.rows,
        )

    @property
    def refit_covariance(self) -> CovarianceChoice:
        """The covariance that this fit took, for its refits."""
        return CovarianceChoice(self.covariance, self.fit.as_named)

    def fit_arguments(self) -> dict[str, Any]:
        return {"spline_df": self.rows("get_robustcov_results").spline_df}

    def contrasts(
        self,
        matrix: Array,
        index: pd.Index,
        alpha: float,
        exponentiate: bool,
        use_t: bool,
    ) -> pd.DataFrame:
        """Tabulate some linear combinations of the coefficients, as `tidy` would."""
        estimates, cov = matrix @ self.fit.params, matrix @ self.fit.cov @ matrix.T
        df = self.contrast_df(matrix, use_t)
        table = tidy(estimates, cov, index, alpha, df, exponentiate)
        table.attrs["measure"] = measure_of(self.schema, exponentiate)
        return table

    def contrast_df(self, matrix: Array, use_t: bool) -> Array | float | None:
        df = self.t_df(use_t)
        if df is None or self.fit.cov_noise is None:
            return df
        return self.fit.df_of(matrix, df)

    def joint_df(self, matrix: Array, use_t: bool) -> float | None:
        return self.fit.joint_df(matrix, self.df_inference) if use_t else None

    @property
    def clusters(self) -> SamplingUnits | None:
        return self.sampling if self.fit.cov_noise is None else None

    @property
    def takes_hotelling(self) -> bool:
        return self.fit.cov_expected is not None

    @property
    def cov_type(self) -> str:
        return self.covariance

    @property
    def scale(self) -> float:
        return self.fit.scale

    @cached_property
    def calibration(self) -> CalibrationAnalysis:
        data = self.data.calibration if self.data else None
        return CalibrationAnalysis(
            self.schema.calibration,
            self.curves,
            data,
            data.units if data and data.units else self.sampling,
            self.known_curves,
            self.known_within,
        )

    def rows(self, member: str) -> PreparedRows:
        """Return the prepared rows, or say that `member` needs them."""
        if self.data is None:
            raise rows_removed(member)
        self.data = rows = PreparedRows.of(self.data)
        return rows

    def outcome(self, member: str) -> Outcome:
        """Fit the outcome model again, for its residuals and scores."""
        return self.schema.kind.fit(self.rows(member).outcome_rows)

    def header(self) -> tuple[Items, Items]:
        schema = self.schema
        right = schema.kind.header(schema.events)
        sizes = list(dict.fromkeys(map(size_of, self.curves)))
        right += [
            ("No. Distorted:", str(len(self.curves))),
            ("Spline df:", "several" if len(sizes) > 3 else ", ".join(sizes) or "none"),
        ]
        people = people_items(schema.calibration)
        if schema.kind.models_clusters and schema.calibration.people == self.fit.groups:
            del people[0]  # the groups need not be people
        right += people + variance_items(self.fit)
        confounders = ", ".join(axis.name for axis in schema.calibration.axes)
        return [
            ("Confounder:", confounders or "none"),
            ("Model:", schema.kind.name),
            ("Method:", "two-step"),
        ], right

    def warnings(self) -> Iterator[CARWarning]:
        return iter(self.fit.cautions)

    def notes(self) -> Iterator[str]:
        extras, given = self.schema.extras, self.schema.calibration.given
        yield from self.fit.notes
        if self.fit.cov_noise is not None:
            df = self.fit.df_of(np.eye(len(self.fit.params)), self.df_inference)
            source = "The covariance is the model's own."
            if self.fit.cov_expected is not None:
                source = (
                    f"The errors are robust over {self.df_inference + 1} clusters, and "
                    "allow for their being few or uneven."
                )
            yield (
                f"{source} Each t has Satterthwaite's degrees of freedom, from "
                f"{df.min():.0f} to {df.max():.0f}."
            )
        if self.fit.cov_re is not None and _is_singular(self.fit.cov_re, self.scale):
            yield (
                "The random effects are at a boundary: a variance is 0, or a "
                "correlation is 1 or -1. A simpler model fits as well."
            )
        if not self.curves:
            yield "No variable is distorted: this is the plain model."
        else:
            yield curves_note(self.calibration)
            yield from calibration_notes(self.calibration)
        if extras:
            yield _roles_note(extras)
        if self.curves:
            yield from self.schema.kind.calibration_notes(extras, given)

    def _route_estimates(self) -> dict[str, Any]:
        """Refit the routes of any unsettled terms, once, while there are rows."""
        if self.fit.unsettled and not self.known_routes and self.data is not None:
            self.known_routes = route_estimates(
                self.rows("summary"), self.refit_covariance, self.fit, self.df_inference
            )
        return self.known_routes

    def ranges(self, alpha: float, use_t: bool) -> pd.DataFrame | None:
        return range_table(self._route_estimates(), alpha, use_t)

    def refitter(self) -> Callable[[Array], Array]:
        rows, outcome = self.rows("bootstrap"), self.outcome("bootstrap")
        if reason := self.schema.kind.resampling_error(self.sampling):
            raise ValueError(reason)
        formula = rows.formula
        return lambda times: outcome.refitted(*resampled(rows, formula, times))

    def bands(self, at: Any, alpha: float | None) -> tuple[list[Band], pd.Index]:
        return self.calibration.bands(at, alpha)

    def band_panels(self, alpha: float) -> list[Band]:
        return self.calibration.panels(alpha)

    def influence(self, member: str) -> Array:
        covariance = CovarianceChoice(self.schema.kind.leave_one_out, as_named=True)
        return fit_outcome(self.rows(member), covariance).influence(slice(None))

    def adjusted_rows(self, member: str) -> AdjustedRows:
        data, schema, params = self.rows(member), self.schema, self.fit.params
        self.calibration.require_curves()
        design, distorted = schema.design, schema.calibration.distorted
        reads = design.variables_by_column()
        values = {name: x.values for name, x in data.adjusted.items()}
        predictors = [name for name in distorted if any(name in read for read in reads)]
        scale = schema.kind.scale_name(schema.endog_name)
        is_ols = schema.kind.is_least_squares
        if is_ols:
            scale = ("adjusted " if schema.reactions else "") + schema.endog_name
        resid, precision = self.outcome(member).residuals()
        spread = data.adjusted
        if schema.kind.has_censored_likelihood:  # undetected rows hold their limits
            curves = [step.curve for step in data.steps]
            spread = StepOne.of(
                data.spec, data.calibration, curves, data.row_map
            ).adjusted
        confounders = data.columns_in_rows(data.calibration.confounders)
        firsts = {
            n: schema.calibration.own_confounders(v)[0] for v, n in enumerate(distorted)
        }
        shown = firsts[next(iter(schema.reactions or distorted))]
        return AdjustedRows(
            labels=data.index,
            weights=data.weights,
            axis=schema.calibration.axes[shown],
            confounder=confounders[shown],
            other_confounders={
                n: confounders[c] for n, c in firsts.items() if c != shown
            },
            variables={name: values[name] for name in predictors} | values,
            additive={name for name in distorted if distorted[name]},
            covariates=data.columns_in_rows(data.calibration.covariates)[1:],
            parts={
                name: (params * [read == {name} for read in reads]) @ data.exog
                for name in predictors
            },
            scale=scale,
            fitted=params @ data.exog,
            resid=resid,
            precision=None if is_ols else precision,
            undetected={n: x.rows for n, x in data.adjusted.items() if len(x.rows)},
            dispersed={n: x.dispersed() for n, x in spread.items()},
            scores=self.calibration.score_plots(),
            groups=read_grouping(data.spec.outer_groups, data.columns, "groups")
            if schema.kind.models_clusters
            else None,
        )

    def unadjusted(self) -> Unadjusted:
        if self.known_unadjusted is None:
            rows = uncorrected(self.rows("compare_ols"))
            fit = fit_outcome(rows, self.refit_covariance).estimates
            self.known_unadjusted = Unadjusted(fit.params, fit.cov, fit.df_resid)
        return self.known_unadjusted

    def typical(self, name: str) -> tuple[Any, ...]:
        """Return the commonest value, or an amount's median, 1st and 99th centile."""
        if name not in self.known_typical:
            data = self.rows(f"A typical value of {name!r}")
            column, weights = data.distribution(name)
            if not isinstance(column, pd.Series):
                raise ValueError(
                    f"{name!r} is not one column, so it has no typical value."
                )
            design = self.schema.design
            readers = [
                c for c, factor in design.factors.items() if name in factor.variables
            ]
            is_categorical = all(code in design.levels for code in readers)
            if not is_categorical:
                column = read_text(column, "", codes_allowed=True)
            present = column.notna().to_numpy()
            column, weights = column[present], weights[present]
            most = MOST_CODES if is_categorical else 2
            is_numeric = column.dtype.kind in "if"
            if is_numeric and few_values(column.to_numpy(), most) is None:
                values, shares = column.to_numpy(float), np.array([0.5, 0.01, 0.99])
                found = weighted_quantiles(values, shares, weights).tolist()
            else:
                codes, levels = pd.factorize(column, sort=column.dtype.kind != "O")
                found = [levels.tolist()[np.bincount(codes, weights).argmax()]]
            self.known_typical[name] = tuple(found)
        return self.known_typical[name]

    def without_rows(self) -> TwoStepAnalysis:
        variables = {
            v for f in self.schema.design.factors.values() for v in f.variables
        }
        # Compute these now, because they need the rows that are about to be dropped.
        with suppress(ValueError):
            self.unadjusted()
        self._route_estimates()
        for name in variables:
            with suppress(ValueError):
                self.typical(name)
        calibration = self.calibration.without_rows()
        return replace(
            self,
            schema=self.schema.without_data(),
            data=None,
            sampling=self.sampling and self.sampling.without_rows(),
            known_within=calibration.known_within,
            known_curves=calibration.known,
        )


def _roles_note(extras: Mapping[str, str]) -> str:
    """Name the columns of each role, such as the strata or the groups."""
    names = defaultdict(list)
    for role, name in extras.items():
        names[role.split()[0].capitalize()].append(name)
    return " ".join(f"{role}: {', '.join(own)}." for role, own in names.items())


def _is_singular(cov_re: Array, scale: float) -> bool:
    """Tell whether the random effects have fewer dimensions than they were given."""
    variances = np.prod(cov_re.diagonal())
    return bool(
        cov_re[0, 0] < 1e-8 * scale or np.linalg.det(cov_re) <= 1e-6 * variances
    )
