"""With nothing distorted, a mixture's joint effect is R's svyglm with svycontrast."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

FOLDER = Path(__file__).parent
DATA = pd.read_csv(FOLDER / "synthetic.csv")
R = pd.read_csv(FOLDER / "mixture.csv", index_col=["case", "exposure"])
CASES = {
    "ols": (car.ols, "pressure", 4, None),
    "logit": (car.logit, "disease", 4, None),
    "thirds": (car.logit, "disease", 3, None),
    "subpopulation": (car.logit, "disease", 4, DATA["sub"] == 1),
}


@pytest.mark.parametrize("case", CASES)
def test_svycontrast(case):
    model, response, q, subset = CASES[case]
    formula = f"{response} ~ mixture(exposure, creatinine, age, q={q}) + male"
    design = car.Survey("weight", "stratum", "psu")
    options = {"distorted": [], "confounder": None, "survey": design}
    table = model(formula, DATA, subset=subset, **options).fit().mixture()
    theirs = R.loc[case]
    assert list(table.index) == list(theirs.index)
    assert_allclose(table[theirs.columns], theirs, rtol=1e-6)
