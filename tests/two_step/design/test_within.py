"""The choice between a curve within people and one across them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import assert_quiet, flat

pytestmark = pytest.mark.filterwarnings("ignore::car_statsmodels.SensitivityWarning")
URINE = {"distorted": "x", "confounder": "u"}
WITHIN, ACROSS = car.Repeated("id", within=True), car.Repeated("id", within=False)
FORMULA = "y ~ np.log(x) + visit"


def panel(people=200, visits=3, steady=0.0, icc=0.6, muscle=0.3, seed=0):
    """A share `steady` of the dilution's variance is a person's, as is all muscle."""
    rng = np.random.default_rng(seed)
    person, visit = np.divmod(np.arange(people * visits), visits)

    def logs(share):
        return rng.normal(rng.normal(0, share**0.5, people)[person], (1 - share) ** 0.5)

    level, dilution = 0.8 * logs(icc), 0.55 * logs(steady)
    return pd.DataFrame(
        {
            "id": person,
            "visit": visit,
            "batch": (person % 3).astype(str),
            "x": np.exp(level + dilution),
            "u": np.exp(dilution + muscle * logs(1)),
            "y": 0.5 * level + logs(0.8),
            "size": np.exp(0.2 * logs(0.98)),
            "years": rng.exponential(size=len(person)),
        }
    )


def calibrated(data, repeated="id", **options):
    return car.calibrate(data, **URINE | options, repeated=repeated)


def power(fit, name="x"):
    """Return a curve's exponent in `u`, with any other confounder held."""
    ends = pd.DataFrame({"u": [0.6, 1.7], "batch": "0", "size": 1.0})
    return np.ptp(np.log(fit.distortions(ends)[name])) / np.ptp(np.log(ends["u"]))


@pytest.mark.parametrize(
    "call, formula, options",
    [
        (car.ols, FORMULA, {}),
        (car.ols, FORMULA, {"lod": 0.6, "weights": "id % 3 + 1"}),
        (car.logit, "I(y > 0) ~ x", {"survey": car.Survey(psu="id % 40")}),
        (car.phreg, "years ~ x", {"status": "y > 0"}),
        (car.clogit, "I(y > 0) ~ x", {"groups": "id % 50"}),
        (car.mixedlm, FORMULA, {"groups": "id"}),
    ],
)
@pytest.mark.parametrize("steady", [0, 0.97])
def test_every_model_chooses_by_the_confounder(call, formula, options, steady):
    data, stated = panel(steady=steady), ACROSS if steady else WITHIN
    named = None if call is car.mixedlm else "id"
    default, explicit = (
        call(formula, data, repeated=repeated, **URINE, **options).fit()
        for repeated in (named, stated)
    )
    assert_allclose(default.tidy(), explicit.tidy(), rtol=1e-9)
    words = "since 'u' varies little" if steady else "from differences within people"
    assert words in flat(default.summary())


@pytest.mark.parametrize(
    "rows, options",
    [
        ("visit == 0 or id < 50", {}),
        ("visit < 2 and id < 5", {}),
        ("visit < 2 and id < 12", {"spline_df": 5}),
        ("visit < 2 and id < 12", {"lod": 0.6}),
    ],
)
@pytest.mark.filterwarnings("ignore::car_statsmodels.CARWarning")
def test_too_few_repeats_keep_the_curve_across_people(rows, options):
    data = panel().query(rows)
    default = calibrated(data, **options)
    assert power(default) == power(calibrated(data, ACROSS, **options))
    assert "too few repeated samples" in flat(default.summary())


def test_a_large_substudy_is_enough_and_a_dozen_people_draw_no_warning():
    for data in panel(2000).query("visit == 0 or id < 300"), panel(12):
        default = assert_quiet(lambda data=data: calibrated(data))
        assert power(default) == power(calibrated(data, WITHIN))


def test_each_variable_has_its_own_choice():
    data = panel()
    data["once"] = data["x"].where(data["visit"] == 0)
    both = calibrated(data, distorted=["once", "x"])
    for name in ("once", "x"):
        assert power(both, name) == power(calibrated(data, distorted=name), name)
    text = flat(pickle.loads(pickle.dumps(both)).summary())
    assert "'once' is estimated across" in text and "'x' is estimated from" in text
    assert len(both.test_distortion().by_coefficient) == 2


