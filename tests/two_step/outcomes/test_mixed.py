"""The mixed models' solvers, against lme4, plain likelihoods and refits."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special

from car_statsmodels.core._types import FitError
from car_statsmodels.two_step.outcomes._mixed import LinearMixed
from car_statsmodels.two_step.outcomes._mixed_censored import CensoredMixed
from car_statsmodels.two_step.outcomes._solver import SeparationError

FOLDER = Path(__file__).parents[2] / "reference"
R = pd.read_csv(FOLDER / "lmer.csv").groupby(["case", "what"])["value"].agg(list)
# The response, the groups, and the random slopes.
CASES = {
    "intercept": ("level", "person", []),
    "slope": ("trend", "person", ["visit"]),
    "two slopes": ("both", "person", ["visit", "male"]),
    "singular": ("rank_one", "person", ["visit"]),
    "centres": ("by_centre", "centre", []),
    "zero": ("flat", "person", []),
}
ALL = slice(None)


def panel():
    """The columns that lmer.R adds to the synthetic data."""
    d = pd.read_csv(FOLDER / "synthetic.csv")
    row = np.arange(len(d))
    person = np.resize(np.arange(1, 9), len(d)).cumsum().searchsorted(row, "right")
    d = d.assign(person=person, centre=row**2 % 23, arm=person % 2, one=1.0)
    d["visit"] = d.groupby("person").cumcount() + 1
    d["level"] = d.pressure + 20 * np.sin(person**2)
    d["trend"] = d.level + 6 * np.cos(person**3) * d.visit
    d["both"] = d.trend + 15 * np.sin(person**3) * d.male
    d["by_centre"] = d.pressure + 8 * np.sin(d.centre**2)
    d["flat"] = d.pressure - 0.8 * d.groupby("person").pressure.transform("mean")
    d["rank_one"] = d.flat + 3 * np.sin(person**2) * (d.visit + 2)
    return d.dropna(subset=["pressure", "age", "male"])


def fit(groups, exog, endog, random=None, censored=None, weights=None, near=None):
    names = [f"x{j}" for j in range(len(exog))]
    weights = np.ones(len(endog)) if weights is None else weights / weights.mean()
    random = np.ones((1, len(endog))) if random is None else random
    if censored is not None:
        return CensoredMixed(
            groups, random, censored, names, exog, endog, weights, near
        )
    return LinearMixed(groups, random, names, exog, endog, weights, near)


def fit_case(case):
    response, groups, slopes = CASES[case]
    d = panel()
    exog, random = d[["one", "age", "visit", "arm"]], d[["one", *slopes]]
    codes = pd.factorize(d[groups], sort=True)[0]
    return fit(codes, exog.to_numpy().T, d[response].to_numpy(), random.to_numpy().T)


def study(sizes, sd=1.0, share=None, seed=0):
    """Simulate shuffled rows, with a term that varies within groups and one not."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    nobs = len(groups)
    exog = np.array([np.ones(nobs), rng.normal(3, 2, nobs), groups % 2])
    endog = [5, 0.3, 0.5] @ exog + sd * rng.normal(size=len(sizes))[groups]
    endog += rng.normal(size=nobs)
    if share is None:
        return {"groups": groups, "exog": exog, "endog": endog}
    limits = np.quantile(endog, share) + rng.uniform(-0.3, 0.3, nobs)
    rows = {"endog": np.maximum(endog, limits), "censored": endog < limits}
    return {"groups": groups, "exog": exog, **rows}


def satterthwaite(model):
    noise = np.diagonal(model.cov_noise, axis1=1, axis2=2)
    return 2 * model.inverse.diagonal() ** 2 / (noise**2).sum(axis=0)


@pytest.mark.parametrize("case", CASES)
def test_equals_lme4(case):
    model, r = fit_case(case), R[case]
    assert_allclose(model.params, r["estimate"], rtol=1e-5)
    assert_allclose(np.sqrt(model.inverse.diagonal()), r["se"], rtol=1e-5)
    assert_allclose(model.scale, r["scale"], rtol=1e-5)
    assert_allclose(model.cov_re.ravel(), r["cov_re"], rtol=2e-5)
    assert_allclose(model.random_effects()[1:4].ravel(), r["effects"], rtol=2e-5)


@pytest.mark.parametrize("case", CASES)
def test_df_equal_lmertests(case):
    assert_allclose(satterthwaite(fit_case(case)), R[case]["df"], rtol=1e-4)


