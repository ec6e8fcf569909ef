"""The kinds of outcome model. Other code asks a kind, and never infers it."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._messages import event_choices, n_rows, some
from ...core._covariance import SamplingUnits
from ...core._types import Array
from ...exceptions import DataWarning, InferenceWarning
from ...inputs._groupings import distinct_codes, first_rows
from ...inputs._options import two_step_cov_type
from ...inputs.formulas._probes import Reaction
from ._cox import Cox
from ._cox_floor import Checked, checked_covariance
from ._family import Family
from ._glm import GLM
from ._matched_logit import ConditionalLogit
from ._risk_sets import RiskSets
from ._solver import Outcome
from ._units import SMALL_STRATUM, Strata, units_of_sets

# Times at risk that differ over a million-fold were never logged.
_WIDEST_OFFSET = 14


class OutcomeRows(NamedTuple):
    """What an outcome model is fitted to. The arrays but `exog` are (rows,)."""

    names: Sequence[str]
    exog: Array  # (columns, rows)
    endog: Array
    weights: Array  # 0 in the rows that are left out
    extras: Mapping[str, Array]  # the offset, status, entry, strata or groups
    people: Array | None = None  # if they have several rows
    variables: Sequence[set[str]] = ()  # those that each column reads
    censored: Array | None = None  # the rows whose response is undetected, if any


class CovarianceChoice(NamedTuple):
    """The covariance that a fit and all its refits take."""

    cov_type: str
    # Whether it is the textbook's, with no allowance for small strata, rare levels, or
    # the correlation in large clusters.
    as_named: bool


class CensoredResponse(NamedTuple):
    """A response that reads a variable with undetected values."""

    name: str
    variables: list[str]  # the distorted ones that it reads
    reaction: Reaction  # to the distortion of the first of them
    is_averaged: bool  # over a person's samples


class Solved(NamedTuple):
    """An outcome model that is fitted, and awaits its covariance."""

    rows: OutcomeRows
    outcome: Any  # the kind's own `Outcome`
    sampling: SamplingUnits | None
    choice: CovarianceChoice


class OutcomeKind(ABC):
    """A kind of outcome model, which is saved as its dataclass's fields.

    The defaults suit a model with a baseline in place of an intercept, as Cox's has.
    """

    name: str  # for a summary
    full_name: str  # which tells it from every other model
    ratio_name: str | None  # what the exponential of a coefficient is, if a ratio
    family: Any = None  # statsmodels' own, if the model predicts a mean
    has_intercept = False  # whether the design may hold a constant
    # Whether residuals are the response less its mean, and not martingale residuals.
    predicts_mean = False
    is_least_squares = False  # whether the linear predictor is the response's mean
    baseline_role: str | None = None  # the argument whose groups each have a baseline
    is_binary = False  # whether the response is at most 1
    is_linear = False  # whether coefficients are differences in the response
    # What the response is, if that is something which no distortion multiplies.
    undistortable: str | None = "a survival time or a case's indicator"
    event_role = "response"  # the argument that says who had the event
    has_leverages = False  # whether a covariance may allow for them, as HC3 does
    leave_one_out = "HC0"  # the covariance whose influence is nearest to that
    takes_rows_as_times = False  # whether a person's rows may be parts of follow-up
    # Whether the model allows for the rows of a group being alike. Its groups are then
    # the clusters, and unless ``repeated`` names others, the people.
    models_clusters = False
    # Whether an undetected response enters the likelihood at its limit, and not as the
    # mean of its points.
    has_censored_likelihood = False
    # Whether a Newton step on the rows' residuals approximates a refit with one more
    # covariate.
    has_newton_shortcut = True

    @abstractmethod
    def fit(self, rows: OutcomeRows, start: Array | None = None) -> Outcome:
        """Fit the model. The params `start` only shorten the search."""

    @abstractmethod
    def check_response(self, endog: Array, name: str, roles: Collection[str]) -> None:
        """Refuse a response that the model cannot have, given its other `roles`."""

    @abstractmethod
    def header(self, events: int) -> list[tuple[str, str]]:
        """Return the labels and values that describe the model in a summary."""

    @abstractmethod
    def scale_name(self, response: str) -> str:
        """Name the scale of the linear predictor."""

    def check_weights(self, weighted: bool) -> None:
        """Refuse weights or a survey, if the model cannot take them."""
        return None

    def check_censored_response(
        self, response: CensoredResponse, extras: Mapping[str, str]
    ) -> None:
        """Refuse a response whose undetected values the model cannot allow for.

        `extras` name the roles' columns.
        """
        return None

    def random_effect_names(self, extras: Mapping[str, str]) -> list[str]:
        """Name the model's random effects, if it has any."""
        return []

    def events(self, endog: Array, extras: Mapping[str, Array]) -> Array | None:
        """Return each row's events, if the outcome is a time, binary or a count."""
        return endog

    def baselines(self, extras: Mapping[str, Array]) -> Array | None:
        """Number each row's baseline stratum or matched set, if the model has those."""
        return extras.get(self.baseline_role or "")

    def calibration_notes(
        self, extras: Mapping[str, str], given: Sequence[str]
    ) -> Iterator[str]:
        """Yield advice on what `given` may lack. `extras` name the roles' columns."""
        return iter(())

    def resampling_error(self, sampling: SamplingUnits | None) -> str | None:
        """Say why a fit with these units cannot be bootstrapped, if it cannot."""
        return None

    def cov_type(
        self, asked: str | None, has_survey: bool, weighted: bool, repeated: bool
    ) -> str:
        """Check the covariance that was asked for, or choose the default."""
        return two_step_cov_type(asked, has_survey, self.has_leverages, repeated)

    def units(self, solved: Solved) -> tuple[SamplingUnits | None, tuple[str, ...]]:
        """Return the units to sum the influence in, and notes on them."""
        return solved.sampling, ()

    def checked(self, solved: Solved, cov: Array) -> Checked:
        """Return the covariance, mended if need be, with the model's own findings."""
        return Checked(cov)


