"""From the tree of each format version to that of the next."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

# Version 1 did not record which terms depend on other rows. It knew them by name.
_AGGREGATE = re.compile(
    r"\b(nan)?(mean|median|std|var|sum|max|min|quantile|percentile|rank|qcut|zscore|scale)\("
)


def _from_version_1(tree: dict[str, Any]) -> dict[str, Any]:
    """Clusters become a `Sampling`. Fields that version 2 adds have defaults."""
    if "analysis" in tree:
        analysis = tree["analysis"]
        unit, units = analysis.pop("groups"), analysis.pop("clusters")
        analysis["sampling"] = units and ["sampling", {"unit": unit, "units": units}]
    for factor in _tagged(tree, "factor"):
        factor["handled"] = factor["variables"] * factor.pop("handles_missing")
        factor["coupled"] = bool(_AGGREGATE.search(factor["code"]))
    return tree


def _tagged(node: Any, tag: str) -> Iterator[dict[str, Any]]:
    if type(node) is list and node[0] == tag:
        yield node[1]
    elif type(node) in (dict, list, tuple):
        for child in node.values() if type(node) is dict else node:
            yield from _tagged(child, tag)


# MIGRATIONS[n] turns a tree of version n into one of version n + 1.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_version_1}
