"""Time CAR against OLS, in turn in one run, and measure its memory.

    python docs/scripts/benchmark.py --out docs/results

Each figure is the median of several rounds, in which the contenders take turns.
"""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import parser_for, report
from tqdm import tqdm

import car_statsmodels as car


def arrays(nobs, k, rng):
    """A synthetic distorted regression with `k` columns, the constant among them."""
    u = rng.uniform(2, 6, nobs)
    x = rng.normal(2, 1, (nobs, k))
    x[:, 0] = 1
    y = (x @ np.linspace(1, 2, k) + rng.normal(size=nobs)) * (u + 3) / 7
    x[:, 1:] *= ((u + 10) / 14)[:, None]
    return y, x, u


def seconds(contenders, rounds):
    times, order = {name: [] for name in contenders}, np.random.default_rng(0)
    for _ in tqdm(range(rounds + 1), leave=False, mininterval=2):
        # A new order each round, so that none always inherits the same caches.
        for name in order.permutation(list(contenders)):
            start = time.perf_counter()
            contenders[name]()
            times[name].append(time.perf_counter() - start)
    return {name: np.median(found[1:]) for name, found in times.items()}


def car_fit(y, x, u, **options):
    return car.CAR(y, x, u).fit(**options).bse


def ols_fit(y, x):
    return sm.OLS(y, x).fit().bse


def by_hand(y, x, u):
    """What a user would write. It gives estimates, and no standard errors."""
    frame = pd.DataFrame(np.c_[x, y])
    bins = pd.cut(u, round(0.7 * len(u) ** 0.55))
    sums = 0
    for _, rows in frame.groupby(bins, observed=True):
        exog = rows.iloc[:, :-1]
        sums += sm.OLS(rows.iloc[:, -1], exog).fit().params * exog.sum()
    return sums / x.sum(axis=0)


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_memory(y, x, u, **options):
    return peak_bytes(partial(car_fit, y, x, u, **options)) / (
        y.nbytes + x.nbytes + u.nbytes
    )


def against_ols(nobs, k, rounds, rng):
    y, x, u = arrays(nobs, k, rng)
    names = [f"x{c}" for c in range(1, k)]
    frame = pd.DataFrame(x[:, 1:], columns=names).assign(y=y, u=u)
    formula = "y ~ " + " + ".join(names)
    contenders = {
        "CAR": partial(car_fit, y, x, u),
        "OLS": partial(ols_fit, y, x),
        "HC2": partial(car_fit, y, x, u, cov_type="HC2"),
        "floor": lambda: x.T @ x,
        "formula": lambda: car.from_formula(formula, frame, confounder="u").fit().bse,
        "smf": lambda: smf.ols(formula, frame).fit().bse,
        "by hand": partial(by_hand, y, x, u),
    }
    t = seconds(contenders, rounds)
    return {
        "Rows": f"{nobs:,}",
        "Columns": k,
        "OLS (ms)": f"{1e3 * t['OLS']:.3g}",
        "CAR / OLS": f"{t['CAR'] / t['OLS']:.2f}",
        "By hand / OLS": f"{t['by hand'] / t['OLS']:.1f}",
        "X'X / OLS": f"{t['floor'] / t['OLS']:.2f}",
        "HC2 / default": f"{t['HC2'] / t['CAR']:.2f}",
        "Formula / smf.ols": f"{t['formula'] / t['smf']:.2f}",
    }


def growth(nobs, k, rounds, rng):
    small, large = arrays(nobs, k, rng), arrays(10 * nobs, k, rng)
    t = seconds({"1": partial(car_fit, *small), "10": partial(car_fit, *large)}, rounds)
    return {
        "Columns": k,
        f"Time: {10 * nobs:,} rows / {nobs:,}": f"{t['10'] / t['1']:.1f}",
        "Peak memory / input": f"{peak_memory(*small):.2f}",
        "With HC2": f"{peak_memory(*small, cov_type='HC2'):.2f}",
    }


def spline(nobs, k, rounds, rng):
    """Over several samples, since the number of iterations varies."""
    samples = []
    for _ in range(rounds):
        y, x, u = arrays(nobs, k, rng)
        fits = {"spline": partial(car_fit, y, x, u, method="spline")}
        samples.append(seconds(fits | {"OLS": partial(ols_fit, y, x)}, 1))
    t = pd.DataFrame(samples).median()
    return {
        "Rows": f"{nobs:,}",
        "Columns": k,
        "Time (ms)": f"{1e3 * t['spline']:,.1f}",
        "Per row (µs)": f"{1e6 * t['spline'] / nobs:.1f}",
        "Spline / OLS": f"{t['spline'] / t['OLS']:.1f}",
    }


def main():
    args = parser_for(__doc__).parse_args()
    rng = np.random.default_rng(args.seed)
    large, few, many = (20_000, 1, 5) if args.quick else (1_000_000, 21, 200)
    sizes = [(508, 3, many), (large, 4, few), (large, 11, few)]
    report(pd.DataFrame([against_ols(*size, rng) for size in sizes]), "speed", args)
    report(pd.DataFrame([growth(large, k, few, rng) for k in (4, 11)]), "growth", args)
    sizes = [
        (500, 4, many),
        (large // 10, 4, few),
        (large // 10, 11, few // 3 or 1),
        (large, 4, few // 7 or 1),
    ]
    report(pd.DataFrame([spline(*size, rng) for size in sizes]), "spline_speed", args)


if __name__ == "__main__":
    main()
