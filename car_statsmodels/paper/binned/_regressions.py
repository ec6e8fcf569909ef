"""Least squares in every bin at once, from its moments: equation (9)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._messages import confounder_as_predictor
from ...core._types import Array, FitError, Layout
from ...core._whitening import CollinearError
from ._moments import Moments, outer

# A column is collinear when the others leave less than this share of its
# variance. Cross-products hold about 16 digits, so four of them then remain.
COLLINEAR = 1e-12


@dataclass(frozen=True)
class Regressions:
    """One regression a bin.

    They are solved in working columns: the design, confounder and response less
    `centre`, with 1 in place of the layout's pivot. The regressors are the
    design and the confounder, whose entries are zero where no trend is fitted.
    """

    centre: Array  # (bins, k + 2)
    whitening: Array  # (bins, k + 1, k + 1): makes the working regressors orthonormal
    coefficients: Array  # (bins, k + 1): of the working regressors
    to_design: Array  # (bins, k, k + 1): from working coefficients to the design's
    bin_params: Array  # (bins, k)
    rss: Array
    df_resid: Array

    @cached_property
    def reach(self) -> Array:
        """The (bins, k, k + 1) maps from a row's whitened regressors to ``G^-1 x``."""
        return self.to_design @ self.whitening.transpose(0, 2, 1)

    @cached_property
    def gram_inverse(self) -> Array:
        """The design's block of each bin's inverse Gram matrix."""
        return self.reach @ self.reach.transpose(0, 2, 1)

    @property
    def unit_variances(self) -> Array:
        """The (bins, k) variances of `bin_params`, were the error variance 1."""
        return self.gram_inverse.diagonal(axis1=1, axis2=2).copy()


class Sweep:
    """The sweep operator on each bin's Gram matrix, scaled to a unit diagonal.

    Sweeping the design gives the plain fit and each column's independence of
    the others. One more sweep, of the confounder, gives the detrended fit.
    """

    def __init__(self, moments: Moments, layout: Layout) -> None:
        self.moments, self.layout = moments, layout
        self.centre, gram = _working_gram(moments, layout)
        diagonal = gram.diagonal(axis1=1, axis2=2)
        # Variation in the last digits of a column's values is rounding.
        varies = diagonal > 1e-28 * moments.weight[:, None] * self.centre**2
        self.scale = np.sqrt(np.where(varies, diagonal, 1.0))
        self.table = gram * outer(varies / self.scale)
        self.whitening = np.zeros((len(gram), layout.k + 1, layout.k + 1))
        swept = varies[:, : layout.k].T.copy()
        for c in range(layout.k):
            if c == layout.pivot:
                # The other columns are centred, so sweeping the ones leaves them alone.
                self.whitening[:, c, c] = swept[c]
                self.table[:, c, c] *= -1
            else:
                swept[c] = _sweep(self.table, self.whitening, c)
        inflation = -self.table.diagonal(axis1=1, axis2=2)[:, : layout.k]
        # 1 - R^2 of each design column on the others; 0 where it is redundant.
        self.independence = swept.T / np.maximum(inflation, 1.0)

    @cached_property
    def _to_design(self) -> tuple[Array, Array | float]:
        """The map from working coefficients to the design's, and what to add after."""
        layout, k = self.layout, self.layout.k
        matrix = np.zeros((len(self.centre), k, k + 1))
        matrix.reshape(len(matrix), -1)[:, :: k + 2] = 1.0
        if layout.constant is None:
            return matrix, 0.0
        intercept = -self.centre[:, :k]
        intercept[:, layout.pivot] = 1.0
        matrix[:, :, layout.pivot] = 0.0
        matrix[:, :, :k] += layout.constant[:, None] * intercept[:, None, :]
        return matrix, self.centre[:, -1:] * layout.constant

    def solve(self, detrend: bool) -> Regressions:
        """Read off each bin's regression, with the confounder in it if `detrend`."""
        layout, k, count = self.layout, self.layout.k, self.moments.count
        table, whitening = self.table, self.whitening
        trend = np.zeros(len(count), bool)
        if detrend:
            table, whitening = table.copy(), whitening.copy()
            trend = _sweep(table, whitening, layout.confounder, allowed=count > k + 1)
        unscale = 1 / self.scale[:, : k + 1]
        unscale[:, k] *= trend
        response_scale = self.scale[:, layout.response]
        coefficients = table[:, : k + 1, -1] * unscale * response_scale[:, None]

        to_design, level = self._to_design
        return Regressions(
            centre=self.centre,
            whitening=whitening * unscale[:, None, :],
            coefficients=coefficients,
            to_design=to_design,
            bin_params=(to_design @ coefficients[:, :, None])[:, :, 0] + level,
            rss=np.maximum(table[:, -1, -1], 0.0) * response_scale**2,
            df_resid=count - k - trend,
        )


