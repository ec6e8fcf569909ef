"""The arguments of a calibration or a two-step model, parsed and checked."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from ..._messages import some
from ...exceptions import CARWarning, DataWarning
from ...inputs._groupings import parse_grouping
from ...inputs._survey import weights_option
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import additive_names, as_code, as_names
from ...inputs.formulas._parsing import Parser, Terms, parse_right_side, parse_terms
from ...inputs.formulas._quantiles import with_members_apart
from ...inputs.formulas._ratios import (
    corrected_twice,
    formula_as_measured,
    twice_message,
)
from ...inputs.formulas._scope import namespace_of
from ...inputs.formulas._syntax import without_tilde
from ...inputs.tables._frames import Table
from ...inputs.tables._missing import check_missing_option, check_rows_left
from ..limits._declared import Limit, parse_limits
from ..limits._flags import with_flagged_blanks
from ..outcomes._kinds import OutcomeKind
from ._own_confounders import parse_confounders
from ._random_effects import parse_centres, parse_slopes
from ._repeated import RepeatedSpec, parse_repeated


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """One field for each argument of any public signature. Nothing is checked yet."""

    formula: Any = None
    data: Any
    subset: Any
    distorted: Any
    confounder: Any
    given: Any
    distortion: Any
    weights: Any
    survey: Any
    eval_env: Any
    lod: Any
    repeated: Any
    missing: str = "drop"
    drop_cols: Any = None
    kind: OutcomeKind | None = None  # none for a calibration
    # Of a generalized linear model
    offset: Any = None
    exposure: Any = None
    # Of Cox's model
    status: Any = None
    entry: Any = None
    strata: Any = None
    # Of matched sets and mixed models
    groups: Any = None
    re_formula: Any = None

    @classmethod
    def of(cls, call: Mapping[str, Any], **fixed: Any) -> Arguments:
        """Pick the arguments from a public function's ``locals()``."""
        names = (field.name for field in fields(cls))
        return cls(**{name: call[name] for name in names if name in call} | fixed)


@dataclass(frozen=True)
class CalibrationSpec:
    """What to calibrate, against what, and given what."""

    distorted: dict[str, bool]  # each variable, and whether its distortion adds
    confounders: tuple[Factor, ...]
    given: Terms | None  # by default, a model's terms that are free of both
    factors: dict[str, Factor]  # of `given`
    weights: Factor | None
    limits: dict[str, Limit] = field(default_factory=dict)
    cautions: tuple[CARWarning, ...] = ()  # from reading the user's table
    repeated: RepeatedSpec | None = None
    copies_note: str = ""  # what was done with rows that may copy a sample
    own: tuple[tuple[int, ...], ...] = ()  # as in `Confounders`

    def confounders_of(self, name: str) -> tuple[Factor, ...]:
        """Return the confounders that distort one variable."""
        if not self.own:
            return self.confounders
        own = self.own[list(self.distorted).index(name)]
        return tuple(self.confounders[c] for c in own)

    @property
    def required(self) -> list[Factor]:
        """The factors that a row must have to be used."""
        weights = [self.weights] if self.weights else []
        people = self.repeated.factors + self.repeated.sample if self.repeated else ()
        return [*self.confounders, *self.factors.values(), *weights, *people]

    @property
    def confounding(self) -> set[str]:
        """The columns that the confounders read."""
        return {name for factor in self.confounders for name in factor.variables}


@dataclass(frozen=True)
class ModelSpec:
    """A two-step model, before it has seen its rows."""

    text: str
    response: Factor
    terms: Terms
    factors: dict[str, Factor]
    calibration: CalibrationSpec
    kind: OutcomeKind
    # Those given of offset, exposure, status, entry, strata, "strata 2", centres, slope
    # and so on.
    extras: dict[str, Factor]
    missing: str
    drop_cols: tuple[str, ...]
    # Factors' levels among all the user's rows, where a contrast refers to them.
    offered: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    input_cautions: tuple[CARWarning, ...] = ()  # from reading the user's table
    # Whether a mixed model checks how it fills dropout and undetected responses, as
    # every new one does. With no re_formula it may also add a random slope.
    checks_gaps: bool = False
    chooses_slope: bool = False

    @property
    def required(self) -> list[Factor]:
        """The factors that a row must have to be used."""
        return [
            self.response,
            *self.factors.values(),
            *self.extras.values(),
            # A distorted variable is calibrated before any term could fill its gaps.
            *map(Factor.of_column, self.calibration.distorted),
            *self.calibration.required,
        ]

    @property
    def distorted(self) -> dict[str, Factor]:
        """The predictors' factors that read a distorted variable."""
        names = set(self.calibration.distorted)
        return {c: f for c, f in self.factors.items() if names & set(f.variables)}

    @property
    def groups(self) -> list[Factor]:
        """The factors whose combinations are the matched sets or the groups."""
        return [f for role, f in self.extras.items() if role.startswith("groups")]

    @property
    def outer_groups(self) -> list[Factor]:
        """The same for a mixed model's centres, or its groups if it has none."""
        return [self.extras["centres"]] if "centres" in self.extras else self.groups

    @property
    def distorted_predictors(self) -> list[int]:
        """The positions of the distorted variables that some predictor reads."""
        read = {name for factor in self.factors.values() for name in factor.variables}
        return [v for v, name in enumerate(self.calibration.distorted) if name in read]

    @property
    def undistorted(self) -> dict[str, Factor]:
        """The predictors' other factors."""
        distorted = self.distorted
        return {c: f for c, f in self.factors.items() if c not in distorted}

    @property
    def default_given(self) -> Terms:
        """The terms that read no distorted variable and no confounder."""
        names = self.calibration.confounding | set(self.calibration.distorted)
        return tuple(
            term
            for term in self.terms
            if not any(names & set(self.factors[code].variables) for code in term)
            and ":".join(term) not in self.drop_cols
        )


