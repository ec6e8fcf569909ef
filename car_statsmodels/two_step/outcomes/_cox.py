"""The score equations of Cox's model. After one sort, each iteration is linear in n.

Row i has the design x_i, the weight w_i, the status d_i and the risk
``r_i = exp(params @ x_i)``. Event e has the weight v_e, which is the mean of w over the
events tied with it. Sums "at risk" are over the rows of its stratum that are at risk
then. Under Efron's method, for the j-th of k tied events, from j = 0, each of those k
rows counts by ``1 - j / k``, here and in s_i below::

    S_e = sum_(at risk) w_i r_i               its `size`
    m_e = sum_(at risk) w_i r_i x_i / S_e     the `means`, (columns, events)

    loss        = sum_e v_e log S_e - sum_i w_i d_i log r_i
    score       = sum_i w_i d_i x_i - sum_e v_e m_e
    information = sum_e v_e (sum_(at risk) w_i r_i x_i x_i' / S_e - m_e m_e')

A row's influence is the inverse information times its score residual::

    s_i = w_i [d_i (x_i - m) - r_i sum_(e while i is at risk) (x_i - m_e) v_e / S_e]

There m is the mean of m_e over the events at the row's own time. `exog` is
(columns, rows), and x is taken about its stratum's centre, which changes no result.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._messages import some
from ...core._newton import Derivatives
from ...core._rows import short_chunks
from ...core._types import Array, FitError, Part
from ...core._whitening import design_whitening
from ..calibration._derivatives import Scores
from ..calibration._term_moves import Changes
from ._risk_sets import Events, Hazard, Integrals, RiskSets, band_shifts
from ._solver import Outcome, ScoreEquations, no_information


def _centres(exog: Array, event_weights: Array, strata: Array | None) -> Array:
    """Return each stratum's mean design over its events, (columns, strata).

    The risk sets' means average to this at the solution, so about it the information
    loses the fewest digits. A stratum without events takes one of its rows.
    """
    if strata is None:
        return (exog @ event_weights / event_weights.sum())[:, None]
    totals = np.bincount(strata, event_weights)
    anchors, events = np.zeros(len(totals), np.intp), np.flatnonzero(event_weights)
    anchors[strata] = np.arange(len(strata))
    anchors[strata[events]] = events
    centres, groups = exog[:, anchors], strata[events]
    shares = event_weights[events] / totals[groups]
    for centre, x in zip(centres, exog):
        centre += np.bincount(
            groups, (x[events] - centre[groups]) * shares, len(centre)
        )
    return centres


class _Fitted(NamedTuple):
    """The risk sets at some params, and their means m, (columns, events)."""

    hazard: Hazard
    means: Array


class _Tables(NamedTuple):
    """Values of the events, as the rows' score residuals need them."""

    at_event: Array  # their mean at each point, (values, 1 + points), after a 0
    integrals: Integrals


