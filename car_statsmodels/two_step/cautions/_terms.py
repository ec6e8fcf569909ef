"""Terms that are probably not what the user meant, such as an undeclared analyte."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...exceptions import CalibrationWarning, CARWarning
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._ratios import move_oppositely
from ...inputs.tables._tally import few_values
from ...inputs.tables._text import MOST_CODES
from ..calibration._first_step import FirstStep
from ._findings import Fitted, Note


def input_cautions(fitted: Fitted) -> Iterable[CARWarning]:
    """Repeat what was found while the user's table was read."""
    return fitted.rows.spec.input_cautions


def constant_covariates(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against a categorical covariate that has one level."""
    design, distorted = fitted.rows.schema.design, fitted.rows.spec.distorted
    return design.constant_factors(set(design.levels) - set(distorted))


def absorbed_terms(fitted: Fitted) -> Iterator[Note]:
    """Name the terms that were left out because the strata or sets fix them."""
    spec, design = fitted.rows.spec, fitted.rows.schema.design
    if spec.kind.baselines(fitted.rows.extras) is None or spec.drop_cols:
        return
    fitted_terms = {frozenset(name.split(":")) for name in design.term_columns()}
    terms = (":".join(term) for term in spec.terms if term)
    if absent := [t for t in terms if frozenset(t.split(":")) not in fitted_terms]:
        yield Note(
            f"{some(absent)} is constant within each of the {spec.kind.baseline_role}, "
            "which adjust for it already, so it has no coefficient."
        )


def doubtful_levels(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against an exposure's term of one level, and levels that look wrong."""
    design = fitted.rows.schema.design
    yield from design.constant_factors(fitted.rows.spec.distorted)
    yield from design.doubtful_levels()


def response_in_given(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against the response in ``given``."""
    spec = fitted.rows.spec
    given = {name for f in spec.calibration.factors.values() for name in f.variables}
    if spec.kind.predicts_mean and set(spec.response.variables) <= given:
        yield CalibrationWarning(
            f"given= holds the response {spec.response.name!r}. If that depends on "
            "the confounder, the curves are then biased. Leave it out of given=."
        )


_MOST_ROWS = 3000  # enough to tell a correlation of 0.2 from none
# A log that rises by this much for each unit of the log distortion is distorted too.
# Urine analytes have about 1, and age and BMI under 0.1.
_ELASTICITY = 0.4
_MARKER = 0.1  # the least correlation with the curve, of another sample's confounder
_DECLARE = "name it in given=, with the other covariates, which ends this warning"


def undeclared_distortions(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against an amount that follows the confounder as a distorted one does."""
    rows = fitted.rows
    spec = rows.spec
    design = rows.schema.design
    columns = rows.columns
    steps = rows.steps
    if not steps:
        return
    calibration, stride = spec.calibration, -(-len(steps[0].values) // _MOST_ROWS)
    declared = {*calibration.distorted, *calibration.confounding}
    declared |= {name for f in calibration.factors.values() for name in f.variables}
    read = [name for f in design.factors.values() for name in f.variables]
    has_confounder = calibration.confounding & set(read)
    if not spec.kind.undistortable and not has_confounder:
        read += spec.response.variables
    candidates = {
        name: rows.step_one.in_samples(np.asarray(columns[name], float))[::stride]
        for name in read
        if name not in declared
        and isinstance(columns[name], pd.Series)
        and columns[name].dtype.kind in "if"
        and few_values(columns[name].to_numpy(), MOST_CODES) is None
    }
    if not candidates:
        return
    curves = (_crude_curve(step, stride) for step in steps)
    reference, curve, additive = max(curves, key=lambda fit: fit[0])
    responses = set(spec.response.variables)
    suspects = [
        name
        for name, x in candidates.items()
        if _follows(x, curve, reference, additive, may_be_log=name not in responses)
    ]
    if suspects:
        # A sample's own marker follows this confounder too, if it is not the same.
        logs = {n: _on_log_scale(x, additive)[0] for n, x in candidates.items()}
        markers = {n for n, x in logs.items() if correlation_of(x, curve) > _MARKER}
        markers |= calibration.confounding
        factors = [rows.schema.response, *design.factors.values()]
        suspects = [
            n for n in suspects if not _is_corrected(n, markers, factors, columns)
        ]
    for names, otherwise in (
        ([n for n in suspects if n not in responses], _DECLARE),
        ([n for n in suspects if n in responses], "add the confounder as a predictor"),
    ):
        if names:
            yield CalibrationWarning(
                f"{some(names)} follows the confounder about as a distorted variable "
                "does, but is not named in distorted=. If it was measured in the same "
                "sample, name it there: left out, it biases every coefficient. If it "
                f"is not distorted, {otherwise}."
            )


def _is_corrected(
    name: str, markers: set[str], factors: list[Factor], columns: Mapping[str, Any]
) -> bool:
    """Tell whether a variable is read only in ratios with one of the `markers`."""
    return all(
        any(
            move_oppositely(factor, columns, name, other)
            for other in markers.intersection(factor.variables) - {name}
        )
        for factor in factors
        if name in factor.variables
    )


def _crude_curve(step: FirstStep, stride: int) -> tuple[float, Array, bool]:
    """Fit a variable's log on its basis only, as a second analyte flattens a curve.

    Return their correlation, the fitted values, and whether the distortion adds.
    """
    values = _on_log_scale(step.values[::stride], step.curve.additive)[0]
    basis = step.functions.at(slice(None, None, stride)) - step.curve.means[:, None]
    curve = (
        np.linalg.lstsq(basis @ basis.T, basis @ (values - values.mean()), None)[0]
        @ basis
    )
    return correlation_of(values, curve), curve, step.curve.additive


def _on_log_scale(values: Array, additive: bool) -> tuple[Array, bool]:
    """Take the log of an amount, with zeros raised, and say whether it was taken."""
    if additive or values.min() < 0 or values.max() == 0:
        return values, False
    return np.log(np.maximum(values, values[values > 0].min())), True


def correlation_of(x: Array, y: Array) -> float:
    """Return the correlation of two columns, or 0 if one is constant."""
    x, y = x - x.mean(), y - y.mean()
    return float(x @ y / (np.linalg.norm(x) * np.linalg.norm(y) + 1e-300))


def _is_spread_evenly(values: Array) -> bool:
    """Tell whether the kurtosis is under 2, as for dates and no measured amount."""
    squares = (values - values.mean()) ** 2
    return bool(len(values) * (squares @ squares) < 2 * squares.sum() ** 2)


def _follows(
    values: Array, curve: Array, reference: float, additive: bool, may_be_log: bool
) -> bool:
    """Compare a variable's dependence on a curve with the `reference` correlation."""
    if np.isnan(values).any() or _is_spread_evenly(values):
        return False
    x, logged = _on_log_scale(values, additive)
    r = correlation_of(x, curve)
    # Nearly the curve itself is a stored function of the confounder.
    if reference < 0.2 or not max(0.2, 5 / len(x) ** 0.5) < r < 0.95:
        return False
    if logged and r * x.std() / curve.std() > _ELASTICITY and r > 0.35 * reference:
        return True
    # The column may be a log already, whose units say nothing.
    return may_be_log and r > max(0.4, 0.7 * reference)
