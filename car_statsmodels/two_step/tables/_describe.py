"""A table of the variables' detection rates, geometric means and percentiles."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import NotAvailableError, some, warn
from ...core._types import Array
from ...core._whitening import less_fit, with_constant
from ...exceptions import DataWarning
from ...inputs._amounts import as_amount, as_divisor, log_cautions, zero_cautions
from ...inputs._groupings import named_levels, parse_grouping
from ...inputs._options import check_alpha
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._parsing import Parser
from ...inputs.formulas._scope import namespace_of
from ...inputs.tables._frames import Table
from ..calibration._completion import apply_curves, completed_response
from ..calibration._descriptives import Domain, ScaledValues
from ..calibration._first_step import FirstStep
from ..curves._curve import functions_of
from ..fit._calibration_analysis import CalibrationAnalysis
from ..inputs._schema import CalibrationSchema
from ..limits._undetected import Adjusted
from ._dose_response import finite_numbers

# Undetected rows that make up this share move a percentile by a point at most.
_FEW_ROWS = 0.01


def _scales(
    schema: CalibrationSchema, v: int, step: FirstStep, at: Array | None
) -> dict[str, ScaledValues]:
    """Return a variable as observed, as a ratio if that applies, and as adjusted."""
    curve, data, own = step.curve, step.data, schema.own_confounders(v)
    (axis, *others), factor = schema.axes_of(v), schema.confounders[own[0]]
    at = None if at is None else at[own]
    scales = {"observed": ScaledValues(Adjusted(step.values))}
    confounder = (
        data.confounders[0] if at is None else np.r_[data.confounders[0], at[0]]
    )
    amount = as_amount(factor, axis, confounder, data.nobs)
    has_ratio = not others and not curve.additive
    for caution in zero_cautions(axis, confounder, amount) if has_ratio else ():
        warn(caution)
    if amount is not None and has_ratio:
        for caution in log_cautions(factor, amount[: data.nobs], [step.distortion]):
            warn(caution)
        amount = as_divisor(amount, [step.distortion])
        level = np.average(amount, weights=data.weights) if at is None else amount[-1]
        scales["ratio"] = ScaledValues(
            Adjusted(step.values * level / amount[: data.nobs])
        )
    if at is None:
        return scales | {"adjusted": ScaledValues(step.adjusted, step)}
    basis = functions_of(curve.bases, at)[:, 0]
    moved = step.adjusted.moved(float(curve.coefficients @ basis + curve.offset))
    return scales | {"adjusted": ScaledValues(moved, step, basis)}


def _highest_limit(limits: Array, shares: Array) -> float:
    """Return the highest limit, leaving aside any that few of the rows have."""
    order = np.argsort(-limits)
    common = limits[order][shares[order].cumsum() > _FEW_ROWS]
    return float(common.max(initial=-np.inf))


def _rows(
    scales: Mapping[str, ScaledValues], step: FirstStep, domain: Domain, wanted: Array
) -> Iterator[tuple[str, dict[str, float]]]:
    """Yield a variable's row on each scale, within one domain."""
    inside, (limits,) = domain.share > 0, step.data.limits
    censored = step.data.censored(0) & inside
    highest = -np.inf
    if limits is not None:
        highest = _highest_limit(limits[censored], domain.share[censored])
    counts = {"nobs": int(inside.sum()), "detected": 1 - domain.share @ censored}
    percentiles = {
        name: list(domain.percentiles(s, wanted)) for name, s in scales.items()
    }
    # A percentile is known only above the limits, whatever the scale.
    hidden = [q[0] < highest for q in percentiles["observed"]]
    for name, scale in scales.items():
        means = domain.geometric_mean(scale)
        if scale.step is not None and (censored == inside).all():
            means = dict.fromkeys(means, np.nan)  # the data say only that it is low
        row = counts | means
        for p, bounds, is_hidden in zip(wanted, percentiles[name], hidden):
            if name == "observed" and bounds[1] < highest:
                bounds[1] = -np.inf
            columns = f"p{p:g}", f"p{p:g}_low", f"p{p:g}_high"
            row |= zip(columns, (-np.inf, np.nan, np.nan) if is_hidden else bounds)
        yield name, row


