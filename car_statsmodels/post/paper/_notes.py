"""The notes on a formula of the paper's model."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

from ..._messages import some
from ...core._types import Options
from ...inputs.paper._sample import Schema

_CENTRES = re.compile(r"\b(center|standardize|scale)\(")
_LOG = re.compile(r"\blog(2|10|1p)?\(")


def formula_notes(schema: Schema, options: Options) -> Iterator[str]:
    """Transforms of distorted variables that the model does not survive unchanged."""
    if schema.undistorted:
        yield f"Undistorted: {', '.join(schema.undistorted)}."
    design = schema.design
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
    if logged and options.method == "spline":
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
