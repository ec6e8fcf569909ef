"""Time every kind of term, model and table, through the calls that users write.

    python docs/scripts/benchmark_wide.py --out docs/results

The rows are the adults of pooled_metals.csv.gz: 500 of them, all, and a resample of ten
times as many. Without that file they are synthetic. A cell is our time over that of one
unadjusted fit by statsmodels, with robust errors, of the same formula on the same rows.
Sex and race are categoricals, which statsmodels reads five times as fast as text. A
table is timed alone, on a fresh fit.
"""

# First, since it limits the threads.
from timing import medians, milliseconds, timer  # isort: skip

import io
import os
import re
import subprocess
import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import add_pooled, parser_for, report
from scipy import stats

import car_statsmodels as car

# Each metal's column in CDC's files, and its share of undetected values there.
METALS = {
    "cs": ("URXUCS", 0.0),
    "mo": ("URXUMO", 0.0),
    "tl": ("URXUTL", 0.005),
    "co": ("URXUCO", 0.004),
    "sb": ("URXUSB", 0.26),
    "tu": ("URXUTU", 0.14),
    "ur": ("URXUUR", 0.15),
}
CENSORED = ("sb", "tu", "ur")
COVARIATES = "age + sex + race"
SURVEY = car.Survey("weight", "SDMVSTRA", "SDMVPSU", lonely="adjust")


def real_adults(folder):
    """Read the adults who have every column that the jobs use."""
    data = pd.read_csv(folder / "pooled_metals.csv.gz").query("age >= 20 & weight > 0")
    names = {
        cdc + suffix: name + suffix
        for name, (cdc, _) in METALS.items()
        for suffix in ("", "_below")
    }
    others = [
        "age",
        "sex",
        "race",
        "bmi",
        "creatinine",
        "weight",
        "SDMVSTRA",
        "SDMVPSU",
    ]
    return data.rename(columns=names)[[*others, *names.values()]].dropna()


def synthetic_adults(nobs, rng):
    """Make a table with the columns of `real_adults`."""
    data = car.datasets.simulate_biomonitoring(nobs, rng)
    data = data.rename(columns={"stratum": "SDMVSTRA", "psu": "SDMVPSU", "male": "sex"})
    data["race"] = rng.choice(list("abcde"), nobs)
    data["bmi"] = rng.lognormal(3.3, 0.2, nobs)
    for name, (_, undetected) in METALS.items():
        values = data["creatinine"] ** 0.8 * rng.lognormal(0, 0.7, nobs)
        limit = values.quantile(undetected)
        data[f"{name}_below"] = values < limit
        data[name] = values.mask(values < limit, limit / 2**0.5)
    return data


def adults_of(args, rng):
    """Return the real adults if their folder is known, and else synthetic ones."""
    return real_adults(args.pooled) if args.pooled else synthetic_adults(10_500, rng)


def sample_of(adults, nobs, rng, as_text=False):
    """Draw some adults, and give them synthetic follow-up, sets and ids."""
    is_larger = nobs > len(adults)
    data = adults.sample(nobs, replace=is_larger, random_state=rng, ignore_index=True)
    if is_larger:  # ten copies of the file's noise would pass for a wiggly curve
        dilution = rng.lognormal(0, 0.2, nobs)
        data["creatinine"] *= dilution
        for name in METALS:
            is_detected = data[f"{name}_below"] == 0
            limit = data[name][is_detected].min()
            moved = data[name] * dilution * rng.lognormal(0, 0.1, nobs)
            data[name] = moved.where(is_detected & (moved >= limit), data[name])
    person = np.arange(nobs) // 4
    if not as_text:
        data = data.astype({"sex": "category", "race": "category"})
    return data.assign(
        obese=1 * (data["bmi"] >= 30),
        count=rng.poisson(data["bmi"] / 20),
        years=rng.exponential(500 / data["age"]),
        died=1 * (rng.random(nobs) < 0.3),
        id=person,
        case=1 * (np.arange(nobs) % 4 == 0),
        level=data["bmi"] + rng.normal(0, 5, nobs)[person],
    )


