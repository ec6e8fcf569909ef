"""Multiple imputation: pool one model's fits to several imputed data sets."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ._messages import warn
from .base._results import BaseResults, BaseWrapper
from .core._rubin import Pooled
from .inputs._types import Vector
from .pooled import _reports
from .pooled._tables import pooled_table
from .post import _contrasts, _tables
from .post._tables import TermNotes
from .post.reports._markup import Summary
from .two_step.inputs._schema import TwoStepSchema
from .two_step.outcomes._sandwich import TwoStepFit

__all__ = ["PooledResults", "pool"]


def pool(results: Iterable[Any]) -> Any:
    """Combine fits to multiply imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : iterable of AdjustedResults, of CARResults or of DataFrame
        One model, fitted to each of two or more imputed data sets. Any imputer that
        draws its values at random will do. The fits need not hold their data. Or one
        table of each fit, such as its ``marginal_means``.

    Returns
    -------
    PooledResults or DataFrame
        Estimates, intervals and tests that allow for the imputation. A pooled table has
        the columns of ``tidy``, and the mean counts, or those of ``dose_response``.

    Raises
    ------
    ValueError
        If there are fewer than two fits, or they differ in their terms, response,
        family, confounder or distorted variables. They may differ in what the data
        chose, such as the method of the paper's model.

    Notes
    -----
    The degrees of freedom are Barnard and Rubin's (1999). They start from the fits'
    least ``df_resid_inference``, which under a survey is the design's. Intervals
    always use Student's t, whatever the fits' `use_t`.

    Examples
    --------
    >>> import numpy as np
    >>> import car_statsmodels as car
    >>> data = car.datasets.simulate_biomonitoring(500, seed=0)
    >>> rng = np.random.default_rng(0)
    >>> def imputed():  # stands in for an imputer: the first 50 ages are drawn
    ...     drawn = rng.choice(data["age"], len(data))
    ...     return data.assign(age=data["age"].where(data.index >= 50, drawn))
    >>> pooled = car.pool(
    ...     car.logit(
    ...         "disease ~ np.log2(exposure) + age", imputed(),
    ...         distorted="exposure", confounder="creatinine",
    ...     ).fit()
    ...     for _ in range(5)
    ... )
    >>> pooled.imputations, pooled.nobs
    (5, 500.0)
    """
    fits = _listed(results)
    if fits and all(isinstance(fit, pd.DataFrame) for fit in fits):
        return pooled_table(fits)
    _check_fits(fits)
    analyses = [fit._analysis for fit in fits]
    _reports.check_one_model(analyses, [fit.method for fit in fits])
    pooled = PooledResults(fits)
    for caution in _reports.cautions(analyses):
        warn(caution)
    return pooled


def _listed(results: Any) -> list[Any]:
    """List what is to be pooled."""
    if isinstance(results, Mapping):
        results = results.values()
    if isinstance(results, BaseResults | BaseWrapper):
        results = [results]
    if isinstance(results, str | pd.DataFrame) or not isinstance(results, Iterable):
        raise TypeError(
            "pool takes a list of fits, one for each imputed data set, not a "
            f"{type(results).__name__}."
        )
    return list(results)


def _check_fits(fits: list[Any]) -> None:
    """Refuse anything but two or more of this library's fits."""
    for position, fit in enumerate(fits):
        if not isinstance(fit, BaseResults | BaseWrapper):
            advice = " Call its fit() first." if hasattr(type(fit), "fit") else ""
            raise TypeError(
                f"results[{position}] is a {type(fit).__name__}, and pool takes "
                f"AdjustedResults or CARResults.{advice}"
            )
    if len(fits) < 2:
        raise ValueError(
            "pool needs at least two fits, one for each imputed data set, and was "
            f"given {len(fits)}."
        )


