"""The tests behind the choice of a curve's basis, and behind its warnings."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._types import Array
from ..curves._basis import is_material
from ._candidates import Candidates, CrossProducts
from ._curve import ADDITIVE
from ._regression import Regression

# The standard deviation of the mean sign, along the confounder, that could matter. A
# curve is wrong by about as much as the share of zeros changes.
_MATERIAL_SIGNS = 0.05


def may_not_fit(sums: CrossProducts, finer: Array, rss: Array) -> Array:
    """Mark the targets that a classical test of fit does not clear.

    It needs no further pass over the rows, and clears most variables.
    """
    nobs, df = sums.candidates.data.nobs, len(finer)
    statistic = ((finer @ sums.cross) ** 2).sum(axis=0) / rss * nobs
    significant = special.chdtrc(max(df, 1), statistic) < 0.05
    return significant & is_material(statistic, df, nobs) & (df > 0)


def lack_of_fit(candidates: Candidates, finer: Array, regression: Regression) -> float:
    """Return the robust p-value of a test of a finer basis, or 1 if immaterial."""
    total, squares = np.zeros(len(finer)), np.zeros((len(finer),) * 2)
    for part, _, _, resid in regression.chunks():
        scores = finer @ candidates.stack(part) * (resid * regression.weights[part])
        total += scores.sum(axis=1)
        squares += scores @ scores.T
    statistic = total @ np.linalg.pinv(squares, hermitian=True) @ total
    if not is_material(statistic, len(finer), candidates.data.nobs):
        return 1.0
    return float(special.chdtrc(len(finer), statistic))


def sign_test(candidates: Candidates, values: Array) -> float:
    """Return the p-value that the sign is free of the confounders, or 1 if immaterial.

    A positive factor changes no sign, and makes no zero.
    """
    data = candidates.data
    fit = CrossProducts(candidates, [np.sign(values)], ADDITIVE).fit(candidates.usual)
    curve = slice(len(data.covariates), None)
    slopes = fit.theta[curve, 0]
    explained = slopes @ np.linalg.solve(fit.inverse[curve, curve], slopes)
    statistic = explained / fit.rss[0] * data.nobs**2 / (data.weights @ data.weights)
    spread = np.sqrt(explained / data.nobs)
    if spread < _MATERIAL_SIGNS or not is_material(statistic, len(slopes), data.nobs):
        return 1.0
    return float(special.chdtrc(len(slopes), statistic))
