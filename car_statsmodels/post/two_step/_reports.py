"""A calibration's warnings, notes and summary."""

from __future__ import annotations

import time
from collections.abc import Iterator

import pandas as pd

from ..._messages import some
from ...core.curves._basis import LACK_OF_FIT, Basis
from ...core.two_step._curve import ADDITIVE, LOG, MAGNITUDE, Curve
from ...exceptions import CARWarning
from ..reports._markup import Summary
from ..reports._notes import sampling_notes
from ..reports._summary import design_items, summary_of
from ._calibration import CalibrationAnalysis

# The covariates' squared correlation with the confounder that is warned of.
_NEARLY_DETERMINED = 0.9
# The share of rows at a variable's minimum that gets a note, and a warning.
_MANY_TIED, _VERY_MANY_TIED = 0.05, 0.25
_SIGNS = 1e-4
_METHODS = {LOG: "log", MAGNITUDE: "magnitude", ADDITIVE: "additive"}


def size_of(curve: Curve) -> str:
    return " + ".join(str(basis.size) for basis in curve.bases)


def calibration_warnings(analysis: CalibrationAnalysis) -> Iterator[CARWarning]:
    schema, curves = analysis.schema, dict(zip(analysis.names, analysis.curves))
    yield from map(CARWarning, schema.cautions)
    yield from map(CARWarning, _tied(analysis, grave=True))
    determined = max((curve.determined for curve in curves.values()), default=0)
    if determined > _NEARLY_DETERMINED:
        yield CARWarning(
            f"The calibration's covariates ({some(schema.given)}) nearly determine the "
            f"confounder {some(axis.name for axis in schema.axes)} (R-squared "
            f"{determined:.3f}), so little is left to estimate the distortion from, "
            "and it is sensitive to their form. Leave the one that does so out of "
            "given=."
        )
    if signed := [name for name, curve in curves.items() if curve.signs < _SIGNS]:
        yield CARWarning(
            f"Whether {some(signed)} is positive, zero or negative depends on the "
            "confounder, which no multiplying distortion can cause. If it is a log, "
            "pass distortion='additive'. If its zeros are values under a detection "
            "limit, fill them in with the limit over sqrt(2)."
        )
    stiff = {name: c for name, c in curves.items() if c.lack_of_fit < LACK_OF_FIT}
    if stiff:
        worst = min(stiff.values(), key=lambda curve: curve.lack_of_fit)
        yield CARWarning(
            f"A curve with {size_of(worst)} degrees of freedom does not fit the "
            f"distortion of {some(stiff)} (lack of fit p = {worst.lack_of_fit:.1g}), "
            "so some of it is left in. Raise spline_df, and see plot_distortions()."
        )


def _tied(analysis: CalibrationAnalysis, grave: bool) -> Iterator[str]:
    """Zeros may be true ones, which do no harm, so they are never grave."""
    tied = [
        f"{name} ({curve.tied:.0%})"
        for name, curve in zip(analysis.names, analysis.curves)
        if curve.tied >= _MANY_TIED
        and grave == (curve.tied >= _VERY_MANY_TIED and curve.kind != MAGNITUDE)
    ]
    if tied:
        yield (
            f"Many values are tied at the minimum of {', '.join(tied)}, as when a "
            "detection limit is filled in. That flattens the fitted curve, and makes "
            "the adjusted values of those rows a function of the confounder. Estimates "
            "can be biased, the covariates' above all."
        )


def calibration_notes(analysis: CalibrationAnalysis) -> Iterator[str]:
    yield f"Calibration covariates: {', '.join(analysis.schema.given) or 'none'}."
    yield from _tied(analysis, grave=False)


def curves_note(analysis: CalibrationAnalysis) -> str:
    def described(name: str, curve: Curve) -> str:
        parts = [
            f"{basis.size} df in {axis.name}"
            if isinstance(basis, Basis)
            else f"{basis.size + 1} levels of {axis.name}"
            for basis, axis in zip(curve.bases, analysis.schema.axes)
        ]
        kind = "additive" if curve.additive else "multiplicative"
        return f"{name} ({kind}; {', '.join(parts)})"

    found = ", ".join(map(described, analysis.names, analysis.curves))
    return f"Distorted: {found}. The standard errors include the calibration."


def calibration_summary(analysis: CalibrationAnalysis, title: str | None) -> Summary:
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
            for warning in calibration_warnings(analysis)
        ),
        *calibration_notes(analysis),
        *sampling_notes(analysis.sampling, schema.weights_name),
        *[schema.dropped.describe()] * bool(schema.dropped.total),
        "Each variable is calibrated on the rows that have it. F tests that it does "
        "not depend on the confounder.",
    ]
    header = left, right + design_items(analysis.sampling)
    return summary_of(
        header, title or "Calibration", pd.DataFrame(rows, analysis.names), notes
    )
