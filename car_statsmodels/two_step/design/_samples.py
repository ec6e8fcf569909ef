"""Which rows are samples, which have outcomes, and which are drawn together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...inputs._groupings import (
    distinct_codes,
    first_rows,
    grouping_name,
    read_grouping,
    varies_in,
)
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.tables._categories import Categories
from ...inputs.tables._missing import Dropped
from ..calibration._repeats import SampleRows
from ..inputs._repeated import check_one_a_person
from ..inputs._spec import CalibrationSpec, ModelSpec
from ..inputs._variables import limit_key
from ._model_rows import TwoStepData
from ._points import SAMPLE_KEY

# A person's own samples are alike, which may multiply the odds of a tie by this much.
_ALIKE = 10
_BEYOND_CHANCE = 1e-3


class Samples(NamedTuple):
    """The selected rows, as the calibration's samples and as the outcome's rows."""

    rows: CompleteRows  # one a sample
    people: Array | None  # of the samples
    units: SamplingUnits | None  # of the samples
    outcome_rows: CompleteRows
    outcome_units: SamplingUnits | None
    row_map: SampleRows | None  # none if the two are the same rows
    note: str = ""  # what was done with rows that may copy a sample


def find_samples(
    spec: CalibrationSpec,
    rows: CompleteRows,
    units: SamplingUnits | None,
    model: ModelSpec | None = None,
    known_count: int | None = None,
) -> Samples:
    """Tell the distinct samples among the rows. `units` are their PSUs or clusters.

    The data decide which ties are copies, unless the samples have a `known_count`.
    """
    if spec.repeated is None:
        return Samples(rows, None, units, rows, units, None)
    whole, declared = rows.table.is_whole, units
    people = read_grouping(spec.repeated.factors, rows.columns, "repeated", whole)
    units = _units_of_people(people, units)
    sample, note = _sample_codes(spec, rows, people.codes, model, known_count)
    is_first = _representatives(sample, rows, model)
    # Number the samples in the order of those rows.
    sample = sample[is_first].argsort()[sample]
    distinct = rows.narrowed(is_first, Dropped())
    samples = distinct, people.codes[is_first], units.narrowed(is_first)
    if model is not None and spec.repeated.average:
        check_one_a_person(people, _outcome_columns(model, rows))
        one = np.zeros(len(rows), bool)
        one[first_rows(people.codes)] = True
        row_map = SampleRows(people.codes[is_first], None)
        outcome_units = declared and declared.narrowed(one)
        averaged = rows.narrowed(one, Dropped())
        return Samples(*samples, averaged, outcome_units, row_map, note)
    if is_first.all():
        return Samples(*samples, rows, units, None, note)
    rows = replace(rows, columns=rows.columns | {SAMPLE_KEY: sample})
    row_map = SampleRows(np.flatnonzero(is_first), sample)
    return Samples(*samples, rows, units, row_map, note)


def _units_of_people(people: Categories, units: SamplingUnits | None) -> SamplingUnits:
    """Return the people as clusters, or check that each lies in one given unit."""
    if len(people.levels) < 2:
        raise ValueError("repeated= needs at least 2 people, and there is 1.")
    if units is None:
        return SamplingUnits.of_clusters(people.codes)
    if (person := varies_in(people, units.unit)) is not None:
        kind = "PSU" if units.is_survey else "cluster"
        raise ValueError(
            f"Person {person} has rows in more than one {kind}, and each must be in "
            f"one. If the ids start again in each {kind}, pass repeated= both columns "
            "as a list."
        )
    return units


def _sample_codes(
    spec: CalibrationSpec,
    rows: CompleteRows,
    people: Array,
    model: ModelSpec | None,
    known_count: int | None,
) -> tuple[Array, str]:
    """Number each row's sample, and say what was done with rows that are alike."""
    assert spec.repeated is not None
    columns, apart = rows.columns, np.arange(len(rows))
    names = [
        *spec.distorted,
        *map(limit_key, spec.distorted),
        *sorted(spec.confounding),
    ]
    measured = {name: columns[name] for name in names if name in columns}
    if named := spec.repeated.sample:
        labels = read_grouping(named, columns, "sample", rows.table.is_whole)
        sample = distinct_codes(people, [labels.codes])
        _check_one_value(sample, measured, grouping_name(named))
        return sample, f"The samples are those of {grouping_name(named)}."
    if not spec.distorted and not (model and model.kind.takes_rows_as_times):
        return apart, ""
    sample = distinct_codes(people, measured.values())
    if not (tied := len(rows) - sample.max() - 1):
        return apart, ""
    found = f"{tied} rows have the values of another row of the same person"
    advice = "To say which rows are one sample, pass car.Repeated(id, sample=column)."
    if known_count is None:
        all_copies = sample.max() == people.max() or not spec.distorted
    else:
        all_copies = known_count == sample.max() + 1
    merged = sample if all_copies else _merged_copies(spec, columns, people, sample)
    if not (copies := len(rows) - merged.max() - 1):
        verdict = "Chance explains that, so each row is a sample."
        return apart, f"{found}. {verdict} {advice}"
    which = "count" if copies == tied else f"the {copies} with a detected value count"
    return merged, f"{found}, and {which} once, as copies of a sample. {advice}"


