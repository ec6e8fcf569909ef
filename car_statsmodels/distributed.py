"""Fits from a Dask DataFrame: per-partition sums, and the same core."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ._messages import warn
from .inputs._options import check_choices, refuse_lod
from .inputs._types import Scope, Vector
from .inputs.formulas._parsing import Parser
from .inputs.formulas._scope import namespace_of
from .inputs.tables._frames import Table
from .model import CAR
from .paper.analysis._binned import BinnedAnalysis
from .paper.analysis._default import fit_requested
from .paper.inputs._dask import read_partitions
from .paper.inputs._formula import parse_formula
from .paper.inputs._options import read_request
from .paper.inputs._partitions import check_partitionable
from .results import CARResults, CARResultsWrapper

__all__ = ["fit_dask"]


def fit_dask(
    formula: str,
    data: Any,
    *,
    confounder: str,
    undistorted: str | Sequence[str] | None = None,
    weights: str | None = None,
    missing: Literal["drop", "raise", "none"] = "drop",
    drop_cols: Sequence[str] | None = None,
    eval_env: Scope | None = None,
    distortion: str | Mapping[str, str] = "multiplicative",
    method: Literal["binned", "detrended"] | None = None,
    bins: int | Vector | None = None,
    binning: Literal["width"] = "width",
    min_bin_size: int | None = None,
    weighting: Literal["signed", "absolute"] | None = None,
    cov_type: str | None = None,
    use_t: bool | None = None,
    **unsupported: Any,
) -> CARResults:
    """Fit a covariate-adjusted regression to a Dask DataFrame.

    The partitions are read up to seven times, and are never gathered. The work runs on
    the active ``distributed.Client``, or else on Dask's local scheduler. The method is
    chosen as in memory. If that is the spline, which needs all the rows at once, the
    fit is refused.

    Parameters
    ----------
    formula : str
        As in `from_formula`. Each row's terms must depend only on that row, so
        ``standardize(x)``, ``bs(x, 4)`` and ``I(x - x.mean())`` are refused.
    data : dask.dataframe.DataFrame
        The data. Partitions may be empty, and may lack some levels of a factor.
    confounder, weights : str
        A column's name or an expression. Vectors are refused.
    undistorted, missing, drop_cols, eval_env, distortion
        As in `from_formula`.
    method, bins, binning, min_bin_size, weighting, cov_type, use_t
        As in `CAR.fit`, less ``method="spline"``, ``binning="quantile"`` and
        ``cov_type="cluster"``, which need all rows in one place.
    **unsupported
        Any other option is refused by name.

    Returns
    -------
    CARResults
        As from the fit in memory, without the members that have one value a row.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> import dask.dataframe as dd
    >>> data = dd.from_pandas(car.datasets.simulate_paper(5000, seed=0), npartitions=4)
    >>> res = car.fit_dask("Y ~ X1 + X2 + X3", data, confounder="U")
    >>> print(res.method, res.params["X1"].round(1))
    detrended -1.0
    """
    _check_frame(data)
    refuse_lod(unsupported.pop("lod", None))
    _refuse_unsupported(unsupported, method=method, binning=binning, cov_type=cov_type)
    table = Table.of(data._meta)
    parsed = parse_formula(
        formula,
        Parser(table, namespace_of(eval_env)),
        confounder=confounder,
        weights=weights,
        undistorted=undistorted,
        missing=missing,
        drop_cols=drop_cols,
        distortion=distortion,
    )
    check_partitionable(parsed)
    used = {table.key(name) for f in parsed.every_factor for name in f.variables}
    frames = list(data[[name for name in table.names if name in used]].to_delayed())
    rows, schema = read_partitions(frames, parsed)
    request = read_request(
        schema,
        method=method,
        bins=bins,
        binning=binning,
        min_bin_size=min_bin_size,
        weighting=weighting,
        cov_type=cov_type,
        spline_df=None,
    )
    chosen = fit_requested(rows, schema, request)
    analysis = BinnedAnalysis(
        schema=schema, partitions=rows, from_dask=True, **chosen._asdict()
    )
    analysis.precompute()
    for warning in analysis.warnings():
        warn(warning)
    return CARResultsWrapper(CARResults(CAR._of(schema, None, None), analysis, use_t))


def _check_frame(data: Any) -> None:
    """Refuse data that are not a Dask DataFrame."""
    try:
        import dask.dataframe
    except ImportError as error:
        raise ImportError(
            "fit_dask needs Dask. Install it with: pip install 'dask[dataframe]', or "
            "in this library's checkout, pip install '.[dask]'."
        ) from error
    if not isinstance(data, dask.dataframe.DataFrame):
        raise TypeError(
            f"data must be a Dask DataFrame, not {type(data).__name__}. For data in "
            "memory, use from_formula."
        )


def _refuse_unsupported(others: Mapping[str, Any], **chosen: Any) -> None:
    """Refuse the options that need all the rows in memory."""
    check_choices(**chosen)
    refused = {"method": "spline", "binning": "quantile", "cov_type": "cluster"}
    for option, value in chosen.items():
        if value == refused[option]:
            raise ValueError(
                f"fit_dask does not support {option}={value!r}, which needs all the "
                "rows in one place. Choose another, or use from_formula."
            )
    for option, value in others.items():
        if option not in ("subset", "cov_kwds", "spline_df", "survey"):
            raise TypeError(f"fit_dask() got an unexpected keyword argument {option!r}")
        if value is not None:
            raise ValueError(f"fit_dask does not support {option}.")
