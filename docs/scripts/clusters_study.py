"""Repeated samples: coverage where a model's own variances are wrong.

    python docs/scripts/clusters_study.py --out docs/results --wastewater FILE

The studies are synthetic, with a skewed analyte that dilutes less than in proportion to
an exact marker. The oracle is the default fit to the true values. The plain fit has a
mixed model's own covariance, or otherwise statsmodels' sandwich. Length is the
default's interval over the plain fit's.

The second table has an analyte as the response, with gaps that the model must fill: 40%
is undetected, or people leave after a high value.
The third gives half of Wisconsin's sewage sites a placebo from the middle date on. Its
file has the columns site, date, N1, flow, n1_below and n1_lod, and is by default
$CAR_NHANES/wastewater.csv.gz.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import Simulator, joined, parser_for, report
from scipy import stats

import car_statsmodels as car

EXPOSURE, EFFECT = "np.log(x)", 0.5
TRUTHS = {EXPOSURE: EFFECT, "visit": 0.0, "arm": 0.0}
LABELS = {EXPOSURE: "Exposure", "visit": "Time", "arm": "Arm"}
PEOPLE, CENTRES = (12, 40, 200), (6, 8)
# The model, the numbers of groups, and the terms to report.
DESIGNS = {
    "Right model": ("mixedlm", PEOPLE, [EXPOSURE, "visit", "arm"]),
    "Omitted random slope": ("mixedlm", PEOPLE, ["visit"]),
    "Serial correlation": ("mixedlm", PEOPLE, ["visit"]),
    "Unequal variances": ("mixedlm", PEOPLE, [EXPOSURE, "arm"]),
    "Slope varies": ("mixedlm", CENTRES + PEOPLE, [EXPOSURE]),
    "Centres, right model": ("mixedlm", CENTRES, [EXPOSURE, "arm"]),
    "Even, linear": ("ols", PEOPLE, [EXPOSURE, "arm"]),
    "Uneven, linear": ("ols", (7, *PEOPLE), [EXPOSURE, "arm"]),
    "Uneven, logistic": ("logit", PEOPLE, [EXPOSURE, "arm"]),
    "Uneven, Poisson": ("glm", PEOPLE, [EXPOSURE, "arm"]),
    "Uneven, Cox": ("phreg", PEOPLE, [EXPOSURE, "arm"]),
    "Uneven, matched": ("clogit", PEOPLE, [EXPOSURE]),
}
COUNTS = ("logit", "glm", "phreg", "clogit")


def group_sizes(design, groups):
    """Give people 8 rows and centres 40. If uneven, a fifth have tenfold rows."""
    if design.startswith("Uneven"):
        rows = 8 if DESIGNS[design][0] in COUNTS else 4
        return np.where(np.arange(groups) % 5 == 0, 10 * rows, rows)
    return np.full(groups, 40 if groups in CENTRES else 8)


def draw(rng, design, groups):
    """Draw one study. The exposure has an effect, and time and arm have none."""
    group = np.repeat(np.arange(groups), group_sizes(design, groups))
    rows, visit = len(group), pd.Series(group).groupby(group).cumcount() % 8
    level, own, slope = rng.normal(size=(3, groups))[:, group]
    true = 0.6 * level + 0.5 * (rng.gamma(8, size=rows) - 8) / 8**0.5
    u, errors, arm = rng.lognormal(0, 0.6, rows), rng.normal(size=rows), group % 2
    if design == "Omitted random slope":
        errors += 0.4 * slope * visit
    elif design == "Serial correlation":
        errors = pd.Series(errors).groupby(group).cumsum().to_numpy() * 0.6
    elif design == "Unequal variances":  # by arm, and by the day's exposure
        arm = group % 3 == 0
        own, errors = own * (1 + arm), errors * (0.3 + 2 * np.abs(true - 0.6 * level))
    elif design == "Slope varies":
        errors += 0.8 * slope * true
    data = pd.DataFrame({"group": group, "visit": visit, "arm": 1 * arm, "u": u})
    data = data.assign(true=np.exp(true), x=np.exp(true) * u / (1 + 0.2 * u))
    return data.assign(**outcome(rng, DESIGNS[design][0], true, own, errors))


def outcome(rng, model, true, own, errors):
    """Draw the outcome. A group's rows are alike, yet the model's mean holds."""
    if model not in COUNTS:
        return {"y": EFFECT * true + own + errors}
    risk, normal = np.exp(EFFECT * true), 0.5 * own + 0.75**0.5 * errors
    uniform = sm.families.links.Probit().inverse(normal)
    if model == "logit":
        return {"y": 1 * (uniform < risk / (1 + risk))}
    if model == "glm":
        return {"y": rng.poisson(2 * risk * np.exp(0.4 * own - 0.08))}
    times = -np.log(uniform) / risk
    if model == "phreg":
        return {"y": times.clip(max=1.5), "died": times < 1.5}
    # In each set of four rows, the case is the first to have its event.
    sets, times = np.arange(len(true)) // 4, rng.exponential(1 / risk)
    first = pd.Series(times).groupby(sets).transform("min")
    return {"y": 1 * (times == first), "set": sets}


def model_of(name, data, **urine):
    """Make the model of one study."""
    formula = f"y ~ {EXPOSURE} + visit" + " + arm" * (name != "clogit")
    options = {
        "mixedlm": {"groups": "group"},
        "glm": {"family": sm.families.Poisson()},
        "phreg": {"status": "died"},
        "clogit": {"groups": "set"},
    }.get(name, {})
    people = {} if name == "mixedlm" else {"repeated": "group"}
    return getattr(car, name)(formula, data, **options, **people, **urine)


def run(design, groups, rng):
    """Return the three fits' bounds less the truth, as (fits, terms, 2)."""
    (name, _, terms), data = DESIGNS[design], draw(rng, design, groups)
    model = model_of(name, data, distorted="x", confounder="u")
    oracle = model_of(name, data.assign(x=data["true"]), distorted=[], confounder=None)
    plain = "nonrobust" if name == "mixedlm" else "cluster"
    fits = oracle.fit(), model.fit(), model.fit(cov_type=plain)
    truths = np.array([[TRUTHS[term]] for term in terms])
    return [fit.conf_int().loc[terms].to_numpy() - truths for fit in fits]