def ours(call, response, term, data, **options):
    """Fit one of our two-step models. Every metal in the formula is distorted."""
    metals = [m for m in re.findall(r"\w+", f"{response} {term}") if m in METALS]
    lod = {m: car.LimitFlag(f"{m}_below") for m in metals if m in CENSORED}
    options = {"distorted": metals, "confounder": "creatinine", "lod": lod} | options
    return call(f"{response} ~ {term} + {COVARIATES}", data, **options).fit()


def logit(term, data, **options):
    return ours(car.logit, "obese", term, data, **options)


def smf_logit(term, data):
    return smf.logit(f"obese ~ {term} + {COVARIATES}", data).fit(disp=0, cov_type="HC0")


def smf_ols(formula, data):
    return smf.ols(formula, data).fit(cov_type="HC2")


def paper(formula, data):
    return car.from_formula(formula, confounder="creatinine", data=data).fit()


def scores(values):
    """Score the quartiles, as a mixture does."""
    return 4 * stats.rankdata(values) // (len(values) + 1)


class Job(NamedTuple):
    """Our call and its peer, each of the data. `then` is what to time of our fit."""

    fit: object
    peer: object
    then: object = None


def term(text, peer_text=None, **options):
    return Job(partial(logit, text, **options), partial(smf_logit, peer_text or text))


def mixed_metals(*metals):
    peer_text = " + ".join(f"scores({name})" for name in metals)
    return term(f"mixture({', '.join(metals)})", peer_text)


def model(call, response, peer, text="np.log2(cs)", **options):
    formula = f"{response} ~ {text} + {COVARIATES}"
    return Job(partial(ours, call, response, text, **options), partial(peer, formula))


def table(then, text="np.log2(cs)"):
    return term(text, "np.log2(cs)")._replace(then=then)


def smf_poisson(formula, data):
    return smf.poisson(formula, data).fit(disp=0, cov_type="HC0")


def smf_clustered(formula, data):
    return smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": data.id})


def save_and_load(fit):
    fit.save(file := io.BytesIO())
    return type(fit).load(io.BytesIO(file.getvalue()))


LINE = "mo ~ cs + tl"
PAPER = Job(partial(paper, LINE), partial(smf_ols, LINE))
# Statsmodels' Cox, matched and mixed models are far slower than R's, which are in
# benchmark.py. So those rows have least squares as their peer.
JOBS = {
    "Terms": {
        "x": term("cs"),
        "np.log2(x)": term("np.log2(cs)"),
        "np.log2(x) * sex": term("np.log2(cs) * sex"),
        "I(x > 5)": term("I(cs > 5)"),
        "np.log(a + b + c)": term("np.log(cs + mo + tl)"),
        "cr(np.log(x), 4)": term("cr(np.log(cs), 4)", "bs(np.log(cs), 3)"),
        "quantiles(x, 3)": term("quantiles(cs, 3)", "C(pd.qcut(cs, 3))"),
        "mixture of four": mixed_metals("cs", "mo", "tl", "co"),
    },
    "Undetected values": {
        "np.log2(x), 26%": term("np.log2(sb)"),
        "The same, with no lod=": term("np.log2(sb)", lod=None),
        "cr(np.log(x), 4), 26%": term("cr(np.log(sb), 4)", "bs(np.log(sb), 3)"),
        "quantiles(x, 3), 26%": term("quantiles(sb, 3)", "C(pd.qcut(sb, 3))"),
        "mixture of four, three censored": mixed_metals("cs", *CENSORED),
        "The response, 26%": model(car.ols, "np.log(sb)", smf_ols, "bmi"),
    },
    "Models": {
        "ols": model(car.ols, "bmi", smf_ols),
        "ols of the analyte": model(car.ols, "np.log(cs)", smf_ols, "bmi"),
        "ols, four samples each": model(car.ols, "level", smf_clustered, repeated="id"),
        "logit, survey": term("np.log2(cs)", survey=SURVEY),
        "glm, Poisson": model(
            car.glm, "count", smf_poisson, family=sm.families.Poisson()
        ),
        "phreg, against ols": model(car.phreg, "years", smf_ols, status="died"),
        "clogit, against ols": model(car.clogit, "case", smf_ols, groups="id"),
        "mixedlm, against ols": model(car.mixedlm, "level", smf_clustered, groups="id"),
        "from_formula, skewed metals": PAPER,
    },
    "After a fit": {
        "summary": table(lambda fit: str(fit.summary())),
        "format_table": table(lambda fit: car.format_table(fit.tidy())),
        "get_prediction": table(
            lambda fit: fit.get_prediction(fit.adjusted_data()).summary_frame()
        ),
        "dose_response": table(lambda fit: fit.dose_response("cs")),
        "quantile_table": table(lambda fit: fit.quantile_table(), "quantiles(cs, 4)"),
        "marginal_means": table(lambda fit: fit.marginal_means("race")),
        "subgroups, five": table(lambda fit: fit.subgroups("race")),
        "sensitivity": table(lambda fit: fit.sensitivity()),
        "compare_corrections": table(lambda fit: fit.compare_corrections()),
        "compare_models, two": table(
            lambda fit: fit.compare_models({"Crude": "1", "Age": "age"})
        ),
        "test_distortion": table(lambda fit: fit.test_distortion()),
        "describe": table(lambda fit: fit.calibration.describe()),
        "bootstrap, 20 resamples": table(lambda fit: fit.bootstrap(20, seed=0)),
        "The same for from_formula": PAPER._replace(
            then=lambda fit: fit.bootstrap(20, seed=0)
        ),
        "save and load": table(save_and_load),
    },
}


