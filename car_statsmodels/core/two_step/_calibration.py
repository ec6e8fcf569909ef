"""The choice of each variable's basis, and its curve. Many variables share the work."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._rows import chunks, short_chunks
from .._types import Array, FitError
from ..curves._basis import (
    LACK_OF_FIT,
    LARGEST_AUTOMATIC,
    Basis,
    Refinement,
    Scale,
    candidate_scales,
    check_size,
    is_material,
    natural_basis,
    starting_size,
)
from ._curve import ADDITIVE, LOG, MAGNITUDE, Bases, Curve, Indicators
from ._first_step import DivergenceError, Regression, Setting, transformed

MAX_REGRESSORS = 400
# Rows times functions, which the bootstrap and the bands hold in memory.
MAX_CELLS = 50_000_000
# By how much, in chi-squared, the less usual scale must fit better to be taken.
_CLEAR_GAIN = 10.0


class _Option(NamedTuple):
    """One confounder's basis on one scale, and its places in the stack."""

    basis: Basis | Indicators
    own: Array
    finer: Refinement | None
    finer_places: Array


class _Candidates:
    """Every scale's basis of one size, with what a finer one adds, in one stack."""

    def __init__(
        self, setting: Setting, ordered: list[Array], size: int, straight: bool
    ) -> None:
        self.setting, self.options = setting, list[list[_Option]]()
        self.width = len(setting.covariates)
        for values, categorical in zip(ordered, setting.categorical):
            bases: list[Basis | Indicators]
            if categorical:
                bases = [Indicators(np.unique(values))]
            else:
                scales = (
                    [Scale(False, values[0], np.ptp(values), True)]
                    if straight
                    else candidate_scales(values)
                )
                bases = [natural_basis(values, scale, size) for scale in scales]
            self.options.append([self._option(basis, values) for basis in bases])
        self.usual = (0,) * len(ordered)
        _check_width(setting, sum(basis.size for basis in self.bases(self.usual)))

    def _option(self, basis: Basis | Indicators, ordered: Array) -> _Option:
        finer = Refinement.of(basis, ordered) if isinstance(basis, Basis) else None
        places = self.width + np.arange(basis.size + (finer.size if finer else 0))
        self.width += len(places)
        return _Option(basis, places[: basis.size], finer, places[basis.size :])

    def chosen(self, choice: tuple[int, ...]) -> list[_Option]:
        return [options[c] for options, c in zip(self.options, choice)]

    def bases(self, choice: tuple[int, ...]) -> Bases:
        return tuple(option.basis for option in self.chosen(choice))

    def places(self, choice: tuple[int, ...]) -> tuple[Array, Array]:
        """Of the regressors, and of the functions that a finer basis adds."""
        chosen, covariates = (
            self.chosen(choice),
            np.arange(len(self.setting.covariates)),
        )
        own = np.concatenate([covariates, *(option.own for option in chosen)])
        return own, np.concatenate([option.finer_places for option in chosen])

    def stack(self, part: slice) -> Array:
        blocks = [self.setting.covariates[:, part]]
        for options, values in zip(self.options, self.setting.confounders[:, part]):
            blocks += [(option.finer or option.basis)(values) for option in options]
        return np.vstack(blocks)


class _Sums:
    """Cross-products of the stack with itself and with the variables, in one pass."""

    def __init__(
        self, candidates: _Candidates, targets: Sequence[Array], kind: str
    ) -> None:
        setting, self.candidates = candidates.setting, candidates
        self.gram = np.zeros((candidates.width,) * 2)
        self.cross = np.zeros((candidates.width, len(targets)))
        self.squares = np.zeros(len(targets))
        origin = transformed(np.array([target[:1] for target in targets]), kind)
        for part in short_chunks(setting.nobs):
            root = np.sqrt(setting.weights[part])
            x = candidates.stack(part)
            x *= root
            self.gram += x @ x.T
            for some in chunks(len(targets), 32):
                y = transformed(
                    np.array([target[part] for target in targets[some]]), kind
                )
                y -= origin[some]
                y *= root
                self.cross[:, some] += x @ y.T
                self.squares[some] += np.einsum("vi,vi->v", y, y)

    def fit(self, choice: tuple[int, ...]) -> tuple[Array, Array, Array, float]:
        """The coefficients, the residual sums of squares, and `Setting.inverse`."""
        own = self.candidates.places(choice)[0]
        inverse, determined = self.candidates.setting.inverse(
            self.gram[np.ix_(own, own)]
        )
        theta = inverse @ self.cross[own]
        rss = self.squares - (theta * self.cross[own]).sum(axis=0)
        return (
            theta,
            np.maximum(rss, 1e-13 * self.squares + 1e-300),
            inverse,
            determined,
        )

    def choices(self) -> list[tuple[int, ...]]:
        """The scales that skewness suggests, unless the others clearly fit better."""
        usual, nobs = self.candidates.usual, self.candidates.setting.nobs
        rss = self.fit(usual)[1]
        other = np.zeros((len(usual), len(rss)), int)
        for c, options in enumerate(self.candidates.options):
            if len(options) > 1:
                changed = tuple(int(j == c) for j in range(len(usual)))
                other[c] = nobs * (1 - self.fit(changed)[1] / rss) > _CLEAR_GAIN
        return list(map(tuple, other.T.tolist()))

    def finer_part(self, choice: tuple[int, ...], inverse: Array) -> Array:
        """From the stack to an orthonormal basis of what a finer basis adds."""
        own, finer = self.candidates.places(choice)
        partial = np.eye(len(self.gram))[finer]
        partial[:, own] -= self.gram[np.ix_(finer, own)] @ inverse
        values, vectors = np.linalg.eigh(partial @ self.gram @ partial.T)
        keep = values > 1e-10 * self.gram[0, 0]
        return (vectors[:, keep] / np.sqrt(values[keep])).T @ partial


