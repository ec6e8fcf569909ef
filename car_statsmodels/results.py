"""The results of a CAR fit. Each member hands its work to ``post``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.base.wrapper import populate_wrapper

from . import _storage
from .core._types import Array
from .inputs._options import check_alpha
from .post import _contrasts, _curves, _distortions, _prediction, _summary, _tables
from .post._analysis import Analysis, NotAvailableError
from .post._bootstrap import BootstrapResults, bootstrap
from .post._distortion_test import DistortionTestResults, distortion_test
from .post._prediction import PredictionResults
from .post.plots._methods import _PlotMethods

if TYPE_CHECKING:
    from .model import CAR

__all__ = [
    "BootstrapResults",
    "CARResults",
    "DistortionTestResults",
    "PredictionResults",
]

# The parts of an Analysis that are saved. The model saves the schema and rows.
_SAVED = (
    "options",
    "fit",
    "groups",
    "clusters",
    "from_dask",
    "known_ols",
    "known_robust",
)


class CARResults(_PlotMethods, LikelihoodModelResults):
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
    method, cov_type : str
        The estimator and the covariance that were used.
    use_t : bool
        Whether tests and intervals use Student's t.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> diet = car.datasets.load_diet()
    >>> res = car.from_formula("fiber ~ fat + sugar", diet, confounder="energy").fit()
    >>> res.compare_ols().loc["fat", ["ols_estimate", "car_estimate"]].round(2).tolist()
    [0.08, -0.09]
    >>> bool(res.wald_test("fat = 0, sugar = 0", scalar=True).pvalue < 0.001)
    True
    """

    model: CAR

    def __init__(self, model: CAR, _analysis: Analysis, use_t: bool = False) -> None:
        if use_t not in (True, False, None):
            raise ValueError(f"use_t must be True or False, not {use_t!r}.")
        fit, options = _analysis.fit, _analysis.options
        super().__init__(model, fit.params.copy(), fit.cov.copy(), scale=1.0)
        self._analysis = _analysis
        self._cache: dict[str, Any] = {}
        self.use_t = bool(use_t)
        self.method, self.cov_type = options.method, options.cov_type
        self.nobs = float(_analysis.schema.nobs)
        self.df_model = float(len(fit.params) - model.k_constant)
        self.df_resid = float(fit.df_resid)
        self.df_resid_inference = float(_analysis.df_inference)

    # Reports

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Summarize the fit, with notes on anything that limits trust in it.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
            A title for the table.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_text``, ``as_html`` or ``as_latex``.
        """
        return _summary.summary(self, yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Summarize the fit in statsmodels' second layout.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str
            The format of the coefficient table's numbers.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            Its ``tables`` are DataFrames.
        """
        return _summary.summary2(self, yname, xname, title, alpha, float_format)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row a coefficient, with the columns estimate, std_error, statistic,
            p_value, conf_low and conf_high.
        """
        check_alpha(alpha)
        table = np.c_[
            self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)
        ]
        columns = [
            "estimate",
            "std_error",
            "statistic",
            "p_value",
            "conf_low",
            "conf_high",
        ]
        return pd.DataFrame(table, _tables.term_index(self._analysis), columns)

    def compare_ols(self, alpha: float = 0.05) -> pd.DataFrame:
        """Set the estimates beside least squares on the observed data.

        This is the paper's Table 1. The least squares fit has the same rows and
        weights, and the same covariance type if that is robust.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row a coefficient, with the columns ols_lower, ols_estimate,
            ols_upper, car_lower, car_estimate and car_upper.
        """
        return _tables.compare_ols(self._analysis, alpha, self.use_t)

    # Bins

    @property
    def bins(self) -> pd.DataFrame:
        """The bins after merging: their left, right, midpoint and nobs.

        For a categorical confounder the index and these places are the category.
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

    # Tests

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> Any:
        """Test linear hypotheses one at a time, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Hypotheses such as ``"fat = sugar"``, a matrix R, or a pair (R, q).
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Whether to use Student's t. The default is the fit's `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The estimate, test and interval for each hypothesis.
        """
        constraints = _contrasts.parse_constraints(self._analysis.schema, r_matrix)
        return super().t_test(constraints, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Hypotheses such as ``"fat = 0, sugar = 0"``, a matrix R, or a pair (R, q).
        cov_p, invcov : array_like, optional
            A covariance of the params, or an inverse covariance of the hypotheses,
            to use in place of the fit's.
        use_f : bool, optional
            Whether to use F and not chi-squared. The default is the fit's `use_t`.
        df_constraints : int, optional
            The number of constraints, if it is not the rank of R.
        scalar : bool
            Whether the statistic is a number and not a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The test's statistic and pvalue.
        """
        constraints = _contrasts.parse_constraints(self._analysis.schema, r_matrix)
        if invcov is None:
            cov = self.cov_params() if cov_p is None else np.asarray(cov_p)
            constraints = _contrasts.standardized(*constraints, cov)
        return super().wald_test(
            constraints, cov_p, invcov, use_f, df_constraints, scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula, as in statsmodels.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms of one column.
        extra_constraints : list of tuple, optional
            Further tests, each a name and a constraint matrix.
        combine_terms : list of str, optional
            For each string, test jointly all the terms whose names contain it.
        scalar : bool
            Whether statistics are numbers and not 1 by 1 arrays.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has one row a test.
        """
        tests = _contrasts.by_term(
            self._analysis.schema, skip_single, combine_terms or ()
        )
        return super().wald_test_terms(
            True, [*tests, *(extra_constraints or ())], None, scalar
        )

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Compare all pairs of a factor's levels, as in statsmodels.

        Parameters
        ----------
        term_name : str
            A categorical term, as the formula writes it.
        method : str or list of str
            Corrections for multiple testing, named as in ``multipletests``.
        alpha : float
            The level of the tests.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has one row a pair.
        """
        schema = self._analysis.schema
        return _contrasts.pairwise(
            self, schema, term_name, method, alpha, factor_labels
        )

    def _slopes_test(self, use_f: bool) -> Any:
        matrix = _contrasts.slopes(self._analysis.schema)
        # Clusters give the covariance at most one dimension fewer than their number.
        testable = 0 < len(matrix) <= self.df_resid_inference
        return self.wald_test(matrix, use_f=use_f) if testable else None

    @property
    def fvalue(self) -> float:
        """The F statistic of the joint test that all slopes are zero."""
        return float(getattr(self._slopes_test(True), "statistic", np.nan))

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(getattr(self._slopes_test(True), "pvalue", np.nan))

    @property
    def llf(self) -> float:
        """Not available: CAR maximizes no likelihood, so there is no AIC either."""
        raise NotAvailableError("CAR has no likelihood. Compare models with wald_test.")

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
        """
        return distortion_test(self._analysis)

    def bootstrap(
        self,
        reps: int = 1000,
        seed: int | np.random.Generator | None = None,
        *,
        progress: bool = True,
    ) -> BootstrapResults:
        """Resample the rows, or the clusters if the fit is clustered, and refit.

        Resamples that cannot be fitted are counted, left out, and reported in a
        warning.

        Parameters
        ----------
        reps : int
            The number of resamples.
        seed : int or numpy.random.Generator, optional
            Makes the resamples repeatable.
        progress : bool
            Show progress once a run has lasted two seconds, with tqdm if installed.

        Returns
        -------
        BootstrapResults
            With ``params``, ``bse`` and percentile ``conf_int()``.

        Notes
        -----
        A resample has fewer distinct rows than the data, so its bins are less
        steady. Repeated rows therefore count once towards `min_bin_size`. If the
        bins are automatic, all resamples share a grid with 68% as many, and their
        estimates are moved by the difference that this makes on the data themselves.

        Examples
        --------
        >>> import car_statsmodels as car
        >>> data = car.datasets.simulate_paper(400, seed=0)
        >>> res = car.from_formula("Y ~ X1 + X2 + X3", data, confounder="U").fit()
        >>> res.bootstrap(200, seed=0).conf_int().shape
        (4, 2)
        """
        return bootstrap(self._analysis, reps, seed, progress)

    # Prediction

    def predict(
        self, exog: Any = None, transform: bool = True, *, confounder: Any = None
    ) -> Any:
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
            return _prediction.predict(self._analysis, exog, transform, confounder)
        if confounder is not None:
            raise ValueError("confounder needs exog, the observed predictors.")
        return self.model.data.wrap_output(self.fittedvalues, "rows")

    def get_prediction(
        self, exog: Any = None, transform: bool = True
    ) -> PredictionResults:
        """Estimate the undistorted mean response, with confidence intervals.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array_like
            Undistorted predictors, as in `predict`. It must be given.
        transform : bool
            Whether to apply the model's formula. If false, pass design columns.

        Returns
        -------
        PredictionResults
            Its ``summary_frame()`` has one row for each row of `exog`.
        """
        return _prediction.get_prediction(self._analysis, exog, transform, self.use_t)

    @property
    def fittedvalues(self) -> Array:
        """The fitted observed response, in the rows' own order and index.

        It includes the distortion, which ``predict(exog)`` leaves out.
        """
        return _prediction.fitted_values(self._analysis, "fittedvalues")

    @property
    def resid(self) -> Array:
        """The observed response less `fittedvalues`.

        These are on the observed scale: they allow for the distortion, which
        ``predict(exog)`` leaves out, and their spread follows it.
        """
        fitted = _prediction.fitted_values(self._analysis, "resid")
        return self.model.endog - fitted

    # Curves

    def varying_coefficients(
        self,
        at: Any = None,
        bandwidth: Any = None,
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
            estimate, lower and upper. For bins they ignore clusters.
        alpha : float
            The bands have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row a value and one column a coefficient. The bandwidths used are
            in its ``attrs["bandwidth"]``.
        """
        return _curves.varying_coefficients(self._analysis, at, bandwidth, bands, alpha)

    def distortions(self, at: Any = None) -> pd.DataFrame:
        """Estimate the factor by which the confounder multiplies each variable.

        Each has mean 1 over the sample. A spline fit uses its own splines, and a
        binned fit smooths each variable's mean magnitude over the confounder.
        Both take the distortion to be multiplicative.

        Parameters
        ----------
        at : array_like, optional
            Values of the confounder. By default, 100 across the bulk of its range.

        Returns
        -------
        DataFrame
            One row a value. The columns are the response (psi) and each distorted
            predictor (phi), by name.
        """
        return _distortions.distortions(self._analysis, at)

    def adjusted_data(self) -> pd.DataFrame:
        """Divide the response and predictors by their `distortions`.

        Use the result for pictures. A regression on it would give intervals that
        ignore the estimation of the distortions.

        Returns
        -------
        DataFrame
            The response and the design's columns but the constant, with the rows'
            own index. Undistorted columns are unchanged.
        """
        return _distortions.adjusted_data(self._analysis)

    # Saving

    def remove_data(self) -> None:
        """Remove every row of data from the results and from their `model`.

        Summaries, intervals, Wald tests, prediction and the coefficient curves
        still work. Per-bin summaries stay, and with them the confounder's smallest
        and largest value. Other results from the same model keep their data.
        """
        self._analysis = self._analysis.without_rows()
        self.model = type(self.model)._of(self._analysis.schema, None, None)

    def __getstate__(self) -> dict[str, Any]:
        saved = {name: getattr(self._analysis, name) for name in _SAVED}
        return _storage.pack(model=self.model, use_t=self.use_t, analysis=saved)

    def __setstate__(self, state: dict[str, Any]) -> None:
        content = _storage.unpack(state)
        model = content["model"]
        analysis = Analysis(model._schema, sample=model._sample, **content["analysis"])
        CARResults.__init__(self, model, analysis, content["use_t"])


class CARResultsWrapper(LikelihoodResultsWrapper):
    """Labels the results' arrays. Saved files refer to it by this name and place."""

    def __getstate__(self) -> dict[str, Any]:
        return {"results": self._results}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__(state["results"])


populate_wrapper(CARResultsWrapper, CARResults)
