"""Per-bin moments that add: over partitions, and over neighbouring bins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core._rows import Block
from ...core._types import Array
from ._bins import Bins


def outer(vectors: Array) -> Array:
    """Return each row's outer product with itself: (n, p) becomes (n, p, p)."""
    return vectors[:, :, None] * vectors[:, None, :]


@dataclass(frozen=True)
class Moments:
    """One entry a bin: rows, total weight, means, and centred cross-products."""

    count: Array  # (bins,)
    weight: Array  # (bins,)
    mean: Array  # (bins, columns)
    cross: Array  # (bins, columns, columns)

    def __getitem__(self, bins: slice | Array) -> Moments:
        return Moments(
            self.count[bins], self.weight[bins], self.mean[bins], self.cross[bins]
        )

    def __add__(self, other: Moments) -> Moments:
        """Combine the moments of two sets of rows in the same bins."""
        weight = self.weight + other.weight
        share = other.weight / np.where(weight > 0, weight, 1)
        gap = other.mean - self.mean
        between = (self.weight * share)[:, None, None] * outer(gap)
        return Moments(
            self.count + other.count,
            weight,
            self.mean + share[:, None] * gap,
            self.cross + other.cross + between,
        )

    def merged(self, starts: Array) -> Moments:
        """Pool the runs of bins that begin at `starts`."""
        run = starts.searchsorted(np.arange(len(self.count)), "right") - 1
        weight = np.add.reduceat(self.weight, starts)
        # Offsets from the run's first mean keep a constant column exactly constant.
        gap = self.mean - self.mean[starts][run]
        shift = np.add.reduceat(self.weight[:, None] * gap, starts) / weight[:, None]
        between = self.weight[:, None, None] * outer(gap - shift[run])
        return Moments(
            np.add.reduceat(self.count, starts),
            weight,
            self.mean[starts] + shift,
            np.add.reduceat(self.cross + between, starts),
        )

    def pooled(self) -> Moments:
        """Pool all the bins into one."""
        return self.merged(np.zeros(1, np.intp))


def bin_moments(
    block: Block, bins: Bins, magnitudes: tuple[int, ...] = (), spare: int | None = None
) -> Moments:
    """Sum each bin's moments of the columns, then of the absolute `magnitudes`.

    A `spare` column is constant. Ones in its place make one product give the sums too.
    """
    width = block.values.shape[1] + len(magnitudes)
    count = np.zeros(bins.size, np.intp)
    weight = np.zeros(bins.size)
    origin = np.zeros((bins.size, width))
    sums = np.zeros((bins.size, width))
    cross = np.zeros((bins.size, width, width))
    for slab in block.slabs(bins.grid, bins.starts):
        values = slab.with_magnitudes(magnitudes)
        # Products are taken about one of the bin's own rows, so that data far
        # from zero lose no digits.
        first_rows = slab.starts
        new = count[slab.bins] == 0
        origin[slab.bins[new]] = values[first_rows[new]]
        values -= slab.spread(origin)
        count[slab.bins] += slab.sizes
        if slab.weights is None:
            # For narrow matrices BLAS multiplies two arrays faster than one by itself.
            weighted = values.copy()
            weight[slab.bins] += slab.sizes
        else:
            weighted = values * slab.weights[:, None]
            weight[slab.bins] += np.add.reduceat(slab.weights, first_rows)
        if spare is None:
            sums[slab.bins] += np.add.reduceat(weighted, first_rows)
        else:
            values[:, spare] = 1.0
        parts = map(slice, first_rows.tolist(), (first_rows + slab.sizes).tolist())
        cross[slab.bins] += [weighted[part].T.dot(values[part]) for part in parts]
    if spare is not None:
        sums, cross[:, :, spare] = cross[:, :, spare].copy(), 0.0
    shift = sums / np.where(weight > 0, weight, 1)[:, None]
    cross -= weight[:, None, None] * outer(shift)
    return Moments(count, weight, origin + shift, cross)
