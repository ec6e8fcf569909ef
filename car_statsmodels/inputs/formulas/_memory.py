"""What patsy's stateful transforms are shown when they learn their knots."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from ...core._types import Array
from ..tables._dtypes import check_finite

# A bin's moments grow with the square of this, and the rows it needs with it.
MAX_COLUMNS = 300


def guarded_memory(transform: Any, shares: Array | None) -> Callable[..., None]:
    """Wrap a transform's ``memorize_chunk``, which takes no weights.

    If rows count by their `shares`, it is shown a sample that is spread as they are.
    """
    memorize = transform.memorize_chunk

    def guarded(*arguments: Any, **options: Any) -> None:
        shown = list(arguments)
        if type(transform).__name__ in ("BS", "CR", "CC"):
            check_finite(np.asarray(shown[0], float), "its argument", computed=True)
        if shares is not None and np.shape(shown[0]) == shares.shape:
            shown[0] = _evenly_spread(np.asarray(shown[0]), shares)
        if type(transform).__name__ == "CR" and np.ndim(shown[0]) == 1:
            shown[0] = _with_exact_ties(np.asarray(shown[0]))
        _check_size(transform, shown, options)
        memorize(*shown, **options)

    return guarded


def _check_size(transform: Any, arguments: list, options: dict[str, Any]) -> None:
    """Refuse a spline or a tensor product with too many columns, before it is built."""
    width = 0
    if type(transform).__name__ in ("BS", "CR", "CC"):
        df = options.get("df", arguments[1] if len(arguments) > 1 else None)
        width = df if isinstance(df, Integral) else np.size(options.get("knots", ()))  # type: ignore[assignment]
    elif type(transform).__name__ == "TE":
        widths = [np.shape(basis)[-1] for basis in arguments if np.ndim(basis) > 1]
        width = math.prod(widths)
    if width > MAX_COLUMNS + 1:
        raise ValueError(
            f"it would have {width} columns, and the limit is {MAX_COLUMNS}."
        )


def _with_exact_ties(values: Array) -> Array:
    """Make values equal that differ by rounding, as ``cr`` counts each distinct one."""
    if values.dtype.kind != "f":
        return values
    order = values.argsort()
    ordered = values[order]
    is_new = np.r_[True, ~(np.diff(ordered) <= 1e-13 * np.abs(ordered[1:]))]
    tied = np.empty_like(values)
    tied[order] = ordered[is_new][is_new.cumsum() - 1]
    return tied


def _evenly_spread(values: Array, shares: Array) -> Array:
    """Return one value for each whole row, from the least to the greatest."""
    order = values.argsort()
    places = shares[order].cumsum().searchsorted(np.arange(0.5, shares.sum()))
    places[[0, -1]] = 0, -1
    return values[order[places]]
