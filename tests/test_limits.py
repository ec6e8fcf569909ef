"""Large problems under a memory cap: they work, or are refused by name."""

import sys

import pytest

from .test_model import run_python


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc to set the cap")
def test_limits_under_a_memory_cap():
    output = run_python(
        """
import resource, warnings, matplotlib, numpy as np, pandas as pd, car_statsmodels as car
matplotlib.use("agg"); warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
u, x = rng.uniform(1, 2, 20_000), rng.normal(3, 1, (20_000, 300))
x[:, 0], y = 1, rng.normal(9, 1, 20_000)
data = pd.DataFrame({"y": y, "x": x[:, 1], "u": u, "id": np.arange(20_000) // 4})
wide = car.CAR(y, x, u).fit(bins=3)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
options = {"distorted": "x", "confounder": "u"}
for call in [
    lambda: car.CAR(y, x[:, :100], u).fit("spline"),
    wide.test_distortion,
    lambda: car.CAR(y, x[:, :3], u).fit("spline", spline_df=500),
    lambda: car.calibrate(data, spline_df=500, **options),
    lambda: car.ols("y ~ x + C(id)", data, **options),
    lambda: car.phreg("y ~ x", data, status="y > -9", given="C(id)", **options),
    lambda: car.ols("y ~ x", data, distorted="x", confounder="C(id)"),
]:
    try:
        call()
    except ValueError as error:
        print(error)
car.phreg("y ~ x", data, status="y > -9", strata="id", **options).fit()
car.from_formula("y ~ x", data, confounder="C(id)").fit().plot_diagnostics()
"""
    ).splitlines()
    limits = ["3,000", "200", "100", "100", "300", "300", "400"]
    for line, limit in zip(output, limits, strict=True):
        assert f"limit is {limit}" in line or f"limit of {limit}" in line
