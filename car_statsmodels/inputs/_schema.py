"""What every model knows of its data without holding a row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core._types import Array
from ..exceptions import CARWarning
from .formulas._design import Design, widest_factor
from .tables._missing import Dropped, check_rows_left


@dataclass(frozen=True, kw_only=True)
class Schema:
    """It outlives ``remove_data``. Each family of models adds its own parts."""

    nobs: int
    dropped: Dropped
    weights_name: str | None
    design: Design | None = None  # for a formula
    has_survey: bool = False
    labelled: bool = True  # pandas came in, so pandas goes out
    named: bool = True  # the design's column names are the user's
    read_as_numbers: tuple[str, ...] = ()  # columns that held numbers as text
    cautions: tuple[CARWarning, ...] = ()  # about the inputs; each fit raises them

    def __post_init__(self) -> None:
        check_rows_left(self.nobs, self.dropped)
        k = len(self.exog_names)
        if k == 0:
            raise ValueError("The design has no columns: there is nothing to estimate.")
        if self.nobs <= k:
            dropped = f" {self.dropped.describe()}" if self.dropped.total else ""
            levels = self.design.levels if self.design and k > 10 else {}
            raise ValueError(
                f"Too few rows: {k} coefficients need at least {k + 1}, and there are "
                f"{self.nobs}.{dropped}{widest_factor(levels)}"
            )

    @property
    def exog_names(self) -> list[str]:
        raise NotImplementedError

    @property
    def endog_name(self) -> str:
        raise NotImplementedError

    @property
    def constant(self) -> Array | None:
        """``v`` with ``exog @ v == 1``: an intercept, or a full set of dummies."""
        raise NotImplementedError

    @property
    def defaults_to_t(self) -> bool:
        """Whether intervals use Student's t unless the user says."""
        return self.has_survey

    @property
    def term_index(self) -> pd.Index:
        return pd.Index(self.exog_names, name="term")

    @property
    def intercept(self) -> int | None:
        """The position of the constant column, if there is one."""
        if self.constant is None or np.count_nonzero(self.constant) > 1:
            return None
        return int(self.constant.nonzero()[0][0])
