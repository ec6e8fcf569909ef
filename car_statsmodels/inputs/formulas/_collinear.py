"""Why a design is collinear, where the cause lies in the user's table."""

from __future__ import annotations

import ast
import difflib
import itertools
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import n_rows, some
from ...core._whitening import CollinearError
from ..tables._categories import Categories
from ..tables._missing import Dropped
from ..tables._text import decoded
from ._design import Design
from ._factor import Factor
from ._syntax import tree_of


@contextmanager
def named_cause(
    design: Design | None, columns: Mapping[str, Any], dropped: Dropped
) -> Iterator[None]:
    """Replace an error about collinear columns by its cause, if the rows show one."""
    try:
        yield
    except CollinearError as error:
        if (
            design
            and columns
            and (cause := _cause(design, error.names, columns, dropped))
        ):
            raise CollinearError(cause, error.names) from None
        raise


def _cause(
    design: Design, names: Collection[str], columns: Mapping[str, Any], dropped: Dropped
) -> str | None:
    """Explain why the design columns `names` are collinear, if the rows show why."""
    terms = {tuple(c.parts): None for c in design.columns if c.name in names}
    factors = [design.factors[code] for code in dict.fromkeys(itertools.chain(*terms))]
    causes = itertools.chain(
        (cause for factor in factors for cause in _absent_levels(factor, columns)),
        (cause for term in terms for cause in _empty_cells(design, term, columns)),
        _lost_variation(factors, columns, dropped),
    )
    return next(causes, None)


def _absent_levels(factor: Factor, columns: Mapping[str, Any]) -> Iterator[str]:
    """Describe text that a factor compares a column with, and that no row holds."""
    held = {
        decoded(level)
        for name in factor.variables
        if isinstance(column := columns[name], pd.Series) and column.dtype.kind == "O"
        for level in column.unique()
    }
    for node in ast.walk(tree_of(factor.code)) if held else ():
        for side in (
            [node.left, *node.comparators] if isinstance(node, ast.Compare) else ()
        ):
            if (
                isinstance(text := getattr(side, "value", None), str)
                and text not in held
            ):
                yield (
                    f"{factor.name!r} names {text!r}, which is in none of the rows "
                    f"used. They hold {some(sorted(held, key=str), 10)}. Check its "
                    "spelling."
                )


def _empty_cells(
    design: Design, term: tuple[str, ...], columns: Mapping[str, Any]
) -> Iterator[str]:
    """Describe the combinations of an interaction's levels that have no rows."""
    values: dict[str, Categories] = {}
    for code in (code for code in term if code in design.levels):
        with suppress(ValueError):
            value = design.factors[code].evaluate(columns, True)
            if isinstance(value, Categories):
                values[code] = value
    if len(term) < 2 or not values:
        return
    for code, value in values.items():
        yield from _stray_levels(code, value)
    present = set(zip(*(value.labels for value in values.values())))
    cells = itertools.product(*(design.levels[code] for code in values))
    if empty := [cell for cell in cells if cell not in present]:
        shown = "; ".join(
            " and ".join(f"{code} = {level!r}" for code, level in zip(values, cell))
            for cell in empty[:3]
        )
        more = f"; and {len(empty) - 3} more" if len(empty) > 3 else ""
        yield (
            f"No row used has {shown}{more}, so the interaction {':'.join(term)!r} "
            "cannot be estimated. Pool that level with another, leave it out with "
            "subset=, or drop the interaction."
        )


def _stray_levels(code: str, value: Categories) -> Iterator[str]:
    """Describe a rare level that is spelled nearly as a common one is."""
    counts = {k: n for k, n in value.counts.items() if n and isinstance(k, str)}
    for level in sorted(counts, key=counts.__getitem__):
        common = [other for other, n in counts.items() if n > 10 * counts[level]]
        close = difflib.get_close_matches(level, common, 1, 0.7)
        for usual in close or [other for other in common if other in level]:
            # 'visit 12' is no slip for 'visit 1'.
            if not (usual[-1].isdigit() or level[-1].isdigit()):
                yield (
                    f"{code!r} is {level!r} in only {n_rows(counts[level])}, too few "
                    f"for its interaction. If that is {usual!r} misspelt, correct it. "
                    "Otherwise pool it with another level."
                )


def _lost_variation(
    factors: list[Factor], columns: Mapping[str, Any], dropped: Dropped
) -> Iterator[str]:
    """Describe a column that is left with one value, once blanks have cost rows."""
    for name in (name for factor in factors for name in factor.variables):
        values = np.asarray(columns[name])
        if dropped.missing >= len(values) / 2 and (values == values[0]).all():
            yield (
                f"{name!r} is {some(values[:1])} in every row that is left. "
                f"{dropped.describe()} If a person's traits are written only on their "
                "first row, copy them to the others, as in "
                "data.groupby('id')['sex'].transform('first')."
            )
