"""What a calibration and a two-step model know of their data without holding a row."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs._confounder import Axis
from ...inputs._schema import Schema
from ...inputs.formulas._design import Design
from ...inputs.formulas._factor import Factor
from ...inputs.tables._missing import Dropped
from ..limits._declared import Limit
from ..outcomes._kinds import OutcomeKind


@dataclass(frozen=True)
class CovariateCoding:
    """How to make the calibration's orthonormal covariates in new rows."""

    terms: tuple[tuple[str, ...], ...]
    factors: dict[str, Factor]
    levels: dict[str, tuple[Any, ...]]  # of the categorical factors
    centre: Array
    whitening: Array


@dataclass(frozen=True)
class CalibrationSchema:
    """What was calibrated, against what, and on how many rows."""

    distorted: dict[str, bool]  # each variable, and whether its distortion adds
    confounders: tuple[Factor, ...]
    axes: tuple[Axis, ...]
    given: tuple[str, ...]  # the covariates' terms
    nobs: int
    dropped: Dropped
    weights_name: str | None
    cautions: tuple[CARWarning, ...]
    limits: dict[str, Limit] = field(default_factory=dict)
    covariates: CovariateCoding | None = None  # kept if there are limits
    repeated: str | None = None  # the name of the people's id
    people: int = 0
    average: bool = False
    within: bool = False  # whether within=True was passed
    notes: tuple[str, ...] = ()  # on how the columns were read
    copies_note: str = ""  # what was done with rows that may copy a sample
    within_note: str = ""  # what the data chose, if within= was not passed
    # For each variable, the positions of its confounders, unless all have them all.
    own: tuple[tuple[int, ...], ...] = ()

    def own_confounders(self, variable: int) -> list[int]:
        """Return the positions of the confounders that distort one variable."""
        return list(self.own[variable] if self.own else range(len(self.axes)))

    def axes_of(self, variable: int) -> list[Axis]:
        """Return those confounders' axes, one for each basis of its curve."""
        return [self.axes[c] for c in self.own_confounders(variable)]

    def without_data(self) -> CalibrationSchema:
        """Drop whatever the expressions took from the caller that could hold rows."""
        coding = self.covariates
        if coding is not None:
            factors = {code: f.without_data() for code, f in coding.factors.items()}
            coding = replace(coding, factors=factors)
        return replace(
            self,
            confounders=tuple(f.without_data() for f in self.confounders),
            limits={name: limit.without_data() for name, limit in self.limits.items()},
            covariates=coding,
        )


@dataclass(frozen=True, kw_only=True)
class TwoStepSchema(Schema):
    """The outcome model's design and kind, and its calibration."""

    design: Design
    response: Factor
    calibration: CalibrationSchema
    kind: OutcomeKind
    extras: dict[str, str]  # the names of the offset, the status and so on
    events: int  # or cases
    constant_columns: Array | None
    # For each distorted variable that the response reads, a `Reaction`.
    reactions: dict[str, tuple[str, float]]

    @property
    def defaults_to_t(self) -> bool:
        return self.has_survey or self.calibration.repeated is not None

    @property
    def exog_names(self) -> list[str]:
        return [column.name for column in self.design.columns]

    @property
    def endog_name(self) -> str:
        return self.response.name

    @property
    def constant(self) -> Array | None:
        return self.constant_columns

    @property
    def ratio_name(self) -> str | None:
        """What the exponential of a coefficient is called, if it is a ratio."""
        return self.kind.ratio_name

    @property
    def distorted_columns(self) -> list[int]:
        """The design columns that read a distorted variable, or else all the slopes."""
        reads = self.design.variables_by_column()
        names = set(self.calibration.distorted)
        distorted = [c for c, read in enumerate(reads) if read & names]
        return distorted or [c for c, read in enumerate(reads) if read] or [0]

    def without_data(self) -> TwoStepSchema:
        """Drop whatever the expressions took from the caller that could hold rows."""
        return replace(
            self,
            design=self.design.without_data(),
            response=self.response.without_data(),
            calibration=self.calibration.without_data(),
        )
