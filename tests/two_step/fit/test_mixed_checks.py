"""The checks of repeated samples whose estimates rest on an assumption."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import assert_quiet, assert_same_fit, flat, two_step


def panel(people=150, visits=6, trends=0.0, skewed=False, seed=0):
    rng, (person, visit) = (
        np.random.default_rng(seed),
        np.divmod(np.arange(people * visits), visits),
    )
    level, slope = rng.normal(0, [[0.7], [trends]], (2, people))[:, person]
    true = level + slope * visit + rng.normal(0, 0.5, len(person))
    true = 2 * np.exp(0.6 * true) if skewed else true
    u = rng.lognormal(0, 0.5, len(person))
    columns = {"id": person, "visit": visit, "true": true, "u": u}
    return pd.DataFrame(columns).assign(x=np.exp(true) * u)


def trend_of(data, undetected=0.0, formula="np.log(x) ~ visit", **options):
    lod = data["x"].quantile(undetected) if undetected else None
    return two_step(data, formula, car.mixedlm, groups="id", lod=lod, **options).fit()


def with_dropout(data):
    """People leave after a visit at which their value is high."""
    has_left = data["true"].gt(0.7).groupby(data["id"]).cummax()
    return data[~has_left.groupby(data["id"]).shift(fill_value=False)]


GAPS = {
    "undetected": lambda data, **options: trend_of(data, 0.4, **options),
    "dropout": lambda data, **options: trend_of(with_dropout(data), **options),
}


@pytest.mark.parametrize("gapped", GAPS.values(), ids=GAPS)
def test_own_trends_get_a_random_slope_where_there_are_gaps(gapped):
    own, common = panel(300, trends=0.3), panel(300)
    assert trend_of(own).cov_re.shape == gapped(common).cov_re.shape == (1, 1)
    fit = assert_quiet(lambda: gapped(own))
    assert_same_fit(fit, gapped(own, re_formula="~visit"))
    assert abs(fit.tvalues["visit"]) < 2.5
    assert "A random slope on 'visit' was added" in flat(fit.summary())
    as_written = gapped(own, re_formula="~1")
    assert as_written.cov_re.shape == (1, 1)
    assert as_written.pvalues["visit"] < 0.05


@pytest.mark.parametrize("time", ["C(visit)", "label", "cr(visit, 3)", "I(7 * visit)"])
def test_own_trends_are_found_however_time_is_written(time):
    data = with_dropout(panel(300, trends=0.3))
    data["label"] = "V" + data["visit"].astype(str)
    formula = f"np.log(x) ~ {time}" + " - 1" * time.startswith("cr")
    told = trend_of(data, formula=formula, re_formula="~visit")
    assert_allclose(trend_of(data, formula=formula).params, told.params, atol=1e-6)


@pytest.mark.parametrize("gapped", GAPS.values(), ids=GAPS)
def test_visits_whose_names_sort_out_of_order(gapped):
    data = panel(300, trends=0.3)
    months = np.array(["Jan", "Feb", "Mar", "Apr", "May", "Jun"])
    data["month"] = months[data["visit"]]
    told = gapped(data, formula="np.log(x) ~ C(visit)", re_formula="~visit")
    fit = gapped(data, formula="np.log(x) ~ C(month, Treatment('Jan'))")
    last = fit.params.filter(like="Jun").item()
    assert abs(last - told.params.iloc[-1]) < told.bse.iloc[-1] / 2
    dummies = data.join(pd.get_dummies(data["month"], dtype=int))
    fit = gapped(dummies, formula="np.log(x) ~ Mar + Jun + Feb + May + Apr")
    assert abs(fit.params["Jun"] - told.params.iloc[-1]) < told.bse.iloc[-1] / 2


def test_the_slope_is_on_time_and_not_on_an_age_that_moves_with_it():
    data = with_dropout(panel(300, trends=0.3)).eval("age = 20 + id % 50 + visit")
    for right in ("visit + age", "age + visit"):
        assert trend_of(data, formula=f"np.log(x) ~ {right}").cov_re.index[1] == "visit"


@pytest.mark.parametrize("undetected", [0.0, 0.3])
def test_people_who_drop_out_of_centres_need_their_own_intercepts(undetected):
    whole = panel(300).eval("site = id // 20")
    data, lod = with_dropout(whole), whole["x"].quantile(undetected) * (undetected > 0)

    def model(data, **options):
        return two_step(
            data, "np.log(x) ~ visit", car.mixedlm, lod=lod or None, **options
        )

    # A centre that is higher and has fewer visits is no sign of dropout.
    short = whole.query("site > 6 or visit < 3").eval("x = x * 3 ** (site <= 6)")
    model(short, groups="site", repeated="id").fit()
    advice = "groups='id', and fit" if undetected else r"groups=\['site', 'id'\]"
    with pytest.raises(ValueError, match=advice):
        model(data, groups="site", repeated="id").fit()
    advised = model(data, groups="id" if undetected else ["site", "id"]).fit()
    assert abs(advised.tvalues["visit"]) < 2.5


def test_own_trends_do_not_pass_for_a_skewed_log():
    for seed in range(4):
        data = panel(300, trends=0.3, seed=seed)
        assert_quiet(lambda data=data: trend_of(data, 0.4, "np.log(x) ~ C(visit)"))


def test_an_added_slope_is_kept():
    data = with_dropout(panel(300, trends=0.3)).eval("odd = id % 2")
    fit, told = trend_of(data), trend_of(data, re_formula="~visit")
    assert_allclose(fit.subgroups("odd")["estimate"], told.subgroups("odd")["estimate"])
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.fittedvalues, told.fittedvalues)
    assert_allclose(loaded.get_robustcov_results("nonrobust").params, told.params)
    assert_allclose(fit.model.fit(spline_df=3).cov_re, told.cov_re, rtol=0.1)


@pytest.mark.parametrize("groups", ["id", ["site", "id"]])
def test_errors_after_dropout_are_the_jackknifes(groups):
    data = with_dropout(panel(240, 5, trends=0.2)).eval("site = id // 3")
    options = {"groups": groups, "re_formula": "~visit"}
    options |= {"distorted": [], "confounder": None}
    outer = data[np.atleast_1d(groups)[0]]
    model = car.mixedlm("true ~ visit", data, **options)
    without = [
        car.mixedlm("true ~ visit", data[outer != unit], **options)
        .fit(cov_type="nonrobust")
        .params["visit"]
        for unit in outer.unique()
    ]
    jackknife = np.std(without) * np.sqrt(len(without) - 1)
    assert model.fit().bse["visit"] == pytest.approx(jackknife, rel=0.06)
    # With the variances held fixed, as in clubSandwich, they are too small.
    assert model.fit(cov_type="CR2").bse["visit"] < 0.9 * jackknife


def test_a_skewed_log_is_not_taken_as_normal_under_its_limit():
    data = panel(1500, 2, skewed=True).eval("odd = id % 2")
    whole, fit = trend_of(data), assert_quiet(lambda: trend_of(data, 0.5))
    assert (abs(fit.params - whole.params) < fit.bse).all()
    assert "The response is far from normal" in flat(fit.summary())
    assert_allclose(pickle.loads(pickle.dumps(fit)).resid, fit.resid)
    halves = [x.subgroups("odd")["estimate"] for x in (fit, whole)]
    assert_allclose(*halves, atol=2 * fit.bse["visit"])
    assert_allclose(fit.bootstrap(40, 0).bse, fit.bse, rtol=0.35)
    assert "far from normal" not in flat(trend_of(panel(1500, 2), 0.5).summary())


def test_a_skewed_log_beside_dropout_is_unsettled():
    data = panel(1500, 3, skewed=True)
    has_left = data["true"].gt(4).groupby(data["id"]).cummax()
    data = data[~has_left.groupby(data["id"]).shift(fill_value=False)]
    with pytest.warns(car.DetectionLimitWarning, match="far from normal.*report both"):
        trend_of(data, 0.5)


def test_cases_with_fewer_samples():
    data = panel(1000, 4).assign(case=lambda d: 1 * (d["id"] % 3 == 0))
    fewer = data.query("case == 0 or visit == 0")

    def fit(formula, rows, model=car.logit):
        repeated = car.Repeated("id", average=True)
        return two_step(rows, formula, model, repeated=repeated).fit()

    for term in ("x", "quantiles(x, 4)", "cr(np.log(x), 4) - 1"):
        with pytest.raises(ValueError, match="same number of samples"):
            fit(f"case ~ {term}", fewer)
        assert_quiet(lambda term=term: fit(f"case ~ {term}", data.query("visit == 0")))
    with pytest.raises(ValueError, match="same number of samples"):
        fit("x ~ case", fewer, car.ols)
    assert_quiet(lambda: fit("case ~ np.log2(x)", fewer))
    assert_quiet(lambda: fit("case ~ x", data.sample(frac=0.7, random_state=0)))
    # With zeros the mean is arithmetic, so the value itself is safe and no other term.
    zeros = fewer.assign(x=fewer["x"] * (fewer["true"] > -0.8))
    with pytest.raises(ValueError, match="use only x in"):
        fit("case ~ np.sqrt(x)", zeros)
    fit("case ~ x", zeros)
    # A stable exposure's mean is as good from one sample as from four.
    stable = fewer["true"].groupby(fewer["id"]).transform("first")
    fit("case ~ x", fewer.assign(x=np.exp(stable) * fewer["u"]))


def test_the_influence_of_a_group_is_near_that_of_leaving_it_out():
    data = panel(60, trends=0.2)
    fit = trend_of(data)
    axes = fit.plot_diagnostics().axes[3]
    person, term = axes.get_yticklabels()[-1].get_text().split(": ")
    without = trend_of(data[data["id"] != int(person)])
    shift = (fit.params - without.params)[term] / fit.bse[term]
    assert axes.patches[-1].get_width() == pytest.approx(shift, rel=0.25)


def test_few_groups_and_two_way_clusters():
    data = panel(8, 30).assign(
        y=lambda d: d["true"] + np.sin(d.index), week=lambda d: d.index % 11
    )
    fit = assert_quiet(two_step(data, "y ~ np.log(x)", repeated="id").fit)
    with pytest.warns(car.InferenceWarning, match="only 8 groups"):
        fit.bootstrap(3, 0)
    model = two_step(data, "y ~ np.log(x)", car.mixedlm, groups="id")
    with pytest.raises(ValueError, match="no two-way clusters"):
        model.fit(cov_type="cluster", cov_kwds={"groups": ["id", "week"]})
