"""The fit's quick verdict on the confounder is always that of `sensitivity`."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import special

import car_statsmodels as car
from car_statsmodels.two_step.fit._sensitivity import Sensitivity

from ...helpers import two_step
from ..studies import with_warnings

TERMS = ["np.log(x)", "x", "quantiles(x, 4)", "np.log(x) * age", "mixture(x, z)"]


def random_fit(seed):
    """Fit a study whose effects are sized so that many verdicts are close ones."""
    rng = np.random.default_rng(seed)
    size, term = rng.choice([1500, 4000]), rng.choice(TERMS)
    x, z, age = rng.normal(0, rng.uniform(0.4, 1.1), (3, size))
    d, m = rng.normal(0, [[0.6], [rng.uniform(0.1, 0.5)]], (2, size))
    psu = rng.integers(rng.choice([12, 60]), size=size)
    effects = rng.normal(0, 12 / size**0.5, 3) * rng.choice(
        [0, 1, 1, 3, 20], 3, p=[0.2, 0.3, 0.3, 0.15, 0.05]
    )
    linear = effects @ [x, 2 * m, d] + 0.3 * age + rng.normal(0, 0.2, 60)[psu]
    columns = {"x": x + d + 0.3 * age, "z": z + x / 2 + d, "u": d + m + 0.2 * age}
    data = np.exp(pd.DataFrame(columns)).assign(
        age=age,
        psu=psu,
        w=rng.lognormal(0, 0.6, size),
        y=linear + rng.standard_t(5, size) * np.exp(rng.uniform(0, 0.5) * x),
        ill=rng.random(size) < special.expit(linear - rng.uniform(0, 2)),
    )
    options = {"distorted": ["x", "z"] if "z)" in term else "x"}
    if rng.random() < 0.3:
        options["lod"] = {"x": data["x"].quantile(0.35)}
    if rng.random() < 0.3:
        options["survey"] = car.Survey("w", psu="psu")
    model, response = [(car.ols, "y"), (car.logit, "ill")][rng.integers(2)]
    return two_step(data, f"{response} ~ {term} + age", model, **options).fit()


@pytest.mark.parametrize("seed", range(int(os.environ.get("CAR_STUDIES", 40))))
def test_the_verdict_is_the_tables(seed):
    fit, raised = with_warnings(lambda: random_fit(seed))
    table = fit.sensitivity()
    signs = (np.sign(table["conf_low"]) + np.sign(table["conf_high"])) // 2
    signs = signs.where(table["conf_low"] * table["conf_high"] > 0, 0)
    follows = table["p_confounder"].iloc[0] < 0.01
    lost = follows & (signs["fitted"] != 0) & (signs["either"] == 0)
    said = "".join(text for kind, text in raised if kind is car.SensitivityWarning)
    assert [repr(term) in said for term in lost.index[:5]] == lost[:5].tolist()
    assert ("also follows" in fit.summary().extra_txt) == follows


@pytest.mark.parametrize("effect", [0.08, 2])
def test_a_clear_case_needs_no_refit(monkeypatch, effect):
    x, d, m, noise = np.random.default_rng(0).normal(0, 0.5, (4, 20_000))
    y = effect * x + 0.5 * m + noise
    data = pd.DataFrame({"x": np.exp(x + d), "u": np.exp(d + m), "y": y})
    monkeypatch.setattr(Sensitivity, "refit", None)
    fit, raised = with_warnings(two_step(data, "y ~ np.log(x)").fit)
    assert fit._analysis.fit.unsettled == ("np.log(x)",)
    assert len(raised) == (effect < 1)
