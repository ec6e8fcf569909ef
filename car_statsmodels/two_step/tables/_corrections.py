"""The usual corrections for a confounder, each fitted as the same model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg

from ..._messages import some, warn
from ...core._types import Array, FitError
from ...core._whitening import less_fit, whitening, with_constant
from ...exceptions import DataWarning, InferenceWarning
from ...inputs.formulas._probes import reaction
from ...inputs.tables._text import as_numbers
from ...post._tables import tidy
from ..calibration._correlation import correlation
from ..design._model_rows import TwoStepData
from ..fit._analysis import TwoStepAnalysis


def _confounders(data: TwoStepData) -> list[Array]:
    """Return the confounders, with a log or a power of a column undone."""
    confounders = list(data.calibration.confounders)
    for c, factor in enumerate(data.schema.calibration.confounders):
        name, *others = factor.variables
        if factor.bare or others or data.schema.calibration.axes[c].kind != "number":
            continue
        columns = data.sample_rows().columns
        if reaction(factor, columns, name, False).kind in ("shift", "power"):
            confounders[c] = as_numbers(columns[name], repr(name))
    return confounders


def _as_covariates(data: TwoStepData) -> Array:
    """Return each confounder's log, or itself if it is not positive, or its dummies."""
    columns: list[Array] = []
    for axis, values in zip(data.schema.calibration.axes, _confounders(data)):
        if axis.categorical:
            columns += [1.0 * (values == code) for code in np.unique(values)[1:]]
        else:
            columns.append(
                np.log(values) if axis.kind == "number" and values.min() > 0 else values
            )
    return np.reshape(columns, (len(columns), data.calibration.nobs))


def _new_to_the_model(data: TwoStepData, columns: Array) -> Array:
    """Keep the columns that the design does not span already."""
    weights = data.weights
    left = less_fit(data.in_rows(columns), with_constant(data.exog, weights), weights)
    left /= columns.std(axis=1, keepdims=True) * np.sqrt(len(weights))
    triangle, order = linalg.qr(left.T, mode="r", pivoting=True)
    return columns[order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-7)]]


def _corrections(
    data: TwoStepData,
) -> Iterator[tuple[str, list[Array], Array | None]]:
    """Yield each correction's name, the values that it fits, and any added columns."""
    observed = data.calibration
    values, weights, axes = (
        list(observed.values),
        observed.weights,
        data.schema.calibration.axes,
    )
    yield "none", values, None
    if not axes:
        return
    covariates = _as_covariates(data)
    added = _new_to_the_model(data, covariates)
    yield "covariate", values, added
    confounder = _confounders(data)[0]
    if len(axes) > 1 or axes[0].kind != "number" or confounder.min() <= 0:
        return
    if logs := [
        name
        for (name, adds), x in zip(data.schema.calibration.distorted.items(), values)
        if (adds or x.min() < 0 < x.max()) and not _is_amount(x, confounder)
    ]:
        warn(
            DataWarning(
                f"The corrections that divide are left out: {some(logs)} looks like a "
                "log, and a log is not divided by the confounder. To compare them, "
                "name the variable as measured, and take its log in the formula."
            )
        )
        return
    ratio = confounder / np.average(confounder, weights=weights)
    yield "ratio", [x / ratio for x in values], None
    unexplained = np.exp(less_fit(covariates, observed.covariates, weights)[0])
    yield "standardized", [x / unexplained for x in values], None
    yield "standardized_covariate", [x / unexplained for x in values], added


def _is_amount(values: Array, confounder: Array) -> bool:
    """Tell whether a variable's size grows with the confounder, as a log's does not."""
    size, log = np.abs(values), np.log(confounder) - np.log(confounder).mean()
    elasticity = size @ log / (log @ log) / size.mean()
    low, high = np.quantile(log, [0.25, 0.75])
    turns = (values[log <= low] < 0).mean() - (values[log >= high] < 0).mean()
    return bool(elasticity > 0.45 and abs(turns) < 0.1)


def _confounder_left(data: TwoStepData, values: list[Array]) -> dict[str, float]:
    """Return each variable's correlation with the confounder, given the covariates.

    Both are logged if positive. With several columns it is the multiple correlation.
    """
    observed, weights, left = data.calibration, data.calibration.weights, {}
    against = less_fit(_as_covariates(data), observed.covariates, weights)
    for (name, additive), x in zip(data.schema.calibration.distorted.items(), values):
        x = x if additive else np.log(x) if x.min() > 0 else np.abs(x)
        x = less_fit(x[None], observed.covariates, weights)
        if len(against) > 1:
            fitted = x - less_fit(x, whitening(against, weights)[0] @ against, weights)
            left[name] = float(
                np.sqrt(fitted[0] ** 2 @ weights / (x[0] ** 2 @ weights))
            )
        else:
            left[name] = correlation(np.vstack([x, against]), weights)
    return left


def compare_corrections(
    analysis: TwoStepAnalysis, alpha: float, exponentiate: bool, use_t: bool
) -> pd.DataFrame:
    data, schema = analysis.rows("compare_corrections"), analysis.schema
    fits = {}
    for name, values, added in _corrections(data):
        try:
            fits[name] = analysis.refit_with(values, added), values
        except FitError as error:
            warn(InferenceWarning(f"The correction {name!r} is left out. {error}"))
    fits["calibrated"] = analysis.fit, [step.adjusted.values for step in data.steps]

    k, tables = len(data.exog), {}
    for name, (fit, values) in fits.items():
        df = analysis.t_df(use_t, fit)
        tables[name] = tidy(
            fit.params[:k], fit.cov[:k, :k], schema.term_index, alpha, df, exponentiate
        )
        left = _confounder_left(data, values)
        tables[name]["confounder_left"] = [
            max(
                [left[v] for v in read if v in left] or left.values(),
                key=abs,
                default=np.nan,
            )
            for read in schema.design.variables_by_column()
        ]
    return pd.concat(tables, names=["correction"])
