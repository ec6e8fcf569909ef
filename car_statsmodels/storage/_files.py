"""Writing and opening saved files, and copying an object without going through one."""

from __future__ import annotations

import copy
import pickle
from collections.abc import Callable
from datetime import timedelta, timezone, tzinfo
from typing import Any

from statsmodels.iolib.openfile import get_file_obj

from ..post._writing import draft_of
from ._values import time_zone

# What pytz's zones are pickled as. Files of format versions 1 and 2 may hold them.
_PYTZ: dict[str, Callable[..., tzinfo]] = {
    "_p": lambda name, *state: time_zone(name),
    "_UTC": lambda: timezone.utc,
    "FixedOffset": lambda minutes: timezone(timedelta(minutes=minutes)),
}


class _Unpickler(pickle.Unpickler):
    """An unpickler that stands in for pytz where that is absent."""

    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except ImportError:
            if module == "pytz" and name in _PYTZ:
                return _PYTZ[name]
            raise


def load_file(source: Any) -> Any:
    """Unpickle a path, or a binary file that is open."""
    with get_file_obj(source, "rb") as file:
        return _Unpickler(file).load()


def save_file(saved: Any, target: Any, remove_data: bool) -> None:
    """Pickle to a path or an open file. A failure leaves the path and `saved` alone."""
    twin = copy.copy(saved)
    if remove_data:
        twin.remove_data()
    content = pickle.dumps(twin, -1)
    with draft_of(target) as draft, get_file_obj(draft, "wb") as file:
        file.write(content)
    if remove_data:
        vars(saved).update(vars(twin))


class Copied:
    """Without this, `copy` would go through ``__getstate__``, which is for files."""

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
