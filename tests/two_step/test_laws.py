"""Laws that hold for every study, whatever features it combines.

Set CAR_STUDIES to try more of them than the usual few.
"""

import os
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

from .studies import FIRST_MIXED, OTHER_NAMES, Study, with_warnings

NUMBERS = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
FREE_OF_UNITS = [
    *("statistic", "p_value", "pvalue", "p_interaction", "p_trend", "p_confounder"),
    *("nobs", "events", "detected", "weight", "confounder_left"),
]
TABLES = {
    "tidy": lambda fit, x: fit.tidy(),
    "subgroups": lambda fit, x: fit.subgroups("young"),
    "models": lambda fit, x: fit.compare_models({"crude": "", "more": "age + w"}),
    "corrections": lambda fit, x: fit.compare_corrections(),
    "sensitivity": lambda fit, x: fit.sensitivity(),
    "means": lambda fit, x: fit.marginal_means("site").eval(
        "statistic = estimate / conf_low"
    ),
    "mixture": lambda fit, x: fit.mixture(),
    "quantiles": lambda fit, x: fit.quantile_table(),
    "dose": lambda fit, x: fit.test_dose_response(x),
    "hazards": lambda fit, x: fit.test_proportional_hazards(),
    "describe": lambda fit, x: fit.calibration.describe("young"),
    "icc": lambda fit, x: fit.calibration.icc().add_suffix("_free"),
    "corr": lambda fit, x: fit.calibration.corr(log=True),
}


