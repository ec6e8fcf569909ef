"""Ids and levels as people type them: which are one, and which may be.

Spaces around a value, how an accent is encoded, and whether a number is stored as text
never matter. Values that differ in other small ways are ambiguous, since 'AA' and 'Aa'
are two genotypes.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import n_rows, some
from ._dtypes import plain, recast
from ._text import decoded, factorized

# Punctuation that tells no two levels apart. That in 1.5, 1-2 and A- does.
_PUNCTUATION = re.compile(r"[.,;:!'\"’_](?!\d)|(?<=[^\W\d])-(?=[^\W\d])")
_LEADING_ZEROS = re.compile(r"\x000+(?=\d+\x00)")
# In an id, only a mark between two numbers means anything, and which mark does not.
_ID_FOLDS = [
    (re.compile(r"\.0+(?=\x00)"), ""),
    (re.compile(r"(?<=\d)(?:[^\w\x00]|_)+(?=\d)"), "x_x"),
    (re.compile(r"[^\w\x00+-]|_|(?<=\w)-+(?=\w)"), ""),
    (re.compile(r"(?<!\d)0+(?=\d)"), ""),
]
_WHOLE_FLOAT = re.compile(r"-?\d+\.0")
_PLACEHOLDERS = {
    *("na", "nan", "nat", "none", "null", "nil", "missing", "blank", "tbd"),
    *("unknown", "unk", "notknown", "notavailable", "notapplicable", "noid"),
}
# These are no answer to any question, whereas "none" and "-" may be.
_NO_ANSWER = {".", "?", "n/a", *_PLACEHOLDERS} - {"none", "nil"}
# Such an id is a placeholder if it has this many times the rows of any other.
_CROWDED_CODES = [
    spell(x) for x in (0, -1, 99, 999, 9999, 99999) for spell in (int, str)
]
_CROWDED, _MANY_IDS = 3, 20
_NUMERIC_CODES = [spell(1 - 10**n) for n in range(1, 7) for spell in (int, str)]
AS_MEANT = "If they are meant to differ, make the column a pandas categorical."


def usual_spelling(value: Any) -> Any:
    """Return the text that 7, 7.0, '7.0' and ' 7' all stand for."""
    if isinstance(value, Real) and not isinstance(value, bool):
        value = str(value)
    if not isinstance(text := decoded(value), str):
        return value
    text = unicodedata.normalize("NFC", text.strip())
    return text[:-2] if _WHOLE_FLOAT.fullmatch(text) else text


def with_one_spelling(column: Any) -> Any:
    """Strip a plain column's text, and spell a value one way if it has several."""
    if not isinstance(column, pd.Series) or column.dtype.kind != "O":
        return column
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        distinct = (
            column.cat.categories if is_categorical else column.unique()
        ).tolist()
    except TypeError:  # lists, which are refused later
        return column
    if not (changes := _changes(distinct)):
        return column
    if is_categorical:
        levels = [changes.get(level, level) for level in distinct]
        codes, merged = pd.factorize(np.fromiter(levels, object))
        codes = np.r_[codes, -1][column.cat.codes]
        values = pd.Categorical.from_codes(codes, list(merged), column.cat.ordered)
        return pd.Series(values, column.index, name=column.name)
    codes, found = pd.factorize(column)
    levels = [*(changes.get(level, level) for level in found), None]
    return plain(recast(column, np.fromiter(levels, object)[codes]), "A column")


def _changes(distinct: list[Any]) -> dict[Any, Any]:
    """Map each value that needs it to its stripped text, or to the number it spells."""
    is_plain = (type(x) is str and x == x.strip() and x[-2:] != ".0" for x in distinct)
    if all(is_plain) and unicodedata.is_normalized("NFC", "\0".join(distinct)):
        return {}
    texts = [value for value in distinct if isinstance(value, str | bytes)]
    usual = {text.strip(): text.strip() for text in texts if isinstance(text, str)}
    usual |= {usual_spelling(x): x for x in distinct if isinstance(x, Real) and x == x}
    spelled = {text: usual.get(usual_spelling(text), text.strip()) for text in texts}
    return {text: value for text, value in spelled.items() if value != text}


