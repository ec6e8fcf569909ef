"""The summary of fits pooled over imputations."""

from __future__ import annotations

import math

import pandas as pd

from ..core._rubin import Pooled
from ..post._analysis import Items
from ..post.reports._markup import Summary
from ..post.reports._summary import _number, summary_of

_TITLE = "Pooled Covariate-Adjusted Regression Results"


def summary(
    pooled: Pooled,
    table: pd.DataFrame,
    model: Items,
    nobs: float,
    title: str | None,
    notes: list[str],
) -> Summary:
    """Lay out a pooled fit's tidy `table` under a description of the `model`."""
    alpha = table.attrs["alpha"]
    sizes = [
        ("No. Observations:", f"{nobs:.1f}".removesuffix(".0")),
        ("No. Imputations:", str(pooled.imputations)),
        ("Df Complete Data:", f"{pooled.df_complete:.0f}"),
    ]
    cells = {
        "coef": [_number(x, 4) for x in table["estimate"]],
        "std err": [_number(x, 3) for x in table["std_error"]],
        "df": [f"{x:.1f}" for x in table["df"]],
        "P>|t|": [f"{x:.3f}" for x in table["p_value"]],
        f"[{alpha / 2:g}": [_number(x, 3) for x in table["conf_low"]],
        f"{1 - alpha / 2:g}]": [_number(x, 3) for x in table["conf_high"]],
        "FMI": [f"{x:.3f}" for x in table["fmi"]],
    }
    notes = [
        "Rubin's rules, with Barnard and Rubin's degrees of freedom. FMI is the "
        "fraction of missing information.",
        *notes,
    ]
    share = 100 * pooled.missing_share.max()
    if share > pooled.imputations:
        notes.append(
            f"Imputation gives up to {share:.0f}% of a coefficient's variance. As a "
            f"rule of thumb, that calls for {math.ceil(share)} imputations or more."
        )
    body = pd.DataFrame(cells, table.index, dtype=object)
    return summary_of((model, sizes), title or _TITLE, body, notes)
