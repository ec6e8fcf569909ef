"""A response that compares two samples whose markers differ on average."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special

from ...core._covariance import covariance
from ...exceptions import CARWarning, SensitivityWarning
from ._findings import Fitted, Note

_DIFFERS = 0.01  # the p-value at which `sensitivity` takes a term to predict the marker


def shifted_markers(fitted: Fitted) -> Iterator[CARWarning | Note]:
    """Say that a mean change rests on why the marker changed, if it did.

    The routes of ``sensitivity`` cover the slopes, and not the intercept. This is a
    warning if the intercept is all that the model estimates.
    """
    rows, schema = fitted.rows, fitted.rows.schema.calibration
    compared = {
        c
        for v, (name, curve) in enumerate(zip(schema.distorted, rows.curves))
        if name in rows.schema.reactions and curve.stated_value is not None
        for c in schema.own_confounders(v)
        if not schema.axes[c].categorical
    }
    for a, b in combinations(sorted(compared), 2):
        if _shift_pvalue(fitted, a, b) < _DIFFERS:
            has_slopes = any(column.parts for column in rows.schema.design.columns)
            yield (Note if has_slopes else SensitivityWarning)(
                f"{schema.axes[a].name!r} and {schema.axes[b].name!r} differ on "
                f"average (p < {_DIFFERS}), and the data cannot say why. The mean "
                "change takes it all for distortion. For its range under other "
                "explanations, give each sample a row, and call sensitivity() on "
                "car.mixedlm."
            )
            return


def _shift_pvalue(fitted: Fitted, a: int, b: int) -> float:
    """Return the p-value of a sign test that two confounders are alike in a row."""
    rows = fitted.rows
    first, second = rows.columns_in_rows(rows.calibration.confounders[[a, b]])
    signs, weights = np.sign(first - second), fitted.outcome.weights
    shares = weights / weights.sum()
    mean = signs @ shares
    variance = covariance((shares * (signs - mean))[None], fitted.sampling)[0, 0]
    return float(special.fdtrc(1, fitted.df, mean**2 / (variance + 1e-300)))
