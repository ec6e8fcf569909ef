"""The regression of one variable on the confounders' bases, and its influence."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._covariance import SamplingUnits, covariance_by_chunks, residual_scale
from .._rows import CHUNK, short_chunks
from .._types import Array, FitError
from ._curve import ADDITIVE, LOG, Bases, Curve, functions_of
from ._newton import newton_iterates


class DivergenceError(FitError):
    """A smaller basis may do."""


class Functions:
    """Bases in some rows, one row a function. Many rows are evaluated as needed."""

    def __init__(self, bases: Bases, confounders: Array) -> None:
        self.bases, self.confounders = bases, confounders
        self.size, self.nobs = sum(basis.size for basis in bases), confounders.shape[1]
        self._kept: Array | None = None
        if self.nobs <= 2 * CHUNK:
            self.keep()

    def keep(self) -> Array:
        """Trade memory for time, from now on."""
        if self._kept is None:
            self._kept = functions_of(self.bases, self.confounders)
        return self._kept

    def at(self, part: slice) -> Array:
        if self._kept is None:
            return functions_of(self.bases, self.confounders[:, part])
        return self._kept[:, part]

    def combined(self, coefficients: Array) -> Array:
        return np.concatenate(
            [coefficients @ self.at(part) for part in short_chunks(self.nobs)]
        )

    def sums(self, weights: Array) -> Array:
        return np.sum(
            [self.at(part) @ weights[part] for part in short_chunks(self.nobs)], axis=0
        )


@dataclass(frozen=True)
class Setting:
    """The rows on which variables are calibrated."""

    names: tuple[str, ...]  # of the confounders
    categorical: tuple[bool, ...]
    confounders: Array  # one row each
    covariates: Array  # one row each, the first one all ones
    weights: Array  # of mean 1
    _functions: dict[tuple[int, ...], Functions] = field(default_factory=dict)

    @property
    def nobs(self) -> int:
        return len(self.weights)

    def narrowed(self, keep: Array) -> Setting:
        weights = self.weights[keep]
        return Setting(
            self.names,
            self.categorical,
            self.confounders[:, keep],
            self.covariates[:, keep],
            weights / weights.mean(),
        )

    def functions(self, bases: Bases) -> Functions:
        """One for all the variables that share the bases."""
        key = tuple(map(id, bases))
        if key not in self._functions:
            self._functions[key] = Functions(bases, self.confounders)
        return self._functions[key]

    def regressors(self, bases: Bases, part: slice) -> Array:
        """The covariates and then the functions, in some rows."""
        return np.vstack([self.covariates[:, part], self.functions(bases).at(part)])

    def inverse(self, gram: Array) -> tuple[Array, float]:
        """Of the regressors' cross-products, and how far covariates determine the rest.

        Covariates may be redundant, as in a resample that lacks a level. The
        functions may not.
        """
        q = len(self.covariates)
        own = np.linalg.pinv(gram[:q, :q], 1e-11, hermitian=True)
        slopes = own @ gram[:q, q:]
        left = gram[q:, q:] - gram[q:, :q] @ slopes
        spread = gram[q:, q:] - np.outer(gram[0, q:], gram[0, q:]) / gram[0, 0]
        values, vectors = np.linalg.eigh(spread)
        names = ", ".join(map(repr, self.names))
        if not values[0] > 1e-11 * values[-1]:
            raise DivergenceError(
                f"The distortion cannot be estimated as a function of {names}: a "
                "confounder repeats another, or some of its values have no rows to go "
                "by. Remove or pool them, or lower spline_df."
            )
        root = vectors / np.sqrt(values)
        shares, turn = np.linalg.eigh(root.T @ left @ root)
        if shares[0] < 1e-9:
            raise FitError(
                f"The calibration's covariates determine the confounder {names}, so "
                "their effects cannot be told from the distortion. Leave that "
                "covariate out, by naming the others in given=."
            )
        factor = np.vstack([-slopes, np.eye(len(left))]) @ root @ turn / np.sqrt(shares)
        inverse = factor @ factor.T
        inverse[:q, :q] += own
        return inverse, float(1 - shares[0])


def transformed(values: Array, kind: str) -> Array:
    if kind == ADDITIVE:
        return values
    return np.log(values) if kind == LOG else np.abs(values)


class Regression:
    """The estimating equations ``sum w_i x_i e_i = 0``, solved."""

    def __init__(
        self,
        setting: Setting,
        bases: Bases,
        kind: str,
        values: Array,
        weights: Array,
        start: Array | None = None,
    ) -> None:
        self.setting, self.bases, self.weights = setting, bases, weights
        self.values, self.kind, self.is_linear = values, kind, kind in (LOG, ADDITIVE)
        if self.is_linear:
            self.origin = transformed(values[:1], kind)
            self.theta = np.zeros(
                len(setting.covariates) + setting.functions(bases).size
            )
            _, gradient, hessian = self._derivatives(self.theta)
            self.inverse = setting.inverse(hessian)[0]
            self.theta = self.inverse @ gradient
        else:
            self.origin = np.abs(values).mean()
            self.weights = weights * self._informative()
            self._minimize(start)

    @property
    def coefficients(self) -> Array:
        return self.theta[len(self.setting.covariates) :]

    def _informative(self) -> Array:
        """All rows but those of a covariate's level where the variable is all 0."""
        covariates = self.setting.covariates
        present = covariates[:, (self.values != 0) & (self.weights > 0)]
        values, vectors = np.linalg.eigh(present @ present.T)
        unseen = vectors[:, values < 1e-11 * values[-1]]
        return (np.abs(unseen.T @ covariates) < 1e-5).all(axis=0)

    def _terms(self, linear: Array, part: slice) -> tuple[Array, Array, Array | float]:
        """Each row's loss, residual, and the residual's slope."""
        target = transformed(self.values[part], self.kind)
        if self.is_linear:
            return linear, target - self.origin - linear, 1.0
        ratio = target / self.origin * np.exp(-linear)
        return ratio + linear, ratio - 1, ratio

    def _derivatives(self, theta: Array) -> tuple[float, Array, Array]:
        loss, gradient = 0.0, np.zeros(len(theta))
        hessian = np.zeros((len(theta), len(theta)))
        for part in short_chunks(self.setting.nobs):
            x = self.setting.regressors(self.bases, part)
            losses, resid, slope = self._terms(theta @ x, part)
            weights = self.weights[part]
            loss += weights @ losses
            gradient += x @ (weights * resid)
            hessian += (x * (weights * slope)) @ x.T
        return loss, gradient, hessian

    def _minimize(self, start: Array | None) -> None:
        size = len(self.setting.covariates) + self.setting.functions(self.bases).size
        theta, point = np.zeros(size) if start is None else start, None

        def invert(information: Array) -> Array | None:
            try:
                return self.setting.inverse(information)[0]
            except FitError:
                if point is None:
                    raise
                return None

        for point in newton_iterates(self._derivatives, theta, invert, 3.0):
            if point.decrement < 1e-15:
                self.theta, self.inverse = point.solution, point.inverse
                return
        raise DivergenceError(
            "its calibration did not converge. It may be zero throughout part of the "
            "confounder's range, as when values under a detection limit are set to 0. "
            "Fill those in with the limit over sqrt(2), or lower spline_df."
        )

    def at(self, part: slice) -> tuple[Array, Array, Array]:
        """The regressors, the linear predictor and the residual, in some rows."""
        x = self.setting.regressors(self.bases, part)
        linear = self.theta @ x
        return x, linear, self._terms(linear, part)[1]

    def rows(self) -> Iterator[tuple[slice, Array, Array, Array]]:
        return ((part, *self.at(part)) for part in short_chunks(self.setting.nobs))

    @cached_property
    def gram_inverse(self) -> Array:
        if self.is_linear:
            return self.inverse
        gram = sum((x * self.weights[part]) @ x.T for part, x, _, _ in self.rows())
        return self.setting.inverse(np.asarray(gram))[0]


