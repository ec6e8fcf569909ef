"""The two-step method, in the order of its mathematics page.

Making a model runs `read_model`, so that ``model.exog`` is the calibrated design.
Its ``fit`` runs `fit_model`, as every subgroup, screen and comparison does.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs._groupings import read_grouping
from ...inputs._survey import sampling_of
from ...inputs.formulas._collinear import named_cause
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._parsing import Parser
from ...inputs.formulas._probes import refuse_misspelt_levels
from ...inputs.tables._frames import Table
from ..calibration._completion import apply_curves
from ..calibration._estimate import estimate_curves
from ..cautions._approximation import strong_undetected_effects
from ..cautions._averages import refuse_uneven_averages
from ..cautions._change import shifted_markers
from ..cautions._curves import doubtful_calibration
from ..cautions._findings import Check, Fitted, Note
from ..cautions._mixed import (
    mixed_choices,
    refuse_dropout_within_groups,
    skewed_undetected_response,
)
from ..cautions._people import people_notes
from ..cautions._rows import (
    blank_cautions,
    few_clusters,
    rows_counted_twice,
    uneven_losses,
)
from ..cautions._terms import (
    absorbed_terms,
    constant_covariates,
    doubtful_levels,
    input_cautions,
    response_in_given,
    undeclared_distortions,
)
from ..cautions._unconditioned import unconditioned_covariates
from ..curves._curve import Curve
from ..curves._rows import CalibrationData
from ..design._calibration_rows import (
    Given,
    calibration_data,
    default_given,
    sets_to_condition_on,
)
from ..design._common_scale import on_common_scale
from ..design._first_evaluation import Covariates, evaluate_formula
from ..design._model_rows import PreparedRows, describe_model
from ..design._samples import find_samples
from ..design._step_one import StepOne
from ..inputs._censored_response import check_censored_response
from ..inputs._columns import dilute_blanks, read_extras, read_variables, read_weights
from ..inputs._own_confounders import with_confounders
from ..inputs._schema import CalibrationSchema
from ..inputs._spec import (
    Arguments,
    CalibrationSpec,
    ModelSpec,
    parse_calibration,
    parse_model,
    parser_for,
    select_rows,
)
from ..limits._reading import limit_key
from ..outcomes._kinds import CovarianceChoice
from ._apart import values_apart
from ._free_tail import with_free_tail
from ._random_slope import with_needed_slope
from ._sensitivity import UnsettledNote, confounded_findings
from ._step_two import fit_outcome

# The checks of a fitted model. Those of the user's table run in `read_model`.
CHECKS: tuple[Check, ...] = (
    constant_covariates,
    doubtful_levels,
    input_cautions,
    response_in_given,
    undeclared_distortions,
    unconditioned_covariates,
    rows_counted_twice,
    values_apart,
    few_clusters,
    people_notes,
    mixed_choices,
    absorbed_terms,
    strong_undetected_effects,
    skewed_undetected_response,
    doubtful_calibration,
    confounded_findings,
    shifted_markers,
)


def read_model(arguments: Arguments) -> tuple[PreparedRows, CompleteRows]:
    """Parse the arguments, select the rows, and prepare them for the outcome model."""
    parser = parser_for(arguments)
    spec = parse_model(arguments, parser)
    prepared, rows = _read_rows(arguments, spec, parser)
    read = prepared.spec.calibration
    if (raised := _with_raised_limits(spec.calibration, read, prepared.curves)) is None:
        return prepared, rows
    return _read_rows(arguments, replace(spec, calibration=raised), parser)


def _with_raised_limits(
    given: CalibrationSpec,
    read: CalibrationSpec | CalibrationSchema,
    curves: Sequence[Curve],
) -> CalibrationSpec | None:
    """Raise the limits that the `curves` show to be too low, or return None if none is.

    A value that is under a limit is under a higher one too, so this can only lose a
    little information. `read` has the limits as they were read from the rows.
    """
    raised = {
        name: replace(read.limits[name], raised=curve.higher_limit)
        for name, curve in zip(given.distorted, curves)
        if curve.higher_limit is not None
    }
    return replace(given, limits=given.limits | raised) if raised else None


def _read_rows(
    arguments: Arguments, spec: ModelSpec, parser: Parser
) -> tuple[PreparedRows, CompleteRows]:
    """Select and check a model's rows, and prepare them."""
    rows, split_times = select_rows(spec, parser), spec.kind.takes_rows_as_times
    read, rows = read_variables(spec.calibration, rows, parser, split_times)
    spec = replace(spec, calibration=read)
    check_censored_response(spec, rows.columns)
    survey = _survey(arguments, spec.calibration, rows, parser)
    blanks = [*blank_cautions(spec, rows, parser), *dilute_blanks(spec, rows, parser)]
    cautions = tuple(blanks or uneven_losses(spec, rows, parser))
    refuse_misspelt_levels(spec.required, rows.columns)
    spec = replace(spec, input_cautions=spec.input_cautions + cautions)
    return prepare_rows(spec, rows, parser.vectors, survey), rows


