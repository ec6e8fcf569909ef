"""The choice of each variable's basis, and its curve. Many variables share the work.

A variable W is regressed on the covariates Z and the basis functions B(U) of its
confounders. The coefficients a of B give its curve. The regression is least squares of
``log W``, or of W if the distortion adds. With zeros or negative values it is a gamma
quasi-likelihood of ``|W|``, and with undetected values a censored likelihood.

For one size of basis, each numeric confounder takes its usual scale unless the other
fits clearly better. The size doubles while a finer basis shows a lack of fit. Variables
that least squares fits on the same rows share one pass of cross-products.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...core._basis import LACK_OF_FIT, LARGEST_AUTOMATIC, check_size, starting_size
from ...core._rows import short_chunks
from ...core._types import Array, FitError
from ..curves._candidates import (
    Candidates,
    Choice,
    CrossProducts,
    check_width,
    design_effect,
    lack_of_fit,
    may_not_fit,
    residuals_of,
    sign_test,
)
from ..curves._curve import ADDITIVE, LOG, MAGNITUDE, Bases, Curve
from ..curves._error_model import ErrorModel
from ..curves._regression import (
    DivergenceError,
    Regression,
    invert_gram,
    with_person_means,
)
from ..curves._rows import CalibrationData
from ..limits._censored import across_people, checked_errors, regression_of


def estimate_curves(
    data: CalibrationData,
    variables: Iterable[tuple[str, bool]],
    spline_df: int | None = None,
) -> tuple[Curve, ...]:
    """Estimate each variable's curve, on the rows that have the variable.

    `variables` gives each one's name, and whether its distortion adds. A curve is the
    same whichever other variables are calibrated with it.
    """
    if spline_df is not None and data.values and all(data.categorical):
        raise ValueError(
            "spline_df does not apply to a categorical confounder, which has one "
            "factor a category."
        )
    named, curves = list(variables), dict[int, Curve]()
    names = [name for name, _ in named]
    for kind, group in groups_sharing_work(data, [adds for _, adds in named]):
        rows = data.of_variables(group)
        if rows.within:
            _check_within(rows, names[group[0]])
        curves |= zip(group, _grown_curves(rows, kind, names[group[0]], spline_df))
    return tuple(curves[v] for v in range(len(names)))


def groups_sharing_work(
    data: CalibrationData, additive: list[bool]
) -> Iterator[tuple[str, list[int]]]:
    """Group the variables that least squares fits alike, on the same rows and bases."""
    groups: dict[tuple[str, bytes | int, tuple[int, ...]], list[int]] = {}
    for v, (values, adds) in enumerate(zip(data.values, additive)):
        kind = ADDITIVE if adds else LOG if np.nanmin(values) > 0 else MAGNITUDE
        apart = _is_fitted_alone(data, v, kind)
        rows = v if apart else np.packbits(data.present(v)).tobytes()
        groups.setdefault((kind, rows, data.own_confounders(v)), []).append(v)
    return ((kind, group) for (kind, *_), group in groups.items())


def _is_fitted_alone(data: CalibrationData, variable: int, kind: str) -> bool:
    """Tell whether a curve needs more than the cross-products that variables share."""
    is_special = data.is_censored(variable) or data.is_partly_within(variable)
    return kind == MAGNITUDE or is_special


def _check_within(data: CalibrationData, name: str) -> None:
    """Refuse samples that are too few for differences within people."""
    if data.df <= len(data.covariates) + 3:
        raise FitError(
            f"within=True needs at least {len(data.covariates) + 3} samples of "
            f"{name!r} "
            f"beyond each person's first, and there are {data.df - 1}."
        )


def _grown_curves(
    data: CalibrationData, kind: str, name: str, spline_df: int | None
) -> list[Curve]:
    """Fit curves to complete rows, doubling an automatic basis until it fits."""
    ordered = sorted_confounders(data, name)
    largest = largest_size(data, ordered, name)
    size = spline_df or min(starting_size(data.df), largest)
    if not 1 <= size <= largest:
        raise FitError(
            f"Too few rows: {np.count_nonzero(~data.censored(0))} values cannot carry "
            f"the distortion of {name!r} with spline_df={max(size, 1)} and "
            f"{len(data.covariates) - 1} covariates."
        )
    check_size(size)
    most = size if spline_df else min(LARGEST_AUTOMATIC, largest // 2)
    straight = kind == ADDITIVE and spline_df == 1
    pending, curves = list(range(len(data.values))), dict[int, Curve]()
    while pending:
        rows = data.of_variables(pending)
        candidates = partial(_candidates, rows, ordered, size, straight)
        try:
            curves |= zip(pending, _CurvesOfOneSize(rows, candidates, kind).curves())
        except DivergenceError as error:
            if spline_df or size == 1:
                raise FitError(f"{name!r}: {error}") from None
            size = most = size // 2
            continue
        size *= 2
        pending = [
            v for v in pending if curves[v].lack_of_fit < LACK_OF_FIT and size <= most
        ]
    return [curves[v] for v in range(len(data.values))]


def sorted_confounders(data: CalibrationData, name: str) -> list[Array]:
    """Sort each confounder, for its knots, over the rows with a detected value.

    Knots among undetected values only would let the curve run off there.
    """
    if not data.is_censored(0):
        return list(np.sort(data.confounders, axis=1))
    detected, ordered = ~data.censored(0), []
    for u, categorical, confounder in zip(
        data.confounders, data.categorical, data.confounder_names
    ):
        if categorical and len(empty := np.setdiff1d(u, u[detected])):
            raise FitError(
                f"{name!r} is never detected in {len(empty)} categories of the "
                f"confounder {confounder!r} ({np.isin(u, empty).sum()} rows), so their "
                "distortion is unknown. Count the detected values in each category, "
                "and pool those that have none with another."
            )
        ordered.append(
            np.sort(u if categorical else np.r_[u.min(), u[detected], u.max()])
        )
    return ordered


def _candidates(
    data: CalibrationData,
    ordered: list[Array],
    size: int,
    straight: bool,
    refined: bool = False,
) -> Candidates:
    """Make the candidate bases, on rows in which every confounder's can be judged."""
    if data.is_partly_within(0):
        first = Candidates(data, ordered, size, straight)
        data = with_person_means(data, first.bases(first.usual))
    return Candidates(data, ordered, size, straight, refined)


