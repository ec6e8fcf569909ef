import pickle
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import car_statsmodels as car

from .helpers import EDGES, FORMULA, assert_same_fit, flat, model_of

CASES = {
    "default": (FORMULA, {}, {}),
    "asymptotic": (FORMULA, {}, {"cov_type": "asymptotic", "bins": EDGES}),
    "weights": (
        "Y ~ X1 * g + np.log(age)",
        {"weights": "w", "undistorted": "age"},
        {"method": "detrended", "weighting": "absolute"},
    ),
    "leverage 1": (
        "Y ~ X3 + C(clinic // 6) + flag",
        {"undistorted": "clinic"},
        {"method": "binned", "cov_type": "HC3", "use_t": True},
    ),
    "no intercept": ("Y ~ 0 + g + X1", {}, {"cov_type": "HC1"}),
    "categories": (FORMULA, {"confounder": "g"}, {"cov_type": "HC0"}),
    "few values": (FORMULA, {"confounder": "np.round(U)"}, {}),
    "logs": ("np.log(w) ~ np.log(age) * flag", {}, {"cov_type": "HC2"}),
    "published": (FORMULA, {}, {"method": "binned"}),
    "two values apart": ("Y ~ X1 + I(1 + (g == 'a'))", {}, {}),
    "contrasts": (
        "Y ~ X1 + C(g, Treatment('b')) + C(clinic % 3, Poly) + C(flag, [[1], [-1]])",
        {"undistorted": "clinic"},
        {},
    ),
    "dates": (FORMULA, {"confounder": "day"}, {"method": "detrended"}),
}


@pytest.fixture
def frame(data):
    data["flag"] = data["X2"] > 1
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["U"] * 99, unit="D")
    data = data.sort_values("g", ascending=False, ignore_index=True)
    data.loc[100:109, "Y"] = np.nan
    return data


def partitioned(frame):
    """Partitions that are empty, hold no complete row, hold one, or lack levels."""
    cuts = [0, 0, 100, 110, 111, 300, 300, 600]
    parts = [frame[start:stop] for start, stop in pairwise(cuts)]
    return dd.from_delayed(list(map(dask.delayed, parts)), meta=frame[:0])


def check_case(frame, case):
    formula, model_options, options = CASES[case]
    model_options = {"confounder": "U"} | model_options
    fit = car.fit_dask(formula, partitioned(frame), **model_options, **options)
    expected = model_of(frame, formula, **model_options).fit(**options)
    assert_same_fit(fit, expected, 1e-8)
    assert_allclose(fit.cov_params(), expected.cov_params(), rtol=1e-8)
    assert_allclose(fit.compare_ols(), expected.compare_ols(), rtol=1e-8)
    assert_allclose(fit.bin_bse, expected.bin_bse, rtol=1e-8)
    assert str(fit.summary()) == str(expected.summary())
    return fit, expected


@pytest.mark.parametrize("case", CASES)
def test_local_scheduler(frame, case):
    check_case(frame, case)


def test_two_workers(frame):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        for case in ("default", "weights", "leverage 1", "contrasts"):
            check_case(frame, case)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(done.values()) > 0


def test_what_works_without_rows(frame):
    fit, expected = check_case(frame, "weights")
    assert_allclose(
        fit.predict(frame, confounder="U"), expected.predict(frame, confounder="U")
    )
    assert_allclose(
        fit.test_distortion().statistic, expected.test_distortion().statistic
    )
    assert len(fit.plot_bin_sensitivity([4, 8]).axes) == 7
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.varying_coefficients(), expected.varying_coefficients())
    assert len(loaded.plot_varying_coefficients().axes) == 7
    assert len(loaded.plot_comparison().axes) == 7
    assert "Rows dropped: 10 " in flat(loaded.summary())
    for member in (
        "resid",
        "fittedvalues",
        "adjusted_data",
        "bootstrap",
        "plot_diagnostics",
    ):
        with pytest.raises(ValueError, match=f"{member} needs the rows.*Dask"):
            getattr(fit, member)()


@pytest.mark.parametrize("known", [True, False])
def test_categorical_columns_from_parquet(frame, tmp_path, known):
    frame["g"] = frame["g"].astype(
        pd.CategoricalDtype(["c", "a", "b"]) if known else "category"
    )
    for part, start in enumerate(range(0, 600, 150)):
        rows = frame[start : start + 150]
        rows = (
            rows if known else rows.assign(g=rows["g"].cat.remove_unused_categories())
        )
        rows.to_parquet(tmp_path / f"{part}.parquet")
    fit = car.fit_dask("Y ~ X1 + g", dd.read_parquet(tmp_path), confounder="U")
    assert_same_fit(fit, model_of(frame, "Y ~ X1 + g").fit())


