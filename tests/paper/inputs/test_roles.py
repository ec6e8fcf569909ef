"""Which columns the paper's model takes as distorted, and what it refuses."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import assert_quiet, assert_same_fit, flat, model_of

METHODS = ["binned", "detrended", "spline"]


@pytest.fixture
def urine():
    """True in logs: log y = 1 + 0.5 log x + 0.3 sex + 0.2 sex log x."""
    rng = np.random.default_rng(0)
    u, x = rng.lognormal(0, 0.5, 4000), rng.normal(0, 0.6, 4000)
    sex = 1 * (rng.random(4000) < u / (1 + u))
    y = 1 + 0.5 * x + sex * (0.3 + 0.2 * x) + rng.normal(0, 0.3, 4000)
    return pd.DataFrame(
        {
            "y": np.exp(y) * u**0.9,
            "x": np.exp(x) * u**0.7,
            "U": u,
            "sex": sex,
            "w": rng.lognormal(0, 0.3, 4000),
            "age": rng.integers(20, 80, 4000),
            "race": rng.integers(1, 6, 4000),
            "clinic": rng.integers(25, size=4000),
        }
    )


def advised_fit(data, formula, **options):
    """The fit of the call that the paper's model gives when it refuses a formula."""
    with pytest.raises(ValueError, match=r"car\.(ols|logit)\(") as raised:
        model_of(data, formula, **options)
    call = re.search(r"car\.\w+\(.*?confounder='U'[^)]*\)", str(raised.value))[0]
    return eval(call, {"car": car, "data": data, "np": np, "pd": pd}).fit()


@pytest.mark.parametrize("method", METHODS)
def test_logs_are_additive_and_free_of_units(urine, method):
    formula = "np.log(y) ~ np.log(x) * sex"
    fit = assert_quiet(lambda: model_of(urine, formula).fit(method))
    assert (abs(fit.params - [1, 0.5, 0.3, 0.2]) < 3.5 * fit.bse).all()
    other = model_of(urine.assign(x=urine["x"] * 1000, y=urine["y"] / 7), formula).fit(
        method
    )
    assert_allclose(other.params.iloc[[1, 3]], fit.params.iloc[[1, 3]], rtol=1e-7)
    assert_allclose(other.bse.iloc[[1, 3]], fit.bse.iloc[[1, 3]], rtol=1e-6)

    at = np.array([0.5, 1, 2])
    assert_allclose(fit.distortions(at), np.outer(np.log(at), [0.9, 0.7]), atol=0.08)
    adjusted = fit.adjusted_data()
    assert_allclose(
        adjusted["np.log(x):sex"], adjusted["np.log(x)"] * urine["sex"], atol=1e-12
    )
    assert abs(np.corrcoef(adjusted["np.log(x)"], np.log(urine["U"]))[0, 1]) < 0.03
    assert fit.resid.std() == pytest.approx(0.3, rel=0.05)
    curves = fit.varying_coefficients(at)
    assert_allclose(curves["sex"], 0.3 - 0.2 * 0.7 * np.log(at), atol=0.08)
    assert fit.plot_distortions().axes[0].get_ylabel() == "Added (mean 0)"
    assert len(fit.plot_diagnostics().axes) == 6


@pytest.mark.parametrize("method", METHODS)
def test_stored_logs(urine, method):
    expected = model_of(urine, "np.log(y) ~ np.log(x) + sex").fit(method)
    logs = urine.assign(y=np.log(urine["y"]), x=np.log(urine["x"]))
    assert_same_fit(
        model_of(logs, "y ~ x + sex", distortion="additive").fit(method), expected
    )
    mixed = model_of(
        urine.assign(x=logs["x"]),
        "np.log(y) ~ I(x - 0) + sex",
        distortion={"x": "additive"},
    )
    assert_same_fit(assert_quiet(lambda: mixed.fit(method)), expected)
    arrays = car.CAR(
        logs["y"],
        logs.assign(const=1)[["const", "x", "sex"]],
        logs["U"],
        distortion="additive",
    )
    assert_same_fit(arrays.fit(method), expected)


def test_a_log_is_known_by_what_it_does(urine):
    def decibels(values):
        return 10 * np.log10(values)

    fit = assert_quiet(
        model_of(
            urine, "decibels(y) ~ center(decibels(x * age**0)) + sex", undistorted="age"
        ).fit
    )
    assert_allclose(
        fit.params.iloc[1],
        model_of(urine, "np.log(y) ~ np.log(x) + sex").fit().params.iloc[1],
    )


