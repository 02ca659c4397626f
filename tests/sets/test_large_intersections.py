"""An intersection takes memory in proportion to its data, in its higher derivatives too."""

import pytest
import torch
from torch import func
from torch.testing import assert_close

import drpinn_fast as dr
from known.programs import doubly_stochastic
from sizes import LargestTensor
from zoo import definite, normal, positive

POINTS, DIM = 40, 144

# A set from a parameter, that parameter, and a metric.
SETS = {
    "capped simplex": (lambda u: dr.Simplex(9.0) & dr.Box(0, u), positive(DIM) / 4, None),
    "learned budget": (lambda a: dr.Polyhedron(a, 1) & dr.Box(0, 1), positive(1, DIM), None),
    "ball in a box": (lambda r: dr.Ball(r) & dr.Box(-0.3, 1), 5 + positive(1), None),
    "transport": (
        lambda e: dr.Affine(doubly_stochastic(12).E, e.expand(24)) & dr.Box(0, 9),
        positive(1),
        None,
    ),
    "many rows": (lambda A: dr.Polyhedron(A, 1), normal(DIM, DIM), None),
    "box in a metric": (lambda u: dr.Box(-1, u), positive(DIM), definite(DIM)),
    "relaxed": (
        lambda A: dr.Polyhedron(torch.cat([A, -A]), -1, "nearest") & dr.Box(-1, 1),
        normal(2, DIM),
        None,
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_second_derivatives_take_no_matrix_for_each_point(name):
    build, parameter, metric = SETS[name]
    x, heading, weights = (
        normal(POINTS, DIM),
        normal(*parameter.shape, seed=1),
        normal(POINTS, DIM, seed=2),
    )

    def loss(parameter):
        return (weights * build(parameter).project(x, metric).square()).sum()

    def native_gradient(parameter):
        return torch.autograd.grad(loss(parameter.requires_grad_()), parameter)[0]

    tracked = parameter.clone().requires_grad_()
    with LargestTensor() as largest:
        (first,) = torch.autograd.grad(loss(tracked), tracked, create_graph=True)
        (second,) = torch.autograd.grad(first, tracked, heading)
        by_func = func.jvp(func.grad(loss), (parameter,), (heading,))
    assert largest.entries <= 2 * DIM**2
    ahead, behind = (native_gradient(parameter + step * heading) for step in (1e-8, -1e-8))
    assert_close(first, native_gradient(parameter.clone()))
    assert_close(second, (ahead - behind) / 2e-8, atol=1e-5 * second.abs().max().item(), rtol=0)
    assert_close(by_func, (first, second))


def test_derivatives_of_high_order_are_those_of_the_closed_form():
    x = torch.tensor([3.0, 4.0, -2.0], dtype=torch.float64, requires_grad=True)
    values = (dr.Ball(1.0) & dr.Box(0, 9)).project(x)[0], x[0] / x[:2].norm()
    for _ in range(5):
        values = [torch.autograd.grad(value, x, create_graph=True)[0][1] for value in values]
        assert_close(*values, atol=1e-13, rtol=1e-9)


@pytest.mark.parametrize("kind", [dr.Polyhedron, dr.Affine])
def test_shared_rows_are_not_copied_for_each_point(kind):
    shared, more = normal(20, 60), normal(9, 60, seed=1)
    own, x, factor = normal(300, 1, 60, seed=2), normal(300, 60, seed=3), normal(300, 1, seed=4)
    tracked = [t.requires_grad_() for t in (shared, own)]
    with LargestTensor() as largest:
        y = (factor * kind(shared, 1) & kind(own, 0.5) & kind(more, 2)).project(x)
        gradients = torch.autograd.grad(y.square().sum(), tracked)
    assert largest.entries <= x.numel()
    signs = factor.sign()[..., None]
    rows = torch.cat([signs * shared, own, more.expand(300, -1, -1)], 1)
    limits = torch.cat([factor.abs().expand(-1, 20), 0.5 + 0 * factor, 2 + 0 * x[:, :9]], 1)
    expected = kind(rows, limits).project(x)
    assert_close(y, expected)
    assert_close(gradients, torch.autograd.grad(expected.square().sum(), tracked))


def test_a_point_just_outside_the_image_of_a_wide_box_is_outside():
    M, heading = normal(10, 30_000), torch.nn.functional.normalize(normal(10, seed=1), dim=0)
    corner = M @ (heading @ M).sign()
    assert_close((M @ dr.Box(-1, 1)).project(corner + 0.2 * heading), corner, atol=1e-8, rtol=0)
    assert (M @ dr.Box(-1, 1)).distance(1.00001 * corner) >= 1e-5 * corner @ heading - 1e-8
