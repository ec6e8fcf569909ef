"""Each quick path gives what the plain computation does."""

import gc
import warnings
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.two_step.calibration import _term_moves
from car_statsmodels.two_step.curves._regression import Regression
from car_statsmodels.two_step.design import _formula
from car_statsmodels.two_step.design._formula import KeptSum
from car_statsmodels.two_step.fit import _apart, _sensitivity, _steps
from car_statsmodels.two_step.fit._step_two import choose_covariance, fit_outcome
from car_statsmodels.two_step.limits import _joint_scores
from car_statsmodels.two_step.limits._undetected import Adjusted

DISTORTED = {"distorted": "exposure", "confounder": "creatinine"}
PROBIT = sm.families.Binomial(sm.families.links.Probit())
MODELS = {
    "ols": (car.ols, "pressure", {"weights": "weight"}),
    "additive": (car.ols, "pressure", {"distortion": "additive"}),
    "probit": (car.glm, "disease", {"family": PROBIT}),
    "limit": (car.logit, "disease", {"lod": "limit"}),
    "cox": (car.phreg, "np.ceil(years)", {"status": "died", "strata": "male"}),
    "matched": (car.clogit, "disease", {"groups": "set"}),
}
ANALYTES = ["a", "b", "c", "d e"]


def study(nobs=300, **options):
    data = car.datasets.simulate_biomonitoring(nobs, 4, **options)
    return data.assign(set=data.index // 6)


@pytest.mark.parametrize("name", MODELS)
def test_straight_terms_give_the_errors_of_differences(name, monkeypatch):
    make, response, options = MODELS[name]
    data = study(undetected=0.3 * (name == "limit"))
    term = "exposure" if name == "additive" else "np.log2(exposure / 3)"
    model = make(f"{response} ~ {term} + age", data, **DISTORTED, **options)
    monkeypatch.setattr(_term_moves, "_MOST_ROWS_KEPT", 0)
    quick = model.fit().bse
    monkeypatch.setattr(_formula.FittedFormula, "rates", lambda *_: None)
    monkeypatch.setattr(_term_moves, "_STRAIGHT", 0.0)
    outcome = model._prepared.spec.kind.fit(model._prepared.outcome_rows)
    monkeypatch.setattr(type(outcome), "score_slopes", lambda *_: None)
    assert_allclose(quick, model.fit().bse, rtol=2e-7)


@pytest.mark.parametrize(
    ("term", "is_straight"),
    [
        ("center(np.log10(exposure))", True),
        ("exposure + np.log(exposure)", False),
        ("np.log(exposure) * male", False),
        ("np.log(exposure + 1e-4)", False),
        ("np.log(np.minimum(exposure, top))", False),
        ("I(exposure > top / 9)", False),
    ],
)
def test_only_a_line_through_every_row_is_straight(term, is_straight):
    data = study()
    adjusted = car.ols("pressure ~ exposure", data, **DISTORTED, given="").exog[:, 1]
    top = np.sort(adjusted)[-2]  # noqa: F841
    rows = car.ols(f"pressure ~ {term}", data, **DISTORTED, given="")._prepared
    rates = rows.formula.rates("exposure", rows.adjusted["exposure"])
    assert (rates is not None) == is_straight


@pytest.mark.parametrize(
    ("formula", "is_kept"),
    [
        ("pressure ~ np.log(a + b / 2 + c + Q('d e') + 0.1) * male", True),
        ("pressure ~ I(a / (a + b + c + Q('d e') + age / 50))", True),
        ("pressure ~ quantiles(a + b + c + Q('d e'), 3)", True),
        ("np.sqrt(a + b + c + Q('d e')) ~ age", True),
        ("pressure ~ I(1 * ((a > 99) + (b > 99) + (c > 99) + (Q('d e') > 99)))", False),
        ("pressure ~ I(center(a) + b + c + Q('d e'))", False),
    ],
)
def test_a_kept_sum_is_the_sum_added_again(formula, is_kept, monkeypatch):
    data, rng = study(200), np.random.default_rng(0)
    for name in ANALYTES:
        values = rng.lognormal(-0.5, 0.6, len(data)) * data["creatinine"]
        data[name] = values.mask(values < 30, 30 / 2**0.5) if name < "c" else values
    options = {"confounder": "creatinine", "lod": {"a": 30, "b": 30}}
    model = car.ols(formula, data, distorted=ANALYTES, **options)
    made, of = [], KeptSum.of
    monkeypatch.setattr(KeptSum, "of", lambda *a: made.append(of(*a)) or made[-1])
    quick = model.fit().bse
    assert made and all((kept is not None) == is_kept for kept in made)
    monkeypatch.setattr(_formula, "LONG_SUM", 99)
    assert_allclose(quick, model.fit().bse, rtol=1e-8)


def test_a_solution_is_recalled_only_for_its_own_arrays():
    (step,) = car.ols("pressure ~ exposure + age", study(), **DISTORTED)._prepared.steps
    data, bases, kind = step.data, step.curve.bases, step.curve.kind
    theta, inverse = data.recalled(bases, kind)
    again = Regression(replace(data, weights=data.weights.copy()), bases, kind)
    assert_allclose(theta, again.theta, atol=1e-10)
    assert_allclose(inverse, again.inverse, atol=1e-10)
    for name in ("weights", "covariates", "confounders"):
        other = replace(data, **{name: getattr(data, name).copy()})
        assert other.recalled(bases, kind) is None


@pytest.mark.parametrize("cells", [40, 200_000])
def test_a_persons_scores_are_conditioned_as_by_a_dense_inverse(cells, monkeypatch):
    monkeypatch.setattr(_joint_scores, "_CHUNK_CELLS", cells)
    rng = np.random.default_rng(1)
    people = rng.permutation(np.repeat(np.arange(6), [1, 2, 2, 5, 9, 3]))
    scores, weights = rng.normal(size=(3, 22)), rng.uniform(0.5, 2, 22)
    hidden = (rng.random(scores.shape) < 0.45) & (people != 2)
    total, between = 0.5 + 0.5 * np.eye(3), 0.2 + 0.1 * np.eye(3)
    unknown = _joint_scores._Unknowns(scores, hidden, weights, people)
    unknown.update(total, between)

    # All the rows' scores at once, variable by variable, with the unknown ones `at`.
    same_person, at = people == people[:, None], unknown.variable * 22 + unknown.row
    joint = np.kron(total - between, np.eye(22)) + np.kron(between, same_person)
    precision = np.linalg.inv(joint)
    cov = np.linalg.inv(precision[np.ix_(at, at)] + np.diag(unknown.precision))
    mean = cov @ (unknown.shift - precision[at] @ unknown.known.ravel())
    monkeypatch.setattr(unknown, "_match_moments", lambda *moments: moments)
    assert_allclose(unknown.update(total, between), [mean, cov.diagonal()])
    products = (cov - np.diag(cov.diagonal())) * weights[unknown.row, None]
    same_row, onto = unknown.row == unknown.row[:, None], np.eye(3)[unknown.variable]
    for found, pairs in (unknown._same_row, same_row), (unknown._same_block, ~same_row):
        assert_allclose(found, (onto.T @ (products * pairs) @ onto).ravel(), atol=1e-12)


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("np.log(exposure)", 200),
        ("bs(exposure, 5)", 60),
        ("quantiles(exposure, 8)", 40),
    ],
)
def test_a_wide_design_is_refused_before_the_calibration(term, levels, monkeypatch):
    data = study(2000, undetected=0.3).assign(g=np.arange(2000) % levels)
    monkeypatch.delattr(_steps, "estimate_curves")
    with pytest.raises(ValueError, match=f"limit is 300.*has {levels} levels"):
        car.ols(f"pressure ~ {term} * C(g)", data, lod="limit", **DISTORTED)


