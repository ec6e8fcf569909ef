"""The pairs bootstrap: resample rows or clusters, and refit."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .._messages import warn
from ..core._covariance import FEWEST_UNITS, resample
from ..core._types import Array, FitError
from ..exceptions import InferenceWarning
from ..inputs._options import check_alpha, whole_number
from ._analysis import Analysis
from ._progress import with_progress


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

    __module__ = "car_statsmodels.results"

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
    """Refit some resamples, and count those that fail."""
    reps = whole_number(reps, "reps", 2)
    refit, schema = analysis.refitter(), analysis.schema
    if analysis.sampling and (units := analysis.sampling.units) < FEWEST_UNITS:
        few = f"Resamples of only {units} groups give intervals that are too short."
        warn(InferenceWarning(few))
    rng = np.random.default_rng(seed)
    estimates, failures = [], Counter[str]()
    for _ in with_progress(range(reps), reps, "Bootstrap") if progress else range(reps):
        try:
            estimates.append(refit(resample(schema.nobs, analysis.sampling, rng)))
        except FitError as error:
            failures[str(error)] += 1
    if failures:
        report = (
            f"{failures.total()} of {reps} resamples failed. The commonest reason: "
            f"{failures.most_common(1)[0][0]}"
        )
        if len(estimates) < 2:
            raise ValueError(report)
        warn(InferenceWarning(f"{report} The intervals leave them out."))
    names = schema.exog_names if schema.labelled else None
    return BootstrapResults(np.array(estimates), names, dict(failures))
