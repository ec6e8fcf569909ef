"""A dict gives each distorted variable its own confounder, in every call."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import assert_quiet, assert_same_fit, flat

OWN = {"after": "cr_after", "before": "cr_before"}
BASELINE = "np.log(after) ~ arm + np.log(before)"


def trial(nobs=600, seed=0, muscle=0.0):
    """The arm lowers the log by 0.3, and the baseline's slope is 0.7."""
    rng, rows = np.random.default_rng(seed), np.arange(nobs)
    first = rng.normal(0, 0.8, nobs)
    second = 0.7 * first - 0.3 * (rows % 2) + rng.normal(0, 0.4, nobs)
    d0, d1 = rng.lognormal(0, 0.6, (2, nobs))
    m0, m1 = rng.normal(0, muscle, (2, nobs))
    y = first - second + rng.normal(size=nobs)
    return pd.DataFrame(
        {
            "arm": rows % 2,
            "id": rows // 3,
            "batch": pd.Categorical(rows % 5),
            "before": np.exp(first) * d0,
            "after": np.exp(second) * d1**0.8,
            "cr_before": 100 * d0 * np.exp(m0),
            "cr_after": 100 * d1 * np.exp(m1),
            "y": y,
            "ill": 1 * (y > 0),
            "time": rng.exponential(np.exp(-y)),
            "by_muscle": 2 * m0 - 2 * m1 + rng.normal(0, 0.5, nobs),
        }
    )


def model_of(data, formula=BASELINE, model=car.ols, **options):
    options = {"distorted": list(OWN), "confounder": OWN} | options
    return model(formula, data, **options)


def separately(data, given="arm", **options):
    """Adjust each variable by a calibration of its own."""
    for name, confounder in OWN.items():
        own = car.calibrate(data, name, confounder=confounder, given=given, **options)
        data = own.transform(data)
    return data


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BASELINE, {}),
        ("ill ~ {}", {"model": car.logit, "survey": car.Survey(psu="id")}),
        ("time ~ {}", {"model": car.phreg, "status": "time < 3"}),
        ("ill ~ {}", {"model": car.clogit, "groups": "id"}),
        ("y ~ {}", {"model": car.mixedlm, "groups": "id"}),
    ],
)
def test_the_estimates_are_those_of_separate_calibrations(formula, options):
    data, formula = trial(), formula.format("arm + np.log(after) + np.log(before)")
    people = {"repeated": "id"} if options.get("model") is car.mixedlm else {}
    adjusted = separately(data, **people)
    plain = model_of(adjusted, formula, distorted=[], confounder=None, **options)
    fit = model_of(data, formula, **options).fit()
    assert_allclose(fit.params, plain.fit().params, rtol=1e-6)
    assert_allclose(fit.adjusted_data()[list(OWN)], adjusted[list(OWN)], rtol=1e-8)
    assert set(fit.sensitivity().index.unique("route")) > {"own_level", "dilution"}


@pytest.mark.parametrize("undetected", [0, 0.3])
def test_the_errors_are_the_bootstraps(undetected):
    data = trial()
    lod = {name: data[name].quantile(undetected) for name in OWN if undetected}
    fit = model_of(data, lod=lod).fit()
    assert abs(fit.params["arm"] + 0.3) < 2.5 * fit.bse["arm"]
    assert_allclose(fit.bse, fit.bootstrap(150, 0).bse, rtol=0.2)


@given(st.integers(0, 99), st.sampled_from(["cr_after", ["cr_after", "batch"]]))
def test_a_shared_confounder_gives_exactly_the_plain_call(seed, confounder):
    data = trial(200, seed)
    fits = (
        model_of(data, confounder=each).fit()
        for each in (confounder, dict.fromkeys(OWN, confounder))
    )
    assert str(next(fits).summary()) == str(next(fits).summary())


