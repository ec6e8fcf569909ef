"""Measure the size of the subgroups' test, and the coverage of describe's intervals.

    python docs/scripts/subgroups_study.py --out docs/results

Without CDC's files the cohort is synthetic.
"""

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from cohort import Cohort, adults, bent
from common import Simulator, add_nhanes, parser_for, report
from scipy import optimize, stats

import car_statsmodels as car

N, PSUS, SPREAD = 2000, 30, 0.6
SHARES = {"two": [0.6, 0.4], "four": [0.4, 0.3, 0.2, 0.1]}
TERMS = {"log": "np.log(x)", "quartiles": "quantiles(x, 4)"}
MODELS = {
    "linear": (car.ols, "y", {}),
    "logistic": (car.logit, "ill", {}),
    "Cox": (car.phreg, "time", {"status": "died"}),
}
DESIGNS = {"no": None, "yes": car.Survey("weight", "stratum", "psu")}
URINE = {"distorted": "x", "confounder": "u"}
AT = {"mean distortion": None, "100 mg/dL": 100}
LIMIT = 0.5  # hides about 30% of the measurements


def sample(rng, path, survey):
    """People whose groups have nothing to do with their exposure or outcomes.

    A survey takes the old at twice the rate. Its PSUs differ in exposure, in
    outcome, in their weights and in their groups' shares.
    """
    population, psu = adults(path), np.arange(N) % PSUS

    def shared(spread):
        return survey * rng.normal(0, spread, PSUS)[psu]

    chance = 1.0 + survey * (population[:, 0] >= 60)
    rows = rng.choice(len(population), N, p=chance / chance.sum())
    noise = shared(0.15) + rng.normal(0, np.sqrt(SPREAD**2 - survey * 0.15**2), N)
    people = Cohort(population, N, rng, rows, noise)
    risk = 0.5 * np.log(people.x) + 0.02 * (people.age - 50) + 0.3 * people.male
    risk += shared(0.2)
    death, end = rng.exponential(30 * np.exp(-risk)), rng.uniform(5, 12, N)
    data = {
        "x": people.x * people.distortion(),
        "u": people.u,
        "age": people.age,
        "male": people.male,
        "y": risk + rng.normal(0, 1.5, N),
        "ill": 1 * (rng.logistic(size=N) < risk - 1.2),
        "time": np.minimum(death, end),
        "died": 1 * (death < end),
        "weight": np.exp(shared(0.2) + rng.normal(0, 0.4, N)) / chance[rows],
        "stratum": psu // 2,
        "psu": psu % 2,
    }
    for name, shares in SHARES.items():
        score = (rng.normal(size=N) + shared(0.4)) / np.sqrt(1 + survey * 0.4**2)
        data[name] = np.searchsorted(np.cumsum(shares)[:-1], stats.norm.cdf(score))
    return pd.DataFrame(data)


def interaction_run(rng, path, design):
    """Each model's p-value for each grouping, or NaN if a level was not fitted."""
    data, found = sample(rng, path, design is not None), {}
    for (name, (model, response, options)), term in product(MODELS.items(), TERMS):
        formula = f"{response} ~ {TERMS[term]} + age + male"
        fit = model(formula, data, survey=design, **URINE, **options).fit()
        table = fit.subgroups(list(SHARES))
        for group, rows in table.groupby(level="group"):
            whole = rows["estimate"].notna().all()
            found[name, term, group] = rows["p_interaction"].iloc[0] if whole else None
    return pd.Series(found, dtype=float)


def interaction(simulator, path, runs):
    rows = []
    for survey, design in DESIGNS.items():
        run = partial(interaction_run, path=path, design=design)
        found = pd.DataFrame(simulator.repeat(run, runs, f"interaction {survey}"))
        for model, term in product(MODELS, TERMS):
            pvalues = found[model][term]
            sizes = 100 * (pvalues < 0.05).sum() / pvalues.count()
            rows.append(
                {
                    "Survey": survey,
                    "Model": model,
                    "Term": term,
                    "Runs": runs,
                    "Two levels (%)": f"{sizes['two']:.1f}",
                    "Four levels (%)": f"{sizes['four']:.1f}",
                    "A level not fitted": pvalues.isna().any(axis=1).sum(),
                }
            )
    return pd.DataFrame(rows)


@cache
def truth(path, at):
    """The population's geometric mean and median, at a value of creatinine."""
    population = adults(path)
    everyone = np.arange(len(population))
    logs = np.log(Cohort(population, None, None, everyone, noise=0.0).x)
    median = optimize.brentq(
        lambda value: stats.norm.cdf(value, logs, SPREAD).mean() - 0.5, -5, 5
    )
    factor = 1 if at is None else bent(at) / bent(population[:, 2]).mean()
    return factor * np.exp([logs.mean(), median])


def describe_run(rng, path, design, lod):
    """For each value of `AT`, whether the mean's and the median's intervals cover."""
    data = sample(rng, path, design is not None)
    fit = car.calibrate(data, given="age + male", survey=design, lod=lod, **URINE)
    covered = []
    for at in AT.values():
        row, true = fit.describe(at=at).loc["x", "adjusted"], truth(path, at)
        low, high = row[["conf_low", "p50_low"]], row[["conf_high", "p50_high"]]
        covered.append((low.to_numpy() <= true) & (true <= high.to_numpy()))
    return covered


def describe(simulator, path, runs):
    rows = []
    for (survey, design), lod in product(DESIGNS.items(), (None, LIMIT)):
        run = partial(describe_run, path=path, design=design, lod=lod)
        found = simulator.repeat(run, runs, f"describe {survey} {lod}")
        rows += [
            {
                "Survey": survey,
                "Detection limit": "yes" if lod else "no",
                "Stated at": at,
                "Runs": runs,
                "Geometric mean (%)": f"{mean:.1f}",
                "Median (%)": f"{median:.1f}",
            }
            for at, (mean, median) in zip(AT, 100 * np.mean(found, axis=0))
        ]
    return pd.DataFrame(rows)


TABLES = {"subgroups_interaction": interaction, "subgroups_describe": describe}


def main():
    parser = parser_for(__doc__)
    add_nhanes(parser)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--runs", type=int, default=2000)
    args = parser.parse_args()
    simulator, runs = Simulator(args), 2 if args.quick else args.runs
    for name in args.tables:
        report(TABLES[name](simulator, args.nhanes, runs), name, args)


if __name__ == "__main__":
    main()