@dataclass
class GLMKind(OutcomeKind):
    """A generalized linear model."""

    described: Family

    has_intercept = predicts_mean = has_leverages = True
    leave_one_out = "HC3"

    def __post_init__(self) -> None:
        family = self.described
        special = {("Gaussian", "Identity"): "OLS", ("Binomial", "Logit"): "Logit"}
        self.name = special.get((family.name, family.link), "GLM")
        powers = "".join(f" {value:g}" for value in family.link_arguments.values())
        self.full_name = f"{family.name}, {family.link}{powers}"
        self.is_least_squares = self.name == "OLS"
        self.is_binary = family.name == "Binomial"
        self.is_linear = family.link == "Identity"

    # These need the family itself, which a loaded fit may be unable to import.
    @property
    def family(self) -> Any:
        return self.described.made

    @property
    def ratio_name(self) -> str | None:  # type: ignore[override]
        return self.described.ratio_name

    @property
    def undistortable(self) -> str | None:  # type: ignore[override]
        if self.described.is_discrete:
            return f"binary or a count, for the {self.described.name} family"
        return None

    def fit(self, rows: OutcomeRows, start: Array | None = None) -> Outcome:
        return GLM(self.family, rows.extras.get("offset"), *rows[:4], start=start)

    def check_response(self, endog: Array, name: str, roles: Collection[str]) -> None:
        self.described.check_response(endog, name)
        if np.ptp(endog) == 0 and not {"offset", "exposure"} & set(roles):
            advice = f' If a blank means "no", fill it in, as in {name}.fillna(0).'
            raise ValueError(
                f"The response {name!r} is constant: it is {endog[0]:g} in every row "
                f"used.{advice if endog[0] == 1 else ''}"
            )

    def header(self, events: int) -> list[tuple[str, str]]:
        return [("Family:", self.described.name), ("Link:", self.described.link)]

    def scale_name(self, response: str) -> str:
        return f"{self.described.link} of {response}"

    def events(self, endog: Array, extras: Mapping[str, Array]) -> Array | None:
        counted = self.described.is_discrete or np.isin(endog, (0, 1)).all()
        return endog if counted else None

    def checked(self, solved: Solved, cov: Array) -> Checked:
        rows = solved.rows
        if "offset" not in rows.extras or self.described.link != "Log":
            return Checked(cov)
        low, high = np.quantile(rows.extras["offset"][rows.weights > 0], [0.01, 0.99])
        if high - low <= _WIDEST_OFFSET:
            return Checked(cov)
        warning = DataWarning(
            f"The offset runs from about {low:.3g} to {high:.3g} and is added to the "
            "log of the mean, so it makes means differ over a million-fold. If it is "
            "a time at risk or a population, pass it as exposure=, which takes its log."
        )
        return Checked(cov, (warning,))


