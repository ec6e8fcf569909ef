"""A table of the variables' detection rates, geometric means and percentiles."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._messages import NotAvailableError, warn
from ...core._covariance import SamplingUnits, covariance
from ...core._types import Array, FitError
from ...exceptions import DataWarning
from ...inputs._groupings import parse_grouping
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._parsing import Parser
from ...inputs.formulas._scope import namespace_of
from ...inputs.tables._frames import Table
from ...post._analysis import critical_value
from ..calibration._completion import completed
from ..calibration._first_step import FirstStep
from ..curves._curve import functions_of
from ..design._calibration_rows import first_steps
from ..fit._calibration_analysis import CalibrationAnalysis
from ..limits._undetected import Adjusted
from ._refits import named_levels

PERCENTILES = 25, 50, 75, 95


class _Scale(NamedTuple):
    """One variable on one scale, in the rows that have it."""

    values: Adjusted
    step: FirstStep | None = None  # if the values are adjusted by it
    stated_at: Array | None = None  # the basis at the confounder that they are put at


class _Domain:
    """Estimates over some of a variable's rows, with errors under the whole design."""

    def __init__(
        self,
        weights: Array,
        present: Array,
        sampling: SamplingUnits | None,
        alpha: float,
    ) -> None:
        """`weights` are 0 outside the domain, in the rows that are `present`."""
        self.share, self.present, self.sampling = (
            weights / weights.sum(),
            present,
            sampling,
        )
        used, nobs = np.zeros(len(present), bool), int(np.count_nonzero(weights))
        used[present] = weights > 0
        try:
            df = sampling.narrowed(used).df if sampling else nobs - 1
        except FitError:
            df = 0
        self.critical = critical_value(alpha, df) if df else np.nan
        self.factor = (
            1.0 if sampling else np.sqrt(present.sum() / max(present.sum() - 1, 1))
        )

    def half_width(
        self, values: Array, scale: _Scale, slopes: Array, by_points: bool = False
    ) -> float:
        """Return the half-width of a mean's interval. `slopes` are the values'."""
        influence = (self.share * (values - values @ self.share))[None]
        if (step := scale.step) is not None:
            slopes = slopes * self.share
            by_basis, total = step.functions.sums(slopes), slopes.sum()
            if scale.stated_at is not None:
                by_basis, total = by_basis - total * scale.stated_at, 0.0
            influence += step.influence(by_basis[None], np.array([total]), "HC0")(
                slice(None)
            )
            if by_points and len(rows := scale.values.rows):
                moves, by_mean = (
                    step.point_derivatives().mean(axis=1) * slopes[rows],
                    np.zeros((1, len(slopes))),
                )
                by_mean[0, rows] = moves[0]
                influence += step.error_influence(
                    by_mean, moves[1:].sum(axis=1)[None], "HC0"
                )(slice(None))
        whole = np.zeros((1, len(self.present)))
        whole[:, self.present] = influence
        return (
            self.critical
            * self.factor
            * float(np.sqrt(covariance(whole, self.sampling)[0, 0]))
        )

    def geometric_mean(self, scale: _Scale) -> dict[str, float]:
        """Return the geometric mean and its interval, if all values are positive."""
        x, columns = scale.values, ("geometric_mean", "conf_low", "conf_high")
        inside = np.where(self.share > 0, x.values, 1.0)
        if inside.min() <= 0:
            return dict.fromkeys(columns, np.nan)
        logs = np.log(inside)
        half = self.half_width(
            logs, scale, 1 / inside if x.additive else np.ones(len(logs)), True
        )
        return dict(
            zip(columns, np.exp(logs @ self.share + np.array([0, -half, half])))
        )

    def percentiles(self, scale: _Scale) -> Iterator[Array]:
        """Yield each percentile with Woodruff's interval, as ``svyquantile`` does."""
        x = scale.values
        values, weights = x.spread_out(self.share)
        order = np.flatnonzero(weights > 0)[values[weights > 0].argsort()]
        values, reached = values[order], weights[order].cumsum()
        wide = (x.values.std() if x.additive else 1.0) / np.sqrt(len(x.values))

        def quantile(share: float) -> float:
            return (
                values[reached.searchsorted(share - 1e-12)]
                if 0 <= share <= reached[-1]
                else np.nan
            )

        def under(x: Adjusted, cut: float) -> Array:
            shares = 1.0 * (x.values <= cut)
            shares[x.rows] = (x.points <= cut).mean(axis=0)
            return shares

        for percentile in PERCENTILES:
            cut = quantile(percentile / 100)
            below, slopes = under(x, cut), np.empty(0)
            if scale.step is not None:
                slopes = (under(x.moved(wide), cut) - under(x.moved(-wide), cut)) / (
                    2 * wide
                )
            share, half = below @ self.share, self.half_width(below, scale, slopes)
            yield np.array([cut, quantile(share - half), quantile(share + half)])


