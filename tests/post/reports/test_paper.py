import csv
import html
import io
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import arrays_of, flat, model_of

NAME = "<b>a_b & 5%$"


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_summary_contents(data, kind):
    data.loc[0, "X1"] = np.nan
    model = model_of(data, "Y ~ X1 + X3 + g + age", undistorted="age")
    fit = model.fit("binned", bins=200, cov_type="HC1")
    text, rows = flat(getattr(fit, kind)()), fit.bins["nobs"]
    wald = fit.wald_test(np.eye(6)[1:]).statistic
    for part in (
        "Confounder: U",
        "Method: binned",
        "Bins asked: 200",
        f"Bins kept: {len(rows)}",
        f"Rows per bin: {rows.min()} to {rows.max()}",
        "Rows dropped: 1 ",
        "(X1: 1)",
        "Covariance Type: HC1",
        f"Wald chi2: {wald:#.4g}",
        "Undistorted: g[T.b], g[T.c], age.",
        f"X1 {fit.params['X1']:.4f}",
    ):
        assert part in text
    assert not re.search("Likelihood|AIC|BIC|R-squared", text)
    assert not any(hasattr(fit, name) for name in ("llf", "aic", "ssr"))


def test_summary_arguments(data):
    fit = model_of(data).fit("spline", use_t=True)
    text = flat(fit.summary("outcome", list("abcd"), "Title", alpha=0.1))
    for part in (
        "Title",
        "Variable: outcome",
        "Converged: yes",
        "F-statistic",
        "[0.05 0.95]",
    ):
        assert part in text
    assert f"{fit.conf_int(0.1).iloc[3, 1]:.3f}" in text.split(" d ")[1]


@pytest.fixture(params=["summary", "summary2"])
def awkward_summary(data, request):
    exog = data[["X1", "age"]].set_axis([NAME, r"[\input{x}^~#"], axis=1)
    confounder = data["U"].rename(NAME).where(data.index > 0)
    model = car.CAR(
        data["Y"].rename(NAME), exog, confounder, undistorted=NAME, missing="drop"
    )
    return getattr(model.fit("detrended"), request.param)(title=NAME)


