"""Simulation designs with a known undistorted regression.

Each takes a number of rows and a generator, and returns a `Draw`. All are
synthetic but the last two, which resample NHANES rows and then distort them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from nhanes_files import read_adults

import car_statsmodels as car

PAPER_TRUTH = np.array([4, -1, 0.3, 3])


class Draw(NamedTuple):
    model: car.CAR
    truth: np.ndarray
    groups: np.ndarray | None = None


def _draw(x, error, truth, u, psi, phis, groups=None, **options):
    """Distort a regression. `phis` has one entry for each column of `x`."""
    endog = (truth[0] + x @ truth[1:] + error) * psi
    exog = np.column_stack([np.ones(len(u)), *(c * phi for c, phi in zip(x.T, phis))])
    return Draw(car.CAR(endog, exog, u, **options), np.array(truth), groups)


def _paper_parts(n, rng):
    """The paper's confounder, predictors and distortions, for variations on them."""
    u, x = rng.uniform(2, 6, n), rng.normal([1.5, 1, 0.5], [0.7, 1.2, 1], (n, 3))
    phis = [(u + 1) ** 2 / 26.3333, (u + 10) / 14, (u + 2) ** 2 / 37.3333]
    return u, x, (u + 3) / 7, phis


def _power(u, power, sigma):
    """A power of a lognormal with log mean 0, scaled to mean 1."""
    return u**power / np.exp((power * sigma) ** 2 / 2)


def paper(n, rng):
    y, *x, u = car.datasets.simulate_paper(n, rng).to_numpy().T
    return Draw(car.CAR(y, np.column_stack([np.ones(n), *x]), u), PAPER_TRUTH)


def lognormal(n, rng, sigma=0.6):
    """Every variable is multiplied by a lognormal confounder."""
    u = rng.lognormal(0, sigma, n)
    x, scale = rng.normal([3, 2], [0.7, 0.6], (n, 2)), _power(u, 1, sigma)
    return _draw(x, rng.normal(0, 0.5, n), [2, 1, -0.5], u, scale, [scale, scale])


def wide_lognormal(n, rng):
    return lognormal(n, rng, sigma=1.0)


def unequal_variance(n, rng):
    """The error's spread is proportional to a lognormal predictor."""
    u, x, psi, phis = _paper_parts(n, rng)
    x[:, 0] = rng.lognormal(0, 0.5, n)
    return _draw(x, rng.normal(0, 0.5, n) * x[:, 0], PAPER_TRUTH, u, psi, phis)


def zero_mean(n, rng):
    u, x, psi, phis = _paper_parts(n, rng)
    x[:, 2] -= 0.5
    return _draw(x, rng.normal(0, 0.3, n), PAPER_TRUTH, u, psi, phis)


def undistorted(n, rng):
    """The second predictor is not distorted, and rises with the confounder."""
    u, x, psi, phis = _paper_parts(n, rng)
    x[:, 1], phis[1] = x[:, 1] + 0.7 * u, 1
    return _draw(x, rng.normal(0, 0.3, n), PAPER_TRUTH, u, psi, phis, undistorted="x2")


def undistorted_spread(n, rng):
    """A dummy that depends on the confounder also doubles the error's spread."""
    u, x, psi, phis = _paper_parts(n, rng)
    x[:, 1], phis[1] = rng.random(n) < (u - 1) / 6, 1
    error = rng.normal(0, 0.6, n) * (1 + x[:, 1])
    return _draw(x, error, PAPER_TRUTH, u, psi, phis)


def interaction(n, rng):
    """A distorted predictor times a dummy that depends on the confounder."""
    u, x, psi, phis = _paper_parts(n, rng)
    dummy = 1.0 * (rng.random(n) < (u - 1) / 6)
    y = 4 - x[:, 0] + 0.5 * dummy + 2 * x[:, 0] * dummy + rng.normal(0, 0.3, n)
    data = {"y": y * psi, "x": x[:, 0] * phis[0], "d": dummy, "u": u}
    model = car.from_formula("y ~ x * d", data, confounder="u")
    return Draw(model, np.array([4, -1, 0.5, 2]))


def rare_level(n, rng, noise=1.0):
    """A five-level factor, whose last level has 5% of the rows."""
    u, x, psi, phis = _paper_parts(n, rng)
    level = rng.choice(5, n, p=[0.35, 0.25, 0.2, 0.15, 0.05])
    x = np.c_[x[:, 0], np.eye(5)[level, 1:]]
    error = rng.normal(0, 0.5, n) * np.where(level == 4, noise, 1)
    return _draw(x, error, [4, -1, 0.5, 1, -0.5, 1.5], u, psi, [phis[0], 1, 1, 1, 1])


def noisy_rare_level(n, rng):
    """The rare level's errors are three times as large."""
    return rare_level(n, rng, noise=3.0)


