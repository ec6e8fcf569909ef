"""The score equations of a generalized linear model, for statsmodels' families.

Row i has the design x_i, (columns,), the response y_i, the weight w_i, and the linear
predictor ``eta_i = params @ x_i + offset_i``. `_glm_terms` gives its loss l_i, which is
minus its log (quasi-)likelihood at a dispersion of 1, and::

    resid_i    = -dl_i / d eta_i
    observed_i = d2 l_i / d eta_i^2,  whose mean over y_i is expected_i

The params solve ``sum_i w_i resid_i x_i = 0``. With the information
``H = sum_i w_i observed_i x_i x_i'``, a row's influence is ``H^-1 x_i w_i resid_i``,
times HC2's ``(1 - h_i)^-1/2`` or the like. The leverages h, and a survey's H, take
`expected` in place of `observed`.

`exog` is (columns, rows). The search is over the coefficients `theta` of the whitened
design, ``whitening @ exog``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ...core._covariance import FULL_LEVERAGE, residual_scale
from ...core._newton import Derivatives
from ...core._rows import CHUNK, short_chunks
from ...core._types import Array, FitError, Part
from ...core._whitening import design_whitening
from ..calibration._term_moves import Changes
from ._glm_terms import Terms, is_link, logit_terms, row_terms
from ._solver import Outcome, ScoreEquations


class GLM(Outcome):
    """A generalized linear model, whose `offset` is (rows,)."""

    corrects_for_few_clusters = True

    def __init__(
        self,
        family: families.Family,
        offset: Array | None,
        names: Sequence[str],
        exog: Array,
        endog: Array,
        weights: Array,
        near: GLM | None = None,
        start: Array | None = None,
    ) -> None:
        """Fit the model. From a fit `near` it, only the params are exact.

        `start` only shortens the search.
        """
        self.family, self.offset, self.names = self._unchanged = family, offset, names
        self.exog, self.endog, self.weights = exog, endog, weights
        self.nobs = int(np.count_nonzero(weights))
        self._used = weights > 0 if self.nobs < len(weights) else slice(None)
        self._terms = row_terms(family)
        linear_unit, loss_unit = self._natural_units()
        equations = ScoreEquations(
            self._derivatives,
            lambda params: (params @ exog)[self._used],
            exog,
            names,
            linear_unit,
            loss_unit,
            self._can_separate(),
            far_loss=100 * loss_unit,
        )
        if near:
            solution = equations.solve(near.whitening, near.params, 1e-4, True)
        else:
            whitening = design_whitening(exog, weights, names)
            start = self._start(whitening) if start is None else start
            solution = equations.solve(whitening, start, 1e-9, False)
        self._keep(solution)
        terms = self._terms(np.ones(1), np.ones(1))
        self.is_canonical = terms.expected is terms.observed

    @np.errstate(all="ignore")
    def _typical_mean(self) -> Array:
        """Return the response's mean size, (1,), or 1/2 if the family can't have it."""
        family, weights = self.family, self.weights
        mean = np.array([np.abs(self.endog) @ weights / weights.sum()])
        certain = isinstance(family, families.Binomial) and mean[0] > 1 - 1e-12
        usable = mean[0] > 0 and not certain and np.isfinite(self._linked(mean)[0])
        return mean if usable else np.array([0.5])

    def _linked(self, means: Array) -> Array:
        """Apply the link, without the clipping that would tie a log to the units."""
        link = self.family.link
        return np.log(means) if is_link(link, links.Log) else link(means)

    @np.errstate(all="ignore")
    def _natural_units(self) -> tuple[float, float]:
        """Return the `linear_unit` and `loss_unit` of `ScoreEquations`."""
        mean = self._typical_mean()
        level = self._linked(mean)
        unit = abs(level[0]) if isinstance(self.family.link, links.Power) else 1.0
        precision = self._terms(level, mean).expected[0]
        return float(unit), float(self.weights.sum() * precision * unit**2)

    def _can_separate(self) -> bool:
        """Tell whether some response is a mean that the link only approaches."""
        endog = self.endog[self._used]
        return not isinstance(self.family.link, links.Power) and bool(
            endog.min() <= 0
            or (isinstance(self.family, families.Binomial) and endog.max() >= 1)
        )

    @np.errstate(all="ignore")
    def _start(self, whitening: Array) -> Array:
        """Return starting params, (columns,): a part's fit, or those of least loss."""
        # A logit's loss is finite and convex everywhere, so any start is a safe one.
        if self.nobs > 4 * CHUNK and self._terms is logit_terms:
            rows = np.flatnonzero(self.weights)[::16]
            offset = None if self.offset is None else self.offset[rows]
            weights = self.weights[rows] / self.weights[rows].mean()
            exog, endog = self.exog.take(rows, axis=1), self.endog[rows]
            with suppress(FitError):
                return GLM(self.family, offset, self.names, exog, endog, weights).params
        starts = list(self._starting_params(whitening))

        def loss(params: Array) -> float:
            losses = (
                self._at(params @ self.exog[:, p], self.endog[p], p).loss
                @ self.weights[p]
                for p in short_chunks(len(self.weights))
            )
            return float(np.nan_to_num(sum(losses), nan=np.inf))

        return min(starts, key=loss) if len(starts) > 1 else starts[0]

    def _starting_params(self, whitening: Array) -> Iterator[Array]:
        """Yield params, (columns,), to start from.

        The first give every row the overall mean, which any link allows. The others
        follow the data, and are closer where means differ by orders of magnitude. A
        linear model starts from its solution, which the search then only refines.
        """
        family, link, offset = self.family, self.family.link, self.offset
        endog, weights = self.endog, self.weights

        def least_squares(target: Array | float) -> Array:
            moments = self.exog @ (weights * target)
            return whitening.T @ (whitening @ moments) / len(weights)

        if isinstance(family, families.Gaussian) and getattr(link, "power", 0) == 1:
            yield least_squares(endog if offset is None else endog - offset)
            return
        mean, constant = self._typical_mean(), least_squares(1.0)
        level = self._linked(mean)[0]
        if offset is None:
            yield constant * level
        else:
            yield constant * (level - offset @ weights / weights.sum())
            if is_link(link, links.Log):
                used = weights > 0
                shares = weights[used] / weights.sum()
                yield constant * (level - special.logsumexp(offset[used], b=shares))
        if not isinstance(family, families.Binomial):
            least = endog.min(initial=mean[0], where=(endog > 0) & (weights > 0))
            yield from self._reweighted_step(whitening, np.maximum(endog, least / 2))
        elif offset is not None:
            yield from self._reweighted_step(whitening, (endog + 0.5) / 2)

    def _reweighted_step(self, whitening: Array, means: Array) -> Iterator[Array]:
        """Yield a step of reweighted least squares from the rows' means, if finite."""
        size, offset, weights = len(self.exog), self.offset, self.weights
        gram, moments = np.zeros((size, size)), np.zeros(size)
        for part in short_chunks(len(weights)):
            x, linear = whitening @ self.exog[:, part], self._linked(means[part])
            _, resid, _, expected = self._terms(linear, self.endog[part])
            working = expected * (linear if offset is None else linear - offset[part])
            gram += (x * np.nan_to_num(weights[part] * expected)) @ x.T
            moments += x @ np.nan_to_num(weights[part] * (working + resid))
        if np.isfinite(gram).all() and np.isfinite(moments).all():
            yield whitening.T @ np.linalg.lstsq(gram, moments, rcond=None)[0]

    def _at(self, linear: Array, endog: Array, part: Part) -> Terms:
        """Return some rows' terms, with the offset added. They are 0 at weight 0."""
        shift = 0.0 if self.offset is None else self.offset[part]
        with np.errstate(all="ignore"):
            terms = self._terms(linear + shift, endog)
        if isinstance(self._used, slice):
            return terms
        return Terms(*(np.where(self._used[part], term, 0) for term in terms))

    def _derivatives(
        self, whitening: Array, theta: Array, use_expected: bool = False
    ) -> Derivatives:
        """Return the loss, score and information, for the whitened design."""
        loss, score = 0.0, np.zeros(len(theta))
        information = np.zeros((len(theta), len(theta)))
        for part in short_chunks(len(self.weights)):
            x, weights = whitening @ self.exog[:, part], self.weights[part]
            terms = self._at(theta @ x, self.endog[part], part)
            loss += weights @ terms.loss
            score += x @ (weights * terms.resid)
            curvature = terms.expected if use_expected else terms.observed
            information += (x * (weights * curvature)) @ x.T
        # Away from the solution the observed information need not be positive.
        if not use_expected and np.isfinite(information).all():
            values = np.linalg.eigvalsh(information)
            if values[0] <= 1e-14 * values[-1]:
                return self._derivatives(whitening, theta, use_expected=True)
        return loss, score, information

    def scores(self, exog: Array, endog: Array, part: Part) -> Array:
        """Return some rows' weighted scores, (columns, rows), at the values given."""
        resid = self._at(self.params @ exog, endog, part).resid
        return exog * (resid * self.weights[part])

    def score_slopes(self, rates: Changes, part: Part) -> Array:
        """Differentiate some rows' scores, as the design's columns move at `rates`."""
        terms, weights = self._fitted, self.weights[part]
        linear = sum(self.params[c] * rate for c, rate in rates.items())
        result = self.exog[:, part] * (-linear * terms.observed[part] * weights)
        for column, rate in rates.items():
            result[column] += rate * terms.resid[part] * weights
        return result

    def bias_from_spread(self, spread: Array) -> Array:
        """Return the params' bias if a row's linear predictor has the SD `spread`."""
        linear = self.params @ self.exog
        up, down, centre = (
            self._at(linear + sign * spread, self.endog, slice(None)).resid
            for sign in (1, -1, 0)
        )
        return self.inverse @ self.exog @ (self.weights * (centre - (up + down) / 2))

    @cached_property
    def _fitted(self) -> Terms:
        """Every row's terms at the solution."""
        return self._at(self.params @ self.exog, self.endog, slice(None))

    def residuals(self) -> tuple[Array, Array]:
        """Return the working residuals and their precisions, each (rows,)."""
        terms = self._fitted
        precision = np.maximum(terms.expected, 1e-290)
        return terms.resid / precision, precision

    @cached_property
    def _expected_inverse(self) -> Array:
        """The inverse of the whitened design's expected information."""
        if self.is_canonical:
            back = np.linalg.inv(self.whitening)
            return back.T @ self.inverse @ back
        weights = self.weights * self._fitted.expected
        parts = short_chunks(len(self.endog))
        whitened = ((self.whitening @ self.exog[:, part], part) for part in parts)
        return np.linalg.inv(sum((x * weights[part]) @ x.T for x, part in whitened))

    def bread(self, cov_type: str) -> Array:
        """Return the inverse information, (columns, columns).

        For an unusual link, R's survey takes the expected and statsmodels the observed.
        """
        if cov_type == "survey":
            return self.whitening.T @ self._expected_inverse @ self.whitening
        return self.inverse

    @cached_property
    def _leverage(self) -> Array:
        """Each row's leverage, (rows,)."""
        root = np.linalg.cholesky(self._expected_inverse).T @ self.whitening
        whitened = (root @ self.exog[:, part] for part in short_chunks(len(self.endog)))
        squares = [np.einsum("ci,ci->i", x, x) for x in whitened]
        return np.concatenate(squares) * self.weights * self._fitted.expected

    def information_rows(self) -> Array:
        """Return the whitened design, times the roots of the rows' precisions."""
        roots = np.sqrt(self.weights * self._fitted.expected)
        return self.whitening @ self.exog * roots

    def influence(self, cov_type: str) -> Callable[[slice], Array]:
        """Make a function that gives rows' influence, with step 1 taken as known."""
        bread = self.bread(cov_type)
        df_ratio = (self.nobs - (cov_type == "cluster")) / (self.nobs - len(bread))
        if cov_type == "CR2":  # whole clusters are corrected, and not rows
            df_ratio = 1.0

        def of_rows(part: slice) -> Array:
            resid = self._fitted.resid[part] * self.weights[part]
            resid *= residual_scale(cov_type, self._leverage[part], df_ratio)
            return bread @ (self.exog[:, part] * resid)

        return of_rows

    def exact_influence(self, cov_type: str) -> Array:
        """Return the influence of rows of leverage 1, given a typical residual.

        It is (columns, such rows).
        """
        exact = self._leverage >= FULL_LEVERAGE
        if not exact.any():
            return np.empty((len(self.exog), 0))
        errors = np.sqrt(self.residuals()[1][exact] * self._dispersion)
        return self.bread(cov_type) @ self.exog[:, exact] * self.weights[exact] * errors

    @cached_property
    def _dispersion(self) -> float:
        """Pearson's chi-squared over the residual degrees of freedom."""
        resid, precision = self.residuals()
        with np.errstate(over="ignore"):
            mean = self.weights @ (resid * precision * resid) / self.weights.sum()
        return float(mean) * self.nobs / (self.nobs - len(self.exog))

    @property
    def scale(self) -> float:
        """The dispersion: 1 if the family fixes it, and otherwise Pearson's."""
        fixed = families.Binomial, families.Poisson, families.NegativeBinomial
        return 1.0 if isinstance(self.family, fixed) else self._dispersion
