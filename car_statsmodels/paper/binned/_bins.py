"""Where the bins lie: the grid, and the merging of sparse cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core._dependence import repeats_in_cells
from ...core._rows import Block, Grid, Rows, Span
from ...core._types import Array, FitError, Layout, Options

# A confounder with at most this many values always has one bin for each.
FEW_VALUES = 10
# The automatic number of bins grows as this power of the rows.
BIN_RATE = 0.55


@dataclass(frozen=True)
class Bins:
    """Runs of neighbouring cells: bin ``j`` begins at cell ``starts[j]``."""

    grid: Grid
    starts: Array
    by_value: bool = False

    @property
    def size(self) -> int:
        return len(self.starts)

    @property
    def edges(self) -> Array:
        return np.append(self.grid.edges[self.starts], self.grid.edges[-1])

    def locate(self, confounder: Array) -> Array:
        """Return the bin of each value of the confounder."""
        return self.starts.searchsorted(self.grid.locate(confounder), "right") - 1


ONE_BIN = Bins(Grid(np.array([-np.inf, np.inf])), np.zeros(1, np.intp))


def barely_adjust(bins: Bins, count: Array) -> bool:
    """Say whether merging has left few bins, or one of them holds most of the rows."""
    asked, kept = bins.grid.size, bins.size
    crowded = count.max() > 0.8 * count.sum() and not bins.by_value
    return bool((kept < 5 and 2 * kept <= asked) or (crowded and asked >= 5))


def checked_span(rows: Rows, layout: Layout, most_values: int = 0) -> Span:
    """Return the confounder's range, and refuse a constant confounder."""
    span = rows.span(most_values)
    if span.low == span.high:
        raise FitError(
            f"The confounder {layout.names[layout.confounder]!r} is constant, so "
            "there is no distortion to adjust for. Use OLS, or another confounder."
        )
    return span


def count_repeats(rows: Rows, layout: Layout) -> int:
    """Return how many rows of a bin count as one: 1 unless a cluster's are copies.

    A bin of eight rows from two people is fitted exactly, or nearly, and its
    coefficients are then wild.
    """
    if not isinstance(rows, Block) or rows.sampling is None:
        return 1
    cells = rows.confounder
    if layout.levels is None:
        span = checked_span(rows, layout)
        grid = equal_width(span.low, span.high, automatic_count(rows, layout.k))
        cells = grid.locate(rows.confounder)
    variables = rows.values[:, layout.variables[:-1] or layout.variables]
    return repeats_in_cells(variables, rows.confounder, cells, rows.sampling)


def automatic_count(rows: Rows, k: int, repeats: int = 1) -> int:
    """Choose a number of bins that meets the paper's rate conditions (section 3).

    Unequal weights make rows count for less, by Kish's effective sample size.
    """
    nobs = rows.nobs
    if rows.weighted:
        total, squares = rows.weight_sums()
        nobs = round(total**2 / squares)
    nobs //= repeats
    return max(1, min(round(0.7 * nobs**BIN_RATE), nobs // (3 * k)))


def equal_width(low: float, high: float, count: int) -> Grid:
    """Divide the range from `low` to `high` into `count` cells of equal width."""
    step = (high - low) / count
    edges = low + step * np.arange(count + 1)
    # Recorded values often lie exactly on an edge. Lowering the edges by a hair
    # keeps rounding, and so the choice of units, from deciding their bin.
    edges -= 1e-9 * step + 1e-15 * max(abs(low), abs(high))
    edges[0], edges[-1] = low, high
    return Grid(edges, step if count > 1 else None)


def merge_sparse(counts: Array, min_size: int) -> Array:
    """Join cells from left to right until each bin has `min_size` rows.

    Return the first cell of each bin.
    """
    starts, held = [0], 0
    for cell, count in enumerate(counts.tolist(), 1):
        held += count
        if held >= min_size:
            starts.append(cell)
            held = 0
    # The last start opens a bin that never filled: its rows join the one before.
    return np.array(starts[:-1] or [0])


def choose_bins(
    rows: Rows,
    layout: Layout,
    options: Options,
    count: Callable[[Grid], Array],
    repeats: int = 1,
) -> Bins:
    """Make the bins that `options` ask for, each with rows enough to regress.

    `count` gives the rows in each cell of a grid, and `repeats` of them count as one.
    """
    if layout.levels is not None:
        return _category_bins(rows, layout, layout.levels, options, count)
    grid, by_value = _numeric_grid(rows, layout, options, repeats)
    has_trend = options.method == "detrended" and not by_value
    k = layout.k + 1 if has_trend else layout.k
    min_size = options.min_bin_size or repeats * max(2 * k, k + 4)
    return Bins(grid, merge_sparse(count(grid), min_size), by_value)


def _numeric_grid(
    rows: Rows, layout: Layout, options: Options, repeats: int
) -> tuple[Grid, bool]:
    """Lay cells over a numeric confounder, and say whether each is one value."""
    bins = options.bins
    if isinstance(bins, np.ndarray):
        span = checked_span(rows, layout)
        if span.low < bins[0] or span.high > bins[-1]:
            raise FitError(
                f"The edges in bins= run from {bins[0]:.12g} to {bins[-1]:.12g} and do "
                f"not cover the confounder {layout.names[layout.confounder]!r}, which "
                f"runs from {span.low:.12g} to {span.high:.12g}. Widen the outer edges."
            )
        # Finite outer edges that cover the data give every bin a midpoint.
        finite = bins[np.isfinite(bins)]
        low, high = finite.min(initial=span.low), finite.max(initial=span.high)
        return Grid(np.clip(bins, low, high)), False

    count = bins or automatic_count(rows, layout.k, repeats)
    most_values = 0 if bins else max(count, FEW_VALUES)
    span = checked_span(rows, layout, most_values)
    if span.distinct is not None and len(span.distinct) <= most_values:
        between = (span.distinct[:-1] + span.distinct[1:]) / 2
        return Grid(np.r_[span.low, between, span.high]), True
    if options.binning == "quantile":
        assert isinstance(rows, Block)
        ordered = np.sort(rows.confounder)
        lefts = np.unique(ordered[np.arange(count) * rows.nobs // count])
        return Grid(np.append(lefts, span.high)), False
    return equal_width(span.low, span.high, count), False


def _category_bins(
    rows: Rows,
    layout: Layout,
    levels: tuple[str, ...],
    options: Options,
    count: Callable[[Grid], Array],
) -> Bins:
    """Make one bin a category, and refuse categories with too few rows."""
    checked_span(rows, layout)
    grid = Grid(np.arange(len(levels) + 1) - 0.5, 1.0)
    counts = count(grid)
    needed = options.min_bin_size or layout.k + 1
    small = np.flatnonzero((counts > 0) & (counts < needed))
    if len(small):
        shown = ", ".join(f"{levels[j]!r} ({counts[j]})" for j in small[:5])
        more = f" and {len(small) - 5} more" if len(small) > 5 else ""
        raise FitError(
            f"Each category of the confounder {layout.names[layout.confounder]!r} "
            f"needs at least {needed} rows. These have too few: {shown}{more}. Pool "
            "or exclude them. If the confounder is a number or a date, convert it."
        )
    # A resample can lack whole categories; their empty cells join a neighbour.
    return Bins(grid, merge_sparse(counts, 1), by_value=True)
