"""Which columns are distorted, and how; and the terms that break the paper's model."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import UNDISTORTED, Array
from ...inputs.formulas._design import Column, Design
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import additive_names, known_names, spelled
from ...inputs.formulas._probes import reaction, specimen_rows, taken
from ...inputs.formulas._ratios import (
    corrected_twice,
    formula_as_measured,
    twice_message,
)
from ...inputs.tables._categories import Categories
from ...inputs.tables._tally import Tally, few_values
from ...inputs.tables._text import MOST_CODES, read_text

# A variable's distinct values: None if it has many, and empty if it is not numeric.
Values = frozenset[float] | None
_NAME_IT = "If a variable in it is not distorted, name that in undistorted=."


@dataclass(frozen=True)
class Roles:
    """What a `Layout` needs to know of each column, and what breaks the model."""

    carriers: tuple[int, ...]
    additive: tuple[int, ...]
    multipliers: dict[int, int]
    distorted: dict[str, bool]  # each distorted variable, and whether it is additive
    faults: tuple[str, ...]
    # The formula for a two-step model: less any second correction, or None if unknown.
    two_step_formula: str | None = None
    response_variables: tuple[str, ...] = ()  # those of `distorted` that it reads


def values_of(column: Any) -> Values:
    """Return a column's distinct numbers, or an empty set if it is not numeric.

    None means that it has many, or is not a Series.
    """
    if not isinstance(column, pd.Series):
        return None
    try:
        column = read_text(column, "", codes_allowed=True)
    except ValueError:  # it is of use only inside C()
        return frozenset()
    numeric = column.dtype.kind in "if"
    return few_values(column.to_numpy(), MOST_CODES) if numeric else frozenset()


def refuse_undistorted_response(name: str) -> ValueError:
    """Make the error for a response that is named in ``undistorted=``."""
    return ValueError(
        f"undistorted names the response {name!r}, and the paper's model always takes "
        "the response as distorted. Use car.ols, in which you name the distorted "
        "variables: car.ols(formula, data, distorted=[...], confounder=...)."
    )


def model_faults(
    names: list[str], variables: Collection[int], additive: Collection[int]
) -> Iterator[str]:
    """Yield a message if some variables' distortions add and others multiply."""
    adding = [names[c] for c in variables if c in additive]
    multiplying = [names[c] for c in variables if c not in additive]
    if adding and multiplying:
        yield (
            f"The distortion adds to {some(adding)}, as it does to a log, and "
            f"multiplies {some(multiplying)}, and the paper's model cannot mix the "
            "two. Take logs of all the distorted variables or of none, and name any "
            "others in undistorted=."
        )