@dataclass
class CoxKind(OutcomeKind):
    """Cox's proportional hazards model."""

    ties: str

    name = full_name = "Cox"
    ratio_name = "Hazard ratio"
    event_role = "status"
    takes_rows_as_times = True
    baseline_role = "strata"

    def fit(self, rows: OutcomeRows, start: Array | None = None) -> Outcome:
        sets = RiskSets(
            rows.endog,
            self.events(rows.endog, rows.extras),
            rows.extras.get("entry"),
            rows.extras.get("strata"),
            efron=self.ties == "efron",
        )
        return Cox(sets, *rows[:4])

    def check_response(self, endog: Array, name: str, roles: Collection[str]) -> None:
        check_times(endog, f"The time {name!r}")

    def header(self, events: int) -> list[tuple[str, str]]:
        return [("Ties:", self.ties), ("No. Events:", str(events))]

    def scale_name(self, response: str) -> str:
        return "Log hazard"

    def events(self, endog: Array, extras: Mapping[str, Array]) -> Array:
        return extras.get("status", np.ones(len(endog)))

    def calibration_notes(
        self, extras: Mapping[str, str], given: Sequence[str]
    ) -> Iterator[str]:
        strata = (name for role, name in extras.items() if role.startswith("strata"))
        if not all(re.search(rf"\b{re.escape(n)}\b", " ".join(given)) for n in strata):
            yield (
                "The baseline strata are not among the calibration's covariates. If "
                "they drive both the exposure and the confounder, add them with given=."
            )

    def _strata(self, rows: OutcomeRows, outcome: Outcome) -> Strata | None:
        """Describe the baseline strata, if there are any."""
        if (codes := rows.extras.get("strata")) is None:
            return None
        used = rows.weights > 0
        counts = used.astype(float)
        if rows.people is not None:
            stays = distinct_codes(rows.people, [codes, used])
            counts *= np.isin(np.arange(len(used)), first_rows(stays))
        status = self.events(rows.endog, rows.extras) > 0
        risk = outcome.params @ rows.exog
        return Strata(codes, status, rows.endog, risk, used, counts)

    def units(self, solved: Solved) -> tuple[SamplingUnits | None, tuple[str, ...]]:
        rows, outcome, sampling, choice = solved
        if choice.as_named or (strata := self._strata(rows, outcome)) is None:
            return sampling, ()
        if (units := strata.kept_whole(sampling)) is sampling:
            return sampling, ()
        where = "one cluster" if sampling is None else "part of its first event's unit"
        note = (
            f"Each stratum of {SMALL_STRATUM} people or fewer counts as {where}, since "
            "its rows' residuals are not independent."
        )
        return units, (note,)

    def checked(self, solved: Solved, cov: Array) -> Checked:
        rows, outcome, sampling, choice = solved
        strata = self._strata(rows, outcome)
        split = strata is not None and strata.are_split_by(sampling)
        return checked_covariance(
            outcome, cov, sampling, rows.variables, not choice.as_named, split
        )


