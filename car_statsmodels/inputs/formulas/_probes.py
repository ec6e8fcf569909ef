"""What a factor does, learned by evaluating it on fewer rows or on scaled inputs."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ..tables._categories import Categories, Value
from ..tables._spellings import AS_MEANT, check_spellings, respellings, unanswered
from ._factor import Factor
from ._syntax import is_arithmetic, tree_of

_SPECIMEN = 64
_AMOUNTS = np.array([0.3, 2.0, 50.0])  # made-up values of a positive column


def specimen_rows(columns: Mapping[str, Any], size: int = _SPECIMEN) -> Array:
    """Pick a few evenly spaced rows, and each column's extremes and a blank."""
    nrows = len(next(iter(columns.values())))
    rows = set(np.linspace(0, nrows - 1, min(size, nrows)).astype(int).tolist())
    for column in columns.values():
        if isinstance(column, pd.Series) and nrows > size:
            missing = column.isna().to_numpy()
            rows.add(int(missing.argmax()))
            if column.dtype.kind in "if" and not missing.all():
                values = column.to_numpy()
                rows |= {int(np.nanargmin(values)), int(np.nanargmax(values))}
    return np.array(sorted(rows))


def taken(columns: Mapping[str, Any], rows: Array) -> dict[str, Any]:
    return {
        name: column[rows]
        if isinstance(column, np.ndarray)
        else pd.Series(
            column.array.take(rows), name=column.name, dtype=column.dtype, copy=False
        )
        if isinstance(column, pd.Series)
        else column.take(rows).reset_index(drop=True)
        for name, column in columns.items()
    }


def _attempt(factor: Factor, columns: Mapping[str, Any], like: Value) -> Value | None:
    try:
        return factor.evaluate(columns, isinstance(like, Categories))
    except ValueError:
        return None


def agree(found: Value | None, expected: Value) -> bool:
    """Tell whether a factor's two values are the same, up to rounding."""
    if isinstance(expected, Categories):
        labels = expected.labels.tolist()
        return isinstance(found, Categories) and found.labels.tolist() == labels
    if not isinstance(found, np.ndarray) or found.shape != expected.shape:
        return False
    return bool((abs(found - expected) <= 1e-10 * abs(expected).max(axis=0)).all())


def reproduces(factor: Factor, columns: Mapping[str, Any], value: Value) -> bool:
    return agree(_attempt(factor, columns, value), value)


def depends_on_other_rows(
    factor: Factor, columns: Mapping[str, Any], value: Value
) -> bool:
    """Tell whether some rows get another value apart than among all the others.

    This finds state that patsy cannot see, as in ``x - x.mean()`` or a function of
    the user's. It is a check and not a proof.
    """
    # A term like ``C(g)`` or ``np.log(a + b)`` cannot, and so needs no trial.
    if factor.bare or is_arithmetic(
        tree_of(factor.code), factor.variables, factor.namespace
    ):
        return False
    inputs = factor.inputs(columns)
    rows = specimen_rows(inputs)
    specimen, value = taken(inputs, rows), value[rows]
    if not reproduces(factor, specimen, value):
        return True
    # What fills a gap may come from other rows, though these rows have no gap.
    for name in factor.handled:
        if isinstance(specimen[name], pd.Series) and len(rows) > 2:
            gapped = specimen | {name: specimen[name].mask(specimen[name].index == 1)}
            if (filled := _attempt(factor, gapped, value)) is not None:
                specimen, value = gapped, filled
    subsets = []
    for column in specimen.values():
        if isinstance(column, pd.Series):
            ranks = pd.factorize(column, sort=column.dtype.kind != "O")[0]
            order = ranks.argsort(kind="stable")
            # Missing values sort to the front, and need a value beside them.
            subsets += [order[: max(2, column.isna().sum() + 1)], order[-2:]]
    return not all(reproduces(factor, taken(specimen, s), value[s]) for s in subsets)


