"""The pairs bootstrap: resample rows or clusters, and refit."""

from __future__ import annotations

import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core._binning import BIN_RATE, choose_bins
from ..core._fit import fit_rows
from ..core._rows import Block
from ..core._spline import SplineFit
from ..core._types import Array, FitError, Options
from ..exceptions import CARWarning
from ..inputs._options import check_alpha, whole_number
from ._analysis import Analysis

# Seconds that a run lasts before it shows progress.
_PATIENCE = 2.0


class BootstrapResults:
    """The estimates from resamples of the data.

    Attributes
    ----------
    params : DataFrame or ndarray
        One row for each resample that could be fitted.
    reps : int
        The number of resamples drawn.
    failed : int
        The number that could not be fitted, which are left out.
    failures : dict
        Each reason for failure, and how often it arose.
    """

    def __init__(
        self, params: Array, names: list[str] | None, failures: dict[str, int]
    ) -> None:
        self.params = params if names is None else pd.DataFrame(params, columns=names)
        self.failures, self.failed = failures, sum(failures.values())
        self.reps = len(params) + self.failed

    @property
    def bse(self) -> Any:
        """The standard deviation of each coefficient over the resamples."""
        return self.params.std(axis=0, ddof=1)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Give percentile intervals.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper bounds, one row a coefficient.
        """
        check_alpha(alpha)
        # The (reps + 1) p-th order statistic, which does not shrink for few reps.
        shares = [alpha / 2, 1 - alpha / 2]
        bounds = np.quantile(
            np.asarray(self.params), shares, axis=0, method="weibull"
        ).T
        if isinstance(self.params, pd.DataFrame):
            return pd.DataFrame(bounds, self.params.columns)
        return bounds

    def __repr__(self) -> str:
        table = pd.DataFrame(self.conf_int()).set_axis(["[0.025", "0.975]"], axis=1)
        table.insert(0, "std err", self.bse)
        return f"Bootstrap: {self.reps} resamples, {self.failed} failed\n{table}"


def bootstrap(
    analysis: Analysis, reps: int, seed: Any, progress: bool
) -> BootstrapResults:
    reps = whole_number(reps, "reps", 2)
    block, schema = analysis.block("bootstrap"), analysis.schema
    options, layout = _resample_options(analysis, block), schema.layout
    # What the other number of bins does to the estimate is no sampling error.
    shift = analysis.fit.params - fit_rows(block, layout, options).params
    rng = np.random.default_rng(seed)
    groups = np.arange(block.nobs) if block.groups is None else block.groups
    units = groups.max() + 1
    estimates, failures = [], Counter[str]()
    for _ in _with_progress(reps) if progress else range(reps):
        times = np.bincount(rng.integers(units, size=units), minlength=units)[groups]
        try:
            resample = _resample(block, times, options)
            estimates.append(fit_rows(resample, layout, options).params + shift)
        except FitError as error:
            failures[str(error)] += 1
    if failures:
        report = (
            f"{failures.total()} of {reps} resamples failed. The commonest reason: "
            f"{failures.most_common(1)[0][0]}"
        )
        if len(estimates) < 2:
            raise ValueError(report)
        warnings.warn(
            f"{report} The intervals leave them out.", CARWarning, stacklevel=3
        )
    names = schema.exog_names if schema.labelled else None
    return BootstrapResults(np.array(estimates), names, dict(failures))


def _resample_options(analysis: Analysis, block: Block) -> Options:
    """The fit's options, with the covariance that costs least: it is not kept."""
    fit, options = analysis.fit, analysis.options
    if isinstance(fit, SplineFit):
        return replace(options, cov_type="HC0", spline_df=fit.distortions.basis.size)
    options = replace(options, cov_type="nonrobust")
    if options.bins is not None or analysis.schema.axis.categorical:
        return options
    grid = fit.bins.grid
    if not fit.bins.by_value:
        # A resample has half the effective size, so it fills fewer bins.
        fewer = replace(options, bins=round(grid.size * 0.5**BIN_RATE))
        grid = choose_bins(block, analysis.schema.layout, fewer).grid
    return replace(options, bins=grid.edges)


def _resample(block: Block, times: Array, options: Options) -> Block:
    """Each row as many `times` as it was drawn.

    For bins, repeats become weights. A bin of eight rows may hold four distinct
    ones, and would be fitted exactly if repeats counted towards its size.
    """
    rows = times.nonzero()[0]
    if len(rows) <= block.k + 1:
        raise FitError("The resample has too few distinct rows.")
    weights = block.unit_weights
    if options.method == "spline":
        rows = rows.repeat(times[rows])
    else:
        weights = weights * times
    return Block(block.values.take(rows, axis=0), block.k, weights[rows])


def _with_progress(reps: int) -> Iterable[int]:
    try:
        from tqdm import tqdm
    except ImportError:
        return _with_plain_progress(reps)
    return tqdm(range(reps), "Bootstrap", delay=_PATIENCE, leave=False)


def _with_plain_progress(reps: int) -> Iterator[int]:
    shown = time.monotonic()
    for done in range(reps):
        if time.monotonic() - shown >= _PATIENCE:
            print(f"Bootstrap: {done} of {reps}", file=sys.stderr)
            shown = time.monotonic()
        yield done
