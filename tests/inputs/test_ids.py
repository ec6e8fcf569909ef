"""Ids and levels as people type them give the clean data's fit, or a named error."""

import io
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.inputs._groupings import read_grouping
from car_statsmodels.inputs.formulas._factor import Factor
from car_statsmodels.inputs.tables._spellings import with_one_spelling

from ..helpers import assert_same_fit, cox_of, model_of, two_step

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
ROLES = {
    "groups": lambda d: two_step(d, model=car.mixedlm, groups="id").fit(),
    "repeated": lambda d: two_step(d, repeated="id").fit(),
    "sets": lambda d: two_step(d, "disease ~ x", car.clogit, groups="id").fit(),
    "clusters": lambda d: two_step(d).fit(**CLUSTERS),
    "paper's clusters": lambda d: model_of(d, "z ~ x", "u").fit(**CLUSTERS),
    "psu": lambda d: two_step(d, survey=car.Survey(psu="id")).fit(),
    "survey's strata": lambda d: two_step(d, survey=car.Survey(strata="id")).fit(),
    "strata": lambda d: cox_of(d, strata="id").fit(),
}
LEVELS = {
    "factor": lambda d: two_step(d, "y ~ np.log(x) + C(id)").fit(),
    "given": lambda d: two_step(d, given="C(id)").fit(),
    "confounder": lambda d: two_step(d, confounder="C(id)").fit(),
}
SPELLINGS = [float, str, "{} ".format, " {}.0".format, "\xa0{}\t".format]


@pytest.fixture
def panel(people):
    return people.assign(id=people.index // 4 % 50, visit=people.index % 4)


def in_later_visits(panel, spell, first=int):
    ids = (spell(i) if v > 1 else first(i) for i, v in zip(panel["id"], panel["visit"]))
    return panel.assign(id=np.fromiter(ids, object))


@pytest.mark.parametrize("fit", (ROLES | LEVELS).values(), ids=ROLES | LEVELS)
def test_one_id_in_two_waves(panel, fit):
    expected = fit(panel)
    for first, later in [(int, str), (float, "{} ".format), (str, " {}.0".format)]:
        data = in_later_visits(panel, later, first)
        for found in (fit(data), fit(data.astype({"id": "category"}))):
            assert_allclose(found.params.iloc[-1], expected.params.iloc[-1], 1e-6)
            assert_allclose(found.bse.iloc[-1], expected.bse.iloc[-1], 1e-6)
        assert data["id"].nunique() == 100


@given(st.lists(st.tuples(st.integers(-5, 20), st.sampled_from(SPELLINGS)), min_size=1))
def test_any_mixture_of_spellings_keeps_the_groups(typed):
    column = pd.Series([spell(number) for number, spell in typed], dtype=object)
    expected = pd.factorize(np.array([number for number, _ in typed]))[0]
    assert (pd.factorize(with_one_spelling(column))[0] == expected).all()


def test_an_accent_in_two_encodings(panel):
    typed = np.where(panel.index % 2, "\u00e9", "e\u0301")
    data = panel.assign(g=panel["g"].mask(panel["g"] == "a", typed))
    clean = panel.assign(g=panel["g"].replace("a", "é"))
    assert_same_fit(*(two_step(d, "y ~ x + g").fit() for d in (data, clean)))


def test_spaces_around_headings(panel):
    data, formula = panel.rename(columns=" {} ".format), "y ~ np.log({x}) + age + male"
    assert_same_fit(ROLES["groups"](data), ROLES["groups"](panel))
    adjusted = (two_step(d).fit().calibration.transform(d) for d in (data, panel))
    assert_allclose(*(table.select_dtypes("number") for table in adjusted))
    screens = (
        car.screen(car.ols, formula, d, exposures=[x], confounder="u")["estimate"]
        for d, x in ((data, " x "), (panel, "x"))
    )
    assert_allclose(*screens)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda d: d.to_csv(sep=";"), "sep=';'"),
        (lambda d: d.to_csv(sep="\t"), r"sep='\\t'"),
        (lambda d: d.rename(columns=str.upper).to_csv(), "Case matters: there is 'Y'"),
        (lambda d: "Report" + "," * d.shape[1] + "\n" + d.to_csv(), "skiprows="),
        (lambda d: d.assign(age=d["x"].map("({:.1f})".format)).to_csv(), "minus sign"),
        (lambda d: d.assign(y=d["x"].map("{:.1f}-".format)).to_csv(), "minus sign"),
    ],
)
def test_a_file_that_was_misread_names_the_cause(panel, write, cause):
    with pytest.raises(ValueError, match=cause):
        two_step(pd.read_csv(io.StringIO(write(panel))))


