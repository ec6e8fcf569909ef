"""The survey design as users declare it, and the units in which rows were drawn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._messages import some, warn
from ..core._covariance import SamplingUnits
from ..core._types import Array
from ..exceptions import CARWarning
from .formulas._complete_rows import CompleteRows
from .formulas._parsing import Parser
from .tables._categories import Categories
from .tables._dtypes import as_series, is_missing, plain
from .tables._frames import Table
from .tables._missing import Dropped, complete_rows
from .tables._text import lookalike_levels


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey's design, for the ``survey=`` of any model.

    Pass the model the whole frame, and choose a subpopulation with ``subset=``. Rows
    left out then stay in the design, as the standard errors require.

    Parameters
    ----------
    weights : str or array_like, optional
        Sampling weights: a column's name, an expression, or a vector.
    strata : str or array_like, optional
        Each row's stratum. By default there is one.
    psu : str or array_like, optional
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

    weights: Any = None
    strata: Any = None
    psu: Any = None
    lonely: Literal["raise", "adjust", "certainty"] = "raise"

    def __post_init__(self) -> None:
        if self.lonely not in ("raise", "adjust", "certainty"):
            raise ValueError(
                f"lonely must be 'raise', 'adjust' or 'certainty', not {self.lonely!r}."
            )


def weights_option(weights: Any, survey: Survey | None) -> Any:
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


def _categories(column: pd.Series, label: str) -> Categories:
    found = Categories.of(plain(column, label))
    for caution in lookalike_levels(label, found.levels):
        warn(CARWarning(caution))
    return found


def _field(value: Any, role: str, used: Table, parser: Parser) -> Categories:
    """A design column over all the rows. Each row used must have a value."""
    factor = parser.argument(value, role)
    present = CompleteRows.of(used.whole(), [factor], parser.vectors, "drop")
    label = f"The survey's {role} {factor.name!r}"
    lacking = np.count_nonzero(~present.kept[used.positions])
    if lacking:
        raise ValueError(
            f"{label} is missing in {lacking} of the rows used. Every row used needs "
            "its stratum and PSU: fill them in, or leave those rows out with subset=."
        )
    found = factor.raw(present.columns)
    if not isinstance(found, Categories):
        found = _categories(as_series(found, label), label)
    codes = np.full(used.nrows, -1)
    codes[present.kept] = found.codes
    return Categories(codes, found.levels, found.ordered)


def sampling_of(
    survey: Survey | None, used: Table, parser: Parser
) -> SamplingUnits | None:
    """The design of all the table's rows, of which some are `used`."""
    if survey is None:
        return None
    strata = Categories(np.zeros(used.nrows, np.intp), ("the whole sample",), False)
    if survey.strata is not None:
        strata = _field(survey.strata, "strata", used, parser)
    psu = np.arange(used.nrows)
    if survey.psu is not None:
        psu = _field(survey.psu, "psu", used, parser).codes
    known = (strata.codes >= 0) & (psu >= 0)
    width = int(psu.max()) + 1
    unit = np.full(used.nrows, -1)
    unit[known], keys = pd.factorize(
        strata.codes[known].astype(np.intp) * width + psu[known]
    )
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
    """The numbers of the clusters, in the rows that have one, and which those are."""
    if not isinstance(groups, str):
        name, column = "groups", table.vector(groups, "groups", or_selected=True)
    elif has_frame:
        name = groups if table.key(groups) is not None else groups.strip("`")
        column = table.column(name)
    else:
        raise ValueError(
            f"groups must be a vector here, not the name {groups!r}: a model made "
            "from arrays or loaded from a file has no frame to look it up in."
        )
    keep, dropped = complete_rows({name: is_missing(column)}, len(column), missing)
    codes = _categories(column[keep], f"The groups {name!r}").codes
    return pd.factorize(codes)[0], keep, dropped
