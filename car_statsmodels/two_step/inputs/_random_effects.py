"""A mixed model's random slopes, as ``re_formula`` gives them."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from ...inputs.formulas._factor import Factor
from ...inputs.formulas._parsing import Parser, parse_right_side

_MOST_SLOPES = 8  # which have 45 variances and covariances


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
