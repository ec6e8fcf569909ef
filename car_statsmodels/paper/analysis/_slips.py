"""The checks of the paper's model for slips in its rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from ...core._rows import Block
from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs import _slips
from ...inputs._data_checks import NumericColumn, column_cautions
from ._analysis import Fit, PaperAnalysis, fit_rows


def slip_cautions(analysis: PaperAnalysis) -> Iterator[CARWarning]:
    """Caution against codes, values that stand apart, and rows that are copies."""
    schema, block = analysis.schema, analysis.block("fit")
    layout, columns = schema.layout, block.values.T
    fitted, refit = _slopes(analysis, analysis.fit), partial(_refit_without, analysis)
    yield from column_cautions(_numeric_columns(analysis), fitted, refit)
    exog = list(columns[: layout.k])
    groups = [[columns[layout.response]], [block.confounder], exog]
    if not analysis.options.clustered and (copies := _slips.count_copies(groups)):
        remedy = "fit(cov_type='cluster', cov_kwds={'groups': ...})"
        yield _slips.copies_warning(copies, block.nobs, remedy)


def _numeric_columns(analysis: PaperAnalysis) -> Iterator[NumericColumn]:
    """Yield the design's columns, the response, and a numeric confounder."""
    schema, columns = analysis.schema, analysis.block("fit").values.T
    layout = schema.layout
    for c in (c for c in (*range(layout.k), layout.response) if c != schema.intercept):
        name, values = layout.names[c], np.ascontiguousarray(columns[c])
        find_apart = partial(_apart_even_when_adjusted, analysis, name, values)
        is_distorted = c in layout.variables
        yield NumericColumn(
            name, values, "number", find_apart if is_distorted else None
        )
    if schema.axis.kind == "number":
        values = np.ascontiguousarray(columns[layout.k])
        yield NumericColumn(layout.names[layout.k], values, "confounder")


def _apart_even_when_adjusted(
    analysis: PaperAnalysis, name: str, values: Array
) -> Array:
    """Mark a variable's values that stand apart, with its distortion and without."""
    if (apart := _slips.standing_apart(values)).any():
        with suppress(ValueError):  # its curve may not be estimable
            adjusted = analysis.adjusted_rows("fit").variables[name]
            apart &= _slips.standing_apart(adjusted)
    return apart


def _refit_without(analysis: PaperAnalysis, apart: Array) -> _slips.Estimates:
    """Fit the model again, without the rows that are `apart`."""
    block, keep = analysis.block("fit"), ~apart
    weights = None if block.weights is None else block.weights[keep]
    sampling = block.sampling and block.sampling.narrowed(keep)
    rows = Block(block.values[keep], block.k, weights, sampling)
    return _slopes(analysis, fit_rows(rows, analysis.schema.layout, analysis.options))


def _slopes(analysis: PaperAnalysis, fit: Fit) -> _slips.Estimates:
    """Return a fit's slopes and their errors."""
    terms = zip(analysis.schema.exog_names, fit.params, np.sqrt(fit.cov.diagonal()))
    return {
        name: (b, se) for name, b, se in terms if name not in ("Intercept", "const")
    }
