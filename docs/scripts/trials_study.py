"""Trials and studies in several centres: the coverage of each part of their analysis.

    python docs/scripts/trials_study.py --out docs/results

Analytes and outcomes are synthetic. Each sample's creatinine is a real adult's, and the
analyte follows it by the cohort design's bent curve. The oracle is the same call on the
undiluted values, with every value detected.
"""

from functools import partial

import numpy as np
import pandas as pd
from cohort import adults, bent
from common import Simulator, add_nhanes, joined, parser_for, report

import car_statsmodels as car

PLAIN = {"distorted": [], "confounder": None}
EFFECT, SLOPE = -0.3, 0.7


def diluted(rng, true, path, concentration=1.0):
    """Return the samples as measured, and their creatinine."""
    population = adults(path)[:, 2]
    u = concentration * rng.choice(population, len(true))
    return np.exp(true) * bent(u) / bent(population).mean(), u


def limits(data, names, undetected):
    return {name: data[name].quantile(undetected) for name in names if undetected}


def bounds(table, rows):
    return table[["conf_low", "conf_high"]].to_numpy()[rows]


def oracle_and_ours(formula, data, logs, own, undetected):
    """Make the model of the true `logs`, and ours with each one's `own` confounder."""
    true = {name: np.exp(values) for name, values in logs.items()}
    lod = limits(data, own, undetected)
    return (
        car.ols(formula, data.assign(**true), **PLAIN),
        car.ols(formula, data, distorted=list(own), confounder=own, lod=lod),
    )


def baseline(rng, people, undetected, path):
    """The level after treatment, on the arm and a baseline with its own creatinine."""
    arm, first = np.arange(people) % 2, rng.normal(0, 0.8, people)
    second = SLOPE * first + EFFECT * arm + rng.normal(0, 0.5, people)
    data = pd.DataFrame({"arm": arm})
    data["before"], data["u_before"] = diluted(rng, first, path)
    data["after"], data["u_after"] = diluted(rng, second, path)
    own, formula = (
        {"after": "u_after", "before": "u_before"},
        "np.log(after) ~ arm + np.log(before)",
    )
    logs = {"before": first, "after": second}
    models = oracle_and_ours(formula, data, logs, own, undetected)
    return [bounds(m.fit().tidy(), [1, 2]) - [[EFFECT], [SLOPE]] for m in models]


def change_score(rng, people, undetected, path):
    """The change on the arm, when all urine is more dilute after treatment."""
    arm, first = np.arange(people) % 2, rng.normal(0, 0.8, people)
    second = first + EFFECT * arm + rng.normal(0, 0.5, people)
    data = pd.DataFrame({"arm": arm})
    data["before"], data["u_before"] = diluted(rng, first, path)
    data["after"], data["u_after"] = diluted(rng, second, path, concentration=0.75)
    own, formula = (
        {"after": "u_after", "before": "u_before"},
        "np.log(after / before) ~ arm",
    )
    logs = {"before": first, "after": second}
    models = oracle_and_ours(formula, data, logs, own, undetected)
    return [bounds(m.fit().tidy(), [0, 1]) - [[0], [EFFECT]] for m in models]


def beside_serum(rng, people, undetected, path):
    """An outcome on a urine analyte, and on a serum one that follows body size."""
    shared = rng.normal(0, 0.4, people)
    urine, serum = rng.normal(shared, 0.6, (2, people))
    size = rng.choice(adults(path)[:, 3], people)
    data = pd.DataFrame(
        {"y": rng.normal(SLOPE * urine + EFFECT * serum, 1.5), "size": size}
    )
    data["urine"], data["u"] = diluted(rng, urine, path)
    data["serum"] = np.exp(serum) * (size / 30) ** 1.5
    own, formula = {"urine": "u", "serum": "size"}, "y ~ np.log(urine) + np.log(serum)"
    logs = {"urine": urine, "serum": serum}
    models = oracle_and_ours(formula, data, logs, own, undetected)
    return [bounds(m.fit().tidy(), [1, 2]) - [[SLOPE], [EFFECT]] for m in models]


