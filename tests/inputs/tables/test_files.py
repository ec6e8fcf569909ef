"""Columns as SAS, Stata, SPSS, polars and Arrow deliver them, in every model."""

import datetime as dt

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dask import config as dask_config
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import assert_same_fit, flat

SAS_ZERO = 5.397605346934028e-79


def paper(formula, data, **options):
    return car.from_formula(formula, data, **{"confounder": "u"} | options).fit(
        "detrended"
    )


def two_step(formula, data, **options):
    return car.ols(formula, data, distorted="x", **{"confounder": "u"} | options).fit()


def dask(formula, data, **options):
    with dask_config.set({"dataframe.convert-string": False}):
        frame = dd.from_pandas(data, npartitions=2)
        return car.fit_dask(
            formula, frame, method="detrended", **{"confounder": "u"} | options
        )


@pytest.fixture(params=[paper, two_step, dask])
def fit_of(request):
    return request.param


def test_sas_zeros(people, fit_of):
    people["w"] *= people.index > 9
    sas = people.assign(
        **{
            name: people[name].astype(float).replace(0, SAS_ZERO)
            for name in ("male", "w", "count")
        }
    )
    for formula in (
        "z ~ x + male",
        "z ~ x + C(male, Treatment(0))",
        "z ~ x + I(count == 0)",
    ):
        assert_same_fit(
            fit_of(formula, sas, weights="w"), fit_of(formula, people, weights="w")
        )
    with pytest.raises(ValueError, match="log of zero"):
        fit_of("z ~ x + np.log(count)", sas)


def test_sas_zeros_in_arrays_and_elsewhere(people):
    exog = np.c_[np.ones(600), people[["x", "male"]]]
    sas = np.where(exog == 0, SAS_ZERO, exog)
    fit = car.CAR(people["z"].to_numpy(), sas, people["u"].to_numpy()).fit()
    assert_same_fit(fit, car.CAR(people["z"], exog, people["u"]).fit())
    assert (sas == SAS_ZERO).any()
    status = people["died"].astype(float).replace(0, SAS_ZERO)
    fits = (
        car.phreg("years ~ x", people, status=s, distorted="x", confounder="u").fit()
        for s in (status, "died")
    )
    assert_same_fit(*fits)
    labelled = people.assign(male=pd.Categorical(sas[:, 2]))
    assert (
        paper("z ~ x + C(male, Treatment(1))", labelled)
        .params.index[1]
        .endswith("[T.0.0]")
    )


def test_bytes_of_another_encoding_stay_distinct(people, fit_of):
    names = {"a": b"caf\xe8", "b": b"caf\xe9", "c": b"caff"}
    fit = fit_of("z ~ x + g", people.assign(g=people["g"].map(names).astype(object)))
    assert_allclose(fit.params, fit_of("z ~ x + g", people).params)
    assert "g[T.caf\\xe9]" in fit.params


def test_bytes_and_blanks(people, fit_of):
    people["x"], people["g"] = people["x"].round(3), people["g"].replace("c", "é")
    text = people.assign(
        x=[f"{v} ".encode() for v in people["x"]],
        g=[v.encode() for v in people["g"]],
    )
    text.loc[:2, "g"], text.loc[3, "x"] = b"", b"  "
    for formula in ("z ~ x + g", "z ~ x + I(g == 'b')", "z ~ x + C(g, Treatment('b'))"):
        fit, expected = fit_of(formula, text), fit_of(formula, people[4:])
        assert_same_fit(fit, expected)
        assert fit.params.index.equals(expected.params.index)
        assert "4 with missing values" in flat(fit.summary())
    assert_same_fit(
        fit_of("z ~ x + I(g == b'b')", text), fit_of("z ~ x + I(g == 'b')", people[4:])
    )


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_blank_text_is_missing(people, dtype):
    blank = people.assign(g=people["g"].where(people.index > 4, " ").astype(dtype))
    assert (
        paper("z ~ x + g", blank).nobs
        == paper("z ~ x", blank, confounder="g").nobs
        == 595
    )
    model = car.from_formula("z ~ x", blank, confounder="u")
    assert model.fit(cov_type="cluster", cov_kwds={"groups": "g"}).nobs == 595


@pytest.mark.parametrize("form", ["{} mg", "{}mg/dL", "${}", "{}%", "+{}", "{} /mL"])
def test_numbers_with_one_unit(people, fit_of, form):
    people["x"] = people["x"].round(2) + 0.25
    fit = fit_of("z ~ x", people.assign(x=people["x"].map(form.format)))
    assert_same_fit(fit, fit_of("z ~ x", people))
    assert "Text was read as numbers in 'x'" in flat(fit.summary())
    assert_allclose(fit.predict({"x": [form.format(2.0)]}), fit.predict({"x": [2.0]}))