def test_ids_that_only_look_like_one_number_stay_apart():
    ids = ["1.1", "1.10", "1e1", "10", str(2**60), str(2**60 + 1)]
    groups = read_grouping([Factor.of_column("id")], {"id": pd.Series(ids)}, "groups")
    assert len(groups.levels) == with_one_spelling(pd.Series(ids)).nunique() == 6


@pytest.mark.parametrize("fit", ROLES.values(), ids=ROLES)
@pytest.mark.parametrize("blank", [".", "--", "N/A", " Unknown", "nan", -99])
def test_a_placeholder_is_no_id(panel, fit, blank):
    data = panel.assign(id=panel["id"].astype(object).mask(panel["id"] < 5, blank))
    with pytest.raises(ValueError, match="in 60 rows.*missing value") as raised:
        fit(data)
    found = eval(re.search(r"replace\((\[.*?\])", str(raised.value))[1])
    assert found == [blank.strip() if isinstance(blank, str) else blank]


def test_a_word_may_be_a_level_or_a_declared_id(panel):
    panel["g"] = panel["g"].replace("a", "unknown")
    assert len(cox_of(panel, strata="g").fit().subgroups("g")) == 3
    ids = pd.Categorical(panel["id"].astype(str).replace("7", "NA"))
    assert_same_fit(ROLES["repeated"](panel.assign(id=ids)), ROLES["repeated"](panel))


@pytest.mark.parametrize("fit", (ROLES | LEVELS).values(), ids=ROLES | LEVELS)
@pytest.mark.parametrize(
    ("first", "later", "shown"),
    [
        ("P{}".format, "p{}".format, "'P0' and 'p0'"),
        (int, "{:03}".format, "0 and '000'"),
    ],
)
def test_ids_that_may_be_one_are_refused(panel, fit, first, later, shown):
    data = in_later_visits(panel, later, first)
    with pytest.raises(ValueError, match="differ only by case") as raised:
        fit(data)
    assert all(value in str(raised.value) for value in shown.split(" and "))
    apart = panel.assign(id=panel["id"] + 50 * (panel["visit"] > 1))
    declared = fit(data.astype({"id": "category"}))
    assert_allclose(declared.bse.iloc[-1], fit(apart).bse.iloc[-1], 1e-6)


def test_new_rows_may_spell_a_level_otherwise(panel):
    panel["g"] += " "
    fit = two_step(panel, "y ~ x + C(visit) + C(g, Treatment('b '))").fit()
    typed = panel.assign(visit=panel["visit"].astype(str), g=" " + panel["g"])
    assert_allclose(fit.predict(typed, confounder="u"), fit.fittedvalues)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_comparison_with_the_spaces_that_a_level_lost(panel, dtype):
    panel["g"] = (panel["g"] + " ").astype(dtype)
    with pytest.raises(ValueError, match="tells 'a' in column 'g' from 'a '"):
        two_step(panel, "y ~ x + g.isin(['a ', 'b'])")


def test_an_earlier_fit_keeps_the_ids_that_it_accepted():
    factor = pickle.loads(pickle.dumps(replace(Factor.of_column("id"), strict=False)))
    ids = pd.Series(["a", "A", "a ", "."], dtype=object)
    assert len(read_grouping([factor], {"id": ids}, "groups").levels) == 4


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%b %d, %Y", "%Y-%m-%d %H:%M"],
)
def test_dates_as_text(panel, form):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(panel["id"], "D")
    panel["day"] = days.dt.strftime(form)
    for make in (two_step, lambda data, formula: model_of(data, formula, "u")):
        with pytest.raises(ValueError, match="'day' holds 50 dates as text"):
            make(panel, "y ~ x + day")
    assert len(two_step(panel, "y ~ x + C(day)").fit().params) == 51


