"""Time repeated= against the plain fit and GEE, in CPU time, in turn in one run.

python docs/scripts/benchmark_repeats.py --out docs/results
"""

import time
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from benchmark_two_step import DISTORTED, TERMS
from common import parser_for, report

import car_statsmodels as car

MODELS = {
    "ols": ("pressure", car.ols, sm.families.Gaussian),
    "logit": ("disease", car.logit, sm.families.Binomial),
}


def cpu_seconds(contenders, rounds):
    """Median times. The first of several rounds warms the caches, and is left out."""
    times, order = {name: [] for name in contenders}, np.random.default_rng(0)
    for _ in range(rounds):
        for name in order.permutation(list(contenders)):
            start = time.process_time()
            contenders[name]()
            times[name].append(time.process_time() - start)
    return {name: np.median(found[1:] or found) for name, found in times.items()}


def frames(people, rng):
    """Four samples a person: in order, and shuffled with text for ids."""
    data = car.datasets.simulate_biomonitoring(people, rng, samples=4)
    data["race"] = rng.integers(1, 6, people)[data["id"]]
    text = data.assign(id="P" + data["id"].astype(str))
    return {
        "integers, in order": data,
        "text, shuffled": text.sample(frac=1, random_state=rng, ignore_index=True),
    }


def ours(model, formula, data, **options):
    return model(formula, data, **DISTORTED, **options).fit().bse


def gee(family, formula, data):
    return smf.gee(formula, "id", data, family=family()).fit().bse


def main():
    args = parser_for(__doc__).parse_args()
    people, rounds = (250, 2) if args.quick else (25_000, 12)
    rows = []
    for ids, data in frames(people, np.random.default_rng(args.seed)).items():
        for name, (response, model, family) in MODELS.items():
            formula = f"{response} ~ {TERMS}"
            plain = partial(ours, model, formula, data)
            both = {"plain": plain, "repeated": partial(plain, repeated="id")}
            t = cpu_seconds(both, rounds)
            t |= cpu_seconds({"gee": partial(gee, family, formula, data)}, 1)
            rows.append(
                {
                    "Fit": f"{name}, {len(data):,} rows",
                    "Ids": ids,
                    "Time (ms)": f"{1e3 * t['repeated']:,.0f}",
                    "Time / plain fit": f"{t['repeated'] / t['plain']:.2f}",
                    "Time / GEE": f"{t['repeated'] / t['gee']:.3f}",
                }
            )
    report(pd.DataFrame(rows), "repeats_speed", args)


if __name__ == "__main__":
    main()
