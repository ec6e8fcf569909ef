"""The plotting methods of every model's results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._analysis import Analysis
from ..publication._labels import Labels, LabelsOption
from . import _diagnostics, _distortions, _relations

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlotMethods:
    _analysis: Analysis

    def plot_distortions(
        self,
        alpha: float = 0.05,
        *,
        labels: LabelsOption = None,
        fig: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Plot the `distortions` with their bands, over a rug of the confounder.

        If the confounder is positive, a dashed line shows the distortion that
        plain division by it assumes. A skewed confounder has a log axis, and so then
        has the multiplier.

        Parameters
        ----------
        alpha : float
            The bands have level ``1 - alpha``.
        labels : dict, optional
            Text to show in place of the names of variables, as in `format_table`.
        fig : matplotlib.figure.Figure, optional
            A figure to draw in.
        ax : matplotlib.axes.Axes or list of them, optional
            Axes to draw in, one a panel. A single one is split into the panels.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each distorted variable and confounder.
        """
        bands = self._analysis.band_panels(alpha)
        return _distortions.distortions(bands, alpha, Labels(labels), fig, ax)

    def plot_adjusted(
        self, *, labels: LabelsOption = None, fig: Any = None, ax: Any = None
    ) -> Figure:
        """Plot the adjusted response against each adjusted predictor.

        The other terms are held at their means. Group means that leave the fitted
        curve reveal a relation of another shape. Outcomes that are not fitted by
        least squares are shown on the link's scale, only by their group means.

        Parameters
        ----------
        labels, fig, ax : optional
            As in `plot_distortions`.

        Returns
        -------
        matplotlib.figure.Figure
            One panel a distorted predictor. A skewed one has a log axis.
        """
        rows = self._analysis.adjusted_rows("plot_adjusted")
        return _relations.relations(rows, Labels(labels), fig, ax)

    def plot_diagnostics(
        self, *, labels: LabelsOption = None, fig: Any = None, ax: Any = None
    ) -> Figure:
        """Plot the residuals, the most influential rows, and checks of the model.

        The residuals are those of the adjusted data. The model also implies that the
        adjusted variables have the same spread and correlation at every value of the
        confounder, given the covariates. The last two panels show both, in groups
        of the confounder and in logs for positive variables. Each line should be flat,
        within its bars of two standard errors. At most the four least flat are drawn.
        With one variable, its mean takes the place of the correlation.

        Parameters
        ----------
        labels, fig, ax : optional
            As in `plot_distortions`.

        Returns
        -------
        matplotlib.figure.Figure
            Six panels, against the first confounder. Beyond 5,000 rows the scatters
            are thinned, keeping the most extreme residuals. The bars take the
            rows as independent. With ``lod``, a seventh checks the distribution that
            is assumed for undetected values. Skewed values have a log axis, and long
            tails of either sign are compressed, as the axis then says.
        """
        return _diagnostics.diagnostics(self._analysis, Labels(labels), fig, ax)
