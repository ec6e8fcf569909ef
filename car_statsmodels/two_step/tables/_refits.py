"""Tables of a model's refits: nested models, subgroups, and the usual corrections."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._messages import some, warn
from ...core._types import Array, FitError
from ...exceptions import CARWarning, DataWarning, InferenceWarning
from ...inputs._groupings import distinct_label, named_levels, parse_grouping
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._parsing import Parser
from ...post._tables import TermNotes, measure_of, tidy
from ..cautions._findings import Fitted
from ..design._exposures import exposure_contrasts, exposure_factors
from ..design._model_rows import TwoStepData
from ..fit._analysis import TwoStepAnalysis
from ..fit._steps import fit_model
from ..fit._subgroups import fit_subgroup, interaction_pvalue
from ..inputs._spec import parse_covariates
from ..outcomes._sandwich import TwoStepFit
from ..variants._changes import columns_beside, in_subgroup, with_covariates
from ..variants._corrections import confounder_left, usual_corrections

_STANDARDIZED = (
    "Standardizing assumes that the confounder's differences by the calibration's "
    "covariates are its own level, and leaves them in. So for a logged response their "
    "coefficients are the uncorrected ones. Confounder left is given those covariates."
)


class Style(NamedTuple):
    """How a table states its estimates."""

    alpha: float
    exponentiate: bool
    use_t: bool

    def tidy(
        self, fit: TwoStepFit, matrix: Array, terms: list[str], df: int
    ) -> pd.DataFrame:
        """Tabulate a fit's contrasts, (terms, columns), one row a term."""
        index = pd.Index(terms, name="term")
        t_df = fit.df_of(matrix, df) if self.use_t else None
        params, cov = matrix @ fit.params, matrix @ fit.cov @ matrix.T
        return tidy(params, cov, index, self.alpha, t_df, self.exponentiate)

    def exposure_table(self, fitted: Fitted, covariates: bool = False) -> pd.DataFrame:
        """Tabulate a fit's exposure terms, or with `covariates`, every slope."""
        terms, matrix = exposure_contrasts(fitted.rows, covariates)
        return self.tidy(fitted.estimates, matrix, terms, fitted.df)


def stacked(
    tables: Mapping[Any, pd.DataFrame],
    names: list[str],
    analysis: TwoStepAnalysis,
    style: Style,
) -> pd.DataFrame:
    """Stack the refits' tables, and record what their estimates measure."""
    table = pd.concat(tables, names=names)
    table.attrs = {
        "measure": measure_of(analysis.schema, style.exponentiate),
        "ratio": bool(style.exponentiate),
        "alpha": style.alpha,
        "terms": TermNotes.of(analysis.schema),
    }
    return table


def warn_of_each(noun: str, found: Mapping[Any, Iterable[CARWarning]]) -> None:
    """Raise each warning of some refits once. Name those that have it, if not all."""
    names_by_warning: dict[tuple[type[CARWarning], str], list[Any]] = {}
    for name, warnings in found.items():
        for warning in warnings:
            names_by_warning.setdefault((type(warning), str(warning)), []).append(name)
    for (kind, text), names in names_by_warning.items():
        in_all = len(names) == len(found)
        warn(kind(text if in_all else f"In the {noun} {some(names)}: {text}"))


def _refuse_distorted(factors: list[Factor], data: TwoStepData, what: str) -> None:
    """Refuse covariates or groups that read a distorted variable."""
    read = {name for factor in factors for name in factor.variables}
    if distorted := sorted(read & set(data.spec.calibration.distorted)):
        raise ValueError(
            f"{what} cannot read {some(distorted)}, which is distorted. Its terms are "
            "those of the fit's formula."
        )


def compare_models(
    analysis: TwoStepAnalysis, models: Any, parser: Parser, style: Style
) -> pd.DataFrame:
    """Tabulate the exposure's terms under each set of covariates, on the same rows."""
    rows = analysis.rows("compare_models")
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            'models must be a dict of covariates by name, such as {"crude": "", '
            '"adjusted": "age + sex"}.'
        )
    has_exposure, of_response = exposure_factors(rows), bool(rows.schema.reactions)
    if not (has_exposure or of_response):
        raise ValueError("compare_models needs a distorted variable, or a mixture.")
    terms = {
        name: parse_covariates(text or "1", parser.table, f"The model {name!r}") or ()
        for name, text in models.items()
    }
    if not has_exposure and (empty := [n for n, t in terms.items() if not any(t)]):
        raise ValueError(
            f"The model {some(empty)} has no terms. With no distorted predictor, give "
            'each its whole right side, as in {"crude": "sex", "full": "sex + age"}.'
        )
    factors = {code: f for t in terms.values() for code, f in parser.factors(t).items()}
    _refuse_distorted(list(factors.values()), rows, "A model's covariates")
    added, used = columns_beside(rows, list(factors.values()), parser)
    if not used.all():
        dropped = added.dropped.describe()
        warn(DataWarning(f"Every model leaves out the same rows. {dropped}"))
    tables, cautions, notes = {}, {}, []
    for name, covariates in terms.items():
        try:
            model = in_subgroup(with_covariates(rows, covariates, factors, added), used)
            fitted = fit_model(model, analysis.refit_covariance)
        except FitError as error:
            raise FitError(f"The model {name!r} cannot be fitted. {error}") from None
        table = style.exposure_table(fitted, of_response)
        tables[name] = table.assign(nobs=rows.count(used))
        cautions[name] = fitted.estimates.cautions
        notes.append(TermNotes.of(model.schema))
    warn_of_each("model", cautions)
    table = stacked(tables, ["model"], analysis, style)
    table.attrs["terms"] = TermNotes.merged(notes)
    return table


