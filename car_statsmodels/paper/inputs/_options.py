"""Checks on the arguments of ``CAR.fit``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core._types import MODEL_COVARIANCES, Array, Options
from ...inputs._options import check_choices, survey_cov_type, whole_number
from ...inputs._types import Vector
from ...inputs.tables._dtypes import as_series
from ...inputs.tables._text import as_numbers
from ._sample import PaperSchema

_FOR_BINS = ("bins", "binning", "min_bin_size", "weighting")


class Request(NamedTuple):
    """The checked arguments of ``fit``, and whether they leave the method open."""

    options: Options  # those of the detrended fit, if the method is open
    is_open: bool
    reason: str  # why the other arguments settle a method that was not named


def read_request(
    schema: PaperSchema,
    *,
    method: str | None,
    bins: Any,
    binning: str,
    min_bin_size: int | None,
    weighting: str | None,
    cov_type: str | None,
    spline_df: int | None,
) -> Request:
    """Check the arguments of ``fit`` against each other and against the model."""
    check_choices(
        method=method, binning=binning, weighting=weighting, cov_type=cov_type
    )
    is_given = {
        "bins": bins is not None,
        "binning": binning != "width",
        "min_bin_size": min_bin_size is not None,
        "weighting": weighting is not None,
        "spline_df": spline_df is not None,
    }
    given = [option for option in is_given if is_given[option]]
    is_open, reason = False, ""
    if method is None:
        method, reason = _implied_method(given, cov_type)
        is_open = not reason

    def refuse(options: Iterable[str], why: str) -> None:
        for option in options:
            if option in given:
                raise ValueError(f"{option} does not apply {why}.")

    if method == "spline":
        refuse(_FOR_BINS, "to method='spline', which has no bins to average")
    else:
        refuse(["spline_df"], f"to method={method!r}; it is for method='spline'")
    if schema.axis.categorical:
        kind = f"the categorical confounder {schema.axis.name!r}"
        refuse(["bins", "binning"], f"to {kind}, which has one bin a category")
        refuse(["spline_df"], f"to {kind}, which has one distortion a category")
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
        raise ValueError(f"Too few rows: this fit needs at least {least}.")
    if min_bin_size is not None:
        label = "min_bin_size, to leave each bin's regression a residual,"
        min_bin_size = whole_number(min_bin_size, label, least)
    if spline_df is not None:
        spline_df = whole_number(spline_df, "spline_df")
    cov_type = survey_cov_type(cov_type, schema.has_survey)
    cov_type = _cov_type(cov_type, method, schema.weights_name is not None)
    weighting = weighting or default_weighting(method)
    options = Options(
        method, bins, binning, min_bin_size, weighting, cov_type, spline_df
    )
    return Request(options, is_open, reason)


def default_weighting(method: str) -> str:
    """Return equation (7)'s weighting for the paper's estimator, or else magnitudes."""
    return "signed" if method == "binned" else "absolute"


def _implied_method(given: list[str], cov_type: str | None) -> tuple[str, str]:
    """Return the method that the `given` options call for, and a sentence on why.

    The sentence is empty if they leave the choice to the data.
    """
    if cov_type == "asymptotic":
        return (
            "binned",
            "The published estimator was chosen: it has Theorem 2's errors.",
        )
    if "spline_df" in given:
        return "spline", "The spline was chosen: spline_df= rules out bins."
    if not given and cov_type not in MODEL_COVARIANCES:
        return "detrended", ""
    option = f"{given[0]}=" if given else f"cov_type={cov_type!r}"
    return (
        "detrended",
        f"Detrended bins were chosen: {option} rules out the spline.",
    )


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
    if cov_type in MODEL_COVARIANCES and (weighted or method == "spline"):
        cause = "with sampling weights" if weighted else "for method='spline'"
        raise ValueError(
            f"cov_type={cov_type!r} is not valid {cause}. Leave it out, or choose "
            "'HC0' to 'HC3' or 'cluster'."
        )
    if method == "binned" and not weighted:
        return cov_type or "nonrobust"
    return cov_type or "HC2"
