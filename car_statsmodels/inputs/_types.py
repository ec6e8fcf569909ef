"""Names for the kinds of value that the public arguments take."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import IO, Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike
from patsy import EvalEnvironment

# One value a row.
Vector: TypeAlias = ArrayLike | pd.Series
# A column's name, an expression of columns, or a vector.
ColumnLike: TypeAlias = str | Vector
# One of those, or a list of them.
ColumnsLike: TypeAlias = ColumnLike | Sequence[ColumnLike]
# The confounders of all the distorted variables, or those of each by its name.
Confounder: TypeAlias = ColumnsLike | Mapping[str, ColumnsLike]
# Where formulas find the names that are not columns.
Scope: TypeAlias = int | Mapping[str, Any] | EvalEnvironment
File: TypeAlias = str | PathLike[str] | IO[bytes]
