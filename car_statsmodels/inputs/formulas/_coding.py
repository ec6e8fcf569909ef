"""A factor's contrast, kept true to its levels when some of them have no rows."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import patsy

from ..._messages import some, warn
from ...exceptions import DataWarning
from ..tables._tally import Tally
from ..tables._text import decoded


@dataclass(frozen=True, eq=False)
class Contrast:
    """A contrast taken apart, since patsy's own refuse to be sent to a worker."""

    class_: type
    state: dict[str, Any]

    @classmethod
    def of(cls, contrast: Any) -> Contrast | None:
        """Record the contrast that ``C(...)`` was given."""
        if contrast is None:
            return None
        if isinstance(contrast, type) or not hasattr(contrast, "__len__"):
            made = contrast() if callable(contrast) else contrast
            return cls(type(made), dict(vars(made)))
        matrix = np.array(contrast, float).reshape(len(contrast), -1)
        suffixes = [f"[custom{column}]" for column in range(matrix.shape[1])]
        return cls.of(patsy.ContrastMatrix(matrix, suffixes))


def contrast_for(tally: Tally) -> Any:
    """Return the patsy contrast that codes the levels in use as the user's would."""
    if tally.contrast is None:
        has_order = "levels" in tally.name and tally.ordered
        if has_order and tally.offered[0] != tally.levels[0]:
            warn(
                DataWarning(
                    f"The first level of {tally.name!r} is in none of the rows used, "
                    f"so {tally.levels[0]!r} is the reference in its place."
                )
            )
        return None
    contrast: Any = object.__new__(tally.contrast.class_)
    vars(contrast).update(tally.contrast.state)
    if isinstance(contrast, patsy.Treatment):
        contrast.reference = _level(contrast.reference, tally)
    elif isinstance(contrast, patsy.Sum):
        contrast.omit = _level(contrast.omit, tally)
    elif isinstance(contrast, patsy.Poly):
        evenly = range(len(tally.offered))
        scores = evenly if contrast.scores is None else contrast.scores
        contrast.scores = _used_rows(np.asarray(scores, float), tally)
    elif isinstance(contrast, patsy.ContrastMatrix):
        contrast.matrix = _used_rows(contrast.matrix, tally)
    return contrast


def _used_rows(rows: Any, tally: Tally) -> Any:
    """Keep the rows of a contrast matrix whose levels are in use."""
    offered, used = tally.offered, tally.levels
    if len(rows) == len(used):
        return rows
    if len(rows) != len(offered):
        raise ValueError(
            f"The contrast of {tally.name!r} has {len(rows)} rows, and there are "
            f"{len(used)} levels: {some(used, 10)}."
        )
    return rows[[level in used for level in offered]]


def _level(given: Any, tally: Tally) -> Any:
    """Return the level that a reference names, or whose position it gives."""
    given, offered, used = decoded(given), tally.offered, tally.levels
    if given is None or given in used:
        return given
    if isinstance(given, str) and given.strip() in used:
        return given.strip()
    numeric = all(isinstance(level, Real) for level in offered)
    is_position = isinstance(given, Integral) and given not in offered
    if is_position and -len(offered) <= given < (1 if numeric else len(offered)):
        if numeric and given == 0:
            warn(
                DataWarning(
                    f"{tally.name!r} has no level 0, so its lowest level, "
                    f"{offered[0]!r}, is the reference. Name that level, if it is the "
                    "one you mean."
                )
            )
        given = offered[given]
    if given not in used:
        raise ValueError(
            f"The reference level {given!r} of {tally.name!r} is in none of the rows "
            f"used, whose levels are {some(used, 10)}. Choose one of those."
        )
    return given
