"""The text of a table's row labels and headings, and users' replacements for it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...inputs._confounder import Axis
from ._terms import readable

LabelsOption = Mapping[Any, str] | Literal[False] | None

_CORRECTIONS = {
    "none": "No correction",
    "covariate": "Covariate",
    "ratio": "Ratio",
    "standardized": "Standardized",
    "standardized_covariate": "Standardized + covariate",
    "power": "Fitted power",
    "calibrated": "Calibrated",
}
_ROUTES = {
    "fitted": "As fitted",
    "own_level": "If the outcome follows {} itself",
    "dilution": "If the outcome follows the distortion",
    "either": "Range over all assumptions",
}
_RESPONSE_ROUTES = {
    "own_level": "If {} itself differs",
    "dilution": "If the distortion differs",
}
_OUR_LEVELS = {
    "correction": "Correction",
    "exposure": "Exposure",
    "first": "First",
    "group": "Group",
    "level": "Level",
    "model": "Model",
    "route": "Assumption",
    "second": "Second",
    "term": "Term",
    "variable": "Variable",
}
# These levels of an index hold users' own words, and never code.
_VERBATIM = ("level", "model", "variable", "first", "second")
# As pandas prints an interval, or as patsy names it.
_END = r"-?(?:inf|[\d.]+(?:e[-+]?\d+)?)"
_INTERVAL = re.compile(
    rf"(?:Interval)?[(\[](?P<low>{_END}), (?P<high>{_END})"
    r"(?:, closed='(?P<closed>\w+)')?[)\]]"
)


def as_text(value: Any) -> str:
    """Write a label or a level: a missing one as nothing, and 2.0 as 2."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    text = str(value)
    return text if isinstance(value, str) else text.removesuffix(".0")


def _range(text: str) -> str:
    """Write an interval of ``pd.cut`` as "15 to 30", and return other text as it is."""
    plain = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text)
    if not (found := _INTERVAL.fullmatch(plain)):
        return text
    low, high = (found[end].removesuffix(".0") for end in ("low", "high"))
    has_low = plain.startswith("[") or found["closed"] in ("left", "both")
    has_high = plain.endswith("]") or found["closed"] in ("right", "both")
    if not (has_low or has_high or plain.startswith("Interval")):
        return text  # a pair of numbers
    if low == "-inf":
        return f"{high} or less" if has_high else f"under {high}"
    if high == "inf":
        return f"{low} or more" if has_low else f"over {low}"
    return f"{low} to {high}"


def _ordinal(number: float) -> str:
    """Write 75 as "75th"."""
    text = f"{number:g}"
    if number % 1 or number % 100 in (11, 12, 13):
        return f"{text}th"
    return text + {"1": "st", "2": "nd", "3": "rd"}.get(text[-1], "th")


def _key(*values: Any) -> tuple[str, ...]:
    """Return a form in which 2, 2.0 and patsy's "2.0" are one, and True is not 1."""
    return tuple(re.sub(r"^(-?\d+)\.0$", r"\1", as_text(value)) for value in values)


