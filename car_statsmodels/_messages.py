"""Wording that the errors and warnings share."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

_OURS = ("car_statsmodels.", "statsmodels.base.")


def some(values: Iterable[Any], most: int = 5) -> str:
    """A few values, quoted, for a message."""
    values = [v.item() if isinstance(v, np.generic) else v for v in values]
    shown = ", ".join(map(repr, values[:most]))
    return shown + (f" and {len(values) - most} more" if len(values) > most else "")


class NotAvailableError(AttributeError, ValueError):
    """A member that this fit lacks. ``hasattr`` is false, as other tools expect."""


def warn(warning: Warning) -> None:
    """Raise a warning at the user's own line, however deep the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
