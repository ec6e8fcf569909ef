"""Random outcome models with skewed predictors, for comparison with other fitters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import car_statsmodels as car

# Each kind's family here, and in R.
KINDS = {
    "gaussian": (families.Gaussian, "gaussian()"),
    "gaussian log": (lambda: families.Gaussian(links.Log()), "gaussian('log')"),
    "logit": (families.Binomial, "quasibinomial()"),
    "probit": (lambda: families.Binomial(links.Probit()), "quasibinomial('probit')"),
    "cloglog": (lambda: families.Binomial(links.CLogLog()), "quasibinomial('cloglog')"),
    "poisson": (families.Poisson, "quasipoisson()"),
    "negative binomial": (
        lambda: families.NegativeBinomial(alpha=0.5),
        "MASS::negative.binomial(2)",
    ),
    "gamma log": (lambda: families.Gamma(links.Log()), "Gamma('log')"),
    "breslow": (None, ""),
    "efron": (None, ""),
}
CHANCES = {
    "logit": special.expit,
    "probit": stats.norm.cdf,
    "cloglog": lambda linear: -np.expm1(-np.exp(np.minimum(linear, 50))),
}
COLUMNS = ["x", "z", "rare"]


@dataclass
class RandomModel:
    """A kind of model, and rows that hold every column any kind needs."""

    kind: str
    data: pd.DataFrame

    @property
    def is_cox(self):
        return KINDS[self.kind][0] is None

    def fit(self, survey=False):
        """Fit with HC0, or as a survey of rows, which uses the expected information."""
        options = {"distorted": [], "confounder": "u"}
        options |= {"survey": car.Survey("w")} if survey else {"weights": "w"}
        if self.is_cox:
            options |= {"status": "status", "ties": self.kind}
            options |= {c: c for c in ("entry", "strata") if self.data[c].any()}
        else:
            options |= {"family": KINDS[self.kind][0](), "offset": "offset"}
        model = car.phreg if self.is_cox else car.glm
        fitted = model("y ~ x + z + rare", self.data, **options)
        return fitted.fit(cov_type=None if survey else "HC0")


def draw(rng):
    """Draw a family and link, skew, a rare level, weights, offsets and units."""
    kind, n = str(rng.choice(list(KINDS))), int(rng.choice([100, 300, 1000]))
    x, z = rng.lognormal(0, rng.choice([0.5, 1.5, 2.5, 3]), n), rng.normal(size=n)
    rare = 1.0 * (np.arange(n) < rng.choice([5, 15, 50]))
    offset = rng.normal(0, rng.choice([0, 1]), n)
    bounded = kind in CHANCES or KINDS[kind][0] is None
    slope = rng.choice([-0.3, -0.05, 0, 0.3 if bounded else 3 / x.max()])
    if kind == "gamma log":
        slope = max(slope, -30 / x.max())
    linear = slope * x + 0.4 * z + 0.5 * rare
    data = pd.DataFrame({"x": x, "z": z, "rare": rare, "offset": offset})
    data = data.assign(u=rng.uniform(1, 2, n), status=1, entry=0.0, strata=0)
    data["w"] = rng.lognormal(0, rng.choice([0, 0.7]), n)
    if KINDS[kind][0] is None:
        data = data.assign(**_survival(rng, linear))
        data["z"] += data["strata"] * rng.choice([0, 100])
    else:
        data["y"] = _response(rng, kind, linear + offset)
    data["x"] *= 10.0 ** rng.choice([0, 0, -9, 9])
    return RandomModel(kind, data)


def _response(rng, kind, linear):
    if kind in CHANCES:
        return 1.0 * (rng.uniform(size=len(linear)) < CHANCES[kind](linear))
    if kind == "gaussian":
        return rng.normal(linear) * 10.0 ** rng.choice([0, -11, 9])
    mean = 2 * np.exp(linear)
    if kind == "gaussian log":
        return rng.normal(mean, 0.5)
    if kind == "gamma log":
        return rng.gamma(2, mean / 2) * 10.0 ** rng.choice([0, -11, 9])
    frailty = rng.gamma(2, 0.5, len(mean)) if kind == "negative binomial" else 1
    return rng.poisson(mean * frailty)


def _survival(rng, linear):
    """Times are ranks, since a skewed predictor spreads them beyond any float."""
    n = len(linear)
    death = np.log(rng.exponential(size=n)) - linear
    censoring = np.log(rng.exponential(2, n))
    time = np.ceil(stats.rankdata(np.minimum(death, censoring)) / rng.choice([1, 10]))
    return {
        "y": time,
        "status": 1 * (death < censoring),
        "entry": np.floor(time * rng.uniform(size=n)) * rng.integers(2),
        "strata": rng.integers(rng.choice([1, 4, n // 5]), size=n),
    }
