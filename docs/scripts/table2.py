"""Reproduce the paper's Table 2, and check the full covariance on its design.

python docs/scripts/table2.py --out docs/results
"""

from functools import partial

import numpy as np
import pandas as pd
from common import Simulator, joined, parser_for, report
from designs import PAPER_TRUTH, paper

# For each n: bins, then the published coverage (%) and mean lengths.
PUBLISHED = {
    100: (20, [90.7, 90.4, 91.7, 96.6], [0.56, 0.32, 0.20, 0.73]),
    400: (25, [93.4, 94.1, 93.4, 95.5], [0.21, 0.11, 0.06, 0.30]),
    1600: (50, [94.2, 95.2, 94.7, 95.0], [0.10, 0.05, 0.03, 0.14]),
}


def intervals(rng, n, bins):
    model = paper(n, rng).model
    return model.fit(
        "binned", bins=bins, min_bin_size=5, cov_type="asymptotic"
    ).conf_int()


def table2(simulator, runs):
    rows = []
    for n, (bins, coverages, lengths) in PUBLISHED.items():
        run = partial(intervals, n=n, bins=bins)
        lower, upper = np.transpose(simulator.repeat(run, runs, f"Table 2, n = {n}"))
        for r, truth in enumerate(PAPER_TRUTH):
            covered = 100.0 * ((lower[r] <= truth) & (truth <= upper[r]))
            rows.append(
                {
                    "n": n,
                    "Coefficient": f"γ{r}",
                    "Coverage, paper": coverages[r],
                    "Coverage, here": _with_error(covered, ".1f"),
                    "Length, paper": f"{lengths[r]:.2f}",
                    "Length, here": _with_error(upper[r] - lower[r], ".4f"),
                }
            )
    return pd.DataFrame(rows)


def _with_error(values, spec):
    return f"{values.mean():{spec}} ± {values.std() / np.sqrt(len(values)):{spec}}"


def bare_fit(rng, n):
    fit = paper(n, rng).model.fit()
    pvalue = fit.wald_test((np.eye(4), PAPER_TRUTH)).pvalue
    return fit.params, fit.cov_params(), pvalue


def _correlations(cov):
    scale = np.sqrt(cov.diagonal())
    return (cov / np.outer(scale, scale))[np.triu_indices(len(cov), 1)]


def joint(simulator, runs):
    rows = []
    for n in PUBLISHED:
        found = simulator.repeat(partial(bare_fit, n=n), runs, f"Joint test, n = {n}")
        params, covs, pvalues = map(np.array, zip(*found))
        rows.append(
            {
                "n": n,
                "5% Wald test rejects (%)": f"{100 * (pvalues < 0.05).mean():.1f}",
                "Estimated correlations": joined(_correlations(covs.mean(0)), ".2f"),
                "Simulated correlations": joined(
                    _correlations(np.cov(params.T)), ".2f"
                ),
            }
        )
    return pd.DataFrame(rows)


def main():
    args = parser_for(__doc__).parse_args()
    simulator, runs = Simulator(args), 20 if args.quick else 10_000
    report(table2(simulator, runs), "table2", args)
    report(joint(simulator, runs), "joint", args)


if __name__ == "__main__":
    main()
