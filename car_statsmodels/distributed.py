"""Fits from a Dask DataFrame: per-partition sums, and the same core."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Literal, TypeVar

from ._messages import warn
from .core._rows import Block
from .core.binned._fit import fit_binned
from .inputs._options import check_choices
from .inputs.formulas._scope import namespace_of
from .inputs.paper._formula import parse_formula
from .inputs.paper._options import fit_options
from .inputs.paper._partitions import Census, block_of, census_of, check_partitionable
from .inputs.tables._frames import Table
from .inputs.tables._missing import check_rows_left
from .model import CAR
from .post.paper._binned import BinnedAnalysis
from .results import CARResults, CARResultsWrapper

__all__ = ["fit_dask"]

_T = TypeVar("_T")
# Summaries added in one task. The tree is fixed, so a rerun rounds the same way.
_FAN_IN = 4


def fit_dask(
    formula: str,
    data: Any,
    *,
    confounder: str,
    undistorted: str | Sequence[str] | None = None,
    weights: str | None = None,
    missing: Literal["drop", "raise", "none"] = "drop",
    drop_cols: Sequence[str] | None = None,
    eval_env: Any = None,
    method: Literal["binned", "detrended"] = "binned",
    bins: Any = None,
    binning: Literal["width"] = "width",
    min_bin_size: int | None = None,
    weighting: Literal["signed", "absolute"] = "signed",
    cov_type: str | None = None,
    use_t: bool = False,
    **unsupported: Any,
) -> CARResults:
    """Fit a covariate-adjusted regression to a Dask DataFrame.

    The partitions are read five to eight times and never gathered. The work runs
    on the active ``distributed.Client``, or else on Dask's local scheduler.

    Parameters
    ----------
    formula : str
        As in `from_formula`. Each row's terms must depend on that row alone, so
        ``standardize(x)``, ``bs(x, 4)`` and ``I(x - x.mean())`` are refused.
    data : dask.dataframe.DataFrame
        The data. Partitions may be empty, and may lack some levels of a factor.
    confounder, weights : str
        A column's name or an expression. Vectors are refused.
    undistorted, missing, drop_cols, eval_env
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
    >>> diet = dd.from_pandas(car.datasets.load_diet(), npartitions=4)
    >>> res = car.fit_dask("fiber ~ fat + sugar", diet, confounder="energy")
    >>> print(res.params["fat"].round(2))
    -0.09
    """
    _check_frame(data)
    _refuse_unsupported(unsupported, method=method, binning=binning, cov_type=cov_type)
    table = Table.of(data._meta)
    parsed, vectors = parse_formula(
        formula,
        table,
        namespace_of(eval_env),
        confounder=confounder,
        weights=weights,
        undistorted=undistorted,
        missing=missing,
        drop_cols=drop_cols,
    )
    check_partitionable(parsed, vectors)
    used = {
        table.key(name) for factor in parsed.every_factor for name in factor.variables
    }
    frames = list(data[[name for name in table.names if name in used]].to_delayed())

    census: Census = _total(frames, partial(census_of, formula=parsed))
    check_rows_left(census.nobs, census.dropped)
    design, axis = parsed.design(census.tallies), census.axis
    reader = partial(block_of, formula=parsed, design=design, axis=axis)
    rows = _Partitions(frames, reader, census.nobs, weights is not None)
    schema = parsed.schema(design, axis, rows, census.dropped, census.text)
    options = fit_options(
        schema,
        method=method,
        bins=bins,
        binning=binning,
        min_bin_size=min_bin_size,
        weighting=weighting,
        cov_type=cov_type,
        spline_df=None,
    )
    fit = fit_binned(rows, schema.layout, options)
    analysis = BinnedAnalysis(
        schema=schema, options=options, fit=fit, partitions=rows, from_dask=True
    )
    analysis.settle()
    for warning in analysis.warnings():
        warn(warning)
    return CARResultsWrapper(CARResults(CAR._of(schema, None, None), analysis, use_t))


def _check_frame(data: Any) -> None:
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
    check_choices(**chosen)
    refused = {"method": "spline", "binning": "quantile", "cov_type": "cluster"}
    for option, value in chosen.items():
        if value == refused[option]:
            raise ValueError(
                f"fit_dask does not support {option}={value!r}, which needs all the "
                "rows in one place. Choose another, or use from_formula."
            )
    for option, value in others.items():
        if option not in ("subset", "cov_kwds", "spline_df"):
            raise TypeError(f"fit_dask() got an unexpected keyword argument {option!r}")
        if value is not None:
            raise ValueError(f"fit_dask does not support {option}.")


@dataclass(frozen=True)
class _Partitions:
    """The core's `Rows`, over delayed pandas frames."""

    frames: list[Any]
    reader: Callable[[Any], Block | None]
    nobs: int
    weighted: bool

    def total(self, summarize: Callable[[Block], _T]) -> _T:
        return _total(self.frames, partial(_summarize, self.reader, summarize))


def _summarize(
    reader: Callable[[Any], Block | None], summarize: Callable[[Block], _T], frame: Any
) -> _T | None:
    block = reader(frame)
    return None if block is None else summarize(block)


def _add(*summaries: Any) -> Any:
    present = [summary for summary in summaries if summary is not None]
    return reduce(operator.add, present) if present else None


def _total(frames: list[Any], summarize: Callable[[Any], Any]) -> Any:
    import dask

    # As one node of the graph, the function and its arrays are sent once a worker.
    shared = dask.delayed([summarize], traverse=False)
    level = [dask.delayed(_apply)(shared, frame) for frame in frames]
    while len(level) > 1:
        starts = range(0, len(level), _FAN_IN)
        level = [dask.delayed(_add)(*level[at : at + _FAN_IN]) for at in starts]
    return level[0].compute()


def _apply(shared: list[Callable[[Any], Any]], frame: Any) -> Any:
    return shared[0](frame)
