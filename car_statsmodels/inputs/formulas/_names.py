"""Names of variables and terms, as users spell them in options."""

from __future__ import annotations

import keyword
import re
from collections.abc import Collection, Mapping
from typing import Any

from ..._messages import some

_BACKTICKED = re.compile(r"`([^`]+)`")
_KINDS = ("multiplicative", "additive")


def quote_backticks(text: str) -> str:
    return _BACKTICKED.sub(lambda match: f"Q({match[1]!r})", text)


def as_code(name: str) -> str:
    """Write a column's name as an expression that reads it."""
    is_plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain else f"Q({name!r})"


def spelled(name: str, known: Collection[str]) -> str:
    """Return the name as the design spells it, for patsy respaces ``I(x**2)``."""
    if name in known:
        return name

    def folded(text: str) -> str:
        return text.replace(" ", "").replace('"', "'")

    spellings = {folded(found): found for found in known}
    for guess in (name.strip("`"), quote_backticks(name), f"Q({name!r})"):
        if folded(guess) in spellings:
            return guess if guess in known else spellings[folded(guess)]
    return name


def with_design_names(text: str, known: Collection[str]) -> str:
    """Return a hypothesis, with its backticked names as the design spells them."""
    return _BACKTICKED.sub(
        lambda match: match[1] if match[1] in known else f"Q({match[1]!r})", text
    )


def known_names(
    option: str, given: Collection[str], known: Collection[str], columns: list[str]
) -> list[str]:
    """Spell some names as the design does, and refuse any that it lacks."""
    names = [spelled(name, known) for name in given]
    unknown = [name for name in names if name not in known]
    if unknown:
        raise ValueError(
            f"{option} names {some(unknown)}, which is not a term or column of the "
            f"design. Its columns are {some(columns, 12)}."
        )
    return names


def as_names(names: Any) -> tuple[str, ...]:
    """Return an option that takes nothing, one name, or several."""
    if names is None:
        return ()
    several = not isinstance(names, str) and hasattr(names, "__iter__")
    return tuple(map(str, names if several else [names]))


def additive_names(distortion: Any, variables: Collection[str]) -> tuple[str, ...]:
    """Name the variables whose distortion adds, by the `distortion` option."""
    if distortion is _KINDS[0]:
        return ()
    kinds = distortion if isinstance(distortion, Mapping) else {None: distortion}
    wrong = [k for k in kinds.values() if not isinstance(k, str) or k not in _KINDS]
    if wrong:
        raise ValueError(
            "distortion must be 'multiplicative' or 'additive', or a dict of these by "
            f"variable, not {wrong[0]!r}."
        )
    if None in kinds:
        return tuple(variables) if distortion == "additive" else ()
    kinds = {spelled(str(name), variables): kind for name, kind in kinds.items()}
    unknown = [name for name in kinds if name not in variables]
    if unknown:
        raise ValueError(
            f"distortion names {some(unknown)}, which is not among the distorted "
            f"variables: {some(variables, 12)}."
        )
    return tuple(name for name in variables if kinds.get(name) == "additive")
