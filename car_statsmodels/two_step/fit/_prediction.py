"""A fit's values row by row: predictions, residuals and adjusted variables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ..._messages import NotAvailableError
from ...core._types import Array
from ...inputs._groupings import read_grouping
from ...inputs._new_rows import new_rows
from ...inputs.tables._dtypes import is_arrow, is_polars
from ...inputs.tables._frames import Table
from ...inputs.tables._text import as_numbers
from ..calibration._repeats import adjusted_in_rows
from ..design._model_rows import PreparedRows
from ..design._new_rows import adjusted_in, with_expected_columns
from ..inputs._columns import log_exposure
from ..inputs._schema import TwoStepSchema
from ..limits._undetected import Adjusted
from ._analysis import TwoStepAnalysis
from ._calibration_analysis import CalibrationAnalysis


def link_of(schema: TwoStepSchema, which: str) -> Any:
    """Return the link to invert, or None to predict the linear predictor."""
    if which not in ("mean", "linear"):
        raise ValueError(f"which must be 'mean' or 'linear', not {which!r}.")
    family = schema.kind.family
    return family.link if family and which == "mean" else None


def new_offset(
    schema: TwoStepSchema, table: Table, offset: Any, exposure: Any
) -> Array | float:
    """Read new rows' offset from columns' names, vectors or single values."""

    def read(value: Any, label: str) -> Array:
        if isinstance(value, str):
            return as_numbers(table.column(value), label)
        if np.ndim(value) == 0:
            return np.full(len(table), float(value))
        return as_numbers(table.vector(value, label), label)

    total: Array | float = 0.0 if offset is None else read(offset, "The offset")
    if exposure is None:
        return total
    if not isinstance(link_of(schema, "mean"), links.Log):
        raise ValueError("exposure= is time at risk, and needs a log link.")
    return total + log_exposure(read(exposure, "The exposure"), "The exposure")


def observed_mean(
    schema: TwoStepSchema, mean: Array, distortions: Iterable[Array]
) -> Array:
    """Turn the mean of the undistorted response into that of the observed one."""
    kinds = {kind for kind, _ in schema.reactions.values()} - {"none"}
    if "other" in kinds or len(kinds) > 1:
        raise NotAvailableError(
            f"The response {schema.endog_name!r} is not a multiple or a log of its "
            "distorted variable, so its mean on the observed scale is unknown. Leave "
            "out at= or confounder= for the undistorted mean."
        )
    for (name, (kind, amount)), found in zip(schema.reactions.items(), distortions):
        if kind == "power":
            mean = mean * found**amount
        elif kind == "shift":
            mean = mean + amount * (
                found if schema.calibration.distorted[name] else np.log(found)
            )
    return mean


def predict(
    analysis: TwoStepAnalysis,
    exog: Any,
    transform: bool,
    confounder: Any,
    which: str,
    offset: Any,
    exposure: Any,
    lod: Any,
) -> Any:
    """Predict in new rows: as observed if `confounder` is given, else undistorted."""
    schema, calibration = analysis.schema, analysis.calibration
    link, confounders, adjusted = link_of(schema, which), [], dict[str, Any]()
    read = {v for factor in schema.design.factors.values() for v in factor.variables}

    def adjust(table: Table) -> Table:
        names = [name for name in calibration.names if name in read]
        needed = [*names, *schema.reactions] if which == "mean" else names
        confounders.append(calibration.confounders_in(table, confounder, needed))
        adjusted.update(
            adjusted_in(
                schema.calibration, analysis.curves, table, confounders[0], names, lod
            )
        )
        return table.with_columns({table.key(n): x.values for n, x in adjusted.items()})

    observed = confounder is not None and bool(analysis.curves)
    if lod is not None and not observed:
        raise ValueError("lod= is for rows as observed, so it needs confounder= too.")
    if observed and schema.calibration.average:
        raise ValueError(
            "This model is of a person's average, and not of one sample. Adjust the "
            "samples with calibration.transform(), average them, and leave confounder= "
            "out."
        )
    if observed and not transform:
        raise ValueError(
            "confounder= needs the variables as observed, and not design columns: the "
            "formula is applied after they are adjusted."
        )
    matrix, index, table = new_rows(
        schema, exog, transform, adjust if observed else None
    )
    matrix = with_expected_columns(matrix, schema.design, table, adjusted)
    predicted = matrix @ analysis.fit.params + new_offset(
        schema, table, offset, exposure
    )
    if link is not None:
        predicted = link.inverse(predicted)
    if observed and schema.reactions and which == "mean":
        own = calibration.positions(list(schema.reactions))
        distortions = (calibration.distortion(v, confounders[0]) for v in own)
        predicted = observed_mean(schema, predicted, distortions)
    return predicted if index is None else pd.Series(predicted, index)


def _response_distortions(data: PreparedRows) -> Iterator[Array]:
    """Yield the distortion, in each row, of each variable that the response reads."""
    for step in (data.step_one.calibrated[name] for name in data.schema.reactions):
        yield adjusted_in_rows(
            Adjusted(step.distortion, step.curve.additive), data.row_map
        ).values


def fitted_values(analysis: TwoStepAnalysis, member: str, which: str = "mean") -> Array:
    data, schema = analysis.rows(member), analysis.schema
    linear = analysis.fit.params @ data.exog + data.extras.get("offset", 0.0)
    if schema.kind.random_effect_names(schema.extras):
        linear += analysis.outcome(member).random_part()
    if (link := link_of(schema, which)) is None:
        return linear
    return observed_mean(schema, link.inverse(linear), _response_distortions(data))


def residuals(analysis: TwoStepAnalysis) -> Array:
    data, schema = analysis.rows("resid"), analysis.schema
    if not schema.kind.predicts_mean:
        return np.multiply(*analysis.outcome("resid").residuals())
    endog = data.endog
    if schema.kind.has_censored_likelihood:  # undetected rows hold their limits
        errors = analysis.outcome("resid").residuals()[0]
        endog = fitted_values(analysis, "resid", "linear") + errors
    observed = observed_mean(schema, endog, _response_distortions(data))
    return observed - fitted_values(analysis, "resid")


def random_covariance(analysis: TwoStepAnalysis) -> pd.DataFrame:
    """Label the random effects' covariance as statsmodels does."""
    names = analysis.schema.kind.random_effect_names(analysis.schema.extras)
    if not names:
        raise NotAvailableError("Only car.mixedlm has random effects.")
    return pd.DataFrame(analysis.fit.cov_re, names, names, copy=True)


