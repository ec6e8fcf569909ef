"""Covariate-adjusted regression (CAR) as statsmodels models."""

from . import datasets
from .adjusted import (
    AdjustedGLM,
    AdjustedPHReg,
    clogit,
    glm,
    logit,
    mixedlm,
    ols,
    phreg,
)
from .adjusted_results import AdjustedResults
from .calibration import Calibration, calibrate
from .distributed import fit_dask
from .exceptions import (
    BinningBiasWarning,
    CalibrationWarning,
    CARWarning,
    DataWarning,
    DetectionLimitWarning,
    FewBinsWarning,
    InferenceWarning,
    SensitivityWarning,
    WeakMeanWarning,
)
from .inputs._survey import Survey
from .model import CAR
from .pooling import pool
from .results import CARResults
from .screening import screen
from .tables import format_table, plot_forest
from .two_step.inputs._repeated import Repeated
from .two_step.limits._declared import LimitFlag

__version__ = "0.6.0"

from_formula = CAR.from_formula

__all__ = [
    "CAR",
    "AdjustedGLM",
    "AdjustedPHReg",
    "AdjustedResults",
    "BinningBiasWarning",
    "CARResults",
    "CARWarning",
    "Calibration",
    "CalibrationWarning",
    "DataWarning",
    "DetectionLimitWarning",
    "FewBinsWarning",
    "InferenceWarning",
    "LimitFlag",
    "Repeated",
    "SensitivityWarning",
    "Survey",
    "WeakMeanWarning",
    "calibrate",
    "clogit",
    "datasets",
    "fit_dask",
    "format_table",
    "from_formula",
    "glm",
    "logit",
    "mixedlm",
    "ols",
    "phreg",
    "plot_forest",
    "pool",
    "screen",
]
