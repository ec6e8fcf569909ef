"""Constraint matrices for statsmodels' Wald tests, built from the model's schema.

statsmodels would build them from its own formula objects, which differ between
its versions and engines and do not survive pickling.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from .._messages import some, warn
from ..core._types import Array
from ..exceptions import InferenceWarning
from ..inputs._schema import Schema
from ..inputs.formulas._names import quote_backticks, spelled, with_design_names
from ._analysis import Analysis


def parse_constraints(schema: Schema, constraints: Any) -> tuple[Array, Array]:
    """Return ``R`` and ``q`` of the hypothesis ``R @ params = q``."""
    names = schema.exog_names

    def respelled(given: Any) -> Any:
        if isinstance(given, str):
            return with_design_names(given, names)
        if isinstance(given, dict):
            return {respelled(name): value for name, value in given.items()}
        return list(map(respelled, given)) if isinstance(given, list) else given

    parsed = patsy.DesignInfo(names).linear_constraint(respelled(constraints))
    return parsed.coefs, parsed.constants


def standardized(matrix: Array, values: Array, cov: Array) -> tuple[Array, Array]:
    """Return the same constraints, each with variance 1.

    statsmodels takes a pseudo-inverse, which would drop a constraint whose units
    make its variance tiny beside the others'.
    """
    variance = ((matrix @ cov) * matrix).sum(axis=1, keepdims=True)
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    return matrix / scale, values / scale


def slopes(schema: Schema) -> Array:
    """Constraints that leave nothing but a constant."""
    matrix, constant = np.eye(len(schema.exog_names)), schema.constant
    if constant is None:
        return matrix
    pivot = constant.nonzero()[0][0]
    matrix[:, pivot] -= constant / constant[pivot]
    return np.delete(matrix, pivot, axis=0)


def by_term(
    schema: Schema, skip_single: bool, combine_terms: Sequence[str]
) -> list[tuple[str, Array]]:
    """List each term's name and constraint matrix, and then those of combined terms."""
    terms = {name: [c] for c, name in enumerate(schema.exog_names)}
    if schema.design is not None:
        terms = schema.design.term_columns()
    chosen = [
        (t, columns) for t, columns in terms.items() if len(columns) > skip_single
    ]
    for part in combine_terms:
        columns = [
            c
            for term, found in terms.items()
            if quote_backticks(part) in term
            for c in found
        ]
        if not columns:
            raise ValueError(f"combine_terms has {part!r}, which is in no term's name.")
        chosen.append((part, columns))
    return [(name, np.eye(len(schema.exog_names))[columns]) for name, columns in chosen]


def pairwise(
    results: Any,
    schema: Schema,
    term: str,
    method: Any,
    alpha: float,
    labels: Sequence[str] | None,
) -> MultiCompResult:
    """Compare all pairs of a factor's levels."""
    design = schema.design
    terms = {} if design is None else design.term_columns()
    term = spelled(term, terms)
    if design is None or term not in terms or term not in design.levels:
        factors = [name for name in terms if design and name in design.levels]
        raise ValueError(
            f"{term!r} is not a categorical term of the formula. Those are: "
            f"{some(factors) or 'none'}."
        )
    levels = design.levels[term]
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"factor_labels must hold {len(levels)} labels.")
    names = levels if labels is None else labels
    coding = np.zeros((len(levels), len(schema.exog_names)))
    for c in terms[term]:
        coding[:, c] = design.columns[c].parts[term]
    pairs = list(combinations(range(len(levels)), 2))
    contrasts = np.array([coding[b] - coding[a] for a, b in pairs])
    pair_names = [f"{names[b]}-{names[a]}" for a, b in pairs]
    return MultiCompResult(
        result_frame=t_test_multi(
            results, contrasts, method=method, alpha=alpha, contrast_names=pair_names
        ),
        contrasts=contrasts,
        term=term,
        contrast_labels=pair_names,
        term_encoding_matrix=coding[:, terms[term]],
    )


def positions(schema: Schema, columns: Any) -> list[int]:
    """Return the positions of coefficients that are given by name or position."""
    names, found = schema.exog_names, []
    for column in columns if np.ndim(columns) else [columns]:
        if isinstance(column, str) and spelled(column, names) in names:
            column = names.index(spelled(column, names))
        if not isinstance(column, int | np.integer) or not -len(names) <= column < len(
            names
        ):
            raise ValueError(
                f"{column!r} is not the name or position of a coefficient. They are "
                f"{some(names, 12)}."
            )
        found.append(int(column))
    return found


def most_testable(analysis: Analysis, matrix: Array) -> int:
    """Return how many constraints like the rows of a matrix one test can have."""
    if analysis.clusters is None and not analysis.takes_hotelling:
        return analysis.fit.df_resid
    # Rounding must not take a whole number of degrees of freedom up to the next.
    return math.ceil((analysis.joint_df(matrix, True) or 0) - 1e-6)


def check_testable(analysis: Analysis, matrix: Array) -> None:
    """Object to a test of more constraints than the units give degrees of freedom."""
    sampling, size = analysis.sampling, np.linalg.matrix_rank(matrix)
    if sampling is None or size <= (most := most_testable(analysis, matrix)):
        return
    message = (
        f"This joint test has {size} constraints, and the "
        f"{'survey design has' if sampling.is_survey else 'clusters give'} only "
        f"{most} degrees of freedom, so it cannot be carried out. Test at most "
        f"{most} constraints at a time."
    )
    if sampling.is_survey:
        raise ValueError(message)
    warn(InferenceWarning(message))
