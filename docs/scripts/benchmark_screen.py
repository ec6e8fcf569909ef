"""Time a screen against loops of single fits, in CPU time, and measure its memory.

    OPENBLAS_NUM_THREADS=1 python docs/scripts/benchmark_screen.py --out docs/results

The data are synthetic. The row for R's svyglm needs Rscript with the survey package,
and is otherwise left out.
"""

import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from benchmark import peak_bytes
from benchmark_two_step import SURVEY, frame
from common import parser_for, report
from tqdm import tqdm

import car_statsmodels as car

FORMULA = "disease ~ np.log({x}) + age + male + C(race)"
# The design is made once and holds no exposure, since svyglm copies all its columns.
R_LOOP = """
suppressMessages(library(survey))
d <- read.csv(commandArgs(TRUE)[1])
exposures <- grep("^x[0-9]", names(d), value = TRUE)
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE,
                    data = d[setdiff(names(d), exposures)])
fit <- function(name) SE(svyglm(disease ~ log(x) + age + male + factor(race),
                                update(design, x = d[[name]]), family = quasibinomial))
invisible(lapply(head(exposures, 3), fit))
cat(sum(system.time(lapply(exposures, fit))[c("user.self", "sys.self")]))
"""


def study(nobs, count, rng, missing=0.0):
    """A survey with `count` diluted exposures, and their names."""
    data = frame(nobs, rng)
    dilution = data["creatinine"].to_numpy() ** rng.uniform(0.5, 1, (count, 1))
    values = rng.lognormal(0, 0.6, (count, nobs)) * dilution
    values[rng.random(values.shape) < missing] = np.nan
    exposures = pd.DataFrame(values.T).add_prefix("x")
    return data.join(exposures), list(exposures)


def screen(data, names, **options):
    options |= {"confounder": "creatinine", "progress": False}
    return car.screen(car.logit, FORMULA, data, exposures=names, **options)


def car_loop(data, names):
    for x in names:
        model = car.logit(
            FORMULA.format(x=x), data, distorted=x, confounder="creatinine"
        )
        model.fit().tidy()


def smf_loop(data, names):
    return [
        smf.glm(FORMULA.format(x=x), data, family=sm.families.Binomial()).fit().bse
        for x in names
    ]


def cpu(call, *args, **options):
    start = time.process_time()
    call(*args, **options)
    return time.process_time() - start


def r_cpu(data):
    """The CPU time of R's loop, without its start or its reading. NaN without R."""
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        (script := Path(folder) / "loop.R").write_text(R_LOOP)
        done = subprocess.run(["Rscript", script, path], capture_output=True, text=True)
    return np.nan if done.returncode else float(done.stdout)


def medians(timers, rounds):
    """Each timer's median over rounds in which they take turns."""
    turns = tqdm(range(rounds), leave=False, mininterval=2)
    return pd.DataFrame(
        [{k: run() for k, run in timers.items()} for _ in turns]
    ).median()


def speed(nobs, count, rounds, rng, with_r):
    whole, holed = study(nobs, count, rng), study(nobs, count, rng, missing=0.02)
    screen(*whole)  # warm up
    timers = {
        "screen": partial(cpu, screen, *whole),
        "smf.glm": partial(cpu, smf_loop, *whole),
        "car.logit": partial(cpu, car_loop, *whole),
        "holed": partial(cpu, screen, *holed),
        "holed smf.glm": partial(cpu, smf_loop, *holed),
        "survey": partial(cpu, screen, *whole, survey=SURVEY),
        "svyglm": partial(r_cpu, whole[0]) if with_r else lambda: np.nan,
    }
    t = medians(timers, rounds)
    return pd.DataFrame(
        {
            "Screen": label,
            "Peer: a loop of": peer.split()[-1],
            "Screen (s)": f"{t[ours]:.2f}",
            "Peer (s)": f"{t[peer]:.2f}",
            "Time / peer": f"{t[ours] / t[peer]:.2f}",
        }
        for label, ours, peer in [
            ("complete", "screen", "smf.glm"),
            ("complete", "screen", "car.logit"),
            ("each exposure blank in its own 2%", "holed", "holed smf.glm"),
            ("complete, with a survey", "survey", "svyglm"),
        ]
        if np.isfinite(t[peer])
    )


def growth(nobs, count, rounds, rng):
    studies = {n: study(nobs, n, rng) for n in (count, 10 * count)}
    t = medians({n: partial(cpu, screen, *s) for n, s in studies.items()}, rounds)
    return pd.DataFrame(
        {
            "Exposures": f"{n:,}",
            "Time (s)": f"{t[n]:.2f}",
            "Time / first row": f"{t[n] / t[count]:.1f}",
            "Data (MB)": f"{data.memory_usage().sum() / 1e6:.1f}",
            "Peak memory beyond the data (MB)": (
                f"{peak_bytes(partial(screen, data, names)) / 1e6:.1f}"
            ),
        }
        for n, (data, names) in studies.items()
    )


def main():
    args = parser_for(__doc__).parse_args()
    rng = np.random.default_rng(args.seed)
    sizes = (1000, 3, 1) if args.quick else (8000, 100, 3)
    report(speed(*sizes, rng, with_r=not args.quick), "screen_speed", args)
    report(growth(*sizes, rng), "screen_growth", args)


if __name__ == "__main__":
    main()
