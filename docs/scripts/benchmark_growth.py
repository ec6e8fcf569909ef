"""Measure how time and memory grow with the size of a job, on synthetic data.

    python docs/scripts/benchmark_growth.py --out docs/results

Times are taken as in benchmark.py, with the two sizes in turn. Memory is the peak that
tracemalloc sees during one fit, so it leaves out the data.
"""

import gc
import tracemalloc
import warnings
from functools import partial

# This comes before NumPy, since it sets the number of threads.
import benchmark
import numpy as np
import pandas as pd
from benchmark import arrays, frame, with_exposures
from common import parser_for, report
from timing import medians, milliseconds, timer

import car_statsmodels as car


def two_step(fit, nobs, rng):
    return partial(fit, frame(nobs, rng))


def undetected(nobs, rng):
    data = benchmark.following(frame(nobs, rng, undetected=0.4), rng)
    return partial(benchmark.logit, data, lod="limit")


def mixed(nobs, rng):
    return partial(benchmark.mixedlm, benchmark.visits(nobs // 5, 5, rng), groups="id")


def large_group(nobs, rng):
    """Make a mixed model of 100 people and one large group, with 30% undetected."""
    data = frame(nobs + 500, rng, undetected=0.3)
    return partial(
        benchmark.mixedlm,
        data.assign(id=np.minimum(data.index // 5, 100)),
        groups="id",
        lod="limit",
    )


def paper(method, nobs, rng):
    return partial(benchmark.paper, *arrays(nobs, rng), method)


def screen(count, rng):
    return partial(benchmark.screen, *with_exposures(frame(8000, rng), count, rng))


def summed(count, rng):
    """Make the fit of the log of a sum of analytes, each 30% undetected."""
    data, names = with_exposures(frame(2000, rng), count, rng)
    limits = data[names].quantile(0.3)
    data[names] = data[names].mask(data[names] < limits, limits / 2**0.5, axis=1)
    formula = f"disease ~ np.log({' + '.join(names)}) + {benchmark.COVARIATES}"
    options = {"distorted": names, "confounder": "creatinine", "lod": dict(limits)}
    return lambda: car.logit(formula, data, **options).fit().bse


def averaged(samples, rng):
    """Make the fit of 50 people's mean exposures, with 30% undetected."""
    data = frame(50, rng, samples=samples, undetected=0.3)
    repeated = car.Repeated("id", average=True)
    return partial(benchmark.ols, data, lod="limit", repeated=repeated)


# Each job's name, what grows, its larger size, and what makes its fit of a given size.
JOBS = [
    ("logit", "rows", 1_000_000, partial(two_step, benchmark.logit)),
    ("ols", "rows", 1_000_000, partial(two_step, benchmark.ols)),
    ("phreg", "rows", 1_000_000, partial(two_step, benchmark.phreg)),
    ("logit, 40% undetected", "rows", 1_000_000, undetected),
    ("mixedlm, 5 visits", "rows", 1_000_000, mixed),
    ("mixedlm, 30% undetected", "rows in one group", 100_000, large_group),
    ("screen, 8,000 rows", "exposures", 500, screen),
    ("log of a sum, 30% undetected, 2,000 rows", "analytes", 40, summed),
    ("average=True, 30% undetected, 50 people", "samples each", 1000, averaged),
    ("CAR, binned", "rows", 10_000_000, partial(paper, "binned")),
    ("CAR, spline", "rows", 1_000_000, partial(paper, "spline")),
]


def peak_bytes(call):
    gc.collect()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth(name, unit, size, make, rounds, rng):
    small, large = make(size // 10, rng), make(size, rng)
    times = medians([timer(small), timer(large)], rounds)
    return {
        "Fit": name,
        "Size": f"{size:,} {unit}",
        "Time (ms)": milliseconds(times[1]),
        "Time / that of a tenth the size": f"{times[1] / times[0]:.1f}",
        "Peak memory (MB)": f"{peak_bytes(large) / 1e6:,.0f}",
    }


def main():
    args = parser_for(__doc__).parse_args()
    warnings.simplefilter("ignore", car.CARWarning)  # the checks still run
    rng = np.random.default_rng(args.seed)
    scale, rounds = (100, 1) if args.quick else (1, 3)
    rows = [
        growth(name, unit, max(size // scale, 20), make, rounds, rng)
        for name, unit, size, make in JOBS
    ]
    report(pd.DataFrame(rows), "growth", args)


if __name__ == "__main__":
    main()
