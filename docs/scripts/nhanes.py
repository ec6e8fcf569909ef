"""The paper's Table 1 and Figure 1 for two analyses of NHANES 2017-2018.

    python docs/scripts/nhanes.py [FOLDER] --out nhanes_output

FOLDER holds CDC's DEMO_J, BMX_J, BIOPRO_J, ALB_CR_J and UM_J transport files.
Survey weights are not used, so the results describe these people.
"""

import sys
import warnings
from pathlib import Path

import matplotlib
import pandas as pd
from common import add_nhanes, parser_for, report
from nhanes_files import InputError, read_adults

import car_statsmodels as car

NAMES = {
    "LBXSCR": "creatinine",
    "LBXSCH": "cholesterol",
    "LBXSAL": "albumin",
    "BMXBMI": "BMI",
    "URXUCD": "cadmium",
    "URXUTL": "thallium",
    "URXUCR": "urine creatinine",
}
ANALYSES = {
    "serum": ("creatinine ~ cholesterol + albumin", "BMI"),
    "urine": ("cadmium ~ thallium", "urine creatinine"),
}


def table1(model):
    """OLS and the paper's estimator, then the default, which names its method."""
    paper = model.fit("binned", cov_type="asymptotic")
    comparison = paper.compare_ols()
    bounds = {
        "OLS": comparison.filter(like="ols"),
        "CAR (paper)": comparison.filter(like="car"),
    }
    default = model.fit()
    tidy = default.tidy()[["conf_low", "estimate", "conf_high"]]
    bounds[f"Default ({default.method})"] = tidy
    cell = "{1:.3g} ({0:.3g}, {2:.3g})".format
    cells = {k: [cell(*row) for row in v.to_numpy()] for k, v in bounds.items()}
    return paper, pd.DataFrame({"Coefficient": model.exog_names} | cells)


def spline_against_bootstrap(name, model, reps, seed):
    fit = model.fit("spline")
    resampled = fit.bootstrap(reps, seed)
    return {
        "Data": name,
        "Rows": int(fit.nobs),
        "Sandwich / bootstrap standard error": ", ".join(
            f"{ratio:.2f}" for ratio in fit.bse / resampled.bse
        ),
        "Failed resamples": f"{resampled.failed} of {reps}",
    }


def main():
    parser = parser_for(__doc__)
    add_nhanes(parser, "folder", nargs="?")
    parser.set_defaults(out=Path("nhanes_output"))
    args = parser.parse_args()
    try:
        people = read_adults(args.folder).rename(columns=NAMES)
    except InputError as error:
        sys.exit(str(error))
    matplotlib.use("agg")
    warnings.simplefilter("always", car.CARWarning)

    diet = car.datasets.load_diet()
    models = {
        "diet": car.from_formula("fiber ~ fat + sugar", diet, confounder="energy")
    }
    for name, (formula, confounder) in ANALYSES.items():
        models[name] = car.from_formula(formula, people, confounder=confounder)
        fit, table = table1(models[name])
        print(fit.summary())
        report(table, f"nhanes_{name}_table1", args)
        figure = fit.plot_varying_coefficients()
        figure.savefig(args.out / f"nhanes_{name}_figure1.png", dpi=110)
    reps = 10 if args.quick else 1000
    rows = [spline_against_bootstrap(*item, reps, args.seed) for item in models.items()]
    report(pd.DataFrame(rows), "spline_bootstrap", args)


if __name__ == "__main__":
    main()