def parser_for(arguments: Arguments) -> Parser:
    """Make the parser of the user's table, subset and scope."""
    table = Table.of(arguments.data).subset(arguments.subset)
    return Parser(table, namespace_of(arguments.eval_env))


def select_rows(spec: ModelSpec | CalibrationSpec, parser: Parser) -> CompleteRows:
    """Select the rows that are complete and have a positive weight."""
    calibration = spec.calibration if isinstance(spec, ModelSpec) else spec
    for name, limit in calibration.limits.items():
        column = with_flagged_blanks(name, limit.flag, parser.table, parser.vectors)
        if column is not None:
            parser.vectors[name] = column
    missing, weights = getattr(spec, "missing", "drop"), calibration.weights
    rows = CompleteRows.of(parser.table, spec.required, parser.vectors, missing)
    rows = rows.weighted(weights)
    check_rows_left(len(rows), rows.dropped)
    return rows


def parse_calibration(
    arguments: Arguments, parser: Parser, formula_names: Collection[str] = ()
) -> CalibrationSpec:
    """Parse the calibration's arguments. A model passes the names in its formula."""
    weights = weights_option(arguments.weights, arguments.survey)
    names = _distorted_names(arguments.distorted, parser, formula_names)
    confounders, own = parse_confounders(arguments.confounder, names, parser)
    given = parse_covariates(arguments.given, parser.table, "given")
    additive = additive_names(arguments.distortion, names)
    spec = CalibrationSpec(
        distorted={name: name in additive for name in names},
        confounders=confounders,
        own=own,
        given=given,
        factors=parser.factors(given or ()),
        weights=None if weights is None else parser.argument(weights, "weights"),
        limits=parse_limits(arguments.lod, names, parser),
        repeated=parse_repeated(arguments.repeated, parser),
    )
    covariates = spec.factors.values()
    _refuse_reading(confounders, names, "The confounder", "distorted")
    _refuse_reading(covariates, names, "The given term", "distorted")
    _refuse_reading(covariates, spec.confounding, "The given term", "a confounder")
    return spec


def parse_model(arguments: Arguments, parser: Parser) -> ModelSpec:
    """Parse a model's formula and arguments."""
    check_missing_option(arguments.missing)
    kind = arguments.kind
    assert kind is not None
    left, terms = parse_terms(arguments.formula, parser)
    terms = with_members_apart(terms, parser.namespace)
    response, factors = parser.expression(left), parser.factors(terms)
    read = {name for f in (response, *factors.values()) for name in f.variables}
    calibration = parse_calibration(arguments, parser, read)
    if unused := [name for name in calibration.distorted if name not in read]:
        raise ValueError(
            f"distorted names {some(unused)}, which is not in the formula "
            f"{arguments.formula!r}."
        )
    if set(response.variables) & set(calibration.distorted) and kind.undistortable:
        raise ValueError(
            f"The response {response.name!r} is named in distorted=, but it is "
            f"{kind.undistortable}, and no distortion multiplies that. Name only the "
            "exposures, or for a continuous response use car.ols or the Gamma family."
        )
    _refuse_second_correction(
        arguments.formula, [response, *factors.values()], calibration
    )
    extras = _parse_extras(arguments, parser)
    kind.check_weights(calibration.weights is not None or arguments.survey is not None)
    if kind.models_clusters:
        groups = RepeatedSpec(tuple(extras.values()), average=False, within=None)
        calibration = replace(calibration, repeated=calibration.repeated or groups)
        extras = parse_centres(arguments.groups, groups.factors) | extras
    if arguments.re_formula is not None:
        extras |= parse_slopes(arguments.re_formula, calibration.distorted, parser)
    for role, factor in extras.items():
        _refuse_reading([factor], calibration.distorted, f"The {role}", "distorted")
    if "exposure" in extras and not isinstance(kind.family.link, links.Log):
        raise ValueError(
            "exposure= is time at risk, and needs a log link. A distorted exposure "
            "is named in distorted=."
        )
    return ModelSpec(
        text=arguments.formula,
        response=response,
        terms=terms,
        factors=factors,
        calibration=calibration,
        kind=kind,
        extras=extras,
        missing=arguments.missing,
        drop_cols=as_names(arguments.drop_cols),
        input_cautions=tuple(_status_cautions(arguments.status, extras, parser)),
        chooses_slope=kind.models_clusters and arguments.re_formula is None,
        checks_gaps=kind.models_clusters,
    )


