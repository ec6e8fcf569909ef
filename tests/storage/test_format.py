import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.storage import _format, _migrations

from .. import saved
from ..helpers import SURVEY, assert_same_fit, cox_of, flat, model_of, two_step
from ..saved import byproducts, plain

FORMULA = "Y ~ X1 + X3 + np.log(w) + C(g) + bs(age, 4)"


def round_trip(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("version", range(1, _format.FORMAT_VERSION + 1))
def test_stored_files_open_whole(version):
    stored = pickle.loads((saved.FOLDER / f"version{version}.pickle").read_bytes())
    assert (
        len(stored) == {1: 4, 2: 9, 3: 13, 4: 13, 5: 15, 6: len(saved.fits())}[version]
    )
    for fit, confounder, expected in stored.values():
        for actual, wanted in zip(
            saved.readings(fit, confounder), expected, strict=True
        ):
            assert_allclose(actual, wanted, rtol=1e-8)
        assert f"Confounder: {', '.join(np.ravel(confounder))}" in flat(fit.summary())


def test_a_newer_format_is_refused(data, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_format, "FORMAT_VERSION", 99)
        content = pickle.dumps(model_of(data).fit())
    with pytest.raises(ValueError, match="format version 99.*Upgrade"):
        pickle.loads(content)


def test_files_refer_to_no_private_or_third_party_class():
    """So they cross versions of NumPy, whichever pickle protocol `save` uses."""
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    for fit, _ in saved.fits().values():
        fit.save(file := io.BytesIO())
        assert b"<f16" not in file.getvalue()
        Recorder(io.BytesIO(file.getvalue())).load()
    public = ("model", "results", "adjusted", "adjusted_results")
    assert modules == {f"car_statsmodels.{name}" for name in public}


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_fresh_process(data, tmp_path, remove_data):
    fit = model_of(data, FORMULA, undistorted=["age", "w"]).fit()
    expected = (
        fit.predict(data[:3]).tolist(),
        fit.wald_test_terms().table["pvalue"].tolist(),
    )
    fit.save(tmp_path / "fit.pickle", remove_data=remove_data)
    code = (
        "import pickle; fit = pickle.load(open('fit.pickle', 'rb')); fit.summary()\n"
        f"print((fit.predict({data[:3].to_dict('list')}).tolist(),"
        "fit.wald_test_terms().table['pvalue'].tolist()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.strip() == str(expected), done.stderr
    assert_same_fit(car.CARResults.load(tmp_path / "fit.pickle"), fit)


@pytest.mark.parametrize("method", ["detrended", "spline"])
def test_a_loaded_fit_can_do_everything(data, method):
    model = model_of(data, weights="w")
    fit = model.fit(method, cov_type="cluster", cov_kwds={"groups": "clinic"})
    loaded = round_trip(fit)
    pd.testing.assert_frame_equal(loaded.adjusted_data(), fit.adjusted_data())
    assert_allclose(loaded.bootstrap(3, 0).params, fit.bootstrap(3, 0).params)
    assert_allclose(loaded.test_distortion().statistic, fit.test_distortion().statistic)
    assert len(loaded.plot_diagnostics().axes) == 6
    assert_same_fit(loaded.model.fit(bins=7), model.fit(bins=7))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"p{i // 2}" for i in range(600)], name="id"),
        pd.date_range("2020", periods=600, tz="Europe/Paris"),
        pd.period_range("2020", periods=600, freq="M"),
        pd.CategoricalIndex(list("abc") * 200),
        pd.MultiIndex.from_product([list("abc"), range(200)], names=["site", None]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_the_index_survives(data, index):
    loaded = round_trip(model_of(data.set_axis(index)).fit()).resid.index
    assert loaded.equals(index) and loaded.dtype == index.dtype
    assert type(loaded) is type(index) and loaded.names == index.names


def test_unused_columns_are_not_stored(data):
    content = pickle.dumps(model_of(data.assign(diagnosis="confidential")).fit())
    assert b"confidential" not in content
    assert data["w"][0].tobytes() not in content
    assert data["Y"][0].tobytes() in content


@pytest.mark.parametrize("method", ["binned", "spline"])
def test_remove_data_leaves_no_row(data, method):
    data.index = [f"patient{i}" for i in data.index]
    reference = data.head(50)  # noqa: F841
    model = model_of(data, "Y ~ X1 + I(X3 / reference.X2.max()) + g", weights="w")
    fit = model.fit(method, cov_type="cluster", cov_kwds={"groups": "clinic"})
    other = model.fit(method)
    expected = (
        fit.summary().tables[1].as_text(),
        str(fit.wald_test("X1 = 0")),
        fit.compare_ols(),
    )
    fit.remove_data()
    content = pickle.dumps(fit)
    values = data[["Y", "X1", "X2", "X3", "w"]].to_numpy().ravel()
    assert not any(value.tobytes() in content for value in values)
    assert sum(value.tobytes() in content for value in data["U"].to_numpy()) <= 4
    assert b"patient" not in content

    loaded = pickle.loads(content)
    assert loaded.summary().tables[1].as_text() == expected[0]
    assert str(loaded.wald_test("X1 = 0")) == expected[1]
    pd.testing.assert_frame_equal(loaded.compare_ols(), expected[2])
    with pytest.raises(ValueError, match="resid needs the rows.*remove_data"):
        _ = loaded.resid
    assert len(other.resid) == 600


def test_a_local_function_does_not_stop_saving(data):
    def half(x):
        return x / 2

    fit = model_of(data, "Y ~ half(X1)").fit()
    with pytest.warns(car.CARWarning, match="'half' cannot be saved"):
        loaded = round_trip(fit)
    assert_same_fit(loaded, fit)
    with pytest.raises(ValueError, match="'half'.*transform=False"):
        loaded.predict(data)


def test_later_changes_in_scope_do_not_reach_the_model(data):
    knots = np.array([40.0, 60.0])
    fit = model_of(data, "Y ~ X1 + I(age > knots[0])", undistorted="age").fit()
    expected = fit.predict(data)
    knots[0] = 70
    assert_allclose(fit.predict(data), expected)


def test_stored_byproducts_open_whole():
    content = (saved.FOLDER / "version1_byproducts.pickle").read_bytes()
    found, (numbers, texts) = pickle.loads(content)
    actual_numbers, actual_texts = byproducts.readings(found)
    for actual, wanted in zip(actual_numbers, numbers, strict=True):
        assert_allclose(actual, wanted, rtol=1e-10)
    assert list(map(flat, actual_texts)) == list(map(flat, texts))
    assert isinstance(found["bootstrap"], car.results.BootstrapResults)
    assert isinstance(found["prediction"], car.results.PredictionResults)
    assert isinstance(found["distortion test"], car.results.DistortionTestResults)


@pytest.mark.parametrize("case", ["survey", "clusters", "cox"])
def test_a_loaded_two_step_fit_can_do_everything(people, case, tmp_path):
    people = people.assign(g=people["g"].astype("category"), secret="confidential")
    formula = "pd.qcut(x, 3) + np.log(x) * g + bs(age, 3)"
    model = (
        cox_of(people, "years ~ " + formula, strata="male", entry="years / 4")
        if case == "cox"
        else two_step(
            people,
            "disease ~ " + formula,
            car.logit,
            confounder=["u", "C(psu)"],
            survey=SURVEY if case == "survey" else None,
        )
    )
    fit = model.fit(
        **{"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
        if case == "clusters"
        else {}
    )
    fit.save(tmp_path / "fit.pickle")
    assert b"confidential" not in (tmp_path / "fit.pickle").read_bytes()
    loaded = car.AdjustedResults.load(tmp_path / "fit.pickle")
    assert str(loaded.summary()) == str(fit.summary())
    for member in ("adjusted_data", "compare_corrections", "distortions"):
        pd.testing.assert_frame_equal(getattr(loaded, member)(), getattr(fit, member)())
    assert_allclose(loaded.bootstrap(3, 0).params, fit.bootstrap(3, 0).params)
    assert_allclose(loaded.resid, fit.resid)
    assert_same_fit(loaded.model.fit(spline_df=2), model.fit(spline_df=2))


def test_remove_data_from_a_two_step_fit(people):
    people.index = [f"patient{i}" for i in people.index]
    fit = two_step(
        people, "disease ~ np.log(x) * g + age", car.logit, survey=SURVEY
    ).fit()

    def readings(fit):
        return [
            fit.summary(),
            fit.compare_ols(),
            fit.distortions(bands=True),
            fit.dose_response("x"),
            fit.test_distortion(),
            fit.predict(people, confounder="u"),
            fit.calibration.summary(),
            fit.calibration.transform(people),
        ]

    expected, calibration = list(map(str, readings(fit))), fit.calibration
    fit.remove_data()
    content = pickle.dumps(fit)
    assert b"patient" not in content
    assert not any(
        value.tobytes() in content for value in people[["x", "w"]].to_numpy().ravel()
    )
    loaded = pickle.loads(content)
    assert list(map(str, readings(loaded))) == expected
    assert (
        len(loaded.plot_dose_response("x").axes)
        == len(loaded.plot_distortions().axes)
        == 1
    )
    with pytest.raises(ValueError, match="bootstrap needs the rows"):
        loaded.bootstrap(5)
    assert calibration._analysis.data is not None


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_calibration(people, tmp_path, remove_data):
    calibration = car.calibrate(
        people, ["x", "z"], confounder="np.log(u)", given="age", survey=SURVEY
    )
    expected = (
        calibration.transform(people),
        calibration.distortions(bands=True),
        calibration.corr(),
    )
    calibration.save(tmp_path / "c.pickle", remove_data)
    loaded = car.Calibration.load(tmp_path / "c.pickle")
    pd.testing.assert_frame_equal(loaded.transform(people), expected[0])
    pd.testing.assert_frame_equal(loaded.distortions(bands=True), expected[1])
    assert (
        people["x"][0].tobytes() in (tmp_path / "c.pickle").read_bytes()
    ) != remove_data
    if not remove_data:
        pd.testing.assert_frame_equal(loaded.corr(), expected[2])


@pytest.mark.parametrize(
    ("formula", "confounder"),
    [("Y ~ rare", "U"), ("Y ~ C(1 - rare)", "U"), ("Y ~ rare", "C(clinic % 8)")],
)
@pytest.mark.parametrize("weights", [None, "w"])
def test_remove_data_gives_away_no_response(data, formula, confounder, weights):
    data["rare"] = 1 * (data.index % 25 == 0)
    data.loc[data.groupby(data["clinic"] % 8).head(1).index, "rare"] = 1
    data.loc[data.query("clinic % 8 == 0 and rare == 1").index[1:], "rare"] = 0
    fit, responses = (
        model_of(data, formula, confounder, weights=weights).fit("binned"),
        data.query("rare == 1")["Y"].to_numpy(),
    )

    def given_away(table):
        found = np.r_[table.sum(axis=1), table.iloc[:, 0]]
        return np.isclose(found[:, None], responses, rtol=1e-9).sum()

    params = fit.params
    assert given_away(fit.bin_params) > 0
    with pytest.warns(car.CARWarning, match="give the response of one or two people"):
        fit.remove_data()
    loaded = round_trip(fit)
    assert given_away(loaded.bin_params) == 0
    assert_allclose(loaded.params, params)
    assert confounder != "U" or np.isfinite(
        loaded.varying_coefficients(bands=True)
    ).all(axis=None)


def test_a_large_scope_object_goes_with_a_warning(data):
    table = np.linspace(1, 2, 500)  # noqa: F841
    fit = model_of(data, "Y ~ X1 + I(table[age])", undistorted="age").fit()
    with pytest.warns(car.CARWarning, match="'table' is large enough"):
        fit.remove_data()


@pytest.mark.parametrize("make", [copy.copy, copy.deepcopy])
@pytest.mark.parametrize("family", ["paper", "two-step"])
def test_a_copy_is_not_a_saved_file(people, make, family):
    half = lambda values: values / 2  # noqa: E731, F841
    model = (
        model_of(people, "z ~ half(x)", "u")
        if family == "paper"
        else two_step(people, "z ~ half(x)")
    )
    fit, options = (
        model.fit(),
        {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}},
    )
    twin = make(fit)
    assert_allclose(twin.predict(people), fit.predict(people))
    for other in (make(model), twin.model):
        assert_same_fit(other.fit(**options), model.fit(**options))
    twin.remove_data()
    assert len(fit.resid) == 600


def test_a_version_1_model_of_logs_says_to_refit():
    state = model_of(saved.frame(), "np.log(y) ~ np.log(x)", "u").__getstate__()
    for factor in _migrations._tagged(state["content"], "factor"):
        factor["handles_missing"] = False
    model = car.CAR.__new__(car.CAR)
    model.__setstate__(state | {"format_version": 1})
    with pytest.warns(
        car.CARWarning, match=r"saved by a release that took .*'np.log\(y\)'"
    ):
        model.fit()


def test_plain_pickles_of_public_objects_open():
    content = (saved.FOLDER / "version3_plain.pickle").read_bytes()
    found, (numbers, texts) = pickle.loads(content)
    actual, actual_texts = plain.readings(found)
    for table, expected in zip(actual, numbers, strict=True):
        # These are fresh fits, and that release's differences erred in the sixth digit.
        assert_allclose(table, expected, rtol=1e-5, atol=1e-14)
    assert actual_texts == texts
    assert r"95\% CI" in found["table"].to_latex()


@pytest.mark.parametrize("version", [3, 4])
def test_averaged_copies_are_still_copies_when_fitted_again(version):
    loaded = car.AdjustedResults.load(saved.FOLDER / f"version{version}_copies.pickle")
    expected = saved.averaged_copies().model.fit(spline_df=2)
    refit = loaded.model.fit(spline_df=2)
    assert refit.calibration.nobs["x"] == 60
    assert_same_fit(refit, expected)
