"""A factor that adds up many variables, evaluated quickly when only one of them moves.

The covariance moves each variable in turn. Adding all the others again each time would
cost the square of their number, as in the log of a sum of forty congeners.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core._types import Array
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._probes import reproduces
from ...inputs.formulas._syntax import names_in, split_at_sum, tree_of
from ...inputs.tables._categories import Value
from ._points import PointRows

# With fewer distorted variables than this, adding them up again is as quick.
LONG_SUM = 4


@dataclass(frozen=True)
class KeptSum:
    """A factor's longest sum, with its total at the fitted values."""

    # The factor with the total in place of the sum, under the name of the `carrier`.
    outer: Factor
    carrier: str
    parts: tuple[Factor, ...]
    fitted: PointRows
    total: Array  # (points,)

    @classmethod
    def of(
        cls, factor: Factor, fitted: PointRows, distorted: Collection[str], value: Value
    ) -> KeptSum | None:
        """Split a factor, or return None unless that gives its fitted `value` again."""
        if (split := split_at_sum(factor.code, factor.variables, distorted)) is None:
            return None
        code, carrier, summands = split
        # Undistorted variables stay listed, since they tell repeated samples apart.
        kept = {*names_in(tree_of(code)), *(set(factor.variables) - set(distorted))}
        outer = _reading(factor, code, kept)
        parts = tuple(
            replace(_reading(factor, part, names_in(tree_of(part))), learned={})
            for part in summands
        )
        try:
            total = np.asarray(sum(_numbers(part, fitted) for part in parts))
        except ValueError:
            return None
        made = cls(outer, carrier, parts, fitted, total)
        return made if reproduces(outer, made.columns(fitted, ()), value) else None

    def columns(self, rows: PointRows, moved: Collection[str]) -> dict[str, Any]:
        """Return what `outer` reads in `rows`, where only the `moved` have changed."""
        total = self.total
        for part in self.parts:
            if any(name in moved for name in part.variables):
                total = total + (_numbers(part, rows) - _numbers(part, self.fitted))
        return rows.columns(self.outer) | {self.carrier: pd.Series(total, copy=False)}


def _reading(factor: Factor, code: str, names: Collection[str]) -> Factor:
    """Make a factor of other code, which reads those variables that are in `names`."""
    variables = tuple(name for name in factor.variables if name in names)
    return replace(factor, code=code, variables=variables, bare=code in variables)


def _numbers(part: Factor, rows: PointRows) -> Array:
    """Evaluate one part of a sum, (points,), or refuse it unless it is numbers."""
    if not part.stateful:
        value = part.raw(rows.columns(part))
        if isinstance(value, pd.Series) and value.dtype.kind in "if":
            return value.to_numpy(float)
    raise ValueError(f"{part.code!r} is not a column of numbers.")
