"""The analyte as the outcome: false findings, sensitivity()'s range, and blood.

    python docs/scripts/analyte_study.py --out docs/results

The simulated studies are synthetic. The logs of the analyte and of the dilution have
standard deviations of 0.6 and 0.62. The check against blood needs $CAR_NHANES.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import Simulator, add_pooled, parser_for, report
from sensitivity_study import holds, warns

import car_statsmodels as car

NOBS = 1000
DESIGNS = {
    "Men's marker is 1.4 times women's": ("male", "male + age"),
    "A shift concentrates the urine": ("after", "after + age"),
    "The same, with within=False": ("after", "after + age"),
    "Two unrelated analytes": ("np.log(z)", "np.log(z) + age"),
    "A true effect, unrelated to the marker": ("treated", "treated + age"),
}
FORMS = {
    "Logged": ("np.log(x)", 0),
    "30% undetected": ("np.log(x)", 0.3),
    "Unlogged": ("x", 0),
}
PAIRS = {
    "Cadmium": ("URXUCD", "LBXBCD"),
    "Lead": ("URXUPB", "LBXBPB"),
    "Mercury": ("URXUHG", "LBXIHG"),
    "Cobalt": ("URXUCO", "LBXBCO"),
    "Cotinine": ("URXCOTT", "LBXCOT"),
}
CONTRASTS = ["male", "black", "obese", "over_60"]


def draw(rng, design):
    """Draw one study. A shift's has two samples a person, and a stable own level."""
    term = DESIGNS[design][0]
    people = NOBS // 4 if term == "after" else NOBS
    person = np.tile(np.arange(people), 1 + (term == "after"))
    size, after = len(person), np.arange(len(person)) // people
    age, male, treated = (
        rng.uniform(-1.7, 1.7, people),
        *rng.integers(2, size=(2, people)),
    )
    dilution = rng.normal(0, 0.62, size) + 0.4 * after
    own = (
        rng.normal(0, 0.3, people)[person]
        + (term == "male") * np.log(1.4) * male[person]
    )
    level = (0.2 * age + (term == "treated") * 0.3 * treated)[person]
    level += rng.normal(0, 0.45, people)[person] + rng.normal(0, 0.4, size)
    return pd.DataFrame(
        {
            "x": np.exp(level + dilution),
            "z": np.exp(rng.normal(0, 0.6, size) + dilution),
            "u": np.exp(dilution + own),
            "id": person,
            "after": after,
            "age": age[person],
            "male": male[person],
            "treated": treated[person],
        }
    )


def run(design, form, rng):
    """Return whether the fit and the range hold zero, and whether the fit warns."""
    (term, right), (left, undetected) = DESIGNS[design], FORMS[form]
    data, names = draw(rng, design), ["x", "z"] if "z" in term else ["x"]
    lod = {name: data[name].quantile(undetected) for name in names if undetected}
    within = False if "within=False" in design else None
    repeated = car.Repeated("id", within=within) if term == "after" else None
    options = {"confounder": "u", "lod": lod or None, "repeated": repeated}
    fit = car.ols(f"{left} ~ {right}", data, distorted=names, **options).fit()
    table = fit.sensitivity().xs(term, level="term")
    return holds(table.loc["fitted"]), holds(table.loc["either"]), warns(fit)


def simulated(simulator, runs):
    rows = []
    for design in DESIGNS:
        for form in FORMS:
            found = simulator.repeat(partial(run, design, form), runs, design + form)
            fitted, either, warned = np.transpose(found)
            is_null = not design.startswith("A true")
            shares = {
                "Fitted": fitted if is_null else [],
                "either": either if is_null else [],
                "Findings that warn": warned[~fitted],
            }
            cells = {
                k: f"{100 * np.mean(x):.1f}" if len(x) else ""
                for k, x in shares.items()
            }
            rows.append({"Design": design, "Response": form} | cells)
    return pd.DataFrame(rows)


def against_blood(folder):
    """Compare each contrast in urine with the same contrast in blood, in adults."""
    data = pd.read_csv(folder / "nhanes_urine_blood.csv.gz").query("age >= 20")
    data = data.dropna(subset=["bmi", "URXUCR"])
    traits = (
        data.sex == 1,
        data.eth == 4,
        data.bmi >= 30,
        data.age > 60,
    )
    data[CONTRASTS] = np.transpose(traits).astype(int)
    rows, right = [], " + ".join(CONTRASTS)
    for analyte, (urine, blood) in PAIRS.items():
        own = data.dropna(subset=[urine, blood])
        own = own.query("LBXCOT > 10") if analyte == "Cotinine" else own
        truth = smf.ols(f"np.log({blood}) ~ {right}", own).fit(cov_type="HC2")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", car.CARWarning)
            formula = f"np.log({urine}) ~ {right}"
            fit = car.ols(formula, own, distorted=urine, confounder="URXUCR").fit()
        for term, table in fit.sensitivity().groupby("term"):
            fitted, either = (
                table.droplevel("term").loc[["fitted", "either"]].to_dict("records")
            )
            in_blood = truth.params[term]
            is_confirmed = (
                truth.pvalues[term] < 0.05
                and not holds(fitted)
                and in_blood * fitted["estimate"] > 0
            )
            found = holds(fitted, in_blood), holds(either, in_blood), is_confirmed
            rows.append((analyte, 1, *found, is_confirmed and holds(either)))
    columns = ["Analyte", "Contrasts", "Blood's is in our interval", "In the range"]
    columns += ["Findings that blood confirms", "Of those, the range includes zero"]
    table = pd.DataFrame(rows, columns=columns).groupby("Analyte", sort=False).sum()
    table.loc["All"] = table.sum()
    return table.reset_index()


if __name__ == "__main__":
    parser = parser_for(__doc__)
    add_pooled(parser)
    args = parser.parse_args()
    report(simulated(Simulator(args), 1 if args.quick else 500), "analyte", args)
    if args.pooled:
        report(against_blood(args.pooled), "analyte_blood", args)
