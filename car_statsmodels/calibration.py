"""The first step on its own: estimate each variable's distortion, and divide it out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from ._messages import warn
from .inputs._options import whole_number
from .inputs._survey import Survey
from .inputs._types import ColumnLike, ColumnsLike, Confounder, File, Scope, Vector
from .post._distortion_test import DistortionTestResults
from .post._pictures import band_table
from .post.plots import _distortions
from .post.publication._labels import Labels, LabelsOption
from .storage import _format
from .storage._files import Copied, load_file, save_file
from .two_step.cautions._curves import calibration_warnings
from .two_step.fit import _prediction, _reliability
from .two_step.fit import _summary as _reports
from .two_step.fit._calibration_analysis import CalibrationAnalysis
from .two_step.fit._steps import fit_calibration
from .two_step.inputs._repeated import Repeated
from .two_step.inputs._spec import Arguments
from .two_step.limits._declared import Lod
from .two_step.tables import _correlations as _correlation
from .two_step.tables import _describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Calibration", "calibrate"]


def calibrate(
    data: Any,
    distorted: str | Sequence[str],
    *,
    confounder: Confounder | None,
    given: str | None = None,
    distortion: str | Mapping[str, str] = "multiplicative",
    spline_df: int | None = None,
    lod: Lod | None = None,
    repeated: ColumnsLike | Repeated | None = None,
    weights: ColumnLike | None = None,
    survey: Survey | None = None,
    subset: Vector | None = None,
    eval_env: Scope | None = None,
) -> Calibration:
    """Estimate how a confounder distorts each of some variables.

    Each variable is regressed on a spline of the confounder and on the covariates,
    in the rows that have it. Its curve does not depend on the other variables.

    Parameters
    ----------
    data : DataFrame or dict
        A pandas, polars or Arrow table, or a dict of columns. It is never changed.
    distorted : str or list of str
        The columns that the confounder distorts.
    confounder : str, array_like, list or dict
        A column's name, an expression such as ``"SG - 1"``, a vector, or a list of
        these. Each may hold numbers, dates or categories. A dict gives each distorted
        variable its own.
    given : str, optional
        The calibration's covariates, as the right-hand side of a formula. Each variable
        must be independent of the confounder given these. By default there are none,
        which is seldom best: name age and sex, and any groups that you will compare.
    distortion : {"multiplicative", "additive"} or dict
        How the confounder distorts the variables: one for all, or by name.
    lod : float, str, array_like, LimitFlag, False or dict, optional
        The detection limit, under which values are censored whatever they hold: a
        number, a column, an expression, a vector, or a `LimitFlag`. With several
        distorted variables, a dict of these. Text such as ``"<0.05"`` needs none, and
        nor do values that a laboratory filled in, which are found and censored.
        ``False`` takes those as measured.
    repeated : str, array_like, list or Repeated, optional
        Who each row is, if people have several rows. See `Repeated`.
    weights : str or array_like, optional
        Sampling weights. Their scale does not matter, and rows of weight zero are
        dropped.
    survey : Survey, optional
        The survey's design, in place of `weights`.
    eval_env : int, dict or patsy.EvalEnvironment, optional
        Where formulas find names that are not columns. The default is the caller's
        scope.
    spline_df : int, optional
        The number of basis functions for each numeric confounder. By default it grows
        with the rows, and until a test finds no lack of fit. With an additive
        distortion, 1 is a straight line: Willett's residual method.
    subset : array_like, optional
        The rows to use: a boolean mask, or index labels.

    Returns
    -------
    Calibration
        The curves, which can adjust this frame or any other.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> diet = car.datasets.load_diet()
    >>> cal = car.calibrate(diet, ["fiber", "fat"], confounder="energy", given="sex")
    >>> adjusted = cal.transform(diet)
    >>> [round(float(d["fiber"].corr(d["fat"])), 1) for d in (diet, adjusted)]
    [0.4, -0.2]
    """
    arguments = Arguments.of(locals())
    spline_df = None if spline_df is None else whole_number(spline_df, "spline_df")
    schema, curves, rows, table = fit_calibration(arguments, spline_df)
    analysis = CalibrationAnalysis(schema, curves, rows, rows.units, table=table)
    for warning in calibration_warnings(schema, curves):
        warn(warning)
    return Calibration(analysis)


class Calibration(Copied):
    """Estimated distortions, from `calibrate` or a two-step fit's ``calibration``."""

    def __init__(self, _analysis: CalibrationAnalysis) -> None:
        self._analysis = _analysis

    def __repr__(self) -> str:
        return f"<Calibration of {self.distorted} on {self.confounders}>"

    @property
    def distorted(self) -> list[str]:
        """The calibrated variables."""
        return self._analysis.names

    @property
    def confounders(self) -> list[str]:
        """The confounders' names."""
        return [axis.name for axis in self._analysis.schema.axes]

    @property
    def given(self) -> list[str]:
        """The terms of the covariates."""
        return list(self._analysis.schema.given)

    @property
    def nobs(self) -> pd.Series:
        """The number of rows behind each variable's curve."""
        return pd.Series(
            [curve.nobs for curve in self._analysis.curves], self.distorted, int
        )

    @property
    def spline_df(self) -> pd.Series:
        """The number of basis functions in each variable's curve."""
        sizes = [len(curve.coefficients) for curve in self._analysis.curves]
        return pd.Series(sizes, self.distorted, int)

    def transform(
        self,
        data: Any,
        confounder: Confounder | None = None,
        *,
        lod: Lod | None = None,
    ) -> Any:
        """Divide the distortions out of a frame, or subtract them if they add.

        The result can go to multinomial, quantile, mixture and other tools. Their
        intervals ignore the first step, which matters if the signal is strong or some
        values are undetected. `ols`, `mixedlm` and their kin include it.

        Parameters
        ----------
        data : DataFrame or dict
            Any rows with the variables and the confounder. The covariates are not
            needed, since their effects are not divided out, unless some values are
            under a limit.
        confounder : str, array_like, list or dict, optional
            The confounder, if `data` does not have it under the calibration's name.
        lod : optional
            The limits, as in `calibrate`, if they are not those of the calibration.

        Returns
        -------
        DataFrame or dict
            A copy of the same kind, with those columns adjusted. They are missing
            where the confounder is. Beyond its fitted range the distortion at the
            nearest end is used, with a warning. An undetected value becomes its
            expected log, put back on the scale, so its spread is lost.
        """
        return _prediction.transform(self._analysis, data, confounder, lod)

    def distortions(
        self, at: Any = None, bands: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Evaluate the curves: factors of mean 1, or if additive, amounts of mean 0.

        Parameters
        ----------
        at : array_like, DataFrame or dict, optional
            Values of the confounder, or a column for each of several. By default,
            100 across the bulk of its range. Several confounders then take turns,
            each with the others' parts at their means. A variable is NaN along a
            confounder that is not its own.
        bands : bool
            Add pointwise confidence bands, which follow the clusters or the survey.
            The columns then have an outer level: estimate, lower and upper.
        alpha : float
            The bands have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row a value, and one column a variable.
        """
        return band_table(*self._analysis.bands(at, alpha if bands else None), bands)

    def plot_distortions(
        self,
        variables: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        *,
        labels: LabelsOption = None,
        fig: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Plot the curves with their bands, over a rug of the confounder.

        Parameters
        ----------
        variables : str or list of str, optional
            Some of the variables. A figure holds at most 36 panels.
        alpha : float
            The bands have level ``1 - alpha``.
        labels : dict, optional
            Text to show in place of the names of variables, as in `format_table`.
        fig, ax : optional
            A figure to draw in, or axes, one a panel.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each variable and confounder.
        """
        analysis = self._analysis
        own = map(analysis.schema.own_confounders, analysis.positions(variables))
        _distortions.check_panels(sum(map(len, own)))
        return _distortions.distortions(
            analysis.panels(alpha, variables), alpha, Labels(labels), fig, ax
        )

    def test_distortion(self) -> DistortionTestResults:
        """Test whether each variable depends on the confounder, given the covariates.

        Returns
        -------
        DistortionTestResults
            Wald tests that the curves are flat, and with repeats, that they are the
            same within and between people.
        """
        return self._analysis.test()

    def corr(
        self,
        log: bool = False,
        alpha: float = 0.05,
        variables: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Estimate the correlations between the undistorted variables.

        This is the covariate-adjusted correlation of Şentürk and Müller (2005), by
        this library's estimator. It is not partial: the covariates stay in.

        Parameters
        ----------
        log : bool
            Correlate the logs, as suits skewed variables. Those with an additive
            distortion are left as they are.
        alpha : float
            The intervals have level ``1 - alpha``. They include the calibration, and
            follow the survey's design.
        variables : list of str, optional
            Some of the variables. The limit is 60.

        Returns
        -------
        DataFrame
            One row a pair, on the rows that have both. The columns are estimate,
            conf_low, conf_high, p_value, observed (the unadjusted correlation) and
            nobs.
        """
        return _correlation.correlations(self._analysis, log, alpha, variables)

    def describe(
        self,
        by: ColumnsLike | None = None,
        at: Any = None,
        alpha: float = 0.05,
        *,
        percentiles: Sequence[float] = (25, 50, 75, 95),
    ) -> pd.DataFrame:
        """Give detection rates, geometric means and percentiles, under the design.

        Adjusted values are those at the mean distortion. Concentrated samples pull that
        above the typical one, so adjusted geometric means lie above the observed ones,
        and above published figures for a gram of creatinine. `at` restates them.

        Parameters
        ----------
        by : str, array_like or list, optional
            A column or an expression whose levels are described apart. A level with no
            detected value has no adjusted mean.
        at : float or dict, optional
            State the ratios and adjusted values at this value of the confounder. With
            creatinine in mg/dL, 100 makes µg/L into µg a gram. If the confounder is an
            expression, such as a log, give the expression's value.
        alpha : float
            The intervals have level ``1 - alpha``. Adjusted ones include the
            calibration.
        percentiles : list of float
            The percentiles to give, each between 0 and 100.

        Returns
        -------
        DataFrame
            Indexed by variable and scale: observed, ratio (if the confounder is one
            positive amount) and adjusted; then by level. The columns are nobs,
            detected (a weighted share), geometric_mean, conf_low, conf_high and
            geometric_sd; and each percentile with Woodruff's bounds, as in p25, p25_low
            and p25_high. A percentile under the highest limit is ``-inf``, which
            `format_table` shows as "<LOD". High limits in up to 1% of the rows do not
            count. Observed and ratio means take undetected values as the limit over the
            square root of 2, as CDC does. For specific gravity the ratio divides by
            ``SG - 1``.
        """
        return _describe.describe(self._analysis, by, at, alpha, percentiles)

    def icc(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each variable's intraclass correlation over a person's samples.

        It is the share of the variance of the log adjusted values that lies between
        people, by REML. A variable with an additive distortion, or with zeros, is not
        logged. One with undetected values is correlated over pairs of samples.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``. They include the calibration.

        Returns
        -------
        DataFrame
            One row a variable, with the columns estimate, conf_low, conf_high, and
            observed: the same for the unadjusted values.
        """
        analysis = self._analysis
        curves = dict(zip(analysis.names, analysis.curves))
        return _reliability.reliability(curves, analysis.rows("icc"), alpha)

    def summary(self, title: str | None = None) -> Any:
        """Summarize the curves, with notes on anything that limits trust in them.

        Parameters
        ----------
        title : str, optional
            A title for the table.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_text``, ``as_html`` or ``as_latex``.
        """
        self._analysis.require_curves()
        return _reports.calibration_summary(self._analysis, title)

    def remove_data(self) -> None:
        """Remove every row of data, which `corr`, `icc` and `describe` need."""
        self._analysis = self._analysis.without_rows()

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save the calibration as a pickle.

        Parameters
        ----------
        fname : str, path or file
            Where to write. A save that fails leaves an earlier file as it was.
        remove_data : bool
            Call `remove_data` beforehand.
        """
        save_file(self, fname, remove_data)

    @classmethod
    def load(cls, fname: File) -> Calibration:
        """Load a saved calibration. A pickle runs code, so load files that you trust.

        Parameters
        ----------
        fname : str, path or file
            What `save` wrote.

        Returns
        -------
        Calibration
            As it was saved.
        """
        return load_file(fname)

    def __getstate__(self) -> dict[str, Any]:
        return _format.pack(calibration=self._analysis)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._analysis = _format.unpack(state)["calibration"]
