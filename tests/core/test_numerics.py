"""Splines and whitening, against SciPy and their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from car_statsmodels.core._basis import NaturalSplines
from car_statsmodels.core._whitening import whitening


@pytest.mark.parametrize(
    "knots",
    [[0, 1], [-1, 0, 3], [0, 1e-6, 2e-6, 1, 2, 500], np.linspace(0, 1, 101) ** 3],
    ids=["line", "three", "close", "many"],
)
def test_splines_are_scipys(knots):
    knots = np.array(knots, float)
    heights = np.eye(len(knots))[1:]
    position = np.interp(np.linspace(0, len(knots), 1300), range(len(knots)), knots)
    expected = CubicSpline(knots, heights.T, bc_type="natural")(position).T
    sizes = np.abs(expected).max(axis=1, keepdims=True)
    found = NaturalSplines(knots, heights)(position)
    assert_allclose(found / sizes, expected / sizes, atol=1e-12)


@pytest.mark.parametrize("unit", [1.0, 1e-160, 1e140])
@pytest.mark.parametrize("gap", [1.0, 0.02, 1e-3, 1e-6])
def test_whitening_keeps_its_digits_however_close_the_columns(gap, unit):
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=(3, 5000)), rng.uniform(0, 2, 5000)
    columns[2] = columns[1] + gap * columns[2]
    matrix, redundant = whitening(columns * unit, weights)
    white = matrix @ (columns * unit)
    assert not redundant.any()
    assert_allclose(
        (white * weights) @ white.T / 5000, np.eye(3), atol=1e-11 / gap**0.5
    )
