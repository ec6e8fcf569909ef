"""Numbers as people write them, with the marks and words around them.

An amount is ``"12 kg"`` or ``"$3"``. A laboratory's result may also be a statement
about a limit: ``"<0.05 ug/L"``, ``"ND"``, ``"0.67 U"``.
"""

from __future__ import annotations

import re
import unicodedata
from typing import Literal, NamedTuple

_PLAIN_SIGNS = str.maketrans({"≤": "<", "≥": ">", "−": "-", "μ": "u"})
# These match words with their spaces and punctuation taken out.
_UNDER = r"(?:<=?|below|under|lessthan|lt)(?:the)?"
_NOT = r"(?:no[tn]?e?|un)"
_LOWER = r"(?:lower|method)?"
_UNDETECTED = re.compile(
    rf"(?:{_UNDER}|b)(?:l?lo?d|[mie]?dl|{_LOWER}(?:detection(?:limit)?|limitofdetection))"
    rf"|nd|uj?|{_NOT}detect(?:s|ed|able)?|<|l?lod|mdl"
)
_UNQUANTIFIED = re.compile(
    rf"(?:{_UNDER}|b)(?:l?lo?q|[mpe]?ql|m?rl|lor|{_LOWER}"
    r"(?:(?:quanti[a-z]+|reporting)(?:limit)?|limitof(?:quanti[a-z]+|reporting)))"
    rf"|d?nq|(?:detected)?{_NOT}quanti[a-z]+|traces?|l?loq"
)
_NUMBER = re.compile(
    r"(?:(?<![a-z])-)?(?:\d+(?:[.,]\d+)*\.?|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE
)
# What may stand before an amount's number, and after it.
_PREFIX = re.compile(r"(?P<bound>[<>≤≥~=]*)(?P<sign>[-+]?)(?P<currency>[$€£¥]?)")
_SUFFIX = re.compile(r"(?:[^\d.,:+\-–/].*|/\D.*)?")
_UNIT = re.compile(
    r"(?!n/[adq]\b)(?:[a-z]+ ?/ ?[\d.]* ?[a-z]+\d?(?: (?:cr[a-z]*|lipids?|[dw]w))?"
    r"|%|pp[mbt]|[munpf][gm]|iu)(?![a-z])"
)


class Result(NamedTuple):
    """What a laboratory's text says."""

    kind: Literal["measured", "undetected", "unquantified", "above"]
    number: str = ""  # the value or the limit, as written, if there is one
    unit: str = ""
    qualifier: str = ""  # what follows the number, such as "u" or "j"


class Amount(NamedTuple):
    """A number with marks around it, as in ``"-$3"``, ``">5"`` or ``"12 years"``."""

    number: str  # as written, with its sign
    marks: str  # its bound, its currency and its unit, joined
    is_bound: bool


def _split_at_number(text: str) -> tuple[str, str, str] | None:
    """Return the text before the first number, that number, and the text after it."""
    if (number := _NUMBER.search(text)) is None:
        return None
    return text[: number.start()], number[0], text[number.end() :]


def read_amount(text: str) -> Amount | None:
    """Read a number with a unit of any kind, or return None if the text is not one."""
    if (parts := _split_at_number(text)) is None:
        return None
    before, number, unit = "".join(parts[0].split()), parts[1], parts[2].strip()
    prefix = _PREFIX.fullmatch(before)
    if prefix is None or not _SUFFIX.fullmatch(unit) or number.count(".") > 1:
        return None
    if prefix["sign"] == "-":
        number = number[1:] if number[0] == "-" else f"-{number}"
    marks = prefix["bound"] + prefix["currency"] + unit
    return Amount(number, marks, bool(prefix["bound"]))


def read_result(text: str) -> Result | None:
    """Read one result in any case and spacing, or return None if it is not one."""
    text = " ".join(unicodedata.normalize("NFKC", text).lower().split())
    text = text.translate(_PLAIN_SIGNS).replace("mcg", "ug")
    if (split := _split_at_number(text)) is None:
        kind = _kind(_squeezed(text))
        return Result(kind) if kind else None
    before, after = split[0], split[2].lstrip(" )]")
    unit = found[0] if (found := _UNIT.match(after)) else ""
    before, after = _squeezed(before), _squeezed(after.removeprefix(unit))
    parts = split[1], unit.replace(" ", ""), after
    if not before and after in ("", "j"):  # J marks an estimate, which was detected
        return Result("measured", *parts)
    # As in "ND<0.67" and "<0.67 U", the two sides may say the same thing twice.
    words = filter(None, (before, after))
    kinds = [_kind(re.sub(r"(?<=[a-z])(?:<|at)$", "", word)) for word in words]
    return Result(kinds[0], *parts) if kinds[0] and all(kinds) else None


def _squeezed(words: str) -> str:
    """Take the spaces and punctuation out of some words."""
    return re.sub(r"[\s._/()\[\]:,=*-]", "", words)


def _kind(word: str) -> Literal["undetected", "unquantified", "above"] | None:
    """Tell on which side of which limit a squeezed word puts a result."""
    if _UNDETECTED.fullmatch(word) or re.fullmatch(_UNDER, word):
        return "undetected"
    if _UNQUANTIFIED.fullmatch(word):
        return "unquantified"
    above = re.fullmatch(r"(?:>|above|greaterthan)[a-z]*|gt|a?uloq|alq", word)
    return "above" if above else None


def is_under_limit(value: object) -> bool:
    """Tell whether a value is text for a result under some limit."""
    result = read_result(value) if isinstance(value, str) else None
    return result is not None and result.kind in ("undetected", "unquantified")
