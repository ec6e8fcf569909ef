"""Rubin's rules. tests/reference has the comparison with R."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import car_statsmodels as car
from car_statsmodels.core._rubin import Pooled

from ..helpers import SURVEY, assert_quiet, cox_of, flat, two_step


def imputations(frame, m=4, column="age"):
    """Draw a fifth of a column anew, m times."""
    rng, kept = np.random.default_rng(0), frame.index % 5 > 0
    return [
        frame.assign(
            **{column: frame[column].where(kept, rng.permutation(frame[column]))}
        )
        for _ in range(m)
    ]


MODELS = {
    "survey": lambda d: two_step(d, "disease ~ x + age + g", car.logit, survey=SURVEY),
    "cox": cox_of,
    "paper": lambda d: car.from_formula("y ~ x + age", d, confounder="u"),
    "arrays": lambda d: car.CAR(
        d["y"].to_numpy(), sm.add_constant(d["age"].to_numpy()), d["u"].to_numpy()
    ),
    "one term": lambda d: cox_of(d, "years ~ x", given="age"),
}


@pytest.mark.parametrize("model", MODELS)
def test_pool_is_the_textbook_with_or_without_data(people, model):
    fits = [MODELS[model](frame).fit() for frame in imputations(people)]
    pooled, complete = assert_quiet(lambda: car.pool(fits)), fits[0].df_resid_inference
    estimates = np.array([fit.params for fit in fits])
    within = np.mean([fit.bse**2 for fit in fits], axis=0)
    total = within + 1.25 * estimates.var(axis=0, ddof=1)
    observed = (complete + 1) / (complete + 3) * complete * within / total
    df = 1 / ((1 - within / total) ** 2 / 3 + 1 / observed)
    assert_allclose(pooled.df, df)
    assert_allclose(np.diag(pooled.cov_params()), total)
    assert_allclose(
        pooled.conf_int(0.1).T,
        stats.t.interval(0.9, df, estimates.mean(axis=0), np.sqrt(total)),
    )
    last = np.eye(len(df))[-1]
    assert_allclose(pooled.wald_test(last).pvalue, pooled.pvalues.iloc[-1])
    assert pooled.nobs == 600

    for fit in fits:
        fit.remove_data()
    again = pickle.loads(pickle.dumps(car.pool(dict(enumerate(fits)))))
    assert again.tidy().equals(pooled.tidy())
    assert again.summary().as_text() == pooled.summary().as_text()


def test_ratios_are_pooled_as_logs(people):
    fits = [cox_of(frame).fit() for frame in imputations(people)]
    table = car.pool(fits).tidy(exponentiate=True)
    ratios = [fit.tidy(exponentiate=True)["estimate"] for fit in fits]
    assert_allclose(table["estimate"], stats.gmean(ratios))
    assert table.attrs == fits[0].tidy(exponentiate=True).attrs
    assert table.attrs["measure"] == "Hazard ratio"


def test_the_rows_counted_are_the_subsets(people):
    frames = imputations(people)
    pooled = car.pool(two_step(d, subset=d["age"] >= 50).fit() for d in frames)
    sizes = [(d["age"] >= 50).sum() for d in frames]
    assert pooled.nobs == np.mean(sizes)
    assert f"from {min(sizes)} to {max(sizes)} rows" in pooled.summary().as_html()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"formula": "disease ~ x + male"}, r"only results\[1\] has 'male'"),
        ({"formula": "disease ~ age + x"}, "another order"),
        ({"formula": "died ~ x + age"}, "response.*'disease'.*'died'"),
        ({"model": car.logit}, "family.*Gaussian.*Binomial"),
        ({"distorted": []}, "distorted variables"),
        ({"distortion": "additive"}, "distorted variables"),
        ({"confounder": "z"}, "confounder"),
        ({"survey": SURVEY}, "survey"),
        ({"weights": "w"}, "weights"),
    ],
)
def test_different_models_are_refused(people, other, message):
    same = {"formula": "disease ~ x + age"}
    fits = [two_step(people, **options).fit() for options in (same, same | other)]
    with pytest.raises(ValueError, match=message):
        car.pool(fits)


def test_different_families_events_and_references_are_refused(people):
    paper = car.from_formula("y ~ x", people, confounder="u")
    with pytest.raises(ValueError, match="method"):
        car.pool([paper.fit(), two_step(people, "y ~ x").fit()])
    with pytest.raises(ValueError, match="status"):
        car.pool([cox_of(people).fit(), cox_of(people, status="disease").fit()])
    fits = [two_step(people, "y ~ x + g", subset=people["g"] != g).fit() for g in "ab"]
    with pytest.raises(ValueError, match="levels of 'g'"):
        car.pool(fits)


def test_fits_may_differ_in_what_the_data_chose(people):
    frames, methods = imputations(people, 3), ["spline", "detrended", "spline"]
    fits = [MODELS["paper"](d).fit(method) for d, method in zip(frames, methods)]
    pooled = car.pool(fits)
    assert_allclose(pooled.params, np.mean([fit.params for fit in fits], axis=0))
    assert "spline 2, detrended 1" in flat(pooled.summary())
    frames[0]["x"] = frames[0]["x"].mask(frames[0]["x"] < 0.4, 0.2)
    repeats = [car.Repeated("clinic", within=within) for within in (True, False, False)]
    pooled = car.pool(two_step(d, repeated=r).fit() for d, r in zip(frames, repeats))
    assert "In 1 of the 3 fits, 'x' was censored" in flat(pooled.summary())
    with pytest.raises(ValueError, match="stated limit"):
        car.pool([two_step(people).fit(), two_step(people, lod=0.4).fit()])


def test_a_mixed_models_tests_have_each_terms_df(people):
    people["site"] = people.index % 8
    people["y"] += 9 * np.cos(5 * people["site"])
    formula = "y ~ np.log(x) + age + I(site % 2) + I(site // 4)"
    fits = [
        two_step(d, formula, car.mixedlm, groups="site").fit()
        for d in imputations(people)
    ]
    pooled = pickle.loads(pickle.dumps(car.pool(fits)))
    for row, pvalue in zip(np.eye(5), pooled.pvalues):
        assert pooled.wald_test(row).pvalue == pytest.approx(pvalue)
    assert pooled.wald_test(np.eye(5)[3:]).df_denom < 5


def test_the_range_of_pooled_routes(people):
    fits = [two_step(d).fit() for d in imputations(people)]
    table = car.pool(fit.sensitivity() for fit in fits).droplevel("term")
    routes, either = table.drop("either"), table.loc["either"]
    assert either["conf_low"] == routes["conf_low"].min()
    assert either["conf_high"] == routes["conf_high"].max()
    assert either["p_value"] == routes["p_value"].max()
    assert either["estimate"] == pytest.approx(car.pool(fits).params["np.log(x)"])


@pytest.mark.parametrize("model", [car.ols, car.logit])
@pytest.mark.parametrize("repeated", [None, "clinic"])
def test_a_pooled_dose_response(people, model, repeated):
    formula = "disease ~ np.log2(x) + age"
    fits = [
        two_step(d, formula, model, repeated=repeated).fit()
        for d in imputations(people)
    ]
    slope = car.pool(fits).tidy(exponentiate=model is car.logit).loc["np.log2(x)"]
    curve = car.pool(fit.dose_response("x", [1, 2], reference=1) for fit in fits)
    assert_allclose(curve.loc[2], slope[curve.columns], 1e-6)
    assert_allclose(curve.loc[1], model is car.logit)
    assert car.format_table(curve).iloc[0, 0].endswith("(reference)")

    curves = [fit.dose_response("x") for fit in fits]
    curve = car.pool(curves)
    assert_allclose(curve.index, np.mean([c.index for c in curves], axis=0))
    assert_allclose(curve, curves[0], atol=0.1)
    assert len(car.pool(fit.dose_response(["x"], [25, 75]) for fit in fits)) == 2
    for other in (
        fits[1].dose_response("x", reference=2),
        fits[1].dose_response("age"),
    ):
        with pytest.raises(ValueError, match="same call"):
            car.pool([curves[0], other])


def test_what_is_not_several_fits_is_refused(people):
    model = two_step(people)
    for few in ([], [model.fit()], model.fit()):
        with pytest.raises(ValueError, match="at least two"):
            car.pool(few)
    with pytest.raises(TypeError, match=r"Call its fit\(\)"):
        car.pool([model, model])
    for wrong in (people, None):
        with pytest.raises(TypeError, match="list of fits"):
            car.pool(wrong)


def test_identical_fits_and_moving_knots_warn(people):
    fit = two_step(people).fit()
    with pytest.warns(car.CARWarning, match="same estimates"):
        pooled = car.pool([fit] * 4)
    assert_allclose(pooled.bse, fit.bse)
    assert_allclose(
        pooled.wald_test("age = 0, male = 1").statistic,
        fit.wald_test("age = 0, male = 1", use_f=True).statistic,
    )
    frames = imputations(people)
    for spline in ("bs(x, 4)", "cr(x, 3, constraints='center')"):
        with pytest.warns(car.CARWarning, match="knots"):
            car.pool(two_step(d, f"y ~ {spline} + age").fit() for d in frames)
    fixed = "y ~ bs(x, knots=[1], lower_bound=0, upper_bound=99) + age"
    fits = [two_step(d, fixed).fit() for d in frames]
    assert_quiet(lambda: car.pool(fits))


def test_joint_tests_ignore_units_and_refuse_the_impossible(people):
    def pooled(formula, **options):
        frames = imputations(people)
        return car.pool(two_step(d, formula, **options).fit() for d in frames)

    plain, scaled = pooled("y ~ x + age"), pooled("y ~ x + I(age * 1e9)")
    assert_allclose(*(p.wald_test(np.eye(3)[1:]).statistic for p in (plain, scaled)))
    with pytest.raises(ValueError, match="not independent"):
        plain.wald_test("x = 0, age = 0, x = age")
    few = pooled("y ~ x + age + g", survey=car.Survey(psu=people.index % 3))
    with pytest.raises(ValueError, match="only 2 degrees"):
        few.wald_test(np.eye(5)[1:])


def test_names_stay_text_in_the_summary(people):
    frames = imputations(people.rename(columns={"age": "<b>_%"}), column="<b>_%")
    pooled = car.pool(two_step(d, "y ~ x + `<b>_%`").fit() for d in frames)
    assert "<b>" not in pooled.summary().as_html()
    assert r"\_\%" in pooled.summary().as_latex()
    assert_allclose(pooled.wald_test("`<b>_%` = 0").pvalue, pooled.pvalues.iloc[-1])


@given(
    st.integers(2, 30), st.integers(1, 5), st.integers(1, 500), st.integers(0, 10**6)
)
def test_degrees_of_freedom_fall_as_the_fits_disagree(m, k, complete, seed):
    draws, covs = np.random.default_rng(seed).normal(size=(m, k)), [np.eye(k)] * m
    found = []
    for spread in (0, *np.geomspace(0.01, 100, 40)):
        pooled = Pooled.of(spread * draws, np.array(covs), complete)
        found.append([*pooled.df, pooled.joint_test(np.eye(k), np.zeros(k))[1]])
        assert (pooled.missing_information < 1).all()
    assert np.min(found) > 0 and np.max(found) <= complete
    assert (np.diff(found, axis=0) <= 1e-9).all()
