"""What `on_empty` gives, and sets without rows."""

from math import inf, nan

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch import func
from torch.testing import assert_close

import drpinn_fast as dr
from sizes import LargestTensor
from zoo import normal, positive


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def near(G, h, *hard):
    return dr.Intersection(dr.Polyhedron(G, h), *hard, on_empty="nearest")


def violation(G, h, y):
    return ((y @ G.T - h) / G.norm(dim=-1)).clamp(min=0).square().sum(-1)


def test_rows_beyond_a_ball_are_violated_least():
    G, h = (
        tensor([[-0.208, 1.895], [0.548, 0.7], [0.093, -0.845]]),
        tensor([-1.941, -0.304, -0.111]),
    )
    y = near(G, h, dr.Ball(1.0)).project(normal(5, 2))
    angles = torch.linspace(0, 2 * np.pi, 2001).double()
    grid = torch.linspace(0, 1, 501)[:, None, None] * torch.stack([angles.cos(), angles.sin()], -1)
    assert (y.norm(dim=-1) <= 1 + 1e-14).all()
    assert_close(violation(G, h, y), violation(G, h, grid).min().expand(5), atol=1e-5, rtol=0)
    assert (violation(G, h, y) <= violation(G, h, grid).min()).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_corridor_that_has_closed_gives_its_middle(dtype):
    g, x = tensor([0.1, 0.1, 0.3]), normal(20, 3)
    G = torch.stack([g.to(dtype), -1.3 * g.to(dtype)])
    y = near(G, tensor([-0.1, -0.1]).to(dtype), dr.Box(-1, 1)).project(x.to(dtype))
    middle = dr.Affine(g[None], (-0.1 + 0.1 / 1.3) / 2) & dr.Box(-1, 1)
    assert_close(y, middle.project(x).to(dtype))


@pytest.mark.parametrize("angle", [1e-3, 1e-6, 1e-9, 1e-12])
def test_nearly_parallel_rows_are_violated_least_where_they_come_closest(angle):
    y = near([[0, 1], [-angle, -1]], [-0.1, -0.1], dr.Box(-1, 1)).project(normal(4, 2))
    height = -(angle + 0.1 * angle**2) / (2 + angle**2)
    assert_close(y, tensor([[1, height]] * 4), atol=1e-13, rtol=0)


@pytest.mark.parametrize(
    ("dust", "dtype"), [(0, "float64"), (1e-17, "float64"), (1e-11, "float64"), (1e-8, "float32")]
)
def test_a_row_of_dust_is_a_zero_row(dust, dtype):
    G, h, x = (np.array(v, dtype) for v in ([[dust, 0], [-1, 0]], [-0.1, -0.5], [0.7, 0]))
    assert near(G, h, dr.Box(-1, 1)).project(x).tolist() == x.tolist()


def test_a_true_row_pulls_however_small_or_far_it_is():
    for G, h in (([[1e-17, 0]], [-1e-16]), ([[1, 0]], [-1e17])):
        assert near(G, h, dr.Box(-1, 1)).project([0.7, 0.2]).tolist() == [-1, 0.2]


def test_a_gradient_does_not_change_the_answer():
    C, x = near([[-1, 0], [-1, 1]], [-1.5, -0.1], dr.Box(-1, 1)), tensor([0, -0.75])
    assert_close(C.project(x.requires_grad_()), tensor([1, -0.75]), atol=1e-15, rtol=0)
    assert torch.autograd.functional.jacobian(C.project, x).tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize(("dim", "rows"), [(2, 4), (3, 6), (6, 8)])
def test_a_large_batch_of_filters_is_all_answered_with_the_least_violation(dim, rows):
    G, h, x = normal(30_000, rows, dim), normal(30_000, rows, seed=1), normal(30_000, dim, seed=2)
    y = near(G, h, dr.Box(-1, 1)).project(x)
    normals = G / G.norm(dim=-1, keepdim=True)
    excess = ((G @ y[..., None])[..., 0] - h).clamp(min=0) / G.norm(dim=-1)
    assert_close((y - (excess[..., None] * normals).sum(1)).clamp(-1, 1), y, atol=1e-10, rtol=0)


@pytest.mark.parametrize("method", ["project", "squared_distance", "distance"])
def test_an_empty_set_adds_nothing_to_the_gradient_of_the_network_before_it(method):
    def loss(weight, rows):
        C = dr.Polyhedron([[1, 0], [-1, 0]], tensor([[1, 1], [-1, -1]])[rows], on_empty="nan")
        return getattr(C, method)(9 * positive(2, 2)[rows] @ weight)[0].sum()

    weight = positive(2, 2).requires_grad_()
    (expected,) = torch.autograd.grad(loss(weight, [0]), weight)
    assert_close(torch.autograd.grad(loss(weight, [0, 1]), weight)[0], expected)
    assert_close(func.grad(loss)(weight, [0, 1]), expected)


