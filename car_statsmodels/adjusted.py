"""The two-step models: calibrate the distorted variables, then fit any formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
from statsmodels.genmod import families

from ._messages import warn
from .adjusted_results import AdjustedResults, AdjustedResultsWrapper
from .base._model import BaseModel
from .core._covariance import SamplingUnits
from .core._types import Array
from .inputs._groupings import read_grouping, varies_in
from .inputs._options import (
    groups_option,
    whole_number,
)
from .inputs._survey import Survey, read_clusters
from .inputs._types import ColumnLike, ColumnsLike, Confounder, Scope, Vector
from .inputs.formulas._complete_rows import CompleteRows
from .inputs.tables._missing import check_rows_left
from .storage import _format
from .two_step.design._model_rows import PreparedRows, TwoStepData
from .two_step.fit._analysis import TwoStepAnalysis
from .two_step.fit._step_two import choose_covariance, has_clusters
from .two_step.fit._steps import fit_model, prepare_rows, read_model
from .two_step.inputs._repeated import Repeated
from .two_step.inputs._schema import TwoStepSchema
from .two_step.inputs._spec import Arguments, ModelSpec
from .two_step.limits._declared import Lod
from .two_step.outcomes._family import Family
from .two_step.outcomes._kinds import CoxKind, GLMKind, MatchedKind
from .two_step.outcomes._mixed_kind import MixedKind

__all__ = [
    "AdjustedGLM",
    "AdjustedPHReg",
    "clogit",
    "glm",
    "logit",
    "mixedlm",
    "ols",
    "phreg",
]

_Missing = Literal["none", "drop", "raise"]
_CovType = Literal["HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "nonrobust"]
_Self = TypeVar("_Self", bound="_TwoStepModel")


def _people_first(clusters: Array, spec: ModelSpec, rows: CompleteRows) -> Array:
    """Put first whichever of two-way `clusters`, (rows, 2), keeps people whole."""
    if clusters.ndim == 1 or (repeated := spec.calibration.repeated) is None:
        return clusters
    people = read_grouping(repeated.factors, rows.columns, "repeated")
    return clusters if varies_in(people, clusters[:, 0]) is None else clusters[:, ::-1]


class _TwoStepModel(BaseModel):
    """What all the two-step models share."""

    def _read(self: _Self, arguments: Arguments) -> _Self:
        """Read and calibrate the user's rows."""
        data, rows = read_model(arguments)
        self._set_up(data.schema, data, rows)
        return self

    @classmethod
    def from_formula(
        cls: type[_Self],
        formula: str,
        data: Any,
        subset: Vector | None = None,
        **options: Any,
    ) -> _Self:
        """Make the model, as the class itself does.

        Parameters
        ----------
        formula, data, subset, **options
            As for the class.

        Returns
        -------
        AdjustedGLM or AdjustedPHReg
            The model, ready for `fit`.
        """
        return cls(formula, data, subset, **options)

    def fit(
        self,
        spline_df: int | None = None,
        cov_type: _CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        disp: Any = None,
        reml: bool = True,
    ) -> AdjustedResults:
        """Fit the outcome model, with a covariance that includes the calibration.

        Parameters
        ----------
        spline_df : int, optional
            The number of basis functions for each numeric confounder. By default it
            grows with the rows, and until a test finds no lack of fit.
        cov_type : {"HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "nonrobust"}, optional
            The sandwich. The default is HC2, or for Cox's model HC0 with allowance for
            small strata and rare levels. Naming HC0 gives R's robust variance as it
            is; that model has no HC2 or HC3. With ``repeated`` and in a mixed model the
            default is CR2, which allows for few or uneven clusters, and here also for
            their rows' correlation. Naming CR2 gives it as in R's clubSandwich, and
            "cluster" is statsmodels' sandwich. "nonrobust" is a mixed or matched
            model's own covariance. Leave it out with a survey.
        cov_kwds : dict, optional
            ``{"groups": column name or vector}``, for "cluster" and "CR2". By default
            the clusters are the people, or a mixed model's groups. With "cluster", two
            columns give two-way clustering.
        use_t : bool, optional
            Use Student's t and not the normal. By default it is used under a survey,
            with ``repeated``, and in a mixed model. It has `df_resid_inference` degrees
            of freedom, or under CR2 and in a mixed model, each estimate's own.
        start_params, maxiter, disp : optional
            Accepted as in statsmodels, and not used. A fit prints nothing, and either
            converges or says why it cannot.
        reml : bool
            As in statsmodels' mixed model, but it must be true.

        Returns
        -------
        AdjustedResults
            The results.

        Warns
        -----
        CARWarning
            Of the kind that suits each finding, such as a curve that does not fit, or
            a result that depends on why the outcome follows the confounder.
        """
        if self._prepared is None:
            raise ValueError("This model holds no rows, so it cannot be fitted again.")
        if not reml:
            raise ValueError(
                "reml=False is not available: a mixed model here is always fitted by "
                "REML. Maximum likelihood serves to compare models by their "
                "likelihoods, which leave out the calibration. Test the terms with "
                "wald_test."
            )
        model, data = self, self._prepared
        covariance = choose_covariance(data.schema, cov_type)
        spline_df = None if spline_df is None else whole_number(spline_df, "spline_df")
        has_groups = has_clusters(data.schema)
        groups = groups_option(cov_type or "default", cov_kwds, has_groups)
        if groups is not None or data.clustered or spline_df != data.spline_df:
            model, data = self._prepared_again(data, groups, spline_df)
        fitted = fit_model(PreparedRows.of(data), covariance, is_new=True)
        if fitted.rows.schema is not data.schema:  # a mixed model was changed
            model = self._of(fitted.rows.schema, fitted.rows, model._rows)
        analysis = TwoStepAnalysis.of(fitted)
        for warning in analysis.warnings():
            warn(warning)
        return AdjustedResultsWrapper(AdjustedResults(model, analysis, use_t))

    def _prepared_again(
        self: _Self,
        data: TwoStepData,
        groups: ColumnsLike | None,
        spline_df: int | None,
    ) -> tuple[_Self, TwoStepData]:
        """Calibrate with another basis, or with clusters for its checks."""
        rows, clusters = self._rows or data.complete_rows(), None
        if groups is not None:
            codes, keep, dropped = read_clusters(
                groups, rows.table, data.spec.missing, self._rows is not None
            )
            check_rows_left(len(codes), rows.dropped + dropped)
            rows = rows.narrowed(keep, dropped)
            clusters = SamplingUnits.of_clusters(_people_first(codes, data.spec, rows))
        data = prepare_rows(data.spec, rows, {}, data.survey, spline_df, clusters)
        return self._of(data.schema, data, rows if self._rows else None), data

    @classmethod
    def _of(
        cls: type[_Self],
        schema: TwoStepSchema,
        data: TwoStepData | None,
        rows: CompleteRows | None = None,
    ) -> _Self:
        """Make a model from rows that are prepared already, or from none."""
        model = cls.__new__(cls)
        model._set_up(schema, data, rows)
        return model

    def _set_up(
        self, schema: TwoStepSchema, data: TwoStepData | None, rows: CompleteRows | None
    ) -> None:
        """Set the model's attributes, and statsmodels' own."""
        # The rows are never saved: their table has columns that the model does not use.
        self._schema, self._prepared, self._rows = schema, data, rows
        self._attach(
            schema, None if data is None else (data.endog, data.exog.T, data.index)
        )
        self.weights = data.weights if data and schema.weights_name else None

    def __getstate__(self) -> dict[str, Any]:
        data = self._prepared
        return _format.pack(schema=None if data else self._schema, sample=data)

    def __setstate__(self, state: dict[str, Any]) -> None:
        content = _format.unpack(state)
        data = content["sample"]
        self._set_up(content["schema"] or data.schema, data, None)