def _levels_of(
    data: TwoStepData, group: Any, parser: Parser
) -> tuple[str, Iterator[tuple[str, Array]]]:
    """Name a grouping, and list each of its levels, as text, with its rows."""
    factors = list(parse_grouping(group, "subgroups", parser))
    _refuse_distorted(factors, data, "A subgroup")
    rows, complete = columns_beside(data, factors, parser)
    name = group if isinstance(group, str) else ", ".join(f.name for f in factors)
    if not complete.all():
        warn(
            DataWarning(
                f"{np.sum(~complete)} rows lack {name!r}, and are in none of its "
                "levels."
            )
        )
    levels = named_levels(factors, rows.columns, name)
    return name, ((label, members & complete) for label, members in levels)


def subgroups(
    analysis: TwoStepAnalysis, groups: Any, parser: Parser, style: Style
) -> pd.DataFrame:
    """Tabulate the exposure's terms in each level of each grouping."""
    rows, cautions, failed = analysis.rows("subgroups"), {}, []
    tables: dict[tuple[str, str], pd.DataFrame] = {}
    several = isinstance(groups, list | tuple) and len(groups) != parser.table.nrows
    terms, matrix = exposure_contrasts(rows)
    blank = style.tidy(analysis.fit, matrix[:1], terms[:1], 1) * np.nan
    for group in groups if several else [groups]:
        name, levels = _levels_of(rows, group, parser)
        name = distinct_label(name, {earlier for earlier, _ in tables})
        fits, block = [], {}
        for label, used in levels:
            try:
                fitted = fit_subgroup(rows, used, analysis.refit_covariance)
            except FitError as error:
                table, note = blank, str(error)
                failed.append(f"{name}: {label}")
            else:
                fits.append(fitted)
                cautions[f"{name}: {label}"] = fitted.estimates.cautions
                table = style.exposure_table(fitted)
                note = " ".join(map(str, fitted.estimates.cautions))
            block[name, label] = table.assign(
                nobs=rows.count(used),
                events=np.nan if rows.events is None else rows.events[used].sum(),
                p_interaction=np.nan,
                note=note,
            )
        df = _interaction_df(analysis, matrix, fits)
        pvalue = interaction_pvalue(fits, analysis.sampling, df)
        tables |= {key: x.assign(p_interaction=pvalue) for key, x in block.items()}
    if not tables:
        raise ValueError("groups is empty: name a column, or a condition.")
    if failed:
        warn(
            InferenceWarning(
                f"{some(failed)} could not be fitted. The column 'note' says why."
            )
        )
    warn_of_each("subgroup", cautions)
    return stacked(tables, ["group", "level"], analysis, style)


def _interaction_df(
    analysis: TwoStepAnalysis, matrix: Array, fits: list[Fitted]
) -> Any:
    """Return the df for comparing subgroups, given the whole fit's contrasts.

    Under CR2 a level may rest on very few clusters. The levels' df are then combined as
    Welch does, up to those of the whole fit.
    """
    if not (analysis.takes_hotelling and fits):
        return analysis.df_inference
    variances, dfs = np.empty((2, len(fits)))
    for level, fitted in enumerate(fits):
        own, fit = exposure_contrasts(fitted.rows)[1], fitted.estimates
        variances[level] = np.sum(own @ fit.cov * own)
        dfs[level] = fit.joint_df(own, fitted.df)
    welch = variances.sum() ** 2 / np.sum(variances**2 / dfs)
    return min(welch, analysis.fit.joint_df(matrix, analysis.df_inference))


def compare_corrections(analysis: TwoStepAnalysis, style: Style) -> pd.DataFrame:
    """Tabulate the coefficients under each correction, with the calibration last."""
    rows, schema = analysis.rows("compare_corrections"), analysis.schema
    fits = {}
    for name, correction in usual_corrections(rows):
        try:
            fitted = fit_model(correction.applied_to(rows), analysis.refit_covariance)
        except FitError as error:
            warn(InferenceWarning(f"The correction {name!r} is left out. {error}"))
        else:
            fits[name] = fitted.estimates, correction.step_one, fitted.df
    fits["calibrated"] = analysis.fit, rows.step_one, analysis.df_inference
    warn_of_each("correction", {name: fit.cautions for name, (fit, *_) in fits.items()})

    k, tables = len(rows.exog), {}
    for name, (fit, step_one, df) in fits.items():
        table = style.tidy(fit, np.eye(k, len(fit.params)), schema.exog_names, df)
        left = confounder_left(rows, step_one)
        table["confounder_left"] = [
            max(
                [left[v] for v in read if v in left] or left.values(),
                key=abs,
                default=np.nan,
            )
            for read in schema.design.variables_by_column()
        ]
        if schema.reactions:
            table["note"] = _STANDARDIZED if name == "standardized" else ""
        tables[name] = table
    table = stacked(tables, ["correction"], analysis, style)
    table.attrs["exposure_terms"] = [
        schema.exog_names[c] for c in schema.distorted_columns
    ]
    return table
