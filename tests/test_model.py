"""Bad input gets an error that names its cause."""

import subprocess
import sys

import numpy as np
import pytest

import car_statsmodels as car

from .helpers import FORMULA, arrays_of, assert_same_fit, model_of


def test_arrays_and_formula_agree(data):
    arrays, formula = car.CAR(*arrays_of(data)).fit(), model_of(data).fit()
    assert_same_fit(arrays, formula)
    assert isinstance(arrays.params, np.ndarray)
    assert list(formula.params.index) == ["Intercept", "X1", "X2", "X3"]


def test_no_confounder(data):
    with pytest.raises(TypeError, match="confounder"):
        car.from_formula(FORMULA, data)
    with pytest.raises(ValueError, match="needs a confounder"):
        model_of(data, confounder=None)
    with pytest.raises(ValueError, match="needs confounder"):
        car.CAR(*arrays_of(data)[:2], None)


def test_unknown_keywords(data):
    for call in (
        lambda: model_of(data, wieghts="w"),
        lambda: car.CAR(*arrays_of(data), wieghts=data["w"]),
        lambda: model_of(data).fit(wieghts="w"),
    ):
        with pytest.raises(TypeError, match="wieghts"):
            call()


def test_aligning_never_drops_rows_of_the_data(data):
    with pytest.raises(ValueError, match="exog has length 600"):
        car.CAR(data["Y"][1:], data[["X1"]], data["U"])
    with pytest.raises(ValueError, match="'X1' has length 600"):
        model_of({"Y": data["Y"][1:], "X1": data["X1"], "U": data["U"]}, "Y ~ X1")


