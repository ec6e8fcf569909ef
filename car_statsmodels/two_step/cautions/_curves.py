"""What looks wrong with a calibration. These checks need no rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..._messages import some
from ...core._basis import LACK_OF_FIT, Basis
from ...core._covariance import FEWEST_UNITS
from ...exceptions import (
    CalibrationWarning,
    CARWarning,
    DetectionLimitWarning,
    InferenceWarning,
)
from ...inputs._confounder import Axis
from ...inputs.formulas._names import as_code
from ..curves._curve import MAGNITUDE, Curve, Indicators
from ..inputs._schema import CalibrationSchema
from ._findings import Fitted

# The covariates' squared correlation with the confounder that is warned of.
_NEARLY_DETERMINED = 0.9
# The share of rows that look filled in which gets a note, and a warning.
_SOME_FILLED, _MANY_FILLED = 0.05, 0.12
_FILLS = np.array([0.5, 2**-0.5, 1.0])  # the usual ones, as multiples of the limit
_MOSTLY_UNDETECTED = 0.6
# The gap between the normal scores' distribution and the normal that is warned of,
# times the share undetected, since few undetected values need little of the family.
_MISFIT = 0.01
_OFTEN_BOUNDED = 0.1  # the share of rows
_FEW_REPEATS = 30
_SIGNS = 1e-4
_PREFER_GROUPS = (
    "Prefer a term such as I(x > cut), with x still in distorted= and a cut above most "
    "undetected values. Detection itself follows the dilution, so it is no safe term."
)


def size_of(curve: Curve) -> str:
    """Write the size of each of a curve's bases."""
    return " + ".join(str(basis.size) for basis in curve.bases)


