"""Undetected values as laboratories write them: ``"<0.05"``, ``"ND"`` and so on."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ...core._types import Array
from ...inputs.tables._dtypes import recast
from ...inputs.tables._text import decoded, factorized

_UNDER_NUMBER = re.compile(
    r"(?:<=?|≤)\s*(?:l?lo[dq]\s*\(\s*)?(-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*\)?"
)
_UNDETECTED = re.compile(
    r"(?:<|≤|b|below)(?:l?lo[dq]|m?dl|m?rl|ql|detection(?:limit)?)"
    r"|nd|no[tn]detect(?:ed|able)?|undetect(?:ed|able)"
)


def split_off_text(column: pd.Series, label: str) -> tuple[pd.Series, Array | None]:
    """Split off ``"<0.05"`` and ``"ND"``: the rest, and each limit that they state.

    The limit is minus infinity for text that states none, and NaN for other rows.
    """
    if column.dtype.kind != "O":
        return column, None
    codes, distinct = factorized(column, label)
    stated = np.full(len(distinct) + 1, np.nan)
    for position, value in enumerate(map(decoded, distinct)):
        if isinstance(value, str) and not value[:1].isdigit():
            text = value.strip().lower()
            if match := _UNDER_NUMBER.fullmatch(text):
                stated[position] = float(match[1])
            elif _UNDETECTED.fullmatch(re.sub(r"[\s._/-]", "", text)):
                stated[position] = -np.inf
    if np.isnan(stated).all():
        return column, None
    rest = column.to_numpy(object, copy=True)
    rest[~np.isnan(stated[codes])] = None
    return recast(column, rest), stated[codes]
