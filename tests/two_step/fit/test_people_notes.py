"""The summary shows how rows fall into people, so that a wrong id can be seen."""

import numpy as np
import pytest

import car_statsmodels as car

from ...helpers import flat

ROLES = {"distorted": "x", "confounder": "u"}


@pytest.fixture
def trial(people):
    rows = np.arange(600)
    return people.assign(id=rows // 4, visit=rows % 4, arm=rows // 300)


@pytest.fixture(params=["ols", "mixedlm"])
def notes_of(request):
    def notes(data, formula="y ~ arm * visit"):
        ids = {"repeated" if request.param == "ols" else "groups": "id"}
        model = getattr(car, request.param)(f"{formula} + x", data, **ROLES, **ids)
        return flat(model.fit().summary())

    return notes


def test_a_parallel_trial(trial, notes_of):
    text = notes_of(trial)
    assert "Terms that vary within 'id': visit, arm:visit, x. [" in text


def test_ids_that_start_again_in_each_arm(trial, notes_of):
    text = notes_of(trial.assign(id=trial["id"] % 75))
    assert "within 'id': arm, visit, arm:visit, x." in text
    assert "same id and 'visit' in 300 rows" in text


def test_mistyped_ids(trial, notes_of):
    trial.loc[[0, 9], "id"] = [1, 999]
    text = notes_of(trial)
    assert "Values on one row only: 1 of 151." in text
    assert "same id and 'visit' in 1 row." in text


def test_a_covariate_of_two_values_is_no_visit(trial, notes_of):
    assert "same id" not in notes_of(trial, "y ~ male")


def test_an_id_that_never_repeats(trial):
    fit = car.ols("y ~ x", trial.assign(id=trial.index), repeated="id", **ROLES).fit()
    assert "No value of 'id' is on two rows." in flat(fit.summary())


def test_statsmodels_names_for_a_mixed_fit(trial):
    fit = car.mixedlm("y ~ x + visit", trial, groups="id", **ROLES).fit()
    assert fit.fe_params.equals(fit.params)
    assert fit.bse_fe.equals(fit.bse)
    assert fit.converged


@pytest.mark.parametrize("dtype", [bool, int])
def test_the_third_argument_of_phreg_is_no_status(people, dtype):
    with pytest.raises(ValueError, match=r"status= by name.*np\.ones\(len\(data\)\)"):
        car.phreg("years ~ x", people, people["died"].astype(dtype), **ROLES)
    men = people["male"] == 1
    fit = car.phreg("years ~ x", people, men, status=np.ones(600), **ROLES).fit()
    assert f"No. Events: {men.sum()} " in flat(fit.summary())