@pytest.mark.parametrize("odd", ["5.0 g", "<0.5 mg", "1,200 mg", "none"])
def test_numbers_with_other_units(people, fit_of, odd):
    text = people["w"].round(2).map("{} mg".format).where(people.index > 0, odd)
    with pytest.raises(ValueError, match="'w'.*units or signs"):
        fit_of("z ~ x + w", people.assign(w=text))


def test_a_few_doses_are_categories_with_a_warning(people, fit_of):
    people["dose"] = people["g"].map({"a": "5.0 mg", "b": "10.0 mg", "c": "20.0 mg"})
    with pytest.warns(car.CARWarning, match="'dose' is fitted as 3 categories"):
        fit_of("z ~ x + dose", people)
    people["group"] = people["g"].map({"a": "20-39", "b": "40 to 59", "c": "60+"})
    for term in ("C(dose)", "group"):
        assert "look like amounts" not in flat(
            fit_of(f"z ~ x + {term}", people).summary()
        )


def test_stata_labels_and_missing_values(people, fit_of, tmp_path):
    path, people = tmp_path / "people.dta", people[["z", "x", "u", "age", "w"]].copy()
    people.loc[:4, "w"] = np.nan
    people.to_stata(path, value_labels={"age": {80: "80 or older"}}, write_index=False)
    with pytest.raises(
        ValueError,
        match="'age' holds numbers, with labels.*80 or older.*convert_categoricals",
    ):
        fit_of("z ~ x + age", pd.read_stata(path))
    read = pd.read_stata(path, convert_missing=True, convert_categoricals=False)
    assert_same_fit(fit_of("z ~ x + w", read), fit_of("z ~ x + w", people))


def test_an_unused_label(people, fit_of):
    labelled = people.assign(
        **{
            n: pd.Categorical(people[n]).add_categories("Refused")
            for n in ("z", "x", "age")
        }
    )
    expected = fit_of("z ~ x + age", people)
    assert_same_fit(fit_of("z ~ x + age", labelled), expected)
    assert_same_fit(
        fit_of("z ~ x + age", people.astype({"z": "category", "x": "category"})),
        expected,
    )
    with pytest.warns(car.CARWarning, match="'age' is fitted as 61 categories"):
        fit_of("z ~ x + age", people.astype({"age": float}).astype({"age": "category"}))


@pytest.mark.parametrize("twin", ["É", "é.", "Ｃ"])
def test_levels_that_look_alike(people, fit_of, twin):
    people["g"] = people["g"].map({"a": "é", "b": twin, "c": "c"})
    for formula, confounder in (("z ~ x + g", "u"), ("z ~ x", "g")):
        with pytest.raises(
            ValueError, match="differ only by case, spaces, punctuation"
        ):
            fit_of(formula, people, confounder=confounder)


@pytest.mark.parametrize("fit_of", [paper, two_step])
def test_polars_and_arrow(people, fit_of):
    people = people.sort_values("g", ascending=False)
    expected, frame = fit_of("z ~ x + g", people), pl.from_pandas(people)
    arrow = pa.Table.from_pandas(people)
    coded = arrow.set_column(
        arrow.column_names.index("g"), "g", arrow["g"].dictionary_encode()
    )
    for data in (frame.cast({"g": pl.Categorical}), arrow, coded):
        assert_same_fit(fit_of("z ~ x + g", data), expected)
    assert_allclose(expected.predict(arrow), expected.predict(people))
    assert (
        fit_of("z ~ x + g", frame.cast({"g": pl.Enum(["b", "c", "a"])})).params.index[1]
        == "g[T.c]"
    )


def test_a_multiindex_as_groups(people):
    index, model = (
        pd.MultiIndex.from_frame(people[["stratum", "psu"]]),
        car.ols("z ~ x", people, distorted="x", confounder="u"),
    )
    fits = (
        model.fit(cov_type="cluster", cov_kwds={"groups": g})
        for g in (index, 2 * people["stratum"] + people["psu"])
    )
    assert_same_fit(*fits)


def test_mixed_offsets(people, fit_of):
    utc = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(
        people["u"].round(), unit="D"
    )
    mixed = pd.Series(
        [
            t.astimezone(dt.timezone(dt.timedelta(hours=i % 3)))
            for i, t in enumerate(utc)
        ],
        dtype=object,
    )
    assert_same_fit(
        fit_of("z ~ x", people.assign(u=mixed)), fit_of("z ~ x", people.assign(u=utc))
    )
    mixed[0] = dt.datetime(2020, 3, 1)
    with pytest.raises(
        ValueError, match="'u' mixes dates with and without a time zone"
    ):
        fit_of("z ~ x", people.assign(u=mixed))
