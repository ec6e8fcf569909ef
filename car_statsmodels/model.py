"""The CAR model: checks the options, calls the core, builds the results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from ._messages import warn
from .base._model import BaseModel
from .core._covariance import SamplingUnits
from .inputs._options import groups_option, refuse_lod
from .inputs._survey import Survey, sampling_of, weights_option
from .inputs._types import ColumnLike, Scope, Vector
from .inputs.formulas._collinear import named_cause
from .inputs.formulas._parsing import Parser
from .inputs.formulas._scope import namespace_of
from .inputs.tables._frames import Table
from .inputs.tables._missing import check_rows_left
from .paper.analysis._default import fit_requested
from .paper.analysis._methods import analysis_of
from .paper.analysis._slips import slip_cautions
from .paper.inputs._arrays import sample_from_arrays
from .paper.inputs._formula import Source, parse_formula
from .paper.inputs._options import read_request
from .paper.inputs._sample import PaperData, PaperSchema
from .results import CARResults, CARResultsWrapper
from .storage import _format

__all__ = ["CAR"]

_Missing = Literal["none", "drop", "raise"]
_CovType = Literal["nonrobust", "asymptotic", "HC0", "HC1", "HC2", "HC3", "cluster"]


class CAR(BaseModel):
    """Covariate-adjusted regression.

    The response and each predictor are observed after being multiplied by an
    unknown function of one confounder. The model estimates the linear regression
    between the undistorted variables.

    Parameters
    ----------
    endog : array_like
        The observed response.
    exog : array_like
        The observed predictors. As with ``OLS``, no constant is added: it holds
        its own, in any position, or none.
    confounder : array_like
        Numbers, dates, or categories. Pandas objects are aligned by index.
    undistorted : str or list of str, optional
        Columns of `exog` that the confounder does not distort, such as age.
        Columns with two values are undistorted without being named. An array's
        columns are called ``"x1"``, ``"x2"`` and so on, skipping the constant.
    weights : array_like, optional
        Sampling weights. Their scale does not matter, and rows of weight zero are
        dropped.
    missing : {"none", "drop", "raise"}
        ``"drop"`` drops incomplete rows, and the summary counts them. With the
        others a missing value is an error.
    lod : None
        Refused: `ols` takes detection limits.
    survey : Survey, optional
        The survey's design, in place of `weights`. It gives the covariance, and t
        intervals with the design's degrees of freedom.
    distortion : {"multiplicative", "additive"} or dict
        How the confounder distorts the variables: one for all, or by name. Choose
        ``"additive"`` for columns that are logs already.

    Attributes
    ----------
    endog, exog : ndarray
        The model's own copy of the rows used.
    confounder : ndarray
        The confounder in those rows: days since 1970 for dates, and the level's
        position for categories.
    weights : ndarray or None
        The sampling weights in those rows.

    See Also
    --------
    from_formula : The same model from a formula and a frame.

    References
    ----------
    Şentürk, D. and Müller, H.-G. (2006). Inference for covariate adjusted
    regression via varying coefficient models. *The Annals of Statistics*, 34.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> import statsmodels.api as sm
    >>> diet = car.datasets.load_diet()
    >>> exog = sm.add_constant(diet[["fat", "sugar"]])
    >>> model = car.CAR(diet["fiber"], exog, diet["energy"])
    >>> model.fit().params.round(2).to_dict()
    {'const': 28.89, 'fat': -0.1, 'sugar': -0.03}
    """

    def __init__(
        self,
        endog: Vector,
        exog: ArrayLike | pd.DataFrame,
        confounder: Vector,
        *,
        undistorted: str | Sequence[str] | None = None,
        weights: Vector | None = None,
        missing: _Missing = "none",
        survey: Survey | None = None,
        distortion: str | Mapping[str, str] = "multiplicative",
        lod: None = None,
    ) -> None:
        refuse_lod(lod)
        sample, table = sample_from_arrays(
            endog, exog, confounder, undistorted, weights, missing, survey, distortion
        )
        self._set_up(sample.schema, sample, Source(table, missing))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Vector | None = None,
        drop_cols: Sequence[str] | None = None,
        *,
        confounder: ColumnLike,
        undistorted: str | Sequence[str] | None = None,
        weights: ColumnLike | None = None,
        missing: _Missing = "drop",
        eval_env: Scope | None = None,
        survey: Survey | None = None,
        distortion: str | Mapping[str, str] = "multiplicative",
        lod: None = None,
    ) -> CAR:
        """Make a covariate-adjusted regression from a formula and a frame.

        Parameters
        ----------
        formula : str
            A patsy formula, such as ``"fiber ~ fat + C(sex)"``. It is run as code.
        data : DataFrame or dict
            A pandas, polars or Arrow table, or a dict of columns. It is never changed.
        subset : array_like, optional
            The rows to use: a boolean mask, or index labels.
        drop_cols : list of str, optional
            Columns or terms to leave out of the design.
        confounder : str or array_like
            A column's name, an expression such as ``"np.log(BMI)"``, or a vector.
            Categories, and numbers with few distinct values, get one bin a value.
        undistorted : str or list of str, optional
            Variables, terms or design columns that the confounder does not distort,
            such as age. Categories and two-valued columns need not be named.
        weights : str or array_like, optional
            Sampling weights, as a column's name or a vector. Their scale does not
            matter, and rows of weight zero are dropped.
        missing : {"drop", "raise", "none"}
            ``"drop"`` drops incomplete rows, and the summary counts them. With the
            others a missing value is an error.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where the formula finds names that are not columns. The default is the
            caller's scope; an integer counts frames up from there, and -1 is none.
        lod : None
            Refused: `ols` takes detection limits.
        survey : Survey, optional
            The survey's design, in place of `weights`. It gives the covariance, and t
            intervals with the design's degrees of freedom.
        distortion : {"multiplicative", "additive"} or dict
            How the confounder distorts the variables: one for all, or by name. Choose
            ``"additive"`` for columns that are logs already. A term such as
            ``np.log(x)`` is found to be additive without it.

        Returns
        -------
        CAR
            The model, ready for `fit`.

        Examples
        --------
        >>> import car_statsmodels as car
        >>> diet = car.datasets.load_diet()
        >>> model = car.from_formula(
        ...     "fiber ~ fat + age + sex", diet, confounder="energy", undistorted="age"
        ... )
        >>> model.exog_names
        ['Intercept', 'sex[T.male]', 'fat', 'age']
        """
        refuse_lod(lod)
        table = Table.of(data).subset(subset)
        parser = Parser(table, namespace_of(eval_env))
        parsed = parse_formula(
            formula,
            parser,
            confounder=confounder,
            weights=weights_option(weights, survey),
            undistorted=undistorted,
            missing=missing,
            drop_cols=drop_cols,
            distortion=distortion,
        )
        selection = parsed.select(table)
        check_rows_left(len(selection), selection.dropped)
        sample = parsed.sample(selection, sampling_of(survey, selection.table, parser))
        source = Source(selection.table, missing, (parsed, selection))
        return cls._of(sample.schema, sample, source)

    def fit(
        self,
        method: Literal["binned", "detrended", "spline"] | None = None,
        bins: int | Vector | None = None,
        binning: Literal["width", "quantile"] = "width",
        min_bin_size: int | None = None,
        weighting: Literal["signed", "absolute"] | None = None,
        cov_type: _CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        spline_df: int | None = None,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        disp: Any = None,
    ) -> CARResults:
        """Estimate the regression between the undistorted variables.

        With no arguments this averages one detrended regression for each bin of the
        confounder. If the bins would be too few, or heavy tails or a curve would bias
        them, it fits the spline instead. The summary says which, and why. Data with
        many filled-in detection limits are refused, since `ols` can censor those. An
        option that does not apply to the method is an error.

        Parameters
        ----------
        method : {"binned", "detrended", "spline"}, optional
            ``"binned"`` is the estimator as published, equations (6) and (7).
            ``"detrended"`` adds the confounder to each bin's regression, which
            removes most of the bias of wide bins. ``"spline"`` estimates smooth
            distortions with no bins. By default the data choose between the last two,
            unless another option belongs to one of them.
        bins : int or array_like, optional
            The number of bins, or their edges. A bin is ``[left, right)`` and the
            last is closed. The default is ``0.7 * nobs**0.55`` bins, and at most
            ``nobs / (3 * k)`` for ``k`` design columns. Bins that are sparse or
            rank-deficient are merged from left to right.
        binning : {"width", "quantile"}
            Bins of equal width, or with equal numbers of rows.
        min_bin_size : int, optional
            The fewest rows in a bin. The default is ``max(2 * k, k + 4)`` and the
            least allowed ``k + 1``, with ``k`` counting the trend if detrended.
        weighting : {"signed", "absolute"}, optional
            Average a distorted predictor's slopes by its values, as equation (7)
            does, or by their magnitudes, which also works when its mean is zero. The
            default is ``"signed"`` for ``"binned"``, and otherwise ``"absolute"``.
            Beside undistorted predictors, magnitudes are used either way.
        cov_type : {"nonrobust", "asymptotic", "HC0", "HC1", "HC2", "HC3", "cluster"}
            ``"asymptotic"`` is the paper's Theorem 2, and ``"nonrobust"`` corrects
            it for degrees of freedom. The HC types allow unequal error variance.
            The default is ``"HC2"``, or ``"nonrobust"`` for ``"binned"`` without
            weights. ``"asymptotic"`` makes ``"binned"`` the default method. Leave it
            out with a survey.
        cov_kwds : dict, optional
            ``{"groups": column name or vector}``, for ``cov_type="cluster"``.
        use_t : bool, optional
            Use Student's t and not the normal, with `df_resid_inference` degrees of
            freedom. By default it is used under a survey.
        spline_df : int, optional
            The number of basis functions in each distortion. By default it grows
            with the number of rows, and until a test finds no lack of fit.
        start_params, maxiter, disp : optional
            Accepted as in statsmodels, and not used. A fit prints nothing, and either
            converges or says why it cannot.

        Returns
        -------
        CARResults
            The results, labelled if the data were.

        Warns
        -----
        CARWarning
            When the estimate should not be trusted. Each says what to do.

        Examples
        --------
        >>> import car_statsmodels as car
        >>> diet = car.datasets.load_diet()
        >>> model = car.from_formula("fiber ~ fat + sugar", diet, confounder="energy")
        >>> res = model.fit()
        >>> res.method
        'spline'
        >>> res.conf_int().loc["fat"].round(2).tolist()
        [-0.12, -0.09]
        """
        if self._sample is None or self._source is None:
            raise ValueError("This model holds no rows, so it cannot be fitted again.")
        request = read_request(
            self._schema,
            method=method,
            bins=bins,
            binning=binning,
            min_bin_size=min_bin_size,
            weighting=weighting,
            cov_type=cov_type,
            spline_df=spline_df,
        )
        model, sample, sampling = self, self._sample, self._sample.survey
        groups, source = groups_option(request.options.cov_type, cov_kwds), self._source
        if groups is not None:
            source, sample, groups = source.with_groups(sample, groups)
            if sample is not self._sample:
                model = self._of(sample.schema, sample, source)
            sampling = SamplingUnits.of_clusters(groups)
        schema = sample.schema
        with named_cause(schema.design, source.columns, schema.dropped):
            chosen = fit_requested(sample.block(sampling), schema, request)
        analysis = analysis_of(
            schema=schema, sample=sample, sampling=sampling, **chosen._asdict()
        )
        analysis.slips = tuple(slip_cautions(analysis))
        for warning in analysis.warnings():
            warn(warning)
        return CARResultsWrapper(CARResults(model, analysis, use_t))

    @classmethod
    def _of(
        cls, schema: PaperSchema, sample: PaperData | None, source: Source | None
    ) -> CAR:
        """Make a model from rows that are already read, or from a schema alone."""
        model = cls.__new__(cls)
        model._set_up(schema, sample, source)
        return model

    def _set_up(
        self, schema: PaperSchema, sample: PaperData | None, source: Source | None
    ) -> None:
        """Keep the model's parts, and set its public arrays."""
        self._schema, self._sample, self._source = schema, sample, source
        k, rows = schema.layout.k, None
        if sample is not None:
            rows = sample.values[:, k + 1], sample.values[:, :k], sample.index
        self._attach(schema, rows)
        self.confounder = None if sample is None else sample.values[:, k]
        self.weights = None if sample is None else sample.weights

    def __getstate__(self) -> dict[str, Any]:
        sample, rows, missing = self._sample, None, None
        if sample is not None and self._source is not None:
            rows = sample.values, sample.weights, sample.index, sample.survey
            missing = self._source.missing
        return _format.pack(schema=self._schema, rows=rows, missing=missing)

    def __setstate__(self, state: dict[str, Any]) -> None:
        content = _format.unpack(state)
        schema, rows = content["schema"], content["rows"]
        sample = None if rows is None else PaperData(schema, *rows)
        source = None if sample is None else Source.of_saved(sample, content["missing"])
        self._set_up(schema, sample, source)
