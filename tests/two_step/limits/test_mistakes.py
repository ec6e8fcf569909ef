"""Limits, flags and codes that are not what the data say, and the advice on them."""

import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import car_statsmodels as car
from car_statsmodels.two_step.curves._error_model import ErrorModel
from car_statsmodels.two_step.limits._shortfall import shortfall
from car_statsmodels.two_step.limits._undetected import Undetected

from ...helpers import assert_quiet, assert_same_fit, cox_of, flat, two_step

LOD, LOQ = 0.46, 0.83
FLAG = car.LimitFlag("flag")


@pytest.fixture
def people(people):
    """The survey with an effect so strong that no route of `sensitivity` loses it."""
    return people.assign(y=people["y"] + 10 * np.log(people["true_exposure"]))


def fitted(data, x=None, **options):
    data = data if x is None else data.assign(x=x)
    return two_step(data, **options).fit()


def said(call, kind=car.DetectionLimitWarning):
    """The one warning that a call gives."""
    with pytest.warns(kind) as raised:
        call()
    (warning,) = raised
    return str(warning.message)


def refusal(call):
    with pytest.raises(ValueError) as raised:
        call()
    return str(raised.value)


def code_in(message, pattern):
    return eval(re.search(pattern, message)[1], {"car": car})


def normal_scores(ranks):
    """A standard normal sample with no chance in it, in the order of `ranks`."""
    return pd.Series(stats.norm.ppf((ranks - 0.5) / len(ranks)), ranks.index)


def two_limits(x, lower, higher):
    return x.astype(object).mask(x < LOQ, higher).mask(x < LOD, lower)


@pytest.mark.parametrize(
    ("lower", "higher", "lod"),
    [
        ("<LOD", "<LOQ", LOD),
        ("ND", "trace", "limit"),
        (0.0, "BLQ", LOD),
        ("BLQ", "BLQ", LOD),
        ("<0.46", "<0.83", None),
        ("0.46 U", "<0.83", LOD),
        ("ND", "<0.83", "limit"),
    ],
)
def test_text_with_two_limits_is_censored_at_the_higher(people, lower, higher, lod):
    x = people["x"]
    data = people.assign(x=two_limits(x, lower, higher), limit=LOD)
    fit = assert_quiet(lambda: fitted(data, lod=lod))
    limit = LOQ if higher == "<0.83" else x[x >= LOQ].min()
    assert_same_fit(fit, fitted(people, lod=limit), 1e-7)
    assert "the higher limit" in flat(fit.summary())
    # One new row cannot show the gap, so the fit must remember it.
    row, loaded = data[x < LOD][:1], pickle.loads(pickle.dumps(fit))
    expected = fit.adjusted_data()["x"][row.index]
    for given in (None, lod):
        assert_allclose(loaded.calibration.transform(row, lod=given)["x"], expected)


@pytest.mark.parametrize("names", [["two"], ["two", "x"]])
def test_a_screen_notes_the_higher_limit_and_does_not_warn(people, names):
    data = people.assign(two=two_limits(people["x"], "<0.46", "<0.83"))
    options = {"confounder": "u", "lod": LOD, "progress": False}
    table = assert_quiet(
        lambda: car.screen(
            car.ols, "y ~ np.log({x}) + age + male", data, exposures=names, **options
        )
    )
    assert "censored: under 0.83, the higher limit" in table["note"].iloc[0]
    assert (table["note"].iloc[1:] == "").all()


def test_true_limits_in_text_are_left_alone(people):
    x, limit = people["x"], np.where(people["psu"] == 1, LOD, LOQ)
    for text, lod, same in [
        (x.astype(object).mask(x < limit, [f"<{v}" for v in limit]), None, limit),
        (two_limits(x, "<LOD", "<LOQ"), LOQ, LOQ),
    ]:
        fit = assert_quiet(lambda t=text, lod=lod: fitted(people, t, lod=lod))
        assert_same_fit(fit, fitted(people, lod=same), 1e-7)


@pytest.mark.parametrize("varies", [0, 0.3])
def test_a_limit_that_is_too_low_is_raised(varies):
    data = car.datasets.simulate_biomonitoring(3000, 0)
    data = data.rename(columns={"exposure": "x", "creatinine": "u"})
    rng = np.random.default_rng(1)
    data["y"] = np.log(data["true_exposure"]) + rng.normal(0, 0.2, 3000)
    true = rng.lognormal(np.log(0.45), varies, 3000)
    zeros = data["x"].mask(data["x"] < true, 0)
    fit = assert_quiet(lambda: fitted(data, zeros, lod=0.2))
    assert fit.params["np.log(x)"] == pytest.approx(1, abs=0.07)
    assert "raised to" in flat(fit.summary())
    limit = fit.model._schema.calibration.limits["x"].raised
    assert_same_fit(fit, fitted(data, zeros, lod=limit), 1e-6)
    rows = data.assign(x=zeros, other=zeros)
    assert_allclose(fit.predict(rows, confounder="u"), fit.fittedvalues)
    table = car.screen(
        car.ols,
        "y ~ np.log({x}) + age + male",
        rows,
        exposures=["x", "other"],
        confounder="u",
        lod=0.2,
    )
    assert_allclose(table["estimate"], fit.params["np.log(x)"])
    assert table["note"].str.contains("raised to").all()


