"""A person's repeated rows are not taken for independent evidence."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import flat, model_of

CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "person"}}


def copied(people):
    """Four rows a person, not next to each other."""
    person = np.arange(len(people))
    labelled = people.assign(person=person, psu=person % 30, stratum=person % 15)
    return pd.concat([labelled] * 4, ignore_index=True)


def warnings_of(model, method="binned", **options):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        model.fit(method, **options)
    return [str(warning.message) for warning in raised]


@pytest.mark.parametrize("method", ["binned", "detrended"])
def test_copies_give_the_fit_of_the_people(data, method):
    single, fit = (
        model_of(data).fit(method, cov_type="HC2"),
        model_of(copied(data)).fit(method, **CLUSTER),
    )
    assert_allclose(fit.params, single.params)
    assert_allclose(fit.bse, single.bse, rtol=0.1)
    assert "4 rows count as one" in flat(fit.summary())
    assert_allclose(fit.bootstrap(100, 0).bse, single.bse, rtol=0.35)


@pytest.mark.parametrize("groups", ["clinic", "g"])
def test_clusters_of_unlike_rows_leave_the_estimates_alone(data, groups):
    model = model_of(data.assign(X1=data["X1"].round()), "Y ~ X1")
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(fit.params, model.fit().params)


@pytest.mark.parametrize("survey", [None, car.Survey(None, "stratum", "psu")])
def test_true_models_seldom_warn(survey):
    rng, fired = np.random.default_rng(0), Counter()
    for _ in range(40):
        people = car.datasets.simulate_paper(250, rng).assign(Z=rng.normal(3, 1, 250))
        model = model_of(copied(people), "Y ~ X1 + X2 + X3 + Z", survey=survey)
        for method in ("binned", "spline"):
            found = warnings_of(model, method, **{} if survey else CLUSTER)
            fired.update((method, message[:12]) for message in found)
    assert max(fired.values(), default=0) <= 3, fired


def test_copies_do_not_change_the_splines_basis():
    rng, differ = np.random.default_rng(0), Counter()
    for _ in range(40):
        u, x = rng.lognormal(0, 1, 200), rng.lognormal(0, 0.5, 200)
        people = pd.DataFrame({"U": u, "X": x, "Y": 1 + x * rng.lognormal(0, 0.3, 200)})
        fit = model_of(copied(people), "Y ~ X").fit("spline", **CLUSTER)
        text = flat(fit.summary())
        differ.update(size="Spline df: 5" not in text, scale="scale: log" not in text)
    assert max(differ.values()) <= 2, differ


def test_a_curve_is_found_as_often_as_in_the_people():
    rng, single, clustered = np.random.default_rng(0), 0, 0
    for _ in range(30):
        u, x = rng.lognormal(0, [[0.7], [1]], (2, 1500))
        y = 8 - 4 / (1 + x) + rng.normal(0, 0.05, 1500)
        people = pd.DataFrame({"Y": y, "X": x, "U": u})
        found = warnings_of(model_of(people, "Y ~ X"), cov_type="HC2")
        single += "not look linear" in str(found)
        found = warnings_of(model_of(copied(people), "Y ~ X"), **CLUSTER)
        clustered += "not look linear" in str(found)
    assert clustered >= 0.7 * single > 0


def test_a_weak_mean_is_weak_among_the_people(data):
    data["X3"] += 2 * data["X3"].sem() - data["X3"].mean()
    assert any("divides" in w for w in warnings_of(model_of(copied(data)), **CLUSTER))


@pytest.mark.parametrize(
    "words", ["changes within bins", "changes sign", "do not follow"]
)
def test_real_faults_are_still_found(words):
    rng = np.random.default_rng(0)
    u, x, error = rng.lognormal(0, 0.7, 1500), *rng.normal(size=(2, 1500))
    method, y, x = {
        "changes within bins": ({}, (6 + 0.3 * (x + error)) * u, (4 + 0.3 * x) * u),
        "changes sign": ({}, 9 + np.log(u) * x + error, 5 + x),
        "do not follow": (
            {"method": "spline", "spline_df": 2},
            (9 + x + error) * (1 + 0.3 * np.sin(5 * np.log(u))),
            5 + x,
        ),
    }[words]
    model = model_of(copied(pd.DataFrame({"Y": y, "X": x, "U": u})), "Y ~ X")
    assert any(words in found for found in warnings_of(model, **method, **CLUSTER))
