"""Adjusted means: everyone set to a level, predicted, and averaged."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import cox_of, two_step


@pytest.mark.parametrize(
    ("formula", "model", "back"),
    [
        ("np.log2(x) ~ g * age + male", car.ols, np.exp2),
        ("x ~ C(g) + male:age", car.ols, np.asarray),
        ("disease ~ np.log(x) * g + I(age - 50) * male", car.logit, np.asarray),
    ],
)
@pytest.mark.parametrize("name", ["g", "male"])
def test_they_are_average_predictions(people, formula, model, back, name):
    fit = two_step(people, formula, model, weights="w").fit()
    table, rows = fit.marginal_means(name).loc[name], fit.adjusted_data()
    for level, count in people[name].value_counts().items():
        mean = np.average(
            fit.predict(rows.assign(**{name: level})), weights=people["w"]
        )
        assert_allclose(
            table.loc[str(level), ["estimate", "nobs"]], [back(mean), count]
        )


@pytest.mark.parametrize("lod", [None, 0.5])
def test_quartiles_differ_as_their_coefficients_do(people, lod):
    fit = two_step(people, "y ~ quantiles(x, 4) + age", lod=lod).fit()
    for name in ("x", "quantiles(x,4)"):
        table = fit.marginal_means(name).loc[name]
        assert list(table.index) == ["Q1", "Q2", "Q3", "Q4"]
        assert_allclose(
            (table["estimate"] - table["estimate"].iloc[0])[1:], fit.params[1:4]
        )
        assert_allclose(table["nobs"], fit.quantile_table()["nobs"])


@pytest.mark.parametrize("response", ["x", "np.log(x)"])
def test_at_multiplies_by_the_distortion_there(people, response):
    fit = two_step(people, f"{response} ~ male + age").fit()
    plain, stated = fit.marginal_means("male"), fit.marginal_means("male", at=60)
    assert_allclose(
        stated["estimate"] / plain["estimate"], fit.distortions([60]).iloc[0, 0]
    )


@pytest.mark.parametrize(
    ("formula", "at"),
    [
        ("y ~ np.log(x) * male + age", None),
        ("np.log(x) ~ male + age", 60),
        ("x ~ male", 60),
    ],
)
def test_the_errors_are_the_jackknifes(people, formula, at):
    people = people.assign(y=people["y"] + 30 * np.log(people["true_exposure"]))

    def means(weights):
        fit = two_step(people.assign(w=weights), formula, weights="w").fit(2, "HC0")
        table = fit.marginal_means("male", at)
        logged = formula.startswith("np.log")
        return np.log(table["estimate"]) if logged else table["estimate"], table

    # Random nudges of the weights measure the sum of the rows' squared influence.
    nudges = np.random.default_rng(0).choice([-0.01, 0.01], (150, 600))
    centre, table = means(1.0)
    changes = np.array([means(1 + nudge)[0] - centre for nudge in nudges])
    assert_allclose(table["std_error"], 100 * changes.std(axis=0), rtol=0.15)


def test_they_format_plot_and_survive_saving(people):
    fit = two_step(people, "np.log(x) ~ g + male + age").fit()
    table = fit.marginal_means(["g", "male"])
    assert list(car.format_table(table)) == ["N", "Adjusted geometric mean (95% CI)"]
    (panel,) = car.plot_forest(table).axes
    assert panel.get_xscale() == "log" and panel.get_xlim()[0] > 0.4
    loaded = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(loaded.marginal_means(["g", "male"]), table)


@pytest.mark.parametrize("exponentiate", [False, True])
def test_a_pooled_table_is_the_pooled_fits(people, exponentiate):
    rng = np.random.default_rng(0)
    ages = (people["age"] + rng.normal(0, 5, 600) for _ in range(4))
    formula, survey = "disease ~ np.log(x) + age + male", car.Survey(psu="clinic")
    fits = [
        two_step(people.assign(age=a), formula, car.logit, survey=survey).fit()
        for a in ages
    ]
    pooled = car.pool(fit.tidy(exponentiate=exponentiate) for fit in fits)
    assert_allclose(pooled, car.pool(fits).tidy(0.05, exponentiate).iloc[:, :6], 1e-6)
    tables = [fit.marginal_means("male") for fit in fits]
    means, errors = np.array([t[["estimate", "std_error"]] for t in tables]).T
    variances = (errors**2).mean(axis=1) + 1.25 * means.var(axis=1, ddof=1)
    assert_allclose(
        car.pool(tables).iloc[:, :2].T, [means.mean(axis=1), variances**0.5]
    )
    with pytest.raises(ValueError, match="the same rows"):
        car.pool([tables[0], fits[0].tidy()])


def test_refusals(people):
    fit = two_step(people, "y ~ np.log(x) + I(age * male) + g").fit()
    for call, message in [
        (lambda: cox_of(people).fit().marginal_means("male"), "no baseline"),
        (lambda: fit.marginal_means("x"), r"quantiles\(x, 4\)"),
        (lambda: fit.marginal_means("male"), "combined with other columns"),
        (lambda: fit.marginal_means("clinic"), "not among the formula's"),
        (lambda: fit.marginal_means("g", at=100), "restates a distorted response"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_at_takes_only_confounders_and_pool_takes_one_at():
    data = car.datasets.simulate_biomonitoring(500, seed=0)
    fit = car.ols(
        "np.log(exposure) ~ male + age",
        data,
        distorted="exposure",
        confounder="creatinine",
    ).fit()
    with pytest.raises(ValueError, match="each confounder, and no more"):
        fit.marginal_means("male", at={"creatinine": 100, "age": 50})
    with pytest.raises(ValueError, match="the same at="):
        car.pool([fit.marginal_means("male", at=at) for at in (50, 100)])
