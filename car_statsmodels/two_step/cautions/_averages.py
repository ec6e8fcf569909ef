"""Refuse a fit whose finding is made by averages of unlike numbers of samples.

A person's mean log has the noise variance ``s^2 / n``, for n samples that vary by s^2.
So a mean of fewer samples is more often extreme, as when preterm births miss the late
visits. That leaves a log term's expectation alone, and moves any other column's by::

    b_i = g d_i,   with d_i = (1 / n_i - mean(1 / n)) / range(1 / n)

Here g is the column's mean change when noise of the variance ``s^2 range(1 / n)`` is
added. With the residuals e, the weights w and the centred design x, person i adds
``(x' w x)^-1 w_i (b_i e_i + x_i c_i)`` to the bias of the estimates, where c is b for
the response.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._messages import some
from ...core._covariance import covariance
from ...core._types import Array, FitError
from ..design._model_rows import PreparedRows
from ._findings import Fitted

_MATERIAL_BIAS = 0.6  # in standard errors, which takes coverage to about 91%
_CLEAR = 3.3  # the bias over its own standard error, which chance reaches once in 1,000


def refuse_uneven_averages(fitted: Fitted) -> None:
    """Raise an error if the number of samples clearly and materially biases a slope."""
    rows = fitted.rows
    if not rows.schema.calibration.average or rows.row_map is None:
        return
    noise = 1 / np.bincount(rows.row_map.row_of_sample)
    if (
        not np.ptp(noise)
        or not (changes := _changes_by_noise(rows, np.ptp(noise))).any()
    ):
        return
    resid, precision = fitted.outcome.residuals()
    weights = precision * fitted.outcome.weights
    x = rows.exog - np.average(rows.exog, axis=1, weights=weights)[:, None]
    is_slope = np.ptp(rows.exog, axis=1) > 0
    d = (noise - np.average(noise, weights=weights)) / np.ptp(noise)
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
            f"{in_errors[biased].max():.1f} standard errors. Use the plain log of "
            f"{some(rows.schema.calibration.distorted)}, which is safe, or keep the "
            "same number of samples for everyone, such as the first."
        )


def _changes_by_noise(rows: PreparedRows, share: float) -> Array:
    """Return g for the design's columns and then the response, (columns + 1,).

    The noise has a `share` of each variable's variance within people. It is added as a
    step up and a step down, whose mean leaves only the columns' curvature.
    """
    assert rows.row_map is not None
    fitted, person = np.vstack([rows.exog, rows.endog]), rows.row_map.row_of_sample
    changes, formula = np.zeros(len(fitted)), rows.formula
    sizes, step_one = np.bincount(person), rows.step_one
    for name in (*step_one.calibrated, *step_one.known):
        samples, adjusted = step_one.on_samples(name), rows.adjusted[name]
        if samples.extent[0] <= 0:  # then the mean is arithmetic, and its noise adds
            samples, adjusted = (replace(x, additive=True) for x in (samples, adjusted))
        values = samples.linear()
        deviations = values - (np.bincount(person, values) / sizes)[person]
        step = np.sqrt(share * (deviations @ deviations) / (sizes - 1).sum())
        for side in (step, -step):
            moved = formula.changed(name, adjusted.moved(side), hold_cuts=True)
            for c, values in moved.items():
                changes[c] += np.average(values - fitted[c], weights=rows.weights) / 2
    return np.where(np.abs(changes) > 1e-9 * fitted.std(axis=1), changes, 0.0)
