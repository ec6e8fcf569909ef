"""Terms that are probably not what the user meant."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ..._messages import some
from ...exceptions import CalibrationWarning, CARWarning
from ._findings import Fitted


def input_cautions(fitted: Fitted) -> Iterable[CARWarning]:
    """Repeat what was found while the user's table was read."""
    return fitted.rows.spec.input_cautions


def constant_covariates(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against a categorical covariate that has one level."""
    design, distorted = fitted.rows.schema.design, fitted.rows.spec.distorted
    return design.constant_factors(set(design.levels) - set(distorted))


def doubtful_levels(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against an exposure's term of one level, and levels that look wrong."""
    design = fitted.rows.schema.design
    yield from design.constant_factors(fitted.rows.spec.distorted)
    yield from design.doubtful_levels()


def mixed_roles(fitted: Fitted) -> Iterator[CARWarning]:
    """Caution against the response in ``given``, and a term that corrects twice."""
    spec = fitted.rows.spec
    given = {name for f in spec.calibration.factors.values() for name in f.variables}
    if spec.kind.has_intercept and set(spec.response.variables) <= given:
        yield CalibrationWarning(
            f"given= holds the response {spec.response.name!r}. If that depends on "
            "the confounder, the curves are then biased. Leave it out of given=."
        )
    for factor in (spec.response, *spec.factors.values()):
        read = set(factor.variables)
        distorted = sorted(read & set(spec.calibration.distorted))
        confounders = sorted(read & spec.calibration.confounding)
        if distorted and confounders:
            yield CalibrationWarning(
                f"{factor.name!r} combines {some(distorted)}, which is adjusted "
                f"already, with the confounder {some(confounders)}. Dividing again "
                "puts a distortion back in: leave the confounder out of the term, "
                "and see compare_corrections() for the ratio. For an interaction, "
                "join two terms with ':'."
            )
