"""Tables of refits that share one calibration: nested models, and subgroups."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._messages import some, warn
from ...core._covariance import covariance
from ...core._types import Array, FitError
from ...exceptions import CARWarning, DataWarning, InferenceWarning
from ...inputs._groupings import parse_grouping, read_grouping
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._parsing import Parser
from ...inputs.tables._tally import Tally
from ...post._tables import hotelling, measure_of, tidy
from ..design._model_rows import TwoStepData
from ..design._variants import (
    columns_beside,
    exposure_factors,
    with_covariates,
    without_redundant_columns,
)
from ..fit._analysis import TwoStepAnalysis
from ..inputs._spec import parse_covariates
from ..outcomes._sandwich import TwoStepFit, total_influence, with_covariance
from ..outcomes._solver import SeparationError
from ._mixture import member_columns

_MOST_LEVELS = 30
_JOINT = "Mixture"


class Style(NamedTuple):
    """How a table states its estimates."""

    alpha: float
    exponentiate: bool
    use_t: bool


class _Refit(NamedTuple):
    """The exposure's terms in one refit."""

    terms: list[str]
    params: Array
    cov: Array
    influence: Array  # (terms, all the fit's rows)
    df: int
    cautions: tuple[CARWarning, ...]

    def table(self, style: Style) -> pd.DataFrame:
        index, df = pd.Index(self.terms, name="term"), self.df if style.use_t else None
        return tidy(self.params, self.cov, index, style.alpha, df, style.exponentiate)


def _exposure_columns(data: TwoStepData) -> list[int]:
    """Return the design columns that read an exposure, or else all the slopes."""
    exposures, columns = exposure_factors(data), data.schema.design.columns
    chosen = [c for c, column in enumerate(columns) if exposures & set(column.parts)]
    return chosen or [c for c, column in enumerate(columns) if column.parts]


def _refit(analysis: TwoStepAnalysis, data: TwoStepData, used: Array) -> _Refit:
    """Fit the outcome in the `used` rows. The rest act through the calibration."""
    if used.sum() <= len(_exposure_columns(data)) + 2:
        raise FitError(f"There are only {used.sum()} rows.")
    if np.ptp(data.endog[used]) == 0 and not data.spec.is_cox:
        raise FitError(f"The response is {data.endog[used][0]:g} in every row.")
    weights, sampling, cov_type = (
        data.weights * used,
        analysis.sampling,
        analysis.covariance,
    )
    weights /= weights.mean()
    data = without_redundant_columns(data, weights)
    if used.sum() <= len(data.exog):
        raise FitError(
            f"There are {used.sum()} rows for {len(data.exog)} coefficients."
        )
    df = sampling.narrowed(used).df if sampling else int(used.sum()) - len(data.exog)
    outcome = data.fit_outcome(weights=weights)
    influence = np.hstack(
        list(total_influence(outcome, data.outcome_steps, data.formula, cov_type))
    )
    fit: TwoStepFit = with_covariance(
        outcome,
        iter([influence]),
        cov_type,
        sampling,
        variables=data.schema.design.variables_by_column(),
        floor=analysis.fit.floor,
    )
    chosen = _exposure_columns(data)
    terms, contrasts = (
        [data.schema.exog_names[c] for c in chosen],
        np.eye(len(data.exog))[chosen],
    )
    with suppress(ValueError):  # there is no mixture, or it has no one effect
        members = list(member_columns(data.schema.design))
        terms.append(_JOINT)
        contrasts = np.vstack([contrasts, np.eye(len(data.exog))[members].sum(axis=0)])
    return _Refit(
        terms,
        contrasts @ fit.params,
        contrasts @ fit.cov @ contrasts.T,
        contrasts @ influence,
        df,
        fit.cautions,
    )


def _eventless(data: TwoStepData, used: Array) -> tuple[Array, list[str]]:
    """Find the rows in a covariate's categories that have no events, and name it."""
    rows, names = np.zeros(len(used), bool), list[str]()
    if (events := data.events) is None:
        return rows, names
    design, exposures = data.schema.design, exposure_factors(data)
    for code, factor in design.factors.items():
        columns = [
            c for c, col in enumerate(design.columns) if set(col.parts) == {code}
        ]
        if code in exposures or not columns:
            continue
        patterns, level = np.unique(data.exog[columns].T, axis=0, return_inverse=True)
        if len(patterns) > len(columns) + 1:  # not a coefficient for each category
            continue
        level = level.ravel()
        empty = used & (np.bincount(level, events * used) == 0)[level]
        if empty.any():
            rows |= empty
            names.append(factor.name)
    return rows, names


def _refit_level(analysis: TwoStepAnalysis, data: TwoStepData, used: Array) -> _Refit:
    """Refit a subgroup, even if a covariate's category has no events in it.

    That category's coefficient is minus infinity, where its rows add nothing to the
    likelihood. So the other coefficients are those of the fit without them.
    """
    try:
        return _refit(analysis, data, used)
    except SeparationError:
        empty, names = _eventless(data, used)
        if not names:
            raise
    refit = _refit(analysis, data, used & ~empty)
    note = (
        f"{empty.sum()} rows add nothing: their category of {some(names)} has no "
        "events here."
    )
    return refit._replace(cautions=(InferenceWarning(note), *refit.cautions))


