"""Whether a finding depends on what the confounder measures.

`variants._routes` restates the model under each explanation, or *route*. The verdict
has two stages:

1. A term is *suspect* if the outcome follows the distortion, given the covariates, at
   p < 0.01. If the response is distorted, it is suspect if it predicts the marker at
   that level, or reads an analyte with the same marker. Suspect terms get a note.
2. The fit warns if a suspect term is significant at 5% as fitted, and under some route
   is not significant with the same sign.

Score tests and `OneStep` spare the refits wherever those could not change the verdict.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._messages import some
from ...core._covariance import wald
from ...core._types import Array, FitError
from ...exceptions import CARWarning, SensitivityWarning
from ...post._analysis import critical_value
from ..cautions._findings import Fitted, Note
from ..design._exposures import exposure_contrasts
from ..design._model_rows import PreparedRows
from ..outcomes._kinds import CovarianceChoice
from ..outcomes._sandwich import TwoStepFit
from ..variants._corrections import logged_confounder
from ..variants._routes import (
    ResponseRoutes,
    Routes,
    confounder_columns,
)
from ._one_step import OneStep, score_variances
from ._step_two import fit_outcome

_MANY_CLUSTERS = 50
_FOLLOWS = 0.01
# The score test leaves out step 1, so under this p-value a closer look decides.
_WORTH_A_LOOK = 0.02
_ALPHA = 0.05


class RouteFit(NamedTuple):
    """A model's estimates under one route, and its terms as (terms, columns)."""

    estimates: TwoStepFit
    contrasts: Array
    df: int


class UnsettledNote(Note):
    """The note that some `terms` depend on the route. A summary shows their range."""

    terms: tuple[str, ...]


class Sensitivity:
    """A model's refits under each route, and its tests of the confounder.

    They are about the exposure's `terms`, or all the slopes if the response is
    distorted.
    """

    def __init__(
        self,
        rows: PreparedRows,
        choice: CovarianceChoice,
        reliability: float | None = None,
    ) -> None:
        self.of_response, self._choice = bool(rows.schema.reactions), choice
        self.routes = (ResponseRoutes if self.of_response else Routes)(
            rows, reliability
        )
        self.terms = exposure_contrasts(self.routes.rows, self.of_response)[0]
        self._latest_rows: dict[str, PreparedRows] = {}

    @cached_property
    def p_confounder(self) -> Array:
        """For each term, the p-value that the outcome does not follow the distortion.

        For a distorted response it is that the term does not. It is NaN for a distorted
        predictor, and if the covariates hold all the distortion, as a batch's may.
        """
        routes, rows = self.routes, self.routes.rows
        if isinstance(routes, ResponseRoutes):
            units = rows.calibration.units
            df = units.df if units else len(rows.endog) - len(rows.exog)
            squares = dict(zip(rows.schema.exog_names, routes.marker_statistics()))
            return special.fdtrc(1, df, [squares.get(t, np.nan) for t in self.terms])
        if not routes.names:
            return np.full(len(self.terms), np.nan)
        fitted = self.refit("confounder")
        fit, added = fitted.estimates, slice(len(rows.exog), None)
        dfs = fit.df_of(np.eye(len(fit.params))[added], fitted.df)
        pvalues = special.fdtrc(1, dfs, (fit.params**2 / fit.cov.diagonal())[added])
        # Bonferroni's rule joins the tests of the markers, at a mixed model's levels.
        return np.full(len(self.terms), (len(pvalues) * pvalues).min(initial=1.0))

    def refit(self, route: str) -> Fitted:
        """Fit the model under a route. Added covariates come last."""
        return fit_outcome(self.rows_of(route), self._choice)

    def rows_of(self, route: str) -> PreparedRows:
        """Return the model's rows under a route. The last that were made are kept."""
        if route not in self._latest_rows:
            self._latest_rows = {route: self.routes.rows_of(route)}
        return self._latest_rows[route]

    def fits(self, rows: PreparedRows, fit: TwoStepFit, df: int) -> dict[str, RouteFit]:
        """Return the model's own `fit` as "fitted", and then each route's refit."""
        fits = {"fitted": RouteFit(fit, self.contrasts(rows), df)}
        for route in self.routes.names:
            refit = self.refit(route)
            fits[route] = RouteFit(
                refit.estimates, self.contrasts(refit.rows), refit.df
            )
        return fits

    def contrasts(self, rows: PreparedRows) -> Array:
        """Return the terms in the fit's or a route's design, as (terms, columns)."""
        by_term = dict(zip(*exposure_contrasts(rows, self.of_response)))
        # The groups of ``pd.qcut`` are named by their cuts, which a route moves.
        own, names = self.routes.rows.schema.exog_names, rows.schema.exog_names
        by_term |= {a: by_term[b] for a, b in zip(own, names) if a not in names}
        return np.reshape([by_term[term] for term in self.terms], (-1, len(rows.exog)))

    def relative_statistics(self, fitted: Fitted) -> Array:
        """Return each term's t in a fit, over its critical value."""
        matrix, fit = self.contrasts(fitted.rows), fitted.estimates
        errors = np.sqrt((matrix @ fit.cov * matrix).sum(axis=1))
        return matrix @ fit.params / errors / _critical(fitted, matrix)

    @property
    def note(self) -> str:
        """Say why the range lacks the route "dilution", if it does."""
        if not (obstacle := self.routes.obstacle):
            return ""
        return f"The range leaves out the route 'dilution': {obstacle}."