class AdjustedGLM(_TwoStepModel):
    """A generalized linear model on calibrated variables.

    Parameters
    ----------
    formula, data, subset, distorted, confounder, given, distortion
        As in `ols`.
    lod, repeated, weights, survey, missing, drop_cols, eval_env
        As in `ols`.
    family : statsmodels.genmod.families.Family, optional
        The family and its link. The default is the Gaussian.
    offset, exposure : str or array_like, optional
        Added to the linear predictor: the one as it is, and the log of the other, which
        is time at risk and needs a log link.

    Attributes
    ----------
    endog, exog : ndarray
        The response and the design in the rows used, after calibration.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> import statsmodels.api as sm
    >>> data = car.datasets.simulate_biomonitoring(2000, seed=0)
    >>> res = car.glm(
    ...     "died ~ np.log2(exposure) + age + male", data, distorted="exposure",
    ...     confounder="creatinine", family=sm.families.Poisson(), exposure="years",
    ... ).fit()
    >>> low, high = res.conf_int().loc["np.log2(exposure)"]
    >>> low < 0.3 < high
    True
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        subset: Vector | None = None,
        *,
        distorted: str | Sequence[str],
        confounder: Confounder | None,
        family: families.Family | None = None,
        offset: ColumnLike | None = None,
        exposure: ColumnLike | None = None,
        given: str | None = None,
        distortion: str | Mapping[str, str] = "multiplicative",
        lod: Lod | None = None,
        repeated: ColumnsLike | Repeated | None = None,
        weights: ColumnLike | None = None,
        survey: Survey | None = None,
        missing: _Missing = "drop",
        drop_cols: Sequence[str] | None = None,
        eval_env: Scope | None = None,
    ) -> None:
        self._read(Arguments.of(locals(), kind=GLMKind(Family.of(family))))

    @property
    def family(self) -> Any:
        """The statsmodels family."""
        return self._schema.kind.family

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the mean response at undistorted design columns.

        Parameters
        ----------
        params : array_like
            Coefficients.
        exog : array_like
            Design columns. There is no default.

        Returns
        -------
        ndarray
            The inverse link of ``exog @ params``.
        """
        return np.asarray(self.family.link.inverse(super().predict(params, exog)))