class _CurvesOfOneSize:
    """The curves of some variables with complete rows, on bases of one size.

    `make` gives the candidate bases. A variable that needs an iterative fit is alone.
    """

    def __init__(
        self, data: CalibrationData, make: Callable[..., Candidates], kind: str
    ) -> None:
        self.data, self.kind, self.candidates = data, kind, make()
        self.is_iterative = _is_fitted_alone(data, 0, kind)
        self._regressions: dict[tuple[int, Choice], Regression] = {}
        targets = self._least_squares_targets()
        self.sums = CrossProducts(self.candidates, *targets)
        self.signs = 1.0
        if kind == MAGNITUDE:
            self.signs = sign_test(self.candidates, data.values[0])
        self.choices = self.sums.choices(self._design_effect)
        if any(map(any, self.choices)):  # an unusual scale needs a finer basis too
            self.candidates = make(refined=True)
            self.sums = CrossProducts(self.candidates, *targets)
            self._regressions.clear()

    def curves(self) -> list[Curve]:
        """Return each variable's curve, on the scales that were chosen for it."""
        found = dict[int, Curve]()
        for choice in set(self.choices):
            found |= self._curves_on(choice)
        return [found[v] for v in range(len(self.choices))]

    def _regression(self, v: int, choice: Choice) -> Regression:
        """Fit variable `v` by itself, once for each choice of scales."""
        if (v, choice) not in self._regressions:
            rows, bases = self.data.of_variables([v]), self.candidates.bases(choice)
            self._regressions[v, choice] = regression_of(rows, bases, self.kind)
        return self._regressions[v, choice]

    def _least_squares_targets(self) -> tuple[Sequence[Array], str]:
        """Return the responses by which the bases are judged, and how they are fitted.

        An iterative fit gives its working response, whose least squares fit is one
        Newton step on any basis.
        """
        if not self.is_iterative:
            return self.data.values, self.kind
        first = self._regression(0, self.candidates.usual)
        working = [
            linear + resid * (first.weights[part] > 0)
            for part, _, linear, resid in first.chunks()
        ]
        return [np.concatenate(working)], ADDITIVE

    def _design_effect(self, v: int) -> float:
        """Return the factor by which clusters inflate variable `v`'s tests of fit."""
        if self.data.units is None:
            return 1.0
        usual = self.candidates.usual
        finer = self.sums.finer_part(usual, self.sums.fit(usual).inverse)
        resid = residuals_of(self._regression(v, usual))
        return design_effect(self.candidates, finer, resid)

    def _curves_on(self, choice: Choice) -> dict[int, Curve]:
        """Fit and test the curves of the variables that made one choice of scales."""
        data, sums = self.data, self.sums
        fit, bases = sums.fit(choice), self.candidates.bases(choice)
        finer, means = sums.finer_part(choice, fit.inverse), sums.basis_means(choice)
        is_suspect = may_not_fit(sums, finer, fit.rss)
        variables = [v for v, chosen in enumerate(self.choices) if chosen == choice]
        coefficients = fit.theta[len(data.covariates) :, variables].T
        if self.is_iterative:
            coefficients = self._regression(0, choice).coefficients[None]
        determined = self._determined(choice)
        offsets = _offsets(data, bases, coefficients, means, self.kind)
        samples = np.zeros(0) if data.people is None else np.bincount(data.people)
        curves = {}
        for v, slopes, offset in zip(variables, coefficients, offsets):
            self._remember(v, choice)
            curves[v] = Curve(
                kind=self.kind,
                bases=bases,
                coefficients=slopes.copy(),
                offset=float(offset),
                means=means,
                nobs=data.nobs,
                errors=self._error_model(v, choice),
                lack_of_fit=self._lack_of_fit(v, choice, finer)
                if is_suspect[v]
                else 1.0,
                determined=determined,
                signs=self.signs,
                repeats=int((samples > 1).sum()),
            )
        return curves

    def _determined(self, choice: Choice) -> float:
        """Return the covariates' largest squared correlation with the chosen bases."""
        data = self.data
        if not data.is_partly_within(0):
            return self.sums.fit(choice).determined
        # People's means are among the candidates' covariates, but are not the user's.
        across = replace(data, within=False)
        x = across.regressors(self.candidates.bases(choice), slice(None))
        return invert_gram(data, x * data.weights @ x.T)[1]

    def _remember(self, v: int, choice: Choice) -> None:
        """Keep variable `v`'s solution, which spares the covariance a second fit."""
        data, bases = self.data, self.candidates.bases(choice)
        if not self.is_iterative:
            fit = self.sums.fit(choice)
            data.remember(v, bases, self.kind, (fit.theta[:, v], fit.inverse))
        elif self.kind != MAGNITUDE and data.is_censored(0):
            data.remember(v, bases, self.kind, self._regression(v, choice))

    def _error_model(self, v: int, choice: Choice) -> ErrorModel | None:
        """Return the distribution of variable `v`'s errors, if it has a limit."""
        if self.data.limits[v] is None or self.kind == MAGNITUDE:
            return None
        regression, rows = self._regression(v, choice), self.data.of_variables([v])
        return checked_errors(across_people(regression, rows, self.kind))

    def _lack_of_fit(self, v: int, choice: Choice, finer: Array) -> float:
        """Return the p-value of variable `v`'s test against the `finer` functions."""
        return lack_of_fit(self.candidates, finer, self._regression(v, choice))


