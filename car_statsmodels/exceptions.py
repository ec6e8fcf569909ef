"""The warnings that say when a fit should not be trusted."""

__all__ = [
    "BinningBiasWarning",
    "CARWarning",
    "CalibrationWarning",
    "DataWarning",
    "DetectionLimitWarning",
    "FewBinsWarning",
    "InferenceWarning",
    "SensitivityWarning",
    "WeakMeanWarning",
]


class CARWarning(UserWarning):
    """Base class of this library's warnings.

    Those raised by a fit are repeated as notes under its summary.
    """


class DataWarning(CARWarning):
    """A column or a term is probably not what was meant.

    Examples are codes for missing values, blanks, levels that look alike, and split
    follow-up without ``repeated``.
    """


class CalibrationWarning(CARWarning):
    """A distortion is badly fitted, badly identified or left out."""


class DetectionLimitWarning(CARWarning):
    """A limit is undeclared or misstated, or too much rests on undetected values."""


class InferenceWarning(CARWarning):
    """An estimate or its interval is unreliable, for a reason that has no other kind.

    Examples are a rare level in Cox's model, and too few clusters.
    """


class SensitivityWarning(CARWarning):
    """A finding depends on why the outcome follows the confounder.

    The results' ``sensitivity()`` gives the estimate under each explanation.
    """


class BinningBiasWarning(CARWarning):
    """The distortion changes within bins enough to bias the paper's estimator.

    It arises only with ``method="binned"``. Use ``fit()`` with no options.
    """


class WeakMeanWarning(CARWarning):
    """The bins are weighted by a predictor's mean, which is near 0 or changes sign.

    It arises only with ``weighting="signed"``, which ``method="binned"`` has. For a
    log, use ``distortion="additive"``. Otherwise use ``weighting="absolute"``.
    """


class FewBinsWarning(CARWarning):
    """Too few bins are left, or one holds most rows, so little is adjusted.

    It arises only if you ask for bins. With no options, ``fit()`` uses the spline.
    """
