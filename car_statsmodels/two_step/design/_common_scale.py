"""One scale for variables that a term compares, though each has its own confounder.

A curve has mean 1, so its variable is stated at that variable's own mean distortion. In
``np.log(after / before)``, a shift in dilution between the samples would then pass for
a change. So such variables are all scaled over the same values of their confounders.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core._basis import Basis
from ...core._types import Array
from ..curves._curve import Curve
from ..curves._rows import CalibrationData
from ..inputs._spec import ModelSpec

_LEAST_OVERLAP = 0.1  # the share of all the confounders' values


def on_common_scale(
    spec: ModelSpec, data: CalibrationData, curves: Sequence[Curve]
) -> tuple[Curve, ...]:
    """Restate the curves of variables that are compared, over their common range.

    Confounders that hardly overlap measure different things, such as creatinine and
    lipids, and their curves stay as they are.
    """
    restated = list(curves)
    markers = _sole_markers(data)
    for group in _read_together(spec, set(markers)):
        if len(confounders := {markers[v] for v in group}) < 2:
            continue
        values = data.confounders[sorted(confounders)]
        lows, highs = np.quantile(values, [0.05, 0.95], axis=1)
        common = values[(values >= lows.max()) & (values <= highs.min())]
        if len(common) >= _LEAST_OVERLAP * values.size:
            for v in group:
                restated[v] = _stated_over(curves[v], common)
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


def _stated_over(curve: Curve, values: Array) -> Curve:
    """Give a curve's linear predictor a mean of 0 over some values of its marker."""
    functions = curve.means.copy()  # a batch stays at its mean
    for basis, block in zip(curve.bases, curve.blocks()):
        if isinstance(basis, Basis):
            functions[block] = basis(values).mean(axis=1)
    return replace(
        curve,
        offset=-float(curve.coefficients @ functions),
        stated_at=functions,
        stated_value=float(np.median(values)),
    )
