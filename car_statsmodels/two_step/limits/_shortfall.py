"""The check that detected values run down to their stated limit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ...core._types import Array
from ..curves._error_model import ErrorModel

# The shares of the detected values up to which they are counted.
_CUTS = np.array([0.0, 0.02, 0.06, 0.15])
_SIGNIFICANT = 2.5  # standard errors


class Shortfall(NamedTuple):
    """The worst lack of detected values just above the limits."""

    # The censored values' likely misplacement d, in standard deviations, as the mean
    # of d + d**2 over all the rows. A slope's relative bias is of about that size.
    size: float = 0.0
    cut: float = 0.0  # the detected value up to which they lack, on the fitted scale


def shortfall(
    model: ErrorModel,
    target: Array,
    censored: Array,
    means: Array,
    scores: Array,
    weights: Array,
) -> Shortfall:
    """Compare the lowest detected values with the number that the fit expects.

    A row that is known to be under a cut is at risk of detection, from the cut down to
    its own value or limit. Its expected count is the fall in ``log F`` over that
    stretch, so rows with any limits can be added up. All the arrays have one value a
    row, and `weights` add up to the number of independent rows that the data are worth.
    """
    detected = np.sort(target[~censored])
    cuts = np.unique(detected[(_CUTS * len(detected)).astype(int)])
    total = weights.sum()
    low = np.flatnonzero(target <= cuts[-1])
    target, censored, means, weights = (
        x[low] for x in (target, censored, means, weights)
    )
    own, worst = _log_probability(scores[low]), Shortfall()
    limits, limit_weights = target[censored], weights[censored]
    for cut in cuts.tolist():
        distance = np.maximum(cut - limits, 0) / model.spread
        if limit_weights @ (distance + distance**2) < 0.01 * total:
            continue  # too close to the limits to matter
        at_risk = weights * (target <= cut)
        expected = at_risk @ (_log_probability(model.scores(cut - means)) - own)
        # Ties at the cut count in full, so rounding is no shortfall.
        observed = at_risk @ ~censored
        if 2 * (np.sqrt(max(expected, 0)) - np.sqrt(observed)) > _SIGNIFICANT:
            distance *= 1 - observed / expected
            size = float(limit_weights @ (distance + distance**2) / total)
            worst = max(worst, Shortfall(size, cut))
    return worst


def _log_probability(scores: Array) -> Array:
    """Return the log of the normal distribution function, held finite."""
    return np.log(special.ndtr(scores) + 1e-300)
