"""Compare CAR with ignoring the confounder, adding it as a covariate, and dividing.

python docs/scripts/alternatives.py --out docs/results
"""

from functools import partial

import designs
import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import Simulator, parser_for, report

DESIGNS = {
    "Powers 1, 0.7 and −0.3 (truth 1)": designs.skewed_predictors,
    "Paper's design (truth −1)": designs.paper,
    "All proportional (truth 1)": designs.lognormal,
}


def first_slopes(rng, design):
    """Each approach's leading slope, and whether its interval covers."""
    model, truth, _ = design(500, rng)
    y, x, u = model.endog, model.exog, model.confounder
    divided = np.c_[x[:, 0], x[:, 1:] / u[:, None]]
    fits = {
        "Ignore the confounder": sm.OLS(y, x).fit(cov_type="HC2"),
        "Add it as a covariate": sm.OLS(y, np.c_[x, u]).fit(cov_type="HC2"),
        "Divide by it": sm.OLS(y / u, divided).fit(cov_type="HC2"),
        "CAR, detrended": model.fit("detrended", cov_type="HC2"),
        "CAR, spline": model.fit("spline"),
    }
    return {
        name: (fit.params[1], np.prod(fit.conf_int()[1] - truth[1]) < 0)
        for name, fit in fits.items()
    }


def main():
    args = parser_for(__doc__).parse_args()
    simulator, runs = Simulator(args), 5 if args.quick else 2000
    columns = {}
    for title, design in DESIGNS.items():
        found = simulator.repeat(partial(first_slopes, design=design), runs, title)
        means = {name: np.mean([run[name] for run in found], 0) for name in found[0]}
        columns[title] = {name: f"{b:.2f} ({c:.0%})" for name, (b, c) in means.items()}
    report(pd.DataFrame(columns).reset_index(names="Approach"), "alternatives", args)


if __name__ == "__main__":
    main()
