"""People within centres, against lmerTest and against dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import car_statsmodels as car

from ...helpers import assert_quiet, assert_same_fit, flat, two_step
from .test_mixed import R, panel

NESTED, PLAIN = ["site", "id"], {"distorted": [], "confounder": None}
FORMULA = "y ~ np.log(x) + arm + urban + visit"


def centres(sites=10, people=12, visits=3, seed=0, muscle=0.0):
    """Ids start again in each site. `urban` is a site's trait, and `arm` a person's."""
    rng, rows = np.random.default_rng(seed), np.arange(sites * people * visits)
    site, person = rows // (people * visits), rows // visits

    def varying(*spreads):
        levels = site, person, rows
        return sum(rng.normal(0, s, len(rows))[g] for s, g in zip(spreads, levels))

    true, dilution, own = (
        varying(0.3, 0.5, 0.5),
        varying(0, 0, 0.6),
        varying(muscle, muscle, 0),
    )
    columns = {"site": site, "id": person % people, "visit": rows % visits}
    columns |= {"urban": site % 2, "arm": person % 2, "own": own}
    columns |= {"u": np.exp(dilution + own), "x": np.exp(true + 0.8 * dilution)}
    return pd.DataFrame(columns).assign(y=0.5 * true + varying(0.7, 1, 0.5))


def nested(data, formula=FORMULA, **options):
    return two_step(data, formula, car.mixedlm, **{"groups": NESTED} | options)


@pytest.mark.parametrize(
    ("case", "response", "re_formula"),
    [("nested", "in_sites", None), ("nested slope", "trend_in_sites", "~visit")],
)
def test_with_nothing_distorted_it_is_lmer(case, response, re_formula):
    d, r = panel().eval("site = person % 9").eval("id = person // 9"), R[case]
    d["in_sites"] = d.level + 15 * np.sin(d.site**2)
    d["trend_in_sites"] = d.trend + 25 * np.sin(d.site**2)
    formula = f"{response} ~ age + visit + arm + I(site % 2)"
    fit = nested(d, formula, re_formula=re_formula, **PLAIN).fit(cov_type="nonrobust")
    assert_allclose([fit.params, fit.bse], [r["estimate"], r["se"]], rtol=1e-5)
    assert_allclose([fit.t_test(row).df_denom for row in np.eye(5)], r["df"], rtol=1e-4)
    inner = np.reshape(r["cov_re"], (len(fit.cov_re) - 1, -1))
    assert_allclose(fit.cov_re, linalg.block_diag(r["centre"], inner), rtol=1e-4)
    assert_allclose(fit.fittedvalues[:20], r["fitted"], rtol=1e-6)
    assert list(fit.cov_re)[:2] == NESTED


@given(st.integers(0, 999), st.sampled_from([None, "~visit"]))
def test_the_fit_and_cr2_against_dense_matrices(seed, re_formula):
    data = centres(6, 5, 4, seed).sample(frac=0.8, random_state=seed)
    fit = nested(data, re_formula=re_formula, **PLAIN).fit(cov_type="CR2")
    x, y, cov_re = fit.model.exog, fit.model.endog, fit.cov_re.to_numpy()
    z = np.c_[np.ones(len(data)), data["visit"]][:, : len(cov_re) - 1]
    site, person = (np.equal.outer(*[data[c].to_numpy()] * 2) for c in NESTED)
    v = site * (cov_re[0, 0] + person * (z @ cov_re[1:, 1:] @ z.T))
    root = linalg.inv(linalg.sqrtm(v + fit.scale * np.eye(len(data))).real)
    x, y = root @ x, root @ y
    assert_allclose(fit.params, np.linalg.lstsq(x, y, None)[0], atol=1e-7)
    bread, resid, sums = linalg.inv(x.T @ x), y - x @ fit.params.to_numpy(), []
    for rows in (data["site"].to_numpy() == s for s in range(6)):
        left = np.eye(rows.sum()) - x[rows] @ bread @ x[rows].T
        sums.append(
            bread @ x[rows].T @ linalg.solve(linalg.sqrtm(left).real, resid[rows])
        )
    assert_allclose(fit.bse, np.linalg.norm(sums, axis=0), rtol=1e-5)


def test_ids_may_start_again_and_groups_may_be_written_as_in_r():
    data = centres()
    expected = assert_quiet(nested(data).fit)
    unique = data.assign(id=100 * data["site"] + data["id"]).sample(
        frac=1, random_state=0
    )
    assert_same_fit(nested(unique).fit(), expected, 1e-6)
    for groups in (
        "site / id",
        data[NESTED],
        [data["site"], data["id"]],
        ["site", "arm:id"],
    ):
        assert_same_fit(nested(data, groups=groups).fit(), expected, 1e-6)
    text = flat(expected.summary())
    assert "No. Groups: 120" in text and "No. Centres: 10" in text
    assert "robust over 10 clusters" in text and "within people" in text


def test_every_table_and_a_saved_fit():
    data = centres(20)
    fit = nested(data, lod=data["x"].quantile(0.3)).fit()
    assert_allclose(fit.bse, fit.bootstrap(80, 0).bse, rtol=0.3)
    loaded = pickle.loads(pickle.dumps(fit))
    for table in (
        lambda f: f.marginal_means("arm"),
        lambda f: f.sensitivity(),
        lambda f: f.compare_corrections(),
        lambda f: f.compare_models({"crude": ""}),
        lambda f: f.subgroups("arm").drop(columns="note"),
    ):
        assert_allclose(table(loaded), table(fit), rtol=1e-6)
    assert fit.random_effects[3, 0]["site"] == fit.random_effects[3, 1]["site"]
    assert "Groups that move" in fit.plot_diagnostics().axes[3].get_title()
    assert fit.subgroups("urban")["note"].eq("").all()


def test_a_route_holds_at_every_level():
    data = centres(30, 100, muscle=0.3)
    data["y"] = 2 * data["own"] + np.random.default_rng(0).normal(0, 0.3, len(data))
    with pytest.warns(car.SensitivityWarning):
        statistics = nested(data).fit().sensitivity()["statistic"].abs()
    assert statistics["fitted"].item() > 5 and statistics["own_level"].item() < 2.5


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("id = 100 * site + id", {"groups": ["id", "site"]}, "outer one comes first"),
        ("id = 3 * id + visit", {}, "No person has two rows"),
        ("urban = urban", {"formula": "y ~ x + C(site)"}, "Remove the terms that name"),
    ],
)
def test_what_the_rows_cannot_tell_apart(change, options, message):
    with pytest.raises(ValueError, match=message):
        nested(centres().eval(change), **options).fit()


def test_clusters_hold_whole_centres_and_are_not_too_few():
    with pytest.raises(ValueError, match="must hold whole groups"):
        nested(centres()).fit(cov_type="CR2", cov_kwds={"groups": "site:id"})
    with pytest.warns(car.InferenceWarning, match="4 centres.*groups='site:id'"):
        nested(centres(4)).fit()


def test_an_undetected_response_is_given_a_call_that_runs():
    data, options = centres(), {"formula": "np.log(x) ~ arm", "lod": 0.7}
    with pytest.raises(ValueError, match=r"groups='site:id'.*'groups': 'site'\}"):
        nested(data, **options)
    model = nested(data, groups="site:id", **options)
    assert (
        model.fit(cov_type="CR2", cov_kwds={"groups": "site"}).df_resid_inference == 9
    )


@pytest.mark.parametrize(
    "terms", ["(1 | site/id)", "(1 | site) + (1 | id)", "(1 | site) + (1 | site:id)"]
)
def test_the_advice_for_rs_nested_effects(terms):
    with pytest.raises(ValueError, match=r"groups=\['site', 'id'\]"):
        two_step(centres(), f"y ~ x + {terms}")
