"""A laboratory's flag: which rows it marks, and whether those can be undetected."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import n_rows, some
from ...core._types import Array
from ...inputs.formulas._complete_rows import CompleteRows, fetch
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import as_code
from ...inputs.tables._dtypes import is_missing, plain
from ...inputs.tables._frames import Table
from ...inputs.tables._laboratory import is_under_limit
from ...inputs.tables._text import decoded_column

# Fewer values than this say too little of a flag, as in a few new rows.
_ENOUGH = 10


def _evaluated(
    flag: Factor, table: Table, vectors: Mapping[str, Any], measured: Array
) -> pd.Series:
    """Evaluate a flag in every row, with None where it is missing.

    Beside a `measured` value, a blank remark is empty text and not a missing one.
    """
    # `with_flagged_blanks` puts a filled copy of a column among the vectors.
    vectors = {name: v for name, v in vectors.items() if table.key(name) is None}
    rows = CompleteRows.of(table, [flag], vectors, "drop")
    found = [(rows.kept, rows.columns)]
    if flag.reads_text and (blank := measured & ~rows.kept).any():
        others = table.narrowed(blank)
        columns = {
            name: plain(fetch(name, others, vectors), repr(name)).reset_index(drop=True)
            for name in flag.variables
        }
        texts = {
            name: column.astype(object).where(column.notna(), "")
            for name, column in columns.items()
            if column.hasnans and (column.dtype.kind == "O" or column.isna().all())
        }
        if not any(c.hasnans for c in (columns | texts).values()):
            found.append((blank, columns | texts))
    parts = [
        pd.Series(flag.learn(columns).raw(columns)).set_axis(np.flatnonzero(kept))
        for kept, columns in found
        if kept.any()
    ]
    if len(parts) == 1 and len(parts[0]) == len(table):
        return parts[0]
    whole = pd.concat([part.astype(object) for part in parts] or [pd.Series([])])
    return whole.reindex(range(len(table)))


def _as_floats(flags: pd.Series) -> Array:
    """Return a flag's values as numbers, with NaN for blanks and for other text."""
    if flags.dtype.kind == "O":
        flags = pd.to_numeric(decoded_column(flags).astype(object), errors="coerce")
    return flags.to_numpy(float, na_value=np.nan)


def with_flagged_blanks(
    name: str, flag: Factor | None, table: Table, vectors: Mapping[str, Any]
) -> Array | None:
    """Return a whole column with 0 in its flagged blanks, so that those rows are kept.

    The result is None if it has none.
    """
    if flag is None:
        return None
    column = fetch(name, table, vectors)
    if not (blank := is_missing(column)).any():
        return None
    blank = blank & (_as_floats(_evaluated(flag, table, vectors, ~blank)) == 1)
    if not blank.any():
        return None
    whole = np.full(table.nrows, np.nan, float if column.dtype.kind == "f" else object)
    whole[table.positions] = column.to_numpy(whole.dtype, na_value=np.nan)
    whole[table.positions[blank]] = 0.0
    return whole


def flagged_rows(
    flag: Factor, table: Table, vectors: Mapping[str, Any], present: Array
) -> Array:
    """Mark the flagged rows, blank or not. Each row `present` needs a 0 or a 1."""
    flags = _evaluated(flag, table, vectors, present)
    numbers = _as_floats(flags)
    if (wrong := present & (numbers != 0) & (numbers != 1)).any():
        codes = decoded_column(flags.astype(object))
        shown = sorted(set(codes[wrong].where(codes.notna(), "blank")), key=str)
        raise ValueError(
            f"The flag {flag.name!r} must be 1 under the limit and 0 above it, and it "
            f"is {some(shown)} in {n_rows(wrong.sum())} with a value. "
            f"{_recoding(flag, codes, table)}"
        )
    return numbers == 1


