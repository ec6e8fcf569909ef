"""Designs for the two-step models, most of them on the cohort design.

Each takes a number of rows, a generator and the folder of CDC's files, and returns a
`Study`. The oracle is the same model with the true values in place of the distorted.
"""

from functools import cache
from typing import NamedTuple

import designs
import numpy as np
import pandas as pd
import statsmodels.api as sm
from cohort import Cohort, adults
from scipy import special

import car_statsmodels as car

COVARIATES = [0.02, 0.5]  # of age and male


class Study(NamedTuple):
    formula: str
    data: pd.DataFrame
    true_values: dict
    truth: list  # of the coefficients but the intercept, in the design's order
    model: object = car.ols
    options: dict | None = None
    fit: dict | None = None

    def fitted(self, oracle=False):
        options = {"confounder": "u", "distorted": list(self.true_values)} | (
            self.options or {}
        )
        if oracle:
            options |= {"distorted": [], "distortion": "multiplicative"}
        data = self.data.assign(**self.true_values) if oracle else self.data
        return self.model(self.formula, data, **options).fit(**self.fit or {})


def _base(people):
    return 0.02 * (people.age - 50) + 0.5 * people.male


def _study(people, term, y, slopes, observed=None, columns=(), **others):
    x = people.x * people.distortion() if observed is None else observed
    data = pd.DataFrame(
        {"y": y, "x": x, "u": people.u, "age": people.age, "male": people.male}
        | dict(columns)
    )
    return Study(
        f"y ~ {term} + age + male",
        data,
        {"x": people.x},
        [*slopes, *COVARIATES],
        **others,
    )


def _linear(n, rng, path, term, slopes, effect, noise=1.5):
    people = Cohort(adults(path), n, rng)
    return _study(
        people, term, effect(people.x) + _base(people) + rng.normal(0, noise, n), slopes
    )


def raw(n, rng, path):
    return _linear(n, rng, path, "x", [2], lambda x: 2 * x)


def log(n, rng, path):
    return _linear(n, rng, path, "np.log(x)", [2], lambda x: 2 * np.log(x))


def squared(n, rng, path):
    term = "np.log(x) + I(np.log(x)**2)"
    return _linear(
        n, rng, path, term, [2, -0.8], lambda x: 2 * np.log(x) - 0.8 * np.log(x) ** 2
    )


def strong_signal(n, rng, path):
    return _linear(n, rng, path, "x", [2], lambda x: 2 * x, noise=0.2)


def strong_log_signal(n, rng, path):
    return _linear(n, rng, path, "np.log(x)", [2], lambda x: 2 * np.log(x), noise=0.2)


@cache
def _projection(path, cuts=None):
    """The population's regression of 2 X on groups of X, from 4 million people."""
    people = Cohort(adults(path), 4_000_000, np.random.default_rng(0))
    cuts = np.quantile(people.x, [0.25, 0.5, 0.75]) if cuts is None else np.array(cuts)
    groups = np.eye(len(cuts) + 1, dtype=bool)[cuts.searchsorted(people.x)]
    exog = np.c_[np.ones(len(groups)), groups[:, 1:], people.age, people.male]
    return np.linalg.solve(exog.T @ exog, exog.T @ (2 * people.x + _base(people)))[1:]


def quartiles(n, rng, path):
    return _linear(n, rng, path, "quantiles(x, 4)", [], lambda x: 2 * x)._replace(
        truth=_projection(path)
    )


def threshold(n, rng, path):
    return _linear(n, rng, path, "I(x > 1)", [], lambda x: 2 * x)._replace(
        truth=_projection(path, (1.0,))
    )


def distorted_response(n, rng, path):
    people = Cohort(adults(path), n, rng)
    y = 3 + 0.5 * people.x + _base(people) + rng.normal(0, 0.5, n)
    study = _study(people, "x", y * people.distortion(lambda u: u**0.7), [0.5])
    return study._replace(true_values={"x": people.x, "y": y})


def _binary(people, rng, shared=0.0):
    risk = special.expit(-1.2 + 0.5 * people.x + _base(people) + shared)
    return 1 * (rng.random(len(risk)) < risk)


def logistic(n, rng, path):
    people = Cohort(adults(path), n, rng)
    return _study(people, "x", _binary(people, rng), [0.5], model=car.logit)


