"""The arguments of a two-step model or a calibration, as the user gave them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """One field for each argument of any public signature. Nothing is checked yet."""

    formula: Any = None
    data: Any
    subset: Any
    distorted: Any
    confounder: Any
    given: Any
    distortion: Any
    weights: Any
    survey: Any
    eval_env: Any
    lod: Any
    repeated: Any
    missing: str = "drop"
    drop_cols: Any = None
    # Of a generalized linear model
    family: Any = None
    offset: Any = None
    exposure: Any = None
    # Of Cox's model
    status: Any = None
    entry: Any = None
    strata: Any = None
    ties: str | None = None  # "exact" for matched sets
    groups: Any = None

    @classmethod
    def of(cls, call: Mapping[str, Any], **fixed: Any) -> Arguments:
        """Pick the arguments from a public function's ``locals()``."""
        names = (field.name for field in fields(cls))
        return cls(**{name: call[name] for name in names if name in call} | fixed)