# These have combinations that the first few lack.
RARE = {37, 41, 467, 1019}
COUNT = int(os.environ.get("CAR_STUDIES", 13))
SEEDS = sorted({*range(COUNT), *range(FIRST_MIXED, FIRST_MIXED + COUNT // 2), *RARE})


@pytest.fixture(scope="module", params=SEEDS)
def study(request):
    return Study.of(request.param)


@pytest.fixture(scope="module")
def fitted(study):
    return with_warnings(study.fit)


def comparable(call, fit, x):
    """Return a table's unit-free columns in a fixed order, or the error's words."""
    try:
        table = call(fit, x)
    except ValueError as error:
        # Names and numbers differ between twins, and the cause must not.
        words = re.sub(r"'[^']*'|\S*[\d(_]\S*|\bzinc\b", "", str(error))
        return f"{type(error).__name__}: {' '.join(words.split())}"
    back = {new: old for old, new in OTHER_NAMES.items()}
    table.index = [
        " ".join(
            sorted(back.get(word, word) for word in re.findall(r"\w+", str(label)))
        )
        for label in table.index
    ]
    free = [c for c in table if c in FREE_OF_UNITS or c.endswith("_free")]
    return table.loc[~table.index.str.contains("Intercept"), free].sort_index()


def test_order_names_units_and_unused_rows_change_nothing(study, fitted):
    twin, raised = with_warnings(study.twin.fit)
    assert {kind for kind, _ in raised} == {kind for kind, _ in fitted[1]}
    for name, call in TABLES.items():
        expected = comparable(call, fitted[0], "x1")
        actual = comparable(call, twin, "zinc")
        if isinstance(expected, str):
            assert actual == expected, name
        else:
            pd.testing.assert_frame_equal(
                actual, expected, rtol=1e-4, atol=1e-5, obj=name
            )


def choices_of(fit):
    """Return what a fit chose from its data, under the first study's names."""
    analysis, back = fit._analysis, {new: old for old, new in OTHER_NAMES.items()}
    schema, rows = analysis.schema.calibration, analysis.data.calibration
    chosen = {"samples": schema.nobs, "covariance": fit.cov_type}
    for v, (name, curve) in enumerate(zip(schema.distorted, analysis.curves)):
        parts = zip(rows.stable_for(v), curve.bases)
        chosen[back.get(name, name)] = (
            curve.kind,
            name in schema.limits,
            {
                (
                    type(basis),
                    basis.size,
                    hasattr(basis, "scale") and basis.scale.log,
                    stable,
                )
                for stable, basis in parts
            },
        )
    return chosen


def test_order_names_units_and_unused_rows_change_no_choice(study, fitted):
    fit, twin = fitted[0], study.twin.fit()
    assert choices_of(twin) == choices_of(fit)
    assert len(twin.summary().tables[-1]) == len(fit.summary().tables[-1])


def test_no_choice_depends_on_the_finding(study, fitted):
    data = study.data()
    exposure = np.log(data["x1"]).groupby(data["id"]).transform("mean").fillna(0)
    data[["pressure", "level"]] = data[["pressure", "level"]].add(9 * exposure, axis=0)
    data["disease"] = 1 - data["disease"]
    data["years"] *= 1 + (exposure < exposure.median())
    data["y"] *= np.exp(0.02 * data["age"] * (not study.limits))
    assert choices_of(study.fit(data)) == choices_of(fitted[0])


def test_every_refit_keeps_the_choice_of_a_curve(study, fitted):
    fit, rows = fitted[0], fitted[0]._analysis.data.calibration
    if rows.people is None or study.within or rows.is_partly_within(0):
        pytest.skip("No argument states another way what this study chose.")
    loaded, stated = pickle.loads(pickle.dumps(fit)), replace(study, within=rows.within)
    stated = stated.fit()
    refits = [
        lambda fit: fit.subgroups("age > 50"),
        lambda fit: fit.compare_models({"crude": "site"}),
        lambda fit: fit.sensitivity(),
    ]
    for refit in refits:
        pd.testing.assert_frame_equal(refit(loaded), refit(stated))
    if study.model not in ("cox", "clogit"):  # whose sets may span the people drawn
        assert_allclose(loaded.bootstrap(3, 0).bse, stated.bootstrap(3, 0).bse)


def test_the_summary_outlives_the_rows(fitted):
    expected, stripped = fitted[0].summary(), pickle.loads(pickle.dumps(fitted[0]))
    stripped.remove_data()
    found = pickle.loads(pickle.dumps(stripped)).summary()
    assert list(map(str, found.tables[1:])) == list(map(str, expected.tables[1:]))
    assert found.extra_txt == expected.extra_txt


def assert_same_rows(table, fit):
    table = table.droplevel(list(range(table.index.nlevels - 1)))
    expected = fit.tidy()
    if "Mixture" in table.index:
        expected = pd.concat([expected, fit.mixture()[-1:]])
    assert_allclose(table[NUMBERS], expected.loc[table.index, NUMBERS], 1e-6, 1e-9)


def test_every_route_gives_the_fit(study, fitted):
    fit, raised = fitted
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded.summary().extra_txt) == str(fit.summary().extra_txt)
    routes = [
        lambda: fit.compare_models({"own": "age + site"}),
        lambda: fit.subgroups("age > 0"),
        lambda: loaded.subgroups("age > 0"),
        lambda: loaded.compare_models({"own": "site + age"}),
    ]
    for route in routes:
        table, warned = with_warnings(route)
        assert_same_rows(table, fit)
        assert warned == raised
    table, warned = with_warnings(fit.compare_corrections)
    assert_same_rows(table.loc[["calibrated"]], fit)
    for kind, text in raised:
        assert any(kind is other and found.endswith(text) for other, found in warned)


def test_a_screen_gives_the_fit(study, fitted):
    (fit, raised), data = fitted, study.data()
    options = study.options(data) | study.fit_options
    options["distorted"] = [name for name in study.variables if name != "x1"]
    formula, data = study.formula().replace("x1", "{x}"), data.assign(other=data["x2"])
    table = car.screen(study.call, formula, data, exposures=["x1", "other"], **options)
    assert_same_rows(table.loc[["x1"]], fit)
    note = table.loc["x1", "note"].iloc[0]
    assert all(text in note for _, text in raised)
    assert len(note) == len(" ".join(text for _, text in raised))


def test_with_nothing_distorted_a_subgroup_is_the_fit_to_that_subset(study):
    study, data = replace(study, limits=False, term="np.log(x1)"), study.data()
    data["part"] = data["young"] & (data["stratum"] < 8)
    plain = {"distorted": [], "confounder": None}
    if study.repeats == "average":
        data = data.drop_duplicates("id")
    table = study.fit(data, **plain).subgroups("part")
    subset = study.fit(data, subset=data["chosen"] & data["part"], **plain)
    assert_same_rows(table.xs("True", level="level"), subset)


def test_a_limit_under_every_value_is_no_limit(study):
    study = replace(study, limits=False)
    limited = study.fit(lod=dict.fromkeys(study.variables, 1e-9))
    assert_same_rows(limited.tidy(), study.fit())


def test_the_average_of_one_sample_is_the_plain_fit(study):
    if study.model == "mixed response" and study.limits:
        pytest.skip("An undetected response is not averaged in a mixed model.")
    study = replace(study, repeats=None, within=None)
    averaged = study.fit(repeated=car.Repeated("id", average=True))
    # A mixed model's people are by default its groups, which have several rows.
    plain = study.fit(repeated="id" if "mixed" in study.model else None)
    assert_allclose(averaged.params, plain.params, rtol=1e-6)
    assert_allclose(averaged.bse, plain.bse, rtol=1e-6)
