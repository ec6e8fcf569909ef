"""A calibration with its data: its curves, their bands, and their test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._basis import Basis
from ...core._covariance import SamplingUnits, hotelling
from ...core._types import Array
from ...inputs._confounder import several_columns
from ...inputs._new_rows import new_confounder
from ...inputs.formulas._names import as_names, spelled
from ...inputs.tables._frames import Table
from ...post._analysis import band_critical, rows_removed
from ...post._distortion_test import DistortionTestResults
from ...post._pictures import Band
from ..calibration._first_step import FirstStep
from ..curves._curve import Curve, functions_of
from ..curves._error_model import quantile_pairs
from ..curves._rows import CalibrationData
from ..inputs._schema import CalibrationSchema
from ._reliability import within_tests


@dataclass(frozen=True)
class CalibrationAnalysis:
    """Some curves, with their samples until those are removed."""

    schema: CalibrationSchema
    curves: tuple[Curve, ...]
    data: CalibrationData | None
    sampling: SamplingUnits | None
    # By variable: the covariance of its coefficients and offset, and the sampling of
    # its own rows. Computed on demand, and kept when the rows are removed.
    known: dict[int, tuple[Array, SamplingUnits | None]] = field(default_factory=dict)

    # The tests of curves within against between people, by column, kept likewise.
    known_within: dict[str, Any] = field(default_factory=dict)
    # The user's table in these rows, for columns that are named later.
    table: Table | None = field(default=None, metadata={"saved": False})

    @property
    def names(self) -> list[str]:
        return list(self.schema.distorted)

    def positions(self, variables: Any) -> list[int]:
        """Return the positions of some variables, or by default of all."""
        names = self.names
        chosen = [spelled(name, names) for name in as_names(variables)] or names
        if unknown := [name for name in chosen if name not in names]:
            raise ValueError(
                f"{some(unknown)} was not calibrated. The variables are "
                f"{some(names, 12)}."
            )
        return list(map(names.index, chosen))

    def rows(self, member: str) -> CalibrationData:
        if self.data is None:
            raise rows_removed(member)
        return self.data

    def uncertainty(self, v: int) -> tuple[Array, SamplingUnits | None]:
        if v not in self.known:
            data = self.rows("A curve's band")
            sampling = self.sampling and self.sampling.narrowed(data.present(v))
            cov = FirstStep(self.curves[v], data, v).covariance(sampling)
            self.known[v] = cov, sampling and sampling.without_rows()
        return self.known[v]

    def without_rows(self) -> CalibrationAnalysis:
        """Return a copy that holds no row, with the curves' covariances kept."""
        for v in range(len(self.curves)):
            # A variable in too few PSUs has no band, with its rows or without them.
            with suppress(ValueError):
                self.uncertainty(v)
        self.within_tests()
        return replace(
            self,
            schema=self.schema.without_data(),
            data=None,
            table=None,
            sampling=self.sampling and self.sampling.without_rows(),
            known=dict(self.known),
        )

    def distortion(self, v: int, confounders: Array) -> Array:
        """Evaluate one variable's curve, from all the confounders in some rows."""
        return self.curves[v](confounders[self.schema.own_confounders(v)])

    def _confounders_of(self, variables: Any) -> list[int]:
        """Return the positions of the confounders of some variables, or else of all."""
        own = map(self.schema.own_confounders, self.positions(variables))
        return sorted(set().union(*own))

    def _ranges(self, c: int) -> tuple[Any, Any]:
        """Return a confounder's extent and bulk, over the rows of all its variables."""
        bases = [
            basis
            for v, curve in enumerate(self.curves)
            for own, basis in zip(self.schema.own_confounders(v), curve.bases)
            if own == c and isinstance(basis, Basis)
        ]
        if not bases:
            return (0, len(self.schema.axes[c].levels) - 1), None
        ends = np.array([[(b.low, b.high), b.bulk] for b in bases])
        return tuple(np.c_[ends[:, :, 0].min(axis=0), ends[:, :, 1].max(axis=0)])  # type: ignore[return-value]

    def _by_confounder(self, given: Mapping[Any, Any]) -> dict[Any, Any]:
        """Key a dict by confounder, if it is by distorted variable, as a model's is."""
        found = {key: item for key, item in given.items() if key not in self.names}
        for v, name in enumerate(self.names):
            own = [axis.name for axis in self.schema.axes_of(v)]
            if name in given:
                is_list = len(own) > 1 and isinstance(given[name], list | tuple)
                items = given[name] if is_list else [given[name]]
                # A list that names the fit's own columns may be in any order.
                if {x for x in items if isinstance(x, str)} == set(own):
                    items = own
                found |= zip(own, items)
        return found

    def confounders_in(
        self,
        table: Table,
        given: Any = None,
        variables: Any = None,
        strict: bool = False,
    ) -> Array:
        """Return the confounders in new rows: by the fit's own names, or as `given`.

        The result is (confounders, rows). Only those of some `variables` are read, and
        the rest are NaN. Values beyond the fitted range are held at its ends, or if
        `strict`, refused.
        """
        schema, needed = self.schema, self._confounders_of(variables)
        names = [schema.axes[c].name for c in needed]
        if isinstance(given, Mapping):
            given = self._by_confounder(given)
        if given is None:
            given = names
        elif isinstance(given, dict):
            given = [given.get(name, name) for name in names]
        elif len(names) == 1:
            columns = several_columns(given, table) or ()
            given = [columns[0] if len(columns) == 1 else given]
        if isinstance(given, pd.DataFrame):
            given = [given.get(name, name) for name in names]
        if not isinstance(given, list | tuple) or len(given) != len(names):
            raise ValueError(
                f"confounder must be a list with one entry for each of {some(names)}."
            )
        if all(isinstance(item, str) for item in given) and set(given) == set(names):
            given = names  # the fit's own columns, in any order
        numbers = np.full((len(schema.axes), len(table)), np.nan)
        for c, item in zip(needed, given):
            axis = schema.axes[c]
            values = new_confounder(axis, schema.confounders[c], table, item)
            (low, high), bulk = self._ranges(c)
            if strict and np.any((values < low) | (values > high)):
                start, end = axis.decode(np.array([low, high]))
                raise ValueError(
                    f"{item} is outside the fitted range of the confounder "
                    f"{axis.name!r}, {start} to {end}. Give a value in its units."
                )
            numbers[c] = axis.within(values, low, high, bulk)
        return numbers

    def one_confounder(self, at: Any, variables: Any = None) -> Array:
        """Read ``at=``, a value of each confounder of `variables`: (confounders, 1)."""
        names = [self.schema.axes[c].name for c in self._confounders_of(variables)]
        stated = {self.curves[v].stated_value for v in self.positions(variables)}
        if np.isscalar(at) and None not in stated and len(stated) == 1:
            axes = [self.schema.axes[c] for c in self._confounders_of(variables)]
            if not any(axis.categorical for axis in axes):  # they measure one thing
                at = dict.fromkeys(names, at)
        is_list = isinstance(at, list | tuple)
        if len(names) == 1 and (is_list or np.ndim(at)):
            raise ValueError("at must be one value of the confounder.")
        is_complete = is_list or len(names) == 1
        if isinstance(at, Mapping):
            at, every = self._by_confounder(at), {a.name for a in self.schema.axes}
            is_complete = set(names) <= set(at) <= every
        if not is_complete:
            example = ", ".join(f"{name!r}: ..." for name in names)
            raise ValueError(
                f"at needs a value of each confounder, and no more: at={{{example}}}."
            )
        return self.confounders_in(Table({}, 1, None), at, variables, strict=True)

    def _band(
        self, v: int, c: int, at: Array, functions: Array, alpha: float | None
    ) -> Band:
        """Evaluate variable `v`'s curve along confounder `c`, with its band."""
        curve, half = self.curves[v], np.zeros(len(at))
        rows = undetected = None
        if alpha is not None:
            cov, sampling = self.uncertainty(v)
            x = np.vstack([functions, np.ones(len(at))])
            variances = np.maximum((cov @ x * x).sum(axis=0), 0)
            half = band_critical(alpha, sampling) * np.sqrt(variances)
        if self.data is not None and alpha is not None:
            own = self.data.present(v)
            rows = self.data.confounders[c, own], self.data.weights[own]
            undetected = self.data.censored(v)[own]
        linear = curve.coefficients @ functions + curve.offset
        return Band(
            self.names[v],
            self.schema.axes[c],
            at,
            curve.additive,
            linear,
            half,
            rows,
            undetected,
            self.schema.confounders[c],
            curve.stated_value,
        )

    def along(
        self, c: int, at: Any, alpha: float | None, variables: Sequence[int]
    ) -> tuple[list[Band], pd.Index]:
        """Evaluate the curves along one confounder, with the others at their means.

        A variable that the confounder does not distort is NaN.
        """
        numbers, index = self.schema.axes[c].grid(at, *self._ranges(c))
        bands = []
        for v in variables:
            curve, own = self.curves[v], self.schema.own_confounders(v)
            functions = curve.means[:, None].repeat(len(numbers), axis=1)
            if c in own:
                place = own.index(c)
                functions[curve.blocks()[place]] = curve.bases[place](numbers)
            else:
                functions[:] = np.nan
            bands.append(self._band(v, c, numbers, functions, alpha))
        return bands, index

    def panels(self, alpha: float, variables: Any = None) -> list[Band]:
        """Evaluate some variables' curves for a plot, along their own confounders."""
        self.require_curves()
        grids, panels = dict[int, Any](), []
        for v in self.positions(variables):
            for c in self.schema.own_confounders(v):
                if c not in grids:
                    grids[c] = self.along(c, None, alpha, [v])[0][0].log_grid
                panels += self.along(c, grids[c], alpha, [v])[0]
        return panels

    def bands(self, at: Any, alpha: float | None) -> tuple[list[Band], pd.Index]:
        """Evaluate every curve, at values of one confounder or a frame of several."""
        self.require_curves()
        axes, every = self.schema.axes, range(len(self.curves))
        if isinstance(at, Mapping) or hasattr(at, "columns"):
            table = Table.of(at)
            numbers = self.confounders_in(table)
            functions = (
                functions_of(
                    self.curves[v].bases, numbers[self.schema.own_confounders(v)]
                )
                for v in every
            )
            return [
                self._band(v, 0, numbers[0], f, alpha) for v, f in zip(every, functions)
            ], table.index
        if len(axes) == 1:
            return self.along(0, at, alpha, every)
        if at is not None:
            raise ValueError(
                "at must be a frame or dict with the columns "
                f"{some(a.name for a in axes)}."
            )
        parts, indexes = zip(
            *(self.along(c, None, alpha, every) for c in range(len(axes)))
        )
        joined = [
            own[0]._replace(
                linear=np.concatenate([b.linear for b in own]),
                half=np.concatenate([b.half for b in own]),
            )
            for own in zip(*parts)
        ]
        labels = [
            (axis.name, value) for axis, index in zip(axes, indexes) for value in index
        ]
        return joined, pd.MultiIndex.from_tuples(labels, names=["confounder", "value"])

    def score_plots(self) -> dict[str, tuple[Array, Array]]:
        """Return each censored variable's expected and actual normal scores."""
        plots, data = {}, self.rows("plot_diagnostics")
        for v, (name, curve) in enumerate(zip(self.names, self.curves)):
            if curve.undetected:
                step = FirstStep(curve, data, v)
                plots[name] = quantile_pairs(*step.normal_scores(), step.data.weights)
        return plots

    def require_curves(self) -> None:
        if not self.curves:
            raise ValueError(
                "No variable is distorted in this model, so it has no curves."
            )

    def tests(self) -> pd.DataFrame:
        """Test, for each variable, that its distortion is constant."""
        numbers = []
        for v, curve in enumerate(self.curves):
            try:
                cov, sampling = self.uncertainty(v)
                df = sampling.df if sampling else curve.nobs - 1
            except ValueError:  # it is in too few PSUs, so its test is NaN
                cov, df = np.eye(len(curve.coefficients) + 1), 0
            numbers.append(hotelling(curve.coefficients, cov[:-1, :-1], df))
        return pd.DataFrame(numbers, pd.Index(self.names, name="variable"))

    def within_tests(self) -> pd.DataFrame | None:
        """Test each curve within against between people, if some have two samples."""
        if not self.known_within and self.data and any(c.repeats for c in self.curves):
            table = within_tests(dict(zip(self.names, self.curves)), self.data)
            self.known_within.update(table.to_dict("list"))
        index = pd.Index(self.names, name="variable")
        return pd.DataFrame(self.known_within, index) if self.known_within else None

    def test(self) -> DistortionTestResults:
        """Test that no variable depends on the confounder, by Bonferroni's rule."""
        self.require_curves()
        table = self.tests()
        if table["pvalue"].isna().any():
            raise ValueError(
                f"A curve has {table['df_num'].max()} coefficients, which is more "
                "constraints than the design has degrees of freedom in its rows. Lower "
                "spline_df, or leave out a variable that is in few PSUs."
            )
        ordered = table.sort_values(["pvalue", "statistic"], ascending=[True, False])
        overall = ordered.iloc[0].copy()
        overall["pvalue"] = min(overall["pvalue"] * len(table), 1.0)
        results = DistortionTestResults(overall, table)
        results._question = "Do the variables depend on the confounder?"
        results.within_between = self.within_tests()
        return results
