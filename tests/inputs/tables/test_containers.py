"""However the data are held, the fit is that of the clean frame."""

import decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import arrays_of, assert_same_fit, flat, model_of

FULL = "Y ~ X1 + I(age / 10) + g + flag"
CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object).where(d.notna(), None),
    "object with pd.NA": lambda d: d.convert_dtypes().astype(object),
    "category": lambda d: d.astype(
        {"g": pd.CategoricalDtype(["a", "b", "c", "unused"])}
    ),
    "polars": lambda d: pl.from_pandas(d.convert_dtypes()),
    "dict of Series": lambda d: dict(d.items()),
    "dict of lists": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_dict("records"),
    "repeated index": lambda d: d.set_axis(d.index // 3),
    "text index": lambda d: d.set_axis([f"p{i}" for i in d.index[::-1]]),
    "two-level index": lambda d: d.set_index(["clinic", d.index], drop=False),
}


@pytest.fixture
def holes(data):
    data["flag"] = pd.Series(data["X2"] > 1, dtype=object)
    for row, name in enumerate(["Y", "X1", "age", "g", "flag", "U", "w", "clinic"]):
        data[name] = data[name].where(data.index != 10 * row)
    return data


def clustered(data, formula=FULL, **options):
    model = model_of(data, formula, weights="w", **options)
    return model.fit(cov_type="cluster", cov_kwds={"groups": "clinic"})


@pytest.mark.parametrize("name", CONVERSIONS)
def test_containers_and_dtypes(holes, name):
    expected = clustered(holes.dropna().astype({"flag": bool}))
    fit = clustered(CONVERSIONS[name](holes))
    assert_same_fit(fit, expected)
    assert list(fit.params.index) == list(expected.params.index)
    assert "Rows dropped: 8 " in flat(fit.summary())


def test_the_users_data_are_neither_changed_nor_shared(holes):
    before = holes.copy(deep=True)
    fit = clustered(holes)
    resid, adjusted = fit.resid, fit.adjusted_data()
    pd.testing.assert_frame_equal(holes, before)
    holes.loc[:, ["Y", "X1", "U", "w"]] = 1.0
    pd.testing.assert_series_equal(fit.resid, resid)
    pd.testing.assert_frame_equal(fit.adjusted_data(), adjusted)


def test_arrays_are_copied(data):
    y, x, u, w = (array.copy() for array in (*arrays_of(data), data["w"].to_numpy()))
    model = car.CAR(y, x, u, weights=w)
    expected = model.fit()
    y[:], x[:], u[:], w[:] = 1, 1, 1, 1
    assert_same_fit(model.fit(), expected)


@pytest.mark.parametrize("missing", ["raise", "none"])
@pytest.mark.parametrize("name", ["Y", "X1", "U", "w", "clinic"])
def test_missing_values_can_be_errors(data, name, missing):
    data[name] = data[name].where(data.index != 5)
    with pytest.raises(ValueError, match=f"missing values.*'{name}'"):
        clustered(data, "Y ~ X1", missing=missing)
    with pytest.raises(ValueError, match=f"missing values.*'({name}|groups)'"):
        model = car.CAR(
            data["Y"], data[["X1"]], data["U"], weights=data["w"], missing=missing
        )
        model.fit(cov_type="cluster", cov_kwds={"groups": data["clinic"]})


@pytest.mark.parametrize(
    "hold", [lambda v: v, np.asarray, lambda v: v.to_numpy().tolist()]
)
def test_arrays_drop_rows_together(holes, hold):
    columns = holes[["Y", "X1", "U", "w", "clinic"]]
    exog = sm.add_constant(holes[["X1"]], has_constant="add")
    model = car.CAR(
        hold(holes["Y"]),
        hold(exog),
        hold(holes["U"]),
        weights=hold(holes["w"]),
        missing="drop",
    )
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": hold(holes["clinic"])})
    assert_same_fit(fit, clustered(columns.dropna(), "Y ~ X1"))
    assert fit.adjusted_data().index.equals(columns.dropna().index)
    assert model.fit().nobs == 596


@pytest.mark.parametrize(
    "term",
    [
        "standardize(age)",
        "bs(age, 4)",
        "cr(age, 3, constraints='center')",
        "I(age - age.mean())",
    ],
)
def test_dropped_rows_do_not_reach_stateful_transforms(holes, term):
    holes.loc[[0, 50, 60, 70], "age"] = 500
    clean = holes.dropna(subset=["Y", "X1", "age", "U", "w", "clinic"])
    fit = clustered(holes, f"Y ~ X1 + {term}", undistorted="age")
    assert_allclose(fit.model.exog, patsy.dmatrix(f"X1 + {term}", clean), atol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "g * X1 + age",
        "0 + g:X1 + C(clinic > 9)",
        "C(g, Sum) * C(clinic % 3, Treatment(1))",
        "bs(age, 4):C(g, levels=['c', 'a', 'b']) + X1:X2",
    ],
)
def test_the_design_is_patsys(data, terms):
    named = [name for name in ("X2", "age", "clinic") if name in terms]
    model = model_of(data, f"Y ~ {terms}", undistorted=named)
    expected = patsy.dmatrix(terms, data)
    assert model.exog_names == expected.design_info.column_names
    assert_allclose(model.exog, expected)


@pytest.mark.parametrize("row", [0, 50, 60, 70])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_level_only_in_dropped_rows(holes, row, dtype):
    expected = clustered(holes)
    holes.loc[row, "g"] = "0 sorts ahead"
    assert_same_fit(clustered(holes.astype({"g": dtype})), expected)