def clustered(n, rng):
    """Fifty clusters share half the variance of the error and of one predictor."""
    u, x, psi, phis = _paper_parts(n, rng)
    groups = np.arange(n) % 50
    x[:, 0] = 1.5 + 0.5 * (rng.normal(size=50)[groups] + rng.normal(size=n))
    error = 0.3 * (rng.normal(size=50)[groups] + rng.normal(size=n))
    return _draw(x, error, PAPER_TRUTH, u, psi, phis, groups)


def informative_sampling(n, rng):
    """The chance of being sampled rises with the error and with the confounder."""
    u, x, psi, phis = _paper_parts(8 * n, rng)
    error = rng.normal(0, 0.5, 8 * n)
    chance = np.where(error > 0, 0.75, 0.25) * (u + 2) / 8
    rows = np.flatnonzero(rng.random(8 * n) < chance)[:n]
    parts = (x[rows], error[rows], PAPER_TRUTH, u[rows], psi[rows])
    return _draw(*parts, [phi[rows] for phi in phis], weights=1 / chance[rows])


def additive(n, rng):
    """The paper's distortions, less 1 and scaled up, are added."""
    u, x, psi, phis = _paper_parts(n, rng)
    endog = 4 + x @ PAPER_TRUTH[1:] + rng.normal(0, 0.3, n) + 5 * (psi - 1)
    exog = np.c_[np.ones(n), x + 2 * (np.array(phis).T - 1)]
    return Draw(car.CAR(endog, exog, u), PAPER_TRUTH)


def drift(n, rng):
    """The distortions go through three waves, as an assay's calibration might."""
    u, x, _, _ = _paper_parts(n, rng)
    psi, *phis = (1 + 0.2 * np.sin(1.5 * np.pi * u + shift) for shift in range(4))
    return _draw(x, rng.normal(0, 0.3, n), PAPER_TRUTH, u, psi, phis)


def batches(n, rng):
    """Eight batches, each with factors of its own."""
    batch, (_, x, _, _) = rng.integers(8, size=n), _paper_parts(n, rng)
    factors = np.linspace(0.65, 1.35, 8)
    psi, *phis = (factors[batch * step % 8] for step in (1, 3, 5, 7))
    return _draw(
        x, rng.normal(0, 0.3, n), PAPER_TRUTH, pd.Categorical(batch), psi, phis
    )


def skewed_predictors(n, rng):
    """Lognormal predictors and t(5) errors, with a lognormal confounder."""
    u, x = rng.lognormal(0, 0.6, n), rng.lognormal(0, 0.6, (n, 2))
    psi, *phis = (_power(u, power, 0.6) for power in (1, 0.7, -0.3))
    return _draw(x, 0.4 * rng.standard_t(5, n), [2, 1, -0.5], u, psi, phis)


def negative_confounder(n, rng):
    """A skewed confounder with negative values, and distortions that level off."""
    t, x = rng.exponential(1, n), rng.normal([3, 2], [0.7, 0.6], (n, 2))
    psi, *phis = (1 + size * (0.5 - np.exp(-t)) for size in (1, -0.6, 0.4))
    return _draw(x, rng.normal(0, 0.5, n), [2, 1, -0.5], t - 2, psi, phis)


def outlying_confounder(n, rng):
    """The paper's design, with three confounder values recorded 100 times too large."""
    u, x, psi, phis = _paper_parts(n, rng)
    u[:3] *= 100
    return _draw(x, rng.normal(0, 0.3, n), PAPER_TRUTH, u, psi, phis)


def ten_predictors(n, rng):
    u, _, psi, phis = _paper_parts(n, rng)
    x, truth = rng.normal(2, 1, (n, 10)), np.r_[4, np.linspace(-1, 1, 10)]
    return _draw(x, rng.normal(0, 0.5, n), truth, u, psi, (phis * 4)[:10])


@cache
def _nhanes(path, columns):
    adults = read_adults(path).dropna(subset=["BMXBMI", "LBXSCR", "LBXSCH", "LBXSAL"])
    table = adults[[*columns, "URXUCR"]].dropna().to_numpy()
    design = np.c_[np.ones(len(table)), table[:, 1:3]]
    return table, np.linalg.lstsq(design, table[:, 0], None)[0]


def dilution(n, rng, path, columns=("LBXSCH", "LBXSAL", "BMXHT")):
    """Cholesterol on albumin and height, distorted by another row's urine dilution."""
    table, truth = _nhanes(path, columns)
    factors = table[:, 3:] ** np.array([1, 0.8, 0.5])
    rows, others = rng.integers(len(table), size=(2, n))
    observed = table[rows, :3] * (factors / factors.mean(axis=0))[others]
    exog = np.c_[np.ones(n), observed[:, 1:]]
    return Draw(car.CAR(observed[:, 0], exog, table[others, 3]), truth)


def heavy_tails(n, rng, path):
    """The dilution design, with serum creatinine on cholesterol and albumin."""
    return dilution(n, rng, path, ("LBXSCR", "LBXSCH", "LBXSAL"))
