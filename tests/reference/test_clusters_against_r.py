"""The errors for few or uneven clusters, against R's clubSandwich."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

FOLDER = Path(__file__).parent
R = pd.read_csv(FOLDER / "club.csv").groupby(["case", "what"])["value"].agg(list)
PLAIN = {"distorted": [], "confounder": None}
# With unequal variances, clubSandwich takes another square root of the same matrix.
CASES = {
    "ols": (car.ols, "level", "repeated", 1e-7),
    "logit": (car.logit, "disease", "repeated", 0.02),
    "mixed": (car.mixedlm, "level", "groups", 0.003),
}


def centres():
    """The columns that club.R adds to the synthetic data."""
    d = pd.read_csv(FOLDER / "synthetic.csv")
    d["centre"] = np.floor(12 * np.sqrt(np.arange(len(d)) / len(d)))
    return d.assign(
        treated=1.0 * (d.centre % 4 == 1), level=d.pressure + 8 * np.sin(d.centre**2)
    )


@pytest.mark.parametrize("case", CASES)
def test_equals_clubsandwich(case):
    (model, response, role, tolerance), r = CASES[case], R[case]
    formula = f"{response} ~ age + male + treated"
    res = model(formula, centres(), **{role: "centre"}, **PLAIN).fit(cov_type="CR2")
    assert_allclose(res.bse, r["se"], rtol=tolerance)
    assert_allclose(res.t_test(np.eye(4)).df_denom, r["df"], rtol=tolerance)
    contrast = res.t_test([1, 50, 0.5, 1])
    assert_allclose([contrast.sd.item(), contrast.df_denom], r["contrast"], tolerance)
    # The test HTZ leaves in a small term that no single contrast's variance has.
    joint = res.wald_test(np.eye(4)[1:])
    assert_allclose([joint.statistic, joint.df_denom], r["joint"], max(tolerance, 2e-3))