class Labels:
    """The `labels` option, which falls back on readable defaults.

    Some defaults quote the `attrs` of the table that is being labelled.
    """

    def __init__(self, labels: LabelsOption, attrs: Mapping[Any, Any] = {}) -> None:
        if isinstance(labels, pd.Series):
            labels = labels.to_dict()
        if not (labels is None or labels is False or isinstance(labels, Mapping)):
            raise TypeError(
                "labels must be a dict from names to their text, or False to keep the "
                f"names as they are, not a {type(labels).__name__}."
            )
        self._raw = labels is False
        self._attrs, self._terms = attrs, attrs.get("terms") or {}
        self._given = {
            _key(*key) if isinstance(key, tuple) else _key(key): str(text)
            for key, text in (labels or {}).items()
        }
        # An expression, such as a sum, is the same however it is spaced.
        self._by_code = {
            key[0].replace(" ", ""): text
            for key, text in self._given.items()
            if len(key) == 1 and re.search(r"[+*/]", key[0])
        }

    def _first(self, default: str, *keys: tuple[Any, ...]) -> str:
        """Return the user's text for the first key that has one, or for the default."""
        found = (self._given.get(_key(*key)) for key in (*keys, (default,)))
        otherwise = self._by_code.get(default.replace(" ", ""), default)
        return next((text for text in found if text is not None), otherwise)

    def name(self, variable: str, level: str | None = None) -> str:
        """Return the text for a variable, or for one of its levels."""
        if level is None:
            return self._first(variable)
        shown = _range(_key(level)[0])
        return self._first(shown, (variable, level), (variable, shown), (level,))

    def within(self, text: str) -> str:
        """Put the user's text in place of each name in a term or a phrase."""
        names = sorted(
            (k[0] for k in self._given if len(k) == 1), key=len, reverse=True
        )
        pattern = rf"(?<![\w.])(?:{'|'.join(map(re.escape, names))})(?![\w.])"
        return re.sub(pattern, lambda x: self._given[x[0],], text) if names else text

    def axis(self, axis: Axis) -> Axis:
        """Return a confounder's axis with the text for it and for its levels."""
        levels = tuple(self.name(axis.name, str(level)) for level in axis.levels)
        return replace(axis, name=self.within(axis.name), levels=levels)

    def reference(self, term: Any) -> str:
        """Return the level that a term is compared with. A "no" goes without saying."""
        against = self._terms.get(term, {}).get("against", []) if term else []
        return ", ".join(self.name(*pair) for pair in against if pair[1] != "False")

    def together(self, variables: Sequence[str]) -> str:
        """Return the text for variables that move together."""
        *others, last = map(self.name, variables)
        if len(others) > 3:
            return f"{len(variables)} exposures together"
        return f"{', '.join(others)} and {last} together" if others else last

    @property
    def confounder(self) -> str:
        """Return the text for the table's confounder."""
        return self._first(as_text(self._attrs.get("confounder")) or "the confounder")

    def heading(self, default: str, column: Any) -> str:
        """Return the heading of a column."""
        return self._first(default, (column,))

    def index(self, index: pd.Index) -> pd.DataFrame:
        """Return an index as text: one column a level, under its heading."""
        rows = list(index) if index.nlevels > 1 else [(value,) for value in index]
        levels = [
            self._level([row[: depth + 1] for row in rows], name)
            for depth, name in enumerate(index.names)
        ]
        is_alone = index.nlevels == 1 and index.is_unique and not self._raw
        headings = [self._level_heading(name, is_alone) for name in index.names]
        return pd.DataFrame(list(zip(*levels)), columns=headings, dtype=object)

    def _level_heading(self, name: Any, is_alone: bool) -> str:
        """Return the heading of one level of the index."""
        if self._is_percentile(name):
            return self.heading("Comparison", name)
        # Stacked tables keep the first one's attrs, and then have a name for each.
        if name == "group" and is_alone and (grouped := self._terms.get("")):
            with_no_level = readable(f"{grouped}[]", self.name)
            return self.heading(re.sub(r"(: |\[\])$", "", with_no_level), name)
        if name in _OUR_LEVELS and not self._raw:
            return self.heading(_OUR_LEVELS[name], name)
        return self._first(as_text(name))

    def _is_percentile(self, level: Any) -> bool:
        """Tell whether a level holds a dose-response's percentiles, to put in words."""
        return level == "percentile" and "exposures" in self._attrs and not self._raw

    def _level(self, paths: list[tuple[Any, ...]], name: Any) -> list[str]:
        """Label the last value of each path through the index."""
        values = [path[-1] for path in paths]
        if self._is_percentile(name):
            defaults = list(map(self._percentile, values))
        else:
            defaults = _rounded(values) or [
                self._of_parts(path, name) or self._default(path[-1], name)
                for path in paths
            ]
        # Two different rows must not come to look like one.
        sources: dict[tuple[str, ...], set[str]] = {}
        for path, default in zip(paths, defaults):
            sources.setdefault((*_key(*path[:-1]), default), set()).add(str(path[-1]))
        return [
            self._first(
                default
                if len(sources[(*_key(*path[:-1]), default)]) == 1
                else as_text(path[-1]),
                path[-2:],
                (*path[-2:-1], default),
                path[-1:],
            )
            for path, default in zip(paths, defaults)
        ]

    def _of_parts(self, path: tuple[Any, ...], level: Any) -> str:
        """Label a contrast or a cell by its parts, or return "" for any other row."""
        text = as_text(path[-1])
        if self._raw:
            return ""
        if self._attrs.get("contrasts") and isinstance(level, str):
            return " vs ".join(self.name(level, part) for part in text.split(" vs "))
        if "means" not in self._attrs or level not in ("variable", "level"):
            return ""
        crossed = as_text(path[-1] if level == "variable" else path[-2:][0]).split(":")
        variables, parts = [name.strip() for name in crossed], text.split(", ")
        if len(variables) > 1 and level == "variable":
            return " by ".join(map(self.name, variables))
        is_cell = len(parts) == len(variables) > 1
        return ", ".join(map(self.name, variables, parts)) if is_cell else ""

    def _percentile(self, value: float) -> str:
        """Label a row of a dose-response by percentile with what it compares."""
        reference = self._attrs["reference"]
        against = "" if value == reference else f" vs {_ordinal(reference)}"
        exposures = self.together(self._attrs["exposures"])
        return f"{exposures}, {_ordinal(value)}{against} percentile"

    def _default(self, value: Any, level: Any) -> str:
        """Label one value of a level of the index."""
        text = as_text(value)
        if self._raw:
            return text
        if level == "level" and text in ("True", "False"):
            return "Yes" if text == "True" else "No"
        if level == "correction":
            return _CORRECTIONS.get(text, text)
        if level == "route" and text in _ROUTES:
            of_response = self._attrs.get("distorted_response")
            routes = _ROUTES | _RESPONSE_ROUTES if of_response else _ROUTES
            return routes[text].format(self.confounder)
        is_call = re.match(r"(np\.\w+|[CIQ]|mixture|quantiles|bs|cr)\(", text)
        if level == "term" or (is_call and level not in _VERBATIM):
            return readable(text, self.name)
        return _range(text)


def _rounded(values: list[Any]) -> list[str] | None:
    """Write doses with the fewest digits that keep them apart, if all are floats."""
    if not all(isinstance(value, float) and np.isfinite(value) for value in values):
        return None
    for digits in range(3, 18):
        texts = [
            np.format_float_positional(
                value, max(digits, len(f"{abs(value):.0f}")), fractional=False, trim="-"
            )
            for value in values
        ]
        if len(set(texts)) == len(set(values)):
            break
    return texts
