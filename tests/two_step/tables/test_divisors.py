"""What the usual ratio divides by, in the tables and in the plot."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import car_statsmodels as car

from ...helpers import assert_quiet, two_step


def assumed(fit):
    (line,) = [
        x for x in fit.plot_distortions().axes[0].lines if "Assumed" in x.get_label()
    ]
    return line.get_xydata().T


def test_a_flow_is_multiplied_by(people):
    people["flow"] = 1 / people["u"]
    flow, usual = (two_step(people, confounder=u).fit() for u in ("flow", "u"))
    rows = ["ratio", "standardized", "standardized_covariate", "power"]
    tables = (fit.compare_corrections().loc[rows, "estimate"] for fit in (flow, usual))
    assert_allclose(*tables, 1e-6)
    assert_allclose(
        flow.calibration.describe(at=0.01).loc["x", "ratio"],
        usual.calibration.describe(at=100).loc["x", "ratio"],
    )
    at, line = assumed(flow)
    assert_allclose(line, 1 / at / people["u"].mean())


def test_a_confounder_of_noise_is_still_divided_by(people):
    at, line = assumed(two_step(people, confounder="w").fit())
    assert_allclose(line, at / people["w"].mean())


def test_a_plots_grid_does_not_hide_specific_gravity(people):
    people["sg"] = 1 + (people["u"] / people["u"].quantile(0.983) * 0.06).round(3)
    at, line = assumed(two_step(people, confounder="sg").fit())
    assert at.max() > 1.06
    assert_allclose(line, (at - 1) / (people["sg"] - 1).mean(), 1e-6)


def test_a_column_of_large_numbers_holds_no_logs(people):
    people["copies"] = 1e8 * people["u"] ** (1 / 3)
    assert_quiet(two_step(people, confounder="copies").fit().compare_corrections)
    with pytest.warns(car.DataWarning, match="may hold logs"):
        two_step(people.assign(u=np.log(people["u"]))).fit().compare_corrections()


@pytest.mark.parametrize("at", [np.nan, {"u": np.nan}])
def test_a_missing_value_of_the_confounder_is_refused(people, at):
    fit = two_step(people, "np.log(x) ~ male").fit()
    for call in (
        lambda: fit.marginal_means("male", at=at),
        lambda: fit.calibration.describe(at=at),
    ):
        with pytest.raises(ValueError, match="'u' is missing"):
            call()
