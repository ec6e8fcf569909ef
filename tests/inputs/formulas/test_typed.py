"""Formulas as people type them, in every model."""

import re

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import zscore  # noqa: F401

import car_statsmodels as car

from ...helpers import assert_quiet, assert_same_fit, flat


def paper(formula, data, **options):
    """Any term may be made of undistorted variables, so all but y are named as such."""
    quoted = re.findall(r"`(.*?)`", formula)
    words = {*quoted, *re.findall(r"\w+", re.sub("`.*?`|'.*?'", "", formula))}
    options = {"undistorted": sorted(words & set(data) - {"y"})} | options
    model = car.from_formula(formula, data, confounder="u", eval_env=1, **options)
    return model.fit("binned", bins=1)


def two_step(formula, data, **options):
    return car.ols(
        formula, data, distorted=[], confounder="u", eval_env=1, **options
    ).fit()


@pytest.fixture(params=[paper, two_step])
def fit_of(request):
    """Both are least squares, so statsmodels can check them."""
    return request.param


@pytest.fixture
def people(people):
    return people.assign(race=people["clinic"] % 5 + 1)


@pytest.mark.parametrize(
    "terms",
    [
        "age + age^2",
        "I(age^2)",
        "age + age**2",
        "age * age",
        "age:age",
        "(age + age**2):male",
    ],
)
def test_powers_that_are_not(people, fit_of, terms):
    with pytest.raises(ValueError, match=r"I\(age\*\*2\)"):
        fit_of(f"y ~ {terms}", people)


def test_powers_and_ors_that_are_meant(people, fit_of):
    formula = "y ~ (x + age)**2 + I((age > 50) ^ (male == 1))"
    expected = sm.OLS(*patsy.dmatrices(formula, people)).fit().params
    assert_allclose(fit_of(formula, people).params, expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(v**3)",
        "np.power(v, 3)",
        "I(v * v * v * (g == 'a'))",
        "I(v**-1)",
        "C(v**3 > 1e20)",
        "center(v**3)",
    ],
)
def test_integers_do_not_overflow(people, fit_of, term):
    people["v"] = (people["age"] * 100_000).astype("int32")
    assert_same_fit(
        fit_of(f"y ~ {term}", people),
        fit_of(f"y ~ {term}", people.astype({"v": float})),
    )


def test_integers_still_label_and_index(people, fit_of):
    table = np.array([0.0, 1, 4, 9, 16, 25])  # noqa: F841
    fit = fit_of(
        "y ~ C(age // 40) + I(table[race]) + I(race.astype(str) == '2')", people
    )
    assert fit.params.index[1] == "C(age // 40)[T.1]"
    assert len(fit.params) == 5


@pytest.mark.parametrize(
    "contrast", ["Treatment(1)", "Treatment(reference=1)", "Sum(1)"]
)
def test_a_reference_that_has_no_rows(people, fit_of, contrast):
    keep = people["race"] != 1
    for data, options in (
        (people[keep], {}),
        (people, {"subset": keep}),
        (people.assign(y=people["y"].where(keep)), {}),
    ):
        with pytest.raises(ValueError, match="reference level 1 .* none of the rows"):
            fit_of(f"y ~ C(race, {contrast})", data, **options)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_position_does_not_move(people, fit_of, dtype):
    people["g"] = people["g"].astype(dtype)
    people.loc[people["g"] == "a", "y"] = np.nan
    assert fit_of("y ~ C(g, Treatment(1))", people).params.index[1].endswith("[T.c]")
    with pytest.raises(ValueError, match="reference level 'a'"):
        fit_of("y ~ C(g, Treatment(0))", people)


def test_poly_keeps_its_spacing(people, fit_of):
    keep = people["race"] != 3
    expected = smf.ols("y ~ C(race, Poly([1, 2, 4, 5]))", people[keep]).fit().params
    assert_allclose(fit_of("y ~ C(race, Poly)", people, subset=keep).params, expected)
    assert_allclose(
        fit_of("y ~ C(race, Poly)", people.astype({"race": "category"})[keep]).params,
        expected,
    )


@pytest.mark.parametrize("kind", [list, np.array])
def test_a_contrast_matrix(people, fit_of, kind):
    matrix = kind([[1, 0], [0, 1], [-1, -1]])  # noqa: F841
    assert_allclose(
        fit_of("y ~ C(g, matrix)", people).params,
        smf.ols("y ~ C(g, Sum)", people).fit().params,
    )
    with pytest.raises(ValueError, match="has 3 rows, and there are 5 levels"):
        fit_of("y ~ C(race, matrix)", people)


@pytest.mark.parametrize("term", ["I(g == 'd')", "I(age > 0)", "C(age // 99)"])
def test_a_term_with_one_value(people, fit_of, term):
    with pytest.warns(car.CARWarning, match="in every row used.*left out"):
        fit_of(f"y ~ x + {term}", people)


def clean(values):
    return values.where(values < 9999)


@pytest.mark.parametrize(
    "form", ["{}", "np.log({})", "center({})", "I({} > 1)", "C(np.round({}))"]
)
@pytest.mark.parametrize(
    "marked", ["w.replace(9999, np.nan)", "clean(w)", "np.where(w < 9999, w, np.nan)"]
)
def test_a_term_that_marks_values_missing(people, fit_of, form, marked):
    people.loc[:6, "w"] = 9999
    fit = fit_of(f"y ~ {form.format(marked)}", people)
    assert_same_fit(fit, fit_of(f"y ~ {form.format('w')}", people[7:]))
    assert "7 with missing values" in flat(fit.summary())
    assert fit.predict(people[5:9]).isna().tolist() == [True, True, False, False]


