"""Results saved in each format version, and how they were made.

``python -m tests.saved`` writes the current version's file. Run it once for a new
version. A file that has been released must never be written again.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import car_statsmodels as car

FOLDER = Path(__file__).parent


def frame():
    """Synthetic rows made only by arithmetic, so that they never change with NumPy."""
    i = np.arange(150)
    u, x, age = 1 + (i * 37 % 150) / 75, 2 + np.sin(i * 1.7), 20 + i * 7 % 59
    y = (1 + x + 0.5 * (i % 3 == 1) + 0.3 * np.sin(i * i)) * u / 2
    columns = {
        "y": y,
        "x": x * u**0.5,
        "age": age,
        "u": u,
        "w": 1 + i % 4,
        "id": i % 35,
    }
    columns["v"] = age / 25
    columns["g"] = np.array(["a", "b", "c"], object)[i % 3]
    columns["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(u * 75, unit="D")
    return pd.DataFrame(columns, index=[f"p{n}" for n in i])


def fits():
    """Each fit, and the column that holds its confounder."""
    data = frame()
    formula = "y ~ x + C(g) + standardize(np.log(age)) + bs(age, 3)"
    model = car.from_formula(
        formula, data, confounder="u", undistorted="age", weights="w"
    )
    stripped = car.from_formula("y ~ x * C(g)", data, confounder="day").fit("detrended")
    stripped.remove_data()
    arrays = car.CAR(data["y"], data[["x"]].assign(const=1), data["g"])
    survey, two_step = (
        car.Survey("w", "id % 5", "id"),
        {"distorted": "x", "confounder": "u"},
    )
    logs = car.from_formula(
        "np.log(y) ~ np.log(x) + g", data, confounder="u", survey=survey
    )
    family = families.Gamma(families.links.Log())
    gamma = car.glm(
        "y ~ x + g", data, distorted=["x", "y"], confounder="u", family=family
    ).fit()
    gamma.remove_data()
    flag = car.LimitFlag("x < 1.5", limit=1.5)
    censored = car.ols(
        "y ~ np.log(x) + g", data, lod=flag, survey=survey, **two_step
    ).fit()
    censored.remove_data()
    tailed = data.assign(x=data["x"] * (1 + 9 * (data["age"] % 20 == 0)))
    filled = data.assign(x=data["x"].mask(data["x"] < 1.5, 1.5 / 2**0.5))
    return {
        "binned": (
            model.fit(bins=4, cov_type="cluster", cov_kwds={"groups": "id"}),
            "u",
        ),
        "spline": (model.fit("spline", use_t=True), "u"),
        "stripped": (stripped, "day"),
        "logs": (logs.fit("spline"), "u"),
        "survey": (logs.fit("detrended"), "u"),
        "logit": (
            car.logit(
                "I(y > 3) ~ quantiles(x, 3) + age", data, survey=survey, **two_step
            ).fit(),
            "u",
        ),
        "cox": (
            car.phreg(
                "age ~ cr(x, 3)", data, status="w > 1", strata="g", **two_step
            ).fit(),
            "u",
        ),
        "limit": (
            car.ols("y ~ mixture(x, age, q=3) + g", data, lod=1.5, **two_step).fit(),
            "u",
        ),
        "stripped limit": (censored, "u"),
        "repeats": (
            car.ols(
                "y ~ x",
                data.iloc[[*range(150), 5, 5]],
                repeated=car.Repeated("id", within=True),
                **two_step,
            ).fit(),
            "u",
        ),
        "matched": (
            car.clogit("I(w > 2) ~ x", data, groups="id", **two_step).fit(),
            "u",
        ),
        "mixed": (
            car.mixedlm("y ~ x + age", data, groups="id", **two_step).fit(),
            "u",
        ),
        "mixed limit": (
            car.mixedlm(
                "np.log(x) ~ age", data, groups="id", lod=1.5, **two_step
            ).fit(),
            "u",
        ),
        "default spline": (
            car.from_formula("y ~ x", tailed, confounder="u").fit(),
            "u",
        ),
        "category spline": (
            car.from_formula("y ~ x", tailed, confounder="g").fit(),
            "g",
        ),
        "found fills": (car.ols("y ~ np.log(x)", filled, **two_step).fit(), "u"),
        "within": (car.ols("y ~ x", data, repeated="id", **two_step).fit(), "u"),
        "two-way": (
            car.ols("y ~ x", data, **two_step).fit(
                cov_type="cluster", cov_kwds={"groups": ["id", "age % 11"]}
            ),
            "u",
        ),
        "censored slope": (
            car.mixedlm(
                "np.log(x) ~ w", data, groups="id", re_formula="~w", lod=1.5, **two_step
            ).fit(),
            "u",
        ),
        "nested": (
            car.mixedlm(
                "y ~ x",
                data.assign(site=data["id"] % 9),
                groups=["site", "id"],
                **two_step,
            ).fit(),
            "u",
        ),
        "own confounders": (
            car.ols(
                "np.log(y / x) ~ g",
                data,
                distorted=["y", "x"],
                confounder={"y": "u", "x": "v"},
            ).fit(),
            ["u", "v"],
        ),
        "matched limit": (
            car.clogit("I(w > 2) ~ x", data, groups="id", lod=1.5, **two_step).fit(),
            "u",
        ),
        "added slope": (with_gaps(trends=0.3, skew=0.0), "u"),
        "completed response": (with_gaps(trends=0.0, skew=0.8), "u"),
        "stripped gamma": (gamma, "u"),
        "arrays": (arrays.fit(weighting="absolute"), "g"),
    }


def with_gaps(trends, skew):
    """A mixed model of an undetected response, which the data change."""
    rng, (person, age) = np.random.default_rng(0), np.divmod(np.arange(400), 4)
    level, slope = rng.normal(0, [[0.6], [trends]], (2, 100))[:, person]
    log = level + slope * age + rng.normal(0, 0.4, 400)
    u = rng.lognormal(0, 0.5, 400)
    x = np.exp(np.expm1(skew * log) / skew if skew else log) * u
    labels = [f"p{row}" for row in range(400)]
    data = pd.DataFrame({"id": person, "age": age, "u": u, "x": x}, labels)
    options = {"distorted": "x", "confounder": "u", "lod": np.median(x)}
    fit = car.mixedlm("np.log(x) ~ age", data, groups="id", **options).fit()
    assert ("far from normal" if skew else "was added") in str(fit.summary())
    return fit


def averaged_copies():
    """A fit to people's averages, in which every sample has two rows."""
    data = frame()[:60].assign(id=np.arange(60) // 2)
    data["y"] = data.groupby("id")["y"].transform("first")
    repeated = car.Repeated("id", average=True, within=False)
    options = {"distorted": "x", "confounder": "u", "repeated": repeated}
    return car.ols("y ~ x", pd.concat([data, data]), **options).fit()


def readings(fit, confounder):
    """What a loaded fit must still give."""
    data = frame().assign(const=1)
    curves = getattr(fit, "varying_coefficients", fit.distortions)
    found = [
        fit.tidy(),
        fit.compare_ols(),
        curves(data[confounder][:3], bands=True),
        fit.predict(data),
        fit.predict(data, confounder=confounder),
    ]
    if fit.model.endog is not None:
        found.append(fit.resid.loc[["p3", "p9"]])
    return [np.asarray(table, float).tolist() for table in found]