def test_order_vectors_and_lists():
    data = trial()
    expected = model_of(data).fit()
    vectors = {name: data[OWN[name]].to_numpy() for name in reversed(OWN)}
    assert_same_fit(model_of(data, confounder=vectors).fit(), expected)
    assert_same_fit(model_of(data, distorted=["before", "after"]).fit(), expected)
    batched = OWN | {"after": ["cr_after", "batch"]}
    fit = model_of(data, confounder=batched).fit()
    assert "in cr_after, 5 levels of batch), before" in flat(fit.summary())
    assert_allclose(fit.adjusted_data()["before"], separately(data)["before"])
    assert_allclose(fit.predict(data, confounder=batched), fit.fittedvalues)
    assert len(fit.plot_distortions().axes) == 3
    assert "dilution" in fit.sensitivity().index


@pytest.mark.parametrize(
    ("confounder", "message"),
    [
        ({"after": "cr_after"}, "gives none for 'before'"),
        (OWN | {"before": []}, "gives none for 'before'"),
        (OWN | {"y": "cr_after"}, "key 'y', which is not in distorted="),
        (OWN | {"after": "before"}, "reads 'before', which is distorted"),
    ],
)
def test_a_wrong_dict_is_refused(confounder, message):
    with pytest.raises(ValueError, match=message):
        model_of(trial(), confounder=confounder)


@pytest.mark.parametrize("stripped", [False, True])
def test_prediction_and_curves_after_saving(stripped):
    data = trial()
    lod = {"before": data["before"].quantile(0.3)}
    fit = assert_quiet(model_of(data, lod=lod).fit)
    fitted = fit.fittedvalues
    if stripped:
        fit.remove_data()
    fit = pickle.loads(pickle.dumps(fit))
    assert_allclose(fit.predict(data, confounder=OWN), fitted)
    renamed = data.rename(columns={"cr_before": "other"})
    assert_allclose(fit.predict(renamed, confounder=OWN | {"before": "other"}), fitted)
    curves = fit.distortions()
    assert curves.loc["cr_after"].notna().all().tolist() == [True, False]
    found = fit.distortions(data)["after"]
    assert_allclose(data["after"] / found, separately(data)["after"])
    assert [p.get_xlabel()[:8] for p in fit.plot_distortions().axes] == [
        "cr_after",
        "cr_befor",
    ]


def test_the_usual_corrections_divide_each_by_its_own():
    data = trial()
    table = model_of(data).fit().compare_corrections()
    ratios = {n: data[n] / data[u] * data[u].mean() for n, u in OWN.items()}
    expected = smf.ols(BASELINE, data.assign(**ratios)).fit()
    assert_allclose(table.loc["ratio", "estimate"], expected.params)
    covariates = smf.ols(BASELINE + " + np.log(cr_after) + np.log(cr_before)", data)
    assert_allclose(table.loc["covariate", "estimate"], covariates.fit().params[:3])
    assert table.loc["calibrated", "confounder_left"].abs().max() < 0.02


def test_each_marker_has_its_own_route():
    formula = "by_muscle ~ np.log(after) + np.log(before)"
    with pytest.warns(car.SensitivityWarning):
        fit = model_of(trial(5000, muscle=0.3), formula).fit()
    statistics = fit.sensitivity()["statistic"].abs()
    assert (statistics["fitted"] > 8).all() and (statistics["own_level"] < 2.5).all()


def test_means_are_stated_at_the_responses_own_confounder():
    data = trial()
    fit = model_of(data).fit()
    factor = fit.distortions({"cr_after": [100], "cr_before": [50]})["after"].item()
    plain, stated = (fit.marginal_means("arm", at)["estimate"] for at in (None, 100))
    assert_allclose(stated, plain * factor)
    assert len(fit.plot_diagnostics().axes) == 6


