"""The sandwich of both steps: the outcome's scores, and what the curves add to them.

The outcome model has the weighted scores s_i and the information H. Each estimated step
v, such as a variable's curve, changes the total score when row i is added to it, by
``a_vi``, which `ScoreDerivatives` finds. A row's influence on the params is::

    F_i = H^-1 (s_i + sum_v a_vi)          (columns,)

The covariance is ``sum_i F_i F_i'``. With clusters or PSUs, F is first summed within
each, as `core._covariance` does. An `Influence` gives F for a slice of the rows, as
(columns, rows), so that large data never hold it whole.

A contrast c may have degrees of freedom of its own. `cov_noise` holds matrices N_k such
that the variance of ``c' cov c`` is ``sum_k (c' N_k c)^2``. Satterthwaite's degrees of
freedom are ``2 (c' cov c)^2`` over that.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core._covariance import SamplingUnits, covariance, covariance_by_chunks
from ...core._rows import short_chunks
from ...core._types import Array
from ...exceptions import CARWarning
from ..calibration._derivatives import ScoreDerivatives, Scores, ScoreSlopes
from ..calibration._first_step import Influence
from ..calibration._repeats import Step
from ..calibration._term_moves import Formula
from ._solver import Outcome


@dataclass(frozen=True)
class TwoStepFit:
    """The outcome model's estimates, with the covariance of both steps."""

    params: Array
    cov: Array
    df_resid: int
    exact_rows: int  # those of leverage 1
    iterations: int
    scale: float  # the dispersion
    cautions: tuple[CARWarning, ...] = ()
    notes: tuple[str, ...] = ()
    unsettled: tuple[str, ...] = ()  # terms that depend on what the confounder measures
    as_named: bool = True  # as in `CovarianceChoice`
    # Of a mixed model: the groups used, and their random effects' covariance.
    groups: int = 0
    cov_re: Array | None = None
    centres: int = 0  # as in `VarianceComponents`
    # If each contrast has its own df: the changes in `cov` by each independent error
    # in it, (errors, columns, columns).
    cov_noise: Array | None = None
    # For CR2, the mean of `cov` under the model's own variances, to which that noise
    # belongs. Without it the noise belongs to `cov` itself.
    cov_expected: Array | None = None

    @classmethod
    def of(cls, outcome: Outcome, cov: Array, exact_rows: int = 0) -> TwoStepFit:
        """Set a covariance beside an outcome model's estimates."""
        return cls(
            params=outcome.params,
            cov=cov,
            df_resid=outcome.nobs - len(outcome.exog),
            exact_rows=exact_rows,
            iterations=outcome.iterations,
            scale=outcome.scale,
            **outcome.variance_components()._asdict(),
        )

    def df_of(self, matrix: Array, df: float) -> Array:
        """Return t's df for each row of a matrix: Satterthwaite's, or else `df`."""
        if self.cov_noise is None:
            return np.full(len(matrix), float(df))
        cov, most = self.cov, float(self.df_resid)
        if self.cov_expected is not None:
            cov, most = self.cov_expected, df
        variances, noise = (matrix @ cov * matrix).sum(axis=1), np.zeros(len(matrix))
        for change in self.cov_noise:
            noise += (matrix @ change * matrix).sum(axis=1) ** 2
        return np.nan_to_num(2 * variances**2 / (noise + 1e-300)).clip(1, most)

    def joint_df(self, matrix: Array, df: float) -> float:
        """Return the df of the covariance of all the rows of a matrix together.

        For a mixed model's own covariance they are those of R's lmerTest. For CR2 they
        are those of the Wishart distribution with the same total variance.
        """
        if self.cov_noise is None:
            return df
        if self.cov_expected is not None:
            matrix = _orthonormal(matrix, self.cov_expected)
            noise, size = matrix @ self.cov_noise @ matrix.T, len(matrix)
            total = np.sum(noise.trace(axis1=1, axis2=2) ** 2) + np.sum(noise**2)
            return float(np.clip(2 * size * (size + 1) / (total + 1e-300), 1, df))
        each = self.df_of(
            np.linalg.eigh(matrix @ self.cov @ matrix.T)[1].T @ matrix, df
        )
        if each.min() <= 2:
            return float(each.min())
        return float(2 + len(each) / (1 / (each - 2)).sum())


def _orthonormal(matrix: Array, cov: Array) -> Array:
    """Recombine some contrasts into independent ones of variance 1: (rank, columns)."""
    matrix = matrix / np.sqrt((matrix @ cov * matrix).sum(axis=1) + 1e-300)[:, None]
    values, vectors = np.linalg.eigh(matrix @ cov @ matrix.T)
    kept = values > 1e-12
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ matrix


def total_influence(
    outcome: Outcome, by_steps: list[Influence], cov_type: str
) -> Influence:
    """Make a function that gives F, the rows' influence on the params by both steps."""
    by_outcome = outcome.influence(cov_type)
    return lambda part: sum((by_step(part) for by_step in by_steps), by_outcome(part))


def step_influences(
    bread: Array,
    scores: Scores,
    steps: Mapping[Any, Step],
    formula: Formula,
    cov_type: str,
    slopes: ScoreSlopes | None = None,
) -> list[Influence]:
    """Return the rows' influence, by each step, on `bread` times the total score.

    `steps` are keyed as `formula` knows their variables.
    """
    derivatives = (
        ScoreDerivatives(scores, formula, s, v, slopes) for v, s in steps.items()
    )
    return [part for d in derivatives for part in d.influences(bread, cov_type)]


def with_covariance(
    outcome: Outcome,
    influence: Influence,
    cov_type: str,
    sampling: SamplingUnits | None,
) -> TwoStepFit:
    """Turn the rows' influence into a covariance, and set it beside the estimates.

    A mixed model's "nonrobust" is its own covariance, and the sandwich only of step 1.
    """
    parts = list(short_chunks(len(outcome.endog)))
    chunks = map(influence, parts)
    if (own_noise := outcome.cov_noise_for(cov_type)) is not None:
        chunks = map(np.subtract, chunks, map(outcome.influence(cov_type), parts))
    cov = covariance_by_chunks(chunks, sampling)
    if sampling is not None and not sampling.is_survey and sampling.second is None:
        # The correction for few clusters counts those that the outcome is fitted to.
        cov *= sampling.df / sampling.units
        if outcome.corrects_for_few_clusters:
            own = sampling.narrowed(outcome.weights > 0)
            cov *= own.units / own.df
    exact = outcome.exact_influence(cov_type)
    fit = TwoStepFit.of(outcome, cov + exact @ exact.T, exact.shape[1])
    if own_noise is None or sampling is None:
        return fit
    noise = np.array([*own_noise, np.sqrt(2 / sampling.df) * cov])
    return replace(fit, cov=outcome.inverse + cov, cov_noise=noise)


def total_score(
    scores: Scores,
    weights: Array,
    steps: Mapping[Any, Step],
    formula: Formula,
    sampling: SamplingUnits | None,
) -> tuple[Array, Array]:
    """Return the total of some efficient scores, and its covariance by both steps."""
    parts = short_chunks(len(weights))
    influence = np.hstack(
        [scores(formula.exog[:, p], formula.endog[p], p) for p in parts]
    )
    total = influence.sum(axis=1)
    for by_step in step_influences(np.eye(len(total)), scores, steps, formula, "HC0"):
        influence += by_step(slice(None))
    influence -= np.outer(total, weights) / weights.sum()
    return total, covariance(influence, sampling)
