"""The checks of repeated samples whose estimates rest on an assumption."""

import numpy as np
import pandas as pd
import pytest

import car_statsmodels as car

from ...helpers import assert_quiet, two_step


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


def trend_of(data, undetected=0.0, **options):
    lod = data["x"].quantile(undetected) if undetected else None
    formula = "np.log(x) ~ visit"
    return two_step(data, formula, car.mixedlm, groups="id", lod=lod, **options).fit()


def with_dropout(data):
    """People leave after a visit at which their value is high."""
    has_left = data["true"].gt(0.7).groupby(data["id"]).cummax()
    return data[~has_left.groupby(data["id"]).shift(fill_value=False)]


def test_own_trends_matter_only_where_there_are_gaps():
    own, common = panel(300, trends=0.3), panel(300)
    assert_quiet(lambda: trend_of(own))
    for gapped in (
        lambda d, **o: trend_of(d, 0.4, **o),
        lambda d, **o: trend_of(with_dropout(d), **o),
    ):
        assert_quiet(lambda gapped=gapped: gapped(common))
        with pytest.warns(car.InferenceWarning, match="Add re_formula='~visit'"):
            assert gapped(own).pvalues["visit"] < 0.05
        fit = assert_quiet(lambda gapped=gapped: gapped(own, re_formula="~visit"))
        assert abs(fit.tvalues["visit"]) < 2.5


def test_a_skewed_log_is_not_normal_under_its_limit():
    data = panel(1500, 2, skewed=True)
    with pytest.warns(car.DetectionLimitWarning, match="far from normal"):
        fit = trend_of(data, 0.5)
    gap = trend_of(data).params["Intercept"] - fit.params["Intercept"]
    assert gap > fit.bse["Intercept"]
    assert_quiet(lambda: trend_of(panel(1500, 2), 0.5))


def test_cases_with_fewer_samples():
    data = panel(1000, 4).assign(case=lambda d: 1 * (d["id"] % 3 == 0))
    fewer = data.query("case == 0 or visit == 0")

    def fit(term, rows):
        repeated = car.Repeated("id", average=True)
        return two_step(rows, f"case ~ {term}", car.logit, repeated=repeated).fit()

    for term in ("x", "quantiles(x, 4)", "cr(np.log(x), 4)"):
        with pytest.warns(car.InferenceWarning, match="number of samples"):
            fit(term, fewer)
    assert_quiet(lambda: fit("np.log2(x)", fewer))
    assert_quiet(lambda: fit("x", data.sample(frac=0.7, random_state=0)))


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