@pytest.mark.parametrize(
    "term",
    [
        "standardize(X1)",
        "bs(X1, 4)",
        "I(X1 - X1.mean())",
        "I(X1 / X1.max())",
        "I(X1 > np.median(X1))",
        "C(pd.qcut(X1, 3, labels=False))",
        "X1.rank()",
        "np.minimum(X1, X1.quantile(0.99))",
    ],
)
def test_stateful_transforms_are_refused(frame, term):
    with pytest.raises(ValueError, match="stateful transform"):
        car.fit_dask(
            f"Y ~ {term}", dd.from_pandas(frame, npartitions=3), confounder="U"
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spline"}, "method='spline'"),
        ({"cov_type": "cluster"}, "cov_type='cluster'"),
        ({"binning": "quantile"}, "binning='quantile'"),
        ({"subset": [1]}, "subset"),
        ({"weights": np.ones(600)}, "vector 'weights'"),
        ({"missing": "raise"}, "missing values.*'Y'"),
        ({"colour": 1}, "colour"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        car.fit_dask(FORMULA, partitioned(frame), confounder="U", **options)


@pytest.mark.parametrize(
    ("options", "passes"),
    [({"method": "binned"}, 3), ({"method": "detrended"}, 4), ({"weights": "w"}, 7)],
)
def test_the_number_of_passes(frame, options, passes):
    reads = []

    def read(start):
        reads.append(start)
        return frame[start : start + 200]

    data = dd.from_delayed(
        [dask.delayed(read)(start) for start in (0, 200, 400)], meta=frame[:0]
    )
    fit = car.fit_dask("Y ~ X1 + X3 + g", data, confounder="U", **options)
    fit.summary(), fit.compare_ols(), fit.varying_coefficients(bands=True)
    assert len(reads) == 3 * passes


@pytest.mark.parametrize("change", ["X1", "g", "U", "rows"])
def test_a_source_that_changes(frame, change):
    reads = []

    def read():
        reads.append(0)
        if change == "rows":
            return frame[len(reads) :]
        return frame.assign(**{change: np.roll(frame[change], len(reads))})

    with pytest.raises(ValueError, match="changed between two passes"):
        car.fit_dask(
            "Y ~ X1 + g",
            dd.from_delayed([dask.delayed(read)()], meta=frame[:0]),
            confounder="U",
        )


def halves(first, second):
    return dd.from_delayed(
        [dask.delayed(first), dask.delayed(second)], meta=first[:0], verify_meta=False
    )


def test_what_partitions_cannot_agree_on_is_refused(frame):
    first, second = frame[:300], frame[300:]

    def both(make):
        return [
            part.assign(v=make(part, number))
            for number, part in enumerate((first, second))
        ]

    for parts, formula, confounder, message in [
        (both(lambda d, _: np.log(d["U"])), "Y ~ X1 + v", "U", "also a predictor"),
        (
            both(lambda d, _: d["g"].astype("category")),
            "Y ~ X1 + v.cat.codes",
            "U",
            "do not read alike",
        ),
        (
            both(lambda d, _: d["w"].mask(d["w"] > 1.9)),
            "Y ~ X1 + v.fillna(v.mean())",
            "U",
            "stateful",
        ),
        (
            both(lambda d, n: d["w"] * (np.nan if n else 1)),
            "Y ~ X1 + v.fillna(v.mean())",
            "U",
            "stateful",
        ),
        (
            both(lambda d, n: d["w"] * 0 + n),
            "Y ~ X1 + I(v - v.mean())",
            "U",
            "stateful",
        ),
        (
            both(lambda d, n: d["w"].round(2).astype(str) + (" g", " mg")[n]),
            "Y ~ X1 + v",
            "U",
            "do not read alike",
        ),
        (
            both(lambda d, n: (d["clinic"] % 15 + 15 * n).astype(str)),
            "Y ~ X1",
            "v",
            "do not read alike",
        ),
        (
            both(lambda d, n: (d["clinic"] % (15, 40)[n]).astype(str)),
            "Y ~ X1",
            "v",
            "do not read alike",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            car.fit_dask(formula, halves(*parts), confounder=confounder)
