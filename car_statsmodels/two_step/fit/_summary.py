"""A calibration's warnings, notes and summary."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping

import pandas as pd

from ..._messages import some
from ...core._basis import LACK_OF_FIT, Basis
from ...exceptions import (
    CalibrationWarning,
    CARWarning,
    DetectionLimitWarning,
    InferenceWarning,
)
from ...post._analysis import Items
from ...post.reports._markup import Summary
from ...post.reports._notes import sampling_notes
from ...post.reports._summary import design_items, summary_of
from ..curves._curve import ADDITIVE, LOG, MAGNITUDE, Curve
from ..inputs._schema import CalibrationSchema
from ._calibration_analysis import CalibrationAnalysis

# The covariates' squared correlation with the confounder that is warned of.
_NEARLY_DETERMINED = 0.9
# The share of rows that look filled in which gets a note, and a warning.
_SOME_FILLED, _MANY_FILLED = 0.05, 0.12
_MOSTLY_UNDETECTED = 0.6
# The gap between the normal scores' distribution and the normal that is warned of,
# times the share undetected, since few undetected values need little of the family.
_MISFIT = 0.01
_FEW_PEOPLE, _FEW_REPEATS = 10, 30
_SIGNS = 1e-4
_METHODS = {LOG: "log", MAGNITUDE: "magnitude", ADDITIVE: "additive"}


def size_of(curve: Curve) -> str:
    return " + ".join(str(basis.size) for basis in curve.bases)


def people_items(schema: CalibrationSchema) -> Items:
    """Count the people and their samples, for the top of a summary."""
    if schema.repeated is None:
        return []
    return [("No. People:", str(schema.people)), ("No. Samples:", str(schema.nobs))]


def calibration_warnings(analysis: CalibrationAnalysis) -> Iterator[CARWarning]:
    schema, curves = analysis.schema, dict(zip(analysis.names, analysis.curves))
    yield from (schema.cautions)
    yield from map(DetectionLimitWarning, _undeclared_limits(analysis, grave=True))
    yield from (_limit_cautions(curves))
    if 0 < schema.people < _FEW_PEOPLE:
        yield InferenceWarning(
            f"repeated={schema.repeated} has only {schema.people} values, which is too "
            "few for clustered errors. It should say who each row is."
        )
    few = [name for name, curve in curves.items() if curve.repeats < _FEW_REPEATS]
    if schema.within and few:
        yield CalibrationWarning(
            f"Only {curves[few[0]].repeats} people have two or more samples of "
            f"{some(few)}, and with within=True the curve rests on them. It is noisy, "
            "and its intervals may be too short."
        )
    determined = max((curve.determined for curve in curves.values()), default=0)
    if determined > _NEARLY_DETERMINED:
        yield CalibrationWarning(
            f"The calibration's covariates ({some(schema.given)}) nearly determine the "
            f"confounder {some(axis.name for axis in schema.axes)} (R-squared "
            f"{determined:.3f}), so little is left to estimate the distortion from, "
            "and it is sensitive to their form. Leave the one that does so out of "
            "given=."
        )
    if signed := [name for name, curve in curves.items() if curve.signs < _SIGNS]:
        yield CalibrationWarning(
            f"Whether {some(signed)} is positive, zero or negative depends on the "
            "confounder, which no multiplying distortion can cause. If it is a log, "
            "pass distortion='additive'. If its zeros are values under a detection "
            "limit, declare it with lod=."
        )
    stiff = {name: c for name, c in curves.items() if c.lack_of_fit < LACK_OF_FIT}
    if stiff:
        worst = min(stiff.values(), key=lambda curve: curve.lack_of_fit)
        yield CalibrationWarning(
            f"A curve with {size_of(worst)} degrees of freedom does not fit the "
            f"distortion of {some(stiff)} (lack of fit p = {worst.lack_of_fit:.1g}), "
            "so some of it is left in. Raise spline_df, and see plot_distortions()."
        )


def _undeclared_limits(analysis: CalibrationAnalysis, grave: bool) -> Iterator[str]:
    """Describe the values that look filled in, and show the ``lod=`` for them."""
    suspects = {
        name: curve
        for name, curve in zip(analysis.names, analysis.curves)
        if curve.tied >= _SOME_FILLED
        and grave == (curve.tied >= _MANY_FILLED)
        and (curve.filled or curve.kind != MAGNITUDE)
    }
    if not suspects:
        return
    shares = ", ".join(f"{name} ({c.tied:.0%})" for name, c in suspects.items())
    options = [f"{name!r}: {_flag_for(name, c)}" for name, c in suspects.items()]
    yield (
        f"Many values are tied at a few low values of {shares}, as when a detection "
        "limit is filled in. Their adjusted values are then a function of the "
        "confounder, which biases the estimates. Declare the laboratory's limit or "
        f"flag with lod=. For these values: lod={{{', '.join(options[:5])}}}."
    )


def _flag_for(name: str, curve: Curve) -> str:
    """Write the `LimitFlag` that marks a variable's filled values."""
    column = name if name.isidentifier() else f"`{name}`"
    if not curve.filled:  # an older saved fit did not record them
        return "..."
    flag = f"{column}.isin({list(curve.filled)})"
    ratio, option = curve.filled_ratio, ""
    if curve.additive or ratio < 0.4:
        option = ", limit=..."
    elif not 0.58 < ratio < 0.85:
        option = ", filled=0.5" if ratio < 0.7 else ", filled=1"
    return f"car.LimitFlag({flag!r}{option})"


