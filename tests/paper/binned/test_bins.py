import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import car_statsmodels as car
from car_statsmodels.core._rows import Block
from car_statsmodels.paper.binned._bins import Bins, equal_width, merge_sparse
from car_statsmodels.paper.binned._moments import bin_moments

from ...helpers import flat, members, model_of


def edges_of(fit):
    return np.r_[fit.bins["left"], fit.bins["right"].iloc[-1]]


def test_merging_goes_left_to_right_and_the_rest_joins_the_last():
    assert merge_sparse(np.array([2, 3, 0, 9, 1, 4, 2, 1]), 5).tolist() == [0, 2, 4]
    assert merge_sparse(np.array([1, 1]), 5).tolist() == [0]


@given(
    seed=st.integers(0, 1000),
    bins=st.none() | st.integers(1, 200),
    binning=st.sampled_from(["width", "quantile"]),
    least=st.integers(5, 60),
)
def test_reported_bins_hold_the_reported_rows(seed, bins, binning, least):
    data = car.datasets.simulate_paper(200, seed)
    data["U"] = np.exp(data["U"]).round()
    fit = model_of(data).fit("binned", bins=bins, binning=binning, min_bin_size=least)
    counts = [rows.sum() for rows in members(data["U"].to_numpy(), edges_of(fit))]
    assert_array_equal(fit.bins["nobs"], counts)
    assert sum(counts) == 200
    assert min(counts) >= least


@given(seed=st.integers(0, 1000), cut=st.integers(1, 99))
def test_moments_add_and_merge(seed, cut):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(1e3, 1, (100, 3)), rng.uniform(1, 5, 100)
    bins = Bins(equal_width(999, 1001, 3), np.arange(3))
    first, second = (
        bin_moments(Block(values[rows], 1, weights[rows]), bins)
        for rows in (slice(cut), slice(cut, None))
    )
    pooled = (first + second).pooled()
    assert_allclose(pooled.mean[0], np.average(values, axis=0, weights=weights))
    expected = np.cov(values.T, aweights=weights, ddof=0) * weights.sum()
    assert_allclose(pooled.cross[0], expected, atol=1e-8)


def test_automatic_count(data):
    assert f"Bins asked: {round(0.7 * 600**0.55)} " in flat(
        model_of(data).fit("binned").summary()
    )
    assert "Bins asked: 5 " in flat(model_of(data[:60]).fit("binned").summary())


def test_quantile_bins_are_equal(data):
    assert set(
        model_of(data).fit("binned", bins=6, binning="quantile").bins["nobs"]
    ) == {100}


def test_infinite_outer_edges_stop_at_the_data(data):
    fit = model_of(data).fit("binned", bins=[-np.inf, 4, np.inf])
    assert edges_of(fit).tolist() == [data["U"].min(), 4, data["U"].max()]


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_deficient_bins_merge(data, noise):
    data.loc[data["U"] < 4, "X2"] = 3 * data["X1"] + noise * data["X2"]
    data.loc[data["U"] >= 5.5, "X3"] = 1e6
    fit = model_of(data).fit("binned", bins=np.linspace(2, 6, 9))
    assert edges_of(fit).tolist() == [2, 4.5, 5, 6]


def test_a_bin_with_two_like_rows_of_a_level_merges(data):
    data["d"] = 1.0 * (data["g"] == "a") * (data["U"] >= 3)
    two = data.index[data["U"] < 3][:2]
    data.loc[two, ["d", "X1"]] = [[1, 1.0], [1, 1.001]]
    model = model_of(data, "Y ~ X1 * d")
    assert edges_of(model.fit("binned", bins=[2, 3, 4, 5, 6])).tolist() == [2, 4, 5, 6]
    assert len(model.fit("binned", bins=[2, 3, 4, 5, 6], min_bin_size=10).bins) == 4


def test_few_values_get_a_bin_each_and_rare_ones_merge(data):
    data["dose"] = np.resize([1, 2, 100, 1000], len(data))
    assert model_of(data, confounder="dose").fit("binned").bins[
        "midpoint"
    ].tolist() == [
        1,
        2,
        100,
        1000,
    ]
    data.loc[0, "dose"] = 5000
    assert len(model_of(data, confounder="dose").fit("binned").bins) == 4


def test_automatic_count_uses_the_effective_sample_size(data):
    weights = np.resize([1.0, 1.0, 10.0], 600)
    effective = weights.sum() ** 2 / (weights**2).sum()
    text = flat(model_of(data, weights=weights).fit("binned").summary())
    assert f"Bins asked: {round(0.7 * effective**0.55)} " in text