def prepare_rows(
    spec: ModelSpec,
    rows: CompleteRows,
    vectors: Mapping[str, Any],
    survey: SamplingUnits | None,
    spline_df: int | None = None,
    clusters: SamplingUnits | None = None,
) -> PreparedRows:
    """Calibrate the distorted variables, and then evaluate the formula on them."""
    units = survey or clusters
    if spec.kind.models_clusters and units is None:
        groups = read_grouping(spec.outer_groups, rows.columns, "groups").codes
        units = SamplingUnits.of_clusters(groups) if groups.any() else None
    samples = find_samples(spec.calibration, rows, units, spec)
    used, row_map = samples.outcome_rows, samples.row_map
    weights = read_weights(spec.calibration.weights, used)
    extras = read_extras(spec.extras, used)
    covariates = Covariates.of(spec, used, weights, vectors)

    # Step 1: estimate each distortion, and divide it out.
    given = default_given(spec, covariates, extras, used.columns).of_samples(row_map)
    calibrated, calibration = calibration_data(
        spec.calibration, samples, given, spline_df
    )
    if (sets := sets_to_condition_on(spec, extras, given, samples)) is not None:
        calibration = replace(calibration, sets=sets)
    curves = estimate_curves(calibration, calibrated.distorted.items(), spline_df)
    curves = on_common_scale(spec, calibration, curves)
    step_one = StepOne.of(spec, calibration, curves, row_map)

    # The formula, on the adjusted variables.
    baselines = spec.kind.baselines(extras)
    evaluated = evaluate_formula(spec, used, step_one, weights, baselines, covariates)

    return PreparedRows(
        schema=describe_model(spec, used, calibrated, evaluated, extras, survey),
        spec=replace(spec, offered=covariates.offered),
        columns=dict(used.columns),
        index=used.table.index,
        calibration=calibration,
        curves=step_one.curves,
        exog=evaluated.exog,
        endog=evaluated.endog,
        extras=extras,
        survey=survey,
        spline_df=spline_df,
        row_map=row_map,
        row_weights=None if row_map is None else weights,
        units=samples.outcome_units,
        clustered=clusters is not None,
        averaged_rows=(rows.columns, rows.table.index)
        if len(used) < len(rows)
        else None,
        step_one=evaluated.step_one,
    )


