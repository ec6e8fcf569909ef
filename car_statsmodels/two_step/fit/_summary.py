"""A calibration's notes and summary."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._basis import Basis
from ...post._analysis import Items
from ...post.reports._markup import Summary
from ...post.reports._notes import sampling_notes
from ...post.reports._summary import design_items, summary_of
from ..cautions._curves import calibration_warnings, size_of
from ..curves._curve import ADDITIVE, LOG, MAGNITUDE
from ..inputs._schema import CalibrationSchema
from ..outcomes._sandwich import TwoStepFit
from ._calibration_analysis import CalibrationAnalysis

_METHODS = {LOG: "log", MAGNITUDE: "magnitude", ADDITIVE: "additive"}


_NO_GIVEN = (
    "With no given=, whatever drives both a variable and the confounder, as age and "
    "sex do, is taken for distortion. Undetected values are then estimated without the "
    "groups that you compare, which flattens their differences. Name all those in "
    "given=."
)


def people_items(schema: CalibrationSchema) -> Items:
    """Count the people and their samples, for the top of a summary."""
    if schema.repeated is None:
        return []
    return [("No. People:", str(schema.people)), ("No. Samples:", str(schema.nobs))]


def variance_items(fit: TwoStepFit) -> Items:
    """List a mixed model's groups and variance components, for the top of a summary."""
    if fit.cov_re is None:
        return []
    items, cov_re = [("No. Groups:", str(fit.groups))], fit.cov_re
    if fit.centres:
        items += [
            ("No. Centres:", str(fit.centres)),
            ("Centre Var:", f"{cov_re[0, 0]:.4g}"),
        ]
        cov_re = cov_re[1:, 1:]
    names = ["Group", "Slope", *(f"Slope {n}" for n in range(2, len(cov_re)))]
    for row, column in zip(*np.tril_indices(len(cov_re))):
        pair = f"{names[column]} x {names[row]} Cov:"
        label = f"{names[row]} Var:" if row == column else pair
        items.append((label, f"{cov_re[row, column]:.4g}"))
    return [*items, ("Residual Var:", f"{fit.scale:.4g}")]


def calibration_notes(analysis: CalibrationAnalysis) -> Iterator[str]:
    """Yield what a reader of any summary should know of the calibration."""
    yield f"Calibration covariates: {', '.join(analysis.schema.given) or 'none'}."
    curves, schema = dict(zip(analysis.names, analysis.curves)), analysis.schema
    if schema.copies_note:
        yield schema.copies_note
    if schema.average:
        yield "Each person has one outcome, on the mean of their calibrated samples."
        if plain := [name for name, c in curves.items() if c.kind == MAGNITUDE]:
            yield (
                f"Some values of {some(plain)} are zero or negative, so every "
                "person's mean is arithmetic and not geometric."
            )
    if schema.within_note:
        yield schema.within_note
    elif schema.within:
        yield "The curves are estimated from differences within people."
    elif any(curve.repeats for curve in curves.values()):
        yield "test_distortion() compares the curves within and between people."
    if limits := [
        f"{name} {curves[name].undetected:.1%} ({limit.described()})"
        for name, limit in analysis.schema.limits.items()
    ]:
        yield f"Undetected, and treated as censored: {'; '.join(limits)}."
    yield from schema.notes


def curves_note(analysis: CalibrationAnalysis) -> str:
    """Name the distorted variables, and the kind and size of their curves."""

    def described(v: int) -> str:
        name, curve = analysis.names[v], analysis.curves[v]
        parts = [
            f"{basis.size} df in {axis.name}"
            if isinstance(basis, Basis)
            else f"{basis.size + 1} levels of {axis.name}"
            for basis, axis in zip(curve.bases, analysis.schema.axes_of(v))
        ]
        kind = "additive" if curve.additive else "multiplicative"
        stated = curve.stated_value
        at = "" if stated is None else f"; stated near {stated:.3g}"
        return f"{name} ({kind}; {', '.join(parts)}{at})"

    found = ", ".join(map(described, range(len(analysis.curves))))
    return f"Distorted: {found}. The standard errors include the calibration."


def calibration_summary(analysis: CalibrationAnalysis, title: str | None) -> Summary:
    """Summarize a calibration, one row a variable."""
    schema = analysis.schema
    left = [
        ("Confounder:", ", ".join(axis.name for axis in schema.axes)),
        ("Variables:", str(len(analysis.curves))),
        ("Date:", time.strftime("%a, %d %b %Y")),
    ]
    right = [
        ("No. Observations:", str(schema.nobs)),
        ("Rows dropped:", str(schema.dropped.total)),
    ]
    rows = [
        {
            "rows": str(curve.nobs),
            "missing": str(schema.nobs - curve.nobs),
            **({"undetected": f"{curve.undetected:.1%}"} if schema.limits else {}),
            "fitted to": _METHODS[curve.kind],
            "spline df": size_of(curve),
            "F": f"{test.statistic:.1f}",
            "P>F": f"{test.pvalue:.3f}",
        }
        for curve, test in zip(analysis.curves, analysis.tests().itertuples())
    ]
    notes = [
        *(
            f"{type(warning).__name__}: {warning}"
            for warning in calibration_warnings(schema, analysis.curves)
        ),
        *calibration_notes(analysis),
        *([] if schema.given else [_NO_GIVEN]),
        *sampling_notes(analysis.sampling, schema.weights_name),
        *([schema.dropped.describe()] if schema.dropped.total else []),
        "Each variable is calibrated on the rows that have it. F tests that it does "
        "not depend on the confounder.",
    ]
    header = left, right + people_items(schema) + design_items(analysis.sampling)
    return summary_of(
        header, title or "Calibration", pd.DataFrame(rows, analysis.names), notes
    )
