"""Constraint matrices for statsmodels' Wald tests, built from the model's schema.

statsmodels would build them from its own formula objects, which differ between
its versions and engines and do not survive pickling.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import patsy
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from .._messages import some
from ..core._types import Array
from ..inputs._description import Description


def parse_constraints(schema: Description, constraints: Any) -> tuple[Array, Array]:
    """``R`` and ``q`` in ``R @ params = q``."""
    parsed = patsy.DesignInfo(schema.exog_names).linear_constraint(constraints)
    return parsed.coefs, parsed.constants


def standardized(matrix: Array, values: Array, cov: Array) -> tuple[Array, Array]:
    """The same constraints, each with variance 1.

    statsmodels takes a pseudo-inverse, which would drop a constraint whose units
    make its variance tiny beside the others'.
    """
    variance = ((matrix @ cov) * matrix).sum(axis=1, keepdims=True)
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    return matrix / scale, values / scale


def slopes(schema: Description) -> Array:
    """Constraints that leave nothing but a constant."""
    matrix, constant = np.eye(len(schema.exog_names)), schema.constant
    if constant is None:
        return matrix
    pivot = constant.nonzero()[0][0]
    matrix[:, pivot] -= constant / constant[pivot]
    return np.delete(matrix, pivot, axis=0)


def by_term(
    schema: Description, skip_single: bool, combine_terms: Sequence[str]
) -> list[tuple[str, Array]]:
    terms = {name: [c] for c, name in enumerate(schema.exog_names)}
    if schema.design is not None:
        terms = schema.design.term_columns()
    chosen = [
        (t, columns) for t, columns in terms.items() if len(columns) > skip_single
    ]
    for part in combine_terms:
        columns = [c for term, found in terms.items() if part in term for c in found]
        if not columns:
            raise ValueError(f"combine_terms has {part!r}, which is in no term's name.")
        chosen.append((part, columns))
    return [(name, np.eye(len(schema.exog_names))[columns]) for name, columns in chosen]


def pairwise(
    results: Any,
    schema: Description,
    term: str,
    method: Any,
    alpha: float,
    labels: Sequence[str] | None,
) -> MultiCompResult:
    design = schema.design
    terms = {} if design is None else design.term_columns()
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
