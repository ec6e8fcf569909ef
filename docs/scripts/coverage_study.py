"""Measure how often 95% intervals cover the truth, for each named method and design.

    python docs/scripts/coverage_study.py --out docs/results

Without CDC's files, the designs that resample them are left out.
"""

import sys
from functools import partial

import designs
import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import Simulator, add_nhanes, joined, parser_for, recorded_warnings, report
from nhanes_files import InputError, read_adults

import car_statsmodels as car
from car_statsmodels.core._types import Options
from car_statsmodels.paper.spline._fit import fit_spline

NEW = ["detrended", "spline"]
ALL = ["binned", *NEW]
NEEDS_NHANES = ("dilution", "heavy_tails", "cohort", "curved")

# Each table's cells: a design, a number of rows, and methods.
TABLES = {
    "coverage_paper": [
        ("paper", 100, ALL),
        ("paper", 400, ALL),
        ("paper", 1600, ALL),
        ("paper", 500, ["detrended, bootstrap"]),
    ],
    "coverage_skewed": [
        ("dilution", 500, [*ALL, "detrended, bootstrap"]),
        ("dilution", 2000, ALL),
        ("lognormal", 500, ALL),
        ("lognormal", 2000, ALL),
        ("wide_lognormal", 500, ALL),
        ("wide_lognormal", 2000, NEW),
        ("unequal_variance", 500, ALL),
        ("unequal_variance", 2000, ALL),
    ],
    "coverage_options": [
        ("zero_mean", 500, ALL),
        ("undistorted", 500, ALL),
        ("interaction", 500, NEW),
        ("rare_level", 2000, NEW),
        ("clustered", 1000, ALL),
        ("informative_sampling", 1000, ALL),
        ("batches", 500, ALL),
        ("skewed_predictors", 500, NEW),
        ("negative_confounder", 500, NEW),
        ("drift", 500, ALL),
    ],
    "coverage_covariates": [
        ("cohort", 1000, ALL),
        ("cohort", 5000, NEW),
        ("undistorted_spread", 2000, NEW),
        ("sex_coded_1_2", 500, ALL),
        ("logs", 500, ALL),
        ("additive", 500, ALL),
    ],
    "coverage_short": [
        ("heavy_tails", 500, NEW),
        ("heavy_tails", 2000, NEW),
        ("ten_predictors", 100, ALL),
        ("noisy_rare_level", 2000, NEW),
        ("outlying_confounder", 500, NEW),
        ("undeclared_additive", 500, NEW),
        ("curved", 2400, ALL),
    ],
}


def oracle_covers(draw):
    """Least squares on the undistorted values, with a robust covariance."""
    weights = 1.0 if draw.model.weights is None else draw.model.weights
    model = sm.WLS(draw.undistorted[:, 0], draw.undistorted[:, 1:], weights)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": draw.groups}}
    fit = model.fit(**{"cov_type": "HC2"} if draw.groups is None else clustered)
    lower, upper = fit.conf_int().T
    return (lower <= draw.truth) & (draw.truth <= upper)


def one_run(rng, design, n, method, reps):
    """Errors, coverage, lengths and warnings, or None if the fit was refused."""
    draw, options = design(n, rng), {"method": method.removesuffix(", bootstrap")}
    if draw.groups is not None:
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": draw.groups}}
    with recorded_warnings() as raised:
        try:
            fit = draw.model.fit(**options)
        except ValueError:
            return None
    source = fit.bootstrap(reps, rng, progress=False) if "bootstrap" in method else fit
    lower, upper = np.asarray(source.conf_int()).T
    error = np.asarray(fit.params) - draw.truth
    return {
        "error": error,
        "covered": (lower <= draw.truth) & (draw.truth <= upper),
        "oracle": oracle_covers(draw),
        "length": upper - lower,
        "warned": bool(raised),
        "bias": any(w.category is car.BinningBiasWarning for w in raised),
        "wild": not raised and (np.abs(error) > 6 * np.asarray(fit.bse)).any(),
    }


def _brief(values, spec):
    if len(values) <= 6:
        return joined(values, spec)
    return f"{min(values):{spec}} to {max(values):{spec}}"


def cell(simulator, design, name, n, method, runs):
    runs, reps = (runs // 4, min(runs, 399)) if "bootstrap" in method else (runs, 0)
    run = partial(one_run, design=design, n=n, method=method, reps=reps)
    found = simulator.repeat(run, runs, f"{name}, {n}, {method}", f"{name} {n}")
    found = [result for result in found if result is not None]
    fits = {key: np.array([result[key] for result in found]) for key in found[0]}
    return {
        "Design": name.replace("_", " "),
        "n": n,
        "Fit": method,
        "Coverage (%)": _brief(100 * fits["covered"].mean(axis=0), ".1f"),
        "Oracle (%)": _brief(100 * fits["oracle"].mean(axis=0), ".1f"),
        "Mean length": _brief(fits["length"].mean(axis=0), ".3g"),
        "RMSE": f"{np.sqrt((fits['error'][:, 1] ** 2).mean()):.3g}",
        "Warned (%)": f"{100 * fits['warned'].mean():.0f}"
        + f" ({100 * fits['bias'].mean():.1f})" * bool(fits["bias"].any()),
        "Refused, wild": f"{runs - len(found)}, {fits['wild'].sum()}",
    }


def tail_errors(rng, design, n):
    """The Gaussian quasi-likelihood is not a public option, so this calls the core."""
    draw = design(n, rng)
    sample = draw.model._sample
    options = Options("spline", cov_type="HC2")
    try:
        gaussian = fit_spline(
            sample.block(), sample.schema.layout, options, np.inf
        ).params
    except ValueError:
        gaussian = np.nan * draw.truth
    others = (draw.model.fit(method).params for method in ("spline", "detrended"))
    return np.array([gaussian, *others]) - draw.truth


def tails(simulator, available, runs):
    rows = []
    for name in ("heavy_tails", "skewed_predictors", "paper"):
        if name in available:
            run = partial(tail_errors, design=available[name], n=500)
            errors = np.array(simulator.repeat(run, runs, f"{name}, tails"))
            gaussian, student, detrended = np.sqrt(np.nanmean(errors**2, axis=0))
            rows.append(
                {
                    "Design": name.replace("_", " "),
                    "Gaussian": joined(gaussian / detrended, ".2f"),
                    "Its runs refused": np.isnan(errors[:, 0, 0]).sum(),
                    "Student t (the default)": joined(student / detrended, ".2f"),
                }
            )
    return pd.DataFrame(rows)


def main():
    parser = parser_for(__doc__)
    add_nhanes(parser)
    every = [*TABLES, "tails"]
    parser.add_argument("--tables", nargs="+", choices=every, default=every)
    args = parser.parse_args()
    try:
        if args.nhanes:
            read_adults(args.nhanes)
    except InputError as error:
        sys.exit(str(error))
    names = {name for cells in TABLES.values() for name, _, _ in cells}
    available = {name: getattr(designs, name) for name in names}
    for name in NEEDS_NHANES:
        design = available.pop(name)
        if args.nhanes:
            available[name] = partial(design, path=args.nhanes)
        else:
            print(f"Leaving out the {name} design, which needs CDC's files.")
    simulator, runs = Simulator(args), 4 if args.quick else 1000
    for table in args.tables:
        if table == "tails":
            report(tails(simulator, available, runs), table, args)
            continue
        rows = [
            cell(simulator, available[name], name, n, method, runs)
            for name, n, methods in TABLES[table]
            if name in available
            for method in methods
        ]
        report(pd.DataFrame(rows), table, args)


if __name__ == "__main__":
    main()
