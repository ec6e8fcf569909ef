"""Ordinary slips in the rows give a warning, and good data give none."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.families import Poisson

import car_statsmodels as car
from car_statsmodels.inputs._slips import count_copies, standing_apart

from ..helpers import assert_quiet, assert_same_fit, cox_of, flat, model_of, two_step

APART = "far from its other values"


def changed(data, name, rows, value):
    return data.assign(**{name: data[name].mask(data.index < rows, value)})


def message_of(call, pattern, kind=car.DataWarning):
    with pytest.warns(kind, match=pattern) as raised:
        call()
    return next(str(w.message) for w in raised if re.search(pattern, str(w.message)))


@pytest.mark.parametrize(
    "options", [{}, {"lod": 0.4}, {"weights": "w"}, {"repeated": "clinic"}]
)
@pytest.mark.parametrize(
    ("name", "rows", "value"), [("age", 3, 999), ("y", 6, 999), ("x", 20, 1e6)]
)
def test_both_estimates_are_quoted(people, name, rows, value, options):
    slipped = changed(people, name, rows, value)
    message = message_of(two_step(slipped, **options).fit, APART)
    assert f"{name!r} is {value:.4g} in {rows} rows" in message
    term, *quoted = re.search(
        r"of '(.*)' is (\S+) with them and (\S+)", message
    ).groups()
    fits = (two_step(x, **options).fit() for x in (slipped, slipped[rows:]))
    assert_allclose(np.array(quoted, float), [f.params[term] for f in fits], rtol=6e-3)


def test_other_values_that_stand_apart(people):
    thousandfold = changed(people, "x", 30, 1000 * people["x"])
    highest = people.sort_values("x", ascending=False, ignore_index=True)
    for model in (
        two_step(changed(people, "x", 12, 1e-20), lod=False),
        two_step(thousandfold, "disease ~ np.log(x) + age", car.logit),
        two_step(changed(highest, "u", 1, 0), "y ~ x + age"),
        two_step(changed(highest, "y", 10, 0)),
        two_step(changed(people, "male", 5, 99)),
        cox_of(changed(people, "age", 6, 999)),
    ):
        assert message_of(model.fit, APART)


def test_a_covariate_of_another_model_and_of_a_screen_is_checked(people):
    slipped = changed(people.assign(years_old=people["age"]), "years_old", 3, 999)
    fit = assert_quiet(two_step(slipped).fit)
    assert message_of(lambda: fit.compare_models({"m": "years_old"}), APART)
    table = car.screen(
        car.ols,
        "y ~ np.log({x}) + age",
        changed(people, "x", 10, 1e-20 * people["x"]),
        exposures=["x", "z"],
        confounder="u",
    )
    assert table["note"].str.contains(APART).tolist() == [True, False]


@pytest.mark.parametrize("code", [-99, 999])
@pytest.mark.parametrize("rows", [1, 12])
def test_a_code_among_the_most_exposed(people, code, rows):
    data = people.assign(y=(people["y"] - 125) / 15, ratio=people["x"] / people["u"])
    data = data.sort_values("ratio", ascending=False, ignore_index=True)
    message = message_of(two_step(changed(data, "y", rows, code)).fit, APART)
    assert message.startswith(f"'y' is {code} in {rows} row")


def test_two_outliers_do_not_hide_each_other(people):
    data = people.sort_values("true_exposure", ascending=False, ignore_index=True)
    # They pull opposite ways.
    opposed = data["y"].mask(data.index == 0, 2125).mask(data.index == 1, -2000.5)
    assert message_of(two_step(data.assign(y=opposed)).fit, APART)
    # The lesser bridges the gap to the greater.
    values = stats.norm.ppf(np.linspace(0.001, 0.999, 600))
    assert standing_apart(np.r_[5.2, 7.4, values]).nonzero()[0].tolist() == [0, 1]


def test_outliers_in_two_columns_are_left_out_together(people):
    data = people.assign(t=np.cos(people.index), s=np.sin(people.index))
    data.loc[0, ["y", "t"]] = data["y"].mean(), 500
    data.loc[1, ["y", "s"]] = data["y"].mean(), 500
    data["y"] += 20 * (data["t"] + data["s"]) * (data.index > 1)
    message = message_of(two_step(data, "y ~ np.log(x) + I(t + s)").fit, APART)
    assert "'t' is 500 in 1 row and 's' is 500 in 1 row" in message


def test_a_value_apart_that_moves_nothing_is_quiet(people):
    assert_quiet(
        two_step(changed(people, "x", 1, 1e4), "y ~ quantiles(x, 4) + age").fit
    )


@pytest.mark.parametrize("method", ["binned", "spline"])
def test_the_papers_model_has_the_same_checks(data, method):
    for slipped, pattern in (
        (changed(data, "X1", 4, 999), "'X1' is 999 in 4 rows"),
        (changed(data, "U", 2, -9), "'U' is negative only in 2 rows"),
        (pd.concat([data] * 2), "About 50% of the rows"),
    ):
        assert message_of(lambda x=slipped: model_of(x).fit(method), pattern)


@given(st.integers(0, 1000), st.sampled_from([60, 500, 20_000]), st.floats(1e-6, 1e6))
def test_standing_apart_finds_the_planted_rows_in_any_unit(seed, size, unit):
    values = np.random.default_rng(seed).gamma(5, size=size)
    values[:3] = 1e4
    assert np.flatnonzero(standing_apart(unit * values))[:3].tolist() == [0, 1, 2]
    assert not standing_apart(values)[3:][values[3:] > 2].any()


def test_negative_codes_in_a_covariate(people):
    for name in ("age", "male"):
        fit = two_step(changed(people, name, 2, -9)).fit
        assert message_of(fit, f"'{name}' is negative only in 2 rows")
    days = 7 * (people.index % 6 - 1)
    for steps in (days, people["age"] - 22, people.index % 3 - 1):
        assert_quiet(two_step(people.assign(t=steps), "y ~ np.log(x) + t").fit)


def test_rows_that_a_merge_copied(people):
    tripled = pd.concat([people] * 3).rename_axis("id").reset_index()
    visits = tripled.assign(y=tripled["y"] + np.arange(1800) % 7)
    coarse = tripled.assign(x=np.ceil(tripled["x"]), u=np.ceil(tripled["u"] / 50))
    for model in (
        two_step(tripled),
        two_step(tripled, distorted=[]),
        two_step(visits),
        two_step(coarse),
        two_step(tripled, "disease ~ x + age", car.logit),
    ):
        assert message_of(model.fit, "About 67% of the rows.*repeated=")
    assert_quiet(two_step(visits, repeated="id").fit)
    assert_quiet(lambda: two_step(visits).fit(None, "cluster", {"groups": "id"}))


@given(st.integers(0, 1000), st.sampled_from([100, 3000, 30_000]), st.integers(0, 2))
def test_coarse_columns_that_tie_by_chance_are_no_copies(seed, size, digits):
    u, x = np.random.default_rng(seed).lognormal(0, 0.7, (2, size))
    assert not count_copies([[(x * u).round(digits)], [u.round(digits)]])
    copies = count_copies([[np.tile(x * u, 2)], [np.tile(u, 2)]])
    assert copies == pytest.approx(size, rel=0.01)


def test_blanks_that_cost_only_the_survivors(people):
    timed = people.assign(years=people["years"].where(people["died"] == 1))
    events = people["died"].sum()
    rate = {"family": Poisson(), "exposure": "years"}
    mostly = timed.fillna({"years": people["years"][::4]})
    for model in (cox_of(timed), two_step(mostly, "died ~ x", car.glm, **rate)):
        assert message_of(model.fit, f"leave {events} of the {events} rows with an")
    assert_quiet(cox_of(changed(people, "years", 300, np.nan)).fit)
    nested = people.assign(x=people["x"].where(people["disease"] | (people.index < 99)))
    assert_quiet(two_step(nested, "disease ~ np.log(x) + age", car.logit).fit)


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_alive"])
def test_a_status_whose_name_says_the_opposite(people, name):
    data = people.assign(**{name: 1 - people["died"]})
    message = message_of(cox_of(data, status=name).fit, "Does 1 in")
    mended = assert_quiet(cox_of(data, status=re.findall("'(.*?)'", message)[-1]).fit)
    assert_same_fit(mended, cox_of(people).fit())


def test_batches_that_are_numbered(people):
    shifts = np.random.default_rng(0).lognormal(0, 1, 60)
    data = pd.concat([people] * 5, ignore_index=True).assign(batch=np.arange(3000) % 60)
    data["x"] *= shifts[data["batch"]]
    fit = two_step(data, confounder=["u", "batch"]).fit
    assert message_of(fit, r"name it as 'C\(batch\)'", car.CalibrationWarning)


@pytest.mark.parametrize("units", [2, 5, 9])
def test_few_clusters_or_psus(people, data, units):
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(600) % units}}
    survey = car.Survey(psu=np.arange(600) % units)
    for call in (
        lambda: two_step(people).fit(**groups),
        lambda: model_of(data).fit(**groups),
        two_step(people, survey=survey).fit,
        model_of(data, survey=survey).fit,
    ):
        assert message_of(call, f"only {units} (clusters|PSUs)", car.InferenceWarning)


@pytest.mark.parametrize(
    ("model", "response", "options"),
    [
        (car.phreg, "years", {"status": "died", "strata": "male"}),
        (car.clogit, "disease", {"groups": ["male", "clinic"]}),
    ],
)
def test_a_matched_main_effect_is_dropped_with_a_note(people, model, response, options):
    def fit(terms):
        formula = f"{response} ~ {terms} + age"
        return two_step(people, formula, model, given="age + male", **options).fit()

    crossed = fit("np.log(x) * male")
    assert_same_fit(crossed, fit("np.log(x) + np.log(x):male"))
    assert "'male' is constant within each of the" in flat(crossed.summary())
    assert "constant within" not in flat(fit("np.log(x) + np.log(x):male").summary())
    assert len(crossed.compare_models({"crude": ""})) == 2


def test_visits_count_and_parts_of_a_follow_up_do_not(people):
    rows = pd.concat([people[:50]] * 6).rename_axis("id").reset_index()
    rows["ill"] = np.arange(300) % 10 < 3
    formula = "ill ~ quantiles(x, 2)"
    fit = two_step(rows, formula, car.logit, repeated="id").fit()
    for table in (fit.quantile_table(), fit.subgroups("male")):
        assert table[["nobs", "events"]].sum().tolist() == [300, 90]
    rate = {"family": Poisson(), "exposure": "years", "repeated": "id"}
    fit = two_step(rows, formula, car.glm, **rate).fit()
    assert fit.quantile_table()["nobs"].sum() == 50


@pytest.mark.parametrize("zeros", [1, 60])
def test_zeros_among_rows_that_hold_the_limit(people, zeros):
    limit = people["x"].quantile(0.35)
    held = people["x"].clip(lower=limit)
    held[held.index[held == limit][:zeros]] = 0
    fit = two_step(people.assign(x=held), lod=limit).fit()
    assert_same_fit(fit, two_step(people, lod=limit).fit(), 1e-7)


@pytest.mark.parametrize("reading", [-0.07, 0])
def test_one_reading_of_no_creatinine_keeps_the_ratio(people, reading):
    fit = two_step(changed(people, "u", 1, reading)).fit()
    for table in (fit.compare_corrections, fit.calibration.describe):
        with pytest.warns(car.DataWarning, match="zero or negative in 1 row"):
            assert "'ratio'" in str(table().index.tolist())
    many = two_step(changed(people, "u", 60, reading)).fit()
    assert message_of(many.compare_corrections, "has no ratio")


def test_no_higher_limit_is_proposed_for_an_absent_analyte(shared):
    sewage = pd.read_csv(shared / "wastewater_scotland.csv.gz")
    options = {"confounder": "ammonia", "lod": "lod", "given": "date.str[:7]"}
    message = message_of(
        lambda: car.calibrate(sewage, "N1", **options),
        "do not run down",
        car.DetectionLimitWarning,
    )
    assert "No higher limit explains" in message


def test_a_censored_mixture_predicts_its_own_rows(people):
    lod = {name: people[name].quantile(0.3) for name in "xz"}
    formula = "disease ~ mixture(x, z, q=4) + age"
    fit = two_step(people, formula, car.logit, distorted=list(lod), lod=lod).fit()
    assert_allclose(fit.predict(people, confounder="u"), fit.fittedvalues, rtol=1e-12)


def test_a_dose_response_under_few_psus_has_hotellings_test(people):
    survey = car.Survey(psu=people.index % 12)
    fit = two_step(people, "y ~ quantiles(x, 4) + age", survey=survey).fit()
    b, cov = fit.params.to_numpy()[1:4], fit.cov_params().to_numpy()[1:4, 1:4]
    plain = b @ np.linalg.solve(cov, b) / 3
    pvalue = fit.test_dose_response("x").loc["association", "pvalue"]
    assert pvalue == pytest.approx(stats.f.sf(plain * 9 / 11, 3, 9))


def test_a_wild_response_is_no_slip_if_its_exposure_is_wild_too():
    rng = np.random.default_rng(0)
    true, u = np.exp(0.4 * rng.gamma(4, size=1000)), rng.lognormal(0, 0.5, 1000)
    true[0] = 3 * true.max()
    data = pd.DataFrame({"x": true * u, "u": u, "y": true + rng.normal(-3, 1, 1000)})
    for rows, is_slip in (data, False), (data.assign(y=np.roll(data["y"], 1)), True):
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            car.ols("y ~ quantiles(x, 4)", rows, distorted="x", confounder="u").fit()
        assert any(str(w.message).startswith("'y' is") for w in raised) == is_slip
