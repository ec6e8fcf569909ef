"""Dask's partitions as the core's rows. Dask is imported when they are read."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

import pandas as pd

from ...core._rows import Block, Span, span_of
from ...core._types import Array
from ...inputs.tables._missing import check_rows_left
from ._formula import Formula
from ._partitions import (
    MOST_VALUES,
    Census,
    Contents,
    block_of,
    census_of,
    checked_contents,
    specimen_block,
)
from ._sample import PaperSchema, check_not_functions_of_confounder

_T = TypeVar("_T")
_Reader = Callable[[pd.DataFrame], tuple[Block, int] | None]
# Summaries added in one task. The tree is fixed, so a rerun rounds the same way.
_FAN_IN = 4


@dataclass(frozen=True)
class Partitions:
    """The core's `Rows`, over delayed pandas frames."""

    frames: list[Any]
    reader: _Reader
    nobs: int
    weighted: bool
    fingerprint: int
    contents: Contents

    def __deepcopy__(self, memo: dict[int, Any]) -> Partitions:
        return self

    def total(self, summarize: Callable[[Block], _T]) -> _T:
        """Add up the partitions' summaries, and refuse data that have changed."""
        found = _total(self.frames, partial(_summarize, self.reader, summarize))
        if found is None or found.fingerprint != self.fingerprint:
            raise ValueError(
                "The data changed between two passes over them. Dask computes a frame "
                "anew for each pass: persist() one that is random or is being written."
            )
        return found.summary

    def span(self, most_values: int) -> Span:
        if most_values > MOST_VALUES:
            return self.total(partial(span_of, most_values=most_values))
        return self.contents.span.limited(most_values)

    def weight_sums(self) -> Array:
        return self.contents.weight_sums


def read_partitions(
    frames: list[Any], formula: Formula
) -> tuple[Partitions, PaperSchema]:
    """Read all the partitions once, to agree on the design and the schema."""
    census: Census = _total(frames, partial(census_of, formula=formula))
    check_rows_left(census.nobs, census.dropped)
    assert census.contents is not None
    contents = checked_contents(census.contents, formula)
    tallies, axis = contents.tallies, contents.axis
    design, roles = formula.design(tallies, contents.values, contents.specimen.columns)
    reader = partial(block_of, formula=formula, design=design, axis=axis)
    weighted = formula.weights is not None
    rows = Partitions(
        frames, reader, census.nobs, weighted, census.fingerprint, contents
    )
    response = tallies[formula.response.code]
    schema = formula.schema(
        design, roles, axis, rows, response, contents.text, dropped=census.dropped
    )
    check_not_functions_of_confounder(specimen_block(contents, formula, design), schema)
    return rows, schema


@dataclass(frozen=True)
class _Fingerprinted:
    """A summary of some rows, with the fingerprint of those rows. Both add."""

    summary: Any
    fingerprint: int

    def __add__(self, other: _Fingerprinted) -> _Fingerprinted:
        return _Fingerprinted(
            self.summary + other.summary, self.fingerprint + other.fingerprint
        )


def _summarize(
    reader: _Reader, summarize: Callable[[Block], Any], frame: pd.DataFrame
) -> _Fingerprinted | None:
    """Read and summarize one partition, or return None if it has no usable row."""
    found = reader(frame)
    return None if found is None else _Fingerprinted(summarize(found[0]), found[1])


def _add(*summaries: Any) -> Any:
    present = [summary for summary in summaries if summary is not None]
    return reduce(operator.add, present) if present else None


def _share_with_workers(summarize: Callable[[Any], Any]) -> Any:
    """Wrap `summarize` in a list that Dask sends once to each worker.

    A large one goes to a client's workers as data, to keep the task graph small.
    """
    import cloudpickle
    import dask
    from dask.base import get_scheduler

    client: Any = getattr(get_scheduler(), "__self__", None)
    if hasattr(client, "scatter") and len(cloudpickle.dumps(summarize)) > 2**20:
        return client.scatter([[summarize]], broadcast=True, hash=False)[0]
    return dask.delayed([summarize], traverse=False)


def _total(frames: list[Any], summarize: Callable[[Any], Any]) -> Any:
    """Apply `summarize` to every frame, and add the results in a fixed tree."""
    import dask

    shared = _share_with_workers(summarize)
    level = [dask.delayed(_apply)(shared, frame) for frame in frames]
    while len(level) > 1:
        starts = range(0, len(level), _FAN_IN)
        level = [dask.delayed(_add)(*level[at : at + _FAN_IN]) for at in starts]
    return level[0].compute()


def _apply(shared: list[Callable[[Any], Any]], frame: pd.DataFrame) -> Any:
    return shared[0](frame)