def test_df_of_a_balanced_design_are_exact():
    rows = study([6] * 12)
    groups = rows["groups"]
    rows["exog"][1] -= (np.bincount(groups, rows["exog"][1]) / 6)[groups]
    assert_allclose(satterthwaite(fit(**rows)), [10, 59, 10])


def test_a_slopes_units_and_origin_do_not_matter():
    model = fit_case("slope")
    change = np.array([[1, 0], [738_000, 365.25]])
    dated = fit(model.groups, model.exog, model.endog, change @ model.random)
    assert_allclose(dated.params, model.params, rtol=1e-7)
    assert_allclose(change.T @ dated.cov_re @ change, model.cov_re, rtol=1e-6)
    assert_allclose(satterthwaite(dated), satterthwaite(model), rtol=1e-6)


def test_a_huge_variance_gives_the_fit_within_groups():
    rows = study([4] * 30, sd=1e5)
    dummies = np.column_stack([rows["exog"][1], np.eye(30)[rows["groups"]]])
    params, squares = np.linalg.lstsq(dummies, rows["endog"], rcond=None)[:2]
    model = fit(**rows)
    assert_allclose([model.params[1], model.scale], [params[0], squares[0] / 89], 1e-6)


@pytest.mark.parametrize("share", [None, 0.35])
def test_weights_copy_groups_and_leave_out_rows(share):
    rows = study([1, 3, 5, 8] * 6, share=share)
    groups = rows["groups"]
    times = np.resize([1, 0, 2, 3, 1], 24)[groups] * (np.arange(len(groups)) % 7 > 0)
    taken = np.repeat(np.arange(len(groups)), times)
    copied = {name: values[..., taken] for name, values in rows.items()}
    copied["groups"] = 3 * groups[taken] + np.hstack([np.arange(t) for t in times])
    plain, weighted = fit(**copied), fit(**rows, weights=times)
    for name in ["params", "inverse", "scale", "cov_re"]:
        assert_allclose(getattr(weighted, name), getattr(plain, name), rtol=1e-5)
    assert_allclose(satterthwaite(weighted), satterthwaite(plain), rtol=1e-5)
    assert_allclose(weighted.residuals()[0][taken], plain.residuals()[0], atol=1e-5)
    assert weighted.nobs == np.count_nonzero(times)
    assert not weighted.influence("HC0")(ALL)[:, times == 0].any()
    again = fit(**rows).refitted(rows["exog"], rows["endog"], times / times.mean())
    assert_allclose(again, plain.params, rtol=1e-5)


@pytest.mark.parametrize("share", [None, 0.35])
def test_a_refit_leaves_a_zero_variance(share):
    flat, varied = (study([5] * 20, sd, share, seed=1) for sd in (0, 2))
    flat["endog"] -= (np.bincount(flat["groups"], flat["endog"]) / 5)[flat["groups"]]
    near = fit(**flat)
    assert near.cov_re.item() == 0
    assert_allclose(fit(**varied, near=near).cov_re, fit(**varied).cov_re, rtol=1e-5)


def test_linear_scores_against_dense_matrices():
    model = fit_case("slope")
    x, y, z, groups = model.exog, model.endog, model.random, model.groups
    shared = z.T @ model.cov_re @ z * (groups[:, None] == groups)
    precision = np.linalg.inv(shared + model.scale * np.eye(len(y)))
    u, a = precision @ (y - model.params @ x), x @ precision
    assert_allclose(model.influence("HC0")(ALL), model.inverse @ (x * u), atol=1e-9)
    assert_allclose(model.residuals()[0], u * model.scale, atol=1e-9)
    rows = np.linalg.solve(model.whitening, model.information_rows())
    for own in (groups == g for g in range(8)):
        information = model.scale * a[:, own] @ x[:, own].T
        assert_allclose(rows[:, own] @ rows[:, own].T, information, atol=1e-7)
    dx, dy = np.cos(x), np.sin(y)
    expected = (x + dx) * u + a * (dy - model.params @ dx)
    part = slice(50, 90)
    found = model.scores((x + dx)[:, part], (y + dy)[part], part)
    assert_allclose(found, expected[:, part], atol=1e-9)


def plain_log_likelihoods(rows, at):
    """Integrate each group on a fine grid, at the params, sigma and the groups' SD."""
    z, (sigma, tau), censored = np.linspace(-8, 8, 801), at[-2:], rows["censored"]
    t = ((rows["endog"] - at[:-2] @ rows["exog"])[:, None] - tau * z) / sigma
    logs = -(t**2) / 2 - np.log(sigma)
    logs[censored] = special.log_ndtr(t[censored])
    totals = pd.DataFrame(logs).groupby(rows["groups"]).sum().to_numpy()
    return special.logsumexp(totals - z**2 / 2, axis=1)


