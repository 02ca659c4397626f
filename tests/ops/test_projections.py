"""The ops as torch sees them, and their independence of threads, instruction set and device."""

import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.ops import backend
from zoo import ZOO, definite, normal, orthogonal, points, positive, results

ARGUMENTS = {
    "polytope": [normal(6, 3)],
    "ellipsoid": [positive(5, 3), orthogonal(3, 3), None],
    "polyhedron": [normal(6, 3), positive(5, 6)],
    "polyhedron_or_nan": [normal(6, 3), positive(6)],
    "zonotope": [normal(3, 4), -positive(4), positive(4)],
    "simplex": [positive(1)],
    "l1_ball": [positive(5, 1)],
    "box": [-positive(3), positive(3)],
    "ball": [positive(1), normal(3)],
    "cone": [],
    "intersection": [
        *(normal(2, 3), positive(5, 2), normal(1, 3, seed=1), positive(1) / 9),
        *(-positive(3), positive(3), definite(3), positive(3), None, None, None),
    ],
}


@pytest.mark.parametrize("kind", ARGUMENTS)
@pytest.mark.parametrize("method", ["project", "squared_distance"])
def test_opcheck(kind, method):
    tilt = [normal(4)] if (kind, method) == ("zonotope", "project") else []
    given = [points(3), *ARGUMENTS[kind], *tilt]
    arguments = [None if t is None else t.clone().requires_grad_() for t in given]
    report = torch.library.opcheck(getattr(torch.ops.drpinn_fast, f"{method}_{kind}"), arguments)
    assert set(report.values()) == {"SUCCESS"}


NATIVE = ["polygon", "polytope", "ellipsoid", "polyhedron", "simplex", "box", "ball", "cone"]
NATIVE += ["program", "small program", "capped simplex", "cut ellipsoid"]


@pytest.mark.parametrize("name", NATIVE)
def test_thread_count_changes_no_bit(name, monkeypatch):
    answers = []
    for count in (1, 2, 5):
        monkeypatch.setattr(backend, "threads", lambda count=count: count)
        answers.append(results(name))
    assert_close(answers[1:], answers[:1] * 2, atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", backend.available_instruction_sets[:-1])
def test_other_instruction_sets(name):
    tests = os.path.dirname(os.path.dirname(__file__))
    files = ["sets/test_properties.py", "sets/test_known_answers.py", "models/test_networks.py"]
    files += ["ops/test_shortcuts.py"]
    files += ["sets/test_intersections.py::test_awkward_systems_are_optimal[0]"]
    files += ["classical/test_splitting.py::test_agrees_with_a_sparse_direct_solve"]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files]
    run = subprocess.run(
        command, cwd=tests, env={**os.environ, "DRPINN_ISA": name}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout


def test_the_op_loads_no_solver_and_an_unknown_instruction_set_is_refused():
    check = (
        "import sys, drpinn_fast as dr; dr.Ball(1.0).project([2.0]); "
        "assert not {'matplotlib', 'scipy', 'drpinn_fast.problems'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", check], check=True)
    environment = {**os.environ, "DRPINN_ISA": "mmx"}
    run = subprocess.run([sys.executable, "-c", check], env=environment, capture_output=True)
    assert b"this CPU runs only baseline" in run.stderr


def test_a_model_trains_the_same_under_inductor():
    layer = dr.Projection(0.5 + dr.Polytope(torch.nn.Parameter(normal(6, 3))))
    model = torch.nn.Sequential(torch.nn.Linear(3, 3).double(), layer)
    answers = [f(points(3, 9)) for f in (torch.compile(model, fullgraph=True), model)]
    assert_close(*answers)
    assert_close(
        *[torch.autograd.grad(y.square().sum(), list(model.parameters())) for y in answers]
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", ZOO)
def test_cuda_agrees_with_the_cpu(name):
    with torch.cuda.stream(torch.cuda.Stream()):
        on_gpu = results(name, "cuda", 2000)
    assert_close(on_gpu, results(name, count=2000))