def test_shares_of_mixed_sign(urine):
    logs = urine.assign(y=np.log(urine["y"]), x=np.log(urine["x"]) + 0.1)
    with pytest.warns(
        car.WeakMeanWarning, match="leave the range.*distortion='additive'"
    ):
        model_of(logs, "y ~ x").fit("binned")


@pytest.mark.parametrize(
    "term",
    [
        "I(x - 3)",
        "pd.qcut(x, 4)",
        "quantiles(x, 3)",
        "I(x > 1)",
        "I(1 * (x > 1))",
        "pd.cut(x, [0, 1, 99])",
        "center(x)",
        "standardize(x)",
        "I(x - x.mean())",
        "bs(x, 4)",
        "cr(x, 3, constraints='center')",
        "np.exp(-x)",
        "np.log1p(x)",
        "np.minimum(x, 6)",
        "x.rank()",
        "I(x + w)",
        "np.round(x)",
        "I(x**2)",
        "np.sqrt(x)",
        "x:w",
        "I(x / w)",
        "np.log(x)",
        "I(x / U)",
        "I(100 * x/(U ** 0.8)):sex",
    ],
)
def test_terms_that_break_the_model_are_refused(urine, term):
    fit = advised_fit(urine[:800], f"y ~ {term}")
    assert fit.calibration.distorted[:2] == ["y", "x"]
    assert "U" not in fit.model.formula


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(y) ~ x",
        "np.log(y) ~ I(np.log(x)**2)",
        "np.log(y) ~ np.log(x):sex",
        "np.log(y) ~ 0 + np.log(x)",
        "I(y - 1) ~ x",
    ],
)
def test_other_broken_formulas(urine, formula):
    assert advised_fit(urine, formula).model.formula == formula


def test_the_advice_keeps_the_models_options(urine):
    fit = advised_fit(urine, "y ~ I(x - 3) + age", undistorted="age", weights="w")
    expected = car.ols(
        "y ~ I(x - 3) + age", urine, distorted=["y", "x"], confounder="U", weights="w"
    )
    assert_same_fit(fit, expected.fit())


@pytest.mark.parametrize(
    ("formula", "mended"),
    [
        ("np.log(y/U) ~ np.log(x / U)", "np.log(y) ~ np.log(x)"),
        ("np.log(y) ~ I(np.log(x) - 0.7*np.log(U))", "np.log(y) ~ np.log(x)"),
        ("y ~ I(U * x) + sex", "y ~ x + sex"),
    ],
)
def test_a_second_correction_is_taken_out_of_the_advice(urine, formula, mended):
    assert advised_fit(urine, formula).model.formula == mended


def test_a_second_correction_that_cannot_be_taken_out(urine):
    with pytest.raises(ValueError, match="combines.*'U'.*as it was measured"):
        model_of(urine, "y ~ np.divide(x, U)")


def test_an_undistorted_variable_may_be_divided_by_the_confounder(urine):
    fit = model_of(urine, "y ~ x + I(w / U)", undistorted="w").fit()
    assert "Undistorted: I(w / U)." in flat(fit.summary())


@pytest.mark.parametrize(
    "term",
    [
        "I(x / 1000)",
        "I(-x)",
        "np.abs(x)",
        "I(x / x.mean())",
        "x * sex",
        "x + I(x * age)",
        "x + C(race)",
        "x + I(race == 3)",
        "x + C(clinic)",
        "x + bs(age, 3)",
        "x + I(age > 50)",
        "x + np.log(age)",
        "x + I(2 * sex + age)",
    ],
)
def test_harmless_terms_are_fitted(urine, term):
    fit = model_of(urine, f"y ~ {term}", undistorted=["age"] * ("age" in term)).fit(
        "detrended"
    )
    assert "Distorted: y, " in flat(fit.summary())


@pytest.mark.parametrize(
    ("response", "model"),
    [("sex", "Logit"), ("I(y > 3)", "Logit"), ("I(sex + 1)", "OLS")],
)
def test_a_two_valued_response(urine, response, model):
    assert f"Model: {model} " in flat(advised_fit(urine, f"{response} ~ x").summary())
    with pytest.raises(ValueError, match=r"two values.*car.logit\('sex ~ x'"):
        car.CAR(urine["sex"], urine[["x"]].assign(const=1), urine["U"])


