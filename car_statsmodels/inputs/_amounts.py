"""The confounder as the amount that the usual corrections divide by."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._messages import n_rows, some
from ..core._types import Array
from ..exceptions import CARWarning, DataWarning
from ._confounder import Axis
from .formulas._factor import Factor

# The range of urine's specific gravity, less that of water, and half a usual reading.
_LEAST_EXCESS, _MOST_EXCESS, _HALF_STEP = -0.0051, 0.06, 0.0005
# A distortion is about the power 1 of an amount, and the power 4 of log creatinine.
_STEEPEST_POWER = 2.0
_FALLING_POWER = -0.2  # a weaker fall is no measure of dilution
_LARGEST_LOG = 50.0  # that of 1e15, in base 2
_FEW_READINGS = 0.02  # the share of rows
_PROBE = np.array([2.0, 3.0, 5.0])


def as_amount(
    factor: Factor | None, axis: Axis, values: Array, rows: int | None = None
) -> Array | None:
    """Return a confounder's `values` as a positive amount in any unit, or None.

    A log or a power of a column is undone. What an expression does is learned by
    doubling its columns twice. Specific gravity gives its excess over water. A few
    readings of zero or less are raised to the least positive one. If `rows` is given,
    only that many values are data. The rest, such as a grid, decide nothing.
    """
    if axis.kind != "number":
        return None
    if factor is not None and not factor.bare:
        values = _undone(factor, values, rows)
    if (excess := _excess_over_water(values, rows)) is not None:
        # A reading of 1.000 is somewhere under the instrument's first step.
        least = max(np.diff(np.unique(excess[:rows]), prepend=-1).min() / 2, _HALF_STEP)
        return np.where(excess > 0, excess, least)
    positive = values > 0
    if positive.all():
        return values
    if positive[:rows].mean() < 1 - _FEW_READINGS:
        return None
    return np.maximum(values, values[positive].min())


def as_divisor(amount: Array, distortions: Iterable[Array]) -> Array:
    """Return what the usual ratio divides by: the amount, or one over a flow.

    Urine flow falls as the sample concentrates, so the usual correction multiplies by
    it. `distortions` are the multiplying ones, at the first values of `amount`.
    """
    powers = _powers(amount, distortions)
    return 1 / amount if powers and np.mean(powers) < _FALLING_POWER else amount


def _powers(amount: Array, distortions: Iterable[Array]) -> list[float]:
    """Return each distortion's log-log slope on the first values of an amount."""
    slopes = []
    for distortion in distortions:
        logs = np.log(amount[: len(distortion)])
        logs -= logs.mean()
        slopes.append(float(np.log(distortion) @ logs / (logs @ logs)))
    return slopes


def zero_cautions(
    axis: Axis, values: Array, amount: Array | None
) -> Iterator[CARWarning]:
    """Say what a ratio does with a confounder's readings of zero or less."""
    low = np.count_nonzero(values <= 0)
    if axis.kind != "number" or not 0 < low < len(values) / 5:
        return
    found = f"The confounder {axis.name!r} is zero or negative in {n_rows(low)}"
    advice = "To leave those rows out, use subset=."
    if amount is None:
        yield DataWarning(f"{found}, so the table has no ratio to it. {advice}")
    elif (amount == np.maximum(values, amount.min())).all():
        yield DataWarning(
            f"{found}. Where the table divides by it or takes its log, those count as "
            f"its least positive value, {amount.min():g}. {advice}"
        )


def log_cautions(
    factor: Factor, amount: Array | None, distortions: Iterable[Array]
) -> Iterator[CARWarning]:
    """Caution against dividing by a column that may hold the confounder's log.

    `distortions` are the multiplying ones, with one value for each of `amount`.
    """
    if amount is None or not factor.bare or amount.max() > _LARGEST_LOG:
        return
    powers = _powers(amount, distortions)
    if powers and min(powers) > _STEEPEST_POWER:
        yield DataWarning(
            f"The distortion rises as the power {min(powers):.1f} of {factor.name!r}, "
            "so that column may hold logs. The rows that divide by it, and the route "
            "'dilution', are then wrong, and a fit's warnings may miss a false "
            "finding. If so, name the confounder as it was measured."
        )


