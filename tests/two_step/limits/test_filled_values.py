"""Values that were filled in are censored by default, and other ties are not."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.two_step.limits._filled_values import find_fills

from ...helpers import SURVEY, assert_quiet, assert_same_fit, cox_of, flat, two_step

LOD, LOQ, ROOT = 0.46, 0.83, 2**0.5


def fitted(data, x, **options):
    return two_step(data.assign(x=x), **options).fit()


def filled(x, limit, fill=1 / ROOT):
    return x.mask(x < limit, limit * fill)


def test_the_default_covers_the_truth():
    rng = np.random.default_rng(0)
    level, u = rng.normal(0, 0.8, 20000), rng.lognormal(0, 0.55, 20000)
    x = pd.Series(np.exp(level) * u)
    data = {"x": filled(x, x.quantile(0.4)), "u": u, "y": rng.normal(level, 1.5)}
    for lod, covers in ((None, True), (False, False)):
        fit = two_step(data, "y ~ np.log(x)", lod=lod).fit()
        low, high = fit.conf_int().loc["np.log(x)"]
        assert (low < 1 < high) == covers


@pytest.mark.parametrize("fill", [1 / ROOT, 0.5, 1, 0.1, 1e-6])
@pytest.mark.parametrize("additive", [False, True])
def test_one_fill_is_under_the_least_detected_value(people, fill, additive):
    x, limit = filled(people["x"], LOD, fill), people["x"][people["x"] >= LOD].min()
    options = {"formula": "y ~ x", "distortion": "additive"} if additive else {}
    x, limit = (np.log(x), np.log(limit)) if additive else (x, limit)
    fit = fitted(people, x, **options)
    assert_same_fit(fit, fitted(people, x, lod=limit, **options))
    assert "found filled in" in flat(fit.summary())


@pytest.mark.parametrize("fill", [0.5, 1 / ROOT, 1])
@pytest.mark.parametrize("batches", [False, True])
@pytest.mark.parametrize("lod", [None, LOD])
def test_two_fills(people, fill, batches, lod):
    """They stand for "<LOD" and "<LOQ", or for two batches' limits."""
    x = people["x"]
    limit = np.where(people["psu"] == 1 if batches else x < LOD, LOD, LOQ)
    fit = fitted(people, filled(x, limit, fill), lod=lod)
    right = fitted(people, x, lod=limit if batches else LOQ)
    assert_allclose((fit.params - right.params) / right.bse, 0, atol=0.1)


def test_a_fill_off_the_grid_of_coarse_rounding():
    """CDC's fills among tenths are no more frequent than the values above them."""
    rng = np.random.default_rng(0)
    x, limit = rng.lognormal(0.5, 1.1, 5000), rng.choice([0.2, 0.4, 0.8], 5000)
    x = np.where(x < limit, (limit / ROOT).round(2), x.round(1))
    assert_allclose(find_fills(x, False), [(0.14, 0.2), (0.28, 0.4), (0.57, 0.8)], 0.02)


@given(st.integers(0, 999), st.floats(-6, 6))
def test_units_and_order_change_nothing(seed, power):
    rng = np.random.default_rng(seed)
    x, limit = rng.lognormal(0, 1, 800), rng.choice([0.4, 0.7], 800)
    x = np.where(x < limit, limit / ROOT, x).round(rng.integers(2, 5))
    found = np.array(find_fills(x, False))
    assert len(found) == 2
    assert_allclose(
        find_fills(rng.permutation(x) * 10**power, False), found * 10**power
    )


@given(st.integers(0, 999), st.floats(1, 30), st.booleans())
def test_counts_scores_and_rounding_are_no_fills(seed, scale, logs):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 0.9, 1000)
    for column in (
        1.0 + rng.poisson(scale * x / 4),
        (10 * x + 5).round().clip(10, 50),
        np.ceil(scale * x) / 10,
        np.where(rng.random(1000) < 0.5, np.ceil(scale * x), scale * x),
    ):
        limits = [x for _, x in find_fills(np.log(column) if logs else column, logs)]
        assert np.isnan(limits).all()


def test_false_takes_a_variable_as_measured(people):
    data = people.assign(x=filled(people["x"], LOD), z=filled(people["z"], 5))
    both = {"formula": "y ~ np.log(x) + np.log(z)", "distorted": ["x", "z"]}
    notes = flat(two_step(data, lod={"z": False}, **both).fit().summary())
    assert "censored: x" in notes and "; z " not in notes
    # Ties that are broken in the last digits cannot be found.
    apart = data.assign(**data[["x", "z"]].mul(1 + 1e-13 * data.index, axis=0))
    measured = two_step(data, lod=False, **both).fit()
    assert_same_fit(measured, two_step(apart, **both).fit(), 1e-7)


