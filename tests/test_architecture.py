"""Imports go one way, and the folders are those on docs/contributing.rst's map."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import car_statsmodels as car

ROOT = Path(car.__file__).parent
LEAVES = {"_messages", "exceptions"}
# Each folder imports only itself and those before it.
LAYERS = ["core", "inputs", "post", "two_step", "paper", "pooled", "storage", "base"]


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
        if module[0] in LAYERS
        and target[0] not in {*LAYERS[: LAYERS.index(module[0]) + 1], *LEAVES}
    ]
    assert not upward


def test_modules_import_in_no_circle():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)