def _pvalue(squared: float, df: float) -> float:
    """Return the two-sided p-value of a squared t statistic."""
    return float(special.fdtrc(1, df, squared))


def _critical(fitted: Fitted, matrix: Array) -> Array | float:
    """Return the critical value of some contrasts, as the fit's intervals take it."""
    use_t = fitted.rows.schema.defaults_to_t
    return critical_value(
        _ALPHA, fitted.estimates.df_of(matrix, fitted.df) if use_t else None
    )


def confounded_findings(fitted: Fitted) -> Iterator[CARWarning | Note]:
    """Note what depends on the confounder's meaning, and warn if a finding does."""
    if not (rows := fitted.rows).steps:
        return
    try:
        sensitivity = Sensitivity(rows, fitted.choice)
        if not (suspect := _suspect_terms(fitted, sensitivity)).any():
            return
        own = sensitivity.relative_statistics(fitted)
        found = np.sign(own) * (abs(own) > 1) * suspect
        least, greatest = _worst_statistics(fitted, sensitivity, found)
    except FitError:  # the rows cannot carry one more covariate
        return
    yield from logged_confounder(rows)
    note = UnsettledNote(
        f"{_cause(sensitivity, suspect)}. Depending on why, the estimates differ: see "
        f"their range, and sensitivity(). {sensitivity.note}".strip()
    )
    note.terms = tuple(compress(sensitivity.terms, suspect))
    yield note
    if not (lost := (found != 0) & (greatest <= 1)).any():
        return
    turns, stays = (greatest[lost] < -1).all(), (least[lost] >= -1).all()
    fate = "reversed" if turns else "lost" if stays else "lost or reversed"
    where = "" if rows.used is None else " when subset= chooses this subgroup"
    yield SensitivityWarning(
        f"{_cause(sensitivity, lost)}, and the data cannot say why. Under one "
        "explanation the association with "
        f"{some(np.array(sensitivity.terms, object)[lost])} is {fate}, so report the "
        f"range that sensitivity() gives{where}.{_remedies(rows)}"
    )


def _suspect_terms(fitted: Fitted, sensitivity: Sensitivity) -> Array:
    """Mark the terms that the confounder's meaning may bear on."""
    rows, routes, fit = fitted.rows, sensitivity.routes, fitted.estimates
    if isinstance(routes, ResponseRoutes):
        # A second analyte shares what a marker leaves of the response's distortion.
        distorted = routes.shares_marker & bool(routes.names)
        is_analyte = sensitivity.contrasts(routes.rows)[:, distorted].any(axis=1)
        return is_analyte | (sensitivity.p_confounder < _FOLLOWS)
    if rows.spec.kind.has_newton_shortcut and len(routes.markers) == 1:
        step = OneStep(fitted, routes.unexplained[0])
        squared = step.score_statistic
        # The confounder as a covariate cures nothing, but takes up some of the
        # evidence.
        if routes.rows is not rows:
            own = confounder_columns(rows)[0]
            squared += wald(fit.params[own], fit.cov[np.ix_(own, own)])
        if not _pvalue(squared, fitted.df) < _WORTH_A_LOOK or not routes.names:
            return np.zeros(len(sensitivity.terms), bool)
        is_settled = routes.rows is rows and step.is_close_to_refit
        if is_settled and _pvalue(step.least_statistic, fitted.df) < _FOLLOWS:
            return np.ones(len(sensitivity.terms), bool)
    elif _is_cleared_by_clusters(fitted, sensitivity):
        return np.zeros(len(sensitivity.terms), bool)
    return sensitivity.p_confounder < _FOLLOWS


