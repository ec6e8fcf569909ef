"""Names that a formula takes from the caller's scope."""

from __future__ import annotations

import importlib
import pickle
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._messages import own_frames, warn
from ...exceptions import DataWarning
from ._syntax import columns_taken


def namespace_of(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that `eval_env` stands for, seen from the user's call to us.

    An integer counts frames up from that call, and -1 means no names, as in
    statsmodels. ``np`` and ``pd`` are always there.
    """
    if isinstance(eval_env, Mapping):
        names = eval_env
    elif eval_env == -1:
        names = {}
    else:
        names = patsy.EvalEnvironment.capture(eval_env or 0, own_frames()).namespace
    return ChainMap(names, {"np": np, "pd": pd})  # type: ignore[arg-type]


def used_part(value: Any, name: str, codes: Iterable[str]) -> Any:
    """Cut a frame down to the columns that the codes take from it, if that is clear."""
    if not isinstance(value, pd.DataFrame):
        return value
    taken: list[Any] = []
    for code in codes:
        if (columns := columns_taken(code, name, value)) is None:
            return value
        taken += columns
    return value[list(dict.fromkeys(taken))]


@dataclass(frozen=True)
class Borrowed:
    """An object from the caller's scope, held so that saving never fails on it."""

    name: str
    module: str | None = None
    pickled: bytes | None = None
    live: Any = field(default=None, metadata={"saved": False})

    @classmethod
    def of(cls, name: str, value: Any) -> Borrowed:
        """Hold an object by its module's name, as a pickle, or else as it is."""
        if isinstance(value, ModuleType):
            return cls(name, module=value.__name__)
        try:
            pickled = pickle.dumps(value, protocol=4)
        except Exception:  # a lambda, a local function, or anything holding one
            return cls(name, live=value)
        # Data are read back from the pickle, so later changes do not reach the model.
        return cls(name, pickled=pickled, live=value if callable(value) else None)

    def __deepcopy__(self, memo: Any) -> Borrowed:
        return self

    @property
    def restorable(self) -> bool:
        return self.live is None or self.pickled is not None

    def without_data(self) -> Borrowed:
        """Drop an object that is large enough to hold rows. Knots and cut-offs stay."""
        pickled = self.pickled or b""
        if len(pickled) > 1024 or b"DataFrame" in pickled:
            warn(
                DataWarning(
                    f"The formula's {self.name!r} is large enough to hold rows of "
                    "data, so remove_data() drops it, and the results will not predict "
                    "from the formula. Use its values in the formula, or a column made "
                    "from it."
                )
            )
            return Borrowed(self.name)
        return self

    def get(self) -> Any:
        """Return the object, or say why it is no longer at hand."""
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
