"""Filled-in detection limits, which the paper's model would take as measurements.

A filled value does not move with the confounder, so it breaks the model. The search
reads a count of each variable's lowest values. Those add over Dask's partitions.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._messages import some
from ...core._rows import Block, Rows
from ...two_step.limits._filled_values import Ties, has_ties, marked_fills
from ..inputs._sample import PaperSchema

# The share of filled rows that is refused, where the distortion multiplies and where it
# adds. At 2,000 rows, each biases a slope by about half a standard error or less.
_MOST_FILLED = {False: 0.25, True: 0.1}
_MOST_VALUES = 5000  # the distinct values that are counted


@dataclass(frozen=True)
class _Lowest:
    """The lowest distinct values of each variable, with their counts."""

    by_variable: list[Ties]

    def __add__(self, other: _Lowest) -> _Lowest:
        merged = []
        for both in zip(self.by_variable, other.by_variable):
            values, counts = map(np.concatenate, zip(*both))
            values, places = np.unique(values, return_inverse=True)
            merged.append(Ties(values, np.bincount(places, counts, len(values))))
        return _Lowest([ties.where(slice(_MOST_VALUES)) for ties in merged])


def _lowest(block: Block, columns: list[int]) -> _Lowest:
    """Count the lowest values in some columns. One that has no ties is passed over."""
    tied = (x if has_ties(x) else x[:0] for x in (block.values[:, c] for c in columns))
    counted = (Ties(*np.unique(values, return_counts=True)) for values in tied)
    return _Lowest([ties.where(slice(_MOST_VALUES)) for ties in counted])


def refuse_many_fills(rows: Rows, schema: PaperSchema) -> None:
    """Refuse a distorted variable of which many values were filled in."""
    layout = schema.layout
    lowest = rows.total(partial(_lowest, columns=list(layout.variables)))
    for column, (values, counts) in zip(layout.variables, lowest.by_variable):
        if not len(values):
            continue
        counts[-1] += rows.nobs - counts.sum()  # which stands for all higher values
        additive = column in layout.additive
        filled = marked_fills(Ties(values, counts), additive)
        if (share := counts[filled].sum() / rows.nobs) >= _MOST_FILLED[additive]:
            raise ValueError(
                f"{share:.0%} of the values of {layout.names[column]!r} are tied at "
                f"{some(float(f'{x:.4g}') for x in values[filled])}, as when a "
                "detection limit is filled in. The paper's model would take them as "
                "measured, which biases it. This call censors them: "
                f"{schema.two_step_call()}. If they were measured, use fit('spline') "
                "or fit('detrended')."
            )
