"""The two-step models as a user meets them: formulas, errors, warnings and tools."""

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col

import car_statsmodels as car

from .helpers import assert_quiet, assert_same_fit, cox_of, flat, two_step

LOGIT = {"formula": "disease ~ x + age", "model": car.logit}
COX = {"formula": "years ~ x + age", "model": car.phreg, "status": "died"}
POISSON = {"formula": "count ~ x", "model": car.glm, "family": sm.families.Poisson()}


@pytest.mark.parametrize(
    "term",
    [
        "np.log2(x)",
        "x + I(x**2)",
        "bs(x, 4)",
        "cr(x, 3, constraints='center')",
        "center(np.log(x))",
        "standardize(x)",
        "I(x / age)",
        "I(x > 1)",
        "pd.qcut(x, 4)",
        "pd.cut(x, [0, 0.5, 1, 99])",
        "np.log(x) * g",
        "x + u",
        "I(x > x.median())",
    ],
)
def test_the_formula_is_evaluated_on_the_adjusted_variable(people, term):
    fit = assert_quiet(
        two_step(people, f"y ~ {term} + male + age", given="male + age").fit
    )
    adjusted = car.calibrate(people, "x", confounder="u", given="male + age").transform(
        people
    )
    expected = sm.OLS(*patsy.dmatrices(f"y ~ {term} + male + age", adjusted)).fit()
    assert_allclose(fit.params, expected.params, rtol=1e-8)
    assert_allclose(fit.predict(adjusted[:5]), fit.fittedvalues[:5])
    assert_allclose(fit.predict(people[:5], confounder="u"), fit.fittedvalues[:5])
    assert (fit.bse > 0).all()


def test_cr_beside_an_intercept_loses_a_column(people):
    fit, centred = (
        two_step(people, f"y ~ {term}").fit()
        for term in ("cr(x, 4)", "cr(x, 3, constraints='center')")
    )
    assert len(fit.params) == 4
    assert_allclose(fit.fittedvalues, centred.fittedvalues)


def test_quantiles(people):
    groups, cut = (
        two_step(people, f"y ~ {term}(x, 4)").fit() for term in ("quantiles", "pd.qcut")
    )
    assert_same_fit(groups, cut, 1e-8)
    assert groups.params.index[3] == "quantiles(x, 4)[T.Q4]"
    weighted = two_step(people, "y ~ 0 + quantiles(x, 4)", weights=people["x"]).fit()
    shares = weighted.model.exog.T @ people["x"] / people["x"].sum()
    assert_allclose(shares, 0.25, atol=0.015)


def test_the_default_covariates(people):
    people["log_u"] = np.log(people["u"])
    formula = "y ~ x * male + g + age:g + np.sqrt(u) + log_u + u:age"
    fit = two_step(people, formula).fit()
    assert sorted(fit.calibration.given) == ["age:g", "g", "male"]
    assert_same_fit(fit, two_step(people, formula, given="male + g * age").fit(), 1e-7)
    assert "Calibration covariates: none." in flat(
        two_step(people, given="1").fit().summary()
    )


def test_ways_to_give_the_same_model(people):
    expected = two_step(people, confounder=["u", "z"]).fit()
    for data, confounder in [
        (people, "u + z"),
        (people, people[["u", "z"]]),
        (people, [people["u"][::-1], people["z"].to_numpy()]),
        (pl.from_pandas(people), ("u", "z")),
        (people.convert_dtypes(), ["u", "z"]),
    ]:
        assert_same_fit(two_step(data, confounder=confounder).fit(), expected)
    assert_same_fit(
        two_step(
            people, model=car.AdjustedGLM.from_formula, confounder=["u", "z"]
        ).fit(),
        expected,
    )
    boolean = people.assign(disease=people["disease"] == 1)
    assert_same_fit(two_step(boolean, **LOGIT).fit(), two_step(people, **LOGIT).fit())
    spaced = people.rename(columns={"x": "urine µg"})
    found = two_step(
        spaced,
        "y ~ np.log(`urine µg`) + age + male",
        distorted="urine µg",
        confounder=["u", "z"],
    )
    assert_same_fit(found.fit(), expected)


