"""The base of all results: tests, tables, intervals, the bootstrap and saving."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from .._messages import NotAvailableError
from ..core._covariance import hotelling_scaling
from ..core._types import Array
from ..inputs._types import File
from ..post import _contrasts, _prediction, _tables
from ..post._analysis import Analysis
from ..post._bootstrap import BootstrapResults, bootstrap
from ..post._pictures import band_table
from ..post._prediction import PredictionResults
from ..post.plots._methods import PlotMethods
from ..post.reports import _summary
from ..storage import _format
from ..storage._files import Copied, load_file, save_file
from ..storage._migrations import complete_analysis


def _absent(reason: str) -> Any:
    """Make a member of statsmodels' results that says why ours lack it."""

    def refuse(_: Any) -> NoReturn:
        raise NotAvailableError(reason)

    return property(refuse, doc=f"Not available. {reason}")


class BaseResults(PlotMethods, Copied, LikelihoodModelResults):
    """A subclass adds its own members, and names the maker of its analysis."""

    model: Any

    @staticmethod
    def _analysis_of(model: Any, parts: dict[str, Any]) -> Analysis:
        """Put a loaded model and the saved parts of its fit together."""
        raise NotImplementedError

    def __init__(self, model: Any, _analysis: Any, use_t: bool | None = None) -> None:
        if use_t not in (True, False, None):
            raise ValueError(f"use_t must be True or False, not {use_t!r}.")
        analysis: Analysis = _analysis
        fit = analysis.fit
        scale = analysis.scale
        normalized = fit.cov / (scale if scale > 0 else 1.0)
        super().__init__(model, fit.params.copy(), normalized, scale)
        # With this set, statsmodels does not work the covariance out from those two.
        self.cov_params_default = fit.cov.copy()
        self._analysis = analysis
        # Whether a survey's F has Hotelling's scaling. A loaded fit keeps its own F.
        self._scales_survey_tests = True
        self._cache: dict[str, Any] = {}
        self.use_t = analysis.schema.defaults_to_t if use_t is None else bool(use_t)
        self.cov_type = analysis.cov_type
        self.nobs = float(analysis.schema.nobs)
        self.df_model = float(len(fit.params) - model.k_constant)
        self.df_resid = float(fit.df_resid)
        self.df_resid_inference = float(analysis.df_inference)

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

    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        exponentiate : bool
            Give odds, rate or hazard ratios: the exponentials of the estimates and
            of their bounds. The standard errors stay on the log scale.

        Returns
        -------
        DataFrame
            One row a coefficient, with the columns estimate, std_error, statistic,
            p_value, conf_low and conf_high. Its ``attrs`` state the measure, whether
            that is a ratio, and `alpha`.
        """
        fit, index = self._analysis.fit, self._analysis.schema.term_index
        df = self._analysis.contrast_df(np.eye(len(index)), self.use_t)
        table = _tables.tidy(fit.params, fit.cov, index, alpha, df, exponentiate)
        table.attrs["measure"] = _tables.measure_of(self._analysis.schema, exponentiate)
        table.attrs["terms"] = _tables.TermNotes.of(self._analysis.schema)
        return table

    def compare_ols(self, alpha: float = 0.05) -> pd.DataFrame:
        """Set the estimates beside the same regression on the observed data.

        This is the paper's Table 1. The unadjusted fit has the same rows, weights and
        design, and the same covariance type if that is robust.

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

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        """Give confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        cols : int, str or list, optional
            Some of the coefficients, by position or name.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper bounds, one row a coefficient.
        """
        half = self._analysis.critical(alpha, self.use_t) * self.bse
        bounds = np.c_[self.params - half, self.params + half]
        return bounds if cols is None else bounds[self._positions(cols)]

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Give the covariance of the coefficients, as in statsmodels.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give ``r_matrix @ cov @ other.T``. By default `other` is `r_matrix`.
        column : int, str or list, optional
            Give one coefficient's variance, or the covariance of several.
        scale : float, optional
            A dispersion to use in place of the fit's `scale`. The result is then
            ``scale * normalized_cov_params``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.

        Returns
        -------
        DataFrame, ndarray or float
            The covariance.
        """
        if column is not None:
            positions = self._positions(column)
            column = positions if np.ndim(column) else positions[0]
        if scale is not None and cov_p is None:
            cov_p = scale * self.normalized_cov_params
        return super().cov_params(r_matrix, column, scale, cov_p, other)

    def _positions(self, columns: Any) -> list[int]:
        return _contrasts.positions(self._analysis.schema, columns)

    def distortions(
        self, at: Any = None, bands: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the factor by which the confounder multiplies each variable.

        Each has mean 1 over the sample. An additive distortion, as of a log, is
        the amount added, and has mean 0.

        Parameters
        ----------
        at : array_like, optional
            Values of the confounder. By default, 100 across the bulk of its range.
            With several confounders, see `Calibration.distortions`.
        bands : bool
            Add pointwise confidence bands, which follow the clusters or the survey.
            The columns then have an outer level: estimate, lower and upper.
        alpha : float
            The bands have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row a value, and one column a distorted variable.
        """
        return band_table(*self._analysis.bands(at, alpha if bands else None), bands)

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
        test = super().t_test(constraints, cov_p=cov_p, use_t=use_t)
        df = self._analysis.contrast_df(constraints[0], True)
        if test.distribution != "t" or not isinstance(df, np.ndarray):
            return test
        df = np.squeeze(df)[()]
        return type(test)(t=test.tvalue, sd=test.sd, effect=test.effect, df_denom=df)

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

        Notes
        -----
        Under a survey or CR2, the covariance has few degrees of freedom, d. With k
        constraints, F is then multiplied by ``(d - k + 1) / d``, and its denominator
        has ``d - k + 1`` degrees of freedom. That is Hotelling's scaling.
        """
        constraints = _contrasts.parse_constraints(self._analysis.schema, r_matrix)
        _contrasts.check_testable(self._analysis, constraints[0])
        df = self._analysis.joint_df(constraints[0], True)
        if invcov is None:
            cov = self.cov_params() if cov_p is None else np.asarray(cov_p)
            constraints = _contrasts.standardized(*constraints, cov)
        test = super().wald_test(
            constraints, cov_p, invcov, use_f, df_constraints, scalar
        )
        if test.distribution != "F" or df is None:
            return test
        factor = 1.0
        is_survey = self._analysis.schema.has_survey and self._scales_survey_tests
        if is_survey or self._analysis.takes_hotelling:
            size = df_constraints or np.linalg.matrix_rank(constraints[0])
            factor, df = hotelling_scaling(size, df)
        return type(test)(F=test.fvalue * factor, df_num=test.df_num, df_denom=df)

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
        testable = 0 < len(matrix) <= _contrasts.most_testable(self._analysis, matrix)
        return self.wald_test(matrix, use_f=use_f) if testable else None

    @property
    def pvalues(self) -> Array:
        """The two-sided tests that each coefficient is zero."""
        df = self._analysis.contrast_df(np.eye(len(self.params)), self.use_t)
        return _tables.two_sided(self.tvalues, df)

    @property
    def fvalue(self) -> float:
        """The F statistic of the joint test that all slopes are zero."""
        return float(getattr(self._slopes_test(True), "statistic", np.nan))

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(getattr(self._slopes_test(True), "pvalue", np.nan))

    llf = aic = bic = _absent(
        "This fit has no likelihood, and so no AIC or BIC. Compare models with "
        "wald_test."
    )
    rsquared = rsquared_adj = prsquared = _absent(
        "There is no R-squared: with a distorted response it would count the "
        "distortion as explained, and it never measures how good the correction is. "
        "See plot_diagnostics() for the fit, and wald_test to compare models."
    )
    get_margeff = _absent(
        "Marginal effects from statsmodels would ignore the calibration. For a "
        "two-step model, marginal_means() gives adjusted means and prevalences, and "
        "dose_response() gives the effect of an exposure."
    )

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> Any:
        """Fit again with another covariance, and otherwise the same options.

        Parameters
        ----------
        cov_type : str
            As in the model's ``fit``.
        use_t : bool, optional
            Whether to use Student's t. The default is the fit's `use_t`.
        **kwargs
            ``groups``, for ``cov_type="cluster"``.

        Returns
        -------
        CARResults or AdjustedResults
            New results. These are left as they are.
        """
        use_t = self.use_t if use_t is None else use_t
        chosen = {"cov_type": cov_type, "cov_kwds": kwargs, "use_t": use_t}
        return self.model.fit(**self._analysis.fit_arguments() | chosen)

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

    def bootstrap(
        self,
        reps: int = 1000,
        seed: int | np.random.Generator | None = None,
        *,
        progress: bool = True,
    ) -> BootstrapResults:
        """Resample the rows, clusters or PSUs, and repeat every step of the fit.

        Resamples that cannot be fitted are counted, left out, and reported in a
        warning.

        Parameters
        ----------
        reps : int
            The number of resamples.
        seed : int or numpy.random.Generator, optional
            Makes the resamples repeatable.
        progress : bool
            Show progress once a run has lasted two seconds.

        Returns
        -------
        BootstrapResults
            With ``params``, ``bse`` and percentile ``conf_int()``.

        Notes
        -----
        A survey's PSUs are drawn within strata, with Rao and Wu's rescaling. A
        two-step model keeps its bases and its formula's knots and centres.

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

    def remove_data(self) -> None:
        """Remove every row of data from the results and from their `model`.

        Summaries, intervals, Wald tests, prediction, the coefficient curves and the
        dose-response still work. Summaries of bins, knots and typical values stay. A
        bin that would give away a person's response is pooled with its neighbours, with
        a warning. Other results from the same model keep their data.
        """
        self._analysis, self._cache = self._analysis.without_rows(), {}
        self.model = type(self.model)._of(self._analysis.schema, None, None)

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save the results as a pickle.

        Parameters
        ----------
        fname : str, path or file
            Where to write. A save that fails leaves an earlier file as it was.
        remove_data : bool
            Call `remove_data` beforehand.
        """
        save_file(self, fname, remove_data)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Load saved results. A pickle runs code, so load files that you trust.

        Parameters
        ----------
        fname : str, path or file
            What `save` or `pickle` wrote.

        Returns
        -------
        CARResults or AdjustedResults
            The results as they were saved.
        """
        return load_file(fname)

    def __getstate__(self) -> dict[str, Any]:
        # The model saves the schema and the rows.
        names = {f.name for f in fields(self._analysis)} - {
            "schema",
            "sample",
            "data",
            "partitions",
        }
        saved = {name: getattr(self._analysis, name) for name in sorted(names)}
        return _format.pack(
            model=self.model,
            use_t=self.use_t,
            analysis=saved,
            scales_survey_tests=self._scales_survey_tests,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        content = _format.unpack(state)
        model, parts = content["model"], content["analysis"]
        analysis = self._analysis_of(model, parts)
        complete_analysis(analysis, state["format_version"])
        type(self).__init__(self, model, analysis, content["use_t"])
        self._scales_survey_tests = content["scales_survey_tests"]


class BaseWrapper(LikelihoodResultsWrapper):
    """Labels the results' arrays."""

    _wrap_methods: ClassVar[dict[str, str]] = {}

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        return self._labelled(self._results.conf_int(alpha, cols), cols, square=False)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        cov = self._results.cov_params(r_matrix, column, scale, cov_p, other)
        # statsmodels would spread any of these over all the coefficients' labels.
        plain = r_matrix is not None or np.ndim(cov) == 0
        return cov if plain else self._labelled(cov, column, square=True)

    def save(self, fname: File, remove_data: bool = False) -> None:
        save_file(self, fname, remove_data)

    save.__doc__ = BaseResults.save.__doc__
    conf_int.__doc__ = BaseResults.conf_int.__doc__
    cov_params.__doc__ = BaseResults.cov_params.__doc__

    def _labelled(self, table: Any, chosen: Any, square: bool) -> Any:
        schema = self._results._analysis.schema
        names = schema.exog_names
        if chosen is not None:
            names = [names[c] for c in self._results._positions(chosen)]
        return (
            pd.DataFrame(table, names, names if square else None)
            if schema.labelled
            else table
        )

    @classmethod
    def load(cls, fname: File) -> Any:
        return load_file(fname)

    def __deepcopy__(self, memo: dict[int, Any]) -> BaseWrapper:
        return type(self)(copy.deepcopy(self._results, memo))

    def __copy__(self) -> BaseWrapper:
        return type(self)(copy.copy(self._results))

    def __getstate__(self) -> dict[str, Any]:
        return {"results": self._results}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__(state["results"])