def changes(rng, people, undetected, path):
    """The last cell's geometric mean, its change, and the difference of changes."""
    person, visit = np.divmod(np.arange(3 * people), 3)
    true = rng.normal(rng.normal(0, 0.7, people)[person], 0.5)
    true += (0.05 + EFFECT * (person % 2) / 2) * visit
    data = pd.DataFrame({"id": person, "visit": visit, "arm": person % 2})
    data["x"], data["u"] = diluted(rng, true, path)
    mixed = partial(car.mixedlm, "np.log(x) ~ arm * C(visit)", groups="id")
    lod, found = limits(data, ["x"], undetected), []
    for model in (
        mixed(data.assign(x=np.exp(true)), **PLAIN),
        mixed(data, distorted="x", confounder="u", lod=lod),
    ):
        fit = model.fit()
        mean = bounds(fit.marginal_means("arm:visit"), [-1])
        contrasts = bounds(fit.marginal_contrasts("visit", by="arm"), [3, 5])
        truths = np.c_[[0.1 + EFFECT, 0.1 + EFFECT, EFFECT]]
        found.append(np.log([*mean, *contrasts]) - truths)
    return found


def in_centres(rng, sites, path):
    """Three visits of 6 to 18 people a site. Only the analyte has an effect."""
    site = np.repeat(np.arange(sites), rng.integers(6, 19, sites))
    person, visit = np.divmod(np.arange(3 * len(site)), 3)

    def varying(*spreads):
        levels = site[person], person, np.arange(len(person))
        return sum(rng.normal(0, s, len(person))[g] for s, g in zip(spreads, levels))

    true = varying(0.3, 0.6, 0.5)
    data = pd.DataFrame({"site": site[person], "id": person, "visit": visit})
    data = data.assign(urban=data["site"] % 2, arm=person % 2, true=np.exp(true))
    data["x"], data["u"] = diluted(rng, true, path)
    return data.assign(y=SLOPE * true + varying(0.6, 1.0, 0.7))


def nested(rng, sites, undetected, path):
    """An outcome on traits of sites, people and visits, and on the analyte."""
    data = in_centres(rng, sites, path)
    formula = "y ~ urban + arm + visit + np.log(x)"
    mixed = partial(car.mixedlm, formula, groups=["site", "id"])
    models = (
        mixed(data.assign(x=data["true"]), **PLAIN),
        mixed(data, distorted="x", confounder="u", lod=limits(data, ["x"], undetected)),
    )
    return [
        bounds(m.fit().tidy(), slice(1, 5)) - np.c_[[0, 0, 0, SLOPE]] for m in models
    ]


def nested_response(rng, sites, undetected, path):
    """The analyte as the response. With a limit, it takes the call that is advised."""
    data = in_centres(rng, sites, path)
    mixed = partial(
        car.mixedlm, "np.log(x) ~ urban + arm + visit", groups=["site", "id"]
    )
    urine = {"distorted": "x", "confounder": "u"}
    oracle = mixed(data.assign(x=data["true"]), **PLAIN).fit()
    if undetected:
        model = mixed(
            data, groups="site:id", lod=limits(data, ["x"], undetected), **urine
        )
        fit = model.fit(cov_type="CR2", cov_kwds={"groups": "site"})
    else:
        fit = mixed(data, **urine).fit()
    return [bounds(each.tidy(), slice(1, 4)) for each in (oracle, fit)]


# Each design's run, its estimates, and its numbers of people or of sites.
DESIGNS = {
    "Adjusted for baseline": (baseline, "arm, baseline", (60, 200, 1000)),
    "Change score": (change_score, "change, arm", (80, 400)),
    "Urine beside serum": (beside_serum, "urine, serum", (200, 1000)),
    "Means and changes": (changes, "mean, change, difference", (40, 200)),
    "Nested, by sites": (nested, "site, person, visit, analyte", (8, 20)),
    "Nested response, by sites": (nested_response, "site, person, visit", (8, 20)),
}


def coverage(simulator, runs, path):
    """Yield a row for each design and size."""
    for name, (run, estimates, sizes) in DESIGNS.items():
        for size in sizes:
            row = {"Design": name, "Estimates": estimates, "Size": size}
            for undetected, heading in ((0, "All detected"), (0.3, "30% undetected")):
                one = partial(_run, run, size, undetected, path)
                found = np.array(simulator.repeat(one, runs, f"{name} {size}"))
                oracle, ours = 100 * (found.prod(axis=-1) < 0).mean(axis=0)
                row |= {"Oracle": joined(oracle, ".1f"), heading: joined(ours, ".1f")}
            yield row


def _run(run, size, undetected, path, rng):
    return run(rng, size, undetected, path)


if __name__ == "__main__":
    parser = parser_for(__doc__)
    add_nhanes(parser)
    parser.add_argument("--runs", type=int, default=1000)
    args = parser.parse_args()
    rows = coverage(Simulator(args), 1 if args.quick else args.runs, args.nhanes)
    report(pd.DataFrame(rows), "trials", args)
