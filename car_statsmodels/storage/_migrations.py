"""From the tree of each format version to that of the next.

What a tree cannot give, because it must be computed from the rows, is added last.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from .._messages import some
from ..paper.analysis._binned import BinnedAnalysis
from ..post._analysis import Analysis
from ..two_step.cautions._curves import calibration_warnings
from ..two_step.design._model_rows import TwoStepData
from ..two_step.fit._analysis import TwoStepAnalysis
from ..two_step.inputs._copies import SAMPLE_KEY, sample_codes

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
        columns = (*layout["carriers"], len(layout["carriers"]) + 1)
        names = dict.fromkeys(layout["names"][c] for c in columns if c >= 0)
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


def _from_version_4(tree: dict[str, Any]) -> dict[str, Any]:
    """Name the outcome's kind, turn `floor` into its opposite, and copy a note."""
    for node in (*_tagged(tree, "model spec"), *_tagged(tree, "two-step schema")):
        family, ties = node.pop("family"), node.pop("ties")
        if family is not None:
            node["kind"] = ["glm kind", {"described": family}]
        elif ties == "exact":
            node["kind"] = ["matched kind", {}]
        else:
            node["kind"] = ["cox kind", {"ties": ties}]
    for fit in _tagged(tree, "two-step fit"):
        fit["as_named"] = not fit.pop("floor", False)
        fit.setdefault("scale", math.nan)
    for data in _tagged(tree, "two-step data"):
        note = data["schema"][1]["calibration"][1].get("copies_note", "")
        data["spec"][1]["calibration"][1]["copies_note"] = note
    return tree


def _from_version_5(tree: dict[str, Any]) -> dict[str, Any]:
    """Turn a curve's record of filled values into a note, and keep two old methods."""
    notes = []
    for curve in _tagged(tree, "curve"):
        share = curve.pop("tied")
        curve.pop("filled", None)
        curve.pop("filled_ratio", None)
        if share >= 0.05:
            notes.append(
                f"{share:.0%} of a distorted variable's values look filled in under a "
                "detection limit, and were taken as measured. Fit it again from the "
                "data, which censors them."
            )
    schemas = (node["schema"][1] for node in _tagged(tree, "calibration"))
    for node in (*_tagged(tree, "two-step fit"), *schemas):
        node["notes"] = (*node.get("notes", ()), *notes)
    for data in _tagged(tree, "calibration data"):
        data["completes_within"] = False
    if "analysis" in tree:
        tree["scales_survey_tests"] = False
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
    4: _from_version_4,
    5: _from_version_5,
}


def completed_rows(data: TwoStepData) -> TwoStepData:
    """Number the samples of averaged rows, which files before version 5 did not."""
    if data.averaged_rows is None:
        return data
    (columns, index), spec = data.averaged_rows, data.spec.calibration
    if SAMPLE_KEY in columns or len(index) == data.calibration.nobs:
        return data
    sample = sample_codes(spec, data.complete_rows())[0]
    if sample.max() + 1 != data.calibration.nobs:  # version 3 merged every tie
        sample = sample_codes(spec, data.complete_rows(), every_tie=True)[0]
    return replace(data, averaged_rows=(columns | {SAMPLE_KEY: sample}, index))


def complete_analysis(analysis: Analysis, version: int) -> None:
    """Give a loaded fit what its format version lacked, and its rows can supply."""
    if isinstance(analysis, BinnedAnalysis) and version < 6:
        analysis.bands_follow_design = False  # so the bands keep their numbers
    if isinstance(analysis, BinnedAnalysis) and analysis.sample is not None:
        known = analysis.robust() if analysis.options.robust else analysis.known_robust
        if known is not None and known.leverage is None:
            analysis.known_robust = hc2 = analysis.hc2(analysis.block("load"))
            analysis.fit = replace(analysis.fit, bin_leverage=hc2.leverage)
    if not isinstance(analysis, TwoStepAnalysis) or version > 3:
        return
    data, schema, fit = analysis.data, analysis.schema, analysis.fit
    if data is not None and analysis.covariance == "cluster" and data.units is None:
        analysis.data = replace(data, units=analysis.sampling)
    if data is not None and math.isnan(fit.scale):
        fit = replace(fit, scale=analysis.outcome("load").scale)
    # Some warnings were kept in the schema, and the calibration's were not kept.
    of_curves = calibration_warnings(schema.calibration, analysis.curves)
    cautions = {str(x): x for x in (*schema.cautions, *fit.cautions, *of_curves)}
    analysis.fit = replace(fit, cautions=tuple(cautions.values()))
