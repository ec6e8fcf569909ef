"""Progress for runs that last."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

# Seconds that a run lasts before it shows progress.
_PATIENCE = 2.0


def with_progress(items: Iterable[T], total: int, label: str) -> Iterable[T]:
    """Pass the items on, and count them on standard error, with tqdm if installed."""
    try:
        from tqdm import tqdm
    except ImportError:
        return _with_plain_progress(items, total, label)
    return tqdm(items, label, total, delay=_PATIENCE, leave=False)


def _with_plain_progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    shown = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - shown >= _PATIENCE:
            print(f"{label}: {done} of {total}", file=sys.stderr)
            shown = time.monotonic()
        yield item
