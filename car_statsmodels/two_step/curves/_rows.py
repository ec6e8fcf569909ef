"""The rows on which variables are calibrated, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core._covariance import SamplingUnits
from ...core._rows import short_chunks
from ...core._types import Array, FitError, Part
from ._curve import Bases, functions_of, transformed

# Rows times functions, which a fit, the bootstrap and the bands hold in memory.
MAX_CELLS = 50_000_000


class BasisValues:
    """The basis functions at each row's confounders. Huge data get them by chunks."""

    def __init__(self, bases: Bases, confounders: Array) -> None:
        self.bases, self.confounders = bases, confounders
        self.size, self.nobs = sum(basis.size for basis in bases), confounders.shape[1]
        self._stored: Array | None = None
        if self.nobs * self.size <= MAX_CELLS:
            self.whole()

    def whole(self) -> Array:
        """Return them all, as (functions, rows), and store them for later calls."""
        if self._stored is None:
            self._stored = functions_of(self.bases, self.confounders)
        return self._stored

    def at(self, part: Part) -> Array:
        """Return the functions in some rows."""
        if self._stored is None:
            return functions_of(self.bases, self.confounders[:, part])
        return self._stored[:, part]

    def combined(self, coefficients: Array) -> Array:
        """Return ``coefficients @ B`` in every row."""
        return np.concatenate(
            [coefficients @ self.at(part) for part in short_chunks(self.nobs or 1)]
        )

    def sums(self, weights: Array) -> Array:
        """Return each function's weighted sum over the rows."""
        return np.sum(
            [self.at(part) @ weights[part] for part in short_chunks(self.nobs)], axis=0
        )


