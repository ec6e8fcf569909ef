"""What every fitted outcome model offers, and the solution of its score equations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationError

from ..._messages import some
from ...core._newton import Derivatives, Iterate, newton_iterates
from ...core._types import Array, FitError, Part
from ..calibration._term_moves import Changes

# Ratios of the information's least eigenvalue to its greatest.
_ROUNDING, _SINGULAR, _ILL_CONDITIONED = 1e-15, 1e-11, 1e-9
# Decrements, as shares of the loss's scale.
_NEARLY_THERE, _NEGLIGIBLE = 1e-6, 1e-11
# Relative changes in a linear predictor: the most that rounding explains, the least
# that an estimate on its way to infinity makes, and one that grows geometrically.
_NOISE, _STILL_MOVING, _RUNNING = 1e-6, 1e-4, 0.25
_MOST_ROUNDS = 3


class SeparationError(FitError, PerfectSeparationError):
    """An estimate is infinite. It is caught as statsmodels' own error too."""


class Solution(NamedTuple):
    """The root of the score equations."""

    params: Array  # (columns,)
    inverse: Array  # of the information, (columns, columns)
    iterations: int
    whitening: Array  # a map under which that information is well conditioned


class VarianceComponents(NamedTuple):
    """The number of groups that have random effects, and those effects' covariance."""

    groups: int = 0
    cov_re: Array | None = None
    centres: int = 0  # if the groups are nested. Their variance then comes first.


class Outcome(ABC):
    """An outcome model, fitted when it is made.

    `exog` is (columns, rows), and `endog` and `weights` are (rows,). Rows of weight 0
    count for nothing, and the weights of the others have mean 1.
    """

    names: Sequence[str]
    exog: Array
    endog: Array
    weights: Array
    nobs: int  # the rows of positive weight
    # R's coxph and statsmodels' PHReg make no correction for few clusters.
    corrects_for_few_clusters = False
    has_shared_baseline = False  # whether it estimates a level that is no parameter
    is_canonical = False  # whether its information is that of `residuals`' precisions
    _unchanged: tuple[Any, ...]  # its arguments before `exog`, which a refit keeps

    def _keep(self, solution: Solution) -> None:
        """Store the root of the score equations."""
        self.params, self.whitening = solution.params, solution.whitening
        self.inverse, self.iterations = solution.inverse, solution.iterations

    @property
    def scale(self) -> float:
        """The dispersion, which is 1 unless the model estimates it."""
        return 1.0

    def refitted(self, exog: Array, endog: Array, weights: Array) -> Array:
        """Return the params, (columns,), for other values and weights of these rows."""
        model: Callable[..., Outcome] = type(self)
        return model(*self._unchanged, exog, endog, weights, near=self).params

    @abstractmethod
    def scores(self, exog: Array, endog: Array, part: Part) -> Array:
        """Return some rows' weighted scores, (columns, rows), at the values given."""

    def score_slopes(self, rates: Changes, part: Part) -> Array | None:
        """Differentiate some rows' scores, as the design's columns move at `rates`.

        The result is (columns, rows), or None if the model has no formula for it.
        """
        return None

    @abstractmethod
    def residuals(self) -> tuple[Array, Array]:
        """Return the working residuals and their precisions, as new (rows,) arrays."""

    @abstractmethod
    def influence(self, cov_type: str) -> Callable[[slice], Array]:
        """Make a function that gives rows' influence, with step 1 taken as known."""

    @abstractmethod
    def information_rows(self) -> Array:
        """Split the information among the rows, for the leverages of clusters.

        The result A is a new array, (columns, rows). Over the dispersion, ``A A'`` is
        the information on the coefficients of ``whitening @ exog``, or is close to it.
        """

    def added_scores(self, columns: Array) -> Array | None:
        """Return the rows' efficient scores for further predictors, (columns, rows).

        It is None if the model has no formula for them.
        """
        return None

    def bread(self, cov_type: str) -> Array:
        """Return the inverse information, (columns, columns)."""
        return self.inverse

    def cov_noise_for(self, cov_type: str) -> Array | None:
        """Return the noise in `inverse`, if `cov_type` asks for that and no sandwich.

        It is (errors, columns, columns): the change in `inverse` by each independent
        error in the estimated variances.
        """
        return None

    def variances_influence(self) -> Array | None:
        """Return the rows' influence through estimated variances, (columns, rows).

        It is None if the params do not move with any, or `influence` includes that.
        """
        return None

    def restricted_loss(self) -> float:
        """Return minus the restricted log likelihood, which compares random effects.

        It lacks a constant. A model with no random effects has none to compare.
        """
        return 0.0

    def variance_components(self) -> VarianceComponents:
        """Describe the random effects, if the model has any."""
        return VarianceComponents()

    def random_effects(self) -> Array:
        """Predict the groups' random effects, (groups, effects)."""
        return np.empty((0, 0))

    def response_spreads(self) -> Array:
        """Return each row's standard deviation about a linear model's fixed part."""
        return np.full(len(self.endog), np.sqrt(self.scale))

    def random_part(self) -> Array:
        """Return what the predicted random effects add to each row's predictor."""
        return np.zeros(len(self.endog))

    def exact_influence(self, cov_type: str) -> Array:
        """Return the influence of the rows that are fitted exactly, as columns."""
        return np.empty((len(self.exog), 0))

    def bias_from_spread(self, spread: Array) -> Array:
        """Return the params' bias if each row's linear predictor varies by `spread`.

        It is taken as 0 unless the model has a formula for it.
        """
        return np.zeros(len(self.exog))


