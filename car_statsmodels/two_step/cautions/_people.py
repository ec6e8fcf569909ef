"""Notes on how the rows fall into people, from which a reader can tell a wrong id.

Ids that start again in each arm look just like a crossover, so they cannot be refused.
But then the arm varies within people, and the summary says so.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._messages import n_rows, some
from ...core._types import Array
from ...inputs._groupings import distinct_codes, first_rows
from ..design._model_rows import PreparedRows
from ._findings import Fitted, Note

# Some columns name the visits if they tell this share of the rows from the person's
# others.
_TOLD_APART = 0.8


def people_notes(fitted: Fitted) -> Iterator[Note]:
    """Say which terms vary within people, who has one row, and who repeats a visit."""
    rows = fitted.rows
    people, name = rows.outcome_rows.people, rows.schema.calibration.repeated
    if name is None or rows.schema.calibration.average or rows.is_split:
        return
    if people is None or (sizes := np.bincount(people)).max() == 1:
        yield Note(
            f"No value of {name} is on two rows. If people have several rows, name "
            "the column that identifies the person, and not the sample."
        )
        return
    firsts = first_rows(people)[people]
    varies = [bool((column != column[firsts]).any()) for column in rows.exog]
    terms = rows.schema.design.term_columns()
    varying = [t for t, columns in terms.items() if any(varies[c] for c in columns)]
    sentences = [f"Terms that vary within {name}: {', '.join(varying) or 'none'}."]
    if singles := np.count_nonzero(sizes == 1):
        sentences.append(f"Values on one row only: {singles} of {len(sizes)}.")
    yield Note(" ".join([*sentences, *_shared_visits(rows, people, firsts)]))


def _shared_visits(rows: PreparedRows, people: Array, firsts: Array) -> Iterator[str]:
    """Count the rows that repeat a person's visit, if some variable names the visits.

    That is the variable of few values which best tells a person's rows apart. `firsts`
    is, for each row, the first row of its person.
    """
    spec, sizes = rows.spec, np.bincount(people)
    measured = {*spec.calibration.distorted, *spec.calibration.confounding}
    candidates = {}
    for name in dict.fromkeys(v for f in spec.factors.values() for v in f.variables):
        if name not in measured and isinstance(rows.columns[name], pd.Series):
            codes, values = pd.factorize(rows.columns[name])
            if len(values) <= 3 * sizes.max() and (codes != codes[firsts]).any():
                candidates[name] = codes
    if not candidates:
        return

    def visits(columns: list[Array]) -> int:
        return int(distinct_codes(people, columns).max()) + 1

    counts = {name: visits([codes]) for name, codes in candidates.items()}
    best = max(counts, key=counts.__getitem__)
    if not (repeats := len(people) - counts[best]):
        return
    # Ids that start again give each visit of a series twice.
    is_series = candidates[best].max() >= 2 and counts[best] >= len(people) / 2
    if is_series or visits([*candidates.values()]) >= _TOLD_APART * len(people):
        yield f"An earlier row has the same id and {some([best])} in {n_rows(repeats)}."
