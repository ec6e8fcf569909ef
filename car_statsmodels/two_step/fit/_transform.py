"""New rows with their distortions divided out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ...inputs.tables._dtypes import is_arrow, is_polars
from ...inputs.tables._frames import Table
from ..design._new_rows import adjusted_in
from ._calibration_analysis import CalibrationAnalysis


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
