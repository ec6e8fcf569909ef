"""A column of laboratory text, split into numbers and the limits that it states."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...inputs.tables._dtypes import recast
from ...inputs.tables._laboratory import Result, read_result
from ...inputs.tables._text import COMMA_ADVICE, decoded, factorized

NO_UPPER_LIMIT = (
    "There is no upper limit in lod=. Filling in the limit flattens the slopes of a "
    "response, and steepens that of a predictor. Dropping the rows biases the fit too, "
    "most of all for a response. Ask the laboratory for diluted reruns, or fill in the "
    "limit and use groups whose top one holds all these rows, as quantiles() may."
)


class LaboratoryText(NamedTuple):
    """A column with its undetected results taken out."""

    rest: pd.Series  # blank where undetected
    # Each row's stated limit: minus infinity for text with none, and NaN for others.
    stated: Array
    is_qualified: bool  # some text says more than a number and its unit
    unquantified: bool  # some text names a quantitation limit, but no number
    unit: str


def split_off_text(
    column: pd.Series, label: str, unit: str | None
) -> LaboratoryText | None:
    """Split off ``"<0.05"``, ``"ND"`` and their kin, or return None for no such text.

    `unit` is that of the fit's rows, if these are new ones, and otherwise None.
    """
    if column.dtype.kind != "O":
        return None
    codes, distinct = factorized(column, label)
    values = np.array([*map(decoded, distinct), None], object)
    numbers = np.array(pd.to_numeric(values, errors="coerce"), float)
    results = {
        int(position): result
        for position in np.flatnonzero(np.isnan(numbers))
        if isinstance(values[position], str)
        and (result := read_result(values[position]))
    }
    if not results:
        return None
    if unit is None:
        is_enzyme = np.isnan(numbers).all() and _u_is_the_unit(results.values())
        unit = "u" if is_enzyme else ""
    if unit == "u":
        results = {
            p: Result("measured", r.number, "u") if _is_bare_u(r, values[p]) else r
            for p, r in results.items()
        }
    unit = _checked_unit(results, values, unit, label)
    stated = np.full(len(values), np.nan)
    for position, result in results.items():
        target = numbers if result.kind == "measured" else stated
        target[position] = float(result.number or "-inf")
    # What could not be read stays as it is, for the error that names it.
    rest = np.where(np.isnan(numbers) & np.isnan(stated), values, numbers)
    return LaboratoryText(
        rest=recast(column, rest[codes]),
        stated=stated[codes],
        is_qualified=any(r.kind != "measured" or r.qualifier for r in results.values()),
        unquantified=any(r[:2] == ("unquantified", "") for r in results.values()),
        unit=unit,
    )


def _is_bare_u(result: Result, text: str) -> bool:
    """Tell whether a result is a number and a U, with nothing before them."""
    return result.qualifier == "u" and text.strip().lower().startswith(result.number)


def _u_is_the_unit(results: Collection[Result]) -> bool:
    """Tell whether U is an enzyme's unit, since no number would be left without it."""
    return any(result.qualifier == "u" for result in results) and not any(
        result.kind == "measured" or result.unit for result in results
    )


def _checked_unit(
    results: Mapping[int, Result], values: Array, unit: str, label: str
) -> str:
    """Return the results' one unit. Refuse several, upper limits and commas."""
    if above := [values[p] for p, r in results.items() if r.kind == "above"]:
        raise ValueError(
            f"{label} has results over the assay's range: {some(above, 3)}. "
            f"{NO_UPPER_LIMIT}"
        )
    if commas := [values[p] for p, r in results.items() if "," in r.number]:
        raise ValueError(
            f"{label} has numbers with a comma: {some(commas, 3)}. {COMMA_ADVICE}"
        )
    if dotted := [values[p] for p, r in results.items() if r.number.count(".") > 1]:
        raise ValueError(
            f"{label} has numbers with several points: {some(dotted, 3)}. Write them "
            "with one decimal point, and nothing between the thousands."
        )
    units = sorted({unit, *(result.unit for result in results.values())} - {""})
    if len(units) > 1:
        raise ValueError(
            f"{label} is in more than one unit ({some(units)})"
            f"{', counting that of the fit' if unit else ''}. Convert its values and "
            "its limits to one."
        )
    return units[0] if units else ""