def test_names_stay_text(awkward_summary):
    page, latex = awkward_summary.as_html(), awkward_summary.as_latex()
    assert "<b>" not in page
    assert html.unescape(re.sub("<[^>]*>", "", page)).count(NAME) >= 5
    assert latex.count(r"\textless{}b\textgreater{}a\_b \& 5\%\$") == 7
    assert r"\input" not in latex
    assert awkward_summary.as_text().count(NAME) >= 4


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(awkward_summary, tmp_path):
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(
        f"{head}\n{awkward_summary.as_latex()}\n\\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "a.tex"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 0, done.stdout.decode()


def test_tidy(data):
    fit = model_of(data).fit()
    expected = np.c_[fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(0.2)]
    assert_allclose(fit.tidy(0.2), expected)
    assert list(fit.tidy().index) == list(fit.params.index)


@pytest.mark.parametrize("method", ["binned", "spline"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_compare_ols(data, method, weights):
    fit = model_of(data, weights=weights).fit(method)
    y, x, _ = arrays_of(data)
    ols = sm.WLS(y, x, data[weights] if weights else 1).fit(cov_type=fit.cov_type)
    table = fit.compare_ols(0.1)
    assert_allclose(table["ols_estimate"], ols.params)
    assert_allclose(table[["ols_lower", "ols_upper"]], ols.conf_int(0.1))
    assert_allclose(table[["car_lower", "car_upper"]], fit.conf_int(0.1))


def test_bin_sensitivity_is_a_refit(data):
    model, options = (
        model_of(data),
        {"method": "detrended", "cov_type": "HC3", "use_t": True},
    )
    table = model.fit(**options).bin_sensitivity([5, 30])
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(
        table[table["bins"] == 30][columns],
        model.fit(bins=30, **options).tidy()[columns],
    )
    with pytest.raises(ValueError, match="does not apply to a categorical"):
        model_of(data, confounder="g").fit().bin_sensitivity()


def assert_warns_and_notes(category, message, model):
    with pytest.warns(category, match=message) as raised:
        fit = model.fit("binned")
    assert raised[0].filename == __file__
    assert re.search(f"{category.__name__}: .*{message}", flat(fit.summary()))
    return fit


def test_binning_bias_warning():
    rng = np.random.default_rng(0)
    u, x = rng.lognormal(0, 0.7, 500), rng.normal(4, 0.3, 500)
    model = car.CAR((2 + x + rng.normal(0, 0.3, 500)) * u, sm.add_constant(x * u), u)
    assert_warns_and_notes(car.BinningBiasWarning, "with no options", model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.fit("detrended")


@pytest.mark.parametrize("weighted", [False, True])
def test_the_error_of_detrendings_shift_is_its_spread(weighted):
    rng, shifts, errors = np.random.default_rng(0), [], []
    u, exog = rng.uniform(size=600), sm.add_constant(rng.normal(3, 1, 600))
    weights = rng.uniform(100, 900, 600) if weighted else None
    for _ in range(300):
        endog = exog @ [1, 2] + rng.normal(size=600)
        fit = car.CAR(endog, exog, u, weights=weights).fit("binned")._analysis.fit
        shifts.append(fit.detrended_params - fit.params)
        errors.append(fit.shift_se)
    assert_allclose(np.mean(errors, axis=0), np.std(shifts, axis=0), rtol=0.15)


def test_weak_mean_warning(data):
    data["X3"] += 0.01 - data["X3"].mean()
    assert_warns_and_notes(car.WeakMeanWarning, "'X3'.*Centring", model_of(data))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model_of(data).fit(weighting="absolute")
        model_of(data, undistorted="X3").fit()


def test_a_mean_of_exactly_zero_is_not_divided_by(data):
    model = model_of(data.assign(X3=data["X3"] - data["X3"].mean()), "Y ~ X3")
    fit = assert_warns_and_notes(
        car.WeakMeanWarning, "absolute weighting was used", model
    )
    absolute = model.fit("binned", weighting="absolute")
    assert_allclose(fit.params, absolute.params)


class TestFewBins:
    @pytest.mark.parametrize("level", ["A reference", "rare"])
    def test_names_the_rare_level(self, data, level):
        data.loc[:1, "g"] = level
        message = f"level '{level}' of 'g' has 2 rows"
        assert_warns_and_notes(
            car.FewBinsWarning, message, model_of(data, "Y ~ X1 + g")
        )

    def test_names_the_rare_column(self, data):
        exog = pd.DataFrame({"const": 1, "smoker": 1 * (data.index < 2)})
        model = car.CAR(data["Y"], exog, data["U"])
        assert_warns_and_notes(car.FewBinsWarning, "'smoker'", model)

    def test_outlying_confounder(self, data):
        data.loc[0, "U"] = 9999
        assert_warns_and_notes(car.FewBinsWarning, "outliers", model_of(data))


def test_notes(data):
    assert "[4]" not in flat(model_of(data).fit().summary())
    assert "Strata are not modelled" in flat(
        model_of(data, weights="w").fit().summary()
    )
    logs = model_of(data, "np.log(age) ~ np.log(w)")
    assert "Distorted additively: np.log(age), np.log(w)." in flat(logs.fit().summary())


def test_too_few_clusters_leave_out_the_joint_test_and_its_note(data):
    fit = model_of(data).fit(cov_type="cluster", cov_kwds={"groups": "g"})
    assert not re.search("Wald|joint test", str(fit.summary()))


def test_csv_quotes_commas_and_keeps_names_as_text(data):
    exog = data[["X1", "X2", "X3"]].set_axis(["=1+1", 'a, "b"', "@c"], axis=1)
    fit = car.CAR(data["Y"].rename("-y"), exog.assign(const=1), data["U"]).fit()
    rows = list(csv.reader(io.StringIO(fit.summary().as_csv())))
    table = [row for row in rows if len(row) == 7][1:]
    assert [row[0] for row in table] == ["'=1+1", 'a, "b"', "'@c", "const"]
    assert_allclose([float(row[1]) for row in table], fit.params, atol=1e-4)
    assert rows[1][:2] == ["Dep. Variable:", "'-y"]


def test_parts_of_the_covariance_and_intervals(data):
    fit = model_of(data).fit()
    cov = fit.cov_params()
    assert fit.cov_params(column=1) == fit.cov_params(column="X1") == cov.iloc[1, 1]
    pd.testing.assert_frame_equal(
        fit.cov_params(column=[3, 1]), cov.iloc[[3, 1], [3, 1]]
    )
    assert_allclose(fit.cov_params(np.eye(4)[1:3]), cov.iloc[1:3, 1:3])
    pd.testing.assert_frame_equal(fit.conf_int(cols=[2]), fit.conf_int().iloc[[2]])
    for call in (
        lambda: fit.conf_int(1.5),
        lambda: fit.conf_int(95),
        lambda: fit.cov_params(column=9),
    ):
        with pytest.raises(ValueError, match="alpha must lie|not the name or position"):
            call()