def test_fills_beside_zeros_or_a_flag_are_only_warned_of(people):
    x = filled(people["x"], LOD)
    with pytest.warns(car.DetectionLimitWarning, match="pass lod=False"):
        fit = fitted(people, x.mask(x.index < 9, 0), formula="y ~ x")
    assert "censored" not in flat(fit.summary())
    x = filled(people["x"], np.where(people["psu"] == 1, LOD, LOQ))
    with pytest.warns(car.DetectionLimitWarning, match="flag that marks them all"):
        fitted(people, x, lod=car.LimitFlag(x == x.min()))


def test_a_fill_in_samples_that_are_not_dilute_may_be_a_code(people):
    with pytest.warns(car.DataWarning, match="0.001 in 30 rows.*not dilute"):
        fitted(people, people["x"].mask(people.index < 30, 0.001))


@pytest.mark.parametrize("seed", range(5))
def test_half_undetected_is_no_sign_of_unmeasured_samples(seed):
    data = car.datasets.simulate_biomonitoring(3000, seed)
    data["x"] = data["exposure"].mask(data["exposure"] < LOQ, 0)
    assert_quiet(lambda: car.calibrate(data, "x", confounder="creatinine", lod=LOQ))


def test_copies_of_a_sample_are_no_fill(people):
    data = people[:60].assign(id=range(60))
    copies = data.loc[data.index.repeat(np.where(data["x"] == data["x"].min(), 30, 2))]
    assert "filled in" not in flat(two_step(copies, repeated="id").fit().summary())


def test_new_rows_are_read_as_the_fits_were(people):
    data = people.assign(x=filled(people["x"], LOD))
    fit = pickle.loads(pickle.dumps(two_step(data).fit()))
    row = data[people["x"] < LOD][:1]
    expected = fit.adjusted_data()["x"][row.index]
    assert_allclose(fit.calibration.transform(row)["x"], expected)
    assert_allclose(fit.calibration.transform(row.astype({"x": "f"}))["x"], expected)
    assert fit.calibration.transform(row, lod=False)["x"].item() != expected.item()


def test_every_route_censors(people):
    x, limit = filled(people["x"], LOD), people["x"][people["x"] >= LOD].min()
    data = people.assign(x=x, twice=2 * x)
    for make in (
        lambda **lod: cox_of(data, survey=SURVEY, **lod),
        lambda **lod: two_step(
            data, "np.log(x) ~ age", car.mixedlm, groups="psu", **lod
        ),
    ):
        assert_same_fit(make().fit(), make(lod=limit).fit())
    for lod, same in ((None, limit), (False, False)):
        formula, names = "y ~ np.log({x}) + age + male", ["x", "twice"]
        table = car.screen(
            car.ols, formula, data, exposures=names, confounder="u", lod=lod
        )
        assert_allclose(table["estimate"], fitted(data, x, lod=same).params.iloc[1])
        assert table["note"].str.contains("found filled in").all() == (lod is None)


def test_real_analytes_come_close_to_the_fit_with_the_flag(shared):
    data = pd.read_csv(shared / "pooled_phthalates.csv.gz").query("age >= 20")
    for name in ("URXMHP", "URXMNM", "URXMC1"):
        found, flagged = (
            two_step(
                data,
                f"sbp ~ np.log({name}) + age",
                distorted=name,
                confounder="creatinine",
                lod=lod,
            ).fit()
            for lod in (None, car.LimitFlag(f"{name}_below == 1"))
        )
        assert_allclose((found.params - flagged.params) / flagged.bse, 0, atol=0.3)


def test_new_rows_under_a_limit_that_was_found_are_undetected(people):
    data = people.assign(x=people["x"].mask(people["x"] < LOQ, 0.587))
    found = car.calibrate(data, "x", confounder="u")
    new = data[:1].loc[[0] * 4].assign(x=[0.587, 0.5869, 0.4, 0.0])
    assert np.ptp(found.transform(new)["x"]) == 0


def test_real_fills_are_not_taken_for_codes(shared):
    data, alarms = pd.read_csv(shared / "pooled_metals.csv.gz"), []
    for name in (name for name in data if f"{name}_below" in data):
        for _, cycle in data.dropna(subset=[name]).groupby("cycle"):
            if cycle[f"{name}_below"].mean() < 0.85:
                with warnings.catch_warnings(record=True) as raised:
                    warnings.simplefilter("always")
                    car.calibrate(cycle, name, confounder="creatinine")
                alarms += [name for w in raised if "not dilute" in str(w.message)]
    assert alarms == []
