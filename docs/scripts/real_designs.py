"""Designs that resample real rows, and distort them by other rows' real confounder.

The truth is least squares on the whole file. Nothing is made linear or normal, so the
predictors keep their tails and the relations keep their bends.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from designs import Draw

import car_statsmodels as car

# The powers of the confounder that multiply the response and each predictor.
POWERS = (1.0, 0.8, 0.5, 0.9)


class Regression(NamedTuple):
    """A regression in one file. The file "diet" is the one in the package."""

    file: str
    response: str
    predictors: tuple[str, ...]
    confounder: str


_ADULTS, _DIET = "nhanes_adults.csv", "nhanes_diet_serum.csv.gz"
_METALS, _PHTHALATES = "pooled_metals.csv.gz", "pooled_phthalates.csv.gz"
REAL = {
    "Serum creatinine": Regression(_ADULTS, "LBXSCR", ("LBXSCH", "LBXSAL"), "BMXBMI"),
    "Serum cholesterol": Regression(_ADULTS, "LBXSCH", ("LBXSAL", "BMXHT"), "URXUCR"),
    "Dietary sugar": Regression("diet", "sugar", ("fat", "protein", "fiber"), "energy"),
    "Dietary vitamin E": Regression(
        _DIET, "DR1TATOC", ("DR1TVB6", "DR1TVC"), "DR1TKCAL"
    ),
    "Urine molybdenum": Regression(_METALS, "URXUMO", ("URXUCO",), "creatinine"),
    "Urine cadmium": Regression(_METALS, "URXUCD", ("URXUPB", "URXUTL"), "creatinine"),
    "Urine thallium": Regression(_METALS, "URXUTL", ("URXUCS",), "creatinine"),
    "Butyl phthalate": Regression(_PHTHALATES, "URXMBP", ("URXMZP",), "creatinine"),
    "DEHP metabolites": Regression(_PHTHALATES, "URXMHH", ("URXECP",), "creatinine"),
}
# For `divided`: a flow is far more skewed than creatinine.
BY_CREATININE = Regression(_ADULTS, "BMXWT", ("BMXHT",), "URXUCR")
BY_FLOW = Regression("nhanes_metals.csv", "URXUCD", ("URXUTL",), "URDFLOW1")
# One regression in each of the other real files.
OTHER_FILES = {
    "Arsenic": Regression(
        "pooled_arsenic.csv.gz", "URXUDMA", ("URXUAB",), "creatinine"
    ),
    "PAHs": Regression("pooled_pah.csv.gz", "URXP10", ("URXP04",), "creatinine"),
    "Phenols": Regression("pooled_phenols.csv.gz", "URXPPB", ("URXMPB",), "creatinine"),
    "Lead, 2017 to 2018": Regression(
        "nhanes_metals.csv", "URXUPB", ("LBXBPB",), "URXUCR"
    ),
    "Cadmium, 2009 to 2012": Regression(
        "nhanes_mortality.csv", "URXUCD", ("LBXBCD",), "URXUCR"
    ),
    "Iodine": Regression("nhanes_urine_blood.csv.gz", "URXUIO", ("URXUP8",), "URXUCR"),
    "Sewage": Regression("wastewater.csv.gz", "N1", ("N2",), "PMMoV"),
}


@cache
def read_rows(regression, folder):
    """The complete rows, as the response, the predictors and then the confounder."""
    file, response, predictors, confounder = regression
    frame = car.datasets.load_diet() if file == "diet" else pd.read_csv(folder / file)
    frame = frame[[response, *predictors, confounder]].dropna()
    return frame[frame[confounder] > 0]


@cache
def _population(regression, folder):
    """The response and design, the confounder, and the true coefficients."""
    rows = read_rows(regression, folder).to_numpy()
    values = np.insert(rows[:, :-1], 1, 1.0, axis=1)
    return values, rows[:, -1], np.linalg.lstsq(values[:, 1:], values[:, 0], None)[0]


def _distorted(observed, confounder, truth, undistorted, **options):
    model = car.CAR(observed[:, 0], observed[:, 1:], confounder, **options)
    return Draw(model, truth, None, undistorted)


def multiplied(n, rng, regression, folder):
    """Each variable is multiplied by a power of the confounder, scaled to mean 1."""
    values, confounder, truth = _population(regression, folder)
    factors = confounder[:, None] ** np.insert(POWERS, 1, 0)[: values.shape[1]]
    rows, others = rng.integers(len(values), size=(2, n))
    observed = values[rows] * (factors / factors.mean(axis=0))[others]
    return _distorted(observed, confounder[others], truth, values[rows])


def divided(n, rng, regression, folder, logs=False):
    """Each variable is divided by the confounder: a steep curve where that is small."""
    values, confounder, truth = _population(regression, folder)
    rows, others = rng.integers(len(values), size=(2, n))
    is_distorted = np.arange(values.shape[1]) != 1
    if not logs:
        factor = 1 / confounder / np.mean(1 / confounder)
        observed = values[rows] * factor[others, None] ** is_distorted
        return _distorted(observed, confounder[others], truth, values[rows])
    values = np.where(is_distorted, np.log(values), 1.0)
    truth = np.linalg.lstsq(values[:, 1:], values[:, 0], None)[0]
    shift = np.log(confounder).mean() - np.log(confounder)
    observed = values[rows] + shift[others, None] * is_distorted
    parts = observed, confounder[others], truth, values[rows]
    return _distorted(*parts, distortion="additive")


def in_batches(n, rng, regression, folder, batches=8):
    """Each variable is multiplied by a factor of its batch, from 0.5 to 1.5."""
    values, _, truth = _population(regression, folder)
    rows, batch = rng.integers(len(values), size=n), rng.integers(batches, size=n)
    levels = np.linspace(0.5, 1.5, batches)
    factors = np.array([np.roll(levels, c)[batch] for c in range(values.shape[1])])
    factors[1] = 1.0
    observed = values[rows] * factors.T
    return _distorted(observed, pd.Categorical(batch), truth, values[rows])


def added(n, rng, regression, folder, **options):
    """The log of the confounder, in units of each variable's spread, is added."""
    values, confounder, truth = _population(regression, folder)
    logs = np.log(confounder) - np.log(confounder).mean()
    spread = np.subtract(*np.quantile(values, [0.75, 0.25], axis=0))
    rows, others = rng.integers(len(values), size=(2, n))
    observed = values[rows] + logs[others, None] * spread
    return _distorted(observed, confounder[others], truth, values[rows], **options)
