"""Access to rows, in memory or in partitions, grouped by bin."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from ._covariance import SamplingUnits
from ._types import Array, FitError

T = TypeVar("T")

# Rows handled at a time: temporaries of this length stay in the processor's cache.
# It is no power of 2, which would map a matrix's rows to the same lines of that cache.
CHUNK = 8000
_SORTED_PIECE = 2**16
# A fit makes several passes in bin order. Up to this size, a sorted copy serves them.
_MOST_CELLS_KEPT = 10_000_000


def chunks(nobs: int, size: int | None = None) -> Iterator[slice]:
    size = size or CHUNK
    return (slice(start, start + size) for start in range(0, nobs, size))


def short_chunks(nobs: int) -> Iterator[slice]:
    """Cut the rows into slices, for work that has many temporaries a row."""
    return chunks(nobs, CHUNK // 2)


@dataclass(frozen=True)
class Grid:
    """Cells ``[left, right)`` of the confounder, the last closed: bins unmerged."""

    edges: Array
    # Set for equal widths, where arithmetic replaces the search.
    step: float | None = None

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    def locate(self, confounder: Array) -> Array:
        """Return each value's cell; values outside the edges go to the end cells."""
        # NumPy sorts 16-bit integers by radix, in linear time.
        cells = np.empty(len(confounder), np.uint16 if self.size < 2**16 else np.intp)
        for part in chunks(len(confounder)):
            if self.step is None:
                cells[part] = self.edges[1:-1].searchsorted(confounder[part], "right")
            else:
                position = (confounder[part] - self.edges[1]) / self.step + 1
                cells[part] = position.clip(0, self.size - 1, out=position)
        return cells


class Slab(NamedTuple):
    """A copy of consecutive rows in bin order, which its user may overwrite."""

    rows: Array
    values: Array
    weights: Array | None
    bins: Array
    sizes: Array

    @property
    def starts(self) -> Array:
        return self.sizes.cumsum() - self.sizes

    def segments(self) -> Iterator[tuple[int, slice]]:
        """Return each bin that is present, and where its rows are."""
        start = 0
        for j, size in zip(self.bins.tolist(), self.sizes.tolist()):
            yield j, slice(start, start + size)
            start += size

    def with_magnitudes(self, columns: tuple[int, ...]) -> Array:
        """Return the values, then the absolute values of `columns`."""
        if not columns:
            return self.values
        return np.hstack([self.values, np.abs(self.values[:, columns])])

    def spread(self, per_bin: Array) -> Array:
        """Repeat each bin's entry for its rows."""
        return per_bin[self.bins].repeat(self.sizes, axis=0)


class Rows(Protocol):
    """All the rows, however they are stored."""

    @property
    def nobs(self) -> int: ...

    @property
    def weighted(self) -> bool: ...

    def total(self, summarize: Callable[[Block], T]) -> T:
        """Add up the summaries of all blocks."""

    def span(self, most_values: int) -> Span: ...

    def weight_sums(self) -> Array: ...


