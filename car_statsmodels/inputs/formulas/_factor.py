"""One expression of a formula: the columns it reads, and its value."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..._messages import some
from ...core._types import Array
from ..tables._categories import Categories, Value
from ..tables._dtypes import as_numbers, as_series, check_finite, plain, read_text
from ..tables._frames import Table
from ._scope import Borrowed

# An expression that calls one of these deals with its missing values itself.
_NAN_AWARE = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


@dataclass(frozen=True)
class Factor:
    name: str
    code: str
    variables: tuple[str, ...]  # the names that stand for one value a row
    scope: tuple[Borrowed, ...] = ()
    bare: bool = True  # the code is one column and nothing more
    reads_text: bool = False
    handles_missing: bool = False
    # The attributes of each stateful transform, such as a spline's knots.
    learned: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def of_column(cls, column: str, name: str | None = None) -> Factor:
        return cls(name or column, f"Q({column!r})", (column,))

    @classmethod
    def parse(
        cls, code: str, table: Table, namespace: Mapping[str, Any]
    ) -> tuple[Factor, dict[str, Any]]:
        """The factor, and the vectors that it takes from the caller's scope."""
        tree = ast.parse(code.strip(), mode="eval").body
        nodes = list(ast.walk(tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        quoted = [name for node in nodes if (name := _quoted(node)) is not None]
        bare = isinstance(tree, ast.Name) or _quoted(tree) is not None
        names = dict.fromkeys(quoted, False)
        names.update({n.id: n in called for n in nodes if isinstance(n, ast.Name)})

        variables, vectors, scope = [], {}, []
        for name, is_called in names.items():
            if not is_called and table.key(name) is not None:
                variables.append(name)
            elif name in namespace and _has_rows(namespace[name], table, bare):
                variables.append(name)
                vectors[name] = namespace[name]
            elif name in namespace and not bare and _wanted(name, is_called, namespace):
                scope.append(Borrowed.of(name, namespace[name]))
            elif (bare and name != "Q") or not _is_builtin(name):
                raise ValueError(
                    f"{name!r} is neither a column of the data nor a variable in "
                    f"scope. The columns are {some(table.names, 12)}."
                )
        if not variables:
            raise ValueError(
                f"{code!r} reads no column of the data. Add its values as a column."
            )
        used = {n.attr for n in nodes if isinstance(n, ast.Attribute)} | set(names)
        strings = sum(isinstance(getattr(node, "value", None), str) for node in nodes)
        reads_text = strings > len(quoted) or bool(used & {"C", "str", "isin", "map"})
        factor = cls(
            name=code,
            code=code,
            variables=tuple(variables),
            scope=tuple(scope),
            bare=bare,
            reads_text=not bare and reads_text,
            handles_missing=not bare and bool(used & _NAN_AWARE),
        )
        return factor, vectors

    def without_data(self) -> Factor:
        return replace(self, scope=tuple(held.without_data() for held in self.scope))

    def _compile(self) -> tuple[patsy.EvalFactor, dict[str, Any], int]:
        scope = {held.name: held.get() for held in self.scope}
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        passes = factor.memorize_passes_needed(state, patsy.EvalEnvironment([scope]))
        for name, attributes in self.learned.items():
            vars(state["transforms"][name]).update(attributes)
        return factor, state, passes

    @property
    def stateful(self) -> bool:
        return not self.bare and self._compile()[2] > 0

    def learn(self, columns: Mapping[str, Any]) -> Factor:
        """Fit the stateful transforms, such as ``standardize`` and ``bs``."""
        if self.bare:
            return self
        factor, state, passes = self._compile()
        with self._evaluating():
            for which in range(passes):
                factor.memorize_chunk(state, which, self._inputs(columns))
                factor.memorize_finish(state, which)
        learned = {name: vars(held) for name, held in state["transforms"].items()}
        return replace(self, learned=learned)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        # Values that are not finite get an error of ours, not a NumPy warning.
        with np.errstate(all="ignore"):
            try:
                yield
            except patsy.PatsyError as error:
                raise ValueError(
                    f"{self.name!r} cannot be evaluated: {error.__cause__ or error}"
                ) from error

    def _inputs(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        inputs = {name: columns[name] for name in self.variables}
        for name, column in inputs.items():
            if isinstance(column, pd.Series) and not self.reads_text:
                inputs[name] = read_text(column, f"Column {name!r}")
                if column.dtype.kind == "f":
                    check_finite(column.to_numpy(), f"Column {name!r}")
        return inputs

    def raw(self, columns: Mapping[str, Any]) -> Any:
        """A plain Series, a matrix, or `Categories` if the code asks for them."""
        nrows = len(columns[self.variables[0]])
        if self.bare:
            result = columns[self.variables[0]]
        else:
            factor, state, _ = self._compile()
            with self._evaluating():
                result = factor.eval(state, self._inputs(columns))
        boxed = not isinstance(result, pd.Series | pd.DataFrame) and hasattr(
            result, "contrast"
        )
        data = result.data if boxed else result
        if np.ndim(data) == 0 or len(data) != nrows:
            raise ValueError(f"{self.name!r} does not give one value for each row.")
        if not boxed and np.ndim(data) == 2:
            return np.asarray(data, float)
        column = plain(as_series(data, repr(self.name)), repr(self.name))
        if not boxed:
            return column
        found = Categories.of(column)
        if result.levels is not None:
            levels = tuple(result.levels)
            found = Categories(found.positions(levels, repr(self.name)), levels, True)
        return replace(found, contrast=result.contrast)

    def evaluate(
        self, columns: Mapping[str, Any], categorical: bool | None = None
    ) -> Value:
        """Finite numbers in a matrix, or categories. By default the data decide."""
        label, result = repr(self.name), self.raw(columns)
        if isinstance(result, pd.Series):
            if categorical is None:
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
        """The value of a factor that must be one numeric column."""
        result = self.raw(columns)
        if isinstance(result, Categories):
            raise ValueError(f"{label} must be numeric, not categorical.")
        numbers = as_numbers(as_series(result, label), label)
        check_finite(numbers, label, computed=not self.bare)
        return numbers


def _quoted(node: ast.AST) -> str | None:
    """The column that a ``Q("name")`` refers to."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


def _is_builtin(name: str) -> bool:
    return name in patsy.builtins.__all__ or hasattr(builtins, name)


def _wanted(name: str, is_called: bool, namespace: Mapping[str, Any]) -> bool:
    """A caller's variable named ``C`` or ``I`` must not hide patsy's function."""
    return not (is_called and _is_builtin(name) and not callable(namespace[name]))


def _has_rows(value: Any, table: Table, bare: bool) -> bool:
    is_array = pd.api.types.is_list_like(value, allow_sets=False)
    is_array = is_array and hasattr(value, "__len__") and not isinstance(value, Mapping)
    return is_array and (bare or len(value) == table.nrows)
