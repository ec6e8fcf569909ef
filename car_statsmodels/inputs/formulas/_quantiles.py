"""The terms that cut at quantiles.

``quantiles(x, 4)``: groups whose cut points are kept for new rows.
``mixture(a, b, q=4)``: one column of quantile scores for each member.
"""

from __future__ import annotations

import ast
import itertools
from collections.abc import Mapping
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._messages import some
from ...core._types import Array
from ._syntax import quoted, tree_of


def weighted_quantiles(values: Array, shares: Array, weights: Array | None) -> Array:
    """Cut as ``pandas.qcut`` does, or at the least values that reach the shares."""
    if weights is not None and not weights.all():
        values, weights = values[weights > 0], weights[weights > 0]
    if weights is None or np.ptp(weights) == 0:
        # NumPy sorts several times faster than its `quantile` partitions.
        places = shares * (len(values) - 1)
        below = places.astype(np.intp)
        low, high = np.sort(values)[[below, np.minimum(below + 1, len(values) - 1)],]
        return low + (high - low) * (places - below)
    targets = (shares - 1e-12) * weights.sum()
    if len(values) > 20_000 and len(shares) < 10:
        # A thinned sample brackets each answer, and only the values within are sorted.
        thinned = slice(None, None, len(values) // 2000)
        ends = (shares[:, None] + [-0.04, 0.04]) * weights[thinned].sum()
        brackets = _reaching(values[thinned], weights[thinned], ends)
        pairs = zip(targets, brackets)
        return np.array([_in_bracket(values, weights, t, *ends) for t, ends in pairs])
    return _reaching(values, weights, targets)


def _reaching(values: Array, weights: Array, targets: Array) -> Array:
    """Return the least values at which the running weight reaches each target."""
    order = values.argsort()
    places = weights[order].cumsum().searchsorted(targets)
    return values[order[np.minimum(places, len(values) - 1)]]


def _in_bracket(
    values: Array, weights: Array, target: float, low: float, high: float
) -> float:
    """Do as `_reaching` does, more quickly if the answer is from `low` to `high`."""
    under = values < low
    inside = np.flatnonzero(~under & (values <= high))
    left = target - weights @ under
    if 0 < left <= weights[inside].sum():
        values, weights, target = values[inside], weights[inside], left
    return float(_reaching(values, weights, np.array([target]))[0])


class Quantiles:
    """A patsy stateful transform. `weights` are set by whoever has it learn."""

    weights: Array | None = None
    cuts: Array
    advice = "Ask for fewer groups."

    def memorize_chunk(self, values: Any, groups: int = 4) -> None:
        """Find the cut points, and refuse any that leave a group empty."""
        if not isinstance(groups, Integral) or not 2 <= groups <= 100:
            raise ValueError(f"there must be from 2 to 100 groups, not {groups!r}.")
        values = np.asarray(values, float)
        cuts = weighted_quantiles(values, np.arange(1, groups) / groups, self.weights)
        # A cut is often one row's value, and rounding must not move that row.
        self.cuts = cuts + 1e-12 * np.abs(cuts)
        above = [np.count_nonzero(values > cut) for cut in self.cuts]
        if not np.diff([len(values), *above, 0]).all():
            raise ValueError(
                f"so many values are tied that one of the {groups} quantile groups "
                f"is empty. {self.advice}"
            )

    def memorize_finish(self) -> None:
        del self.weights

    def group_numbers(self, values: Any) -> Array:
        """Return each value's group, from 0, or -1 where it is missing."""
        values = np.asarray(values, float)
        numbers = -np.isnan(values).astype(np.int8)
        for cut in self.cuts:  # for so few cuts, this is faster than a search
            numbers += values > cut
        return numbers

    def transform(self, values: Any, groups: int = 4) -> pd.Categorical:
        """Return the values' groups, from "Q1" up."""
        numbers = self.group_numbers(values)
        return pd.Categorical.from_codes(numbers, dtype=_group_labels(groups))


@cache
def _group_labels(groups: int) -> pd.CategoricalDtype:
    """Return the ordered labels of this many groups."""
    return pd.CategoricalDtype([f"Q{n + 1}" for n in range(groups)], ordered=True)


quantiles = patsy.stateful_transform(Quantiles)


class Scores(Quantiles):
    """A patsy stateful transform: the number of a value's quantile group, from 0."""

    advice = (
        "Lower q, or take this member out of the mixture and add it as a covariate."
    )

    def memorize_chunk(self, values: Any, *others: Any, q: int = 4) -> None:  # type: ignore[override]
        if others:
            raise ValueError(
                "mixture(...) must be a term of its own, on the right of a two-step "
                "model's formula."
            )
        super().memorize_chunk(values, q)

    def transform(self, values: Any, q: int = 4) -> Array:  # type: ignore[override]
        numbers = self.group_numbers(values)
        return np.where(numbers < 0, np.nan, numbers)


mixture = patsy.stateful_transform(Scores)


def _call(code: str) -> ast.Call | None:
    """Return the parsed call if the code is ``mixture(...)``, and otherwise None."""
    match tree_of(code):
        case ast.Call(func=ast.Name(id="mixture")) as call:
            return call
    return None


def with_members_apart(
    terms: tuple[tuple[str, ...], ...], namespace: Mapping[str, Any]
) -> tuple[tuple[str, ...], ...]:
    """Give each member of a mixture a term of its own, as ``mixture(a, q=4)``."""
    if callable(namespace.get("mixture")):  # the user's own function
        return terms
    calls = dict.fromkeys(code for term in terms for code in term if _call(code))
    if sum(len(_members(code)) > 1 for code in calls) > 1:
        raise ValueError(
            f"The formula has more than one mixture ({some(calls)}), and there is one "
            "joint effect. Put all the members in one, or add the others as covariates."
        )
    apart = (itertools.product(*map(_members, term)) for term in terms)
    return tuple(dict.fromkeys(itertools.chain(*apart)))


def _members(code: str) -> list[str]:
    """Return a mixture's members as factors, or any other factor as it is."""
    if (call := _call(code)) is None:
        return [code]
    members = list(call.args)
    options = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
    if members and not options and isinstance(members[-1], ast.Constant):
        options["q"] = ast.unparse(members.pop())
    unnamed = ast.Constant | ast.Starred | ast.List | ast.Tuple
    are_names = bool(members) and not any(isinstance(m, unnamed) for m in members)
    if not are_names or set(options) - {"q"}:
        raise ValueError(
            f"{code!r} cannot be read. Write the exposures out, with no quotes, as in "
            "mixture(cadmium, lead, q=4)."
        )
    names = list(map(ast.unparse, members))
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"{code!r} names {some(repeated)} twice.")
    return [f"mixture({name}, q={options.get('q', 4)})" for name in names]


def member_name(code: str) -> str | None:
    """Name the member that a factor scores, or return None if it is no mixture's."""
    if (call := _call(code)) is None:
        return None
    return quoted(call.args[0]) or ast.unparse(call.args[0])
