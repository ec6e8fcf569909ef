"""The test of whether the coefficients vary with the confounder."""

from __future__ import annotations

import pandas as pd


class DistortionTestResults:
    """Tests of no distortion, robust to unequal error variance.

    Attributes
    ----------
    statistic, pvalue : float
        The F test that no coefficient varies with the confounder. For a two-step
        model, the strongest of its variables' tests, with Bonferroni's correction.
    df_num, df_denom : int
        Its degrees of freedom.
    by_coefficient : DataFrame
        The same four, for each coefficient with the others left free to vary. For
        a two-step model, for each distorted variable.
    within_between : DataFrame or None
        With repeated samples, the same four for each variable's test that its curve is
        the same within people as between them.
    """

    __module__ = "car_statsmodels.results"
    _question = "Do the coefficients vary with the confounder?"
    within_between: pd.DataFrame | None = None

    def __init__(self, overall: pd.Series, by_coefficient: pd.DataFrame) -> None:
        self.statistic = float(overall["statistic"])
        self.pvalue = float(overall["pvalue"])
        self.df_num, self.df_denom = int(overall["df_num"]), int(overall["df_denom"])
        self.by_coefficient = by_coefficient

    def __repr__(self) -> str:
        test = f"F({self.df_num}, {self.df_denom}) = {self.statistic:.2f}"
        text = (
            f"{self._question}\n"
            f"Overall: {test}, p = {self.pvalue:.3g}\n"
            f"{self.by_coefficient.to_string(float_format='{:.3g}'.format)}"
        )
        if self.within_between is None:
            return text
        return (
            f"{text}\nDo the curves within and between people differ?\n"
            f"{self.within_between.to_string(float_format='{:.3g}'.format)}"
        )
