"""Imports point one way only, so that each module can be understood without the next."""

import ast
import graphlib
import re
from pathlib import Path

import drpinn_fast as dr

ORDER = """ops sets numerics problems residuals reference classical models optimizers checks storage
methods solve campaigns paper examples plots parity cli"""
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
    assert not [b for a, b in edges if a == "optimizers" and layer(b) not in (a, "numerics")]


def test_there_is_no_circle():
    order = graphlib.TopologicalSorter({name: set(imports_of(name)) for name in SOURCES})
    assert set(SOURCES) <= set(order.static_order())


def test_the_seams_hold():
    for name, path in SOURCES.items():
        text = path.read_text()
        if layer(name) != "problems":
            assert not re.search(r"isinstance\(.*(Differential|Parabolic)Inclusion", text), name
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
