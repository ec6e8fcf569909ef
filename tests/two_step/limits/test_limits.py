"""Detection limits: the likelihood, the expected design, and what users hold."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import car_statsmodels as car
from car_statsmodels.inputs.formulas._quantiles import weighted_quantiles
from car_statsmodels.post._diagnostics import stability
from car_statsmodels.two_step.limits._joint_scores import conditional_scores
from car_statsmodels.two_step.limits._undetected import SHARES, truncated_scores

from ...helpers import (
    SURVEY,
    assert_quiet,
    assert_same_fit,
    flat,
    influence_of,
    model_of,
    two_step,
)

LIMIT = 0.55


@pytest.fixture
def hidden(people):
    people["below"] = 1 * (people["x"] < LIMIT)
    people["x"] = people["x"].mask(people["x"] < LIMIT, LIMIT / 2**0.5)
    return people


def test_both_steps_by_hand(hidden):
    fit = two_step(hidden, "y ~ np.sqrt(x) + age", lod=LIMIT, weights="w").fit(1)
    w, below = hidden["w"].to_numpy() / hidden["w"].mean(), hidden["below"] == 1
    log_u, target = np.log(hidden["u"]), np.log(hidden["x"].clip(lower=LIMIT))
    x = np.c_[np.ones(600), log_u - 4, hidden["age"] / 50]

    def loss(theta):
        r = (target - x @ theta[:3]) / np.exp(theta[3])
        angle = np.exp(theta[5]) * np.arcsinh(r) - theta[4]
        density = stats.norm.logpdf(np.sinh(angle)) + theta[5] - theta[3]
        density += np.log(np.cosh(angle) / np.hypot(1, r))
        likelihood = np.where(below, stats.norm.logcdf(np.sinh(angle)), density)
        return (theta[4:] ** 2).sum() / 2 - w @ likelihood

    theta = optimize.minimize(loss, np.zeros(6), jac="3-point", tol=1e-7).x
    sigma, delta, mean = np.exp(theta[3]), np.exp(theta[5]), x @ theta[:3]
    phi = np.exp(theta[1] * log_u) / np.average(np.exp(theta[1] * log_u), weights=w)
    column = np.sqrt(hidden["x"] / phi).to_numpy(copy=True)
    for i in np.flatnonzero(below):
        limit = np.sinh(delta * np.arcsinh((target[i] - mean[i]) / sigma) - theta[4])
        z = stats.norm.ppf(SHARES * stats.norm.cdf(limit))
        points = np.exp(mean[i] + sigma * np.sinh((np.arcsinh(z) + theta[4]) / delta))
        column[i] = np.sqrt(points / phi[i]).mean()
    expected = sm.WLS(hidden["y"], np.c_[np.ones(600), column, hidden["age"]], w).fit()
    assert_allclose(fit.params, expected.params, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ np.log(x) + age", {}),
        ("y ~ x + I(x**2) + x:g", {}),
        ("y ~ x + age", {"distortion": "additive"}),
        ("np.log(x) ~ age + male", {}),
        ("np.log(x) ~ np.log(z) + age", {"distorted": ["x", "z"]}),
        ("disease ~ np.log(x) + age", {"model": car.logit}),
        ("years ~ np.log(x) + age", {"model": car.phreg, "status": "died"}),
    ],
)
def test_influence_is_the_derivative_in_a_rows_weight(hidden, formula, options):
    def fit(row=0, change=0.0):
        weights = hidden["w"] * (1 + change * (hidden.index == row))
        model = two_step(hidden, formula, weights=weights, lod={"x": LIMIT}, **options)
        return model.fit(2, "HC0")

    centre = fit()
    data = centre.model._prepared
    influence = influence_of(data)
    for row in (hidden["below"].argmax(), hidden["below"].argmin()):
        numerical = (fit(row, 1e-2).params - fit(row, -1e-2).params) / 2e-2
        # The penalty does not scale with the weights, which the sandwich ignores.
        assert_allclose(
            influence[:, row] / centre.bse, numerical / centre.bse, atol=1e-3
        )


@pytest.mark.parametrize("term", ["np.log(x)", "quantiles(x, 4)", "bs(x, 4)"])
def test_with_nothing_under_the_limit_it_is_the_plain_fit(people, term):
    fits = (two_step(people, f"y ~ {term}", lod=lod).fit() for lod in (1e-9, None))
    assert_same_fit(*fits)


def test_every_way_to_declare_a_limit(hidden):
    expected, below = two_step(hidden, lod=LIMIT).fit(), hidden["below"] == 1
    hidden["limit"], hidden["detected"] = LIMIT, ~below
    text = hidden["x"].map(repr).astype(object)
    for filled, lod in [
        (0.0, LIMIT),
        (-1.0, "limit"),
        (0.1, {"x": "2 * limit / 2"}),
        (0.1, np.full(600, LIMIT)),
        (LIMIT / 2**0.5, car.LimitFlag("below")),
        (LIMIT / 2, car.LimitFlag("~detected", 0.5)),
        (np.nan, car.LimitFlag(below, limit="limit")),
        (f"<{LIMIT}", None),
        (f"< {LIMIT}", LIMIT),
        ("ND", LIMIT),
        ("<LOD", "limit"),
        ("bdl", car.LimitFlag("below", limit=LIMIT)),
    ]:
        x = (text if isinstance(filled, str) else hidden["x"]).mask(below, filled)
        data = hidden.assign(x=x)
        before, fit = data.copy(), assert_quiet(two_step(data, lod=lod).fit)
        assert_same_fit(fit, expected, 1e-7)
        assert f"censored: x {below.mean():.1%}" in flat(fit.summary())
        pd.testing.assert_frame_equal(data, before)
        adjusted = fit.calibration.transform(data, lod=lod)
        assert_allclose(adjusted["x"], expected.adjusted_data()["x"], rtol=1e-7)


@pytest.mark.parametrize(
    ("columns", "lod", "message"),
    [
        ({"c": [np.nan, 0.5]}, "c", "'c' of 'x' is missing in 300"),
        ({"c": [-1, 0.5]}, "c", "'c' of 'x' is not positive"),
        ({}, 0, "not positive"),
        ({}, "below", "If it is a flag"),
        ({"c": [0, 37]}, car.LimitFlag("c"), "flag 'c' must be 1.*37"),
        ({}, {"z": 1}, "lod names 'z'"),
        ({}, "nowhere", "'nowhere' is not a column"),
        ({"x": ["ND", "0.5", "0.7", "1.5"]}, None, "'x' has text.*lod="),
        (
            {"x": [0, 1, 2, 3], "c": [1, 0, 0, 0]},
            car.LimitFlag("c"),
            "limit is unknown",
        ),
        ({}, 4.0, "'x' is under its detection limit in 9"),
    ],
)
def test_bad_limits(hidden, columns, lod, message):
    data = hidden.assign(**{n: v * (600 // len(v)) for n, v in columns.items()})
    with pytest.raises(ValueError, match=message):
        two_step(data, lod=lod)


def test_the_papers_model_points_to_ols(hidden):
    with pytest.raises(TypeError, match="car.ols"):
        model_of(hidden, "z ~ x", "u", lod=LIMIT)


def test_warnings(people, hidden):
    with pytest.warns(car.CARWarning, match="Most values are under"):
        two_step(hidden, lod=1.2).fit()
    with pytest.warns(car.CARWarning, match="blank in .* dilute samples"):
        two_step(hidden.assign(x=hidden["x"].mask(hidden["below"] == 1))).fit()
    gaps = hidden.assign(x=hidden["x"].mask(hidden.index % 4 == 0))
    assert assert_quiet(two_step(gaps, lod=LIMIT).fit).nobs == 450
    with pytest.warns(car.CARWarning, match="given= lacks 'age'"):
        two_step(hidden, lod=LIMIT, given="male").fit()
    hidden["rare"] = (hidden["below"] == 1) & (hidden.index < 12)
    with pytest.warns(car.CARWarning, match="never detected in some level"):
        fit = two_step(hidden, "y ~ np.log(x) + rare", lod=LIMIT).fit()
    assert fit.adjusted_data()["x"].min() > 0.01


def test_zeros_are_no_fill(people):
    zeros = people.assign(x=people["z"] * (people.index % 2))
    assert "limit" not in flat(two_step(zeros, "y ~ x").fit().summary())


@pytest.mark.parametrize("rho", [0.5, 0.95])
def test_two_censored_scores_against_their_true_values(rho):
    z = (
        np.random.default_rng(0)
        .multivariate_normal([0, 0], [[1, rho], [rho, 1]], 40_000)
        .T
    )
    joint = conditional_scores(np.maximum(z, 0), z < 0, np.ones(40_000))
    assert joint.correlation[0, 1] == pytest.approx(rho, abs=0.015)
    points = truncated_scores(0.0, joint.centre[0], joint.spread[0], SHARES[:, None])
    for rows in ((z < 0).all(axis=0), (z[0] < 0) & (z[1] > 0)):
        assert points[:, rows].mean() == pytest.approx(z[0, rows].mean(), abs=0.03)


def metabolites(nobs):
    rng = np.random.default_rng(3)
    true = np.exp(0.7 * rng.normal(size=(3, nobs)) + 0.7 * rng.normal(size=nobs))
    data = pd.DataFrame(true.T, columns=["A", "B", "C"])
    data["u"] = rng.lognormal(-0.18, 0.6, nobs)
    data[["a", "b", "c"]] = (true * data["u"].to_numpy()).T
    return data, dict.fromkeys("abc", 0.7), rng


@pytest.mark.parametrize(
    "terms", ["np.log(a) + np.log(b) + np.log(c)", "np.log(a + b + c)"]
)
def test_correlated_exposures_give_the_true_slopes(terms):
    data, lod, _ = metabolites(20_000)
    data["y"] = eval(terms.upper().replace("NP.LOG", "np.log"), {"np": np}, dict(data))
    fit = two_step(data, f"y ~ {terms}", distorted=list("abc"), lod=lod).fit()
    assert_allclose(fit.params[1:], 1, atol=0.04)
    assert_allclose(
        fit.predict(data[:50], confounder="u"), fit.fittedvalues[:50], atol=1e-3
    )


@pytest.mark.parametrize("log", [True, False])
def test_corr(log):
    data, lod, _ = metabolites(8000)
    table = car.calibrate(data, list("abc"), confounder="u", lod=lod).corr(log)
    whole = car.calibrate(data, list("abc"), confounder="u").corr(log)
    assert_allclose(table["estimate"], whole["estimate"], atol=0.025)
    widths = [t["conf_high"] - t["conf_low"] for t in (table, whole)]
    assert_allclose(widths[0] / widths[1], 1.1, atol=0.25)


@given(
    st.floats(-8, 8),
    st.integers(0, 99),
    st.sampled_from(["quantiles(x, 3)", "cr(x, 3)"]),
)
def test_units_and_order_change_nothing(power, seed, term):
    data = car.datasets.simulate_biomonitoring(300, 1, undetected=0.4)
    data = data.rename(columns={"exposure": "x", "creatinine": "u", "pressure": "y"})
    other = data.assign(**data[["x", "limit"]] * 10**power).sample(
        frac=1, random_state=seed
    )
    fits = (two_step(d, f"y ~ {term} + age", lod="limit").fit() for d in (data, other))
    assert_same_fit(*fits, 1e-5)


def test_it_works_with_everything(hidden):
    fit = two_step(
        hidden, "y ~ cr(np.log(x), 3) + g", lod=car.LimitFlag("below"), survey=SURVEY
    ).fit()
    measured = two_step(hidden, fit.model.formula, survey=SURVEY, lod=False).fit()
    usual = measured.compare_corrections()
    assert_allclose(fit.compare_corrections()[:-5], usual[:-5], rtol=1e-7)
    assert_allclose(fit.bootstrap(150, 0).bse, fit.bse, rtol=0.3)
    assert len(fit.plot_diagnostics().axes) == 7
    for figure in (
        fit.plot_distortions(),
        fit.plot_adjusted(),
        fit.plot_dose_response("x"),
    ):
        assert any("Under the limit" in t.get_text() for t in figure.legends[0].texts)
    expected = fit.predict(hidden, confounder="u")
    assert_allclose(expected, fit.fittedvalues)
    assert_same_fit(pickle.loads(pickle.dumps(fit)).model.fit(), fit)
    fit.remove_data()
    assert_allclose(
        pickle.loads(pickle.dumps(fit)).predict(hidden, confounder="u"), expected
    )


def test_the_synthetic_survey_censors_only_its_exposure():
    whole, censored = (
        car.datasets.simulate_biomonitoring(500, 0, undetected=s) for s in (0, 0.3)
    )
    assert censored["below"].mean() == 0.3
    detected = censored["below"] == 0
    pd.testing.assert_frame_equal(censored[list(whole)][detected], whole[detected])


def strong_effects(nobs=6000):
    rng = np.random.default_rng(4)
    g, u = rng.integers(2, size=nobs), rng.lognormal(0, 0.7, nobs)
    log = 1.5 * g + rng.normal(0, 0.8, nobs)
    data = pd.DataFrame(
        {"g": g, "u": u, "x": np.exp(log) * u, "c": rng.poisson(np.exp(log))}
    )
    data["t"] = rng.exponential(size=nobs) / np.exp(0.5 * log + g)
    return data.assign(y=log + rng.normal(size=nobs)), data["x"].median()


def test_coxs_strata_tell_of_undetected_values():
    data, limit = strong_effects()
    options = {"model": car.phreg, "strata": "g", "lod": limit}
    options["status"] = np.ones(len(data))
    fit = assert_quiet(two_step(data, "t ~ np.log(x)", **options).fit)
    assert abs(fit.params.iloc[0] - 0.5) < 3 * fit.bse.iloc[0]
    assert_allclose(fit.predict(data, confounder="u"), fit.fittedvalues)
    unknown = two_step(data, "t ~ np.log(x)", given="1", **options).fit()
    assert abs(unknown.params - fit.params).iloc[0] < fit.bse.iloc[0]


@pytest.mark.parametrize("term", ["np.log(x)", "quantiles(x, 3)"])
def test_a_subgroup_tells_of_undetected_values(term):
    data, limit = strong_effects()
    told = two_step(data, f"y ~ {term}", lod=limit, given="g").fit().subgroups("g")
    table = two_step(data, f"y ~ {term}", lod=limit).fit().subgroups("g")
    errors = (table["estimate"] - told["estimate"]) / table["std_error"]
    assert errors.abs().max() < 1


@pytest.mark.parametrize("size", [2, 4])
def test_the_members_of_a_set_tell_of_undetected_values(size):
    rng, sets = np.random.default_rng(0), np.arange(8000) // size
    log = rng.normal(size=8000)[sets] + rng.normal(0, 0.8, 8000)
    u, times = rng.lognormal(0, 0.6, 8000), rng.exponential(np.exp(-0.6 * log))
    data = pd.DataFrame({"set": sets, "u": u, "x": np.exp(log) * u, "t": times})
    data["case"] = 1 * (data["t"] == data.groupby("set")["t"].transform("min"))
    limit = data["x"].quantile(0.4)
    for formula, options in (
        ("case ~ np.log(x)", {"model": car.clogit, "groups": "set"}),
        ("t ~ np.log(x)", {"model": car.phreg, "strata": "set", "status": "t > 0"}),
    ):
        whole = two_step(data, formula, **options).fit()
        fit = assert_quiet(two_step(data, formula, lod=limit, **options).fit)
        assert abs(fit.params - whole.params).iloc[0] < fit.bse.iloc[0]
        loaded = pickle.loads(pickle.dumps(fit))
        assert_allclose(loaded.model.fit().params, fit.params)


def test_strong_effects_among_undetected_values():
    data, limit = strong_effects()
    with pytest.warns(car.CARWarning, match="spread matters"):
        two_step(
            data, "c ~ np.log(x) + g", car.glm, family=sm.families.Poisson(), lod=limit
        ).fit()
    with pytest.warns(car.CARWarning, match="boundary lies among"):
        two_step(data, "y ~ quantiles(x, 2) + g", lod=limit).fit()


@pytest.mark.parametrize("filled", [0.5, 1])
def test_other_ways_of_filling_in(hidden, filled):
    expected = two_step(hidden, lod=LIMIT).fit()
    hidden["x"] = hidden["x"].mask(hidden["below"] == 1, filled * LIMIT)
    assert_same_fit(two_step(hidden, lod=LIMIT).fit(), expected)
    misread = two_step(hidden, lod=car.LimitFlag("below")).fit
    if filled == 1:  # the limit seems too high, and the data cannot show the right one
        with pytest.warns(car.CARWarning, match="detected values start at"):
            misread()
    else:
        assert_allclose(assert_quiet(misread).params, expected.params, rtol=0.01)


def test_a_censored_response_on_a_close_censored_predictor():
    data, lod, _ = metabolites(5000)
    data["b"] = data["b"] ** 0.2 * data["a"] ** 0.8
    with pytest.warns(car.CARWarning, match="both undetected.*flattens"):
        two_step(
            data,
            "np.log(b) ~ np.log(a)",
            distorted=["a", "b"],
            lod={n: lod[n] for n in "ab"},
        ).fit()


def test_undetected_values_keep_their_spread_in_the_diagnostics():
    data, limit = strong_effects()
    fit = two_step(data, "y ~ np.log(x) + g", lod=limit).fit()
    spread = stability(fit._analysis.adjusted_rows("test")).spread
    assert_allclose(spread["x"].value, 1, atol=0.08)


@given(st.integers(0, 999))
def test_weighted_quantiles_of_many_values(seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.lognormal(size=30_000).round(2), rng.lognormal(0, 3, 30_000)
    shares = np.array([0, 0.01, 0.25, 0.5, 0.99, 1])
    ordered = values.argsort()
    places = (weights[ordered].cumsum() / weights.sum()).searchsorted(shares - 1e-12)
    assert_allclose(
        weighted_quantiles(values, shares, weights), values[ordered[places]]
    )


def test_a_small_trial_with_several_covariates_is_fitted():
    """With 28 detected rows, the likelihood of free tails often has no maximum."""
    slopes = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(40, 5)), columns=list("abcde"))
        data["u"] = rng.lognormal(0, 0.5, 40)
        data["x"] = data["u"] * rng.lognormal(0.5 * data["a"], 0.5)
        model = car.ols(
            "np.log(x) ~ a + b + c + d + e",
            data,
            distorted="x",
            confounder="u",
            lod={"x": data["x"].quantile(0.3)},
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            slopes.append(model.fit().params["a"])
    assert np.mean(slopes) == pytest.approx(0.5, abs=0.1)
