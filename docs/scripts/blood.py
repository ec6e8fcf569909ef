"""Check corrections of urine against blood, which is not diluted, in NHANES 2017-2018.

    python docs/scripts/blood.py [FOLDER] --out docs/results

FOLDER holds the files that nhanes.py reads, and UHG_J, PBCD_J and IHGEM_J.
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import add_nhanes, parser_for, report
from nhanes_files import InputError, read_adults

import car_statsmodels as car

FILES = {
    "DEMO_J": ["RIDAGEYR", "RIAGENDR", "RIDRETH1"],
    "UM_J": ["URXUCD", "URXUPB"],
    "UHG_J": ["URXUHG"],
    "PBCD_J": ["LBXBCD", "LBXBPB"],
    "IHGEM_J": ["LBXIHG"],
}
METALS = {
    "cadmium": ("URXUCD", "LBXBCD"),
    "lead": ("URXUPB", "LBXBPB"),
    "mercury": ("URXUHG", "LBXIHG"),
}
GIVEN = "RIDAGEYR + C(RIAGENDR) + C(RIDRETH1) + BMXBMI"


def correlations(people, urine, blood):
    rows = people.dropna(subset=[urine, blood, "URXUCR", "BMXBMI"])

    def calibrated(given):
        return car.calibrate(rows, urine, confounder="URXUCR", given=given).transform(
            rows
        )[urine]

    def residuals(values):
        return (
            smf.ols(f"np.log(value) ~ {GIVEN}", rows.assign(value=values)).fit().resid
        )

    corrected = {
        "Raw": rows[urine],
        "Ratio to creatinine": rows[urine] / rows["URXUCR"],
        "Calibrated": calibrated(None),
        "Calibrated, given the covariates": calibrated(GIVEN),
    }
    target = residuals(rows[blood])
    found = {
        name: np.corrcoef(residuals(values), target)[0, 1]
        for name, values in corrected.items()
    }
    return {"Rows": len(rows)} | {name: f"{r:.3f}" for name, r in found.items()}


def main():
    parser = parser_for(__doc__)
    add_nhanes(parser, "folder", nargs="?")
    args = parser.parse_args()
    try:
        people = read_adults(args.folder, FILES)
    except InputError as error:
        sys.exit(str(error))
    rows = [
        {"Metal": name} | correlations(people, *columns)
        for name, columns in METALS.items()
    ]
    report(pd.DataFrame(rows), "blood", args)


if __name__ == "__main__":
    main()
