"""Public objects that users pickle on their own, with no format version.

``version3_plain.pickle`` was written by the release of format version 3, under pandas 2
and NumPy 1.26, whose pickles every later stack reads.
"""

import numpy as np

import car_statsmodels as car

from . import frame

OPTIONS = {"distorted": "x", "confounder": "u"}


def objects():
    data = frame()
    imputed = (data.assign(age=np.roll(data["age"], shift)) for shift in range(3))
    fits = [
        car.logit("I(y > 3) ~ np.log(x) + age", d, **OPTIONS).fit() for d in imputed
    ]
    return {
        "survey": car.Survey("w", "id % 5", "id", lonely="adjust"),
        "flag": car.LimitFlag("x < 1.5", limit=1.5),
        "repeated": car.Repeated("id", within=True),
        "pooled": car.pool(fits),
        "table": car.format_table(fits[0].tidy(exponentiate=True)),
    }


def readings(found):
    """Numbers, then text, that the loaded objects must still give."""
    options = [
        {"survey": found["survey"]},
        {"lod": found["flag"]},
        {"repeated": found["repeated"]},
    ]
    models = [car.ols("y ~ x", frame(), **OPTIONS, **o) for o in options]
    numbers = [
        m.fit(cov_type=c).tidy() for m, c in zip(models, [None, None, "cluster"])
    ]
    numbers += [found["pooled"].tidy(), found["pooled"].wald_test("age = 0").pvalue]
    table = found["table"]
    texts = [found["pooled"].summary().tables[1].as_text(), table.to_csv()]
    texts.append(table.to_html())
    return [np.asarray(table, float).tolist() for table in numbers], texts
