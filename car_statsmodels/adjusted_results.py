"""The results of a two-step fit. Each member hands its work to ``two_step``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from statsmodels.base.wrapper import populate_wrapper

from .base._results import BaseResults, BaseWrapper
from .calibration import Calibration
from .core._types import Array
from .inputs._types import ColumnLike, ColumnsLike, Confounder
from .inputs.formulas._parsing import Parser
from .inputs.formulas._scope import namespace_of
from .post import _prediction
from .post._distortion_test import DistortionTestResults
from .post._prediction import PredictionResults
from .post.publication._labels import Labels, LabelsOption
from .post.publication._outline import positions_of_terms
from .two_step.design._samples import sample_rows
from .two_step.fit import _prediction as _fitted
from .two_step.fit._analysis import TwoStepAnalysis
from .two_step.limits._declared import Lod
from .two_step.plots import _dose_response as _dose_plot
from .two_step.plots import _forests
from .two_step.tables import (
    _dose_response,
    _hazards,
    _mixture,
    _quantile_table,
    _refits,
)
from .two_step.tables._dose_response import Dose
from .two_step.tables._marginal_means import marginal_contrasts, marginal_means
from .two_step.tables._sensitivity import sensitivity_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["AdjustedResults"]

_Which = Literal["mean", "linear"]


class AdjustedResults(BaseResults):
    """The results of `ols`, `logit`, `glm`, `phreg`, `clogit` and `mixedlm`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The coefficients on the undistorted variables, their standard errors, which
        include the calibration, and the two-sided tests that each is zero.
    nobs, df_model, df_resid : float
        The rows used, the coefficients but a constant, and the rows less all of them.
    df_resid_inference : float
        The degrees of freedom of t and F: the survey's or the clusters', if any. A
        mixed model's are Satterthwaite's instead, which `t_test` gives as ``df_denom``.
    scale : float
        Pearson's dispersion, which for `ols` and `mixedlm` is the residual variance. It
        is 1 for binary, count and Cox models. It allows for the spread of undetected
        values. The covariance does not depend on it.
    cov_type : str
        The covariance that was used.
    use_t : bool
        Whether tests and intervals use Student's t.
    converged : bool
        Always true, since a fit that does not converge raises an error.
    """

    _analysis: TwoStepAnalysis
    method = "two-step"
    converged = True

    @staticmethod
    def _analysis_of(model: Any, parts: dict[str, Any]) -> TwoStepAnalysis:
        return TwoStepAnalysis(schema=model._schema, data=model._prepared, **parts)

    @property
    def calibration(self) -> Calibration:
        """The first step. Removing its data leaves those of these results."""
        analysis, calibration = self._cache.get("calibration", (None, None))
        if analysis is not self._analysis:
            data = self._analysis.data
            table = sample_rows(data, self.model._rows).table if data else None
            calibration = Calibration(replace(self._analysis.calibration, table=table))
            self._cache = self._cache | {"calibration": (self._analysis, calibration)}
        return calibration

    @property
    def cov_re(self) -> pd.DataFrame:
        """A mixed model's covariance of the random intercept and slopes.

        With nested groups, the centres' intercept comes first.
        """
        return _fitted.random_covariance(self._analysis)

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        """A mixed model's predicted random effects by group, a centre's first."""
        return _fitted.random_effects(self._analysis)

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects, as statsmodels' MixedLM names them. They are `params`."""
        return pd.Series(self.params, self._analysis.schema.exog_names, copy=True)

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of `fe_params`. They are `bse`."""
        return pd.Series(self.bse, self._analysis.schema.exog_names, copy=True)

    def adjusted_data(self) -> pd.DataFrame:
        """Give the formula's variables and the person's id, with no distortions.

        A model fitted to them by another tool has the same estimates, and intervals
        that ignore the calibration. With ``lod`` it has the same estimates only for log
        terms, since an undetected value is given as its expected log, on the scale.

        Returns
        -------
        DataFrame
            The rows used, with their own index. Undistorted columns are unchanged.
        """
        return _fitted.adjusted_data(self._analysis)

    def test_distortion(self) -> DistortionTestResults:
        """Test whether each distorted variable depends on the confounder.

        If none does, given the covariates, there is nothing to adjust.

        Returns
        -------
        DistortionTestResults
            The overall ``statistic`` and ``pvalue``, and a table by variable.
        """
        return self._analysis.calibration.test()

    def test_proportional_hazards(
        self, transform: Literal["rank", "identity", "log"] = "rank"
    ) -> pd.DataFrame:
        """Test whether Cox's log hazard ratios change with time.

        These are score tests for each term times a function of time, as in R's
        ``cox.zph``. Their variance is robust, and includes the calibration and the
        design.

        Parameters
        ----------
        transform : {"rank", "identity", "log"}
            The function: the time's rank among the events, the time, or its log.

        Returns
        -------
        DataFrame
            The F statistic, df_num, df_denom and pvalue, for each term and overall.
            A test of more columns than the design has degrees of freedom is NaN.
        """
        return _hazards.proportional_hazards(self._analysis, transform)

    def compare_corrections(
        self, alpha: float = 0.05, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Fit the same model, rows, weights and design under each usual correction.

        ``none`` uses the variables as observed, and ``covariate`` adds the log of the
        confounder. ``ratio`` divides them by the confounder over its mean.
        ``standardized`` divides by the confounder over its fit on the covariates, and
        ``standardized_covariate`` also adds its log. ``power`` divides by the
        confounder to a power: the slope of the log variable on its log, given the
        covariates. The intervals of these three include the error of their own fit.
        ``calibrated`` is this fit. Those that divide need one positive confounder and
        variables that are not logs, and are otherwise absent. Specific gravity is taken
        as its excess over water, ``SG - 1``.

        Parameters
        ----------
        alpha, exponentiate
            As in `tidy`.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by correction and term. A further column,
            confounder_left, is the correlation of the corrected variable with the
            confounder, in logs and given the covariates. For a term that does not read
            just one distorted variable it is the largest. Calibration makes it about 0
            by construction. With a distorted response, a column note says what the
            standardized rows assume.
        """
        style = _refits.Style(alpha, exponentiate, self.use_t)
        return _refits.compare_corrections(self._analysis, style)

    def plot_comparison(
        self,
        alpha: float = 0.05,
        terms: str | Sequence[str] | None = None,
        *,
        labels: LabelsOption = None,
        fig: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Draw `compare_corrections` as a forest plot, with ratios where they apply.

        The coefficients of a spline or a polynomial are not ratios. If one is drawn,
        all are drawn as coefficients. For other columns, pass the table to
        `plot_forest`.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        terms : str or list of str, optional
            Coefficients or whole terms to draw. By default, those of the distorted
            variables.
        labels, fig, ax : optional
            As in `plot_distortions`. Several axes take one coefficient each.

        Returns
        -------
        matplotlib.figure.Figure
            One block of rows a coefficient, on a shared axis.
        """
        schema = self._analysis.schema
        chosen = schema.distorted_columns
        if terms is not None:
            chosen = positions_of_terms(schema.exog_names, terms)
        table = self.compare_corrections(alpha)
        return _forests.corrections(table, schema, chosen, labels, fig, ax)

    def dose_response(
        self,
        name: str | Sequence[str],
        at: Any = None,
        reference: float | None = None,
        *,
        held: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare the outcome at each value of a variable with that at a reference.

        Parameters
        ----------
        name : str or list of str
            A numeric variable of the formula, in whatever terms it enters. Those of a
            list move together, and `at` and `reference` are then their percentiles.
        at : array_like, optional
            Its adjusted values. By default, 100 from its 1st to its 99th centile. For a
            list, the percentiles 5 to 95.
        reference : float, optional
            The value to compare with. The default is its median, or for quantile
            groups its 1st centile, which is in the lowest.
        held : dict, optional
            Values for the variables that interact with it. By default an amount is at
            its median, and any other at its commonest value.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The columns estimate, conf_low and conf_high: a ratio for log, logit and
            Cox models, and otherwise a difference. Its ``attrs`` state the reference,
            the held values and the measure.

        Examples
        --------
        >>> import car_statsmodels as car
        >>> diet = car.datasets.load_diet()
        >>> res = car.logit(
        ...     "I(bmi >= 30) ~ np.log2(fiber) + age + sex", diet, diet["fiber"] > 0,
        ...     distorted="fiber", confounder="energy",
        ... ).fit()
        >>> curve = res.dose_response("fiber", [10, 20], reference=10)
        >>> curve["estimate"].round(2).tolist()
        [1.0, 0.77]
        """
        analysis, use_t = self._analysis, self.use_t
        if not isinstance(name, str):
            return _mixture.joint_dose_response(
                analysis, name, at, reference, held, alpha, use_t
            )
        dose = Dose(analysis, name, held)
        return _dose_response.dose_response(dose, at, reference, alpha, use_t)

    def plot_dose_response(
        self,
        name: str | Sequence[str],
        at: Any = None,
        reference: float | None = None,
        *,
        held: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        labels: LabelsOption = None,
        fig: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Plot the `dose_response` with its band, over the variable's distribution.

        Parameters
        ----------
        name, at, reference, held, alpha
            As in `dose_response`.
        labels : dict, optional
            Text to show in place of the exposure, the outcome, a held variable or its
            level, the measure or a whole axis label, as in `format_table`.
        fig, ax : optional
            As in `plot_distortions`.

        Returns
        -------
        matplotlib.figure.Figure
            One panel. A skewed variable, and any ratio, has a log axis.
        """
        dose = Dose(self._analysis, name, held)
        if isinstance(name, str):
            table = _dose_response.dose_response(
                dose, at, reference, alpha, self.use_t, 400
            )
        else:
            table = self.dose_response(name, at, reference, held=held, alpha=alpha)
        return _dose_plot.dose_response(dose, table, alpha, labels, fig, ax)

    def test_dose_response(
        self, name: str, log: bool = False, *, held: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Test the `dose_response` for any association, a trend, and nonlinearity.

        The trend is the slope of the straight line nearest to the fitted curve, over
        the variable's distribution. Quantile groups count at their medians.

        Parameters
        ----------
        name, held
            As in `dose_response`.
        log : bool
            Take the line in the log of the variable, and not in the variable.

        Returns
        -------
        DataFrame
            Wald tests, with the columns statistic, df and pvalue. A formula that is
            a straight line already has no row for nonlinearity. With `use_t` they are
            F tests, with Hotelling's allowance for few degrees of freedom.
        """
        dose = Dose(self._analysis, name, held)
        return _dose_response.shape_tests(dose, log, self.use_t)

    def quantile_table(
        self, name: str | None = None, alpha: float = 0.05, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Tabulate the groups of an exposure, one row each.

        The term may be ``quantiles(x, 4)``, ``pd.qcut``, ``pd.cut`` at fixed edges, or
        any other that turns the amount into categories.

        Parameters
        ----------
        name : str, optional
            The variable, if the formula groups more than one distorted variable.
        alpha, exponentiate
            As in `tidy`.

        Returns
        -------
        DataFrame
            The columns of `tidy`, against the reference, whose row has no interval.
            Then each group's low, high and median adjusted value, nobs and events,
            and p_trend, which is `test_dose_response`'s. Undetected rows are shared
            among the groups by their chances, and detected is then each group's share
            that is not estimated.
        """
        style = _refits.Style(alpha, exponentiate, self.use_t)
        return _quantile_table.quantile_table(self._analysis, name, style)

    def compare_models(
        self, models: Mapping[str, str], alpha: float = 0.05, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Refit the exposure's terms under other covariates, crude to fully adjusted.

        All the models have the same rows, and this fit's calibration and cut points.
        Separate fits would each calibrate given their own covariates, and move people
        between quantile groups. So call it on the fullest model.

        Parameters
        ----------
        models : dict
            Each model's name and covariates, as in ``{"crude": "", "full": "age"}``.
            With a distorted response every slope is listed, and if no predictor is
            distorted, these are the models' whole right sides.
        alpha, exponentiate
            As in `tidy`.

        Returns
        -------
        DataFrame
            The columns of `tidy`, and nobs, indexed by model and term. The parts of a
            split follow-up count once in nobs.
        """
        style = _refits.Style(alpha, exponentiate, self.use_t)
        parser = self._parser("compare_models")
        return _refits.compare_models(self._analysis, models, parser, style)

    def subgroups(
        self, groups: ColumnsLike, alpha: float = 0.05, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Refit the model in each level of some groupings.

        Each refit has the whole sample's calibration, cut points, knots and survey
        design. A covariate that is constant in a level is dropped there.

        Parameters
        ----------
        groups : str, array_like or list of these
            Columns or expressions, such as ``["sex", "age >= 60"]``, taken in turn.
        alpha, exponentiate
            As in `tidy`.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by group, level (as text) and term. Then
            the level's nobs and events, p_interaction and note. The terms are the
            distorted ones, or failing those all the slopes, and p_interaction is the F
            test that they, or a mixture's joint effect, are equal across the levels. A
            level that cannot be fitted has one row, with the reason in note, and is
            left out of that test. Otherwise note holds the level's warnings. The parts
            of a split follow-up count once in nobs.
        """
        style = _refits.Style(alpha, exponentiate, self.use_t)
        parser = self._parser("subgroups")
        return _refits.subgroups(self._analysis, groups, parser, style)

    def sensitivity(
        self,
        alpha: float = 0.05,
        exponentiate: bool = False,
        *,
        reliability: float | None = None,
    ) -> pd.DataFrame:
        """Refit the model under each explanation of what the confounder measures.

        A confounder such as creatinine only marks the distortion. If the outcome
        follows the marker's own level, or the distortion itself, the fit finds an
        association that is not there. So it does if the response is distorted and a
        predictor goes with either. The data cannot say which holds, so each route
        gives the estimate were it the true one. Both leave out any term of the
        confounder itself, which does not cure this.

        Parameters
        ----------
        alpha, exponentiate
            As in `tidy`.
        reliability : float, optional
            For the route "dilution": the share of the log confounder's variance, given
            the covariates, that is true distortion. The default is the largest slope of
            a log variable on it, held between 0.25 and 0.9. For a curve within people
            both are within people, and the default may reach 1.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by route and term. The terms are the
            exposure's, or all the slopes if the response is distorted. The routes are
            "fitted", "own_level", "dilution", and "either", which runs from the lowest
            bound of the others to the highest. The column p_confounder tests whether
            the outcome follows the confounder, or for a distorted response, whether the
            term does. The column reliability has the value used, or the lowest if each
            variable has its own confounder. "dilution" needs one positive confounder a
            variable, beside any batches, and a distortion that multiplies. If it is
            left out, a column note says why.

        Examples
        --------
        >>> import car_statsmodels as car
        >>> data = car.datasets.simulate_biomonitoring(2000, seed=0)
        >>> res = car.ols(
        ...     "pressure ~ np.log2(exposure) + age + male", data,
        ...     distorted="exposure", confounder="creatinine",
        ... ).fit()
        >>> list(res.sensitivity().index.unique("route"))
        ['fitted', 'own_level', 'dilution', 'either']
        """
        style = _refits.Style(alpha, exponentiate, self.use_t)
        return sensitivity_table(self._analysis, reliability, style)

    def marginal_means(
        self, variables: str | Sequence[str], at: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give adjusted means: set everyone to each level, predict, and average.

        A response such as ``np.log(x)`` gives geometric means, and a binary one gives
        prevalences. The average is weighted, and leaves out any offset or exposure.

        Parameters
        ----------
        variables : str or list of str
            Predictors with a few levels, taken in turn. An exposure that enters as
            ``quantiles(x, 4)`` has a row for each group. ``"arm:visit"`` has a row for
            each cell, with the last variable varying fastest.
        at : float or dict, optional
            State a distorted response at this value of the confounder, as in
            `Calibration.describe`. By default it is at the mean distortion.
        alpha : float
            The intervals have level ``1 - alpha``. They include the calibration, the
            design, and the sampling of the covariates.

        Returns
        -------
        DataFrame
            The columns of `tidy`, with no tests, and each level's nobs. It is indexed
            by variable and level. A geometric mean's std_error is that of its log.

        Examples
        --------
        >>> import car_statsmodels as car
        >>> data = car.datasets.simulate_biomonitoring(2000, seed=0)
        >>> res = car.ols(
        ...     "np.log(exposure) ~ male + age", data,
        ...     distorted="exposure", confounder="creatinine",
        ... ).fit()
        >>> res.marginal_means("male", at=100).attrs["measure"]
        'Adjusted geometric mean'
        """
        return marginal_means(self._analysis, variables, at, alpha, self.use_t)

    def marginal_contrasts(
        self,
        variable: str,
        by: str | None = None,
        at: Any = None,
        alpha: float = 0.05,
        exponentiate: bool | None = None,
    ) -> pd.DataFrame:
        """Compare the `marginal_means` at each level of a predictor with the first.

        With ``marginal_contrasts("visit", by="arm")`` these are the changes within each
        arm, and then each arm's changes against those of the first arm.

        Parameters
        ----------
        variable : str
            A predictor with a few levels. To choose the first, make it a categorical.
        by : str, optional
            Another, which interacts with it in the formula.
        at, alpha
            As in `marginal_means`.
        exponentiate : bool, optional
            Give ratios of the means, and not differences. By default geometric means
            have ratios, and any others differences.

        Returns
        -------
        DataFrame
            The columns of `tidy`, indexed by `by` and `variable`, with labels such as
            "3 vs 0". The tests and intervals include the calibration, and make no
            allowance for being many. A ratio's std_error is that of its log.

        Examples
        --------
        >>> import car_statsmodels as car
        >>> data = car.datasets.simulate_biomonitoring(300, seed=0, samples=2)
        >>> res = car.mixedlm(
        ...     "np.log(exposure) ~ male * visit", data, groups="id",
        ...     distorted="exposure", confounder="creatinine",
        ... ).fit()
        >>> list(res.marginal_contrasts("visit", by="male").index)
        [('0', '2 vs 1'), ('1', '2 vs 1'), ('1 vs 0', '2 vs 1')]
        """
        return marginal_contrasts(
            self._analysis, variable, by, at, alpha, exponentiate, self.use_t
        )

    def _parser(self, member: str) -> Parser:
        """Make a parser of the user's frame, or of a loaded fit's columns."""
        stored = self._analysis.rows(member)
        rows = self.model._rows or stored.complete_rows()
        return Parser(rows.table, namespace_of(None))

    def mixture(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Give the effects of ``mixture(...)``, by quantile g-computation.

        A weight is a member's share of the effects in its own direction, so the weights
        of each sign add up to 1, and a large one need not mean a large effect.

        Parameters
        ----------
        alpha, exponentiate
            As in `tidy`.

        Returns
        -------
        DataFrame
            The columns of `tidy`, and weight. Each member's row is the effect of one
            quantile group more of it. The last row, "Mixture", is that of one group
            more of all, with an interval that includes the calibration.
        """
        return _mixture.mixture_table(self._analysis, alpha, exponentiate, self.use_t)

    def plot_mixture(
        self,
        alpha: float = 0.05,
        *,
        labels: LabelsOption = None,
        fig: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Draw `mixture` as a forest plot, with ratios where they apply.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        labels, fig, ax : optional
            As in `plot_distortions`.

        Returns
        -------
        matplotlib.figure.Figure
            The members and their joint effect, with a sentence on the weights.
        """
        table = self.mixture(alpha, self._analysis.schema.ratio_name is not None)
        return _forests.mixture(table, Labels(labels), fig, ax)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        confounder: Confounder | None = None,
        which: _Which = "mean",
        offset: ColumnLike | None = None,
        exposure: ColumnLike | None = None,
        lod: Lod | None = None,
    ) -> Any:
        """Predict the mean response, or for Cox's model the log relative hazard.

        Parameters
        ----------
        exog : DataFrame, dict or Series, optional
            Rows to predict at, or a single row. Without it the result is
            `fittedvalues`.
        transform : bool
            Whether to apply the model's formula. If false, pass design columns.
        confounder : str, scalar, array_like, list or dict, optional
            A column of `exog`, the model's own expression, or values; for several, a
            list or the model's dict. If given, `exog` holds observed variables and the
            result is the observed response. If not, both are undistorted.
        which : {"mean", "linear"}
            The mean, or the linear predictor.
        offset, exposure : str, scalar or array_like, optional
            For the rows of `exog`. By default 0 and 1, which gives a rate.
        lod : optional
            With `confounder`: the rows' detection limits, if not the model's own.

        Returns
        -------
        Series or ndarray
            With the index of `exog`, and NaN for incomplete rows.
        """
        if exog is not None:
            return _fitted.predict(
                self._analysis,
                exog,
                transform,
                confounder,
                which,
                offset,
                exposure,
                lod,
            )
        if any(option is not None for option in (confounder, offset, exposure, lod)):
            raise ValueError(
                "confounder, offset, exposure and lod need exog, the rows to predict "
                "at."
            )
        fitted = _fitted.fitted_values(self._analysis, "predict", which)
        return self.model.data.wrap_output(fitted, "rows")

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: _Which = "mean",
        offset: ColumnLike | None = None,
        exposure: ColumnLike | None = None,
    ) -> PredictionResults:
        """Estimate the undistorted mean response, with confidence intervals.

        Parameters
        ----------
        exog : DataFrame, dict or Series
            Undistorted variables, as in `predict`. It must be given.
        transform, which, offset, exposure
            As in `predict`.

        Returns
        -------
        PredictionResults
            Its intervals are those of the linear predictor, put through the link.
        """
        analysis, schema = self._analysis, self._analysis.schema
        shift = partial(_fitted.new_offset, schema, offset=offset, exposure=exposure)
        link = _fitted.link_of(schema, which)
        return _prediction.get_prediction(
            analysis, exog, transform, self.use_t, link, shift
        )

    @property
    def fittedvalues(self) -> Array:
        """The fitted observed response, or for Cox's model the log relative hazard.

        It includes any offset, any random effects, and any distortion of the response,
        which ``predict(exog)`` leaves out.
        """
        return _fitted.fitted_values(self._analysis, "fittedvalues")

    @property
    def resid(self) -> Array:
        """The observed response less `fittedvalues`, or Cox's martingale residuals."""
        return _fitted.residuals(self._analysis)


class AdjustedResultsWrapper(BaseWrapper):
    """Labels the results' arrays. Saved files refer to it by this name and place."""


populate_wrapper(AdjustedResultsWrapper, AdjustedResults)