class AdjustedPHReg(_TwoStepModel):
    """Cox's proportional hazards model on calibrated variables.

    The formula's response is the time of the event or of censoring.

    Parameters
    ----------
    formula, data, subset, distorted, confounder, given, distortion
        As in `ols`.
    lod, repeated, weights, survey, missing, drop_cols, eval_env
        As in `ols`.
    status : str or array_like
        1 for an event and 0 for censoring. It must be passed by name. If nobody was
        censored, pass ``np.ones(len(data))``.
    entry : str or array_like, optional
        The time of delayed entry. As in R, a row is at risk after it, and not at it.
    strata : str, array_like or list of these, optional
        Groups that each have their own baseline hazard. Several columns are crossed.
        They are not the survey's strata.
    ties : {"breslow", "efron"}
        The approximation for tied event times. R's default is Efron's.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> data = car.datasets.simulate_biomonitoring(2000, seed=0)
    >>> res = car.phreg(
    ...     "years ~ np.log2(exposure) + age + male", data, status="died",
    ...     distorted="exposure", confounder="creatinine",
    ... ).fit()
    >>> low, high = res.conf_int().loc["np.log2(exposure)"]
    >>> low < 0.3 < high
    True
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        subset: Vector | None = None,
        *,
        distorted: str | Sequence[str],
        confounder: Confounder | None,
        status: ColumnLike | None = None,
        entry: ColumnLike | None = None,
        strata: ColumnsLike | None = None,
        ties: Literal["breslow", "efron"] = "breslow",
        given: str | None = None,
        distortion: str | Mapping[str, str] = "multiplicative",
        lod: Lod | None = None,
        repeated: ColumnsLike | Repeated | None = None,
        weights: ColumnLike | None = None,
        survey: Survey | None = None,
        missing: _Missing = "drop",
        drop_cols: Sequence[str] | None = None,
        eval_env: Scope | None = None,
    ) -> None:
        if status is None:
            raise ValueError(
                "Pass status= by name: the column that is 1 for an event, as in "
                "status='died'. The third argument here is subset, and not status as "
                "in statsmodels. If nobody was censored, pass "
                "status=np.ones(len(data))."
            )
        if ties not in ("breslow", "efron"):
            raise ValueError(f"ties must be 'breslow' or 'efron', not {ties!r}.")
        self._read(Arguments.of(locals(), kind=CoxKind(ties)))


class clogit(_TwoStepModel):
    """Conditional logistic regression on calibrated variables, for matched sets.

    The response is 1 for a case and 0 for a control. A set with several cases has the
    exact likelihood. One with no case or no control serves only the calibration, and
    the summary counts it. As in R, the covariance is by default the model-based one,
    here with the calibration added. ``cov_type="HC0"`` gives the sandwich over sets,
    which weights, clusters, a survey and `repeated` also do.

    Parameters
    ----------
    formula, data, subset, distorted, confounder, given, distortion
        As in `ols`. Name the matching variables in `given`.
    lod, repeated, weights, survey, missing, drop_cols, eval_env
        As in `ols`. A set's rows must share one weight.
    groups : str, array_like or list of these
        Each row's matched set. Several columns are crossed.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> data = car.datasets.simulate_biomonitoring(2000, seed=0)
    >>> res = car.clogit(
    ...     "disease ~ np.log2(exposure)", data, groups=["age", "male"],
    ...     distorted="exposure", confounder="creatinine", given="age + male",
    ... ).fit()
    >>> low, high = res.conf_int().loc["np.log2(exposure)"]
    >>> low < 0.4 < high
    True
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        subset: Vector | None = None,
        *,
        groups: ColumnsLike,
        distorted: str | Sequence[str],
        confounder: Confounder | None,
        given: str | None = None,
        distortion: str | Mapping[str, str] = "multiplicative",
        lod: Lod | None = None,
        repeated: ColumnsLike | Repeated | None = None,
        weights: ColumnLike | None = None,
        survey: Survey | None = None,
        missing: _Missing = "drop",
        drop_cols: Sequence[str] | None = None,
        eval_env: Scope | None = None,
    ) -> None:
        if groups is None:
            raise ValueError("groups must say which matched set each row is in.")
        self._read(Arguments.of(locals(), kind=MatchedKind()))


