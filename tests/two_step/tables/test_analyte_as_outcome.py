"""A distorted response: its routes, its warning, and the other tables."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import assert_quiet, flat, two_step

BOTH = {"distorted": ["x", "z"]}
ACROSS = car.Repeated("id", within=False)


def urine(people=1000, own=0.0, shift=0.0, effect=0.0, seed=0):
    """Two samples a person. Men differ in `own` level, and the second in dilution."""
    rng, person = np.random.default_rng(seed), np.tile(np.arange(people), 2)
    after, male = np.arange(2 * people) // people, person % 2
    dilution = rng.normal(0, 0.62, 2 * people) + shift * after
    level, marker = rng.normal(0, [[0.45], [0.3]], (2, people))[:, person]
    x, z = np.exp(rng.normal(0, [[0.4], [0.6]], (2, 2 * people)) + dilution)
    u = np.exp(dilution + marker + own * male)
    columns = {"x": x * np.exp(level + effect * male), "z": z, "u": u, "id": person}
    return pd.DataFrame(columns).assign(
        male=male, after=after, batch=(person % 3).astype(str)
    )


def test_own_level_is_the_uncorrected_contrast_and_dilution_the_ratios():
    data = urine(own=0.35)[:1000]
    table = two_step(data, "np.log(x) ~ male").fit(cov_type="HC0").sensitivity()
    for route, response in {"own_level": "x", "dilution": "x / u"}.items():
        plain = smf.ols(f"np.log({response}) ~ male", data).fit(cov_type="HC0")
        found = table.loc[(route, "male"), ["estimate", "std_error"]]
        assert_allclose(found, [plain.params["male"], plain.bse["male"]], rtol=2e-3)
    slope = smf.ols("np.log(x) ~ np.log(u) + male", data).fit().params.iloc[1]
    assert table.attrs["reliability"] == pytest.approx(slope)
    marker = smf.ols("np.log(u) ~ male", data).fit()
    assert table["p_confounder"].max() < 1e-6 > marker.pvalues["male"]


def test_two_analytes_have_the_instrumented_slope():
    data = urine()[:1000]
    table = (
        two_step(data, "np.log(x) ~ np.log(z)", **BOTH)
        .fit()
        .sensitivity(reliability=0.8)
    )
    cov = np.log(data[["x", "z", "u"]]).cov()
    powers = cov["u"] / cov.loc["u", "u"] / 0.8
    with_z = cov["z"] - powers * cov.loc["u", "z"]
    assert_allclose(table.loc["dilution", "estimate"], with_z["x"] / with_z["z"])
    assert "0.80" in car.format_table(table)["Reliability"].tolist()


@pytest.mark.parametrize("response", ["np.log(x)", "x"])
@pytest.mark.parametrize(
    "options",
    [
        {"repeated": ACROSS},
        {"repeated": ACROSS, "lod": {"x": 0.6}},
        {"survey": car.Survey(psu="id")},
    ],
)
@pytest.mark.parametrize("term", ["male", "after", "np.log(z)"])
def test_a_false_finding_warns_and_the_range_holds_zero(response, options, term):
    data = urine(3000, own=0.35 * (term == "male"), shift=0.5 * (term == "after"))
    # A small true effect of the other sign, so that chance cannot confirm the finding.
    data["x"] *= np.exp(0.06 * data["male"] - 0.02 * data["after"])
    options = options | (BOTH if "z" in term else {})
    model = two_step(data, f"{response} ~ {term}", **options)
    if "z" not in term:
        with pytest.warns(car.SensitivityWarning, match=f"'{term}'.*Urine alone"):
            model.fit()
    table = model.fit().sensitivity().droplevel("term")
    route = "own_level" if term == "male" else "dilution"
    assert abs(table.loc["fitted", "statistic"]) > 2.5
    assert abs(table.loc[route, "estimate"]) < 0.5 * abs(
        table.loc["fitted", "estimate"]
    )


def test_a_second_analyte_warns_by_name():
    data = urine(500).assign(x=lambda d: d["x"] * d["z"] ** -0.03)
    with pytest.warns(car.SensitivityWarning, match=r"shares with 'np.log\(z\)'"):
        two_step(data, "np.log(x) ~ np.log(z) + male", **BOTH).fit()


def test_a_true_effect_that_is_unrelated_to_the_marker_is_quiet():
    fit = assert_quiet(
        two_step(urine(effect=0.3), "np.log(x) ~ male", repeated="id").fit
    )
    assert fit.sensitivity().loc["either", "conf_low"].item() > 0


@pytest.mark.parametrize("share", [0, 0.006, 0.3])
def test_the_curve_within_people_cures_a_shift(share):
    data = urine(4000, shift=0.5)
    options = {"repeated": "id", "lod": data["x"].quantile(share)}
    fit = assert_quiet(two_step(data, "np.log(x) ~ after", **options).fit)
    assert abs(fit.params["after"]) < 3 * fit.bse["after"] < 0.04
    ends = np.log(fit.distortions([0.5, 2]).to_numpy())
    assert np.ptp(ends) / np.log(4) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    "formula", ["np.log(x) ~ after + male", "np.log(z) ~ np.log(x) + male"]
)
def test_the_errors_within_people_are_the_bootstraps(formula):
    data = urine(300, shift=0.5)
    options = {"repeated": car.Repeated("id", within=True), "lod": {"x": 0.7}}
    fit = two_step(data, formula, **options | (BOTH if "z" in formula else {})).fit(2)
    assert_allclose(fit.bootstrap(150, 0).bse, fit.bse, rtol=0.2)
    loaded = pickle.loads(pickle.dumps(fit)).calibration
    assert loaded.transform(data)["x"].equals(fit.calibration.transform(data)["x"])


def test_undetected_values_within_people_keep_their_level():
    data = urine(3000)
    options = {"confounder": "u", "repeated": car.Repeated("id", within=True)}
    whole, cut = (car.calibrate(data, "x", lod=lod, **options) for lod in (None, 0.8))
    gaps = np.log(cut.transform(data)["x"] / whole.transform(data)["x"])[
        data["x"] < 0.8
    ]
    assert abs(gaps.mean()) < 0.03 and abs(gaps.corr(np.log(data["u"]))) < 0.08


def test_a_zero_or_a_batch_keeps_the_route_and_its_absence_is_said():
    data = urine(own=0.35)[:1000]
    plain = two_step(data, "np.log(x) ~ male").fit().sensitivity()
    shifted = data.assign(x=data["x"] * np.where(data["batch"] == "0", 3, 1))
    shifted.loc[shifted["u"].idxmin(), "u"] = 0
    fit = two_step(shifted, "np.log(x) ~ male", confounder=["u", "batch"]).fit()
    assert_allclose(fit.sensitivity()["estimate"], plain["estimate"], atol=0.01)
    fit = two_step(data, "np.log(x) ~ male", confounder=["u", "z"]).fit()
    for text in (fit.sensitivity().loc["either", "note"].item(), flat(fit.summary())):
        assert "leaves out the route 'dilution': it needs exactly one" in text
    for wrong in (0, 81, "high"):
        with pytest.raises(ValueError, match="above 0 and at most 1"):
            fit.sensitivity(reliability=wrong)


def test_the_other_tables():
    data = urine(300, own=0.35)
    fit = two_step(data, "np.log(x) ~ male + after", repeated="id").fit()
    table = fit.compare_models({"crude": "male", "full": "male + after"})
    assert_allclose(table.loc["full"].iloc[:, :6], fit.tidy()[1:])
    assert list(table.loc["crude"].index) == ["male"]
    with pytest.raises(ValueError, match="whole right side"):
        fit.compare_models({"crude": ""})
    table = fit.compare_corrections().xs("male", level="term")
    assert_allclose(*table.loc[["none", "standardized"], "estimate"])
    assert "uncorrected" in table.loc["standardized", "note"]
    assert fit.adjusted_data()["id"].equals(data["id"])


def test_describe_takes_percentiles_and_gives_the_geometric_sd():
    data = urine(300)
    calibration = car.calibrate(data, "x", confounder="u")
    row = calibration.describe(percentiles=[2.5, 90]).loc["x", "observed"]
    expected = np.quantile(data["x"], [0.025, 0.9], method="inverted_cdf")
    assert_allclose(row[["p2.5", "p90"]], expected)
    assert row["geometric_sd"] == pytest.approx(np.exp(np.log(data["x"]).std()))
    with pytest.raises(ValueError, match="between 0 and 100"):
        calibration.describe(percentiles=[0.05, 0.95])


def test_a_level_that_is_never_detected_has_no_adjusted_mean():
    data = urine(300).eval("x = x * 1e-4 ** (id < 10)")
    table = car.calibrate(data, "x", confounder="u", lod=0.2).describe("id < 10")
    means = table.xs("adjusted", level="scale")["geometric_mean"]
    assert means.isna().tolist() == [False, True]


def test_a_spline_of_the_log_of_zero_names_the_cause():
    with pytest.raises(ValueError, match="The log of zero"):
        two_step(urine(300).eval("x = x * (id > 9)"), "z ~ cr(np.log(x), 3)")


def test_groups_that_the_calibration_does_not_know():
    data, options = urine(300, effect=0.9), {"confounder": "u", "lod": 1.0}
    calibration = car.calibrate(data, "x", **options)
    assert "With no given=" in flat(calibration.summary())
    table = assert_quiet(lambda: calibration.describe("male")).xs(
        "adjusted", level="scale"
    )
    whole = car.calibrate(data, "x", confounder="u").describe("male")
    errors = (
        table["geometric_mean"] - whole.xs("adjusted", level="scale")["geometric_mean"]
    )
    assert (abs(errors) < (table["conf_high"] - table["conf_low"]) / 4).all()
    calibration = car.calibrate(data, "x", given="male", **options)
    assert "With no given=" not in flat(calibration.summary())
    for by in ("male", "male == 1", data["male"].to_numpy()):
        assert_quiet(lambda by=by: calibration.describe(by))
    assert_quiet(lambda: car.calibrate(data, "x", confounder="u").describe("male"))
