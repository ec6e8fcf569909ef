"""Cox's covariance where a few rows decide: small strata, rare levels and skew."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import assert_quiet, cox_of


@pytest.fixture
def pairs(people):
    return people.assign(pair=np.arange(600) // 2, row=np.arange(600))


def plain(data, formula="years ~ age", **options):
    return cox_of(data, formula, distorted=[], **options)


def model_based(data, formula):
    return smf.phreg(formula, data, status=data["died"].to_numpy()).fit()


def pair_scores(pairs, slope):
    """Each pair's influence, and the chance that the other would have died first."""
    ordered = pairs.sort_values(["pair", "years"])
    first, second = ordered[::2], ordered[1::2]
    gaps = (first["age"].to_numpy() - second["age"].to_numpy())[first["died"] == 1]
    miss = 1 / (1 + np.exp(slope * gaps))
    return gaps * miss / (gaps**2 @ (miss * (1 - miss))), miss


def test_pairs_have_the_sandwich_of_a_logit_on_their_differences(pairs):
    fit = plain(pairs, strata="pair").fit()
    expected = np.linalg.norm(pair_scores(pairs, fit.params["age"])[0])
    assert_allclose(fit.bse["age"], expected)
    assert "counts as one cluster" in " ".join(str(fit.summary()).split())
    assert_allclose(fit.bootstrap(300, 0).bse, expected, rtol=0.15)


@pytest.mark.parametrize("survey", [None, car.Survey(None)])
def test_units_that_split_pairs_are_merged(pairs, survey):
    pairs = pairs[pairs.groupby("pair")["died"].transform("max") == 1]
    options = {} if survey else {"cov_type": "cluster", "cov_kwds": {"groups": "row"}}
    fit = plain(pairs, strata="pair", survey=survey).fit(**options)
    correction = len(pairs) / (len(pairs) - 1) if survey else 1
    whole = plain(pairs, strata="pair").fit(
        cov_type="cluster", cov_kwds={"groups": "pair"}
    )
    assert_allclose(fit.bse**2, whole.bse**2 * correction)


def test_merging_does_not_depend_on_the_order_of_rows(pairs):
    fits = [
        plain(data, strata="pair").fit(
            cov_type="cluster", cov_kwds={"groups": "clinic"}
        )
        for data in (pairs, pairs[::-1])
    ]
    assert_allclose(fits[0].bse, fits[1].bse)


def test_naming_hc0_keeps_rows_as_units_and_warns(pairs):
    with pytest.warns(car.CARWarning, match="takes each as one unit"):
        fit = plain(pairs, strata="pair").fit(cov_type="HC0")
    influence, miss = pair_scores(pairs, fit.params["age"])
    assert_allclose(fit.bse, np.linalg.norm([influence * miss, influence * (1 - miss)]))


def test_too_few_pairs_to_be_units_are_warned_of(pairs):
    with pytest.warns(car.CARWarning, match="too few to be taken as units"):
        plain(pairs[:16], strata="pair", status=np.ones(16)).fit()


def test_ordinary_strata_and_levels_keep_rs_variance(people):
    model = cox_of(people, "years ~ np.log(x) + age + g", strata="male", weights="w")
    assert_quiet(model.fit)
    assert model.fit().cov_params().equals(model.fit(cov_type="HC0").cov_params())


@pytest.fixture
def loner(people):
    deaths = people[people["died"] == 1].sort_values("years").index
    return people.assign(alone=people.index == deaths[len(deaths) // 2])


@pytest.mark.parametrize("label", ["D", "z"])
@pytest.mark.parametrize("term", ["g", "C(g, Sum)"])
def test_a_level_of_one_gets_the_model_based_error(loner, label, term):
    loner["g"] = np.where(loner["alone"], label, loner["g"])
    formula = f"years ~ age + {term}"
    with pytest.warns(car.CARWarning, match="rest on a level of under 5 rows"):
        fit, expected = plain(loner, formula).fit(), model_based(loner, formula)
    with pytest.warns(car.CARWarning, match="are too small: a level has under 30"):
        robust = plain(loner, formula).fit(cov_type="HC0")
    raised = (fit.bse > 1.001 * robust.bse).to_numpy()
    assert raised.sum() == (1 if (label, term) == ("z", "g") else 3)
    assert_allclose(fit.bse[raised], expected.bse[raised], rtol=0.03)
    assert_allclose(fit.bse["age"], robust.bse["age"])


def test_a_rare_cell_of_an_interaction_is_found(loner):
    loner["a"], loner["b"] = loner["g"] != "a", (loner["g"] != "b") & ~loner["alone"]
    loner.loc[loner["alone"], "a"] = False
    fit, expected = (f(loner, "years ~ a * b") for f in (plain, model_based))
    assert_allclose(fit.fit().bse, expected.bse, rtol=0.03)


def test_a_lone_rows_weight_does_not_make_it_many_people(loner):
    weights = np.where(loner["alone"], 4.0, 1.0)
    fit = plain(loner, "years ~ age + alone", weights=weights).fit()
    assert_allclose(fit.bse["alone[T.True]"], 1, rtol=0.05)


def test_refits_get_the_floor_and_saving_keeps_it(loner):
    formula = "years ~ np.log(x) + alone"
    fit = pickle.loads(pickle.dumps(cox_of(loner, formula).fit()))
    unadjusted = fit._analysis.unadjusted()
    assert_allclose(unadjusted.cov, plain(loner, formula).fit().cov_params())
    assert "is a floor for 'alone[T.True]'" in " ".join(str(fit.summary()).split())


def test_a_skewed_predictor_keeps_its_sandwich_and_is_warned_of(loner):
    loner["z"] = np.where(loner["alone"], 1e4, loner["x"])
    with pytest.warns(car.CARWarning, match="'z' are as little as"):
        fit = plain(loner, "years ~ z").fit()
    assert_allclose(fit.bse, plain(loner, "years ~ z").fit(cov_type="HC0").bse)


def test_the_weighted_model_covariance_by_hand(people):
    data = plain(people, "years ~ age + x", weights="w")._prepared
    outcome, x, w = data.spec.kind.fit(data.outcome_rows), data.exog.T, data.weights
    middle, time = np.zeros((2, 2)), pd.Series(data.endog)
    for event in np.flatnonzero(people["died"]):
        share = (w * np.exp(x @ outcome.params) * (time >= time[event])).to_numpy()
        deviations = x - share @ x / share.sum()
        middle += w[event] * (deviations.T * w * share / share.sum()) @ deviations
    assert_allclose(
        outcome.model_covariance(), outcome.inverse @ middle @ outcome.inverse
    )
