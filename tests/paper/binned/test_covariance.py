"""The covariances against a row-by-row calculation, and against simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.moment_helpers import cov2corr

import car_statsmodels as car
from car_statsmodels.core import _rows

from ...helpers import EDGES, TRUTH, arrays_of, flat, members, model_of, row_by_row


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("method", ["binned", "detrended"])
@pytest.mark.parametrize("variant", ["plain", "absolute", "weighted", "no constant"])
def test_against_rows(data, variant, method, cov_type, monkeypatch):
    # Small chunks, so that bins straddle them as they do in large data.
    monkeypatch.setattr(_rows, "CHUNK", 37)
    monkeypatch.setattr(_rows, "_SORTED_PIECE", 101)
    y, x, u = arrays_of(data)
    x = x[:, 1:] if variant == "no constant" else x
    w = data["w"].to_numpy() if variant == "weighted" else None
    a = np.abs(x) if variant == "absolute" else x.copy()
    model = car.CAR(y, x, u, weights=w)
    weighting = "absolute" if variant == "absolute" else "signed"
    options = {"weighting": weighting, "cov_type": cov_type}
    if w is not None and cov_type == "nonrobust":
        with pytest.raises(ValueError, match="not valid with sampling weights"):
            model.fit(method, EDGES, **options)
        return
    fit = model.fit(method, EDGES, **options)

    params, d, c, e, h, ratio = row_by_row(y, x, u, EDGES, a, w, method == "detrended")
    df_resid = round((1 / ratio).sum())
    if cov_type == "nonrobust":
        cov = d.T @ d + c.T @ c * (e @ e) / df_resid
    else:
        scale = {"HC0": 1, "HC1": ratio, "HC2": 1 / (1 - h), "HC3": (1 - h) ** -2}
        influence = d + c * (e * np.sqrt(scale[cov_type]))[:, None]
        cov = influence.T @ influence
    assert fit.df_resid == df_resid
    assert_allclose(fit.params, params)
    assert_allclose(fit.cov_params(), cov)
    assert_allclose(fit.resid, e, atol=1e-10)


def test_clusters_against_rows(data):
    y, x, u = arrays_of(data)
    n, k, groups = len(y), 4, data["clinic"].to_numpy()
    fit = car.CAR(y, x, u).fit(
        "binned", bins=EDGES, cov_type="cluster", cov_kwds={"groups": groups}
    )
    _, d, c, e, h, _ = row_by_row(y, x, u, EDGES, x)
    share = sum(rows * rows.mean() for rows in members(u, EDGES))
    added = (1 - h * share) / (1 - h)
    own, shared = (
        d + c * (e * scale * np.sqrt((n - 1) / (n - k)))[:, None]
        for scale in (np.sqrt(added), added)
    )
    pairs = 1.0 * (groups[:, None] == groups) - np.eye(n)
    base = own.T @ (pairs + np.eye(n)) @ own
    metric = np.linalg.cholesky(own.T @ own)
    extra = shared.T @ pairs @ shared - own.T @ pairs @ own
    values, vectors = np.linalg.eigh(
        np.linalg.solve(metric, np.linalg.solve(metric, extra).T)
    )
    extra = metric @ (vectors * np.maximum(values, 0)) @ vectors.T @ metric.T
    assert_allclose(fit.cov_params(), (base + extra) * 40 / 39)
    assert fit.df_resid_inference == 39


def test_full_covariance_matches_simulation():
    rng = np.random.default_rng(0)
    draws = (arrays_of(car.datasets.simulate_paper(400, rng)) for _ in range(600))
    fits = [car.CAR(*draw).fit("binned") for draw in draws]
    simulated = np.cov([fit.params for fit in fits], rowvar=False)
    estimated = np.mean([fit.cov_params() for fit in fits], axis=0)
    # Each tolerance is three Monte Carlo errors.
    assert_allclose(cov2corr(estimated), cov2corr(simulated), atol=3 / np.sqrt(600))
    rejected = [fit.wald_test((np.eye(4), TRUTH)).pvalue < 0.05 for fit in fits]
    assert np.mean(rejected) == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 600))


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_rows_with_leverage_one_keep_their_variance(data, cov_type):
    """Each bin has one row of the dummy, so its residuals are all zero."""
    leaders = [np.flatnonzero(rows)[0] for rows in members(data["U"].to_numpy(), EDGES)]
    data["rare"] = 1.0 * data.index.isin(leaders)
    model = model_of(data, "Y ~ X1 + X2 + X3 + rare")
    cov_kwds = {"groups": "clinic"} if cov_type == "cluster" else None
    fit = model.fit("binned", bins=EDGES, cov_type=cov_type, cov_kwds=cov_kwds)
    assert 0.9 < fit.bse["rare"] / model.fit("binned", bins=EDGES).bse["rare"] < 1.4
    assert np.isfinite(fit.bin_bse).all(axis=None)
    assert "Rows with leverage 1: 12." in flat(fit.summary())


def test_the_rule_for_leverage_one_against_rows(data):
    """A noisy dummy is alone in every other bin. The rule is the manual's."""
    y, x, u = arrays_of(data)
    bins, rare = members(u, EDGES), np.zeros(len(y))
    for j, rows in enumerate(bins):
        rare[np.flatnonzero(rows)[: 6 if j % 2 else 1]] = 1.0
    y = y + rare * np.random.default_rng(0).normal(0, 3, len(y))
    fit = car.CAR(y, np.c_[x, rare], u).fit("binned", bins=EDGES, cov_type="HC2")

    a = np.c_[x, np.ones(len(y))]
    _, d, c, e, h, _ = row_by_row(y, np.c_[x, rare], u, EDGES, a)
    local = np.empty(len(y))
    for j, rows in enumerate(bins):
        df = rows.sum() - 5
        reach = int(np.ceil((150 - df) / (2 * df)))
        near = bins[max(j - reach, 0) : j + reach + 1]
        local[rows] = (e[sum(near) > 0] ** 2).sum() / sum(b.sum() - 5 for b in near)
    exact = h > 1 - 1e-7
    scaled = np.where(exact, 0, e / np.sqrt(np.where(exact, 1, 1 - h)))
    errors, constant = c[:, -1] * scaled, c[:, -1] ** 2 * local
    noisier = (errors**2).sum() / constant[~exact].sum()
    assert noisier > 2
    variance = ((d[:, -1] + errors) ** 2).sum() + noisier * constant[exact].sum()
    assert_allclose(fit.bse[-1] ** 2, variance)
