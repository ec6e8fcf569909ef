"""What a fit would give with one more predictor, from a single Newton step.

The fit has the design X, (columns, rows), the working residuals e, and the working
weights W. A further column v is regressed on X under those weights::

    b = (X W X')^-1 X W v,     v_fit = b' X,     v_res = v - v_fit

With the information ``I = v_res' W v_res``, one step gives v the coefficient
``g = v_res' W e / I``, and changes the params by ``-b g``. For least squares that is
the refit. Otherwise its relative error is bounded by a `slack` that grows with g.

A refit's standard errors would also include step 1. So they are only bounded here, and
the caller refits if the bounds leave its question open. The bounds are not proved.
Their constants are margins, which the tests check against refits. In a model with no
intercept, X and v are first centred within its strata or sets.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...core._covariance import covariance
from ...core._types import Array
from ...core._whitening import less_group_means
from ..cautions._findings import Fitted

# The factor by which a refit's standard error may differ from the step's.
_MARGIN = 1.25
# With less information than this many normal rows hold, a refit is quick, and safer.
_FEWEST_ROWS = 250


def score_variances(fitted: Fitted, scores: Array) -> Array:
    """Return the variances of some total scores, from the rows' (scores, rows).

    The rows are centred first, since an added predictor's scores do not sum to zero.
    """
    weights = fitted.outcome.weights
    centred = scores - np.outer(scores.sum(axis=1), weights / weights.sum())
    return covariance(centred, fitted.sampling).diagonal() + 1e-300


class OneStep:
    """A fit's weighted least squares problem, with a further `column` v, (rows,)."""

    def __init__(self, fitted: Fitted, column: Array) -> None:
        outcome, kind = fitted.outcome, fitted.rows.spec.kind
        self._fitted, (self._e, precisions) = fitted, outcome.residuals()
        self._w = w = precisions * outcome.weights
        self._x, self._inverse = outcome.exog, outcome.inverse
        if not kind.has_intercept:  # each baseline has a constant of its own
            groups = kind.baselines(fitted.rows.extras)
            groups = np.zeros(len(column), np.intp) if groups is None else groups
            both = less_group_means(np.vstack([column, outcome.exog]), w, groups)
            column, self._x = both[0], both[1:]
            white, back = outcome.whitening @ self._x, outcome.whitening
            self._inverse = back.T @ np.linalg.pinv(white * w @ white.T) @ back
        self._b = self._inverse @ (self._x @ (w * column))
        self._v_fit = self._b @ self._x
        self._v_res = column - self._v_fit
        self._w_v_res = w * self._v_res
        self._information = self._w_v_res @ self._v_res + 1e-300
        self._g = self._w_v_res @ self._e / self._information

    def _variances(self, scores: Array) -> Array:
        """Return the variances of some sums, from their rows' parts, (sums, rows)."""
        return covariance(scores, self._fitted.sampling).diagonal()

    @cached_property
    def _score_variance(self) -> float:
        """The variance of the score ``v_res' W e``, with step 1 taken as known."""
        return score_variances(self._fitted, self._w_v_res[None] * self._e).item()

    @property
    def score_statistic(self) -> float:
        """The squared score test of v. Without step 1, it is if anything too large."""
        return (self._g * self._information) ** 2 / self._score_variance

    @property
    def is_close_to_refit(self) -> bool:
        """Whether the bounds hold: a canonical link, much data and a modest step."""
        outcome = self._fitted.outcome
        if not outcome.is_canonical:
            return False
        shares = self._w / self._w.sum()
        normal_rows = self._w.sum() if outcome.scale == 1 else np.inf
        effective_rows = min(normal_rows, 1 / (shares @ shares))
        return effective_rows > _FEWEST_ROWS and self._slack < 0.5

    @cached_property
    def _slack(self) -> float:
        """The relative error of the step that a link's curvature may cause."""
        if self._fitted.rows.spec.kind.is_linear:
            return 0.0
        squares = self._v_res**2
        fourth_moment = (self._w * squares) @ squares / self._w.sum()
        # About how far the step moves the linear predictor.
        size = abs(self._g) * fourth_moment**0.25
        return size / 10 + size**2 / 3

    @cached_property
    def _calibration_variance(self) -> float:
        """A bound on what step 1 adds to the variance of g.

        A curve's error is an average of the exposure's own noise, which moves the
        linear predictor by no more than the exposure's terms do.
        """
        columns = self._fitted.rows.schema.distorted_columns
        by_exposure = self._fitted.estimates.params[columns] @ self._x[columns]
        by_exposure -= np.average(by_exposure, weights=self._w)
        variance = float(self._variances(self._w_v_res[None] * by_exposure)[0])
        return variance / self._information**2

    @property
    def least_statistic(self) -> float:
        """A lower bound on the squared t of g in a refit."""
        variance = self._score_variance / self._information**2
        variance += self._calibration_variance
        return (self._g * (1 - self._slack) / _MARGIN) ** 2 / variance

    def statistics(self, matrix: Array) -> Array:
        """Bound the t statistics that some contrasts would have in a refit.

        `matrix` is (contrasts, columns). The result holds the lower and the upper
        bounds, (2, contrasts).
        """
        before = matrix @ self._fitted.estimates.params
        change = -(matrix @ self._b) * self._g
        after, slack = before + change, self._slack * (abs(before) + abs(change))
        ends = np.array([after - slack, after + slack])
        corners = ends[:, None] / self._error_bounds(matrix)
        return np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])

    def _error_bounds(self, matrix: Array) -> Array:
        """Bound those contrasts' standard errors, from below and above."""
        fit, by_g = self._fitted.estimates, matrix @ self._b
        # Each contrast's derivative in each row's residual, without v and with it.
        reach = matrix @ self._inverse @ self._x * self._w
        reach_with_v = reach - np.outer(by_g / self._information, self._w_v_res)
        # The refit's residual is e - g v_res. But v is estimated too, and its error can
        # add back as much as g v, which leaves e + g v_fit.
        variances = [
            self._variances(reach_with_v * (self._e + self._g * part))
            for part in (-self._v_res, self._v_fit)
        ]
        fitted_variance = (matrix @ fit.cov * matrix).sum(axis=1)
        by_step_one = abs(fitted_variance - self._variances(reach * self._e))
        most = np.max(variances, axis=0) + by_step_one
        most += by_g**2 * self._calibration_variance
        return np.sqrt([np.min(variances, axis=0) / _MARGIN**2, most * _MARGIN**2])
