"""Count how often mistakes in laboratory data are corrected or reported.

    python docs/scripts/limits_mistakes.py --out docs/results

It also counts false alarms, on well-declared synthetic limits and, with
$CAR_NHANES/pooled_*.csv.gz, on real analytes with CDC's flags.
"""

import os
import re
from pathlib import Path

import limits_analytes as analytes
import numpy as np
import pandas as pd
from common import joined, parser_for, recorded_warnings, report
from limits_designs import normal, skewed, two_humped
from tqdm import tqdm

import car_statsmodels as car

LOD, LOQ, TOP = 0.46, 0.83, 2.5
SIZES = (300, 3000)
FLAG = car.LimitFlag("flag")
# Warnings of other things than a mistake in the data.
OTHERS = "Most values are under|distribution does not fit|A curve with|never detected"


def as_text(x, lower, higher):
    return x.astype(object).mask(x < LOQ, higher).mask(x < LOD, lower)


def filled(x, limit):
    return x.mask(x < limit, limit / 2**0.5)


def mistakes(x, rng):
    """Each mistake's columns and ``lod=``, from the whole exposure."""
    unseen = 0.45 * rng.lognormal(0, 0.5, len(x))
    other_batch = rng.random(len(x)) < 0.5
    low, ends = x < LOD, (x < LOD) | (x > TOP)
    return {
        "<LOD and <LOQ, with the LOD": ({"x": as_text(x, "<LOD", "<LOQ")}, LOD),
        "<0.46 and <0.83": ({"x": as_text(x, "<0.46", "<0.83")}, None),
        "Zeros under 0.83, with 0.46": ({"x": x.mask(x < LOQ, 0)}, LOD),
        "Zeros under 0.83, with 0.7": ({"x": x.mask(x < LOQ, 0)}, 0.7),
        "A limit that varies unseen": ({"x": x.mask(x < unseen, 0)}, 0.2),
        "A second batch's limit left out": (
            {"x": x.mask(x < np.where(other_batch, LOQ, 0.3), 0)},
            0.3,
        ),
        "-99 for not measured": ({"x": x.mask(rng.random(len(x)) < 0.1, -99)}, 0.3),
        "A flag on both ends": (
            {"x": filled(x, LOD).clip(upper=TOP), "flag": ends},
            FLAG,
        ),
        "A flag on both ends, with limit=": (
            {"x": x.clip(upper=TOP), "flag": ends},
            car.LimitFlag("flag", limit=LOD),
        ),
        "A flag that means detected": ({"x": filled(x, LOD), "flag": ~low}, FLAG),
        "A flag on machine readings": ({"x": x, "flag": x < LOQ}, FLAG),
        "The same in two batches": (
            {"x": x, "flag": x < np.where(other_batch, LOQ, LOD)},
            FLAG,
        ),
        "Ties at an upper limit": ({"x": x.clip(upper=TOP)}, None),
    }


def well_declared(x, rng):
    """Each right declaration's columns and ``lod=``, with 10 to 60% undetected."""
    limit = x.quantile(rng.uniform(0.1, 0.6))
    batches = limit * rng.choice([0.6, 1.1], len(x))
    own = limit * rng.lognormal(0, rng.uniform(0.05, 0.5), len(x))
    step = limit / np.ceil(5 * limit / x.median())  # a fifth of the median, or less
    text = [f"<{value}" for value in batches]
    noisy = x.mask(x < limit, np.minimum(x + rng.normal(0, limit / 3, len(x)), x))
    return {
        "One limit": ({"x": filled(x, limit)}, limit),
        "Two batches, as text": ({"x": x.astype(object).mask(x < batches, text)}, None),
        "A limit for each sample, flagged": (
            {"x": filled(x, own), "flag": x < own},
            FLAG,
        ),
        "Coarse rounding": ({"x": (x / step).round() * step}, limit * 0.999),
        "Negative machine readings": ({"x": noisy}, limit),
    }