@dataclass(frozen=True)
class CalibrationData:
    """The distorted variables W, confounders U, covariates Z and weights."""

    values: tuple[Array, ...]  # each variable, with NaN where it is missing
    confounders: Array  # (confounders, rows)
    confounder_names: tuple[str, ...]
    categorical: tuple[bool, ...]  # for each confounder
    covariates: Array  # (columns, rows): ones, then an orthonormal basis
    weights: Array  # of mean 1
    # For each variable with a detection limit: that limit where censored, else NaN.
    limits: tuple[Array | None, ...] = ()
    people: Array | None = None  # with repeated samples, numbered from 0 with no gaps
    units: SamplingUnits | None = None  # the clusters or PSUs that checks allow for
    within: bool = False  # whether regressions see only differences within people
    # For each variable: the confounders that vary too little for that, if any do.
    stable: tuple[tuple[bool, ...], ...] = ()
    # Whether a curve within people also places the undetected values that are
    # conditioned on a person's other samples, as it does in every new fit.
    completes_within: bool = True
    # For each variable, the positions of its confounders, unless all have them all.
    own: tuple[tuple[int, ...], ...] = ()
    # The matched sets or small strata, if undetected values are conditioned on those.
    sets: Array | None = None
    _cache: dict[Any, Any] = field(default_factory=dict, metadata={"saved": False})

    def __post_init__(self) -> None:
        if not self.limits:
            object.__setattr__(self, "limits", (None,) * len(self.values))

    def own_confounders(self, variable: int) -> tuple[int, ...]:
        """Return the positions of the confounders that distort one variable."""
        return self.own[variable] if self.own else tuple(range(len(self.confounders)))

    def stable_for(self, variable: int) -> tuple[bool, ...]:
        """Mark a variable's confounders whose part of its curve is across people."""
        if self.within and self.stable:
            return self.stable[variable]
        return (not self.within,) * len(self.own_confounders(variable))

    def is_partly_within(self, variable: int) -> bool:
        """Tell whether a curve is within people in only some of the confounders."""
        return len(set(self.stable_for(variable))) > 1

    @property
    def nobs(self) -> int:
        return len(self.weights)

    def present(self, variable: int) -> Array:
        """Mark the rows that have a variable."""
        return ~np.isnan(self.values[variable])

    def censored(self, variable: int) -> Array:
        """Mark the rows in which a variable is under its limit."""
        limits = self.limits[variable]
        return np.zeros(self.nobs, bool) if limits is None else ~np.isnan(limits)

    def is_censored(self, variable: int) -> bool:
        """Tell whether any row of a variable is under its limit."""
        return self.limits[variable] is not None and bool(self.censored(variable).any())

    def target(self, variable: int, kind: str) -> tuple[Array, Array]:
        """Return what is fitted, with the limits in censored rows, and those rows."""
        values, limits = self.values[variable], self.limits[variable]
        censored = self.censored(variable)
        values = values if limits is None else np.where(censored, limits, values)
        return transformed(values, kind), censored

    def of_variables(self, variables: Sequence[int]) -> CalibrationData:
        """Keep variables that are missing in the same rows, less those rows.

        They must have the same confounders, and only those are kept. Their curves must
        be alike too in being within people or across them.
        """
        keep = self.present(variables[0])
        chosen = replace(
            self,
            values=tuple(self.values[v] for v in variables),
            limits=tuple(self.limits[v] for v in variables),
            within=not all(self.stable_for(variables[0])),
            stable=tuple(map(self.stable_for, variables)),
        )
        if self.own:
            chosen = chosen._with_confounders(self.own[variables[0]])
        return chosen if keep.all() else chosen.narrowed(keep)

    def _with_confounders(self, own: tuple[int, ...]) -> CalibrationData:
        """Keep some confounders. Their array is made once, for `recalled` to know."""
        if ("confounders", own) not in self._cache:
            self._cache["confounders", own] = self.confounders[list(own)]
        return replace(
            self,
            confounders=self._cache["confounders", own],
            confounder_names=tuple(self.confounder_names[c] for c in own),
            categorical=tuple(self.categorical[c] for c in own),
            own=(),
        )

    def narrowed(self, keep: Array) -> CalibrationData:
        """Keep some of the rows."""
        weights, units = self.weights[keep], None
        with suppress(FitError):  # their units may be too few to give a variance
            units = self.units and self.units.narrowed(keep)
        return replace(
            self,
            values=tuple(values[keep] for values in self.values),
            confounders=self.confounders[:, keep],
            covariates=self.covariates[:, keep],
            weights=weights / weights.mean() if len(weights) else weights,
            limits=tuple(x if x is None else x[keep] for x in self.limits),
            people=None if self.people is None else pd.factorize(self.people[keep])[0],
            sets=None if self.sets is None else pd.factorize(self.sets[keep])[0],
            units=units,
            _cache={},
        )

    @property
    def df(self) -> int:
        """The number of rows, less the people's means if those are taken out."""
        return self.nobs - (int(self.people.max()) if self.within else 0)  # type: ignore[union-attr]

    def person_means(self, columns: Array) -> Array:
        """Replace each row of (columns, rows) by its person's weighted mean."""
        assert self.people is not None
        totals = np.bincount(self.people, self.weights) + 1e-300
        sums = [np.bincount(self.people, x * self.weights) for x in columns]
        return (np.reshape(sums, (len(columns), len(totals))) / totals)[:, self.people]

    def within_people(self, regressors: Array) -> Array:
        """Subtract each person's means from all the regressors but the constant."""
        return np.vstack(
            [regressors[:1], regressors[1:] - self.person_means(regressors[1:])]
        )

    def basis_values(self, bases: Bases) -> BasisValues:
        """Evaluate the bases, once for all the variables that share them."""
        key = tuple(map(id, bases))
        if key not in self._cache:
            self._cache[key] = BasisValues(bases, self.confounders)
        return self._cache[key]

    def remember(self, variable: int, bases: Bases, kind: str, solution: Any) -> None:
        """Keep a variable's least squares solution, or its censored regression."""
        key = "solution", kind, id(self.values[variable]), id(self.limits[variable])
        self._cache[key] = self._inputs(variable, bases), solution

    def recalled(self, bases: Bases, kind: str) -> Any:
        """Return the first variable's solution, if it was found for these very arrays.

        Copies with other weights or covariates share the cache, so all are compared.
        """
        inputs = self._inputs(0, bases)
        key = "solution", kind, id(self.values[0]), id(self.limits[0])
        earlier, solution = self._cache.get(key, ((), None))
        return solution if [*map(id, earlier)] == [*map(id, inputs)] else None

    def _inputs(self, variable: int, bases: Bases) -> tuple[Any, ...]:
        """List all that a variable's least squares solution depends on."""
        arrays = self.values[variable], self.confounders, self.covariates, self.weights
        return *arrays, self.people, self.within, *bases

    def regressors(self, bases: Bases, part: slice) -> Array:
        """Return the covariates and then the basis functions, in some rows."""
        if self.within:
            key = ("within", *map(id, bases))
            if key not in self._cache:
                whole = np.vstack([self.covariates, self.basis_values(bases).whole()])
                self._cache[key] = self.within_people(whole)
            return self._cache[key][:, part]
        functions = self.basis_values(bases).at(part)
        return np.concatenate([self.covariates[:, part], functions])
