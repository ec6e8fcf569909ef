"""The regression of one distorted variable on the covariates and a basis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core._covariance import residual_scale
from ...core._newton import Derivatives, newton_iterates
from ...core._rows import short_chunks
from ...core._types import Array, FitError
from ...core._whitening import with_constant
from ._curve import ADDITIVE, LOG, Bases, transformed
from ._error_model import ErrorModel
from ._rows import CalibrationData

# The bound on a leverage within people, so that no one sample swamps the errors.
_MOST_LEVERAGE = 0.75


class FittedRows(NamedTuple):
    """A chunk of rows at the fit."""

    regressors: Array  # (columns, rows)
    linear: Array  # the linear predictor
    resid: Array


class _RowTerms(NamedTuple):
    """Some rows' parts of the loss, the score and the information."""

    losses: Array
    resid: Array
    curvature: Array | float


class DivergenceError(FitError):
    """A curve cannot be estimated on this basis, though a smaller one may do."""


def invert_gram(data: CalibrationData, gram: Array) -> tuple[Array, float]:
    """Invert the cross-products of the covariates and the basis functions.

    The second result is the largest squared correlation between the two. Covariates
    may be redundant, as in a resample that lacks a level. The functions may not.
    """
    q, names = len(data.covariates), ", ".join(map(repr, data.confounder_names))
    values, vectors = np.linalg.eigh(gram[:q, :q])
    spanned = values > 1e-11 * values[-1]
    covariates_inverse = vectors[:, spanned] / values[spanned] @ vectors[:, spanned].T
    slopes = covariates_inverse @ gram[:q, q:]
    unexplained = gram[q:, q:] - gram[q:, :q] @ slopes
    centred = gram[q:, q:] - np.outer(gram[0, q:], gram[0, q:]) / gram[0, 0]
    values, vectors = np.linalg.eigh(centred)
    if not values[0] > max(1e-11 * values[-1], 1e-20 * gram[0, 0]):
        within = " With within=True, each must vary within people."
        raise DivergenceError(
            f"The distortion cannot be estimated as a function of {names}: a "
            "confounder repeats another, or some of its values have no rows to go "
            "by. Remove or pool them, or lower spline_df."
            f"{within if data.within else ''}"
        )
    root = vectors / np.sqrt(values)
    shares, rotation = np.linalg.eigh(root.T @ unexplained @ root)
    if shares[0] < 1e-9:
        raise FitError(
            f"The calibration's covariates determine the confounder {names}, so "
            "their effects cannot be told from the distortion. Leave that "
            "covariate out, by naming the others in given=."
        )
    factor = np.vstack([-slopes, np.eye(len(root))]) @ root @ rotation / np.sqrt(shares)
    inverse = factor @ factor.T
    inverse[:q, :q] += covariates_inverse
    return inverse, float(1 - shares[0])