def test_whole_numbers_with_their_many_ties_are_all_answered():
    G, h = (1.5 * normal(20_000, 12, 2)).round(), normal(20_000, 12, seed=1).round()
    axes = 1 + (normal(20_000, 2, seed=2) > 0).double()  # Balls among ellipses.
    for hard in ([], [dr.Ellipsoid(axes)]):
        y = near(G, h, *hard).project(normal(2))
        backwards = [dr.Ellipsoid(axes.flip(0)) for _ in hard]
        assert_close(near(G.flip(0), h.flip(0), *backwards).project(normal(2)).flip(0), y)


def test_hard_parts_that_clash_are_named():
    with pytest.raises(dr.InvalidSetError, match=r"even without its Polyhedron rows.*index 1"):
        near([[1, 0]], [0], dr.Ball(1.0), dr.Box([[0, 0], [2, 2]], 3)).project([1.0, 1.0])


@pytest.mark.parametrize("rows", [2000, 100_000])
def test_many_rows_take_no_square_matrix(rows):
    G, h, x = normal(rows, 3), normal(rows, seed=1) - 1, normal(2, 3).requires_grad_()
    with LargestTensor() as largest:
        y = near(G, h, dr.Box(-1, 1)).project(x)
        y.sum().backward()
    assert largest.entries <= G.numel()
    best = minimize(
        lambda v: [
            t.numpy()
            for t in func.grad_and_value(lambda v: violation(G, h, v) / rows)(tensor(v))[::-1]
        ],
        np.zeros(3),
        jac=True,
        tol=1e-12,
    )
    assert_close(y.detach(), tensor(best.x).expand(2, 3), atol=1e-7, rtol=0)


@pytest.mark.parametrize("dim", [5, 3000])
def test_a_budget_that_cannot_be_met_ends_in_the_cheapest_corner(dim):
    costs, x = normal(1, dim).round(), normal(3, dim, seed=1)
    y = near(costs, [-9 * dim], dr.Box(0, 1)).project(x)
    assert_close(y, torch.where(costs == 0, x.clamp(0, 1), (costs < 0).double()))


def test_a_point_whose_set_is_not_empty_is_left_as_it_would_be_alone():
    G, h, x = normal(40, 4, 6), normal(40, 4, seed=1), normal(40, 6, seed=2)
    plain = dr.Intersection(dr.Polyhedron(G, h), dr.Box(-0.4, 0.4), on_empty="nan").project(x)
    y, is_feasible = near(G, h, dr.Box(-0.4, 0.4)).project(x), plain.isfinite().all(-1)
    assert 5 < is_feasible.sum() < 35
    assert y.isfinite().all()
    assert torch.equal(y[is_feasible], plain[is_feasible])


@pytest.mark.parametrize("spoiled", range(5))
@pytest.mark.parametrize("by_func", [False, True])
def test_a_nan_in_one_points_own_numbers_spoils_only_its_row(spoiled, by_func):
    own = [
        normal(4, 2, 3),
        positive(4, 2),
        normal(4, 1, 3, seed=1),
        positive(4, 1) / 9,
        positive(4, 3),
    ]
    shared = [normal(3, seed=2) / 9, tensor([1.5]), normal(2, 3, seed=3)]

    def project(x, own, shift, factor, cuts):
        A, b, E, e, upper = own
        parts = shift + factor * dr.Polyhedron(A, b), dr.Affine(E, e), dr.Box(-1, upper)
        return dr.Intersection(*parts, dr.Polyhedron(cuts, 0.3), on_empty="nan").project(x)

    def gradients(x, own):
        def loss(*shared):
            return project(x, own, *shared).nansum()

        if by_func:
            return func.grad(loss, (0, 1, 2))(*shared)
        tracked = [t.clone().requires_grad_() for t in shared]
        return torch.autograd.grad(loss(*tracked), tracked)

    x, kept = 2 * normal(4, 3, seed=4), [0, 2, 3]
    own[spoiled][1].view(-1)[0] = nan
    y, rest = project(x, own, *shared), [t[kept] for t in own]
    assert y[1].isnan().all()
    assert_close(y[kept], project(x[kept], rest, *shared))
    assert_close(gradients(x, own), gradients(x[kept], rest))


def test_a_nan_that_all_points_share_is_still_an_error():
    with pytest.raises(dr.InvalidSetError, match="A must be finite"):
        dr.Polyhedron([[nan, 1]], [1], on_empty="nan").project(normal(3, 2))


@pytest.mark.parametrize("kind", [dr.Polyhedron, dr.Affine])
@pytest.mark.parametrize("on_empty", ["raise", "nan", "nearest"])
def test_no_rows_leave_the_whole_space(kind, on_empty):
    x, rows = normal(5, 3), torch.zeros(0, 3, dtype=torch.float64, requires_grad=True)
    for C in (kind(rows, torch.zeros(0), on_empty), kind(torch.zeros(5, 0, 3), 1.0, on_empty)):
        assert torch.equal(C.project(x), x)
        assert_close(C.project(x, metric=positive(3).diag()), x)
        assert_close(func.jacrev(C.project)(x[0]).view(-1, 3, 3)[0], torch.eye(3).double())
        half = dr.Polyhedron([[1, 0, 0]], 0) & dr.Box(-1, inf)
        assert_close((C & half).project(x), half.project(x))
    assert torch.autograd.grad(kind(rows, 0.0).project(x).sum(), rows)[0].shape == (0, 3)
