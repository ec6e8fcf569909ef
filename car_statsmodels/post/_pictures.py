"""What an analysis hands to the plots and checks that every model has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core._types import Array
from ..inputs._amounts import as_amount, as_divisor
from ..inputs._confounder import Axis
from ..inputs.formulas._factor import Factor
from ..inputs.tables._categories import Categories


def is_skewed(values: Array) -> bool:
    """Tell whether positive values have so long a tail that they need a log axis."""
    low, median, high = np.quantile(values, [0.01, 0.5, 0.99])
    has_tail = high - median > 2 * (median - low) and high > 5 * low
    return bool(values.min() > 0 and (has_tail or values.max() > 20 * median))


def needs_log_axis(axis: Axis, values: Array | None) -> bool:
    """Tell whether a confounder is skewed. Without its rows that is not known."""
    return axis.kind == "number" and values is not None and is_skewed(values)


def spaced_on_logs(at: Array, values: Array) -> Array:
    """Space a grid evenly on a log axis, which a few tiny `values` must not stretch."""
    return np.geomspace(max(at[0], np.quantile(values, 0.005) / 2), at[-1], len(at))


class Band(NamedTuple):
    """One variable's distortion along one confounder."""

    name: str
    axis: Axis
    at: Array
    additive: bool
    linear: Array  # the distortion if it adds, or else its log
    half: Array  # the half-width of its band, on that scale
    # While the rows are at hand: the confounder in them, and their weights.
    rows: tuple[Array, Array] | None
    undetected: Array | None = None  # marks those rows that are under the limit
    confounder: Factor | None = None  # its expression, if that is known
    stated_value: float | None = None  # about where it is 1 or 0, if not on average

    @property
    def division(self) -> Array | None:
        """The distortion that the usual ratio assumes, if there is such a ratio."""
        if self.rows is None or self.additive:
            return None
        values, weights = self.rows
        amount = as_amount(
            self.confounder, self.axis, np.r_[values, self.at], len(values)
        )
        if amount is None:
            return None
        distortion = np.exp(np.interp(values, self.at, self.linear))
        in_rows, on_grid = np.split(as_divisor(amount, [distortion]), [len(values)])
        if self.stated_value is not None:
            return on_grid / np.interp(self.stated_value, self.at, on_grid)
        return on_grid / np.average(in_rows, weights=weights)

    @property
    def log_grid(self) -> Array | None:
        """Values that are evenly spaced on a log axis, if the confounder needs one."""
        if self.rows is None or not needs_log_axis(self.axis, self.rows[0]):
            return None
        return spaced_on_logs(self.at, self.rows[0])

    @property
    def curves(self) -> Array:
        """The estimate, and the lower and upper bounds."""
        linear = self.linear + np.outer([0, -1, 1], self.half)
        return linear if self.additive else np.exp(linear)


def band_table(found: list[Band], index: pd.Index, bands: bool) -> pd.DataFrame:
    """One column a variable, under estimate, lower and upper if `bands`."""
    curves = np.array([band.curves for band in found]).reshape(
        len(found), 3, len(index)
    )
    names = [band.name for band in found]
    tables = {
        part: pd.DataFrame(curves[:, p].T, index, names)
        for p, part in enumerate(("estimate", "lower", "upper"))
    }
    return pd.concat(tables, axis=1) if bands else tables["estimate"]


class AdjustedRows(NamedTuple):
    """A fit's rows with the distortions divided out."""

    labels: pd.Index
    weights: Array
    axis: Axis  # of the first confounder
    confounder: Array
    variables: dict[str, Array]  # the distorted ones, a distorted response last
    additive: set[str]
    covariates: Array  # undistorted, one row each
    # For each distorted predictor, the terms of the fit that read only it.
    parts: dict[str, Array]
    scale: str  # what the next two are in
    fitted: Array
    resid: Array
    precision: Array | None  # of working residuals; none for least squares
    undetected: Mapping[str, Array] = {}  # by variable, the rows under its limit
    # For those variables, one point in each such row, which keeps their spread.
    dispersed: Mapping[str, Array] = {}
    # By censored variable, the expected and the actual normal scores of detected rows.
    scores: Mapping[str, tuple[Array, Array]] = {}
    # The first confounder of each variable whose own is not `confounder`.
    other_confounders: Mapping[str, Array] = {}
    # Each row's group, if only whole groups have an influence, as in a mixed model.
    groups: Categories | None = None
