"""Imports point one way only, so that each module can be understood without the next."""

import ast
import graphlib
import re
from pathlib import Path

import drpinn_fast as dr

ORDER = """ops sets programs numerics problems residuals reference classical models optimizers
checks storage methods solve campaigns paper examples plots parity cli"""
LAYERS = ORDER.split()
ROOT = Path(dr.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports_of(module):
    """Every import of our own, also within functions and under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(SOURCES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("drpinn_fast."):
            source = node.module.removeprefix("drpinn_fast.")
            names = [f"{source}.{alias.name}" for alias in node.names]
            yield from (name if name in SOURCES or "_native" in name else source for name in names)


def layer(module):
    return module.split(".")[0]


def test_no_layer_imports_a_later_one():
    edges = {(layer(a), b) for a in SOURCES if layer(a) in LAYERS for b in imports_of(a)}
    assert ("sets", "ops.faults") in edges
    assert not [(a, b) for a, b in edges if LAYERS.index(a) < LAYERS.index(layer(b))]
    assert not [(a, b) for a, b in edges if "_native" in b and a != "ops"]
    assert {layer(name) for name in SOURCES} <= {*LAYERS, "__init__", "__main__", "_solver"}


def test_no_method_imports_another():
    def method(module):
        parts = module.split(".")
        return parts[1] if parts[0] == "methods" and (ROOT / Path(*parts[:2])).is_dir() else None

    inside = [name for name in SOURCES if name.startswith("methods.")]
    assert {"network", "splines", "collocation"} <= set(map(method, inside))
    edges = [(a, b) for a in inside for b in imports_of(a) if b.startswith("methods.")]
    assert not [(a, b) for a, b in edges if method(b) not in (None, method(a))]


def test_numerics_know_nothing_of_inclusions():
    edges = {(layer(a), layer(b)) for a in SOURCES for b in imports_of(a)}
    assert {b for a, b in edges if a == "numerics"} <= {"numerics"}
    assert {b for a, b in edges if a == "optimizers"} <= {"numerics", "optimizers"}


def test_a_problems_family_is_asked_only_on_the_way_in():
    """No loop asks for it, and nothing asks for a kind of PDE or reads the family off the data."""
    texts = {name: path.read_text() for name, path in SOURCES.items() if layer(name) != "problems"}

    def matching(pattern):
        return {name for name, text in texts.items() if re.search(pattern, text)}

    assert not matching(r"isinstance\(.*ParabolicInclusion|region is (not )?None|\.inputs [<>=!]")
    asking = matching(r"isinstance\(.*(SpatialProblem|DifferentialInclusion)")
    assert {name for name in asking if layer(name) == "methods"} == {
        "methods.collocation.defaults",
        "methods.splines.defaults",
        "methods.network.terms",  # which lists the terms of the loss, once
    }


def test_there_is_no_circle():
    order = graphlib.TopologicalSorter({name: set(imports_of(name)) for name in SOURCES})
    assert set(SOURCES) <= set(order.static_order())


def test_the_seams_hold():
    for name, path in SOURCES.items():
        text = path.read_text()
        if layer(name) != "storage":
            assert not re.search(r"\bedition", text, re.IGNORECASE), name
        if layer(name) != "sets":
            assert not re.search(r"\._(switches|graph_residual|project|frame|vertices)\b", text), (
                name
            )
        if layer(name) != "optimizers":
            assert not re.search(r"isinstance\(.*LevenbergMarquardt", text), name


def test_no_test_needs_the_benchmark():
    sources = list(Path(__file__).parent.rglob("*.py"))
    importing = re.compile(r"^\s*(from|import) bench\b", re.MULTILINE)
    assert Path(__file__) in sources
    assert not [path.name for path in sources if importing.search(path.read_text())]