class Cox(Outcome):
    """Cox's model, whose `endog` holds the times."""

    has_shared_baseline = True

    def __init__(
        self,
        sets: RiskSets,
        names: Sequence[str],
        exog: Array,
        endog: Array,
        weights: Array,
        near: Cox | None = None,
    ) -> None:
        """Fit the model. From a fit `near` it, only the params are exact."""
        self.sets, self.names = self._unchanged = sets, names
        self.exog, self.endog, self.weights = exog, endog, weights
        self.nobs = int(np.count_nonzero(weights))
        self.events = Events.of(sets, weights)
        self._centres = _centres(exog, weights * sets.status, sets.strata)
        compared = (weights > 0) & (sets.last > sets.first)
        equations = ScoreEquations(
            self._derivatives,
            lambda params: self._linear(params)[compared],
            exog,
            names,
            linear_unit=1.0,
            loss_unit=float(self.events.weight.sum()),
        )
        if near:
            self._keep(equations.solve(near.whitening, near.params, 1e-4, True))
        else:
            start = np.zeros(len(exog))
            self._keep(equations.solve(self._first_whitening(), start, 1e-9, True))
            self._check_precision()

    def _centre(self, part: Part, column: int | slice = slice(None)) -> Array:
        """Return the centres of some rows, which broadcast against their design."""
        centres, strata = self._centres[column], self.sets.strata
        return centres if strata is None else centres.take(strata[part], axis=-1)

    def _first_whitening(self) -> Array:
        """Whiten the design within strata, or refuse it if it is collinear there."""
        if self.sets.strata is None:
            return design_whitening(self.exog, self.weights, self.names, self._centres)
        centred = self.exog - self._centre(slice(None))
        unused = self.weights == 0
        constant = [
            name
            for name, x, within in zip(self.names, self.exog, centred)
            if ((np.abs(within) <= 1e-14 * np.abs(x)) | unused).all()
        ]
        if constant:
            raise no_information(some(constant))
        return design_whitening(centred, self.weights, self.names)

    def _check_precision(self) -> None:
        """Refuse a fit whose information is a difference lost in rounding."""
        means = self._fitted.means
        cancelled = (means * (self.inverse @ means)) @ self.events.weight
        if cancelled.sum() > 1e12:
            raise FitError(
                f"The predictor {self.names[cancelled.argmax()]!r} has values so "
                "extreme that its standard error is lost in rounding. Take its log."
            )

    def _linear(self, params: Array) -> Array:
        """Return the rows' log risks, (rows,), about their strata's centres."""
        parts = short_chunks(len(self.weights))
        return np.concatenate(
            [params @ (self.exog[:, p] - self._centre(p)) for p in parts]
        )

    def _hazard(self, params: Array) -> Hazard | None:
        """Return the risk sets at some params, unless those are beyond any fit."""
        linear = self._linear(params)
        shifts = band_shifts(self.sets, self.events, linear, self.weights)
        if shifts is None:
            return None
        return Hazard(self.sets, self.events, linear, self.weights, shifts)

    def _means(self, hazard: Hazard) -> Array:
        """Return the centred design's mean in each risk set, (columns, events)."""
        return np.array(
            [
                hazard.mean(x - self._centre(slice(None), column))
                for column, x in enumerate(self.exog)
            ]
        )

    def _squares(
        self, whitening: Array, hazard: Hazard, weights: Array, trend: Array
    ) -> Array:
        """Sum the whitened design's cross-products over the rows' expected events.

        `weights` are (rows,), and `trend`, (events,), multiplies each event's part.
        """
        expected = hazard.integrals([trend])
        squares = np.zeros((len(whitening), len(whitening)))
        for part in short_chunks(len(weights)):
            x = whitening @ (self.exog[:, part] - self._centre(part))
            squares += (x * (weights[part] * expected(hazard.linear[part], part))) @ x.T
        return squares

    def _information(
        self, whitening: Array, hazard: Hazard, means: Array, trend: Array
    ) -> Array:
        """Return the whitened information, each event's part multiplied by `trend`."""
        means = whitening @ means
        squares = self._squares(whitening, hazard, self.weights, trend)
        return squares - (means * (self.events.weight * trend)) @ means.T

    @cached_property
    def _event_total(self) -> Array:
        """The centred design's sum over the events, (columns,), which is rounding."""
        weights = self.weights * self.sets.status
        parts = short_chunks(len(weights))
        sums = [(self.exog[:, p] - self._centre(p)) @ weights[p] for p in parts]
        return np.sum(sums, axis=0)

    def _derivatives(self, whitening: Array, theta: Array) -> Derivatives:
        """Return the loss, score and information, for the whitened design."""
        if (hazard := self._hazard(whitening.T @ theta)) is None:
            return np.inf, theta, whitening
        events, means = self.events, self._means(hazard)
        loss = events.weight @ np.log(hazard.size) + self.weights[events.row] @ (
            hazard.shifts - hazard.linear[events.row]
        )
        score = whitening @ (self._event_total - means @ events.weight)
        steady = np.ones(len(events.row))
        return float(loss), score, self._information(whitening, hazard, means, steady)

    @cached_property
    def _fitted(self) -> _Fitted:
        """The risk sets at the estimate."""
        hazard = self._hazard(self.params)
        assert hazard is not None
        return _Fitted(hazard, self._means(hazard))

    def _tables(self, trend: Array) -> _Tables:
        """Tabulate `trend`, (events,), and it times the risk sets' means."""
        (hazard, means), point = self._fitted, self.events.point + 1
        tied = np.maximum(np.bincount(point, minlength=self.sets.size + 1), 1)
        values = [trend, *(means * trend)]
        at_event = np.array([np.bincount(point, x, len(tied)) / tied for x in values])
        return _Tables(at_event, hazard.integrals(values))

    @cached_property
    def _steady_tables(self) -> _Tables:
        """The tables with no trend, which give the scores and their slopes."""
        return self._tables(np.ones(len(self.events.row)))

    def _scores_by(
        self, tables: _Tables, exog: Array, endog: Array, part: Part
    ) -> Array:
        """Return some rows' score residuals, with each event's part times a trend.

        The risk sets are held as they are. A row's residual is also its whole effect
        on the total score, so its differences give the derivative that step 1 needs.
        """
        sets, x = self.sets, exog - self._centre(part)
        # Row 0 becomes the martingale residual, and the others its product with m.
        excess = tables.at_event.take(sets.last[part] * sets.status[part], axis=1)
        excess -= tables.integrals(self.params @ x, part)
        excess *= self.weights[part]
        x *= excess[0]
        x -= excess[1:]
        return x

    def scores(self, exog: Array, endog: Array, part: Part) -> Array:
        """Return some rows' weighted score residuals, (columns, rows)."""
        return self._scores_by(self._steady_tables, exog, endog, part)

    def score_slopes(self, rates: Changes, part: Part) -> Array:
        """Differentiate some rows' scores, as the design's columns move at `rates`."""
        weights = self.weights[part]
        expected = self._steady_tables.integrals(self._fitted.hazard.linear[part], part)
        result = expected[1:] - (self.exog[:, part] - self._centre(part)) * expected[0]
        result *= weights * sum(self.params[c] * rate for c, rate in rates.items())
        for column, rate in rates.items():
            result[column] += rate * weights * (self.sets.status[part] - expected[0])
        return result

    def residuals(self) -> tuple[Array, Array]:
        """Return the martingale residuals over the expected events, and those events.

        Each is (rows,).
        """
        hazard = self._fitted.hazard
        integrals = hazard.integrals([np.ones(len(self.events.row))])
        expected = np.maximum(integrals(hazard.linear, slice(None))[0], 1e-300)
        return (self.sets.status - expected) / expected, expected

    def influence(self, cov_type: str) -> Callable[[slice], Array]:
        """Make a function that gives rows' influence, with step 1 taken as known."""
        df_ratio = self.nobs / (self.nobs - len(self.exog)) if cov_type == "HC1" else 1
        bread = self.inverse * np.sqrt(df_ratio)
        return lambda p: bread @ self.scores(self.exog[:, p], self.endog[p], p)

    def information_rows(self) -> Array:
        """Return the whitened design, less the mean of each row's risk sets.

        Each row counts by its expected events. This leaves out how the risk sets' means
        move during one row's follow-up, which is a small part of the information.
        """
        every = slice(None)
        integrals = self._steady_tables.integrals(self._fitted.hazard.linear, every)
        expected = np.maximum(integrals[0], 1e-300)
        centred = self.exog - self._centre(every) - integrals[1:] / expected
        return self.whitening @ centred * np.sqrt(self.weights * integrals[0])

    def model_covariance(self) -> Array:
        """Return the covariance, (columns, columns), were the model true.

        It is the inverse information if the weights are equal. Otherwise it is the
        sandwich whose middle is the weighted score's variance under the model.
        """
        if np.ptp(self.weights[self.weights > 0]) == 0:
            return self.inverse
        (hazard, means), events, squared = self._fitted, self.events, self.weights**2
        heavy = Hazard(self.sets, events, hazard.linear, squared, hazard.shifts)
        means, heavy_means = self.whitening @ means, self.whitening @ self._means(heavy)
        steps = events.weight * heavy.size / hazard.size
        cross = (means * steps) @ (heavy_means - means / 2).T
        middle = self._squares(self.whitening, hazard, squared, np.ones(len(steps)))
        bread = np.linalg.solve(self.whitening.T, self.inverse)
        return bread.T @ (middle - cross - cross.T) @ bread

    def trend_scores(self, transform: Callable[[Array, Array], Array]) -> Scores:
        """Make the efficient scores for each column times a function of time.

        `transform` is given the events' times and weights, each (events,).
        """
        events = self.events
        trend = transform(self.sets.times[events.point], events.weight)
        trend = trend - trend @ events.weight / events.weight.sum()
        back = np.linalg.inv(self.whitening)
        information = self._information(self.whitening, *self._fitted, trend)
        overlap = back @ information @ back.T @ self.inverse
        with_trend = partial(self._scores_by, self._tables(trend))
        return lambda *rows: with_trend(*rows) - overlap @ self.scores(*rows)
