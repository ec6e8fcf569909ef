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

SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the NHANES files are not beside the checkout, in ../shared/data")
    return SHARED


@pytest.fixture
def nhanes(shared):
    return pd.read_csv(shared / "nhanes_adults.csv")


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
