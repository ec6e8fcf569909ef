"""A screen's rows for one exposure, and its table for all of them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from ..._messages import some
from ...core._covariance import joint_test
from ...core._types import Array
from ...exceptions import CARWarning, InferenceWarning
from ...post._tables import TermNotes, measure_of, tidy
from ..fit._analysis import TwoStepAnalysis
from ..limits._declared import Limit
from ._arguments import STAND_IN, with_name


class Screened(NamedTuple):
    """What the table needs of one exposure's fit. A failure has only a note."""

    note: str
    kinds: frozenset[type[CARWarning]] = frozenset([InferenceWarning])  # of the note
    terms: Sequence[str] = ()
    params: Array = np.empty(0)
    errors: Array = np.empty(0)
    df: Array = np.empty(0)
    nobs: float = np.nan
    below_limit: float = np.nan
    tests: Sequence[str] = ()  # the joint test that each row is in
    pvalues: Sequence[float] = ()  # of each row's joint test
    measures: tuple[str, str] | None = None  # as coefficients, and exponentiated
    term_notes: TermNotes = TermNotes()


def screened(
    analysis: TwoStepAnalysis,
    use_t: bool | None,
    limit: Limit | None,
    cautions: Sequence[CARWarning],
) -> Screened:
    """Reduce a fit to its exposure's terms, their joint test, and its warnings."""
    schema, fit = analysis.schema, analysis.fit
    reads = schema.design.variables_by_column()
    columns = [c for c, read in enumerate(reads) if STAND_IN in read]
    tests = [""] * len(columns)
    if not columns:  # the exposure is the response, so each term has its own test
        columns = [c for c, read in enumerate(reads) if read] or [0]
        tests = [schema.design.columns[c].term for c in columns]
    use_t = schema.defaults_to_t if use_t is None else use_t
    matrix = np.eye(len(fit.params))[columns]
    params, cov = fit.params[columns], fit.cov[np.ix_(columns, columns)]
    errors, notes = np.sqrt(cov.diagonal()), [*cautions, *analysis.warnings()]
    pvalues = {}
    for test, k in Counter(tests).items():
        tested = np.array(tests) == test
        if k > (analysis.joint_df(matrix[tested], True) or 0):
            what = f"The columns of {test!r}" if test else "Its terms"
            notes.append(
                InferenceWarning(
                    f"{what} outnumber the degrees of freedom, so it has no q-value."
                )
            )
            continue
        df = analysis.joint_df(matrix[tested], use_t)
        pvalues[test] = joint_test(params[tested], cov[np.ix_(tested, tested)], df)[1]

    curve = dict(zip(schema.calibration.distorted, analysis.curves)).get(STAND_IN)
    sentences = list(map(str, notes))
    if limit is not None and limit.is_inferred:  # as a fit's summary says
        sentences.append(f"Undetected, and treated as censored: {limit.described()}.")
    return Screened(
        note=" ".join(sentences),
        kinds=frozenset(map(type, notes)),
        terms=[schema.exog_names[c] for c in columns],
        params=params,
        errors=errors,
        df=fit.df_of(matrix, analysis.df_inference)
        if use_t
        else np.full(len(matrix), np.inf),
        nobs=schema.nobs,
        below_limit=curve.undetected if curve else 0.0,
        tests=tests,
        pvalues=[pvalues.get(test, np.nan) for test in tests],
        measures=(measure_of(schema, False), measure_of(schema, True)),
        term_notes=TermNotes.of(schema),
    )


def _qvalues(results: Sequence[Screened]) -> list[float]:
    """Return each row's q-value: that of its test, among the exposures that have it."""
    families = defaultdict[str, dict[int, float]](dict)
    for e, result in enumerate(results):
        for test, pvalue in zip(result.tests, result.pvalues):
            if not np.isnan(pvalue):
                families[test][e] = pvalue
    qvalues = {
        (test, e): q
        for test, family in families.items()
        for e, q in zip(family, multipletests([*family.values()], method="fdr_bh")[1])
    }
    return [qvalues.get((t, e), np.nan) for e, r in enumerate(results) for t in r.tests]


def screen_table(
    names: Sequence[Any], results: Sequence[Screened], alpha: float, exponentiate: bool
) -> pd.DataFrame:
    """Stack the exposures' rows, with Benjamini and Hochberg's q-values."""
    fitted = next((result for result in results if result.terms), None)
    # A failure takes one row, under the first term that the others have.
    blank = {
        "terms": fitted.terms[:1] if fitted else [""],
        "params": [np.nan],
        "errors": [np.nan],
        "df": [np.inf],
        "tests": [""],
        "pvalues": [np.nan],
    }
    results = [r if r.terms else r._replace(**blank) for r in results]  # type: ignore[arg-type]
    counts = [len(result.terms) for result in results]
    index = pd.MultiIndex.from_tuples(
        [(n, with_name(t, n, True)) for n, r in zip(names, results) for t in r.terms],
        names=["exposure", "term"],
    )

    def by_row(values: Any) -> Array:
        return np.repeat(values, counts)

    params, errors, df = (
        np.concatenate([getattr(r, p) for r in results])
        for p in ("params", "errors", "df")
    )
    table = tidy(params, errors**2, index, alpha, df, exponentiate)
    table["nobs"] = by_row([result.nobs for result in results])
    table["below_limit"] = by_row([result.below_limit for result in results])
    table["q_value"] = _qvalues(results)
    notes = [with_name(r.note, name, False) for name, r in zip(names, results)]
    table["note"] = by_row(np.array(notes, object))
    table.attrs["terms"] = TermNotes.merged(
        TermNotes(
            {with_name(t, n, True): r.term_notes[t] for t in r.terms if r.measures}
        )
        for n, r in zip(names, results)
    )
    if fitted and fitted.measures:
        table.attrs["measure"] = fitted.measures[bool(exponentiate)]
    return table


def notes_summary(
    names: Sequence[Any], results: Sequence[Screened]
) -> CARWarning | None:
    """Sum up all the warnings in one, which is of their kind if they share one."""
    failed = [name for name, r in zip(names, results) if not r.terms]
    warned = [name for name, r in zip(names, results) if r.terms and r.kinds]
    if not failed and not warned:
        return None
    parts = [
        f"{len(group)} {what} ({some(group)})"
        for group, what in ((failed, "could not be fitted"), (warned, "gave a warning"))
        if group
    ]
    counts = Counter(kind for result in results for kind in result.kinds)
    ((commonest, _),) = counts.most_common(1)
    name, note = next(
        (n, r.note) for n, r in zip(names, results) if commonest in r.kinds
    )
    return (commonest if len(counts) == 1 else CARWarning)(
        f"Of {len(names)} exposures, {' and '.join(parts)}. The column 'note' gives "
        f"each reason. For {name!r}: {with_name(note, name, False)}"
    )