class mixedlm(_TwoStepModel):
    """A linear mixed model on calibrated variables, fitted by REML.

    The distorted variables may be predictors, the response or both. A response with
    undetected values must be a log. It has the censored normal likelihood, unless it is
    clearly skewed and nobody drops out because of it. Then it is completed as in `ols`.

    The default errors hold even if the random effects are wrong: they are CR2 over the
    groups, with Satterthwaite's degrees of freedom. ``fit(cov_type="nonrobust")`` gives
    the model's own, as R's lmerTest does. Both include the calibration.

    Parameters
    ----------
    formula, data, subset, distorted, confounder, given, distortion
        As in `ols`.
    lod, missing, drop_cols, eval_env
        As in `ols`.
    groups : str, array_like or list
        The person or centre of each row. Each has a random intercept. A list such as
        ``["site", "id"]`` nests people in centres, which both have one, and the ids may
        start again in each centre. The default errors are then over the centres.
    re_formula : str, optional
        Undistorted numeric columns that have random slopes too, as in ``"~visit"``.
        There may be eight, or one beside a response with undetected values. With
        nested groups they are the inner ones' slopes. By default there is none, unless
        people's own trends would bias the estimates, as they do beside dropout or
        undetected values. Then that slope is added. ``"~1"`` never adds one.
    repeated : str, array_like, list or Repeated, optional
        The people, for the calibration. By default they are the groups.
    weights, survey : None
        Refused: `ols` takes them, with ``repeated``.
    vc_formula : None
        Refused: there are no variance components but the groups' own.

    Notes
    -----
    As in statsmodels, ``fittedvalues`` include the groups' random effects, and
    ``predict(exog)`` leaves them out. Unlike there, ``predict()`` with no rows gives
    ``fittedvalues``, and so includes them. Also, `exog` is taken as undistorted unless
    ``confounder=`` is given, and ``params`` hold only the fixed effects.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> data = car.datasets.simulate_biomonitoring(500, seed=0, samples=3)
    >>> res = car.mixedlm(
    ...     "np.log(exposure) ~ age + male", data, groups="id",
    ...     distorted="exposure", confounder="creatinine",
    ... ).fit()
    >>> res.cov_re.shape, len(res.random_effects)
    ((1, 1), 500)
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        subset: Vector | None = None,
        *,
        groups: ColumnLike,
        re_formula: str | None = None,
        distorted: str | Sequence[str],
        confounder: Confounder | None,
        given: str | None = None,
        distortion: str | Mapping[str, str] = "multiplicative",
        lod: Lod | None = None,
        repeated: ColumnsLike | Repeated | None = None,
        weights: None = None,
        survey: None = None,
        vc_formula: None = None,
        missing: _Missing = "drop",
        drop_cols: Sequence[str] | None = None,
        eval_env: Scope | None = None,
    ) -> None:
        if groups is None:
            raise ValueError("groups must say which person or centre each row is of.")
        if vc_formula is not None:
            raise ValueError(
                "vc_formula= is not available: this model has random intercepts, and "
                "the slopes of re_formula=. For people within centres, write "
                "groups=['site', 'id']. Put a factor that crosses the groups, such as "
                "a batch, in the formula."
            )
        self._read(Arguments.of(locals(), kind=MixedKind()))


glm = AdjustedGLM
phreg = AdjustedPHReg


def ols(
    formula: str,
    data: Any,
    subset: Vector | None = None,
    *,
    distorted: str | Sequence[str],
    confounder: Confounder | None,
    given: str | None = None,
    distortion: str | Mapping[str, str] = "multiplicative",
    lod: Lod | None = None,
    repeated: ColumnsLike | Repeated | None = None,
    weights: ColumnLike | None = None,
    survey: Survey | None = None,
    missing: _Missing = "drop",
    drop_cols: Sequence[str] | None = None,
    eval_env: Scope | None = None,
) -> AdjustedGLM:
    """Linear regression on calibrated variables.

    Each distorted variable's dependence on the confounder is estimated and divided
    out. The formula is then evaluated, so logs, splines and quartiles are those of
    the undistorted variables. The intervals allow for both steps.

    Parameters
    ----------
    formula : str
        A patsy formula, such as ``"y ~ np.log2(x) + age"``. It is evaluated on the
        adjusted variables, and is run as code. ``quantiles(x, 4)`` gives the groups Q1
        to Q4.
    data : DataFrame or dict
        A pandas, polars or Arrow table, or a dict of columns. It is never changed.
    subset : array_like, optional
        The rows to use: a boolean mask, or index labels.
    distorted : str or list of str
        The columns that the confounder distorts, which may include the
        response. All others are undistorted, and ``[]`` gives the plain model.
    confounder : str, array_like, list or dict
        A column's name, an expression such as ``"SG - 1"``, a vector, or a list of
        these. Each may hold numbers, dates or categories. A dict gives each distorted
        variable its own, as for a baseline sample with its own creatinine.
    given : str, optional
        The calibration's covariates, as the right-hand side of a formula. Each variable
        must be independent of the confounder given these. By default they are the
        formula's terms that hold no distorted variable and no confounder.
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
    missing : {"drop", "raise", "none"}
        ``"drop"`` drops incomplete rows, and the summary counts them. With the others a
        missing value is an error.
    drop_cols : list of str, optional
        Columns or terms to leave out of the design.

    Returns
    -------
    AdjustedGLM
        The model, ready for `fit`.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> data = car.datasets.simulate_biomonitoring(2000, seed=0)
    >>> res = car.ols(
    ...     "pressure ~ np.log2(exposure) + age + male", data,
    ...     distorted="exposure", confounder="creatinine",
    ... ).fit()
    >>> low, high = res.conf_int().loc["np.log2(exposure)"]
    >>> low < 3 < high
    True
    """
    arguments = Arguments.of(locals(), kind=GLMKind(Family.of(None)))
    return AdjustedGLM.__new__(AdjustedGLM)._read(arguments)


def logit(
    formula: str,
    data: Any,
    subset: Vector | None = None,
    *,
    distorted: str | Sequence[str],
    confounder: Confounder | None,
    given: str | None = None,
    distortion: str | Mapping[str, str] = "multiplicative",
    lod: Lod | None = None,
    repeated: ColumnsLike | Repeated | None = None,
    weights: ColumnLike | None = None,
    survey: Survey | None = None,
    missing: _Missing = "drop",
    drop_cols: Sequence[str] | None = None,
    eval_env: Scope | None = None,
    offset: ColumnLike | None = None,
) -> AdjustedGLM:
    """Logistic regression on calibrated variables, for a 0/1 or boolean response.

    Parameters
    ----------
    formula, data, subset, distorted, confounder, given, distortion
        As in `ols`.
    lod, repeated, weights, survey, missing, drop_cols, eval_env
        As in `ols`.
    offset : str or array_like, optional
        Added to the log odds.

    Returns
    -------
    AdjustedGLM
        The model, ready for `fit`.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> diet = car.datasets.load_diet()
    >>> res = car.logit(
    ...     "I(bmi >= 30) ~ np.log2(fiber) + age + sex", diet, subset=diet["fiber"] > 0,
    ...     distorted="fiber", confounder="energy",
    ... ).fit()
    >>> print(res.tidy(exponentiate=True).loc["np.log2(fiber)", "estimate"].round(2))
    0.77
    """
    arguments = Arguments.of(locals(), kind=GLMKind(Family.of(families.Binomial())))
    return AdjustedGLM.__new__(AdjustedGLM)._read(arguments)
