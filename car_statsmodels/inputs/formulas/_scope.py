"""Names that a formula takes from the caller's scope."""

from __future__ import annotations

import importlib
import pickle
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import patsy


def namespace_of(eval_env: Any) -> Mapping[str, Any]:
    """The names that `eval_env` stands for, seen from the user's call to us.

    An integer counts frames up from that call, and -1 means no names, as in
    statsmodels. ``np`` is always there.
    """
    if isinstance(eval_env, Mapping):
        names = eval_env
    elif eval_env == -1:
        names = {}
    else:
        # Two frames lie between: this one, and our public function's.
        names = patsy.EvalEnvironment.capture(eval_env or 0, reference=2).namespace
    return ChainMap(names, {"np": np})  # type: ignore[arg-type]


@dataclass(frozen=True)
class Borrowed:
    """An object from the caller's scope, held so that saving never fails on it."""

    name: str
    module: str | None = None
    pickled: bytes | None = None
    live: Any = field(default=None, metadata={"saved": False})

    @classmethod
    def of(cls, name: str, value: Any) -> Borrowed:
        if isinstance(value, ModuleType):
            return cls(name, module=value.__name__)
        try:
            pickled = pickle.dumps(value)
        except Exception:  # a lambda, a local function, or anything holding one
            return cls(name, live=value)
        # Data are read back from the pickle, so later changes do not reach the model.
        return cls(name, pickled=pickled, live=value if callable(value) else None)

    @property
    def restorable(self) -> bool:
        return self.live is None or self.pickled is not None

    def without_data(self) -> Borrowed:
        """Knots and cut-offs stay. What is large enough to hold rows does not."""
        pickled = self.pickled or b""
        if len(pickled) > 1024 or b"DataFrame" in pickled:
            return Borrowed(self.name)
        return self

    def get(self) -> Any:
        if self.live is not None:
            return self.live
        try:
            if self.module is not None:
                return importlib.import_module(self.module)
            return pickle.loads(self.pickled or b"")
        except (EOFError, ImportError, AttributeError) as error:
            raise ValueError(
                f"The formula uses {self.name!r}, which is no longer at hand: it "
                "cannot be imported here, could not be saved, or went with "
                "remove_data(). To predict without it, pass design columns with "
                "transform=False."
            ) from error
