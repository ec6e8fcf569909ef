"""The checks of the paper's model for slips in its rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...core._rows import Block
from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs import _slips
from ._analysis import Fit, PaperAnalysis, fit_rows


def slip_cautions(analysis: PaperAnalysis) -> Iterator[CARWarning]:
    """Caution against codes, values that stand apart, and rows that are copies."""
    schema, block = analysis.schema, analysis.block("fit")
    layout, columns = schema.layout, block.values.T
    for c in [*range(layout.k), layout.response, layout.k]:
        name, is_confounder = layout.names[c], c == layout.k
        if c == schema.intercept or (is_confounder and schema.axis.kind != "number"):
            continue
        values = np.ascontiguousarray(columns[c])
        if codes := list(_slips.negative_code_cautions(repr(name), values)):
            yield from codes
            continue
        apart = _slips.standing_apart(values, is_confounder)
        if apart.any() and c in layout.variables:
            apart &= _is_apart_when_adjusted(analysis, name)
        if apart.any():
            fitted = _slopes(analysis, analysis.fit)
            refit = partial(_refit, analysis, ~apart)
            yield from _slips.apart_cautions(name, values[apart], fitted, refit)
    exog = list(columns[: layout.k])
    groups = [[columns[layout.response]], [block.confounder], exog]
    if not analysis.options.clustered and (copies := _slips.count_copies(groups)):
        remedy = "fit(cov_type='cluster', cov_kwds={'groups': ...})"
        yield _slips.copies_warning(copies, block.nobs, remedy)


def _is_apart_when_adjusted(analysis: PaperAnalysis, name: str) -> Array | bool:
    """Mark a variable's values that stand apart even with the distortion taken out."""
    try:
        return _slips.standing_apart(analysis.adjusted_rows("fit").variables[name])
    except ValueError:  # its curve cannot be estimated
        return True


def _refit(analysis: PaperAnalysis, keep: Array) -> _slips.Estimates:
    """Fit the model again, to some of its rows."""
    block = analysis.block("fit")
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