def test_a_fit_leaves_no_rows_to_the_garbage_collector():
    def held():
        return sum(isinstance(x, Adjusted) for x in gc.get_objects())

    data = study(undetected=0.3)
    gc.collect()
    before = held()
    gc.disable()
    try:
        options = {"status": "died", "lod": "limit", **DISTORTED}
        car.phreg("years ~ exposure * male", data, **options).fit()
        assert held() == before
    finally:
        gc.enable()


def test_undetected_rows_near_the_range_end_take_the_whole_step(monkeypatch):
    data = study(20, samples=30, undetected=0.3)
    options = {"lod": "limit", "repeated": car.Repeated("id", average=True)}
    model = car.ols("pressure ~ np.log(exposure)", data, **DISTORTED, **options)
    quick = model.fit().bse
    monkeypatch.setattr(_formula.FittedFormula, "rates", lambda *_: None)
    assert_allclose(model.fit().bse, quick, rtol=1e-8)


@pytest.mark.parametrize(
    "term",
    ["quantiles(exposure, 3)", "cr(np.log(exposure), 3) * male", "I(exposure > 1)"],
)
def test_refits_that_share_a_term_s_moves_get_their_own_numbers(term, monkeypatch):
    def tables():
        data = study(900, undetected=0.3)
        fit = car.ols(f"pressure ~ {term} + age", data, lod="limit", **DISTORTED).fit()
        found = fit.sensitivity(), fit.subgroups("age > 50"), fit.compare_corrections()
        return [table["std_error"].dropna() for table in found]

    shared = tables()
    monkeypatch.setattr(_term_moves, "_MOST_ROWS_KEPT", 0)
    for found, expected in zip(shared, tables()):
        assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("term", ["cr(np.log(exposure), 3)", "np.sqrt(exposure) * age"])