@pytest.mark.parametrize("codes", [(1, 2), (-1, 1), (0.5, 7)])
def test_any_two_valued_column_is_undistorted(urine, codes):
    expected = model_of(urine, "y ~ x + sex").fit()
    urine["sex"] = np.array(codes)[urine["sex"]]
    arrays = car.CAR(
        urine["y"], urine.assign(const=1)[["const", "x", "sex"]], urine["U"]
    )
    for fit in (model_of(urine, "y ~ x + sex").fit(), arrays.fit()):
        assert_allclose(fit.params[1:] * [1, np.ptp(codes)], expected.params[1:])
        assert "Distorted: y, x. Undistorted: sex." in flat(fit.summary())


def test_functions_of_undistorted_variables(urine):
    fit = model_of(
        urine.assign(sex=urine["sex"] + 1),
        "y ~ x + I(age * sex) + np.log(age + sex)",
        undistorted="age",
    ).fit()
    assert "Undistorted: I(age * sex), np.log(age + sex)." in flat(fit.summary())


def test_an_undistorted_response(urine):
    for call in (
        lambda: model_of(urine, "y ~ x", undistorted="y"),
        lambda: model_of(urine, "np.log(y) ~ x", undistorted="y"),
        lambda: car.CAR(urine["y"], urine[["x"]], urine["U"], undistorted="y"),
    ):
        with pytest.raises(ValueError, match="names the response.*car.ols"):
            call()


def test_several_confounders(urine):
    for given in (
        ["U", "w"],
        ("U", "w"),
        urine[["U", "w"]],
        [urine["U"], urine["w"]],
        urine[["U", "w"]].to_numpy(),
    ):
        with pytest.raises(
            ValueError, match="CAR takes one confounder.*car.ols takes several"
        ):
            model_of(urine, "y ~ x", given)
    with pytest.raises(ValueError, match=r"confounder=\['U', 'w'\].*I\(U \+ w\)"):
        model_of(urine, "y ~ x", "U + w")
    added = model_of(urine.eval("total = U + w"), "y ~ x", "total").fit()
    assert_same_fit(model_of(urine, "y ~ x", "I(U + w)").fit(), added)
    for quiet in ("I(U + w)", "U + 1", ["U"]):
        assert "one confounder" not in flat(
            model_of(urine, "y ~ x", quiet).fit().summary()
        )


def test_a_relation_that_is_not_linear():
    rng = np.random.default_rng(0)
    u, x = rng.lognormal(0, 0.6, 5000), rng.lognormal(0, 1.3, 5000)
    noise = rng.normal(0, 0.3, 5000)
    curved, straight = (
        pd.DataFrame({"y": (y + noise) * u, "x": x * u, "U": u})
        for y in (3 + np.log1p(x), 3 + x / 4)
    )
    with pytest.warns(
        car.CARWarning, match=r"'x' does not look linear.*with no options"
    ):
        table = (
            model_of(curved, "y ~ x").fit("detrended", cov_type="HC2").compare_methods()
        )
    slopes = table.xs("x", level="term")["estimate"]
    assert slopes["two_step"] == pytest.approx(
        np.polyfit(x, np.log1p(x), 1)[0], rel=0.1
    )
    assert slopes["detrended"] > 1.25 * slopes["two_step"]
    assert_quiet(lambda: model_of(straight, "y ~ x").fit("detrended", cov_type="HC2"))


@pytest.mark.parametrize("method", METHODS)
def test_a_slope_that_changes_sign(data, method):
    data["Y"] += 1.2 * (data["U"] - 4) * data["X2"]
    with pytest.warns(car.CARWarning, match="'X2' changes sign"):
        model_of(data).fit(method)


def test_compare_methods_is_each_fit(urine):
    model = model_of(urine, "np.log(y) ~ np.log(x) * sex", weights="w", confounder="U")
    table = model.fit().compare_methods()
    for method in METHODS:
        assert_allclose(table.loc[method], model.fit(method).tidy())
    logs = urine.assign(y=np.log(urine["y"]), x=np.log(urine["x"]))
    for frame, formula, options in (
        (logs, "y ~ x * sex", {"distortion": "additive"}),
        (urine, "y ~ x * sex", {}),
    ):
        table = model_of(frame, formula, weights="w", **options).fit().compare_methods()
        expected = car.ols(
            formula, frame, distorted=["x", "y"], confounder="U", weights="w", **options
        ).fit()
        assert_allclose(table.loc["two_step"], expected.tidy(), rtol=1e-5)


def test_a_stored_centred_predictor_warns_beside_covariates_too(urine):
    with pytest.warns(car.WeakMeanWarning, match="Centring a distorted predictor"):
        model_of(urine.assign(x=urine["x"] - urine["x"].mean()), "y ~ x + sex").fit(
            "binned"
        )