class FirstStep:
    """A curve with the rows that it was fitted to."""

    def __init__(self, curve: Curve, setting: Setting, values: Array) -> None:
        self.curve, self.setting, self.values = curve, setting, values
        self.functions = setting.functions(curve.bases)
        self.distortion = curve.from_linear(
            self.functions.combined(curve.coefficients) + curve.offset
        )
        self.adjusted = curve.removed(values, self.distortion)

    @cached_property
    def regression(self) -> Regression:
        curve, setting = self.curve, self.setting
        return Regression(
            setting, curve.bases, curve.kind, self.values, setting.weights
        )

    def readjusted(self, weights: Array) -> Array:
        """The adjusted values under other weights, with the same bases."""
        curve, start = self.curve, self.regression.theta
        refit = Regression(
            self.setting, curve.bases, curve.kind, self.values, weights, start
        )
        distortion = curve.from_linear(
            refit.coefficients @ self.functions.keep() + curve.offset
        )
        mean = distortion @ weights / weights.sum()
        return curve.removed(self.values, curve.removed(distortion, mean))

    def influence(
        self, slopes: Array, total: Array, cov_type: str
    ) -> Callable[[slice], Array]:
        """Any rows' effects, through the curve, on some sums over all of them.

        With ``D`` a row's derivative in its log adjusted value, or in the value if the
        distortion adds, `slopes` is the sum of ``D B'`` and `total` the sum of ``D``.
        """
        regression, weights, nobs = (
            self.regression,
            self.setting.weights,
            self.setting.nobs,
        )
        additive, size = self.curve.additive, len(regression.theta)
        # The curve keeps its mean, so it moves by the basis less its mean under it.
        tilted = (
            self.curve.means
            if additive
            else self.functions.sums(weights * self.distortion) / nobs
        )
        own = regression.inverse[len(self.setting.covariates) :]
        reach = (np.outer(total, tilted) - slopes) @ own

        def of_rows(part: slice) -> Array:
            x, _, resid = regression.at(part)
            resid = resid * regression.weights[part]
            if cov_type not in ("HC0", "survey"):
                leverage = np.einsum("ci,ci->i", regression.gram_inverse @ x, x)
                df_ratio = (nobs - (cov_type == "cluster")) / (nobs - size)
                resid *= residual_scale(
                    cov_type, leverage * regression.weights[part], df_ratio
                )
            excess = (self.distortion[part] - (not additive)) * weights[part] / nobs
            return reach @ x * resid + total[:, None] * excess

        return of_rows

    def covariance(self, sampling: SamplingUnits | None) -> Array:
        """Of the curve's coefficients, and then its offset."""
        negated = -np.eye(self.functions.size + 1)
        cov_type = (
            "HC3" if sampling is None else "survey" if sampling.is_survey else "cluster"
        )
        influence = self.influence(negated[:, :-1], negated[:, -1], cov_type)
        return covariance_by_chunks(
            map(influence, short_chunks(self.setting.nobs)), sampling
        )