def doubtful_calibration(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against the calibration of a fit's rows."""
    return calibration_warnings(
        fitted.rows.schema.calibration,
        fitted.rows.step_one.curves,
        not fitted.rows.spec.kind.models_clusters,
    )


def calibration_warnings(
    schema: CalibrationSchema, fitted_curves: Sequence[Curve], clustered: bool = True
) -> Iterator[CARWarning]:
    """Yield the reasons to distrust a calibration, whose errors may be `clustered`."""
    curves = dict(zip(schema.distorted, fitted_curves))
    yield from schema.cautions
    yield from map(DetectionLimitWarning, undeclared_limits(curves, grave=True))
    yield from _limit_cautions(curves)
    if clustered and 0 < schema.people < FEWEST_UNITS:
        yield InferenceWarning(
            f"repeated={schema.repeated} has only {schema.people} values, which is too "
            "few for clustered errors. It should say who each row is."
        )
    # If most people have a second sample, the errors allow for their being few.
    least = min(_FEW_REPEATS, schema.people / 3)
    few = [name for name, curve in curves.items() if curve.repeats < least]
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
        batches = [
            f" If {axis.name!r} numbers batches, name it as "
            f"{f'C({as_code(axis.name)})'!r}."
            for axis, factor, basis in zip(schema.axes, schema.confounders, worst.bases)
            if factor.bare and _may_number_batches(axis, basis)
        ]
        yield CalibrationWarning(
            f"A curve with {size_of(worst)} degrees of freedom does not fit the "
            f"distortion of {some(stiff)} (lack of fit p = {worst.lack_of_fit:.1g}), "
            "so some of it is left in. Raise spline_df, and see plot_distortions()."
            + "".join(batches)
        )


def _may_number_batches(axis: Axis, basis: Basis | Indicators) -> bool:
    """Tell whether a numeric confounder runs between whole numbers."""
    if axis.kind != "number" or not isinstance(basis, Basis):
        return False
    return basis.low % 1 == basis.high % 1 == 0


def undeclared_limits(curves: Mapping[str, Curve], grave: bool) -> Iterator[str]:
    """Describe the values that look filled in, and show the ``lod=`` for them."""
    suspects = {
        name: curve
        for name, curve in curves.items()
        if curve.tied >= _SOME_FILLED
        and grave == (curve.tied >= _MANY_FILLED)
        and (curve.filled or curve.kind != MAGNITUDE)
    }
    if not suspects:
        return
    shares = ", ".join(f"{name} ({c.tied:.0%})" for name, c in suspects.items())
    if declared := [name for name, c in suspects.items() if c.undetected]:
        advice = (
            f"The tied values of {some(declared)} are not under the limit that was "
            "given, so some batch may have a higher one. Give lod= a column with each "
            "row's own limit, or the laboratory's flag."
        )
    else:
        options = [f"{name!r}: {_lod_for(name, c)}" for name, c in suspects.items()]
        advice = (
            "Declare the laboratory's limit or flag with lod=. For these values: "
            f"lod={{{', '.join(options[:5])}}}."
        )
    yield (
        f"Many values are tied at a few low values of {shares}, as when a detection "
        "limit is filled in. Their adjusted values are then a function of the "
        f"confounder, which biases the estimates. {advice}"
    )


def _share_one_limit(curve: Curve, least: float) -> bool:
    """Tell fills for "<LOD" and "<LOQ" from those of batches with their own limits.

    Both may lie under the `least` detected value. It is the limit of the highest fill
    in the first case, and of the lowest in the second.
    """
    if len(curve.filled) < 2 or curve.filled[-1] > least:
        return False
    if curve.additive:
        return True
    ends = np.array([curve.filled[0], curve.filled[-1]])
    of_lowest, of_highest = np.abs(np.log(ends[:, None] / least / _FILLS)).min(axis=1)
    return bool(of_lowest > min(of_highest, 0.1))


def _lod_for(name: str, curve: Curve) -> str:
    """Write the limit or the `LimitFlag` that censors a variable's filled values."""
    column = name if name.isidentifier() else f"`{name}`"
    if not curve.filled:  # the share is known, and the values are not
        return "..."
    flag = f"{column}.isin({list(curve.filled)})"
    ratio, option = curve.filled_ratio, ""
    if _share_one_limit(curve, least := curve.filled[0] / ratio):
        return f"{least:.4g}"
    if curve.additive:
        gap = curve.filled[0] / ratio - curve.filled[0]
        option = f", limit={f'{column} + {gap:.4g}'!r}"
    elif ratio < 0.4:
        option = f", filled={ratio:.3g}"
    elif not 0.58 < ratio < 0.85:
        option = ", filled=0.5" if ratio < 0.7 else ", filled=1"
    return f"car.LimitFlag({flag!r}{option})"


def _misstated_limit(
    name: str, reached: float, least: float, greatest: float, additive: bool
) -> CARWarning:
    """Say that the detected values stop short of the limit, and what to write."""

    def rounded(limit: float) -> str:
        return np.format_float_positional(
            limit, 5 if additive else 3, fractional=False, trim="-"
        )

    better, low, high = map(rounded, (reached, least, greatest))
    found = (
        f"The detected values of {name!r} do not run down to its stated limit "
        f"({low if low == high else f'{low} to {high}'})"
    )
    if np.isnan(reached):
        return DetectionLimitWarning(
            f"{found} as the number of undetected ones suggests, and no higher limit "
            "explains that. The analyte may be absent from some samples, so a log's "
            f"slope depends on where their values are put. {_PREFER_GROUPS}"
        )
    advice = (
        f"write lod={{{name!r}: {better}}}"
        if greatest <= float(better) * 1.005
        else "raise the lower limits to it. For a "
        f"column named limit, write lod={{{name!r}: 'limit.clip(lower={better})'}}"
    )
    return DetectionLimitWarning(
        f"{found}: too few lie under {better}. "
        "The undetected ones are then put too low, which can flatten a slope badly. "
        "The laboratory may report only from a quantitation limit, or its limit may "
        "vary, or flagged rows may hold readings and need limit=. To censor all that "
        f"is under {better}, {advice}. If undetected rows are blank, fill them with "
        "'ND' first."
    )


def _limit_cautions(curves: Mapping[str, Curve]) -> Iterator[CARWarning]:
    """Say where the undetected values rest on too little."""
    models = {name: c.errors for name, c in curves.items() if c.errors is not None}
    for name, model in models.items():
        if model.misstated:
            yield _misstated_limit(name, *model.misstated, curves[name].additive)
    # A limit that is too low explains a long tail and a poor fit.
    sound = {name: model for name, model in models.items() if not model.misstated}
    if mostly := [
        f"{name} ({model.undetected:.0%})"
        for name, model in models.items()
        if model.undetected > _MOSTLY_UNDETECTED
    ]:
        yield DetectionLimitWarning(
            f"Most values are under the detection limit in {', '.join(mostly)}, so the "
            "estimates rest more on the assumed distribution than on the data. Report "
            f"the share. {_PREFER_GROUPS}"
        )
    if misfit := [n for n, m in sound.items() if m.misfit * m.undetected > _MISFIT]:
        yield DetectionLimitWarning(
            "The assumed distribution does not fit the detected values of "
            f"{some(misfit)}, so it may misplace the undetected ones. See "
            "plot_diagnostics(). If there are two kinds of people, such as smokers and "
            "others, add what tells them apart to the covariates."
        )
    if bounded := [n for n, m in sound.items() if m.bounded > _OFTEN_BOUNDED]:
        yield DetectionLimitWarning(
            f"The fitted tail of {some(bounded)} is so long that it was cut short, so "
            "a log's slope depends on where. The limit may be stated too low, or some "
            f"people may have no exposure at all. Check lod=. {_PREFER_GROUPS}"
        )
    if levels := [name for name, model in models.items() if model.undetected_level]:
        yield DetectionLimitWarning(
            f"{some(levels)} is never detected in some level of the calibration's "
            "covariates, so its values there are a guess, and so is that level's "
            "coefficient. Pool the level with another."
        )
