"""Features in combination, each against a known truth or the direct fit."""

import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.datasets import simulate_biomonitoring as sim

from ..helpers import flat

URINE = {"distorted": "exposure", "confounder": "creatinine"}
PLAIN = {"distorted": [], "confounder": None}
PRESSURE = "pressure ~ np.log2(exposure) + age + male"


def split(data):
    data = data.assign(id=data.index, start=0.0)
    early = data.assign(years=data["years"] / 2, died=0)
    return pd.concat([early, data.assign(start=early["years"])], ignore_index=True)


def test_a_subgroup_of_matched_sets_has_the_errors_of_its_subset():
    data, sets = sim(1500, 0), {"groups": ["age", "male"], "given": "age + male"}
    formula = "disease ~ np.log2(exposure)"
    fit = car.clogit(formula, data, **sets, **URINE).fit()
    table, adjusted = fit.subgroups("age >= 70"), fit.calibration.transform(data)
    subset = car.clogit(formula, adjusted, data["age"] >= 70, **sets, **PLAIN).fit()
    assert_allclose(table["std_error"].iloc[1], subset.bse.iloc[0], rtol=0.02)


def test_two_large_strata_are_rs():
    model = car.clogit(
        "disease ~ np.log2(exposure) + age", sim(300, 0), groups="male", **PLAIN
    )
    fit = model.fit()
    assert_allclose([fit.params.iloc[0], fit.bse.iloc[0]], [0.2288, 0.1306], atol=5e-5)
    with pytest.warns(car.InferenceWarning, match="too few matched sets"):
        model.fit(cov_type="HC0")
    with pytest.raises(ValueError, match="too few matched sets"):
        fit.bootstrap(5)


def test_sets_that_span_psus_ignore_the_order_of_rows():
    data, design = sim(600, 0), car.Survey(None, "stratum", "psu")
    first, second = (
        car.clogit(
            "disease ~ exposure", rows, groups="age", survey=design, **URINE
        ).fit()
        for rows in (data, data[::-1])
    )
    assert_allclose(first.bse, second.bse)


@pytest.mark.parametrize("lod", [None, "limit"])
@pytest.mark.parametrize("confounder", ["coarse", "batch", "gravity"])
def test_samples_that_tie_by_chance_stay_apart(confounder, lod):
    data = sim(400, 0, samples=3, undetected=0.4)
    data = data.assign(
        coarse=(data["creatinine"] / 40).round().clip(1, 6),
        batch=(data["id"] % 12).astype(str) + "b",
        gravity=1 + (data["creatinine"] / 7000).round(3),
        exposure=data["exposure"].round(2),
    )
    fit = car.calibrate(data, "exposure", confounder=confounder, lod=lod, repeated="id")
    assert fit.nobs["exposure"] == 1200
    assert "so each row is a sample" in flat(fit.summary())


@pytest.mark.parametrize("samples", [1, 3])
def test_copies_count_once_though_their_values_tie_too(samples):
    data = sim(400, 0, samples=samples, undetected=0.4)
    data = data.assign(id=data.get("id", data.index), u=data["creatinine"].round(-1))
    doubled = pd.concat([data, data[::2]], ignore_index=True)
    fit = car.calibrate(doubled, "exposure", confounder="u", lod="limit", repeated="id")
    distinct = len(data.drop_duplicates(["id", "exposure", "u"]))
    assert fit.nobs["exposure"] == distinct
    assert "count once" in flat(fit.summary())


