"""Rubin's rules for a table of estimates, row by row."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from .._messages import some
from ..core._rubin import Pooled
from ..core._types import Array
from ..post._tables import Source, means_table, range_over, tidy

_NEEDED = ["estimate", "std_error", "conf_low", "conf_high"]
# The columns that describe a row, and so are averaged.
_AVERAGED = ["nobs", "events", "low", "high", "median", "below_limit", "reliability"]
_NORMAL = 1e10  # degrees of freedom


def pooled_table(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Pool one table over the imputed data sets. Other tests' columns are left out."""
    first, source = tables[0], Source.of(tables[0])
    if source.errors is not None:
        return _pooled_curve(tables)[first.columns]
    table = _pooled_rows(tables)
    return _with_range(table) if table.index.names[0] == "route" else table


def _check_alike(tables: list[pd.DataFrame]) -> None:
    """Refuse tables whose rows are not the same estimates, and say how they differ."""
    first = tables[0]
    if len(tables) < 2:
        raise ValueError(
            "pool needs two or more tables, one for each imputed data set."
        )
    for position, table in enumerate(tables):
        if not set(_NEEDED) <= set(table) or "alpha" not in table.attrs:
            raise ValueError(
                f"results[{position}] lacks tidy()'s columns, or its attrs. Only "
                "tables with estimates and standard errors can be pooled, each as its "
                "method returns it."
            )
        if not table.index.equals(first.index):
            odd = table.index.symmetric_difference(first.index, sort=False)
            raise ValueError(
                f"pool needs tables with the same rows, and results[0] and results"
                f"[{position}] differ in {some(odd, 3) or 'their order'}."
            )
        for key in ("measure", "alpha", "at"):
            if (found := table.attrs.get(key)) != (expected := first.attrs.get(key)):
                raise ValueError(
                    f"pool needs tables with the same {key}=, and results[0] has "
                    f"{expected!r} where results[{position}] has {found!r}."
                )


@np.errstate(all="ignore")
def _pooled_rows(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Pool each row of some tables that have tidy()'s columns."""
    _check_alike(tables)
    first, attrs = tables[0], tables[0].attrs
    link, alpha = (
        attrs.get("means", "log" if attrs.get("ratio") else ""),
        attrs["alpha"],
    )
    means, errors, low, high = np.array([t[_NEEDED] for t in tables], float).T
    scale = {"log": np.log, "logit": special.logit}.get(link, np.asarray)
    linear_errors = errors / (means * (1 - means) if link == "logit" else 1)
    critical = (scale(high) - scale(low)) / (2 * linear_errors)
    df = _complete_df(critical.max(axis=1), alpha, min(Source.of(t).df for t in tables))
    means = np.log(means) if link == "log" else means
    covs = errors.T[:, None] ** 2 * np.eye(len(first))
    pooled = Pooled.of(means.T, covs, df)  # type: ignore[arg-type]
    parts = pooled.params, pooled.cov.diagonal(), first.index, alpha, pooled.df
    table = (
        means_table(*parts, link) if "means" in attrs else tidy(*parts, link == "log")
    )
    for name in first.columns.intersection(_AVERAGED):
        table[name] = np.mean([t[name] for t in tables], axis=0)
    table.attrs = dict(attrs)
    return table


def _complete_df(critical: Array, alpha: float, of_fits: float) -> Array:
    """Return each row's degrees of freedom, from its interval's critical value.

    An interval from the normal does not show them, so it takes those of the fits.
    """
    df = special.stdtridf(1 - alpha / 2, critical)
    is_t = (critical > special.ndtri(1 - alpha / 2) * (1 + 1e-8)) & (df > 1e-3)
    return np.where(is_t, df, min(of_fits, _NORMAL))


def _with_range(table: pd.DataFrame) -> pd.DataFrame:
    """Fill in the rows "either" of `sensitivity`, as the range of the pooled routes."""
    route = table.index.get_level_values("route")
    routes = [table.loc[name] for name in route.unique() if name != "either"]
    terms = table.index[route == "either"].droplevel("route")
    if routes and all(rows.index.equals(terms) for rows in routes):
        tested = ["p_value", "conf_low", "conf_high"]
        table.loc[route == "either", tested] = range_over(routes)[tested].to_numpy()
    return table


def _pooled_curve(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Pool tables of `dose_response`.

    What a fit chose by default, such as its centiles, is averaged like any estimate.
    """
    first, sources = tables[0], [Source.of(table) for table in tables]
    if any(source.asked != sources[0].asked for source in sources) or any(
        len(table) != len(first) for table in tables
    ):
        raise ValueError(
            "These dose-response tables are of different variables, or have another "
            "at=, reference= or held=. Make each with the same call."
        )
    references = [table.attrs["reference"] for table in tables]
    if "exposures" in first.attrs and len(set(references)) > 1:
        raise ValueError(
            f"The tables' references differ: percentiles {some(references)}."
        )
    index = first.index
    if not all(table.index.equals(index) for table in tables):
        index = pd.Index(np.mean([t.index for t in tables], axis=0), name=index.name)
    pooled = _pooled_rows(
        [
            table.assign(std_error=table.index.map(source.errors)).set_axis(index)
            for table, source in zip(tables, sources)
        ]
    )
    pooled.attrs["reference"] = float(np.mean(references))
    del pooled.attrs["terms"]  # which has the first table's errors
    return pooled
