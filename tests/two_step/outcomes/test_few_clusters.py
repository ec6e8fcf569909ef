"""The default errors of repeated samples, with few or uneven clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import car_statsmodels as car
from car_statsmodels.two_step.outcomes._few_clusters import _leverages
from car_statsmodels.two_step.outcomes._sandwich import step_influences

from ...helpers import assert_quiet, flat, two_step

FORMULA = "y ~ np.log(x) + visit + arm"
PLAIN = {"distorted": [], "confounder": None}
UNEVEN = [48, 8, 8, 8] * 3
MODELS = {
    "ols": (car.ols, FORMULA, {"repeated": "id"}),
    "mixed": (car.mixedlm, FORMULA, {"groups": "id"}),
    "slope": (car.mixedlm, FORMULA, {"groups": "id", "re_formula": "~visit"}),
    "logit": (car.logit, "died ~ np.log(x) + arm", {"repeated": "id"}),
    "gamma": (
        car.glm,
        "years ~ np.log(x) + arm",
        {"repeated": "id", "family": sm.families.Gamma(sm.families.links.Log())},
    ),
    "cox": (car.phreg, "years ~ np.log(x) + arm", {"repeated": "id", "status": "died"}),
    "matched": (car.clogit, "case ~ np.log(x)", {"repeated": "id", "groups": "set"}),
    "sets": (car.clogit, "died ~ np.log(x)", {"repeated": "id", "groups": "set"}),
}


def clusters(sizes=UNEVEN, sd=1.0, seed=0):
    """Draw people with `sizes` rows. Only the exposure has a slope, of 1."""
    rng, person = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    row = np.arange(len(person))
    level, own = rng.normal(0, [[0.6], [sd]], (2, len(sizes)))[:, person]
    logs, u, noise = rng.normal(0, [[0.5], [0.6], [1]], (3, len(row)))
    return pd.DataFrame(
        {
            "id": person,
            "visit": row % 8,
            "arm": 1 * (person % 3 == 0),
            "set": row // 4,
            "case": 1 * (row % 4 == 0),
            "u": np.exp(u),
            "x": np.exp(level + logs + u),
            "y": level + logs + own + noise,
            "years": rng.exponential(size=len(row)),
            "died": rng.integers(2, size=len(row)),
        }
    )


def model_of(name, data, **options):
    model, formula, own = MODELS[name]
    return two_step(data, formula, model, **own | options)


def df_of(table):
    """Recover the degrees of freedom that a table's intervals have."""
    critical = (table["conf_high"] - table["estimate"]) / table["std_error"]
    grid = np.geomspace(1e4, 1, 20000)
    return np.interp(critical, stats.t.isf(0.025, grid), grid)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "slope"])
def test_the_leverages_predict_leaving_a_cluster_out(name):
    """Correcting a cluster's influence twice gives the jackknife's step."""
    data = clusters([240, *[40] * 8], sd=0)
    fit = model_of(name, data, **PLAIN).fit()
    outcome, unit = fit._analysis.outcome("test"), data["id"].to_numpy()
    influence = outcome.influence("CR2")(slice(None))
    sums = np.array([np.bincount(unit, row) for row in influence])
    leverages, extended = _leverages(outcome, sums, fit._analysis.sampling)
    step = leverages.corrected(leverages.corrected(extended))[: len(sums), 0]
    refit = fit.params - model_of(name, data.query("id > 0"), **PLAIN).fit().params
    tolerance = 1e-9 if name == "ols" else 0.15
    assert_allclose(step, refit, atol=tolerance * np.abs(refit).max())
    assert np.abs(step - refit).max() < np.abs(sums[:, 0] - refit).max()


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_it_by_default(name):
    model = model_of(name, clusters())
    fit, plain = model.fit(), model.fit(cov_type="cluster")
    assert (fit.cov_type, plain.cov_type) == ("CR2", "cluster")
    assert (df_of(fit.tidy()) < 9).all()
    assert_allclose(df_of(plain.tidy()), 11, rtol=1e-4)
    assert "robust over 12 clusters" in flat(fit.summary())
    assert "too short" not in flat(fit.summary())
    shuffled = model_of(name, clusters().sample(frac=1, random_state=0)).fit()
    assert_allclose(shuffled.conf_int(), fit.conf_int(), rtol=1e-5)