def examined(
    factor: Factor, columns: Mapping[str, Any], value: Value, whole: bool
) -> Factor:
    """Mark a factor that depends on other rows. `whole` says that none is left out."""
    if not depends_on_other_rows(factor, columns, value):
        return factor
    if not whole:
        inputs = factor.inputs(columns)
        backwards = np.arange(len(inputs[factor.variables[0]]))[::-1]
        if not reproduces(factor, taken(inputs, backwards), value[backwards]):
            raise ValueError(
                f"{factor.name!r} depends on the order of the rows, and some rows are "
                "left out, so it would not be the value it has in the whole data. "
                "Store it as a column, and use that."
            )
    return replace(factor, coupled=True, steps=_steps(factor, columns, value))


def refuse_misspelt_levels(
    factors: Iterable[Factor], columns: Mapping[str, Any]
) -> None:
    """Refuse a factor that changes when look-alike levels are spelled alike.

    Also refuse a comparison that would count a level such as '.' as an answer.
    """
    reads = {(f.code, v): f for f in factors if f.strict for v in f.variables}
    for (code, name), factor in reads.items():
        written = [getattr(node, "value", None) for node in ast.walk(tree_of(code))]
        _refuse_unanswered(factor, name, columns[name], written)
        try:
            if not (
                alike := respellings(columns[name], [] if factor.bare else written)
            ):
                continue
            value = (factor := factor.learn(columns)).evaluate(columns)
        except ValueError:  # the model itself gives the error
            continue
        if isinstance(value, Categories) and not value.ordered:
            check_spellings(repr(factor.name), value.levels)
        respelled = {**columns, name: columns[name].astype(object).replace(alike)}
        is_listed = isinstance(value, Categories) and set(alike) <= set(value.levels)
        if not is_listed and not reproduces(factor, respelled, value):
            raise ValueError(
                f"{factor.name!r} tells {some(alike)} in column {name!r} from "
                f"{some(alike.values())}. They differ only by case, spaces, "
                "punctuation, leading zeros or Unicode form. If they are the same, "
                f"spell them alike. {AS_MEANT}"
            )


def _refuse_unanswered(
    factor: Factor, name: str, column: Any, written: Sequence[Any]
) -> None:
    """Refuse a comparison with text, if the column holds an unnamed placeholder."""
    if factor.bare or not any(isinstance(text, str) for text in written):
        return
    compares = any(
        isinstance(node, ast.Compare) or getattr(node, "attr", "") == "isin"
        for node in ast.walk(tree_of(factor.code))
    )
    if compares and (found := unanswered(column, written)):
        raise ValueError(
            f"{name!r} holds {some(found)}, which looks like a missing value, and "
            f"{factor.name!r} would count it as an answer. Write data[{name!r}] = "
            f"data[{name!r}].replace({found}, np.nan), or if it is an answer, make the "
            "column a pandas categorical."
        )


def comparable(confounder: pd.Series | Categories) -> Value | None:
    """Return a confounder's values as a factor's would be, unless they are dates."""
    if isinstance(confounder, Categories):
        return confounder
    is_number = confounder.dtype.kind in "if"
    return confounder.to_numpy(float)[:, None] if is_number else None


def examined_confounder(
    factor: Factor,
    columns: Mapping[str, Any],
    found: pd.Series | Categories,
    whole: bool,
) -> Factor:
    value = None if factor.bare else comparable(found)
    return factor if value is None else examined(factor, columns, value, whole)


def _steps(
    factor: Factor, columns: Mapping[str, Any], value: Value
) -> tuple[Array, tuple[Any, ...]] | None:
    """Find the cuts of a term such as ``pd.qcut(x, 4)``, for use in new rows."""
    column, *others = factor.inputs(columns).values()
    is_one_number = not others and np.ndim(column) == 1 and column.dtype.kind in "if"
    if not is_one_number or not isinstance(value, Categories):
        return None
    order = np.argsort(np.asarray(column))
    x, codes = np.asarray(column, float)[order], value.codes[order]
    last = np.flatnonzero(np.diff(codes))
    if len(last) >= len(np.unique(codes)) or (x[last] == x[last + 1]).any():
        return None
    levels = tuple(value.levels[code] for code in codes[np.r_[last, -1]])
    return (x[last] + x[last + 1]) / 2, levels


class Reaction(NamedTuple):
    """What a variable's distortion does to a factor that reads it.

    The factor is unchanged ("none"), is multiplied by the distortion to the power
    `amount` ("power"), has `amount` times the distortion added, or times its log if
    it multiplies ("shift"), or none of these ("other").
    """

    kind: str
    amount: float = 0.0