class PooledResults:
    """The results of `pool`. They hold no rows of data.

    Attributes
    ----------
    imputations : int
        The number of fits.
    nobs : float
        The rows that each fit used, or their mean if the fits differ.
    df_complete : float
        The degrees of freedom had nothing been missing: the design's, under a survey.
    """

    _term_notes = TermNotes()  # a result that was saved without them has none
    # The fields of each `TwoStepFit`, if every contrast has its own degrees of freedom.
    _each_fit: tuple[dict[str, Any], ...] = ()

    def __init__(self, fits: list[Any]) -> None:
        analyses = [fit._analysis for fit in fits]
        schema = analyses[0].schema
        self.imputations = len(fits)
        self.nobs = float(np.mean([fit.nobs for fit in fits]))
        self.df_complete = min(float(fit.df_resid_inference) for fit in fits)
        self._pooled = Pooled.of(
            np.array([analysis.fit.params for analysis in analyses]),
            np.array([analysis.fit.cov for analysis in analyses]),
            self.df_complete,
        )
        # A mixed model has degrees of freedom for each coefficient.
        each = [a.contrast_df(np.eye(len(a.fit.params)), True) for a in analyses]
        if np.ndim(each) > 1:
            self._pooled = replace(self._pooled, df_each=np.min(np.array(each), axis=0))
            self._each_fit = tuple(
                {**vars(a.fit), "cautions": (), "notes": ()} for a in analyses
            )
        self._names = list(schema.exog_names)
        self._response, self._term_notes = schema.endog_name, TermNotes.of(schema)
        self._exponential = _tables.measure_of(schema, True)
        self._has_units = any(analysis.clusters is not None for analysis in analyses)
        self._model = [
            ("Method:", _reports.methods_used([fit.method for fit in fits])),
            ("Covariance Type:", ", ".join(sorted({fit.cov_type for fit in fits}))),
        ]
        if isinstance(schema, TwoStepSchema):
            self._model.insert(0, ("Model:", schema.kind.full_name))
        self._notes = [
            *map(str, _reports.cautions(analyses)),
            *_reports.notes(analyses),
        ]

    def __repr__(self) -> str:
        return f"<PooledResults of {self.imputations} fits: see summary() or tidy()>"

    @property
    def model(self) -> Any:
        """The names of the response and the terms, which ``summary_col`` reads."""
        return SimpleNamespace(endog_names=self._response, exog_names=list(self._names))

    def _labelled(self, values: Vector) -> pd.Series:
        """Copy one value a coefficient into a Series, indexed by their names."""
        return pd.Series(np.array(values), self._names)

    @property
    def params(self) -> pd.Series:
        """The mean of the fits' coefficients."""
        return self._labelled(self._pooled.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, from the variance within and between the fits."""
        return self._labelled(self.tidy()["std_error"])

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._labelled(self.tidy()["statistic"])

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided tests that each coefficient is zero, on its own `df`."""
        return self._labelled(self.tidy()["p_value"])

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom, by Barnard and Rubin's rule."""
        return self._labelled(self._pooled.df)

    @property
    def fmi(self) -> pd.Series:
        """Each coefficient's fraction of missing information, as R's mice defines it.

        It includes about ``2 / (df + 3)`` for the finite degrees of freedom, so under
        a small design it is well above 0 even when nothing is missing.
        """
        return self._labelled(self._pooled.missing_information)

    def cov_params(self) -> pd.DataFrame:
        """Give the total covariance of the coefficients.

        Returns
        -------
        DataFrame
            The mean covariance, plus ``1 + 1 / imputations`` times that between fits.
        """
        return pd.DataFrame(self._pooled.cov, self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The lower and upper bounds, one row a coefficient.
        """
        bounds = self.tidy(alpha)[["conf_low", "conf_high"]]
        return pd.DataFrame(bounds.to_numpy(), self._names)

    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        exponentiate : bool
            Give odds, rate or hazard ratios. They are pooled on the log scale, where
            the standard errors stay.

        Returns
        -------
        DataFrame
            The columns of a single fit's ``tidy``, and then `df` and `fmi`.
        """
        pooled, index = self._pooled, pd.Index(self._names, name="term")
        table = _tables.tidy(
            pooled.params, pooled.cov, index, alpha, pooled.df, exponentiate
        )
        table["df"], table["fmi"] = pooled.df, pooled.missing_information
        table.attrs["terms"] = TermNotes(self._term_notes)
        table.attrs["measure"] = (
            self._exponential if exponentiate else _tables.COEFFICIENT
        )
        return table

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> ContrastResults:
        """Test linear hypotheses jointly, by the statistic D1.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Hypotheses such as ``"fat = 0, sugar = 0"``, a matrix R, or a pair (R, q).
        scalar : bool
            Whether the statistic is a number and not a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            An F test, with statistic, pvalue, df_num and df_denom.

        Notes
        -----
        D1 (Li, Raghunathan and Rubin, 1991) takes the constraints to have lost
        similar shares of their information. Its degrees of freedom are Reiter's
        (2007), as in R's mice. Barnard and Rubin's rule takes their place for one
        constraint, so that the test is that of `pvalues`, and where too few
        imputations or degrees of freedom leave Reiter's undefined. In a mixed model
        both start from the degrees of freedom that the fits give this test.
        """
        names: Any = SimpleNamespace(exog_names=self._names)
        matrix, values = _contrasts.standardized(
            *_contrasts.parse_constraints(names, r_matrix), self._pooled.within
        )
        size = len(matrix)
        if self._has_units and size > self.df_complete:
            raise ValueError(
                f"This joint test has {size} constraints, and the design has only "
                f"{self.df_complete:g} degrees of freedom. Test fewer at a time."
            )
        if np.linalg.matrix_rank(matrix @ self._pooled.within @ matrix.T, 1e-12) < size:
            raise ValueError(
                f"The {size} constraints are not independent. Leave out those that "
                "follow from the others."
            )
        each = (TwoStepFit(**fields) for fields in self._each_fit)
        df = self.df_complete
        df = min((fit.joint_df(matrix, df) for fit in each), default=df)
        pooled = replace(self._pooled, df_complete=df)
        statistic, df = pooled.joint_test(matrix, values.ravel())
        shown = statistic if scalar else np.array([[statistic]])
        return ContrastResults(F=shown, df_num=size, df_denom=df)

    def summary(self, title: str | None = None, alpha: float = 0.05) -> Summary:
        """Summarize the pooled fit, with notes on anything that limits trust in it.

        Parameters
        ----------
        title : str, optional
            A title for the table.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_text``, ``as_html`` or ``as_latex``.
        """
        model = [("Dep. Variable:", self._response), *self._model]
        return _reports.summary(
            self._pooled, self.tidy(alpha), model, self.nobs, title, self._notes
        )
