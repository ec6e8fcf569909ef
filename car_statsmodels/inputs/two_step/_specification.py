"""The arguments of a calibration or a two-step model, parsed and checked."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._messages import some
from .._confounder import several_columns
from ..formulas._complete_rows import CompleteRows
from ..formulas._factor import Factor
from ..formulas._names import additive_names, as_names
from ..formulas._parsing import Parser, Terms, parse_right_side, parse_terms
from ..formulas._syntax import summands
from ..tables._missing import check_missing_option, check_rows_left
from ._family import Family


@dataclass(frozen=True)
class CalibrationSpec:
    """What to calibrate, against what, and given what."""

    distorted: dict[str, bool]  # each variable, and whether its distortion adds
    confounders: tuple[Factor, ...]
    given: Terms | None  # by default, a model's terms that are free of both
    factors: dict[str, Factor]  # of `given`
    weights: Factor | None

    @property
    def every_factor(self) -> list[Factor]:
        weights = [self.weights] if self.weights else []
        return [*self.confounders, *self.factors.values(), *weights]

    @property
    def confounding(self) -> set[str]:
        return {name for factor in self.confounders for name in factor.variables}


@dataclass(frozen=True)
class ModelSpec:
    """A two-step model, before it has seen its rows. Cox's has no family."""

    text: str
    response: Factor
    terms: Terms
    factors: dict[str, Factor]
    recipe: CalibrationSpec
    family: Family | None
    ties: str | None
    # Those given of offset, exposure, status, entry, strata, "strata 2" and so on.
    extras: dict[str, Factor]
    missing: str
    drop_cols: tuple[str, ...]
    # Factors' levels among all the user's rows, where a contrast refers to them.
    offered: dict[str, tuple[Any, ...]] = field(default_factory=dict)

    def cautions(self) -> Iterator[str]:
        """For a term such as ``np.log(x / creatinine)``, which corrects twice."""
        for factor in (self.response, *self.factors.values()):
            read = set(factor.variables)
            distorted = sorted(read & set(self.recipe.distorted))
            if distorted and (confounders := sorted(read & self.recipe.confounding)):
                yield (
                    f"{factor.name!r} combines {some(distorted)}, which is adjusted "
                    f"already, with the confounder {some(confounders)}. Dividing again "
                    "puts a distortion back in: leave the confounder out of the term, "
                    "and see compare_corrections() for the ratio. For an interaction, "
                    "join two terms with ':'."
                )

    def select(self, parser: Parser) -> CompleteRows:
        recipe = self.recipe
        factors = [self.response, *self.factors.values(), *self.extras.values()]
        # A distorted variable is calibrated before any term could fill its gaps.
        factors += [*map(Factor.of_column, recipe.distorted), *recipe.every_factor]
        return select(factors, recipe.weights, parser, self.missing)


def select(
    factors: list[Factor], weights: Factor | None, parser: Parser, missing: str
) -> CompleteRows:
    selection = CompleteRows.of(
        parser.table, factors, parser.vectors, missing
    ).weighted(weights)
    check_rows_left(len(selection), selection.dropped)
    return selection


def _confounders(given: Any, parser: Parser) -> tuple[Factor, ...]:
    several = several_columns(given, parser.table)
    factors: list[Factor] = []
    for number, item in enumerate([given] if several is None else several, 1):
        role = (
            "confounder"
            if several is None or isinstance(item, str)
            else f"confounder {number}"
        )
        factor = parser.argument(item, role)
        # As in a formula, "a + b" means both.
        parts = summands(factor.code)
        factors += (
            [factor]
            if len(parts) == 1
            else [parser.argument(part, role) for part in parts]
        )
    names = [factor.name for factor in factors]
    if len(set(names)) < len(names):
        raise ValueError(f"confounder names a column twice: {some(names)}.")
    return tuple(factors)


def _refuse_reading(
    factors: Iterable[Factor], names: Iterable[str], role: str, what: str
) -> None:
    for factor in factors:
        if shared := set(factor.variables) & set(names):
            raise ValueError(
                f"{role} {factor.name!r} reads {some(sorted(shared))}, which is "
                f"{what}. It cannot be both."
            )