def reaction(
    factor: Factor, columns: Mapping[str, Any], variable: str, additive: bool
) -> Reaction:
    """Distort alternate rows by two amounts, and see what the factor does."""
    if factor.bare:
        return Reaction("shift" if additive else "power", 1.0)
    inputs = factor.inputs(columns)
    inputs = taken(inputs, specimen_rows(inputs))
    try:
        before = factor.evaluate(inputs)
    except ValueError:
        return Reaction("other")
    column = inputs[variable]
    unit = (float(np.nanstd(_numeric(column))) or 1.0) if additive else 1.0
    found = set()
    for parity in (0, 1):
        up = np.arange(len(column)) % 2 == parity
        moved = _distorted(column, np.where(up, 1.1, -1.1) * unit, additive)
        after = _attempt(factor, inputs | {variable: moved}, before)
        kind, amount = _compare(before, after, up, additive)
        found.add(Reaction(kind, float(f"{amount / 2.2 / unit:.8g}")))
    # A coupled factor's unit can move with the distortions, as its amount then does.
    return found.pop() if len({kind for kind, _ in found}) == 1 else Reaction("other")


def log_unit(factor: Factor) -> float | None:
    """Return what turns a factor into a natural log, or None if it is no log.

    That is 1 for ``np.log(a + b)`` and log(2) for ``np.log2(x)``. Doubling one of a
    log's columns, or all, adds the same to every row, as it does not to ``log(x + 1)``.
    It needs no rows, and raises `ValueError` if the code cannot be run.
    """
    if factor.bare or factor.coupled or factor.learned:
        return None
    count = len(factor.variables)
    # Each scenario's multiple of each column: as it is, one doubled, all doubled, huge.
    scales = np.vstack(
        [np.ones(count), 1 + np.eye(count), np.full((2, count), [[2], [1e9]])]
    )
    columns = {
        name: pd.Series(np.outer(scales[:, v], _AMOUNTS + v / 7).ravel())
        for v, name in enumerate(factor.variables)
    }
    values = factor.numbers(columns, "").reshape(len(scales), -1)
    *shifts, huge = values[1:] - values[0]
    for shift in shifts:
        if (size := abs(shift[0])) > 1e-9 and np.ptp(shift) < 1e-9 * size:
            # A log plus another column as it is would have exploded.
            is_log = np.abs(huge).max() < 100 * count * size
            is_log &= count > 1 or shift[0] > 0  # minus a log, as pH is, runs backwards
            return float(f"{np.log(2) / size:.12g}") if is_log else None
    return None


def _numeric(column: Any) -> Any:
    is_frame = isinstance(column, pd.DataFrame)
    return column.select_dtypes("number") if is_frame else column


def _distorted(column: Any, change: Array, additive: bool) -> Any:
    """Add a change to a column, or multiply it by the change's exponential."""
    numbers = _numeric(column)
    change = change if numbers.ndim == 1 else change[:, None]
    moved = numbers + change if additive else numbers * np.exp(change)
    if isinstance(column, pd.DataFrame):
        others = column.drop(columns=moved.columns)
        return pd.concat([others, moved], axis=1)[column.columns]
    return moved


def _compare(
    before: Value, after: Value | None, up: Array, additive: bool
) -> tuple[str, float]:
    """Return the kind of change, and how far apart it puts the two sets of rows."""
    if agree(after, before):
        return "none", 0.0
    if isinstance(before, Categories) or not isinstance(after, np.ndarray):
        return "other", 0.0

    def gap(change: Array, size: float) -> float | None:
        sides = [side[~np.isnan(side)] for side in (change[up], change[~up])]
        if not all(len(side) and np.ptp(side) <= 1e-8 * size for side in sides):
            return None
        return float(sides[0][0] - sides[1][0])

    if (shift := gap(after - before, np.abs([before, after]).max())) is not None:
        return "shift", shift
    if not additive and (np.sign(after) == np.sign(before)).all():
        with np.errstate(invalid="ignore"):
            power = gap(np.log(after / before), 1.0)
        if power is not None:
            return "power", power
    return "other", 0.0
