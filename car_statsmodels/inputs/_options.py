"""Checks on the options that all models share."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from .._messages import some
from ..core._types import MODEL_COVARIANCES

CHOICES = {
    "method": ("binned", "detrended", "spline"),
    "binning": ("width", "quantile"),
    "weighting": ("signed", "absolute"),
    "cov_type": (
        None,
        *MODEL_COVARIANCES,
        "HC0",
        "HC1",
        "HC2",
        "HC3",
        "cluster",
        "survey",
    ),
}
_CLUSTERED = ("cluster", "CR2")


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
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")


def survey_cov_type(cov_type: str | None, has_survey: bool) -> str | None:
    """Return "survey" if there is one, and refuse a covariance that conflicts."""
    if has_survey and cov_type not in (None, "survey"):
        raise ValueError(
            f"cov_type={cov_type!r} conflicts with survey=, whose design gives the "
            "covariance. Leave cov_type out."
        )
    if cov_type == "survey" and not has_survey:
        raise ValueError(
            "cov_type='survey' needs a model made with survey=car.Survey(...)."
        )
    return "survey" if has_survey else cov_type


def two_step_cov_type(
    cov_type: str | None, has_survey: bool, has_leverages: bool, repeated: bool
) -> str:
    """Check a two-step model's covariance, or choose its default."""
    if cov_type != "CR2":  # which the paper's model lacks
        check_choices(cov_type=cov_type)
    cov_type = survey_cov_type(cov_type, has_survey)
    if repeated and cov_type not in (None, *_CLUSTERED, "survey"):
        raise ValueError(
            f"cov_type={cov_type!r} takes the rows as independent, and repeated= says "
            "that they are not. Leave cov_type out."
        )
    if repeated and cov_type is None:
        return "CR2"
    if cov_type in MODEL_COVARIANCES:
        raise ValueError(
            f"cov_type={cov_type!r} is not valid for a two-step model, which needs a "
            "sandwich to include the calibration. Leave it out, or choose 'HC0' to "
            "'HC3' or 'cluster'."
        )
    if not has_leverages and cov_type in ("HC2", "HC3"):
        raise ValueError(
            f"cov_type={cov_type!r} needs leverages, which this model lacks. Choose "
            "'HC0', 'HC1' or 'cluster'."
        )
    return cov_type or ("HC2" if has_leverages else "HC0")


def groups_option(
    cov_type: str, cov_kwds: Mapping[str, Any] | None, has_groups: bool = False
) -> Any:
    """Return the ``groups`` of a clustered covariance. A model may have its own."""
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError("cov_kwds must be a dict, such as {'groups': 'clinic'}.")
    cov_kwds = cov_kwds or {}
    is_clustered = cov_type in _CLUSTERED
    if unknown := [key for key in cov_kwds if key != "groups" or not is_clustered]:
        raise ValueError(
            f"cov_kwds {some(unknown)} does not apply to cov_type={cov_type!r}. The "
            "one keyword is 'groups', for cov_type='cluster'."
        )
    if is_clustered and cov_kwds.get("groups") is None and not has_groups:
        raise ValueError(
            f"cov_type={cov_type!r} needs cov_kwds={{'groups': column name or vector}}."
        )
    return cov_kwds.get("groups")


def refuse_lod(lod: Any) -> None:
    """Point a user of the paper's model, which takes no limit, to one that does."""
    if lod is not None:
        raise TypeError(
            "The paper's model does not take lod=. car.ols fits the same line with "
            "detection limits: car.ols(formula, data, distorted=[...], confounder=..., "
            "lod=...)."
        )
