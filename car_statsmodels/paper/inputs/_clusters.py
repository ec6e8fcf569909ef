"""The link from a model back to the user's rows, for groups named at fit time."""

from __future__ import annotations

from dataclasses import dataclass

from ...core._types import Array
from ...inputs._survey import read_clusters
from ...inputs._types import ColumnsLike
from ...inputs.formulas._complete_rows import CompleteRows
from ...inputs.tables._frames import Table
from ...inputs.tables._missing import check_rows_left
from ._formula import Formula
from ._sample import PaperData


@dataclass(frozen=True)
class Source:
    """The user's rows behind a model, in which ``fit`` looks up its groups.

    It is never saved, since the table holds columns that the model does not use.
    """

    table: Table
    missing: str
    formula: tuple[Formula, CompleteRows] | None = None

    @classmethod
    def of_saved(cls, sample: PaperData, missing: str) -> Source:
        """Make a loaded model's source, which has the rows' index and no columns."""
        index = sample.index if sample.schema.labelled else None
        return cls(Table({}, len(sample.index), index), missing)

    def with_groups(
        self, sample: PaperData, groups: ColumnsLike
    ) -> tuple[Source, PaperData, Array]:
        """Drop the rows that have no group, and number the groups of the rest."""
        has_frame = self.formula is not None
        codes, keep, dropped = read_clusters(
            groups, self.table, self.missing, has_frame
        )
        check_rows_left(len(codes), sample.schema.dropped + dropped)
        if not dropped.total:
            return self, sample, codes
        if self.formula is None:
            source = Source(self.table.narrowed(keep), self.missing)
            return source, sample.narrowed(keep, dropped), codes
        formula, selection = self.formula[0], self.formula[1].narrowed(keep, dropped)
        source = Source(selection.table, self.missing, (formula, selection))
        return source, formula.sample(selection), codes
