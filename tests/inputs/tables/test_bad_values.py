"""Values that cannot be fitted get an error that names the column and the cause."""

import numpy as np
import pandas as pd
import pytest

import car_statsmodels as car

from ...helpers import model_of


def both_routes(data):
    yield lambda: model_of(data, "Y ~ X1", weights="w")
    yield lambda: car.CAR(
        data["Y"], data[["X1"]], data["U"], weights=data["w"], missing="drop"
    )


@pytest.mark.parametrize("name", ["Y", "X1", "U", "w"])
def test_infinity(data, name):
    data.loc[3, name] = np.inf
    for make in both_routes(data):
        with pytest.raises(ValueError, match=f"'{name}' is infinite"):
            make()


def test_infinity_in_a_dropped_row_is_harmless(data):
    data.loc[3, ["Y", "X1", "U"]] = np.nan, np.inf, np.inf
    assert [len(make().endog) for make in both_routes(data)] == [599, 599]


@pytest.mark.parametrize(
    ("value", "message"), [(0, "log of zero"), (-1, "log of a negative number")]
)
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "np.log(w) ~ X1"},
        {"formula": "Y ~ np.log(w)"},
        {"confounder": "np.log(w)"},
    ],
)
def test_logs(data, options, value, message):
    data.loc[3, "w"] = value
    with pytest.raises(ValueError, match=rf"'np.log\(w\)'.*{message}"):
        model_of(data, **options)


@pytest.mark.parametrize("empty", [np.nan, None])
def test_no_rows_left(data, empty):
    for make in both_routes(data.assign(X1=empty)):
        with pytest.raises(ValueError, match="No rows are left.*X1: 600"):
            make()
    with pytest.raises(ValueError, match="No rows are left"):
        model_of(data, subset=data["U"] > 100)


def test_text_response(data):
    for make in both_routes(data.assign(Y=data["g"])):
        with pytest.raises(ValueError, match="response 'Y' must be numeric"):
            make()


@pytest.mark.parametrize("dtype", [object, "string"])
@pytest.mark.parametrize("stray", ["<0.5", "1,5", "."])
@pytest.mark.parametrize("name", ["X1", "U"])
@pytest.mark.parametrize("strays", [1, 450])
def test_numbers_among_stray_text(data, name, stray, dtype, strays):
    text = data[name].round(2).astype(str).where(data.index >= strays, stray)
    for make in both_routes(data.assign(**{name: text.astype(dtype)})):
        with pytest.raises(
            ValueError, match=f"'{name}' holds numbers as text.*'{stray}'"
        ):
            make()


def test_stray_text_inside_a_function_and_decimal_commas(data):
    data["w"] = data["w"].astype(object).where(data.index > 0, "<0.5")
    with pytest.raises(ValueError, match="'w' holds numbers as text.*'<0.5'"):
        model_of(data, "Y ~ np.log(w)")
    data["X1"] = [f"{value:.1f}".replace(".", ",") for value in data["X1"]]
    with pytest.raises(ValueError, match="'X1' holds numbers as text"):
        model_of(data)


@pytest.mark.parametrize("levels", [["1", "2", "3+"], ["1", "2", "3"]])
def test_c_asks_for_categories(data, levels):
    data["grade"] = np.resize(levels, len(data))
    with pytest.raises(ValueError, match=r"'grade' holds.*C\(\.\.\.\)"):
        model_of(data, "Y ~ grade")
    assert model_of(data, "Y ~ C(grade)").exog.shape[1] == 3
    assert list(model_of(data, confounder="C(grade)").fit().bins.index) == levels


def test_a_date_as_a_predictor(data):
    data["day"] = pd.date_range("2020-01-01", periods=len(data))
    with pytest.raises(ValueError, match="'day' must be numeric, but it holds dates"):
        model_of(data, "Y ~ day")


def test_repeated_column_names(data):
    data = data.rename(columns={"X2": "X1"})
    for make in both_routes(data):
        with pytest.raises(ValueError, match="more than one column named 'X1'"):
            make()
