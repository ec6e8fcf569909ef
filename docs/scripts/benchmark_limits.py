"""Time fits with 40% of a synthetic exposure under a detection limit.

    OPENBLAS_NUM_THREADS=1 python docs/scripts/benchmark_limits.py --out docs/results

Times are the processor's, so other work on the machine changes them little. The row
for R needs Rscript with the survey and survival packages, and is otherwise left out.
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from benchmark_two_step import DISTORTED, SURVEY, TERMS
from common import parser_for, report
from tqdm import tqdm

import car_statsmodels as car

QUARTILES = TERMS.replace("np.log(exposure)", "quantiles(exposure, 4)")
MODELS = {
    "ols": partial(car.ols, f"pressure ~ {TERMS}"),
    "logit": partial(car.logit, f"disease ~ {TERMS}"),
    "logit with a survey": partial(car.logit, f"disease ~ {TERMS}", survey=SURVEY),
    "logit with quartiles": partial(car.logit, f"disease ~ {QUARTILES}"),
    "phreg": partial(car.phreg, f"years ~ {TERMS}", status="died"),
}
GROWN = ("ols", "logit", "phreg")
# The least that multiple imputation takes: nothing is drawn, and there is one design.
R_TIMING = """
suppressMessages(library(survey)); d <- read.csv(commandArgs(TRUE)[1])
fit <- function() {
  survreg(Surv(log(pmax(exposure, limit)), below == 0, type = "left") ~
    log(creatinine) + age + male + factor(race), d, dist = "gaussian")
  design <- svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = d)
  for (i in 1:10) SE(svyglm(disease ~ log(exposure) + age + male + factor(race),
    design, family = quasibinomial))
}
cat(median(replicate(5, system.time(fit())[["user.self"]])))
"""


def frame(nobs, seed):
    rng = np.random.default_rng(seed)
    data = car.datasets.simulate_biomonitoring(nobs, rng, undetected=0.4)
    return data.assign(race=rng.integers(1, 6, nobs))


def fit(model, data, lod="limit"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", car.CARWarning)  # of the undeclared limit
        return MODELS[model](data, lod=lod, **DISTORTED).fit().bse


def cpu_seconds(calls, rounds):
    """Each call's median time. They take turns."""
    times = np.empty((rounds, len(calls)))
    for turn, c in tqdm(list(np.ndindex(times.shape)), leave=False, mininterval=2):
        start = time.process_time()
        calls[c]()
        times[turn, c] = time.process_time() - start
    return np.median(times, axis=0)


def r_seconds(data):
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"))
        (script := Path(folder, "timing.R")).write_text(R_TIMING)
        done = subprocess.run(["Rscript", script, path], capture_output=True, text=True)
    return None if done.returncode else float(done.stdout)


def row(model, nobs, peer, ours, theirs):
    return {
        "Fit": f"{model}, {nobs:,} rows",
        "Peer": peer,
        "Peer (ms)": f"{1e3 * theirs:,.1f}",
        "Time / peer": f"{ours / theirs:.2f}",
    }


def speed(data, rounds, with_r):
    rows, ours = [], {}
    for model in MODELS:
        calls = [partial(fit, model, data, lod) for lod in ("limit", None)]
        ours[model], plain = cpu_seconds(calls, rounds)
        rows.append(row(model, len(data), "the same without lod", ours[model], plain))
    if with_r and (theirs := r_seconds(data)):
        model, peer = "logit with a survey", "R's survreg and ten svyglm"
        rows.append(row(model, len(data), peer, ours[model], theirs))
    return pd.DataFrame(rows)


def peak_gigabytes():
    """The most memory that this process has held, or NaN on Windows."""
    if sys.platform == "win32":
        return np.nan
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def growth(model, nobs, seed, rounds):
    calls = [partial(fit, model, frame(n, seed)) for n in (nobs // 10, nobs)]
    small, large = cpu_seconds(calls, rounds)
    return {
        "Fit": model,
        f"Time at {nobs:,} rows (s)": f"{large:.1f}",
        f"Time / that at {nobs // 10:,}": f"{large / small:.1f}",
        "Peak memory of the process (GB)": f"{peak_gigabytes():.2f}",
    }


def in_new_process(call, *args):
    """Each model gets its own process, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(call, *args).result()


def main():
    args = parser_for(__doc__).parse_args()
    if args.quick:
        times = speed(frame(1000, args.seed), 1, with_r=False)
        grown = [growth(model, 5000, args.seed, 1) for model in GROWN]
    else:
        times = speed(frame(10_000, args.seed), 11, with_r=True)
        grown = [in_new_process(growth, m, 1_000_000, args.seed, 3) for m in GROWN]
    report(times, "limits_speed", args)
    report(pd.DataFrame(grown), "limits_growth", args)


if __name__ == "__main__":
    main()