class Classifier:
    """Sorts factors into "plain", "multiplied" and "added", by how they react.

    It also lists the terms that break the model, in `twice`, `broken` and `powers`.
    """

    def __init__(
        self,
        design: Design,
        response: Factor,
        tallies: Mapping[str, Tally],
        values: Mapping[str, Values],
        columns: Mapping[str, Any],
        undistorted: Collection[str],
        distortion: str | Mapping[str, str],
    ) -> None:
        """`columns` need hold just a specimen of the rows."""
        self.tallies, self.values, self.columns = tallies, values, columns
        self.response = response
        self.factors = design.factors | {response.code: response}
        variables = [v for f in design.factors.values() for v in f.variables]
        names = [c.name for c in design.columns]
        known = {*variables, *design.factors, *names, *(c.term for c in design.columns)}
        for name in undistorted:
            own = {response.code, *response.variables} - known
            if spelled(name, own) in own:
                raise refuse_undistorted_response(response.name)
        self.undistorted = known_names("undistorted", undistorted, known, names)
        used = [c for c in design.columns if not self.is_named_undistorted(c)]
        self.codes = [response.code, *(code for c in used for code in c.parts)]
        self.codes = [c for c in dict.fromkeys(self.codes) if c not in self.undistorted]
        assert design.confounder is not None
        skipped = {*self.undistorted, *design.confounder.variables}
        read = dict.fromkeys(v for c in self.codes for v in self.factors[c].variables)
        distorted = [v for v in read if v not in skipped and self._is_amount(v)]
        additive = additive_names(distortion, distorted)
        self.distorted = {name: name in additive for name in distorted}
        self.confounding = design.confounder.variables
        in_use = (self.factors[code] for code in self.codes)
        self.twice = corrected_twice(in_use, distorted, self.confounding)
        self.broken: list[str] = []
        self.powers: list[str] = []
        self.kinds = {code: self._kind(self.factors[code]) for code in self.codes}

    def is_named_undistorted(self, column: Column) -> bool:
        """Say whether ``undistorted=`` names this column or its term."""
        return column.name in self.undistorted or column.term in self.undistorted

    def _is_discrete(self, code: str) -> bool:
        """Say whether a factor is categorical, or has at most two values a column."""
        pairs = self.tallies[code].pairs
        return pairs is None or all(pair is not None for pair in pairs)

    def _is_amount(self, name: str) -> bool:
        """Say whether a variable is an amount: not two-valued, nor a code."""
        values = self.values[name]
        if values is not None and len(values) <= 2:
            return False
        readers = [c for c in self.codes if name in self.factors[c].variables]
        if not all(map(self._is_discrete, readers)):
            return True
        if values is not None and all(value % 1 == 0 for value in values):
            return False
        return not all(self._keeps_apart(self.factors[code], name) for code in readers)

    def _keeps_apart(self, factor: Factor, name: str) -> bool:
        """Say whether each value has its own level, as in ``C(clinic)``."""
        if factor.bare or not isinstance(self.columns[name], pd.Series):
            return factor.bare
        inputs = factor.inputs(self.columns)
        inputs = taken(inputs, specimen_rows(inputs))
        try:
            found = factor.evaluate(inputs)
        except ValueError:
            return False
        if not isinstance(found, Categories):
            return False
        return len(set(found.codes)) == inputs[name].nunique()

    def _kind(self, factor: Factor) -> str:
        """Classify a factor by distorting its variables, and record any fault."""
        found = [
            reaction(factor, self.columns, name, self.distorted[name])
            for name in factor.variables
            if name in self.distorted
        ]
        found = [r for r in found if r.kind != "none"]
        kinds = {r.kind for r in found}
        if not found:
            return "plain"
        if kinds == {"shift"}:
            return "added"
        if kinds != {"power"}:
            self._refuse_log_of_additive(factor)
            self.broken.append(factor.name)
        elif len(found) > 1 or found[0].amount != 1:
            self.powers.append(factor.name)
        return "multiplied"

    def _refuse_log_of_additive(self, factor: Factor) -> None:
        """Refuse a logged term whose variable was said to be a log already."""
        for name in filter(self.distorted.get, factor.variables):
            if reaction(factor, self.columns, name, additive=False).kind == "shift":
                raise ValueError(
                    f"distortion='additive' says that {name!r} is a log already, but "
                    f"{factor.name!r} takes its log. Leave distortion= out: a logged "
                    "term is recognized."
                )

    def distorted_parts(self, column: Column) -> dict[str, int | Array]:
        """Return the column's parts that are distorted and have over two values."""

        def is_distorted(code: str, part: int | Array) -> bool:
            pairs = self.tallies[code].pairs
            varies = pairs is not None and pairs[part] is None
            return varies and self.kinds.get(code, "plain") != "plain"

        parts = {} if self.is_named_undistorted(column) else column.parts
        return {code: part for code, part in parts.items() if is_distorted(code, part)}

    def faults(self) -> Iterator[str]:
        """Yield a message for each kind of term that the model cannot fit."""
        if self.twice:
            yield twice_message(self.twice[0], self.confounding)
        if self.broken:
            yield (
                f"The paper's model cannot fit {some(dict.fromkeys(self.broken))}. It "
                "needs a distortion to multiply a whole term, or to add to it as to a "
                "log, and centring, shifting, cutting or bending prevents that. "
                f"{_NAME_IT}"
            )
        if self.powers:
            yield (
                f"The paper's model cannot fit {some(dict.fromkeys(self.powers))}. It "
                "takes each term's distortion to average 1, and a power, product or "
                f"ratio of distortions has another average. {_NAME_IT}"
            )


def assign_roles(design: Design, found: Classifier) -> tuple[Design, Roles]:
    """Find each column's distorted part, adding a column for it if need be.

    ``x:sex`` is distorted just as ``x`` is. Equation (7) must then weight by ``x``:
    weighting by the product fails when sex depends on the confounder.
    """
    k, extras = len(design.columns), list[Column]()

    def key(parts: dict[str, int | Array]) -> frozenset[tuple[str, bytes]]:
        return frozenset((c, np.asarray(part).tobytes()) for c, part in parts.items())

    positions = {key(column.parts): c for c, column in enumerate(design.columns)}

    def place(parts: dict[str, int | Array]) -> int:
        if key(parts) not in positions:
            positions[key(parts)] = k + 2 + len(extras)
            wide = {code for code in parts if len(found.tallies[code].pairs or ()) > 1}
            name = ":".join(f"{c}[{p}]" if c in wide else c for c, p in parts.items())
            extras.append(Column(name, name, parts))
        return positions[key(parts)]

    terms = {frozenset(column.parts) for column in design.columns}
    carriers, multipliers = [], {}
    additive = {k + 1} if found.kinds.get(found.response.code) == "added" else set()
    for c, column in enumerate(design.columns):
        parts = found.distorted_parts(column)
        carriers.append(place(parts) if parts else UNDISTORTED)
        kinds = {found.kinds[code] for code in parts}
        if len(parts) > 1:
            faulty = found.powers if kinds == {"multiplied"} else found.broken
            faulty.append(column.name)
        if kinds != {"added"}:
            continue
        additive.add(carriers[-1])
        rest = {code: part for code, part in column.parts.items() if code not in parts}
        if rest:
            multipliers[c] = place(rest)
            # The added distortion times the rest is absorbed by the rest's own term.
            if frozenset(rest) not in terms:
                found.broken.append(column.term)
    adding, faults = tuple(sorted(additive)), tuple(found.faults())
    mended = formula_as_measured(design.formula, found.twice, found.confounding)
    roles = Roles(
        carriers=tuple(carriers),
        additive=adding,
        multipliers=multipliers,
        distorted=found.distorted,
        faults=faults,
        two_step_formula=mended,
        response_variables=tuple(
            v for v in found.response.variables if v in found.distorted
        ),
    )
    return replace(design, extras=tuple(extras), carriers=roles.carriers), roles
