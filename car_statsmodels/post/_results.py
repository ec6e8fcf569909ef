"""The base of all results: tests, tables, intervals, the bootstrap and saving."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from .._messages import NotAvailableError
from ..inputs._options import check_alpha
from . import _contrasts, _prediction
from ._analysis import Analysis
from ._bootstrap import BootstrapResults, bootstrap
from ._prediction import PredictionResults
from .reports import _summary


class BaseResults(LikelihoodModelResults):
    """A subclass adds its own members, and says what it saves."""

    def __init__(self, model: Any, _analysis: Any, use_t: bool = False) -> None:
        if use_t not in (True, False, None):
            raise ValueError(f"use_t must be True or False, not {use_t!r}.")
        analysis: Analysis = _analysis
        fit = analysis.fit
        super().__init__(model, fit.params.copy(), fit.cov.copy(), scale=1.0)
        self._analysis = analysis
        self._cache: dict[str, Any] = {}
        self.use_t = bool(use_t)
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
        return pd.DataFrame(table, self._analysis.schema.term_index, columns)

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


class BaseWrapper(LikelihoodResultsWrapper):
    """Labels the results' arrays."""

    def __getstate__(self) -> dict[str, Any]:
        return {"results": self._results}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__(state["results"])
