"""Simulation designs with a known undistorted regression.

Each takes a number of rows and a generator, and returns a `Draw`. All are
synthetic but those with a `path`, which resample NHANES rows and then distort them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from cohort import Cohort, adults
from nhanes_files import read_adults
from scipy.special import ndtr

import car_statsmodels as car

PAPER_TRUTH = np.array([4, -1, 0.3, 3])


class Draw(NamedTuple):
    model: car.CAR
    truth: np.ndarray
    groups: np.ndarray | None = None
    undistorted: np.ndarray | None = (
        None  # for the oracle: the response, then the design
    )


def _draw(x, error, truth, u, psi, phis, groups=None, **options):
    """Distort a regression. `phis` has one entry for each column of `x`."""
    y = truth[0] + x @ truth[1:] + error
    exog = np.column_stack([np.ones(len(u)), *(c * phi for c, phi in zip(x.T, phis))])
    return Draw(
        car.CAR(y * psi, exog, u, **options),
        np.array(truth),
        groups,
        np.c_[y, np.ones(len(u)), x],
    )


def _paper_parts(n, rng):
    """The paper's confounder, predictors and distortions, for variations on them."""
    u, x = rng.uniform(2, 6, n), rng.normal([1.5, 1, 0.5], [0.7, 1.2, 1], (n, 3))
    return u, x, *_paper_distortions(u)


def _paper_distortions(u):
    return (u + 3) / 7, [(u + 1) ** 2 / 26.3333, (u + 10) / 14, (u + 2) ** 2 / 37.3333]


def _power(u, power, sigma):
    """A power of a lognormal with log mean 0, scaled to mean 1."""
    return u**power / np.exp((power * sigma) ** 2 / 2)


def paper(n, rng):
    y, *x, u = car.datasets.simulate_paper(n, rng).to_numpy().T
    psi, phis = _paper_distortions(u)
    oracle = np.column_stack([y / psi, np.ones(n), *np.divide(x, phis)])
    return Draw(
        car.CAR(y, np.column_stack([np.ones(n), *x]), u), PAPER_TRUTH, None, oracle
    )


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
    oracle = np.c_[y, np.ones(n), x[:, 0], dummy, x[:, 0] * dummy]
    return Draw(model, np.array([4, -1, 0.5, 2]), None, oracle)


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


def visits(people, rng, correlation, distorted=True):
    """A frame of four rows a person, with this correlation in every variable.

    It is the paper's design, or else has no distortion and two slopes of zero. People
    lie in 30 PSUs of 15 strata.
    """
    person = np.arange(people).repeat(4)
    shared, own = rng.normal(size=(people, 5))[person], rng.normal(size=(4 * people, 5))
    z = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    u, x = 2 + 4 * ndtr(z[:, 0]), [1.5, 1, 0.5] + z[:, 1:4] * [0.7, 1.2, 1]
    y = 4 + x @ (PAPER_TRUTH[1:] if distorted else [1, 0, 0]) + 0.3 * z[:, 4]
    if distorted:
        psi, phis = _paper_distortions(u)
        y, x = y * psi, x * np.transpose(phis)
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(
        y=y,
        u=u,
        person=person,
        psu=person % 30,
        stratum=person % 15,
        weight=rng.uniform(1, 3, people)[person],
    )


def informative_sampling(n, rng):
    """The chance of being sampled rises with the error and with the confounder."""
    u, x, psi, phis = _paper_parts(8 * n, rng)
    error = rng.normal(0, 0.5, 8 * n)
    chance = np.where(error > 0, 0.75, 0.25) * (u + 2) / 8
    rows = np.flatnonzero(rng.random(8 * n) < chance)[:n]
    parts = (x[rows], error[rows], PAPER_TRUTH, u[rows], psi[rows])
    return _draw(*parts, [phi[rows] for phi in phis], weights=1 / chance[rows])


def additive(n, rng, distortion="additive"):
    """The paper's distortions, less 1 and scaled up, are added."""
    u, x, psi, phis = _paper_parts(n, rng)
    y = 4 + x @ PAPER_TRUTH[1:] + rng.normal(0, 0.3, n)
    exog = np.c_[np.ones(n), x + 2 * (np.array(phis).T - 1)]
    model = car.CAR(y + 5 * (psi - 1), exog, u, distortion=distortion)
    return Draw(model, PAPER_TRUTH, None, np.c_[y, np.ones(n), x])


