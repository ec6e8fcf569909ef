"""People with several rows, as users declare them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...inputs._groupings import grouping_name, parse_grouping, varies_in
from ...inputs._types import ColumnsLike
from ...inputs.formulas._factor import Factor
from ...inputs.formulas._parsing import Parser
from ...inputs.tables._categories import Categories


@dataclass(frozen=True, eq=False)
class Repeated:
    """People with several rows, for ``repeated=``. A column's name stands for this too.

    Rows that copy one *sample*, as split follow-up does, count once in the calibration,
    the knots and the cut points. A person's rows with the same distorted values and
    confounders are taken for copies if such ties are far more common than chance would
    make them. The summary says what was done, and `sample` settles it.
    Standard errors are clustered by person, or by PSU under a survey.

    Parameters
    ----------
    id : str, array_like or list
        Each row's person. The columns of a list are crossed.
    average : bool
        Fit one outcome a person, on the geometric mean of their calibrated samples, or
        the mean if the distortion adds or a value is not positive. Only the distorted
        variables, the confounders and ``given`` may then vary within a person.
    within : bool, optional
        Whether to estimate the curves from how each person's own samples differ, so
        that a stable trait such as muscle cannot bend them. By default they are if a
        third of the people, or 300, have a second sample, for each confounder that has
        a quarter of its variance within people. The summary says what was chosen.
    sample : str, array_like or list, optional
        Each row's sample, such as its visit. It need only differ within a person.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> data = car.datasets.simulate_biomonitoring(500, seed=0, samples=3)
    >>> car.logit(
    ...     "disease ~ np.log2(exposure) + age + male", data, distorted="exposure",
    ...     confounder="creatinine", repeated=car.Repeated("id", average=True),
    ... ).fit().nobs
    500.0
    """

    __module__ = "car_statsmodels"

    id: ColumnsLike
    average: bool = False
    within: bool | None = None
    sample: ColumnsLike | None = None

    def __post_init__(self) -> None:
        if self.id is None:
            raise ValueError("Repeated needs the column that says who each row is.")
        if not isinstance(self.average, bool | np.bool_):
            raise ValueError(f"average must be True or False, not {self.average!r}.")
        if not isinstance(self.within, bool | np.bool_ | None):
            raise ValueError(
                f"within must be True or False, or None to choose, not {self.within!r}."
            )


@dataclass(frozen=True)
class RepeatedSpec:
    """``repeated=``, parsed."""

    factors: tuple[Factor, ...]
    average: bool
    within: bool | None  # none if the data are to choose
    sample: tuple[Factor, ...] = ()

    @property
    def name(self) -> str:
        return grouping_name(self.factors)


def parse_repeated(repeated: Any, parser: Parser) -> RepeatedSpec | None:
    """Parse a `Repeated`, or the id that stands for one."""
    if repeated is None:
        return None
    if isinstance(repeated, bool):
        raise TypeError("repeated must name the column that says who each row is.")
    given = repeated if isinstance(repeated, Repeated) else Repeated(repeated)
    factors = parse_grouping(given.id, "repeated", parser)
    sample = parse_grouping(given.sample, "sample", parser)
    within = None if given.within is None else bool(given.within)
    return RepeatedSpec(factors, bool(given.average), within, sample)


def check_one_a_person(people: Categories, columns: Mapping[str, Any]) -> None:
    """Refuse, for ``average=True``, a column that varies within a person."""
    for name, column in columns.items():
        if (person := varies_in(people, column)) is not None:
            raise ValueError(
                f"average=True fits one outcome a person, but {name!r} varies within "
                f"person {person}. Store its mean as a column, or if it belongs to the "
                "samples, as a visit or a batch does, name it only in given= or the "
                "confounder."
            )