def _lack_of_fit(
    candidates: _Candidates, finer: Array, regression: Regression
) -> float:
    """The p-value of a score test that allows unequal variance, or 1 if immaterial."""
    total, squares = np.zeros(len(finer)), np.zeros((len(finer),) * 2)
    for part, _, _, resid in regression.rows():
        scores = finer @ candidates.stack(part) * (resid * regression.weights[part])
        total += scores.sum(axis=1)
        squares += scores @ scores.T
    statistic = total @ np.linalg.pinv(squares, hermitian=True) @ total
    if not is_material(statistic, len(finer), candidates.setting.nobs):
        return 1.0
    return float(special.chdtrc(len(finer), statistic))


def _curves(
    candidates: _Candidates, variables: Sequence[Array], kind: str
) -> list[Curve]:
    """The curves of one size. If the `kind` is MAGNITUDE there is one variable."""
    setting, weights = candidates.setting, candidates.setting.weights

    def regression(v: int, choice: tuple[int, ...]) -> Regression:
        return Regression(
            setting, candidates.bases(choice), kind, variables[v], weights
        )

    if kind == MAGNITUDE:
        # Least squares of the working response is one Newton step on any basis.
        usual = regression(0, candidates.usual)
        working = np.concatenate(
            [
                linear + resid * (usual.weights[part] > 0)
                for part, _, linear, resid in usual.rows()
            ]
        )
        sums = _Sums(candidates, [working], ADDITIVE)
    else:
        sums = _Sums(candidates, variables, kind)

    signs = _signs(candidates, variables[0]) if kind == MAGNITUDE else 1.0
    choices, curves = sums.choices(), {}
    for choice in set(choices):
        theta, rss, inverse, determined = sums.fit(choice)
        finer, bases = sums.finer_part(choice, inverse), candidates.bases(choice)
        # The classical test clears most variables without another pass.
        classical = ((finer @ sums.cross) ** 2).sum(axis=0) / rss * setting.nobs
        suspect = is_material(classical, len(finer), setting.nobs) & (len(finer) > 0)
        suspect &= special.chdtrc(max(len(finer), 1), classical) < 0.05
        own = [v for v, found in enumerate(choices) if found == choice]
        coefficients = theta[len(setting.covariates) :, own].T
        if kind == MAGNITUDE:
            coefficients = (
                usual if choice == candidates.usual else regression(0, choice)
            ).coefficients[None]
        means = (
            sums.gram[0, candidates.places(choice)[0][len(setting.covariates) :]]
            / setting.nobs
        )
        offsets = _offsets(setting, bases, coefficients, means, kind)
        for v, slopes, offset in zip(own, coefficients, offsets):
            tied = np.count_nonzero(variables[v] == variables[v].min())
            curves[v] = Curve(
                kind=kind,
                bases=bases,
                coefficients=slopes.copy(),
                offset=float(offset),
                means=means,
                nobs=setting.nobs,
                lack_of_fit=_lack_of_fit(candidates, finer, regression(v, choice))
                if suspect[v]
                else 1.0,
                determined=determined,
                signs=signs,
                tied=float(tied / setting.nobs) if tied > 1 else 0.0,
            )
    return [curves[v] for v in range(len(variables))]


