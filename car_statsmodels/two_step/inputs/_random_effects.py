"""A mixed model's random effects: its centres, and the slopes of ``re_formula``."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

from ...inputs.formulas._factor import Factor
from ...inputs.formulas._parsing import Parser, parse_right_side

_MOST_SLOPES = 8  # which have 45 variances and covariances


def parse_centres(given: Any, factors: Sequence[Factor]) -> dict[str, Factor]:
    """Return the outer factor by its role, if ``groups`` nests, and otherwise nothing.

    A list nests, outer first, and so does R's ``site / id``. The `factors` are those
    that `given` names. Their combinations are the inner groups.
    """
    if len(factors) == 1:
        return {}
    levels = given.split("/") if isinstance(given, str) else given
    if not isinstance(levels, list | tuple):  # a frame or an array, one column a level
        levels = [None] * len(factors)
    widths = [1 + x.count(":") if isinstance(x, str) else 1 for x in levels]
    if sum(widths) >= len(factors) and len(levels) == 1:
        return {}
    if sum(widths) >= len(factors) and len(levels) == 2 and widths[0] == 1:
        return {"centres": factors[0]}
    outer, *_, inner = (factor.name for factor in factors)
    raise ValueError(
        "A mixed model here has one grouping, or one nested in another, as in "
        f"groups={[outer, inner]}. It has no crossed groups and no third level: put "
        "those in the formula. If each combination is one group, join the columns with "
        "':'."
    )


def parse_slopes(
    text: Any, distorted: Collection[str], parser: Parser
) -> dict[str, Factor]:
    """Parse ``re_formula`` into the random slopes' factors, by their roles."""
    if not isinstance(text, str):
        raise TypeError(f"re_formula must be text such as '~visit', not {text!r}.")
    if "|" in text:
        own = "~" + text.partition("|")[0].strip("~( ")
        raise ValueError(
            f"re_formula={text!r} is R's notation. Write re_formula={own!r}, and "
            "name the people in groups=."
        )
    terms = parse_right_side(text.strip() or "1", "re_formula", parser)
    if () not in terms or any(len(term) > 1 for term in terms):
        raise ValueError(
            f"re_formula={text!r} must keep the random intercept, and add numeric "
            "columns to it, as '~visit' does. Write a product as I(a * b)."
        )
    slopes = list(parser.factors(terms).values())
    if len(slopes) > _MOST_SLOPES:
        raise ValueError(
            f"re_formula has {len(slopes)} random slopes, and the most is "
            f"{_MOST_SLOPES}: every two of them have a covariance to estimate. Keep "
            "the few that vary most between the groups. The default errors allow for "
            "those that you leave out."
        )
    if wrong := [f.name for f in slopes if set(f.variables) & set(distorted)]:
        raise ValueError(
            f"A random slope cannot be on {wrong[0]!r}, which is distorted. Keep it as "
            "a fixed effect: the default errors allow for slopes that differ between "
            "the groups."
        )
    return {f"slope {n + 1}" if n else "slope": f for n, f in enumerate(slopes)}