def undeclared_additive(n, rng):
    """The same, left to be taken as multiplicative."""
    return additive(n, rng, "multiplicative")


def logs(n, rng):
    """Logs of distorted variables, in units that make the predictor's change sign."""
    u, x = rng.lognormal(0, 0.7, n), rng.normal(0, 0.6, n)
    y = 1 + 0.5 * x + rng.normal(0, 0.5, n)
    data = {"y": np.exp(y) * u**0.9, "x": np.exp(x) * u**0.7, "u": u}
    model = car.from_formula("np.log(y) ~ np.log(x)", data, confounder="u")
    oracle = np.c_[y, np.ones(n), x]
    return Draw(model, np.array([1, 0.5]), undistorted=oracle)


def logged_columns(n, rng):
    """Columns that hold logs already, which the model is not told."""
    u, x = rng.lognormal(0, 0.7, n), rng.normal(2, 0.6, n)
    y = 1 + 0.5 * x + rng.normal(0, 0.5, n)
    exog = np.c_[np.ones(n), x + 0.7 * np.log(u)]
    model = car.CAR(y + 0.9 * np.log(u), exog, u)
    return Draw(model, np.array([1, 0.5]), undistorted=np.c_[y, np.ones(n), x])


def sex_coded_1_2(n, rng):
    """A two-valued predictor that depends on the confounder, and is not named."""
    u, x, psi, phis = _paper_parts(n, rng)
    x[:, 1], phis[1] = 1 + (rng.random(n) < (u - 1) / 6), 1
    return _draw(x, rng.normal(0, 0.3, n), PAPER_TRUTH, u, psi, phis)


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


def bent(n, rng):
    """A line through a parabola, in a predictor that is skewed but has light tails."""
    u, x = rng.lognormal(0, 0.3, n), rng.gamma(5, 1, (n, 1))
    truth = [-3, 1.2]  # the least squares line of x**2 / 10
    error = x[:, 0] ** 2 / 10 - truth[0] - truth[1] * x[:, 0] + rng.normal(0, 1, n)
    return _draw(x, error, truth, u, _power(u, 1, 0.3), [_power(u, 0.7, 0.3)])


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
    oracle = np.insert(table[rows, :3], 1, 1.0, axis=1)
    return Draw(car.CAR(observed[:, 0], exog, table[others, 3]), truth, None, oracle)


def heavy_tails(n, rng, path):
    """The dilution design, with serum creatinine on cholesterol and albumin."""
    return dilution(n, rng, path, ("LBXSCR", "LBXSCH", "LBXSAL"))


def cohort(n, rng, path):
    """Real adults' age and sex drive both the predictor and the confounder."""
    people = Cohort(adults(path), n, rng)
    x = np.c_[people.x, people.age, people.male]
    parts = people.u, people.distortion(lambda u: u**0.7), [people.distortion(), 1, 1]
    return _draw(
        x, rng.normal(0, 0.5, n), [2, 0.5, 0.02, 0.5], *parts, undistorted="x2"
    )


@cache
def _metals(path):
    more = {"UM_J": ["URXUCD", "URXUPB"]}
    table = (
        read_adults(path, more, least_age=0)[["URXUCD", "URXUPB", "URXUCR"]]
        .dropna()
        .to_numpy()
    )
    factor = table[:, 2] ** 0.8 / np.mean(table[:, 2] ** 0.8)
    y, x = table[:, :2].T / factor
    return np.c_[y, np.ones(len(y)), x], table[:, 2], factor, np.polyfit(x, y, 1)[::-1]


def curved(n, rng, path):
    """Urine cadmium on lead, which is not a line, with other people's dilution."""
    table, u, factor, truth = _metals(path)
    rows, others = rng.integers(len(table), size=(2, n))
    y, ones, x = table[rows].T
    model = car.CAR(y * factor[others], np.c_[ones, x * factor[others]], u[others])
    return Draw(model, truth, None, table[rows])
