"""Arrays, or pandas objects without a formula, become a sample."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import some
from ...core._rows import Block, chunks
from ...core._types import UNDISTORTED, Array
from ...inputs._confounder import Axis, one_confounder, read_confounder
from ...inputs._survey import Survey, sampling_of, weights_option
from ...inputs.formulas._design import check_width
from ...inputs.formulas._names import additive_names, as_names, known_names
from ...inputs.formulas._parsing import Parser
from ...inputs.tables._dtypes import SAS_ZERO, check_finite, is_missing, true_zeros
from ...inputs.tables._frames import Table, as_frame, as_matrix
from ...inputs.tables._missing import (
    Dropped,
    check_missing_option,
    check_rows_left,
    complete_rows,
    weighted_rows,
)
from ...inputs.tables._tally import few_values
from ...inputs.tables._text import as_numbers
from ._roles import Roles, refuse_undistorted_response
from ._sample import PaperData, check_not_functions_of_confounder, schema_of


def _numbers(values: Any, table: Table, label: str, default: str) -> tuple[Array, str]:
    """Read a vector as floats. Return it with its name, or else with `default`."""
    if _is_float_vector(values, table):
        return values, default
    column = table.vector(values, label)
    name = default if column.name is None else str(column.name)
    return as_numbers(column, f"{label} {name!r}"), name


def _is_float_vector(values: Any, table: Table) -> bool:
    """Say whether `values` is already a float array with one value a row.

    Such vectors skip pandas, which would cost a small fit more than its sums.
    """
    ready = type(values) is np.ndarray and values.dtype == np.float64
    return ready and values.shape == (table.nrows,)


def _confounder(values: Any, table: Table, kept: Array | None) -> tuple[Array, Axis]:
    """Read the confounder as floats, with the axis that decodes them.

    If the mask `kept` is given, the levels come from those rows alone.
    """
    if _is_float_vector(values, table):
        return values, Axis("confounder")
    column = table.vector(values, "The confounder")
    name = "confounder" if column.name is None else str(column.name)
    used = ~is_missing(column) if kept is None else kept & ~is_missing(column)
    found = read_confounder(column if used.all() else column[used], name)
    axis = Axis.of(name, found)
    numbers = np.where(is_missing(column), np.nan, 0.0)
    numbers[used] = axis.numbers(found)
    return numbers, axis


def _table_of(
    endog: Any, exog: Any, confounder: Any, weights: Any, survey: Survey | None
) -> Table:
    """Check that the arguments are vectors, and make the table that aligns them."""
    for role, value in (("exog", exog), ("confounder", confounder)):
        if value is None:
            raise ValueError(f"CAR needs {role}, and it is None.")
    vectors = {"confounder": confounder, "weights": weights}
    if survey is not None:
        vectors |= {"strata": survey.strata, "psu": survey.psu}
    for role, value in vectors.items():
        if isinstance(value, str):
            raise TypeError(
                f"{role} must be a vector here, not the name {value!r}. Names are "
                "looked up by from_formula."
            )
    if not pd.api.types.is_list_like(endog):
        raise TypeError(f"endog must be a vector, not {type(endog).__name__}.")
    return Table.of_vectors(dict(enumerate([endog, exog, *vectors.values()])))


def _design(exog: Any, table: Table) -> tuple[pd.DataFrame | None, Array]:
    """Read the predictors as a frame if they have names, and as (rows, k) floats."""
    if (frame := as_frame(exog)) is not None:
        check_width(frame.shape[1])
        table.check_length(frame, "exog")
        indexed = isinstance(exog, pd.Series | pd.DataFrame)
        matrix = as_matrix(table.align(frame, "exog", indexed))
    else:
        matrix = table.align(as_matrix(exog), "exog", labelled=False)
        check_width(matrix.shape[1])
    check_rows_left(len(table), Dropped())
    return frame, matrix


def sample_from_arrays(
    endog: Any,
    exog: Any,
    confounder: Any,
    undistorted: str | Sequence[str] | None,
    weights: Any,
    missing: str,
    survey: Survey | None,
    distortion: str | Mapping[str, str],
) -> tuple[PaperData, Table]:
    """Check the arguments of ``CAR``, and gather the usable rows into a sample.

    The table records which of the user's rows those are, for aligning later vectors.
    """
    check_missing_option(missing)
    weights = weights_option(weights, survey)
    table = _table_of(endog, exog, confounder, weights, survey)
    confounder = one_confounder(confounder, table)
    frame, matrix = _design(exog, table)
    k = matrix.shape[1]
    response, response_name = _numbers(endog, table, "The response", "y")
    weights_name = None
    if weights is not None:
        weights, weights_name = _numbers(weights, table, "The weights", "weights")
        weights = true_zeros(weights.copy())
    numbers, axis = _confounder(confounder, table, None)

    values, finite, constant = _stack_and_check(matrix, numbers, response)
    names = [*_exog_names(frame, k, constant), axis.name, response_name]
    dropped, extent = Dropped(), None
    if finite and weights is None:
        # Quicker here than among the other columns.
        low, high = numbers.min(), numbers.max()
        extent = None if SAS_ZERO in (low, high) else (low, high)
    else:
        columns = list(zip(names, values.T))
        keep, dropped = _usable_rows(columns, weights, str(weights_name), missing)
        if dropped.total:
            check_rows_left(int(keep.sum()), dropped)
            if axis.categorical:
                values[:, k], axis = _confounder(confounder, table, keep)
            values, table = values[keep], table.narrowed(keep)
            weights = None if weights is None else weights[keep]
            constant = (values[:, :k] == values[0, :k]).all(axis=0)
            names[:k] = _exog_names(frame, k, constant)

    roles, response_values = _roles(values, names, constant, undistorted, distortion)
    found = [(int(c), values[0, c]) for c in constant.nonzero()[0] if values[0, c]]
    block = Block(values, k)
    schema = schema_of(
        names,
        roles,
        axis,
        block,
        found[0] if found else None,
        response_values,
        dropped=dropped,
        weights_name=weights_name,
        has_survey=survey is not None,
        labelled=frame is not None or isinstance(endog, pd.Series | pd.DataFrame),
        named=frame is not None,
    )
    check_not_functions_of_confounder(block, schema)
    sampling = sampling_of(survey, table, Parser(table, {}))
    return PaperData(schema, values, weights, table.index, sampling, extent), table


def _roles(
    values: Array,
    names: list[str],
    constant: Array,
    undistorted: str | Sequence[str] | None,
    distortion: str | Mapping[str, str],
) -> tuple[Roles, Collection[float]]:
    """Decide which columns are distorted, and list a response's two values."""
    k, undistorted = len(constant), as_names(undistorted)
    if names[-1] in undistorted and names[-1] not in names[:k]:
        raise refuse_undistorted_response(names[-1])
    undistorted = known_names("undistorted", undistorted, names[:k], names[:k])
    carriers = tuple(
        UNDISTORTED
        if constant[c] or names[c] in undistorted or few_values(values[:, c], 2)
        else c
        for c in range(k)
    )
    response_values = few_values(values[:, -1], 2) or ()
    response = [] if len(response_values) == 2 else [k + 1]
    variables = response + [c for c in carriers if c != UNDISTORTED]
    adding = additive_names(distortion, [names[c] for c in variables])
    additive = tuple(c for c in variables if names[c] in adding)
    distorted = {names[c]: c in additive for c in variables}
    return Roles(carriers, additive, {}, distorted, ()), response_values