class Block:
    """Rows held in memory. It remembers their order between passes over a grid."""

    def __init__(
        self,
        values: Array,
        k: int,
        weights: Array | None = None,
        sampling: SamplingUnits | None = None,
        extent: tuple[float, float] | None = None,
    ) -> None:
        """`extent` is the confounder's range, if it is known."""
        self.extent = extent
        self.values = values
        self.k = k
        self.weights = weights
        self.sampling = sampling
        self._grid: Grid | None = None
        self._order: Array | None = None

    @property
    def nobs(self) -> int:
        return len(self.values)

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    @property
    def confounder(self) -> Array:
        return self.values[:, self.k]

    @property
    def unit_weights(self) -> Array:
        """Weights of mean 1."""
        if self.weights is None:
            return np.ones(self.nobs)
        return self.weights / self.weights.mean()

    def total(self, summarize: Callable[[Block], T]) -> T:
        return summarize(self)

    def span(self, most_values: int) -> Span:
        """Find the confounder's range, and its distinct values if they are few."""
        low, high = self.extent or (np.inf, -np.inf)
        for part in () if self.extent else chunks(self.nobs):
            confounder = self.confounder[part].copy()
            low, high = min(low, confounder.min()), max(high, confounder.max())
        # The first rows settle it for nearly any continuous confounder.
        if len(set(self.confounder[: 2 * most_values + 2].tolist())) > most_values:
            return Span(low, high, None)
        return Span(low, high, np.unique(self.confounder)).limited(most_values)

    def weight_sums(self) -> Array:
        """Return the sum of the weights, and of their squares."""
        if self.weights is None:
            return np.full(2, float(self.nobs))
        return np.array([self.weights.sum(), self.weights @ self.weights])

    def resampled(self, times: Array) -> Block:
        """Return the rows that were drawn, with their repeats as weights.

        A bin of eight rows may hold four distinct ones, and would be fitted
        exactly if repeats counted towards its size.
        """
        rows = times.nonzero()[0]
        if len(rows) <= self.k + 1:
            raise FitError("The resample has too few distinct rows.")
        weights = (self.unit_weights * times)[rows]
        return Block(self.values.take(rows, axis=0), self.k, weights)

    def counts(self, grid: Grid) -> Array:
        """Return the number of rows in each cell."""
        if grid is not self._grid:
            self._grid, self._order = grid, None
            self._cells = grid.locate(self.confounder)
            self._counts = np.zeros(grid.size, np.intp)
            for part in chunks(self.nobs, _SORTED_PIECE):
                self._counts += np.bincount(self._cells[part], minlength=grid.size)
        return self._counts

    def _sort(self) -> Array:
        """Return the rows' order by cell, which keeps ties as they come."""
        if self.nobs <= _SORTED_PIECE:
            return self._cells.argsort(kind="stable")
        # Turning a sparse matrix from rows to columns is a counting sort, in C.
        index_type = np.int32 if self.nobs < 2**31 - 1 else np.intp
        row_starts = np.arange(self.nobs + 1, dtype=index_type)
        entries = np.ones(self.nobs, bool), self._cells, row_starts
        return sparse.csr_array(entries, (self.nobs, len(self._counts))).tocsc().indices

    def slabs(self, grid: Grid, starts: Array) -> Iterator[Slab]:
        """Walk through the bins that begin at the cells `starts`."""
        bounds = np.zeros(len(starts) + 1, np.intp)
        np.add.reduceat(self.counts(grid), starts).cumsum(out=bounds[1:])
        if self._order is None:
            self._order = self._sort()
            is_kept = self.values.size <= _MOST_CELLS_KEPT
            self._ordered = self.values.take(self._order, axis=0) if is_kept else None
        for part in chunks(self.nobs):
            rows = self._order[part]
            cuts = np.minimum(np.maximum(bounds, part.start), part.stop)
            sizes = cuts[1:] - cuts[:-1]
            present = sizes.nonzero()[0]
            weights = None if self.weights is None else self.weights.take(rows)
            if self._ordered is None:
                values = self.values.take(rows, axis=0)
            else:
                values = self._ordered[part].copy()
            yield Slab(rows, values, weights, present, sizes[present])


@dataclass(frozen=True)
class Span:
    """The confounder's range, and its distinct values while there are few."""

    low: float
    high: float
    distinct: Array | None

    def __add__(self, other: Span) -> Span:
        distinct = None
        if self.distinct is not None and other.distinct is not None:
            distinct = np.union1d(self.distinct, other.distinct)
        return Span(min(self.low, other.low), max(self.high, other.high), distinct)

    def limited(self, most_values: int) -> Span:
        few = self.distinct is not None and len(self.distinct) <= most_values
        return self if few else Span(self.low, self.high, None)
