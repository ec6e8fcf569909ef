"""Results as DataFrames: bins, sensitivity to bins, and the distortion test."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from ..._messages import NotAvailableError
from ...inputs._options import whole_number
from ...post._distortion_test import DistortionTestResults
from ...post._tables import tidy
from ..binned._constancy import check_testable, constancy_tests
from ..binned._fit import BinnedFit, fit_binned
from ._analysis import PaperAnalysis
from ._binned import BinnedAnalysis
from ._spline import SplineAnalysis


def require_binned(analysis: PaperAnalysis, member: str) -> BinnedAnalysis:
    """Return a fit's bins as an analysis, or else refuse the user's `member`."""
    if isinstance(analysis, SplineAnalysis):
        return analysis.binned(member)
    assert isinstance(analysis, BinnedAnalysis)
    return analysis


def _bin_index(analysis: PaperAnalysis, fit: BinnedFit) -> pd.Index:
    axis = analysis.schema.axis
    if axis.categorical:
        return axis.decode(fit.confounder_mean)
    return pd.RangeIndex(fit.bins.size, name="bin")


def bins_table(analysis: PaperAnalysis) -> pd.DataFrame:
    """Tabulate each bin's edges, midpoint and number of rows."""
    analysis = require_binned(analysis, "bins")
    fit, axis = analysis.fit, analysis.schema.axis
    edges, middle = fit.bins.edges, analysis.midpoints
    left, right = (middle, middle) if axis.categorical else (edges[:-1], edges[1:])
    places = {"left": left, "right": right, "midpoint": middle}
    columns = {name: axis.decode(values) for name, values in places.items()}
    return pd.DataFrame(columns | {"nobs": fit.count}, _bin_index(analysis, fit))


def by_bin(analysis: PaperAnalysis, member: str) -> pd.DataFrame:
    """Label the fit's (bins, k) array whose name is `member`."""
    fit = require_binned(analysis, member).fit
    index, columns = _bin_index(analysis, fit), analysis.schema.exog_names
    return pd.DataFrame(getattr(fit, member), index, columns, copy=True)


def bin_sensitivity(
    analysis: PaperAnalysis, counts: Iterable[int] | None, alpha: float, use_t: bool
) -> pd.DataFrame:
    """Refit with each of `counts` bins, and stack the estimates and intervals."""
    analysis = require_binned(analysis, "bin_sensitivity")
    fit, schema = analysis.fit, analysis.schema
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
        options = replace(analysis.options, bins=int(count))
        refit = fit_binned(rows, schema.layout, options)
        df = analysis.t_df(use_t, refit)
        interval = tidy(refit.params, refit.cov, schema.term_index, alpha, df)
        columns = {
            "bins": count,
            "bins_kept": refit.bins.size,
            "term": schema.exog_names,
            "estimate": refit.params,
            "std_error": np.sqrt(refit.cov.diagonal()),
            "conf_low": interval["conf_low"].to_numpy(),
            "conf_high": interval["conf_high"].to_numpy(),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def distortion_test(analysis: PaperAnalysis) -> DistortionTestResults:
    """Test whether the coefficients vary with the confounder, jointly and singly."""
    check_testable(analysis.schema.layout.k)
    rows = analysis.rows("test_distortion")
    found = constancy_tests(rows, analysis.ols_state(rows))
    table = pd.DataFrame(found._asdict())
    table["pvalue"] = stats.f.sf(*found)
    by_coefficient = table[1:].set_axis(analysis.schema.term_index)
    return DistortionTestResults(table.iloc[0], by_coefficient)


def adjusted_data(analysis: PaperAnalysis) -> pd.DataFrame:
    """Tabulate the adjusted response and predictors, with the rows' own index."""
    sample, layout = analysis.require_sample("adjusted_data"), analysis.schema.layout
    design = [c for c in range(layout.k) if c != analysis.schema.intercept]
    columns = list(dict.fromkeys([layout.response, *design, *layout.variables]))
    adjusted = analysis.adjusted_values("adjusted_data")[columns]
    return pd.DataFrame(adjusted.T, sample.index, [layout.names[c] for c in columns])