def _working_gram(moments: Moments, layout: Layout) -> tuple[Array, Array]:
    """Return the working columns' centres, (bins, k + 2), and their Gram matrices."""
    width = layout.k + 2
    centre = moments.mean[:, :width].copy()
    gram = moments.cross[:, :width, :width].copy()
    pivot = layout.pivot
    if pivot is None:
        # With no constant to absorb the means, only the confounder is centred.
        means = centre.copy()
        means[:, layout.confounder] = 0.0
        return centre - means, gram + moments.weight[:, None, None] * outer(means)
    centre[:, pivot] = gram[:, pivot, :] = gram[:, :, pivot] = 0.0
    gram[:, pivot, pivot] = moments.weight
    return centre, gram


def _sweep(
    table: Array, whitening: Array, column: int, allowed: Array | bool = True
) -> Array:
    """Sweep `column` in place, in the bins where it is not collinear. Say which.

    The column's residual on those before it, at unit length, goes into `whitening`.
    """
    entries = table[:, column].copy()
    swept = (entries[:, column] > COLLINEAR) & allowed
    reciprocal = swept / np.maximum(entries[:, column], COLLINEAR)
    ratios = entries * reciprocal[:, None]
    table -= ratios[:, :, None] * entries[:, None, :]
    entries[:, column] = -1.0
    root = reciprocal[:, None] ** 0.5
    whitening[:, column, : column + 1] = entries[:, : column + 1] * -root
    ratios[:, column] = -reciprocal
    table[:, column, :] = table[:, :, column] = ratios
    return swept


def check_design(pooled: Moments, layout: Layout) -> Sweep:
    """Refuse collinear predictors, and the confounder among them or as response."""
    names, k = layout.names, layout.k
    overflowed = np.flatnonzero(~np.isfinite(pooled.cross[0].diagonal()))
    if len(overflowed):
        raise FitError(f"{names[overflowed[0]]!r} is too large to square. Rescale it.")
    sweep = Sweep(pooled, layout)
    redundant = np.flatnonzero(sweep.independence[0] <= COLLINEAR)
    if len(redundant):
        raise _collinear_error(sweep, redundant)
    table = sweep.table[0]
    if layout.levels is None and table[k, k] <= COLLINEAR:
        used = [names[r] for r in np.flatnonzero(np.abs(table[:k, k]) > 1e-5)]
        raise FitError(confounder_as_predictor(names[k], used))
    spread = pooled.cross[0, k : k + 2, k : k + 2]
    if spread[1, 1] <= 0:
        raise FitError(f"The response {names[k + 1]!r} is constant.")
    correlation = spread[0, 1] / np.sqrt(spread.diagonal()).prod()
    if layout.levels is None and 1 - correlation**2 <= COLLINEAR:
        raise FitError(
            f"The confounder {names[k]!r} is also the response {names[k + 1]!r}. "
            "Holding it fixed leaves nothing to explain: choose another confounder."
        )
    return sweep


def _collinear_error(sweep: Sweep, redundant: Array) -> CollinearError:
    """Name the predictors that are constant, or else those that are collinear."""
    layout = sweep.layout
    gram = _working_gram(sweep.moments, layout)[1][0] / outer(sweep.scale)[0]
    if flat := [layout.names[r] for r in redundant if gram[r, r] < 0.5]:
        return CollinearError(
            f"Predictors that are constant in the rows used: "
            f"{', '.join(map(repr, flat))}. They are collinear with the intercept, or "
            "all zero. Remove them.",
            flat,
        )
    values, vectors = np.linalg.eigh(gram[: layout.k, : layout.k])
    null = vectors[:, values <= max(values[0], 10 * COLLINEAR)]
    involved = [
        layout.names[r] for r in np.flatnonzero(np.abs(null).max(axis=1) > 1e-5)
    ]
    return CollinearError(
        f"The predictors {', '.join(map(repr, involved))} are collinear: one is a "
        "linear combination of the others. Remove one of them.",
        involved,
    )
