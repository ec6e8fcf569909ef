"""Checks on the options that all models share."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from .._messages import some
from ..core._types import MODEL_COVARIANCES

CHOICES = {
    "method": ("binned", "detrended", "spline"),
    "binning": ("width", "quantile"),
    "weighting": ("signed", "absolute"),
    "cov_type": (None, *MODEL_COVARIANCES, "HC0", "HC1", "HC2", "HC3", "cluster"),
}


def check_choices(**given: Any) -> None:
    for option, value in given.items():
        if not isinstance(value, str | None) or value not in CHOICES[option]:
            raise ValueError(
                f"{option} must be one of {some(CHOICES[option], 9)}, not {value!r}."
            )


def whole_number(value: Any, option: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(
            f"{option} must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")


def groups_option(cov_type: str, cov_kwds: Mapping[str, Any] | None) -> Any:
    """The ``groups`` of a clustered covariance, or None."""
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError("cov_kwds must be a dict, such as {'groups': 'clinic'}.")
    cov_kwds = cov_kwds or {}
    unknown = [key for key in cov_kwds if key != "groups" or cov_type != "cluster"]
    if unknown:
        raise ValueError(
            f"cov_kwds {some(unknown)} does not apply to cov_type={cov_type!r}. The "
            "one keyword is 'groups', for cov_type='cluster'."
        )
    if cov_type == "cluster" and cov_kwds.get("groups") is None:
        raise ValueError(
            "cov_type='cluster' needs cov_kwds={'groups': column name or vector}."
        )
    return cov_kwds.get("groups")
