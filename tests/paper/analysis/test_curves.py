import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.paper.binned._smoothing import (
    Points,
    cross_validated_bandwidth,
    smooth,
)

from ...helpers import model_of

AT = np.linspace(2.4, 5.6, 9)
PSI = (AT + 3) / 7
PHI = np.c_[(AT + 1) ** 2 / 26.3333, (AT + 10) / 14, (AT + 2) ** 2 / 37.3333]


@pytest.mark.parametrize("method", ["binned", "detrended", "spline"])
def test_curves_on_the_papers_design(method):
    data = car.datasets.simulate_paper(5000, 0)
    fit = model_of(data).fit(method)
    distortions = fit.distortions(AT)
    assert list(distortions) == ["Y", "X1", "X2", "X3"]
    assert_allclose(distortions, np.c_[PSI, PHI], rtol=0.1)
    assert_allclose(fit.distortions(data["U"]).mean(), 1)
    curves = fit.varying_coefficients(AT)
    assert_allclose(curves["Intercept"], 4 * PSI, rtol=0.05)
    assert_allclose(curves["X3"], 3 * PSI / PHI[:, 2], rtol=0.05)


@pytest.mark.parametrize("method", ["binned", "spline"])
def test_bands_match_the_scatter_over_samples(method):
    rng = np.random.default_rng(0)
    options = {"bandwidth": 0.6} if method == "binned" else {}
    fits = (
        model_of(car.datasets.simulate_paper(500, rng)).fit(method) for _ in range(80)
    )
    curves = [f.varying_coefficients([3, 5], bands=True, **options) for f in fits]
    se = np.mean([(c["upper"] - c["lower"]) / 3.92 for c in curves], axis=0)
    assert_allclose(se, np.std([c["estimate"] for c in curves], axis=0), rtol=0.3)


@pytest.mark.parametrize("options", [{"weighting": "absolute"}, {"method": "spline"}])
def test_zero_mean_and_zero_coefficient(options):
    rng = np.random.default_rng(0)
    u, x = rng.uniform(2, 6, 20_000), rng.normal([0, 2], 1, (20_000, 2))
    y = (x[:, 0] + rng.normal(size=len(u))) * u / 4
    exog = sm.add_constant(x * np.c_[(8 - u) / 4, (u + 4) / 8])
    curves = car.CAR(y, exog, u).fit(**options).distortions(AT)
    assert_allclose(curves, np.c_[AT / 4, (8 - AT) / 4, (AT + 4) / 8], rtol=0.07)


def test_categories_and_weights(data):
    fit = model_of(data, confounder="g", weights="w").fit()
    assert_allclose(
        fit.varying_coefficients(["c", "a"]), fit.bin_params.loc[["c", "a"]]
    )
    sums = (
        data.assign(size=data["X3"].abs() * data["w"]).groupby("g")[["size", "w"]].sum()
    )
    expected = sums["size"] / sums["w"] / (sums["size"].sum() / sums["w"].sum())
    assert_allclose(fit.distortions()["X3"], expected)


def test_adjusted_data(data):
    data = data.set_axis(data.index[::-1] // 2)
    data.iloc[0, 0] = np.nan
    fit = model_of(data, "Y ~ X1 + age", undistorted="age").fit()
    adjusted, used = fit.adjusted_data(), data[1:]
    assert list(adjusted) == ["Y", "X1", "age"]
    assert adjusted.index.equals(used.index)
    assert_allclose(adjusted["age"], used["age"])
    assert_allclose(
        adjusted[["Y", "X1"]] * fit.distortions(used["U"]).to_numpy(), used[["Y", "X1"]]
    )


def test_smoother_is_weighted_local_regression():
    rng = np.random.default_rng(0)
    x, y, precision = (
        np.sort(rng.random(30)),
        rng.normal(size=30),
        rng.uniform(1, 9, 30),
    )
    curve, _ = smooth(Points(x, y, precision, 1 / precision), np.array([0.4]), 0.2)
    kernel = precision * np.exp(-(((x - 0.4) / 0.2) ** 2) / 2)
    assert_allclose(
        curve, sm.WLS(y, sm.add_constant(x - 0.4), kernel).fit().params[0], 1e-3
    )


def test_cross_validation_follows_the_signal():
    x, ones = np.linspace(0, 1, 100), np.ones(100)
    noises = np.random.default_rng(0).normal(0, 0.1, (9, 100))
    wavy, straight = (
        np.median(
            [
                cross_validated_bandwidth(Points(x, y, ones, ones))
                for y in signal + noises
            ]
        )
        for signal in (np.sin(20 * x), x)
    )
    assert wavy < 0.03
    assert straight > 0.1


def test_bandwidth_is_reported_and_settable(data):
    fit = model_of(data).fit()
    automatic = fit.varying_coefficients(AT)
    assert_allclose(
        fit.varying_coefficients(AT, automatic.attrs["bandwidth"]), automatic
    )
    narrow = fit.varying_coefficients(AT, {"X1": 0.05})
    assert narrow.attrs["bandwidth"] == automatic.attrs["bandwidth"] | {"X1": 0.05}
    assert not np.allclose(narrow["X1"], automatic["X1"], rtol=0.01)
    with pytest.raises(ValueError, match="positive"):
        fit.varying_coefficients(bandwidth=0)


def test_a_skewed_response_does_not_bias_the_curve():
    rng, errors = np.random.default_rng(0), []
    for _ in range(40):
        u, x = rng.uniform(size=3000), rng.normal(size=3000)
        y = x + rng.lognormal(0, 1.5, 3000)
        fit = car.CAR(y, sm.add_constant(x), u, undistorted="x1").fit()
        errors.append(fit.varying_coefficients([0.5], 0.3).iloc[0, 0] - y.mean())
    assert abs(np.mean(errors)) < 0.05


@pytest.mark.parametrize("confounder", ["U", "g"])
def test_distortion_bands_follow_the_clusters(data, confounder):
    def width(frame, **options):
        at = [3, 5] if confounder == "U" else None
        band = np.log(
            model_of(frame, confounder=confounder)
            .fit(**options)
            .distortions(at, bands=True)
        )
        return band["upper"] - band["lower"]

    copies = data.assign(person=data.index).loc[data.index.repeat(2)]
    clustered = width(copies, cov_type="cluster", cov_kwds={"groups": "person"})
    assert_allclose(clustered, width(data), rtol=0.2 if confounder == "U" else 0.01)
