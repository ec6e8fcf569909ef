import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

from .helpers import SURVEY, flat


def calibration_of(data, distorted=("x", "z"), **options):
    return car.calibrate(
        data, distorted, **{"confounder": "u", "given": "age + male"} | options
    )


def test_each_variable_has_its_own_rows_and_curve(people):
    people["x"] = people["x"].mask(people["u"] > 150)
    people["v"] = people["z"] * (people.index % 4 > 0)
    names, kinds = ["x", "z", "v", "y"], {"y": "additive"}
    together = calibration_of(people, names, distortion=kinds)
    for name in names:
        rows = people.dropna(subset=name)
        alone = calibration_of(rows, name, distortion=kinds.get(name, "multiplicative"))
        assert_allclose(together.transform(rows)[name], alone.transform(rows)[name])
        assert together.nobs[name] == len(rows)
    assert f"x {people['x'].count()} {people['x'].isna().sum()} log" in flat(
        together.summary()
    )


def test_the_curve_is_the_truth_when_given_what_drives_both():
    data = car.datasets.simulate_biomonitoring(50_000, 0)
    errors = [
        np.log(
            car.calibrate(
                data, "exposure", confounder="creatinine", given=given, weights="weight"
            ).transform(data)["exposure"]
            / data["true_exposure"]
        ).std()
        for given in ("age + male", None)
    ]
    assert errors[0] < 0.02
    assert errors[1] > 0.08


def test_a_straight_line_is_the_residual_method(people):
    found = calibration_of(
        people, "x", given=None, distortion="additive", spline_df=1
    ).transform(people)
    slope = np.polyfit(people["u"], people["x"], 1)[0]
    assert_allclose(
        found["x"], people["x"] - slope * (people["u"] - people["u"].mean())
    )


def test_categories_and_dates(people):
    factors = np.exp(np.log(people["x"]).groupby(people["g"]).transform("mean"))
    by_level = calibration_of(people, "x", confounder="g", given=None)
    assert_allclose(
        by_level.transform(people)["x"], people["x"] / factors * factors.mean()
    )
    with pytest.raises(ValueError, match="has the level 'new'"):
        by_level.transform(people.assign(g="new"))
    partly = calibration_of(
        people.assign(x=people["x"].mask(people["g"] == "b")), "x", confounder="g"
    )
    with pytest.raises(ValueError, match="not calibrated at all"):
        partly.transform(people)
    dated = people.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(people["u"], unit="D")
    )
    by_day = calibration_of(dated, confounder="day")
    assert isinstance(by_day.distortions().index, pd.DatetimeIndex)
    assert (
        np.corrcoef(by_day.transform(dated)["x"], people["true_exposure"])[0, 1] > 0.9
    )


def test_transform_keeps_the_kind_of_frame(people):
    calibration, new = (
        calibration_of(people),
        people[["x", "z", "u", "g"]][:9].set_axis(list("aabbccdde")),
    )
    new.iloc[0, 2] = new.iloc[1, 0] = np.nan
    before = new.copy()
    expected = calibration.transform(new)
    pd.testing.assert_frame_equal(new, before)
    pd.testing.assert_frame_equal(expected[["u", "g"]], new[["u", "g"]])
    assert expected["x"].isna().tolist() == [True] * 2 + [False] * 7
    assert_allclose(
        expected["z"][1:] * calibration.distortions(new["u"][1:])["z"].to_numpy(),
        new["z"][1:],
    )
    for other in (pl.from_pandas(new), pa.Table.from_pandas(new), new.to_dict("list")):
        found = calibration.transform(other)
        assert type(found) is type(other)
        assert_allclose(np.asarray(found["x"], float), expected["x"])
    assert_allclose(
        calibration.transform(new.drop(columns="u"), new["u"])["x"], expected["x"]
    )
    with pytest.warns(car.CARWarning, match="outside the fitted range"):
        calibration.transform(new.assign(u=1e5))
    with pytest.raises(ValueError, match="'z' is not a column"):
        calibration.transform(new.drop(columns="z"))


def test_several_confounders(people):
    calibration = calibration_of(people, confounder=["u", "g"])
    assert_allclose(calibration.distortions(people).mean(), 1)
    assert len(calibration.distortions(bands=True).loc["g"]) == 3
    assert len(calibration.plot_distortions().axes) == 4


