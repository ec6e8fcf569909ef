"""A model's step 1: where each of its adjusted variables comes from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...core._types import Array
from ...inputs.formulas._design import Design
from ..calibration._completion import apply_curves, completed_response
from ..calibration._first_step import FirstStep
from ..calibration._repeats import SampleRows, Step, adjusted_in_rows, step_in_rows
from ..curves._curve import Curve
from ..curves._rows import CalibrationData
from ..inputs._spec import ModelSpec
from ..limits._undetected import Adjusted


@dataclass(frozen=True)
class StepOne:
    """The adjusted variables by name, with the steps that estimated them."""

    calibrated: dict[str, FirstStep]  # on the samples
    row_map: SampleRows | None
    # Values on the samples that have no error, such as ratios to the confounder.
    known: dict[str, Adjusted] = field(default_factory=dict)
    # Variables made from a regression's residuals, in the outcome's rows.
    regressed: dict[str, Step] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        spec: ModelSpec,
        calibration: CalibrationData,
        curves: Sequence[Curve],
        row_map: SampleRows | None,
    ) -> StepOne:
        """Divide the curves out, and give undetected values their points.

        Each censored predictor is conditioned on the other predictors, but never on the
        response, which would put the response's error in the design. A model that
        averages or compares a person's samples conditions on those too, and one that
        compares the members of a set conditions on the other members.
        """
        repeated = spec.calibration.repeated
        people = calibration.people if repeated and repeated.average else None
        if people is None or people.max() + 1 == len(people):
            people = calibration.sets
        if spec.kind.models_clusters and people is None and calibration.units:
            has_repeats = any(curve.repeats for curve in curves)
            people = calibration.people if has_repeats else calibration.units.unit
        steps = apply_curves(calibration, curves, spec.distorted_predictors, people)
        return cls(dict(zip(spec.calibration.distorted, steps)), row_map)

    @property
    def curves(self) -> tuple[Curve, ...]:
        return tuple(step.curve for step in self.calibrated.values())

    @cached_property
    def estimated(self) -> dict[str, Step]:
        """The steps that add to the covariance, mapped to the outcome's rows."""
        steps = self.calibrated.items()
        return {n: step_in_rows(s, self.row_map) for n, s in steps} | self.regressed

    @cached_property
    def adjusted(self) -> dict[str, Adjusted]:
        """Every variable's values in the outcome's rows."""
        known = {
            name: adjusted_in_rows(x, self.row_map) for name, x in self.known.items()
        }
        return known | {name: step.adjusted for name, step in self.estimated.items()}

    def on_samples(self, name: str) -> Adjusted:
        """Return a variable's adjusted values, one a sample."""
        return (
            self.known[name] if name in self.known else self.calibrated[name].adjusted
        )

    def in_samples(self, by_row: Array) -> Array:
        """Take values, (..., rows), from the outcome's rows to the samples."""
        return (
            by_row if self.row_map is None else by_row[..., self.row_map.row_of_sample]
        )

    def with_response_points(
        self,
        spec: ModelSpec,
        design: Design,
        exog: Array,
        subgroup: Array | None = None,
    ) -> StepOne:
        """Recompute a censored response's points, conditional on the design.

        In that regression, the rows of a `subgroup` have slopes of their own.
        """
        names = list(spec.calibration.distorted)
        predictors = [names[v] for v in spec.distorted_predictors]
        responses = {
            name: step
            for name, step in self.calibrated.items()
            if name not in predictors and step.undetected is not None
        }
        if not responses:
            return self
        if spec.kind.has_censored_likelihood:
            limited = {name: step.at_limits() for name, step in responses.items()}
            return replace(self, calibrated=self.calibrated | limited)
        informative = [
            self.in_samples(x)
            for x, read in zip(exog, design.variables_by_column())
            if read and not read & spec.calibration.confounding
        ]
        amounts = (self.calibrated[name].adjusted for name in predictors)
        informative += [
            x.linear() for x in amounts if not x.additive and x.extent[0] > 0
        ]
        if spec.kind.models_clusters and informative:
            # A mixed model tells a term's effect within groups from that between them.
            data = next(iter(responses.values())).data
            informative += list(data.person_means(np.array(informative)))
        if subgroup is not None:
            informative += [self.in_samples(subgroup) * x for x in (1.0, *informative)]
        completed = {
            name: completed_response(step, informative)
            for name, step in responses.items()
        }
        return replace(self, calibrated=self.calibrated | completed)
