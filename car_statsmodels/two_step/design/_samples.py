"""Which rows are samples, which have outcomes, and which are drawn together."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...inputs._groupings import first_rows, read_grouping, varies_in
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.tables._categories import Categories
from ...inputs.tables._missing import Dropped
from ..calibration._repeats import SampleRows
from ..inputs._copies import SAMPLE_KEY
from ..inputs._repeated import check_one_a_person
from ..inputs._spec import CalibrationSpec, ModelSpec
from ._model_rows import TwoStepData


class Samples(NamedTuple):
    """The selected rows, as the calibration's samples and as the outcome's rows."""

    rows: CompleteRows  # one a sample
    people: Array | None  # of the samples
    units: SamplingUnits | None  # of the samples
    outcome_rows: CompleteRows
    outcome_units: SamplingUnits | None
    row_map: SampleRows | None  # none if the two are the same rows


def find_samples(
    spec: CalibrationSpec,
    rows: CompleteRows,
    units: SamplingUnits | None,
    model: ModelSpec | None = None,
) -> Samples:
    """Split the rows into samples and outcomes. `units` are their PSUs or clusters."""
    if spec.repeated is None:
        return Samples(rows, None, units, rows, units, None)
    whole, declared = rows.table.is_whole, units
    people = read_grouping(spec.repeated.factors, rows.columns, "repeated", whole)
    units = _units_of_people(people, units)
    columns = dict(rows.columns)
    sample = pd.factorize(columns.pop(SAMPLE_KEY, np.arange(len(rows))))[0]
    rows = replace(rows, columns=columns)
    is_first = _representatives(sample, rows, model)
    # Number the samples in the order of those rows.
    sample = sample[is_first].argsort()[sample]
    distinct = rows.narrowed(is_first, Dropped())
    samples = distinct, people.codes[is_first], units.narrowed(is_first)
    if model is not None and spec.repeated.average:
        factors = [model.response, *model.factors.values(), *model.extras.values()]
        factors += [spec.weights] if spec.weights else []
        names = (n for f in factors for n in f.variables if n not in spec.distorted)
        check_one_a_person(people, {name: rows.columns[name] for name in names})
        one = np.zeros(len(rows), bool)
        one[first_rows(people.codes)] = True
        row_map = SampleRows(people.codes[is_first], None)
        outcome_units = declared and declared.narrowed(one)
        averaged = rows.narrowed(one, Dropped())
        return Samples(*samples, averaged, outcome_units, row_map)
    if is_first.all():
        return Samples(*samples, rows, units, None)
    rows = replace(rows, columns=rows.columns | {SAMPLE_KEY: sample})
    row_map = SampleRows(np.flatnonzero(is_first), sample)
    return Samples(*samples, rows, units, row_map)


def _units_of_people(people: Categories, units: SamplingUnits | None) -> SamplingUnits:
    """Return the people as clusters, or check that each lies in one given unit."""
    if len(people.levels) < 2:
        raise ValueError("There must be at least 2 people or groups, and there is 1.")
    if units is None:
        return SamplingUnits.of_clusters(people.codes)
    if (person := varies_in(people, units.unit)) is not None:
        kind = "PSU" if units.is_survey else "cluster"
        raise ValueError(
            f"Person {person} has rows in more than one {kind}, and each must be in "
            f"one. If the ids start again in each {kind}, pass repeated= both columns "
            "as a list. If people do cross the clusters, name both for two-way "
            "clustering, as in cov_kwds={'groups': ['id', 'week']}."
        )
    return units


def _representatives(
    sample: Array, rows: CompleteRows, model: ModelSpec | None
) -> Array:
    """Mark each sample's first row, which for split follow-up is its earliest."""
    order, is_first = np.arange(len(rows)), np.zeros(len(rows), bool)
    if model is not None and "entry" in model.extras and sample.max() + 1 < len(rows):
        entry = model.extras["entry"].learn(rows.columns)
        order = entry.numbers(rows.columns, "The entry").argsort(kind="stable")
    is_first[order[first_rows(sample[order])]] = True
    return is_first


def sample_rows(data: TwoStepData, rows: CompleteRows | None = None) -> CompleteRows:
    """Return one of the user's `rows`, or of a model's stored ones, for each sample."""
    rows = rows or data.complete_rows()
    return find_samples(data.spec.calibration, rows, None, data.spec).rows
