"""Two-way clustering."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import car_statsmodels as car

PLAIN = {"distorted": [], "confounder": None}
URINE = {"distorted": "x", "confounder": "u"}
BOTH = ["site", "week"]


@pytest.fixture(scope="module")
def data():
    """Draw sites by weeks, each of which moves both the predictor and the outcome."""
    rng = np.random.default_rng(0)
    site, week = rng.integers([[40], [25]], size=(2, 1500))
    x, error = rng.normal(size=(2, 40))[:, site] + rng.normal(size=(2, 25))[:, week]
    x, u = 8 + x + rng.normal(0, 0.5, 1500), rng.uniform(0.8, 1.2, 1500)
    y = 10 + x + error + rng.normal(size=1500)
    columns = {"site": site, "week": week, "u": u, "x": x * u, "y": y * u}
    return pd.DataFrame(columns).assign(ill=1 * (y > 18), region=site // 4)


def clustered(model, groups, **options):
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups}, **options)


@pytest.mark.parametrize("name, formula", [("ols", "y ~ x"), ("logit", "ill ~ x")])
def test_it_equals_statsmodels(data, name, formula):
    pair, theirs = data[BOTH], getattr(smf, name)(formula, data)
    quiet = {"disp": 0} if name == "logit" else {}
    expected = clustered(theirs, pair.to_numpy(), use_t=True, **quiet)
    model, vectors = getattr(car, name)(formula, data, **PLAIN), [pair.site, pair.week]
    for groups in (BOTH, BOTH[::-1], "site + week", pair, pair.to_numpy(), vectors):
        fit = clustered(model, groups, use_t=True)
        assert_allclose(fit.cov_params(), expected.cov_params(), rtol=1e-6)
        assert fit.df_resid_inference == expected.df_resid_inference == 24


MODELS = {
    "two-step": lambda d: (car.ols("y ~ np.log(x)", d, **URINE), {"spline_df": 2}),
    "spline": lambda d: (
        car.from_formula("y ~ x", d, confounder="u"),
        {"method": "spline"},
    ),
    "binned": lambda d: (
        car.from_formula("y ~ x", d, confounder="u"),
        {"method": "binned"},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_combines_three_one_way_fits(data, name):
    model, options = MODELS[name](data)
    both, site, week, cells, nested, region = (
        clustered(model, groups, **options)
        for groups in (BOTH, *BOTH, "site:week", ["site", "region"], "region")
    )
    expected = site.bse**2 + week.bse**2 - cells.bse**2
    # The paper's estimators take more from the clusters than the last sandwich.
    assert_allclose(both.bse**2, expected, rtol=1e-9 if name == "two-step" else 0.02)
    assert (both.bse > 2 * cells.bse).all()
    assert_allclose(nested.bse, region.bse)
    loaded = pickle.loads(pickle.dumps(both))
    assert_allclose(loaded.compare_ols(), both.compare_ols())
    assert_allclose(loaded.distortions(bands=True), both.distortions(bands=True))
    with pytest.raises(ValueError, match="cannot be resampled"):
        both.bootstrap(5, 0)


def test_people_may_be_either_grouping(data):
    plain = clustered(car.ols("y ~ x", data, **PLAIN), BOTH)
    for people in BOTH:
        model = car.ols("y ~ x", data, repeated=people, **PLAIN)
        assert_allclose(clustered(model, BOTH).bse, plain.bse)


def test_a_subgroup_keeps_both_groupings(data):
    table = clustered(car.ols("y ~ x", data, **URINE), BOTH).subgroups("site < 20")
    alone = clustered(car.ols("y ~ x", data.query("site < 20"), **URINE), BOTH)
    assert table["std_error"].iloc[1] == pytest.approx(alone.bse["x"], rel=0.05)


def test_a_variance_is_never_negative():
    site, week = np.divmod(np.arange(144), 12)
    noise = np.random.default_rng(0).normal(0, 0.1, 144)
    board = pd.DataFrame({"site": site, "week": week, "y": (site + week) % 2 + noise})
    model = car.ols("y ~ 1", board, **PLAIN)
    each = [clustered(model, groups).bse.item() ** 2 for groups in BOTH]
    assert clustered(model, BOTH).bse.item() ** 2 == pytest.approx(np.mean(each))


def test_what_is_refused(data):
    model = car.ols("y ~ x", data, **PLAIN)
    with pytest.raises(ValueError, match="one-way or two-way"):
        clustered(model, [*BOTH, "ill"])
    assert clustered(model, ["site:ill", "week"]).df_resid_inference == 24
    with pytest.raises(ValueError, match="Two-way clusters need cov_type='cluster'"):
        model.fit(cov_type="CR2", cov_kwds={"groups": BOTH})