def _scales(
    analysis: CalibrationAnalysis, step: FirstStep, at: Array | None
) -> dict[str, _Scale]:
    """Return a variable as observed, as a ratio if that applies, and as adjusted."""
    curve, (axis, *others), data = step.curve, analysis.schema.axes, step.data
    scales = {"observed": _Scale(Adjusted(step.values))}
    confounder, plain = data.confounders[0], analysis.schema.confounders[0].bare
    if (
        not others
        and axis.kind == "number"
        and confounder.min() > 0
        and not curve.additive
        and (plain or at is not None)
    ):
        level = np.average(confounder, weights=data.weights) if at is None else at[0, 0]
        scales["ratio"] = _Scale(Adjusted(step.values * level / confounder))
    if at is None:
        return scales | {"adjusted": _Scale(step.adjusted, step)}
    basis = functions_of(curve.bases, at)[:, 0]
    moved = step.adjusted.moved(float(curve.coefficients @ basis + curve.offset))
    return scales | {"adjusted": _Scale(moved, step, basis)}


def _rows(
    scales: Mapping[str, _Scale], step: FirstStep, domain: _Domain
) -> Iterator[tuple[str, dict[str, float]]]:
    """Yield a variable's row on each scale, within one domain."""
    inside, (limits,) = domain.share > 0, step.data.limits
    censored = step.data.censored(0) & inside
    highest = (
        limits[censored].max() if limits is not None and censored.any() else -np.inf
    )
    counts = {"nobs": int(inside.sum()), "detected": 1 - domain.share @ censored}
    percentiles = {name: list(domain.percentiles(s)) for name, s in scales.items()}
    # A percentile is known only above every limit, whatever the scale.
    hidden = [q[0] < highest for q in percentiles["observed"]]
    for name, scale in scales.items():
        row = counts | domain.geometric_mean(scale)
        for p, bounds, is_hidden in zip(PERCENTILES, percentiles[name], hidden):
            if name == "observed" and bounds[1] < highest:
                bounds[1] = -np.inf
            columns = f"p{p}", f"p{p}_low", f"p{p}_high"
            row |= zip(columns, (-np.inf, np.nan, np.nan) if is_hidden else bounds)
        yield name, row


def _levels(by: Any, table: Table | None, nobs: int) -> list[tuple[str, Array]]:
    """List the levels of `by`, each with a mask of the calibration's rows."""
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
    return levels


def describe(
    analysis: CalibrationAnalysis, by: Any, at: Any, alpha: float
) -> pd.DataFrame:
    """Tabulate every variable on each scale, overall or in each level of `by`."""
    analysis.require_curves()
    data, rows = analysis.rows("describe"), dict[Any, Any]()
    levels = (
        [("", np.ones(data.nobs, bool))]
        if by is None
        else _levels(by, analysis.table, data.nobs)
    )
    stated = None
    if at is not None:
        if np.ndim(at) and len(analysis.schema.axes) == 1:
            raise ValueError("at must be one value of the confounder.")
        stated = analysis.confounders_in(Table({}, 1, None), at, strict=True)
    present = [data.present(v) for v in range(len(analysis.curves))]
    together = [v for v, curve in enumerate(analysis.curves) if curve.is_conditioned]
    steps = completed(
        first_steps(data, analysis.curves), together, present, fitted=True
    )
    for name, step, has_it in zip(analysis.names, steps, present):
        scales = _scales(analysis, step, stated)
        for label, members in levels:
            if (weights := step.data.weights * members[has_it]).any():
                domain = _Domain(weights, has_it, analysis.sampling, alpha)
                rows |= {
                    (name, label, scale): row
                    for scale, row in _rows(scales, step, domain)
                }
    index = pd.MultiIndex.from_tuples(list(rows), names=["variable", "level", "scale"])
    table = pd.DataFrame(list(rows.values()), index)
    table = (
        table.droplevel("level") if by is None else table.swaplevel("level", "scale")
    )
    table.attrs["alpha"] = alpha
    return table