def _signs(candidates: _Candidates, values: Array) -> float:
    """A positive factor changes no sign, and makes no zero. 1 if immaterial."""
    sums, setting = _Sums(candidates, [np.sign(values)], ADDITIVE), candidates.setting
    theta, rss, inverse, _ = sums.fit(candidates.usual)
    own = slice(len(setting.covariates), None)
    a = theta[own, 0]
    statistic = a @ np.linalg.solve(inverse[own, own], a) / rss[0] * setting.nobs
    statistic /= setting.weights @ setting.weights / setting.nobs
    return (
        float(special.chdtrc(len(a), statistic))
        if is_material(statistic, len(a), setting.nobs)
        else 1.0
    )


def _offsets(
    setting: Setting, bases: Bases, coefficients: Array, means: Array, kind: str
) -> Array:
    """What gives each curve mean 1, or mean 0 if it adds."""
    centre, functions = coefficients @ means, setting.functions(bases)
    if kind == ADDITIVE:
        return -centre
    total = sum(
        np.exp(coefficients @ functions.at(part) - centre[:, None])
        @ setting.weights[part]
        for part in short_chunks(setting.nobs)
    )
    return -centre - np.log(total / setting.nobs)


def _check_width(setting: Setting, functions: int) -> None:
    width = functions + len(setting.covariates)
    if width > MAX_REGRESSORS or (
        any(setting.categorical) and functions * setting.nobs > MAX_CELLS
    ):
        raise FitError(
            f"The calibration would have {width} columns in {setting.nobs:,} rows. The "
            f"limit is {MAX_REGRESSORS} columns, and for categories {MAX_CELLS:,} rows "
            f"times levels. Pool the levels of {', '.join(map(repr, setting.names))}, "
            "or convert a confounder that is a number or a date."
        )


def _largest_size(setting: Setting, ordered: list[Array], name: str) -> int:
    """Every coefficient needs a few rows to itself."""
    levels = 0
    for values, categorical, confounder in zip(
        ordered, setting.categorical, setting.names
    ):
        if values[0] == values[-1]:
            raise FitError(
                f"The confounder {confounder!r} is constant in the rows of {name!r}, "
                "so there is no distortion to adjust for."
            )
        if categorical:
            counts = np.unique(values, return_counts=True)[1]
            levels += len(counts) - 1
            _check_width(setting, levels)
            if counts.min() < 2:
                raise FitError(
                    f"The confounder {confounder!r} has {(counts < 2).sum()} "
                    f"categories with one value of {name!r}, which cannot be told from "
                    "its distortion. Pool or exclude them."
                )
    spare = setting.nobs - len(setting.covariates) - levels
    return spare // (3 * max(setting.categorical.count(False), 1))


def calibrate(
    setting: Setting,
    variables: Sequence[Array],
    names: Sequence[str],
    additive: Sequence[bool],
    spline_df: int | None = None,
) -> list[Curve]:
    """Each variable's curve. It is the same whichever others are calibrated with it.

    Unless `spline_df` fixes it, a basis doubles while it does not fit.
    """
    ordered = list(np.sort(setting.confounders, axis=1))
    largest = _largest_size(setting, ordered, names[0])
    size = spline_df or min(starting_size(setting.nobs), largest)
    if not 1 <= size <= largest:
        raise FitError(
            f"Too few rows: {setting.nobs} cannot carry the distortion of {names[0]!r} "
            f"with spline_df={max(size, 1)} and {len(setting.covariates) - 1} "
            "covariates."
        )
    check_size(size)
    most = size if spline_df else min(LARGEST_AUTOMATIC, largest // 2)

    def grown(group: list[int], kind: str, size: int, most: int) -> dict[int, Curve]:
        candidates = _Candidates(
            setting, ordered, size, kind == ADDITIVE and spline_df == 1
        )
        try:
            found = dict(
                zip(group, _curves(candidates, [variables[v] for v in group], kind))
            )
        except DivergenceError as error:
            if spline_df or size == 1:
                raise FitError(f"{names[group[0]]!r}: {error}") from None
            return grown(group, kind, size // 2, size // 2)
        stiff = [v for v, curve in found.items() if curve.lack_of_fit < LACK_OF_FIT]
        return (
            found | grown(stiff, kind, 2 * size, most)
            if stiff and 2 * size <= most
            else found
        )

    kinds = [
        ADDITIVE if adds else LOG if values.min() > 0 else MAGNITUDE
        for values, adds in zip(variables, additive)
    ]
    curves: dict[int, Curve] = {}
    for kind in dict.fromkeys(kinds):
        own = [v for v, found in enumerate(kinds) if found == kind]
        for group in [[v] for v in own] if kind == MAGNITUDE else [own]:
            curves |= grown(group, kind, size, most)
    return [curves[v] for v in range(len(variables))]
