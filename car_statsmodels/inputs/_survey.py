"""The survey design as users declare it, and the units in which rows were drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._messages import some
from ..core._covariance import SamplingUnits
from ..core._types import Array
from ._confounder import several_columns
from ._groupings import crossed, grouping_name, parse_grouping, read_grouping
from ._types import ColumnLike, ColumnsLike
from .formulas._complete_rows import CompleteRows
from .formulas._factor import Factor
from .formulas._parsing import Parser
from .tables._categories import Categories
from .tables._frames import Table
from .tables._missing import Dropped


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey's design, for the ``survey=`` of any model.

    Pass the model the whole frame, and choose a subpopulation with ``subset=``. Rows
    left out then stay in the design, as the standard errors require.

    Parameters
    ----------
    weights : str or array_like, optional
        Sampling weights: a column's name, an expression, or a vector.
    strata : str, array_like or list, optional
        Each row's stratum. The columns of a list are crossed. By default there is
        one.
    psu : str, array_like or list, optional
        Each row's primary sampling unit (PSU). Its numbers may repeat across strata.
        By default each row is its own.
    lonely : {"raise", "adjust", "certainty"}
        What to do with a stratum that has one PSU. ``"adjust"`` measures it from the
        overall mean, which is conservative. With ``"certainty"`` it adds no variance.

    Notes
    -----
    PSUs are taken as drawn with replacement. The degrees of freedom are the PSUs
    with rows used, less the strata with rows used.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> data = car.datasets.simulate_biomonitoring(1500, seed=0)
    >>> design = car.Survey(weights="weight", strata="stratum", psu="psu")
    >>> car.logit(
    ...     "disease ~ np.log2(exposure) + age", data, subset=data["age"] >= 40,
    ...     distorted="exposure", confounder="creatinine", survey=design,
    ... ).fit().df_resid_inference
    15.0
    """

    __module__ = "car_statsmodels"

    weights: ColumnLike | None = None
    strata: ColumnsLike | None = None
    psu: ColumnsLike | None = None
    lonely: Literal["raise", "adjust", "certainty"] = "raise"

    def __post_init__(self) -> None:
        if self.lonely not in ("raise", "adjust", "certainty"):
            raise ValueError(
                f"lonely must be 'raise', 'adjust' or 'certainty', not {self.lonely!r}."
            )


def weights_option(weights: Any, survey: Survey | None) -> Any:
    """Return the weights, from their own argument or from the survey."""
    if survey is None:
        return weights
    if not isinstance(survey, Survey):
        raise TypeError(f"survey must be a car.Survey, not {type(survey).__name__}.")
    if weights is not None:
        raise ValueError(
            "weights= cannot be given together with survey=. Put the weights in the "
            "design: car.Survey(weights=...)."
        )
    return survey.weights


def _field(
    factors: Sequence[Factor], role: str, used: Table, parser: Parser
) -> Categories:
    """Read a design column over all the rows. Each row used must have a value."""
    present = CompleteRows.of(used.whole(), factors, parser.vectors, "drop")
    lacking = np.count_nonzero(~present.kept[used.positions])
    if lacking:
        raise ValueError(
            f"The survey's {role} {grouping_name(factors)} is missing in {lacking} of "
            "the rows used. Every row used needs its stratum and PSU: fill them in, or "
            "leave those rows out with subset=."
        )
    groups = read_grouping(factors, present.columns, f"survey's {role}")
    codes = np.full(used.nrows, -1)
    codes[present.kept] = groups.codes
    return replace(groups, codes=codes)


def sampling_of(
    survey: Survey | None, used: Table, parser: Parser, people: Sequence[Factor] = ()
) -> SamplingUnits | None:
    """Return the design of all the table's rows, of which some are `used`.

    With no PSUs declared, the `people` are drawn, or failing those the rows.
    """
    if survey is None:
        return None
    strata = Categories(np.zeros(used.nrows, np.intp), ("the whole sample",), False)
    if survey.strata is not None:
        columns = parse_grouping(survey.strata, "strata", parser)
        strata = _field(columns, "strata", used, parser)
    psu = np.arange(used.nrows)
    if factors := parse_grouping(survey.psu, "psu", parser) or people:
        psu = _field(factors, "psu", used, parser).codes
    known = (strata.codes >= 0) & (psu >= 0)
    width = int(psu.max()) + 1
    unit = np.full(used.nrows, -1)
    pairs = strata.codes[known].astype(np.intp) * width + psu[known]
    unit[known], keys = pd.factorize(pairs)
    unit, stratum = unit[used.positions], keys // width
    present = np.unique(stratum[unit])
    lonely = present[np.bincount(stratum)[present] == 1]
    if len(lonely) and survey.lonely == "raise":
        raise ValueError(
            f"Stratum {some(strata.levels[s] for s in lonely)} of the survey has one "
            "PSU, so its variance cannot be estimated. If rows were removed from the "
            "frame, pass the whole frame and use subset=. Otherwise pool the stratum "
            "with another, or choose car.Survey(lonely='adjust') or "
            "lonely='certainty'."
        )
    return SamplingUnits.of_survey(unit, stratum, survey.lonely)


def read_clusters(
    groups: Any, table: Table, missing: str, has_frame: bool
) -> tuple[Array, Array, Dropped]:
    """Return the clusters' numbers in the rows that have one, and which those are.

    The numbers are (rows,), or (rows, 2) if two columns ask for two-way clusters. The
    grouping with fewer clusters then comes first.
    """
    items = several_columns(groups, table)
    parser, ways = Parser(table, {"np": np, "pd": pd}), list[Sequence[Factor]]()
    vectors = {}
    for number, item in enumerate(items or [groups]):
        if not isinstance(item, str):
            name = f"groups {number + 1}" if number else "groups"
            vectors[name] = table.vector(item, "groups", or_selected=True)
            ways.append([Factor.of_column(name)])
        elif has_frame:
            parsed = parse_grouping(item, "groups", parser)
            # As in R, "a + b" is two-way, while "a:b" asks for the combinations.
            ways += [[factor] for factor in parsed] if "+" in item else [parsed]
        else:
            raise ValueError(
                f"groups must be a vector here, not the name {item!r}: a model made "
                "from arrays or loaded from a file has no frame to look it up in."
            )
    if len(ways) > 2:
        raise ValueError(
            f"groups has {len(ways)} columns, and clustering can be one-way or "
            "two-way. If each combination of some columns is a cluster, join them "
            "with ':', as in groups=['a:b', 'c']."
        )
    factors = [factor for way in ways for factor in way]
    names = [name for factor in factors for name in factor.variables]
    columns = {n: vectors[n] if n in vectors else table.column(n) for n in names}
    selected = Table(columns, len(table), None)
    rows = CompleteRows.of(selected, factors, {}, missing)
    parts = [read_grouping(way, rows.columns, "groups") for way in ways]
    parts.sort(key=lambda part: len(part.levels))
    # Within the clusters of one column, those of a nested column add nothing.
    if len(crossed(parts).levels) == len(parts[-1].levels):
        return parts[0].codes, rows.kept, rows.dropped
    return np.column_stack([part.codes for part in parts]), rows.kept, rows.dropped