def parse_recipe(
    parser: Parser,
    *,
    distorted: Any,
    confounder: Any,
    given: Any,
    distortion: Any,
    weights: Any,
) -> CalibrationSpec:
    table, names = parser.table, []
    if distorted is None or (
        hasattr(distorted, "dtype") and np.asarray(distorted).dtype.kind == "f"
    ):
        raise TypeError("distorted must be a column's name, or a list of names.")
    for name in as_names(distorted):
        name = name if table.key(name) is not None else name.strip("`")
        if table.key(name) is None and name not in parser.vectors:
            hint = " Name the variable as measured, and not a term of it." * (
                "(" in name
            )
            raise ValueError(
                f"distorted names {name!r}, which is not a column of the data. The "
                f"columns are {some(table.names, 12)}.{hint}"
            )
        names.append(name)
    names = list(dict.fromkeys(names))
    confounders = () if confounder is None else _confounders(confounder, parser)
    if names and not confounders:
        raise ValueError(
            "A confounder is needed: pass a column name, an expression, a vector, or "
            "a list of them."
        )
    if given is not None and not isinstance(given, str):
        given = " + ".join(
            f"Q({n!r})" if table.key(n) is not None and not n.isidentifier() else n
            for n in as_names(given)
        )
    terms = None if given is None else parse_right_side(given.strip() or "1", "given")
    additive = additive_names(distortion, names)
    recipe = CalibrationSpec(
        distorted={name: name in additive for name in names},
        confounders=confounders,
        given=terms,
        factors=parser.factors(terms or ()),
        weights=None if weights is None else parser.argument(weights, "weights"),
    )
    _refuse_reading(recipe.confounders, names, "The confounder", "distorted")
    _refuse_reading(recipe.factors.values(), names, "The given term", "distorted")
    _refuse_reading(
        recipe.factors.values(), recipe.confounding, "The given term", "a confounder"
    )
    return recipe


def parse_model(
    formula: str,
    parser: Parser,
    *,
    family: Family | None,
    ties: str | None,
    extras: Mapping[str, Any],
    missing: str,
    drop_cols: Any,
    **calibration: Any,
) -> ModelSpec:
    check_missing_option(missing)
    left, terms = parse_terms(formula)
    response, factors = parser.expression(left), parser.factors(terms)
    read = {name for f in (response, *factors.values()) for name in f.variables}
    # Python folds some letters in names, as the micro sign to mu.
    spellings = {parser.table.key(name) or name: name for name in read}
    if isinstance(calibration["distorted"], str | list | tuple):
        calibration["distorted"] = [
            spellings.get(n, n) for n in as_names(calibration["distorted"])
        ]
    recipe = parse_recipe(parser, **calibration)
    if unused := [name for name in recipe.distorted if name not in read]:
        raise ValueError(
            f"distorted names {some(unused)}, which is not in the formula {formula!r}."
        )
    if set(response.variables) & set(recipe.distorted) and (
        family is None or family.is_discrete
    ):
        kind = (
            "a survival time"
            if family is None
            else f"binary or a count, for the {family.name} family"
        )
        raise ValueError(
            f"The response {response.name!r} is named in distorted=, but it is {kind}, "
            "and no distortion multiplies that. Name only the exposures, or for a "
            "continuous response use car.ols or the Gamma family."
        )
    strata = several_columns(extras.get("strata"), parser.table)
    if strata:
        roles = ["strata", *(f"strata {n}" for n in range(2, len(strata) + 1))]
        extras = {**extras, **dict(zip(roles, strata))}
    parsed = {
        role: parser.argument(value, role)
        for role, value in extras.items()
        if value is not None
    }
    for role, factor in parsed.items():
        _refuse_reading([factor], recipe.distorted, f"The {role}", "distorted")
    if "exposure" in parsed and family is not None and family.link != "Log":
        raise ValueError(
            "exposure= is time at risk, and needs a log link. A distorted exposure "
            "is named in distorted=."
        )
    return ModelSpec(
        formula,
        response,
        terms,
        factors,
        recipe,
        family,
        ties,
        parsed,
        missing,
        as_names(drop_cols),
    )
