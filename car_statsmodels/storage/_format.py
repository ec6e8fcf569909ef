"""The saved form of models and results.

It is a tree of built-in values, with a format version. Private classes appear by
tag and field name and not by import path, and arrays and indexes are taken apart,
so that files outlive moves in this package, in NumPy and in pandas.

To change a saved class's fields, raise FORMAT_VERSION, add a migration, and add
a file of the new version to tests/saved.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import pandas as pd

from .._messages import warn
from ..core._basis import Basis, Scale
from ..core._covariance import SamplingUnits
from ..core._rows import Grid
from ..core._types import Layout, Options
from ..exceptions import DataWarning
from ..inputs._confounder import Axis
from ..inputs.formulas._design import Column, Design
from ..inputs.formulas._factor import Factor
from ..inputs.formulas._scope import Borrowed, used_part
from ..inputs.tables._missing import Dropped
from ..paper.binned._bins import Bins
from ..paper.binned._checks import Checks
from ..paper.binned._covariance import Uncertainty
from ..paper.binned._fit import BinnedFit
from ..paper.binned._magnitudes import Distortions
from ..paper.inputs._sample import PaperSchema
from ..paper.spline._fit import SplineFit
from ..post._analysis import Unadjusted
from ..two_step.calibration._repeats import SampleRows
from ..two_step.curves._curve import Curve, Indicators
from ..two_step.curves._error_model import ErrorModel
from ..two_step.curves._rows import CalibrationData
from ..two_step.design._model_rows import TwoStepData
from ..two_step.fit._calibration_analysis import CalibrationAnalysis
from ..two_step.inputs._repeated import RepeatedSpec
from ..two_step.inputs._schema import CalibrationSchema, CovariateCoding, TwoStepSchema
from ..two_step.inputs._spec import CalibrationSpec, ModelSpec
from ..two_step.limits._declared import Limit
from ..two_step.outcomes._family import Family
from ..two_step.outcomes._kinds import CoxKind, GLMKind, MatchedKind
from ..two_step.outcomes._mixed_kind import MixedKind
from ..two_step.outcomes._sandwich import TwoStepFit
from ._migrations import MIGRATIONS, completed_rows
from ._values import BUILDERS, taken_apart

FORMAT_VERSION = 6

_CLASSES: dict[str, type] = {
    "axis": Axis,
    "basis": Basis,
    "binned fit": BinnedFit,
    "bins": Bins,
    "borrowed": Borrowed,
    "checks": Checks,
    "column": Column,
    "design": Design,
    "distortions": Distortions,
    "dropped": Dropped,
    "factor": Factor,
    "grid": Grid,
    "layout": Layout,
    "options": Options,
    "sampling": SamplingUnits,
    "scale": Scale,
    "schema": PaperSchema,
    "spline fit": SplineFit,
    "unadjusted": Unadjusted,
    "uncertainty": Uncertainty,
    # The two-step models'
    "calibration": CalibrationAnalysis,
    "calibration schema": CalibrationSchema,
    "covariate coding": CovariateCoding,
    "curve": Curve,
    "error model": ErrorModel,
    "limit": Limit,
    "repeated spec": RepeatedSpec,
    "sample rows": SampleRows,
    "family": Family,
    "glm kind": GLMKind,
    "cox kind": CoxKind,
    "matched kind": MatchedKind,
    "mixed kind": MixedKind,
    "indicators": Indicators,
    "two-step data": TwoStepData,
    "two-step schema": TwoStepSchema,
    "calibration data": CalibrationData,
    "calibration spec": CalibrationSpec,
    "model spec": ModelSpec,
    "two-step fit": TwoStepFit,
}
_TAGS = {class_: tag for tag, class_ in _CLASSES.items()}


def pack(**content: Any) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "content": _encode(content)}


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    """Rebuild what `pack` saved, migrating it from an older version if need be."""
    version, tree = state["format_version"], state["content"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {version}, and this release of "
            f"car_statsmodels reads up to {FORMAT_VERSION}. Upgrade it."
        )
    for older in range(version, FORMAT_VERSION):
        tree = MIGRATIONS[older](tree)
    return _decode(tree)


def _encode(value: Any) -> Any:
    """Turn a value into a tree, whose lists are tagged nodes: ``[tag, content]``."""
    if isinstance(value, Borrowed) and not value.restorable:
        warn(
            DataWarning(
                f"The formula's {value.name!r} cannot be saved, so the loaded model "
                "will not predict from the formula. Define it in a module that can be "
                "imported."
            )
        )
    if isinstance(value, TwoStepData):
        value = _without_unused_columns(value)
    if type(value) in _TAGS:
        fields = dataclasses.fields(value)
        names = [f.name for f in fields if f.metadata.get("saved", True)]
        return [_TAGS[type(value)], {n: _encode(getattr(value, n)) for n in names}]
    if (found := taken_apart(value)) is not None:
        return [found[0], _encode(found[1])]
    if type(value) is dict:
        return {key: _encode(item) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(map(_encode, value))
    if type(value) is list:
        return ["list", tuple(map(_encode, value))]
    return value


def _without_unused_columns(data: TwoStepData) -> TwoStepData:
    """Keep the data alone, and only ``age`` of a frame that is named as ``df.age``."""
    codes = [factor.code for factor in data.spec.required]

    def used(columns: dict[str, Any]) -> dict[str, Any]:
        return {name: used_part(c, name, codes) for name, c in columns.items()}

    columns, rows = used(data.columns), data.averaged_rows
    for name, column in data.columns.items():
        if columns[name] is column and isinstance(column, pd.DataFrame):
            warn(
                DataWarning(
                    f"The formula reads the frame {name!r} as a whole, so all its "
                    "columns are saved. Name the columns, or call remove_data()."
                )
            )
    rows = (used(rows[0]), rows[1]) if rows else None
    stored = {f.name: getattr(data, f.name) for f in dataclasses.fields(TwoStepData)}
    stored.update(columns=columns, averaged_rows=rows)
    return TwoStepData(**stored)


def _decode(node: Any) -> Any:
    """Rebuild a value from its tree."""
    if type(node) is dict:
        return {key: _decode(item) for key, item in node.items()}
    if type(node) is tuple:
        return tuple(map(_decode, node))
    if type(node) is not list:
        return node
    tag, content = node[0], _decode(node[1])
    if tag == "two-step data":
        return completed_rows(TwoStepData(**content))
    if tag in _CLASSES:
        return _CLASSES[tag](**content)
    return BUILDERS[tag](content)
