"""The mixed model as a user meets it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import car_statsmodels as car

from ...helpers import assert_quiet, assert_same_fit, flat, two_step
from ..outcomes.test_mixed import CASES, R, panel

EXPOSURE, RESPONSE = "y ~ np.log(x) + visit", "np.log(x) ~ visit + male"
NINE_SLOPES = " + ".join(f"np.sin({k} * true)" for k in range(1, 10))


def visits(people=150, effect=0.5, seed=0):
    """Four visits a person. The outcome varies mostly between people."""
    rng, person = np.random.default_rng(seed), np.arange(4 * people) // 4
    level, own = rng.normal(0, [[0.6], [1.5]], (2, people))[:, person]
    logs, u, noise = rng.normal(0, [[0.5], [0.6], [0.5]], (3, 4 * people))
    true = level + logs
    columns = {"id": person, "visit": np.arange(4 * people) % 4, "male": person % 2}
    return pd.DataFrame(columns).assign(
        true=true, u=np.exp(u), x=np.exp(true + 0.8 * u), y=effect * true + own + noise
    )


def mixed(data, formula=EXPOSURE, **options):
    return two_step(data, formula, car.mixedlm, **{"groups": "id"} | options)


@pytest.mark.parametrize("case", CASES)
def test_with_nothing_distorted_it_is_lmer(case):
    response, groups, slopes = CASES[case]
    options = {
        "groups": groups,
        "re_formula": "~" + "+".join(["1", *slopes]),
        "confounder": None,
    }
    model = mixed(panel(), f"{response} ~ age + visit + arm", distorted=[], **options)
    fit, r = assert_quiet(lambda: model.fit(cov_type="nonrobust")), R[case]
    assert_allclose([fit.params, fit.bse], [r["estimate"], r["se"]], rtol=1e-5)
    assert_allclose(
        [fit.scale, *fit.cov_re.values.flat], r["scale"] + r["cov_re"], 2e-5
    )
    expected = 2 * stats.t.sf(np.abs(fit.tvalues), r["df"])
    half = stats.t.isf(0.025, r["df"]) * fit.bse
    for pvalues in (fit.pvalues, fit.tidy()["p_value"], fit.t_test(np.eye(4)).pvalue):
        assert_allclose(np.log(pvalues + 1e-300), np.log(expected + 1e-300), rtol=1e-3)
    assert_allclose(fit.conf_int()[1] - fit.params, half, rtol=1e-5)
    assert fit.wald_test("arm = 0").df_denom == pytest.approx(r["df"][3], rel=1e-4)


def test_its_members_are_statsmodels():
    data = visits().assign(id=lambda d: "p" + (149 - d["id"]).astype(str))
    data["y"] += 0.3 * data["visit"] * np.sin(data.index // 4)
    ours = mixed(data, re_formula="~visit").fit()
    theirs = smf.mixedlm(
        EXPOSURE, ours.adjusted_data(), groups="id", re_formula="~visit"
    )
    theirs = theirs.fit(method="bfgs", gtol=1e-9)
    assert_allclose(ours.params, theirs.fe_params, rtol=1e-4)
    pd.testing.assert_frame_equal(ours.cov_re, theirs.cov_re, rtol=1e-3)
    pd.testing.assert_series_equal(
        *(f.random_effects["p7"] for f in (ours, theirs)), rtol=1e-3
    )
    assert_allclose(
        [ours.fittedvalues, ours.resid], [theirs.fittedvalues, theirs.resid], atol=1e-3
    )
    text = flat(ours.summary())
    assert (
        "No. Groups: 150" in text and f"Slope Var: {ours.cov_re.iloc[1, 1]:.4g}" in text
    )
    ours.remove_data()
    assert flat(pickle.loads(pickle.dumps(ours)).summary()) == text
    assert not hasattr(two_step(data, EXPOSURE).fit(), "cov_re")


@pytest.mark.parametrize(
    ("formula", "lod"), [(EXPOSURE, None), (EXPOSURE, 0.6), (RESPONSE, 0.6)]
)
def test_the_errors_are_the_bootstraps(formula, lod):
    model = mixed(visits(effect=3), formula, lod=lod)
    spread = model.fit(2).bootstrap(150, 0).bse
    for cov_type in (None, "nonrobust", "cluster"):
        assert_allclose(model.fit(2, cov_type).bse, spread, rtol=0.22)


def test_an_undetected_exposure_keeps_its_slope():
    fit = mixed(visits(4000, effect=1), lod=0.6).fit()
    assert fit.params["np.log(x)"] == pytest.approx(1, abs=0.035)


def test_an_undetected_response_survives_dropout():
    data = visits(3000)
    leaves = (data["true"] > 0.3) & (np.random.default_rng(1).random(len(data)) < 0.7)
    data = data[leaves.groupby(data["id"]).cumsum() - leaves == 0]
    fit = mixed(data, RESPONSE, lod=0.55).fit()
    clustered = two_step(data, RESPONSE, lod=0.55, repeated="id").fit()
    assert abs(fit.tvalues["visit"]) < 3 and clustered.tvalues["visit"] < -8
    assert_allclose([fit.cov_re.iloc[0, 0], fit.scale], [0.36, 0.25], rtol=0.1)
    assert (fit.adjusted_data()["x"] * fit.distortions(data["u"])["x"].values)[
        data["x"] < 0.55
    ].max() < 0.55


@pytest.mark.parametrize(
    "response", ["x", "np.sqrt(x)", "I(1000 * x)", "I(x**0.1)", "np.log(x + 1)"]
)
def test_an_undetected_response_must_be_a_log(response):
    data, formula = visits(1000), f"{response} ~ male"
    with pytest.raises(ValueError, match=r"Write np.log\(x\), or .*car.ols"):
        mixed(data, formula, lod=0.7)
    whole = mixed(data, formula).fit()
    advised = two_step(data, formula, lod=0.7, repeated="id").fit()
    assert (abs(advised.params - whole.params) < whole.bse).all()
    assert_same_fit(mixed(data, formula, lod=data["x"].min() / 2).fit(), whole)


def test_an_undetected_response_keeps_a_null_trend_beside_a_random_slope():
    data = pd.concat([visits(500), visits(500).eval("visit = visit + 4")])
    trends = np.random.default_rng(1).normal(0, 0.2, 500)[data["id"]]
    data["u"] *= np.random.default_rng(2).lognormal(0, 0.01, len(data))
    data["x"] *= np.exp(trends * data["visit"])
    whole = mixed(data, RESPONSE, re_formula="~visit").fit()
    fit = mixed(data, RESPONSE, re_formula="~visit", lod=data["x"].quantile(0.4)).fit()
    assert abs(fit.params - whole.params)["visit"] < whole.bse["visit"]
    assert_allclose(np.diag(fit.cov_re), np.diag(whole.cov_re), rtol=0.15)
    slopes = pd.DataFrame(fit.random_effects).loc["visit"]
    assert np.corrcoef(slopes[data["id"]], trends)[0, 1] > 0.8
    assert_same_fit(pickle.loads(pickle.dumps(fit)), fit)


def test_any_log_may_be_an_undetected_response():
    data = visits().assign(logged=lambda d: np.log(d["x"]))
    natural = mixed(data, RESPONSE, lod=0.7).fit().tvalues["male"]
    tenfold = mixed(data, "np.log10(1000 * x) ~ visit + male", lod=0.7).fit()
    assert tenfold.tvalues["male"] == pytest.approx(natural, rel=1e-4)
    options = {"distorted": "logged", "distortion": "additive", "lod": np.log(0.7)}
    stored = mixed(data, "logged ~ visit + male", **options).fit()
    assert stored.tvalues["male"] == pytest.approx(natural, abs=0.05)


def test_centres_have_few_degrees_of_freedom_and_no_warning():
    data = visits(300).query("visit == 0").assign(centre=lambda d: d["id"] % 6)
    data["y"] += 2 * np.sin(data["centre"] ** 2)
    model = mixed(data, "y ~ np.log(x) + male", groups="centre")
    assert (assert_quiet(model.fit).t_test(np.eye(3)).df_denom < 5).all()
    fit = assert_quiet(lambda: model.fit(cov_type="nonrobust"))
    assert (
        fit.t_test("male = 0").df_denom < 5 and fit.t_test("np.log(x)").df_denom > 200
    )
    assert car.pool([fit, fit]).df["np.log(x)"] > 200
    with pytest.warns(car.InferenceWarning, match="only 6 clusters"):
        model.fit(cov_type="cluster")
    nested = mixed(visits().eval("centre = id % 12"), groups="centre", repeated="id")
    assert_quiet(nested.fit)
    with pytest.warns(car.InferenceWarning, match="People have several rows"):
        nested.fit(cov_type="nonrobust")


def test_the_advice_for_lme4s_notation_runs():
    with pytest.raises(ValueError, match="groups='id', re_formula='~visit'"):
        two_step(visits(), EXPOSURE + " + (visit | id)")
    crossed = mixed(visits().eval("number = id // 2"), groups="male:number").fit()
    assert_same_fit(crossed, mixed(visits()).fit())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (EXPOSURE, {"groups": "male + id"}, "no crossed groups"),
        (EXPOSURE, {"groups": ["male", "id", "visit"]}, "no third level"),
        (EXPOSURE, {"re_formula": "~np.log(x)"}, "which is distorted"),
        (EXPOSURE, {"re_formula": "0 + visit"}, "keep the random intercept"),
        (EXPOSURE, {"re_formula": "~male"}, "constant within every group"),
        (EXPOSURE, {"re_formula": NINE_SLOPES}, "9 random slopes, and the most is 8"),
        (EXPOSURE, {"vc_formula": {"v": "0 + C(visit)"}}, "For people within centres"),
        (EXPOSURE, {"weights": "u"}, "no weights or survey"),
        (EXPOSURE, {"survey": car.Survey(psu="id")}, "no weights or survey"),
        (RESPONSE, {"re_formula": "~visit + y", "lod": 0.6}, "one random slope"),
        ("I(1 / x) ~ visit", {"lod": 0.6}, "must be the log"),
        ("I(y > 0) ~ x", {}, "car.logit"),
        (EXPOSURE, {"groups": np.arange(600)}, "Use car.ols"),
        (EXPOSURE, {"groups": np.ones(600)}, "at least 2"),
    ],
)
def test_what_is_left_out(formula, options, message):
    with pytest.raises(ValueError, match=message):
        mixed(visits(), formula, **options).fit()


def test_it_converges_on_wastewater(shared):
    sewage = pd.read_csv(shared / "wastewater.csv.gz")
    lod = car.LimitFlag("n1_below", limit="n1_lod")
    options = {"distorted": "N1", "confounder": "flow", "groups": "site", "lod": lod}
    usable = sewage["n1_below"].notna() & (sewage["n1_lod"] > 0)
    fit = car.mixedlm("np.log(N1) ~ C(date.str[:4])", sewage, usable, **options).fit()
    assert len(fit.random_effects) > 70 and (fit.bse < 1).all()


@pytest.mark.parametrize("groups", ["1|id", "~1|id", "(1 | id)", "visit|id"])
def test_lme4s_notation_is_no_grouping(groups):
    with pytest.raises(ValueError, match="groups='id'"):
        mixed(visits(), groups=groups)


def test_rows_copied_by_a_merge_are_warned_of():
    data = visits()
    with pytest.warns(car.DataWarning, match="copy another row of their group"):
        mixed(pd.concat([data, data[::3]])).fit()
    assert_quiet(mixed(data.assign(y=data["y"].round())).fit)


def test_few_groups_warn_and_a_zero_variance_is_noted():
    data = visits()
    with pytest.warns(car.InferenceWarning, match="only 2 groups"):
        mixed(data, groups="male").fit()
    assert "boundary" not in str(mixed(data).fit().summary())
    data["y"] -= data.groupby("id")["y"].transform("mean")
    assert "boundary" in str(mixed(data, "y ~ visit", distorted=[]).fit().summary())


def test_the_diagnostics_spread_an_undetected_response_under_its_limit():
    data = visits(600)
    fit = mixed(data.assign(x=data["x"].clip(lower=0.8)), RESPONSE, lod=0.8).fit()
    for axes in fit.plot_diagnostics().axes[4:6]:
        overall, trend = (line.get_ydata() for line in axes.lines)
        assert np.abs(trend - overall[0]).max() < 0.2


SLIPS = {
    "two typos": lambda y: y + y.index.isin([0, 9]),
    "a slipped decimal": lambda y: y.mask(y.index == 4, 10 * y),
    "a fifth of the rows": lambda y: y + (y.index % 5 == 0),
    "one wave rounded": lambda y: y.mask(y.index % 4 == 3, y.round(2)),
    "single precision": lambda y: y.mask(y.index % 2 == 0, y.astype("float32")),
    "a score": lambda y: y.round() + (y.index % 40 == 0),
    "often zero": lambda y: y.clip(0) + y.index.isin([0, 9]),
}


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("people", [12, 150])
def test_an_outcome_of_a_person_is_refused_despite_slips(slip, people):
    data = visits(people)
    data["y"] = SLIPS[slip](data.groupby("id")["y"].transform("mean"))
    with pytest.raises(ValueError, match="does not vary within groups"):
        mixed(data).fit()
    advised = two_step(data, EXPOSURE, repeated="id").fit()
    assert advised.bse["np.log(x)"] > 0.1 * data["y"].std() / people**0.5


@pytest.mark.parametrize(
    "response",
    ["np.round(y / 2)", "np.maximum(y, 2.5)", "I(y + id / 3)", "np.exp(2 * y)"],
)
def test_an_outcome_that_often_ties_or_is_steady_is_fitted(response):
    fit = mixed(visits(), f"{response} ~ np.log(x) + visit").fit()
    assert fit.params["np.log(x)"] > 0


def test_reml_is_the_only_likelihood():
    model = mixed(visits())
    assert_same_fit(model.fit(reml=True), model.fit())
    with pytest.raises(ValueError, match="always fitted by REML.*wald_test"):
        model.fit(reml=False)


def test_where_predict_differs_from_statsmodels():
    data = visits()
    ours = mixed(data, distorted=[]).fit()
    theirs = smf.mixedlm(EXPOSURE, data, groups="id").fit()
    assert_allclose(ours.predict(data), theirs.predict(), atol=1e-4)
    assert_allclose(ours.predict(), theirs.fittedvalues, atol=1e-3)
