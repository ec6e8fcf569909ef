"""Detection limits in real analytes: a hidden lower half."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from tqdm import tqdm

import car_statsmodels as car

IMPUTATIONS = 10
TERMS = {"log slope": "np.log(x)", "top quartile": "quantiles(x, 4)"}
NOISE = {"noiseless": 0.0, "noisy": 1.5}


def pooled(folder):
    """Yield each analyte's adults: `x`, its flag `below`, `u`, `age` and `male`."""
    for path in sorted(folder.glob("pooled_*.csv.gz")) if folder else []:
        table = pd.read_csv(path).query("age >= 20")
        people = table[["age"]].assign(
            u=table["creatinine"], male=1 * (table["sex"] == "M")
        )
        for name in (name for name in table if f"{name}_below" in table):
            below = table[f"{name}_below"] == 1
            yield people.assign(x=table[name], below=below).dropna()


def synthetic():
    made = car.datasets.simulate_biomonitoring(3000, 0)
    return made.assign(x=made["exposure"], u=made["creatinine"], below=False)


def calibrated(data, x):
    data = data[["u", "age", "male"]].assign(x=x)
    found = car.calibrate(data, "x", confounder="u", given="age + male", lod=False)
    return found.transform(data)["x"].to_numpy()


def slopes(data, x):
    """Each of `TERMS`' last coefficient, by least squares on a corrected exposure."""
    groups = np.eye(4)[np.quantile(x, [0.25, 0.5, 0.75]).searchsorted(x), 1:]
    others = np.c_[np.ones(len(x)), data[["age", "male"]]]
    fits = (np.c_[others, columns] for columns in (np.log(x), groups))
    return np.array([np.linalg.lstsq(exog, data["y"], None)[0][-1] for exog in fits])


def censored_normal(exog, target, below):
    """A censored normal regression's coefficients, and its standard deviation."""

    def loss(theta):
        sigma = np.exp(theta[-1])
        z = (target - exog @ theta[:-1]) / sigma
        under, density = special.log_ndtr(z), -z * z / 2 - np.log(2 * np.pi) / 2
        by_z = np.where(below, -np.exp(density - under), z)
        gradient = np.r_[-by_z @ exog / sigma, (~below - by_z * z).sum()]
        return -np.where(below, under, density - theta[-1]).mean(), gradient / len(z)

    start = np.r_[np.linalg.lstsq(exog, target, None)[0], 0]
    theta = optimize.minimize(loss, start, jac=True).x
    return theta[:-1], np.exp(theta[-1])


def lubin(data, limit, rng, with_outcome):
    """Lubin and others' (2004) multiple imputation, and then the calibration.

    Each imputation fits a lognormal to a resample, given log creatinine and the
    covariates, and draws the undetected values from it.
    """
    exog = np.c_[np.log(data["u"]), data[["age", "male"] + ["y"] * with_outcome]]
    exog = np.c_[np.ones(len(data)), stats.zscore(exog)]
    below = data["x"].to_numpy() < limit
    target, found = np.log(data["x"].clip(lower=limit).to_numpy()), []
    for rows in rng.integers(len(data), size=(IMPUTATIONS, len(data))):
        theta, sigma = censored_normal(exog[rows], target[rows], below[rows])
        under = special.ndtr((target - exog @ theta) / sigma)
        drawn = exog @ theta + sigma * special.ndtri(under * rng.random(len(data)))
        x = np.exp(np.where(below, drawn, target))
        found.append(slopes(data, calibrated(data, x)))
    return np.mean(found, axis=0)


def declared(data, limit):
    model = partial(car.ols, data=data, distorted="x", confounder="u", lod=limit)
    fits = (model(f"y ~ {term} + age + male").fit() for term in TERMS.values())
    return np.array([fit.params.iloc[-3] for fit in fits])


def relative_errors(data, noise, rng):
    """By method, how far the slopes are from those that the whole analyte gives.

    The outcome is synthetic, and made from the calibration of the whole analyte.
    """
    whole, limit = calibrated(data, data["x"]), data["x"].median()
    data = data.assign(
        y=2 * np.log(whole) + rng.normal(0, noise, len(data)),
        x=data["x"].where(data["x"] >= limit, limit / 2**0.5),
    )
    found = {
        "Fill in, divide": slopes(data, (data["x"] / data["u"]).to_numpy()),
        "Fill in, calibrate": slopes(data, calibrated(data, data["x"])),
        # A noiseless outcome would give the hidden values away.
        "Impute, calibrate": lubin(data, limit, rng, with_outcome=noise > 0),
        "Declare the limit": declared(data, limit),
    }
    return pd.DataFrame(found, list(TERMS)) / slopes(data, whole)[:, None] - 1


def hidden_half(analytes, seed):
    """The errors' root mean square and largest size, with the lower half hidden."""
    rng, rows = np.random.default_rng(seed), []
    detected = [data for data in analytes if data["below"].mean() < 0.01]
    for outcome, noise in NOISE.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            errors = 100 * pd.concat(
                relative_errors(data, noise, rng)
                for data in tqdm(detected, outcome, leave=False, mininterval=2)
            )
        for term, found in errors.abs().groupby(level=0):
            row = {"Outcome": outcome, "Term": term, "Analytes": len(found)}
            for method, sizes in found.items():
                row[method] = f"{np.mean(sizes**2) ** 0.5:.1f} ({sizes.max():.1f})"
            rows.append(row)
    return pd.DataFrame(rows)