def _levels(
    by: Any, table: Table | None, nobs: int
) -> tuple[list[tuple[str, Array]], set[str]]:
    """List the levels of `by`, each with a mask of the rows, and its columns."""
    if by is None:
        return [("", np.ones(nobs, bool))], set()
    if table is None:
        if isinstance(by, str):
            raise NotAvailableError(
                f"by must be a vector here, not the name {by!r}: a calibration loaded "
                "from a file has no frame to look it up in."
            )
        table = Table({}, nobs, None)
    parser = Parser(table, namespace_of(None))
    factors = list(parse_grouping(by, "by", parser))
    rows = CompleteRows.of(table, factors, parser.vectors, "drop")
    if rows.dropped.total:
        warn(DataWarning(f"Some rows are in no level of by. {rows.dropped.describe()}"))
    levels = []
    for label, members in named_levels(factors, rows.columns, "by"):
        mask = np.zeros(nobs, bool)
        mask[rows.kept] = members
        levels.append((label, mask))
    return levels, set(rows.columns)


def _lacks_levels(
    analysis: CalibrationAnalysis,
    step: FirstStep,
    columns: set[str],
    levels: list[Array],
) -> bool:
    """Tell whether undetected values are estimated without some `columns`' levels."""
    if (
        step.curve.undetected <= _FEW_ROWS
        or (coding := analysis.schema.covariates) is None
    ):
        return False
    factors = [*coding.factors.values(), *analysis.schema.confounders]
    known = {name for factor in factors for name in factor.variables}
    if columns <= known:  # as "age >= 60" is, given age
        return False
    weights = step.data.weights
    given = with_constant(step.data.covariates[1:], weights)
    return bool(np.abs(less_fit(np.array(levels, float), given, weights)).max() > 1e-6)


def describe(
    analysis: CalibrationAnalysis, by: Any, at: Any, alpha: float, percentiles: Any
) -> pd.DataFrame:
    """Tabulate every variable on each scale, overall or in each level of `by`."""
    analysis.require_curves()
    check_alpha(alpha)
    wanted = (
        np.unique(finite_numbers(percentiles, "percentiles"))
        if np.size(percentiles)
        else np.empty(0)
    )
    if len(wanted) and not (wanted[0] > 0 and 1 <= wanted[-1] < 100):
        raise ValueError(
            "percentiles lie between 0 and 100, as [5, 50, 95] do, and not "
            f"{some(wanted)}."
        )
    data, rows = analysis.rows("describe"), dict[Any, Any]()
    levels, columns = _levels(by, analysis.table, data.nobs)
    stated = None if at is None else analysis.one_confounder(at)
    present = [data.present(v) for v in range(len(analysis.curves))]
    steps = apply_curves(data, analysis.curves)
    for v, (name, step, has_it) in enumerate(zip(analysis.names, steps, present)):
        memberships = [1.0 * members[has_it] for _, members in levels]
        if _lacks_levels(analysis, step, columns, memberships):
            # Estimated without the levels, undetected values would pull them together.
            step = completed_response(step, memberships)
        scales = _scales(analysis.schema, v, step, stated)
        for label, members in levels:
            if (weights := step.data.weights * members[has_it]).any():
                domain = Domain(weights, has_it, analysis.sampling, alpha)
                rows |= {
                    (name, label, scale): row
                    for scale, row in _rows(scales, step, domain, wanted)
                }
    index = pd.MultiIndex.from_tuples(list(rows), names=["variable", "level", "scale"])
    table = pd.DataFrame(list(rows.values()), index)
    table = (
        table.droplevel("level") if by is None else table.swaplevel("level", "scale")
    )
    table.attrs["alpha"] = alpha
    return table
