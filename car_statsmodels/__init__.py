"""Covariate-adjusted regression (CAR) as a statsmodels model."""

from . import datasets
from .distributed import fit_dask
from .exceptions import BinningBiasWarning, CARWarning, FewBinsWarning, WeakMeanWarning
from .model import CAR
from .results import CARResults

__version__ = "0.1.0"

from_formula = CAR.from_formula

__all__ = [
    "CAR",
    "BinningBiasWarning",
    "CARResults",
    "CARWarning",
    "FewBinsWarning",
    "WeakMeanWarning",
    "datasets",
    "fit_dask",
    "from_formula",
]
