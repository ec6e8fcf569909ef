"""The score equations of a generalized linear model, for statsmodels' families."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from .._covariance import FULL_LEVERAGE, residual_scale
from .._rows import short_chunks
from .._types import Array
from ._newton import Derivatives
from ._outcome_solver import ScoreEquations
from ._whitening import design_whitening


class _Terms(NamedTuple):
    loss: Array
    resid: Array  # the score is the design's row times this
    observed: Array  # the information likewise, and its expectation
    expected: Array


def _terms(family: Any, linear: Array, endog: Array) -> _Terms:
    """The usual links have short forms, which also stay exact in the tails."""
    pair = type(family), type(family.link)
    if pair == (families.Gaussian, links.Identity):
        resid, ones = endog - linear, np.ones(len(linear))
        return _Terms(resid**2 / 2, resid, ones, ones)
    if pair == (families.Binomial, links.Logit):
        tail = np.exp(-np.abs(linear))
        loss = np.maximum(linear, 0) - endog * linear + np.log1p(tail)
        tail /= 1 + tail
        weight = tail * (1 - tail)
        return _Terms(
            loss,
            endog - (linear > 0) + np.where(linear > 0, tail, -tail),
            weight,
            weight,
        )
    link, mean = family.link, family.link.inverse(linear)
    slope, variance = link.deriv(mean), family.variance(mean)
    resid, expected = (endog - mean) / (slope * variance), 1 / (slope**2 * variance)
    bend = family.variance.deriv(mean) * slope + variance * link.deriv2(mean)
    loss = family.resid_dev(endog, mean) ** 2 / 2
    if not isinstance(family, families.Gaussian):
        loss[(mean < 0) | ((mean > 1) & isinstance(family, families.Binomial))] = np.inf
    return _Terms(loss, resid, expected * (1 + resid * bend), expected)


class GLM:
    """`exog` has one row a column, and `weights` have mean 1."""

    def __init__(
        self,
        family: Any,
        offset: Array | None,
        names: Sequence[str],
        exog: Array,
        endog: Array,
        weights: Array,
        near: GLM | None = None,
    ) -> None:
        """A fit `near` this one is its start, and then only the params are exact."""
        self.family, self.offset, self.names = family, offset, names
        self.exog, self.endog, self.weights = exog, endog, weights
        self.whitening: Array = (
            near.whitening if near else design_whitening(exog, weights, names)
        )
        unit_free = not isinstance(family.link, links.Power)
        equations = ScoreEquations(
            self._derivatives, exog, self.whitening, names, unit_free
        )
        self.params: Array
        self.params, self.inverse, self.iterations = equations.solve(
            near.params if near else self._start(), 1e-4 if near else 1e-10
        )

    def refitted(self, exog: Array, endog: Array, weights: Array) -> Array:
        return GLM(
            self.family, self.offset, self.names, exog, endog, weights, self
        ).params

    def _start(self) -> Array:
        """The fit with every mean at the overall one, or as near as can be."""
        nobs = len(self.weights)
        with np.errstate(all="ignore"):
            level = self.family.link(np.array([self.endog @ self.weights / nobs]))
        if self.offset is not None:
            level = level - self.offset @ self.weights / nobs
        mean = self.whitening @ (self.exog @ self.weights) / nobs
        return self.whitening.T @ mean * np.nan_to_num(level)

    def _at(self, linear: Array, endog: Array, part: slice) -> _Terms:
        shift = 0.0 if self.offset is None else self.offset[part]
        with np.errstate(all="ignore"):
            return _terms(self.family, linear + shift, endog)

    def _derivatives(self, theta: Array, use_expected: bool = False) -> Derivatives:
        loss, score = 0.0, np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        for part in short_chunks(len(self.weights)):
            x, weights = self.whitening @ self.exog[:, part], self.weights[part]
            terms = self._at(theta @ x, self.endog[part], part)
            loss += weights @ terms.loss
            score += x @ (weights * terms.resid)
            information += (
                x * (weights * (terms.expected if use_expected else terms.observed))
            ) @ x.T
        # Away from the solution the observed information need not be positive.
        if (
            not use_expected
            and np.isfinite(information).all()
            and np.linalg.eigvalsh(information)[0] <= 0
        ):
            return self._derivatives(theta, use_expected=True)
        return loss, score, information

    def scores(self, exog: Array, endog: Array, part: slice) -> Array:
        """The weighted scores of some rows, had they these values."""
        return exog * (
            self._at(self.params @ exog, endog, part).resid * self.weights[part]
        )

    def residuals(self) -> tuple[Array, Array]:
        """The working residuals, and their precisions."""
        terms = self._at(self.params @ self.exog, self.endog, slice(None))
        return terms.resid / np.maximum(terms.expected, 1e-300), terms.expected

    @cached_property
    def _expected_inverse(self) -> Array:
        """Of the whitened design."""
        theta = np.linalg.solve(self.whitening.T, self.params)
        return np.linalg.inv(self._derivatives(theta, use_expected=True)[2])

    def bread(self, cov_type: str) -> Array:
        """The inverse information.

        For an unusual link, R's survey takes the expected and statsmodels the observed.
        """
        if cov_type == "survey":
            return self.whitening.T @ self._expected_inverse @ self.whitening
        return self.inverse

    @cached_property
    def _leverage(self) -> Array:
        """Each row's leverage."""
        root = np.linalg.cholesky(self._expected_inverse).T @ self.whitening
        squares = [
            ((root @ self.exog[:, part]) ** 2).sum(axis=0)
            for part in short_chunks(len(self.endog))
        ]
        return np.concatenate(squares) * self.weights * self.residuals()[1]

    def influence(self, cov_type: str) -> Callable[[slice], Array]:
        """Make a function that gives rows' influence, were the first step known."""
        (k, nobs), bread = self.exog.shape, self.bread(cov_type)
        df_ratio = (nobs - (cov_type == "cluster")) / (nobs - k)

        def of_rows(part: slice) -> Array:
            scores = self.scores(self.exog[:, part], self.endog[part], part)
            scores *= residual_scale(cov_type, self._leverage[part], df_ratio)
            return bread @ scores

        return of_rows

    def exact_influence(self, cov_type: str) -> Array:
        """Return the influence of rows of leverage 1, had they a typical error."""
        exact = self._leverage >= FULL_LEVERAGE
        if not exact.any():
            return np.empty((len(self.exog), 0))
        errors = np.sqrt(self.residuals()[1][exact] * self._dispersion)
        return self.bread(cov_type) @ self.exog[:, exact] * self.weights[exact] * errors

    @cached_property
    def _dispersion(self) -> float:
        resid, precision = self.residuals()
        return float(self.weights @ (resid**2 * precision)) / (
            len(resid) - len(self.exog)
        )
