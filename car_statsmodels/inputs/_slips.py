"""General rules that find slips in the data of either family of models.

They are run on every fit, so each looks at a part of large data first.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._messages import n_rows, some
from ..core._covariance import FEWEST_UNITS, SamplingUnits
from ..core._types import Array
from ..exceptions import CARWarning, DataWarning, InferenceWarning
from ._groupings import distinct_codes

_TOP_CODE = re.compile(r"([789])[.]?\1(?:[.]?\1)*")
_ENOUGH_ROWS = 4000
_FEW = 0.1  # the greatest share of rows that can stand apart, at each end
_WIDE_GAP = 2.5  # robust standard deviations
_MANY_COPIES = 0.05  # the share of rows
_BEYOND_CHANCE = 10  # times the ties that independent columns would give

# A fit's estimates and their standard errors, by term.
Estimates = Mapping[str, tuple[float, float]]


def _bulk(values: Array) -> tuple[float, float, float]:
    """Return the ends of the bulk of some values, and a robust standard deviation."""
    ordered = np.sort(values)
    place = int(_FEW * len(ordered))
    low, high = ordered[place], ordered[-1 - place]
    return low, high, (high - low) / 2.56


def _beyond_gap(values: Array, end: float, gap: float, logs: bool) -> float:
    """Return the first value above the bulk's `end` that follows a wide gap, or inf.

    A gap may hold stragglers: one, and one more for every five values beyond it. So a
    lesser outlier does not hide a greater.
    """
    start, reach = np.exp([end, end + gap]) if logs else (end, end + gap)
    if not (far := np.count_nonzero(values > reach)):
        return np.inf
    # Only those, and their nearest neighbours, need sorting.
    stride = -(-len(values) // _ENOUGH_ROWS)
    if (count := 2 * far // stride + 12) < _FEW * len(values) / stride:
        start = max(start, np.partition(values[::stride], -count)[-count])
    tail = np.r_[start, np.sort(values[values > start])]
    scaled, places = np.log(tail) if logs else tail, np.arange(1, len(tail))
    before = np.maximum(places - 2 - (len(tail) - places) // 5, 0)
    if not len(wide := np.flatnonzero(scaled[places] - scaled[before] > gap)):
        return np.inf
    first, last = before[wide[0]], places[wide[0]]
    steps = np.diff(scaled[first : last + 1])
    return tail[first + 1 + np.argmax(steps >= steps.max() / 2)]


@np.errstate(all="ignore")
def standing_apart(values: Array, is_divisor: bool = False) -> Array:
    """Mark the few values, among (rows,), that lie beyond a wide gap at either end.

    Amounts are looked at in logs. A few zeros stand apart if the rest keep well clear
    of zero, and always if the variable `is_divisor`.
    """
    values = np.ascontiguousarray(values, float)
    some_values, least = values[:: -(-len(values) // _ENOUGH_ROWS)], values.min()
    low, high, spread = _bulk(some_values)
    if not spread > 0:
        return np.zeros(len(values), bool)
    positive = some_values[some_values > 0]
    log_low, log_high, log_spread = _bulk(
        np.log(positive) if least >= 0 else values[:1]
    )
    if not log_spread > 0:
        top = _beyond_gap(values, high, _WIDE_GAP * spread, False)
        bottom = _beyond_gap(-values, -low, _WIDE_GAP * spread, False)
        return (values >= top) | (values <= -bottom)
    apart = values >= _beyond_gap(values, log_high, _WIDE_GAP * log_spread, True)
    if least > 0:
        inverse = 1 / values
        apart |= inverse >= _beyond_gap(inverse, -log_low, _WIDE_GAP * log_spread, True)
    elif low > 0 and (is_divisor or positive.min() > spread):
        apart |= values == 0
    return apart


def robust_scores(values: Array, rows: Array) -> Array:
    """Return how many robust standard deviations some rows lie above the median."""
    some_values = values[:: -(-len(values) // _ENOUGH_ROWS)]
    return (values[rows] - np.median(some_values)) / (_bulk(some_values)[2] or np.inf)


def apart_cautions(
    outliers: Sequence[tuple[str, Array]],
    fitted: Estimates,
    refit: Callable[[], Estimates],
) -> Iterator[CARWarning]:
    """Caution if leaving out some values moves an estimate by more than its error.

    `outliers` are columns' names with those values, and `refit` gives the estimates
    without their rows. The first of the `fitted` terms that moves is named. The error
    is the refit's, since a wild value inflates the fit's.
    """
    try:
        without = refit()
    except ValueError:  # the model needs those rows
        return
    for term, (estimate, _) in fitted.items():
        other, error = without.get(term, (estimate, 0.0))
        if abs(other - estimate) > max(error, 1e-8 * abs(estimate)):
            found = " and ".join(_quoted(*x) for x in outliers)
            yield DataWarning(
                f"{found}, far from "
                f"its other values. The coefficient of {term!r} is {estimate:.3g} with "
                f"them and {other:.3g} without them, with an error of {error:.2g}. "
                "They are in the fit. Set a code for a missing value to NaN, and "
                "correct a slip or another unit. If they are real, report both fits."
            )
            return


def _quoted(name: str, values: Array) -> str:
    """Say that a column has some values, by their range."""
    ends = " to ".join(dict.fromkeys(f"{x:.4g}" for x in (min(values), max(values))))
    return f"{name!r} is {ends} in {n_rows(len(values))}"


def negative_code_cautions(label: str, values: Array) -> Iterator[CARWarning]:
    """Caution against a few whole negative numbers, such as -9, in a positive column.

    Numbers that run on through zero in their usual steps are not codes.
    """
    if not values.min() < 0:
        return
    negative = values[values < 0]
    if len(negative) >= len(values) / 5 or (negative % 1).any():
        return
    codes, rest = np.unique(negative), np.unique(values[values >= 0])[:7]
    steps = np.diff(rest, prepend=codes[-1])  # a zero may be one more code
    usual_step = steps[2:].max() if len(steps) > 2 else 1.0
    if len(codes) <= 3 and steps[:2].max() > 1.5 * usual_step:
        yield DataWarning(
            f"{label} is negative only in {n_rows(len(negative))}, where it is "
            f"{some(codes)}. If that is a code for a missing value, set it to NaN: as "
            "a number it biases the fit."
        )


def missing_codes(name: str, confounder: Array) -> Iterator[CARWarning]:
    """Caution against a positive confounder in which -9 or 9999 means missing."""
    if _TOP_CODE.fullmatch(f"{(top := confounder.max()):g}"):
        rest = confounder[confounder < top]
        if len(rest) > 0.8 * len(confounder) and 0 < 2 * rest.max() < top:
            yield DataWarning(
                f"The confounder {name!r} is {top:g} in {len(confounder) - len(rest)} "
                f"rows, and otherwise at most {rest.max():g}. If that is a code for a "
                "missing value, set it to NaN."
            )
    yield from negative_code_cautions(f"The confounder {name!r}", confounder)


def count_copies(groups: Sequence[Sequence[Any]]) -> int:
    """Count the rows that copy another in all the columns, or return 0 if chance may.

    The columns are in `groups` that are taken as only loosely related. Of large data
    a thin slice is read, cut by the first column, and the count is an estimate.
    """
    first = np.asarray(groups[0][0], float)
    rows, every = np.arange(len(first)), len(first)
    if every > _ENOUGH_ROWS:
        ordered = np.sort(first[:: every // 2000])
        start = int(0.7 * len(ordered))  # which is above most filled values
        low, high = ordered[[start, start + 1 + 1000 * len(ordered) // every]]
        rows = np.flatnonzero((first >= low) & (first <= high))
    columns = [[np.asarray(x)[rows] for x in group] for group in groups]
    numbers = [x for group in columns for x in group if x.dtype.kind in "biuf"]
    # Copies tie in any sum of their columns, so this settles most data at once.
    mixed = np.sum([x * np.exp(k / 7) for k, x in enumerate(numbers)], axis=0)
    if len(np.unique(mixed)) > (1 - _MANY_COPIES) * len(rows):
        return 0

    def share_of_pairs(codes: Array) -> float:
        sizes = np.bincount(codes)
        return float(sizes @ (sizes - 1)) / max(len(rows) * (len(rows) - 1), 1)

    alike = np.zeros(len(rows), np.intp)
    keys = [distinct_codes(alike, group) for group in columns]
    whole = distinct_codes(alike, keys)
    copies = len(rows) - whole.max() - 1
    if copies < max(_MANY_COPIES * len(rows), 8):
        return 0
    chance = np.prod([share_of_pairs(key) for key in keys])
    is_chance = share_of_pairs(whole) < _BEYOND_CHANCE * chance
    return 0 if is_chance else round(copies * every / len(rows))


def copies_warning(copies: int, nobs: int, remedy: str) -> CARWarning:
    """Word the warning of rows that copy a sample."""
    return DataWarning(
        f"About {copies / nobs:.0%} of the rows have the same measurements as another "
        "row, as a merge or split follow-up leaves them, and each is taken for another "
        "person. Intervals are then too short. If a merge made them, remove the "
        f"copies. Otherwise name the person with {remedy}."
    )


def few_units(sampling: SamplingUnits | None) -> Iterator[CARWarning]:
    """Caution against a sandwich over few clusters or PSUs."""
    if sampling is not None and sampling.units < FEWEST_UNITS:
        units = "PSUs" if sampling.is_survey else "clusters"
        yield InferenceWarning(
            f"There are only {sampling.units} {units}, which is too few for their "
            "standard errors: intervals may be much too short. Check that the right "
            "column names them. A few sites or batches are better as a categorical "
            "term."
        )
