"""A batch of a screen's exposures: the task that one worker runs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core._types import Array
from ...exceptions import CARWarning
from ...inputs._options import groups_option
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.formulas._names import as_names
from ...inputs.formulas._parsing import Parser
from ...inputs.formulas._scope import Borrowed, namespace_of
from ...inputs.tables._frames import Table
from ..calibration._estimate import estimate_curves
from ..cautions._terms import constant_covariates
from ..design._calibration_rows import check_share_undetected
from ..design._model_rows import PreparedRows
from ..fit._analysis import TwoStepAnalysis
from ..fit._step_two import choose_covariance, has_clusters
from ..fit._steps import fit_model
from ..inputs._columns import Exposure, read_exposure
from ..inputs._doubts import confounder_ranks
from ..limits._declared import Limit
from ._arguments import SAMPLING_OPTIONS, STAND_IN, own_option, texts_in
from ._shared_rows import can_share, narrowed, shared_start, with_exposure
from ._table import Screened, screened

# What one exposure's data can cause. Anything else is a fault in the call.
_FAILURES = ValueError, ArithmeticError


@dataclass(frozen=True)
class Batch:
    """Some exposures, and all that is needed to fit them. It can be pickled."""

    model: Callable[..., Any]
    formula: str
    table: Table
    names: Sequence[Any]
    lod: Any
    options: Mapping[str, Any]  # of the model
    fit_options: Mapping[str, Any]
    scope: Sequence[Borrowed]

    def run(self) -> list[Screened]:
        """Fit every exposure, sharing the work on the covariates where possible."""
        shared = dict(self._sharing())
        return [shared.get(name) or self._alone(name) for name in self.names]

    @property
    def _namespace(self) -> dict[str, Any]:
        return {held.name: held.get() for held in self.scope}

    def prepared(
        self, column: Any, name: Any = None
    ) -> tuple[PreparedRows, CompleteRows]:
        """Make the model with a column as its exposure, up to the outcome's fit."""
        options, fit = dict(self.options), self.fit_options
        others = as_names(options.pop("distorted", None))
        adjusted = options.get("confounder") is not None
        if name in others:
            raise ValueError("It is also named in distorted=, as a covariate.")
        if isinstance(kinds := options.get("distortion"), Mapping):
            kinds = {STAND_IN if n == name else n: kind for n, kind in kinds.items()}
            options["distortion"] = {
                n: kinds[n] for n in (STAND_IN, *others) if n in kinds
            }
        lod = {
            other: own_option(self.lod, other, self.table)
            for other in others
            if isinstance(self.lod, Mapping) or self.lod is False
        }
        if name is not None and (adjusted or self.lod is not False):
            lod[STAND_IN] = own_option(self.lod, name, self.table)
        exposure = self.names[0] if name is None else name
        if isinstance(by_name := options.get("confounder"), Mapping):
            owners = {STAND_IN: exposure} | {other: other for other in others}
            options["confounder"] = {n: by_name.get(key) for n, key in owners.items()}
        for key in options.keys() & SAMPLING_OPTIONS:
            options[key] = own_option(options[key], exposure, self.table)
        model = self.model(
            self.formula,
            self.table.with_columns({STAND_IN: column}),
            distorted=[STAND_IN, *others] if adjusted else list(others),
            lod={n: limit for n, limit in lod.items() if limit is not None},
            eval_env=self._namespace,
            **options,
        )
        asked = fit.get("cov_type") or "default", fit.get("cov_kwds")
        groups = groups_option(*asked, has_clusters(model._schema))
        if groups is not None or fit.get("spline_df") is not None:
            model = model._prepared_again(
                model._prepared, groups, fit.get("spline_df")
            )[0]
        return model._prepared, model._rows

    def check(self) -> None:
        """Raise the errors that are in the call itself, and fail every exposure."""
        try:
            data = self.prepared(self.stand_in())[0]
        except _FAILURES as error:
            # It may be the stand-in's fault, or that of rows which have no exposure.
            if self._alone(self.names[0]).note == str(error):
                error.args = (str(error).replace(STAND_IN, "{x}"),)
                raise
        else:
            choose_covariance(data.schema, self.fit_options.get("cov_type"))

    def _result(
        self,
        rows: PreparedRows,
        limit: Limit | None,
        start: Array | None = None,
        cautions: Sequence[CARWarning] = (),
    ) -> Screened:
        """Fit one exposure's prepared rows. `limit` and `cautions` are its column's."""
        covariance = choose_covariance(rows.schema, self.fit_options.get("cov_type"))
        # A covariate may well have one level: an analyte is measured in only one cycle.
        skip = (
            [constant_covariates] if STAND_IN in rows.schema.dropped.by_column else []
        )
        fitted = fit_model(rows, covariance, start, skip, is_new=True)
        return screened(
            TwoStepAnalysis.of(fitted), self.fit_options.get("use_t"), limit, cautions
        )

    def _alone(self, name: Any) -> Screened:
        """Fit one exposure from scratch, or say why it cannot be."""
        try:
            data = self.prepared(self.table.column(name), name)[0]
            factors = data.spec.response, *data.spec.factors.values()
            if any(name in factor.variables for factor in factors):
                raise ValueError("It is also elsewhere in the formula.")
            return self._result(data, data.spec.calibration.limits.get(STAND_IN))
        except _FAILURES as error:
            return Screened(str(error))

    def stand_in(self) -> Array:
        """Return a complete, positive and skewed column, to prepare the model with."""
        return np.exp(
            np.tan(np.arange(self.table.nrows) * 0.6180339887 % 1 * 2.4 - 1.2)
        )

    def _sharing(self) -> Iterator[tuple[Any, Screened]]:
        """Yield the results of the exposures that one prepared model can serve."""
        by_name = (self.options.get(key) for key in ("distortion", "confounder"))
        if any(isinstance(x, Mapping) for x in by_name) or len(self.names) < 2:
            return
        if any("{x}" in text for text in texts_in(self.options)):  # the rows differ
            return
        try:
            data, rows = self.prepared(self.stand_in())
        except _FAILURES:
            return
        if not can_share(data):
            return
        parser, read = Parser(rows.table, namespace_of(self._namespace)), {}
        ranks = list(confounder_ranks(data.spec.calibration.confounders, rows))
        in_model = {name for factor in data.spec.required for name in factor.variables}
        for name in (name for name in self.names if name not in in_model):
            with suppress(*_FAILURES):
                lod = own_option(self.lod, name, self.table)
                exposure = read_exposure(name, lod, data.spec, rows, parser, ranks)
                check_share_undetected(name, exposure.values, exposure.limits)
                read[name] = exposure
        patterns = defaultdict[bytes, dict[Any, Exposure]](dict)
        start = shared_start(data)
        for name, exposure in read.items():
            patterns[np.packbits(np.isnan(exposure.values)).tobytes()][name] = exposure
        for group in patterns.values():
            with suppress(*_FAILURES):
                keep = ~np.isnan(next(iter(group.values())).values)
                own = {name: x.narrowed(keep) for name, x in group.items()}
                yield from self._together(*narrowed(data, rows.table, keep), start, own)

    def _together(
        self,
        data: PreparedRows,
        table: Table,
        start: Array | None,
        read: Mapping[Any, Exposure],
    ) -> Iterator[tuple[Any, Screened]]:
        """Calibrate exposures in one pass, and fit each. A failure halves the group."""
        names = list(read)
        values = tuple(exposure.values for exposure in read.values())
        limits = tuple(exposure.limits for exposure in read.values())
        calibration = replace(data.calibration, values=values, limits=limits, _cache={})
        (named,) = data.schema.calibration.distorted.items()
        try:
            curves = estimate_curves(calibration, [named] * len(names), data.spline_df)
        except _FAILURES:
            for half in (names[::2], names[1::2]) if len(names) > 1 else ():
                yield from self._together(
                    data, table, start, {n: read[n] for n in half}
                )
            return
        for v, (name, curve) in enumerate(zip(names, curves)):
            if curve.higher_limit is not None:  # it is read again, on its own
                continue
            with suppress(*_FAILURES):
                rows = with_exposure(data, table, calibration.of_variables([v]), curve)
                limit, cautions = read[name].limit, read[name].cautions
                yield name, self._result(rows, limit, start, cautions)
