"""What tells of undetected values, but is not among the calibration's covariates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...core._whitening import less_fit
from ...exceptions import CARWarning, DetectionLimitWarning
from ...inputs.formulas._design import Design
from ..calibration._first_step import FirstStep
from ..calibration._repeats import SampleRows
from ..inputs._spec import ModelSpec
from ._undeclared import correlation_of


def unconditioned_covariates(
    spec: ModelSpec,
    design: Design,
    exog: Array,
    steps: Sequence[FirstStep],
    layout: SampleRows | None,
) -> Iterator[CARWarning]:
    """Caution against a ``given`` without a predictor that tells of the exposure."""
    censored = [
        steps[v] for v in spec.distorted_predictors if steps[v].curve.undetected > 0.1
    ]
    if spec.calibration.given is None or not censored:
        return
    terms = {":".join(term) for term in spec.default_given}
    columns = [c for c, column in enumerate(design.columns) if column.term in terms]
    data = censored[0].data
    exog = exog if layout is None else exog[:, layout.row_of_sample]
    left = less_fit(exog[columns], data.covariates, data.weights)
    errors = less_fit(
        np.array([step.adjusted.linear() for step in censored]),
        data.covariates,
        data.weights,
    )
    lacking = {
        design.columns[c].term
        for c, x in zip(columns, left)
        if x.std() > 1e-6 * exog[c].std()
        and max(abs(correlation_of(x, e)) for e in errors) > max(0.1, 5 / len(x) ** 0.5)
    }
    if lacking:
        yield DetectionLimitWarning(
            f"given= lacks {some(sorted(lacking))}, which the exposure depends on. "
            "Undetected values are then estimated without it, which biases its "
            "coefficient. Add it to given=, or leave given= out."
        )


def unconditioned_strata(
    extras: Mapping[str, Array], steps: Sequence[FirstStep], layout: SampleRows | None
) -> Iterator[CARWarning]:
    """Caution against strata or sets that differ in an often undetected exposure."""
    groups = extras.get("strata", extras.get("groups"))
    if groups is None:
        return
    groups = pd.factorize(groups if layout is None else groups[layout.row_of_sample])[0]
    sizes = np.bincount(groups)
    for step in steps:
        if (
            step.curve.undetected < 0.1
            or not 1 < len(sizes) < len(groups)
            or step.curve.repeats
        ):
            continue
        left = less_fit(
            step.adjusted.linear()[None], step.data.covariates, step.data.weights
        )[0]
        left -= left.mean()
        between = np.bincount(groups, left) ** 2 @ (1 / sizes) / left.var()
        # Beyond chance, and over a twentieth of the variance.
        if between - len(sizes) > max(
            4 * (2 * len(sizes)) ** 0.5, 0.05 * (len(groups) - len(sizes))
        ):
            yield DetectionLimitWarning(
                "The exposure differs between the strata or matched sets, and "
                "undetected "
                "values are estimated without them, which flattens its effect. Add the "
                "variables that define them to given=."
            )
            return