def test_a_calibration_keeps_rows_that_lack_only_another_confounder():
    data = trial()
    data.loc[:99, "cr_after"] = np.nan
    options = {"given": "arm", "lod": {"after": 0.4, "before": 0.4}}
    both = car.calibrate(data, list(OWN), confounder=OWN, **options)
    assert both.nobs.tolist() == [500, 600]
    for name, confounder in OWN.items():
        alone = car.calibrate(data, name, confounder=confounder, given="arm", lod=0.4)
        detected = data[name] >= 0.4
        assert_allclose(*(c.transform(data)[name][detected] for c in (both, alone)))
        stated = both.describe(at=dict.fromkeys(OWN, 100)).loc[name, "geometric_mean"]
        expected = alone.describe(at=100).loc[name, "geometric_mean"]
        assert_allclose(stated, expected, rtol=0.02)
    with pytest.raises(ValueError, match="at needs a value of each confounder"):
        both.describe(at=100)


def test_a_screen_and_a_pool():
    data, formula = trial(), "y ~ np.log({x}) + arm"
    table = car.screen(car.ols, formula, data, exposures=list(OWN), confounder=OWN)
    for name, confounder in OWN.items():
        alone = car.ols(
            formula.format(x=name), data, distorted=name, confounder=confounder
        )
        assert_allclose(table.loc[name, "estimate"], alone.fit().params.iloc[1])
    swapped = dict(zip(OWN, reversed(OWN.values())))
    with pytest.raises(ValueError, match="confounder of each variable"):
        car.pool([model_of(data).fit(), model_of(data, confounder=swapped).fit()])


def diluted_afterwards(seed, nobs=600):
    """Nothing changes but the urine, which is a third more dilute the second time."""
    data = trial(nobs, seed)
    data["after"] *= np.exp(0.3 * data["arm"]) * (2 / 3) ** 0.8
    return data.assign(cr_after=data["cr_after"] * 2 / 3)


@pytest.mark.parametrize("change", ["after / before", "(before / after) ** -1"])
def test_a_shift_in_dilution_is_no_change(change):
    with pytest.warns(car.SensitivityWarning, match="differ on average"):
        fit = model_of(diluted_afterwards(0, 4000), f"np.log({change}) ~ 1").fit()
    # The two samples' powers differ by 0.2, and their common creatinine is near 82.
    assert fit.params.iloc[0] == pytest.approx(-0.2 * np.log(0.82), abs=0.03)
    assert "stated near" in flat(fit.summary())


def test_the_error_of_a_change_is_the_bootstrap_s():
    fit = model_of(diluted_afterwards(1), "np.log(after / before) ~ arm").fit()
    assert_allclose(fit.bootstrap(400, seed=0).bse, fit.bse, rtol=0.1)


def test_confounders_of_different_things_keep_their_means():
    data = trial().eval("cr_before = cr_before / 1000")
    fit = model_of(data, "np.log(after / before) ~ arm").fit()
    assert "stated near" not in flat(fit.summary())


def test_a_list_of_the_confounders_names_may_have_any_order():
    fit, new = model_of(data := trial()).fit(), data[:5]
    expected = fit.predict(new, confounder=new[["cr_after", "cr_before"]])
    for names in (["cr_after", "cr_before"], ["cr_before", "cr_after"]):
        assert_allclose(fit.predict(new, confounder=names), expected)


def test_the_usual_corrections_of_a_change_share_one_scale():
    data = diluted_afterwards(0, 4000)
    fit = model_of(data, "np.log(after / before) ~ arm").fit()
    found = fit.compare_corrections()["estimate"].xs("Intercept", level="term")
    by_hand = "np.log(after / cr_after / before * cr_before) ~ arm"
    assert found["ratio"] == pytest.approx(smf.ols(by_hand, data).fit().params.iloc[0])
    assert found["power"] == pytest.approx(found["calibrated"], abs=0.03)
    assert "differ on average" in flat(fit.summary())
    both = dict.fromkeys(OWN.values(), 100)
    assert fit.marginal_means("arm", at=100).equals(fit.marginal_means("arm", at=both))


def test_a_change_with_no_shift_in_its_markers_draws_no_warning():
    assert_quiet(model_of(trial(), "np.log(after / before) ~ 1").fit)