@pytest.mark.parametrize("lod", [None, "limit"])
def test_stray_copies_merge_nobody_elses_samples(lod):
    data = sim(400, 0, samples=3, undetected=0.4)
    data["creatinine"] = (data["creatinine"] / 40).round().clip(1, 6)
    stray = pd.concat([data, data[data["below"] == 0][:3]], ignore_index=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", car.DetectionLimitWarning)
        fit = car.ols(PRESSURE, stray, lod=lod, repeated="id", **URINE).fit()
    assert "the 3 with a detected value count once" in flat(fit.summary())
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.calibration.nobs["exposure"] == 1200
    assert fit.calibration.describe("male")["nobs"].sum() == 3 * 1200


def test_a_column_can_name_the_samples():
    data = sim(200, 0, samples=3, undetected=0.4)
    data["creatinine"] = (data["creatinine"] / 40).round().clip(1, 6)
    doubled, named = pd.concat([data, data]), car.Repeated("id", sample="visit")
    options = URINE | {"lod": "limit", "repeated": named}
    fit = car.ols(PRESSURE, doubled, **options).fit()
    assert fit.calibration.nobs["exposure"] == 600
    assert_allclose(fit.params, car.ols(PRESSURE, data, **options).fit().params)
    assert len(pickle.loads(pickle.dumps(fit)).calibration.describe("male")) == 6
    with pytest.raises(ValueError, match="same sample 'male' differ in 'exposure'"):
        car.ols(PRESSURE, data, repeated=car.Repeated("id", sample="male"), **URINE)


@pytest.mark.parametrize("distortion", ["multiplicative", "additive"])
def test_standardization_includes_its_own_fit(distortion):
    """Its errors are the jackknife's, of both regressions written out."""
    data, rng = sim(300, 0), np.random.default_rng(0)
    data["y"] = data["creatinine"] * rng.lognormal(0, 0.2, 300)
    data["arm"] = rng.integers(2, size=300)
    options = {"distorted": "y", "confounder": "creatinine", "distortion": distortion}
    table = (
        car.ols("y ~ arm", data, **options).fit(cov_type="HC3").compare_corrections()
    )

    def slope(rows):
        u = np.log(rows["creatinine"])
        y = rows["y"] / np.exp(u - u.groupby(rows["arm"]).transform("mean"))
        return y.groupby(rows["arm"]).mean().diff().iloc[1]

    left_out = np.array([slope(data.drop(row)) for row in data.index])
    found = table.loc[("standardized", "arm")]
    assert_allclose(found["estimate"], slope(data))
    assert_allclose(found["std_error"], left_out.std() * 299**0.5, rtol=0.01)


def test_refits_warn_of_what_undetected_values_do_not_see():
    data = sim(2000, 0, undetected=0.5)
    fit = car.ols("pressure ~ np.log2(exposure)", data, lod="limit", **URINE).fit()
    with pytest.warns(
        car.DetectionLimitWarning, match="model 'aged': given= lacks 'age'"
    ):
        fit.compare_models({"crude": "", "aged": "age"})
    # Averaged samples are conditioned on each other, and cannot be on a subgroup too.
    options = {"lod": "limit", "repeated": car.Repeated("id", average=True), **URINE}
    data = sim(2000, 0, undetected=0.5, samples=2)
    fit = car.ols("pressure ~ np.log2(exposure)", data, **options).fit()
    with pytest.warns(car.DetectionLimitWarning, match="lacks the column that"):
        assert fit.subgroups("age >= 60")["note"].str.contains("given=").all()


def test_a_censored_response_keeps_each_subgroups_slope():
    data, rng = sim(4000, 0), np.random.default_rng(0)
    data["z"] = rng.normal(size=4000)
    data["exposure"] *= np.exp(data["z"] * data["male"])
    limit = data["exposure"].median()
    fit = car.ols("np.log(exposure) ~ z + male + age", data, lod=limit, **URINE).fit()
    assert_allclose(
        fit.subgroups("male").xs("z", level="term")["estimate"], [0, 1], atol=0.06
    )


def test_a_screen_of_several_sees_split_follow_up():
    data = split(sim(400, 0)).assign(other=lambda d: d["exposure"] ** 2)
    with pytest.warns(car.DataWarning, match="split follow-up"):
        table = car.screen(
            car.phreg,
            "years ~ np.log({x})",
            data,
            exposures=["exposure", "other"],
            confounder="creatinine",
            status="died",
            entry="start",
        )
    assert table["note"].str.contains("split follow-up").all()


def test_groupings_of_one_name_are_all_kept():
    data = sim(500, 0)
    table = (
        car.ols(PRESSURE, data, **URINE).fit().subgroups([data.age > 40, data.age > 60])
    )
    assert list(table.index.unique("group")) == ["age", "age (2)"]
    assert list(table["nobs"][1::2]) == [(data.age > 40).sum(), (data.age > 60).sum()]


@pytest.mark.parametrize(
    ("confounder", "at"),
    [
        ("np.log(creatinine)", np.log(100)),
        ("np.sqrt(creatinine)", 10),
        ("creatinine / 50", 2),
    ],
)
def test_describe_divides_by_the_amount(confounder, at):
    data = sim(500, 0)
    table = car.calibrate(data, "exposure", confounder=confounder).describe(at=at)
    expected = np.exp(np.log(data["exposure"] * 100 / data["creatinine"]).mean())
    assert_allclose(table.loc[("exposure", "ratio"), "geometric_mean"], expected)


def test_nothing_divides_by_a_log_that_cannot_be_undone():
    fit = car.ols(
        PRESSURE, sim(500, 0), distorted="exposure", confounder="np.log(creatinine + 1)"
    ).fit()
    assert "ratio" not in fit.compare_corrections().index
    assert ("exposure", "ratio") not in fit.calibration.describe(at=4).index


def test_every_table_counts_split_follow_up_once():
    options = URINE | {"status": "died", "entry": "start", "repeated": "id"}
    fit = car.phreg(
        "years ~ quantiles(exposure, 2)", split(sim(400, 0)), **options
    ).fit()
    assert fit.quantile_table()["nobs"].sum() == 400
    assert fit.subgroups("male")["nobs"].sum() == 400
    assert fit.compare_models({"aged": "age"})["nobs"].item() == 400


@pytest.mark.parametrize(
    "formula", ["np.log(exposure) ~ age + male", "y ~ np.log(exposure) + age + male"]
)
def test_the_scale_is_that_of_the_whole_values(formula):
    data = sim(4000, 0)
    data["y"] = np.log(data["true_exposure"]) + np.random.default_rng(0).normal(
        0, 0.5, 4000
    )
    hidden = car.ols(formula, data, lod=data["exposure"].median(), **URINE).fit()
    assert_allclose(
        hidden.scale, car.ols(formula, data, **URINE).fit().scale, rtol=0.06
    )


def test_a_rare_level_with_only_events_costs_no_subgroup():
    data = sim(400, 0)
    data["race"] = np.where(data.index % 4 == 0, "b", "a").astype(object)
    lone = data.index[(data["male"] == 1) & (data["disease"] == 1)][0]
    data.loc[[lone, *data.index[data["male"] == 0][:30]], "race"] = "c"
    formula = "disease ~ exposure + race"
    row = (
        car.logit(formula, data, **PLAIN)
        .fit()
        .subgroups("male")
        .loc[[("male", "1", "exposure")]]
    )
    rest = car.logit(formula, data.drop(lone).query("male == 1"), **PLAIN).fit()
    assert_allclose(
        row[["estimate", "std_error"]], rest.tidy().loc[["exposure"]].iloc[:, :2]
    )
    assert "only events" in row["note"].item()


def test_a_variable_in_one_psu():
    data = sim(900, 0, samples=2)
    data["rare"] = data["exposure"].where((data["stratum"] == 1) & (data["psu"] == 1))
    design = car.Survey("weight", "stratum", "psu")
    fit = car.calibrate(
        data,
        ["exposure", "rare"],
        confounder="creatinine",
        survey=design,
        repeated="id",
    )
    with pytest.warns(car.InferenceWarning, match="'rare' is in too few PSUs"):
        table = fit.icc()
    assert table["estimate"].notna().all()
    assert list(table["conf_low"].isna()) == [False, True]
    fit.remove_data()
    assert "exposure" in flat(fit.summary())


def test_a_limit_needs_rows_to_predict_at():
    fit = car.ols(PRESSURE, sim(300, 0, undetected=0.2), lod="limit", **URINE).fit()
    with pytest.raises(ValueError, match="lod need exog"):
        fit.predict(lod=0.5)


def test_a_process_pool_names_the_function_that_it_cannot_take():
    scope = {"halved": lambda x: x / 2}
    with (
        ProcessPoolExecutor(1) as pool,
        pytest.raises(ValueError, match="'halved' cannot"),
    ):
        car.screen(
            car.ols,
            "pressure ~ halved({x})",
            sim(100, 0),
            exposures=["exposure"],
            confounder="creatinine",
            executor=pool,
            eval_env=scope,
        )


@pytest.mark.parametrize("design", [True, False])
def test_each_exposure_may_have_its_own_weights(design):
    data, rng = sim(600, 0), np.random.default_rng(0)
    for name in "ab":
        data[name] = data["exposure"] * rng.lognormal(0, 0.3, 600)
        data[f"{name}_weight"] = rng.choice([np.nan, 1, 3], 600)

    def sampling(column):
        return (
            {"survey": car.Survey(column, "stratum", "psu")}
            if design
            else {"weights": column}
        )

    table = car.screen(
        car.ols,
        "pressure ~ {x}",
        data,
        exposures=["a", "b"],
        confounder="creatinine",
        **sampling("{x}_weight"),
    )
    for name in "ab":
        options = {"distorted": name, "confounder": "creatinine"}
        fit = car.ols(
            f"pressure ~ {name}", data, **options, **sampling(f"{name}_weight")
        ).fit()
        assert_allclose(table.loc[name].iloc[0, :2].tolist(), fit.tidy().iloc[1, :2])


def test_the_warnings_and_the_summary_count_the_same_samples():
    data = car.datasets.simulate_biomonitoring(300, seed=0, samples=6)
    data["creatinine"] = (data["creatinine"] / 80).round().clip(1, 3)
    data.loc[data["id"] < 25, "exposure"] = -99.0
    model = car.ols(
        "pressure ~ exposure + age",
        data,
        distorted="exposure",
        confounder="creatinine",
        repeated="id",
    )
    with pytest.warns(car.DataWarning, match="is -99 in 150 rows"):
        fit = model.fit()
    assert "each row is a sample" in flat(fit.summary())
