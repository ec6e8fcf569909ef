"""The routes of a mixed model, and of a response whose curve is one within people."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import car_statsmodels as car
from car_statsmodels.two_step.fit._sensitivity import Sensitivity
from car_statsmodels.two_step.variants._levels import residuals_by_level

from ..studies import with_warnings

pytestmark = pytest.mark.filterwarnings("ignore::car_statsmodels.SensitivityWarning")
URINE = {"distorted": "x", "confounder": "u"}


def panel(people, visits=4, daily=0.1, shift=0.0, seed=0):
    """The analyte follows nothing. The marker has a level of its own, `muscle`."""
    rng = np.random.default_rng(seed)
    person, visit = np.divmod(np.arange(people * visits), visits)
    level, muscle, own = rng.normal(0, [[0.6], [0.3], [1]], (3, people))[:, person]
    muscle = rng.normal(muscle, daily)
    dilution = rng.normal(shift * visit, 0.55)
    return pd.DataFrame(
        {
            "id": person,
            "visit": visit,
            "x": np.exp(rng.normal(level, 0.5) + dilution),
            "u": np.exp(dilution + muscle),
            "own_level": rng.normal(own + 2 * muscle, 0.5),
            "dilution": rng.normal(own + dilution, 0.5),
            "muscle": muscle,
        }
    )


def mixed(formula, data, within=True, **options):
    repeated = car.Repeated("id", within=within)
    return car.mixedlm(
        formula, data, groups="id", repeated=repeated, **URINE | options
    ).fit()


@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("route", ["own_level", "dilution"])
@pytest.mark.parametrize("design", ["even", "uneven", "slope", "limit"])
def test_a_route_removes_its_own_false_finding(route, design, within):
    data = panel(2500, daily=0.2)
    data = data.sample(frac=0.6, random_state=0) if design == "uneven" else data
    options = {
        "slope": {"re_formula": "~visit"},
        "limit": {"lod": data["x"].quantile(0.2)},
    }.get(design, {})
    fit = mixed(f"{route} ~ np.log(x) + visit", data, within, **options)
    statistics = fit.sensitivity()["statistic"].droplevel("term")
    assert abs(statistics["fitted"]) > 4 and abs(statistics[route]) < 3


def test_own_level_is_the_mixed_model_with_both_residuals():
    data = panel(150)
    fit = mixed("own_level ~ np.log(x)", data)
    data["adjusted"] = np.log(fit.adjusted_data()["x"])
    logs = pd.DataFrame({"w": np.log(data["x"])}).eval("curve = w - @data.adjusted")
    means = logs.groupby(data["id"]).transform("mean")
    for name, part in {"between": means, "inside": logs - means}.items():
        line = np.polyfit(part["w"], part["curve"], 1)
        data[name] = part["curve"] - np.polyval(line, part["w"])
    plain = mixed(
        "own_level ~ adjusted + between + inside", data, distorted=[], confounder=None
    )
    found = fit.sensitivity().loc["own_level", "estimate"]
    assert_allclose(found, plain.params["adjusted"], rtol=1e-6)


@pytest.mark.parametrize("constant", [["u"], ["x", "u"]])
def test_a_marker_that_is_measured_once_has_only_the_residual_between(constant):
    data = panel(200)
    data[constant] = data.groupby("id")[constant].transform("first")
    table = mixed("own_level ~ np.log(x) + visit", data, within=False).sensitivity()
    assert np.isfinite(table[["conf_low", "conf_high"]]).all(axis=None)


def test_few_centres_leave_no_room_for_the_residual_between():
    data = panel(5, 60).eval("arm = id % 2").eval("size = id ** 2")
    table = mixed("own_level ~ np.log(x) + arm + size", data).sensitivity()
    assert abs(table.loc["own_level", "statistic"].item()) < 3


@pytest.mark.parametrize("call", [car.ols, car.mixedlm])
def test_daily_noise_in_the_marker_is_warned_of_within_people(call):
    data = panel(600, 2, daily=0.25, shift=0.7)
    options = {"groups": "id"} if call is car.mixedlm else {}
    model = call(
        "np.log(x) ~ visit",
        data,
        repeated=car.Repeated("id", within=True),
        **URINE | options,
    )
    fit, raised = with_warnings(model.fit)
    assert {kind for kind, _ in raised} == {car.SensitivityWarning}
    low = fit.sensitivity()["conf_low"].droplevel("term")
    assert low["dilution"] < 0 < low["fitted"]


def test_a_change_in_the_markers_own_level_is_given_back():
    data = panel(600, 2).eval("u = u * 1.3 ** visit")
    table = mixed("np.log(x) ~ visit", data).sensitivity().droplevel("term")
    uncorrected = np.log(data["x"]).groupby(data["visit"]).mean().diff()[1]
    assert table.loc["fitted", "conf_high"] < 0
    assert table.loc["own_level", "estimate"] == pytest.approx(uncorrected)


def test_a_mean_of_undetected_values_has_their_variance_over_its_size():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(30), 4)
    x = rng.normal(size=120)
    columns, variances = np.array([x + rng.normal(size=120), x]), np.zeros((2, 120))
    variances[1] = 0.8
    steps = residuals_by_level(columns, variances, np.ones(120), [groups])
    means = columns.reshape(2, 30, 4).mean(axis=2)
    for step, parts, hidden in (
        (steps["level 1"], columns - means[:, groups], 0.8 - 0.2),
        (steps["level 2"], means, 0.2),
    ):
        cov = np.cov(parts, bias=True)
        assert step.slopes == pytest.approx([cov[0, 1] / (cov[1, 1] + hidden)])


def test_the_two_levels_tests_are_joined_by_bonferroni_s_rule():
    data = car.datasets.simulate_biomonitoring(100, 1, samples=3)
    data["pressure"] += np.random.default_rng(0).normal(np.log(data["creatinine"]), 5)
    urine = {"distorted": "exposure", "confounder": "creatinine"}
    fit = car.mixedlm("pressure ~ np.log(exposure)", data, groups="id", **urine).fit()
    refit = Sensitivity(fit.model._prepared, fit._analysis.refit_covariance).refit(
        "confounder"
    )
    added = refit.estimates
    statistics = (added.params / added.cov.diagonal() ** 0.5)[2:]
    pvalues = 2 * stats.t.sf(abs(statistics), added.df_of(np.eye(4)[2:], refit.df))
    assert fit.sensitivity()["p_confounder"].iloc[0] == pytest.approx(2 * min(pvalues))
