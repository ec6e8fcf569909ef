"""Any table of estimates, made ready for a paper: as text, or as a forest plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from .inputs._options import whole_number
from .post.plots._forest import forest
from .post.publication._cells import formatted
from .post.publication._estimates import Estimates
from .post.publication._labels import Labels
from .post.publication._outline import shown_rows, with_terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["format_table", "plot_forest"]


def format_table(
    table: pd.DataFrame,
    *,
    terms: str | Sequence[str] | None = None,
    labels: Mapping[Any, str] | Literal[False] | None = None,
    columns: str | Sequence[str] | None = None,
    digits: int = 2,
    measure: str | None = None,
    ratio: bool | None = None,
    percent: bool = False,
) -> pd.DataFrame:
    """Write a table of estimates as text, with cells such as "1.35 (1.10, 1.66)".

    Parameters
    ----------
    table : DataFrame
        With the columns conf_low, conf_high, and estimate or geometric_mean: a fit's
        ``tidy()``, or any table like it.
    terms : str or list of str, optional
        The coefficients to show. A whole term, such as ``"C(race)"``, stands for all of
        its own. By default, all.
    labels : dict or False, optional
        Text to show in place of a variable, a whole term, another label of the index,
        a column's heading, or one variable's level: ``{"cd": "Cadmium", "nobs":
        "Adults", ("sex", 2): "Women"}``. Names that the table lacks are ignored, so
        one dict serves a whole paper. Other terms are put into words, as in "cd, per
        doubling" for ``np.log2(cd)``, unless this is False.
    columns : str or list of str, optional
        The table's columns to show, in order. The estimate is always shown, and comes
        first unless it is listed. By default, all but std_error, statistic, df and fmi.
    digits : int
        The least number of decimals in an estimate. A narrow interval gets more, and
        so does a bound that would round to no effect. Concentrations have one more
        than this in significant figures.
    measure : str, optional
        What to call the estimates. The default is ``table.attrs["measure"]``.
    ratio : bool, optional
        Whether the estimates are ratios, so that no effect is 1. It does not transform
        them. The default is ``table.attrs["ratio"]``, or true if the measure's name
        has the word "ratio". If neither says, as when tables of different measures
        are stacked, the heading is "Estimate".
    percent : bool
        Show ratios as percent changes, ``100 * (ratio - 1)``, and leave out the
        intercept. A table headed "exp(coefficient)" holds ratios only if the response
        is a natural log, so it warns unless ``ratio=True`` confirms that.

    Returns
    -------
    DataFrame
        The same rows, as text. A column "Compared with", which `columns` calls
        "reference", names each category's reference level. The rows of
        ``compare_corrections`` are put in order of term, the exposure's first. Its
        exports, and those of its columns and its ``style``, keep that text from being
        read as LaTeX, HTML or a formula. In print, HTML, Markdown and LaTeX, a long
        note is a mark such as [1], and is written once under the table.

    Notes
    -----
    The heading states the intervals' level if ``table.attrs["alpha"]`` has it, and
    otherwise says only "CI". A column that is wholly empty is left out.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> data = car.datasets.simulate_biomonitoring(2000, seed=0)
    >>> res = car.logit(
    ...     "disease ~ np.log2(exposure) + age", data,
    ...     distorted="exposure", confounder="creatinine",
    ... ).fit()
    >>> table = res.tidy(exponentiate=True).drop("Intercept")
    >>> car.format_table(table, labels={"exposure": "Cadmium"})
                           Odds ratio (95% CI)       P
    Term
    Cadmium, per doubling    1.31 (1.17, 1.47)  <0.001
    age                   1.041 (1.032, 1.049)  <0.001
    """
    table = with_terms(table, terms)
    estimates = Estimates.of(table, measure, ratio, percent)
    rows = shown_rows(table, not percent, by_term="exposure_terms" in table.attrs)
    return formatted(
        table.iloc[rows],
        estimates.of_rows(rows),
        Labels(labels, table.attrs),
        columns,
        whole_number(digits, "digits", least=0),
    )


def plot_forest(
    table: pd.DataFrame,
    *,
    terms: str | Sequence[str] | None = None,
    labels: Mapping[Any, str] | Literal[False] | None = None,
    columns: str | Sequence[str] | None = None,
    digits: int = 2,
    measure: str | None = None,
    ratio: bool | None = None,
    percent: bool = False,
    xlim: tuple[float, float] | None = None,
    fig: Any = None,
    ax: Any = None,
) -> Figure:
    """Draw a table of estimates as a forest plot, with the numbers beside it.

    The outer levels of the index become headings, and ratios have a log axis. A
    reference has a hollow mark, and an interval that leaves the axis has an arrow.
    The exposure's terms lead, unless you have sorted the rows. The intercept is left
    out, unless there is nothing else.

    Parameters
    ----------
    table, terms, labels, digits, measure, ratio, percent
        As in `format_table`. If nothing says whether the estimates are ratios, the
        axis is linear and has no line of no effect, with a warning.
    columns : str or list of str, optional
        The table's columns to write at the right, as in `format_table`. By default,
        the sizes, a group's range, the estimate, a mixture's weights, the q-value, the
        tests of trend, of interaction and of the confounder, and the confounder left.
    xlim : tuple of float, optional
        The ends of the axis, in percent if `percent`. By default it holds every
        interval, except a ratio's that spans more than a thousandfold.
    fig : matplotlib.figure.Figure, optional
        A figure or subfigure to draw in. By default a new one, sized to the table.
    ax : matplotlib.axes.Axes, optional
        Axes to draw in.

    Returns
    -------
    matplotlib.figure.Figure
        With one set of axes.
    """
    table = with_terms(table, terms)
    estimates = Estimates.of(table, measure, ratio, percent)
    rows = shown_rows(table, intercept=False, by_term=True)
    return forest(
        table.iloc[rows],
        estimates.of_rows(rows),
        Labels(labels, table.attrs),
        columns=columns,
        digits=whole_number(digits, "digits", least=0),
        xlim=xlim,
        fig=fig,
        ax=ax,
    )
