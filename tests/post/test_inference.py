"""Wald tests, the bootstrap and the distortion test."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import car_statsmodels as car
from car_statsmodels.post import _progress

from ..helpers import arrays_of, model_of


def test_tests_use_the_full_covariance(data):
    fit = model_of(data).fit()
    b, cov = fit.params.to_numpy(), fit.cov_params().to_numpy()
    r = np.array([[0, 1, 1, 0], [1, 0, 0, -1]])
    gap = r @ b - [-0.7, 1]
    wald = gap @ np.linalg.solve(r @ cov @ r.T, gap)
    hypothesis = "X1 + X2 = -0.7, Intercept - X3 = 1"
    assert_allclose(
        fit.wald_test(hypothesis, scalar=True).pvalue, stats.chi2.sf(wald, 2)
    )
    assert_allclose(
        fit.f_test(hypothesis).pvalue, stats.f.sf(wald / 2, 2, fit.df_resid)
    )
    assert_allclose(
        fit.t_test(hypothesis).tvalue, gap / np.sqrt((r @ cov @ r.T).diagonal())
    )


@pytest.mark.parametrize("term", ["C(g)", "C(g, Sum)"])
def test_terms_and_pairs_match_ols_with_one_bin(data, term):
    formula = f"Y ~ {term} * X1 + X3"
    fit = model_of(data, formula).fit("binned", bins=1, use_t=True)
    ols = smf.ols(formula, data).fit()
    for options in ({}, {"skip_single": True}, {"combine_terms": ["X1"]}):
        ours, theirs = (
            r.wald_test_terms(scalar=True, **options).table for r in (fit, ols)
        )
        assert_allclose(ours.astype(float), theirs.astype(float), rtol=1e-7)
    ours, theirs = (r.t_test_pairwise(term).result_frame for r in (fit, ols))
    assert list(ours.index) == ["b-a", "c-a", "c-b"]
    assert_allclose(ours.astype(float), theirs.astype(float))
    with pytest.raises(ValueError, match="'X1' is not a categorical term"):
        fit.t_test_pairwise("X1")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "detrended", "weighting": "absolute", "bins": 12},
        {"method": "spline", "spline_df": 3},
    ],
)
def test_a_resample_is_a_refit(data, options):
    resampled = model_of(data, weights="w").fit(**options).bootstrap(3, seed=5)
    rows = np.random.default_rng(5).integers(600, size=600)
    expected = model_of(data.iloc[rows], weights="w").fit(**options)
    assert_allclose(resampled.params.iloc[0], expected.params)


def test_bootstrap_is_centred_and_steady_with_sparse_tail_bins():
    model = model_of(car.datasets.load_diet(), "fiber ~ fat + sugar", "energy")
    fit = model.fit(cov_type="HC2")
    resampled = fit.bootstrap(300, seed=0)
    assert_allclose(resampled.bse, fit.bse, rtol=0.2)
    assert (abs(resampled.params.median() - fit.params) < 0.5 * fit.bse).all()


@pytest.mark.parametrize("method", ["binned", "spline"])
def test_bootstrap_agrees_with_the_formula(data, method):
    fit = model_of(data).fit(method)
    resampled = fit.bootstrap(150, seed=0)
    assert_allclose(resampled.bse, fit.bse, rtol=0.3)
    inside = resampled.params.ge(resampled.conf_int(0.2)[0]) & resampled.params.le(
        resampled.conf_int(0.2)[1]
    )
    assert_allclose(inside.mean(), 0.8, atol=0.01)
    assert "150 resamples, 0 failed" in repr(resampled)


def test_bootstrap_resamples_clusters(data):
    copies = data.assign(person=data.index).loc[data.index.repeat(9)]
    fit = model_of(copies).fit(
        "binned", bins=15, cov_type="cluster", cov_kwds={"groups": "person"}
    )
    assert_allclose(
        fit.bootstrap(200, 0).bse, model_of(data).fit("binned", bins=15).bse, rtol=0.3
    )


def test_failed_resamples_are_counted(data):
    data.loc[0, "g"] = "single"
    with pytest.warns(car.CARWarning, match=r"\d+ of 50 resamples failed.*single"):
        resampled = model_of(data, "Y ~ X1 + g").fit().bootstrap(50, 0)
    rng = np.random.default_rng(0)
    assert resampled.failed == sum(
        0 not in rng.integers(600, size=600) for _ in range(50)
    )
    assert len(resampled.params) == 50 - resampled.failed


def test_progress_shows_on_long_runs(data, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    fit = model_of(data).fit()
    fit.bootstrap(3, 0, progress=False)
    assert not capsys.readouterr().err
    fit.bootstrap(3, 0)
    assert "Bootstrap" in capsys.readouterr().err


def test_distortion_test_is_the_robust_score_test(data):
    y, x, _ = arrays_of(data)
    test = model_of(data, confounder="g").fit().test_distortion()
    products = np.hstack([x * (data[["g"]] == level).to_numpy() for level in "bc"])
    partialled = products - x @ np.linalg.lstsq(x, products, None)[0]
    scores = partialled * sm.OLS(y, x).fit().resid[:, None]
    # Regressing ones on the scores gives Hotelling's test that their mean is zero.
    expected = sm.OLS(np.ones(600), scores).fit()
    assert_allclose([test.statistic, test.pvalue], [expected.fvalue, expected.f_pvalue])
    assert (test.df_num, test.df_denom) == (8, 592)


def test_distortion_test_finds_the_coefficient_that_varies():
    rng = np.random.default_rng(0)
    u, x = rng.lognormal(0, 0.5, 2000), sm.add_constant(rng.normal(3, 1, (2000, 2)))
    y = 1 + x[:, 1] * np.sqrt(u) + x[:, 2] + rng.normal(size=2000)
    test = car.CAR(y, x, u).fit("detrended").test_distortion()
    assert test.pvalue < 1e-20
    assert (test.by_coefficient["pvalue"] < 1e-3).tolist() == [False, True, False]


def test_distortion_test_holds_its_level():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(400):
        u, x = rng.lognormal(0, 1, 400), rng.lognormal(0, 0.5, 400)
        y = 1 + x + x * rng.normal(size=400)
        test = car.CAR(y, sm.add_constant(x), u).fit().test_distortion()
        rejected.append(test.pvalue < 0.05)
    assert np.mean(rejected) == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 400))


def test_one_coefficients_test_leaves_the_others_free(data):
    y, x, _ = arrays_of(data)
    found = model_of(data, confounder="g").fit().test_distortion().by_coefficient
    products = np.hstack([x * (data[["g"]] == level).to_numpy() for level in "bc"])
    tested = products[:, [1, 5]]
    free = np.c_[x, np.delete(products, [1, 5], axis=1)]
    partialled = tested - free @ np.linalg.lstsq(free, tested, None)[0]
    scores = partialled * sm.OLS(y, free).fit().resid[:, None]
    leverage = (np.linalg.qr(np.c_[x, products])[0] ** 2).sum(axis=1)
    squares = scores.T @ (scores / (1 - leverage)[:, None])
    score = scores.sum(axis=0) @ np.linalg.solve(squares, scores.sum(axis=0))
    assert_allclose(found.loc["X1", "statistic"], score / 2 * 598 / (600 - score))
