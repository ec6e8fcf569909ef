"""With a normal error, the censored calibration is R's survreg."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import car_statsmodels as car
from car_statsmodels.two_step.limits import _censored

FOLDER = Path(__file__).parent
DATA = pd.read_csv(FOLDER / "synthetic.csv").dropna(
    subset=["exposure", "creatinine", "age", "male", "weight", "psu"]
)
R = pd.read_csv(FOLDER / "survreg.csv", index_col="case")
VARYING = np.where(DATA["psu"] == 1, 0.4, 1.1)
CASES = {
    "one limit": {"lod": 0.6},
    "varying limits": {"lod": VARYING},
    "weights": {"lod": 0.6, "weights": "weight"},
    "weights and varying limits": {"lod": VARYING, "weights": "weight"},
    "additive": {"lod": VARYING, "weights": "weight", "distortion": "additive"},
}


@pytest.mark.parametrize("case", CASES)
def test_survreg(case, monkeypatch):
    # So strong a penalty holds the error's shape at the normal.
    monkeypatch.setattr(_censored, "_SHAPE_PRECISIONS", [1e14])
    model = car.ols(
        "pressure ~ exposure + age + male",
        DATA,
        distorted="exposure",
        confounder="creatinine",
        **CASES[case],
    )
    (step,) = model.fit(spline_df=1).model._prepared.steps
    regression, rows = step.regression, slice(None)
    assert 0.2 < regression.censored.mean() < 0.6

    # Our regressors are R's in another basis. Log sigma follows, and then the shape.
    u = DATA["creatinine"] if case == "additive" else np.log(DATA["creatinine"])
    theirs = np.c_[np.ones(len(DATA)), u, DATA[["age", "male"]]]
    ours, scores = regression.scores(rows)
    to_r = linalg.block_diag(np.linalg.lstsq(theirs, ours.T, None)[0], [1, 0, 0])
    assert_allclose(to_r @ regression.theta, R.loc[case, "estimate"], rtol=1e-5)
    influence = to_r @ regression.inverse @ scores
    assert_allclose(np.linalg.norm(influence, axis=1), R.loc[case, "se"], rtol=1e-5)
