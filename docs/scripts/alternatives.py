"""Compare CAR with ignoring the confounder, adding it as a covariate, and dividing.

python docs/scripts/alternatives.py --out docs/results
"""

from functools import partial

import designs
import numpy as np
import pandas as pd
import statsmodels.api as sm
import two_step_designs
from common import Simulator, add_nhanes, parser_for, report
from two_step_designs import of_the_paper

DESIGNS = {
    "Powers 1, 0.7 and −0.3 (truth 1)": designs.skewed_predictors,
    "Paper's design (truth −1)": designs.paper,
    "All proportional (truth 1)": designs.lognormal,
}


def first_slopes(rng, design):
    """Each approach's first slope, and whether its interval covers."""
    draw = design(500, rng)
    model, truth = draw.model, draw.truth
    y, x, u = model.endog, model.exog, model.confounder
    divided = np.c_[x[:, 0], x[:, 1:] / u[:, None]]
    fits = {
        "Ignore the confounder": sm.OLS(y, x).fit(cov_type="HC2"),
        "Add it as a covariate": sm.OLS(y, np.c_[x, u]).fit(cov_type="HC2"),
        "Divide by it": sm.OLS(y / u, divided).fit(cov_type="HC2"),
        "CAR, detrended": model.fit("detrended", cov_type="HC2"),
        "CAR, spline": model.fit("spline"),
        "Two-step": of_the_paper(draw).fitted(),
    }
    return {
        name: (
            np.asarray(fit.params)[1],
            np.prod(np.asarray(fit.conf_int())[1] - truth[1]) < 0,
        )
        for name, fit in fits.items()
    }


# The two-step designs, and the position of the coefficient that is reported.
TERMS = {
    "x (2)": ("raw", 0),
    "log x (2)": ("log", 0),
    "(log x)² (−0.8)": ("squared", 1),
    "x, logistic (0.5)": ("logistic", 0),
}


def corrections_run(rng, name, position, path):
    study = getattr(two_step_designs, name)(1000, rng, path)
    fit = study.fitted()
    table = fit.compare_corrections().xs(fit.params.index[1 + position], level="term")
    covered = table["conf_low"].le(study.truth[position]) & table["conf_high"].ge(
        study.truth[position]
    )
    return pd.DataFrame(
        {"estimate": table["estimate"], "covered": covered}, dtype=float
    )


def corrections(simulator, runs, path):
    columns = {}
    for title, (name, position) in TERMS.items():
        run = partial(corrections_run, name=name, position=position, path=path)
        means = sum(simulator.repeat(run, runs, title)) / runs
        columns[title] = {
            name: f"{b:.2f} ({c:.0%})" for name, b, c in means.itertuples()
        }
    return pd.DataFrame(columns).reset_index(names="Correction")


def main():
    parser = parser_for(__doc__)
    add_nhanes(parser)
    args = parser.parse_args()
    simulator, runs = Simulator(args), 2 if args.quick else 2000
    columns = {}
    for title, design in DESIGNS.items():
        found = simulator.repeat(partial(first_slopes, design=design), runs, title)
        means = {name: np.mean([run[name] for run in found], 0) for name in found[0]}
        columns[title] = {name: f"{b:.2f} ({c:.0%})" for name, (b, c) in means.items()}
    report(pd.DataFrame(columns).reset_index(names="Approach"), "alternatives", args)
    report(corrections(simulator, runs, args.nhanes), "corrections", args)


if __name__ == "__main__":
    main()
