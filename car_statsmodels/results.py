"""The results of a CAR fit. Each member hands its work to ``paper``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from statsmodels.base.wrapper import populate_wrapper

from .base._model import BaseModel
from .base._results import BaseResults, BaseWrapper
from .core._types import Array
from .inputs._types import ColumnLike, Vector
from .paper.analysis import _curves, _methods, _tables
from .paper.analysis._analysis import PaperAnalysis
from .paper.analysis._methods import analysis_of
from .paper.plots._methods import PaperPlotMethods
from .post._bootstrap import BootstrapResults
from .post._distortion_test import DistortionTestResults
from .post._prediction import PredictionResults

__all__ = [
    "BootstrapResults",
    "CARResults",
    "DistortionTestResults",
    "PredictionResults",
]


class CARResults(PaperPlotMethods, BaseResults):
    """The results of a covariate-adjusted regression, as ``CAR.fit`` returns them.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series or ndarray
        The coefficients of the undistorted regression, their standard errors, and
        the two-sided tests that each is zero.
    nobs : float
        The number of rows used.
    df_model : float
        The number of coefficients, not counting a constant.
    df_resid : float
        `nobs` less the parameters fitted in all bins, or in all splines.
    df_resid_inference : float
        The degrees of freedom of t and F: the survey's or the clusters', if any.
    method, cov_type : str
        The estimator and the covariance that were used, whether named or chosen.
    use_t : bool
        Whether tests and intervals use Student's t.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> diet = car.datasets.load_diet()
    >>> res = car.from_formula("fiber ~ fat + sugar", diet, confounder="energy").fit()
    >>> res.compare_ols().loc["fat", ["ols_estimate", "car_estimate"]].round(2).tolist()
    [0.08, -0.1]
    >>> bool(res.wald_test("fat = 0, sugar = 0", scalar=True).pvalue < 0.001)
    True
    """

    model: BaseModel

    _analysis: PaperAnalysis

    @staticmethod
    def _analysis_of(model: Any, parts: dict[str, Any]) -> PaperAnalysis:
        """Rebuild the analysis from a model and the saved `parts`."""
        return analysis_of(schema=model._schema, sample=model._sample, **parts)

    def __init__(
        self, model: BaseModel, _analysis: PaperAnalysis, use_t: bool | None = None
    ) -> None:
        super().__init__(model, _analysis, use_t)
        self.method = _analysis.options.method

    def compare_methods(self, alpha: float = 0.05) -> pd.DataFrame:
        """Set least squares and every adjusted estimator side by side.

        All have this fit's rows, weights and design, and its covariance if that is
        robust, or else HC2. They rest on different assumptions, so a gap between
        them is a finding. A method that cannot be fitted is left out, with a warning.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by method and term. The methods are ols,
            binned, detrended, spline and two_step. The last calibrates each distorted
            column given the undistorted ones, as `ols` would.

        Examples
        --------
        >>> import car_statsmodels as car
        >>> diet = car.datasets.load_diet()
        >>> model = car.from_formula("fiber ~ fat + sugar", diet, confounder="energy")
        >>> table = model.fit().compare_methods()
        >>> table.xs("fat", level="term")["estimate"].round(2).tolist()
        [0.08, -0.09, -0.1, -0.1, -0.11]
        """
        return _methods.compare_methods(self._analysis, alpha, self.use_t)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> Any:
        refitted = super().get_robustcov_results(cov_type, use_t, **kwargs)
        # The refit names this fit's method, and so keeps the choice that was made here.
        refitted._analysis.reason = self._analysis.reason
        refitted._analysis.was_tried = self._analysis.was_tried
        return refitted

    get_robustcov_results.__doc__ = BaseResults.get_robustcov_results.__doc__

    # Bins

    @property
    def bins(self) -> pd.DataFrame:
        """The bins after merging: their left, right, midpoint and nobs.

        For a categorical confounder the index and these places are the category. If a
        default fit chose the spline, its bins are those of ``fit("detrended")``.
        """
        return _tables.bins_table(self._analysis)

    @property
    def bin_params(self) -> pd.DataFrame:
        """Each bin's least squares coefficients, equation (9)."""
        return _tables.by_bin(self._analysis, "bin_params")

    @property
    def bin_bse(self) -> pd.DataFrame:
        """The standard errors of `bin_params`, each from its own bin's residuals.

        They are robust to unequal variance if `cov_type` is, and ignore clusters.
        """
        return _tables.by_bin(self._analysis, "bin_bse")

    def bin_sensitivity(
        self, bins: Iterable[int] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Refit with other numbers of bins, and all other options unchanged.

        Parameters
        ----------
        bins : list of int, optional
            The counts to try. By default, from a quarter to twice the fit's own.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row for each count and coefficient, with the columns bins,
            bins_kept, term, estimate, std_error, conf_low and conf_high.
        """
        return _tables.bin_sensitivity(self._analysis, bins, alpha, self.use_t)

    # Tests and prediction

    def test_distortion(self) -> DistortionTestResults:
        """Test whether the coefficients vary with the confounder.

        If they do not, adjusting and least squares estimate the same thing. The
        test allows unequal error variance, and uses the fit's weights and
        clusters. It does not depend on the method or the bins.

        Returns
        -------
        DistortionTestResults
            The overall ``statistic`` and ``pvalue``, and ``by_coefficient``.

        Notes
        -----
        A slope is constant when its predictor and the response are distorted
        alike, and also when it is zero, so a constant slope does not show that
        its predictor is undistorted.

        The overall test can be strong while no coefficient's is. Each is tested with
        the others free to vary, and they can often take up its change.
        """
        return _tables.distortion_test(self._analysis)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        confounder: ColumnLike | None = None,
    ) -> pd.Series | Array:
        """Predict the undistorted response, or given the confounder, the observed.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array_like, optional
            Rows to predict at, or a single row. Named columns are matched by name.
            Without it the result is `fittedvalues`.
        transform : bool
            Whether to apply the model's formula. If false, pass design columns.
        confounder : str, scalar or array_like, optional
            A column of `exog`, the model's own expression, or values. If given,
            `exog` holds observed predictors and the result is the observed response.
            If not, `exog` holds undistorted ones and the result is ``exog @ params``.

        Returns
        -------
        Series or ndarray
            With the index of `exog`, and NaN for incomplete rows.

        Examples
        --------
        >>> import car_statsmodels as car
        >>> diet = car.datasets.load_diet()
        >>> res = car.from_formula("fiber ~ fat", diet, confounder="energy").fit()
        >>> res.predict({"fat": [60, 100]}).round().tolist()
        [18.0, 16.0]
        """
        if exog is not None:
            return _curves.predict(self._analysis, exog, transform, confounder)
        if confounder is not None:
            raise ValueError("confounder needs exog, the observed predictors.")
        return self.model.data.wrap_output(self.fittedvalues, "rows")

    @property
    def fittedvalues(self) -> Array:
        """The fitted observed response, in the rows' own order and index.

        It includes the distortion, which ``predict(exog)`` leaves out.
        """
        return _curves.fitted_values(self._analysis, "fittedvalues")

    @property
    def resid(self) -> Array:
        """The observed response less `fittedvalues`.

        These are on the observed scale: they allow for the distortion, which
        ``predict(exog)`` leaves out, and their spread follows it.
        """
        fitted = _curves.fitted_values(self._analysis, "resid")
        return self.model.endog - fitted

    # Curves

    def varying_coefficients(
        self,
        at: Vector | None = None,
        bandwidth: float | Vector | Mapping[str, float] | None = None,
        *,
        bands: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the observed-scale coefficients as functions of the confounder.

        Bin estimates are smoothed by local linear regression, weighted by their
        precision. A spline fit uses its own splines. Categories are not smoothed.

        Parameters
        ----------
        at : array_like, optional
            Values of the confounder. By default, 100 across the bulk of its range.
        bandwidth : float, list or dict, optional
            The Gaussian kernel's standard deviation in the confounder's units (days
            for dates): one for all coefficients, one each, or some by name. The
            rest are chosen by leave-one-bin-out cross-validation.
        bands : bool
            Add pointwise confidence bands. The columns then have an outer level:
            estimate, lower and upper. They allow for clusters and a survey's design.
            For bins that takes the rows, so after `remove_data` they warn instead.
        alpha : float
            The bands have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row a value and one column a coefficient. The bandwidths used are
            in its ``attrs["bandwidth"]``.
        """
        return _curves.varying_coefficients(self._analysis, at, bandwidth, bands, alpha)

    def adjusted_data(self) -> pd.DataFrame:
        """Divide the response and predictors by their `distortions`, or subtract them.

        Use the result for pictures. A regression on it would give intervals that
        ignore the estimation of the distortions.

        Returns
        -------
        DataFrame
            The response and the design's columns but the constant, with the rows'
            own index. Undistorted columns are unchanged.
        """
        return _tables.adjusted_data(self._analysis)


class CARResultsWrapper(BaseWrapper):
    """Labels the results' arrays. Saved files refer to it by this name and place."""


populate_wrapper(CARResultsWrapper, CARResults)