def _stack_and_check(
    matrix: Array, confounder: Array, response: Array
) -> tuple[Array, bool, Array]:
    """Copy the design, confounder and response into one (rows, k + 2) array.

    Also return whether it is all finite, and a (k,) mask of the constant columns. These
    checks run on each chunk while it is in the cache.
    """
    nobs, k = matrix.shape
    values = np.empty((nobs, k + 2))
    head = true_zeros(matrix[:32])
    finite, first_row = True, head[0]
    constant = (head == first_row).all(axis=0)
    candidates = constant.nonzero()[0].tolist()
    for part in chunks(nobs):
        chunk = values[part]
        chunk[:, :k] = matrix[part]
        chunk[:, k] = confounder[part]
        chunk[:, k + 1] = response[part]
        finite = finite and bool(np.isfinite(chunk).all())
        sas_zeros = chunk == SAS_ZERO
        if sas_zeros.any():
            chunk[sas_zeros] = 0.0
        for c in candidates:
            constant[c] = constant[c] and (chunk[:, c] == first_row[c]).all()
    return values, finite, constant


def _usable_rows(
    columns: list[tuple[str, Array]],
    weights: Array | None,
    weights_name: str,
    missing: str,
) -> tuple[Array, Dropped]:
    """Mask the complete rows of positive weight, and count the rest."""
    if weights is not None:
        columns = [*columns, (weights_name, weights)]
    masks: dict[str, Array] = {}
    for name, column in columns:
        masks[name] = np.isnan(column) | masks.get(name, False)
    keep, dropped = complete_rows(masks, len(columns[0][1]), missing)
    if weights is not None:
        label = f"The weights {weights_name!r}"
        positive, unweighted = weighted_rows(weights[keep], label)
        keep[keep.nonzero()] = positive
        dropped += unweighted
    for name, column in columns:
        check_finite(column[keep], f"Column {name!r}")
    return keep, dropped


def _exog_names(frame: pd.DataFrame | None, k: int, constant: Array) -> list[str]:
    """Return the user's column names, or statsmodels' own: const, x1, x2 and so on."""
    if frame is None:
        names = [f"x{number}" for number in range(1, k + 1)]
        if constant.any():
            names.insert(int(constant.argmax()), "const")
        return names[:k]
    names = [str(name) for name in frame.columns]
    repeated = {name for name in names if names.count(name) > 1}
    if repeated:
        raise ValueError(f"exog has more than one column named {some(repeated)}.")
    return names
