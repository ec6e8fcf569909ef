"""The outcome solvers on skewed data, against likelihoods written out plainly."""

import importlib.util
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs
from statsmodels.tools.sm_exceptions import PerfectSeparationError

import car_statsmodels as car
from car_statsmodels.two_step.outcomes._cox import Cox
from car_statsmodels.two_step.outcomes._glm import GLM
from car_statsmodels.two_step.outcomes._glm_terms import row_terms
from car_statsmodels.two_step.outcomes._risk_sets import Ranges, RiskSets
from car_statsmodels.two_step.outcomes._sandwich import with_covariance

from ...helpers import assert_quiet, two_step


def script(name):
    path = Path(__file__).parents[3] / "docs" / "scripts" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


random_models, plain = script("random_models"), script("plain_likelihoods")


def plain_glm(data, formula, family, **options):
    return two_step(data, formula, car.glm, distorted=[], family=family, **options)


@pytest.mark.parametrize("seed", range(150))
def test_a_random_model_has_its_likelihoods_estimate_and_sandwich(seed):
    model = random_models.draw(np.random.default_rng(seed))
    try:
        fit = model.fit()
    except ValueError:
        assert plain.has_no_estimate(model)
        return
    step, bse = plain.plain_fit(model, fit.params.to_numpy())
    assert_allclose(step / bse, 0, atol=1e-4)
    assert_allclose(fit.bse, bse, rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_poisson_mean_that_underflows_has_no_weight_in_a_survey(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 1.5, 1000)
    data = pd.DataFrame({"x": x, "y": rng.poisson(2 * np.exp(-0.3 * x)), "u": x})
    fit = plain_glm(data, "y ~ x", families.Poisson(), survey=car.Survey(None)).fit()
    exog = np.c_[np.ones(1000), x]
    mean = np.exp(exog @ fit.params)
    influence = np.linalg.solve(
        (exog.T * mean) @ exog, exog.T * (data["y"] - mean).values
    )
    assert_allclose(fit.bse**2, (influence**2).sum(axis=1) * 1000 / 999, rtol=1e-6)


@pytest.mark.parametrize("per_year", [12, 365])
def test_an_offset_that_was_not_logged_is_solved_and_warned_of(people, per_year):
    people["span"] = per_year * people["years"]
    with pytest.warns(car.CARWarning, match="pass it as exposure="):
        fit = plain_glm(people, "died ~ x", families.Poisson(), offset="span").fit()
    exog = fit.model.exog
    score = (people["died"] - np.exp(exog @ fit.params + people["span"])) @ exog
    assert_allclose(score, 0, atol=1e-6)
    assert_quiet(plain_glm(people, "died ~ x", families.Poisson(), exposure="span").fit)


BINARY = [links.Logit, links.Probit, links.CLogLog, links.LogLog, links.Cauchy]
PAIRS = [
    *(families.Binomial(link()) for link in (*BINARY, links.Log, links.LogC)),
    families.Binomial(links.Identity(), check_link=False),
    families.Binomial(links.CDFLink(stats.t(4))),
    *(
        family(link, check_link=False, **options)
        for family, options in [
            (families.Gaussian, {}),
            (families.Poisson, {}),
            (families.Gamma, {}),
            (families.InverseGaussian, {}),
            (families.NegativeBinomial, {"alpha": 0.7}),
            (families.Tweedie, {"var_power": 1.4}),
        ]
        for link in [
            links.Log(),
            links.Identity(),
            links.Sqrt(),
            links.InversePower(),
            links.NegativeBinomial(0.7),
            links.Logit(),
        ]
    ),
]


@pytest.mark.parametrize("family", PAIRS)
def test_row_terms_are_the_derivatives_of_statsmodels_deviance(family):
    mean, endog, h = np.array([0.2, 0.5, 0.7]), np.array([1.0, 0.3, 0.1]), 1e-4
    linear = family.link(mean)
    up, at, down = (
        family.resid_dev(endog, family.link.inverse(linear + step)) ** 2 / 2
        for step in (h, 0, -h)
    )
    with np.errstate(all="ignore"):
        terms, moved = (row_terms(family)(linear + step, endog) for step in (0, h))
    assert_allclose(moved.loss - terms.loss, up - at, rtol=1e-6)
    assert_allclose(terms.resid, (down - up) / (2 * h), rtol=1e-5)
    assert_allclose(terms.observed, (up - 2 * at + down) / h**2, rtol=1e-4, atol=1e-6)
    assert_allclose(terms.expected, family.weights(mean))


@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.parametrize("link", BINARY)
def test_separation_is_named_under_every_link(people, link, complete):
    people["y"] = (
        people["age"] > 50 if complete else people["died"] * (people["g"] != "c")
    )
    with pytest.raises(PerfectSeparationError, match="age" if complete else "T.c"):
        plain_glm(people, "y ~ age + g", families.Binomial(link())).fit()


@pytest.mark.parametrize("units", [1e-20, 1e20])
@pytest.mark.parametrize(
    "family",
    [
        families.Poisson(),
        families.Tweedie(var_power=1.5),
        families.Gaussian(links.Log()),
    ],
)
def test_the_responses_units_move_only_the_intercept(people, family, units):
    usual, scaled = (
        plain_glm(people.assign(y=people["count"] * k), "y ~ x + g", family).fit()
        for k in (1, units)
    )
    assert_allclose(scaled.tvalues[1:], usual.tvalues[1:], rtol=1e-7)


@pytest.mark.parametrize("kind", ["poisson", "cox"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC1"])
def test_rows_of_weight_zero_are_as_if_absent(people, kind, cov_type):
    keep = np.arange(600) % 3 > 0
    exog = np.array(
        [np.where(keep, people["x"], 1e6 * (-1) ** people.index), people["age"]]
    )
    time, died, count, male = (
        people[["years", "died", "count", "male"]].to_numpy(float).T
    )

    def fit(rows):
        weights = (people["w"].to_numpy() * keep)[rows]
        weights /= weights.mean()
        if kind == "cox":
            sets = RiskSets(np.ceil(time[rows]), died[rows], None, male[rows], True)
            outcome = Cox(sets, "xa", exog[:, rows], time[rows], weights)
        else:
            family = families.Tweedie(var_power=1.0)
            outcome = GLM(family, None, "xa", exog[:, rows], count[rows], weights)
        return with_covariance(outcome, outcome.influence(cov_type), cov_type, None)

    padded, expected = fit(slice(None)), fit(keep)
    assert_allclose(padded.params, expected.params, rtol=1e-8)
    assert_allclose(padded.cov, expected.cov, rtol=1e-7)
    assert_allclose(padded.scale, expected.scale)
    assert padded.df_resid == expected.df_resid == 398


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("size", [1, 2, 37, 64])
def test_range_sums_keep_small_terms_beside_huge_ones(size, late):
    rng = np.random.default_rng(size)
    first, last = np.sort(rng.integers(size + 1, size=(2, 200)), axis=0)
    first = first if late else last // 8 * 8
    covers = (first[:, None] <= np.arange(size)) & (np.arange(size) < last[:, None])
    ranges = Ranges(first, last, size)
    by_row, by_point = rng.lognormal(0, 50, 200), rng.lognormal(0, 50, size)
    assert_allclose(ranges.sum_by_point(by_row), by_row @ covers, rtol=1e-13)
    (by_row,) = ranges.sum_by_row([by_point])(slice(None))
    assert_allclose(by_row, covers @ by_point, 1e-13)
    largest = np.where(covers, by_row[:, None], -np.inf).max(axis=0)
    assert_allclose(ranges.max_by_point(by_row), largest)


def test_a_probits_distribution_is_honoured_and_saved(people):
    family = families.Binomial(links.Probit(dbn=stats.logistic))
    fit = plain_glm(people, "disease ~ x + age", family).fit(cov_type="HC0")
    expected = smf.logit("disease ~ x + age", people).fit(cov_type="HC0", disp=False)
    assert_allclose(fit.params, expected.params, rtol=1e-7)
    assert_allclose(fit.bse, expected.bse, rtol=1e-7)
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.predict(people), special.expit(expected.fittedvalues), 1e-7)
    assert "logistic CDF" in str(fit.summary())


def test_a_variance_that_disagrees_with_the_deviance_is_refused(people):
    class Squared(families.Poisson):
        def __init__(self):
            super().__init__()
            self.variance = varfuncs.mu_squared

    changed = families.Poisson()
    changed.variance = varfuncs.mu_squared
    for family in (changed, Squared()):
        with pytest.raises(ValueError, match="does not agree with its deviance"):
            plain_glm(people, "count ~ x", family)


def test_a_subclass_that_changes_nothing_fits_as_its_parent(people):
    class Mine(families.Poisson):
        pass

    fit = plain_glm(people, "count ~ x", Mine()).fit()
    assert_allclose(fit.params, smf.poisson("count ~ x", people).fit(disp=False).params)


@pytest.mark.parametrize(
    "family", [families.Gaussian(), families.Gamma(links.Log()), families.Poisson()]
)
def test_the_scale_is_statsmodels(people, family):
    expected = smf.glm("y ~ x + g", people, family=family).fit(tol=1e-12).scale
    fit = plain_glm(people, "y ~ x + g", family).fit()
    assert_allclose(fit._analysis.fit.scale, expected, rtol=1e-6)


@pytest.mark.parametrize("term", ["skewed", "rare", "alternating", "misleading"])
def test_many_rows_have_one_estimate_whatever_a_part_of_them_says(term):
    rng, row = np.random.default_rng(0), np.arange(40_000)
    columns = {
        "skewed": rng.lognormal(0, 2, len(row)),
        "rare": 1.0 * (row % 2500 == 0),
        "alternating": row % 2,
        "misleading": rng.normal(size=len(row)),
    }
    data = pd.DataFrame(columns).assign(u=row + 1.0)
    slope = np.where(row % 16 == 0, 8, -1)
    chance = special.expit(slope * data["misleading"] - 0.01 * data["skewed"])
    data["y"] = 1 * (rng.random(len(row)) < chance)
    fit = plain_glm(data, f"y ~ {term}", families.Binomial()).fit()
    assert_allclose(fit.params, smf.logit(f"y ~ {term}", data).fit(disp=0).params, 1e-8)
    with pytest.raises(PerfectSeparationError, match="rare"):
        separated = data.assign(y=data["y"] * (1 - data["rare"]))
        plain_glm(separated, "y ~ skewed + rare", families.Binomial()).fit()