@pytest.mark.parametrize("short", range(3))
def test_wrong_length(data, short):
    arrays = list(arrays_of(data))
    arrays[short] = arrays[short][:-1]
    with pytest.raises(ValueError, match="has length (599|600), but the data have"):
        car.CAR(*arrays)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confounder": "BMI"}, "confounder 'BMI' is not a column"),
        ({"confounder": "body mass"}, "confounder 'body mass' is not a column"),
        ({"confounder": np.ones(5)}, "length 5.*600 rows"),
        ({"confounder": np.ones(600)}, "confounder.* is constant"),
        ({"confounder": "Y"}, "also the response"),
        ({"confounder": "clinic > 100"}, "is constant"),
        ({"formula": "Y ~ X1 + X9"}, "'X9' is neither a column"),
        ({"formula": "X1 + X2"}, "needs one response"),
        ({"formula": "Y ~ body mass"}, r"Q\('body mass'\)"),
        ({"formula": "Y ~ 0"}, "no columns"),
        ({"formula": "Y ~ X1 + U"}, "also a predictor.*told apart"),
        ({"formula": "Y ~ X1 + np.log(U)"}, "also a predictor"),
        ({"formula": "Y ~ X1:C(g)", "confounder": "g"}, "also a predictor"),
        (
            {"formula": "Y ~ X1 + age", "confounder": "I(age + 0 * U)"},
            "also a predictor",
        ),
        (
            {"formula": "Y ~ X1 + X2 + X3 + I(X1 - X3)", "undistorted": ["X1", "X3"]},
            r"'X1', 'X3', 'I\(X1 - X3\)' are collinear",
        ),
        ({"formula": "Y ~ X1 + I(0 * X2 + 5)"}, r"constant.*'I\(0 \* X2 \+ 5\)'"),
        ({"subset": [0, 1, 2, 3]}, "Too few rows"),
        ({"subset": [9999]}, "subset names rows"),
        ({"subset": np.arange(600) % 2}, "astype\\(bool\\)"),
        ({"undistorted": "sex"}, "undistorted names 'sex'"),
        ({"drop_cols": ["X9"]}, "drop_cols names 'X9'"),
        ({"weights": "X3"}, "weights 'X3' are negative"),
        ({"weights": "g"}, "weights 'g' must be numeric"),
        ({"missing": "omit"}, "missing must be"),
    ],
)
@pytest.mark.parametrize("method", ["binned", "detrended"])
def test_bad_models(data, options, message, method):
    with pytest.raises(ValueError, match=message):
        model_of(data, **options).fit(method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kernel"}, "method must be one of"),
        ({"cov_type": "hc2"}, "cov_type must be one of"),
        ({"bins": [3, 4, 6]}, "do not cover the confounder 'U'"),
        ({"bins": [2, 5, 4, 6]}, "increasing"),
        ({"bins": 2.5}, "whole number"),
        ({"bins": 0}, "whole number"),
        ({"bins": 10**12}, "more than the 600 rows"),
        ({"bins": [2, 6], "binning": "quantile"}, "binning does not apply"),
        ({"min_bin_size": 4, "method": "binned"}, "min_bin_size.*at least 5"),
        ({"min_bin_size": 5, "method": "detrended"}, "min_bin_size.*at least 6"),
        ({"spline_df": 4, "method": "binned"}, "spline_df does not apply"),
        ({"spline_df": 4, "bins": 4}, "bins does not apply"),
        ({"method": "spline", "bins": 4}, "bins does not apply"),
        ({"method": "spline", "weighting": "absolute"}, "weighting does not apply"),
        ({"method": "spline", "cov_type": "nonrobust"}, "not valid"),
        ({"method": "spline", "spline_df": 200}, "Too few rows"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_kwds": {"groups": "clinic"}}, "does not apply"),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": "site"}},
            "'site' is not a column",
        ),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": [1] * 600}},
            "at least 2 groups",
        ),
        ({"use_t": "yes"}, "use_t"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(ValueError, match=message):
        model_of(data).fit(**options)


def test_a_stored_function_of_the_confounder(data):
    with pytest.raises(ValueError, match="'U' is also a predictor, as 'inverse'"):
        model_of(data.assign(inverse=1 / data["U"]), "Y ~ X1 + inverse")
    y, x, u = arrays_of(data)
    with pytest.raises(ValueError, match="also a predictor, as 'x4'"):
        car.CAR(y, np.c_[x, np.log(u)], u)


def test_undistorted_takes_terms_as_the_user_spells_them(data):
    fits = [
        model_of(data, "Y ~ X1 + I(age**2)", undistorted=name).fit()
        for name in ("age", "I(age**2)")
    ]
    assert_same_fit(*fits)
    assert "Undistorted: I(age ** 2)." in str(fits[1].summary())


def test_bad_categories(data):
    for options in ({"bins": 3}, {"spline_df": 3}):
        with pytest.raises(ValueError, match="does not apply to the categorical"):
            model_of(data, confounder="g").fit(**options)
    data.loc[data["g"] == "b", "X2"] = 1.5
    with pytest.raises(ValueError, match="Category 'b'.*'X2' is constant"):
        model_of(data, confounder="g").fit()
    data.loc[:2, "g"] = "tiny"
    with pytest.raises(ValueError, match=r"'tiny' \(3\)"):
        model_of(data, confounder="g").fit()


def run_python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc to set the cap")
def test_huge_designs_are_refused_under_a_memory_cap():
    output = run_python(
        """
import resource, numpy as np, car_statsmodels as car
data = car.datasets.simulate_paper(200_000, 0).assign(id=np.arange(200_000))
data["name"] = "p" + data["id"].astype(str)
data["a"], data["b"] = data["id"] % 251, data["id"] % 241
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
for formula, confounder, bins in [
    ("Y ~ C(id)", "U", None), ("Y ~ X1 + name", "U", None),
    ("Y ~ C(a):C(b)", "U", None), ("Y ~ X1", "name", None), ("Y ~ X1", "U", 10**10),
]:
    try:
        car.from_formula(formula, data, confounder=confounder).fit(bins=bins)
    except ValueError as error:
        print(error)
"""
    ).splitlines()
    assert "limit is 300. 'C(id)' has 200000 levels" in output[0]
    assert "'name' has 200000 levels" in output[1]
    assert "limit is 300" in output[2]
    assert "confounder 'name'" in output[3]
    assert "more than the 200000 rows" in output[4]


def test_extras_are_imported_on_use_and_say_how_to_install():
    output = run_python(
        """
import sys
sys.modules.update(matplotlib=None, dask=None, tqdm=None, polars=None)
import car_statsmodels as car
data = car.datasets.simulate_paper(200, 0)
fit = car.from_formula("Y ~ X1", data, confounder="U").fit()
fit.summary(), fit.bootstrap(5, 0)
for call in fit.plot_distortions, lambda: car.fit_dask("Y ~ X1", data, confounder="U"):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    )
    assert "pip install '.[plot]'" in output
    assert "pip install '.[dask]'" in output
