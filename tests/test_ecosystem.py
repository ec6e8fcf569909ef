"""CAR among statsmodels' own tests and tools."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.base.tests import test_generic_methods, test_shrink_pickle
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col

import car_statsmodels as car

from .helpers import FORMULA, TRUTH, arrays_of, assert_same_fit, model_of

NO_LIKELIHOOD = "needs LikelihoodModel's private refitting, and CAR has no likelihood"


class TestGeneric(test_generic_methods.CheckGenericMixin):
    method = "binned"

    def setup_method(self):
        data = car.datasets.simulate_paper(500, 0)
        self.results = car.CAR(*arrays_of(data)).fit(self.method)

    @pytest.mark.skip(reason="predict(exog) is undistorted and fittedvalues is not")
    def test_predict_types(self): ...

    @pytest.mark.skip(reason=NO_LIKELIHOOD)
    def test_zero_constrained(self): ...

    @pytest.mark.skip(reason="CAR refuses collinear predictors; it has no fit for them")
    def test_zero_collinear(self): ...


class TestGenericSpline(TestGeneric):
    method = "spline"


class TestRemoveDataPickle(test_shrink_pickle.RemoveDataPickle):
    def estimate_model(self):
        return car.CAR(*arrays_of(car.datasets.simulate_paper(10_000, 0))).fit()

    def setup_method(self):
        self.results = self.estimate_model()


class TestRemoveDataPickleFormula(TestRemoveDataPickle):
    def estimate_model(self):
        data = car.datasets.simulate_paper(10_000, 0)
        self.xf = data[:2]
        formula = "Y ~ X1 + np.exp(X2) + C(X3 > 0)"
        return model_of(data, formula, undistorted="X2").fit("spline")


def test_both_formula_engines(data, monkeypatch):
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("statsmodels 0.14 has one formula engine")
    found = []
    for engine in ("patsy", "formulaic"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
        fit = model_of(data, "Y ~ X1 + C(g)").fit()
        tests = (
            fit.wald_test_terms().table["pvalue"],
            fit.t_test("C(g)[T.b] = 1").pvalue,
        )
        found.append(
            (fit, np.r_[tests], fit.t_test_pairwise("C(g)").result_frame["coef"])
        )
    assert_same_fit(found[0][0], found[1][0])
    assert_allclose(found[0][1], found[1][1])
    assert_allclose(found[0][2], found[1][2])


@pytest.mark.parametrize(
    "tabulate",
    [
        lambda fits: summary_col(fits, float_format="%.3f").as_text(),
        lambda fits: Stargazer(fits).render_html(),
        lambda fits: Stargazer(fits).render_latex(),
    ],
    ids=["summary_col", "stargazer HTML", "stargazer LaTeX"],
)
def test_tables_beside_ols(data, tabulate):
    stripped = model_of(data).fit("spline")
    stripped.remove_data()
    fits = [smf.ols(FORMULA, data).fit(), model_of(data).fit(), stripped]
    table = tabulate(fits)
    for fit in fits:
        assert f"{fit.params['X1']:.3f}" in table
        assert f"({fit.bse['X1']:.3f})" in table


def test_anova_lm_fails_and_gives_no_wrong_table(data):
    with pytest.raises(AttributeError):
        sm.stats.anova_lm(model_of(data).fit())


@pytest.mark.filterwarnings("ignore")
def test_mice():
    data = car.datasets.simulate_paper(600, 0)
    data.loc[::15, "X2"] = np.nan
    np.random.seed(0)  # noqa: NPY002  (MICE in statsmodels 0.14 draws from it)
    imputer = mice.MICE(
        FORMULA,
        car.CAR,
        mice.MICEData(data),
        n_skip=0,
        init_kwds={"confounder": "U"},
        fit_kwds={"method": "detrended"},
    )
    pooled = imputer.fit(n_burnin=2, n_imputations=4)
    each = imputer.results_list
    assert_allclose(pooled.params, np.mean([fit.params for fit in each], axis=0))
    assert (pooled.bse >= np.mean([fit.bse for fit in each], axis=0)).all()
    assert (np.abs(pooled.params - TRUTH) < 4 * pooled.bse).all()
    assert "CAR" in str(pooled.summary())
