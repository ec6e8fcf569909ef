"""Slips in the data: which are caught, and how often real analytes draw the warning."""

import numpy as np
import pandas as pd
from common import add_pooled, parser_for, recorded_warnings, report
from tqdm import tqdm

import car_statsmodels as car

SIGNS = (
    "far from its other values",
    "is negative only in",
    "the same measurements as",
    "samples are not dilute",
)
COVARIATES = "age + sex + race + income"
MODELS = {
    "Obesity, log exposure": (car.logit, "I(bmi >= 30) ~ np.log2({x})"),
    "Pressure, log exposure": (car.ols, "sbp ~ np.log2({x}) + bmi"),
    "Diabetes, quartiles": (car.logit, "diabetes ~ quantiles({x}, 4) + bmi"),
    "Log analyte as the outcome": (car.ols, "np.log({x}) ~ bmi"),
    "Pressure, unlogged exposure": (car.ols, "sbp ~ {x} + bmi"),
}


def fitted(model, *arguments, **options):
    """A fit, and whether it drew one of the warnings about slips."""
    with recorded_warnings() as raised:
        fit = model(*arguments, confounder="creatinine", **options).fit()
    return fit, any(sign in str(w.message) for w in raised for sign in SIGNS)


def with_slips(data):
    """Yield each slip's name, and the data that hold it."""

    def changed(name, rows, value):
        return data.assign(**{name: data[name].mask(data.index < rows, value)})

    yield "None", data
    yield "6 ages of 999", changed("age", 6, 999)
    yield "6 ages of -9", changed("age", 6, -9)
    yield "1% of responses are 999", changed("pressure", 30, 999)
    most_exposed = data["true_exposure"].rank(ascending=False) <= 12
    coded = data["pressure"].mask(most_exposed, 999)
    yield "The 12 most exposed have responses of 999", data.assign(pressure=coded)
    yield "2% of exposures are 1e-20", changed("exposure", 60, 1e-20)
    for factor in (1000, 100):
        moved = changed("exposure", 150, factor * data["exposure"])
        yield f"5% of exposures times {factor}", moved
    yield "Rows tripled by a merge", pd.concat([data] * 3)


def slips(runs):
    rows = []
    for seed in range(runs):
        for name, data in with_slips(car.datasets.simulate_biomonitoring(3000, seed)):
            formula = "pressure ~ np.log2(exposure) + age + male"
            fit, warned = fitted(car.ols, formula, data, distorted="exposure")
            rows.append((name, fit.params.iloc[1], 100 * warned))
    table = pd.DataFrame(rows, columns=["Slip", "Slope (true: 3)", "Warned, %"])
    means = table.groupby("Slip", sort=False).mean().round(2)
    return means.astype({"Warned, %": int}).reset_index()


def real_tails(runs):
    """How often a real response to a heavy-tailed exposure is taken for a slip."""
    warned = []
    for rng in map(np.random.default_rng, range(4 * runs)):
        true, u = np.exp(0.4 * rng.gamma(4, size=1000)), rng.lognormal(0, 0.5, 1000)
        data = {"x": true * u, "creatinine": u, "y": rng.normal(true - 3)}
        warned.append(fitted(car.ols, "y ~ quantiles(x, 4)", data, distorted="x")[1])
    return pd.DataFrame(
        {"Model": ["Synthetic: a strong effect of a heavy tail"], "Fits": len(warned)}
    ).assign(Warned=sum(warned))


def alarms(folder, most):
    rows = []
    for path in sorted(folder.glob("pooled_*.csv.gz")):
        table = pd.read_csv(path).query("age >= 20")
        for x in tqdm([x for x in table if f"{x}_below" in table][:most], leave=False):
            options = {"distorted": x, "lod": car.LimitFlag(f"{x}_below == 1")}
            for name, (model, formula) in MODELS.items():
                formula = f"{formula.format(x=x)} + {COVARIATES}"
                try:
                    rows.append((name, fitted(model, formula, table, **options)[1]))
                except ValueError:  # the analyte is hardly ever detected
                    continue
    table = pd.DataFrame(rows, columns=["Model", "warned"]).groupby("Model", sort=False)
    return table["warned"].agg(Fits="size", Warned=np.count_nonzero).reset_index()


if __name__ == "__main__":
    parser = parser_for(__doc__)
    add_pooled(parser)
    args = parser.parse_args()
    report(slips(1 if args.quick else 50), "slips", args)
    if args.pooled:
        real = alarms(args.pooled, 1 if args.quick else None)
        tails = real_tails(1 if args.quick else 50)
        report(pd.concat([real, tails]), "slips_real", args)
