"""Both steps against statsmodels, and the sandwich against numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import car_statsmodels as car
from car_statsmodels.core import _rows

from ...helpers import assert_same_fit, cox_of, influence_of, two_step

TERMS = " ~ np.log(x) + age + g"
FAMILIES = {
    "ols": ("y", families.Gaussian(), {}),
    "gaussian log": ("y", families.Gaussian(links.Log()), {}),
    "logit": ("disease", families.Binomial(), {"offset": "w"}),
    "probit": ("disease", families.Binomial(links.Probit()), {}),
    "cloglog": ("disease", families.Binomial(links.CLogLog()), {}),
    "poisson": ("count", families.Poisson(), {"exposure": "years"}),
    "negative binomial": ("count", families.NegativeBinomial(alpha=0.7), {}),
    "gamma": ("y", families.Gamma(links.Log()), {}),
    "gamma inverse": ("y", families.Gamma(check_link=False), {}),
    "inverse gaussian": ("y", families.InverseGaussian(), {}),
    "tweedie": ("count", families.Tweedie(var_power=1.4), {}),
}


@pytest.mark.filterwarnings("ignore:The .* link function")
@pytest.mark.parametrize("case", FAMILIES)
def test_with_nothing_distorted_it_is_statsmodels(people, case):
    response, family, extras = FAMILIES[case]
    ours = two_step(
        people, response + TERMS, car.glm, distorted=[], family=family, **extras
    )
    vectors = {role: people[name] for role, name in extras.items()}
    theirs = smf.glm(response + TERMS, people, family=family, **vectors)
    expected = theirs.fit(
        cov_type="HC0", tol=1e-13, tol_criterion="params", maxiter=300
    )
    assert_same_fit(ours.fit(cov_type="HC0"), expected, 1e-8)
    assert_allclose(ours.fit().fittedvalues, expected.fittedvalues, rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["HC1", "HC2", "HC3", "cluster"])
def test_small_sample_corrections_are_those_of_wls(people, cov_type):
    options = (
        {"cov_kwds": {"groups": people["clinic"]}} if cov_type == "cluster" else {}
    )
    ours = two_step(people, "y" + TERMS, distorted=[], weights="w").fit(
        cov_type=cov_type, **options
    )
    assert_same_fit(
        ours,
        smf.wls("y" + TERMS, people, weights=people["w"]).fit(
            cov_type=cov_type, **options
        ),
    )


def natural_splines(u, size):
    knots = np.sort(np.log(u))[
        np.rint(np.linspace(0, len(u) - 1, size + 1)).astype(int)
    ]
    return CubicSpline(knots, np.eye(size + 1)[:, 1:], bc_type="natural")(np.log(u))


@pytest.mark.parametrize("kind", ["log", "magnitude", "additive"])
def test_the_calibration_by_hand(people, kind):
    x = (
        people["x"] * (np.arange(600) % 7 > 0) * (-1) ** people.index
        if kind == "magnitude"
        else people["x"]
    )
    basis, w = natural_splines(people["u"].to_numpy(), 3), people["w"]
    exog = np.c_[basis, np.ones(600), people[["age", "male"]]]
    if kind == "magnitude":
        model = sm.GLM(np.abs(x), exog, families.Tweedie(var_power=2), var_weights=w)
        a = model.fit(tol=1e-12, tol_criterion="params").params
    else:
        a = sm.WLS(np.log(x) if kind == "log" else x, exog, w).fit().params
    linear = basis @ a[:3]
    if kind == "additive":
        expected = x - linear + np.average(linear, weights=w)
    else:
        expected = x / np.exp(linear) * np.average(np.exp(linear), weights=w)
    distortion = "additive" if kind == "additive" else "multiplicative"
    fit = two_step(
        people.assign(x=x), "y ~ x + age + male", weights="w", distortion=distortion
    ).fit(spline_df=3)
    assert_allclose(fit.adjusted_data()["x"], expected, rtol=1e-7)
    by_hand = smf.wls("y ~ x + age + male", people.assign(x=expected), weights=w).fit()
    assert_allclose(fit.params, by_hand.params, rtol=1e-7)


CASES = {
    "raw": ("y ~ x + age", {}),
    "powers": ("y ~ np.log(x) + I(np.log(x)**2) + x:g", {}),
    "response": ("np.sqrt(z) ~ x + age", {"distorted": ["x", "z"]}),
    "ratio": ("y ~ I(x / z) + np.log(u)", {"distorted": ["x", "z"], "given": "age"}),
    "zeros": ("y ~ v + age", {"distorted": "v"}),
    "additive": ("y ~ x + I(x**2) + age", {"distortion": "additive"}),
    "two confounders": ("y ~ x + age", {"confounder": ["u", "g"]}),
    "other rows": ("y ~ I(x - x.mean()) * male", {}),
    "splines": ("y ~ cr(x, knots=[0.7, 1.5], lower_bound=0, upper_bound=9)", {}),
    "logit": ("disease ~ x + age", {"model": car.logit}),
    "probit": (
        "disease ~ x + age",
        {"model": car.glm, "family": FAMILIES["probit"][1]},
    ),
    "cox": ("years ~ x + age", {"model": car.phreg, "status": "died", "strata": "g"}),
    "cox with ties": (
        "np.ceil(years) ~ x + age",
        {"model": car.phreg, "status": "died", "entry": "years / 3"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_influence_is_the_derivative_in_a_rows_weight(people, case, monkeypatch):
    # Small chunks, so that the bases are evaluated piecemeal as in large data.
    monkeypatch.setattr(_rows, "CHUNK", 300)
    formula, options = CASES[case]
    people["v"] = people["x"] * (people.index % 5 > 0)

    def fit(row=0, change=0.0):
        weights = people["w"] * (1 + change * (people.index == row))
        return two_step(people, formula, weights=weights, **options).fit(3, "HC0")

    centre = fit()
    data = centre.model._prepared
    influence = influence_of(data)
    assert_allclose(influence @ influence.T, centre.cov_params())
    for row in (0, 333, people["x"].argmax()):
        numerical = (fit(row, 1e-3).params - fit(row, -1e-3).params) / 2e-3
        assert_allclose(
            influence[:, row] / centre.bse, numerical / centre.bse, atol=2e-5
        )


@pytest.mark.parametrize(
    "term", ["I(x > 1)", "quantiles(x, 4)", "pd.qcut(x, 4)", "bs(x, 4)", "np.floor(x)"]
)
def test_the_sandwich_agrees_with_the_bootstrap(term):
    data = car.datasets.simulate_biomonitoring(3000, 1).rename(
        columns={"exposure": "x", "creatinine": "u"}
    )
    data["y"] = data["true_exposure"] + np.random.default_rng(0).normal(0, 0.5, 3000)
    fit = two_step(data, f"y ~ {term} + age + male").fit()
    assert_allclose(fit.bootstrap(200, 0).bse[1:], fit.bse[1:], rtol=0.3)


def test_a_resample_repeats_both_steps(people):
    fit = two_step(
        people, "disease ~ quantiles(x, 3) + x + age", car.logit, weights="w"
    ).fit(3)
    times = np.bincount(np.random.default_rng(5).integers(600, size=600), minlength=600)
    # Rows of tiny weight keep the knots where they were.
    weights = people["w"] * (times + 1e-12)
    expected = two_step(
        people, "disease ~ quantiles(x, 3) + x + age", car.logit, weights=weights
    ).fit(3)
    assert_allclose(fit.bootstrap(2, seed=5).params.iloc[0], expected.params, rtol=1e-6)


DATA = car.datasets.simulate_biomonitoring(300, 0).rename(
    columns={"exposure": "x", "creatinine": "u", "pressure": "y"}
)
UNITS = st.floats(-9, 9).map(lambda power: 10**power)


@given(
    UNITS,
    UNITS,
    UNITS,
    UNITS,
    st.integers(0, 99),
    st.sampled_from(["y", "disease", "years"]),
)
def test_units_and_order_change_only_what_they_should(
    x, u, age, weight, seed, response
):
    def fit(data):
        formula = f"{response} ~ quantiles(x, 3) + x + age"
        if response == "years":
            return cox_of(data, formula, weights="weight").fit()
        return two_step(
            data, formula, car.ols if response == "y" else car.logit, weights="weight"
        ).fit()

    units = pd.Series({"x": x, "u": u, "age": age, "weight": weight})
    other = DATA.assign(**DATA[units.index] * units).sample(frac=1, random_state=seed)
    expected, found = fit(DATA), fit(other)
    scale = units.reindex(expected.params.index, fill_value=1)
    assert_allclose(found.params * scale, expected.params, rtol=1e-7)
    assert_allclose(found.bse * scale, expected.bse, rtol=1e-6)


def test_a_predictor_far_from_zero(people):
    near, far = (
        two_step(people.assign(age=people["age"] + shift)).fit() for shift in (0, 1e8)
    )
    assert_allclose(far.params[1:], near.params[1:], rtol=1e-6)
    assert_allclose(far.bse[1:], near.bse[1:], rtol=1e-5)


def test_a_level_with_one_row_gets_the_others_error_variance(people):
    people.loc[0, "g"] = "single"
    fit = two_step(people, "y ~ np.log(x) + age + g").fit()
    assert fit.bse["g[T.single]"] == pytest.approx(fit.resid.std(), rel=0.1)
    assert "Rows with leverage 1: 1" in str(fit.summary())


def test_a_level_in_which_the_variable_is_always_zero(people):
    people["x"] *= (people["g"] != "c") & (people.index % 9 > 0)
    fit, without = (
        car.calibrate(d, "x", confounder="C(clinic % 4)", given="g")
        for d in (people, people.query("g != 'c'"))
    )
    assert np.ptp((fit.distortions() / without.distortions())["x"]) < 1e-8


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cox_is_phreg(people, ties):
    people["years"] = np.ceil(people["years"])
    ours = cox_of(
        people, "years ~ np.log(x) + g", distorted=[], ties=ties, strata="male"
    ).fit()
    theirs = smf.phreg(
        "years ~ np.log(x) + g",
        people,
        status=people["died"].to_numpy(),
        strata=people["male"].to_numpy(),
        ties=ties,
    ).fit()
    assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert abs(ours.resid.groupby(people["male"]).sum()).max() < 1e-9


def test_the_hazards_test_is_the_robust_score_test(people):
    x, time, died = (
        people[["age"]].assign(x=people["x"]).to_numpy(),
        people["years"].to_numpy(),
        people["died"].to_numpy(),
    )
    fit = cox_of(people, "years ~ age + x", distorted=[]).fit()
    risk, scores, information = (
        np.exp(x @ fit.params),
        np.zeros((600, 4)),
        np.zeros((4, 4)),
    )
    for i in np.flatnonzero(died):
        share, z = (
            risk * (time >= time[i]) / risk[time >= time[i]].sum(),
            np.c_[x, x * time[i]],
        )
        z -= share @ z
        scores += ((np.arange(600) == i) - share)[:, None] * z
        information += (z.T * share) @ z
    efficient = scores[:, 2:] - scores[:, :2] @ np.linalg.solve(
        information[:2, :2], information[:2, 2:]
    )
    total, centred = efficient.sum(axis=0), efficient - efficient.mean(axis=0)
    table = fit.test_proportional_hazards("identity")
    assert_allclose(table["statistic"][:2], total**2 / (centred**2).sum(axis=0))
    assert list(table.index) == ["age", "x", "Overall"]


def test_coefficients_that_are_all_zero(people):
    assert (
        abs(two_step(people, "center(y) ~ 1", distorted=[]).fit().params.iloc[0])
        < 1e-10
    )
