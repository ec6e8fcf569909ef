"""With nothing distorted, clogit is R's clogit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

FOLDER = Path(__file__).parent
R = pd.read_csv(FOLDER / "clogit.csv", index_col="case")
ONE = {"formula": "case ~ np.log(exposure) + age + male", "groups": "set"}
SEVERAL = {"formula": "disease ~ np.log(exposure) + age + male", "groups": "small"}


def with_sets(data):
    """The columns that clogit.R adds."""
    row = np.arange(len(data))
    sets = np.resize([2, 3, 4, 5], len(data)).cumsum().searchsorted(row, "right")
    highest = data["pressure"].groupby(sets).transform("max")
    return data.assign(
        small=row // 5,
        band=data["age"] // 10,
        set=sets,
        case=(1.0 * (data["pressure"] == highest)).where(data["pressure"].notna()),
        w=1 + sets % 3,
    )


DATA = with_sets(pd.read_csv(FOLDER / "synthetic.csv"))
CASES = {
    "one case": ONE,
    "several cases": SEVERAL,
    "subset": SEVERAL | {"subset": DATA["sub"] == 1},
    "large crossed sets": {
        "formula": "disease ~ np.log(exposure) + age",
        "groups": ["band", "male"],
    },
    "sandwich": ONE,
    "weights": ONE | {"weights": "w"},
}


@pytest.mark.parametrize("case", CASES)
def test_clogit(case):
    model = car.clogit(data=DATA, distorted=[], confounder="creatinine", **CASES[case])
    fit = model.fit(cov_type="HC0" if case == "sandwich" else None)
    assert_allclose(fit.params, R.loc[case, "estimate"], rtol=1e-6)
    assert_allclose(fit.bse, R.loc[case, "se"], rtol=1e-6)
