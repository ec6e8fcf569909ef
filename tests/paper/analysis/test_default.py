"""The bare fit(): what it chooses, that this is right, and that every route has it."""

import pickle
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.imputation import mice

import car_statsmodels as car
from car_statsmodels.paper.binned import _suitability

from ...helpers import assert_quiet, assert_same_fit, flat, model_of

# The bare fit of version 0.5.0.
RELEASED_PARAMS = [4.504059157363606, -0.0023134565398030193, 1.8339665934583667]
RELEASED_BSE = [1.1967641412878742, 0.002562968560514685, 0.28936198513364647]


def distorted(x, y, u):
    """A frame in which powers of `u`, of mean 1, multiply `x` and `y`."""
    rows = np.arange(len(u))
    frame = {"y": y * u / u.mean(), "x": x * u**0.7 / np.mean(u**0.7), "U": u}
    return pd.DataFrame(frame).assign(w=1 + rows % 3, id=rows // 4, true_x=x, true_y=y)


def heavy(seed=0, nobs=2000):
    """A lognormal predictor, and a relation that levels off."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 1.1, nobs)
    y = 3 + np.log1p(x) + rng.normal(0, 0.3, nobs)
    return distorted(x, y, rng.lognormal(0, 0.4, nobs))


def light(seed=0, nobs=2000, bend=0.0):
    """A predictor that is skewed but has light tails."""
    rng = np.random.default_rng(seed)
    x = 10 * rng.beta(1, 3, nobs)
    y = 2 + x + bend * x**2 + rng.normal(0, 0.5, nobs)
    return distorted(x, y, rng.uniform(1, 3, nobs))


def oracle(frame):
    return sm.OLS(frame["true_y"], sm.add_constant(frame["true_x"])).fit(cov_type="HC2")


def test_the_papers_example_is_binned():
    data = car.datasets.simulate_creatinine(seed=0)
    model = model_of(data, "CRT ~ CH + ALB", "BMI")
    fit = assert_quiet(model.fit)
    assert_same_fit(fit, model.fit("detrended", weighting="absolute", cov_type="HC2"))
    assert_same_fit(fit, model.fit("detrended"))
    assert fit.method == "detrended"
    assert "[1] Detrended bins were chosen: " in flat(fit.summary())
    assert "chosen" not in flat(model.fit("detrended").summary())


def test_the_published_estimator_keeps_its_released_numbers():
    model = model_of(car.datasets.simulate_creatinine(seed=0), "CRT ~ CH + ALB", "BMI")
    published, theorem = model.fit("binned"), model.fit(cov_type="asymptotic")
    assert_allclose(published.params, RELEASED_PARAMS, rtol=1e-10)
    assert_allclose(published.bse, RELEASED_BSE, rtol=1e-10)
    assert_same_fit(
        theorem, model.fit("binned", weighting="signed", cov_type="asymptotic")
    )


def test_real_serum_values_are_binned(nhanes):
    fit = model_of(nhanes, "LBXSCR ~ LBXSCH + LBXSAL", "BMXBMI").fit()
    assert fit.method == "detrended"


def with_outlying_confounder():
    frame = light()
    frame.loc[0, "U"] = 500
    return frame


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (heavy, "'x' has heavy tails (kurtosis "),
        (lambda: light(nobs=5000, bend=0.1), "the relation with 'x' bends"),
        (with_outlying_confounder, "the bins are too few (1, with 100% of the rows"),
    ],
)
def test_where_bins_cannot_serve_the_spline_is_right(make, reason):
    frame = make()
    model, expected = model_of(frame, "y ~ x"), oracle(frame)
    fit = model.fit()
    assert fit.method == "spline"
    assert f"[1] The spline was chosen: {reason}" in flat(fit.summary()).replace(
        "[2]", "[1]"
    )
    assert_same_fit(fit, model.fit("spline"))
    slope = expected.params.iloc[1]
    assert abs(fit.params["x"] - slope) < 1.5 * fit.bse["x"]
    assert abs(fit.params["x"] - slope) < abs(
        model.fit("detrended").params["x"] - slope
    )


def steep(seed=0, nobs=2000):
    """Weight on height, each divided by a skewed confounder."""
    rng = np.random.default_rng(seed)
    x, u = rng.normal(170, 10, nobs), rng.gamma(2, size=nobs) + 0.1
    frame = distorted(x, rng.normal(x - 90, 15), u)
    factor = 1 / u / np.mean(1 / u)
    return frame.assign(x=x * factor, y=frame["true_y"] * factor)


def test_a_distortion_that_curves_within_bins_needs_the_spline():
    errors = []
    for seed in range(10):
        model = model_of(steep(seed), "y ~ x")
        fits = model.fit(), model.fit("detrended")
        assert fits[0].method == "spline"
        errors.append([(fit.params["x"] - 1) / fit.bse["x"] for fit in fits])
    assert "distortion of 'x' curves too much" in flat(fits[0].summary())
    default, detrended = np.abs(np.mean(errors, axis=0))
    assert default < 0.7 < detrended


def filled(frame, column, share):
    limit = frame[column].quantile(share)
    return frame.assign(
        **{column: frame[column].mask(frame[column] < limit, limit / 2)}
    )


@pytest.mark.parametrize(
    ("formula", "column", "share"),
    [("y ~ x", "x", 0.3), ("y ~ x", "y", 0.3), ("np.log(y) ~ np.log(x)", "x", 0.15)],
)
def test_many_filled_values_are_refused_with_the_call_that_censors(
    formula, column, share
):
    data = filled(light(), column, share)
    with pytest.raises(ValueError, match=f"{share:.0%} of the values.*tied") as raised:
        model_of(data, formula).fit()
    with pytest.raises(ValueError) as in_dask:
        car.fit_dask(formula, dd.from_pandas(data, 3), confounder="U")
    assert str(in_dask.value) == str(raised.value)
    call = re.search(r"car\.ols\(.*?'U'\)", str(raised.value))[0]
    assert "found filled in" in flat(eval(call).fit().summary())
    assert model_of(data, formula).fit("detrended").nobs == 2000
    assert model_of(filled(light(), column, 0.05), formula).fit().nobs == 2000


def test_an_advised_call_keeps_the_rows_and_the_columns():
    frame = light()
    options = {"subset": frame["w"] > 1, "drop_cols": ["w"], "undistorted": "w"}
    with pytest.raises(ValueError, match=r"data, subset=\.\.\., .*drop_cols=\['w'\]"):
        model_of(frame, "y ~ I(x - 3) + w", **options)


def test_a_cut_response_is_offered_a_logit_of_the_predictors():
    with pytest.raises(ValueError, match=r"car.logit.*distorted=\['x'\].*If 'y' is"):
        model_of(light(), "I(y > 5) ~ x")


def test_a_logged_term_is_not_a_log_already():
    with pytest.raises(ValueError, match="is a log already.*Leave distortion= out"):
        model_of(light(), "np.log(y) ~ np.log(x)", distortion="additive")


def test_heavy_tails_draw_no_warning_that_bins_disagree():
    assert_quiet(model_of(heavy(), "y ~ x").fit)
    assert_quiet(lambda: model_of(heavy(), "y ~ x").fit("spline"))


def test_an_undistorted_predictors_tails_count_but_not_a_rare_dummys():
    frame = light().assign(z=heavy(1)["true_x"], rare=np.arange(2000) % 12 == 0)
    assert model_of(frame, "y ~ x + z", undistorted="z").fit().method == "spline"
    assert model_of(frame, "y ~ x + rare").fit().method == "detrended"


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_kurtosis_against_a_loop(weights):
    frame = heavy().assign(batch=pd.Categorical(np.arange(2000) % 7))
    w = frame[weights] if weights else pd.Series(1.0, frame.index)
    z = pd.Series(np.nan, frame.index)
    for _, x in frame.groupby("batch", observed=True)["x"]:
        centred = x - np.average(x, weights=w[x.index])
        z[x.index] = centred / np.average(abs(centred), weights=w[x.index])
    expected = np.average(z**4, weights=w) / np.average(z**2, weights=w) ** 2
    fit = model_of(frame, "y ~ x", "batch", weights=weights).fit()
    assert f"(kurtosis {expected:.1f})" in flat(fit.summary())


def test_the_bins_bias_is_near_the_jackknifes():
    frame = light(nobs=600, bend=0.3).assign(batch=pd.Categorical(np.arange(600) % 6))
    fit = model_of(frame, "y ~ x", "batch", undistorted="x").fit("detrended")
    expected = []
    for _, rows in frame.groupby("batch", observed=True):
        whole = np.polyfit(rows["x"], rows["y"], 1)[0]
        each = [
            np.polyfit(*rows.drop(i)[["x", "y"]].T.values, 1)[0] for i in rows.index
        ]
        expected.append((len(rows) - 1) * (np.mean(each) - whole) / 6)
    assert_allclose(fit._analysis.fit.bin_bias[:, 1], expected, rtol=0.12)


def test_a_line_is_seldom_taken_for_a_bend():
    fits = (model_of(light(seed, 400), "y ~ x").fit("detrended") for seed in range(100))
    found = [
        _suitability.bend_in(f._analysis.fit, f.model._schema.layout) for f in fits
    ]
    assert sum(bend is not None for bend in found) <= 3


@given(
    seed=st.integers(0, 1000),
    make=st.sampled_from([heavy, light]),
    units=st.tuples(*[st.sampled_from([1e-6, 1, 1e5])] * 3),
    slope=st.floats(0, 3),
)
def test_the_choice_ignores_units_names_order_and_the_finding(seed, make, units, slope):
    frame = make(seed, 300)[["y", "x", "U"]]
    other = (frame.assign(y=frame["y"] + slope * frame["x"]) * list(units)).sample(
        frac=1, random_state=seed
    )
    other.columns = ["b", "a", "c"]
    assert (
        model_of(other, "b ~ a", "c").fit().method
        == model_of(frame, "y ~ x").fit().method
    )


@pytest.mark.parametrize("formula", ["fiber ~ fat + sugar", "sugar ~ protein + sex"])
def test_with_a_confounder_of_pure_noise_it_is_least_squares(formula):
    diet = car.datasets.load_diet()
    noise = np.random.default_rng(0).permutation(diet["energy"])
    fit = model_of(diet, formula, noise).fit()
    plain = sm.OLS(fit.model.endog, fit.model.exog).fit(cov_type="HC2")
    assert (abs(fit.params - plain.params) < plain.bse).all()


def test_it_covers_with_a_skewed_confounder():
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        u, x = rng.lognormal(-0.32, 0.8, 500), rng.normal(4, 1, 500)
        fit = car.CAR(rng.normal(3 + x / 2) * u, sm.add_constant(x * u), u).fit()
        covered.append(abs(fit.params[1] - 0.5) < 1.96 * fit.bse[1])
    assert np.mean(covered) >= 0.89


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"bins": 9}, "detrended"),
        ({"binning": "quantile"}, "detrended"),
        ({"min_bin_size": 30}, "detrended"),
        ({"weighting": "absolute"}, "detrended"),
        ({"cov_type": "nonrobust"}, "detrended"),
        ({"cov_type": "asymptotic"}, "binned"),
        ({"spline_df": 3}, "spline"),
        ({"cov_type": "HC3"}, "spline"),
    ],
)
def test_an_option_may_settle_the_method(options, method):
    model = model_of(heavy(), "y ~ x")
    fit = model.fit(**options)
    assert fit.method == method
    assert_same_fit(fit, model.fit(method, **options))
    assert " chosen: " in flat(fit.summary())


@pytest.mark.parametrize(("make", "method"), [(heavy, "spline"), (light, "detrended")])
class TestEveryWayIn:
    def test_arrays(self, make, method):
        frame = make()
        fit = car.CAR(frame["y"], sm.add_constant(frame["x"]), frame["U"]).fit()
        assert_same_fit(fit, model_of(frame, "y ~ x").fit(method))

    @pytest.mark.parametrize(
        ("design", "options"),
        [
            ({"weights": "w"}, {}),
            ({"survey": car.Survey("w", "id % 5", "id % 40")}, {}),
            ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}),
            ({"confounder": "C(np.round(U.clip(0.6, 2.4) * 2))"}, {}),
        ],
    )
    def test_designs(self, make, method, design, options):
        model = model_of(make(), "y ~ x", **design)
        fit = model.fit(**options)
        assert fit.method == method
        assert_same_fit(fit, model.fit(method, **options))
        assert fit.bins["nobs"].sum() == 2000

    def test_refits_keep_the_choice(self, make, method):
        model = model_of(make(nobs=600), "y ~ x")
        fit, named = model.fit(), model.fit(method)
        assert_allclose(fit.bootstrap(5, 0).params, named.bootstrap(5, 0).params)
        clustered = fit.get_robustcov_results("cluster", groups="id")
        assert clustered.method == method
        assert " chosen: " in flat(clustered.summary())
        assert len(clustered.bins) > 3
        assert_allclose(fit.compare_methods().loc[method], fit.tidy())
        assert_allclose(
            fit.compare_methods().loc["binned", "estimate"], model.fit("binned").params
        )

    def test_mice(self, make, method):
        frame = make(nobs=600)[["y", "x", "U", "w"]]
        frame.loc[:9, "w"] = np.nan
        imputer = mice.MICE(
            "y ~ x", car.CAR, mice.MICEData(frame), init_kwds={"confounder": "U"}
        )
        pooled = imputer.fit(1, 2)
        assert_allclose(pooled.params, model_of(frame, "y ~ x").fit(method).params)

    @pytest.mark.parametrize("stripped", [False, True])
    def test_bins_and_their_plots(self, make, method, stripped):
        model = model_of(make(), "y ~ x")
        fit, detrended = model.fit(), model.fit("detrended")
        if stripped:
            fit.remove_data()
        fit = pickle.loads(pickle.dumps(fit))
        assert fit.method == method
        assert " chosen: " in flat(fit.summary())
        for member in ("bins", "bin_params", "bin_bse"):
            assert_allclose(getattr(fit, member), getattr(detrended, member))
        assert_allclose(
            fit.varying_coefficients(bandwidth=0.3, at=[1, 2]),
            detrended.varying_coefficients(bandwidth=0.3, at=[1, 2]),
        )
        panel = fit.plot_varying_coefficients().axes[1]
        drawn = sum(len(c.get_offsets()) for c in panel.collections[1:])
        assert drawn == len(fit.bins)
        if not stripped:
            assert len(fit.plot_bin_sensitivity([4, 8]).axes) == 2


def test_dask_gives_the_fit_in_memory_or_refuses():
    for frame in (
        heavy(),
        light(nobs=5000, bend=0.1),
        with_outlying_confounder(),
        steep(),
    ):
        reason = model_of(frame, "y ~ x").fit()._analysis.reason.partition(": ")[2]
        with pytest.raises(ValueError, match="need the spline.*from_formula") as raised:
            car.fit_dask("y ~ x", dd.from_pandas(frame, 3), confounder="U")
        assert reason in str(raised.value)
    fit = car.fit_dask("y ~ x", dd.from_pandas(light(), 3), confounder="U")
    assert_same_fit(fit, model_of(light(), "y ~ x").fit(), 1e-8)


class TestCategories:
    FACTORS = np.array([0.5, 0.8, 1.0, 1.2, 1.5])

    @pytest.fixture
    def frame(self):
        frame, batch = heavy(nobs=3000), np.arange(3000) % 5
        return frame.assign(
            batch=np.array(list("abcde"), object)[batch],
            x=frame["true_x"] * self.FACTORS[batch],
            y=frame["true_y"] * self.FACTORS[::-1][batch],
        )

    def test_the_spline_finds_each_factor_and_the_slope(self, frame):
        fit, expected = model_of(frame, "y ~ x", "batch").fit(), oracle(frame)
        assert fit.method == "spline"
        assert_allclose(fit.distortions()["x"], self.FACTORS, rtol=0.12)
        assert_allclose(fit.distortions()["y"], self.FACTORS[::-1], rtol=0.03)
        assert abs(fit.params["x"] - expected.params.iloc[1]) < 0.5 * fit.bse["x"]
        assert_allclose(fit.bse, fit.bootstrap(150, 0).bse, rtol=0.25)
        assert list(fit.bins.index) == list(fit.varying_coefficients().index)
        assert_allclose(fit.predict(frame, confounder="batch"), fit.fittedvalues)
        for plot in ("varying_coefficients", "distortions", "diagnostics", "adjusted"):
            assert getattr(fit, f"plot_{plot}")().axes
        assert_same_fit(pickle.loads(pickle.dumps(fit)), fit)

    def test_their_names_do_not_matter(self, frame):
        renamed = frame.assign(batch=frame["batch"].replace({"a": "z"}))
        fits = (model_of(rows, "y ~ x", "batch").fit() for rows in (frame, renamed))
        assert_same_fit(*fits, 1e-6)

    def test_too_many_are_refused(self):
        frame = heavy(nobs=6000).assign(batch=pd.Categorical(np.arange(6000) % 120))
        with pytest.raises(ValueError, match="at most 101 categories.*car.ols"):
            model_of(frame, "y ~ x", "batch").fit()


def test_an_undeclared_distortion_that_adds():
    for make in (light, heavy):
        frame = make()
        shift = 2 * np.log(frame["U"]) - 2 * np.log(frame["U"]).mean()
        frame = frame.assign(x=frame["true_x"] + shift, y=frame["true_y"] + shift)
        options = {}
        if make is heavy:
            with pytest.raises(ValueError, match="seems to add.*distortion='additive'"):
                model_of(frame, "y ~ x").fit()
            options = {"distortion": "additive"}
        fit = model_of(frame, "y ~ x", **options).fit()
        assert abs(fit.params["x"] - oracle(frame).params.iloc[1]) < 1.5 * fit.bse["x"]


@pytest.mark.parametrize(("make", "column"), [(light, "x"), (heavy, "x"), (heavy, "y")])
def test_a_column_that_was_standardized_is_refused(make, column):
    frame = make()
    frame[column] = (frame[column] - frame[column].mean()) / frame[column].std()
    with pytest.raises(ValueError, match=f"'{column}' seems to have been centred"):
        model_of(frame, "y ~ x").fit()


def test_a_true_mean_of_zero_is_not_taken_for_centring():
    frame = light()
    frame = distorted(frame["true_x"] - 2.5, frame["true_y"], frame["U"])
    fit = assert_quiet(model_of(frame, "y ~ x").fit)
    assert abs(fit.params["x"] - 1) < 3 * fit.bse["x"]


def test_rows_too_few_for_bins_and_for_the_spline(data):
    with pytest.raises(ValueError, match="bins are too few.*Too few rows.*car.ols"):
        model_of(data[:12]).fit()
