"""What a model's schema records of its rows."""

from __future__ import annotations

from collections.abc import Mapping

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...inputs.formulas._complete_rows import CompleteRows, read_as_numbers
from ...inputs.formulas._probes import reaction
from ..inputs._schema import CalibrationSchema, TwoStepSchema
from ..inputs._spec import ModelSpec
from ._first_evaluation import Evaluated, constant_columns


def describe_model(
    spec: ModelSpec,
    rows: CompleteRows,
    calibration: CalibrationSchema,
    evaluated: Evaluated,
    extras: Mapping[str, Array],
    survey: SamplingUnits | None,
) -> TwoStepSchema:
    """Record what reports need to know of the model once its rows are gone."""
    design, exog, response, endog, _ = evaluated
    confounders = zip(calibration.confounders, calibration.axes)
    numeric = [
        response,
        *(f for code, f in design.factors.items() if code not in design.levels),
        *(f for f, axis in confounders if not axis.categorical),
    ]
    events = spec.kind.events(endog, extras)
    return TwoStepSchema(
        nobs=len(rows),
        dropped=rows.dropped,
        weights_name=calibration.weights_name,
        has_survey=survey is not None,
        design=design,
        read_as_numbers=read_as_numbers(numeric, rows.text),
        response=response,
        calibration=calibration,
        family=spec.family,
        ties=spec.ties,
        extras={role: factor.name for role, factor in spec.extras.items()},
        events=0 if events is None else int(events.sum()),
        constant_columns=constant_columns(design, exog),
        reactions={
            name: tuple(reaction(response, rows.columns, name, adds))  # type: ignore[misc]
            for name, adds in calibration.distorted.items()
            if name in response.variables
        },
    )