@dataclass
class MatchedKind(OutcomeKind):
    """Conditional logistic regression, for matched sets."""

    name = "Cond. logit"
    full_name = "Conditional logit"
    ratio_name = "Odds ratio"
    is_binary = True
    baseline_role = "groups"

    def fit(self, rows: OutcomeRows, start: Array | None = None) -> Outcome:
        sets, used = rows.extras["groups"], rows.weights > 0
        means = np.bincount(sets, rows.weights) / np.bincount(sets, used).clip(1)
        if not np.allclose(rows.weights[used], means[sets[used]], rtol=1e-9):
            raise ValueError(
                "The weights vary within a matched set, and conditional logistic "
                "regression weights whole sets. Give each set one weight, or leave the "
                "weights out."
            )
        return ConditionalLogit(sets, *rows[:4])

    def check_response(self, endog: Array, name: str, roles: Collection[str]) -> None:
        if not np.isin(endog, (0, 1)).all():
            raise ValueError(
                f"The response {name!r} must be 1 for a case and 0 for a control, and "
                f"it has the values {some(np.unique(endog))}. "
                f"{event_choices(name, endog, 'I({})')}"
            )

    def header(self, events: int) -> list[tuple[str, str]]:
        return [("Likelihood:", "exact"), ("No. Cases:", str(events))]

    def scale_name(self, response: str) -> str:
        return "Log odds"

    def calibration_notes(
        self, extras: Mapping[str, str], given: Sequence[str]
    ) -> Iterator[str]:
        yield (
            "The calibration does not see the sets. Matching variables, such as "
            "age and sex, belong in given=."
        )

    def resampling_error(self, sampling: SamplingUnits | None) -> str | None:
        return None if sampling else "There are too few matched sets to resample them."

    def cov_type(
        self, asked: str | None, has_survey: bool, weighted: bool, repeated: bool
    ) -> str:
        if not (has_survey or weighted or repeated) and asked in (None, "nonrobust"):
            return "nonrobust"
        if asked == "HC1" and not repeated:
            raise ValueError("For a robust covariance of matched sets, choose 'HC0'.")
        return super().cov_type(asked, has_survey, weighted, repeated)

    def units(self, solved: Solved) -> tuple[SamplingUnits | None, tuple[str, ...]]:
        rows, outcome, sampling, choice = solved
        sets, used = rows.extras["groups"], rows.weights > 0
        note = _sets_note(sets[used], rows.endog[used])
        if choice.cov_type == "nonrobust" and outcome.has_few_sets:
            return None, (note,)
        risk = outcome.params @ rows.exog
        return units_of_sets(sets, rows.endog, used, risk, sampling), (note,)

    def checked(self, solved: Solved, cov: Array) -> Checked:
        if solved.choice.cov_type == "nonrobust" or not solved.outcome.has_few_sets:
            return Checked(cov)
        warning = InferenceWarning(
            "There are too few matched sets for robust standard errors, which may be "
            "much too small. With a few large sets, use car.logit with the set as a "
            "categorical term."
        )
        return Checked(cov, (warning,))


def _sets_note(sets: Array, cases: Array) -> str:
    """Count the sets that the outcome model uses, and those that it leaves out."""
    sets = np.unique(sets, return_inverse=True)[1]
    sizes, counts = np.bincount(sets), np.bincount(sets, cases)
    used = (counts > 0) & (counts < sizes)
    note = f"Matched sets: {used.sum()}."
    if several := np.count_nonzero(used & (counts > 1)):
        note += f" The {several} with several cases have the exact likelihood."
    if not used.all():
        note += (
            f" Left out of the outcome model: {(counts == 0).sum()} sets with no case "
            f"and {(counts == sizes).sum()} with no control, of {sizes[~used].sum()} "
            "rows in all, which still serve the calibration."
        )
    return note


def check_times(times: Array, label: str) -> None:
    """Refuse negative times."""
    if (times < 0).any():
        raise ValueError(
            f"{label} is negative in {n_rows((times < 0).sum())}. Times start at 0."
        )
