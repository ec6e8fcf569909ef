"""The joint effect of several exposures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...inputs.formulas._quantiles import weighted_quantiles
from ...inputs.tables._text import as_numbers
from ..design._exposures import JOINT, member_columns
from ..fit._analysis import TwoStepAnalysis
from ._dose_response import Dose, contrast_table, finite_numbers


def mixture_table(
    analysis: TwoStepAnalysis, alpha: float, exponentiate: bool, use_t: bool
) -> pd.DataFrame:
    """Tabulate the members' coefficients and weights, and then their sum."""
    members = member_columns(analysis.schema.design)
    columns, names = list(members), members.values()
    contrasts = np.eye(len(analysis.fit.params))[columns]
    index = pd.Index([*names, JOINT], name="exposure")
    table = analysis.contrasts(
        np.vstack([contrasts, contrasts.sum(axis=0)]), index, alpha, exponentiate, use_t
    )
    slopes = analysis.fit.params[columns]
    same_sign = [
        slopes[np.sign(slopes) == np.sign(slope)].sum() or 1.0 for slope in slopes
    ]
    table["weight"] = [*slopes / same_sign, np.nan]
    return table


def joint_dose_response(
    analysis: TwoStepAnalysis,
    names: Sequence[str],
    at: Any,
    reference: Any,
    held: Mapping[str, Any] | None,
    alpha: float,
    use_t: bool,
) -> pd.DataFrame:
    """Compare all the exposures at each percentile with all at the reference."""
    dose, data = Dose(analysis, names, held), analysis.rows("A joint dose-response")
    at = finite_numbers(np.arange(5, 96) if at is None else at, "at")
    base = finite_numbers(50 if reference is None else reference, "reference", one=True)
    both = np.r_[base, at]
    if both.min() < 0 or both.max() > 100 or (0 < at.max() < 1):
        raise ValueError(
            "With a list of exposures, at and reference are percentiles from 0 to 100, "
            f"such as [25, 50, 75], and not {some(at)}."
        )
    values = {}
    for name in dose.names:
        column, weights = data.distribution(name)
        values[name] = weighted_quantiles(
            as_numbers(column, repr(name)), both / 100, weights
        )
    table = contrast_table(dose, values, pd.Index(at, name="percentile"), alpha, use_t)
    table.attrs.update(reference=float(base[0]), exposures=list(dose.names))
    return table
