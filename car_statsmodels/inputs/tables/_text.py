"""Text and labelled values: which are numbers, and which categories look wrong."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...exceptions import CARWarning, DataWarning
from ._dtypes import KEEP_UNDETECTED, SAS_ZERO, is_missing, plain, recast
from ._laboratory import Amount, read_amount, read_result

# Whole numbers with no more values than this may be codes.
MOST_CODES = 20
_WITH_COMMAS = re.compile(r"[-+]?\d[\d.]*(,\d+)+(\.\d+)?")
_BOOKKEEPING = re.compile(r"\([\d,]*\.\d+\)|[\d,]*\.\d+-")  # negative numbers
_AS_CATEGORIES = "If these are categories, write C(...) around the name."
COMMA_ADVICE = (
    "If it is a decimal comma, convert the column with .replace(',', '.', regex=True). "
    "If it separates thousands, use .replace(',', '', regex=True)."
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?"
    rf"|(?:\d\d?[-/ .]*{_MONTH}|{_MONTH}[ .]*\d\d?)[-/ ,]*\d\d(?:\d\d)?)"
    r"(?:[T :].*)?",
    re.IGNORECASE,
)


def decoded(value: Any) -> Any:
    """Turn bytes, as SAS files give, into text. Any that are not UTF-8 are escaped."""
    return (
        value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
    )


def decoded_column(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(decoded)
    if pd.api.types.infer_dtype(column) not in ("bytes", "mixed"):
        return column
    return recast(column, column.map(decoded).to_numpy(object))


class _Reading:
    """What a column's distinct values say when they are read as numbers."""

    def __init__(self, distinct: Sequence[Any]) -> None:
        self.values = np.fromiter(map(decoded, distinct), object)
        self.text = [str(value).strip().replace("−", "-") for value in self.values]
        numbers = pd.to_numeric(np.array(self.text, object), errors="coerce")
        self.numbers = np.array(numbers, float)
        self.numbers[self.numbers == SAS_ZERO] = 0.0
        self.read = ~np.isnan(self.numbers)
        self.numeric = self.read.copy()  # also with commas, which could mean two things
        self.amounts: dict[int, Amount] = {}  # numbers with a unit or sign
        for i in np.flatnonzero(~self.read).tolist():
            if any(x.fullmatch(self.text[i]) for x in (_WITH_COMMAS, _BOOKKEEPING)):
                self.numeric[i] = True
            elif amount := read_amount(self.text[i]):
                self.amounts[i] = amount
        self.many = len(self.text) > MOST_CODES

    @property
    def units(self) -> list[str]:
        """The distinct marks around the amounts."""
        return sorted({amount.marks for amount in self.amounts.values()})

    def in_one_unit(self) -> Array | None:
        """Return the amounts, if all values are plain numbers with the same unit."""
        amounts = self.amounts.values()
        if len(amounts) < len(self.text) or len(self.units) != 1:
            return None
        if any(amount.is_bound or "," in amount.number for amount in amounts):
            return None
        return np.array([float(amount.number) for amount in amounts])

    @property
    def could_be_codes(self) -> bool:
        whole = all(text.isdigit() for text in self.text)
        padded = any(len(text) > 1 and text[0] == "0" for text in self.text)
        return whole and (padded or not self.many)


def factorized(column: pd.Series, label: str) -> tuple[Array, pd.Index]:
    try:
        return pd.factorize(column)
    except TypeError as error:
        raise ValueError(
            f"{label} holds lists or other containers. It needs one value a row."
        ) from error


def read_text(
    column: pd.Series, label: str, codes_allowed: bool = False, wanted: bool = False
) -> pd.Series:
    """Read a plain column as numbers, if it is, or leave it as categories.

    Text that is mostly numbers is neither: as categories it would fit, wrongly.
    If numbers are `wanted`, a few values are no reason to take them for categories.
    """
    if column.dtype.kind != "O":
        return column
    codes, distinct = factorized(column, label)
    if not len(distinct):
        return column
    found = _Reading(distinct)
    if isinstance(column.dtype, pd.CategoricalDtype):
        numbers = _from_labels(found, column.cat.categories, codes, label, wanted)
    else:
        numbers = _from_text(found, codes, label, codes_allowed, wanted)
    if numbers is None:
        return column
    return recast(column, np.where(codes < 0, np.nan, numbers[codes]))


