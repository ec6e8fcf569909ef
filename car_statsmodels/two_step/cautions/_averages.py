"""Refuse a fit whose finding is made by averages of unlike numbers of samples.

A mean of n samples has noise whose variance is in proportion to ``1 / n``. So a mean of
fewer is more often extreme, as when preterm births miss the late visits. That leaves a
term alone if it is straight in what was averaged, and moves any other's mean by::

    b_i = g (1 / n_i - mean(1 / n))

People with several samples show g: a column's mean over their single samples exceeds
its value at their average by ``g (1 - 1 / n_i)``. With the residuals e, the weights w
and the centred design x, person i adds ``(x' w x)^-1 w_i (b_i e_i + x_i c_i)`` to the
bias of the estimates, where c is b for the response. That is the false association. It
leaves out the flattening of a true one, which every average has.
"""

from __future__ import annotations

import numpy as np

from ..._messages import some
from ...core._covariance import covariance
from ...core._types import Array, FitError
from ...inputs.formulas._names import as_code
from ..design._model_rows import PreparedRows
from ..limits._undetected import Adjusted
from ._findings import Fitted

_MATERIAL_BIAS = 0.6  # in standard errors, which takes coverage to about 91%
_MOST_SAMPLES = 8  # of a person, at which the formula is evaluated
_CLEAR = 3.3  # the bias over its own standard error, which chance reaches once in 1,000


def refuse_uneven_averages(fitted: Fitted) -> None:
    """Raise an error if the number of samples clearly and materially biases a slope."""
    rows = fitted.rows
    if not rows.schema.calibration.average or rows.row_map is None:
        return
    noise = 1 / np.bincount(rows.row_map.row_of_sample)
    if not np.ptp(noise) or not (changes := _changes_by_noise(rows)).any():
        return
    resid, precision = fitted.outcome.residuals()
    weights = precision * fitted.outcome.weights
    x = rows.exog - np.average(rows.exog, axis=1, weights=weights)[:, None]
    is_slope = np.ptp(rows.exog, axis=1) > 0
    d = noise - np.average(noise, weights=weights)
    scores = weights * d * (changes[:-1, None] * resid + x * changes[-1])
    spread = np.sqrt(x[is_slope] ** 2 @ weights)[:, None]
    x, scores = x[is_slope] / spread, scores[is_slope] / spread
    by_person = np.linalg.pinv((x * weights) @ x.T, 1e-10) @ scores / spread
    bias = np.abs(by_person.sum(axis=1))
    in_errors = bias / np.sqrt(fitted.estimates.cov.diagonal()[is_slope])
    is_clear = bias**2 > _CLEAR**2 * covariance(by_person, fitted.sampling).diagonal()
    if (biased := is_clear & (in_errors > _MATERIAL_BIAS)).any():
        names = np.array(rows.schema.exog_names, object)[is_slope][biased]
        raise FitError(
            "People with fewer samples differ from the rest, and a mean of fewer is "
            f"more often extreme. That alone moves {some(names)} by up to "
            f"{in_errors[biased].max():.1f} standard errors. Keep the same number of "
            f"samples for everyone, such as the first. Or use only "
            f"{_safe_terms(rows)} in the formula."
        )


def _samples(rows: PreparedRows) -> dict[str, Adjusted]:
    """Return each averaged variable's values, one a sample."""
    step_one = rows.step_one
    return {n: step_one.on_samples(n) for n in (*step_one.calibrated, *step_one.known)}


def _safe_terms(rows: PreparedRows) -> str:
    """List the terms that are straight in what was averaged: a log, or the value."""
    samples = _samples(rows)
    return ", ".join(
        as_code(name) if x.additive or x.extent[0] <= 0 else f"np.log({as_code(name)})"
        for name, x in samples.items()
    )


def _changes_by_noise(rows: PreparedRows) -> Array:
    """Return g for the design's columns and then the response, (columns + 1,)."""
    assert rows.row_map is not None
    samples, person = _samples(rows), rows.row_map.row_of_sample
    fitted, sizes = np.vstack([rows.exog, rows.endog]), np.bincount(person)
    changes, formula = np.zeros(len(fitted)), rows.formula
    # Take each person's samples in turn, or if they have many, evenly spaced ranks.
    order = np.lexsort((*(x.values for x in samples.values()), person))
    firsts, turns = sizes.cumsum() - sizes, sizes.clip(max=_MOST_SAMPLES)
    for turn in range(turns.max() if samples else 0):
        ranks = ((turn % turns + 0.5) * sizes / turns).astype(np.intp)
        singles = {name: x.taken(order[firsts + ranks]) for name, x in samples.items()}
        shares = rows.weights * (turn < turns) / turns
        for c, values in formula.with_values(singles, None).items():
            changes[c] += shares @ (values - fitted[c])
    changes /= rows.weights @ (1 - 1 / sizes)
    return np.where(np.abs(changes) > 1e-9 * fitted.std(axis=1), changes, 0.0)