def fit_model(
    rows: PreparedRows,
    covariance: CovarianceChoice,
    start: Array | None = None,
    skip: Collection[Check] = (),
    is_new: bool = False,
) -> Fitted:
    """Fit the outcome, take a covariance that includes step 1, and check both.

    A model that `is_new`, and not another fit's variant, makes a mixed model's choices.
    """
    with named_cause(rows.schema.design, rows.columns, rows.schema.dropped):
        fitted = fit_outcome(rows, covariance, start)
    if is_new:
        refuse_dropout_within_groups(fitted)
        fitted = with_free_tail(with_needed_slope(fitted))
    refuse_uneven_averages(fitted)
    found = findings_of(fitted, skip)
    cautions = [x for x in found if isinstance(x, CARWarning)]
    cautions += fitted.estimates.cautions
    notes = tuple(str(x) for x in found if isinstance(x, Note))
    unsettled = [
        term for x in found if isinstance(x, UnsettledNote) for term in x.terms
    ]
    estimates = replace(
        fitted.estimates,
        cautions=tuple({str(caution): caution for caution in cautions}.values()),
        notes=fitted.estimates.notes + notes,
        unsettled=tuple(unsettled),
    )
    return replace(fitted, estimates=estimates)


def findings_of(fitted: Fitted, skip: Collection[Check]) -> list[CARWarning | Note]:
    """Run all the `CHECKS` on a fit, but those to `skip`."""
    return [item for check in CHECKS if check not in skip for item in check(fitted)]


class Calibrated(NamedTuple):
    """Step 1 on its own, and the table of its samples."""

    schema: CalibrationSchema
    curves: tuple[Curve, ...]
    data: CalibrationData
    table: Table


def fit_calibration(arguments: Arguments, spline_df: int | None) -> Calibrated:
    """Run step 1 on its own, with each variable on the rows that have it."""
    parser = parser_for(arguments)
    spec = parse_calibration(arguments, parser)
    if not spec.distorted:
        raise ValueError("distorted is empty: name the columns to calibrate.")
    found = _calibrated(arguments, spec, parser, spline_df)
    if (raised := _with_raised_limits(spec, found.schema, found.curves)) is None:
        return found
    return _calibrated(arguments, raised, parser, spline_df)


def _calibrated(
    arguments: Arguments, spec: CalibrationSpec, parser: Parser, spline_df: int | None
) -> Calibrated:
    """Select and check a calibration's rows, and estimate its curves."""
    spec, rows = _read_samples(spec, parser)
    if spec.repeated and spec.repeated.average:
        raise ValueError(
            "average=True is for a model's outcome. Calibrate the samples, and average "
            "the columns that transform() gives."
        )
    samples = find_samples(spec, rows, _survey(arguments, spec, rows, parser))
    refuse_misspelt_levels(spec.required, rows.columns)
    spec = replace(spec, cautions=(*spec.cautions, *dilute_blanks(spec, rows, parser)))
    schema, data = calibration_data(spec, samples, Given(), spline_df)
    curves = estimate_curves(data, schema.distorted.items(), spline_df)
    if schema.limits:  # the variables' correlations are part of the fit
        steps = apply_curves(data, curves, together=range(len(curves)))
        curves = tuple(step.curve for step in steps)
    return Calibrated(schema, curves, data, samples.rows.table)


def _read_samples(
    spec: CalibrationSpec, parser: Parser
) -> tuple[CalibrationSpec, CompleteRows]:
    """Read a calibration's variables. Each is blank where its own confounders are."""
    if not spec.own:
        return read_variables(spec, select_rows(spec, parser), parser)
    rows = select_rows(replace(spec, confounders=()), parser)
    rows, is_known = with_confounders(rows, spec.confounders, parser)
    spec, rows = read_variables(spec, rows, parser)
    columns = dict(rows.columns)
    for name, own in zip(spec.distorted, spec.own):
        for key in {name, limit_key(name)} & columns.keys():
            columns[key] = columns[key].where(is_known[list(own)].all(axis=0))
    return spec, replace(rows, columns=columns)


def _survey(
    arguments: Arguments, spec: CalibrationSpec, rows: CompleteRows, parser: Parser
) -> SamplingUnits | None:
    """Read the survey's design, in which people are the PSUs if none are declared."""
    people = spec.repeated.factors if spec.repeated else ()
    return sampling_of(arguments.survey, rows.table, parser, people)
