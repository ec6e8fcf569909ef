"""Newton's method for an outcome model, which tells separation from other failures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationError

from ..._messages import some
from .._types import Array, FitError

# The loss, the score and the information, at coefficients of the whitened design.
Derivatives = tuple[float, Array, Array]
_MOST_ITERATIONS = 100


class SeparationError(FitError, PerfectSeparationError):
    """Caught as statsmodels' own error too."""


@dataclass(frozen=True)
class Problem:
    derivatives: Callable[[Array], Derivatives]
    exog: Array  # one row a column
    whitening: Array
    names: Sequence[str]
    # Whether the linear predictor has no units, as with a log or logit link. Its
    # coefficients can then run off while the fit barely improves.
    unit_free: bool

    # Trial steps may overflow. The line search rejects them.
    @np.errstate(all="ignore")
    def solve(self, start: Array, tolerance: float) -> tuple[Array, Array, int]:
        """The params, the inverse information, and the iterations it took."""
        theta = np.linalg.solve(self.whitening.T, start)
        loss, score, information = self.derivatives(theta)
        negligible, step = 1e-7 * abs(loss) / self.exog.shape[1], np.zeros(len(theta))
        for iteration in range(1, _MOST_ITERATIONS + 1):
            if not (np.isfinite(loss) and np.isfinite(information).all()):
                break
            values, vectors = np.linalg.eigh(information)
            if not values[0] > 1e-14 * values[-1] or (
                iteration == 1 and values[0] < 1e-11 * values[-1]
            ):
                if iteration == 1:
                    raise FitError(
                        "The rows hold no information on "
                        f"{self._involved(vectors[:, 0])}: it is constant or collinear "
                        "among those that are compared."
                    )
                self._check_separation(step)
                break
            inverse = vectors / values @ vectors.T
            step = inverse @ score
            # A linear predictor with units is measured by its size, or the residuals'.
            settled = np.linalg.norm(step) <= tolerance * (
                self.unit_free or np.linalg.norm(theta)
            )
            if settled or (
                not self.unit_free and score @ step <= tolerance**2 * abs(loss)
            ):
                cov = self.whitening.T @ inverse @ self.whitening
                return self.whitening.T @ (theta + step), cov, iteration
            if score @ step < negligible:
                self._check_separation(step)
            for length in 0.5 ** np.arange(40):
                trial = self.derivatives(theta + length * step)
                # So near the minimum the fall in the loss is lost in rounding.
                if trial[0] <= loss + 1e-11 * abs(loss):
                    break
            else:
                break
            theta, (loss, score, information) = theta + length * step, trial
        raise FitError(
            "The outcome model did not converge. Its link may allow means that the "
            "family does not, as a log link does for a binary outcome, or a predictor "
            "may have extreme values. Try the family's usual link, or fewer terms."
        )

    def _involved(self, direction: Array) -> str:
        sizes = np.abs(self.whitening.T @ direction) * self.exog.std(axis=1)
        return some(np.array(self.names, object)[sizes >= 0.1 * sizes.max()])

    def _check_separation(self, step: Array) -> None:
        change = (self.whitening.T @ step) @ self.exog
        if self.unit_free and np.ptp(change) > 0.02:
            raise SeparationError(
                f"Perfect separation: {self._involved(step)} predicts the outcome "
                "exactly in some rows, as a level with no events does, so the estimate "
                "is infinite and the fit cannot converge. Pool levels, or remove the "
                "term."
            )