def random_effects(analysis: TwoStepAnalysis) -> dict[Any, pd.Series]:
    """Predict each group's random effects."""
    names, data = random_covariance(analysis).index, analysis.rows("random_effects")
    labels = read_grouping(data.spec.groups, data.columns, "groups").levels
    effects = analysis.outcome("random_effects").random_effects()
    return {label: pd.Series(own, names) for label, own in zip(labels, effects)}


def adjusted_data(analysis: TwoStepAnalysis) -> pd.DataFrame:
    """Tabulate the formula's variables, with the distortions divided out."""
    data, schema = analysis.rows("adjusted_data"), analysis.schema
    factors = [schema.response, *schema.design.factors.values()]
    if repeated := data.spec.calibration.repeated:
        factors += repeated.factors
    factors += data.spec.groups
    columns = data.adjusted_columns
    names = dict.fromkeys(name for factor in factors for name in factor.variables)
    chosen = {
        name: columns[name] for name in names if isinstance(columns[name], pd.Series)
    }
    return pd.DataFrame(chosen, copy=True).set_axis(data.index)


def transform(
    analysis: CalibrationAnalysis, data: Any, confounder: Any, lod: Any
) -> Any:
    """Return a copy of a table, of the same kind, with its variables adjusted."""
    table, adjusted = Table.of(data), {}
    if analysis.curves:
        confounders = analysis.confounders_in(table, confounder)
        variables = adjusted_in(
            analysis.schema, analysis.curves, table, confounders, analysis.names, lod
        )
        adjusted = {table.key(name): x.values for name, x in variables.items()}
    if is_polars(data):
        import polars

        return data.with_columns(
            polars.Series(n, v, nan_to_null=True) for n, v in adjusted.items()
        )
    if is_arrow(data):
        import pyarrow

        for name, values in adjusted.items():
            position = data.column_names.index(name)
            data = data.set_column(
                position, name, pyarrow.array(values, from_pandas=True)
            )
        return data
    if isinstance(data, Mapping):
        return {**data, **adjusted}
    frame = pd.DataFrame(data, copy=True)
    for name, values in adjusted.items():
        frame[name] = values
    return frame
