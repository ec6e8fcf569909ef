"""Values that are not what they are taken for, in a variable or its confounder."""

import numpy as np
import pandas as pd
import pytest

import car_statsmodels as car

from ...helpers import assert_quiet

FORMULA = "pressure ~ np.log2(exposure) + age + male"
URINE = {"distorted": "exposure", "confounder": "creatinine"}
MARKER = URINE | {"confounder": "marker"}


@pytest.fixture(scope="module")
def survey():
    return car.datasets.simulate_biomonitoring(3000, seed=0)


@pytest.fixture(params=[1, -1], ids=["creatinine", "flow"])
def marked(survey, request):
    """The survey with a marker that falls in dilute urine, or one that rises."""
    return survey.assign(marker=survey["creatinine"] ** request.param)


def test_blanks_are_dilute_whichever_way_the_marker_runs(marked):
    def fit(blank):
        data = marked.assign(exposure=marked["exposure"].mask(blank))
        return car.ols(FORMULA, data, **MARKER).fit()

    with pytest.warns(car.DetectionLimitWarning, match="mostly of the dilute samples"):
        fit(marked["exposure"] < 0.3)
    concentrated = marked["creatinine"] > marked["creatinine"].median()
    assert_quiet(lambda: fit(concentrated & (marked.index % 5 == 0)))


@pytest.mark.parametrize("empty", [np.nan, 0.0])
def test_unmeasured_samples_that_are_flagged_as_undetected(marked, empty):
    def fit(below):
        data = marked.assign(exposure=marked["exposure"].mask(below, empty))
        lod = car.LimitFlag(below, limit=0.5)
        return car.ols(FORMULA, data, lod=lod, **MARKER).fit()

    below = marked["exposure"] < 0.5
    assert_quiet(lambda: fit(below))
    with pytest.warns(car.DetectionLimitWarning, match="most concentrated samples"):
        fit(below | (marked.index % 7 == 0))


@pytest.mark.parametrize(
    ("gravity", "codes", "message"),
    [
        (False, [-1, 0], "negative only in"),
        (False, [9999], "otherwise at most"),
        (True, [1020], "no urine has"),
        (True, [0], "no urine has"),
    ],
)
def test_codes_in_the_confounder(survey, gravity, codes, message):
    confounder = survey["creatinine"].copy()
    if gravity:
        confounder = 1 + (confounder / 7000).clip(upper=0.04).round(3)
    confounder[:10] = np.resize(codes, 10)
    with pytest.warns(car.DataWarning, match=message):
        car.ols(FORMULA, survey.assign(creatinine=confounder), **URINE).fit()


def test_a_few_high_limits_hide_no_percentile(survey):
    def median(rows):
        limit = pd.Series(0.3, survey.index).mask(survey.index < rows, 2.0)
        data = survey.assign(limit=limit)
        cal = car.calibrate(data, lod="limit", **URINE)
        return cal.describe().loc[("exposure", "observed"), "p50"]

    assert median(5) == pytest.approx(survey["exposure"].median(), rel=0.01)
    assert median(100) == -np.inf


def test_a_screen_has_a_flag_for_each_exposure(survey):
    columns = {"a": survey["exposure"], "b c": survey["exposure"] ** 0.5}
    flags = {"a_code": columns["a"] < 0.5, "b c_code": columns["b c"] < 0.5}
    data = survey.assign(**columns, **{name: 2 * x for name, x in flags.items()})

    def screen(flag):
        return car.screen(
            car.ols,
            "pressure ~ np.log2({x}) + age + male",
            data,
            exposures=list(columns),
            confounder="creatinine",
            lod=car.LimitFlag(flag, limit=0.5),
        )

    shares = screen("{x}_code == 2")["below_limit"]
    assert shares.tolist() == pytest.approx([flag.mean() for flag in flags.values()])
    with pytest.raises(ValueError, match="One flag marks"):
        screen("a_code == 2")


def _one_at_the_top(x, u):
    return x, None, x == x.max()


def _one_negative_reading(x, u):
    odd = u == u.median()
    return x.mask(odd, -0.37), 0.5, odd


def _one_dilute_blank(x, u):
    return x.mask(u == u.min()), None, u == u.min()


def _one_concentrated_zero(x, u):
    return x.mask((x < 0.2) | (u == u.max()), 0.0), 0.2, u == u.max()


def _two_close_limits(x, u):
    text = x.astype(object).mask(x < 0.5, "<0.5").mask(x < 0.49, "<0.495")
    return text, None, x == x[x >= 0.5].nsmallest(2).max()


@pytest.mark.parametrize(
    "written",
    [
        _one_at_the_top,
        _one_negative_reading,
        _one_dilute_blank,
        _one_concentrated_zero,
        _two_close_limits,
    ],
)
def test_copies_of_one_sample_are_no_evidence_of_a_mistake(survey, written):
    data = survey.iloc[:301].assign(id=range(301))
    data["exposure"], lod, is_copied = written(data["exposure"], data["creatinine"])
    copies = data.take(np.arange(301).repeat(np.where(is_copied, 40, 2)))
    options = URINE | {"given": "age + male", "lod": lod}
    once = assert_quiet(lambda: car.calibrate(data, **options))
    copied = assert_quiet(lambda: car.calibrate(copies, repeated="id", **options))
    pd.testing.assert_frame_equal(copied.transform(data), once.transform(data))


def test_an_upper_limit_is_seen_among_copied_samples(survey):
    data = survey.assign(exposure=survey["exposure"].clip(upper=4), id=survey.index)
    with pytest.warns(car.DetectionLimitWarning, match="tied at the top"):
        car.ols(FORMULA, pd.concat([data, data]), repeated="id", **URINE).fit()
