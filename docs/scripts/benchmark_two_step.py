"""Time the two-step models against their unadjusted peers, in turn in one run.

    python docs/scripts/benchmark_two_step.py --out docs/results

The row for R's svyglm needs Rscript with the survey package, and is otherwise left out.
"""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from benchmark import peak_bytes, seconds
from common import parser_for, report

import car_statsmodels as car

TERMS = "np.log(exposure) + age + male + C(race)"
DISTORTED = {"distorted": "exposure", "confounder": "creatinine"}
SURVEY = car.Survey("weight", "stratum", "psu")
R_TIMING = """
suppressMessages(library(survey)); d <- read.csv(commandArgs(TRUE)[1])
fit <- function() SE(svyglm(disease ~ log(exposure) + age + male + factor(race),
  svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = d),
  family = quasibinomial))
cat(median(replicate(21, system.time(for (i in 1:5) fit())[["elapsed"]] / 5)))
"""


def frame(nobs, rng):
    data = car.datasets.simulate_biomonitoring(nobs, rng)
    return data.assign(race=rng.integers(1, 6, nobs))


def logit(data, **options):
    return car.logit(f"disease ~ {TERMS}", data, **DISTORTED, **options).fit()


def ols(data):
    return car.ols(f"pressure ~ {TERMS}", data, **DISTORTED).fit()


def phreg(data):
    return car.phreg(f"years ~ {TERMS}", data, status="died", **DISTORTED).fit()


def calibrate(data):
    return car.calibrate(data, given="age + male + C(race)", **DISTORTED)


def smf_glm(data):
    model = smf.glm(f"disease ~ {TERMS}", data, family=sm.families.Binomial())
    return model.fit(cov_type="HC0").bse


def smf_ols(data):
    return smf.ols(f"pressure ~ {TERMS}", data).fit(cov_type="HC2").bse


def smf_phreg(data):
    return smf.phreg(f"years ~ {TERMS}", data, status=data["died"].to_numpy()).fit().bse


def row(fit, peer, ours, theirs, memory=None):
    return {
        "Fit": fit,
        "Peer": peer,
        "Peer (ms)": f"{1e3 * theirs:,.1f}",
        "Time / peer": f"{ours / theirs:.3f}"
        if ours < theirs / 10
        else f"{ours / theirs:.2f}",
        "Peak memory / peer": "" if memory is None else f"{memory:.2f}",
    }


def against(fit, peer, ours, theirs, rounds, memory=True):
    t = seconds({"ours": ours, "theirs": theirs}, rounds)
    return row(
        fit,
        peer,
        t["ours"],
        t["theirs"],
        peak_bytes(ours) / peak_bytes(theirs) if memory else None,
    )


def against_r(data, rounds):
    if not shutil.which("Rscript"):
        return []
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv")
        done = subprocess.run(
            [
                "Rscript",
                "-e",
                R_TIMING.replace(",\n", ",").strip().replace("\n", "; "),
                path,
            ],
            capture_output=True,
            text=True,
        )
    if done.returncode:
        return []
    ours = seconds({"ours": partial(logit, data, survey=SURVEY)}, 10 * rounds)["ours"]
    return [
        row(
            f"logit with a survey, {len(data):,} rows",
            "R's svydesign and svyglm",
            ours,
            float(done.stdout),
        )
    ]


def many_variables(nobs, rounds, rng):
    u = rng.lognormal(4.5, 0.7, nobs)
    values = rng.lognormal(0, 0.6, (200, nobs)) * u ** rng.uniform(0.5, 1, (200, 1))
    data = pd.DataFrame(values.T).add_prefix("x").assign(u=u)
    names = list(data)[:-1]
    fits = [
        partial(car.calibrate, data, chosen, confounder="u")
        for chosen in (names, names[0])
    ]
    return against(
        f"calibrate, 200 variables, {nobs:,} rows",
        "one variable",
        *fits,
        rounds,
        memory=False,
    )


def resample(name, fit, reps, rounds):
    t = seconds(
        {"whole": fit, "all": partial(fit().bootstrap, reps, 0, progress=False)}, rounds
    )
    return row(f"one resample: {name}", "one whole fit", t["all"] / reps, t["whole"])


def growth(fit, small, large, rounds):
    t = seconds({"1": partial(fit, small), "10": partial(fit, large)}, rounds)
    memory = peak_bytes(partial(fit, large)) / peak_bytes(partial(fit, small))
    return {
        "Fit": fit.__name__,
        f"Time: {len(large):,} rows / {len(small):,}": f"{t['10'] / t['1']:.1f}",
        "Peak memory, likewise": f"{memory:.1f}",
    }


def main():
    args = parser_for(__doc__).parse_args()
    rng = np.random.default_rng(args.seed)
    scale, rounds, reps = (50, 1, 3) if args.quick else (1, 7, 200)
    large, cox, usual = (
        frame(n // scale, rng) for n in (300_000, 20_000, 2_000 * scale)
    )
    diet = car.datasets.load_diet()

    def spline():
        return car.from_formula("fiber ~ fat + sugar", diet, confounder="energy").fit(
            "spline"
        )

    rows = [
        against(
            f"{ours.__name__}, {len(data):,} rows",
            peer,
            partial(ours, data),
            partial(theirs, data),
            times,
        )
        for ours, peer, theirs, data, times in [
            (logit, "smf.glm with HC0", smf_glm, large, rounds),
            (ols, "smf.ols with HC2", smf_ols, large, rounds),
            (phreg, "smf.phreg", smf_phreg, cox, rounds // 3 or 1),
        ]
    ]
    rows += [] if args.quick else against_r(usual, rounds)
    rows.append(many_variables(100_000 // scale, rounds, rng))
    rows.append(resample("spline, diet data", spline, reps, rounds))
    rows += [
        resample(
            f"{fit.__name__}, {len(usual):,} rows", partial(fit, usual), reps, rounds
        )
        for fit in (logit, ols, phreg)
    ]
    report(pd.DataFrame(rows), "two_step_speed", args)
    sizes = frame(100_000 // scale, rng), frame(1_000_000 // scale, rng)
    table = [growth(fit, *sizes, rounds) for fit in (logit, ols, phreg, calibrate)]
    report(pd.DataFrame(table), "two_step_growth", args)


if __name__ == "__main__":
    main()