def plain_loss(rows, at):
    """Add REML's term, by dense matrices, to the negative log likelihood."""
    groups, x, (sigma, tau) = rows["groups"], rows["exog"], at[-2:]
    cov = sigma**2 * np.eye(len(groups)) + tau**2 * (groups[:, None] == groups)
    reml = np.linalg.slogdet(x @ np.linalg.solve(cov, x.T))[1] / 2
    return reml - plain_log_likelihoods(rows, at).sum()


def estimates(model):
    """Return the params and the two SDs, and small steps in each as rows."""
    found = np.append(model.params, np.sqrt([model.scale, model.cov_re.item()]))
    sizes = np.append(np.sqrt(model.inverse.diagonal()), found[-2:] / 4)
    return found, np.diag(sizes) / 300


def differences(function, at, steps):
    """Return a function's central differences, one for each step."""
    return np.array([function(at + step) - function(at - step) for step in steps]) / 2


@pytest.mark.parametrize(
    "sizes, sd, share",
    [([1, 2, 6] * 3, 1, 0.35), ([1, 4, 9] * 4, 10, 0.5), ([150, 60, *[3] * 7], 1, 0.7)],
)
def test_censored_fit_is_the_plain_likelihoods_maximum(sizes, sd, share):
    rows = study(sizes, sd, share, seed=2)
    rows["censored"] |= rows["groups"] == 4  # a group with nothing detected
    model = fit(**rows)
    found, steps = estimates(model)
    gradient = partial(differences, partial(plain_loss, rows), steps=steps)
    hessian = differences(gradient, found, steps)
    # Newton's step on the plain loss, in standard errors.
    assert np.abs(np.linalg.solve(hessian, gradient(found)) / 300).max() < 1e-4
    cov = (steps @ np.linalg.inv(hessian) @ steps)[:3, :3]
    assert_allclose(linalg.eigvalsh(cov, model.inverse), 1, rtol=1e-3)


