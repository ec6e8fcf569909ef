"""A two-step fit with its data."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs._options import matched_cov_type, two_step_cov_type
from ...inputs.formulas._quantiles import weighted_quantiles
from ...inputs.tables._tally import few_values
from ...inputs.tables._text import MOST_CODES, read_text
from ...post._analysis import Analysis, Items, Unadjusted, rows_removed
from ...post._pictures import AdjustedRows, Band
from ...post._tables import measure_of, tidy
from ..calibration._repeats import in_rows
from ..curves._curve import Curve
from ..design._model_rows import TwoStepData
from ..inputs._schema import TwoStepSchema
from ..limits._undetected import Adjusted
from ..outcomes._sandwich import Outcome, TwoStepFit, total_influence, with_covariance
from ._calibration_analysis import CalibrationAnalysis
from ._steps import fit_model
from ._summary import (
    calibration_notes,
    calibration_warnings,
    curves_note,
    people_items,
    size_of,
)

_MODELS = {("Gaussian", "Identity"): "OLS", ("Binomial", "Logit"): "Logit"}


def covariance_of(data: TwoStepData, asked: str | None) -> str:
    """Check the covariance that was asked for, or choose the model's default."""
    schema, calibration = data.schema, data.schema.calibration
    repeated = calibration.repeated is not None and not calibration.average
    if data.spec.is_matched and not repeated:
        return matched_cov_type(asked, schema.has_survey, schema.weights_name is None)
    return two_step_cov_type(asked, schema.has_survey, schema.family is None, repeated)


