"""What the rest of the package needs to know of a linear mixed model."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from statsmodels.genmod import families

from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...exceptions import InferenceWarning
from ...inputs._groupings import unlike_first
from ...inputs.formulas._names import as_code
from ...inputs.tables._tally import few_values
from ._cox_floor import Checked
from ._kinds import CensoredResponse, OutcomeKind, OutcomeRows, Solved
from ._mixed import LinearMixed
from ._mixed_censored import CensoredMixed
from ._mixed_nested import NestedMixed
from ._solver import Outcome

_CLUSTERED = "car.ols(..., repeated=...), which clusters the errors"


def _group_names(extras: Mapping[str, str]) -> list[str]:
    """Name the columns whose combinations are the groups."""
    return [name for role, name in extras.items() if role.startswith("groups")]


@dataclass
class MixedKind(OutcomeKind):
    """A linear mixed model. Its extras are the groups, any centres, and any slopes."""

    has_censored_likelihood: bool = True  # or else an undetected response is completed

    name, full_name = "MixedLM", "Linear mixed"
    ratio_name = undistortable = None
    family = families.Gaussian()
    has_intercept = predicts_mean = is_least_squares = is_linear = True
    models_clusters = True
    has_newton_shortcut = False
    leave_one_out = "cluster"

    def fit(self, rows: OutcomeRows, start: Array | None = None) -> Outcome:
        groups = rows.extras["groups"]
        slopes = (x for role, x in rows.extras.items() if role.startswith("slope"))
        random = np.array([np.ones(len(groups)), *slopes])
        censored = rows.censored if self.has_censored_likelihood else None
        if censored is not None and censored[rows.weights > 0].any():
            return CensoredMixed(groups, random, censored, *rows[:4])
        if "centres" in rows.extras:
            return NestedMixed(rows.extras["centres"], groups, random, *rows[:4])
        return LinearMixed(groups, random, *rows[:4])

    def check_response(self, endog: Array, name: str, roles: Collection[str]) -> None:
        if len(few_values(endog, 2) or ()) == 2:
            raise ValueError(
                f"The response {name!r} has two values, and this model is for a "
                "continuous one. Use car.logit(..., repeated=...) with your groups."
            )

    def check_weights(self, weighted: bool) -> None:
        if weighted:
            raise ValueError(
                f"A mixed model takes no weights or survey. Use {_CLUSTERED}."
            )

    def check_censored_response(
        self, response: CensoredResponse, extras: Mapping[str, str]
    ) -> None:
        if "centres" in extras:
            people = ":".join(map(as_code, _group_names(extras)))
            raise ValueError(
                "A response with undetected values cannot have nested groups. Give "
                f"each person a random intercept, with groups={people!r}, and cluster "
                "the errors by centre, with fit(cov_type='CR2', cov_kwds={'groups': "
                f"{extras['centres']!r}}})."
            )
        if "slope 2" in extras:
            raise ValueError(
                "A response with undetected values can have one random slope, and no "
                "more. Keep the one that varies most between the groups, such as time."
            )
        kind, amount = response.reaction
        is_one_sample = len(response.variables) == 1 and not response.is_averaged
        if not is_one_sample or kind != "shift" or amount <= 0:
            raise ValueError(
                "With undetected values, a mixed model's response must be the log of "
                f"one sample's analyte, and it is {response.name!r}"
                f"{', averaged' * response.is_averaged}. The model takes it as normal "
                "under the limit, which on another scale biases every estimate. Write "
                f"np.log({as_code(response.variables[0])}), or keep this response and "
                f"use {_CLUSTERED}."
            )

    def random_effect_names(self, extras: Mapping[str, str]) -> list[str]:
        slopes = (name for role, name in extras.items() if role.startswith("slope"))
        groups = _group_names(extras)
        if "centres" in extras:
            return [groups[0], ":".join(groups[1:]), *slopes]
        return [groups[0], *slopes]

    def header(self, events: int) -> list[tuple[str, str]]:
        return [("Likelihood:", "REML")]

    def scale_name(self, response: str) -> str:
        return response

    def events(self, endog: Array, extras: Mapping[str, Array]) -> None:
        return None

    def cov_type(
        self, asked: str | None, has_survey: bool, weighted: bool, repeated: bool
    ) -> str:
        if asked not in (None, "CR2", "nonrobust", "cluster"):
            raise ValueError(
                f"A mixed model has no cov_type={asked!r}. Leave it out for robust "
                "errors, or choose 'nonrobust' for the model's own covariance."
            )
        return asked or "CR2"

    def units(self, solved: Solved) -> tuple[SamplingUnits | None, tuple[str, ...]]:
        # A row's score has a meaning only in the sum over its group.
        if solved.sampling is not None and solved.sampling.second is not None:
            raise ValueError(
                f"A mixed model takes no two-way clusters. Use {_CLUSTERED}, or put "
                "the second grouping in the formula."
            )
        outer = solved.rows.extras.get("centres", solved.rows.extras["groups"])
        unit = outer if solved.sampling is None else solved.sampling.unit
        if unit is not None and unlike_first(outer, unit).any():
            raise ValueError(
                "A mixed model's clusters must hold whole groups, or whole centres if "
                "it has those. Leave cov_kwds out."
            )
        return solved.sampling, ()

    def checked(self, solved: Solved, cov: Array) -> Checked:
        people = solved.rows.people
        if people is None or solved.choice.cov_type != "nonrobust":
            return Checked(cov)
        if not solved.outcome.groups.max() < people.max() < len(people) - 1:
            return Checked(cov)
        warning = InferenceWarning(
            "People have several rows within the groups, and the model takes those "
            "rows as no more alike than any two of a group. Leave cov_type out, which "
            "allows for that, or nest them, as in groups=['site', 'id']."
        )
        return Checked(cov, (warning,))
