"""The tests behind the choice of a curve's basis, and behind its warnings."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...core._basis import is_material
from ...core._dependence import mean_design_effect
from ...core._rows import short_chunks
from ...core._types import Array
from ._candidates import Candidates, CrossProducts
from ._curve import ADDITIVE
from ._regression import Regression
from ._rows import CalibrationData

# The standard deviation of the mean sign, along the confounder, that could matter. A
# curve is wrong by about as much as the share of zeros changes.
_MATERIAL_SIGNS = 0.05


def may_not_fit(sums: CrossProducts, finer: Array, rss: Array) -> Array:
    """Mark the targets that a classical test of fit does not clear.

    It needs no further pass over the rows, and clears most variables.
    """
    nobs, df = sums.candidates.data.df, len(finer)
    statistic = ((finer @ sums.cross) ** 2).sum(axis=0) / rss * nobs
    significant = special.chdtrc(max(df, 1), statistic) < 0.05
    return significant & is_material(statistic, df, nobs) & (df > 0)


def design_effect(candidates: Candidates, functions: Array, resid: Array) -> float:
    """Return by how much clusters inflate a score test, as Rao and Scott measure it.

    `functions` maps the stack to the directions that are tested.
    """
    data = candidates.data
    if data.units is None or not len(functions):
        return 1.0
    tested = np.hstack(
        [functions @ candidates.stack(p) for p in short_chunks(data.nobs)]
    )
    return mean_design_effect((resid * data.weights)[None], tested, data.units)


def residuals_of(regression: Regression) -> Array:
    """Return every row's residual, or 0 where it has no weight."""
    resid = np.concatenate([resid for *_, resid in regression.chunks()])
    return resid * (regression.weights > 0)


def _pvalue(statistic: float, df: int, effect: float, data: CalibrationData) -> float:
    """Return the p-value of a chi-squared statistic, or 1 if it is immaterial."""
    if not is_material(statistic / effect, df, data.nobs / effect):  # type: ignore[arg-type]
        return 1.0
    if data.units is None:
        return float(special.chdtrc(df, statistic))
    return float(special.fdtrc(df, df * data.units.df, statistic / effect / df))


def lack_of_fit(candidates: Candidates, finer: Array, regression: Regression) -> float:
    """Return the robust p-value of a test of a finer basis, or 1 if immaterial."""
    total, squares = np.zeros(len(finer)), np.zeros((len(finer),) * 2)
    for part, _, _, resid in regression.chunks():
        scores = finer @ candidates.stack(part) * (resid * regression.weights[part])
        total += scores.sum(axis=1)
        squares += scores @ scores.T
    statistic = total @ np.linalg.pinv(squares, hermitian=True) @ total
    effect = design_effect(candidates, finer, residuals_of(regression))
    return _pvalue(float(statistic), len(finer), effect, candidates.data)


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
    if np.sqrt(explained / data.nobs) < _MATERIAL_SIGNS:
        return 1.0
    places, signs = candidates.places(candidates.usual)[0], np.sign(values)
    to_regressors = np.eye(candidates.width)[places]
    effect = design_effect(
        candidates, fit.inverse[curve] @ to_regressors, signs - signs.mean()
    )
    return _pvalue(statistic, len(slopes), effect, data)
