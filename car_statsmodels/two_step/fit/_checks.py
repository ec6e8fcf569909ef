"""The one list of checks, which every route to a fit runs."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from ...exceptions import CARWarning
from ..cautions._approximation import strong_undetected_effects
from ..cautions._curves import doubtful_calibration
from ..cautions._findings import Check, Fitted, Note
from ..cautions._split_rows import rows_counted_twice
from ..cautions._terms import (
    constant_covariates,
    doubtful_levels,
    input_cautions,
    mixed_roles,
)
from ..cautions._unconditioned import unconditioned_covariates, unconditioned_strata
from ..cautions._undeclared import undeclared_distortions
from ._sensitivity import confounded_findings

CHECKS: tuple[Check, ...] = (
    constant_covariates,
    doubtful_levels,
    input_cautions,
    mixed_roles,
    undeclared_distortions,
    unconditioned_covariates,
    unconditioned_strata,
    rows_counted_twice,
    strong_undetected_effects,
    doubtful_calibration,
    confounded_findings,
)


def checked(fitted: Fitted, skip: Collection[Check] = ()) -> Fitted:
    """Run the checks, and add their warnings and notes to the fit."""
    found = [item for check in CHECKS if check not in skip for item in check(fitted)]
    fit = replace(
        fitted.fit,
        cautions=(
            *(x for x in found if isinstance(x, CARWarning)),
            *fitted.fit.cautions,
        ),
        notes=(*fitted.fit.notes, *(str(x) for x in found if isinstance(x, Note))),
    )
    return replace(fitted, fit=fit)