def _limit_cautions(curves: Mapping[str, Curve]) -> Iterator[CARWarning]:
    """Say where the undetected values rest on too little."""
    models = {name: c.errors for name, c in curves.items() if c.errors is not None}
    if mostly := [
        f"{name} ({model.undetected:.0%})"
        for name, model in models.items()
        if model.undetected > _MOSTLY_UNDETECTED
    ]:
        yield DetectionLimitWarning(
            f"Most values are under the detection limit in {', '.join(mostly)}, so the "
            "estimates lean on the error family more than on the data. Prefer terms "
            "that compare the detected values with the rest, and report the share."
        )
    if misfit := [n for n, m in models.items() if m.misfit * m.undetected > _MISFIT]:
        yield DetectionLimitWarning(
            f"The error family does not fit the detected values of {some(misfit)}, so "
            "it may misplace the undetected ones. See plot_diagnostics(). If there are "
            "two kinds of people, such as smokers and others, add what tells them "
            "apart to the covariates."
        )
    if levels := [name for name, model in models.items() if model.undetected_level]:
        yield DetectionLimitWarning(
            f"{some(levels)} is never detected in some level of the calibration's "
            "covariates, so its values there are a guess, and so is that level's "
            "coefficient. Pool the level with another."
        )


def calibration_notes(analysis: CalibrationAnalysis) -> Iterator[str]:
    """Yield what a reader of any summary should know of the calibration."""
    yield f"Calibration covariates: {', '.join(analysis.schema.given) or 'none'}."
    curves, schema = dict(zip(analysis.names, analysis.curves)), analysis.schema
    if schema.average:
        yield "Each person has one outcome, on the mean of their calibrated samples."
        if plain := [name for name, c in curves.items() if c.kind == MAGNITUDE]:
            yield (
                f"Some values of {some(plain)} are zero or negative, so every "
                "person's mean is arithmetic and not geometric."
            )
    if schema.within:
        yield "The curves are estimated from differences within people."
    elif any(curve.repeats for curve in curves.values()):
        yield "test_distortion() compares the curves within and between people."
    if limits := [
        f"{name} {curves[name].undetected:.1%} ({limit.described()})"
        for name, limit in analysis.schema.limits.items()
    ]:
        yield f"Undetected, and treated as censored: {'; '.join(limits)}."
    yield from _undeclared_limits(analysis, grave=False)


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
            for warning in calibration_warnings(analysis)
        ),
        *calibration_notes(analysis),
        *sampling_notes(analysis.sampling, schema.weights_name),
        *[schema.dropped.describe()] * bool(schema.dropped.total),
        "Each variable is calibrated on the rows that have it. F tests that it does "
        "not depend on the confounder.",
    ]
    header = left, right + people_items(schema) + design_items(analysis.sampling)
    return summary_of(
        header, title or "Calibration", pd.DataFrame(rows, analysis.names), notes
    )
