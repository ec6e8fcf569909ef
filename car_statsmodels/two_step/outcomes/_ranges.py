"""Sums between rows and the ranges of points that they cover, with no subtraction.

A difference of two running totals loses a small sum that follows a large one. Here
each range is one or two pieces that start from an anchor, and every running total
starts from an anchor too. With two pieces this is a disjoint sparse table.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ...core._types import Array


class Ranges:
    """Each row covers the points from `first` up to `last`, which are (rows,).

    There are `size` points, and `last` is not included.
    """

    def __init__(self, first: Array, last: Array, size: int) -> None:
        self.size, self._pieces = size, list[_Pieces]()
        lengths, longest = last - first, np.zeros(size + 1, np.intp)
        np.maximum.at(longest, first, lengths)
        anchors = first
        # Without delayed entry, the ranges that overlap already share their start.
        if longest.sum() > size:
            anchors = _roundest(first, last)
            self._pieces.append(_Pieces(anchors - 1, anchors - first, -1, size))
        self._pieces.append(_Pieces(anchors, last - anchors, 1, size))

    def sum_by_point(self, values: Array) -> Array:
        """Add up the rows' `values`, (rows,), at each point they cover: (points,)."""
        return np.asarray(sum(piece.sum_by_point(values) for piece in self._pieces))

    def max_by_point(self, values: Array) -> Array:
        """Return the largest of the `values`, (rows,), that cover each point."""
        return np.max([piece.max_by_point(values) for piece in self._pieces], axis=0)

    def sum_by_row(self, values: Array) -> Callable[[slice], Array]:
        """Make a function that sums `values`, (points,), over some rows' ranges."""
        tables = [(piece.running(values), piece.cells) for piece in self._pieces]
        return lambda part: np.asarray(sum(t[cells[part]] for t, cells in tables))


def _roundest(first: Array, last: Array) -> Array:
    """Return the number from `first` to `last` that has the most factors of 2."""
    shift = np.maximum(np.frexp(np.maximum(first - 1, 0) ^ last)[1] - 1, 0)
    return np.where(first > 0, last >> shift << shift, 0)


class _Pieces:
    """One piece a row: `lengths` points from `anchors`, going in one `direction`.

    A table holds a run of cells for each anchor, and a row has the cell where its
    piece ends. Runs of like length form a block, which one call accumulates.
    """

    def __init__(
        self, anchors: Array, lengths: Array, direction: int, size: int
    ) -> None:
        longest, starts = np.zeros((2, size + 1), np.intp)
        np.maximum.at(longest, anchors, lengths)
        classes = np.frexp(longest)[1]
        # Cell 0 is for empty pieces. It stands for the spare point `size`.
        points, filled = [np.array([size])], 1
        self.size, self._blocks = size, list[tuple[slice, int]]()
        for class_ in np.unique(classes[longest > 0]):
            runs = np.flatnonzero(classes == class_)
            steps = np.arange(longest[runs].max())
            covered = runs[:, None] + direction * steps
            points.append(np.where(steps < longest[runs, None], covered, size).ravel())
            starts[runs] = filled + len(steps) * np.arange(len(runs))
            self._blocks.append((slice(filled, filled + covered.size), len(steps)))
            filled += covered.size
        self.points = np.concatenate(points)
        self.cells = np.where(lengths > 0, starts[anchors] + lengths - 1, 0)

    def _runs(self, table: Array) -> Iterator[Array]:
        """Yield a view of each block of a table, as (runs, cells)."""
        return (table[cells].reshape(-1, width) for cells, width in self._blocks)

    def sum_by_point(self, values: Array) -> Array:
        """Add up the rows' `values`, (rows,), at each point of their pieces."""
        table = np.bincount(self.cells, values, len(self.points))
        for runs in self._runs(table):
            runs[:, ::-1] = runs[:, ::-1].cumsum(axis=1)
        return np.bincount(self.points, table, self.size + 1)[:-1]

    def max_by_point(self, values: Array) -> Array:
        """Return the largest of the `values`, (rows,), whose piece has each point."""
        table = np.full(len(self.points), -np.inf)
        np.maximum.at(table, self.cells, values)
        for runs in self._runs(table):
            runs[:, ::-1] = np.maximum.accumulate(runs[:, ::-1], axis=1)
        largest = np.full(self.size + 1, -np.inf)
        np.maximum.at(largest, self.points, table)
        return largest[:-1]

    def running(self, values: Array) -> Array:
        """Return the table of totals of `values`, (points,), from each anchor."""
        table = np.append(values, 0.0)[self.points]
        for runs in self._runs(table):
            runs[:] = runs.cumsum(axis=1)
        return table