def _folded(texts: Sequence[str], are_ids: bool = False) -> list[str]:
    """Take out case, spaces, idle punctuation, Unicode form and leading zeros."""
    # Thousands of ids are folded at once.
    joined = "\0".join(["", *(text.replace("\0", "") for text in texts), ""])
    joined = unicodedata.normalize("NFKC", joined).casefold()
    for pattern, replacement in _ID_FOLDS if are_ids else ():
        joined = pattern.sub(replacement, joined)
    joined = "".join(_PUNCTUATION.sub("", joined).split())
    return _LEADING_ZEROS.sub("\0", joined).split("\0")[1:-1]


def check_spellings(label: str, levels: Sequence[Any], are_ids: bool = False) -> None:
    """Refuse levels that may be one level spelled in two ways.

    If they `are_ids`, then 'P7', 'P-7' and 'P007' may be one too.
    """
    if not (types := set(map(type, levels))) & {str, bytes, np.str_}:
        return
    texts = levels if types == {str} else [*map(str, map(usual_spelling, levels))]
    forms = _folded(texts, are_ids)
    if len(set(forms)) == len(forms):
        return
    spellings: dict[str, list[Any]] = {}
    for form, level in zip(forms, levels):
        spellings.setdefault(form, []).append(decoded(level))
    alike = [" and ".join(map(repr, x)) for x in spellings.values() if len(x) > 1]
    raise ValueError(
        f"{label} has values that differ only by case, spaces, punctuation, leading "
        f"zeros or Unicode form: {'; '.join(alike[:5])}. If they are the same, spell "
        f"them alike. {AS_MEANT}"
    )


def respellings(column: Any, written: Sequence[Any]) -> dict[Any, str]:
    """Map levels to a look-alike: one that is `written` in a term, or the first.

    A categorical's levels are meant as they are, but for the spaces that they lost.
    """
    if not isinstance(column, pd.Series) or column.dtype.kind != "O":
        return {}
    written = [text for text in written if isinstance(text, str)]
    levels = factorized(column, "A column")[1].tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        padded = {text.strip(): text for text in written if text.strip() not in written}
        return {level: padded[level] for level in levels if level in padded}
    texts = written + [x if type(x) is str else str(usual_spelling(x)) for x in levels]
    forms = _folded(texts)
    if len(set(forms)) == len(set(texts)):
        return {}
    first = dict(zip(forms[::-1], texts[::-1]))
    found = [*zip(texts, forms)][len(written) :]
    return {
        level: first[form]
        for level, (text, form) in zip(levels, found)
        if text not in (first[form], *written)
    }


def check_no_placeholder(label: str, counts: dict[Any, int], is_declared: bool) -> None:
    """Refuse an id such as '.' or 'NA', which would make one group of many.

    `counts` are the rows of each id. A word or a number counts as an id if the ids are
    declared, as a categorical's are.
    """
    found: list[Any] = [x for x in _NUMERIC_CODES if counts.get(x) and not is_declared]
    if found and any(counts.get(x) for x in (-2, -98, "-2", "-98")):
        found = []  # the ids run on through the negative numbers
    if len(counts) >= _MANY_IDS and not is_declared:
        crowded = max(counts, key=counts.__getitem__)
        if crowded in _CROWDED_CODES:
            others = max(rows for level, rows in counts.items() if level != crowded)
            found += [crowded] * (counts[crowded] > _CROWDED * others + 3)
    for level in counts:
        if isinstance(level, str) and len(level) < 16 and counts[level]:
            word = level if level.isalnum() else re.sub(r"[\W_]", "", level)
            if not word or (word.lower() in _PLACEHOLDERS and not is_declared):
                found.append(level)
    if found:
        raise ValueError(
            f"{label} is {some(found)} in {n_rows(sum(map(counts.__getitem__, found)))}"
            ", which looks like a missing value, and would make one group of them all. "
            f"Fill in their ids, or leave those rows out with .replace({found}, np.nan)"
            ", after removing any spaces around them. If it is a real id, make the "
            "column a pandas categorical."
        )


def unanswered(column: Any, written: Sequence[Any]) -> list[str]:
    """List a text column's levels such as '.' and 'unknown', unless `written`."""
    if not isinstance(column, pd.Series) or column.dtype.kind != "O":
        return []
    if isinstance(column.dtype, pd.CategoricalDtype):
        return []
    levels = (decoded(level) for level in factorized(column, "A column")[1].tolist())
    texts = (
        level for level in levels if isinstance(level, str) and level not in written
    )
    return [text for text in texts if text.lower().replace(" ", "") in _NO_ANSWER]