def test_a_code_for_missing_in_a_distorted_variable(people):
    people.loc[:6, "x"] = 9999
    fits = (
        car.ols(f"y ~ np.log({x})", d, distorted="x", confounder="u").fit()
        for x, d in (("x.replace(9999, np.nan)", people), ("x", people[7:]))
    )
    assert_same_fit(*fits)


def test_bad_arithmetic_is_still_an_error(people, fit_of):
    def logged(values):
        return np.log(values - 1)

    for term in ("logged(w)", "np.log(w.replace(9999, np.nan) - 1)"):
        with pytest.raises(ValueError, match="log of a negative number"):
            fit_of(f"y ~ {term}", people)


@pytest.mark.parametrize(
    "term",
    [
        "I(x * age.fillna(0))",
        "I(x > age.fillna(0) / 50)",
        "np.where(np.isnan(age), 0, x)",
    ],
)
def test_filling_one_input_keeps_no_row_that_lacks_another(people, fit_of, term):
    people = people.assign(
        x=people["x"].where(people.index > 2),
        age=people["age"].where(people.index < 590),
    )
    assert fit_of(f"y ~ {term}", people).nobs == 597


@pytest.mark.parametrize(
    "term", ["age.shift(1, fill_value=40)", "age.cumsum()", "age.diff().fillna(0)"]
)
def test_terms_that_depend_on_the_order(people, fit_of, term):
    assert_same_fit(
        fit_of(f"y ~ {term}", people),
        fit_of("y ~ lag", people.assign(lag=eval(term, dict(people)))),
    )
    for data, options in (
        (people.assign(y=people["y"].mask(people.index == 9)), {}),
        (people, {"subset": people["male"] == 1}),
    ):
        with pytest.raises(ValueError, match="depends on the order of the rows"):
            fit_of(f"y ~ {term}", data, **options)


def standard(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize(
    "term",
    [
        "standard(age)",
        "zscore(age)",
        "w.fillna(w.mean())",
        "age.groupby(clinic).transform('mean')",
        "I(1 * pd.factorize(g)[0])",
    ],
)
def test_predicting_from_a_term_that_depends_on_other_rows(people, fit_of, term):
    fit = fit_of(f"y ~ {term}", people)
    with pytest.warns(car.CARWarning, match="computed anew"):
        fit.predict(people[:9])


@pytest.mark.parametrize(
    "term",
    [
        "pd.qcut(age, 3)",
        "I(w > w.median())",
        "h.cat.codes",
        "np.maximum(age, 40)",
        "standardize(age)",
    ],
)
def test_terms_that_predict_rightly(people, fit_of, term):
    people["h"] = people["g"].astype("category")
    fit, rows = fit_of(f"y ~ {term}", people), people.query("g != 'a' and age > 50")
    rows = rows.assign(h=rows["h"].cat.remove_unused_categories())
    assert_allclose(
        assert_quiet(lambda: fit.predict(rows)), fit.fittedvalues[rows.index]
    )


def test_backticks(people, fit_of):
    data = people.rename(columns={"age": "age (y)", "g": "age group"})
    options = {"undistorted": "`age (y)`"} if fit_of is paper else {}
    fit = fit_of("y ~ `age (y)` + np.log(`age (y)`) + `age group`", data, **options)
    assert_allclose(fit.t_test("`age (y)` = 0").pvalue, fit.pvalues.iloc[3])
    assert_allclose(fit.wald_test("np.log(`age (y)`) = 0").pvalue, fit.pvalues.iloc[4])
    assert len(fit.t_test_pairwise("`age group`").result_frame) == 3
    assert fit_of is not paper or "Distorted: y. " in flat(fit.summary())


def test_booleans_add(people, fit_of):
    flags = people.astype({"male": bool, "died": bool})
    assert_same_fit(
        fit_of("y ~ I(male + died)", flags), fit_of("y ~ I(male + died)", people)
    )


def test_stated_levels_whose_reference_has_no_rows(people, fit_of):
    with pytest.warns(car.CARWarning, match="'a' is the reference in its place"):
        fit_of("y ~ C(g, levels=['none', 'a', 'b', 'c'])", people)


@pytest.mark.parametrize(
    ("model", "formula", "argument", "variable"),
    [
        (car.from_formula, "y ~ x", "weights", "age"),
        (car.ols, "y ~ x", "weights", "age"),
        (car.logit, "disease ~ x", "offset", "male"),
        (car.phreg, "years ~ x", "status", "died"),
        (car.phreg, "years ~ x", "strata", "male"),
    ],
)
def test_a_lag_in_an_argument(people, model, formula, argument, variable):
    options = {} if model is car.from_formula else {"distorted": "x"}
    options |= {"status": "died"} if argument == "strata" else {}
    data = people.assign(stored=people[variable].shift(1, fill_value=1))
    lag = f"{variable}.shift(1, fill_value=1)"

    def fit(value, subset=None):
        return model(
            formula, data, subset, confounder="u", **options, **{argument: value}
        ).fit()

    assert_same_fit(fit(lag), fit("stored"))
    with pytest.raises(ValueError, match="depends on the order of the rows"):
        fit(lag, data["age"] > 30)
