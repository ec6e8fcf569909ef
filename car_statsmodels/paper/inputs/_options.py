"""Checks on the arguments of ``CAR.fit``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core._types import MODEL_COVARIANCES, Array, Options
from ...inputs._options import check_choices, survey_cov_type, whole_number
from ...inputs._types import Vector
from ...inputs.tables._dtypes import as_series
from ...inputs.tables._text import as_numbers
from ._sample import PaperSchema


def fit_options(
    schema: PaperSchema,
    *,
    method: str,
    bins: Any,
    binning: str,
    min_bin_size: int | None,
    weighting: str,
    cov_type: str | None,
    spline_df: int | None,
) -> Options:
    """Check the arguments of ``fit`` against each other and against the model."""
    check_choices(
        method=method, binning=binning, weighting=weighting, cov_type=cov_type
    )
    given = {
        "bins": bins is not None,
        "binning": binning != "width",
        "min_bin_size": min_bin_size is not None,
        "weighting": weighting != "signed",
        "spline_df": spline_df is not None,
    }

    def refuse(options: list[str], reason: str) -> None:
        for option in options:
            if given[option]:
                raise ValueError(f"{option} does not apply {reason}.")

    if method == "spline":
        unused = ["bins", "binning", "min_bin_size", "weighting"]
        refuse(unused, "to method='spline', which has no bins to average")
    else:
        refuse(["spline_df"], f"to method={method!r}; it is for method='spline'")
    if schema.axis.categorical:
        kind = f"the categorical confounder {schema.axis.name!r}"
        refuse(["bins", "binning"], f"to {kind}, which has one bin a category")
        if method == "spline":
            raise ValueError(
                f"method='spline' does not apply to {kind}: there is no curve to fit. "
                "Use method='binned', which has no binning bias here."
            )
    if pd.api.types.is_list_like(bins):
        refuse(["binning"], "when bins gives the edges")
        bins = _edges(bins, schema)
    elif bins is not None:
        bins = whole_number(bins, "bins, unless it is a list of edges,")
    asked = len(bins) - 1 if isinstance(bins, np.ndarray) else bins or 0
    if asked > schema.nobs:
        raise ValueError(
            f"bins asks for {asked} bins, which is more than the {schema.nobs} rows."
        )

    # A bin fitted exactly has estimates whose error has no finite mean.
    has_trend = method == "detrended" and not schema.axis.categorical
    least = schema.layout.k + (2 if has_trend else 1)
    if schema.nobs < least:
        raise ValueError(f"Too few rows: method={method!r} needs at least {least}.")
    if min_bin_size is not None:
        reason = "min_bin_size, to leave each bin's regression a residual,"
        min_bin_size = whole_number(min_bin_size, reason, least)
    if spline_df is not None:
        spline_df = whole_number(spline_df, "spline_df")
    cov_type = survey_cov_type(cov_type, schema.has_survey)
    cov_type = _cov_type(cov_type, method, schema.weights_name is not None)
    return Options(method, bins, binning, min_bin_size, weighting, cov_type, spline_df)


def _edges(bins: Vector, schema: PaperSchema) -> Array:
    """Read the user's bin edges as increasing numbers on the confounder's axis."""
    if schema.axis.kind == "number":
        edges = as_numbers(as_series(bins, "bins"), "bins").copy()
    else:
        edges = schema.axis.encode(bins)
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError("The edges in bins must be two or more increasing values.")
    return edges


def _cov_type(cov_type: str | None, method: str, weighted: bool) -> str:
    """Fill in the default covariance. Weights and splines need a robust one."""
    if not weighted and method != "spline":
        return cov_type or "nonrobust"
    if cov_type in MODEL_COVARIANCES:
        cause = "with sampling weights" if weighted else "for method='spline'"
        raise ValueError(
            f"cov_type={cov_type!r} is not valid {cause}. Leave it out, or choose "
            "'HC0' to 'HC3' or 'cluster'."
        )
    return cov_type or "HC2"
