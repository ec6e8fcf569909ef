"""The estimates against the paper's formulas, OLS, and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import (
    EDGES,
    TRUTH,
    arrays_of,
    as_printed,
    assert_same_fit,
    members,
    model_of,
    row_by_row,
)

METHODS = ["binned", "detrended", "spline"]


def assert_near_truth(fit, truth):
    assert (np.abs(fit.params - truth) < 4 * fit.bse).all()
    assert (fit.bse < 0.06).all()


def test_equations_6_7_and_theorem_2(data):
    fit = model_of(data).fit(bins=EDGES, cov_type="asymptotic")
    params, bse = as_printed(*arrays_of(data), EDGES)
    assert_allclose(fit.params, params, rtol=1e-10)
    assert_allclose(fit.bse, bse, rtol=1e-10)


def test_equations_on_nhanes(nhanes):
    edges = [14, 20, 22.5, 25, 27, 30, 33, 36, 40, 50, 90]
    model = model_of(nhanes, "LBXSCR ~ LBXSCH + LBXSAL", "BMXBMI")
    fit = model.fit(bins=edges, cov_type="asymptotic")
    y, u = nhanes["LBXSCR"].to_numpy(), nhanes["BMXBMI"].to_numpy()
    x = sm.add_constant(nhanes[["LBXSCH", "LBXSAL"]].to_numpy())
    assert_allclose([fit.params, fit.bse], as_printed(y, x, u, edges), rtol=1e-8)


@pytest.mark.parametrize(
    "cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"]
)
@pytest.mark.parametrize("formula", ["Y ~ X1 + g", "Y ~ 0 + X1 + X2", "Y ~ 0 + g + X1"])
def test_one_bin_is_ols(data, formula, cov_type):
    cov_kwds = {"groups": data["clinic"]} if cov_type == "cluster" else None
    options = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": True}
    fit = model_of(data, formula).fit("binned", bins=1, **options)
    ols = sm.OLS(fit.model.endog, fit.model.exog).fit(**options)
    assert_allclose(fit.params, ols.params, rtol=1e-10)
    assert_allclose(fit.cov_params(), ols.cov_params(), rtol=1e-8)
    assert_allclose(fit.conf_int(), ols.conf_int(), rtol=1e-8)
    assert (fit.df_model, fit.df_resid) == (ols.df_model, ols.df_resid)
    if cov_type == "nonrobust":
        assert_allclose([fit.fvalue, fit.f_pvalue], [ols.fvalue, ols.f_pvalue], 1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_bin_tables_are_each_bins_ols(data, cov_type):
    y, x, u = arrays_of(data)
    fit = car.CAR(y, x, u).fit("binned", bins=EDGES, cov_type=cov_type)
    for j, rows in enumerate(members(u, EDGES)):
        ols = sm.OLS(y[rows], x[rows]).fit(cov_type=cov_type)
        assert_allclose(fit.bin_params.iloc[j], ols.params)
        assert_allclose(fit.bin_bse.iloc[j], ols.bse)
        assert_allclose(fit.resid[rows], ols.resid, atol=1e-10)
    assert_allclose(fit.bins["midpoint"], (EDGES[1:] + EDGES[:-1]) / 2)


@pytest.mark.parametrize("method", ["binned", "detrended"])
@pytest.mark.parametrize("size", [0, 1], ids=["none", "additive"])
def test_consistent_without_multiplication(method, size):
    rng = np.random.default_rng(0)
    u, x = rng.uniform(2, 6, 40_000), rng.normal([1.5, 1, 0.5], 1, (40_000, 3))
    y = 4 + x @ TRUTH[1:] + rng.normal(0, 0.3, len(u)) + size * 2 * (u - 4)
    x += size * np.outer(u - 4, [1, -0.5, 0.3])
    assert_near_truth(car.CAR(y, sm.add_constant(x), u).fit(method), TRUTH)


@pytest.mark.parametrize("method", METHODS)
def test_consistent_on_the_papers_design(method):
    data = car.datasets.simulate_paper(20_000, 0)
    assert_near_truth(model_of(data).fit(method), TRUTH)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("y ~ x * d + age", [2, 1, 0.5, 1.5, 0.1]),
        ("y ~ d + C(d):x + age", [2, 0.5, 1, 2.5, 0.1]),
    ],
)
def test_undistorted_predictors_that_depend_on_the_confounder(method, formula, truth):
    rng = np.random.default_rng(0)
    u, x = rng.uniform(0, 1, 30_000), rng.normal(2, 1, 30_000)
    d, age = 1.0 * (rng.random(len(u)) < 0.2 + 0.6 * u), rng.normal(5 * u, 2)
    y = 2 + x + 0.5 * d + 1.5 * x * d + 0.1 * age + rng.normal(0, 0.3, len(u))
    data = {"y": y * (0.5 + u), "x": x * (1.4 - 0.8 * u), "d": d, "age": age, "u": u}
    fit = model_of(data, formula, "u", undistorted="age").fit(method)
    assert_near_truth(fit, truth)
    assert_allclose(fit.distortions([0.1, 0.9])["y"], [0.6, 1.4], rtol=0.03)


@pytest.mark.parametrize("options", [{"weighting": "absolute"}, {"method": "spline"}])
def test_zero_mean_predictor(options):
    rng = np.random.default_rng(0)
    u, x = rng.uniform(0, 1, 10_000), rng.normal(size=10_000)
    y = (1 + 2 * x + rng.normal(0, 0.3, len(u))) * (0.5 + u)
    fit = car.CAR(y, sm.add_constant(x * (1.4 - 0.8 * u)), u).fit(**options)
    assert_near_truth(fit, [1, 2])


def test_whole_weights_are_repeated_rows(data):
    data["w"] = np.arange(len(data)) % 3 + 1
    weighted = model_of(data, weights="w").fit("detrended", EDGES)
    repeated = model_of(data.loc[data.index.repeat(data["w"])]).fit("detrended", EDGES)
    assert_allclose(weighted.params, repeated.params)


@pytest.mark.parametrize("method", METHODS)
def test_the_scale_of_the_weights_changes_nothing(data, method):
    fits = [model_of(data, weights=data["w"] * c).fit(method) for c in (1, 1e-7, 1e9)]
    assert fits[0].cov_type == "HC2"
    assert_same_fit(fits[1], fits[0], 1e-7)
    assert_same_fit(fits[2], fits[0], 1e-7)


@given(
    seed=st.integers(0, 1000),
    powers=st.lists(st.floats(-8, 8), min_size=5, max_size=5),
    options=st.sampled_from(
        [
            {},
            {"binning": "quantile", "cov_type": "asymptotic"},
            {"method": "detrended", "cov_type": "HC3", "weighting": "absolute"},
            {"method": "spline"},
        ]
    ),
)
def test_row_order_and_units_change_nothing(seed, powers, options):
    data = car.datasets.simulate_paper(300, seed)
    # Ties, some of them exactly on the edges of bins.
    data["U"] = data["U"].round(2)
    units = 10.0 ** np.array(powers)
    fit = model_of(data).fit(**options)
    other = model_of((data * units).sample(frac=1, random_state=seed)).fit(**options)
    scale = units[0] / np.r_[1, units[1:4]]
    assert_allclose(other.params / scale, fit.params, rtol=1e-7)
    assert_allclose(other.bse / scale, fit.bse, rtol=1e-6)
    assert_allclose(other.fvalue, fit.fvalue, rtol=1e-6)
    assert_allclose(other.resid.sort_index() / units[0], fit.resid, atol=1e-6)
    tests = other.test_distortion(), fit.test_distortion()
    assert_allclose(tests[0].by_coefficient, tests[1].by_coefficient, 1e-4, 1e-12)


def test_the_constant_can_be_anywhere_and_any_value(data):
    y, x, u = arrays_of(data)
    fit = car.CAR(y, x, u).fit(cov_type="HC2")
    moved = car.CAR(y, x[:, [1, 2, 0, 3]] * [1, 1, 4, 1], u).fit(cov_type="HC2")
    assert moved.model.exog_names == ["x1", "x2", "const", "x3"]
    assert_allclose(moved.params * [1, 1, 4, 1], fit.params[[1, 2, 0, 3]])
    assert_allclose(moved.bse * [1, 1, 4, 1], fit.bse[[1, 2, 0, 3]])


@pytest.mark.parametrize(("offset", "noise"), [(1e8, 1.0), (0.0, 1e-4), (1e4, 1e-3)])
def test_ill_conditioned_data_match_qr(data, offset, noise):
    y, x, u = arrays_of(data)
    x[:, 2] = x[:, 1] + noise * x[:, 2]
    x[:, 1:3] += offset
    fit = car.CAR(y + offset, x, u).fit("binned", bins=EDGES, cov_type="HC2")
    # QR itself is given data near zero; the shift is exact, and spares the slopes.
    near = x - [0, offset, offset, 0]
    params, d, c, e, h, _ = row_by_row((y + offset) - offset, near, u, EDGES, x)
    bse = np.sqrt(((d + c * (e / np.sqrt(1 - h))[:, None]) ** 2).sum(axis=0))
    assert_allclose(fit.params[1:], params[1:], rtol=1e-5)
    assert_allclose(fit.bse[1:], bse[1:], rtol=1e-5)


def test_categories_are_one_bin_each(data):
    fit = model_of(data, confounder="g").fit("binned")
    codes = pd.factorize(data["g"], sort=True)[0]
    params, _ = as_printed(*arrays_of(data)[:2], codes, [0, 1, 2, 3])
    assert_allclose(fit.params, params)
    assert fit.bins["nobs"].to_dict() == data["g"].value_counts().to_dict()
    assert_same_fit(model_of(data, confounder=codes * 1.7).fit("binned"), fit)
    assert_same_fit(
        model_of(data, confounder="g").fit(
            "detrended", weighting="signed", cov_type="nonrobust"
        ),
        fit,
    )