@pytest.mark.parametrize("stable", ["batch", "size"])
@pytest.mark.parametrize("lod", [None, 0.5])
def test_a_stable_confounder_leaves_the_marker_within_people(stable, lod):
    data = panel(3000)
    data["x"] *= np.exp(0.4 * data["batch"].astype(int)) ** (stable == "batch")
    data["x"] *= data["size"] ** (2 * (stable == "size"))
    options = {"confounder": ["u", stable], "lod": lod}
    fit = assert_quiet(lambda: calibrated(data, **options))
    assert power(fit) == pytest.approx(1, abs=0.05)
    assert power(calibrated(data, ACROSS, **options)) < 0.85
    left = np.log(fit.transform(data)["x"]).corr(data[stable].astype(float))
    assert abs(left) < 0.03
    assert f"in part across people, since '{stable}'" in flat(fit.summary())


def with_means(data):
    return data.assign(mean=np.log(data["u"]).groupby(data["id"]).transform("mean"))


def test_beside_a_stable_batch_the_curve_is_mundlaks():
    data = with_means(panel())
    fit = calibrated(data, confounder=["u", "batch"], spline_df=1)
    plain = smf.ols("np.log(x) ~ np.log(u) + mean + batch", data).fit()
    assert power(fit) == pytest.approx(plain.params["np.log(u)"])


def test_a_variable_with_zeros_has_a_curve_within_people():
    data = with_means(panel(1500))
    data["x"] *= data["years"] > 0.2
    family = sm.families.Gamma(sm.families.links.Log())
    plain = smf.glm("I(x + 1e-12) ~ np.log(u) + mean", data, family=family).fit(
        tol=1e-4
    )
    found = power(calibrated(data, spline_df=1))
    assert found == pytest.approx(plain.params["np.log(u)"], rel=1e-4)
    assert power(calibrated(data, ACROSS)) < 0.85 < 0.93 < found < 1.07


@pytest.mark.parametrize("zeros", [False, True])
def test_the_errors_of_a_curve_by_means_are_the_bootstraps(zeros):
    data = panel(300).eval("x = x * 1.6 ** visit").eval("u = u * 1.6 ** visit")
    data["x"] *= data["years"] > 0.1 * zeros
    options = {"confounder": "u" if zeros else ["u", "batch"], "repeated": "id"}
    fit = car.ols("np.sqrt(x) ~ visit", data, **URINE | options).fit(2)
    assert_allclose(fit.bootstrap(200, 0).bse, fit.bse, rtol=0.2)


def test_a_subgroup_keeps_a_choice_that_its_own_rows_would_not_make():
    data = panel(300).query("visit == 0 or id < 150")
    default, within = (
        car.ols(FORMULA, data, repeated=r, **URINE).fit().subgroups("id < 140")
        for r in ("id", WITHIN)
    )
    pd.testing.assert_frame_equal(default, within)
    alone = car.ols(FORMULA, data.query("id >= 140"), repeated="id", **URINE).fit()
    assert "too few repeated samples" in flat(alone.summary())


def test_imputations_whose_choices_differ_are_pooled():
    fits = [
        car.ols(FORMULA, panel(steady=steady), repeated="id", **URINE).fit()
        for steady in (0, 0.97)
    ]
    assert_allclose(car.pool(fits).params, (fits[0].params + fits[1].params) / 2)


def test_a_stable_exposure_keeps_its_slope():
    def slope(seed, repeated):
        data = panel(40, 4, icc=0.95, muscle=0, seed=seed)
        data["y"] = 0.5 * np.log(data["x"] / data["u"]) + 2 * np.sin(data["id"] ** 2)
        data["y"] += 0.01 * data["years"]
        model = car.mixedlm(FORMULA, data, groups="id", repeated=repeated, **URINE)
        return model.fit().params["np.log(x)"]

    default, across = (np.mean([slope(s, r) for s in range(8)]) for r in (None, ACROSS))
    assert across < 0.45 and default == pytest.approx(0.5, rel=0.01)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.5, 0.85), st.integers(0, 99), st.floats(0.2, 3))
def test_no_order_or_power_of_the_confounder_changes_a_close_choice(steady, seed, to):
    data = panel(30, 2, steady, seed=seed)
    other = data.assign(u=7 * data["u"] ** to).sample(frac=1, random_state=seed)
    chosen = ["varies little" in flat(calibrated(d).summary()) for d in (data, other)]
    assert chosen[0] == chosen[1]


def test_undetected_values_of_a_stable_exposure_follow_the_curve_within_people():
    data = panel(1500, 4, icc=0.95)
    whole, cut = (
        car.mixedlm(FORMULA, data, groups="id", lod=lod, **URINE).exog[:, 1]
        for lod in (None, 0.6)
    )
    gaps, marker = (
        x - x.groupby(data["id"]).transform("mean")
        for x in (pd.Series(cut - whole), np.log(data["u"]))
    )
    assert abs(np.polyfit(marker, gaps, 1)[0]) < 0.01
