"""Means by arm and visit, their changes, and the differences between those."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import car_statsmodels as car

from ...helpers import two_step

FOLDER = Path(__file__).parents[2] / "reference"
FORMULA = "np.log(x) ~ arm * C(visit) + age"


def trial(people=120, seed=0):
    rng, (person, visit) = (
        np.random.default_rng(seed),
        np.divmod(np.arange(3 * people), 3),
    )
    is_active, u = person % 2, rng.lognormal(0.1 * visit, 0.5)
    age, level = rng.normal([[50], [0]], [[10], [0.6]], (2, people))[:, person]
    true = rng.normal(level + age / 50 - 0.2 * visit * is_active, 0.4)
    arm = pd.Categorical.from_codes(is_active, ["placebo", "active"])
    columns = {"id": person, "visit": visit, "arm": arm, "age": age, "u": u}
    return pd.DataFrame(columns).assign(x=np.exp(true) * u, high=1 * (true > 0.8))


def fitted(data, formula=FORMULA, **options):
    return two_step(data, formula, car.mixedlm, groups="id", **options).fit()


def test_with_nothing_distorted_they_are_emmeans():
    d, r = pd.read_csv(FOLDER / "synthetic.csv"), pd.read_csv(FOLDER / "emmeans.csv")
    person, visit = np.divmod(np.arange(len(d)), 3)
    d = d.assign(id=person, visit=visit, arm=np.array(list("abc"))[person % 3])
    d = d.assign(site=person % 7 // 2, level=d["pressure"] + 20 * np.sin(person**2))
    formula = "np.log(level) ~ arm * C(visit) + age + C(site)"
    model = car.mixedlm(formula, d, groups="id", distorted=[], confounder=None)
    fit = model.fit(cov_type="nonrobust")
    means, changes = (
        fit.marginal_means("arm:visit"),
        fit.marginal_contrasts("visit", "arm"),
    )
    assert_allclose(
        np.log([*means["estimate"], *changes["estimate"]]), r["estimate"], 1e-6
    )
    r = r[len(means) :]
    assert_allclose(changes["std_error"], r["se"], rtol=1e-5)
    expected = 2 * stats.t.sf(np.abs(r["estimate"] / r["se"]), r["df"])
    assert_allclose(changes["p_value"], expected, rtol=1e-4)


def test_the_cells_and_their_labels():
    data = trial()[:-1]
    fit = fitted(data)
    means = fit.marginal_means(["arm:visit", "visit * arm"]).loc["arm:visit"]
    assert list(means.index[:4]) == [
        "placebo, 0",
        "placebo, 1",
        "placebo, 2",
        "active, 0",
    ]
    assert means["nobs"].tolist() == [60, 60, 60, 60, 60, 59]
    predicted = fit.predict(fit.adjusted_data().assign(arm="active", visit=2)).mean()
    assert means["estimate"].iloc[-1] == pytest.approx(np.exp(predicted))
    labels = {"arm": "Diet", ("arm", "active"): "Organic", ("visit", 0): "Start"}
    text = car.format_table(fit.marginal_means("arm:visit"), labels=labels)
    assert text.index[3] == ("Diet by visit", "Organic, Start")
    changes = fit.marginal_contrasts("visit", by="arm")
    text = car.format_table(changes, labels=labels, percent=True)
    assert text.index[-1] == ("Organic vs placebo", "2 vs Start")
    assert text.index.names == ["Diet", "visit"]
    assert text.columns[0] == "Percent change in geometric mean (95% CI)"
    assert car.plot_forest(changes).axes[0].get_xscale() == "log"


@pytest.mark.parametrize("lod", [None, 1.5])
def test_they_are_the_coefficients_with_the_calibrations_error(lod):
    fit = fitted(trial(), lod=lod)
    changes, terms = (
        fit.marginal_contrasts("visit", by="arm"),
        fit.tidy(exponentiate=True),
    )
    assert_allclose(
        changes.loc["placebo"], terms[terms.index.str.startswith("C(v")], 1e-6
    )
    assert_allclose(
        changes.loc["active vs placebo"], terms[terms.index.str.contains(":")], 1e-6
    )
    logs = fit.marginal_contrasts("visit", "arm", exponentiate=False)
    assert_allclose(np.exp(logs["conf_low"]), changes["conf_low"])
    assert logs.attrs["measure"] == "Difference in mean logs"


@pytest.mark.parametrize("exponentiate", [False, True])
def test_differences_and_ratios_of_prevalences_against_the_jackknife(exponentiate):
    data = trial(100)

    def contrasts(rows):
        model = car.logit(
            "high ~ arm * C(visit) + age",
            rows,
            distorted=[],
            confounder=None,
            repeated="id",
        )
        return model.fit().marginal_contrasts("visit", "arm", exponentiate=exponentiate)

    each = np.array([contrasts(data[data["id"] != n])["estimate"] for n in range(100)])
    each = np.log(each) if exponentiate else each
    assert_allclose(
        contrasts(data)["std_error"], np.sqrt(99) * each.std(axis=0), rtol=0.06
    )


def test_one_variable_an_unlogged_response_and_a_shared_baseline():
    fit = fitted(trial(), "x ~ arm * C(visit)")
    means = fit.marginal_means("visit", at=1.5)["estimate"].to_numpy()
    changes = fit.marginal_contrasts("visit", at=1.5)
    assert list(changes.index) == ["1 vs 0", "2 vs 0"]
    assert_allclose(changes["estimate"], means[1:] - means[0])
    data = trial().assign(active=lambda d: 1 * (d["arm"] == "active"))
    shared = fitted(data, "np.log(x) ~ C(visit) + active:I(1 * (visit > 0))")
    text = car.format_table(shared.marginal_contrasts("active", by="visit"))
    assert text.iloc[0, 0] == "1.00 (reference)"


def test_they_are_pooled_as_the_coefficients_are():
    fits = [fitted(trial().assign(age=trial(seed=s)["age"])) for s in range(3)]
    pooled = car.pool(fit.marginal_contrasts("visit", by="arm") for fit in fits)
    expected = car.pool(fits).tidy(exponentiate=True)
    expected = expected[expected.index.str.contains(":")][pooled.columns]
    assert_allclose(pooled.loc["active vs placebo"], expected, rtol=1e-4)
    assert car.format_table(pooled).index[-1] == ("active vs placebo", "2 vs 0")
    assert len(car.pool(fit.marginal_means("arm:visit") for fit in fits)) == 6


@pytest.mark.parametrize(
    ("variable", "by", "message"),
    [
        ("visit", "arm", "no interaction of 'arm' with 'visit'"),
        ("visit", "visit", "one variable twice"),
        ("arm:visit", None, "takes one variable"),
        (["arm", "visit"], None, "takes one variable"),
        ("visit", "sex", "not among the formula's predictors"),
    ],
)
def test_what_is_refused(variable, by, message):
    with pytest.raises(ValueError, match=message):
        fitted(trial(), "np.log(x) ~ arm + C(visit)").marginal_contrasts(variable, by)


def test_a_plot_or_a_table_of_some_terms():
    fit = fitted(trial())
    table, whole = fit.sensitivity(), "arm:C(visit)"
    assert len(car.format_table(table, terms=whole)) == 8
    assert len(car.format_table(table, terms=["age", "C(visit)[T.2]"])) == 8
    for figure, rows in (
        (car.plot_forest(table, terms=whole), 8),
        (car.plot_forest(fit.compare_corrections(), terms="arm"), 7),
        (fit.plot_comparison(terms=whole), 14),
    ):
        assert sum(x.get_gid() == "interval" for x in figure.axes[0].lines) == rows
    with pytest.raises(ValueError, match="'sex', which is not among 'arm', 'C"):
        car.plot_forest(table, terms="sex")


def test_a_ratio_of_plain_means_has_the_delta_method_s_error():
    data = car.datasets.simulate_biomonitoring(400, 0)
    data["y"] = data["age"] * (1 + 3 * data["male"]) + data["pressure"] / 10
    urine = {"distorted": "exposure", "confounder": "creatinine"}
    fit = car.ols("y ~ C(male) * age + np.log(exposure)", data, **urine).fit()
    means = fit.marginal_means("male")
    m, v = means["estimate"].to_numpy(), means["std_error"].to_numpy() ** 2
    cross = (v.sum() - fit.marginal_contrasts("male")["std_error"].iloc[0] ** 2) / 2
    error = np.sqrt((v / m**2).sum() - 2 * cross / m.prod())
    ratio = fit.marginal_contrasts("male", exponentiate=True).iloc[0]
    assert ratio["estimate"] == pytest.approx(m[1] / m[0])
    assert ratio["statistic"] == pytest.approx(np.log(m[1] / m[0]) / error)
