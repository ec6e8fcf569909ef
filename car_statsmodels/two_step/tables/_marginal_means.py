"""Tables of adjusted means, and of the contrasts between them.

`_averages` gives the mean predictions m, (cells,), with their covariance V. A logged
response has means of natural logs, which the table shows as geometric means. A
prevalence's interval is made on the logit scale.

A contrast is ``c' m``, with the variance ``c' V c``. Within each level of `by`, c takes
a level of the variable less its first. Between levels of `by`, it takes that difference
less the same one in the first level. A ratio is such a contrast of ``log m``, whose
covariance is ``V / (m m')``, unless the means are of logs already.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._messages import NotAvailableError
from ...core._types import Array
from ...inputs.formulas._names import as_names
from ...post._tables import Source, TermNotes, means_table, response_log_unit, tidy
from ..cautions._findings import Fitted
from ..fit._analysis import TwoStepAnalysis
from ..fit._step_two import fit_outcome
from ._averages import Averages, Means
from ._cells import Cells, cells_of, crossed_names

# What means are called on each scale.
_MEASURES = {"log": "geometric mean", "logit": "prevalence", "identity": "mean"}


class _Request(NamedTuple):
    """A fit whose means are wanted, and how they are to be stated."""

    fitted: Fitted
    at: Array | None  # the confounders, (confounders, 1)
    link: str  # the scale of the intervals. With "log" the means are of natural logs.
    unit: float  # what turns the response into a natural log, or 1

    @classmethod
    def of(cls, analysis: TwoStepAnalysis, member: str, at: Any) -> _Request:
        """Check that the model has means, and read ``at=``."""
        schema, rows = analysis.schema, analysis.rows(member)
        if not schema.kind.predicts_mean:
            raise NotAvailableError(
                "Cox and matched models have no baseline, so they predict no mean. "
                "Their ratios are in tidy() and quantile_table()."
            )
        if at is not None:
            if not schema.reactions:
                raise ValueError(
                    "at= restates a distorted response, and this one is not."
                )
            at = analysis.calibration.one_confounder(at, list(schema.reactions))
        logged = response_log_unit(schema) if schema.kind.is_linear else None
        link = "log" if logged else "logit" if schema.kind.is_binary else "identity"
        return cls(
            fit_outcome(rows, analysis.refit_covariance), at, link, logged or 1.0
        )

    def means(self, cells: Cells) -> Means:
        """Average the predictions in each of some cells."""
        values, cov, gradient = Averages(self.fitted, cells.settings).estimates(self.at)
        return Means(self.unit * values, self.unit**2 * cov, gradient)

    def df(self, gradient: Array, use_t: bool) -> Array | None:
        """Return t's degrees of freedom for each row of a gradient, if t is used."""
        return self.fitted.estimates.df_of(gradient, self.fitted.df) if use_t else None

    @property
    def measure(self) -> str:
        """What the means are called."""
        return (
            "rate"
            if "exposure" in self.fitted.rows.schema.extras
            else _MEASURES[self.link]
        )

    @property
    def attrs(self) -> dict[str, Any]:
        """What `pool` needs to know of a table."""
        at = None if self.at is None else self.at[~np.isnan(self.at)].tolist()
        return {"terms": TermNotes().with_source(Source(self.fitted.df)), "at": at}


def marginal_means(
    analysis: TwoStepAnalysis, variables: Any, at: Any, alpha: float, use_t: bool
) -> pd.DataFrame:
    """Tabulate the adjusted mean at each level of each variable, or in each cell."""
    request, tables = _Request.of(analysis, "marginal_means", at), {}
    if not (names := as_names(variables)):
        raise ValueError("variables is empty: name some of the formula's predictors.")
    for name in names:
        rows = request.fitted.rows
        cells = cells_of(rows, crossed_names(name, rows.schema.design))
        values, cov, gradient = request.means(cells)
        index, df = pd.Index(cells.labels, name="level"), request.df(gradient, use_t)
        table = means_table(values, cov.diagonal(), index, alpha, df, request.link)
        tables[name] = table.assign(nobs=cells.counts)
    table = pd.concat(tables, names=["variable"])
    table.attrs = {"measure": f"Adjusted {request.measure}", "means": request.link}
    table.attrs |= request.attrs | {"alpha": alpha}
    return table


def marginal_contrasts(
    analysis: TwoStepAnalysis,
    variable: Any,
    by: Any,
    at: Any,
    alpha: float,
    exponentiate: bool | None,
    use_t: bool,
) -> pd.DataFrame:
    """Tabulate each level against the first, within and then between levels of `by`."""
    request = _Request.of(analysis, "marginal_contrasts", at)
    rows, names = request.fitted.rows, [variable] if by is None else [by, variable]
    design = rows.schema.design
    if not all(
        isinstance(n, str) and len(crossed_names(n, design)) == 1 for n in names
    ):
        raise ValueError(
            "marginal_contrasts takes one variable, and one more in by=, as in "
            "marginal_contrasts('visit', by='arm')."
        )
    cells = cells_of(rows, names)
    if by is not None and not cells.interact:
        raise ValueError(
            f"The formula has no interaction of {by!r} with {variable!r}, so it takes "
            f"the contrasts as alike in every level. Write {by} * {variable} in it, or "
            "leave by= out."
        )
    values, cov, gradient = request.means(cells)
    is_ratio = request.link == "log" if exponentiate is None else bool(exponentiate)
    if is_ratio and request.link != "log":
        if values.min() <= 0:
            raise ValueError("Some means are not positive, so they have no ratio.")
        cov, gradient = cov / np.outer(values, values), gradient / values[:, None]
        values = np.log(values)

    matrix, index = _contrasts(cells, names)
    estimates, variances = matrix @ values, (matrix @ cov * matrix).sum(axis=1)
    # The formula may make a contrast zero, as it does if the arms share one baseline.
    is_fixed = variances <= 1e-12 * cov.diagonal().max()
    estimates[is_fixed], variances[is_fixed] = 0.0, np.nan
    df = request.df(matrix @ gradient, use_t)
    table = tidy(estimates, variances, index, alpha, df, is_ratio)
    measure = "mean log" if request.link == "log" and not is_ratio else request.measure
    table.attrs["measure"] = f"{'Ratio of' if is_ratio else 'Difference in'} {measure}s"
    table.attrs |= request.attrs | {"contrasts": True}
    return table


def _contrasts(cells: Cells, names: list[str]) -> tuple[Array, pd.Index]:
    """Return the contrasts of the cells, (contrasts, cells), and their labels."""

    def against_first(levels: list[str]) -> tuple[Array, list[str]]:
        identity = np.eye(len(levels))
        return identity[1:] - identity[0], [f"{x} vs {levels[0]}" for x in levels[1:]]

    changes, labels = against_first(cells.levels[-1])
    if len(names) == 1:
        return changes, pd.Index(labels, name=names[0])
    between, pairs = against_first(groups := cells.levels[0])
    matrix = np.kron(np.vstack([np.eye(len(groups)), between]), changes)
    outer = [group for group in (*groups, *pairs) for _ in labels]
    inner = labels * (len(groups) + len(pairs))
    return matrix, pd.MultiIndex.from_arrays([outer, inner], names=names)