def test_an_expression_may_fill_its_own_missing_values(holes):
    assert model_of(holes, "Y ~ X1.fillna(0)").fit().nobs == 598


def test_zero_weights_drop_rows_and_are_counted(data):
    data.loc[:9, "w"] = 0
    fit = model_of(data, weights="w").fit()
    assert_same_fit(fit, model_of(data[10:], weights="w").fit())
    assert "10 with a weight of zero" in flat(fit.summary())


def test_subset_reaches_every_vector(data):
    data.index = [f"p{i}" for i in data.index]
    keep = data["age"] > 30
    expected = clustered(data[keep], "Y ~ X1")
    for subset in (keep, keep.to_numpy(), keep[::-1], data.index[keep]):
        model = model_of(
            data, "Y ~ X1", data["U"].to_numpy(), weights=data["w"], subset=subset
        )
        for groups in (data["clinic"].tolist(), data["clinic"][keep].to_numpy()):
            assert_same_fit(
                model.fit(cov_type="cluster", cov_kwds={"groups": groups}), expected
            )


def test_series_align_by_index(data):
    shuffled = data.sample(frac=1, random_state=0)
    expected = model_of(data, "Y ~ 0 + X1", weights="w").fit()
    assert_same_fit(
        model_of(data, "Y ~ 0 + X1", shuffled["U"], weights=shuffled["w"]).fit(),
        expected,
    )
    arrays = car.CAR(
        data["Y"], shuffled[["X1"]], data["U"][::-1], weights=shuffled["w"]
    )
    assert_same_fit(arrays.fit(), expected)
    with pytest.raises(ValueError, match="cannot be aligned"):
        model_of(data, confounder=data["U"].set_axis(data.index + 1))
    data.index //= 2
    with pytest.raises(ValueError, match="ambiguous"):
        model_of(data, confounder=data["U"][::-1])


def test_narrow_numbers_are_widened(data):
    narrow = data.astype(
        {"Y": "float32", "X1": "float32", "U": "float32", "age": "int8"}
    )
    wide = narrow.astype({"Y": float, "X1": float, "U": float, "age": float})
    formula = "Y ~ np.exp(X1) + I(age**2)"
    models = (model_of(d, formula, undistorted=["X1", "age"]) for d in (narrow, wide))
    assert_same_fit(*(model.fit() for model in models))


@pytest.mark.parametrize("convert", [decimal.Decimal, repr, lambda v: f" {v!r}"])
def test_decimals_and_clean_text_are_numbers(data, convert):
    fit = model_of(data.assign(X1=[convert(v) for v in data["X1"]])).fit()
    assert_same_fit(fit, model_of(data).fit())
    noted = "Text was read as numbers in 'X1'" in flat(fit.summary())
    assert noted == (convert is not decimal.Decimal)


def test_names_with_spaces_and_accents(data):
    named = data.rename(
        columns={"Y": "créatinine", "X1": "a b", "X2": "µg", "U": "body mass"}
    )
    fit = model_of(named, "créatinine ~ Q('a b') + µg + `X3`", "body mass").fit()
    assert_same_fit(fit, model_of(data).fit())


def test_names_from_the_callers_scope(data):
    power, C = 1, "not patsy's C"  # noqa: F841
    outside = data["X2"][::-1]  # noqa: F841
    data.loc[3, "Y"] = np.nan

    def doubled(x):
        return 2 * x

    formula = "Y ~ doubled(X1) + I(X3**power) + outside + C(g)"
    expected = model_of(data, "Y ~ I(2 * X1) + X3 + X2 + g", "I(2 * U)").fit()
    for make in (car.from_formula, car.CAR.from_formula):
        assert_same_fit(make(formula, data, confounder="doubled(U)").fit(), expected)
    with pytest.raises(ValueError, match="'doubled' is neither"):
        car.from_formula(formula, data, confounder="U", eval_env=-1)
    given = car.from_formula("Y ~ f(X1)", data, confounder="U", eval_env={"f": doubled})
    assert_allclose(given.exog[:, 1], 2 * data["X1"].drop(3))


def test_drop_cols(data):
    fit = model_of(data, "Y ~ X1 + X2 + g", drop_cols=["X2", "g[T.b]"]).fit()
    assert_same_fit(fit, model_of(data, "Y ~ I(g == 'c') + X1").fit())


DATES = {
    "naive": lambda d: d,
    "zoned": lambda d: d.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "seconds": lambda d: d.astype("datetime64[s]"),
    "date objects": lambda d: d.dt.date,
    "arrow": lambda d: d.astype("timestamp[us][pyarrow]"),
    "durations": lambda d: d - pd.Timestamp("2020-01-01"),
}


@pytest.mark.parametrize("kind", DATES)
def test_a_date_as_the_confounder(data, kind):
    days = (data["U"] * 100).round().where(data.index != 4)
    data["day"] = DATES[kind](
        pd.Timestamp("2020-01-01") + pd.to_timedelta(days, unit="D")
    )
    fit, expected = (
        model_of(data, confounder="day").fit(),
        model_of(data, confounder=days).fit(),
    )
    assert_same_fit(fit, expected)
    assert fit.bins["left"].dtype.kind in "mM"
    assert_allclose(fit.predict(data, confounder="day").drop(4), expected.fittedvalues)
    at = data["day"][:3]
    assert_allclose(fit.distortions(at), expected.distortions(days[:3]), rtol=0.02)
    edges = [fit.bins["left"].iloc[0], at[0], fit.bins["right"].iloc[-1]]
    assert fit.model.fit(bins=edges).bins["nobs"][0] == (days < days[0]).sum()
