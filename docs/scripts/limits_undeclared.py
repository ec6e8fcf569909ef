"""Compare the fit with no ``lod=`` to the one that knows which values are undetected.

    python docs/scripts/limits_undeclared.py --out docs/results

It also measures how far the search for filled values moves the fit of columns that have
none. The real analytes and nutrients need $CAR_NHANES.
"""

import warnings

import numpy as np
import pandas as pd
from common import Simulator, add_pooled, parser_for, report
from tqdm import tqdm

import car_statsmodels as car

OUTCOMES = ("sbp", "bmi")
ROOT = 2**0.5


def fit(formula, data, lod=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return car.ols(formula, data, distorted="x", confounder="u", lod=lod).fit()


def distance(res, reference):
    """How far the first slope is from the reference's, in its standard errors."""
    return abs(res.params.iloc[-2] - reference.params.iloc[-2]) / reference.bse.iloc[-2]


def real_analytes(folder):
    """Yield each analyte's share undetected, and two fits' distances from CDC's."""
    for path in sorted(folder.glob("pooled_*.csv.gz")):
        table = pd.read_csv(path).query("age >= 20")
        for name in (name for name in table if f"{name}_below" in table):
            data = table.assign(
                x=table[name], u=table["creatinine"], below=table[f"{name}_below"] == 1
            ).dropna(subset=["x", "u"])
            if (share := data["below"].mean()) > 0.6:
                continue
            found = []
            for outcome in OUTCOMES:
                formula = f"{outcome} ~ sex + np.log(x) + age"
                flagged = fit(formula, data, car.LimitFlag("below"))
                fits = (fit(formula, data, lod) for lod in (None, False))
                found.append([distance(res, flagged) for res in fits])
            yield name, share, *np.max(found, axis=0)


def analytes_table(folder):
    columns = ["name", "share", "default", "measured"]
    rows = tqdm(real_analytes(folder), "analytes", leave=False, mininterval=2)
    found = pd.DataFrame(rows, columns=columns)
    print(found.nlargest(5, "default").round(2).to_string(index=False))
    labels = ["under 5%", "5 to 25%", "25 to 60%"]
    shares = pd.cut(found["share"], [-1, 0.05, 0.25, 0.6], labels=labels)
    table = found.groupby(shares.rename("Undetected"), observed=True).agg(
        **{
            "Analytes": ("name", "size"),
            "Default: largest distance": ("default", "max"),
            "lod=False: largest distance": ("measured", "max"),
        }
    )
    return table.round(2).reset_index()


def moved(formula, data):
    return distance(fit(formula, data), fit(formula, data, lod=False))


def nutrients(folder):
    """Yield each nutrient's move, in all the adults and in samples of 300."""
    table = pd.read_csv(folder / "nhanes_diet_serum.csv.gz").query("DR1TKCAL > 0")
    for name in table.filter(regex="^DR1T(?!KCAL)"):
        data = table.assign(x=table[name], u=table["DR1TKCAL"]).dropna(subset="x")
        for rows in (data, data.query("x > 0")):
            for sample in (rows, *(rows.sample(300, random_state=s) for s in range(5))):
                yield "NHANES nutrients", moved("bmi ~ x + age", sample)


def survey(rng, nobs):
    data = car.datasets.simulate_biomonitoring(nobs, rng)
    return data.rename(columns={"exposure": "x", "creatinine": "u"})


def without_fills(rng):
    """Columns that tie for other reasons, and how far each moves the fit."""
    data = survey(rng, int(rng.choice([100, 300, 3000])))
    x = data["x"] / data["x"].median()
    scale, is_heaped = np.exp(rng.uniform(0, 3.5)), rng.random(len(x)) < 0.5
    columns = {
        "Counts": rng.poisson(scale * x),
        "Counts from 1": 1 + rng.poisson(scale * x / 4),
        "Scores with a floor": (10 * x + 5).round().clip(10, 50),
        "Rounded to a step": np.ceil(scale * x) * 0.1,
        "Rounded to two digits": (scale * x).map("{:.2g}".format).astype(float),
        "Half heaped on round numbers": (scale * x).mask(is_heaped, np.ceil(scale * x)),
    }
    formula = "pressure ~ male + x + age"
    return [(name, moved(formula, data.assign(x=x))) for name, x in columns.items()]


def filled_in(x, rng):
    """Each way to fill in an exposure of which about 40% is undetected."""
    limit = x.quantile(0.4)
    batches = limit * rng.choice([0.5, 1, 1.6], len(x))
    step = limit / 3
    rounded = np.round(x / step) * step
    return {
        "The limit over √2": x.mask(x < limit, limit / ROOT),
        "Half the limit": x.mask(x < limit, limit / 2),
        "The limit itself": x.clip(lower=limit),
        "Three batches, over √2": x.mask(x < batches, batches / ROOT),
        "Three batches, half": x.mask(x < batches, batches / 2),
        "Half of LOD and of LOQ": x.mask(x < limit, limit / 2).mask(
            x < limit / 3, limit / 6
        ),
        "Coarsely rounded": rounded.mask(x < limit, limit / ROOT),
    }


def covers(rng):
    """By fill, whether the default's interval holds the true 3, and lod=False's."""
    data, rows = survey(rng, 3000), []
    for name, x in filled_in(data["x"], rng).items():
        formula = "pressure ~ male + np.log2(x) + age"
        fits = (fit(formula, data.assign(x=x), lod) for lod in (None, False))
        bounds = (res.conf_int().iloc[-2] for res in fits)
        rows.append((name, *(100 * (low < 3 < high) for low, high in bounds)))
    return rows


def main():
    parser = parser_for(__doc__)
    add_pooled(parser)
    parser.add_argument("--runs", type=int, default=200)
    args = parser.parse_args()
    simulator, runs = Simulator(args), 2 if args.quick else args.runs
    folder = None if args.quick else args.pooled

    rows = [row for run in simulator.repeat(covers, runs, "fills") for row in run]
    found = pd.DataFrame(rows, columns=["Filled in with", "Default", "lod=False"])
    table = found.groupby("Filled in with", sort=False).mean().round(1)
    report(table.reset_index(), "limits_filled", args)

    rows = [row for run in simulator.repeat(without_fills, runs, "ties") for row in run]
    rows += nutrients(folder) if folder else []
    found = pd.DataFrame(rows, columns=["Column", "move"]).groupby("Column", sort=False)
    summary = {"Fits": "size", "Moved": np.count_nonzero, "Largest move": "max"}
    report(found["move"].agg(**summary).round(2).reset_index(), "limits_no_fills", args)
    if folder:
        report(analytes_table(folder), "limits_undeclared", args)


if __name__ == "__main__":
    main()