def poisson(n, rng, path):
    people = Cohort(adults(path), n, rng)
    y = rng.poisson(np.exp(0.4 * np.log(people.x) + _base(people)))
    return _study(
        people,
        "np.log(x)",
        y,
        [0.4],
        model=car.glm,
        options={"family": sm.families.Poisson()},
    )


def _survival(people, rng, trend=0.0):
    """Times in whole months, so with ties. A `trend` breaks proportional hazards."""
    logs = np.log(people.x)
    shape = np.exp(trend * logs)
    death = 100 * (
        rng.exponential(1, len(logs)) / np.exp(0.5 * logs + _base(people))
    ) ** (1 / shape)
    end = rng.uniform(20, 80, len(logs))
    return np.ceil(np.minimum(death, np.ceil(end))), 1 * (death <= np.ceil(end))


def cox(n, rng, path, trend=0.0):
    people = Cohort(adults(path), n, rng)
    time, died = _survival(people, rng, trend)
    options = {"status": "died", "ties": "efron"}
    return _study(
        people,
        "np.log(x)",
        time,
        [0.5],
        columns={"died": died},
        model=car.phreg,
        options=options,
    )


def two_confounders(n, rng, path):
    people = Cohort(adults(path), n, rng)
    both = people.population[:, 2] ** 0.9 * people.population[:, 3] ** -0.7
    observed = people.x * both[people.rows] / both.mean()
    y = 2 * people.x + _base(people) + rng.normal(0, 1.5, n)
    return _study(
        people,
        "x",
        y,
        [2],
        observed,
        {"bmi": people.bmi},
        options={"confounder": ["u", "bmi"]},
    )


def additive(n, rng, path):
    people = Cohort(adults(path), n, rng)
    y = 2 * people.x + _base(people) + rng.normal(0, 1.5, n)
    return _study(
        people,
        "x",
        y,
        [2],
        people.x + people.distortion() - 1,
        options={"distortion": "additive"},
    )


def weights(n, rng, path):
    """The chance of being sampled rises with the error and with the confounder."""
    pool, error = Cohort(adults(path), 8 * n, rng), rng.normal(0, 1.5, 8 * n)
    chance = np.where(error > 0, 0.75, 0.25) * np.where(pool.u > 100, 1, 0.5)
    taken = np.flatnonzero(rng.random(8 * n) < chance)[:n]
    people = Cohort(adults(path), n, rng, pool.rows[taken])
    y = 2 * people.x + _base(people) + error[taken]
    return _study(
        people, "x", y, [2], columns={"w": 1 / chance[taken]}, options={"weights": "w"}
    )


def clusters(n, rng, path):
    """Fifty clusters share a quarter of the error's and the log exposure's variance."""
    groups = np.arange(n) % 50

    def noise(spread):
        return spread * (
            0.5 * rng.normal(size=50)[groups] + 0.75**0.5 * rng.normal(size=n)
        )

    people = Cohort(adults(path), n, rng, noise=noise(0.6))
    y = 2 * np.log(people.x) + _base(people) + noise(1.5)
    return _study(
        people,
        "np.log(x)",
        y,
        [2],
        fit={"cov_type": "cluster", "cov_kwds": {"groups": groups}},
    )


def zeros(n, rng, path):
    """A third of the people are not exposed at all."""
    people = Cohort(adults(path), n, rng)
    people.x = people.x * (rng.random(n) > 1 / 3)
    return _study(
        people, "x", 2 * people.x + _base(people) + rng.normal(0, 1.5, n), [2]
    )


def confounder_as_predictor(n, rng, path):
    people = Cohort(adults(path), n, rng)
    y = 2 * people.x - np.log(people.u) + _base(people) + rng.normal(0, 1.5, n)
    return _study(people, "x + np.log(u)", y, [2, -1])


def batches(n, rng, path):
    """Creatinine, and ten assay batches."""
    people, batch = Cohort(adults(path), n, rng), rng.integers(10, size=n)
    observed = people.x * people.distortion() * np.linspace(0.6, 1.4, 10)[batch]
    y = 2 * people.x + _base(people) + rng.normal(0, 1.5, n)
    return _study(
        people,
        "x",
        y,
        [2],
        observed,
        {"batch": batch},
        options={"confounder": ["u", "C(batch)"]},
    )