@dataclass(frozen=True)
class ScoreEquations:
    """An outcome model's equations, and the scales that judge a search for the root."""

    # From a whitening and the coefficients of the whitened design.
    derivatives: Callable[[Array, Array], Derivatives]
    # From params to the linear predictors of the rows that count, less any offset.
    linear: Callable[[Array], Array]
    exog: Array  # (columns, rows)
    names: Sequence[str]
    # A large change in the linear predictor, which is 1 if that has no units, and
    # about what it would add to the loss if every row made it.
    linear_unit: float
    loss_unit: float
    # Whether some rows' losses can keep falling as their predictors run off.
    can_separate: bool = True
    # The loss above which the search is surely far off, and lengthens its steps.
    far_loss: float = np.inf

    @np.errstate(all="ignore")
    def solve(
        self, whitening: Array, start: Array, tolerance: float, check_rank: bool
    ) -> Solution:
        """Search from the params `start` until neither the loss nor any row moves.

        With `check_rank`, a singular information at the start is the design's fault.
        A skewed column is whitened by its extremes, which may end with no weight in
        the fit. The search then goes on in coordinates that the information whitens.
        """
        search = _Search(self, whitening, tolerance, check_rank)
        theta = np.linalg.solve(whitening.T, start)
        for _ in range(_MOST_ROUNDS):
            if (point := search.run(theta)) is None:
                break
            if search.condition > _ILL_CONDITIONED:
                whitening = search.whitening
                inverse = whitening.T @ point.inverse @ whitening
                params = whitening.T @ point.solution
                return Solution(params, inverse, search.iterations, whitening)
            theta = search.rewhiten(point.theta)
        search.check_separation()
        raise FitError(
            "The outcome model did not converge. Its link may allow means that the "
            "family does not, as a log link does for a binary outcome, or a predictor "
            "may have extreme values. Try the family's usual link, or fewer terms."
        )

    def involved(self, direction: Array) -> str:
        """Name the columns that make up a direction of the params, (columns,)."""
        sizes = np.abs(direction) * self.exog.std(axis=1)
        return some(np.array(self.names, object)[sizes >= 0.1 * sizes.max()])


class _Search:
    """Newton's method on some `ScoreEquations`, with its rules for stopping."""

    def __init__(
        self,
        equations: ScoreEquations,
        whitening: Array,
        tolerance: float,
        check_rank: bool,
    ) -> None:
        self.equations, self.whitening = equations, whitening
        self.tolerance, self.check_rank = tolerance, check_rank
        self.iterations, self.scale, self.condition = 0, 0.0, 1.0
        self.flat_steps = 0  # the latest steps that left the loss as it was
        self.escape: Array | None = None  # the last step, if flat and yet it moved rows

    def run(self, theta: Array) -> Iterate | None:
        """Return the point that is the root or needs a new whitening, if one comes."""
        loss_unit = self.equations.loss_unit
        for point in newton_iterates(
            partial(self.equations.derivatives, self.whitening),
            theta,
            self._invert,
            far_loss=self.equations.far_loss,
            most_iterations=200,
        ):
            self.iterations += 1
            if self.iterations == 1:
                self.scale = np.clip(abs(point.loss), 1e-12 * loss_unit, loss_unit)
            if self._is_done(point):
                return point
        return None

    def _invert(self, information: Array) -> Array | None:
        """Invert the information, with eigenvalues lost in rounding raised to it."""
        self.values, self.vectors = values, vectors = np.linalg.eigh(information)
        self.condition = values[0] / values[-1] if values[-1] > 0 else 0.0
        if self.check_rank and not self.iterations and self.condition <= _SINGULAR:
            names = self.equations.involved(self.whitening.T @ vectors[:, 0])
            raise no_information(names)
        if not values[-1] > 0:
            return None
        return vectors / np.maximum(values, _ROUNDING * values[-1]) @ vectors.T

    def _is_done(self, point: Iterate) -> bool:
        """Tell whether to stop at a point, or raise an error if it is running off."""
        flat = point.decrement <= _NEGLIGIBLE * self.scale
        self.flat_steps, self.escape = (self.flat_steps + 1) * flat, None
        if point.decrement > max(_NEARLY_THERE, self.tolerance) * self.scale:
            return False
        change = self._largest_change(point)
        # Under a heavy-tailed link the loss flattens slowly, but the steps grow.
        if change > (_STILL_MOVING if flat else _RUNNING):
            self.escape = self.whitening.T @ point.step
        if self.flat_steps > 2:
            self.check_separation()
        if self.condition <= _ILL_CONDITIONED:
            return True
        if self.flat_steps > 2 and change <= _NOISE:
            return True
        return max(change, point.decrement / self.scale) <= self.tolerance

    def _largest_change(self, point: Iterate) -> float:
        """Return the step's largest relative change in a row's linear predictor."""
        linear, back = self.equations.linear, self.whitening.T
        sizes = self.equations.linear_unit + np.abs(linear(back @ point.theta))
        return float((np.abs(linear(back @ point.step)) / sizes).max())

    def rewhiten(self, theta: Array) -> Array:
        """Whiten by the latest information, and return `theta` in those coordinates."""
        roots = np.sqrt(np.maximum(self.values / self.values[-1], _SINGULAR))
        self.whitening = (self.vectors / roots).T @ self.whitening
        return roots * (theta @ self.vectors)

    def check_separation(self) -> None:
        """Raise an error if the last step left the loss alone and still moved rows."""
        if self.equations.can_separate and self.escape is not None:
            raise SeparationError(
                f"Perfect separation: {self.equations.involved(self.escape)} predicts "
                "the outcome exactly in some rows, as a level with no events does, so "
                "the estimate is infinite and the fit cannot converge. Pool levels, or "
                "remove the term."
            )


def no_information(names: str) -> FitError:
    """Make the error for columns that the likelihood does not depend on."""
    return FitError(
        f"The rows hold no information on {names}: it is constant or collinear among "
        "those that are compared."
    )