def timers(job, data):
    """Make the timers of a job and of its peer."""

    def timed():
        if job.then is None:
            return timer(lambda: job.fit(data).bse)()
        return timer(job.then, job.fit(data))()

    return timed, timer(lambda: job.peer(data).bse)


def import_time(module):
    """Return the processor time of a new Python that imports a module."""
    start = os.times()
    subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
    return sum(np.subtract(os.times(), start)[2:4])


def ratios(samples, rounds, chosen):
    """Yield each job's ratio for each sample, and its time for the middle one."""
    for kind, jobs in JOBS.items():
        for name, job in jobs.items():
            if not re.search(chosen, f"{kind}: {name}"):
                continue
            times = [medians(timers(job, d), n) for d, n in zip(samples, rounds)]
            cells = {
                f"{len(data):,} rows": f"{own / peer:.1f}"
                for data, (own, peer) in zip(samples, times)
            }
            middle = len(samples) // 2
            heading = f"ms at {len(samples[middle]):,}"
            yield {"Kind": kind, "Job": name, **cells} | {
                heading: milliseconds(times[middle][0])
            }


def main():
    parser = parser_for(__doc__)
    add_pooled(parser)
    parser.add_argument("--jobs", default="", help="a pattern that chooses some jobs")
    parser.add_argument("--rows", type=int, nargs="+", help="other sizes")
    parser.add_argument(
        "--text", action="store_true", help="leave sex and race as text"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # the checks still run
    rng = np.random.default_rng(args.seed)
    adults = adults_of(args, rng)
    sizes = args.rows or (
        [1000] if args.quick else [500, len(adults), 10 * len(adults)]
    )
    rounds = [1 if args.quick else 3 if nobs > 20_000 else 7 for nobs in sizes]
    samples = [sample_of(adults, nobs, rng, args.text) for nobs in sizes]
    report(pd.DataFrame(ratios(samples, rounds, args.jobs)), "speed_wide", args)
    if not args.jobs:
        modules = ["car_statsmodels", "statsmodels.formula.api"]
        own, peer = medians([partial(import_time, m) for m in modules], rounds[0])
        row = {"Import": modules[0], "Peer": modules[1], "Ratio": f"{own / peer:.2f}"}
        report(pd.DataFrame([row]), "speed_import", args)


if __name__ == "__main__":
    main()
