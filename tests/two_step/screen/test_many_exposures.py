"""Mixtures and screens."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import car_statsmodels as car

from ...helpers import SURVEY, two_step

NAMES = ["x", "z", "urine µg", "1/0"]
MIXTURE = {"formula": "y ~ mixture(x, z, w, q=4) + age", "distorted": ["x", "z"]}


@given(st.integers(2, 7), st.integers(0, 99))
def test_the_joint_effect_is_g_computation(q, seed):
    data = car.datasets.simulate_biomonitoring(300, seed)
    names = ["exposure", "creatinine", "years"]
    formula = f"pressure ~ mixture({', '.join(names)}, q={q}) + male"
    table = car.ols(formula, data, distorted=[], confounder=None).fit().mixture()
    scores = data.assign(
        **{name: pd.qcut(data[name], q, labels=False) for name in names}
    )
    plain = smf.ols(f"pressure ~ {' + '.join(names)} + male", scores).fit(
        cov_type="HC2"
    )
    means = [
        plain.predict(scores.assign(**dict.fromkeys(names, k))).mean() for k in range(q)
    ]
    assert table["estimate"]["Mixture"] == pytest.approx(
        np.polyfit(range(q), means, 1)[0]
    )
    total = plain.t_test(" + ".join(names))
    assert table["std_error"]["Mixture"] == pytest.approx(total.sd.item())
    slopes = plain.params[names]
    assert_allclose(
        table["weight"][:3], slopes / slopes.groupby(slopes > 0).transform("sum")
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"survey": SURVEY, "lod": {"x": 0.5}},
        {"model": car.phreg, "status": "died", "repeated": "clinic"},
        {"formula": "disease ~ mixture(x + z, x / z, 3) + age", "model": car.logit},
    ],
)
def test_a_mixture_in_every_model(people, options):
    fit = two_step(people, **MIXTURE | options).fit()
    joint = fit.bootstrap(100, 0).params.filter(like="mixture").sum(axis=1)
    assert fit.mixture()["std_error"]["Mixture"] == pytest.approx(joint.std(), rel=0.3)
    assert len(fit.plot_mixture().axes) == 1
    expected = fit.mixture(exponentiate=True)
    fit.remove_data()
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).mixture(exponentiate=True), expected
    )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("mixture(x, male)", "male.*tied.*add it as a covariate"),
        ("mixture(x, x)", "twice"),
        ("mixture(x, w) + mixture(age, z)", "more than one mixture"),
        ("mixture('x', 'w')", "no quotes"),
        ("I(2 * mixture(x, w))", "a term of its own"),
        ("mixture(x, w) * male", "interacts"),
        ("mixture(x, w) + np.log(x)", "also in 'np.log"),
        ("mixture(x, w) + w:male", "also in 'w:male"),
        ("x", "no mixture"),
    ],
)
def test_bad_mixtures(people, terms, message):
    with pytest.raises(ValueError, match=message):
        two_step(people, f"y ~ {terms}").fit().mixture()


def test_a_members_divisor_may_be_a_covariate(people):
    fit = two_step(people, "y ~ mixture(x / age, w / age) + age").fit()
    assert len(fit.mixture()) == 3


def test_several_exposures_at_their_percentiles(people):
    fit = two_step(
        people, "y ~ cr(x, 3) + np.log(z) * x:male", distorted=["x", "z"]
    ).fit()
    table = fit.dose_response(["x", "z"], [10, 50, 75], held={"male": 1})
    at = fit.adjusted_data()[["x", "z"]].quantile([0.1, 0.5, 0.75]).assign(male=1)
    assert_allclose(
        table["estimate"], fit.predict(at) - fit.predict(at)[0.5], atol=1e-9
    )
    assert len(fit.plot_dose_response(["x", "z"]).axes) == 1
    with pytest.raises(ValueError, match="percentiles from 0 to 100"):
        fit.dose_response(["x", "z"], [0.25, 0.75])
    scored = two_step(people, **MIXTURE).fit()
    step = scored.dose_response(["x", "z", "w"], [60]).iloc[0]
    assert_allclose(step, scored.mixture().loc["Mixture", step.index])


@pytest.fixture
def panel(people):
    people["urine µg"] = (people["x"] * people["w"]).mask(people.index % 7 == 0)
    people["1/0"] = (people["z"] * people["w"]).mask(people["g"] == "a")
    for name in NAMES:
        people[f"{name}_below"] = 1 * (people[name] < people[name].quantile(0.3))
    return people


def single_fits(panel, model, formula, lod=None, fit=None, **options):
    for name in NAMES:
        data = panel.assign(e=panel[name])
        limit = lod and car.LimitFlag(f"{name}_below", limit=panel[name].quantile(0.3))
        yield two_step(
            data, formula.format(x="e"), model, distorted="e", lod=limit, **options
        ).fit(**fit or {})


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (car.logit, "disease ~ np.log2({x}) + age + g", {}),
        (car.logit, "disease ~ quantiles({x}, 3) + age", {"survey": SURVEY}),
        (
            car.ols,
            "y ~ cr({x}, 3) + bs(age, 3)",
            {"weights": "w", "subset": slice(50, None)},
        ),
        (car.ols, "y ~ np.log({x}) * male", {"lod": True}),
        (car.ols, "np.log({x}) ~ age", {"repeated": "clinic"}),
        (
            car.ols,
            "y ~ {x}",
            {"fit": {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}},
        ),
        (
            car.glm,
            "count ~ np.log({x})",
            {"family": sm.families.Poisson(), "exposure": "years"},
        ),
        (
            car.phreg,
            "years ~ np.log({x})",
            {"status": "died", "strata": "g", "fit": {"spline_df": 2}},
        ),
        (car.clogit, "disease ~ np.log({x})", {"groups": "clinic"}),
    ],
)
def test_a_screen_is_a_loop_of_single_fits(panel, model, formula, options):
    given = {
        key: value for key, value in options.items() if key != "fit"
    } | options.get("fit", {})
    if "lod" in given:
        given["lod"] = {
            n: car.LimitFlag("{x}_below", limit=panel[n].quantile(0.3)) for n in NAMES
        }
    table = car.screen(model, formula, panel, exposures=NAMES, confounder="u", **given)
    pvalues = []
    for name, fit in zip(NAMES, single_fits(panel, model, formula, **options)):
        terms = [t for t in fit.params.index if "(e" in t or t == "e"] or ["age"]
        assert_allclose(table.loc[name].iloc[:, :6], fit.tidy().loc[terms], rtol=1e-7)
        assert (table.loc[name, "nobs"] == fit.nobs).all()
        test = fit.wald_test(np.eye(len(fit.params))[fit.params.index.isin(terms)])
        pvalues.append(test.pvalue)
    assert_allclose(
        table["q_value"].groupby("exposure", sort=False).first(),
        stats.false_discovery_control(pvalues),
        rtol=1e-6,
    )
    assert (table["below_limit"] > 0.25).all() == ("lod" in options)


def test_a_screen_of_responses_tests_each_term(panel):
    formula = "np.log({x}) ~ male + age + C(clinic % 3)"
    table = car.screen(car.ols, formula, panel, exposures=NAMES, confounder="u")
    fits = list(single_fits(panel, car.ols, formula))
    for term in ("male", "age", "C(clinic % 3)"):
        rows = fits[0].params.index.str.startswith(term)
        pvalues = [fit.wald_test(np.eye(len(rows))[rows]).pvalue for fit in fits]
        for column in fits[0].params.index[rows]:
            assert_allclose(
                table["q_value"].xs(column, level="term"),
                stats.false_discovery_control(pvalues),
                rtol=1e-6,
            )


def test_failures_become_notes(panel):
    panel = panel.assign(zeros=panel["x"] * (panel.index > 3), empty=np.nan, text="a")
    names, before = ["zeros", "x", "empty", "text", "age"], panel.copy()
    with pytest.warns(car.CARWarning, match="4 could not be fitted") as raised:
        table = car.screen(
            car.ols, "y ~ np.log({x}) + age", panel, exposures=names, confounder="u"
        )
    assert len(raised) == 1
    assert "'np.log(zeros)' is infinite" in table["note"]["zeros"].iloc[0]
    assert table["q_value"].dropna().tolist() == pytest.approx(
        table["p_value"]["x"].tolist()
    )
    pd.testing.assert_frame_equal(panel, before)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "must have {x}"),
        ("y ~ {x} + agee", {}, "'agee' is neither"),
        ("y ~ {x} +", {}, "cannot be read"),
        ("y ~ {x}", {"exposures": ["x", "lead"]}, "'lead', which is not a column"),
        ("y ~ {x}", {"lod": {"lead": 1}}, "lod names 'lead'"),
        ("y ~ {x}", {"cov_type": "nonrobust"}, "needs a sandwich"),
        ("y ~ {x}", {"wieghts": "w"}, "wieghts"),
    ],
)
def test_a_bad_call_is_an_error(panel, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        car.screen(
            car.ols, formula, panel, **{"exposures": NAMES, "confounder": "u"} | options
        )


def test_executors_and_containers(panel):
    distributed = pytest.importorskip("distributed")
    many = pd.concat(
        [
            panel,
            *((panel["x"] * panel["w"] ** (j / 60)).rename(f"m{j}") for j in range(60)),
        ],
        axis=1,
    )
    names, cut = [f"m{j}" for j in range(60)], 50

    def run(data=many, executor=None):
        formula, options = (
            "y ~ np.log({x}) + I(age > cut)",
            {"survey": SURVEY, "eval_env": {"cut": cut}},
        )
        return car.screen(
            car.ols,
            formula,
            data,
            exposures=names,
            confounder="u",
            executor=executor,
            **options,
        )

    expected = run()
    pd.testing.assert_frame_equal(run(pl.from_pandas(many)), expected)
    with ThreadPoolExecutor(2) as threads:
        pd.testing.assert_frame_equal(run(executor=threads), expected)
    with distributed.Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        pd.testing.assert_frame_equal(run(executor=client.get_executor()), expected)
