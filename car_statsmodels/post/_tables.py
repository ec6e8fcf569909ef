"""Results as DataFrames: bins, the comparison with OLS, and sensitivity to bins."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..core._binned import BinnedFit, fit_binned
from ..core._types import Array
from ..inputs._options import whole_number
from ._analysis import Analysis, NotAvailableError, critical_value


def term_index(analysis: Analysis) -> pd.Index:
    return pd.Index(analysis.schema.exog_names, name="term")


def midpoints(fit: BinnedFit) -> Array:
    edges = fit.bins.edges
    return fit.confounder_mean if fit.bins.by_value else (edges[:-1] + edges[1:]) / 2


def _bin_index(analysis: Analysis, fit: BinnedFit) -> pd.Index:
    axis = analysis.schema.axis
    if axis.categorical:
        return axis.decode(fit.confounder_mean)
    return pd.RangeIndex(fit.bins.size, name="bin")


def bins_table(analysis: Analysis) -> pd.DataFrame:
    fit, axis = analysis.binned("bins"), analysis.schema.axis
    edges, middle = fit.bins.edges, midpoints(fit)
    left, right = (middle, middle) if axis.categorical else (edges[:-1], edges[1:])
    places = {"left": left, "right": right, "midpoint": middle}
    columns = {name: axis.decode(values) for name, values in places.items()}
    return pd.DataFrame(columns | {"nobs": fit.count}, _bin_index(analysis, fit))


def by_bin(analysis: Analysis, member: str) -> pd.DataFrame:
    fit = analysis.binned(member)
    index, columns = _bin_index(analysis, fit), analysis.schema.exog_names
    return pd.DataFrame(getattr(fit, member), index, columns, copy=True)


def _interval(params: Array, cov: Array, critical: float) -> dict[str, Array]:
    half = critical * np.sqrt(cov.diagonal())
    return {"lower": params - half, "estimate": params, "upper": params + half}


def compare_ols(analysis: Analysis, alpha: float, use_t: bool) -> pd.DataFrame:
    ols, fit = analysis.ols(), analysis.fit
    # As in the paper's Table 1 and in statsmodels, classical OLS intervals use t.
    ols_df = ols.df_resid if analysis.clusters is None else analysis.df_inference
    ols_t = use_t or not analysis.options.robust
    fits = {
        "ols": (ols.params, ols.cov, ols_df if ols_t else None),
        "car": (fit.params, fit.cov, analysis.df_inference if use_t else None),
    }
    columns = {
        f"{name}_{part}": values
        for name, (params, cov, df) in fits.items()
        for part, values in _interval(params, cov, critical_value(alpha, df)).items()
    }
    return pd.DataFrame(columns, term_index(analysis))


def bin_sensitivity(
    analysis: Analysis, counts: Iterable[int] | None, alpha: float, use_t: bool
) -> pd.DataFrame:
    fit, schema = analysis.binned("bin_sensitivity"), analysis.schema
    if schema.axis.categorical:
        raise NotAvailableError(
            "bin_sensitivity does not apply to a categorical confounder: each category "
            "is a bin, so there is no number of bins to choose."
        )
    rows = analysis.rows("bin_sensitivity")
    if counts is None:
        around = max(fit.bins.grid.size, 4) * 2.0 ** np.arange(-2, 1.1, 0.5)
        counts = np.unique(np.clip(np.rint(around), 2, schema.nobs).astype(int))
    tables = []
    for count in counts:
        if whole_number(count, "Each of bins") > schema.nobs:
            raise ValueError(f"{count} bins are more than the {schema.nobs} rows.")
        refit = fit_binned(
            rows, schema.layout, replace(analysis.options, bins=int(count))
        )
        df = replace(analysis, fit=refit).df_inference if use_t else None
        interval = _interval(refit.params, refit.cov, critical_value(alpha, df))
        columns = {
            "bins": count,
            "bins_kept": refit.bins.size,
            "term": schema.exog_names,
            "estimate": refit.params,
            "std_error": np.sqrt(refit.cov.diagonal()),
            "conf_low": interval["lower"],
            "conf_high": interval["upper"],
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