@dataclass(kw_only=True)
class TwoStepAnalysis(Analysis):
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
    known_unadjusted: Unadjusted | None = None
    known_typical: dict[str, tuple[Any, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, data: TwoStepData, cov_type: str | None) -> TwoStepAnalysis:
        """Fit the outcome model to prepared rows."""
        covariance, as_named = covariance_of(data, cov_type), cov_type in ("HC0", "HC1")
        sampling, notes = data.sampling_units(as_named)
        variables = data.schema.design.variables_by_column()
        fit = fit_model(
            data,
            covariance,
            sampling,
            variables=variables,
            floor=not as_named,
            notes=notes,
        )
        return cls(
            schema=data.schema,
            fit=fit,
            sampling=sampling,
            covariance=covariance,
            curves=data.curves,
            data=data,
        )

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
        table = tidy(estimates, cov, index, alpha, self.t_df(use_t), exponentiate)
        table.attrs["measure"] = measure_of(self.schema, exponentiate)
        return table

    @property
    def cov_type(self) -> str:
        return self.covariance

    @property
    def defaults_to_t(self) -> bool:
        return self.schema.has_survey or self.schema.calibration.repeated is not None

    @property
    def scale(self) -> float:
        if self.fit.scale is not None:
            return self.fit.scale
        return self.data.fit_outcome().scale if self.data else np.nan

    @cached_property
    def calibration(self) -> CalibrationAnalysis:
        return CalibrationAnalysis(
            self.schema.calibration,
            self.curves,
            self.data.calibration if self.data else None,
            self.data.calibration.units or self.sampling
            if self.data
            else self.sampling,
            self.known_curves,
            self.known_within,
        )

    def rows(self, member: str) -> TwoStepData:
        if self.data is None:
            raise rows_removed(member)
        return self.data

    @property
    def _model(self) -> str:
        family = self.schema.family
        if family is None:
            return "Cox" if self.schema.is_cox else "Cond. logit"
        return _MODELS.get((family.name, family.link), "GLM")

    def header(self) -> tuple[Items, Items]:
        schema, family = self.schema, self.schema.family
        if family is None and not schema.is_cox:
            right = [("Likelihood:", "exact"), ("No. Cases:", str(schema.events))]
        elif family is None:
            right = [("Ties:", str(schema.ties)), ("No. Events:", str(schema.events))]
        else:
            right = [("Family:", family.name), ("Link:", family.link)]
        sizes = list(dict.fromkeys(map(size_of, self.curves)))
        right += [
            ("No. Distorted:", str(len(self.curves))),
            ("Spline df:", "several" if len(sizes) > 3 else ", ".join(sizes) or "none"),
        ]
        right += people_items(schema.calibration)
        confounders = ", ".join(axis.name for axis in schema.calibration.axes)
        return [
            ("Confounder:", confounders or "none"),
            ("Model:", self._model),
            ("Method:", "two-step"),
        ], right

    def warnings(self) -> Iterator[CARWarning]:
        yield from super().warnings()
        yield from self.fit.cautions
        yield from calibration_warnings(self.calibration)

    def notes(self) -> Iterator[str]:
        extras, given = self.schema.extras, self.schema.calibration.given
        yield from self.fit.notes
        if not self.curves:
            yield "No variable is distorted: this is the plain model."
        else:
            yield curves_note(self.calibration)
            yield from calibration_notes(self.calibration)
        if extras:
            yield " ".join(
                f"{role.capitalize()}: {name}." for role, name in extras.items()
            )
        if self.curves and not all(
            re.search(rf"\b{re.escape(name)}\b", " ".join(given))
            for role, name in extras.items()
            if role.startswith("strata")
        ):
            yield (
                "The baseline strata are not among the calibration's covariates. If "
                "they drive both the exposure and the confounder, add them with given=."
            )
        if self.curves and "groups" in extras:
            yield (
                "The calibration does not see the sets. Matching variables, such as "
                "age and sex, belong in given=."
            )

    def refitter(self) -> Callable[[Array], Array]:
        data = self.rows("bootstrap")
        outcome, formula = data.fit_outcome(), data.formula

        return lambda times: outcome.refitted(*data.reweighted(formula, times))

    def bands(self, at: Any, alpha: float | None) -> tuple[list[Band], pd.Index]:
        return self.calibration.bands(at, alpha)

    def band_panels(self, alpha: float) -> list[Band]:
        return self.calibration.panels(alpha)

    def influence(self, member: str) -> Array:
        data = self.rows(member)
        cov_type = "HC0" if self.schema.family is None else "HC3"
        return np.hstack(
            list(
                total_influence(
                    data.fit_outcome(), data.outcome_steps, data.formula, cov_type
                )
            )
        )

    def adjusted_rows(self, member: str) -> AdjustedRows:
        data, schema, params = self.rows(member), self.schema, self.fit.params
        self.calibration.require_curves()
        design, distorted = schema.design, schema.calibration.distorted
        reads = design.variables_by_column()
        values = {name: x.values for name, x in data.adjusted.items()}
        predictors = [name for name in distorted if any(name in read for read in reads)]
        link = (
            f"{schema.family.link} of {schema.endog_name}"
            if schema.family
            else "Log " + ("hazard" if schema.is_cox else "odds")
        )
        resid, precision = data.fit_outcome().residuals()
        return AdjustedRows(
            labels=data.index,
            weights=data.weights,
            axis=schema.calibration.axes[0],
            confounder=data.in_rows(data.calibration.confounders)[0],
            variables={name: values[name] for name in predictors} | values,
            additive={name for name in distorted if distorted[name]},
            covariates=data.in_rows(data.calibration.covariates)[1:],
            parts={
                name: (params * [read == {name} for read in reads]) @ data.exog
                for name in predictors
            },
            scale="adjusted " * bool(schema.reactions) + schema.endog_name
            if self._model == "OLS"
            else link,
            fitted=params @ data.exog,
            resid=resid,
            precision=None if self._model == "OLS" else precision,
            undetected={n: x.rows for n, x in data.adjusted.items() if len(x.rows)},
            dispersed={n: x.dispersed() for n, x in data.adjusted.items()},
            scores=self.calibration.score_plots(),
        )

    def refit_with(self, values: list[Array], added: Array | None = None) -> TwoStepFit:
        """Fit the plain model to other values of the samples, with `added` columns."""
        data = self.rows("A comparison with other corrections")
        formula, names = data.formula, self.schema.exog_names
        others = {
            name: in_rows(Adjusted(x, curve.additive), data.layout)
            for name, x, curve in zip(formula.names, values, self.curves)
        }
        changes = formula.with_values(others, formula.weights, "all")
        exog, endog = formula.with_changes(changes)
        if added is not None:
            exog, names = (
                np.vstack([exog, data.in_rows(added)]),
                names + ["the confounder"] * len(added),
            )
        outcome: Outcome = data.fit_outcome(exog, endog, names)
        influence = total_influence(outcome, [], formula, self.covariance)
        variables = self.schema.design.variables_by_column()
        variables += [{name} for name in names[len(variables) :]]
        return with_covariance(
            outcome,
            influence,
            self.covariance,
            self.sampling,
            variables=variables,
            floor=self.fit.floor,
        )

    def unadjusted(self) -> Unadjusted:
        if self.known_unadjusted is None:
            fit = self.refit_with(list(self.rows("compare_ols").calibration.values))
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
            if not all(code in design.levels for code in readers):
                column = read_text(column, "", codes_allowed=True)
            present = column.notna().to_numpy()
            column, weights = column[present], weights[present]
            most = MOST_CODES if all(code in design.levels for code in readers) else 2
            if (
                column.dtype.kind in "if"
                and few_values(column.to_numpy(), most) is None
            ):
                shares = np.array([0.5, 0.01, 0.99])
                found = weighted_quantiles(
                    column.to_numpy(float), shares, weights
                ).tolist()
            else:
                codes, levels = pd.factorize(column, sort=column.dtype.kind != "O")
                found = [levels.tolist()[np.bincount(codes, weights).argmax()]]
            self.known_typical[name] = tuple(found)
        return self.known_typical[name]

    def without_rows(self) -> TwoStepAnalysis:
        variables = {
            v for f in self.schema.design.factors.values() for v in f.variables
        }
        # What cannot be had from the rows now is asked for in vain later.
        with suppress(ValueError):
            self.unadjusted()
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
