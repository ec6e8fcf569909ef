"""The observed and ratio rows of describe are R's svymean and svyquantile."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

FOLDER = Path(__file__).parent
DATA = pd.read_csv(FOLDER / "synthetic.csv")
R = pd.read_csv(FOLDER / "described.csv", index_col=["case", "scale", "level"])
SUBSET = {"subset": DATA["sub"] == 1}
LIMIT = 0.5


def described(by, **options):
    design = car.Survey("weight", "stratum", "psu")
    calibration = car.calibrate(
        DATA, "exposure", confounder="creatinine", survey=design, **options
    )
    return calibration.describe(by, at=100).loc["exposure"]


def in_r(case):
    return R.xs(case, level="case")


@pytest.mark.parametrize(
    ("case", "by", "options"),
    [
        ("whole", None, {}),
        ("subset", None, SUBSET),
        ("by", "site", {}),
        ("subset by", "site", SUBSET),
    ],
)
def test_means_and_percentiles(case, by, options):
    expected = in_r(case) if by else in_r(case).droplevel("level")
    found = described(by, **options).loc[expected.index, expected.columns]
    assert_allclose(found, expected, rtol=1e-9)


def test_percentiles_under_the_limit_are_hidden_and_the_rest_are_rs():
    expected = in_r("limit").copy()
    found = described("site", lod=LIMIT, **SUBSET).loc[expected.index, expected.columns]
    observed = expected.xs("observed", level="scale")
    for p in ("p25", "p50", "p75", "p95"):
        for level, row in observed.iterrows():
            if row[p] < LIMIT:
                for scale in ("observed", "ratio"):
                    columns = [p, f"{p}_low", f"{p}_high"]
                    expected.loc[(scale, level), columns] = -np.inf, np.nan, np.nan
            elif row[f"{p}_low"] < LIMIT:
                expected.loc[("observed", level), f"{p}_low"] = -np.inf
    assert np.isneginf(expected["p25"]).any()
    assert_allclose(found, expected, rtol=1e-9)