def _recoding(flag: Factor, codes: pd.Series, table: Table) -> str:
    """Show how to write a flag from its codes, without guessing what a code means."""
    if any(table.key(name) is None for name in flag.variables):
        return "Pass a vector that is True where the value is undetected."
    column = as_code(flag.variables[0]) if flag.bare else f"({flag.code})"
    distinct = sorted(codes.dropna().unique().tolist(), key=str)
    if remarks := list(filter(is_under_limit, distinct)):
        return f"Write car.LimitFlag({f'{column}.isin({remarks})'!r})."
    if not any(isinstance(code, str) for code in distinct):
        column += ".fillna(0)" if codes.hasnans else ""
        distinct = [int(code) if code % 1 == 0 else code for code in distinct]
        if {0, 1} <= set(distinct):
            distinct = [1]
    choices = [f"car.LimitFlag({f'{column} == {code!r}'!r})" for code in distinct[:4]]
    return (
        f"Name the code that means undetected: {' or '.join(choices)}. Rows with any "
        "other code then count as detected."
    )


def check_flagged(
    name: str, flag: Factor, held: Array, detected: Array, limits: Array | None
) -> None:
    """Refuse a flag on high values, as one that is reversed or marks both ends is.

    `held` is what the flagged rows hold, and `limits` their limits if those are given.
    """
    if len(detected) < _ENOUGH or len(held) < 3:
        return
    if limits is None:
        high = held >= detected.max()
        where = "are as high as any detected value, or higher"
    else:
        # A quantitation limit may be filled in, or one code whatever the limit is.
        high = held > np.maximum(limits + np.abs(limits), np.median(detected))
        high &= np.ptp(np.nan_to_num(held)) > 0
        where = "are far above their limit"
    if high.sum() < max(3, 0.01 * len(held)):
        return
    code = as_code(flag.variables[0]) if flag.bare else f"({flag.code})"
    advice = (
        f'If it means "detected", write car.LimitFlag({f"{code} == 0"!r}).'
        if (held > np.median(detected)).mean() > 0.7 and len(np.unique(held)) > _ENOUGH
        else "If it also marks values over the assay's range, or failed ones, flag "
        "only the undetected rows. If these are undetected, give each its own limit, "
        "in a column named by limit=."
    )
    raise ValueError(
        f"The flag {flag.name!r} marks {high.sum()} values of {name!r} that {where} "
        f"(up to {held[high].max():.3g}). It must be 1 only under the limit. {advice}"
    )


def limits_from_filled(
    name: str, held: Array, detected: Array, filled: float, additive: bool
) -> Array:
    """Recover the limits from what the flagged rows hold, unless that is no fill."""
    if additive and filled != 1:
        raise ValueError(
            f"{name!r} has an additive distortion, so it may be a log, whose filled "
            "values are no multiple of the limit. Add limit= to the LimitFlag."
        )
    if not additive and (lacking := np.count_nonzero(~(held > 0))):
        raise ValueError(
            f"{name!r} is blank or not positive in {lacking} flagged rows, so their "
            "limit is unknown. Add limit= to the LimitFlag: a number, or a column."
        )
    if len(detected) >= _ENOUGH and _are_readings(held, detected, additive):
        raise ValueError(
            f"The flagged rows of {name!r} hold {len(np.unique(held))} different "
            f"values, which run up to the least detected one, {detected.min():.3g}. "
            "They look like the machine's own readings, and not like a limit that was "
            "filled in. Add limit= to the LimitFlag: a number, or a column."
        )
    return held / filled


def _are_readings(held: Array, detected: Array, additive: bool) -> bool:
    """Tell whether flagged values spread out under the detected ones, and meet them.

    Limits that vary as much from sample to sample would overlap the detected values.
    """
    least = np.quantile(detected, 0.005, method="lower")
    if len(held) < _ENOUGH or (held > least).mean() > 0.02:
        return False
    distinct = np.unique(held)
    if len(distinct) < 6:
        return False
    if additive:
        return bool(least - distinct[-1] < 0.2 * np.ptp(distinct))
    meet = np.quantile(held, 0.05) < 0.6 * least and distinct[-1] > 0.8 * least
    return bool(
        meet and np.log(held).std() > 0.35 * np.log(detected[detected > 0]).std()
    )
