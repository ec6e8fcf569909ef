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
from ..curves._curve import Curve, Indicators
from ..inputs._schema import CalibrationSchema
from ._findings import Fitted

# The covariates' squared correlation with the confounder that is warned of.
_NEARLY_DETERMINED = 0.9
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
        not fitted.rows.spec.kind.models_clusters and fitted.cov_type != "CR2",
    )


def calibration_warnings(
    schema: CalibrationSchema, fitted_curves: Sequence[Curve], clustered: bool = True
) -> Iterator[CARWarning]:
    """Yield the reasons to distrust a calibration, whose errors may be `clustered`."""
    curves = dict(zip(schema.distorted, fitted_curves))
    yield from schema.cautions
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
        v = int(np.argmin([curve.lack_of_fit for curve in fitted_curves]))
        worst = fitted_curves[v]
        batches = [
            f" If {axis.name!r} numbers batches, name it as "
            f"{f'C({as_code(axis.name)})'!r}."
            for c, basis in zip(schema.own_confounders(v), worst.bases)
            if schema.confounders[c].bare
            and _may_number_batches(axis := schema.axes[c], basis)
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


def _misstated_limit(
    name: str, reached: float, least: float, greatest: float
) -> CARWarning:
    """Say that the detected values stop short of the limit, and reach only so far."""
    low, high = (f"{limit:.3g}" for limit in (least, greatest))
    cause = f"Too few lie under {reached:.4g}, so check the limit."
    if np.isnan(reached):
        cause = "No higher limit explains that, so it may be absent from some samples."
    return DetectionLimitWarning(
        f"The detected values of {name!r} do not run down to its limit "
        f"({low if low == high else f'{low} to {high}'}) as the number of undetected "
        f"ones suggests. {cause} A log's slope then depends on where the undetected "
        f"values are put. {_PREFER_GROUPS}"
    )


def _limit_cautions(curves: Mapping[str, Curve]) -> Iterator[CARWarning]:
    """Say where the undetected values rest on too little."""
    models = {name: c.errors for name, c in curves.items() if c.errors is not None}
    for name, model in models.items():
        if model.misstated:
            yield _misstated_limit(name, *model.misstated)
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
