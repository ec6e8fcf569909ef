"""Measure the two-step models' coverage beside the oracle's, and their tests.

    python docs/scripts/two_step_study.py --out docs/results

Without CDC's files the cohort is synthetic, and the designs that need them are left
out.
"""

from functools import partial

import numpy as np
import pandas as pd
import two_step_designs as designs
from cohort import Cohort, adults, bent
from common import Simulator, add_nhanes, joined, parser_for, report

import car_statsmodels as car

SIZES = (300, 1000, 5000)
COHORT = (
    "raw log squared quartiles strong_signal distorted_response logistic poisson cox "
    "two_confounders additive weights clusters"
)
FURTHER = "strong_log_signal threshold zeros confounder_as_predictor batches"
TABLES = {
    "two_step_cohort": [(name, n) for name in COHORT.split() for n in SIZES],
    "two_step_further": [
        *((name, 1000) for name in FURTHER.split()),
        ("paper", 400),
        ("dilution", 500),
        ("curved", 2400),
    ],
    "two_step_survey": [
        (f"survey_{name}", 2000) for name in ("logistic", "cox", "detrended", "spline")
    ],
}
NEEDS_NHANES = ("dilution", "curved")


def one_run(rng, design, n, path):
    """For the fit and then the oracle: whether each interval covers, and its length."""
    study = design(n, rng, path)
    try:
        fits = [study.fitted(oracle) for oracle in (False, True)]
    except ValueError:
        return None
    low, high = np.transpose(
        [fit.conf_int()[-len(study.truth) :] for fit in fits], (2, 0, 1)
    )
    warned = bool(list(fits[0]._analysis.warnings()))
    return (low <= study.truth) & (study.truth <= high), high - low, warned


def cell(simulator, name, n, path, runs):
    run = partial(one_run, design=getattr(designs, name), n=n, path=path)
    found = [result for result in simulator.repeat(run, runs, f"{name} {n}") if result]
    covered, length, warned = (np.mean(part, axis=0) for part in zip(*found))
    return {
        "Design": name.replace("_", " "),
        "n": n,
        "Coverage (%)": joined(100 * covered[0], ".1f"),
        "Oracle (%)": joined(100 * covered[1], ".1f"),
        "Length / oracle's": joined(length[0] / length[1], ".2f"),
        "Warned (%)": f"{100 * warned:.1f}",
        "Refused": runs - len(found),
    }


def correlation_run(rng, n, path, log, survey):
    """Two exposures whose logs have correlation 0.5, and one distortion."""
    noise, options = rng.normal(0, 0.6, (2, n)), {}
    if survey:
        unit = np.arange(n) % 30
        noise = 0.95**0.5 * noise + 0.05**0.5 * rng.normal(0, 0.6, (2, 30))[:, unit]
        options["survey"] = car.Survey(rng.uniform(1, 3, n), unit // 2, unit % 2)
    a, b = np.exp([noise[0], 0.5 * noise[0] + 0.75**0.5 * noise[1]])
    people = Cohort(adults(path), n, rng)
    data = {
        "a": a * people.distortion(),
        "b": b * people.distortion(np.sqrt),
        "u": people.u,
    }
    found = car.calibrate(data, ["a", "b"], confounder="u", **options).corr(log).iloc[0]
    truth = 0.5 if log else np.expm1(0.18) / np.expm1(0.36)
    return found["conf_low"] <= truth <= found["conf_high"]


def band_run(rng, n, path):
    """Whether the curve's band covers at creatinine's 10th, 50th and 90th centiles."""
    fit, population = designs.log(n, rng, path).fitted(), adults(path)
    at = np.quantile(population[:, 2], [0.1, 0.5, 0.9])
    truth = bent(at) / bent(population[:, 2]).mean()
    band = fit.distortions(at, bands=True)
    return ((band["lower"]["x"] <= truth) & (truth <= band["upper"]["x"])).to_numpy()


def no_distortion_run(rng, n, path):
    study = designs.log(n, rng, path)
    study = study._replace(data=study.data.assign(**study.true_values))
    return study.fitted().test_distortion().pvalue < 0.05


def hazards_run(rng, n, path, trend):
    table = designs.cox(n, rng, path, trend).fitted().test_proportional_hazards()
    return table["pvalue"].iloc[0] < 0.05


def checks(simulator, path, runs):
    cases = [
        (
            f"corr({'log=True' * log}){', with a survey' * survey}: covers",
            n,
            partial(correlation_run, log=log, survey=survey),
        )
        for log, survey, n in [
            (False, False, 300),
            (False, False, 1000),
            (True, False, 300),
            (True, False, 1000),
            (True, True, 1500),
        ]
    ]
    cases += [
        ("A curve's band at three centiles: covers", 1000, band_run),
        ("test_distortion, with none: rejects", 300, no_distortion_run),
        (
            "test_proportional_hazards, when true: rejects",
            1000,
            partial(hazards_run, trend=0.0),
        ),
        ("The same, when false: rejects", 1000, partial(hazards_run, trend=0.2)),
    ]
    rows = []
    for label, n, run in cases:
        found = simulator.repeat(partial(run, n=n, path=path), runs, f"{label} {n}")
        rows.append(
            {
                "Check": label,
                "n": n,
                "Runs (%)": joined(np.atleast_1d(100 * np.mean(found, axis=0)), ".1f"),
            }
        )
    return pd.DataFrame(rows)


def main():
    parser = parser_for(__doc__)
    add_nhanes(parser)
    every = [*TABLES, "two_step_checks"]
    parser.add_argument("--tables", nargs="+", choices=every, default=every)
    parser.add_argument("--runs", type=int, default=2000)
    args = parser.parse_args()
    simulator, runs, path = Simulator(args), 2 if args.quick else args.runs, args.nhanes
    for table in args.tables:
        if table not in TABLES:
            report(checks(simulator, path, runs), table, args)
            continue
        cells = [
            (name, n) for name, n in TABLES[table] if path or name not in NEEDS_NHANES
        ]
        report(
            pd.DataFrame([cell(simulator, *found, path, runs) for found in cells]),
            table,
            args,
        )


if __name__ == "__main__":
    main()