def test_missing_rows_are_counted_and_the_frame_is_unchanged(people):
    people = people.set_axis(people.index[::-1] // 2)
    for row, name in enumerate(["x", "u", "y", "z", "clinic"]):
        people[name] = people[name].mask(np.arange(600) == row)
    before = people.copy()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
    fit = two_step(people, given="z").fit(**options)
    assert_same_fit(fit, two_step(people[5:], given="z").fit(**options))
    assert "5 with missing values" in flat(fit.summary())
    assert fit.resid.index.equals(people.index[5:])
    pd.testing.assert_frame_equal(people, before)
    with pytest.raises(ValueError, match="missing values"):
        two_step(people, missing="raise")


def test_later_changes_to_the_frame_do_not_reach_the_model(people):
    model, calibration = (
        two_step(people),
        car.calibrate(people, ["x", "z"], confounder="u"),
    )
    expected, correlation = two_step(people.copy()).fit(2), calibration.corr()
    people.loc[:300, ["x", "y", "u"]] = 1.0
    assert_same_fit(model.fit(2), expected)
    assert_allclose(calibration.corr(), correlation)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distorted": "lead"}, "'lead', which is not a column"),
        ({"distorted": "np.log(x)"}, "not a term of it"),
        ({"distorted": ["x", "z"]}, "'z', which is not in the formula"),
        ({"distorted": "male"}, "'male' has two values"),
        ({"formula": "y ~ g", "distorted": "g"}, "'g' is categorical"),
        ({"formula": "y ~ x + u", "distorted": "u"}, "confounder 'u' reads 'u'"),
        ({"confounder": None}, "confounder is needed"),
        ({"confounder": ["u", "bmi"]}, "'bmi' is not a column"),
        ({"confounder": "0 * u"}, "is constant"),
        ({"confounder": ["u", "2 * u"]}, "repeats another"),
        ({"confounder": "C(u)"}, "limit is 400|one value"),
        ({"confounder": "g", "given": "C(g == 'a')"}, "is a confounder"),
        ({"confounder": "g", "given": "copy_of_g"}, "determine the confounder"),
        ({"given": "x"}, "which is distorted"),
        ({"given": "y ~ age"}, "right-hand side"),
        ({"distortion": "log"}, "distortion must be"),
        ({"distortion": {"age": "additive"}}, "distortion names 'age'"),
        ({"formula": "y ~ np.log(v)", "distorted": "v"}, "log of zero"),
        (
            {"formula": "y ~ x + age + I(2 * age)"},
            "'age', 'I\\(2 \\* age\\)' are collinear",
        ),
        ({"formula": "y ~ quantiles(v, 9)", "distorted": "v"}, "groups is empty"),
        ({"subset": [0, 1, 2, 3]}, "Too few rows"),
        (LOGIT | {"distorted": ["x", "disease"]}, "binary or a count"),
        (POISSON | {"distorted": "count"}, "binary or a count"),
        (POISSON | {"formula": "I(count - 1) ~ x"}, "zero or more"),
        (POISSON | {"exposure": "male"}, "must be positive"),
        (POISSON | {"offset": "x"}, "which is distorted"),
        (
            POISSON | {"formula": "count ~ x + I((count == 0) & (age < 30))"},
            "separation",
        ),
        (LOGIT | {"formula": "I(disease + 1) ~ x"}, "0 or 1"),
        (LOGIT | {"formula": "g ~ x"}, "must be numeric"),
        (LOGIT | {"formula": "I(age > 99) ~ x"}, "is constant"),
        (LOGIT | {"formula": "I(age > 50) ~ x + age"}, "separation: 'age'"),
        (
            LOGIT | {"formula": "disease ~ x + I((disease == 1) & (age < 30))"},
            "separation: 'I",
        ),
        ({"model": car.glm, "exposure": "w"}, "needs a log link"),
        (
            {
                "formula": "I(age + y > 170) ~ x + age + y",
                "model": car.glm,
                "family": sm.families.Binomial(sm.families.links.Log()),
            },
            "converge",
        ),
        (COX | {"status": "psu"}, "1 for an event and 0"),
        (COX | {"status": "age > 99"}, "no events"),
        (COX | {"formula": "I(years - 3) ~ x"}, "is negative"),
        (COX | {"entry": "years"}, "entry is not before"),
        (COX | {"ties": "exact"}, "ties must be"),
        (
            COX | {"formula": "years ~ male", "strata": "male", "distorted": []},
            "no information on 'male'",
        ),
        (COX | {"formula": "years ~ x + I((died == 0) & (age < 30))"}, "separation"),
        (COX | {"distorted": "years"}, "survival time"),
    ],
)
@pytest.mark.filterwarnings("ignore:The .* link function")
def test_bad_models(people, options, message):
    people = people.assign(
        v=people["x"] * (people.index % 3 > 0), copy_of_g=people["g"]
    )
    with pytest.raises(ValueError, match=message):
        two_step(people, **options).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "nonrobust"}, "needs a sandwich"),
        ({"cov_type": "HC2"}, "needs leverages"),
        ({"cov_type": "survey"}, "needs a model made with survey"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"spline_df": 0}, "whole number"),
        ({"spline_df": 101}, "limit is 100"),
    ],
)
def test_bad_options(people, options, message):
    with pytest.raises(ValueError, match=message):
        cox_of(people).fit(**options)


