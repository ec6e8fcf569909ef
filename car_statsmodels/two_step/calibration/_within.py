"""The choice between a curve within people and one across them.

A marker differs between people partly by their own level, such as muscle, which bends
a curve that compares them. A curve from each person's own samples is free of that. It
is taken for each confounder with enough of its variance within people, if enough people
have a second sample. Of a distorted variable, the choice reads only which values are
missing, undetected or zero.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..._messages import some
from ...core._basis import LARGEST_AUTOMATIC
from ...core._types import Array
from ...core._whitening import fit_remover, with_constant
from ..curves._curve import MAGNITUDE, Indicators
from ..curves._rows import CalibrationData
from ._estimate import groups_sharing_work, largest_size, sorted_confounders

# With less of its variance within people, a confounder gives a noisy curve there, and
# its errors of measurement flatten it.
_LEAST_SHARE = 0.25
# The people with a second sample must be this share of all, or else this many.
_SHARE_REPEATED, _MANY_REPEATED = 1 / 3, 300
_SMALLEST_SIZE = 2  # of an automatic spline
# With fewer informative values for each coefficient, a likelihood may have no maximum.
_VALUES_A_COEFFICIENT = 5


class _Choice(NamedTuple):
    """Which confounders keep a curve across people, and the summary's words for it."""

    stable: tuple[bool, ...]
    description: str


def choose_within(
    data: CalibrationData, variables: Mapping[str, bool], spline_df: int | None
) -> tuple[CalibrationData, str]:
    """Choose for each variable on its own rows, and write a note that says how.

    `variables` gives each one's name, and whether its distortion adds.
    """
    names = list(variables)
    if not names or data.people is None or data.people.max() + 1 == data.nobs:
        return data, ""
    choices: dict[int, _Choice] = {}
    for kind, group in groups_sharing_work(data, list(variables.values())):
        rows = replace(data.of_variables(group), within=True)
        choice = _choose(rows, kind, names[group[0]], spline_df)
        choices |= dict.fromkeys(group, choice)
    stable = tuple(choices[v].stable for v in range(len(names)))
    by_description = defaultdict(list)
    for v, name in enumerate(names):
        by_description[choices[v].description].append(name)
    sentences = [
        f"The curve of {some(chosen)} is estimated {description}."
        for description, chosen in by_description.items()
    ]
    note = " ".join([*sentences, "To choose, pass within= to car.Repeated."])
    return replace(data, within=not all(map(all, stable)), stable=stable), note


def _choose(
    data: CalibrationData, kind: str, name: str, spline_df: int | None
) -> _Choice:
    """Choose for the variables that have all these rows, of which `name` is one."""
    assert data.people is not None
    confounders, sizes = data.confounder_names, np.bincount(data.people)
    every = (True,) * len(confounders)
    too_few = _Choice(every, "across people, since there are too few repeated samples")
    if np.count_nonzero(sizes > 1) < min(_SHARE_REPEATED * len(sizes), _MANY_REPEATED):
        return too_few
    largest = largest_size(data, sorted_confounders(data, name), name)
    smallest = spline_df or _SMALLEST_SIZE
    if largest < smallest or not _carries_means(data, kind, smallest):
        return too_few
    stable = tuple(share < _LEAST_SHARE for share in within_shares(data))
    if not any(stable):
        return _Choice(stable, "from differences within people")
    steady = some(u for u, is_stable in zip(confounders, stable) if is_stable)
    across = f"across people, since {steady} varies little within them"
    # A stable confounder is fitted beside the people's means of every other regressor.
    functions = _count_functions(data, spline_df or min(largest, LARGEST_AUTOMATIC))
    if all(stable) or len(sizes) <= len(data.covariates) + functions:
        return _Choice(every, across)
    return _Choice(stable, f"within people, and in part {across}")


def _count_functions(data: CalibrationData, size: int) -> int:
    """Count a curve's basis functions, if each spline has this `size`."""
    return sum(
        len(np.unique(u)) - 1 if categorical else size
        for u, categorical in zip(data.confounders, data.categorical)
    )


def _carries_means(data: CalibrationData, kind: str, size: int) -> bool:
    """Tell whether a likelihood can carry people's means, if the curve needs them."""
    if kind != MAGNITUDE and not data.is_censored(0):
        return True
    informative = np.count_nonzero(~data.censored(0) & (data.values[0] != 0))
    means = data.person_means(data.covariates)
    covariates = with_constant([*data.covariates[1:], *means[1:]], data.weights)
    width = len(covariates) + 2 * _count_functions(data, size)
    return bool(informative >= _VALUES_A_COEFFICIENT * width)


def within_shares(data: CalibrationData) -> list[float]:
    """Return the share of each confounder's variance that lies within people.

    Both variances are given the covariates. A number enters by its ranks' normal
    scores, so that no unit, log or outlier matters. Categories give the least share of
    any contrast among them.
    """
    weights = data.weights
    less_covariates = fit_remover(data.covariates, weights)
    less_changes = fit_remover(data.within_people(data.covariates), weights)
    shares = []
    for u, categorical in zip(data.confounders, data.categorical):
        columns = Indicators(np.unique(u))(u) if categorical else _normal_scores(u)
        left = less_covariates(columns)
        changes = less_changes(columns - data.person_means(columns))
        total = left * weights @ left.T / (data.nobs - 1)
        within = changes * weights @ changes.T / (data.df - 1)
        ratios = np.linalg.eigvals(np.linalg.pinv(total, hermitian=True) @ within)
        shares.append(float(ratios.real.min()))
    return shares


def _normal_scores(values: Array) -> Array:
    """Return the normal quantiles of some values' ranks, as (1, rows)."""
    return special.ndtri(stats.rankdata(values) / (len(values) + 1))[None]
