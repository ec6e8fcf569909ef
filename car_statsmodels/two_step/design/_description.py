"""What a prepared model's schema records: its description, and its cautions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...inputs.formulas._complete_rows import CompleteRows, read_as_numbers
from ...inputs.formulas._design import Design
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._probes import reaction
from ..cautions._split_rows import repeat_cautions
from ..cautions._unconditioned import unconditioned_covariates, unconditioned_strata
from ..cautions._undeclared import undeclared_distortions
from ..inputs._schema import CalibrationSchema, TwoStepSchema
from ..inputs._spec import ModelSpec
from ._first_evaluation import constant_columns
from ._model_rows import TwoStepData
from ._samples import Samples


def describe_model(
    spec: ModelSpec,
    rows: CompleteRows,
    calibration: CalibrationSchema,
    design: Design,
    response: Factor,
    exog: Array,
    endog: Array,
    extras: Mapping[str, Array],
    survey: SamplingUnits | None,
) -> TwoStepSchema:
    """Record what reports need to know of the model once its rows are gone."""
    confounders = zip(calibration.confounders, calibration.axes)
    numeric = [
        response,
        *(f for code, f in design.factors.items() if code not in design.levels),
        *(f for f, axis in confounders if not axis.categorical),
    ]
    return TwoStepSchema(
        nobs=len(rows),
        dropped=rows.dropped,
        weights_name=calibration.weights_name,
        has_survey=survey is not None,
        design=design,
        read_as_numbers=read_as_numbers(numeric, rows.text),
        cautions=(*design.cautions(), *spec.cautions()),
        response=response,
        calibration=calibration,
        family=spec.family,
        ties=spec.ties,
        extras={role: factor.name for role, factor in spec.extras.items()},
        events=int(
            np.sum(endog if spec.is_matched else extras.get("status", len(rows)))
        ),
        constant_columns=constant_columns(design, exog),
        reactions={
            name: tuple(reaction(response, rows.columns, name, adds))  # type: ignore[misc]
            for name, adds in calibration.distorted.items()
            if name in response.variables
        },
    )


def with_cautions(data: TwoStepData, samples: Samples) -> TwoStepData:
    """Add to the schema the cautions that need the calibrated rows."""
    spec, schema, steps, design = data.spec, data.schema, data.steps, data.schema.design
    coupled = [factor.name for factor in design.factors.values() if factor.coupled]
    cautions = (
        *undeclared_distortions(spec, design, samples.rows.columns, steps),
        *unconditioned_covariates(spec, design, data.exog, steps, data.layout),
        *unconditioned_strata(data.extras, steps, data.layout),
        *repeat_cautions(spec, samples.outcome_rows, coupled, data.endog, data.extras),
    )
    return replace(data, schema=replace(schema, cautions=schema.cautions + cautions))
