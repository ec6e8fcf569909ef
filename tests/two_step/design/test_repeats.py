"""People with several rows, and matched sets."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import car_statsmodels as car

from ...helpers import (
    assert_quiet,
    assert_same_fit,
    cox_of,
    flat,
    influence_of,
    two_step,
)

AVERAGE, WITHIN = car.Repeated("id", average=True), car.Repeated("id", within=True)


def visits_of(people=200, seed=0, **options):
    """People with one to four samples, in shuffled rows."""
    data = car.datasets.simulate_biomonitoring(people, seed, samples=4, **options)
    data = data.rename(columns={"exposure": "x", "creatinine": "u", "pressure": "y"})
    data = data[data["visit"] <= data["id"] % 4 + 1].assign(w=lambda d: 1 + d["id"] % 3)
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


@pytest.fixture
def visits():
    return visits_of()


def split(people, seed=0):
    """Yearly rows, in any order."""
    rows = people.rename_axis("id").reset_index()
    rows = rows.loc[rows.index.repeat(np.ceil(rows["years"]).astype(int))]
    start = rows.groupby("id").cumcount()
    stop = np.minimum(start + 1, rows["years"])
    rows = rows.assign(
        start=start, died=rows["died"] * (stop == rows["years"]), years=stop
    )
    return rows.sample(frac=1, random_state=seed).reset_index(drop=True)


@pytest.mark.parametrize("lod", [None, 0.5])
@pytest.mark.parametrize(
    "terms",
    [
        "np.log(x) + age",
        "quantiles(x, 4) + quantiles(age, 3)",
        "bs(x, 4) + center(age)",
    ],
)
def test_split_follow_up_gives_the_unsplit_fit(people, terms, lod):
    whole = cox_of(people, f"years ~ {terms}", lod=lod).fit()
    parts = cox_of(
        split(people), f"years ~ {terms}", entry="start", repeated="id", lod=lod
    )
    fit = parts.fit(cov_type="cluster")
    assert_allclose(fit.params, whole.params, rtol=1e-6)
    assert_allclose(fit.bse, whole.bse, rtol=0.03)
    assert "No. People: 600" in flat(fit.summary())
    assert "No. Samples: 600" in flat(fit.summary())
    assert_allclose(
        fit.dose_response("x")["estimate"], whole.dose_response("x")["estimate"], 1e-5
    )


@pytest.mark.parametrize("lod", [None, 0.5])
def test_split_follow_up_gives_the_unsplit_routes(people, lod):
    whole = cox_of(people, lod=lod).fit().sensitivity()
    parts = cox_of(split(people), entry="start", repeated="id", lod=lod).fit()
    assert "own_level" in whole.index
    assert_allclose(parts.sensitivity()["estimate"], whole["estimate"], atol=1e-6)


def test_split_follow_up_with_no_person_named(people):
    with pytest.warns(car.CARWarning, match="split follow-up.*repeated="):
        cox_of(split(people), entry="start").fit()
    rounded = people.assign(x=people["x"].round(1) + 0.1, u=people["u"].round(-2) + 50)
    report = cox_of(rounded, "I(age + np.ceil(years)) ~ x", entry="age").fit().summary()
    assert "split" not in flat(report)


@pytest.mark.parametrize(
    ("response", "family"), [("y", "Gaussian"), ("disease", "Binomial")]
)
def test_with_nothing_distorted_it_is_gee(visits, response, family):
    formula, family = f"{response} ~ np.log(x) + age", getattr(sm.families, family)()
    ours = two_step(
        visits, formula, car.glm, distorted=[], repeated="id", family=family
    ).fit(cov_type="cluster")
    theirs = smf.gee(formula, "id", visits, family=family).fit(ctol=1e-10)
    factor = 200 / 199 * (len(visits) - 1) / (len(visits) - 3)
    assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert_allclose(ours.cov_params(), factor * theirs.cov_params(), rtol=1e-6)


def test_average_by_hand(visits):
    fit = two_step(visits, repeated=AVERAGE, given="age + male + C(visit)").fit()
    calibration = car.calibrate(
        visits, "x", confounder="u", given="age + male + C(visit)", repeated="id"
    )
    means = (
        calibration.transform(visits)
        .assign(x=lambda d: np.log(d["x"]))
        .groupby("id")
        .mean()
    )
    assert_allclose(fit.params, smf.ols("y ~ x + age + male", means).fit().params)
    assert fit.nobs == len(fit.resid) == 200
    for formula, options in [
        ("y ~ x + visit", {}),
        ("visit ~ x", {}),
        ("y ~ x", {"weights": "visit"}),
    ]:
        with pytest.raises(ValueError, match=r"'visit' varies within person \d"):
            two_step(visits, formula, repeated=AVERAGE, **options)


def test_within_is_the_fixed_effects_curve(visits):
    fit = two_step(visits, repeated=WITHIN).fit(1)
    slope = smf.ols("np.log(x) ~ np.log(u) + C(id)", visits).fit().params["np.log(u)"]
    assert np.log(fit.distortions([100, 100 * np.e])["x"]).diff().iloc[
        1
    ] == pytest.approx(slope)
    with pytest.raises(ValueError, match="each must vary within people"):
        two_step(visits, "y ~ x", repeated=WITHIN, lod=0.3, confounder=["u", "male"])
    with pytest.warns(car.CARWarning, match="Only 15 people have two"):
        two_step(visits.query("visit == 1 or id < 20"), repeated=WITHIN).fit()


def test_within_sees_through_body_build():
    data = visits_of(2000)
    build = np.exp(np.random.default_rng(0).normal(0, 0.5, 2000))[data["id"]]
    data = data.assign(
        u=data["u"] * build, x=data["true_exposure"] * data["u"] ** 0.9 * build**1.9
    )
    data["x"] *= np.random.default_rng(1).lognormal(0, 0.2, len(data))
    between, within = (
        car.calibrate(data, "x", confounder="u", repeated=r)
        for r in (car.Repeated("id", within=False), "id")
    )
    exponents = [
        np.log(c.distortions([60, 60 * np.e])["x"]).diff().iloc[1]
        for c in (between, within)
    ]
    assert exponents[0] > 1.1
    assert exponents[1] == pytest.approx(0.9, abs=0.03)
    between.remove_data()
    assert between.test_distortion().within_between.loc["x", "pvalue"] < 1e-6


CASES = {
    "rows": ({"repeated": "id"}, "y ~ x + age"),
    "average": ({"repeated": AVERAGE}, "y ~ x + age"),
    "average of zeros": ({"repeated": AVERAGE, "distorted": "v"}, "y ~ v + age"),
    "within": ({"repeated": WITHIN}, "y ~ x + age"),
    "both": ({"repeated": car.Repeated("id", True, True)}, "y ~ np.log(x) + age"),
    "limit": ({"repeated": "id", "lod": 0.4}, "y ~ x + age"),
    "matched": ({"model": car.clogit, "groups": "id"}, "I(visit % 3 == 1) ~ x + u"),
}


@pytest.mark.parametrize("case", CASES)
def test_influence_is_the_derivative_in_a_persons_weight(visits, case):
    options, formula = CASES[case]
    data = pd.concat([visits, visits[:40]], ignore_index=True)
    data["v"] = data["x"] * (data["visit"] != 2)

    def fit(person=0, change=0.0):
        weights = data["w"] * (1 + change * (data["id"] == person))
        return two_step(data, formula, weights=weights, **options).fit(2)

    centre = fit()
    rows = centre.model._prepared
    influence = influence_of(rows)
    for person in (data["id"][0], 3, 6):
        numerical = (fit(person, 1e-3).params - fit(person, -1e-3).params) / 2e-3
        actual = influence[:, data["id"][rows.index] == person].sum(axis=1)
        assert_allclose(actual / centre.bse, numerical / centre.bse, atol=1e-3)


@pytest.mark.parametrize("repeated", ["id", AVERAGE, WITHIN])
def test_it_works_with_everything(visits, repeated):
    lod = None if repeated is WITHIN else 0.3
    data = pd.concat([visits, visits[:40]], ignore_index=True)
    for survey in (None, car.Survey("w", "stratum"), car.Survey("w", "stratum", "psu")):
        options = {"repeated": repeated, "lod": lod, "survey": survey}
        fit = two_step(data, confounder="np.log(u)", **options).fit()
        loaded = pickle.loads(pickle.dumps(fit))
        assert_same_fit(loaded.model.fit(2), fit.model.fit(2))
        assert_allclose(loaded.bootstrap(100, 0).bse, fit.bse, rtol=0.3)
        assert len(loaded.compare_corrections()) == 7 * 4
        assert loaded.test_distortion().within_between.shape == (1, 4)
    assert fit.df_resid_inference == 15
    assert len(fit.plot_diagnostics().axes) >= 6


def test_units_must_hold_whole_people(visits):
    with pytest.raises(ValueError, match="more than one PSU"):
        two_step(visits, repeated="id", survey=car.Survey(psu="visit"))
    with pytest.raises(ValueError, match="rows as independent"):
        two_step(visits, repeated="id").fit(cov_type="HC0")
    fit = two_step(visits, repeated="id").fit(
        cov_type="cluster", cov_kwds={"groups": "stratum"}
    )
    assert fit.df_resid_inference == 14
    assert fit.model.fit().df_resid_inference == 199


def test_copied_rows_set_off_no_check():
    fired = 0
    for seed in range(25):
        data = car.datasets.simulate_biomonitoring(300, seed)
        data["exposure"] = (
            data["true_exposure"] * data["creatinine"] * (data.index % 4 > seed % 2 - 1)
        )
        data = data.loc[data.index.repeat(4)].rename_axis("id").reset_index()
        fit = two_step(
            data,
            "pressure ~ exposure + age + male",
            distorted="exposure",
            confounder="creatinine",
        )
        fit = fit.fit(cov_type="cluster", cov_kwds={"groups": "id"})
        fired += (
            "Warning" in str(fit.summary()) or fit.calibration.spline_df.iloc[0] > 5
        )
    assert fired <= 1


def test_icc_is_mixedlms(visits):
    calibration = car.calibrate(visits, "x", confounder="u", repeated="id")
    table = calibration.icc()
    for column, data in (
        ("estimate", calibration.transform(visits)),
        ("observed", visits),
    ):
        mixed = smf.mixedlm("np.log(x) ~ 1", data, groups="id").fit(gtol=1e-7)
        between = mixed.cov_re.iloc[0, 0]
        assert table[column]["x"] == pytest.approx(
            between / (between + mixed.scale), abs=1e-5
        )
    assert table["conf_low"]["x"] < table["estimate"]["x"] < table["conf_high"]["x"]
    with pytest.raises(ValueError, match="repeated="):
        car.calibrate(visits, "x", confounder="u").icc()


def test_undetected_samples_give_the_same_icc_and_average():
    data = visits_of(4000)
    data["y"] = np.log(data["true_exposure"])
    whole, hidden = (
        two_step(data, repeated=AVERAGE, lod=lod).fit() for lod in (None, 0.6)
    )
    assert hidden.params.iloc[1] == pytest.approx(whole.params.iloc[1], rel=0.025)
    assert_allclose(
        hidden.calibration.icc().iloc[0, :3],
        whole.calibration.icc().iloc[0, :3],
        atol=0.02,
    )


@given(st.integers(0, 10**6))
def test_clogit_is_the_sum_over_all_choices_of_cases(seed):
    rng = np.random.default_rng(seed)
    sets = np.arange(40).repeat(rng.integers(1, 7, 40))
    x = np.c_[rng.lognormal(0, 1, len(sets)), rng.normal(size=len(sets))]
    y = 1 * (rng.random(len(sets)) < special.expit(x @ [0.3, -0.5] - 1))
    data = pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "set": sets})
    fit = car.clogit(
        "y ~ a + b", data, groups="set", distorted=[], confounder=None
    ).fit()
    score, information = np.zeros(2), np.zeros((2, 2))
    for rows in (np.flatnonzero(sets == s) for s in range(40)):
        sums = np.array(
            [
                x[list(c)].sum(axis=0)
                for c in itertools.combinations(rows, y[rows].sum())
            ]
        )
        chances = special.softmax(sums @ fit.params.to_numpy())
        score += y[rows] @ x[rows] - chances @ sums
        information += (sums.T * chances) @ sums - np.outer(*[chances @ sums] * 2)
    assert_allclose(score, 0, atol=1e-7)
    assert_allclose(fit.cov_params(), np.linalg.inv(information), rtol=1e-6, atol=1e-12)


def test_clogit_as_a_user_meets_it(people):
    people["set"] = people.index // 4
    options = {"model": car.clogit, "groups": "set"}
    fit = assert_quiet(two_step(people, "disease ~ np.log(x) + age", **options).fit)
    empty = (people.groupby("set")["disease"].sum() == 0).sum()
    assert f"{empty} sets with no case" in flat(fit.summary())
    assert_allclose(fit.bootstrap(200, 0).bse, fit.bse, rtol=0.25)
    assert fit.dose_response("x").attrs["measure"] == "Odds ratio"
    assert len(pickle.loads(pickle.dumps(fit)).compare_corrections()) == 14
    assert len(fit.plot_diagnostics().axes) == 6
    for formula, more, message in [
        ("disease ~ set", {"distorted": []}, "no information on 'set'"),
        ("count ~ x", {}, "1 for a case"),
        ("disease ~ x", {"weights": "w"}, "weights vary within"),
        ("disease ~ x + I(disease * (age > 70))", {}, "separation"),
    ]:
        with pytest.raises(ValueError, match=message):
            two_step(people, formula, **options | more).fit()


def test_likely_mistakes_with_repeats(visits):
    with pytest.warns(car.CARWarning, match="only 4 clusters"):
        two_step(visits, repeated="visit").fit()
    fit = two_step(visits, confounder=["u", "C(stratum)"], repeated="id").fit()
    assert fit.test_distortion().within_between.loc["x", "pvalue"] > 0.001
    visits.loc[0, "x"] = 0
    with pytest.warns(car.CARWarning, match="not of their logs"):
        car.calibrate(visits, "x", confounder="u", repeated="id").icc()


def test_split_follow_up_of_matched_sets(people):
    people["set"] = people.index // 5
    whole = cox_of(people, strata="set").fit()
    parts = cox_of(split(people), strata="set", entry="start", repeated="id").fit()
    assert parts.df_resid_inference < 200
    assert_allclose(parts.bse, whole.bse, rtol=0.02)


def test_a_rare_level_is_counted_in_people(people):
    people["rare"] = people.index.isin(
        people.query("years > 7 and died == 1").index[:6]
    )
    formula = "years ~ np.log(x) + rare"
    parts = cox_of(split(people), formula, entry="start", repeated="id").fit()
    assert_allclose(parts.bse, cox_of(people, formula).fit().bse, rtol=0.02)
