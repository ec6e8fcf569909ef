"""Wording that the errors and warnings share."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

_OURS = ("car_statsmodels.", "statsmodels.base.")


def some(values: Iterable[Any], most: int = 5) -> str:
    """Quote a few values, for a message."""
    values = [v.item() if isinstance(v, np.generic) else v for v in values]
    shown = ", ".join(map(repr, values[:most]))
    return shown + (f" and {len(values) - most} more" if len(values) > most else "")


def n_rows(count: int | np.integer) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{count} row{'' if count == 1 else 's'}"


def event_choices(code: str, values: Iterable[float], template: str = "{}") -> str:
    """Offer a comparison for each code that may mean an event, and guess none.

    `code` reads the column, and `template` puts a comparison in its place.
    """
    found = np.unique(list(values)).tolist()
    codes = [1] if {0, 1} <= set(found) else [c for c in found if c][:3]
    choices = " or ".join(template.format(f"{code} == {c:g}") for c in codes)
    usual = " In R's coding it is 2, and in NHANES' 1." if codes[:2] == [1, 2] else ""
    return (
        f"Name the code that means an event: {choices}.{usual} Every other code then "
        'counts as none, so first set any code for "unknown" to NaN.'
    )


class NotAvailableError(AttributeError, ValueError):
    """A member that this fit lacks. ``hasattr`` is false, as other tools expect."""


def own_frames() -> int:
    """Count the frames, from the caller's up, that lie below the user's own line."""
    frame, count = sys._getframe(1), 0
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, count = frame.f_back, count + 1
    return count


def warn(warning: Warning) -> None:
    """Raise a warning at the user's own line, however deep the call."""
    # A fit keeps its warnings, and one that is raised as an error gains a traceback.
    warnings.warn(str(warning), type(warning), stacklevel=own_frames() + 1)


def confounder_as_predictor(confounder: str, terms: list[str]) -> str:
    """Say why the paper's model cannot have its confounder as a predictor."""
    return (
        f"The confounder {confounder!r} is also a predictor, as "
        f"{', '.join(map(repr, terms))}. CAR compares rows at the same value of the "
        "confounder, so the confounder's own slope cannot be told apart from the "
        "distortion. Remove it from the predictors."
    )