def gravity_notes(
    factors: Iterable[Factor], columns: Mapping[str, Any]
) -> Iterator[str]:
    """Say which of the confounders are read as specific gravity."""
    for name, *others in (factor.variables for factor in factors):
        column = columns[name]
        if others or not isinstance(column, pd.Series) or column.dtype.kind not in "fi":
            continue
        if (excess := _excess_over_water(column.to_numpy())) is None:
            continue
        note = (
            f"{name!r} looks like specific gravity, so the usual corrections in "
            "compare_corrections() and describe() use its excess over water, SG - 1."
        )
        if water := np.count_nonzero(excess <= 0):
            note += f" In them, {water} readings of 1.000 count as half a step higher."
        yield note


def gravity_cautions(name: str, values: Array) -> Iterator[CARWarning]:
    """Caution against two units or impossible values in specific gravity."""
    if (excess := _excess_over_water(values)) is None:
        large = values > 500
        if _excess_over_water(np.where(large, values / 1000, values)) is not None:
            yield DataWarning(
                f"The confounder {name!r} looks like specific gravity in two units: "
                f"as 1020 in {n_rows(large.sum())}, and as 1.020 in the rest. That "
                "spoils the calibration. Divide the values over 500 by 1000."
            )
        return
    if (wrong := (excess <= _LEAST_EXCESS) | (excess > 2 * _MOST_EXCESS)).any():
        yield DataWarning(
            f"The confounder {name!r} looks like specific gravity, but in "
            f"{n_rows(wrong.sum())} it is {some(np.unique(values[wrong]), 3)}, which "
            "no urine has. Write such values in the unit of the rest, or if they are "
            "codes, set them to NaN."
        )


def _excess_over_water(values: Array, rows: int | None = None) -> Array | None:
    """Return SG - 1 if the values, or their first `rows`, are specific gravity.

    It may be written as 1.020 or as 1020. As 0.020 it needs no help, unless some are 0.
    """
    data = values[:rows]
    for water, unit in ((1, 1), (1000, 1000), (0, 1)):
        low, high = water + unit * _LEAST_EXCESS, water + unit * _MOST_EXCESS
        if np.count_nonzero((data > low) & (data < high)) < 0.98 * len(data):
            continue
        excess = ((values - water) / unit).round(9)
        own = excess[:rows]
        is_read = water or (own.min() <= 0 and (own == own.round(4)).all())
        if is_read and np.median(own) > 0.004 and (own < 0).mean() < 0.02:
            return excess
    return None


@np.errstate(all="ignore")
def _undone(factor: Factor, values: Array, rows: int | None) -> Array:
    """Undo what an expression does to its column. It is NaN if that cannot be done."""
    one_column = len(factor.variables) == 1
    # The other two origins are water's, as in np.log(sg - 1).
    for origin in (0, 1, 1000) if one_column else (0,):
        if factor.coupled or (doubled := _at_doublings(factor, origin)) is None:
            continue
        steps, powers = np.diff(doubled, axis=0), np.log2(doubled[1:] / doubled[:-1])
        if np.allclose(steps[1], 2 * steps[0], 1e-6, 1e-12):  # straight, as sg - 1 is
            column = _PROBE[0] * (1 + (values - doubled[0, 0]) / steps[0, 0])
            is_gravity = one_column and _excess_over_water(column, rows) is not None
            return column if is_gravity else values
        if np.allclose(powers, powers[0, 0], 1e-6, 0):
            if not one_column:
                return values
            return _PROBE[0] * (values / doubled[0, 0]) ** (1 / powers[0, 0])
        if np.allclose(steps, steps[0, 0], 1e-6, 0) and one_column:
            return _PROBE[0] * 2 ** ((values - doubled[0, 0]) / steps[0, 0])
    return np.full(len(values), np.nan)


def _at_doublings(factor: Factor, origin: float) -> Array | None:
    """Evaluate a factor on made-up columns, times 1, 2 and 4, plus `origin`.

    The result is (3, rows).
    """
    columns = {name: pd.Series(_PROBE + c) for c, name in enumerate(factor.variables)}
    scaled = [{n: origin + x * by for n, x in columns.items()} for by in (1, 2, 4)]
    try:
        return np.array([factor.numbers(inputs, "") for inputs in scaled])
    except ValueError:
        return None
