"""One expression of a formula: the columns it reads, and its value."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..._messages import some
from ...core._types import Array
from ..tables._categories import Categories, Value
from ..tables._dtypes import as_series, check_finite, plain, true_zeros
from ..tables._frames import Table
from ..tables._text import (
    as_numbers,
    check_not_dates,
    decoded,
    decoded_column,
    read_text,
)
from ._coding import Contrast
from ._from_r import lacks_brackets, r_advice
from ._memory import guarded_memory
from ._quantiles import Quantiles, mixture, quantiles
from ._scope import Borrowed, used_part
from ._syntax import check_no_caret, handled_names, names_in, quoted, tree_of, words_in

_OUR_TERMS = {"quantiles": quantiles, "mixture": mixture}
# With one of these words, the code wants text and categories as they are.
_TEXTUAL = {"C", "str", "bytes", "isin", "map", "cat"}
# With one of these, 12 and 12.0 may be different things.
_SPELLS_NUMBERS = {"astype", "apply", "map", "format"}


@dataclass(frozen=True)
class Factor:
    """One expression of a formula, with what it has learned from the data."""

    name: str
    code: str
    variables: tuple[str, ...]  # the names that stand for one value a row
    scope: tuple[Borrowed, ...] = ()
    bare: bool = True  # the code is one column and nothing more
    reads_text: bool = False
    handled: tuple[str, ...] = ()  # variables whose missing values it deals with
    # The attributes of each stateful transform, such as a spline's knots.
    learned: dict[str, dict[str, Any]] = field(default_factory=dict)
    # The levels of inputs whose codes it may read, and whether they are ordered.
    categories: dict[str, tuple[pd.Index, bool]] = field(default_factory=dict)
    coupled: bool = False  # its value in a row depends on other rows
    # If it is coupled and just cuts a variable: the cuts, and the levels between.
    steps: tuple[Array, tuple[Any, ...]] | None = None
    # Whether text is stripped, and refused if ambiguous. A saved fit keeps its own way.
    strict: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """Without the compiled code, which patsy will not have pickled or copied."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @classmethod
    def of_column(cls, column: str, name: str | None = None) -> Factor:
        return cls(name or column, f"Q({column!r})", (column,), strict=True)

    @classmethod
    def parse(
        cls, code: str, table: Table, namespace: Mapping[str, Any]
    ) -> tuple[Factor, dict[str, Any]]:
        """Return the factor, and the vectors that it takes from the caller's scope."""
        tree = tree_of(code)
        check_no_caret(tree, code)
        if lacks_brackets(code):
            raise ValueError(f"Python would misread {code!r}.{r_advice(code)}")
        bare = isinstance(tree, ast.Name) or quoted(tree) is not None
        variables, vectors, scope = [], {}, []
        for name, is_called in names_in(tree).items():
            if not is_called and table.key(name) is not None:
                variables.append(name)
            elif name in namespace and _has_rows(namespace[name], table, bare):
                variables.append(name)
                vectors[name] = namespace[name]
            elif name in namespace and not bare and _wanted(name, is_called, namespace):
                used = used_part(namespace[name], name, [code])
                scope.append(Borrowed.of(name, used))
            elif (bare and name != "Q") or not _is_builtin(name):
                raise ValueError(
                    f"{name!r} is neither a column of the data nor a variable in "
                    f"scope.{r_advice(code)} The columns are {some(table.names, 12)}."
                    f"{table.hint(name)}"
                )
        if not variables:
            raise ValueError(
                f"{code!r} reads no column of the data. Add its values as a column."
            )
        factor = cls(
            name=code,
            code=code,
            variables=tuple(variables),
            scope=tuple(scope),
            bare=bare,
            reads_text=not bare and bool(words_in(tree) & _TEXTUAL),
            handled=tuple(v for v in variables if v in handled_names(tree)),
            strict=True,
        )
        return factor, vectors

    def without_data(self) -> Factor:
        return replace(self, scope=tuple(held.without_data() for held in self.scope))

    @cached_property
    def _words(self) -> set[str]:
        return words_in(tree_of(self.code))

    @property
    def namespace(self) -> dict[str, Any]:
        return _OUR_TERMS | {held.name: held.get() for held in self.scope}

    @cached_property
    def _compiled(self) -> tuple[patsy.EvalFactor, dict[str, Any], int]:
        """Patsy's factor, its state, and the passes that its transforms need."""
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        environment = patsy.EvalEnvironment([self.namespace])
        passes = factor.memorize_passes_needed(state, environment)
        for name, attributes in self.learned.items():
            vars(state["transforms"][name]).update(attributes)
        return factor, state, passes

    @property
    def has_quantiles(self) -> bool:
        return any("cuts" in attributes for attributes in self.learned.values())

    @property
    def is_cut(self) -> bool:
        """Whether it cuts at points found in the data, as ``quantiles`` does."""
        return self.has_quantiles or self.steps is not None

    @property
    def stateful(self) -> bool:
        return not self.bare and self._compiled[2] > 0

    def learn(
        self,
        columns: Mapping[str, Any],
        weights: Array | None = None,
        shares: Array | None = None,
    ) -> Factor:
        """Fit the stateful transforms, such as ``standardize`` and ``bs``.

        Sampling `weights` move only quantiles. `shares` say how much of a row each is.
        """
        if "cat" in self._words:
            dtypes = {v: getattr(columns[v], "dtype", None) for v in self.variables}
            found = {
                name: (dtype.categories, bool(dtype.ordered))
                for name, dtype in dtypes.items()
                if isinstance(dtype, pd.CategoricalDtype)
            }
            self = replace(self, categories=found)
        if not self.stateful:
            return self
        factor, template, passes = self._compiled

        def memorize(inputs: Mapping[str, Any]) -> Factor:
            fresh = {name: type(t)() for name, t in template["transforms"].items()}
            state = template | {"transforms": fresh}
            for transform in state["transforms"].values():
                if isinstance(transform, Quantiles):
                    transform.weights = weights
                else:
                    transform.memorize_chunk = guarded_memory(transform, shares)
            with self._evaluating():
                for which in range(passes):
                    factor.memorize_chunk(state, which, inputs)
                    factor.memorize_finish(state, which)
            learned = {name: vars(held) for name, held in state["transforms"].items()}
            for attributes in learned.values():
                attributes.pop("memorize_chunk", None)
            fitted = replace(self, learned=learned)
            # Derivatives learn a term many times over, and parsing is slow.
            vars(fitted)["_compiled"] = factor, state, passes
            return fitted

        inputs = self.inputs(columns)
        try:
            return memorize(self._in_floats(inputs) or inputs)
        except ValueError:
            return memorize(inputs)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Silence NumPy, and turn patsy's errors into ours, while code runs."""
        # Values that are not finite get an error of ours, not a NumPy warning.
        watched = np.geterr()["invalid"] == "call"
        with np.errstate(all="ignore", invalid="call" if watched else "ignore"):
            try:
                yield
            except (patsy.PatsyError, TypeError, ValueError) as error:
                raise ValueError(
                    f"{self.name!r} cannot be evaluated: {error.__cause__ or error}"
                    f"{r_advice(self.code)}"
                ) from error

    def inputs(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """Return the variables as the code sees them."""
        inputs = {name: columns[name] for name in self.variables}
        for name, column in inputs.items():
            label = f"Column {name!r}"
            if not isinstance(column, pd.Series):
                continue
            if name in self.categories:
                levels, ordered = self.categories[name]
                codes = Categories.of(column).positions(tuple(levels), label)
                column = pd.Series(pd.Categorical.from_codes(codes, levels, ordered))
            if not self.reads_text:
                column = read_text(column, label)
                if column.dtype.kind == "f":
                    check_finite(column.to_numpy(), label)
            if column.dtype.kind == "O" and not self._words & {"bytes", "decode"}:
                column = decoded_column(column)
            inputs[name] = column
        return inputs

    def _in_floats(self, inputs: Mapping[str, Any]) -> dict[str, Any] | None:
        """Return the inputs with integers as floats, or None if that is no help."""
        whole = {
            name: column.astype(float)
            for name, column in inputs.items()
            if isinstance(column, pd.Series) and column.dtype.kind in "ib"
        }
        if not whole or self._words & _SPELLS_NUMBERS:
            return None
        return {**inputs, **whole}

    def _run(self, inputs: Mapping[str, Any]) -> Any:
        """Return the code's result, in floats where that differs.

        Integers must label levels and index, but they overflow, and booleans do not
        add.
        """
        factor, state, _ = self._compiled
        results, failure = [], None
        for given in filter(None, (inputs, self._in_floats(inputs))):
            try:
                with self._evaluating():
                    np.shape(result := factor.eval(state, given))  # fails if ragged
                    results.append(result)
            except ValueError as error:
                failure = failure or error
        if failure and not results:
            raise failure
        return results[-1] if len(results) > 1 and _differ(*results) else results[0]

    def raw(self, columns: Mapping[str, Any]) -> Any:
        """Return a Series, a matrix, or `Categories` if the code asks for them."""
        nrows = len(columns[self.variables[0]])
        if self.bare:
            result = columns[self.variables[0]]
        else:
            result = self._run(self.inputs(columns))
        boxed = _is_boxed(result)
        data = result.data if boxed else result
        if np.ndim(data) == 0 or len(data) != nrows:
            raise ValueError(f"{self.name!r} does not give one value for each row.")
        if not boxed and np.ndim(data) == 2:
            return true_zeros(np.asarray(data, float))
        column = plain(as_series(data, repr(self.name)), repr(self.name))
        if not boxed:
            return column
        found = Categories.of(column)
        with self._evaluating():
            if result.levels is not None:
                levels = tuple(map(decoded, result.levels))
                found = Categories(found.positions(levels, "It"), levels, True)
            return replace(found, contrast=Contrast.of(result.contrast))

    def evaluate(
        self, columns: Mapping[str, Any], categorical: bool | None = None
    ) -> Value:
        """Return finite (rows, columns), or categories. By default the data decide."""
        label, result = repr(self.name), self.raw(columns)
        if isinstance(result, pd.Series):
            if categorical is None:
                if self.bare and self.strict:
                    check_not_dates(result, label)
                result = result if self.reads_text else read_text(result, label)
                categorical = result.dtype.kind in "Ob"
            if categorical:
                result = Categories.of(result)
            else:
                result = as_numbers(result, label)[:, None]
        if isinstance(result, Categories):
            check_finite(np.where(result.codes < 0, np.nan, 0), label, computed=True)
        else:
            check_finite(result, label, computed=not self.bare)
        return result

    def numbers(self, columns: Mapping[str, Any], label: str) -> Array:
        """Return the value of a factor that must be one numeric column."""
        result = self.raw(columns)
        if isinstance(result, Categories):
            raise ValueError(f"{label} must be numeric, not categorical.")
        numbers = as_numbers(as_series(result, label), label)
        check_finite(numbers, label, computed=not self.bare)
        return numbers


def _is_boxed(result: Any) -> bool:
    """Tell whether it came from ``C(...)``."""
    is_pandas = isinstance(result, pd.Series | pd.DataFrame)
    return not is_pandas and hasattr(result, "contrast")


def _differ(*results: Any) -> bool:
    whole, floats = (np.asarray(r.data if _is_boxed(r) else r) for r in results)
    if whole.dtype.kind not in "iubf" or floats.dtype.kind not in "iubf":
        return False
    return not np.allclose(whole, floats, rtol=1e-9, atol=0, equal_nan=True)


def _is_builtin(name: str) -> bool:
    return name in (*patsy.builtins.__all__, *_OUR_TERMS) or hasattr(builtins, name)


def _wanted(name: str, is_called: bool, namespace: Mapping[str, Any]) -> bool:
    """Tell whether to borrow a name. A variable ``C`` must not hide patsy's ``C``."""
    return not (is_called and _is_builtin(name) and not callable(namespace[name]))


def _has_rows(value: Any, table: Table, bare: bool) -> bool:
    is_array = pd.api.types.is_list_like(value, allow_sets=False)
    is_array = is_array and hasattr(value, "__len__") and not isinstance(value, Mapping)
    return is_array and (bare or len(value) == table.nrows)
