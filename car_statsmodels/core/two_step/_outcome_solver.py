"""The solution of an outcome model's score equations, or the reason there is none."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationError

from ..._messages import some
from .._types import Array, FitError
from ._newton import Derivatives, newton_iterates


class SeparationError(FitError, PerfectSeparationError):
    """An estimate is infinite. It is caught as statsmodels' own error too."""


@dataclass(frozen=True)
class ScoreEquations:
    """An outcome model's equations, in the coefficients of its whitened design."""

    derivatives: Callable[[Array], Derivatives]
    exog: Array  # (columns, rows)
    whitening: Array
    names: Sequence[str]
    # Whether the linear predictor has no units, as with a log or logit link. Its
    # coefficients can then run off while the fit barely improves.
    unit_free: bool

    @np.errstate(all="ignore")
    def solve(self, start: Array, tolerance: float) -> tuple[Array, Array, int]:
        """Return the params, the inverse information, and the iterations taken."""
        theta, step, negligible = np.linalg.solve(self.whitening.T, start), None, 0.0

        def invert(information: Array) -> Array | None:
            values, vectors = np.linalg.eigh(information)
            if step is None and not values[0] > 1e-11 * values[-1]:
                raise FitError(
                    f"The rows hold no information on {self._involved(vectors[:, 0])}: "
                    "it is constant or collinear among those that are compared."
                )
            if step is not None and not values[0] > 1e-14 * values[-1]:
                self._check_separation(step)
                return None
            return vectors / values @ vectors.T

        for point in newton_iterates(self.derivatives, theta, invert):
            step = point.step
            if point.number == 1:
                negligible = 1e-7 * abs(point.loss) / self.exog.shape[1]
            # A linear predictor with units is measured by its size, or the residuals'.
            size = self.unit_free or np.linalg.norm(point.theta)
            if np.linalg.norm(step) <= tolerance * size or (
                not self.unit_free and point.decrement <= tolerance**2 * abs(point.loss)
            ):
                cov = self.whitening.T @ point.inverse @ self.whitening
                return self.whitening.T @ point.solution, cov, point.number
            if point.decrement < negligible:
                self._check_separation(step)
        raise FitError(
            "The outcome model did not converge. Its link may allow means that the "
            "family does not, as a log link does for a binary outcome, or a predictor "
            "may have extreme values. Try the family's usual link, or fewer terms."
        )

    def _involved(self, direction: Array) -> str:
        """Name the columns that make up a direction of the whitened coefficients."""
        sizes = np.abs(self.whitening.T @ direction) * self.exog.std(axis=1)
        return some(np.array(self.names, object)[sizes >= 0.1 * sizes.max()])

    def _check_separation(self, step: Array) -> None:
        """Raise an error if a step that barely lowers the loss still moves the fit."""
        change = (self.whitening.T @ step) @ self.exog
        if self.unit_free and np.ptp(change) > 0.02:
            raise SeparationError(
                f"Perfect separation: {self._involved(step)} predicts the outcome "
                "exactly in some rows, as a level with no events does, so the estimate "
                "is infinite and the fit cannot converge. Pool levels, or remove the "
                "term."
            )
