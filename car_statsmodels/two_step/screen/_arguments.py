"""A screen's arguments: its exposures, their limits, and what a worker must be sent."""

from __future__ import annotations

import itertools
import pickle
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any

import pandas as pd

from ..._messages import some
from ...inputs._survey import Survey
from ...inputs.formulas._names import as_code
from ...inputs.formulas._scope import Borrowed
from ...inputs.tables._frames import Table
from ..limits._declared import LimitFlag

# Each exposure's column takes this name in turn, so its own is never run as code.
STAND_IN = "_exposure_"
# The options beside ``lod`` in which each exposure may have a column of its own.
SAMPLING_OPTIONS = "weights", "survey"


def exposure_names(exposures: Any, table: Table) -> list[Any]:
    """Check that the exposures are distinct columns."""
    names = list(exposures) if pd.api.types.is_list_like(exposures) else [exposures]
    known = set(table.names)
    if not names:
        raise ValueError("exposures is empty: name the columns to screen.")
    if absent := [name for name in names if name not in known]:
        raise ValueError(f"exposures names {some(absent)}, which is not a column.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"exposures names {some(repeated)} more than once.")
    return names


def with_stand_in(formula: Any) -> str:
    """Put the stand-in where the formula has ``{x}``."""
    if not isinstance(formula, str) or "{x}" not in formula:
        raise ValueError(
            "The formula must have {x} where each exposure goes, as in "
            f"'y ~ np.log2({{x}}) + age', and it is {formula!r}."
        )
    return re.sub(r"`\{x\}`|Q\(\s*['\"]\{x\}['\"]\s*\)|\{x\}", STAND_IN, formula)


def with_name(text: str, name: Any, as_code: bool) -> str:
    """Put an exposure's name back in a term, or in a message."""
    plain = not as_code or str(name).isidentifier()
    return text.replace(STAND_IN, str(name) if plain else f"Q({name!r})")


def own_option(option: Any, name: Any, table: Table) -> Any:
    """Return one exposure's limit, weights or survey. In text, ``{x}`` is its name."""
    if isinstance(option, Mapping):
        return own_option(option.get(name), name, table)
    if isinstance(option, LimitFlag | Survey):
        parts = {
            f.name: own_option(getattr(option, f.name), name, table)
            for f in fields(option)
        }
        return replace(option, **parts)
    if not isinstance(option, str) or "{x}" not in option:
        return option
    if (column := option.replace("{x}", str(name))) in table:
        return column

    def quoted(template: re.Match[str]) -> str:
        if (column := template[0].replace("{x}", str(name))) not in table:
            raise ValueError(
                f"{option!r} names {column!r}, which is not a column of the data."
            )
        return as_code(column)

    # An expression, such as "{x}_below == 1".
    return re.sub(r"\w*\{x\}\w*", quoted, option)


def refuse_shared_flag(lod: Any, names: Sequence[Any]) -> None:
    """Refuse one flag for several exposures, since each has its own."""
    if not isinstance(lod, LimitFlag) or len(names) < 2:
        return
    if not isinstance(lod.flag, str) or "{x}" not in lod.flag:
        raise ValueError(
            f"One flag marks the undetected rows of all {len(names)} exposures, and "
            "each needs its own. Write {x} for the exposure's name, as in "
            "car.LimitFlag('{x}_below == 1')."
        )


def texts_in(value: Any) -> Iterator[str]:
    """Yield the text in some options, which is all that can name a column."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from texts_in(list(value.values()))
    elif is_dataclass(value):
        yield from texts_in([getattr(value, part.name) for part in fields(value)])
    elif isinstance(value, list | tuple) and len(value) <= 1000:
        for item in value:
            yield from texts_in(item)


def names_read(options: Any, table: Table) -> list[Any]:
    """List the columns that some options may read."""
    texts = list(texts_in(options))
    names = [text for text in texts if text in table]
    if code := "\n".join(text for text in texts if text not in table):
        code = unicodedata.normalize("NFKC", code)
        names += [
            n
            for n in table.names
            if unicodedata.normalize("NFKC", str(n).strip()) in code
        ]
    return names


def own_columns(
    options: Sequence[Any], exposures: Iterable[Any], table: Table
) -> list[Any]:
    """List the columns that some exposures' own options may read."""
    resolved = []
    for name, option in itertools.product(exposures, options):
        with suppress(ValueError):  # it becomes that exposure's note
            resolved.append(own_option(option, name, table))
    return names_read(resolved, table)


def scope_read(
    options: Any, namespace: Mapping[str, Any], table: Table
) -> list[Borrowed]:
    """Take what some options may name from the caller's scope, ready to travel."""
    code = "\n".join(text for text in texts_in(options) if text not in table)
    words = set(re.findall(r"(?<![\w.{])[^\W\d]\w*", code))
    return [
        Borrowed.of(word, namespace[word])
        for word in words
        if word in namespace and (word not in table or callable(namespace[word]))
    ]


def check_picklable(named: Mapping[str, Any]) -> None:
    """Refuse, by its name, whatever cannot be sent to another process."""
    for name, value in named.items():
        try:
            pickle.dumps(value)
        except Exception as error:
            raise ValueError(
                f"{name!r} cannot be sent to another process, as a lambda or a local "
                "function cannot. Define it with def at the top of a module, or leave "
                "executor out."
            ) from error