@pytest.mark.parametrize("lod", [0.5, 0.65])
def test_a_limit_that_is_too_low_is_seen_in_a_small_study(lod):
    """The true limit is 1, which about half of the 60 values are under."""
    ranks = pd.Series(np.arange(1, 61))
    u = np.exp(0.5 * normal_scores(ranks * 37 % 61))
    x = u * np.exp(0.6 * normal_scores(ranks))
    data = pd.DataFrame({"x": x.mask(x < 1, 0), "u": u})
    assert_quiet(lambda: car.calibrate(data, "x", confounder="u", lod=1))
    raised = car.calibrate(data, "x", confounder="u", lod=lod)
    assert "raised to 1" in flat(raised.summary())


def test_the_check_ignores_units_order_and_logs(people):
    zeros = people["x"].mask(people["x"] < LOQ, 0)
    other = people.assign(x=1000 * zeros)[::-1]
    logs = {"formula": "y ~ x + age + male", "distortion": "additive"}
    limits = [
        call().model._schema.calibration.limits["x"].raised
        for call in (
            lambda: fitted(people, zeros, lod=LOD),
            lambda: fitted(other, lod=1000 * LOD),
            lambda: fitted(
                people, np.log(zeros + 1e-9 * (zeros == 0)), lod=-0.8, **logs
            ),
        )
    ]
    assert_allclose([limits[1] / 1000, np.exp(limits[2])], limits[0], rtol=2e-3)


def test_a_column_of_limits_is_raised_only_where_it_is_low(people):
    people["limit"] = np.where(people.index % 10, 0.3, 1.5)
    zeros = people["x"].mask(people["x"] < people["limit"].clip(lower=LOQ), 0)
    fit = assert_quiet(lambda: fitted(people, zeros, lod="limit"))
    right = fitted(people, lod=people["limit"].clip(lower=LOQ))
    assert_allclose(fit.params, right.params, rtol=0.03)


def test_the_shortfall_of_a_standard_normal():
    errors, ones = stats.norm.ppf((np.arange(2000) + 0.5) / 2000), np.ones(2000)
    model, censored = ErrorModel(np.zeros(1), 1.0, spread=1.0), errors < 0
    for limit, size in [(0.0, 0.0), (-1.0, 0.5 * (1 + 1**2))]:
        target = np.where(censored, limit, errors)
        found = shortfall(model, target, censored, 0 * ones, target, ones)
        assert found.size == pytest.approx(size, abs=0.1)


@pytest.mark.parametrize(
    ("mistake", "lod"),
    [
        (lambda x: x.mask(x.index % 10 == 0, -99), 0.3),
        (lambda x: x.clip(upper=2.5), None),
        (lambda x: x.mask(x < 0.3), 0.4),
    ],
)
def test_every_route_gives_the_same_warning(people, mistake, lod):
    data = people.assign(x=mistake(people["x"]))
    with pytest.warns(car.CARWarning) as raised:
        fit = fitted(data, lod=lod)
    message, options = str(raised[0].message), {"confounder": "u", "lod": {"x": lod}}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        calibration = car.calibrate(data, "x", given="age + male", **options)
        formula = "y ~ np.log({x}) + age + male"
        for exposures in (["x"], ["x", "z"]):
            table = car.screen(car.ols, formula, data, exposures=exposures, **options)
            assert table["note"].iloc[0] == message
        raised.clear()
        fit.subgroups("male")
        assert any(message[:60] in str(warning.message) for warning in raised)
    for report in (calibration, pickle.loads(pickle.dumps(fit))):
        assert message in flat(report.summary())


def long_tail():
    model = ErrorModel(np.zeros(1), 0.05, -0.8, 0.25, spread=0.6)
    rows, limits = np.arange(5), np.array([-3, -1, -0.2, 0, 0.3])
    return Undetected(rows, limits, np.zeros(5), model, rows / 9, 1 - rows / 9, rows)


def test_the_tail_is_bounded_unless_the_fit_is_older():
    undetected = long_tail()
    assert (undetected.limits - undetected.points()).max() < 6
    assert (undetected.points() <= undetected.limits).all()
    older = replace(undetected, model=replace(undetected.model, spread=np.inf))
    assert older.points().min() < -100


