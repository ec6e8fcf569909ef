"""The table of covariate-adjusted correlations."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import n_rows, some
from ...post._tables import tidy
from ..calibration._correlation import adjusted_correlation, correlation
from ..calibration._first_step import FirstStep
from ..curves._curve import MAGNITUDE
from ..fit._calibration_analysis import CalibrationAnalysis

MAX_VARIABLES = 60


def correlations(
    analysis: CalibrationAnalysis, log: bool, alpha: float, variables: Any
) -> pd.DataFrame:
    """Tabulate the adjusted correlation of each pair of variables."""
    observed = analysis.rows("corr")
    chosen = analysis.positions(variables)
    names = analysis.names
    if not 2 <= len(chosen) <= MAX_VARIABLES:
        raise ValueError(
            f"corr takes at least two variables and the limit is {MAX_VARIABLES}, but "
            f"there are {len(chosen)}. Choose some with variables=."
        )
    steps = {v: FirstStep(analysis.curves[v], observed, v) for v in chosen}
    logged = {v: log and not step.curve.additive for v, step in steps.items()}
    if wrong := [names[v] for v in chosen if logged[v] and steps[v].values.min() <= 0]:
        raise ValueError(
            f"log=True needs positive values, and {some(wrong)} has zeros or negative "
            "ones."
        )
    rows = {
        tuple(names[v] for v in pair): _row(analysis, pair, steps, logged, alpha)
        for pair in combinations(chosen, 2)
    }
    index = pd.MultiIndex.from_tuples(list(rows), names=["first", "second"])
    table = pd.DataFrame(list(rows.values()), index)
    table.attrs.update(measure="Correlation", ratio=False, alpha=alpha)
    return table


def _row(
    analysis: CalibrationAnalysis,
    pair: tuple[int, ...],
    steps: dict[int, FirstStep],
    logged: dict[int, bool],
    alpha: float,
) -> dict[str, float]:
    """Return one pair's row of the table."""
    observed, names = analysis.rows("corr"), analysis.names
    present = [observed.present(v) for v in pair]
    labels = tuple(names[v] for v in pair)
    both = present[0] & present[1]
    raw = np.array([observed.values[v][both] for v in pair])
    if both.sum() < 5 or not np.ptp(raw, axis=1).all():
        raise ValueError(
            f"{some(labels)} have {n_rows(both.sum())} in common, too few or too "
            "alike for a correlation. Leave one out with variables=."
        )
    kinds = {steps[v].curve.kind for v in pair}
    if MAGNITUDE in kinds and any(observed.is_censored(v) for v in pair):
        raise ValueError(
            f"Of {some(labels)}, one has undetected values and the other zeros or "
            "negative ones, so they have no joint model. Leave one out with "
            "variables=."
        )
    logs, sampling = [logged[v] for v in pair], analysis.sampling
    r, se = adjusted_correlation(
        [steps[v] for v in pair], present, observed.weights, sampling, logs
    )
    df = sampling.narrowed(both).df if sampling else both.sum() - 2
    with np.errstate(divide="ignore"):
        z = tidy(
            np.arctanh([r]), np.array([[se**2]]), pd.RangeIndex(1), alpha, df
        ).iloc[0]
    raw[logs] = np.log(raw[logs])
    return {
        "estimate": r,
        "conf_low": np.tanh(z["conf_low"]),
        "conf_high": np.tanh(z["conf_high"]),
        "p_value": z["p_value"],
        "observed": correlation(raw, observed.weights[both]),
        "nobs": int(both.sum()),
    }
