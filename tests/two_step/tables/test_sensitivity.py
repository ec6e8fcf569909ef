"""What a finding would be, were the confounder only a marker of the distortion."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.two_step.calibration._residual_step import ResidualStep

from ...helpers import assert_quiet, flat, two_step

LOG = "y ~ np.log(x) + age"


def marked(nobs=1500, effect=0.0, own=1.5, dilution=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x, d, m, age, noise = rng.normal(size=(5, nobs)) * [
        [0.6],
        [0.62],
        [0.3],
        [1],
        [0.5],
    ]
    y = effect * x + own * m + dilution * d + 0.3 * age + noise
    columns = {"x": np.exp(x + d + 0.2 * age), "u": np.exp(d + m), "age": age, "y": y}
    return pd.DataFrame(columns).assign(
        z=np.exp(rng.normal(0, 0.6, nobs) + d),
        ill=(y > 0.3).astype(int),
        time=np.exp(-y),
        batch=np.array(["a", "b", "c"], object)[np.arange(nobs) % 3],
        id=np.arange(nobs) // 2,
    )


def test_own_level_is_two_stage_least_squares():
    data = marked(dilution=0.4)
    fit = two_step(data, LOG).fit(cov_type="HC0")
    z, x, y = (
        smf.ols("v ~ age", data.assign(v=v)).fit().resid
        for v in (np.log(data["x"]), np.log(fit.adjusted_data()["x"]), data["y"])
    )
    row, slope = fit.sensitivity().loc["own_level"].iloc[0], z @ y / (z @ x)
    assert_allclose(row["estimate"], slope)
    # Calibration makes x'z equal to x'x, which is what varies from sample to sample.
    error = np.linalg.norm(z * y - slope * x * x) / abs(z @ x)
    assert_allclose(row["std_error"], error, rtol=0.03)


def test_dilution_is_the_model_with_that_residual():
    data = marked(dilution=0.4)
    fit = two_step(data, "ill ~ x + age", car.logit).fit()
    left = smf.ols("np.log(u) ~ np.log(x / u) + age", data).fit().resid
    by_hand = smf.logit("ill ~ x + age + v", fit.adjusted_data().assign(v=left))
    expected = by_hand.fit(disp=False).params["x"]
    assert_allclose(fit.sensitivity().loc["dilution", "estimate"], expected, rtol=1e-6)


def test_the_range_runs_over_every_row():
    fit = two_step(
        marked(), "ill ~ mixture(x, z) + age", car.logit, distorted=["x", "z"]
    ).fit()
    table = fit.sensitivity(exponentiate=True).xs("Mixture", level="term")
    either, rest = table.loc["either"], table.drop("either")
    assert list(rest.index) == ["fitted", "own_level", "dilution"]
    assert_allclose(rest.iloc[0, :6], fit.mixture(exponentiate=True).iloc[-1, :6])
    assert either["estimate"] == rest["estimate"].iloc[0]
    assert either["conf_low"] == rest["conf_low"].min() < 1
    assert (
        either["conf_high"] == rest["conf_high"].max() > 1 > rest["conf_high"].iloc[0]
    )
    assert either["p_value"] > 0.05


def test_routes_of_opposite_signs_leave_no_finding():
    table = two_step(marked(3000, 0.2), LOG).fit().sensitivity().droplevel("term")
    assert table.loc["fitted", "conf_high"] < 0 < table.loc["own_level", "conf_low"]
    assert table.loc["either", "p_value"] == 1


def test_the_range_reaches_zero_at_its_p_value():
    fit = two_step(marked(300, 0.4, own=0), LOG).fit()
    alpha = fit.sensitivity().loc["either", "p_value"].item()
    low = fit.sensitivity(alpha=alpha).loc["either", "conf_low"].item()
    assert low == pytest.approx(0, abs=1e-4)


def test_a_residuals_influence_is_the_derivative_of_the_fit_to_every_point():
    rng = np.random.default_rng(0)
    means, age, noise = rng.normal(size=(3, 40))
    target, weights = means + age + noise, rng.uniform(0.5, 2, 40)
    spread = rng.uniform(0.5, 1, 40) * (means < 0)  # of the undetected rows' points

    def residuals(weights):
        points = np.r_[means - spread, means + spread]
        design = np.c_[np.ones(80), points, np.tile(age, 2)]
        fit = sm.WLS(np.tile(target, 2), design, np.tile(weights, 2)).fit()
        return fit.resid.reshape(2, 40).mean(axis=0)

    variances = np.array([spread**2, np.zeros(40)])
    step = ResidualStep(target, np.array([means, age]), weights, variances)
    assert_allclose(step.adjusted.values, residuals(weights))
    influence = step.influence(step.functions.whole().T, np.zeros(40), "HC0")
    numerical = [
        (residuals(weights + change) - residuals(weights - change)) / 2e-5
        for change in np.diag(1e-5 * weights)
    ]
    assert_allclose(influence(slice(None)).T, numerical, atol=1e-7)


def test_p_confounder_is_the_test_of_the_distortion():
    data = marked(own=0.15)
    fit = two_step(data, LOG).fit()
    adjusted = fit.adjusted_data().assign(phi=lambda a: np.log(data["x"] / a["x"]))
    expected = smf.ols(LOG + " + phi", adjusted).fit(cov_type="HC2").pvalues["phi"]
    assert_allclose(fit.sensitivity()["p_confounder"], expected, rtol=0.1)


each_model = pytest.mark.parametrize(
    ("formula", "options"),
    [
        (LOG, {}),
        (LOG + " + np.log(u)", {}),
        (LOG + " + stored", {}),
        (LOG + " + cr(u, 4)", {"weights": "1 + (age > 0)"}),
        ("y ~ quantiles(x, 4) + age", {"lod": 0.6}),
        ("y ~ x + age + batch", {"confounder": ["u", "batch"], "repeated": "id"}),
        ("ill ~ np.log(x) + age", {"model": car.logit, "survey": car.Survey(psu="id")}),
        (
            "time ~ np.log(x) + age",
            {"model": car.phreg, "status": "time > 0", "strata": "batch"},
        ),
        ("ill ~ np.log(x) + age", {"model": car.clogit, "groups": "id // 3"}),
        ("y ~ logged + age", {"distorted": "logged", "distortion": "additive"}),
    ],
)


def fit_to_marked(effect, formula, options):
    data = marked(3000, effect).assign(
        stored=lambda d: np.log10(d["u"]), logged=lambda d: np.log(d["x"])
    )
    return two_step(data, formula, **options).fit()


@each_model
def test_own_level_removes_a_false_finding(formula, options):
    statistics = fit_to_marked(0.0, formula, options).sensitivity()["statistic"]
    assert statistics["fitted"].min() < -5
    assert (statistics["own_level"].abs() < 3).all()


@each_model
def test_a_false_finding_warns(formula, options):
    """The true effect has the other sign. Were it zero, chance could confirm it."""
    with pytest.warns(
        car.SensitivityWarning, match="follows the confounder 'u'.* is (lost|rev)"
    ):
        fit = fit_to_marked(0.1, formula, options)
    table = fit.sensitivity()
    assert ("dilution" in table.index) == ("distortion" not in options)
    fit.remove_data()
    assert "own_level" in pickle.loads(pickle.dumps(fit)).summary().tables[2].as_text()


def test_undetected_values_do_not_bias_the_route():
    data = marked(30_000)
    table = two_step(data, LOG, lod=data["x"].median()).fit().sensitivity()
    assert abs(table.loc["own_level", "estimate"].item()) < 0.025


@pytest.mark.parametrize(
    ("power", "reliability"), [(1, None), (1.25, 0.81), (-1, None)]
)
def test_the_dilution_route_with_a_zero_a_batch_and_any_power(power, reliability):
    data = marked(20_000, own=0, dilution=0.5)
    dilution = 0.62 * np.random.default_rng(0).normal(size=(5, 20_000))[1]  # as drawn
    data["x"] *= np.exp((abs(power) - 1) * dilution + (data["batch"] == "a"))
    data["u"] = data["u"].mask(data.index == 0, 0) if power > 0 else 1 / data["u"]
    fit = two_step(data, LOG, confounder=["u", "batch"]).fit()
    statistics = fit.sensitivity(reliability=reliability).droplevel("term")["statistic"]
    assert statistics["fitted"] > 6 and abs(statistics["dilution"]) < 3


def test_the_routes_allow_for_cox_strata():
    data = marked(4000).assign(male=np.arange(4000) % 2, died=1)
    data["u"] *= np.exp(0.8 * data["male"])
    data["x"] *= np.exp(-0.8 * data["male"])
    options = {"model": car.phreg, "status": "died", "strata": "male"}
    table = two_step(data, "time ~ np.log(x) + age", **options).fit().sensitivity()
    assert abs(table.loc["own_level", "statistic"].item()) < 3


def test_a_finding_that_survives_has_only_a_note():
    fit = assert_quiet(two_step(marked(effect=2), LOG).fit)
    assert "Depending on why" in flat(fit.summary())


@pytest.mark.parametrize("effect", [0.5, 10])
def test_an_outcome_free_of_the_confounder_passes(effect):
    """A strong effect carries the calibration's error into the test."""
    fits = (two_step(marked(400, effect, own=0, seed=s), LOG).fit() for s in range(40))
    assert sum("also follows" in fit.summary().extra_txt for fit in fits) <= 2


