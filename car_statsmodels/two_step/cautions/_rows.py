"""Rows that are not what they seem: dropped for a telling blank, or counted twice."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._messages import n_rows
from ...core._covariance import FEWEST_UNITS
from ...core._types import Array, FitError
from ...exceptions import CARWarning, DataWarning, InferenceWarning
from ...inputs._groupings import first_rows
from ...inputs._slips import copies_warning, count_copies, few_units
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import as_code
from ...inputs.formulas._parsing import Parser
from ...inputs.formulas._syntax import quoted, tree_of
from ...inputs.tables._text import MOST_CODES
from ..inputs._copies import SAMPLE_KEY
from ..inputs._spec import ModelSpec
from ._findings import Fitted

# The share of rows that a column's blanks must cost to be more than missing at times.
_MANY_BLANK = 0.22

_FEWEST_GROUPS = 5

# An outcome is one value a group if under this share of the later rows differ, by more
# than `_ROUNDING` times its interquartile range. The second share is for a fine scale.
_MOST_SLIPS, _MOST_SLIPS_IF_FINE, _ROUNDING = 0.1, 1 / 3, 0.004
_FEWEST_REPEATS = 8


def blank_cautions(
    spec: ModelSpec, rows: CompleteRows, parser: Parser
) -> Iterator[CARWarning]:
    """Caution against losing rows to a question that was not asked of them."""
    role = spec.kind.event_role
    if (outcome := ({"response": spec.response} | spec.extras).get(role)) is None:
        return
    for name in outcome.variables:
        if name in outcome.handled or name in spec.calibration.distorted:
            continue
        if not rows.dropped.by_column.get(name):
            continue
        others = [
            replace(factor, handled=(*factor.handled, name))
            if factor is outcome
            else factor
            for factor in spec.required
        ]
        try:
            offered = len(CompleteRows.of(parser.table, others, parser.vectors, "drop"))
            values = outcome.learn(rows.columns).numbers(rows.columns, role)
        except ValueError:  # the model itself gives the error
            return
        lost = offered - len(rows) - rows.dropped.zero_weight
        column = rows.columns[name]
        if np.isin(values, (0, 1)).all() and _means_no(
            column, outcome, lost / offered, role
        ):
            yield DataWarning(
                f"The {role} {outcome.name!r} loses {lost} of {offered} rows, in which "
                f'{name!r} is blank. If a blank means "no", as a survivor\'s cause of '
                "death or a question that was not asked does, dropping them biases the "
                f"fit. Say so by writing {_filled(outcome, name, column)!r}. If the "
                "values are unknown, leave the rows out with subset=."
            )


def _means_no(column: pd.Series, outcome: Factor, lost: float, role: str) -> bool:
    """Tell whether a column is a code with many blanks, and no other way to say no."""
    codes = column.unique()
    if len(codes) == 1:
        return lost > 0
    is_amount = column.dtype.kind == "f" and (
        len(codes) > MOST_CODES and (column % 1).any()
    )
    if (
        lost < _MANY_BLANK
        or is_amount
        or (len(codes) > MOST_CODES and _orders(outcome))
    ):
        return False
    if len(outcome.variables) > 1:
        return True
    says_no = {str(code).lower() for code in codes} & {
        *("0", "0.0", "false", "no", "alive", "censored", "none")
    }
    return not says_no and (role == "status" or len(codes) > 2 or lost > 0.5)


def _orders(outcome: Factor) -> bool:
    """Tell whether an expression compares by size, as it would a measurement."""
    nodes = ast.walk(tree_of(outcome.code))
    return any(isinstance(n, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for n in nodes)


def _filled(outcome: Factor, name: str, column: pd.Series) -> str:
    """Write the expression with a column's blanks filled in."""
    fill = "astype(object).fillna('no')" if column.dtype.kind == "O" else "fillna(0)"

    class Filler(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if name in (quoted(node), getattr(node, "id", None)):
                return tree_of(f"{as_code(name)}.{fill}")
            return self.generic_visit(node)

    return ast.unparse(Filler().visit(tree_of(outcome.code)))


def rows_counted_twice(fitted: Fitted) -> Iterator[CARWarning]:
    """Object to rows that count more often than the people behind them."""
    rows = fitted.rows
    coupled = [f.name for f in rows.schema.design.factors.values() if f.coupled]
    if SAMPLE_KEY in rows.columns and coupled:
        yield DataWarning(
            f"{coupled[0]!r} depends on other rows, and counts every row that repeats "
            "a sample. Use center(), standardize() or quantiles(), which count it once."
        )
    calibration = rows.spec.calibration
    if rows.spec.kind.models_clusters:
        groups = rows.extras["groups"]
        _refuse_outcome_of_a_group(rows.endog, groups, rows.schema.endog_name)
        if copies := count_copies([[rows.endog], [groups, *rows.exog]]):
            yield DataWarning(
                f"About {copies / len(groups):.0%} of the rows copy another row of "
                "their group, response included, as a merge leaves them. Each is taken "
                "for another visit, so intervals are too short. Remove the copies."
            )
        return
    # A cluster may hold copies, but split follow-up also moves the calibration.
    if calibration.repeated or (rows.clustered and "entry" not in rows.extras):
        return
    sample = [list(rows.calibration.values), list(rows.calibration.confounders)]
    rest = [[rows.endog], list(rows.exog)]
    if calibration.distorted:
        reads = rows.schema.design.variables_by_column()
        plain = [
            x for x, r in zip(rows.exog, reads) if not r & {*calibration.distorted}
        ]
        rest = [*sample, plain if rows.schema.reactions else [*plain, rows.endog]]
    copies = count_copies(sample) if calibration.distorted else 0
    if copies := copies or count_copies(rest):
        yield copies_warning(copies, len(rows.endog), "repeated=")


def _refuse_outcome_of_a_group(endog: Array, groups: Array, name: str) -> None:
    """Refuse a response that is one value a group, but for a few slips or rounding.

    A mixed model would take those for all the variation within groups, and give every
    slope nearly 0. Groups at the commonest value, such as a floor, say nothing of this.
    """
    tolerance = _ROUNDING * np.subtract(*np.percentile(endog, [75, 25]))
    is_tied = np.abs(endog - endog[first_rows(groups)][groups]) <= tolerance
    sizes = np.bincount(groups)
    if is_tied.sum() - len(sizes) < 0.2 * (len(groups) - len(sizes)):
        return  # which spares most data the sort
    medians = endog[np.lexsort((endog, groups))][sizes.cumsum() - sizes // 2 - 1]
    values, counts = np.unique(medians[sizes > 1], return_counts=True)
    at_floor = (medians == values[counts.argmax()]) & (counts.max() > 1)
    differs = np.abs(endog - medians[groups]) > tolerance
    # Values that seldom tie between groups do not tie within them by chance.
    most = _MOST_SLIPS_IF_FINE if len(values) > 0.9 * counts.sum() else _MOST_SLIPS
    repeats = (sizes - 1)[~at_floor].sum()
    if differs[~at_floor[groups]].sum() < most * repeats and repeats >= _FEWEST_REPEATS:
        raise FitError(
            f"The response {name!r} does not vary within groups, except in "
            f"{n_rows(differs.sum())} of {len(groups)}. A mixed model would rest on "
            "those alone. If it is measured once a person, correct them, and use "
            "car.ols with repeated=car.Repeated(..., average=True). If the changes are "
            "real, use car.ols(..., repeated=...) with your groups."
        )


def few_clusters(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against a sandwich over few clusters or PSUs."""
    rows = fitted.rows
    units, people = rows.units or rows.survey, rows.schema.calibration.people
    # Few people have a warning of their own.
    is_warned = 0 < people < FEWEST_UNITS and not rows.spec.kind.models_clusters
    if fitted.cov_type not in ("nonrobust", "CR2") and not is_warned:
        yield from few_units(units)
    elif "centres" in rows.extras and units and units.units < _FEWEST_GROUPS:
        inner = ":".join(as_code(factor.name) for factor in rows.spec.groups)
        yield InferenceWarning(
            f"There are only {units.units} centres, which is too few to estimate their "
            f"variance. Put them in the formula, and write groups={inner!r}."
        )
    elif rows.spec.kind.models_clusters and units and units.units < _FEWEST_GROUPS:
        yield InferenceWarning(
            f"There are only {units.units} groups, which is too few to estimate their "
            "variance. Use car.ols, with the groups as a categorical covariate."
        )
    elif fitted.cov_type == "CR2" and units and units.units < _FEWEST_GROUPS:
        yield from few_units(units)


def uneven_losses(
    spec: ModelSpec, rows: CompleteRows, parser: Parser
) -> Iterator[CARWarning]:
    """Caution if blanks cost a much larger share of the events, or of the other rows.

    That biases rates and hazards, but not odds ratios. Weights may allow for a sample
    that was drawn by its outcome, so with them only blanks in the outcome count.
    """
    kind = spec.kind
    outcome = ({"response": spec.response} | spec.extras).get(kind.event_role)
    if not rows.dropped.missing or outcome is None or kind.ratio_name == "Odds ratio":
        return
    factors = [outcome]
    if spec.calibration.weights:
        timed = [spec.response, *spec.extras.values()]
        factors += [f for f in spec.required if not any(f is other for other in timed)]
    try:
        offered = CompleteRows.of(parser.table, factors, parser.vectors, "drop")
        values = outcome.learn(offered.columns).numbers(offered.columns, "")
    except ValueError:  # the dropped rows hold something that is no outcome
        return
    if kind.events(values, {}) is None:
        return
    kept, is_event = rows.kept[offered.kept], values > 0
    counts = np.array([[kept[x].sum(), x.sum()] for x in (is_event, ~is_event)])
    less, more = np.sort(counts[:, 0] / counts[:, 1].clip(1))
    noise = np.sqrt(kept.mean() * (1 / counts[:, 1].clip(1)).sum())
    if counts[:, 1].all() and 2 * less < more and more - less > 3 * noise:
        yield DataWarning(
            f"Blanks leave {counts[0, 0]} of the {counts[0, 1]} rows with an event, "
            f"and {counts[1, 0]} of the {counts[1, 1]} with none. "
            f"{rows.dropped.describe()} Losing rows by their outcome biases the fit. "
            "If the time is blank for those with no event, fill in their time of "
            "follow-up. If the rows were sampled by their outcome, give weights=."
        )
