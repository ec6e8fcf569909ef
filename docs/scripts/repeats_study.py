"""Measure coverage and false alarms with repeated samples and matched sets.

    python docs/scripts/repeats_study.py --out docs/results

Without CDC's files the cohort is synthetic, and the albumin table is left out.
"""

from functools import partial

import numpy as np
import pandas as pd
import repeats_designs as designs
from cohort import bent
from common import Simulator, add_nhanes, joined, parser_for, report
from nhanes_files import SUFFIXES, InputError, _read
from two_step_designs import _base

import car_statsmodels as car
from car_statsmodels.core._basis import candidate_scales, starting_size

SIZES = (100, 1000)
BUILD = 0.4
DESIGNS = {
    "every row: linear": designs.linear,
    "every row: linear, body build": partial(designs.linear, build=BUILD),
    "every row: logistic": designs.logistic,
    "every row: split Cox": designs.split_cox,
    "average": designs.average,
    "average, 30% undetected": partial(designs.average, undetected=0.3),
    "average, 50% undetected": partial(designs.average, undetected=0.5),
    "clogit: one case": designs.one_case,
    "clogit: several cases": designs.several_cases,
    "clogit: reused controls": designs.risk_sets,
}
# Words of each warning that a true model could set off by chance.
WARNINGS = {
    "Lack of fit": "does not fit the distortion",
    "Follows": "follows the confounder",
    "Tied": "tied at a few low values",
    "Sign": "positive, zero or negative",
    "Error family": "distribution does not fit",
}
FITS = {
    "repeated": ({"repeated": "id"}, {}),
    "cluster": ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}),
}
# Two values of creatinine, in mg/dL, between which a curve's exponent is taken.
DILUTE, CONCENTRATED = 40.0, 200.0


def percent(share):
    return joined(100 * np.atleast_1d(share), ".1f")


