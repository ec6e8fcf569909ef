"""The saved form of models and results.

It is a tree of built-in values and NumPy arrays, with a format version. Private
classes appear by tag and field name and not by import path, and pandas indexes
are taken apart, so that files outlive moves in this package and in pandas.

To change a saved class's fields, raise FORMAT_VERSION, add a migration, and add
a file of the new version to tests/saved.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core._covariance import Sampling
from ..core._rows import Grid
from ..core._types import Layout, Options
from ..core.binned._bins import Bins
from ..core.binned._covariance import Uncertainty
from ..core.binned._fit import BinnedFit
from ..core.curves._basis import Basis, Scale
from ..core.curves._magnitudes import Distortions
from ..core.spline._fit import SplineFit
from ..exceptions import CARWarning
from ..inputs._confounder import Axis
from ..inputs.formulas._design import Column, Design
from ..inputs.formulas._factor import Factor
from ..inputs.formulas._scope import Borrowed
from ..inputs.paper._sample import Schema
from ..inputs.tables._missing import Dropped
from ..post.paper._analysis import Unadjusted

FORMAT_VERSION = 2


def _from_version_1(tree: dict[str, Any]) -> dict[str, Any]:
    """Clusters become a `Sampling`. Fields that version 2 adds have defaults."""
    if "analysis" in tree:
        analysis = tree["analysis"]
        unit, units = analysis.pop("groups"), analysis.pop("clusters")
        analysis["sampling"] = units and ["sampling", {"unit": unit, "units": units}]
    return tree


# _MIGRATIONS[n] turns a tree of version n into one of version n + 1.
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_version_1}

_CLASSES: dict[str, type] = {
    "axis": Axis,
    "basis": Basis,
    "binned fit": BinnedFit,
    "bins": Bins,
    "borrowed": Borrowed,
    "column": Column,
    "design": Design,
    "distortions": Distortions,
    "dropped": Dropped,
    "factor": Factor,
    "grid": Grid,
    "layout": Layout,
    "options": Options,
    "sampling": Sampling,
    "scale": Scale,
    "schema": Schema,
    "spline fit": SplineFit,
    "unadjusted": Unadjusted,
    "uncertainty": Uncertainty,
}
_TAGS = {class_: tag for tag, class_ in _CLASSES.items()}


def pack(**content: Any) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "content": _encode(content)}


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    version, tree = state["format_version"], state["content"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {version}, and this release of "
            f"car_statsmodels reads up to {FORMAT_VERSION}. Upgrade it."
        )
    for older in range(version, FORMAT_VERSION):
        tree = _MIGRATIONS[older](tree)
    return _decode(tree)


def _encode(value: Any) -> Any:
    """Lists are kept for tagged nodes: ``[tag, content]``."""
    if isinstance(value, Borrowed) and not value.restorable:
        warnings.warn(
            f"The formula's {value.name!r} cannot be saved, so the loaded model will "
            "not predict from the formula. Define it in a module that can be imported.",
            CARWarning,
            stacklevel=2,
        )
    if type(value) in _TAGS:
        names = [
            f.name for f in dataclasses.fields(value) if f.metadata.get("saved", True)
        ]
        return [_TAGS[type(value)], {n: _encode(getattr(value, n)) for n in names}]
    if isinstance(value, pd.Index):
        return ["index", _encode(_take_apart(value))]
    if isinstance(value, pd.Series):
        return ["series", _encode((value.to_numpy(), value.index))]
    if type(value) is dict:
        return {key: _encode(item) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(map(_encode, value))
    if type(value) is list:
        return ["list", tuple(map(_encode, value))]
    return value


def _decode(node: Any) -> Any:
    if type(node) is dict:
        return {key: _decode(item) for key, item in node.items()}
    if type(node) is tuple:
        return tuple(map(_decode, node))
    if type(node) is not list:
        return node
    tag, content = node[0], _decode(node[1])
    if tag in _CLASSES:
        return _CLASSES[tag](**content)
    builders = {"list": list, "index": _put_together, "series": lambda c: pd.Series(*c)}
    return builders[tag](content)  # type: ignore[operator]


def _take_apart(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": tuple(map(index.get_level_values, range(index.nlevels)))}
    parts: dict[str, Any] = {"name": index.name}
    if isinstance(index, pd.RangeIndex):
        return parts | {"range": (index.start, index.stop, index.step)}
    if isinstance(index, pd.CategoricalIndex):
        return parts | {"codes": (index.codes, index.categories, index.ordered)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return parts | {"utc": index.tz_convert(None).to_numpy(), "zone": index.tz}
    if isinstance(index, pd.PeriodIndex):
        return parts | {"periods": (index.to_timestamp(), index.freqstr)}
    return parts | {"values": np.asarray(index)}


def _put_together(parts: dict[str, Any]) -> pd.Index:
    if "levels" in parts:
        return pd.MultiIndex.from_arrays(parts["levels"])
    if "range" in parts:
        index = pd.RangeIndex(*parts["range"])
    elif "codes" in parts:
        index = pd.CategoricalIndex(pd.Categorical.from_codes(*parts["codes"]))
    elif "utc" in parts:
        index = pd.DatetimeIndex(parts["utc"], tz="UTC").tz_convert(parts["zone"])
    elif "periods" in parts:
        index = parts["periods"][0].to_period(parts["periods"][1])
    else:
        index = pd.Index(parts["values"], tupleize_cols=False)
    return index.rename(parts["name"])
