"""Results and remarks as laboratories write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.inputs.tables._laboratory import read_result

from ...helpers import assert_quiet, assert_same_fit, two_step

LIMIT = 0.67
WORDS = {
    "undetected": "ND|n.d.|N/D|not detected|Non-Detect|none detected|undetectable|U|BDL"
    "|< LOD|<MDL|BLOD|below detection limit|below the limit of detection|＜LOD",
    "unquantified": "BLQ|BQL|bloq|<LOQ|< LLOQ|<RL|<PQL|NQ|DNQ|trace|not quantifiable"
    "|below limit of quantitation|below reporting limit|detected, not quantified",
    "above": ">ULOQ|ALQ|above range|>5|≥ 5 ug/L",
}
OTHERS = "N/A|NA|NR|QNS|not done|detected|0.5-1|1 of 2|0.5 R|0.5 n/a|-"
WITH_LIMIT = (
    "<0.67|< .67|<=0.67|≤0.67|<6.7E-01|ND<0.67|ND (0.67)|nd (<0.67)|<0.67 ug/L|0.67 U"
    "|0.67U|0.67 UJ|<0.67 U|0.67 µg/L U|<LOD (0.67)|<LOQ=0.67|less than 0.67|BLQ<0.67"
    "|ND at 0.67|0.67 ND|0.67 (ND)|\u00a0<\u00a00.67 |<0.67 mg/g creatinine|ND-0.67"
)


@pytest.mark.parametrize("case", [str, str.upper, str.lower])
def test_spellings(case):
    for kind, words in WORDS.items():
        for text in words.split("|"):
            assert read_result(case(text)).kind == kind, text
    for text in WITH_LIMIT.split("|"):
        result = read_result(case(text))
        assert result.kind in ("undetected", "unquantified"), text
        assert float(result.number) == LIMIT, text
    for text in OTHERS.split("|"):
        assert read_result(case(text)) is None, text


def written(people, under, over="{!r}"):
    text = [under if x < LIMIT else over.format(x) for x in people["x"]]
    return people.assign(x=text)


@pytest.mark.parametrize(
    ("under", "over", "dtype"),
    [
        ("<0.67 ug/L", "{!r}", "string"),
        ("<0.67 µg/l", "{!r} ug/L", object),
        ("0.67 U", "{!r}", "category"),
        ("0.67 U", "{!r} J", object),
        ("<0.67 U", "{!r} U", object),  # an enzyme's units
        ("<0.67 U/L", "{!r} U/L", object),
    ],
)
def test_columns_and_new_rows(people, under, over, dtype):
    data = written(people, under, over).astype({"x": dtype})
    fit = assert_quiet(lambda: two_step(data).fit())
    assert_same_fit(fit, two_step(people, lod=LIMIT).fit(), 1e-7)
    for row in (people["x"].argmin(), people["x"].argmax()):
        found = fit.predict(data[row : row + 1], confounder="u")
        assert_allclose(found, fit.fittedvalues[row : row + 1])


def test_what_is_refused(people):
    for under, over, message in [
        (">5", "{!r}", "no upper limit.*Filling in.*Dropping"),
        ("<0.67 mg/L", "{!r} ug/L", "more than one unit"),
        ("QNS", "{!r}", "'QNS'.*not measured"),
        ("<0", "{!r}", "under zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            two_step(written(people, under, over))
    fit = two_step(written(people, "<0.67 ug/L")).fit()
    with pytest.raises(ValueError, match="counting that of the fit"):
        fit.calibration.transform(written(people, "<0.67 mg/L"))


@pytest.mark.parametrize("under", ["<0,67", "ND", "0,1"])
def test_the_decimal_comma_is_named_and_its_advice_runs(people, under):
    data = written(people, under)
    data["x"] = data["x"].str.replace(".", ",")
    with pytest.raises(ValueError, match="decimal comma") as raised:
        two_step(data, lod=LIMIT)
    data["x"] = eval(
        "data['x']" + str(raised.value).split("with ")[-1].split(". If")[0]
    )
    fits = (two_step(d, lod=LIMIT).fit() for d in (data, people))
    assert_same_fit(*fits, 1e-7)


@pytest.mark.parametrize("blank", [None, "", " "])
@pytest.mark.parametrize("flag", ["remark == '<'", "remark.str.contains('<')"])
def test_a_remark_that_is_blank_when_detected(people, blank, flag):
    below = people["x"] < LIMIT
    people.loc[people.index[~below][:5], "x"] = np.nan
    data = people.assign(x=people["x"].mask(below, LIMIT))
    data["remark"] = ["<" if is_below else blank for is_below in below]
    expected = two_step(people, lod=LIMIT).fit()
    for dtype in (object, "string", "category"):
        fit = two_step(data.astype({"remark": dtype}), lod=car.LimitFlag(flag, 1)).fit()
        assert_same_fit(fit, expected, 1e-7)
    rows = data[~below].dropna(subset="x")[:3].assign(remark=np.nan)
    assert_allclose(fit.predict(rows, confounder="u"), fit.fittedvalues[rows.index])


def test_a_value_at_the_limit_is_read_as_the_fit_read_it(people):
    x = people["x"]
    filled = people.assign(x=x.clip(lower=LIMIT))
    calibration = car.calibrate(filled, "x", confounder="u", lod=LIMIT)
    row = filled[x < LIMIT][:1]
    whole = calibration.transform(filled)
    pd.testing.assert_frame_equal(calibration.transform(row), whole.loc[row.index])
    # Where text marks the undetected rows, a rounded value at the limit is detected.
    rounded = x.round(1).astype(object).mask(x < 0.45, "ND")
    table = car.calibrate(people.assign(x=rounded), "x", confounder="u", lod=0.5)
    assert table.describe()["detected"].iloc[0] == pytest.approx((x >= 0.45).mean())
