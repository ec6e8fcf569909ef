"""Tables of estimates that every model has."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from .._messages import some, warn
from ..core._types import MODEL_COVARIANCES, Array
from ..exceptions import InferenceWarning
from ..inputs._schema import Schema
from ..inputs.formulas._factor import Factor
from ..inputs.formulas._probes import log_unit
from ..inputs.formulas._syntax import names_in, tree_of
from ..inputs.tables._frames import Table
from ._analysis import Analysis, critical_value

COEFFICIENT, EXPONENTIAL = "Coefficient", "exp(coefficient)"


class Source(NamedTuple):
    """What `pool` needs to know of a table, and its columns do not show."""

    df: float = np.inf  # the fit's degrees of freedom, even if its intervals are normal
    # Of a dose-response: the standard error at each dose, and the call's arguments.
    errors: dict[float, float] | None = None
    asked: str = ""

    @classmethod
    def of(cls, table: pd.DataFrame) -> Source:
        """Read it from a table, which may have none."""
        return getattr(table.attrs.get("terms"), "source", cls())


class TermNotes(dict[str, Any]):
    """What a table's ``attrs["terms"]`` says of its rows, for labels and their order.

    Each term has a dict. Its "against" lists the [variable, level] that it is compared
    with, and "exposure" says if it is distorted. Under "" is a table's grouped amount.
    """

    # It is kept here because it must not count when pandas compares two ``attrs``.
    source = Source()

    def with_source(self, source: Source) -> TermNotes:
        """Return a copy that says where its table came from."""
        notes = TermNotes(self)
        notes.source = source
        return notes

    @classmethod
    def of(cls, schema: Schema) -> TermNotes:
        """Describe a model's terms, in their order."""
        if (design := schema.design) is None:
            return cls()
        notes, exposures = cls(), getattr(schema, "distorted_columns", ())
        for c, column in enumerate(design.columns):
            against = []
            for code in column.parts:
                factor = design.factors[code]
                if code in design.levels and f":{factor.name}[T." in f":{column.name}":
                    alike = (x.parts for x in design.columns if x.term == column.term)
                    codings = [
                        p[code] for p in alike if p.keys() == column.parts.keys()
                    ]
                    coded = np.abs(np.array(codings)).sum(axis=0)
                    name = factor.variables[0] if len(factor.variables) == 1 else code
                    levels = compress(design.levels[code], coded == 0)
                    against += [[name, str(level)] for level in levels]
            notes[column.name] = {"against": against, "exposure": c in exposures}
        return notes

    @classmethod
    def merged(cls, every: Iterable[TermNotes]) -> TermNotes:
        """Join several fits' notes, and warn of a term whose references differ."""
        notes, unlike = cls(), set[str]()
        for term, note in (item for each in every for item in each.items()):
            if notes.setdefault(term, note)["against"] != note["against"]:
                unlike.add(term)
        if unlike:
            warn(
                InferenceWarning(
                    f"{some(sorted(unlike))} is not compared with the same level in "
                    "every row, because some fits lack the reference level. Choose one "
                    "that all have, as in C(x, Treatment('level'))."
                )
            )
        return cls({term: note for term, note in notes.items() if term not in unlike})

    def __eq__(self, other: object) -> bool:
        """Agree unless a shared term has another reference.

        pandas keeps the ``attrs`` of stacked tables only if all are equal, and two
        models' tables must keep their measure even though their terms differ.
        """
        if not isinstance(other, dict):
            return NotImplemented
        return all(
            self[term]["against"] == other[term]["against"]
            for term in self.keys() & other.keys() - {""}
        )


def two_sided(statistics: Array, df: float | Array | None) -> Array:
    """Return the p-values of some z statistics, or t statistics if `df` is given."""
    size = np.abs(statistics)
    return 2 * (stats.norm.sf(size) if df is None else stats.t.sf(size, df))


