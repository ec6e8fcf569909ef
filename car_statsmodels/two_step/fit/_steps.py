"""The two-step method, in the order of its mathematics page.

Making a model runs `read_model`, so that ``model.exog`` is the calibrated design.
Its ``fit`` runs `fit_model`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...core._covariance import SamplingUnits
from ...inputs._survey import sampling_of
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._parsing import Parser
from ...inputs.tables._frames import Table
from ..calibration._completion import completed
from ..calibration._estimate import estimate_curves
from ..cautions._approximation import approximation_cautions
from ..cautions._blanks import blank_cautions
from ..curves._curve import Curve
from ..curves._rows import CalibrationData
from ..design._calibration_rows import (
    Given,
    calibration_data,
    default_given,
    first_steps,
    with_predictor_points,
    with_response_points,
)
from ..design._description import describe_model, with_cautions
from ..design._first_evaluation import evaluate_design, fit_factors, fit_response
from ..design._model_rows import TwoStepData, adjusted_of
from ..design._samples import find_samples
from ..inputs._arguments import Arguments
from ..inputs._columns import read_extras, read_weights
from ..inputs._schema import CalibrationSchema
from ..inputs._spec import (
    CalibrationSpec,
    ModelSpec,
    parse_calibration,
    parse_model,
    parser_for,
    select_rows,
)
from ..inputs._variables import dilute_blanks, rows_with_limits
from ..outcomes._sandwich import TwoStepFit, total_influence, with_covariance


def read_model(arguments: Arguments) -> tuple[TwoStepData, CompleteRows]:
    """Parse the arguments, select the rows, and prepare them for the outcome model."""
    parser = parser_for(arguments)
    spec = parse_model(arguments, parser)
    rows = rows_with_limits(spec.calibration, select_rows(spec, parser), parser)
    survey = _survey(arguments, spec.calibration, rows, parser)
    cautions = *blank_cautions(spec, rows, parser), *dilute_blanks(spec, rows, parser)
    spec = replace(spec, input_cautions=spec.input_cautions + cautions)
    return prepare_rows(spec, rows, parser.vectors, survey), rows


def prepare_rows(
    spec: ModelSpec,
    rows: CompleteRows,
    vectors: Mapping[str, Any],
    survey: SamplingUnits | None,
    spline_df: int | None = None,
    clusters: SamplingUnits | None = None,
) -> TwoStepData:
    """Calibrate the distorted variables, and then evaluate the formula on them."""
    samples = find_samples(spec.calibration, rows, survey or clusters, spec)
    used, layout = samples.outcome_rows, samples.layout
    weights = read_weights(spec.calibration.weights, used)
    extras = read_extras(spec.extras, used)
    undistorted = fit_factors(
        spec.undistorted, used.columns, weights, used.table.is_whole
    )

    # Step 1: estimate each distortion, and divide it out.
    given = default_given(spec, *undistorted, extras, used.columns).of_samples(layout)
    calibrated, calibration = calibration_data(spec.calibration, samples, given)
    curves = estimate_curves(calibration, calibrated.distorted.items(), spline_df)
    steps = with_predictor_points(spec, first_steps(calibration, curves))

    # The formula, on the adjusted variables.
    design, exog, offered = evaluate_design(
        spec, used, adjusted_of(spec, steps, layout), weights, undistorted, vectors
    )
    steps = with_response_points(spec, steps, design, exog, layout)
    response, endog = fit_response(
        spec, used, adjusted_of(spec, steps, layout), weights
    )

    schema = describe_model(
        spec, used, calibrated, design, response, exog, endog, extras, survey
    )
    data = TwoStepData(
        schema=schema,
        spec=replace(spec, offered=offered),
        columns=dict(used.columns),
        index=used.table.index,
        calibration=calibration,
        curves=tuple(step.curve for step in steps),
        exog=exog,
        endog=endog,
        extras=extras,
        survey=survey,
        spline_df=spline_df,
        layout=layout,
        row_weights=None if layout is None else weights,
        units=samples.outcome_units,
        clustered=clusters is not None,
        averaged_rows=(rows.columns, rows.table.index)
        if len(used) < len(rows)
        else None,
        _steps=steps,
    )
    return with_cautions(data, samples)


def fit_model(
    data: TwoStepData, cov_type: str, sampling: SamplingUnits | None, **options: Any
) -> TwoStepFit:
    """Step 2: fit the outcome, and take a covariance that includes step 1."""
    outcome = data.fit_outcome()
    influence = total_influence(outcome, data.outcome_steps, data.formula, cov_type)
    fit = with_covariance(outcome, influence, cov_type, sampling, **options)
    cautions = tuple(approximation_cautions(data, outcome, fit))
    return replace(fit, cautions=fit.cautions + cautions)


def fit_calibration(
    arguments: Arguments, spline_df: int | None
) -> tuple[CalibrationSchema, tuple[Curve, ...], CalibrationData, Table]:
    """Run step 1 on its own, with each variable on the rows that have it."""
    parser = parser_for(arguments)
    spec = parse_calibration(arguments, parser)
    if not spec.distorted:
        raise ValueError("distorted is empty: name the columns to calibrate.")
    rows = rows_with_limits(spec, select_rows(spec, parser), parser)
    if spec.repeated and spec.repeated.average:
        raise ValueError(
            "average=True is for a model's outcome. Calibrate the samples, and average "
            "the columns that transform() gives."
        )
    samples = find_samples(spec, rows, _survey(arguments, spec, rows, parser))
    spec = replace(spec, cautions=tuple(dilute_blanks(spec, rows, parser)))
    schema, data = calibration_data(spec, samples, Given())
    curves = estimate_curves(data, schema.distorted.items(), spline_df)
    if schema.limits:  # the variables' correlations are part of the fit
        present = [data.present(v) for v in range(len(curves))]
        steps = completed(first_steps(data, curves), range(len(curves)), present)
        curves = tuple(step.curve for step in steps)
    return schema, curves, data, samples.rows.table


def _survey(
    arguments: Arguments, spec: CalibrationSpec, rows: CompleteRows, parser: Parser
) -> SamplingUnits | None:
    """Read the survey's design, in which people are the PSUs if none are declared."""
    people = spec.repeated.factors if spec.repeated else ()
    return sampling_of(arguments.survey, rows.table, parser, people)