def coverage(simulator, runs):
    """Tabulate each fit's coverage, and the default's length over the plain fit's."""
    rows = []
    for design, (_, sizes, terms) in DESIGNS.items():
        for groups in sizes:
            label = f"{design}, {groups}"
            bounds = np.array(
                simulator.repeat(partial(run, design, groups), runs, label)
            )
            covered = 100 * (bounds.prod(axis=-1) < 0).mean(axis=0)
            lengths = np.ptp(bounds, axis=-1).mean(axis=0)
            rows += [
                {
                    "Design": design,
                    "Groups": groups,
                    "Term": LABELS[term],
                    "Oracle": f"{covered[0, t]:.1f}",
                    "Default": f"{covered[1, t]:.1f}",
                    "Plain": f"{covered[2, t]:.1f}",
                    "Length": f"{lengths[1, t] / lengths[2, t]:.2f}",
                }
                for t, term in enumerate(terms)
            ]
    return pd.DataFrame(rows)


# The SD of people's own trends, and what makes the gaps.
GAPS = {
    "Own trends, undetected": (0.2, "undetected"),
    "Own trends, dropout": (0.2, "dropout"),
    "Skewed, undetected": (0.0, "skewed, undetected"),
    "Skewed, undetected, dropout": (0.0, "skewed, undetected, dropout"),
}


def gaps_run(design, people, rng):
    """Tell which fits cover the level and a null trend, as (fits, 2)."""
    (trends, gaps), (group, visit) = GAPS[design], np.divmod(np.arange(6 * people), 6)
    level, slope = rng.normal(0, [[0.6], [trends]], (2, people))[:, group]
    log = level + slope * visit + rng.normal(0, 0.5, len(group))
    if "skewed" in gaps:  # a skewness of 1, as many real logs have
        log = (stats.gamma.ppf(stats.norm.cdf(log, 0, 0.61**0.5), 4) - 4) / 2
    u = rng.lognormal(-0.18, 0.6, len(group))
    columns = {"group": group, "visit": visit, "true": np.exp(log), "u": u}
    whole = data = pd.DataFrame(columns).eval("x = true * u")
    urine = {"distorted": "x", "confounder": "u"}
    if "undetected" in gaps:
        urine["lod"] = data["x"].quantile(0.4)
    if "dropout" in gaps:
        has_left = (data["true"] > 2.5).groupby(group).cummax()
        data = data[~has_left.groupby(group).shift(fill_value=False)]
    mixed = partial(car.mixedlm, "np.log(x) ~ visit", groups="group")
    models = (
        mixed(whole.eval("x = true"), distorted=[], confounder=None),
        mixed(data, **urine),
        mixed(data, re_formula="~1", **urine),
    )
    return [model.fit().conf_int().prod(axis=1) < 0 for model in models]


def gaps(simulator, runs):
    """Tabulate the coverage of the level and of the trend."""
    rows = []
    for design in GAPS:
        for people in PEOPLE:
            run, label = partial(gaps_run, design, people), f"{design}, {people}"
            covered = 100 * np.mean(simulator.repeat(run, runs, label), axis=0)
            rows.append([design, people, *(joined(x, ".1f") for x in covered)])
    names = ["Design", "People", "Oracle", "Default", "No random slope"]
    return pd.DataFrame(rows, columns=names)


def placebo_run(sewage, rng):
    """Tell which fits find an effect of a placebo, given to random sites."""
    sites = sewage["site"].unique()
    treated = sewage["site"].isin(rng.choice(sites, len(sites) // 2, replace=False))
    model = partial(
        car.mixedlm,
        "np.log(N1) ~ treated * after",
        sewage.assign(treated=1 * treated),
        groups="site",
        distorted="N1",
        confounder="flow",
        lod=car.LimitFlag("n1_below", limit="n1_lod"),
    )
    fits = model().fit(), model(re_formula="~1").fit(cov_type="nonrobust")
    return [fit.pvalues["treated:after"] < 0.05 for fit in fits]


def placebo(simulator, runs, path):
    """Tabulate how often the placebo is significant."""
    sewage = pd.read_csv(path, parse_dates=["date"])
    sewage = sewage[sewage["n1_below"].notna() & (sewage["n1_lod"] > 0)]
    sewage = sewage.assign(after=1 * (sewage["date"] > sewage["date"].median()))
    found = simulator.repeat(partial(placebo_run, sewage), runs, "Placebo")
    shares = [f"{share:.1f}" for share in 100 * np.mean(found, axis=0)]
    names = ["Default", "A random intercept, with the model's own errors"]
    return pd.DataFrame({"Fit": names, "Significant, %": shares})


if __name__ == "__main__":
    parser, root = parser_for(__doc__), os.environ.get("CAR_NHANES")
    default = Path(root, "wastewater.csv.gz") if root else None
    parser.add_argument("--wastewater", type=Path, default=default)
    args = parser.parse_args()
    simulator, runs = Simulator(args), 1 if args.quick else 400
    report(coverage(simulator, runs), "clusters", args)
    report(gaps(simulator, runs), "clusters_gaps", args)
    if args.wastewater and args.wastewater.exists():
        table = placebo(simulator, max(runs // 2, 1), args.wastewater)
        report(table, "clusters_placebo", args)