@pytest.mark.parametrize("name", ["male", "y", "id"])
@pytest.mark.parametrize("role", ["groups", "repeated"])
def test_a_trait_on_the_first_row_only(panel, role, name):
    panel["id"] = panel.index // 4
    panel["male"] = panel.groupby("id")["male"].transform("first")
    data = panel.assign(**{name: panel[name].where(panel["visit"] == 0)})
    with pytest.raises(ValueError, match=f"'{name}' is .*each person") as raised:
        ROLES[role](data)
    exec(re.search(r"write (.*?)\. To fit", str(raised.value))[1], {"data": data})
    if name != "y":
        assert_same_fit(ROLES[role](data), ROLES[role](panel))


def people_of(ids):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": ids, "y": rng.normal(size=len(ids))})
    model = car.ols("y ~ 1", data, distorted=[], confounder=None, repeated="id")
    return model.fit().df_resid_inference + 1


@pytest.mark.parametrize(
    "forms",
    [
        ("P{}", "P-{}"),
        ("P{}", "P_{}"),
        ("P{}", "P{:03d}"),
        ("{}", "{}.00"),
        ("{}", "'{}"),
        ("P{}", "P{}\u200b"),
        ("1-{}", "1/{}"),
    ],
)
def test_an_id_that_is_typed_in_two_ways(forms):
    with pytest.raises(ValueError, match="differ only by"):
        people_of([form.format(n) for form in forms for n in range(30)])


def test_ids_whose_numbers_part_differently_are_different():
    ids = [f"{family}-{n}" for family in range(1, 13) for n in range(1, 13)]
    assert people_of([*ids, "A+", "A-", "-7", "7"] * 2) == 148


@pytest.mark.parametrize("code", [0, -1, 999, "9999"])
def test_a_code_that_has_far_more_rows_than_any_person(code):
    ids = [*range(1, 41)] * 2
    assert people_of([*ids, code, code]) == 41
    with pytest.raises(ValueError, match="looks like a missing value"):
        people_of([*ids, *[code] * 20])


@pytest.mark.parametrize("blank", [".", "NA", "Unknown", "n/a"])
def test_a_placeholder_is_no_answer_in_a_comparison(people, blank):
    answers = people["disease"].map({0: "no", 1: "yes"}).astype(object)
    people["s"] = answers.mask(people.index < 50, blank)
    options = {"distorted": "x", "confounder": "u"}
    for call in (
        lambda d: car.logit("I(s == 'yes') ~ x", d, **options),
        lambda d: car.ols("y ~ x + s.isin(['yes'])", d, **options),
        lambda d: car.phreg("years ~ x", d, status="s == 'yes'", **options),
    ):
        with pytest.raises(ValueError, match="would count it as an answer"):
            call(people)
        assert call(people.astype({"s": "category"})).fit().nobs == 600
    assert car.ols("y ~ x + C(s, Treatment('no'))", people, **options).fit().nobs == 600


def test_the_advice_for_a_trait_on_one_row_reads_blanks_and_ids_as_we_do():
    data = car.datasets.simulate_biomonitoring(60, seed=0, samples=3)
    arm = (data["id"] % 2).map({0: "a", 1: "b"}).astype(object)
    is_last = data["visit"] == data["visit"].max()
    data["arm"] = arm.where(is_last, "")
    data["id"] = data["id"].astype(object).mask(is_last, data["id"].astype(str) + " ")
    options = {"distorted": "exposure", "confounder": "creatinine", "repeated": "id"}
    with pytest.raises(ValueError, match="only one row of each person") as raised:
        car.ols("pressure ~ exposure + arm", data, **options)
    exec(re.search(r"data\['arm'\] = .*'first'\)", str(raised.value))[0])
    assert data["arm"].tolist() == arm.tolist()