def parse_covariates(given: Any, table: Table, option: str) -> Terms | None:
    """Parse the right-hand side of a formula, or a list of columns and terms."""
    if given is None:
        return None
    if not isinstance(given, str):
        given = " + ".join(
            f"Q({n!r})" if table.key(n) is not None and not n.isidentifier() else n
            for n in as_names(given)
        )
    return parse_right_side(given.strip() or "1", option, Parser(table, {"np": np}))


def _distorted_names(
    distorted: Any, parser: Parser, formula_names: Collection[str]
) -> list[str]:
    """Check that each name is a column, and spell it as the formula does."""
    if distorted is None or (
        hasattr(distorted, "dtype") and np.asarray(distorted).dtype.kind == "f"
    ):
        raise TypeError("distorted must be a column's name, or a list of names.")
    table, names = parser.table, []
    # Python folds some letters in names, as the micro sign to mu.
    spellings = {table.key(name) or name: name for name in formula_names}
    for name in (spellings.get(name, name) for name in as_names(distorted)):
        name = name if table.key(name) is not None else without_tilde(name).strip("`")
        if table.key(name) is None and name not in parser.vectors:
            hint = " Name the variable as measured, and not a term of it."
            raise ValueError(
                f"distorted names {name!r}, which is not a column of the data. The "
                f"columns are {some(table.names, 12)}.{hint if '(' in name else ''}"
            )
        names.append(name)
    return list(dict.fromkeys(names))


def _parse_extras(arguments: Arguments, parser: Parser) -> dict[str, Factor]:
    """Parse the outcome's columns beside its formula, by their roles."""
    extras = {
        role: (parser.condition if role == "status" else parser.argument)(value, role)
        for role in ("offset", "exposure", "status", "entry")
        if (value := getattr(arguments, role)) is not None
    }
    for role in ("strata", "groups"):
        factors = parse_grouping(getattr(arguments, role), role, parser)
        for n, factor in enumerate(factors):
            extras[f"{role} {n + 1}" if n else role] = factor
    return extras


def _status_cautions(
    status: Any, extras: Mapping[str, Factor], parser: Parser
) -> Iterator[CARWarning]:
    """Caution against a status that may mark the censored rows."""
    factor = extras.get("status")
    if factor is None or not factor.bare:
        return
    if parser.has_tilde(status):
        yield DataWarning(
            f"In status={status!r} the column holds numbers, so ~ is read as R's "
            f"formula sign, and 1 is an event. For \"not\", write '{factor.name} == 0'."
        )
    elif re.search("cnsr|censor|alive", factor.name, re.IGNORECASE):
        yield DataWarning(
            f"Does 1 in {factor.name!r} mean the event, as it is taken here? If so "
            f"write status={f'{as_code(factor.name)} == 1'!r}, and if not, "
            f"{f'{as_code(factor.name)} == 0'!r}."
        )


def _refuse_second_correction(
    formula: str, factors: Iterable[Factor], calibration: CalibrationSpec
) -> None:
    """Refuse a term such as ``x / creatinine``, if the model corrects ``x`` itself."""
    confounding = calibration.confounding
    if not (twice := corrected_twice(factors, calibration.distorted, confounding)):
        return
    mended = formula_as_measured(formula, twice, confounding)
    remedy = f"Use the formula {mended!r}" if mended else "Use the variable as measured"
    raise ValueError(
        f"{twice_message(twice[0], confounding)} {remedy}, and compare_corrections() "
        "for the ratio. For an interaction, join two terms with ':'."
    )


def _refuse_reading(
    factors: Iterable[Factor], names: Iterable[str], role: str, what: str
) -> None:
    """Refuse a factor that reads one of the names, which have another role."""
    for factor in factors:
        if shared := set(factor.variables) & set(names):
            raise ValueError(
                f"{role} {factor.name!r} reads {some(sorted(shared))}, which is "
                f"{what}. It cannot be both."
            )
