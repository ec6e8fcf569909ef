"""Imports go one way, as docs/contributing.rst describes."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import car_statsmodels as car

ROOT = Path(car.__file__).parent
LEAVES = {"_copying", "_messages", "exceptions"}
MAY_IMPORT = {
    "core": {"core"},
    "inputs": {"core", "inputs"},
    "pipeline": {"core", "inputs", "pipeline"},
    "post": {"core", "inputs", "pipeline", "post"},
    "storage": {"core", "inputs", "pipeline", "post", "storage"},
}


def imports():
    """Each module, and those of ours that it imports, if only for their types."""
    paths = {p.relative_to(ROOT).with_suffix("").parts: p for p in ROOT.rglob("*.py")}
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (
                    *module[: -node.level],
                    *filter(None, (node.module or "").split(".")),
                )
                named = {base, *((*base, alias.name) for alias in node.names)}
                graph[module] |= named & paths.keys()
    return graph


def test_no_layer_imports_one_above_it():
    upward = [
        (module, target)
        for module, targets in imports().items()
        for target in targets
        if module[0] in MAY_IMPORT and target[0] not in MAY_IMPORT[module[0]] | LEAVES
    ]
    assert not upward


def test_inputs_import_no_estimator():
    shared = {("core", name) for name in ("_types", "_rows", "_covariance")}
    used = {
        target
        for module, targets in imports().items()
        for target in targets
        if module[0] == "inputs" and target[0] == "core"
    }
    assert used <= shared


def test_private_modules_have_no_cycle():
    graph = {m: found for m, found in imports().items() if m[0] in MAY_IMPORT}
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)