def test_the_derivatives_of_bounded_points():
    at, h = long_tail(), 1e-6
    model = at.model
    moved = [
        replace(at, means=at.means + h),
        replace(at, model=replace(model, sigma=model.sigma * np.exp(h))),
        replace(at, model=replace(model, nu=model.nu + h)),
        replace(at, model=replace(model, delta=model.delta * np.exp(h))),
    ]
    numerical = [(other.points() - at.points()) / h for other in moved]
    assert_allclose(at.derivatives(), numerical, rtol=1e-3, atol=1e-4)


def test_people_with_no_exposure_do_not_stretch_the_axis(people):
    zeros = people["x"].mask(people.index % 5 < 2, 0)
    with pytest.warns(car.DetectionLimitWarning):
        fit = fitted(people, zeros, lod=0.1)
    assert fit.dose_response("x").index.min() > 1e-5


@pytest.mark.parametrize("lod", [0.3, None])
@pytest.mark.parametrize(("code", "unit"), [(-99, 1), (-9, 1000), (-0.099, 0.001)])
def test_a_code_for_not_measured(people, code, unit, lod):
    x, lost = people["x"] * unit, people.index % 10 == 0
    options = {"formula": "y ~ x + age", "lod": lod and lod * unit}
    data = people.assign(x=x.mask(lost, code))
    message = said(lambda: fitted(data, **options), car.DataWarning)
    exec(re.search(r"write (.*?nan\))", message)[1], {"data": data, "np": np})
    assert_same_fit(
        fitted(data, **options), fitted(people.assign(x=x)[~lost], **options)
    )


def test_a_code_in_new_rows(people):
    calibration = car.calibrate(people, "x", confounder="u", lod=0.3)
    coded = people.assign(x=people["x"].mask(people.index % 10 == 0, -99))
    assert "-99 in 60" in said(lambda: calibration.transform(coded), car.DataWarning)


def test_negative_readings_and_codes_that_do_mean_undetected(people):
    x = people["x"]
    under = x[x < LOD]
    readings = 0.12 * normal_scores(under.rank())
    for held in (readings, readings.round(1), -LOD, -88):
        fit = assert_quiet(
            lambda held=held: fitted(people, x.mask(x < LOD, held), lod=LOD)
        )
        assert_same_fit(fit, fitted(people, lod=LOD))


@pytest.mark.parametrize("limit", [None, LOD])
def test_a_flag_on_high_values_is_refused(people, limit):
    x, lod = people["x"], car.LimitFlag("flag", limit=limit)
    data = people.assign(x=x.mask(x < LOD, LOD / 2**0.5), flag=(x < LOD) | (x > 2.5))
    for values in (data["x"], data["x"].clip(upper=2.5)):
        assert "over the assay's range" in refusal(
            lambda v=values: fitted(data, v, lod=lod)
        )
    data["flag"] = 1 * (x >= LOD)
    mended = code_in(refusal(lambda: fitted(data, lod=lod)), r"write (car.*\))")
    assert_same_fit(fitted(data, lod=mended), fitted(people, lod=LOD), 1e-7)


@pytest.mark.parametrize("filled", [2**-0.5, 1])
def test_a_flag_on_machine_readings_needs_its_limit(people, filled):
    people["flag"] = people["x"] < LOQ
    lod = car.LimitFlag("flag", filled)
    assert "Add limit=" in refusal(lambda: fitted(people, lod=lod))
    for x in (people["x"], people["x"].mask(people["flag"], 999)):
        fit = fitted(people, x, lod=car.LimitFlag("flag", limit=LOQ))
        assert_same_fit(fit, fitted(people, lod=LOQ))


@pytest.mark.parametrize("spread", [0.02, 0.07, 0.15, 0.5])
def test_each_samples_own_limit_is_no_reading(people, spread):
    x, limit = people["x"], np.random.default_rng(0).lognormal(-0.7, spread, 600)
    data = people.assign(x=x.mask(x < limit, limit / 2**0.5), flag=x < limit)
    fit = assert_quiet(lambda: fitted(data, lod=FLAG))
    assert_same_fit(fit, fitted(people, lod=limit), 1e-7)


def test_ties_at_the_top(people):
    x, options = people["x"], {"formula": "np.log(x) ~ age"}
    capped = x.clip(upper=2.5)
    for values, more in [
        (capped, options),
        (capped.round(1), {"lod": 0.25}),
        (capped.map("{:.3f} ug/L".format), {}),
        (np.log(capped), {"formula": "x ~ age", "distortion": "additive"}),
    ]:
        assert "tied at the top" in said(
            lambda v=values, o=more: fitted(people, v, **o)
        )
    assert_quiet(lambda: fitted(people, x.round(1) + 1, **options))


