import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import car_statsmodels as car
from car_statsmodels.paper.binned._magnitudes import Curves
from car_statsmodels.paper.spline import _estimate, _fit

from ...helpers import TRUTH, flat, model_of

FORMULAS = [
    "Y ~ X1 + X2 + X3",
    "Y ~ X1 * g + X3 + age",
    "Y ~ 0 + X1:g + X3",
    "np.log(w) ~ np.log(age + 0) * g + np.log(np.abs(X3))",
]


def estimate_of(model, tail_df=_fit.TAIL_DF):
    sample = model._sample
    return _fit.estimate_spline(sample.block(), sample.schema.layout, 3, tail_df)[0]


@pytest.mark.parametrize("tail_df", [8.0, np.inf])
@pytest.mark.parametrize("formula", FORMULAS)
def test_derivatives_match_numerical_ones(data, formula, tail_df):
    undistorted = ["age"] * formula.endswith("age")
    model = model_of(data, formula, undistorted=undistorted, weights="w")
    likelihood = estimate_of(model, tail_df).likelihood
    theta = likelihood.start + np.random.default_rng(0).normal(
        0, 0.02, len(likelihood.start)
    )
    _, score, hessian = likelihood.derivatives(theta)
    gradient = -score
    numerical = approx_fprime(
        theta, lambda t: likelihood.derivatives(t)[0], 1e-6, centered=True
    )
    assert_allclose(gradient, numerical, atol=1e-4)
    numerical = approx_fprime(theta, likelihood.gradient, 1e-6, centered=True)
    assert_allclose(hessian, numerical, atol=1e-3)
    scores = likelihood.scores(theta, likelihood.basis, likelihood.stretches(theta))
    assert_allclose(sum(rows.sum(1) for _, rows in scores), gradient, atol=1e-8)
    assert_allclose(likelihood.gradient(theta), gradient, atol=1e-8)


@pytest.mark.parametrize("formula", FORMULAS)
def test_influence_is_the_derivative_in_a_rows_weight(data, formula):
    """This checks all three steps of the sandwich at once, for params and curves."""
    estimate = estimate_of(model_of(data, formula, weights="w"))
    start = Curves(estimate.basis, estimate.distortions.coefficients, None, None)

    def refit(row, change):
        weights = estimate.weights.copy()
        weights[row] *= 1 + change
        weights /= weights.mean()
        new = _estimate.SplineEstimate(
            estimate.block, estimate.layout, weights, start, 8.0
        )
        curves = new.distortions
        return np.r_[new.regress("HC0")[0], curves.coefficients.ravel(), curves.offset]

    influence = np.hstack(list(estimate.regress("HC0").influence))
    for row in (0, 17, 333):
        numerical = (refit(row, 1e-3) - refit(row, -1e-3)) / 2e-3
        assert_allclose(influence[:, row], numerical, rtol=1e-3, atol=1e-7)


def test_gaussian_case_minimizes_the_log_determinant(data):
    estimate = estimate_of(model_of(data), np.inf)
    observed, basis = (
        data[["X1", "X2", "X3", "Y"]].to_numpy().T,
        estimate.likelihood.basis,
    )

    def log_det(a):
        return np.linalg.slogdet(np.cov(observed * np.exp(-a.reshape(4, 3) @ basis)))[1]

    a = estimate.distortions.coefficients.ravel()
    assert_allclose(approx_fprime(a, log_det, 1e-6, centered=True), 0, atol=1e-6)


def test_params_are_ols_on_the_adjusted_data(data):
    fit = model_of(data, weights="w").fit("spline")
    adjusted = fit.adjusted_data()
    wls = sm.WLS(adjusted["Y"], sm.add_constant(adjusted.iloc[:, 1:]), data["w"]).fit()
    assert_allclose(fit.params, wls.params)
    curves = fit.distortions(data["U"])
    assert_allclose(np.average(curves, axis=0, weights=data["w"]), 1)
    assert_allclose(fit.resid, wls.resid * curves["Y"].to_numpy(), atol=1e-10)


def test_one_row_a_cluster_is_hc1(data):
    model = model_of(data)
    clustered = model.fit("spline", cov_type="cluster", cov_kwds={"groups": data.index})
    assert_allclose(clustered.bse, model.fit("spline", cov_type="HC1").bse, rtol=2e-3)