def outcome(data, columns, lod):
    """The slope, or NaN if the model is refused, and what was said of the data."""
    with recorded_warnings() as raised:
        try:
            fit = car.ols(
                "pressure ~ np.log2(x) + age + male",
                data.assign(**columns),
                distorted="x",
                confounder="creatinine",
                lod=lod,
            ).fit()
        except ValueError as error:
            return np.nan, str(error), False
    notes = " ".join(str(fit.summary()).split())
    is_raised = "the higher limit" in notes or "raised to" in notes
    return fit.params.iloc[1], alarms(raised), is_raised


def alarms(raised):
    texts = (str(warning.message) for warning in raised)
    return " ".join(text for text in texts if not re.search(OTHERS, text))


def followed(data, columns, lod, said):
    """The slope after doing what a warning shows, if it shows code."""
    if "replace(-99" in said:
        return outcome(data, {"x": columns["x"].replace(-99, np.nan)}, lod)[0]
    return np.nan


def mistakes_table(runs, rng):
    rows = []
    for nobs in tqdm(np.repeat(SIZES, runs), "mistakes", leave=False, mininterval=2):
        data = car.datasets.simulate_biomonitoring(int(nobs), rng)
        for name, (columns, lod) in mistakes(data["exposure"], rng).items():
            slope, said, is_raised = outcome(data, columns, lod)
            after = followed(data, columns, lod, said) if nobs == SIZES[-1] else np.nan
            is_refused = np.isnan(slope)
            is_warned = bool(said) and not is_refused and not is_raised
            rows.append((name, nobs, is_raised, is_warned, is_refused, slope, after))
    rates = ["Corrected (%)", "Warned (%)", "Refused (%)"]
    slopes = ["Slope", "Slope after the advice"]
    found = pd.DataFrame(rows, columns=["Mistake", "nobs", *rates, *slopes])
    means = found.groupby(["Mistake", "nobs"], sort=False).mean()
    table = (100 * means[rates]).groupby("Mistake", sort=False).agg(joined, ".0f")
    table[slopes] = means[slopes].xs(SIZES[-1], level="nobs").map("{:.2f}".format)
    return table.replace("nan", "").reset_index()


def false_alarms(runs, rng):
    rows = []
    for nobs in tqdm(np.repeat((100, 1000), runs), "right", leave=False, mininterval=2):
        data = car.datasets.simulate_biomonitoring(int(nobs), rng)
        shape = rng.choice([normal, skewed, two_humped])
        true = np.exp(0.025 * (data["age"] - 50) + 0.6 * shape(len(data), rng))
        x = data["exposure"] / data["true_exposure"] * true
        for name, (columns, lod) in well_declared(x, rng).items():
            _, said, is_raised = outcome(data, columns, lod)
            rows.append((name, bool(said) or is_raised))
    return rows


def real_alarms(real):
    """Whether each analyte that is not too seldom detected draws an alarm."""
    for data in (data for data in real if data["below"].mean() <= 0.9):
        with recorded_warnings() as raised:
            options = {"confounder": "u", "given": "age + male"}
            car.calibrate(data, "x", lod=car.LimitFlag("below"), **options)
        yield "NHANES analytes, with CDC's flags", bool(alarms(raised))


def main():
    parser = parser_for(__doc__)
    parser.add_argument(
        "--pooled",
        type=Path,
        default=os.environ.get("CAR_NHANES") or None,
        help="the folder of pooled_*.csv.gz (default: $CAR_NHANES)",
    )
    parser.add_argument("--runs", type=int, default=100)
    args = parser.parse_args()
    rng, runs = np.random.default_rng(args.seed), 1 if args.quick else args.runs
    report(mistakes_table(runs, rng), "limits_mistakes", args)
    rows = false_alarms(2 * runs, rng)
    rows += real_alarms(analytes.pooled(None if args.quick else args.pooled))
    found = pd.DataFrame(rows, columns=["Data", "alarm"]).groupby("Data", sort=False)
    table = found["alarm"].agg(Fits="size", Alarms="sum").reset_index()
    report(table, "limits_false_alarms", args)


if __name__ == "__main__":
    main()
