"""The confounder as the amount that the usual corrections divide by."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...core._types import Array
from ...inputs._confounder import Axis
from ...inputs.formulas._factor import Factor


def as_amount(factor: Factor, axis: Axis, values: Array) -> Array | None:
    """Return a confounder's `values` as a positive amount in any unit, or None.

    A log or a power of a column is undone. What an expression does is learned by
    doubling its columns twice.
    """
    if axis.kind != "number":
        return None
    if not factor.bare:
        values = _undone(factor, values)
    return values if values.min() > 0 else None


@np.errstate(all="ignore")
def _undone(factor: Factor, values: Array) -> Array:
    """Undo what an expression does to its column. It is NaN if that cannot be done."""
    unknown, one_column = np.full(len(values), np.nan), len(factor.variables) == 1
    if factor.coupled or (doubled := _at_doublings(factor)) is None:
        return unknown
    steps, powers = np.diff(doubled, axis=0), np.log2(doubled[1:] / doubled[:-1])
    if np.allclose(steps[1], 2 * steps[0], 1e-6, 1e-12):  # straight, as sg - 1 is
        return values
    if np.allclose(powers, powers[0, 0], 1e-6, 0):
        return values ** (1 / powers[0, 0]) if one_column else values
    if np.allclose(steps, steps[0, 0], 1e-6, 0) and one_column:
        return 2 ** ((values - values.mean()) / steps[0, 0])
    return unknown


def _at_doublings(factor: Factor) -> Array | None:
    """Evaluate a factor on made-up columns, times 1, 2 and 4: (3, rows)."""
    columns = {
        name: pd.Series([2.0, 3.0, 5.0]) + c for c, name in enumerate(factor.variables)
    }
    try:
        return np.array(
            [
                factor.numbers({n: x * times for n, x in columns.items()}, "")
                for times in (1, 2, 4)
            ]
        )
    except ValueError:
        return None
