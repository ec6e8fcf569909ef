"""Expressions and omissions that once meant something else, in silence."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import assert_quiet, assert_same_fit, cox_of, model_of, two_step


@pytest.mark.parametrize("codes", [(1, 2), ("heart", "cancer")])
@pytest.mark.parametrize("dtype", [None, "category"])
@pytest.mark.filterwarnings("ignore:Downcasting object dtype")  # by pandas 2
def test_a_cause_that_is_blank_for_survivors(people, codes, dtype):
    cause = pd.Series(codes * 300, dtype=dtype).where(people["died"] == 1)
    data, status = people.assign(cause=cause), f"cause == {codes[1]!r}"
    with pytest.warns(car.CARWarning, match="'cause' is blank") as raised:
        cox_of(data, status=status).fit()
    advice = eval(str(raised[0].message).split("writing ")[1].split(". If")[0])
    expected = cox_of(people, status=(cause == codes[1]).astype(int)).fit()
    assert_same_fit(assert_quiet(cox_of(data, status=advice).fit), expected)


def test_a_question_that_was_not_asked(people):
    people["treated"] = (people.index % 2 + 1).where(people["y"] > 125)
    formula = "I((y >= 140) | (treated == 1)) ~ x"
    with pytest.warns(car.CARWarning, match=r"treated.fillna\(0\) == 1"):
        two_step(people, formula, car.logit).fit()


@pytest.mark.parametrize("every", [3, 10])
def test_an_outcome_that_is_missing_at_times(people, every):
    for name in ("y", "disease", "died"):
        people[name] = people[name].mask(people.index % every == 0)
    for response in ("disease", "I(y >= 130)", "I(disease == 1)"):
        assert_quiet(two_step(people, f"{response} ~ x", car.logit).fit)
    assert_quiet(cox_of(people).fit)


def test_the_hint_for_rs_status(people):
    with pytest.raises(ValueError, match="status='s == 2'. In R's coding it is 2"):
        cox_of(people.assign(s=people["died"] + 1), status="s")


@pytest.mark.parametrize(
    "text", ["psu + male", "~psu + male", "psu * male", "psu:male", ["psu", "male"]]
)
def test_groupings_are_crossed(people, text):
    people["both"] = 10 * people["psu"] + people["male"]

    def fits(grouping):
        survey = car.Survey("w", grouping, "clinic")
        yield two_step(people, survey=survey).fit()
        yield model_of(people, "z ~ x", "u", survey=survey).fit()
        yield cox_of(people, "years ~ x", strata=grouping).fit()

    for actual, expected in zip(fits(text), fits("both")):
        assert_same_fit(actual, expected)


def test_arithmetic_on_codes(people):
    with pytest.raises(ValueError, match="stages of sampling"):
        two_step(people, survey=car.Survey("w", "stratum", "psu + clinic"))
    with pytest.raises(ValueError, match="arithmetic on the codes"):
        cox_of(people, strata="psu - male")
    listed, meant = (
        two_step(people, survey=car.Survey("w", psu=psu)).fit()
        for psu in (["stratum", "psu"], "10 * stratum + psu")
    )
    assert_same_fit(listed, meant)


def test_a_tilde(people):
    expected = cox_of(people, weights="w", entry="(years > 5) * 1").fit()
    people["alive"] = people["died"] == 0
    options = {"weights": "~w", "entry": "~ (years > 5) * 1", "confounder": "~u"}
    for status in ("~alive", "~(died == 0)", "~alive & (age > 0)", "~died == 1"):
        fit = assert_quiet(cox_of(people, status=status, **options).fit)
        assert_same_fit(fit, expected)
    with pytest.warns(car.CARWarning, match="R's formula sign"):
        assert_same_fit(cox_of(people, status="~died", **options).fit(), expected)


@pytest.mark.parametrize(
    "terms",
    [
        "cr(x, 4) + cr(x, 4):male",
        "cr(x, 4):g",
        "cr(x, 4) * g",
        "cr(x, 4) * male",
        "0 + g + cr(x, 4)",
        "cr(x, 4):age",
        "cr(x, 3) + te(cr(x, 3), cr(age, 3)):male",
    ],
)
@pytest.mark.filterwarnings("ignore:.*rank")
def test_a_spline_loses_only_redundant_columns(people, terms):
    ours = two_step(people, f"y ~ {terms}", distorted=[]).fit()
    exog = patsy.dmatrix(terms, people)
    assert len(ours.params) == np.linalg.matrix_rank(exog)
    assert_allclose(
        ours.fittedvalues, exog @ np.linalg.lstsq(exog, people["y"], None)[0]
    )


@pytest.mark.parametrize(
    "formula",
    ["y ~ x + np.log(z)", "y ~ x + quantiles(z, 3)", "y ~ x + log_z", "z ~ x"],
)
def test_a_second_analyte_left_out(people, formula):
    people["z"] *= people["u"] ** 0.5
    people["log_z"] = np.log(people["z"])
    with pytest.warns(car.CARWarning, match="z' follows the confounder"):
        two_step(people, formula).fit()
    assert_quiet(two_step(people, "y ~ x + z", given="z").fit)


def test_real_covariates_are_not_taken_for_analytes(shared):
    data = pd.read_csv(shared / "pooled_metals.csv.gz")
    options = {"distorted": "URXUCS", "confounder": "creatinine"}
    formula = "sbp ~ np.log(URXUCS) + age + bmi + income + weight + cycle"
    assert_quiet(car.ols(formula, data, **options).fit)
    for name in ("URXUCD", "URXUMO", "URXUPB", "URXUBA"):
        with pytest.warns(car.CARWarning, match=f"'{name}' follows"):
            car.ols(f"{formula} + np.log({name})", data, **options).fit()


def test_the_entry_time_is_a_covariate(people):
    formula = "I(age + years) ~ np.log(x) + male"
    fit = cox_of(people, formula, entry="age").fit()
    assert_same_fit(fit, cox_of(people, formula, entry="age", given="age + male").fit())


def test_corrections_do_not_divide_a_log(people):
    for shift in (0, 8):
        logged = people.assign(x=np.log(people["x"]) + shift)
        with pytest.warns(car.CARWarning, match="divide are left out"):
            fit = two_step(logged, "y ~ x", distortion="additive").fit()
            assert "ratio" not in fit.compare_corrections().index
    amount = two_step(people, "y ~ x", distortion="additive").fit()
    assert "ratio" in amount.compare_corrections().index
    table = two_step(people, confounder="np.log(u)").fit().compare_corrections()
    divided = smf.ols("y ~ np.log(x / u) + age + male", people).fit()
    assert_allclose(table["estimate"]["ratio"].iloc[1], divided.params.iloc[1])


def test_a_few_zeros_are_no_cause_for_a_warning():
    diet = car.datasets.load_diet()
    names = ["fiber", "fat", "sugar", "protein"]
    assert_quiet(lambda: car.calibrate(diet, names, confounder="energy"))


def test_removing_the_data_of_a_fits_calibration(people):
    fit, value = two_step(people).fit(), people["x"][0].tobytes()
    fit.calibration.remove_data()
    assert value not in pickle.dumps(fit.calibration)
    assert len(fit.resid) == 600
    people["z"] = people["z"].where(people["psu"] == 1)
    survey = car.Survey("w", "stratum", "psu")
    calibration = car.calibrate(people, ["x", "z"], confounder="u", survey=survey)
    calibration.remove_data()
    assert value not in pickle.dumps(calibration)


def test_a_frame_in_the_formula_is_not_saved(people):
    df = people.assign(secret="confidential")
    other = df[:50]  # noqa: F841
    fit = two_step(people, "y ~ x + df.age + df['male'] + I(w - other.w.mean())").fit()
    content = pickle.dumps(fit)
    assert b"confidential" not in content
    assert_same_fit(pickle.loads(content).model.fit(2), fit.model.fit(2))
    with pytest.warns(car.CARWarning, match="frame 'df' as a whole"):
        pickle.dumps(two_step(people, "y ~ x + I(df.iloc[:, 2])").fit())


@pytest.mark.parametrize(
    "term", ["bs(x, 100000)", "cr(x, df=50000)", "te(cr(x, 50), cr(z, 50), cr(y, 50))"]
)
def test_a_huge_basis_is_refused_before_it_is_built(people, term):
    with pytest.raises(ValueError, match="limit is 300"):
        two_step(people, f"y ~ {term}")


def test_the_scale_is_the_residual_variance(people):
    ours = two_step(people, "y ~ x", distorted=[]).fit()
    theirs = smf.ols("y ~ x", people).fit(cov_type="HC2")
    assert ours.scale == pytest.approx(theirs.scale)
    assert_allclose(ours.t_test("x = 0").sd, theirs.t_test("x = 0").sd)
    assert_allclose(ours.cov_params(), theirs.cov_params())


@pytest.mark.parametrize("unit", [1e-14, 1e-11, 1e11])
@pytest.mark.parametrize("term", ["x", "x + I(x**2)", "quantiles(x, 3)"])
def test_an_additive_variables_units(people, unit, term):
    fits = [
        two_step(data, f"y ~ {term} + age", distortion="additive").fit()
        for data in (people, people.assign(x=people["x"] * unit))
    ]
    assert_allclose(fits[1].tvalues, fits[0].tvalues, rtol=1e-5)