def test_correlated_rows_put_it_between_cr2_and_the_jackknife():
    data = clusters(sd=3)
    model = model_of("ols", data, **PLAIN)
    fit, named = model.fit(), model.fit(cov_type="CR2")
    refits = [model_of("ols", data[data.id != g], **PLAIN).fit() for g in range(12)]
    jackknife = np.sqrt(sum((r.params - fit.params) ** 2 for r in refits))
    between = ["Intercept", "arm"]
    assert (named.bse * 1.03 < fit.bse)[between].all()
    assert (fit.bse < jackknife)[between].all()


def test_equal_clusters_give_the_t_test_of_their_means():
    data = clusters([8] * 6, sd=2)
    means = data.groupby("id")["y"].mean()
    expected = stats.ttest_1samp(means, 0).confidence_interval()
    for model, role in [(car.ols, "repeated"), (car.mixedlm, "groups")]:
        fit = model("y ~ 1", data, **{role: "id"}, **PLAIN).fit()
        assert_allclose(fit.conf_int().iloc[0], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["ols", "mixed"])
def test_an_arm_of_one_cluster_keeps_its_error(name):
    data = clusters([8] * 40, sd=2).eval("arm = 1 * (id == 0)")
    own = model_of("mixed", data).fit(cov_type="nonrobust")
    fit = model_of(name, data).fit()
    assert fit.bse["arm"] == pytest.approx(own.bse["arm"], rel=0.1)


def test_a_rare_arm_has_few_degrees_of_freedom():
    fit = model_of("mixed", clusters([8] * 60).eval("arm = 1 * (id < 3)")).fit()
    df = fit.t_test(np.eye(4)).df_denom
    assert df[3] < 2.5 and df[2] > 55


def test_an_omitted_random_slope_widens_the_interval():
    data = clusters([8] * 100)
    data["y"] += (
        np.random.default_rng(1).normal(0, 0.4, 100)[data["id"]] * data["visit"]
    )
    right = model_of("slope", data).fit(cov_type="nonrobust")
    model = model_of("mixed", data)
    assert model.fit().bse["visit"] == pytest.approx(right.bse["visit"], rel=0.03)
    assert model.fit(cov_type="nonrobust").bse["visit"] < 0.6 * right.bse["visit"]


@pytest.mark.parametrize("name", ["ols", "mixed"])
def test_every_table_has_the_fits_errors_and_df(name):
    data, term = clusters().assign(everyone=1), "np.log(x)"
    model, formula, options = MODELS[name]
    fit = model_of(name, data).fit()
    row = fit.tidy().loc[[term]]
    template, options = formula.replace("(x)", "({x})"), {"confounder": "u"} | options
    tables = [
        fit.subgroups("everyone"),
        fit.compare_models({"same": "visit + arm"}),
        fit.sensitivity().loc["fitted"],
        fit.compare_corrections().loc["calibrated"].loc[[term]],
        car.screen(model, template, data, exposures=["x"], **options),
    ]
    for table in tables:
        assert_allclose(table[row.columns], row, rtol=1e-6)
    refits = fit.subgroups("visit < 4"), fit.sensitivity().loc["own_level"]
    for table in (*refits, fit.marginal_means("arm")):
        assert (df_of(table) < 10).all()
    assert car.pool([fit, fit]).df[term] <= df_of(row)[0]
    new = pd.DataFrame({"x": [1.0], "visit": 0, "arm": 0})
    assert_allclose(fit.get_prediction(new).conf_int(), fit.conf_int()[:1])
    assert fit.wald_test(f"{term} = 0").pvalue == pytest.approx(fit.pvalues[term])
    plain = fit.get_robustcov_results("cluster")
    assert (plain.subgroups("everyone")["p_value"] == plain.pvalues[term]).all()


def test_it_outlives_the_rows():
    fit = model_of("ols", clusters()).fit()

    def numbers(res):
        return [*res.conf_int()[0], res.t_test("arm = visit").pvalue, res.f_pvalue]

    before = numbers(fit)
    fit.remove_data()
    assert numbers(pickle.loads(pickle.dumps(fit))) == before