def trending(people, visits, sds, share, seed=0):
    """Simulate censored rows of unequal groups, with a random intercept and slope."""
    rng = np.random.default_rng(seed)
    groups, visit = np.divmod(np.arange(people * visits), visits)
    kept = rng.permutation(len(groups))[: len(groups) * 5 // 6]
    groups, random = groups[kept], np.array([np.ones(len(kept)), visit[kept]])
    effects = rng.normal(0, sds, (people, 2))[groups].T
    endog = (effects * random).sum(axis=0) + rng.normal(size=len(kept))
    limit = np.quantile(endog, share)
    rows = {"endog": endog.clip(limit), "censored": endog < limit, "random": random}
    return {"groups": groups, "exog": np.vstack([random, groups % 2]), **rows}


def plain_slope_loss(rows, at):
    """Integrate on a fine square grid, at the params, sigma and cov_re's root."""
    groups, x, censored = rows["groups"], rows["exog"], rows["censored"]
    axis = np.linspace(-5, 5, 81)
    z = np.reshape(np.meshgrid(axis, axis), (2, -1))
    sigma, loadings = at[3], rows["random"].T @ [[at[4], 0], [at[5], at[6]]]
    t = ((rows["endog"] - at[:3] @ x)[:, None] - loadings @ z) / sigma
    logs = -(t**2) / 2 - np.log(sigma)
    logs[censored] = special.log_ndtr(t[censored])
    totals = (groups == np.unique(groups)[:, None]) @ logs - (z**2).sum(axis=0) / 2
    shared = loadings @ loadings.T * (groups[:, None] == groups)
    cov = sigma**2 * np.eye(len(groups)) + shared
    reml = np.linalg.slogdet(x @ np.linalg.solve(cov, x.T))[1] / 2
    return reml - special.logsumexp(totals, axis=1).sum()


def test_a_censored_slope_is_the_plain_likelihoods_maximum():
    rows = trending(14, 5, [3, 1.5], 0.55)
    model = fit(**rows)
    root = np.linalg.cholesky(model.cov_re)[np.tril_indices(2)]
    found = np.r_[model.params, np.sqrt(model.scale), root]
    steps = np.diag([*np.sqrt(model.inverse.diagonal()), 0.1, 0.3, 0.2, 0.2]) / 100
    gradient = partial(differences, partial(plain_slope_loss, rows), steps=steps)
    hessian = differences(gradient, found, steps)
    assert np.abs(np.linalg.solve(hessian, gradient(found)) / 100).max() < 2e-3
    cov = (steps @ np.linalg.inv(hessian) @ steps)[:3, :3]
    assert_allclose(linalg.eigvalsh(cov, model.inverse), 1, rtol=3e-3)


@given(st.integers(0, 999), st.sampled_from([0, 1, 3]), st.sampled_from([0, 0.3, 1]))
def test_a_censored_slope_converges_whatever_its_origin(seed, intercept, slope):
    rows = trending(16, 6, [intercept, slope], 0.35, seed)
    dated = rows | {"random": [[1, 0], [738_000, -365.25]] @ rows["random"]}
    model = fit(**rows)
    errors = np.sqrt(model.inverse.diagonal())
    assert_allclose(fit(**dated).params / errors, model.params / errors, atol=0.01)


def test_a_censored_slopes_scores_predict_refits():
    rows = trending(300, 5, [1.5, 0.5], 0.4)
    model, x, y, groups = fit(**rows), rows["exog"], rows["endog"], rows["groups"]
    dy = 1e-2 * np.sin(y + x[1])
    up, down = (model.refitted(x, y + s * dy, model.weights) for s in (1, -1))
    found = model.inverse @ model.scores(x, y + dy, ALL).sum(axis=1)
    assert_allclose(found, (up - down) / 2, atol=2e-3 * np.abs(found).max())
    up, down = (model.refitted(x, y, 1 + s * (groups < 3)) for s in (1, -1))
    found = model.influence("HC0")(ALL)[:, groups < 3].sum(axis=1)
    assert_allclose(found, (up - down) / 2, atol=0.03 * np.abs(found).max())


def test_censored_influence_against_the_plain_likelihood():
    rows = study([1, 3, 5] * 5, 1, 0.4)
    model, groups = fit(**rows), rows["groups"]
    found, steps = estimates(model)
    gradient = partial(differences, partial(plain_loss, rows), steps=steps)
    inverse = np.linalg.inv(differences(gradient, found, steps))
    scores = differences(partial(plain_log_likelihoods, rows), found, steps)
    scores -= np.outer(scores.sum(axis=1), np.bincount(groups) / len(groups))
    influence = [np.bincount(groups, row) for row in model.influence("HC0")(ALL)]
    assert_allclose(influence, (steps @ inverse @ scores)[:3], atol=1e-4)


@pytest.mark.parametrize("case", ["intercept", "centres", "zero", "slope"])
def test_with_nothing_censored_the_fit_is_reml(case):
    linear = fit_case(case)
    none = np.zeros(linear.nobs, bool)
    model = fit(linear.groups, linear.exog, linear.endog, linear.random, none)
    for name in ["params", "scale", "cov_re"]:
        assert_allclose(getattr(model, name), getattr(linear, name), rtol=1e-5)
    assert_allclose(model.random_effects(), linear.random_effects(), atol=1e-5)
    assert_allclose(model.residuals(), linear.residuals(), atol=1e-5)
    # The observed information adds a little, for the error in the variances.
    ratios = linalg.eigvalsh(model.inverse, linear.inverse)
    assert 1 - 1e-6 < ratios[0] <= ratios[-1] < 1.02
    assert_allclose(satterthwaite(model), satterthwaite(linear), rtol=0.01)


@pytest.mark.parametrize("moved", ["x", "y"])
def test_linear_scores_predict_a_refit_that_leaves_the_variances_alone(moved):
    """In a balanced design with terms that sum to 0 in groups, GLS is free of D."""
    rows = study([4] * 30)
    groups, x, y = rows["groups"], rows["exog"], rows["endog"]
    change = 1e-4 * (np.sin(y) + np.cos(x[1]))
    for column in (x[1], change):
        column -= (np.bincount(groups, column) / 4)[groups]
    model = fit(**rows)
    dx, dy = np.outer([0, moved == "x", 0], change), change * (moved == "y")
    up, down = (model.refitted(x + s * dx, y + s * dy, model.weights) for s in (1, -1))
    found = model.inverse @ model.scores(x + dx, y + dy, ALL).sum(axis=1)
    assert_allclose(found, (up - down) / 2, rtol=0, atol=1e-6 * np.abs(found).max())


@pytest.mark.parametrize("moved", ["x", "y"])
@pytest.mark.parametrize("sd", [0.7, 5])
def test_censored_scores_predict_a_refit(moved, sd):
    rows = study([1, 3, 5] * 200, sd, 0.4)
    model, x, y = fit(**rows), rows["exog"], rows["endog"]
    assert_allclose(model.scores(x, y, ALL).sum(axis=1), 0, atol=1e-8)
    change = 1e-3 * (np.sin(y) + np.cos(x[1]))
    dx, dy = np.outer([0, moved == "x", 0], change), change * (moved == "y")
    up, down = (model.refitted(x + s * dx, y + s * dy, model.weights) for s in (1, -1))
    found = model.inverse @ model.scores(x + dx, y + dy, ALL).sum(axis=1)
    # REML's correction moves with x too, by one part in the number of groups.
    tolerance = (5e-3 if moved == "x" else 1e-4) * np.abs(found).max()
    assert_allclose(found, (up - down) / 2, rtol=0, atol=tolerance)


def test_censored_influence_predicts_a_refit():
    rows = study([1, 3, 5] * 200, 1, 0.4)
    model, x, groups = fit(**rows), rows["exog"], rows["groups"]
    for own in (groups == g for g in range(6)):
        up, down = (model.refitted(x, model.endog, 1 + s * own) for s in (1, -1))
        found = model.influence("HC0")(ALL)[:, own].sum(axis=1)
        assert_allclose(found, (up - down) / 2, atol=0.02 * np.abs(found).max())


@pytest.mark.parametrize("level", [0, 1])
def test_a_level_that_is_never_detected(level):
    rows = study([4] * 20, share=0.2)
    rows["censored"] |= rows["exog"][2] == level
    with pytest.raises(SeparationError, match="never detected at some level of .*x2"):
        fit(**rows)


def test_a_term_that_only_censored_rows_tell_of_may_be_finite():
    rows = study([4] * 20, share=0.4)
    signs = np.resize([-1, 1], 80) * rows["censored"]
    rows["exog"] = np.vstack([rows["exog"], signs])
    found, steps = estimates(fit(**rows))
    moved = [plain_loss(rows, found + step) for step in (*steps, *-steps)]
    assert min(moved) > plain_loss(rows, found)


def test_unidentified_models_are_refused():
    rows = study([4] * 10)
    groups, (ones, x, arm) = rows["groups"], rows["exog"]
    pairs = np.arange(40) // 2
    for change, message in [
        ({"groups": 0 * groups}, "two or more groups"),
        ({"weights": 1.0 * (groups == 3)}, "two or more groups"),
        ({"weights": 1.0 + (x > 3)}, "only whole groups"),
        ({"groups": np.arange(40)}, "more rows than random effects"),
        ({"groups": pairs, "random": np.array([ones, x])}, "more rows than random"),
        ({"random": np.array([ones, 2020 + arm])}, "constant within every group"),
        ({"random": np.array([ones, 3 * ones])}, "collinear with the other"),
        ({"random": np.array([ones, x, 2 * x + 1])}, "collinear with the other"),
        ({"exog": np.eye(10)[:, groups]}, "differences between the groups"),
        ({"exog": np.array([ones, x, 2 * x])}, "x1.*x2.* are collinear"),
        ({"endog": np.sin(groups) + x}, "does not vary within groups"),
        ({"endog": 1 + x}, "does not vary within groups"),
        ({"endog": 0 * x}, "does not vary within groups"),
        ({"groups": pairs, "censored": np.arange(40) % 2 > 0}, "variance within"),
        ({"censored": groups > 1}, "of 2 groups.* variance between"),
        ({"endog": ones, "censored": ones > 0}, "not detected in any"),
    ]:
        with pytest.raises(FitError, match=message):
            fit(**rows | change)


def test_wastewater(shared):
    if not (path := shared / "wastewater.csv.gz").exists():
        pytest.skip(f"CAR_NHANES has no {path.name}")
    d = pd.read_csv(path, parse_dates=["date"])
    d["value"] = d.N1.mask(d.n1_below.astype(bool), d.n1_lod)
    d = d[(d.value > 0) & (d.PMMoV > 0)]
    days = (d.date - pd.Timestamp("1970-01-01")).dt.days
    exog = np.array([np.ones(len(d)), days, np.log(d.PMMoV)])
    rows = pd.factorize(d.site)[0], exog, np.log(d.value.to_numpy())
    filled, sloped = fit(*rows), fit(*rows, exog[:2])
    censored = fit(*rows, censored=d.n1_below.to_numpy(bool))
    assert sloped.scale < filled.scale < censored.scale
    assert max(model.iterations for model in (filled, sloped, censored)) < 20
