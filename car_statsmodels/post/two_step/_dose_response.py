"""The fitted outcome along one variable, against a reference value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...inputs._new_rows import value_in_new_rows
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import spelled
from ...inputs.formulas._quantiles import weighted_quantiles
from ...inputs.tables._categories import Value
from ...inputs.tables._dtypes import as_series, plain
from ...inputs.tables._text import as_numbers
from ._analysis import TwoStepAnalysis


class Dose:
    """The design along one variable. Those that interact with it take held values."""

    def __init__(
        self, analysis: TwoStepAnalysis, name: str, held: Mapping[str, Any] | None
    ) -> None:
        self.analysis, reads = analysis, analysis.schema.design.variables_by_column()
        variables = sorted(set().union(*reads))
        self.name = spelled(name, variables)
        held = {spelled(key, variables): value for key, value in (held or {}).items()}
        if unknown := [v for v in (self.name, *held) if v not in variables]:
            raise ValueError(
                f"{some(unknown)} is not a variable among the formula's predictors, "
                f"which are {some(variables, 12)}."
            )
        if len(analysis.typical(self.name)) == 1:
            raise ValueError(
                f"{name!r} is categorical or two-valued, so it has no dose-response "
                "curve. Its contrasts are in tidy() and t_test_pairwise()."
            )
        self.columns = [c for c, read in enumerate(reads) if self.name in read]
        others = sorted(set().union(*(reads[c] for c in self.columns)) - {self.name})
        self.held = {
            v: held[v] if v in held else analysis.typical(v)[0] for v in others
        }

    def design_at(self, values: Array) -> Array:
        """One row a value. Columns that do not read the variable are 0."""
        design = self.analysis.schema.design
        columns = {
            v: plain(pd.Series([x] * len(values)), repr(v))
            for v, x in self.held.items()
        }
        columns[self.name] = pd.Series(values)
        codes = {code for c in self.columns for code in design.columns[c].parts}
        coded = design.coded(
            {code: self._value(design.factors[code], columns) for code in codes}
        )
        matrix = np.zeros((len(values), len(design.columns)))
        for c in self.columns:
            matrix[:, c] = design.columns[c].of(coded)
        return matrix

    def _value(self, factor: Factor, columns: Mapping[str, pd.Series]) -> Value:
        categorical = factor.code in self.analysis.schema.design.levels
        if not factor.coupled or factor.steps is not None:
            return value_in_new_rows(factor, columns, categorical)
        # A term such as x - x.mean() is read off the rows of the fit.
        rows = self.analysis.rows(
            f"The dose-response of {factor.name!r}"
        ).adjusted_columns
        if len(factor.variables) == 1 and not categorical:
            (name,) = factor.variables
            order = np.argsort(rows[name].to_numpy())
            x, found = (
                rows[name].to_numpy()[order],
                np.asarray(factor.evaluate(rows))[order],
            )
            at, changes = columns[name].to_numpy(float), np.diff(found, axis=0)
            monotone = ((changes >= 0).all(axis=0) | (changes <= 0).all(axis=0)).all()
            if (
                (
                    monotone
                    or found.shape[1] > 1
                    or (changes[1:] * changes[:-1] < 0).sum() < 5
                )
                and x[0] <= at.min()
                and at.max() <= x[-1]
            ):
                return np.array([np.interp(at, x, column) for column in found.T]).T
        raise ValueError(
            f"{factor.name!r} depends on other rows, so it has no value at these. Use "
            "center(), standardize() or quantiles(), which remember the fit's values."
        )


def _numbers(values: Any, option: str) -> Array:
    given = values if pd.api.types.is_list_like(values) else [values]
    numbers = as_numbers(as_series(given, option), option)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise ValueError(f"{option} must hold finite numbers.")
    return numbers


def is_skewed(median: float, low: float, high: float) -> bool:
    return low > 0 and high - median > 2 * (median - low)


def dose_response(
    dose: Dose, at: Any, reference: Any, alpha: float, use_t: bool, points: int = 100
) -> pd.DataFrame:
    analysis = dose.analysis
    median, low, high = analysis.typical(dose.name)
    if at is None:
        at = (np.geomspace if is_skewed(median, low, high) else np.linspace)(
            low, high, points
        )
    at, base = (
        _numbers(at, "at"),
        _numbers(median if reference is None else reference, "reference"),
    )
    if len(base) > 1:
        raise ValueError("reference must be one value.")
    matrix = dose.design_at(np.r_[base, at])
    matrix = matrix[1:] - matrix[0]
    se = np.sqrt(np.maximum((matrix @ analysis.fit.cov * matrix).sum(axis=1), 0))
    table = (matrix @ analysis.fit.params)[:, None] + np.outer(
        se, [0, -1, 1]
    ) * analysis.critical(alpha, use_t)
    family, ratio = analysis.schema.family, analysis.schema.ratio_name
    found = pd.DataFrame(
        np.exp(table) if ratio else table,
        pd.Index(at, name=dose.name),
        ["estimate", "conf_low", "conf_high"],
    )
    difference = (
        "Difference"
        if family and family.link == "Identity"
        else "Difference on the link's scale"
    )
    found.attrs.update(
        reference=float(base[0]), held=dose.held, measure=ratio or difference
    )
    return found


def shape_constraints(dose: Dose, log: bool) -> dict[str, Array]:
    """For the tests of any association, of a trend, and of a departure from a line.

    The curve is taken at the variable's centiles. Where it is flat, as within a
    quartile, those count as one point, at their median.
    """
    data = dose.analysis.rows("test_dose_response")
    column, weights = data.distribution(dose.name)
    values = as_numbers(column, repr(dose.name))
    at = weighted_quantiles(values, (np.arange(200) + 0.5) / 200, weights)
    if log and at[0] <= 0:
        raise ValueError(
            f"log=True needs positive values, and {dose.name!r} has others."
        )
    matrix = dose.design_at(at)
    run = np.r_[0, np.diff(matrix, axis=0).any(axis=1).cumsum()]
    x = pd.Series(np.log(at) if log else at).groupby(run).transform("median").to_numpy()
    x, matrix = x - x.mean(), matrix - matrix.mean(axis=0)
    trend = x @ matrix / (x @ x + 1e-300)
    scale = np.where(np.ptp(matrix, axis=0) > 0, np.linalg.norm(matrix, axis=0), 1.0)

    def span(rows: Array) -> Array:
        _, sizes, vectors = np.linalg.svd(rows / scale, full_matrices=False)
        return vectors[sizes > 1e-7] * scale

    found = {
        "association": span(matrix),
        "trend": trend[None],
        "nonlinearity": span(matrix - np.outer(x, trend)),
    }
    return {name: rows for name, rows in found.items() if rows.any()}