def _stacked(
    tables: Mapping[Any, pd.DataFrame],
    names: list[str],
    analysis: TwoStepAnalysis,
    style: Style,
) -> pd.DataFrame:
    """Stack the refits' tables, and record what their estimates measure."""
    table = pd.concat(tables, names=names)
    measure = measure_of(analysis.schema, style.exponentiate)
    table.attrs = {
        "measure": measure,
        "ratio": bool(style.exponentiate),
        "alpha": style.alpha,
    }
    return table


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
    data = analysis.rows("compare_models")
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            'models must be a dict of covariates by name, such as {"crude": "", '
            '"adjusted": "age + sex"}.'
        )
    if not exposure_factors(data):
        raise ValueError("compare_models needs a distorted predictor, or a mixture.")
    terms = {
        name: parse_covariates(text or "1", parser.table, f"The model {name!r}") or ()
        for name, text in models.items()
    }
    factors = {code: f for t in terms.values() for code, f in parser.factors(t).items()}
    _refuse_distorted(list(factors.values()), data, "A model's covariates")
    added, used = columns_beside(data, list(factors.values()), parser)
    if not used.all():
        warn(
            DataWarning(
                f"Every model leaves out the same rows. {added.dropped.describe()}"
            )
        )
    tables = {}
    for name, covariates in terms.items():
        try:
            refit = _refit(
                analysis, with_covariates(data, covariates, factors, added), used
            )
        except FitError as error:
            raise FitError(f"The model {name!r} cannot be fitted. {error}") from None
        for caution in refit.cautions:
            warn(type(caution)(f"In the model {name!r}: {caution}"))
        tables[name] = refit.table(style).assign(nobs=int(used.sum()))
    return _stacked(tables, ["model"], analysis, style)


def levels_of(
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


def named_levels(
    factors: list[Factor], columns: Mapping[str, Any], name: str
) -> list[tuple[str, Array]]:
    """List a grouping's levels in order, each as text and with a mask of its rows."""
    groups = read_grouping(factors, columns, "group")
    if len(groups.levels) > _MOST_LEVELS:
        raise ValueError(
            f"{name!r} has {len(groups.levels)} levels, and the limit is "
            f"{_MOST_LEVELS}. Cut it, as in 'age >= 60'."
        )
    order = Tally.of(name, groups).levels
    if len(factors) == 1:  # a categorical column has an order of its own
        value = factors[0].learn(columns).evaluate(columns, True)
        order = Tally.of(name, value).levels

    def text(level: Any) -> str:
        if isinstance(level, tuple):
            return ", ".join(map(text, level))
        return str(
            int(level) if isinstance(level, float) and level.is_integer() else level
        )

    return [
        (text(level), groups.codes == groups.levels.index(level)) for level in order
    ]


def subgroups(
    analysis: TwoStepAnalysis, groups: Any, parser: Parser, style: Style
) -> pd.DataFrame:
    """Tabulate the exposure's terms in each level of each grouping."""
    data, tables, failed = analysis.rows("subgroups"), dict[Any, Any](), []
    several = isinstance(groups, list | tuple) and len(groups) != parser.table.nrows
    first = data.schema.exog_names[_exposure_columns(data)[0]]
    blank = _Refit(
        [first], np.full(1, np.nan), np.full((1, 1), np.nan), np.empty(0), 1, ()
    )
    for group in groups if several else [groups]:
        name, levels = levels_of(data, group, parser)
        refits, block = [], {}
        for label, used in levels:
            try:
                refits.append(refit := _refit_level(analysis, data, used))
            except FitError as error:
                refit = blank._replace(cautions=(InferenceWarning(error),))
                failed.append(f"{name}: {label}")
            events = data.events[used].sum() if data.events is not None else np.nan
            block[name, label] = refit.table(style).assign(
                nobs=int(used.sum()),
                events=events,
                p_interaction=np.nan,
                note=" ".join(map(str, refit.cautions)),
            )
        pvalue = _interaction(analysis, refits)
        tables |= {
            key: table.assign(p_interaction=pvalue) for key, table in block.items()
        }
    if not tables:
        raise ValueError("groups is empty: name a column, or a condition.")
    if failed:
        warn(
            InferenceWarning(
                f"{some(failed)} could not be fitted. The column 'note' says why."
            )
        )
    return _stacked(tables, ["group", "level"], analysis, style)


def _interaction(analysis: TwoStepAnalysis, refits: list[_Refit]) -> float:
    """Test that the levels' effects are equal. They share the calibration and PSUs."""
    if len(refits) < 2:
        return np.nan
    terms = [term for term in refits[0].terms if all(term in r.terms for r in refits)]
    terms = [_JOINT] if _JOINT in terms else terms
    if not terms:
        return np.nan
    places, k = [list(map(r.terms.index, terms)) for r in refits], len(terms)
    params = np.concatenate([r.params[p] for r, p in zip(refits, places)])
    cov = covariance(
        np.vstack([r.influence[p] for r, p in zip(refits, places)]), analysis.sampling
    )
    for level, (refit, p) in enumerate(zip(refits, places)):
        # A level's own covariance may have had a floor, which only adds to it.
        block = slice(level * k, (level + 1) * k)
        extra = refit.cov[np.ix_(p, p)].diagonal() - cov[block, block].diagonal()
        cov[block, block] += np.diag(np.maximum(extra, 0))
    contrasts = np.kron(np.diff(np.eye(len(refits)), axis=0), np.eye(k))
    df = min(analysis.df_inference, sum(refit.df for refit in refits))
    return hotelling(contrasts @ params, contrasts @ cov @ contrasts.T, df)["pvalue"]
