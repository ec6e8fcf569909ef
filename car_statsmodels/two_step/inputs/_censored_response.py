"""Describe a response with undetected values, for the outcome model to judge."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ...inputs.formulas._probes import reaction
from ..limits._reading import has_undetected
from ..outcomes._kinds import CensoredResponse
from ._spec import ModelSpec


def check_censored_response(spec: ModelSpec, columns: Mapping[str, Any]) -> None:
    """Refuse a response whose undetected values the model cannot allow for."""
    response, calibration = spec.response, spec.calibration
    names = [name for name in response.variables if name in calibration.distorted]
    if not has_undetected(names, columns):
        return
    found = reaction(response, columns, names[0], calibration.distorted[names[0]])
    is_averaged = calibration.repeated is not None and calibration.repeated.average
    described = CensoredResponse(response.name, names, found, is_averaged)
    extras = {role: factor.name for role, factor in spec.extras.items()}
    spec.kind.check_censored_response(described, extras)
