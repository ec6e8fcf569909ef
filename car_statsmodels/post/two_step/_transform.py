"""New rows with their distortions divided out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._types import Array
from ...inputs.tables._dtypes import check_finite, is_arrow, is_polars
from ...inputs.tables._frames import Table
from ...inputs.tables._text import as_numbers
from ._calibration import CalibrationAnalysis


def adjusted_in(
    analysis: CalibrationAnalysis,
    table: Table,
    confounders: Array,
    variables: Sequence[int],
) -> dict[Any, Array]:
    """By the table's own names for the columns."""
    adjusted, known = {}, ~np.isnan(confounders).any(axis=0)
    for v, distortion in zip(
        variables, analysis.distortions_at(confounders, variables)
    ):
        name = analysis.names[v]
        values = as_numbers(table.column(name), f"Column {name!r}")
        check_finite(values, f"Column {name!r}")
        unseen = np.isnan(distortion) & known & ~np.isnan(values)
        if unseen.any():
            axes = zip(analysis.schema.axes, confounders[:, unseen])
            levels = [
                level
                for a, u in axes
                if a.categorical
                for level in a.decode(np.unique(u))
            ]
            raise ValueError(
                f"{name!r} was not calibrated at all of the confounder's levels "
                f"{some(levels)}: it had no values there."
            )
        adjusted[table.key(name)] = analysis.curves[v].removed(values, distortion)
    return adjusted


def transform(analysis: CalibrationAnalysis, data: Any, confounder: Any) -> Any:
    table, every = Table.of(data), range(len(analysis.curves))
    adjusted = {}
    if every:
        adjusted = adjusted_in(
            analysis, table, analysis.confounders_in(table, confounder), every
        )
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
