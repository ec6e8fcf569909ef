"""CR2 and its degrees of freedom, against Bell and McCaffrey's dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from car_statsmodels.core._cluster_leverage import ClusterLeverages


def dense(x, resid, unit, contrasts):
    """Return CR2, and the contrasts' df, from the hat matrix. `x` is (rows, p)."""
    bread = np.linalg.inv(x.T @ x)
    annihilator = np.eye(len(x)) - x @ bread @ x.T
    sums, loadings = [], []
    for rows in (unit == g for g in np.unique(unit)):
        values, vectors = np.linalg.eigh(annihilator[np.ix_(rows, rows)])
        root = vectors * (values > 1e-7) / np.sqrt(values.clip(1e-7)) @ vectors.T
        weights = bread @ x[rows].T @ root
        sums.append(weights @ resid[rows])
        loadings.append(contrasts @ weights @ annihilator[rows])
    omegas = [p @ p.T for p in np.swapaxes(loadings, 0, 1)]
    df = [omega.trace() ** 2 / (omega**2).sum() for omega in omegas]
    return np.transpose(sums) @ sums, df


def ours(x, resid, unit, contrasts):
    leverages = ClusterLeverages(x.T, np.eye(x.shape[1]), unit, unit.max() + 1)
    influence = np.linalg.solve(x.T @ x, x.T * resid)
    sums = leverages.corrected(np.array([np.bincount(unit, f) for f in influence]))
    means = (contrasts @ leverages.expected() * contrasts).sum(axis=1)
    noise = (contrasts @ leverages.noise() * contrasts).sum(axis=2)
    return sums @ sums.T, 2 * means**2 / (noise**2).sum(axis=0)


def study(sizes, columns, seed=0):
    """Draw shuffled rows, with an intercept and a term between clusters."""
    rng = np.random.default_rng(seed)
    unit = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = rng.normal(2, 1, (len(unit), columns))
    x[:, 0], x[:, 1] = 1, unit < 3
    return x, unit, rng


def residuals(x, rng):
    y = rng.normal(size=len(x))
    return y - x @ np.linalg.lstsq(x, y, rcond=None)[0]


@given(st.lists(st.integers(1, 30), min_size=8, max_size=15), st.integers(2, 5))
def test_any_contrast_in_any_clusters(sizes, columns):
    x, unit, rng = study([*sizes, 6], columns)
    problem = x, residuals(x, rng), unit, rng.normal(size=(3, columns))
    (cov, df), (dense_cov, dense_df) = ours(*problem), dense(*problem)
    assert_allclose(cov, dense_cov, atol=1e-4 * dense_cov.max())
    assert_allclose(df, dense_df, rtol=0.02)


def test_light_clusters_need_no_decomposition():
    x, unit, rng = study([8] * 3 + [1, 2] * 300, 3)
    problem = x, residuals(x, rng), unit, np.eye(3)
    (cov, df), (dense_cov, dense_df) = ours(*problem), dense(*problem)
    assert_allclose(cov.diagonal(), dense_cov.diagonal(), rtol=1e-4)
    assert_allclose(df[1], dense_df[1], rtol=0.02)
    assert min(df[0], df[2], dense_df[0], dense_df[2]) > 100


def test_a_term_for_each_cluster_leaves_the_slopes_exact():
    x, unit, rng = study([3, 5, 20, 8, 4, 9], 4)
    x = np.column_stack([x[:, 2:], np.eye(6)[unit]])
    problem = x, residuals(x, rng), unit, np.eye(8)[:2]
    for found, expected in zip(ours(*problem), dense(*problem)):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("sizes", [[12] * 30, [40, 6, 6, 6, 6] * 6])
def test_many_columns_have_nearly_the_exact_df(sizes):
    x, unit, rng = study(sizes, 30)
    problem = x, residuals(x, rng), unit, np.eye(30)[1:]
    (cov, df), (dense_cov, dense_df) = ours(*problem), dense(*problem)
    assert_allclose(cov, dense_cov, atol=1e-10)
    assert_allclose(df, dense_df, rtol=0.25)
