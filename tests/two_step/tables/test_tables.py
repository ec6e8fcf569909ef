"""A paper's tables: description, quantile groups, nested models and subgroups."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import car_statsmodels as car

from ...helpers import SURVEY, assert_quiet, cox_of, two_step
from ..design.test_repeats import AVERAGE, visits_of

TIDY = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
QUARTILES = "disease ~ quantiles(x, 4) + age + male + g"


def test_quantile_table(people):
    fit = two_step(people, QUARTILES, car.logit).fit()
    table, adjusted = fit.quantile_table(exponentiate=True), fit.adjusted_data()
    assert_allclose(
        table[TIDY][1:], fit.tidy(exponentiate=True).filter(like="[T.Q", axis=0)
    )
    assert table["estimate"]["Q1"] == 1
    groups = adjusted.groupby(pd.qcut(adjusted["x"], 4), observed=True)
    assert_allclose(
        table[["low", "high", "median", "nobs"]],
        groups["x"].agg(["min", "max", "median", "size"]),
    )
    assert_allclose(table["events"], groups["disease"].sum())
    assert_allclose(table["p_trend"], fit.test_dose_response("x")["pvalue"]["trend"])
    curve = fit.dose_response("x", table["median"])
    assert_allclose(curve["estimate"], table["estimate"])
    assert "1.00 (reference)" in car.format_table(table).to_string()


@pytest.mark.parametrize(
    "term",
    [
        "quantiles(x + z, 3)",
        "pd.qcut(x, 3) + z",
        "C(quantiles(np.log(x), 3), Treatment('Q3')) + z",
    ],
)
def test_other_quantile_terms(people, term):
    fit = cox_of(people, f"years ~ {term}", distorted=["x", "z"], lod={"x": 0.5}).fit()
    table = fit.quantile_table()
    assert_allclose(table["estimate"][table["std_error"] > 0], fit.params[:2])
    assert_allclose(table["nobs"], 200, atol=1)
    assert table["detected"].mean() == pytest.approx(
        (people["x"] >= 0.5).mean(), abs=0.005
    )
    assert table["events"].sum() == pytest.approx(people["died"].sum(), abs=1)
    assert (table["low"][1:].to_numpy() > table["high"][:-1]).all()
    with pytest.raises(ValueError, match="no quantile groups of 'age'"):
        fit.quantile_table("age")


@pytest.mark.parametrize("options", [{}, {"survey": SURVEY}, {"lod": 0.5}])
def test_compared_models_share_one_calibration(people, options):
    fit = two_step(people, QUARTILES, car.logit, **options).fit()
    models = {"crude": "", "age": "age", "more": "age + male + g + np.log(years)"}
    table = fit.compare_models(models)
    for name, covariates in models.items():
        formula = f"disease ~ quantiles(x, 4) + {covariates or 1}"
        single = two_step(
            people, formula, car.logit, given="age + male + g", **options
        ).fit()
        assert_allclose(
            table.loc[name][TIDY], single.tidy().filter(like="[T.Q", axis=0), rtol=1e-6
        )


def test_compared_models_share_their_rows(people):
    people["z"] = people["z"].mask(people.index % 6 == 0)
    fit = two_step(people, distorted=["x"]).fit()
    with pytest.warns(car.CARWarning, match="same rows.*z: 100"):
        table = fit.compare_models({"crude": "", "full": "age + z"})
    rows = fit.calibration.transform(people).dropna()
    expected = [
        smf.ols(f"y ~ np.log(x) + {c}", rows).fit().params.iloc[1]
        for c in ("1", "age + z")
    ]
    assert_allclose(table["estimate"], expected)
    assert (table["nobs"] == 500).all()
    with pytest.raises(ValueError, match="'x', which is distorted"):
        fit.compare_models({"twice": "x"})


@pytest.mark.parametrize("options", [{}, {"survey": SURVEY}, {"lod": 0.5}])
def test_subgroups_are_the_fully_crossed_model(people, options):
    options = options | {"given": "age + male"}
    fit = two_step(
        people, "disease ~ np.log(x) + age + male", car.logit, **options
    ).fit()
    table = fit.subgroups(["male", "g"]).xs("np.log(x)", level="term")
    for group, crossed in (("male", "C(male)"), ("g", "g")):
        covariates = "age + male" if group == "g" else "age"
        formula = f"disease ~ 0 + {crossed} + {crossed}:(np.log(x) + {covariates})"
        whole = two_step(people, formula, car.logit, **options).fit()
        slopes = whole.params.index.str.contains("log")
        assert_allclose(table.loc[group][TIDY], whole.tidy()[slopes], rtol=1e-5)
        contrasts, df = (
            np.diff(np.eye(len(slopes))[slopes], axis=0),
            whole.df_resid_inference,
        )
        wald, k = whole.wald_test(contrasts, use_f=False).statistic, len(contrasts)
        pvalue = stats.f.sf(wald * (df - k + 1) / df / k, k, df - k + 1)
        assert_allclose(table.loc[group]["p_interaction"], pvalue, rtol=1e-3)
        assert (
            table.loc[group]["events"].tolist()
            == people.groupby(group)["disease"].sum().tolist()
        )


def test_subgroups_that_cannot_be_fitted(people):
    people["kind"] = np.select(
        [people.index < 3, people["died"] == 1], ["few", "died"], "alive"
    )
    people["kind"] = people["kind"].mask(people.index > 590)
    fit = cox_of(people, "years ~ np.log(x) * male + g").fit()
    with pytest.warns(car.CARWarning) as raised:
        table = fit.subgroups(["kind", "male", "age >= 60"], exponentiate=True)
    assert "9 rows lack 'kind'" in str(raised[0].message)
    assert "no events" in table["note"].xs("alive", level="level").iloc[0]
    assert "only 3 rows" in table["note"].xs("few", level="level").iloc[0]
    assert list(table.loc["male"].index) == [("0", "np.log(x)"), ("1", "np.log(x)")]
    assert len(car.plot_forest(table).axes) == 1
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.subgroups("male")[TIDY], fit.subgroups("male")[TIDY])


@pytest.mark.parametrize("repeated", ["id", AVERAGE])
def test_tables_with_repeats(repeated):
    fit = two_step(visits_of(), "y ~ quantiles(x, 3) + age", repeated=repeated).fit()
    assert_allclose(
        fit.compare_models({"same": "age"})[TIDY], fit.tidy()[1:3], rtol=1e-7
    )
    assert fit.subgroups("male")["nobs"][::2].sum() == fit.nobs
    assert fit.calibration.describe("visit")["nobs"].xs(
        "observed", level="scale"
    ).tolist() == [
        200,
        150,
        100,
        50,
    ]


@pytest.mark.parametrize("position", [0, 1])
def test_a_covariates_category_without_events_keeps_the_subgroup(people, position):
    category = sorted(people["g"].unique())[position]
    empty = (people["g"] == category) & (people["male"] == 1)
    people.loc[empty, "disease"] = 0
    fit = two_step(people, "disease ~ np.log(x) + age + g", car.logit).fit()
    row = fit.subgroups("male").loc["male", "1", "np.log(x)"]
    rest = fit.calibration.transform(people)[(people["male"] == 1) & ~empty]
    plain = smf.logit("disease ~ np.log(x) + age + g", rest.astype({"g": str}))
    assert_allclose(row["estimate"], plain.fit(disp=0).params["np.log(x)"], rtol=1e-6)
    assert f"its {empty.sum()} rows can add nothing" in row["note"]
    assert 0 < row["p_interaction"] < 1


def test_describe_refuses_a_value_beyond_the_confounders_range(people):
    calibration = car.calibrate(people, "x", confounder="u")
    for at in (0.99 * people["u"].min(), 2 * people["u"].max()):
        with pytest.raises(ValueError, match="outside the fitted range"):
            calibration.describe(at=at)


def test_describe(people):
    calibration = car.calibrate(people, "x", confounder="u", given="age", lod=0.55)
    table, below = calibration.describe(at=100).loc["x"], people["x"] < 0.55
    filled = people["x"].mask(below, 0.55 / 2**0.5)
    adjusted = (
        calibration.transform(people)["x"] * calibration.distortions(100)["x"].item()
    )
    values = {
        "observed": filled,
        "ratio": 100 * filled / people["u"],
        "adjusted": adjusted,
    }
    assert_allclose(table["geometric_mean"], [stats.gmean(x) for x in values.values()])
    interval = stats.ttest_1samp(np.log(values["ratio"]), 0).confidence_interval()
    assert_allclose(table.loc["ratio", ["conf_low", "conf_high"]], np.exp(interval))
    assert table["p75"]["observed"] == np.quantile(filled, 0.75, method="inverted_cdf")
    assert (table["p25"] == -np.inf).all()
    assert_allclose(table["detected"], 1 - below.mean())
    assert "<LOD" in car.format_table(calibration.describe("g")).to_string()


@pytest.mark.parametrize("at", [None, 60])
@pytest.mark.parametrize("lod", [None, 0.55])
def test_an_adjusted_means_interval_is_its_derivative_in_the_weights(people, at, lod):
    def row(weights):
        options = {"weights": weights, "lod": lod, "spline_df": 2}
        return (
            car.calibrate(people[:80], "x", confounder="u", **options)
            .describe(at=at)
            .loc["x", "adjusted"]
        )

    centre = row(np.ones(80))
    moved = np.array([row(1 + 1e-4 * unit)["geometric_mean"] for unit in np.eye(80)])
    error = (
        np.linalg.norm(np.log(moved / centre["geometric_mean"]) / 1e-4)
        * (80 / 79) ** 0.5
    )
    half = np.log(centre["conf_high"] / centre["geometric_mean"])
    assert half == pytest.approx(stats.t.isf(0.025, 79) * error, rel=0.01)


def test_a_crude_model_keeps_the_constant_that_dummies_gave(people):
    tables = (
        two_step(people, f"y ~ {g} + np.log(x)")
        .fit()
        .compare_models({"a": "", "b": "g"})
        for g in ("0 + g", "g")
    )
    assert_allclose(*tables, rtol=1e-7)


def test_refits_of_a_mixture_have_its_joint_effect(people):
    fit = two_step(people, "y ~ mixture(x, z, w) + age", distorted=["x", "z"]).fit()
    table = fit.compare_models({"same": "age"}).loc["same"]
    assert_allclose(table[TIDY], fit.mixture()[TIDY], rtol=1e-7)
    joint = fit.subgroups("male").xs("Mixture", level="term")
    z = joint["estimate"].diff().iloc[1] / np.linalg.norm(joint["std_error"])
    assert_allclose(joint["p_interaction"], 2 * stats.norm.sf(abs(z)), atol=0.02)
    assert "Mixture" in car.format_table(fit.subgroups("male")).to_string()


@pytest.mark.parametrize(
    ("term", "labels"),
    [
        ("pd.cut(x, [0, 0.5, 1.5, np.inf])", ["0 to 0.5", "0.5 to 1.5", "over 1.5"]),
        ("C(pd.qcut(x, 3, labels=False))", ["0", "1", "2"]),
        ("I(x > 1)", ["False", "True"]),
        ("pd.cut(x + age / 100, [0, 1, 2, 99], labels=list('lmh'))", list("lmh")),
    ],
)
def test_any_grouping_has_a_table(people, term, labels):
    fit = two_step(people, f"y ~ {term} + g").fit()
    table, rows = fit.quantile_table(), fit.adjusted_data()
    amount = rows["x"] + rows["age"] / 100 if "age" in term else rows["x"]
    design = patsy.dmatrix(f"0 + {term}", rows)
    expected = amount.groupby(np.argmax(design, axis=1)).agg(["size", "min", "max"])
    assert list(car.format_table(table).index) == labels
    assert_allclose(table[["nobs", "low", "high"]], expected)
    assert_allclose(table["estimate"][1:], fit.params.filter(like=term[:6]))
    assert table["p_trend"].iloc[0] < 0.001


def test_a_dose_far_beyond_the_data_may_be_a_percentile(people):
    fit = two_step(people, "y ~ x + age").fit()
    with pytest.warns(car.DataWarning, match="at 75 is an extrapolation"):
        fit.dose_response("x", at=[75])
    assert len(assert_quiet(lambda: fit.dose_response("x", [1, 5], reference=0))) == 2
