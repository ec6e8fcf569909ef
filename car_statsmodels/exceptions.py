"""The warnings that say when a fit should not be trusted."""

__all__ = ["BinningBiasWarning", "CARWarning", "FewBinsWarning", "WeakMeanWarning"]


class CARWarning(UserWarning):
    """Base class of this library's warnings.

    Those raised by a fit are repeated as notes under its summary.
    """


class BinningBiasWarning(CARWarning):
    """The distortion changes within bins enough to bias the paper's estimator.

    Use ``method="spline"``, or if the relation is linear, ``method="detrended"``.
    """


class WeakMeanWarning(CARWarning):
    """Equation (7) weights by a predictor's mean, which is near 0 or changes sign.

    For a log, use ``distortion="additive"``. Otherwise use ``weighting="absolute"``,
    and do not centre a distorted predictor.
    """


class FewBinsWarning(CARWarning):
    """Too few bins are left, or one holds most rows, so little is adjusted.

    Pool rare factor levels, or use ``binning="quantile"`` or ``method="spline"``.
    """
