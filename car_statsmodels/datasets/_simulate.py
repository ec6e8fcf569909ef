"""Synthetic data with a known regression between the undistorted variables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..inputs._options import whole_number


def simulate_paper(
    nobs: int, seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Draw synthetic data from the design of the paper's section 5.2.

    The undistorted regression is ``Y = 4 - X1 + 0.3 X2 + 3 X3 + e``, equation
    (15), and the confounder ``U`` is uniform from 2 to 6.

    Parameters
    ----------
    nobs : int
        The number of rows.
    seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        The distorted ``Y``, ``X1``, ``X2`` and ``X3``, and ``U``.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> data = car.datasets.simulate_paper(20_000, seed=0)
    >>> res = car.from_formula("Y ~ X1 + X2 + X3", data, confounder="U").fit()
    >>> res.params.round(1).tolist()
    [4.0, -1.0, 0.3, 3.0]
    """
    nobs, rng = whole_number(nobs, "nobs"), np.random.default_rng(seed)
    u = rng.uniform(2, 6, nobs)
    # The paper's N(a, b) has standard deviation b: so read, its Table 2 comes out.
    x1, x2, x3 = rng.normal([[1.5], [1.0], [0.5]], [[0.7], [1.2], [1.0]], (3, nobs))
    y = 4 - x1 + 0.3 * x2 + 3 * x3 + rng.normal(0, 0.3, nobs)
    return pd.DataFrame(
        {
            "Y": y * (u + 3) / 7,
            "X1": x1 * (u + 1) ** 2 / 26.3333,
            "X2": x2 * (u + 10) / 14,
            "X3": x3 * (u + 2) ** 2 / 37.3333,
            "U": u,
        }
    )


def simulate_creatinine(
    nobs: int = 508, seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Draw synthetic data shaped like the paper's creatinine example.

    These are not the paper's patients, nor any others. The undistorted regression
    is ``CRT = 4 - 0.008 CH + 2.25 ALB + e``, near the adjusted estimates of the
    paper's Table 1. The distributions and the distortions are invented.

    Parameters
    ----------
    nobs : int
        The number of rows.
    seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataFrame
        Synthetic serum creatinine ``CRT`` and cholesterol ``CH`` in mg/dL, albumin
        ``ALB`` in g/dL, and the body mass index ``BMI`` that distorts them.

    Examples
    --------
    >>> import car_statsmodels as car
    >>> car.datasets.simulate_creatinine(seed=0).shape
    (508, 4)
    """
    nobs, rng = whole_number(nobs, "nobs"), np.random.default_rng(seed)
    log_spread = 0.2
    log_size = rng.normal(0, log_spread, nobs)

    def distortion(power: float) -> np.ndarray:
        """A power of BMI, scaled to mean 1."""
        return np.exp(power * log_size - (power * log_spread) ** 2 / 2)

    cholesterol = rng.gamma(18, 175 / 18, nobs)
    albumin = rng.normal(3.8, 0.35, nobs)
    error = rng.gamma(25, 0.45, nobs) - 25 * 0.45
    creatinine = 4 - 0.008 * cholesterol + 2.25 * albumin + error
    return pd.DataFrame(
        {
            "CRT": creatinine * distortion(0.5),
            "CH": cholesterol * distortion(0.35),
            "ALB": albumin * distortion(-0.1),
            "BMI": 26 * np.exp(log_size),
        }
    )
