"""Designs with values under a detection limit, on the cohort design.

Each takes a number of rows, a generator and the folder of CDC's files, and returns a
`Study` in which nothing is hidden yet. Exposures and outcomes are synthetic.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from cohort import Cohort, adults
from scipy import special
from two_step_designs import COVARIATES, Study, _base, _study, _survey, _survival

import car_statsmodels as car


def normal(n, rng):
    return rng.normal(size=n)


def skewed(n, rng):
    """A gamma of skewness 1, which is outside the error family."""
    return (rng.gamma(4, size=n) - 4) / 2


def two_humped(n, rng):
    """Three people in ten are higher by four of a hump's standard deviations."""
    high = rng.random(n) < 0.3
    return (rng.normal(size=n) + 4 * (high - 0.3)) / np.sqrt(1 + 16 * 0.3 * 0.7)


def _people(shape, n, rng, path):
    """The log exposure has this `shape`, given age and sex, and the usual spread."""
    return Cohort(adults(path), n, rng, noise=0.6 * shape(n, rng))


def _outcome(people, effect, rng, noise=1.5):
    return effect + _base(people) + rng.normal(0, noise, len(effect))


def log(shape, n, rng, path, noise=1.5):
    people = _people(shape, n, rng, path)
    y = _outcome(people, 2 * np.log(people.x), rng, noise)
    return _study(people, "np.log(x)", y, [2])


def raw(shape, n, rng, path):
    people = _people(shape, n, rng, path)
    return _study(people, "x", _outcome(people, 2 * people.x, rng), [2])


def of_exposure(people):
    return 2 * people.x


def of_creatinine(people):
    return -np.log(people.u)


@cache
def _projection(shape, effect, path):
    """The population's regression on the quartiles, from 4 million people."""
    people = _people(shape, 4_000_000, np.random.default_rng(0), path)
    cuts = np.quantile(people.x, [0.25, 0.5, 0.75])
    groups = np.eye(4, dtype=bool)[cuts.searchsorted(people.x)]
    exog = np.c_[np.ones(len(groups)), groups[:, 1:], people.age, people.male]
    return np.linalg.solve(exog.T @ exog, exog.T @ (effect(people) + _base(people)))[1:]


def quartiles(shape, effect, n, rng, path):
    people = _people(shape, n, rng, path)
    y = _outcome(people, effect(people), rng)
    study = _study(people, "quantiles(x, 4)", y, [])
    return study._replace(truth=_projection(shape, effect, path))


def logistic(shape, n, rng, path):
    people = _people(shape, n, rng, path)
    risk = special.expit(-1.2 + 0.5 * people.x + _base(people))
    return _study(people, "x", 1 * (rng.random(n) < risk), [0.5], model=car.logit)


def cox(shape, n, rng, path):
    people = _people(shape, n, rng, path)
    time, died = _survival(people, rng)
    return _study(
        people,
        "np.log(x)",
        time,
        [0.5],
        columns={"died": died},
        model=car.phreg,
        options={"status": "died", "ties": "efron"},
    )


def response(distorted, n, rng, path):
    """The response is censored. So is the predictor, if it is `distorted`."""
    people = _people(normal, n, rng, path)
    y = np.exp(_outcome(people, 0.5 * np.log(people.x), rng, 0.5))
    observed = y * people.distortion(lambda u: u**0.7)
    study = _study(people, "", observed, [0.5], None if distorted else people.x)
    return study._replace(
        formula="np.log(y) ~ np.log(x) + age + male",
        true_values={"y": y} | (study.true_values if distorted else {}),
    )


def _correlated(names, n, rng, path):
    """Exposures whose logs have correlation 0.5, given age and sex."""
    people = Cohort(adults(path), n, rng, noise=0.6 * rng.normal(size=n) / 2**0.5)
    true = {x: people.x * rng.lognormal(0, 0.6 / 2**0.5, n) for x in names}
    data = pd.DataFrame({x: values * people.distortion() for x, values in true.items()})
    return people, true, data.assign(u=people.u, age=people.age, male=people.male)


def three_exposures(n, rng, path):
    people, true, data = _correlated("abc", n, rng, path)
    slopes = [1.5, 0.5, 0]
    data["y"] = _outcome(people, slopes @ np.log(list(true.values())), rng)
    formula = "y ~ np.log(a) + np.log(b) + np.log(c) + age + male"
    return Study(formula, data, true, [*slopes, *COVARIATES])


def survey(term, n, rng, path):
    """The log odds are linear in `x`. The truth is the whole population's fit."""
    return _survey(n, rng, f"ill ~ {term} + age + male", car.logit)


class Correlation(Study):
    def fitted(self):
        return car.calibrate(
            self.data, ["a", "b"], confounder="u", given="age + male", **self.options
        )


def correlation(n, rng, path):
    """The correlation of two logs, of which age and sex are a part."""
    _, true, data = _correlated("ab", n, rng, path)
    age, male = adults(path)[:, :2].T
    shared = np.var(0.025 * age - 0.4 * male)
    return Correlation("", data, true, [(shared + 0.18) / (shared + 0.36)])


DESIGNS = {
    "log, normal": partial(log, normal),
    "log, skewed": partial(log, skewed),
    "log, two humps": partial(log, two_humped),
    "raw, two humps": partial(raw, two_humped),
    "quartiles, skewed": partial(quartiles, skewed, of_exposure),
    "quartiles, creatinine only": partial(quartiles, normal, of_creatinine),
    "logistic, raw, skewed": partial(logistic, skewed),
    "Cox, log, two humps": partial(cox, two_humped),
    "response": partial(response, False),
    "response and predictor": partial(response, True),
    "three exposures": three_exposures,
    "survey, logistic, raw": partial(survey, "x"),
    "corr(log=True)": correlation,
    "strong signal, normal": partial(log, normal, noise=0.2),
    "strong signal, two humps": partial(log, two_humped, noise=0.2),
    "survey, wrong term": partial(survey, "np.log(x)"),
}
