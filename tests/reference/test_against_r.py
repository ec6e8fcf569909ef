"""With nothing distorted, the models are R's svyglm, svycoxph and coxph."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import car_statsmodels as car

FOLDER = Path(__file__).parent
DATA = pd.read_csv(FOLDER / "synthetic.csv")
R = pd.read_csv(FOLDER / "fits.csv", index_col="case")
TERMS = " ~ np.log(exposure) + age + male"
WHOLE = car.Survey("weight", "stratum", "psu")
SUBSET = {"subset": DATA["sub"] == 1}
PLAIN = {"distorted": [], "confounder": "creatinine"}
GLMS = {
    "logit": {},
    "ols": {"formula": "pressure" + TERMS, "family": None},
    "probit": {"family": families.Binomial(families.links.Probit())},
    "gamma": {
        "formula": "pressure" + TERMS,
        "family": families.Gamma(families.links.Log()),
    },
    "subpopulation": SUBSET,
    "no strata": {"survey": car.Survey("weight", psu="id")},
    "no psu": {"survey": car.Survey("weight", "stratum")},
    "no weights": {"survey": car.Survey(None, "stratum", "psu")},
    "weights only": {"survey": car.Survey("weight")},
}
for lonely in ("adjust", "certainty"):
    GLMS[lonely] = {"survey": car.Survey("weight", "stratum", "lone", lonely)}
    GLMS[f"{lonely} subpopulation"] = GLMS[lonely] | SUBSET
FULL = {"entry": "entry", "strata": "site"}
COXES = {
    "cox": {},
    "cox weights": {"weights": "weight"},
    "cox entry strata": FULL | {"weights": "weight"},
    "cox clusters": {},
    "svycox": {"survey": WHOLE},
    "svycox subpopulation": FULL | SUBSET | {"survey": WHOLE},
}


def assert_as_r(fit, case):
    assert_allclose(fit.params, R.loc[case, "estimate"], rtol=1e-6)
    assert_allclose(fit.bse, R.loc[case, "se"], rtol=1e-6)


@pytest.mark.parametrize("case", GLMS)
def test_svyglm(case):
    usual = {
        "formula": "disease" + TERMS,
        "family": families.Binomial(),
        "survey": WHOLE,
    }
    fit = car.glm(data=DATA, **PLAIN, **usual | GLMS[case]).fit()
    assert_as_r(fit, case)
    assert fit.df_resid_inference == R.loc[case, "df"].iloc[0]


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("case", COXES)
def test_cox(case, ties):
    model = car.phreg(
        "years" + TERMS, DATA, status="died", ties=ties, **PLAIN, **COXES[case]
    )
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
        if "clusters" in case
        else {}
    )
    assert_as_r(model.fit(**options), f"{case} {ties}")


def test_the_papers_model_with_one_bin_is_svyglm():
    options = {"confounder": "creatinine", "undistorted": "exposure", "survey": WHOLE}
    model = car.from_formula("pressure" + TERMS, DATA, **options)
    assert_as_r(model.fit("binned", bins=1), "ols")
    assert_allclose(
        model.fit("spline").compare_ols()["ols_estimate"], R.loc["ols", "estimate"]
    )
