"""Survey designs in every model. tests/reference compares the plain ones with R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import car_statsmodels as car
from car_statsmodels.core._covariance import SamplingUnits

from ..helpers import (
    SURVEY,
    assert_quiet,
    assert_same_fit,
    cox_of,
    flat,
    model_of,
    two_step,
)


def paper(method):
    return lambda data, **options: model_of(data, "z ~ x + male", "u", **options).fit(
        method
    )


FITS = {
    **{method: paper(method) for method in ("binned", "detrended", "spline")},
    "logit": lambda data, **options: two_step(
        data, "disease ~ np.log(x) + age", car.logit, **options
    ).fit(),
    "cox": lambda data, **options: cox_of(data, **options).fit(),
}


@pytest.fixture(params=FITS)
def fit_of(request):
    return FITS[request.param]


def test_design_degrees_of_freedom(people, fit_of):
    fit = fit_of(people, survey=SURVEY)
    assert_allclose(fit.params, fit_of(people, weights="w").params)
    assert_allclose(fit.conf_int()[1], fit.params + stats.t.ppf(0.975, 15) * fit.bse)
    assert fit.wald_test(np.eye(3)[1:]).df_denom == 14
    for part in (
        "No. Strata: 15",
        "No. PSUs: 30",
        "Df Design: 15",
        "F-statistic",
        "P>|t|",
    ):
        assert part in flat(fit.summary())
    unique = car.Survey(
        people["w"],
        people["stratum"].astype(str) + "s",
        2 * people["stratum"] + people["psu"],
    )
    assert_same_fit(fit_of(people, survey=unique), fit)


def test_a_subpopulation_leaves_the_design_whole(people, fit_of):
    people["psu"] = people.index % 3
    keep = (people["stratum"] > 8) | (people["psu"] > 0)
    fit = fit_of(people, survey=SURVEY, subset=keep)
    assert fit.df_resid_inference == 45 - 8 - 15
    for other in (
        people.assign(x=people["x"].where(keep)),
        people.assign(w=people["w"] * keep),
        people.assign(w=people["w"].where(keep)),
    ):
        assert_same_fit(fit_of(other, survey=SURVEY), fit)
    dropped = fit_of(people[keep], survey=SURVEY)
    assert_allclose(dropped.params, fit.params)
    assert not np.allclose(dropped.bse, fit.bse, rtol=1e-3)


def test_lonely_psus(people, fit_of):
    people.loc[people["stratum"] == 7, "psu"] = 1
    with pytest.raises(ValueError, match="Stratum 7 .*one PSU.*'adjust'.*'certainty'"):
        fit_of(people, survey=SURVEY)
    adjust, certainty = (
        fit_of(people, survey=car.Survey("w", "stratum", "psu", lonely))
        for lonely in ("adjust", "certainty")
    )
    assert (adjust.bse > certainty.bse).any()
    assert (
        fit_of(people, survey=SURVEY, subset=people["stratum"] != 7).df_resid_inference
        == 14
    )
    for options in (
        {"survey": car.Survey("w", "stratum", "stratum", "certainty")},
        {"survey": SURVEY, "subset": (people["psu"] == 2)},
    ):
        with pytest.raises(ValueError, match="no degrees of freedom"):
            fit_of(people, **options)


def test_errors(people, fit_of):
    with pytest.raises(ValueError, match="weights= cannot be given together"):
        fit_of(people, survey=SURVEY, weights="w")
    with pytest.raises(ValueError, match="conflicts with survey="):
        fit_of(people, survey=SURVEY).model.fit(cov_type="HC1")
    with pytest.raises(TypeError, match="must be a car.Survey"):
        fit_of(people, survey={"psu": "psu"})
    for name, role in (("stratum", "strata"), ("psu", "psu")):
        gapped = people.assign(**{name: people[name].where(people.index > 1)})
        with pytest.raises(
            ValueError, match=f"{role} '{name}' is missing in 2 of the rows used"
        ):
            fit_of(gapped, survey=SURVEY)
        assert fit_of(gapped, survey=SURVEY, subset=people.index > 1).nobs == 598
    with pytest.raises(ValueError, match="lonely must be"):
        car.Survey(lonely="average")


def test_arrays(people):
    design = car.Survey(people["w"], people["stratum"].to_numpy(), people["psu"][::-1])
    exog = people[["x", "male"]].assign(const=1)[["const", "x", "male"]]
    assert_same_fit(
        car.CAR(people["z"], exog, people["u"], survey=design).fit("binned"),
        FITS["binned"](people, survey=SURVEY),
    )
    with pytest.raises(TypeError, match="must be a vector here"):
        car.CAR(people["z"], exog, people["u"], survey=SURVEY)


def test_too_many_constraints(people):
    fit = two_step(people, "y ~ x + C(clinic % 20)", survey=SURVEY).fit()
    for call in (fit.wald_test_terms, lambda: fit.f_test(np.eye(21)[:16])):
        with pytest.raises(ValueError, match="constraints.*only 15 degrees of freedom"):
            call()
    assert "not tested jointly" in flat(fit.summary())


def test_a_clustered_summary_shows_both_degrees_of_freedom(data):
    fit = model_of(data).fit(cov_type="cluster", cov_kwds={"groups": "clinic"})
    assert f"Df Residuals: {fit.df_resid:.0f}" in flat(fit.summary())
    assert "Df Clusters: 39" in flat(fit.summary())


@pytest.mark.parametrize("confounder", ["U", "C(U > U.median())"])
def test_a_binned_fits_bands_follow_its_clusters(confounder):
    # Each person's row is there four times, which tells no more than once.
    once = car.datasets.simulate_paper(1500, seed=0)
    copied = once.loc[once.index.repeat(4)].rename_axis("person").reset_index()
    options = {"bins": 15} if confounder == "U" else {}
    widths = {"bandwidth": 1.0} if confounder == "U" else {}

    def half_widths(fit):
        bands = fit.varying_coefficients(bands=True, **widths)
        return bands["upper"] - bands["estimate"]

    alone = model_of(once, "Y ~ X1", confounder).fit("detrended", **options)
    fit = model_of(copied, "Y ~ X1", confounder).fit(
        "detrended", cov_type="cluster", cov_kwds={"groups": "person"}, **options
    )
    clustered = assert_quiet(lambda: half_widths(fit))
    assert_allclose(clustered.median(), half_widths(alone).median(), rtol=0.1)
    fit.remove_data()
    with pytest.warns(car.InferenceWarning, match="ignore the clusters"):
        assert (half_widths(fit).median() < 0.6 * clustered.median()).all()


@pytest.mark.parametrize("lonely", ["adjust", "certainty"])
def test_rao_wu_weights_reproduce_the_variance_of_a_total(lonely):
    rng, stratum = np.random.default_rng(0), np.array([2, 0, 1, 0, 2, 1, 3, 2])
    unit, values = rng.integers(7, size=40), rng.normal(0.3, 1, (1, 40))
    sampling = SamplingUnits.of_survey(unit, stratum, lonely)
    times = np.array([sampling.resample(rng) for _ in range(20_000)])
    assert_allclose(times.mean(axis=0), 1, atol=0.03)
    assert (times @ values[0]).var() == pytest.approx(
        sampling.covariance(values)[0, 0], rel=0.03
    )


def test_the_bootstrap_resamples_psus(people, fit_of):
    copies = people.assign(psu=people.index).loc[people.index.repeat(4)]
    options = {"survey": car.Survey("w", "stratum", "psu")}
    fit = fit_of(copies, **options)
    if fit.method in ("binned", "detrended"):
        fit = fit.model.fit(fit.method, bins=6, binning="quantile")
    assert_allclose(fit.bootstrap(120, 0).bse, fit.bse, rtol=0.3)


def test_the_distortion_test_under_a_survey(people):
    test = model_of(people, "z ~ x", "u", survey=SURVEY).fit().test_distortion()
    assert test.df_num + test.df_denom == 16
    assert test.pvalue < 0.01


def jackknife(fit_of, data):
    """Of both steps. A PSU leaves by its weights, so the knots stay as they were."""
    variance, centre = 0, fit_of(data["WTSA2YR"]).params
    for _, stratum in data.groupby("SDMVSTRA"):
        m = stratum["SDMVPSU"].nunique()
        for _, psu in stratum.groupby("SDMVPSU"):
            factor = pd.Series(1.0, data.index)
            factor[stratum.index], factor[psu.index] = m / (m - 1), 1e-9
            variance += (
                (fit_of(data["WTSA2YR"] * factor).params - centre) ** 2 * (m - 1) / m
            )
    return np.sqrt(variance)


@pytest.mark.parametrize(
    ("file", "response", "model", "options"),
    [
        ("metals", "I(DIQ010 == 1)", car.logit, {}),
        ("metals", "BPXSY1", car.ols, {}),
        ("mortality", "PERMTH_EXM", car.phreg, {"status": "MORTSTAT"}),
    ],
)
def test_nhanes_against_a_jackknife(joined, file, response, model, options):
    data = joined(file)

    def fit_of(weights):
        return model(
            f"{response} ~ np.log2(URXUCD) + RIDAGEYR + C(RIAGENDR)",
            data,
            data["RIDAGEYR"] >= 20,
            distorted="URXUCD",
            confounder="URXUCR",
            survey=car.Survey(weights, "SDMVSTRA", "SDMVPSU"),
            **options,
        ).fit(spline_df=5)

    fit = fit_of("WTSA2YR")
    assert_allclose(fit.bse, jackknife(fit_of, data), rtol=0.1)
    if file == "mortality":
        ratios = np.exp(
            fit.compare_ols().loc["np.log2(URXUCD)", ["ols_estimate", "car_estimate"]]
        )
        assert_allclose(ratios, [1.13, 1.35], atol=0.01)