def test_unknown_keywords_and_families(people):
    for options in ({"wieghts": "w"}, {"model": car.glm, "family": "poisson"}):
        with pytest.raises(TypeError, match="wieghts|instance of"):
            two_step(people, **options)


def test_warnings_and_notes(people):
    near = people.assign(
        z=np.log(people["u"]) + np.random.default_rng(0).normal(0, 0.1, 600)
    )
    with pytest.warns(
        car.CARWarning, match="nearly determine the confounder 'u'"
    ) as raised:
        two_step(near, "y ~ x + z").fit()
    assert raised[0].filename == __file__
    wavy = two_step(
        people.assign(x=people["x"] * np.exp(np.sin(4 * np.log(people["u"]))))
    )
    with pytest.warns(car.CARWarning, match="does not fit the distortion of 'x'"):
        assert "does not fit" in flat(wavy.fit(spline_df=2).summary())
    assert assert_quiet(wavy.fit).calibration.spline_df["x"] > 4
    limit = people["x"].quantile(0.4)
    filled = people.assign(x=people["x"].where(people["x"] > limit, limit / 2**0.5))
    assert "censored: x 40.0% (found filled in" in flat(
        two_step(filled).fit().summary()
    )
    assert "detection" not in flat(two_step(people).fit().summary())
    assert "baseline strata are not among" in flat(
        cox_of(people, strata="g").fit().summary()
    )


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_summary(people, kind):
    name = "<b>a_b$"
    data = people.rename(columns={"x": name})
    report = getattr(
        two_step(data, f"disease ~ `{name}` + age", car.logit, distorted=name).fit(),
        kind,
    )()
    for part in (
        "Model: Logit",
        f"Distorted: {name} (multiplicative; 4 df in u)",
        "covariates: age.",
        "Type: HC2",
    ):
        assert part in flat(report)
    assert "<b>" not in report.as_html()
    assert name not in report.as_latex()


def test_tidy_and_wald_tests(people):
    fit = two_step(people, "disease ~ np.log(x) + g", car.logit).fit()
    table = fit.tidy(exponentiate=True)
    assert_allclose(
        table[["estimate", "conf_low", "conf_high"]],
        np.exp(np.c_[fit.params, fit.conf_int()]),
    )
    assert_allclose(table["p_value"], fit.pvalues)
    assert_allclose(
        fit.wald_test_terms().table.loc["np.log(x)", "pvalue"], fit.pvalues["np.log(x)"]
    )
    assert_allclose(
        fit.t_test_pairwise("g").result_frame["coef"]["b-a"], fit.params["g[T.b]"]
    )


def test_prediction_is_statsmodels_with_nothing_distorted(people):
    ours = two_step(people, distorted=[], exposure="years", **POISSON).fit(
        cov_type="HC0"
    )
    theirs = smf.glm(
        "count ~ x", people, family=sm.families.Poisson(), exposure=people["years"]
    ).fit(cov_type="HC0", tol=1e-12)
    new = people[:4]
    found = ours.get_prediction(new, exposure="years").summary_frame()
    assert_allclose(
        found,
        theirs.get_prediction(new, exposure=new["years"]).summary_frame(),
        rtol=1e-6,
    )
    assert_allclose(ours.predict(new, exposure=2), 2 * ours.predict(new))
    assert_allclose(ours.predict(new, which="linear"), np.log(ours.predict(new)))


@pytest.mark.parametrize("response", ["z", "np.log(z)", "I(z / x)"])
def test_a_distorted_response_on_the_observed_scale(people, response):
    fit = two_step(people, f"{response} ~ x + age", distorted=["x", "z"]).fit()
    observed = eval(response, {"np": np, "I": lambda value: value}, dict(people))
    assert_allclose(fit.fittedvalues + fit.resid, observed)
    assert_allclose(
        fit.predict(people.drop(columns="z"), confounder="u"), fit.fittedvalues
    )
    with pytest.raises(ValueError, match="observed scale is unknown"):
        _ = two_step(people, "np.log1p(z) ~ x", distorted=["x", "z"]).fit().resid


def test_tables_beside_statsmodels(people):
    fits = [
        smf.ols("y ~ x", people).fit(),
        two_step(people, "y ~ x").fit(),
        cox_of(people, "years ~ x").fit(),
    ]
    for table in (
        summary_col(fits, float_format="%.3f").as_text(),
        Stargazer(fits).render_html(),
    ):
        assert all(f"({fit.bse['x']:.3f})" in table for fit in fits)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("class_", [car.AdjustedGLM, car.AdjustedPHReg])