def of_the_paper(draw):
    names = ["y", *(f"x{c}" for c in range(1, len(draw.truth)))]
    model = draw.model
    data = pd.DataFrame(np.c_[model.endog, model.exog[:, 1:]], columns=names).assign(
        u=model.confounder
    )
    true_values = dict(zip(names, np.delete(draw.undistorted, 1, axis=1).T))
    return Study("y ~ " + " + ".join(names[1:]), data, true_values, draw.truth)


def paper(n, rng, path):
    return of_the_paper(designs.paper(n, rng))


def dilution(n, rng, path):
    return of_the_paper(designs.dilution(n, rng, path))


def curved(n, rng, path):
    return of_the_paper(designs.curved(n, rng, path))


SURVEY = car.Survey("w", "stratum", "psu")


@cache
def _population():
    """Synthetic: 15 strata of 100 PSUs of 400 people, alike in exposure and outcome."""
    rng, n = np.random.default_rng(0), 15 * 100 * 400
    psu = np.arange(n) // 400

    def shared(spread):
        return spread * (rng.normal(size=1500)[psu] + rng.normal(size=15)[psu // 100])

    people = Cohort(adults(None), n, rng, noise=shared(0.1) + rng.normal(0, 0.6, n))
    error = shared(0.1) + rng.normal(0, 0.5, n)
    time, died = _survival(people, rng)
    return pd.DataFrame(
        {
            "true_x": people.x,
            "true_y": 3 + 0.5 * people.x + _base(people) + error,
            "phi": people.distortion(),
            "psi": people.distortion(lambda u: u**0.7),
            "u": people.u,
            "age": people.age,
            "male": people.male,
            "error": error,
            "ill": _binary(people, rng, shared(0.2)),
            "time": time,
            "died": died,
            "stratum": psu // 100,
            "psu": psu,
        }
    )


def _survey_sample(n, rng):
    """Two PSUs a stratum. The ill, the old and high errors are oversampled."""
    drawn = rng.integers(100, size=(15, 2)) + 100 * np.arange(15)[:, None]
    rows = _population().take((400 * drawn.reshape(-1, 1) + np.arange(400)).ravel())
    rows = rows.assign(psu=np.arange(30).repeat(400) % 2)
    chance = (
        (1 + rows["ill"]) * (1 + (rows["error"] > 0)) * (1 + 0.5 * (rows["age"] > 60))
    )
    chance = chance * n / 12_000 / 2.7
    rows = rows.assign(
        w=1 / chance, x=rows["true_x"] * rows["phi"], y=rows["true_y"] * rows["psi"]
    )
    return rows[rng.random(len(rows)) < chance].reset_index(drop=True)


@cache
def _census(formula, model, status=None):
    people = _population().assign(x=lambda d: d["true_x"], y=lambda d: d["true_y"])
    options = {"status": status, "ties": "efron"} if status else {}
    params = (
        model(formula, people, distorted=[], confounder="u", **options).fit().params
    )
    return params.drop("Intercept", errors="ignore").to_numpy()


def _survey(n, rng, formula, model, **options):
    data = _survey_sample(n, rng)
    truth = _census(formula, model, options.get("status"))
    return Study(
        formula, data, {"x": data["true_x"]}, truth, model, {"survey": SURVEY} | options
    )


def survey_logistic(n, rng, path):
    return _survey(n, rng, "ill ~ np.log(x) + age + male", car.logit)


def survey_cox(n, rng, path):
    return _survey(
        n, rng, "time ~ np.log(x) + age + male", car.phreg, status="died", ties="efron"
    )


class _PaperStudy(Study):
    def fitted(self, oracle=False):
        if oracle:
            return Study(*self[:6]).fitted(oracle)
        model = car.from_formula(
            self.formula, self.data, confounder="u", undistorted="age", survey=SURVEY
        )
        return model.fit(**self.fit)


def _survey_paper(n, rng, method):
    study = _survey(n, rng, "y ~ x + age + male", car.ols)
    true_values = study.true_values | {"y": study.data["true_y"]}
    return _PaperStudy(*study._replace(true_values=true_values, fit={"method": method}))


def survey_detrended(n, rng, path):
    return _survey_paper(n, rng, "detrended")


def survey_spline(n, rng, path):
    return _survey_paper(n, rng, "spline")
