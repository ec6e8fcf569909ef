"""Forest plots: what is drawn is the table, and all of it can be read."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import two_step
from ..publication import shapes


def drawn(panel, kind):
    return [line for line in panel.lines if line.get_gid() == kind]


def places(panel, kind):
    return np.squeeze([line.get_xdata() for line in drawn(panel, kind)])


def rows(panel):
    return [text.get_text() for text in panel.get_yticklabels()]


def beside(panel, label):
    height = rows(panel).index(label)
    return [t.get_text() for t in panel.texts if t.get_position() == (1, height)]


def assert_legible(figure, within=None):
    """No text is cut off, or overlaps other text or the intervals."""
    figure.draw_without_rendering()
    (panel,), within = figure.axes[-1:], within or figure.bbox
    low, high = panel.get_xlim()
    ticks = [t for t in panel.get_xticklabels() if low <= t.get_position()[0] <= high]
    texts = [*panel.texts, *panel.get_yticklabels(), *ticks]
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert len(ticks) >= 2
    assert all(within.x0 - 2 <= box.x0 and box.x1 <= within.x1 + 2 for box in boxes)
    assert all(box.y0 >= 0 and box.y1 <= figure.bbox.y1 for box in boxes)
    assert not any(a.overlaps(b) for a, b in combinations([*boxes, panel.bbox], 2))


@pytest.mark.parametrize("shape", shapes.ALL)
def test_every_shape_is_legible(shape):
    assert_legible(car.plot_forest(shape()))


@pytest.mark.parametrize("scale", [1e-7, 1e-3, 30])
@pytest.mark.parametrize("ratio", [True, False])
def test_any_scale_and_long_names_are_legible(scale, ratio):
    names = ["a rather long name " * 5, "another long name " * 4, r"$\broken{$"]
    b = scale * np.array([-1, 0.5, 1])
    table = shapes.estimates(names, ["term"], b, [scale / 4] * 3, ratio)
    assert_legible(car.plot_forest(table))


@pytest.mark.parametrize("ratio", [True, False])
def test_the_marks_are_the_tables_numbers(ratio):
    table = shapes.quantiles(ratio)
    (panel,) = car.plot_forest(table).axes
    assert_allclose(places(panel, "estimate"), table["estimate"])
    assert_allclose(places(panel, "interval"), table[["conf_low", "conf_high"]][1:])
    assert panel.get_xscale() == ("log" if ratio else "linear")
    assert list(panel.lines[0].get_xdata()) == [ratio, ratio]
    assert f"{ratio:.2f} (reference)" in beside(panel, "Q1")
    assert drawn(panel, "estimate")[0].get_markerfacecolor() == "white"


def test_stacked_measures_get_no_log_axis_and_no_null():
    table = pd.concat([shapes.quantiles(), shapes.quantiles(False)[3:]])
    with pytest.warns(car.CARWarning, match="ratio=True or ratio=False"):
        (panel,) = car.plot_forest(table).axes
    assert (panel.get_xscale(), panel.get_xlabel()) == ("linear", "Estimate (CI)")
    assert all(line.get_gid() for line in panel.lines)
    (panel,) = car.plot_forest(table[:4], measure="Odds ratio").axes
    assert panel.get_xscale() == "log"


def test_percent_changes_are_drawn_about_zero():
    table = shapes.screen()
    figure = car.plot_forest(table, percent=True)
    assert_legible(figure)
    (panel,) = figure.axes
    assert_allclose(places(panel, "estimate"), 100 * (table["estimate"].dropna() - 1))
    assert list(panel.lines[0].get_xdata()) == [0, 0]
    assert panel.get_xlim()[1] < 100


def test_a_dose_response_takes_labels(people):
    fit = two_step(people, "disease ~ np.log2(x) * male", car.logit).fit()
    labels = {"x": "Cd ($)", "disease": "Diabetes", "male": "Sex", ("male", 1): "men"}
    (panel,) = fit.plot_dose_response("x", held={"male": 1}, labels=labels).axes
    assert panel.get_title() == "Diabetes, at Sex = men"
    assert panel.get_xlabel() == "Cd ($), adjusted (log scale)"
    labels |= {"Odds ratio": "OR"}
    (panel,) = fit.plot_dose_response(["x"], labels=labels).axes
    assert (panel.get_xlabel(), panel.get_ylabel()) == (
        "Percentile of Cd ($)",
        "OR (log scale)",
    )


def test_subgroups_have_headings_with_their_tests():
    table = shapes.subgroups()
    (panel,) = car.plot_forest(table, labels={"sex": "Sex"}).axes
    assert "|".join(rows(panel)) == (
        "Sex|Male|Female|age >= 60|No|Yes|race|Black|Other|White"
    )
    assert panel.texts[0].get_text() == "cd, per doubling"
    assert beside(panel, "age >= 60") == ["0.083"]
    assert beside(panel, "Other") == ["12", "0", "not estimated"]
    assert beside(panel, "White") == ["3,839", "390", "1.28 (1.10, 1.50)"]
    last = drawn(panel, "estimate")[-1]
    assert_allclose(last.get_xydata(), [[table["estimate"].iloc[-1], 9]])


def test_subgroups_of_several_terms_nest():
    keys = [("sex", level, term) for level in "MF" for term in "ab"]
    names, tests = ["group", "level", "term"], [0.1, 0.2] * 2
    table = shapes.estimates(keys, names, [1] * 4, [1] * 4, p_interaction=tests)
    (panel,) = car.plot_forest(table).axes
    assert rows(panel) == ["sex", "M", "a", "b", "F", "a", "b"]
    assert (beside(panel, "a")[-1], beside(panel, "b")[-1]) == ("0.100", "0.200")


def test_a_screen_has_one_line_an_exposure_and_arrows_for_the_vague():
    (panel,) = car.plot_forest(shapes.screen()).axes
    assert rows(panel)[:3] == ["cd, per doubling", "pb, per doubling", "sb"]
    assert panel.get_xlim()[1] < 2 and len(drawn(panel, "arrow")) == 2
    (panel,) = car.plot_forest(shapes.screen()[:2], xlim=(0.5, 1.2)).axes
    assert_allclose(places(panel, "arrow"), 1.2)
    assert len(drawn(panel, "estimate")) == 1


def test_a_terms_assumptions_are_drawn_together():
    table = shapes.sensitivity(terms=["a", "b"])
    (panel,) = car.plot_forest(table).axes
    assert rows(panel)[:2] == ["a", "As fitted"]
    assert rows(panel)[4:7] == ["Range over all assumptions", "b", "As fitted"]
    assert beside(panel, "As fitted") == ["0.82 (0.77, 0.87)", "0.002"]
    bounds = table.xs("a", level="term")[["conf_low", "conf_high"]]
    assert_allclose(places(panel, "interval")[:4], bounds)


def test_tables_with_little_to_draw():
    for table in (shapes.screen().iloc[[2]], shapes.quantiles()[:1]):
        assert_legible(car.plot_forest(table))
    unbounded = shapes.mixture().assign(conf_low=0.0, conf_high=np.inf)
    assert len(drawn(car.plot_forest(unbounded).axes[0], "arrow")) == 8


def test_the_users_axes_keep_their_place():
    figure, (_, panel) = pyplot.subplots(1, 2, figsize=(20, 4))
    place = panel.bbox.frozen()
    assert car.plot_forest(shapes.subgroups(), ax=panel) is figure
    assert_legible(figure, place)


def test_impossible_plots_are_refused_before_any_figure_is_made():
    for xlim in ((0, 2), (2, 1), 3):
        with pytest.raises(ValueError, match="xlim must be two rising positive"):
            car.plot_forest(shapes.mixture(), xlim=xlim)
    with pytest.raises(ValueError, match="400 rows"):
        car.plot_forest(pd.concat([shapes.mixture()] * 100))
    assert not pyplot.get_fignums()


def test_the_intercept_is_left_out(people):
    table = two_step(people, "y ~ x + g").fit().tidy()
    assert rows(car.plot_forest(table).axes[0]) == ["x", "g: b", "g: c"]
    assert rows(car.plot_forest(table[:1]).axes[0]) == ["Intercept"]


@pytest.mark.parametrize(
    ("terms", "ratio"),
    [
        ("np.log2(x)", True),
        ("quantiles(x, 3)", True),
        ("x * male + bs(age, 3)", True),
        ("bs(x, 3)", False),
        ("x + I(x**2)", False),
    ],
)
def test_a_comparison_calls_only_ratios_ratios(people, terms, ratio):
    fit = two_step(people, f"disease ~ {terms}", car.logit).fit()
    (panel,) = fit.plot_comparison(0.1).axes
    assert panel.get_xlabel() == f"{'Odds ratio' if ratio else 'Coefficient'} (90% CI)"
    table = fit.compare_corrections(0.1, ratio)
    chosen = [table.xs(t, level="term") for t in fit.params.index if "x" in t]
    assert_allclose(
        places(panel, "interval"), pd.concat(chosen)[["conf_low", "conf_high"]]
    )
    left = chosen[0].loc["none", "confounder_left"]
    assert beside(panel, "No correction")[1] == f"{left:.2f}"


def test_a_comparison_takes_axes_for_each_term(people):
    fit = two_step(people, "disease ~ np.log2(x) + age", car.logit).fit()
    figure, panels = pyplot.subplots(2)
    assert fit.plot_comparison(terms=["age", "Intercept"], ax=panels) is figure
    assert [panel.get_xscale() for panel in panels] == ["log", "linear"]
    assert_allclose(places(panels[0], "estimate")[-1], np.exp(fit.params["age"]))
    with pytest.raises(ValueError, match="3 panels"):
        fit.plot_comparison(terms=list(fit.params.index), ax=panels)
    with pytest.raises(ValueError, match="terms is empty"):
        fit.plot_comparison(terms=[])
