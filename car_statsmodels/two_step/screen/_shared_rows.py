"""One model's prepared rows, reused for other exposures in place of its own.

A screen's models share their covariates, confounders, design and survey. Whatever
cannot be shared exactly raises `ValueError`, and that exposure is fitted from scratch.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core._types import Array
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._probes import taken
from ...inputs.tables._missing import Dropped
from ..calibration._estimate import estimate_curves
from ..calibration._first_step import FirstStep
from ..cautions._undeclared import undeclared_distortions
from ..curves._curve import Curve
from ..curves._rows import CalibrationData
from ..design._calibration_rows import with_predictor_points
from ..design._first_evaluation import refit_distorted
from ..design._model_rows import TwoStepData


def can_share(data: TwoStepData) -> bool:
    """Tell whether a model's work on its covariates would serve any exposure."""
    spec = data.spec
    return (
        len(data.curves) == 1
        and spec.distorted_predictors == [0]
        and not data.schema.reactions
        and spec.calibration.repeated is None
    )


def _can_drop_rows(data: TwoStepData) -> bool:
    """Tell whether the covariates' values are the same in fewer rows."""
    spec, fitted = data.spec, data.schema.design.factors
    factors = [
        data.schema.response,
        *(fitted[code] for code in spec.undistorted),
        *data.schema.calibration.confounders,
    ]
    # Whether these depend on other rows was not recorded, so only plain ones will do.
    others = [*spec.extras.values(), *spec.calibration.factors.values()]
    others += [spec.calibration.weights] if spec.calibration.weights else []
    plain = all(f.bare or f.code == f"C({f.variables[0]})" for f in others)
    return plain and not any(f.coupled or f.stateful for f in factors)


def with_start(data: TwoStepData) -> TwoStepData:
    """Fit the covariates with no exposure, as a start for every exposure's fit."""
    others = np.setdiff1d(np.arange(len(data.exog)), data.schema.distorted_columns)
    if data.spec.family is None or not len(others):
        return data
    names, start = [data.schema.exog_names[c] for c in others], np.zeros(len(data.exog))
    try:
        start[others] = data.fit_outcome(data.exog[others], names=names).params
    except ValueError:
        return data
    return replace(data, start=start)


def calibrated_together(
    data: TwoStepData, values: Sequence[Array], limits: Sequence[Array | None]
) -> tuple[CalibrationData, tuple[Curve, ...]]:
    """Calibrate several exposures in a model's rows, with NaN where one is missing."""
    calibration = replace(
        data.calibration, values=tuple(values), limits=tuple(limits), _cache={}
    )
    (named,) = data.schema.calibration.distorted.items()
    return calibration, estimate_curves(
        calibration, [named] * len(values), data.spline_df
    )


def with_exposure(
    data: TwoStepData,
    rows: CompleteRows,
    calibration: CalibrationData,
    v: int,
    curve: Curve,
) -> TwoStepData:
    """Return a model's rows with the `calibration`'s variable `v` as its exposure."""
    spec, (name,), keep = (
        data.spec,
        data.spec.calibration.distorted,
        calibration.present(v),
    )
    if curve.undetected and (spec.calibration.given is not None or not spec.family):
        raise ValueError("The covariates of undetected values need their own checks.")
    if not keep.all():
        if not _can_drop_rows(data):
            raise ValueError("The covariates depend on which rows are used.")
        data, rows = _narrowed(data, keep), rows.narrowed(keep, Dropped())
    (step,) = with_predictor_points(spec, [FirstStep(curve, calibration, v)])
    columns = data.columns | {name: pd.Series(step.values, name=name, copy=False)}
    design, exog = refit_distorted(
        spec,
        replace(rows, columns=columns),
        {name: step.adjusted},
        data.weights,
        data.schema.design,
        data.exog,
    )
    cautions = (
        *design.cautions(),
        *spec.cautions(),
        *undeclared_distortions(spec, design, columns, [step]),
    )
    return replace(
        data,
        schema=replace(data.schema, design=design, cautions=cautions),
        columns=columns,
        calibration=step.data,
        curves=(step.curve,),
        exog=exog,
        _steps=[step],
    )


def _narrowed(data: TwoStepData, keep: Array) -> TwoStepData:
    """Keep some of a model's rows."""
    extras: Mapping[str, Any] = {
        role: pd.factorize(x[keep])[0] if role in ("strata", "groups") else x[keep]
        for role, x in data.extras.items()
    }
    weights = data.weights[keep]
    return replace(
        data,
        schema=replace(data.schema, nobs=int(keep.sum())),
        columns=taken(data.columns, np.flatnonzero(keep)),
        index=data.index[keep],
        exog=data.exog[:, keep],
        endog=data.endog[keep],
        extras=dict(extras),
        row_weights=weights / weights.mean(),
        survey=None,
        units=data.units and data.units.narrowed(keep),
    )
