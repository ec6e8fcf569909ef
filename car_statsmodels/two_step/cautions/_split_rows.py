"""Rows that count more often than the people behind them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core._types import Array
from ...exceptions import CARWarning, DataWarning
from ...inputs._groupings import distinct_codes
from ..design._points import SAMPLE_KEY
from ._findings import Fitted


def rows_counted_twice(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against rows that count more often than the people behind them."""
    rows = fitted.rows
    coupled = [f.name for f in rows.schema.design.factors.values() if f.coupled]
    if SAMPLE_KEY in rows.columns and coupled:
        yield DataWarning(
            f"{coupled[0]!r} depends on other rows, and counts every row that repeats "
            "a sample. Use center(), standardize() or quantiles(), which count it once."
        )
    calibration = rows.spec.calibration
    if calibration.repeated is None and "entry" in rows.extras:
        names = [*calibration.distorted, *sorted(calibration.confounding)]
        columns = [rows.columns[name] for name in names]
        if names and _looks_split(columns, rows.extras["entry"], rows.endog):
            yield DataWarning(
                "Many rows begin where another row with the same sample ends, as split "
                "follow-up does, and each is taken for another person. That moves the "
                "calibration and the cut points. Name the person with repeated=."
            )


def _looks_split(columns: list[Any], entry: Array, exit: Array) -> bool:
    """Tell whether many rows begin at the end of a row with the same values."""
    key = distinct_codes(np.zeros(len(entry), np.intp), columns)
    order = np.lexsort((entry, key))
    alike = np.diff(key[order]) == 0
    # Filled and rounded values are alike by chance, but then their times overlap.
    continues = alike & np.isclose(entry[order[1:]], exit[order[:-1]], rtol=1e-8)
    return bool(continues.sum() > max(0.4 * alike.sum(), 0.03 * len(key)))