def test_the_chain_rule_at_the_points_gives_the_errors_of_differences(
    term, monkeypatch
):
    def errors():
        data = study(undetected=0.4)
        return car.ols(f"pressure ~ {term}", data, lod="limit", **DISTORTED).fit().bse

    by_chain_rule, smooth = errors(), _term_moves._Mover._of_smooth_terms
    monkeypatch.setattr(
        _term_moves._Mover,
        "_of_smooth_terms",
        lambda self, *a: smooth(self, *a)._replace(of_points=self._point_jumps(1e-5)),
    )
    assert_allclose(by_chain_rule, errors(), rtol=1e-6)


@pytest.mark.parametrize("factor", [30, 300, 1e4])
@pytest.mark.parametrize("term", ["exposure", "np.log(exposure)"])
def test_wild_values_are_judged_as_by_a_refit(factor, term, monkeypatch):
    data = study(3000)
    data.loc[[5, 17], "exposure"] = data["exposure"].max() * factor

    def notes():
        model = car.logit(f"disease ~ {term} + age", data, **DISTORTED)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit()
        return [str(warning.message) for warning in caught]

    screened = notes()
    monkeypatch.setattr(_apart, "_may_matter", lambda *_: True)
    assert screened == notes()


@pytest.mark.parametrize("follows", [0, 1, 3])
def test_a_mixed_model_s_score_test_is_close_to_its_refit_s(follows):
    data = car.datasets.simulate_biomonitoring(400, 1, samples=3)
    noise = np.random.default_rng(0).normal(0, 5, len(data))
    data["pressure"] += follows * np.log(data["creatinine"]) + noise
    model = car.mixedlm("pressure ~ np.log(exposure)", data, groups="id", **DISTORTED)
    rows = model._prepared
    fitted = fit_outcome(rows, choose_covariance(rows.schema, None))
    sensitivity = _sensitivity.Sensitivity(rows, fitted.choice)
    refit = sensitivity.refit("confounder")
    scores = fitted.outcome.added_scores(refit.rows.exog[2:])
    by_person = np.array([np.bincount(data["id"], x) for x in scores])
    found = by_person.sum(axis=1) / by_person.std(axis=1) / 20
    expected = (refit.estimates.params / refit.estimates.cov.diagonal() ** 0.5)[2:]
    assert_allclose(abs(found), abs(expected), rtol=0.15, atol=0.1)
