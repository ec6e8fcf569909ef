"""Joint tests under a survey."""

import pickle

import numpy as np
import pandas as pd
import pytest

import car_statsmodels as car

FORMULA, SLOPES = "y ~ a + b + c + d + e + f", np.eye(7)[1:]
DESIGN = car.Survey(strata="stratum", psu="psu")


def null_survey(rng):
    """Draw 20 PSUs in 10 strata, in which no predictor has an effect."""
    data = pd.DataFrame(rng.normal(9, 1, (400, 8)), columns=[*"abcdefyu"])
    return data.assign(stratum=data.index % 10, psu=data.index % 20)


def plain(data):
    return car.ols(FORMULA, data, distorted=[], confounder=None, survey=DESIGN).fit()


def paper(data):
    return car.from_formula(FORMULA, data, confounder="u", survey=DESIGN).fit("spline")


@pytest.mark.parametrize("fit", [plain, paper])
def test_f_is_the_adjusted_wald_test(fit):
    res = fit(null_survey(np.random.default_rng(0)))
    slopes, cov = res.params[1:], res.cov_params().iloc[1:, 1:]
    wald = slopes @ np.linalg.solve(cov, slopes)
    test = res.wald_test(SLOPES)
    assert (test.df_num, test.df_denom) == (6, 5)
    assert test.statistic == pytest.approx(wald / 6 * 5 / 10)
    assert res.f_test(SLOPES).pvalue == pytest.approx(test.pvalue)
    assert pickle.loads(pickle.dumps(res)).f_pvalue == pytest.approx(test.pvalue)
    assert res.wald_test("a = 0").pvalue == pytest.approx(res.pvalues["a"])
    assert res.wald_test(SLOPES, use_f=False).statistic == pytest.approx(wald)


def test_it_rejects_a_true_hypothesis_rarely():
    rng = np.random.default_rng(0)
    assert np.mean([plain(null_survey(rng)).f_pvalue < 0.05 for _ in range(100)]) < 0.1
