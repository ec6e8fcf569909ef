import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import car_statsmodels as car

from ..helpers import model_of

FORMULA = "Y ~ X1 + standardize(age) + C(g)"


@pytest.fixture
def fit(data):
    return model_of(data, FORMULA, undistorted="age").fit()


def test_intervals_match_ols_with_one_bin(data):
    fit = model_of(data, FORMULA, undistorted="age").fit("binned", bins=1, use_t=True)
    ours = fit.get_prediction(data[5:9]).summary_frame(0.1)
    theirs = smf.ols(FORMULA, data).fit().get_prediction(data[5:9]).summary_frame(0.1)
    assert_allclose(ours, theirs[ours.columns])
    assert ours.index.equals(data.index[5:9])


def test_index_and_incomplete_rows(data, fit):
    new = data[:4].convert_dtypes().set_axis(list("aabb"))
    new.iloc[1, new.columns.get_loc("g")] = pd.NA
    new.iloc[2, new.columns.get_loc("X1")] = pd.NA
    expected = fit.model.exog[:4] @ fit.params * [1, np.nan, np.nan, 1]
    pd.testing.assert_series_equal(fit.predict(new), pd.Series(expected, list("aabb")))
    assert_allclose(fit.get_prediction(new).predicted_mean, expected)
    assert fit.predict(new[1:3]).isna().all()


def test_one_row_in_any_form(data, fit):
    row = data.iloc[7]
    for new in (row, row.to_dict(), data[7:8], pl.from_pandas(data[7:8])):
        assert_allclose(fit.predict(new), [fit.model.exog[7] @ fit.params])
    assert_allclose(fit.predict(fit.model.exog[7], transform=False), fit.predict(row))


def test_errors(data, fit):
    with pytest.raises(ValueError, match=r"'C\(g\)' has the level 'z'"):
        fit.predict(data[:2].assign(g="z"))
    with pytest.raises(ValueError, match="'age' is not a column"):
        fit.predict(data.drop(columns="age"))
    with pytest.raises(ValueError, match="'X1' must be numeric"):
        fit.predict(data.assign(X1="high"))
    with pytest.raises(TypeError, match="transform=False"):
        fit.predict(fit.model.exog)
    with pytest.raises(ValueError, match="confounder 'g' has the level 'z'"):
        model_of(data, confounder="g").fit().predict(data, confounder="z")


def test_columns_match_by_name_without_a_formula(data):
    exog = sm.add_constant(data[["X1", "X3"]])
    fit = car.CAR(data["Y"], exog, data["U"]).fit()
    assert_allclose(
        fit.predict(exog.iloc[:, ::-1].assign(other="x")), exog @ fit.params
    )
    assert_allclose(fit.predict(exog.iloc[3, ::-1]), [exog.iloc[3] @ fit.params])
    with pytest.raises(ValueError, match="lacks the column 'const'"):
        fit.predict(data[["X1", "X3", "X2"]])
    with pytest.raises(ValueError, match="has 2 columns"):
        fit.predict(np.ones((5, 2)))


@pytest.mark.parametrize("method", ["binned", "detrended", "spline"])
@pytest.mark.parametrize("confounder", ["U", "np.log(U)"])
def test_the_observed_scale(data, method, confounder):
    data = data.sample(frac=1, random_state=0)
    fit = model_of(data, confounder=confounder).fit(method)
    assert fit.fittedvalues.index.equals(data.index)
    assert_allclose(fit.fittedvalues + fit.resid, data["Y"])
    assert fit.resid.std() == pytest.approx(0.3, rel=0.15)
    data.loc[0, "U"] = np.nan
    predicted = fit.predict(data, confounder=confounder)
    assert_allclose(predicted, fit.fittedvalues.where(data.index != 0))


def test_beyond_the_confounders_range(data):
    fit = model_of(data).fit("detrended")
    with pytest.warns(car.CARWarning, match="outside the fitted range"):
        beyond = fit.predict(data[:3], confounder=60)
    assert_allclose(beyond, fit.predict(data[:3], confounder=data["U"].max()))


def test_a_term_that_patsy_cannot_remember_warns(data):
    fit = model_of(data, "Y ~ X1 + I(age - age.mean())", undistorted="age").fit()
    with pytest.warns(car.CARWarning, match=r"age.mean\(\).*computed anew"):
        fit.predict(data[:3])