@pytest.mark.filterwarnings("ignore:covariance of constraints")
def test_a_joint_test_needs_enough_clusters():
    model = two_step(
        clusters([16] * 6), "y ~ C(visit)", car.mixedlm, groups="id", **PLAIN
    )
    fit = assert_quiet(model.fit)
    assert "F-statistic" not in flat(fit.summary())
    with pytest.warns(car.InferenceWarning, match="7 constraints.* only 5 degrees"):
        assert np.isnan(fit.wald_test(np.eye(8)[1:]).pvalue)
    assert 0 < model.fit(cov_type="nonrobust").f_pvalue < 1


def test_it_serves_clusters_that_the_fit_names():
    data = clusters()
    named = two_step(data, FORMULA, **PLAIN).fit(None, "CR2", {"groups": "id"}, True)
    own = model_of("ols", data, **PLAIN).fit(cov_type="CR2")
    assert_allclose(named.conf_int(), own.conf_int())
    with pytest.raises(ValueError, match="cov_type='CR2' needs cov_kwds"):
        two_step(data, FORMULA).fit(cov_type="CR2")


def test_subgroups_of_few_people_are_compared_by_welchs_test():
    data = clusters([30] * 40)
    fit = two_step(data, "y ~ np.log(x)", repeated="id", **PLAIN).fit()
    table = fit.subgroups("id < 3")
    variances = table["std_error"].to_numpy() ** 2
    df = variances.sum() ** 2 / np.sum(variances**2 / df_of(table))
    t = np.ptp(table["estimate"]) / np.sqrt(variances.sum())
    assert df < 5
    assert_allclose(table["p_interaction"], 2 * stats.t.sf(t, df), rtol=0.01)


def test_the_default_covariance_is_that_of_a_plain_loop():
    data = clusters()
    fit = model_of("ols", data).fit()
    rows, outcome = fit.model._prepared, fit._analysis.outcome("test")
    steps = rows.step_one.estimated
    (by_curve,) = step_influences(
        outcome.inverse, outcome.scores, steps, rows.formula, "CR2"
    )
    by_curve, people = by_curve(slice(None)), data.groupby("id").indices.values()
    q, r = np.linalg.qr(fit.model.exog)
    e, count = np.asarray(fit.model.endog - fit.model.exog @ fit.params), len(people)
    pairs = [np.outer(e[g], e[g])[np.triu_indices(len(g), 1)].mean() for g in people]
    rho = sum(pairs) / sum(np.mean(e[g] ** 2) for g in people)
    expected = 0
    for g in people:
        loadings, roots, axes = np.linalg.svd(q[g], full_matrices=False)
        left = 1 - roots**2
        effect = 1 + rho * np.maximum(loadings.sum(axis=0) ** 2 - 1, 0)
        further = np.minimum(left * count / (count - 1), 1) ** ((1 / effect - 1) / 4)
        own = axes.T @ (axes @ (e[g] @ q[g]) * further / np.sqrt(left))
        total = np.linalg.solve(r, own)
        total += np.sqrt(count / (count - 1)) * by_curve[:, g].sum(axis=1)
        expected += np.outer(total, total)
    assert rho > 0.1
    assert_allclose(fit.cov_params(), expected, rtol=1e-6)


def test_step_one_counts_in_satterthwaite_s_degrees_of_freedom():
    """Its part of the variance is independent, and has the groups less one."""
    data = clusters([8] * 12)
    data["y"] += 10 * np.log(data["x"] / data["u"])
    fit = model_of("mixed", data).fit(cov_type="nonrobust")
    adjusted = data.assign(x=fit.adjusted_data()["x"])
    plain = model_of("mixed", adjusted, **PLAIN).fit(cov_type="nonrobust")
    whole, own = fit.bse**2, plain.bse**2
    expected = whole**2 / (own**2 / df_of(plain.tidy()) + (whole - own) ** 2 / 11)
    assert (whole / own).max() > 2
    assert_allclose(df_of(fit.tidy()), expected.clip(upper=fit.df_resid), rtol=1e-2)
