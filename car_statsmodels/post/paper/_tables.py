"""Results as DataFrames: bins, the comparison with OLS, and sensitivity to bins."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from ..._messages import NotAvailableError
from ...core._types import Array
from ...core.binned._constancy import constancy_tests
from ...core.binned._fit import BinnedFit, fit_binned
from ...inputs._options import whole_number
from .._analysis import critical_value
from .._distortion_test import DistortionTestResults
from ._analysis import PaperAnalysis
from ._binned import binned


def _bin_index(analysis: PaperAnalysis, fit: BinnedFit) -> pd.Index:
    axis = analysis.schema.axis
    if axis.categorical:
        return axis.decode(fit.confounder_mean)
    return pd.RangeIndex(fit.bins.size, name="bin")


def bins_table(analysis: PaperAnalysis) -> pd.DataFrame:
    analysis = binned(analysis, "bins")
    fit, axis = analysis.fit, analysis.schema.axis
    edges, middle = fit.bins.edges, analysis.midpoints
    left, right = (middle, middle) if axis.categorical else (edges[:-1], edges[1:])
    places = {"left": left, "right": right, "midpoint": middle}
    columns = {name: axis.decode(values) for name, values in places.items()}
    return pd.DataFrame(columns | {"nobs": fit.count}, _bin_index(analysis, fit))


def by_bin(analysis: PaperAnalysis, member: str) -> pd.DataFrame:
    fit = binned(analysis, member).fit
    index, columns = _bin_index(analysis, fit), analysis.schema.exog_names
    return pd.DataFrame(getattr(fit, member), index, columns, copy=True)


def _interval(params: Array, cov: Array, critical: float) -> dict[str, Array]:
    half = critical * np.sqrt(cov.diagonal())
    return {"lower": params - half, "estimate": params, "upper": params + half}


def compare_ols(analysis: PaperAnalysis, alpha: float, use_t: bool) -> pd.DataFrame:
    ols, fit = analysis.ols(), analysis.fit
    # As in the paper's Table 1 and in statsmodels, classical OLS intervals use t.
    ols_df = ols.df_resid if analysis.sampling is None else analysis.df_inference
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
    return pd.DataFrame(columns, analysis.schema.term_index)


def bin_sensitivity(
    analysis: PaperAnalysis, counts: Iterable[int] | None, alpha: float, use_t: bool
) -> pd.DataFrame:
    fit, schema = binned(analysis, "bin_sensitivity").fit, analysis.schema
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


def distortion_test(analysis: PaperAnalysis) -> DistortionTestResults:
    rows = analysis.rows("test_distortion")
    found = constancy_tests(rows, analysis.ols_state(rows))
    table = pd.DataFrame(dict(zip(["statistic", "df_num", "df_denom"], found)))
    table["pvalue"] = stats.f.sf(*found)
    by_coefficient = table[1:].set_axis(analysis.schema.term_index)
    return DistortionTestResults(table.iloc[0], by_coefficient)
