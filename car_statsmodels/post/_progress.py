"""Progress for runs that last."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

# Seconds that a run lasts before it shows progress.
_PATIENCE = 2.0


def with_progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Pass the items on, and now and then count them on standard error."""
    shown = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - shown >= _PATIENCE:
            print(f"{label}: {done} of {total}", file=sys.stderr)
            shown = time.monotonic()
        yield item
