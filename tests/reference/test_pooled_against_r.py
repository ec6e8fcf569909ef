"""With nothing distorted, pool is mice's pool and D1 on R's svyglm."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

FOLDER = Path(__file__).parent
DATA = pd.read_csv(FOLDER / "synthetic.csv")
WHOLE = car.Survey("weight", "stratum", "psu")
CASES = {
    "logit": (car.logit, "disease", 5, WHOLE),
    "ols": (car.ols, "pressure", 20, WHOLE),
    "weights only": (car.ols, "pressure", 4, car.Survey("weight")),
}


def imputed(j):
    row = np.arange(len(DATA))
    donors = DATA.iloc[(row + 11 * j) % len(DATA)]
    return DATA.assign(
        age=np.where(row % 5 == 0, donors["age"], DATA["age"]),
        male=np.where(row % 7 == 0, donors["male"], DATA["male"]),
    )


@pytest.mark.parametrize("case", CASES)
def test_pool_is_that_of_mice(case):
    model, response, m, survey = CASES[case]
    formula = response + " ~ np.log(exposure) + age + male"
    pooled = car.pool(
        model(
            formula, imputed(j), distorted=[], confounder="creatinine", survey=survey
        ).fit()
        for j in range(1, m + 1)
    )
    expected = pd.read_csv(FOLDER / "pooled.csv", index_col="case").loc[case]
    table = pooled.tidy().drop(columns="statistic")
    assert_allclose(table, expected[table.columns], rtol=1e-6)
    assert_allclose(pooled.conf_int(), expected[["conf_low", "conf_high"]], rtol=1e-6)
    members = {"params": "estimate", "bse": "std_error", "pvalues": "p_value"}
    for member, column in (members | {"df": "df", "fmi": "fmi"}).items():
        assert_allclose(getattr(pooled, member), expected[column], rtol=1e-6)

    test = pooled.wald_test("age = 0, male = 0")
    expected = pd.read_csv(FOLDER / "pooled_tests.csv", index_col="case").loc[case]
    assert_allclose([test.statistic, test.df_denom, test.pvalue], expected, rtol=1e-6)