def test_a_batch_in_the_model_is_no_marker():
    data = marked().assign(y=lambda d: d["y"] + (d["batch"] == "a"))
    fit = assert_quiet(two_step(data, LOG + " + batch", confounder="batch").fit)
    assert list(fit.sensitivity().index.unique("route")) == ["fitted", "either"]


def test_a_screen_notes_it():
    with pytest.warns(car.SensitivityWarning):
        table = car.screen(
            car.ols,
            "y ~ np.log({x}) + age",
            marked(),
            exposures=["x", "z"],
            confounder="u",
        )
    assert "'np.log(z)' is lost" in table.loc["z", "note"].item()


def test_refusals():
    data = marked(300)
    with pytest.raises(ValueError, match="has no predictor"):
        two_step(data, "x ~ 1").fit().sensitivity()
    with pytest.raises(ValueError, match="No variable is distorted"):
        two_step(data, LOG, distorted=[]).fit().sensitivity()


def test_the_fiber_example_is_quiet():
    diet = car.datasets.load_diet()
    model = car.logit(
        "I(bmi >= 30) ~ np.log2(fiber) + age + sex",
        diet,
        diet["fiber"] > 0,
        distorted="fiber",
        confounder="energy",
    )
    fit = assert_quiet(model.fit)
    assert_quiet(lambda: fit.compare_models({"Crude": "", "Adjusted": "age + sex"}))
    assert "also follows" not in flat(fit.summary())


@pytest.mark.parametrize("log", [np.log, np.log10])
def test_a_column_of_the_confounders_logs_is_not_silently_divided_by(log):
    data = car.datasets.simulate_biomonitoring(1000, seed=0)
    data["stored"] = log(data["creatinine"])
    data["pressure"] += 8 * np.log(data["creatinine"])

    def routes(confounder):
        model = car.ols(
            "pressure ~ np.log2(exposure) + age + male",
            data,
            distorted="exposure",
            confounder=confounder,
        )
        fit = model.fit()
        return (
            model.fit,
            fit.sensitivity,
            fit.compare_corrections,
            fit.calibration.describe,
        )

    for route in routes("stored"):
        with pytest.warns(car.DataWarning, match="may hold logs"):
            route()
    for route in (*routes("creatinine"), *routes("np.log(creatinine)")):
        with warnings.catch_warnings():
            warnings.simplefilter("error", car.DataWarning)
            route()
