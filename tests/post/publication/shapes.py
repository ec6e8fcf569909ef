"""Made-up tables in the shape of each of a paper's tables."""

import numpy as np
import pandas as pd
from scipy import stats

NAN = np.nan
CD = "np.log2(cd)"


def estimates(keys, names, coefficients, errors, ratio=True, **more):
    """Return tidy's columns and any more. An error of NaN makes a reference."""
    b, se = np.array(coefficients, float), np.array(errors, float)
    scale = np.exp if ratio else np.asarray
    columns = {
        "estimate": scale(b),
        "std_error": se,
        "statistic": b / se,
        "p_value": 2 * stats.norm.sf(abs(b / se)),
        "conf_low": scale(b - 1.96 * se),
        "conf_high": scale(b + 1.96 * se),
    }
    index = pd.Index(keys)
    table = pd.DataFrame(columns | more, index.set_names(names))
    measure = "Odds ratio" if ratio else "Difference"
    table.attrs.update(measure=measure, ratio=ratio, alpha=0.05)
    return table


def mixture(ratio=True):
    return estimates(
        ["cd", "pb", "mo", "Mixture"],
        ["exposure"],
        [0.2, -0.05, 0.1, 0.25],
        [0.06, 0.05, 0.07, 0.09],
        ratio,
        weight=[2 / 3, -1, 1 / 3, NAN],
    )


def quantiles(ratio=True):
    return estimates(
        ["Q1", "Q2", "Q3", "Q4"],
        ["group"],
        [0, 0.1, 0.3, 0.7],
        [NAN, 0.15, 0.105, 0.16],
        ratio,
        low=[0.0212, 0.118, 0.223, 0.431],
        high=[0.1179, 0.2229, 0.43, 12.34],
        median=[0.08, 0.17, 0.31, 0.72],
        nobs=[1203, 1187, 1250, 1311],
        events=[96, 110, 141, 203],
        p_trend=0.0004,
    )


def models(ratio=True):
    terms = [f"quantiles(cd, 4)[T.Q{q}]" for q in (2, 3, 4)]
    return estimates(
        [(model, term) for model in ("crude", "age and sex", "full") for term in terms],
        ["model", "term"],
        np.outer([1, 0.7, 0.6], [0.2, 0.5, 0.9]).ravel(),
        [0.14] * 9,
        ratio,
        nobs=4951,
    )


def subgroups(ratio=True):
    levels = [("sex", "Male"), ("sex", "Female")]
    levels += [("age >= 60", False), ("age >= 60", True)]
    levels += [("race", "Black"), ("race", "Other"), ("race", "White")]
    return estimates(
        [(*level, CD) for level in levels],
        ["group", "level", "term"],
        [0.2, 0.4, 0.35, 0.1, 0.3, NAN, 0.25],
        [0.1, 0.09, 0.08, 0.12, 0.2, NAN, 0.08],
        ratio,
        nobs=[2400, 2551, 3300, 1651, 1100, 12, 3839],
        events=[290, 260, 200, 350, 160, 0, 390],
        p_interaction=[0.137, 0.137, 0.083, 0.083, 0.137, 0.137, 0.137],
        note=["", "", "", "", "", "There are no events.", ""],
    )


def screen(ratio=True):
    names = ["cd", "pb", "sb", "urinary tin"]
    terms = [CD, "np.log2(pb)", "", "np.log2(Q('urinary tin'))"]
    return estimates(
        list(zip(names, terms)),
        ["exposure", "term"],
        [0.3, -0.1, NAN, 0.02],
        [0.105, 0.05, NAN, 4],
        ratio,
        nobs=[4951, 4950, 4800, 1200],
        below_limit=[0.062, 0.0, 1.0, 0.9996],
        q_value=[0.013, 0.068, NAN, 0.996],
        note=[None, None, "Every value is under the limit.", None],
    )


def sensitivity(ratio=True, terms=(CD,)):
    routes = ["fitted", "own_level", "dilution", "either"]
    table = estimates(
        [(route, term) for route in routes for term in terms],
        ["route", "term"],
        np.repeat([-0.2, 0.4, -0.38, -0.2], len(terms)),
        np.repeat([0.03, 0.06, 0.035, NAN], len(terms)),
        ratio,
        p_confounder=0.002,
    )
    table.loc["either", "conf_low"] = table["conf_low"].min()
    table.loc["either", "conf_high"] = table["conf_high"].max()
    table.attrs["confounder"] = "creatinine"
    return table


def description():
    kinds = ["observed", "ratio", "adjusted"]
    index = pd.MultiIndex.from_product([["cd", "hg"], kinds], names=["variable", None])
    means = np.array([0.1874, 0.2051, 0.2193, 112.34, 123.45, 131.2])
    table = pd.DataFrame({"nobs": 2979, "detected": [0.938] * 3 + [0.41] * 3}, index)
    table["geometric_mean"] = means
    table["conf_low"], table["conf_high"] = means / 1.07, means * 1.07
    for name, factor in {"p25": 0.5, "p50": 1, "p95": 5}.items():
        for suffix, step in {"": 1, "_low": 0.9, "_high": 1.1}.items():
            table[name + suffix] = means * factor * step
    table.loc["hg", ["p25", "p25_low", "p25_high"]] = -np.inf, NAN, NAN
    table.loc["hg", "p50_low"] = -np.inf
    table.attrs["alpha"] = 0.05
    return table


def reliability():
    columns = ["estimate", "conf_low", "conf_high", "observed"]
    rows = [[0.757, 0.741, 0.772, 0.593], [0.21, 0.12, 0.30, 0.35]]
    return pd.DataFrame(rows, pd.Index(["cd", "bpa"], name="variable"), columns)


EFFECTS = [mixture, quantiles, models, subgroups, screen]
ALL = [*EFFECTS, sensitivity, description, reliability]
