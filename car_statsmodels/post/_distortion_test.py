"""The test of whether the coefficients vary with the confounder."""

from __future__ import annotations

import pandas as pd
from scipy import stats

from ..core._constancy import constancy_tests
from ._analysis import Analysis
from ._tables import term_index


class DistortionTestResults:
    """Score tests of constant coefficients, robust to unequal error variance.

    Attributes
    ----------
    statistic, pvalue : float
        The chi-squared test that no coefficient varies with the confounder.
    df : int
        Its degrees of freedom.
    by_coefficient : DataFrame
        The columns statistic, df and pvalue: the test of each coefficient, with
        the others left free to vary.
    """

    def __init__(self, overall: pd.Series, by_coefficient: pd.DataFrame) -> None:
        self.statistic, self.pvalue = (
            float(overall["statistic"]),
            float(overall["pvalue"]),
        )
        self.df = int(overall["df"])
        self.by_coefficient = by_coefficient

    def __repr__(self) -> str:
        return (
            "Do the coefficients vary with the confounder?\n"
            f"Overall: chi2({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.3g}\n"
            f"{self.by_coefficient.to_string(float_format='{:.3g}'.format)}"
        )


def distortion_test(analysis: Analysis) -> DistortionTestResults:
    rows = analysis.rows("test_distortion")
    statistic, df = constancy_tests(rows, analysis.ols_state(rows))
    pvalue = stats.chi2.sf(statistic, df)
    table = pd.DataFrame({"statistic": statistic, "df": df, "pvalue": pvalue})
    return DistortionTestResults(
        table.iloc[0], table[1:].set_axis(term_index(analysis))
    )