def test_mice(people, class_):
    data = people[["years", "died", "x", "u", "age"]].astype(float)
    data.loc[::15, "age"] = np.nan
    np.random.seed(0)  # noqa: NPY002  (MICE in statsmodels 0.14 draws from it)
    options = {"distorted": "x", "confounder": "u"} | (
        {"status": "died"} if class_ is car.AdjustedPHReg else {}
    )
    imputer = mice.MICE(
        "years ~ np.log(x) + age",
        class_,
        mice.MICEData(data),
        n_skip=0,
        init_kwds=options,
    )
    pooled = imputer.fit(n_burnin=1, n_imputations=3)
    assert_allclose(
        pooled.params, np.mean([fit.params for fit in imputer.results_list], axis=0)
    )
    assert "np.log(x)" in str(pooled.summary())


def test_fiber_and_obesity():
    diet = car.datasets.load_diet()
    fit = car.logit(
        "I(bmi >= 30) ~ np.log2(fiber) + age + sex",
        diet,
        diet["fiber"] > 0,
        distorted="fiber",
        confounder="energy",
    ).fit()
    ratios = np.exp(
        fit.compare_ols().loc["np.log2(fiber)", ["ols_estimate", "car_estimate"]]
    )
    assert_allclose(ratios, [0.85, 0.77], atol=0.01)


def test_the_synthetic_survey_has_its_stated_truth():
    data = car.datasets.simulate_biomonitoring(60_000, 0)
    options = {
        "distorted": "exposure",
        "confounder": "creatinine",
        "survey": car.Survey("weight", "stratum", "psu"),
    }
    terms = " ~ np.log2(exposure) + I(age - 50) + male"
    for fit, truth in [
        (car.ols("pressure" + terms, data, **options).fit(), [120, 3, 0.4, 4]),
        (car.logit("disease" + terms, data, **options).fit(), [-1.5, 0.4, 0.03, 0.3]),
        (
            car.phreg("years" + terms, data, status="died", **options).fit(),
            [0.3, 0.05, 0.4],
        ),
    ]:
        assert (abs(fit.params - truth) < 4 * fit.bse).all()
    distortion = data["exposure"] / data["true_exposure"]
    assert np.average(distortion, weights=data["weight"]) == pytest.approx(1, abs=0.01)


def test_a_sign_that_depends_on_the_confounder(people):
    for x in (np.log(people["x"]), people["x"] * (people["x"] > 0.4)):
        with pytest.warns(
            car.CARWarning, match="positive, zero or negative.*'additive'"
        ):
            two_step(people.assign(x=x), "y ~ x + age").fit()
    for x in (-people["x"], people["x"] * (people.index % 3 - 1)):
        assert_quiet(two_step(people.assign(x=x), "y ~ x + age").fit)


def test_an_interaction_with_the_confounder_is_no_second_correction(people):
    assert_quiet(two_step(people, "y ~ np.log(x) * np.log(u) + age").fit)


def test_codes_for_a_missing_confounder(people):
    coded = people.assign(u=people["u"].mask(people.index < 7, -9))
    with pytest.warns(car.CARWarning, match="negative only in 7 rows.*-9"):
        two_step(coded, "y ~ x + age").fit()
    with pytest.warns(car.CARWarning, match="negative only in 7 rows"):
        car.calibrate(coded, "x", confounder="u")
    for u in (
        np.log(people["u"] / people["u"].quantile(0.05)),
        people["u"].round() - 20,
    ):
        assert_quiet(two_step(people.assign(u=u), "y ~ x + age").fit)


def test_several_baseline_strata_are_crossed(people):
    data = people.assign(old=people["age"] > 50)
    data["both"] = data["g"].astype(str) + data["old"].astype(str)
    one = two_step(data, strata="both", **COX).fit()
    for strata in (["g", "old"], data[["old", "g"]], ["both"]):
        assert_same_fit(two_step(data, strata=strata, **COX).fit(), one)
    assert not np.allclose(two_step(data, strata="g", **COX).fit().params, one.params)


@pytest.mark.parametrize("term", ["z", "C(z)"])
def test_cells_that_hold_lists(people, term):
    data = people.assign(z=[[row % 3] for row in range(len(people))])
    with pytest.raises(ValueError, match="'z'.* holds lists"):
        two_step(data, f"y ~ x + {term}")
    with pytest.raises(ValueError, match="'z'.* holds lists"):
        car.from_formula(f"y ~ x + {term}", data, confounder="u")
