"""Coverage of Cox's intervals where a few rows decide: small strata, rare levels, skew.

"default" is ``fit()``, and "HC0" is R's robust variance.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import Simulator, parser_for, recorded_warnings, report

import car_statsmodels as car

SLOPE = 0.4


def people(rng, n, linear, x):
    """Draw follow-up, and measure `x` through a distortion."""
    u = rng.lognormal(0, 0.5, n)
    death = np.log(rng.exponential(size=n)) - linear
    censoring = np.log(rng.exponential(2, n))
    time = pd.Series(np.minimum(death, censoring)).rank()
    return pd.DataFrame({"time": time, "died": death < censoring, "x": x * u, "u": u})


def matched(size, n, rng):
    x, group = rng.lognormal(0, 1, n), np.arange(n) // size
    linear = SLOPE * np.log(x) + rng.normal(size=n)[group]
    data = people(rng, n, linear, x).assign(group=group)
    return data, "np.log(x)", {"strata": "group"}, "np.log(x)", SLOPE


def rare(size, reference, rng, n=600):
    x, level = rng.lognormal(0, 1, n), rng.choice(["b", "c"], n)
    level[:size] = "a" if reference else "d"
    data = people(rng, n, SLOPE * np.log(x), x).assign(g=level)
    return data, "np.log(x) + g", {}, "g[T.b]" if reference else "g[T.d]", 0.0


def skewed(spread, slope, rng, n=600):
    x, z = rng.lognormal(0, 1, n), rng.lognormal(0, spread, n)
    data = people(rng, n, SLOPE * np.log(x) + slope * z, x).assign(z=z)
    return data, "np.log(x) + z", {}, "z", slope


DESIGNS = {
    **{f"strata of {m}": partial(matched, m, 600) for m in (2, 3, 5, 10, 20, 25, 50)},
    "30 pairs": partial(matched, 2, 60),
    **{f"level of {m}": partial(rare, m, False) for m in (1, 3, 10, 29, 30)},
    "reference level of 10": partial(rare, 10, True),
    "lognormal(0, 1), no effect": partial(skewed, 1, 0.0),
    "lognormal(0, 2.5), no effect": partial(skewed, 2.5, 0.0),
    "lognormal(0, 2.5), effect": partial(skewed, 2.5, 0.3),
}


def run(design, rng):
    """Return whether each covariance covers, and warns, or None if no fit exists."""
    data, terms, options, name, truth = design(rng)
    model = car.phreg(
        f"time ~ {terms}", data, status="died", distorted="x", confounder="u", **options
    )
    result = {}
    for label, cov_type in (("default", None), ("HC0", "HC0")):
        with recorded_warnings() as caught:
            try:
                low, high = model.fit(cov_type=cov_type).conf_int().loc[name]
            except ValueError:
                return None
        covers = low < truth < high
        warns = any("standard errors" in str(warning.message) for warning in caught)
        result |= {f"{label} covers": covers, f"{label} warns": warns}
        if cov_type is None:
            result["default covers or warns"] = covers or warns
    return result


def main():
    args = parser_for(__doc__).parse_args()
    simulator, rows = Simulator(args), []
    for label, design in DESIGNS.items():
        runs = simulator.repeat(partial(run, design), 10 if args.quick else 1000, label)
        fitted = pd.DataFrame([result for result in runs if result])
        percent = (100 * fitted.mean()).round(1)
        rows.append({"design": label, "fitted": len(fitted), **percent})
    report(pd.DataFrame(rows), "cox_few_rows", args)


if __name__ == "__main__":
    main()
