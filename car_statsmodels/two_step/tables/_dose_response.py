"""The fitted outcome along one variable, against a reference value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some, warn
from ...core._covariance import joint_test
from ...core._types import Array
from ...exceptions import DataWarning
from ...inputs._new_rows import value_in_new_rows
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._names import as_names, spelled
from ...inputs.formulas._quantiles import weighted_quantiles
from ...inputs.tables._categories import Value
from ...inputs.tables._dtypes import as_series, plain
from ...inputs.tables._text import as_numbers
from ...post._contrasts import check_testable
from ...post._tables import Source, TermNotes
from ..design._points import PointRows, expected_columns
from ..fit._analysis import TwoStepAnalysis


class Dose:
    """The design along some variables. Those that interact with them are held."""

    def __init__(
        self, analysis: TwoStepAnalysis, names: Any, held: Mapping[str, Any] | None
    ) -> None:
        self.analysis, reads = analysis, analysis.schema.design.variables_by_column()
        variables = sorted(set().union(*reads))
        self.names = list(dict.fromkeys(spelled(n, variables) for n in as_names(names)))
        held = {spelled(key, variables): value for key, value in (held or {}).items()}
        unknown = [v for v in (*self.names, *held) if v not in variables]
        if unknown or not self.names:
            raise ValueError(
                f"{some(unknown) or 'An empty list'} is not a variable among the "
                f"formula's predictors, which are {some(variables, 12)}."
            )
        if few := [name for name in self.names if len(analysis.typical(name)) == 1]:
            raise ValueError(
                f"{some(few)} is categorical or two-valued, so it has no dose-response "
                "curve. Its contrasts are in tidy() and t_test_pairwise()."
            )
        self.asked = self.names, held
        self.name, moved = self.names[0], set(self.names)
        self.columns = [c for c, read in enumerate(reads) if read & moved]
        others = sorted(set().union(*(reads[c] for c in self.columns)) - moved)
        self.held = {
            v: held[v] if v in held else analysis.typical(v)[0] for v in others
        }

    def design_at(self, values: Mapping[str, Array]) -> Array:
        """Return a row for each of the variables' values, with 0 in other columns."""
        design, size = self.analysis.schema.design, len(values[self.name])
        columns = {
            v: plain(pd.Series([x] * size), repr(v)) for v, x in self.held.items()
        }
        columns |= {name: pd.Series(x) for name, x in values.items()}
        matrix = np.zeros((size, len(design.columns)))
        for c, column in expected_columns(
            design, self.columns, columns, {}, self._value
        ):
            matrix[:, c] = column
        return matrix

    def _value(self, factor: Factor, doses: PointRows) -> Value:
        """Evaluate a factor at the doses."""
        columns = doses.columns(factor)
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
            x = rows[name].to_numpy()[order]
            found = np.asarray(factor.evaluate(rows))[order]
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


def finite_numbers(values: Any, option: str, one: bool = False) -> Array:
    """Read an option that holds finite numbers, or just `one`."""
    given = values if pd.api.types.is_list_like(values) else [values]
    numbers = as_numbers(as_series(given, option), option)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise ValueError(f"{option} must hold finite numbers.")
    if one and len(numbers) > 1:
        raise ValueError(f"{option} must be one value.")
    return numbers


def is_skewed(median: float, low: float, high: float) -> bool:
    return low > 0 and high - median > 2 * (median - low)


def dose_response(
    dose: Dose, at: Any, reference: Any, alpha: float, use_t: bool, points: int = 100
) -> pd.DataFrame:
    """Compare the outcome along one variable with that at a reference."""
    analysis = dose.analysis
    median, low, high = analysis.typical(dose.name)
    asked = [x if x is None else np.ravel(x).tolist() for x in (at, reference)]
    if at is None:
        at = (np.geomspace if is_skewed(median, low, high) else np.linspace)(
            low, high, points
        )
    at = finite_numbers(at, "at")
    design = analysis.schema.design
    readers = [f for f in design.factors.values() if dose.name in f.variables]
    grouped = all(f.code in design.levels and f.is_cut for f in readers)
    if lowest := reference is None and grouped:
        reference = low
    base = finite_numbers(median if reference is None else reference, "reference", True)
    _warn_of_extrapolation(dose, np.r_[base, at])
    index = pd.Index(at, name=dose.name)
    values = {dose.name: np.r_[base, at]}
    table = contrast_table(dose, values, index, alpha, use_t, asked)
    table.attrs["reference"] = float(base[0])
    if lowest:
        table.attrs["reference_group"] = str(design.levels[readers[0].code][0])
    return table


