"""The sandwich of both steps: the outcome's scores, and what the curves add to them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ...core._covariance import SamplingUnits, covariance_by_chunks
from ...core._rows import short_chunks
from ...core._types import Array
from ...exceptions import CARWarning
from ..calibration._derivatives import Formula, Scores, Sensitivity
from ..calibration._first_step import Influence
from ..calibration._repeats import Step
from ._cox import Cox
from ._cox_floor import checked_covariance
from ._glm import GLM
from ._matched_logit import ConditionalLogit

Outcome = GLM | Cox | ConditionalLogit


@dataclass(frozen=True)
class TwoStepFit:
    """The outcome model's estimates, with the covariance of both steps."""

    params: Array
    cov: Array
    df_resid: int
    exact_rows: int  # those of leverage 1
    iterations: int
    scale: float | None = None  # the dispersion, which older saved fits lack
    cautions: tuple[CARWarning, ...] = ()
    notes: tuple[str, ...] = ()
    floor: bool = False  # whether a Cox model's rare levels get a floor


def calibration_influence(
    bread: Array,
    scores: Scores,
    steps: Sequence[Step],
    formula: Formula,
    cov_type: str,
) -> list[Influence]:
    """Return the rows' influence, by each curve, on `bread` times the total score."""
    sensitivities = (Sensitivity(scores, formula, s, v) for v, s in enumerate(steps))
    return [part for s in sensitivities for part in s.influences(bread, cov_type)]


def total_influence(
    outcome: Outcome, steps: Sequence[Step], formula: Formula, cov_type: str
) -> Iterator[Array]:
    """Yield F, the rows' influence on the params by both steps, a chunk at a time."""
    bread = outcome.bread(cov_type)
    by_curves = calibration_influence(bread, outcome.scores, steps, formula, cov_type)
    by_outcome = outcome.influence(cov_type)
    for part in short_chunks(len(outcome.endog)):
        yield sum((influence(part) for influence in by_curves), by_outcome(part))


def with_covariance(
    outcome: Outcome,
    influence: Iterator[Array],
    cov_type: str,
    sampling: SamplingUnits | None,
    *,
    variables: Sequence[set[str]] | None = None,
    floor: bool = False,
    notes: tuple[str, ...] = (),
) -> TwoStepFit:
    """Turn the rows' influence into a covariance, and set it beside the estimates.

    Given the `variables` that each column reads, Cox's sandwich is checked where a few
    rows decide, and with `floor` it is raised for rare levels. `notes` are passed on.
    """
    cov, exact = (
        covariance_by_chunks(influence, sampling),
        outcome.exact_influence(cov_type),
    )
    cov += exact @ exact.T
    cautions = outcome.cautions() if isinstance(outcome, GLM) else ()
    if not isinstance(outcome, GLM) and sampling is not None and not sampling.is_survey:
        # R's coxph and statsmodels' PHReg make no correction for few clusters.
        cov *= sampling.df / sampling.units
    if isinstance(outcome, Cox) and variables is not None:
        checked = checked_covariance(outcome, cov, sampling, variables, floor)
        cov, cautions, notes = checked.cov, checked.cautions, notes + checked.notes
    return TwoStepFit(
        params=outcome.params,
        cov=cov,
        df_resid=outcome.nobs - len(outcome.exog),
        exact_rows=exact.shape[1],
        iterations=outcome.iterations,
        scale=outcome.scale,
        cautions=cautions,
        notes=notes,
        floor=floor,
    )
