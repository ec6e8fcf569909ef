"""Measure the bare ``fit()`` of the paper's model, beside the oracle and the paper's.

    python docs/scripts/default_study.py --out docs/results

The oracle is least squares on the undistorted values, with a robust covariance.
Without the folder of real files, the designs that resample them are left out.
"""

from functools import partial

import designs
import numpy as np
import pandas as pd
import real_designs
import statsmodels.api as sm
from common import Simulator, add_pooled, parser_for, recorded_warnings, report
from real_designs import REAL

import car_statsmodels as car

SIZES = (200, 1000, 5000)
SYNTHETIC = {
    "The paper's design": designs.paper,
    "Lognormal confounder, SD 0.6": designs.lognormal,
    "Lognormal confounder, SD 1": designs.wide_lognormal,
    "Outlying confounder": designs.outlying_confounder,
    "Unequal error variance": designs.unequal_variance,
    "Skewed predictors": designs.skewed_predictors,
    "A relation that bends": designs.bent,
    "A predictor of mean 0": designs.zero_mean,
    "A rare level": designs.rare_level,
    "Clusters": designs.clustered,
    "Sampling weights": designs.informative_sampling,
    "Adding, undeclared": designs.undeclared_additive,
    "Logged columns, undeclared": designs.logged_columns,
}
# The lengths in the paper's Table 2, by the number of rows.
TABLE_2 = {
    100: (0.56, 0.32, 0.20, 0.73),
    400: (0.21, 0.11, 0.06, 0.30),
    1600: (0.10, 0.05, 0.03, 0.14),
}


def real(folder):
    """The designs on real rows, by name."""
    found = {
        name: partial(real_designs.multiplied, regression=regression, folder=folder)
        for name, regression in REAL.items()
    }
    urine = {"regression": REAL["Urine molybdenum"], "folder": folder}
    found["Urine molybdenum, 8 batches"] = partial(real_designs.in_batches, **urine)
    divided = partial(real_designs.divided, folder=folder)
    found["Weight, over creatinine"] = partial(
        divided, regression=real_designs.BY_CREATININE
    )
    found["Log cadmium, over flow"] = partial(
        divided, regression=real_designs.BY_FLOW, logs=True
    )
    return found


def covers_and_length(fit, truth):
    lower, upper = np.asarray(fit.conf_int()).T
    return (lower <= truth) & (truth <= upper), upper - lower


def one_run(rng, design, n):
    """What the default, the published estimator and the oracle do with one sample."""
    draw, options = design(n, rng), {}
    if draw.groups is not None:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": draw.groups}}
    with recorded_warnings() as raised:
        try:
            fit = draw.model.fit(**options)
        except ValueError:
            return None
    weights = 1.0 if draw.model.weights is None else draw.model.weights
    oracle = sm.WLS(draw.undistorted[:, 0], draw.undistorted[:, 1:], weights)
    return {
        "default": covers_and_length(fit, draw.truth),
        "oracle": covers_and_length(
            oracle.fit(**options or {"cov_type": "HC2"}), draw.truth
        ),
        "published": covers_and_length(draw.model.fit("binned", **options), draw.truth),
        "spline": fit.method == "spline",
        # Real rows hold wild values, and a warning that names one is no false alarm.
        "wild": any("far from" in str(w.message) for w in raised),
        "warned": any("far from" not in str(w.message) for w in raised),
    }


def runs_of(simulator, design, name, n, runs):
    """Each result of `one_run` as an array over the runs, and the number refused."""
    found = simulator.repeat(partial(one_run, design=design, n=n), runs, f"{name} {n}")
    found = [result for result in found if result is not None]
    return {key: np.array([r[key] for r in found]) for key in found[0]}, runs - len(
        found
    )


def coverage_row(simulator, design, name, n, runs):
    found, refused = runs_of(simulator, design, name, n, runs)
    worst = {
        fit: f"{100 * found[fit][:, 0].mean(axis=0).min():.1f}"
        for fit in ("default", "oracle", "published")
    }
    ratios = np.median(found["default"][:, 1] / found["oracle"][:, 1], axis=0)
    slopes = ratios[1:]
    return {
        "Design": name,
        "n": n,
        "Default (%)": worst["default"],
        "Oracle (%)": worst["oracle"],
        "As published (%)": worst["published"],
        "Length, slopes": f"{slopes.max():.2f}",
        "Length, intercept": f"{ratios[0]:.2f}",
        "Spline (%)": f"{100 * found['spline'].mean():.0f}",
        "Warned (%)": f"{100 * found['warned'].mean():.1f}",
        "Wild value (%)": f"{100 * found['wild'].mean():.1f}",
        "Refused": refused,
    }


def against_table_2(simulator, runs):
    rows = []
    for n, published in TABLE_2.items():
        found = runs_of(simulator, designs.paper, "Table 2", n, runs)[0]
        covered, length = found["default"].mean(axis=0)
        for r in range(len(published)):
            rows.append(
                {
                    "n": n,
                    "Coefficient": f"γ{r}",
                    "Coverage (%)": f"{100 * covered[r]:.1f}",
                    "Length": f"{length[r]:.3f}",
                    "Length in Table 2": f"{published[r]:.2f}",
                }
            )
    return pd.DataFrame(rows)


def noise_run(rng, regression, folder):
    """The default's largest distance from least squares, in the latter's errors."""
    rows = real_designs.read_rows(regression, folder).to_numpy()
    endog, exog = rows[:, 0], sm.add_constant(rows[:, 1:-1])
    plain = sm.OLS(endog, exog).fit(cov_type="HC2")
    try:
        fit = car.CAR(endog, exog, rng.permutation(rows[:, -1])).fit()
    except ValueError:
        return np.nan, np.nan
    return np.abs((fit.params - plain.params) / plain.bse).max(), fit.method == "spline"


def pure_noise(simulator, folder, runs):
    """Fit each real file with its confounder shuffled, so that nothing is distorted."""
    rows = []
    for name, regression in (REAL | real_designs.OTHER_FILES).items():
        run = partial(noise_run, regression=regression, folder=folder)
        distance, spline = np.array(simulator.repeat(run, runs, f"{name}, noise")).T
        row = {
            "Regression": name,
            "Rows": len(real_designs.read_rows(regression, folder)),
            "Spline (%)": "refused",
        }
        if not np.isnan(distance).all():
            row["Spline (%)"] = f"{100 * spline.mean():.0f}"
            row["Median distance"] = f"{np.median(distance):.2f}"
            row["Within 1 (%)"] = f"{100 * (distance < 1).mean():.0f}"
        rows.append(row)
    return pd.DataFrame(rows)


def main():
    parser = parser_for(__doc__)
    add_pooled(parser)
    tables = ["default_coverage", "default_paper", "default_noise"]
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--runs", type=int, default=500)
    args = parser.parse_args()
    simulator, runs = Simulator(args), 2 if args.quick else args.runs
    if "default_coverage" in args.tables:
        available = SYNTHETIC | (real(args.pooled) if args.pooled else {})
        rows = [
            coverage_row(simulator, design, name, n, runs)
            for name, design in available.items()
            for n in SIZES
        ]
        report(pd.DataFrame(rows), "default_coverage", args)
    if "default_paper" in args.tables:
        report(against_table_2(simulator, 2 * runs), "default_paper", args)
    if "default_noise" in args.tables and args.pooled:
        noise = pure_noise(simulator, args.pooled, max(runs // 10, 1))
        report(noise, "default_noise", args)


if __name__ == "__main__":
    main()
