"""Corners of torch where a native op can read the wrong memory, or lose a gradient."""

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import drpinn_fast as dr
from zoo import ZOO, normal, orthogonal, points, positive


def negated_lazily(tensor):
    return torch.complex(tensor, -tensor).conj().imag


@pytest.mark.parametrize("name", ZOO)
def test_negative_bits_and_gradients_without_storage(name):
    dim, build, parameters = ZOO[name]
    x = points(dim).requires_grad_()
    y = build(*parameters).project(x)
    assert_close(build(*map(negated_lazily, parameters)).project(negated_lazily(x)), y)
    assert not torch.autograd.grad(y.sgn().sum(), x)[0].any()


def test_one_bound_with_a_negative_bit():
    upper = torch.tensor([1 + 2j], dtype=torch.complex128).conj().imag
    assert dr.Box(-5.0, upper).project([0.0]).item() == -2


@pytest.mark.parametrize("name", ["polytope", "program", "box image", "tall ball image"])
@pytest.mark.parametrize("pre_dispatch", [False, True])
@pytest.mark.parametrize("tracked", [False, True])
def test_make_fx(name, pre_dispatch, tracked):
    dim, build, parameters = ZOO[name]
    C = build(*parameters)
    example, x = normal(5, dim).requires_grad_(tracked), points(dim).requires_grad_()
    traced = make_fx(lambda x: C.project(x), pre_dispatch=pre_dispatch)(example)
    assert_close(traced(x), C.project(x))
    assert_close(*[torch.autograd.grad(f(x).square().sum(), x) for f in (traced, C.project)])


def test_weights_keep_their_gradient_through_decompositions():
    class Weights(nn.Module):
        def forward(self, x, vertices):
            return dr.Polytope(vertices).weights(x)

    inputs = points(3), normal(4, 3)
    exported = torch.export.export(Weights(), inputs).run_decompositions().module()
    inputs = [tensor.requires_grad_() for tensor in inputs]
    gradients = [
        torch.autograd.grad(f(*inputs).square().sum(), inputs) for f in (exported, Weights())
    ]
    assert gradients[0][0].any()
    assert_close(*gradients)


def test_relay_flow_under_autocast_and_transforms():
    def flow(u0):
        return dr.relay_flow(u0, 0.5, dt=1e-3, steps=20)

    u0 = positive(9, 9).float()
    expected = func.jvp(flow, (u0,), (u0,)), func.vjp(flow, u0)[1](flow(u0))
    with torch.autocast("cpu"):
        got = func.jvp(flow, (u0,), (u0,)), func.vjp(flow, u0)[1](flow(u0))
    assert_close(got, expected)


@pytest.mark.parametrize(
    "build", [lambda r: dr.Ellipse(r, 1.0), dr.Ball, lambda r: r * dr.Simplex()]
)
def test_a_changing_number_compiles_once(build):
    torch.compiler.reset()
    x = points(2)
    compiled = torch.compile(lambda r: build(r).project(x), fullgraph=True, backend="aot_eager")
    for step, r in enumerate((0.3, 0.4, 0.5, 0.6)):
        with torch.compiler.set_stance("default" if step < 2 else "fail_on_recompile"):
            assert_close(compiled(r), build(r).project(x))


def test_support_point_of_a_polyhedron_is_mapped_and_compiled():
    C, directions = dr.Polyhedron(normal(30, 3), positive(30)), normal(4, 3, seed=1)
    compiled = torch.compile(C.support_point, fullgraph=True, backend="aot_eager")
    for f in (func.vmap(C.support_point), compiled):
        assert_close(f(directions), C.support_point(directions))


def test_sums_with_a_ball_in_any_order():
    V, shift, x = normal(5, 2), normal(2, seed=1), points(2)
    expected = (dr.Polytope(V + shift) + dr.Ball(0.1)).project(x)
    for C in (shift + dr.Ball(0.1) + dr.Polytope(V), dr.Polytope(V + shift) - dr.Ball(0.1)):
        assert_close(C.project(x), expected)


def test_reversed_arrays_meta_tensors_and_rotations_in_half():
    assert_close(dr.Ball(1.0).project(np.array([[3.0, 4.0]])[::-1]), np.array([[0.6, 0.8]]))
    with torch.autocast("cpu"):
        assert dr.Ball(1.0).project(torch.empty(4, 2, device="meta")).shape == (4, 2)
    given = points(3), positive(3), orthogonal(3, 3)
    x, *halves = (tensor.half() for tensor in given)
    expected = dr.Ellipsoid(*given[1:]).project(given[0])
    assert_close(dr.Ellipsoid(*halves).project(x), expected.half(), atol=5e-3, rtol=0)
