"""Designs with several rows a person, and with matched sets, on the cohort design.

Each takes a number of people or sets, a generator and the folder of CDC's files, and
returns a `Study`. Every exposure and outcome is synthetic.
"""

from functools import cache

import numpy as np
import pandas as pd
from cohort import Cohort, adults, bent
from scipy import special
from two_step_designs import COVARIATES, Study, _base, _survival

import car_statsmodels as car

DAILY = 0.4  # the spread of a log exposure about the person's own


def samples(n, rng, path, sizes=None, build=0.0, alike=0.4, daily=DAILY):
    """One to five samples a person, with the observed `x` and the `true` one.

    A share `alike` of log creatinine's variance is the person's, and the rest is
    another adult's. An unrecorded body `build` raises both logs.
    """
    population = adults(path)
    people = Cohort(population, n, rng)
    person = np.arange(n).repeat(rng.integers(1, 6, n) if sizes is None else sizes)
    logs, body = np.log(population[:, 2]), rng.normal(0, build, n)[person]
    own, other = np.log(people.u)[person], rng.choice(logs, len(person))
    mixed = alike**0.5 * (own - logs.mean()) + (1 - alike) ** 0.5 * (
        other - logs.mean()
    )
    u = np.exp(logs.mean() + mixed + body)
    true = people.x[person] * np.exp(body + rng.normal(0, daily, len(person)))
    return pd.DataFrame(
        {
            "id": person,
            "age": people.age[person],
            "male": people.male[person],
            "u": u,
            "x": true * bent(u),
            "true": true,
        }
    )


@cache
def _mean_distortion(path, build):
    data = samples(500_000, np.random.default_rng(0), path, build=build)
    return bent(data["u"]).mean()


def visits(n, rng, path, build=0.0):
    """`samples`, with a distortion of mean 1 in the population."""
    data = samples(n, rng, path, build=build)
    return data.assign(x=data["x"] / _mean_distortion(path, build))


def error(data, rng):
    """Standard normal, with half its variance shared by a person's rows."""
    shared = rng.normal(size=data["id"].max() + 1)[data["id"]]
    return (shared + rng.normal(size=len(data))) * 0.5**0.5


def _study(data, y, term, truth, model=car.ols, **options):
    return Study(
        f"y ~ {term}" + " + age + male" * (len(truth) > 1),
        data.assign(y=y),
        {"x": data["true"]},
        truth,
        model,
        options,
    )


def linear(n, rng, path, build=0.0):
    data = visits(n, rng, path, build)
    y = 2 * data["true"] + _base(data) + 1.5 * error(data, rng)
    return _study(data, y, "x", [2, *COVARIATES], repeated="id")


def logistic(n, rng, path):
    """A normal copula ties a person's outcomes, so the marginal model is exact."""
    data = visits(n, rng, path)
    risk = special.expit(-0.7 + 0.5 * np.log(data["true"]) + _base(data))
    y = 1 * (special.ndtr(error(data, rng)) < risk)
    return _study(data, y, "np.log(x)", [0.5, *COVARIATES], car.logit, repeated="id")


def split_cox(n, rng, path):
    """One sample a person, and a row for each of one to seven years of follow-up."""
    people = Cohort(adults(path), n, rng)
    time, died = _survival(people, rng)
    data = _frame(people).take(np.arange(n).repeat(np.ceil(time / 12).astype(int)))
    data = data.reset_index(drop=True)
    start, end = 12.0 * data.groupby("id").cumcount(), time[data["id"]]
    return _study(
        data.assign(start=start, died=died[data["id"]] * (end <= start + 12)),
        np.minimum(end, start + 12),
        "np.log(x)",
        [0.5, *COVARIATES],
        car.phreg,
        status="died",
        entry="start",
        ties="efron",
        repeated="id",
    )


def average(n, rng, path, undetected=0.0):
    """The outcome follows the geometric mean of the person's true samples."""
    data = visits(n, rng, path)
    logs = np.log(data["true"]).groupby(data["id"]).transform("mean")
    y = 2 * logs + _base(data) + rng.normal(0, 1.5, n)[data["id"]]
    data, options = censored(data, undetected)
    options["repeated"] = car.Repeated("id", average=True)
    return _study(data, y, "np.log(x)", [2, *COVARIATES], **options)


def censored(data, share):
    """Fill in the lowest measurements, and give the option that declares it."""
    if not share:
        return data, {}
    limit = data["x"].quantile(share)
    filled = data["x"].where(data["x"] >= limit, limit / 2**0.5)
    return data.assign(x=filled), {"lod": limit}


def true_icc(path):
    age, male = adults(path)[:, :2].T
    between = np.var(0.025 * age - 0.4 * male) + 0.6**2
    return between / (between + DAILY**2)


def _frame(people):
    return pd.DataFrame(
        {
            "id": np.arange(len(people.x)),
            "age": people.age,
            "male": people.male,
            "u": people.u,
            "x": people.x * people.distortion(),
            "true": people.x,
        }
    )


def _sets(sizes, rng, path):
    """Sets of people of one age and sex."""
    population, sets = adults(path), np.arange(len(sizes)).repeat(sizes)
    key = 2 * population[:, 0] + population[:, 1]
    order, wanted = key.argsort(kind="stable"), rng.choice(key, len(sizes))[sets]
    low, high = (key[order].searchsorted(wanted, side) for side in ("left", "right"))
    people = Cohort(population, len(sets), rng, order[rng.integers(low, high)])
    return _frame(people).assign(set=sets)


def _matched(data, y, term="x", **options):
    options = {"groups": "set", "given": "age + male"} | options
    return _study(data, y, term, [0.5], car.clogit, **options)


def one_case(n, rng, path):
    """A case and one to four controls."""
    data = _sets(rng.integers(2, 6, n), rng, path)
    score = 0.5 * data["true"] + rng.gumbel(size=len(data))
    return _matched(data, 1 * (score == score.groupby(data["set"]).transform("max")))


def several_cases(n, rng, path):
    """Two to eight people, with the set's own risk. Some sets have no case."""
    data = _sets(rng.integers(2, 9, n), rng, path)
    risk = special.expit(rng.normal(-1.2, 1, n)[data["set"]] + 0.5 * data["true"])
    return _matched(data, 1 * (rng.random(len(data)) < risk))


def risk_sets(n, rng, path):
    """The first n deaths of 4 n people, each with one to four controls then alive.

    A person can be drawn for several sets, and be a case later.
    """
    data = _frame(Cohort(adults(path), 4 * n, rng))
    data = data.take((rng.exponential(size=4 * n) / data["true"] ** 0.5).argsort())
    members = [
        np.r_[k, k + 1 + rng.choice(4 * n - k - 1, size, replace=False)]
        for k, size in enumerate(rng.integers(1, 5, n))
    ]
    sets, rows = np.arange(n).repeat(list(map(len, members))), np.concatenate(members)
    data = data.take(rows).assign(set=sets).reset_index(drop=True)
    return _matched(data, 1 * (rows == sets), "np.log(x)", repeated="id")
