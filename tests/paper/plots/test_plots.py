import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import car_statsmodels as car
from car_statsmodels.post._diagnostics import stability

from ...helpers import model_of

# Each plot, and its panels for Y ~ X1 + g.
PLOTS = {
    "plot_varying_coefficients": 4,
    "plot_distortions": 2,
    "plot_comparison": 4,
    "plot_bin_sensitivity": 4,
    "plot_diagnostics": 6,
    "plot_adjusted": 1,
}


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize(
    "case", ["weighted", "spline", "categories", "dates", "one bin"]
)
def test_every_plot_draws_or_says_why_not(data, plot, case):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["U"] * 99, unit="D")
    confounder = {"categories": "C(clinic % 5)", "dates": "day"}.get(case, "U")
    options = {"spline": {"method": "spline"}, "one bin": {"bins": 1}}.get(case, {})
    weights = "w" if case in ("weighted", "categories") else None
    fit = model_of(data, "Y ~ X1 + g", confounder, weights=weights).fit(**options)
    if plot == "plot_bin_sensitivity" and case in ("spline", "categories"):
        with pytest.raises(ValueError, match="bin_sensitivity"):
            getattr(fit, plot)()
        return
    before = dict(matplotlib.rcParams)
    figure = getattr(fit, plot)()
    render(figure)
    assert [panel.has_data() for panel in figure.axes] == [True] * PLOTS[plot]
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize("plot", PLOTS)
def test_the_users_figure_or_axes(data, plot):
    draw = getattr(model_of(data, "Y ~ X1 + g").fit(), plot)
    figure = pyplot.figure()
    assert draw(fig=figure) is figure
    figure, axes = pyplot.subplots(1, PLOTS[plot], squeeze=False)
    assert draw(ax=axes) is figure
    assert all(panel.has_data() for panel in axes.flat)
    figure, single = pyplot.subplots()
    assert draw(ax=single) is figure
    assert len(pyplot.get_fignums()) == 3


@pytest.mark.parametrize("plot", PLOTS)
def test_names_stay_text(data, plot):
    name = r"_a $\broken{$"
    exog = data[["X1"]].set_axis([name], axis=1)
    fit = car.CAR(
        data["Y"].rename(name + "y"), exog, data["U"].rename(name + "u")
    ).fit()
    figure = getattr(fit, plot)()
    render(figure)
    texts = [text.get_text() for text in figure.findobj(matplotlib.text.Text)]
    assert name in [text.partition("\n")[0] for text in texts]


def test_figure_1_shows_the_fit(data):
    fit = model_of(data).fit()
    panel = fit.plot_varying_coefficients(bandwidth=0.5).axes[1]
    curve, level = panel.lines
    assert_allclose(curve.get_ydata(), fit.varying_coefficients(bandwidth=0.5)["X1"])
    assert_allclose(level.get_ydata(), fit.params["X1"])
    raw = set(zip(fit.bins["midpoint"], fit.bin_params["X1"]))
    shown = set(map(tuple, panel.collections[1].get_offsets().data))
    assert shown <= raw
    assert len(shown) >= len(raw) - 2
    assert "bandwidth 0.5" in panel.get_ylabel()


def test_an_imprecise_bin_sets_neither_curve_nor_axis(data):
    edges = [*np.linspace(2, 5.9, 14), 6]
    expected = model_of(data).fit(bins=edges).varying_coefficients(bandwidth=0.5)["X2"]
    data.loc[data["U"] >= 5.9, "X2"] *= 1e-3
    fit = model_of(data).fit(bins=edges)
    assert fit.bin_params["X2"].abs().max() > 50
    assert_allclose(fit.varying_coefficients(bandwidth=0.5)["X2"], expected, atol=0.05)
    assert np.abs(fit.plot_varying_coefficients().axes[2].get_ylim()).max() < 1


def test_division_is_drawn_for_a_positive_confounder(data):
    line = model_of(data).fit().plot_distortions().axes[0].lines[-1]
    assert_allclose(line.get_ydata(), line.get_xdata() / data["U"].mean())
    assert (
        len(model_of(data, confounder="U - 4").fit().plot_distortions().axes[0].lines)
        == 2
    )


@pytest.mark.parametrize("method", ["binned", "spline"])
def test_the_most_influential_row_is_named(data, method):
    data.index = [f"p{i}" for i in data.index]
    data.loc["p77", "Y"] += 8
    fit, without = (model_of(d).fit(method) for d in (data, data.drop("p77")))
    assert (
        fit.plot_diagnostics()
        .axes[3]
        .get_yticklabels()[-1]
        .get_text()
        .startswith("p77:")
    )
    shifts = fit._analysis.influence("test")[:, 77] / fit.bse
    assert_allclose(shifts, (fit.params - without.params) / fit.bse, atol=0.2)


def stability_of(data):
    return stability(model_of(data).fit()._analysis.adjusted_rows("test"))


def test_spread_is_flat_under_the_model_and_not_otherwise():
    data = car.datasets.simulate_paper(8000, 0)
    holds = stability_of(data)
    for trends, most in ((holds.spread, 0.1), (holds.correlation, 0.12)):
        assert all(np.abs(t.value - t.overall).max() < most for t in trends.values())
    data["X1"] += 2 * data["U"]
    assert np.ptp(stability_of(data).spread["X1"].value) > 0.2


def test_large_scatters_are_thinned():
    figure = model_of(car.datasets.simulate_paper(30_000, 0)).fit().plot_diagnostics()
    assert len(figure.axes[0].collections[0].get_offsets()) == 5000