def share_of(runs, parts):
    """Slow cells take a part of the runs."""
    return max(runs // parts, 1)


def coverage_run(rng, design, n, path):
    """Whether the intervals cover, the first slope's error, and whether it warned."""
    study = design(n, rng, path)
    try:
        fit = study.fitted()
    except ValueError:
        return None
    k = len(study.truth)
    low, high = fit.conf_int().to_numpy()[-k:].T
    return (
        (low <= study.truth) & (study.truth <= high),
        fit.params.iloc[-k] / study.truth[0] - 1,
        bool(list(fit._analysis.warnings())),
    )


def coverage_cell(simulator, name, n, path, runs):
    run = partial(coverage_run, design=DESIGNS[name], n=n, path=path)
    found = [result for result in simulator.repeat(run, runs, f"{name} {n}") if result]
    covered, bias, warned = (np.mean(part, axis=0) for part in zip(*found))
    return {
        "Design": name,
        "n": n,
        "Runs": runs,
        "Coverage (%)": percent(covered),
        "Bias (%)": percent(bias),
        "Warned (%)": percent(warned),
        "Refused": runs - len(found),
    }


def coverage(simulator, path, runs):
    for name in DESIGNS:
        for n, parts in zip(SIZES, (1, 2)):
            yield coverage_cell(simulator, name, n, path, share_of(runs, parts))


def calibrated(data, within=None, **options):
    repeated = car.Repeated("id", within=within)
    return car.calibrate(data, "x", confounder="u", repeated=repeated, **options)


def differ(calibration):
    """The p-value that the curve is the same within and between people."""
    return calibration.test_distortion().within_between["pvalue"].iloc[0]


def icc_run(rng, n, path, undetected):
    data, options = designs.censored(designs.visits(n, rng, path), undetected)
    calibration = calibrated(data, given="age + male", **options)
    estimate, low, high, _ = calibration.icc().iloc[0]
    return estimate, low <= designs.true_icc(path) <= high, differ(calibration) < 0.05


def icc(simulator, path, runs):
    for undetected, shares in [(0.0, (1, 1)), (0.3, (2, 8))]:
        for n, parts in zip(SIZES, shares):
            run = partial(icc_run, n=n, path=path, undetected=undetected)
            found = simulator.repeat(
                run, share_of(runs, parts), f"icc {undetected} {n}"
            )
            estimate, covered, rejected = np.mean(found, axis=0)
            yield {
                "Undetected (%)": round(100 * undetected),
                "People": n,
                "Runs": len(found),
                "True ICC": f"{designs.true_icc(path):.3f}",
                "Mean estimate": f"{estimate:.3f}",
                "Coverage (%)": percent(covered),
                "Within/between test rejects (%)": percent(rejected),
            }


def exponent(low, high):
    return np.log(high / low) / np.log(CONCENTRATED / DILUTE)


def exponent_of(calibration):
    return exponent(*calibration.distortions([DILUTE, CONCENTRATED])["x"])


def build_run(rng, n, path):
    """For each correction: its exponent, two slopes, and whether those cover."""
    data = designs.visits(n, rng, path, BUILD)
    rest = _base(data) + 1.5 * designs.error(data, rng)
    data["raw"], data["log"] = 2 * data["true"] + rest, 2 * np.log(data["true"]) + rest
    data["ratio"] = data["x"] / data["u"] * data["u"].mean()
    found = {}
    for name, column, more, distorted, within in [
        ("ratio", "ratio", "", [], False),
        ("covariate", "x", " + np.log(u)", [], False),
        ("within=False", "x", "", "x", False),
        ('repeated="id"', "x", "", "x", None),
    ]:
        slopes = []
        for y, term in [("raw", column), ("log", f"np.log({column})")]:
            fit = car.ols(
                f"{y} ~ {term} + age + male{more}",
                data,
                distorted=distorted,
                confounder="u",
                repeated=car.Repeated("id", within=within),
            ).fit()
            low, high = fit.conf_int().loc[term]
            slopes += [fit.params[term], low <= 2 <= high]
        power = exponent_of(fit) if distorted else np.nan if more else 1.0
        rejected = differ(fit) < 0.05 if distorted and within is False else np.nan
        found[name] = [power, *slopes, rejected]
    return found


def build(simulator, path, runs):
    run = partial(build_run, n=SIZES[-1], path=path)
    found = simulator.repeat(run, share_of(runs, 10), "body build")
    truth = exponent(bent(DILUTE), bent(CONCENTRATED))
    for name in found[0]:
        power, raw, raw_covered, log, log_covered, rejected = np.mean(
            [result[name] for result in found], axis=0
        )
        yield {
            "Correction": name,
            f"Exponent ({truth:.2f})": "" if np.isnan(power) else f"{power:.2f}",
            "x (2)": f"{raw:.2f} ({raw_covered:.0%})",
            "log x (2)": f"{log:.2f} ({log_covered:.0%})",
            "Test rejects (%)": "" if np.isnan(rejected) else percent(rejected),
        }


def four_rows(n, rng, path, copies, values):
    """A true model. Unless they are copies, a person's logs correlate about 0.9."""
    alike, daily = (1.0, 0.0) if copies else (0.9, 0.25)
    data = designs.samples(n, rng, path, np.full(n, 4), alike=alike, daily=daily)
    exposed = rng.random(n) > (1 / 3 if values == "zeros" else 0)
    data[["x", "true"]] *= exposed[data["id"], None]
    # An undistorted amount, for the check that looks for a second analyte.
    data["z"] = rng.lognormal(0, 0.6, n)[data["id"]]
    noise = rng.normal(0, 1.5, n)[data["id"]]
    data["y"] = 20 + 2 * data["true"] + data["z"] + _base(data) + noise
    return designs.censored(data, 0.3 * (values == "undetected"))


def checks_run(rng, n, path, copies, values, fit):
    data, options = four_rows(n, rng, path, copies, values)
    model_options, fit_options = FITS[fit]
    try:
        result = car.ols(
            "y ~ x + z + age + male",
            data,
            distorted="x",
            confounder="u",
            given="age + male",
            **options,
            **model_options,
        ).fit(**fit_options)
    except ValueError:
        return None
    text = " ".join(map(str, result._analysis.warnings()))
    basis = result._analysis.curves[0].bases[0]
    # The usual scale is that of the detected samples' confounder and the two ends.
    u = data["u"]
    rows = data.drop_duplicates(["id", "x", "u"]) if model_options else data
    if options:
        u = np.r_[u.min(), rows["u"][rows["x"] >= options["lod"]], u.max()]
    usual = candidate_scales(np.sort(u if options else rows["u"]))[0]
    return {name: words in text for name, words in WARNINGS.items()} | {
        "Any warning": bool(text),
        "Larger basis": basis.size > starting_size(result.calibration.nobs["x"]),
        "Other scale": basis.scale.log != usual.log,
    }


def checks(simulator, path, runs):
    cases = [("positive", n) for n in SIZES] + [("zeros", 100), ("undetected", 100)]
    for values, n in cases:
        count = share_of(runs, 4 if n == SIZES[0] else 10)
        for copies in (True, False):
            rows = "copies" if copies else "correlated"
            for fit in FITS:
                run = partial(
                    checks_run, n=n, path=path, copies=copies, values=values, fit=fit
                )
                stream = f"{values} {n} {rows}"
                found = simulator.repeat(run, count, f"{stream} {fit}", stream)
                fired = pd.DataFrame([result for result in found if result])
                yield (
                    {"Values": values, "People": n, "Rows": rows, "Fit": fit}
                    | {"Runs": count}
                    | {name: percent(share) for name, share in fired.mean().items()}
                    | {"Refused": count - len(fired)}
                )


def two_voids(folder):
    """The adults of 2009-2010 with albumin and creatinine in both voids."""
    present = {path.name.lower(): path for path in sorted(folder.glob("*"))}

    def read(stem, columns):
        for suffix in SUFFIXES:
            if path := present.get(stem.lower() + suffix):
                return _read(path, columns)
        raise InputError(f"{folder} lacks {stem}.xpt, of NHANES 2009-2010.")

    people = read("DEMO_F", ["RIDAGEYR", "RIAGENDR"]).join(
        read("ALB_CR_F", ["URXUMA", "URXUCR", "URXUMA2", "URXUCR2"])
    )
    people = people[people["RIDAGEYR"] >= 20].dropna().rename_axis("id").reset_index()
    voids = [
        people.assign(x=people[f"URXUMA{s}"], u=people[f"URXUCR{s}"], void=k)
        for k, s in enumerate(["", "2"])
    ]
    return pd.concat(voids, ignore_index=True)


def albumin(simulator, path, runs):
    data = two_voids(path)

    def row(name, power, values, calibration=None):
        first, second = np.log(values.to_numpy()).reshape(2, -1)
        found = {
            "Correction": name,
            "People": len(first),
            "Exponent": f"{power:.2f}",
            "Correlation of the voids": f"{np.corrcoef(first, second)[0, 1]:.3f}",
            "ICC": "",
            "Curves differ: p": "",
        }
        if calibration:
            estimate, low, high, _ = calibration.icc().iloc[0]
            found["ICC"] = f"{estimate:.3f} ({low:.3f}, {high:.3f})"
            found["Curves differ: p"] = f"{differ(calibration):.0e}"
        return found

    yield row("none", 0, data["x"])
    yield row("ratio", 1, data["x"] / data["u"])
    for name, within in [("within=False", False), ('repeated="id"', None)]:
        fit = calibrated(data, within, given="RIDAGEYR + C(RIAGENDR) + C(void)")
        yield row(name, exponent_of(fit), fit.transform(data)["x"], fit)


TABLES = {table.__name__: table for table in (coverage, icc, build, checks, albumin)}


def main():
    parser = parser_for(__doc__)
    add_nhanes(parser)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--runs", type=int, default=1000)
    args = parser.parse_args()
    simulator, runs = Simulator(args), 2 if args.quick else args.runs
    for name in args.tables:
        if name == "albumin" and args.nhanes is None:
            print("\nThe albumin table needs CDC's files, and is left out.")
            continue
        try:
            rows = list(TABLES[name](simulator, args.nhanes, runs))
        except InputError as error:
            raise SystemExit(str(error)) from None
        report(pd.DataFrame(rows), f"repeats_{name}", args)


if __name__ == "__main__":
    main()
