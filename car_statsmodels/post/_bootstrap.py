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

from ..core._fit import fit_rows
from ..core._rows import Block
from ..core._spline import SplineFit
from ..core._types import Array, FitError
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
        """Percentile intervals at level ``1 - alpha``, one row a coefficient."""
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
    # The estimates are all that is kept, so ask for the covariance that costs least.
    options = replace(analysis.options, cov_type="nonrobust")
    if isinstance(analysis.fit, SplineFit):
        size = analysis.fit.distortions.basis.size
        options = replace(options, cov_type="HC0", spline_df=size)
    draws = _resamples(block, np.random.default_rng(seed))
    estimates, failures = [], Counter[str]()
    for _ in _with_progress(reps) if progress else range(reps):
        rows = next(draws)
        weights = None if block.weights is None else block.weights[rows]
        resample = Block(block.values.take(rows, axis=0), block.k, weights)
        try:
            if len(rows) <= block.k + 1:
                raise FitError("The resampled clusters have too few rows.")
            estimates.append(fit_rows(resample, schema.layout, options).params)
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


def _resamples(block: Block, rng: np.random.Generator) -> Iterator[Array]:
    if block.groups is None:
        while True:
            yield rng.integers(block.nobs, size=block.nobs)
    order, sizes = block.groups.argsort(kind="stable"), np.bincount(block.groups)
    ends = sizes.cumsum()
    while True:
        drawn = rng.integers(len(sizes), size=len(sizes))
        shifts = (ends[drawn] - sizes[drawn].cumsum()).repeat(sizes[drawn])
        yield order[np.arange(len(shifts)) + shifts]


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