class Regression:
    """Solves ``sum w_i x_i e_i = 0`` for the one variable of `data`.

    `theta` holds the covariates' coefficients and then the curve's, and `inverse` is
    the inverse information.
    """

    theta: Array
    inverse: Array

    def __init__(
        self, data: CalibrationData, bases: Bases, kind: str, start: Array | None = None
    ) -> None:
        self.data, self.bases, self.weights = data, bases, data.weights
        (self.values,), self.kind = data.values, kind
        if data.within:
            target = transformed(self.values, kind)
            self.values = target - data.person_means(target[None])[0]
            self.kind = ADDITIVE
        self.is_linear = kind in (LOG, ADDITIVE)
        zeros = np.zeros(len(data.covariates) + data.basis_values(bases).size)
        if self.is_linear:
            self.origin = transformed(self.values[:1], self.kind)
            if not data.is_censored(0) and (known := data.recalled(bases, kind)):
                self.theta, self.inverse = known
            else:  # least squares needs only one step from zero
                _, score, information = self._derivatives(zeros)
                self.inverse = invert_gram(data, information)[0]
                self.theta = self.inverse @ score
        else:
            self.origin = np.abs(self.values).mean()
            informative = (self.values != 0) & (data.weights > 0)
            self.weights = data.weights * rows_spanned(data.covariates, informative)
            self.theta, self.inverse = self._solve(zeros if start is None else start)

    @property
    def coefficients(self) -> Array:
        """The curve's part of `theta`."""
        return self.theta[len(self.data.covariates) :]

    def _row_terms(self, linear: Array, part: slice) -> _RowTerms:
        """Return some rows' losses, residuals, and weights in the information."""
        target = transformed(self.values[part], self.kind)
        if self.is_linear:
            return _RowTerms(linear, target - self.origin - linear, 1.0)
        ratio = target / self.origin * np.exp(-linear)
        return _RowTerms(ratio + linear, ratio - 1, ratio)

    def _derivatives(self, theta: Array) -> Derivatives:
        """Return the loss, the score and the information."""
        loss, score = 0.0, np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        for part in short_chunks(self.data.nobs):
            x, weights = self.data.regressors(self.bases, part), self.weights[part]
            losses, resid, curvature = self._row_terms(theta @ x, part)
            loss += weights @ losses
            score += x @ (weights * resid)
            information += (x * (weights * curvature)) @ x.T
        return loss, score, information

    def _solve(self, start: Array) -> tuple[Array, Array]:
        """Maximize the gamma quasi-likelihood. Return `theta` and `inverse`."""
        point = None

        def invert(information: Array) -> Array | None:
            try:
                return invert_gram(self.data, information)[0]
            except FitError:
                if point is None:  # the regressors are at fault, and not the search
                    raise
                return None

        for point in newton_iterates(self._derivatives, start, invert, 3.0):
            if point.decrement < 1e-15:
                return point.solution, point.inverse
        raise DivergenceError(
            "its calibration did not converge. It may be zero throughout part of the "
            "confounder's range, as when values under a detection limit are set to 0. "
            "Declare that limit with lod=, or lower spline_df."
        )

    def at(self, part: slice) -> FittedRows:
        """Return the regressors, the linear predictor and the residual in some rows."""
        x = self.data.regressors(self.bases, part)
        linear = self.theta @ x
        return FittedRows(x, linear, self._row_terms(linear, part).resid)

    def scores(self, part: slice) -> tuple[Array, Array]:
        """Return some rows' regressors, and their weighted scores in `theta`."""
        x, _, resid = self.at(part)
        return x, x * (resid * self.weights[part])

    def corrected_scores(self, part: slice, cov_type: str) -> Array:
        """Return some rows' scores, with a covariance's small-sample correction."""
        x, scores = self.scores(part)
        if cov_type not in ("HC0", "survey"):
            nobs = self.data.nobs
            leverage = np.einsum("ci,ci->i", self.gram_inverse @ x, x)
            leverage *= self.weights[part]
            if cov_type == "CR2" and self.is_within:
                leverage *= self._leverage_factors[part]
                return scores / (1 - leverage.clip(max=_MOST_LEVERAGE))
            df_ratio = (nobs - (cov_type == "cluster")) / (nobs - len(self.theta))
            scores *= residual_scale(cov_type, leverage, df_ratio)
        return scores

    @property
    def is_within(self) -> bool:
        """Whether the curve is one within people."""
        return self.data.within

    @cached_property
    def _leverage_factors(self) -> Array:
        """What turns each row's leverage into that among its person's differences.

        A curve within people uses up a large share of those, if people are few. The
        residuals are then taken as if each row had been left out in turn.
        """
        if not self.data.within or self.data.people is None:
            return np.ones(self.data.nobs)
        sizes = np.bincount(self.data.people)
        return (sizes / np.maximum(sizes - 1, 1))[self.data.people]

    @cached_property
    def errors(self) -> ErrorModel:
        """A normal distribution of the residuals, for a fit by least squares."""
        slopes = self.theta[: len(self.data.covariates)].copy()
        slopes[0] += np.ravel(self.origin)[0]
        squares = sum(self.weights[p] @ resid**2 for p, _, _, resid in self.chunks())
        sigma = float(np.sqrt(squares / self.data.nobs)) + 1e-300
        return ErrorModel(slopes, sigma, basis_slopes=self.coefficients.copy())

    def chunks(self) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield each chunk of rows, followed by what `at` returns for it."""
        return ((part, *self.at(part)) for part in short_chunks(self.data.nobs))

    @cached_property
    def gram_inverse(self) -> Array:
        """The inverse of the regressors' cross-products, which gives the leverages."""
        if self.is_linear:
            return self.inverse
        gram = sum((x * self.weights[part]) @ x.T for part, x, _, _ in self.chunks())
        return invert_gram(self.data, np.asarray(gram))[0]


def with_person_means(data: CalibrationData, bases: Bases) -> CalibrationData:
    """Add people's means of the regressors as covariates, as in Mundlak's regression.

    A plain regression on the result gives the curve within people. The functions of a
    stable confounder get no means, so that its part is still across people.
    """
    varies = ~np.repeat(data.stable_for(0), [basis.size for basis in bases])
    if varies.all():
        Regression(data, bases, ADDITIVE)  # refuses what never varies in people
    functions = data.basis_values(bases).whole()[varies]
    means = data.person_means(np.vstack([data.covariates[1:], functions]))
    covariates = with_constant([*data.covariates[1:], *means], data.weights)
    return replace(data, covariates=covariates, within=False)


class MeansRegression(Regression):
    """A curve within people, where differences cannot give it: `with_person_means`.

    That is so if the variable has no log, or if some confounder is stable.
    """

    is_within = True

    def __init__(
        self, data: CalibrationData, bases: Bases, kind: str, start: Array | None = None
    ) -> None:
        """`start` is not used, since the added covariates depend on the weights."""
        super().__init__(with_person_means(data, bases), bases, kind)


def rows_spanned(covariates: Array, informative: Array) -> Array:
    """Mark all rows but those of a covariate's level that has no `informative` row."""
    unseen = unseen_directions(covariates[:, informative])
    return (np.abs(unseen.T @ covariates) < 1e-5).all(axis=0)


def unseen_directions(covariates: Array) -> Array:
    """Return, as columns, the combinations of covariates that are 0 in every row."""
    values, vectors = np.linalg.eigh(covariates @ covariates.T)
    return vectors[:, values < 1e-11 * values[-1]]
