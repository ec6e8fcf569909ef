"""The checks on fits that are pooled over imputations, and their summary."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._messages import some
from ..core._rubin import Pooled
from ..exceptions import CARWarning, InferenceWarning
from ..post._analysis import Analysis, Items
from ..post.reports._markup import Summary
from ..post.reports._summary import _number, summary_of
from ..two_step.inputs._schema import TwoStepSchema


def check_one_model(analyses: list[Analysis], methods: list[str]) -> None:
    """Refuse fits whose coefficients do not estimate the same things."""
    first = analyses[0]
    expected = _description(first, methods[0])
    for position, (analysis, method) in enumerate(zip(analyses, methods)):
        found = _description(analysis, method)
        for aspect, value in expected.items():
            if found.get(aspect) != value:
                raise ValueError(
                    f"The fits differ in their {aspect}: results[0] has {value!r} and "
                    f"results[{position}] has {found.get(aspect)!r}. Fit one model to "
                    "every imputed data set."
                )
        _check_terms(first, analysis, position)
        if not np.isfinite(np.c_[analysis.fit.params, analysis.fit.cov]).all():
            raise ValueError(
                f"results[{position}] has estimates or standard errors that are not "
                "finite, so it cannot be pooled. Its summary may say why."
            )


def _description(analysis: Analysis, method: str) -> dict[str, Any]:
    """List what defines a model, apart from its terms and what the data chose."""
    schema: Any = analysis.schema
    # The paper's methods estimate the same coefficients, and the data choose one.
    family = method if isinstance(schema, TwoStepSchema) else "the paper's"
    found = {"method": family, "response": schema.endog_name}
    if isinstance(schema, TwoStepSchema):
        distorted, axes = schema.calibration.distorted, schema.calibration.axes
        found["family"] = schema.kind.full_name
        found["offset, status or strata"] = {
            role: name for role, name in schema.extras.items() if role != "slope"
        }
        calibration = schema.calibration
        found["variables with a stated limit"] = sorted(
            name
            for name, limit in calibration.limits.items()
            if limit.level is not None or limit.flag is not None
        )
        found["use of repeats"] = calibration.repeated, calibration.average
    else:
        distorted, axes = schema.distorted, (schema.axis,)
    found["confounder"] = sorted(axis.name for axis in axes)
    found["distorted variables"] = {
        name: "additive" if adds else "multiplicative"
        for name, adds in distorted.items()
    }
    if isinstance(schema, TwoStepSchema):
        found["confounder of each variable"] = {
            name: sorted(axis.name for axis in schema.calibration.axes_of(v))
            for v, name in enumerate(distorted)
        }
    found["use of a survey design"] = schema.has_survey
    found["use of weights"] = schema.weights_name is not None
    return found


def _check_terms(first: Analysis, other: Analysis, position: int) -> None:
    """Refuse different coefficients, or the same ones against another reference."""
    expected, found = first.schema.exog_names, other.schema.exog_names
    if found != expected:
        only = {
            0: [name for name in expected if name not in found],
            position: [name for name in found if name not in expected],
        }
        causes = [f"only results[{p}] has {some(n)}" for p, n in only.items() if n]
        cause = ", and ".join(causes) or f"results[{position}] has another order"
        raise ValueError(
            f"The fits differ in their terms: {cause}. Use one formula, and give a "
            "categorical column the same levels and dtype in every imputed data set."
        )
    designs = first.schema.design, other.schema.design
    if designs[0] is None or designs[1] is None:
        return
    for code, levels in designs[0].levels.items():
        if (others := designs[1].levels.get(code, levels)) != levels:
            raise ValueError(
                f"The fits differ in the levels of {code!r}: results[0] has "
                f"{some(levels)} and results[{position}] has {some(others)}. Their "
                "coefficients would compare different groups."
            )


def cautions(analyses: list[Analysis]) -> Iterator[CARWarning]:
    """Yield the reasons to distrust the pooling itself."""
    distinct = len({analysis.fit.params.tobytes() for analysis in analyses})
    if distinct == 1:
        yield InferenceWarning(
            "All the fits have the same estimates, so the intervals allow nothing for "
            "imputation. Check that each fit had its own imputed data, and that the "
            "imputer draws values at random."
        )
    if splines := list(_moving_splines(analyses)):
        yield InferenceWarning(
            f"The knots of {some(splines)} differ between the fits, so its "
            "coefficients do not mean quite the same in each. Fix them in the formula, "
            "with knots=, lower_bound= and upper_bound=."
        )


def _moving_splines(analyses: list[Analysis]) -> Iterator[str]:
    """Yield the spline terms whose knots were not the same in every fit."""
    knots: dict[str, set[bytes]] = {}
    for analysis in analyses:
        design = analysis.schema.design
        for code, factor in design.factors.items() if design else ():
            learned = [
                np.asarray(state["_all_knots"]).tobytes()
                for state in factor.learned.values()
                if "_all_knots" in state
            ]
            knots.setdefault(code, set()).add(b"".join(learned))
    return (code for code, seen in knots.items() if len(seen) > 1)


def methods_used(methods: list[str]) -> str:
    """Name the fits' method, or each one with its count, as "spline 3, detrended 2"."""
    counts = Counter(methods).most_common()
    return ", ".join(f"{m} {n}" for m, n in counts) if len(counts) > 1 else methods[0]


def notes(analyses: list[Analysis]) -> Iterator[str]:
    """Yield what a reader should know of the separate fits."""
    m, schemas = len(analyses), [analysis.schema for analysis in analyses]
    sizes = [schema.nobs for schema in schemas]
    if min(sizes) < max(sizes):
        yield (
            f"The fits use from {min(sizes)} to {max(sizes)} rows, as when a subset "
            "depends on an imputed value. The number shown is their mean."
        )
    if dropped := [s.dropped for s in schemas if s.dropped.total]:
        yield f"{len(dropped)} of the {m} fits left rows out. The first: " + (
            dropped[0].describe()
        )
    inferred = Counter(
        name
        for schema in schemas
        if isinstance(schema, TwoStepSchema)
        for name, limit in schema.calibration.limits.items()
        if limit.is_inferred
    )
    for name, count in inferred.items():
        yield (
            f"In {count} of the {m} fits, {name!r} was censored at a limit that its "
            "values showed. Each fit's summary has it."
        )
    raised = [[f"{type(w).__name__}: {w}" for w in a.warnings()] for a in analyses]
    if warned := [found for found in raised if found]:
        yield f"{len(warned)} of the {m} fits gave warnings. The commonest follow."
        counts = Counter(text for found in warned for text in found)
        yield from (text for text, _ in counts.most_common(3))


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
