import os
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from matplotlib import pyplot

import car_statsmodels as car

matplotlib.use("agg")
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None)
settings.load_profile("quick")


def pytest_configure():
    # Parallel workers start after this, and already fill the processors.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("CAR_NHANES")
    if not folder:
        pytest.skip("CAR_NHANES does not name a folder of NHANES files")
    return Path(folder)


@pytest.fixture
def joined(shared):
    """Reads one of the optional tables."""

    def read(name):
        if not (path := shared / f"nhanes_{name}.csv").exists():
            pytest.skip(f"CAR_NHANES has no {path.name}")
        return pd.read_csv(path)

    return read


@pytest.fixture
def nhanes(joined):
    return joined("adults")


@pytest.fixture
def data():
    """The paper's design, with a factor, an age, weights and clinics beside it."""
    rng = np.random.default_rng(1)
    frame = car.datasets.simulate_paper(600, rng)
    return frame.assign(
        g=rng.choice(["a", "b", "c"], 600).astype(object),
        age=rng.integers(20, 80, 600),
        w=rng.uniform(0.5, 2, 600),
        clinic=rng.integers(40, size=600),
    )


@pytest.fixture
def people():
    """A synthetic survey, with short names and a factor beside it."""
    rng = np.random.default_rng(2)
    frame = car.datasets.simulate_biomonitoring(600, rng)
    return frame.rename(
        columns={"exposure": "x", "creatinine": "u", "pressure": "y"}
    ).assign(
        g=rng.choice(["a", "b", "c"], 600).astype(object),
        w=rng.uniform(0.5, 2, 600),
        count=rng.poisson(np.sqrt(frame["true_exposure"])),
        z=rng.lognormal(0, 0.5, 600)
        * np.sqrt(frame["true_exposure"] * frame["creatinine"]),
        clinic=rng.integers(40, size=600),
    )
