"""From the tree of each format version to that of the next."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

from .._messages import some

# Version 1 did not record which terms depend on other rows. It knew them by name.
_AGGREGATE = re.compile(
    r"\b(nan)?(mean|median|std|var|sum|max|min|quantile|percentile|rank|qcut|zscore|scale)\("
)
_TRANSFORMED = re.compile(r"\b(log(2|10|1p)?|center|standardize|scale)\(|\*\*|:")


def _from_version_1(tree: dict[str, Any]) -> dict[str, Any]:
    """Turn clusters into `SamplingUnits`. Fields that version 2 adds have defaults."""
    if "analysis" in tree:
        analysis = tree["analysis"]
        unit, units = analysis.pop("groups"), analysis.pop("clusters")
        analysis["sampling"] = units and ["sampling", {"unit": unit, "units": units}]
    for factor in _tagged(tree, "factor"):
        factor["handled"] = factor["variables"] * factor.pop("handles_missing")
        factor["coupled"] = bool(_AGGREGATE.search(factor["code"]))
    for schema in _tagged(tree, "schema"):
        layout = schema["layout"][1]
        distorted = [
            c for c in (*layout["carriers"], len(layout["carriers"]) + 1) if c >= 0
        ]
        names = dict.fromkeys(layout["names"][c] for c in distorted)
        if schema["design"] and (terms := list(filter(_TRANSFORMED.search, names))):
            schema["cautions"] = (
                f"This model was saved by a release that took {some(terms)} as "
                "multiplied by a distortion of mean 1. Logs, centred terms, powers and "
                "products are not, so the estimates may be biased. Fit it again from "
                "the data.",
            )
    return tree


_TAGS_OF_VERSION_3 = {
    "model sample": "two-step data",
    "model schema": "two-step schema",
    "observed": "calibration data",
    "recipe": "calibration spec",
    "specification": "model spec",
}


def _from_version_2(tree: dict[str, Any]) -> dict[str, Any]:
    """Rename the two-step classes and their fields. New fields have defaults."""
    for data in _tagged(tree, "observed"):
        axes = list(_tagged(data.pop("schema")[1]["axes"], "axis"))
        data["confounder_names"] = tuple(axis["name"] for axis in axes)
        data["categorical"] = tuple(axis["kind"] == "category" for axis in axes)
    for spec in _tagged(tree, "specification"):
        spec["calibration"] = spec.pop("recipe")
    for data in _tagged(tree, "model sample"):
        data["spec"] = data.pop("specification")
        data["calibration"] = data.pop("observed")
    for calibration in _tagged(tree, "calibration"):
        calibration["data"] = calibration.pop("observed")
    _rename_tags(tree, _TAGS_OF_VERSION_3)
    return tree


_CAUTIONS_OF_VERSION_3 = {
    "schema": "cautions",
    "two-step schema": "cautions",
    "two-step fit": "cautions",
    "calibration schema": "cautions",
    "calibration spec": "cautions",
    "model spec": "input_cautions",
}


def _from_version_3(tree: dict[str, Any]) -> dict[str, Any]:
    """Rename a field, and turn cautions from text into the warnings they raised."""
    for data in _tagged(tree, "two-step data"):
        data["row_map"] = data.pop("layout", None)
    for tag, name in _CAUTIONS_OF_VERSION_3.items():
        for node in _tagged(tree, tag):
            texts = node.get(name, ())
            node[name] = tuple(["warning", ("CARWarning", text)] for text in texts)
    return tree


def _rename_tags(node: Any, names: dict[str, str]) -> None:
    """Give the tagged nodes of a tree their new tags."""
    if type(node) is list:
        node[0] = names.get(node[0], node[0])
    if type(node) in (dict, list, tuple):
        for child in node.values() if type(node) is dict else node:
            _rename_tags(child, names)


def _tagged(node: Any, tag: str) -> Iterator[dict[str, Any]]:
    """Yield the fields of each node that has this tag."""
    if type(node) is list and node[0] == tag:
        yield node[1]
    elif type(node) in (dict, list, tuple):
        for child in node.values() if type(node) is dict else node:
            yield from _tagged(child, tag)


# MIGRATIONS[n] turns a tree of version n into one of version n + 1.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
}
