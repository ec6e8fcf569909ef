"""One scale for variables that a term compares, though each has its own confounder.

A curve has mean 1, so its variable is stated at that variable's own mean distortion. In
``np.log(after / before)``, a shift in dilution between the samples would then pass for
a change. So such variables are all stated at one value of their confounders.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core._basis import Basis
from ..curves._curve import Curve
from ..curves._rows import CalibrationData
from ..inputs._spec import ModelSpec


def on_common_scale(
    spec: ModelSpec, data: CalibrationData, curves: Sequence[Curve]
) -> tuple[Curve, ...]:
    """Restate the curves of variables that are compared, at their confounders' middle.

    Confounders that do not all reach that value measure different things, such as
    creatinine and lipids, and their curves stay as they are.
    """
    restated = list(curves)
    markers = _sole_markers(data)
    for group in _read_together(spec, set(markers)):
        if len(confounders := {markers[v] for v in group}) < 2:
            continue
        middle = np.median(data.confounders[sorted(confounders)], axis=1).mean()
        stated = {v: _stated_at(curves[v], float(middle)) for v in group}
        if all(stated.values()):
            restated = [stated.get(v) or curve for v, curve in enumerate(restated)]
    return tuple(restated)


def _sole_markers(data: CalibrationData) -> dict[int, int]:
    """Map each variable that has exactly one numeric confounder to its position."""
    numeric = {
        v: [c for c in own if not data.categorical[c]] for v, own in enumerate(data.own)
    }
    return {v: own[0] for v, own in numeric.items() if len(own) == 1}


def _read_together(spec: ModelSpec, variables: set[int]) -> list[set[int]]:
    """Group some variables, so that any two that one factor reads are in one group."""
    names, groups = list(spec.calibration.distorted), list[set[int]]()
    for factor in (spec.response, *spec.distorted.values()):
        read = {v for v in variables if names[v] in factor.variables}
        joined = read.union(*(group for group in groups if group & read))
        groups = [*(group for group in groups if not group & read), joined]
    return groups


def _stated_at(curve: Curve, value: float) -> Curve | None:
    """Make a curve 1 (or 0) at a value of its marker, or None if out of reach."""
    functions = curve.means.copy()  # a batch stays at its mean
    for basis, block in zip(curve.bases, curve.blocks()):
        if isinstance(basis, Basis):
            if not basis.bulk[0] <= value <= basis.bulk[1]:
                return None
            functions[block] = basis(np.array([value]))[:, 0]
    offset = -float(curve.coefficients @ functions)
    return replace(curve, offset=offset, stated_at=functions, stated_value=value)
