"""A torch whose private state has gone or changed, and a device without float64."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import drpinn_fast as dr
from drpinn_fast.cli import main
from drpinn_fast.ops import private_state

# Torch needs its own state, so it is hidden only while we look for it.
SCRIPT = """
import importlib.abc, importlib.machinery, operator, sys, torch
from torch.testing import assert_close

how, *paths = sys.argv[1:]

class Hiding(importlib.abc.MetaPathFinder):
    def find_spec(self, name, path, target=None):
        if name == "drpinn_fast.ops.private_state":
            del sys.meta_path[0]
            spec = importlib.util.find_spec(name)
            run = spec.loader.exec_module
            spec.loader.exec_module = lambda module: hidden(run, module)
            return spec

def hidden(run, module):
    places = [(operator.attrgetter(p.rpartition(".")[0])(torch), p.split(".")[-1]) for p in paths]
    kept = [getattr(*place) for place in places]
    for place in places:
        delattr(*place) if how == "gone" else setattr(*place, lambda a, b, c: None)
    run(module)
    for place, value in zip(places, kept):
        setattr(*place, value)

sys.meta_path.insert(0, Hiding())
import drpinn_fast as dr
from drpinn_fast.ops import private_state
from known.banded import Banded, tracked
from zoo import ZOO, points

assert set(paths) <= set(private_state.missing), private_state.missing
for name in ("polygon", "ellipsoid", "box", "small program", "own set"):
    dim, build, parameters = ZOO[name]
    inputs = [t.clone().requires_grad_() for t in (points(dim, 3), *parameters)]
    project = lambda x, *given: build(*given).project(x)
    assert torch.autograd.gradcheck(
        project, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True, atol=1e-4
    ) if name != "ellipsoid" else torch.autograd.gradcheck(build(*parameters).project, inputs[:1])
    C, x = build(*parameters), points(dim)
    assert_close(torch.vmap(C.project)(x), C.project(x))
    assert_close(torch.vmap(torch.func.grad(C.squared_distance))(x), 2 * (x - C.project(x)))

answers, inputs = Banded(is_sparse=True, batch=(2,)).function()
assert torch.autograd.gradcheck(
    lambda p, Q: answers(p, Q, *inputs[2:]), tracked(inputs[:2]),
    check_forward_ad=True, check_batched_grad=True, fast_mode=True,
)
assert_close(torch.vmap(lambda p: answers(p, *inputs[1:]))(inputs[0]), answers(*inputs))

layer, x = dr.Projection(dr.Ball(1.0)), points(3).requires_grad_()
exact = x / x.norm(dim=-1, keepdim=True).clamp(min=1)
for traced in (
    torch.export.export(layer, (2 * x.detach(),)).module(),
    torch.compile(layer, fullgraph=True, backend="aot_eager"),
):
    assert_close(traced(x), exact)
    assert_close(*[torch.autograd.grad(y.sum(), x, retain_graph=True) for y in (traced(x), exact)])
assert dr.Box([torch.tensor(0.0)], 1).project([2.0]).item() == 1
assert dr.solve(dr.DifferentialInclusion(lambda t, x: -dr.Sign(x), [0.5], 1.0)).report.converged
"""

TRACERS = ["_C._len_torch_dispatch_stack", "_C._dispatch_tls_is_dispatch_key_included"]
OTHERS = ["_C._functorch.is_legacy_batchedtensor", "_C._functorch.is_batchedtensor"]
OTHERS += ["_C._is_any_autocast_enabled", "_C._get_tracing_state"]
TRANSFORMS = ["_C._are_functorch_transforms_active", "autograd.forward_ad._current_level"]
TRANSFORMS += ["_C._AutoDispatchBelowAutograd", "_C._functorch.get_dynamic_layer_stack_depth"]
TRANSFORMS += ["autograd.function._SingleLevelFunction"]


def test_this_torch_has_all_the_state_that_makes_us_quick():
    assert private_state.missing == []


@pytest.mark.parametrize(
    "arguments",
    [
        ["changed", *TRACERS, *OTHERS, "Tensor._is_zerotensor"],
        ["gone", *TRANSFORMS, *TRACERS, *OTHERS],
    ],
    ids=["some has changed", "all is gone"],
)
def test_without_private_state_the_registered_ops_serve(arguments):
    command = [sys.executable, "-c", SCRIPT, *arguments]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


class NoFloat64OnMPS(TorchDispatchMode):
    """Apple's rule, for fake tensors, which can claim that device on any machine."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple | list) else [result]:
            is_tensor = isinstance(tensor, torch.Tensor)
            if is_tensor and tensor.dtype is torch.float64 and tensor.device.type == "mps":
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return result


@pytest.mark.filterwarnings("ignore:this build of drpinn-fast has no mps")
def test_no_float64_goes_to_a_device_without_it():
    def to_mps(tensor):  # what `Module.to("mps")` applies
        if tensor.dtype is torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return tensor

    layer = dr.Projection(dr.Ball(1.0))._apply(to_mps)
    C = dr.Simplex() & dr.Box(0, 0.5)
    with FakeTensorMode(allow_non_fake_inputs=True), NoFloat64OnMPS():
        x = torch.empty(5, 3, device="mps")
        answers = layer(x), C.distance(x, metric=torch.eye(3)), C.support_point(x)
    assert {(y.device.type, y.dtype) for y in answers} == {("mps", torch.float32)}


def test_ops_that_wait_for_the_device_stay_out_of_cuda_graphs():
    for name in (
        "project_box",
        "squared_distance_polytope",
        "search",
        "pull_back",
        "solve_face",
        "require",
        "climb",
        "minimize",
        "pull_back_programme",
        "solve_programme_face",
    ):
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.drpinn_fast, name).default.tags


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_the_gpu_check_says_when_there_is_none(capsys):
    assert main(["gpu"]) == 2
    assert "sees no CUDA device" in capsys.readouterr().err
