"""What patsy's stateful transforms are shown when they learn their knots."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core._types import Array


def guarded_memory(transform: Any, shares: Array | None) -> Callable[..., None]:
    """Wrap a transform's ``memorize_chunk``, which takes no weights.

    If rows count by their `shares`, it is shown a sample that is spread as they are.
    """
    memorize = transform.memorize_chunk

    def guarded(*arguments: Any, **options: Any) -> None:
        if shares is not None and np.shape(arguments[0]) == shares.shape:
            arguments = (
                _evenly_spread(np.asarray(arguments[0]), shares),
                *arguments[1:],
            )
        memorize(*arguments, **options)

    return guarded


def _evenly_spread(values: Array, shares: Array) -> Array:
    """Return one value for each whole row, from the least to the greatest."""
    order = values.argsort()
    places = shares[order].cumsum().searchsorted(np.arange(0.5, shares.sum()))
    places[[0, -1]] = 0, -1
    return values[order[places]]