def test_bands_match_the_scatter_over_samples():
    rng = np.random.default_rng(0)
    found = [
        np.log(
            car.calibrate(
                car.datasets.simulate_biomonitoring(400, rng),
                "exposure",
                confounder="creatinine",
                given="age + male",
            ).distortions([40, 200], bands=True)
        )
        for _ in range(120)
    ]
    se = np.mean([(band["upper"] - band["lower"]) / 3.92 for band in found], axis=0)
    assert_allclose(se, np.std([band["estimate"] for band in found], axis=0), rtol=0.2)


def test_bands_follow_the_design(people):
    def width(data, **options):
        band = np.log(
            calibration_of(data, spline_df=3, **options).distortions([80], bands=True)
        )
        return band["upper"] - band["lower"]

    copies = people.assign(person=people.index).loc[people.index.repeat(4)]
    assert_allclose(
        width(copies, survey=car.Survey(psu="person")), width(people), rtol=0.05
    )


def test_the_distortion_test(people):
    test = calibration_of(people, ["x", "true_exposure"]).test_distortion()
    assert (test.by_coefficient["pvalue"] < 0.01).tolist() == [True, False]
    assert test.pvalue == 2 * test.by_coefficient["pvalue"].min()
    with pytest.raises(ValueError, match="more constraints"):
        calibration_of(people, survey=SURVEY, spline_df=16).test_distortion()


@pytest.mark.parametrize("log", [False, True])
def test_corr_against_a_jackknife_of_both_steps(log):
    data = car.datasets.simulate_biomonitoring(150, 0).rename(
        columns={"exposure": "x", "creatinine": "u"}
    )
    data["z"] = data["x"] * np.random.default_rng(0).lognormal(0, 0.7, 150)
    data.loc[:9, "z"] = np.nan
    scale = np.log if log else lambda values: values

    def correlation(rows):
        return (
            scale(calibration_of(rows, spline_df=1).transform(rows)[["x", "z"]])
            .corr()
            .iloc[0, 1]
        )

    found = calibration_of(data, spline_df=1).corr(log).loc["x", "z"]
    assert found["estimate"] == pytest.approx(correlation(data))
    assert found["observed"] == pytest.approx(scale(data[["x", "z"]]).corr().iloc[0, 1])
    left_out = np.arctanh([correlation(data.drop(row)) for row in data.index])
    se = np.ptp(np.arctanh(found[["conf_low", "conf_high"]])) / (2 * 1.977)
    assert se == pytest.approx(left_out.std() * 149**0.5, rel=0.05)


def test_corr_includes_the_first_step():
    """The curves' error matters when a covariate nearly determines the confounder."""
    rng, n = np.random.default_rng(0), 200
    w = rng.normal(size=n)
    u = np.exp(w + rng.normal(0, 0.4, n))
    x, z = u * np.exp(0.5 * w + rng.normal(0, 0.6, (2, n)))
    data = pd.DataFrame({"x": x, "z": z, "u": u, "w": w})

    def calibrated(rows):
        return calibration_of(rows, given="w", spline_df=1)

    def fisher(rows):
        logs = np.log(calibrated(rows).transform(rows)[["x", "z"]])
        return np.arctanh(logs.corr().iloc[0, 1])

    bounds = calibrated(data).corr(log=True).iloc[0][["conf_low", "conf_high"]]
    jackknife = np.std([fisher(data.drop(row)) for row in data.index]) * (n - 1) ** 0.5
    assert np.ptp(np.arctanh(bounds)) / (2 * 1.972) == pytest.approx(
        jackknife, rel=0.05
    )


def test_limits_and_errors(people):
    wide = pd.concat(
        [people, pd.DataFrame({f"v{j}": people["x"] + j for j in range(61)})], axis=1
    )
    many = calibration_of(wide, list(wide)[-61:])
    for call, message in [
        (many.corr, "limit is 60"),
        (many.plot_distortions, "limit is 36"),
        (lambda: many.corr(variables=["v1", "x"]), "'x' was not calibrated"),
        (
            lambda: calibration_of(people.assign(x=people["x"] - 1)).corr(log=True),
            "positive values",
        ),
        (lambda: calibration_of(people, []), "distorted is empty"),
        (lambda: calibration_of(people.assign(x=np.nan)), "no value"),
        (lambda: calibration_of(people, confounder="g", spline_df=3), "does not apply"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
