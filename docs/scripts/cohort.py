"""The cohort design: real adults' age, sex and creatinine, and a synthetic exposure."""

from functools import cache

import numpy as np
from nhanes_files import read_adults

import car_statsmodels as car


def bent(u):
    return u**1.3 / (1 + u / 80)


@cache
def adults(path):
    """Age, male, creatinine and BMI. Without CDC's files they are synthetic."""
    if path is None:
        made = car.datasets.simulate_biomonitoring(5000, 0)
        bmi = np.random.default_rng(0).lognormal(3.35, 0.2, 5000)
        return np.c_[made[["age", "male", "creatinine"]], bmi]
    table = read_adults(path, {"DEMO_J": ["RIDAGEYR", "RIAGENDR"]})
    table = table.dropna(subset=["BMXBMI", "LBXSCR", "LBXSCH", "LBXSAL", "URXUCR"])
    return np.c_[table["RIDAGEYR"], table["RIAGENDR"] == 1, table[["URXUCR", "BMXBMI"]]]


class Cohort:
    """A draw of people from a population, each with a true exposure `x`."""

    def __init__(self, population, n, rng, rows=None, noise=None):
        self.population = population
        self.rows = rng.integers(len(population), size=n) if rows is None else rows
        self.age, self.male, self.u, self.bmi = population[self.rows].T
        noise = rng.normal(0, 0.6, n) if noise is None else noise
        self.x = np.exp(0.025 * (self.age - 50) - 0.4 * self.male + noise)

    def distortion(self, curve=bent):
        """A function of creatinine, with mean 1 in the population."""
        return curve(self.u) / curve(self.population[:, 2]).mean()