def _from_text(
    found: _Reading, codes: Array, label: str, codes_allowed: bool, wanted: bool
) -> Array | None:
    """Return the numbers that a column of text holds, or None for categories."""

    def most(chosen: Array) -> bool:
        return bool(chosen.any()) and max(chosen.mean(), chosen[codes].mean()) >= 0.5

    if found.read.all():
        if not found.could_be_codes:
            return found.numbers
        if codes_allowed:
            return None
        raise ValueError(
            f"{label} holds whole numbers as text ({some(found.values)}), which could "
            "be amounts or codes. If amounts, convert with pandas.to_numeric. "
            f"{_AS_CATEGORIES}"
        )
    if most(found.numeric):
        raise ValueError(
            f"{label} holds numbers as text, among values that are not numbers: "
            f"{some(found.values[~found.read])}. "
            f"{_advice(found.values[~found.read])} {_AS_CATEGORIES}"
        )
    amounts = found.numeric.copy()
    amounts[list(found.amounts)] = True
    if not (found.many or wanted) or not most(amounts):
        return None
    numbers = found.in_one_unit()
    # Identifiers such as 12A and 7B have no space, point or sign.
    measured = not all(found.text[i].isalnum() for i in found.amounts)
    if numbers is None and (measured or wanted):
        odd = [v for v, is_amount in zip(found.values, amounts) if not is_amount]
        cause = f"other values ({some(odd)})" if odd else "commas or more than one unit"
        raise ValueError(
            f"{label} must be numeric to be one variable, but it holds numbers with "
            f"units or signs ({some(found.units)}), and {cause}: "
            f"{some(found.values, 3)}. Convert it to numbers in one unit. "
            f"{_advice(found.values[~found.read])} "
            f"{_AS_CATEGORIES}"
        )
    return numbers


def _advice(unread: Array) -> str:
    """Say what to do with the text among some numbers, by what it seems to mean."""
    results = [read_result(str(value)) for value in unread[:1000]]
    kinds = {result and result.kind for result in results}
    if any(_BOOKKEEPING.fullmatch(str(value).strip()) for value in unread[:1000]):
        return "If those are negative numbers, write them with a minus sign in front."
    advice = []
    if any(result and "," in result.number for result in results):
        advice.append(f"Some have a comma. {COMMA_ADVICE}")
    if kinds & {"undetected", "unquantified"}:
        advice.append(
            f"Some look like values under a detection limit. {KEEP_UNDETECTED}"
        )
    if "above" in kinds:
        advice.append("Dropping the values over an upper limit would bias the fit.")
    if None in kinds or not advice:
        advice.append(
            'Set text that means "not measured" to NaN, and write the rest as numbers, '
            "or as '<0.05' if under a detection limit."
        )
    return " ".join(advice)


def _from_labels(
    found: _Reading, declared: pd.Index, codes: Array, label: str, wanted: bool
) -> Array | None:
    """Stata and SPSS give a categorical for any variable that has a value label."""
    if not (found.many or wanted):
        return None
    is_text = np.array([isinstance(value, str) for value in found.values])
    if is_text.all():
        identifiers = all(text.isdigit() for text in found.text) and not wanted
        return None if identifiers else _from_text(found, codes, label, True, wanted)
    if declared.dtype.kind == "b":
        return found.values.astype(float)
    if not found.read[~is_text].all():
        return None
    if is_text.any():
        raise ValueError(
            f"{label} holds numbers, with labels in place of some: "
            f"{some(found.values[is_text])}. Read the file with "
            "convert_categoricals=False, and set any codes for missing values to NaN. "
            f"{_AS_CATEGORIES}"
        )
    labelled = any(isinstance(level, str) for level in declared)
    return found.numbers if wanted or labelled or (found.numbers % 1).any() else None


def unit_of(column: pd.Series) -> str:
    """Return the unit of the first value of a column that was read as numbers."""
    return "".join(_Reading(column.dropna()[:1].tolist()).units)


def as_numbers(column: pd.Series, label: str) -> Array:
    """Return the column as floats, or an error that says what it holds instead."""
    column = read_text(plain(column, label), label, wanted=True)
    if column.dtype.kind in "iubf":
        return column.to_numpy(float)
    if is_missing(column).all():
        return np.full(len(column), np.nan)
    held = {"m": "durations", "M": "dates"}.get(column.dtype.kind, "text or categories")
    raise ValueError(
        f"{label} must be numeric, but it holds {held}: "
        f"{some(map(str, column.dropna().unique()[:6]), 3)}. Convert it to numbers."
    )


def check_not_dates(column: pd.Series, label: str) -> None:
    """Refuse text that holds many dates, each of which would be a category."""
    if (
        column.dtype != object
        or len(found := factorized(column, label)[1]) <= MOST_CODES
    ):
        return
    texts = [str(decoded(value)) for value in found[:200]]
    if sum(bool(_DATE.fullmatch(text)) for text in texts) > len(texts) / 2:
        raise ValueError(
            f"{label} holds {len(found)} dates as text, such as {texts[0]!r}. "
            "Convert it to numbers, such as days since the first, with "
            f"pandas.to_datetime and its format=. {_AS_CATEGORIES}"
        )


def numeric_levels(label: str, levels: Sequence[Any]) -> Iterator[CARWarning]:
    """Caution against a column, taken as categories, that may hold amounts."""
    labelled = len(levels) > MOST_CODES and all(isinstance(v, float) for v in levels)
    if labelled or (len(levels) > 2 and _Reading(levels).in_one_unit() is not None):
        yield DataWarning(
            f"{label} is fitted as {len(levels)} categories, but its values look like "
            f"amounts: {some(levels, 3)}. If they are, convert the column to numbers. "
            f"{_AS_CATEGORIES}"
        )