def _warn_of_extrapolation(dose: Dose, at: Array) -> None:
    """Warn of values far beyond the fit's rows, which may be meant as percentiles."""
    _, low, high = dose.analysis.typical(dose.name)
    if dose.analysis.data is None or low <= at.min() <= at.max() <= high:
        return
    column = dose.analysis.rows("dose_response").distribution(dose.name)[0]
    values = as_numbers(column, repr(dose.name))
    low, high = np.nanmin(values), np.nanmax(values)
    if len(far := at[np.abs(at - at.clip(low, high)) > (high - low) / 4]):
        warn(
            DataWarning(
                f"{dose.name!r} runs from {low:.3g} to {high:.3g} in the fit, so the "
                f"estimate at {far[0]:g} is an extrapolation. For percentiles, put the "
                f"name in a list: dose_response([{dose.name!r}], ...)."
            )
        )


def contrast_table(
    dose: Dose,
    values: Mapping[str, Array],
    index: pd.Index,
    alpha: float,
    use_t: bool,
    asked: Any = None,
) -> pd.DataFrame:
    """Compare the outcome at each of the `values` with that at the first.

    `asked` is the user's at= and reference=, if the table's may be defaults.
    """
    analysis, matrix = dose.analysis, dose.design_at(values)
    matrix = matrix[1:] - matrix[0]
    se = np.sqrt(np.maximum((matrix @ analysis.fit.cov * matrix).sum(axis=1), 0))
    half = np.outer(se * analysis.critical(alpha, use_t, matrix), [0, -1, 1])
    linear = (matrix @ analysis.fit.params)[:, None] + half
    ratio = analysis.schema.ratio_name
    columns = ["estimate", "conf_low", "conf_high"]
    table = pd.DataFrame(np.exp(linear) if ratio else linear, index, columns)
    linear_model = analysis.schema.kind.is_linear
    measure = ratio or (
        "Difference" if linear_model else "Difference on the link's scale"
    )
    table.attrs.update(held=dose.held, measure=measure, ratio=bool(ratio), alpha=alpha)
    call = repr((dose.asked, asked or index.tolist()))
    source = Source(analysis.df_inference, dict(zip(index, se.tolist())), call)
    table.attrs["terms"] = TermNotes().with_source(source)
    return table


def shape_constraints(dose: Dose, log: bool) -> dict[str, Array]:
    """Return the constraints of no association, of no trend, and of a straight line.

    The curve is taken at the variable's centiles. Where it is flat, as within a
    quartile, those count as one point, at their median.
    """
    if len(dose.names) > 1:
        raise ValueError("test_dose_response takes one variable.")
    data = dose.analysis.rows("test_dose_response")
    column, weights = data.distribution(dose.name)
    values = as_numbers(column, repr(dose.name))
    at = weighted_quantiles(values, (np.arange(200) + 0.5) / 200, weights)
    if log and at[0] <= 0:
        raise ValueError(
            f"log=True needs positive values, and {dose.name!r} has others."
        )
    matrix = dose.design_at({dose.name: at})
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


def shape_tests(dose: Dose, log: bool, use_t: bool) -> pd.DataFrame:
    """Test each of the `shape_constraints`."""
    fit, rows = dose.analysis.fit, {}
    for name, matrix in shape_constraints(dose, log).items():
        check_testable(dose.analysis, matrix)
        cov, df = matrix @ fit.cov @ matrix.T, dose.analysis.joint_df(matrix, use_t)
        statistic, pvalue = joint_test(matrix @ fit.params, cov, df)
        rows[name] = statistic, len(matrix), pvalue
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "pvalue"])