def _offsets(
    data: CalibrationData, bases: Bases, coefficients: Array, means: Array, kind: str
) -> Array:
    """Return the constant that gives each curve mean 1, or mean 0 if it adds."""
    centre, functions = coefficients @ means, data.basis_values(bases)
    if kind == ADDITIVE:
        return -centre
    total = sum(
        np.exp(coefficients @ functions.at(part) - centre[:, None]) @ data.weights[part]
        for part in short_chunks(data.nobs)
    )
    return -centre - np.log(total / data.nobs)


def largest_size(data: CalibrationData, ordered: list[Array], name: str) -> int:
    """Return the largest spline size that leaves three rows a coefficient."""
    levels = 0
    for values, categorical, confounder in zip(
        ordered, data.categorical, data.confounder_names
    ):
        if values[0] == values[-1]:
            raise FitError(
                f"The confounder {confounder!r} is constant in the rows of {name!r}, "
                "so there is no distortion to adjust for."
            )
        if categorical:
            counts = np.unique(values, return_counts=True)[1]
            levels += len(counts) - 1
            check_width(data, levels)
            if counts.min() < 2:
                raise FitError(
                    f"The confounder {confounder!r} has {(counts < 2).sum()} "
                    f"categories with one value of {name!r}, which cannot be told from "
                    "its distortion. Pool or exclude them."
                )
    usable = min(data.df, data.nobs - int(data.censored(0).sum()))
    spare = usable - len(data.covariates) - levels
    return spare // (3 * max(data.categorical.count(False), 1))
