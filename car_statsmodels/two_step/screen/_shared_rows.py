"""One model's prepared rows, reused for other exposures in place of its own.

A screen's models share their covariates, confounders, design and survey. Whatever
cannot be shared exactly raises `ValueError`, and that exposure is fitted from scratch.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ...core._types import Array
from ...inputs.formulas._probes import taken
from ...inputs.tables._frames import Table
from ..curves._curve import Curve
from ..curves._rows import CalibrationData
from ..design._model_rows import PreparedRows, TwoStepData
from ..design._step_one import StepOne
from ..variants._changes import with_columns_kept, with_step_one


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
    # The cautions from reading the table count its rows.
    if spec.input_cautions or data.schema.calibration.cautions:
        return False
    return plain and not any(f.coupled or f.stateful for f in factors)


def shared_start(rows: PreparedRows) -> Array | None:
    """Fit the covariates with no exposure, as a start for every exposure's fit."""
    others = ~np.isin(np.arange(len(rows.exog)), rows.schema.distorted_columns)
    if not rows.spec.kind.has_intercept or not others.any():
        return None
    start = np.zeros(len(rows.exog))
    try:
        start[others] = rows.spec.kind.fit(
            with_columns_kept(rows, others).outcome_rows
        ).params
    except ValueError:
        return None
    return start


def with_exposure(
    data: PreparedRows,
    table: Table,
    calibration: CalibrationData,
    curve: Curve,
) -> PreparedRows:
    """Return a model's rows with another calibrated variable as its exposure.

    `calibration` holds that variable alone, in the rows of `table`.
    """
    spec, (name,) = data.spec, data.spec.calibration.distorted
    if curve.undetected and spec.kind.baselines(data.extras) is not None:
        raise ValueError("Undetected values are conditioned on the strata or sets.")
    step_one = StepOne.of(spec, calibration, [curve], None)
    observed = pd.Series(calibration.values[0], name=name, copy=False)
    data = replace(
        data,
        columns=data.columns | {name: observed},
        calibration=calibration,
        curves=step_one.curves,
    )
    exposed = with_step_one(data, step_one, table)
    if exposed.schema.exog_names != data.schema.exog_names:
        raise ValueError("The exposure's terms have other columns.")
    return exposed


def narrowed(
    data: PreparedRows, table: Table, keep: Array
) -> tuple[PreparedRows, Table]:
    """Keep some of a model's rows, and of their table."""
    if keep.all():
        return data, table
    if not _can_drop_rows(data):
        raise ValueError("The covariates depend on which rows are used.")
    extras = {
        role: pd.factorize(x[keep])[0] if role in ("strata", "groups") else x[keep]
        for role, x in data.extras.items()
    }
    data = replace(
        data,
        schema=replace(data.schema, nobs=int(keep.sum())),
        columns=taken(data.columns, np.flatnonzero(keep)),
        index=data.index[keep],
        exog=data.exog[:, keep],
        endog=data.endog[keep],
        extras=extras,
        calibration=data.calibration.narrowed(keep),
        survey=None,
        units=data.units and data.units.narrowed(keep),
    )
    return data, table.narrowed(keep)
