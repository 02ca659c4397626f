"""Imports point one way only, so that each layer can be understood and loaded without the next."""

import ast
from pathlib import Path

import drpinn_fast as dr

LAYERS = ["ops", "sets", "problems", "reference", "training", "examples", "studies", "plots", "cli"]


def imported_at_load(node):
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ImportFrom):
            yield from (f"{child.module}.{alias.name}" for alias in child.names)
        elif isinstance(child, ast.Import):
            yield from (alias.name for alias in child.names)
        elif not (isinstance(child, ast.FunctionDef) and child.name == "plot"):  # Solution.plot
            yield from imported_at_load(child)


def test_no_layer_imports_a_later_one():
    root, edges = Path(dr.__file__).parent, set()
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for name in imported_at_load(ast.parse(path.read_text())):
            assert "_native" not in name or layer == "ops"
            if layer in LAYERS and name.startswith("drpinn_fast."):
                edges.add((layer, name.split(".")[1]))
    assert ("sets", "ops") in edges
    assert not [(a, b) for a, b in edges if LAYERS.index(a) < LAYERS.index(b)]
