"""Measure the bias and coverage of a mixture's joint effect, beside usual corrections.

    python docs/scripts/mixture_study.py --out docs/results

The exposures and the outcome are synthetic. Without CDC's files, so is the cohort.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from cohort import Cohort, adults, bent
from common import Simulator, add_nhanes, parser_for, report

import car_statsmodels as car

N, TRUTH, NOISE, CORRELATION = 1000, 1.0, 2.0, 0.2
CELLS = [(members, share) for members in (3, 10) for share in (0.0, 0.3)]
METHODS = "Calibrated", "Divided by creatinine", "Creatinine as a covariate", "Oracle"
# The members take these distortions in turn. Dividing is right for the last.
CURVES = bent, lambda u: u**0.7, lambda u: u


def draw(population, n, members, rng):
    """People, and their true and observed exposures, with one row a member."""
    people = Cohort(population, n, rng, noise=rng.normal(0, 0.6 * CORRELATION**0.5, n))
    own = rng.normal(0, 0.6 * (1 - CORRELATION) ** 0.5, (members, n))
    true = people.x * np.exp(own)
    distortions = [people.distortion(CURVES[m % 3]) for m in range(members)]
    return people, true, true * distortions


@cache
def population_values(path, share):
    """The true quartiles, which all members share, and the limit for each curve."""
    _, true, observed = draw(adults(path), 1_000_000, 3, np.random.default_rng(0))
    return np.quantile(true, [0.25, 0.5, 0.75]), np.quantile(observed, share, axis=1)


def by_hand(outcome, exposures, covariates):
    """Quantile g-computation with a robust covariance: the estimate and interval."""
    scores = [np.quantile(x, [0.25, 0.5, 0.75]).searchsorted(x) for x in exposures]
    design = np.column_stack([*scores, np.ones(len(outcome)), *covariates])
    fit = sm.OLS(outcome, design).fit(cov_type="HC2")
    joint = fit.t_test(1.0 * (np.arange(design.shape[1]) < len(scores)))
    return joint.effect[0], *joint.conf_int()[0]


def one_run(rng, members, share, path):
    """Each method's estimate and interval, and whether our fit warned."""
    people, true, observed = draw(adults(path), N, members, rng)
    quartiles, limits = population_values(path, share)
    effects = TRUTH * np.arange(members) / np.arange(members).sum()
    covariates = [people.age, people.male]
    y = effects @ quartiles.searchsorted(true) + 0.02 * people.age + 0.5 * people.male
    y += rng.normal(0, NOISE, N)

    names, lod = [f"x{m}" for m in range(members)], None
    if share:
        limit = np.resize(limits, members)[:, None]
        observed = np.where(observed < limit, limit / 2**0.5, observed)
        lod = dict(zip(names, limit[:, 0]))
    data = dict(zip(names, observed), y=y, age=people.age, male=people.male, u=people.u)
    formula = f"y ~ mixture({', '.join(names)}, q=4) + age + male"
    try:
        fit = car.ols(formula, data, distorted=names, confounder="u", lod=lod).fit()
    except ValueError:
        return None
    found = [
        fit.mixture().loc["Mixture", ["estimate", "conf_low", "conf_high"]],
        by_hand(y, observed / people.u, covariates),
        by_hand(y, observed, [*covariates, np.log(people.u)]),
        by_hand(y, true, covariates),
    ]
    return np.array(found), bool(list(fit._analysis.warnings()))


def cell(simulator, members, share, path, runs):
    run = partial(one_run, members=members, share=share, path=path)
    label = f"{members} exposures, {share:.0%} undetected"
    found = simulator.repeat(run, runs, label, stream=f"mixture {members}")
    results, warned = zip(*filter(None, found))
    estimate, low, high = np.transpose(results, (2, 0, 1))
    covered = (low <= TRUTH) & (high >= TRUTH)
    keys = {"Exposures": members, "Undetected (%)": round(100 * share)}
    means = {m: f"{v:.3f}" for m, v in zip(METHODS, estimate.mean(axis=0))}
    rates = {m: f"{100 * v:.1f}" for m, v in zip(METHODS, covered.mean(axis=0))}
    counts = {
        "Warned (%)": f"{100 * np.mean(warned):.1f}",
        "Refused": runs - len(results),
    }
    spread = {"SD, calibrated": f"{estimate[:, 0].std(ddof=1):.3f}"}
    return keys | means | spread, keys | rates | counts


def main():
    parser = parser_for(__doc__)
    add_nhanes(parser)
    parser.add_argument("--runs", type=int, default=2000)
    args = parser.parse_args()
    simulator, runs = Simulator(args), 2 if args.quick else args.runs
    means, rates = zip(*(cell(simulator, *c, args.nhanes, runs) for c in CELLS))
    report(pd.DataFrame(means), "mixture_estimates", args)
    report(pd.DataFrame(rates), "mixture_coverage", args)


if __name__ == "__main__":
    main()