def test_repeating_rows_within_clusters_adds_no_precision(data):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}, "spline_df": 3}
    once = model_of(data).fit("spline", **options)
    thrice = model_of(data.loc[data.index.repeat(3)]).fit("spline", **options)
    assert_allclose(thrice.bse, once.bse, rtol=0.02)


@pytest.mark.parametrize(
    "recode",
    [
        lambda u: -np.exp(u),
        lambda u: np.round(u * 8),
        lambda u: np.where(np.arange(len(u)) < 2, 1e4 * u, u),
        lambda u: stats.cauchy.ppf((u - 2) / 4),
        lambda u: u + 1e8,
    ],
    ids=["negative and skewed", "ties", "outliers", "Cauchy", "far from zero"],
)
def test_awkward_confounders(data, recode):
    fit = model_of(data, confounder=recode(data["U"].to_numpy())).fit("spline")
    assert (np.abs(fit.params - TRUTH) < 4 * fit.bse).all()
    assert (fit.bse < 1.3 * model_of(data).fit("spline").bse).all()


def test_two_values_leave_one_basis_function(data):
    fit = model_of(data, confounder=1.0 * (data["U"] > 4)).fit("spline")
    assert "Spline df: 1 " in flat(fit.summary())


def test_a_level_with_one_row(data):
    data.loc[0, "g"] = "single"
    fit = model_of(data, "Y ~ X1 + X2 + X3 + g").fit("spline")
    assert fit.bse["g[T.single]"] == pytest.approx(0.3, rel=0.25)


def test_a_mostly_zero_predictor_falls_back_to_the_gaussian(data):
    data["dose"] = np.where(np.arange(len(data)) % 7, 0, data["w"])
    fit = model_of(data, "Y ~ X1 + X2 + X3 + dose").fit("spline")
    assert "Gaussian" in flat(fit.summary())
    assert (np.abs(fit.params - [*TRUTH, 0]) < 4 * fit.bse).all()


def test_the_basis_grows_to_fit_waves_and_a_fixed_one_warns(data):
    data["Y"] *= 1 + 0.2 * np.sin(5 * data["U"])
    fit = model_of(data).fit("spline")
    assert fit.df_resid <= 600 - 4 - 4 * 8
    assert (np.abs(fit.params - TRUTH) < 4 * fit.bse).all()
    with pytest.warns(car.CARWarning, match="Raise spline_df"):
        model_of(data).fit("spline", spline_df=2)


def test_additive_distortion_warns():
    rng = np.random.default_rng(0)
    u, x = rng.uniform(-1, 1, 3000), rng.normal(2, 1, 3000)
    y = 4 + x + rng.normal(0, 0.3, 3000) + u / 2
    with pytest.warns(car.CARWarning, match="spline and detrended estimates"):
        car.CAR(y, sm.add_constant(x + 1.5 * u), u).fit("spline")


def test_failure_to_converge_is_an_error(data, monkeypatch):
    minimize = _estimate.minimize
    monkeypatch.setattr(_estimate, "minimize", lambda loss: minimize(loss, 1))
    with pytest.raises(ValueError, match="did not converge"):
        model_of(data).fit("spline")


def test_an_unbounded_likelihood_is_an_error(data):
    data["X2"] *= data["U"] > 4.5
    with pytest.raises(ValueError, match="The spline fit.*It needs"):
        model_of(data).fit("spline", spline_df=4)


@pytest.mark.parametrize("member", ["bins", "bin_params", "bin_bse", "bin_sensitivity"])
def test_members_for_bins_say_so(data, member):
    with pytest.raises(ValueError, match=f"{member} exists for the binned methods"):
        getattr(model_of(data).fit("spline"), member)()


def test_hc1_allows_for_the_splines_parameters(data):
    """With only a constant, a row's HC0 influence has two parts that HC1 scales."""
    hc0, hc1 = (
        model_of(data[:60], "Y ~ 1").fit("spline", cov_type=name, spline_df=6).bse
        for name in ("HC0", "HC1")
    )
    # OLS's own factor, 60 / 59, applies to one of the parts.
    assert 60 / 54 < (hc1.item() / hc0.item()) ** 2 < 1.02 * 60 / 54