@pytest.mark.parametrize(
    ("under", "over", "choice"),
    [
        (2, 1, 1),
        (1, 2, 0),
        ("<", None, 0),
        ("U", "J", 0),
        ("Y", "N", 1),
        (1, np.nan, 0),
    ],
)
@pytest.mark.parametrize("name", ["status", "lab remark"])
def test_the_advice_on_a_flags_codes_runs(people, under, over, choice, name):
    below = people["x"] < LOD
    data = people.assign(x=people["x"].mask(below, LOD / 2**0.5))
    data[name] = [under if is_below else over for is_below in below]
    message = refusal(lambda: fitted(data, lod=car.LimitFlag(name)))
    choices = re.findall(r"car\.LimitFlag\((?:'.*?'|\".*?\")\)(?= or|\.)", message)
    fit = fitted(data, lod=eval(choices[choice]))
    assert_same_fit(fit, fitted(people, lod=LOD), 1e-7)
    for wrong in choices[:choice] + choices[choice + 1 :]:
        assert 'means "detected"' in refusal(lambda w=wrong: fitted(data, lod=eval(w)))


def test_a_flag_with_its_own_limits_as_files_have_them(people):
    x, limit = people["x"], np.where(people["psu"] == 1, LOD, LOQ)
    data = people.assign(x=x.mask(x < limit), flag=x < limit, limit=limit)
    first = np.flatnonzero(data["flag"] & (limit == LOQ))[:3]
    data.loc[first[:2], "limit"] = np.nan, 0.0
    data.loc[first[2], ["x", "flag"]] = 0.0, False
    message = refusal(lambda: fitted(data, lod=car.LimitFlag("flag", limit="limit")))
    lod = car.LimitFlag("flag", limit=code_in(message, "choice: ('.*')"))
    with pytest.warns(car.DetectionLimitWarning, match="in 1 row with no flag"):
        assert_same_fit(fitted(data, lod=lod), fitted(people, lod=limit))
    data.loc[first[2], "x"] = -99
    assert "not measured" in refusal(lambda: fitted(data, lod=lod))


def test_the_advice_on_blanks_runs(people):
    x, right = people["x"], fitted(people, lod=LOD)
    data = people.assign(x=x.mask(x < LOD))
    assert_same_fit(fitted(data, lod=car.LimitFlag("x.isna()", limit=LOD)), right)
    lod = eval(said(lambda: fitted(data)).split("lod=")[-1][:-1], globals(), locals())
    assert_same_fit(fitted(data, lod=lod), right, 0.01)
    exec(said(lambda: fitted(data, lod=LOD)).split("write ")[-1][:-1], {"data": data})
    assert_same_fit(fitted(data, lod=LOD), right)


def test_minus_one_beside_zeros_is_a_code(people):
    x = people["x"].mask(people["x"] < 0.3, 0).mask(people.index % 10 == 0, -1)
    with pytest.warns(car.DataWarning, match="is -1 in 60 rows"):
        fitted(people, x, lod=0.3)


def test_no_advice_drops_undetected_values(people):
    x = people["x"]
    for held in (0.0, -0.01, "ND"):
        data = people.assign(x=x.astype(object).mask(x < LOD, held))
        for call in (
            lambda data=data: two_step(data, distorted=[]),
            lambda data=data: car.from_formula("y ~ np.log(x)", data, confounder="u"),
        ):
            assert "Do not drop undetected values" in refusal(call)
    lod = code_in(refusal(lambda: fitted(data)), r"lod=(\{.*\})")
    assert_same_fit(fitted(data, lod=lod), fitted(people, lod=LOD), 0.01)


def test_the_advice_on_events_guesses_no_code(people):
    people["vital status"] = people["died"] + 1
    message = refusal(lambda: cox_of(people, status="vital status"))
    choices = re.findall(r'status=(".*?")', message)
    assert_same_fit(cox_of(people, status=eval(choices[1])).fit(), cox_of(people).fit())
    people["died"] = people["died"].mask(people.index < 9, 9)
    assert "== 9" not in refusal(lambda: cox_of(people))
    people["ill"] = 2 - people["disease"]
    message = refusal(lambda: two_step(people, "ill ~ x", car.logit))
    assert "I(ill == 1) or I(ill == 2)" in message


def test_real_analytes_with_their_own_flags_are_quiet(shared):
    alarms = 0
    for path in shared.glob("pooled_*.csv.gz"):
        data = pd.read_csv(path).query("age >= 20")[::3]
        for name in (name for name in data if f"{name}_below" in data):
            flag = data[f"{name}_below"] == 1
            if flag[data[name].notna()].mean() < 0.85:
                with warnings.catch_warnings(record=True) as raised:
                    warnings.simplefilter("always")
                    lod = car.LimitFlag(flag)
                    car.calibrate(data, name, confounder="creatinine", lod=lod)
                texts = " ".join(str(warning.message) for warning in raised)
                alarms += bool(
                    re.search("run down|cut short|the top|apart from", texts)
                )
    assert alarms <= 3