def tidy(
    params: Array,
    cov: Array,
    index: pd.Index,
    alpha: float,
    df: float | Array | None,
    exponentiate: bool = False,
) -> pd.DataFrame:
    """Tabulate estimates, tests and intervals, with Student's t if `df` is given.

    `cov` may be only the variances, and `df` one for each estimate. The table's
    ``attrs`` hold `alpha`, and under ``ratio`` whether the estimates are exponentiated.
    """
    bse = np.sqrt(cov if cov.ndim == 1 else cov.diagonal())
    half = critical_value(alpha, df) * bse
    scale = np.exp if exponentiate else np.asarray
    with np.errstate(all="ignore"):
        columns = {
            "estimate": scale(params),
            "std_error": bse,
            "statistic": params / bse,
            "p_value": two_sided(params / bse, df),
            "conf_low": scale(params - half),
            "conf_high": scale(params + half),
        }
    table = pd.DataFrame(columns, index, copy=True)
    table.attrs.update(ratio=bool(exponentiate), alpha=float(alpha), terms=TermNotes())
    return table


def means_table(
    means: Array,
    variances: Array,
    index: pd.Index,
    alpha: float,
    df: Array | None,
    link: str,
) -> pd.DataFrame:
    """Tabulate means as `tidy` does, with no tests, and intervals made on a `link`.

    For "log" the means are of logs, and their standard errors stay on that scale.
    """
    slopes = means * (1 - means) if link == "logit" else 1.0
    linear = special.logit(means) if link == "logit" else means
    table = tidy(linear, variances / slopes**2, index, alpha, df, link == "log")
    if link == "logit":
        bounds = ["estimate", "conf_low", "conf_high"]
        table[bounds] = special.expit(table[bounds])
    return table.assign(std_error=np.sqrt(variances), statistic=np.nan, p_value=np.nan)


def range_over(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Give the first table's estimates the lowest and highest bounds of all.

    The p-value is the least level at which that range leaves out no effect.
    """

    def column(name: str) -> Array:
        return np.array([table[name] for table in tables])

    agree = np.ptp(np.sign(column("statistic")), axis=0) == 0
    return tables[0].assign(
        std_error=np.nan,
        statistic=np.nan,
        p_value=np.where(agree, column("p_value").max(axis=0), 1.0),
        conf_low=column("conf_low").min(axis=0),
        conf_high=column("conf_high").max(axis=0),
    )


def measure_of(schema: Schema, exponentiate: bool) -> str:
    """Name a model's coefficients, or their exponentials, for ``attrs["measure"]``."""
    if not exponentiate:
        return COEFFICIENT
    if ratio := getattr(schema, "ratio_name", None):
        return str(ratio)
    is_linear = getattr(getattr(schema, "kind", None), "is_linear", True)
    is_log = is_linear and response_log_unit(schema) == 1
    return "Ratio of geometric means" if is_log else EXPONENTIAL


def response_log_unit(schema: Schema) -> float | None:
    """Return what turns a model's response into a natural log, if it is a log."""
    try:
        response = getattr(schema, "response", None) or _parsed_response(schema)
        return None if response is None else log_unit(response)
    except (SyntaxError, ValueError):  # it reads text, or its function is not at hand
        return None


def _parsed_response(schema: Schema) -> Factor | None:
    """Parse the response of the paper's model, which keeps only its text."""
    if schema.design is None:
        return None
    factors = schema.design.factors.values()
    scope = {"np": np, "numpy": np} | {
        k: v for f in factors for k, v in f.namespace.items()
    }
    names = names_in(tree_of(schema.endog_name))
    columns = {n: () for n, is_called in names.items() if not (is_called or n in scope)}
    return Factor.parse(schema.endog_name, Table(columns, 0, None), scope)[0]


def compare_ols(analysis: Analysis, alpha: float, use_t: bool) -> pd.DataFrame:
    """Tabulate the estimates beside those of the unadjusted fit."""
    ols, index = analysis.unadjusted(), analysis.schema.term_index
    # As in the paper's Table 1 and in statsmodels, classical OLS intervals use t.
    ols_df = analysis.t_df(use_t or analysis.cov_type in MODEL_COVARIANCES, ols)
    fit, df = analysis.fit, analysis.contrast_df(np.eye(len(index)), use_t)
    tables = {
        "ols": tidy(
            ols.params,
            ols.cov,
            index,
            alpha,
            df if isinstance(df, np.ndarray) else ols_df,
        ),
        "car": tidy(fit.params, fit.cov, index, alpha, df),
    }
    parts = {"lower": "conf_low", "estimate": "estimate", "upper": "conf_high"}
    return pd.DataFrame(
        {
            f"{name}_{part}": table[column]
            for name, table in tables.items()
            for part, column in parts.items()
        }
    )
