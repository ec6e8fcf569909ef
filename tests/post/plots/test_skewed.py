"""Skewed data and small samples: nothing is crushed, clipped or cut off."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import model_of


@pytest.fixture
def sewage():
    """Counts of a virus, and a marker of dilution that spans five powers of ten."""
    rng = np.random.default_rng(0)
    u, x = rng.lognormal(17, 1.8, 800), rng.lognormal(11, 1.5, 800)
    y, distortion = x * rng.lognormal(0, 0.5, 800), (u / 1e7) ** 0.3
    return pd.DataFrame({"y": y * distortion, "x": x * distortion, "u": u})


@pytest.fixture(params=["paper", "two-step"])
def fit(request, sewage):
    if request.param == "paper":
        return car.from_formula("y ~ x", sewage, confounder="u").fit()
    return car.ols("y ~ x", sewage, distorted=["x", "y"], confounder="u").fit()


def assert_labels_fit(figure):
    figure.draw_without_rendering()
    for panel in figure.axes:
        for text in (panel.title, panel.xaxis.label, panel.yaxis.label):
            box = text.get_window_extent()
            assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


def assert_bands_are_whole(figure):
    for panel in figure.axes:
        band = panel.collections[0].get_paths()[0].vertices[:, 1]
        low, high = panel.get_ylim()
        assert low < band.min() and band.max() < high


def test_diagnostics_spread_the_points(fit):
    figure = fit.plot_diagnostics()
    assert_labels_fit(figure)
    assert [figure.axes[n].get_xscale() for n in (1, 4, 5)] == ["log"] * 3
    for panel in figure.axes[:2]:
        drawn = panel.transData.transform(panel.collections[0].get_offsets())
        low, high = np.quantile(np.asarray(drawn), [0.05, 0.95], axis=0)
        assert (high - low > 0.2 * panel.bbox.size).all()


def test_distortions_are_evenly_drawn_in_logs(fit):
    figure = fit.plot_distortions()
    assert_labels_fit(figure)
    assert_bands_are_whole(figure)
    for panel in figure.axes:
        assert panel.get_xscale() == panel.get_yscale() == "log"
        x, y = panel.lines[1].get_data()
        assert_allclose(x, np.geomspace(x[0], x[-1], len(x)))
        assert_allclose(y, fit.distortions(x)[panel.get_title()])


def test_only_a_skewed_positive_confounder_has_a_log_axis(data, sewage):
    for confounder in ("U", "U - 2", "np.exp(3 * U) - 1000"):
        figure = model_of(data, confounder=confounder).fit().plot_distortions()
        assert figure.axes[0].get_xscale() == "linear"
    sewage["v"] = np.linspace(1, 2, len(sewage))
    figure = car.calibrate(sewage, "x", confounder=["u", "v"]).plot_distortions()
    assert [panel.get_xscale() for panel in figure.axes] == ["log", "linear"]


def test_a_small_samples_bands_are_whole(people):
    fit = car.from_formula("z ~ x", people[:80], confounder="u").fit()
    for figure in (fit.plot_varying_coefficients(), fit.plot_distortions()):
        assert_bands_are_whole(figure)
        assert_labels_fit(figure)


def test_long_names_are_wrapped(sewage):
    name = "SARS_CoV_2_N1_gene_copies_per_litre"
    frame = sewage.rename(columns={"x": name, "y": f"{name}_2"})
    fit = car.from_formula(f"{name}_2 ~ {name}", frame, confounder="u").fit()
    figure = fit.plot_diagnostics()
    assert_labels_fit(figure)
    assert name in figure.axes[4].get_legend().get_texts()[0].get_text().replace(
        "\n", ""
    )


def test_one_tiny_confounder_does_not_stretch_a_log_axis():
    diet = car.datasets.load_diet()
    assert diet["energy"].min() < 10
    fit = car.from_formula("fiber ~ fat", diet, confounder="energy").fit("spline")
    for figure in (fit.plot_distortions(), fit.plot_varying_coefficients()):
        assert figure.axes[0].get_xscale() == "log"
        assert figure.axes[0].get_xlim()[0] > 50
