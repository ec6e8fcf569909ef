"""The link from a model back to the user's rows, for groups named at fit time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...core._types import Array
from ..formulas._complete_rows import Selection
from ..tables._dtypes import is_missing
from ..tables._frames import Table
from ..tables._missing import complete_rows
from ._formula import Formula
from ._sample import Sample


@dataclass(frozen=True)
class Source:
    """It is never saved, since the table holds columns that the model does not use."""

    table: Table
    missing: str
    formula: tuple[Formula, Selection] | None = None

    @classmethod
    def of_saved(cls, sample: Sample, missing: str) -> Source:
        index = sample.index if sample.schema.labelled else None
        return cls(Table({}, len(sample.index), index), missing)

    def with_groups(self, sample: Sample, groups: Any) -> tuple[Source, Sample, Array]:
        """Drop the rows that have no group, and number the groups of the rest."""
        if not isinstance(groups, str):
            name, column = (
                "groups",
                self.table.vector(groups, "groups", or_selected=True),
            )
        elif self.formula is not None:
            name, column = groups, self.table.column(groups)
        else:
            raise ValueError(
                f"groups must be a vector here, not the name {groups!r}: a model made "
                "from arrays or loaded from a file has no frame to look it up in."
            )
        keep, dropped = complete_rows(
            {name: is_missing(column)}, len(column), self.missing
        )
        codes = pd.factorize(column[keep])[0]
        if not dropped.total:
            return self, sample, codes
        if self.formula is None:
            source = Source(self.table.narrowed(keep), self.missing)
            return source, sample.narrowed(keep, dropped), codes
        formula, selection = self.formula[0], self.formula[1].narrowed(keep, dropped)
        source = Source(selection.table, self.missing, (formula, selection))
        return source, formula.sample(selection), codes
