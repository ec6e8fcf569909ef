"""Copies that keep what a saved file leaves out, such as the user's own functions."""

from __future__ import annotations

import copy
from typing import Any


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
