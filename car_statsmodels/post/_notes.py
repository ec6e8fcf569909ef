"""The notes under a summary."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..inputs._columns import some
from ..inputs._sample import Schema
from ._advice import warnings_of
from ._analysis import Analysis

_MATERIAL_RATIO = 1.25
_FEW_CLUSTERS = 30
_CENTRES = re.compile(r"\b(center|standardize|scale)\(")
_LOG = re.compile(r"\blog(2|10|1p)?\(")


def notes(analysis: Analysis) -> list[str]:
    """Everything that a reader of the summary should know."""
    found = [
        f"{type(warning).__name__}: {warning}" for warning in warnings_of(analysis)
    ]
    found += [*_covariance_notes(analysis), *_formula_notes(analysis)]
    return [*found, *_data_notes(analysis.schema)]


def _covariance_notes(analysis: Analysis) -> Iterator[str]:
    options, schema = analysis.options, analysis.schema
    if not options.robust:
        robust, bse = np.sqrt(analysis.robust().cov.diagonal()), analysis.bse
        differ = (robust > _MATERIAL_RATIO * bse) | (bse > _MATERIAL_RATIO * robust)
        differ &= bse > 0
        if differ.any():
            ratios = ", ".join(
                f"{robust[r] / bse[r]:.2f} for {schema.exog_names[r]!r}"
                for r in np.flatnonzero(differ)[:5]
            )
            yield (
                f"Robust standard errors differ from these by a factor of {ratios}. "
                "The error variance looks unequal: use cov_type='HC2'."
            )
    if analysis.fit.exact_rows:
        yield (
            f"Rows with leverage 1: {analysis.fit.exact_rows}. They leave no residual, "
            "so their error variance is estimated from other rows."
        )
    if analysis.clusters is not None and analysis.clusters < _FEW_CLUSTERS:
        yield (
            f"With {analysis.clusters} clusters the standard errors are themselves "
            "noisy, and intervals tend to be too short. use_t=True helps."
        )
    if schema.weights_name is not None:
        yield f"Sampling weights: {schema.weights_name}. Strata are not modelled."


def _data_notes(schema: Schema) -> Iterator[str]:
    if schema.undistorted:
        yield f"Undistorted: {', '.join(schema.undistorted)}."
    if schema.dropped.total:
        yield schema.dropped.describe()
    if schema.read_as_numbers:
        yield f"Text was read as numbers in {some(schema.read_as_numbers)}."


def _formula_notes(analysis: Analysis) -> Iterator[str]:
    """Transforms of distorted variables that the model does not survive unchanged."""
    schema, design = analysis.schema, analysis.schema.design
    if design is None:
        return
    columns = (*design.columns, None, None, *design.extras)
    carriers = [columns[c] for c in schema.layout.variables[:-1]]
    parts = {c.name: [design.factors[code] for code in c.parts] for c in carriers if c}
    centred = [name for name in parts if _CENTRES.search(name)]
    if centred:
        yield (
            f"Centring a distorted predictor breaks the model: {some(centred)}. Use it "
            "as measured, or list it in undistorted= if it is."
        )
    logged = [name for name in (schema.endog_name, *parts) if _LOG.search(name)]
    if logged and analysis.options.method == "spline":
        yield (
            f"A log makes a distortion additive, and the spline needs it to multiply: "
            f"{some(logged)}. Use method='detrended'."
        )
    elif logged and schema.endog_name not in logged:
        yield (
            "A log makes a distortion additive, while the response's still multiplies, "
            f"and the mixture is biased: {some(logged)}. Take the response's log too, "
            "or list the predictor in undistorted= if it is."
        )
    reads = Counter(v for found in parts.values() for f in found for v in f.variables)
    derived = [
        name
        for name, (factor, *others) in parts.items()
        if others or (not factor.bare and max(reads[v] for v in factor.variables) > 1)
    ]
    if derived:
        yield (
            f"Products and powers of distorted variables count as variables of their "
            f"own, with a distortion of mean 1: {some(derived)}. The size of their "
            "coefficients depends on that convention."
        )