def _is_cleared_by_clusters(fitted: Fitted, sensitivity: Sensitivity) -> bool:
    """Tell whether score tests show that a mixed model's outcome follows no marker.

    Over many clusters they are close to the refit's tests, which that then spares.
    """
    rows, routes = fitted.rows, sensitivity.routes
    if not rows.spec.kind.models_clusters or fitted.cov_type != "CR2":
        return False
    if fitted.df < _MANY_CLUSTERS or routes.rows is not rows or not routes.names:
        return False
    added = sensitivity.rows_of("confounder").exog[len(rows.exog) :]
    if not len(added) or (scores := fitted.outcome.added_scores(added)) is None:
        return False
    squared = scores.sum(axis=1) ** 2 / score_variances(fitted, scores)
    return _pvalue(squared.max(), fitted.df) >= _WORTH_A_LOOK


def _worst_statistics(fitted: Fitted, sensitivity: Sensitivity, found: Array) -> Array:
    """For each significant term, bound its smallest t statistic over the routes.

    The result holds the lower and the upper bounds, (2, terms). Each t is over its
    critical value, and is positive if it has the sign of the fit's. `found` holds those
    signs, and 0 for other terms.

    A route is refitted only if a step from the fit leaves open whether some term stays
    significant.
    """
    routes, worst = sensitivity.routes, np.full((2, len(found)), np.inf)
    matrix = sensitivity.contrasts(fitted.rows) * found[:, None]
    may_step = not sensitivity.of_response and routes.rows is fitted.rows
    may_step &= len(routes.markers) == 1
    for route in routes.names if found.any() else ():
        bounds = np.outer([-np.inf, np.inf], np.ones(len(found)))
        if may_step and fitted.outcome.is_canonical:
            step, own = OneStep(fitted, routes.residuals(route)), matrix[found != 0]
            if step.is_close_to_refit:
                bounds[:, found != 0] = step.statistics(own) / _critical(fitted, own)
        is_open = np.isinf(bounds[0]) | (bounds[0] <= 1) & (
            np.minimum(bounds, worst)[1] > 1
        )
        if is_open[found != 0].any():
            bounds[:] = found * sensitivity.relative_statistics(
                sensitivity.refit(route)
            )
        worst = np.minimum(worst, bounds)
    return worst


def _cause(sensitivity: Sensitivity, chosen: Array) -> str:
    """Say what follows the confounder: the outcome, or the `chosen` terms."""
    axes = sensitivity.routes.rows.schema.calibration.axes
    confounder = f"confounder {' or '.join(repr(axis.name) for axis in axes)}"
    if not sensitivity.of_response:
        return f"The outcome also follows the {confounder} (p < {_FOLLOWS})"
    terms, pvalues = np.array(sensitivity.terms, object), sensitivity.p_confounder
    follow = terms[chosen & ~np.isnan(pvalues)]
    analytes = terms[chosen & np.isnan(pvalues)]
    causes = [f"also differs with {some(follow)} (p < {_FOLLOWS})"] * bool(len(follow))
    shared = f"may miss a distortion that the response shares with {some(analytes)}"
    return f"The {confounder} {' and '.join(causes + [shared] * bool(len(analytes)))}"


def _remedies(rows: PreparedRows) -> str:
    """Say what could settle a finding about a distorted response."""
    if not rows.schema.reactions:
        return ""
    return (
        " Urine alone, or diet alone, cannot settle this. Another marker could. If you "
        "mean a comparison at an equal value of the confounder, as at equal energy "
        "intake, the fit stands."
    )