def _merged_copies(
    spec: CalibrationSpec, columns: Mapping[str, Any], people: Array, alike: Array
) -> Array:
    """Number the samples, merging those of the rows `alike` that the data show as one.

    Undetected values and the commonest one, which may be filled in, tie by chance. They
    are merged only if the other rows' rate of copies explains most of their ties.
    """
    value = distinct_codes(np.zeros_like(people), (columns[n] for n in spec.distorted))
    holders = np.bincount(value[first_rows(distinct_codes(people, [value]))])
    telling = holders[value] < max(holders.max(), 3)
    limits = [columns.get(limit_key(name)) for name in spec.distorted]
    if all(limit is not None for limit in limits):
        telling &= np.isnan(np.array(limits)).any(axis=0)
    apart = np.arange(len(people))
    stratum = distinct_codes(people, (columns[name] for name in spec.confounding))
    if not _show_copies(value, people, stratum, telling):
        return apart
    is_tied = np.ones(len(people), bool)
    is_tied[first_rows(alike)] = False
    if 2 * is_tied[telling].mean() * (~telling).sum() >= is_tied[~telling].sum():
        return alike
    return distinct_codes(alike, [np.where(telling, -1, apart)])


def _show_copies(value: Array, people: Array, stratum: Array, telling: Array) -> bool:
    """Tell whether a person's rows tie far more often than different people's do.

    Only the `telling` rows count. Those of a `stratum` share a person and a confounder.
    """
    own_value = distinct_codes(people, [value])

    def pairs(groups: Array) -> int:
        sizes = np.bincount(groups[telling])
        return int(sizes @ (sizes - 1)) // 2

    unrelated = pairs(np.zeros_like(people)) - pairs(people)
    chance = (pairs(value) - pairs(own_value)) / max(unrelated, 1)
    chance = _ALIKE * chance / (1 + (_ALIKE - 1) * chance)
    ties = pairs(distinct_codes(stratum, [value]))
    return bool(stats.binom.sf(ties - 1, pairs(stratum), chance) < _BEYOND_CHANCE)


def _check_one_value(sample: Array, columns: Mapping[str, Any], label: str) -> None:
    """Refuse samples whose rows differ in what was measured."""
    for name, column in columns.items():
        if distinct_codes(sample, [column]).max() > sample.max():
            raise ValueError(
                f"Rows of one person with the same sample {label} differ in {name!r}, "
                "and a sample has one value. Name a column that tells them apart."
            )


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


def _outcome_columns(model: ModelSpec, rows: CompleteRows) -> dict[str, Any]:
    """Return the undistorted columns that the outcome model reads."""
    calibration = model.calibration
    factors = [model.response, *model.factors.values(), *model.extras.values()]
    factors += [calibration.weights] if calibration.weights else []
    names = (name for factor in factors for name in factor.variables)
    return {n: rows.columns[n] for n in names if n not in calibration.distorted}


def sample_rows(data: TwoStepData, rows: CompleteRows | None = None) -> CompleteRows:
    """Return one of the user's `rows`, or of a model's stored ones, for each sample."""
    rows = rows or data.complete_rows()
    count = data.calibration.nobs
    return find_samples(data.spec.calibration, rows, None, data.spec, count).rows
