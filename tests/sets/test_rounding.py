"""Each row is judged by its own numbers, however far the point or coarse the other parts."""

import itertools
from fractions import Fraction
from math import inf, nan

import numpy as np
import pytest
import torch
from torch import func
from torch.testing import assert_close

import drpinn_fast as dr
from known.programs import Program, kkt_error
from zoo import definite, normal, orthogonal, positive

each_batch = pytest.mark.parametrize("copies", [1, 64])  # A large one takes the quick ways.
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def simplex_as_rows(dim, caps=1.0):
    one = torch.ones(dim).double()
    return Program(one[None], one[:1], lower=0 * one, upper=caps * one).as_rows().build()


CUT = dr.Polyhedron([[0, 1, 0]], [0.5])
TURNED = [[1, 0, 0], [0, 1, 1], [0, 1, -1]]
# A set, the point's coordinates after the mask, and the answer.
MASKED = {
    "cut simplex": (dr.Simplex() & CUT, [2, 1], [0, 0.5, 0.5]),
    "rows": (simplex_as_rows(3) & CUT, [2, 1], [0, 0.5, 0.5]),
    "scaled rows": (
        dr.Polyhedron([[-0.3, 0, 0], [0.7, 0.7, 0.7]], [0, 0.7]),
        [2, 1.5],
        [0, 0.75, 0.25],
    ),
    "shared rows": (simplex_as_rows(6, 0.5), [2, 1, 0.8, -3, -3], [0, 0.5, 0.35, 0.15, 0, 0]),
    "ball": (dr.Ball(1.0) & dr.Box(0, inf), [3, 4], [0, 0.6, 0.8]),
    "ball and rows": (dr.Ball(1.0) & dr.Polyhedron(-torch.eye(3), 0), [3, 4], [0, 0.6, 0.8]),
    "polytope": (dr.Polytope(torch.eye(3)), [0.6, 0.5], [0, 0.55, 0.45]),
    "solid polytope": (dr.Polytope(torch.eye(4)[:, :3]), [0.6, 0.5], [0, 0.55, 0.45]),
    "wide polytope": (dr.Polytope(torch.eye(12)), [0.6, 0.5] + [-1] * 9, [0, 0.55, 0.45] + [0] * 9),
    "polygon": (dr.Polytope([[0, 0], [0, 0.5], [0, 1], [1, 0.3]]), [0.7], [0, 0.7]),
    "image of a box": (TURNED @ dr.Box(0, 1), [1.5, 1], [0, 1.25, 0.75]),
}


@each_batch
@each_dtype
@pytest.mark.parametrize("name", MASKED)
def test_a_masked_logit_leaves_the_others_their_digits(name, dtype, copies):
    C, rest, expected = MASKED[name]
    for mask in (-1e4, -1e9, -1e15, -1e30, torch.finfo(torch.float32).min):
        x = tensor([[mask, *rest]] * copies).to(dtype)
        accuracy = 1e-7 if dtype is torch.float32 else 1e-11
        assert_close(C.project(x), tensor([expected] * copies).to(dtype), atol=accuracy, rtol=0)


@pytest.mark.parametrize("name", MASKED)
def test_a_masked_logit_leaves_the_gradient_that_a_near_point_has(name):
    C, rest, _ = MASKED[name]
    near, far = tensor([-50, *rest]), tensor([-1e30, *rest])
    steps = 1e-6 * torch.eye(len(near)).double()
    expected = (C.project(near + steps) - C.project(near - steps)).T / 2e-6
    assert_close(torch.autograd.functional.jacobian(C.project, far), expected, atol=1e-7, rtol=0)
    assert_close(func.jacfwd(C.project)(far), expected, atol=1e-7, rtol=0)


@each_batch
def test_an_endless_mask_holds_its_lower_bound_or_gets_a_nan_row(copies):
    C = dr.Simplex() & dr.Polyhedron([[0, 1, 0, 0, 0]], [0.5])
    x = tensor([[-inf, 2, 1, 0, 0], [-inf, 2, -inf, -inf, -inf]] * copies)
    expected = tensor([[0, 0.5, 0.5, 0, 0], [nan] * 5] * copies)
    assert_close(C.project(x), expected, equal_nan=True)


def exact_projection(G, h, x):
    """By trying each set of tight rows, in fractions."""
    G, h, x = (np.vectorize(Fraction, otypes=[object])(t.numpy()) for t in (G, h, x))
    for count in range(len(x) + 1):
        for tight in map(list, itertools.combinations(range(len(G)), count)):
            system = np.hstack([G[tight] @ G[tight].T, (G[tight] @ x - h[tight])[:, None]])
            for i in range(count):
                if system[i, i] == 0:
                    break
                pivot = system[i] / system[i, i]
                system = system - np.outer(system[:, i], pivot)
                system[i] = pivot
            else:
                y = x - system[:, -1] @ G[tight]
                if (system[:, -1] >= 0).all() and (G @ y <= h).all():
                    return tensor(y.astype(float))
    raise AssertionError("the set is empty")


@pytest.mark.parametrize("distance", [1e3, 1e8, 1e13, 1e17, 1e40, 1e200])
def test_a_far_point_gets_the_answer_for_its_numbers(distance):
    for seed in range(6):
        G, h = torch.cat([normal(3, 3, seed=seed), -torch.eye(3), torch.ones(1, 3)]), positive(7)
        for heading in (G[0], G[0] + G[1], G[6]):  # Straight out from a facet, or from an edge.
            x = distance * heading + normal(3, seed=seed + 9)
            assert_close(
                dr.Polyhedron(G, h).project(x), exact_projection(G, h, x), atol=1e-9, rtol=0
            )


@pytest.mark.parametrize("distance", [1e4, 1e9, 1e15])
def test_a_point_far_from_a_hull_gets_the_answer_for_its_numbers(distance):
    corners = tensor([[0, 0, 0], [3, 0, 0], [0, 2, 0], [0, 0, 1]])
    G, h = torch.cat([-torch.eye(3), tensor([[2, 3, 6]])]), tensor([0, 0, 0, 6])
    x = distance * G[3] + tensor([1, 0.5, 0.25])
    assert_close(dr.Polytope(corners).project(x), exact_projection(G, h, x), atol=1e-10, rtol=0)
    M, G = tensor([[1, 2], [0, 3]]), tensor([[3, -2], [-3, 2], [0, 1], [0, -1]])
    x = distance * G[0] + tensor([2, 1.5])
    expected = exact_projection(G, tensor([3, 0, 3, 0]), x)
    assert_close((M @ dr.Box(0, 1)).project(x), expected, atol=1e-10, rtol=0)


def test_an_answer_that_rounding_decides_is_refused():
    turn = orthogonal(3, 3)
    cube = tensor([*itertools.product([0, 1], repeat=3)]) @ turn.T
    x = 1e15 * turn[:, 0] + cube.mean(0)
    with pytest.raises(RuntimeError, match="cannot be told from rounding"):
        dr.Polytope(cube).project(x)


@each_batch
@pytest.mark.parametrize("dim", [3, 9])
def test_a_huge_coordinate_does_not_loosen_the_rows_of_the_others(dim, copies):
    x, A = normal(copies, dim), torch.nn.functional.pad(normal(2, dim - 1, seed=1), (1, 0))
    huge = torch.cat([torch.full((copies, 1), 1e18).double(), x[:, 1:]], 1)
    for C in (dr.Polyhedron(A, [-0.5, 0.2]), dr.Affine(A[:1], 1) & dr.Polyhedron(A[1:], 0)):
        assert_close(C.project(huge)[:, 1:], C.project(x)[:, 1:], atol=1e-12, rtol=0)
        jacobians = [torch.autograd.functional.jacobian(C.project, v[0]) for v in (huge, x)]
        assert_close(*jacobians)


@each_batch
@pytest.mark.parametrize("dim", [2, 7])
@pytest.mark.parametrize("power", [20, 33, 37, 40])
def test_equalities_at_a_small_angle(power, dim, copies):
    E = torch.nn.functional.pad(tensor([[1, 1], [1, 1 + 2.0**-power]]), (0, dim - 2))
    program = Program(E, tensor([3, 3 + 2 * 2.0**-power]))
    x = 30 * normal(copies, dim)
    expected = torch.cat([tensor([[1, 2]] * copies), x[:, 2:]], 1)
    for C in (program.build(), program.as_rows().build()):
        assert_close(C.project(x), expected, atol=1e-9, rtol=0)


CLOSE = tensor([[1, 1], [1, 1 + 1e-6]]), tensor([3, 3 + 2e-6])


@each_dtype
@pytest.mark.parametrize(
    "idle",
    [
        dr.Box(torch.full((2,), -10.0), torch.full((2,), 10.0)),
        dr.Box(torch.tensor(-10.0).half(), 10),
        dr.Polyhedron(torch.eye(2), torch.full((2,), 10.0)),
        dr.Ball(torch.tensor([10.0])),
    ],
)
def test_each_part_has_its_own_rounding(idle, dtype):
    y = (dr.Affine(*CLOSE) & idle).project(tensor([5, -5]).to(dtype))
    assert_close(y, tensor([1, 2]).to(dtype), atol=1e-8, rtol=0)
    with pytest.raises(dr.InvalidSetError, match="empty"):
        (dr.Affine([[1, 1], [1, 1]], [1, 1 + 1e-9]) & idle).project(tensor([5, -5]))


def test_a_float32_answer_is_the_float64_one_rounded_once():
    C = (
        dr.Affine(normal(2, 6), normal(2) / 9)
        & dr.Box(-0.7, 0.7)
        & dr.Polyhedron(normal(3, 6, seed=1), 1)
    )
    x = normal(50, 6).float()
    for metric in (None, definite(6)):
        assert_close(C.project(x, metric), C.project(x.double(), metric).float(), atol=1e-7, rtol=0)


def test_a_float32_answer_on_a_float64_bound_has_its_gradient():
    C, x = dr.Simplex(2.0) & dr.Box(0.1, 0.7), normal(64, 5)
    gradients = [func.grad(lambda v: C.project(v)[:, 0].sum())(x).float()]
    x = x.float().requires_grad_()
    assert_close(torch.autograd.grad(C.project(x)[:, 0].sum(), x), tuple(gradients))


def test_opposite_rows_are_an_equality():
    A = [[-600, -3, 0, 0, -117], [0, 24, 0, 361, 0], [0, -577, -26, 0, 8]]
    systems = [(tensor([*A, [51, 0, -122, -90, 0], [0, 0, 181, -2, 0]]), tensor([2, 2, 3, 3, 2]))]
    dice = np.random.default_rng(0)
    for _ in range(1500):
        entries = (
            dice.normal(size=(5, 5))
            * 10 ** dice.uniform(0, 3, (5, 5))
            * (dice.random((5, 5)) < 0.5)
        )
        if np.linalg.cond(entries.round()) < 1e7:
            systems.append((tensor(entries.round()), tensor(dice.integers(1, 4, 5))))
    for A, b in systems:
        y, expected = Program(A, b).as_rows().build().project(0 * b), torch.linalg.solve(A, b)
        assert (y - expected).norm() <= 1e-9 * expected.norm()


@each_dtype
def test_a_rounded_zero_is_a_zero(dtype):
    dust = -(tensor([0.3]).to(dtype) - 0.1 - 0.2).abs()
    row, x = tensor([[1, 1, 0]]).to(dtype), tensor([1, 2, 3]).to(dtype)
    assert dust < 0
    for C, expected in (
        (dr.Affine(row, dust) & dr.Box([0, 0, 1], inf), [0, 0, 3]),
        (dr.Polyhedron(row, dust) & dr.Box(0, 1), [0, 0, 1]),
        (dr.Affine(row, dust) & dr.Box(0, 1) & dr.Polyhedron([[0, 1, 1]], 5), [0, 0, 1]),
        (dr.Box(0, 1) & dr.Box(-1, torch.cat([dust, 1 + dust, 1 + dust])), [0, 1, 1]),
        (dr.Affine(0 * row, dust) & dr.Box(0, 1), [1, 1, 1]),
    ):
        assert_close(C.project(x), tensor(expected).to(dtype))
    with pytest.raises(dr.InvalidSetError, match="empty"):
        (dr.Affine(row, 1e4 * dust) & dr.Box([0, 0, 1], inf)).project(x)


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e30])
def test_a_clash_is_reported_at_any_scale(scale):
    C = dr.Polyhedron([[1, 1], [-1, -1]], [scale, -1.001 * scale])
    with pytest.raises(dr.InvalidSetError, match="empty"):
        C.project(scale * normal(2))


@pytest.mark.parametrize("seed", range(10))
def test_a_ball_and_a_half_space_in_a_badly_conditioned_metric(seed):
    dim = 3 + seed % 4
    turn, a, x = orthogonal(dim, dim, seed=seed), normal(1, dim, seed=seed), 3 * normal(40, dim)
    Q = turn * torch.logspace(0, 10, dim).double() @ turn.T
    y = (dr.Ball(1.0) & dr.Polyhedron(a, 0.2)).project(x, metric=Q)
    for point, answer in zip(x, y, strict=True):
        G = torch.cat([a, answer[None]])
        h = torch.stack([tensor(0.2), (1 + answer @ answer) / 2])
        assert kkt_error(Program(G=G, h=h), point, answer, Q, tight=1e-9) < 1e-9


def test_a_badly_conditioned_metric_costs_no_digits():
    # In these integers Q (x - y) is the row itself, so y is the answer to the last bit.
    L = tensor([[1, 0, 0], [300, 1, 0], [-200, 400, 1]])
    Q, y, step = L @ L.T, tensor([1, 2, 3]), tensor([5, -1, 2])
    a = (Q @ step)[None]
    assert_close(dr.Polyhedron(a, a @ y).project(y + step, metric=Q), y, atol=1e-10, rtol=0)


def test_a_qp_in_float32_is_the_float64_one():
    M, one = normal(3, 10).float(), torch.ones(10)
    Q, p = M.T @ M + 1e-6 * one.diag(), normal(16, 10, seed=1).float()
    box = Program(lower=-one, upper=one).as_rows()
    y = dr.minimize(dr.Polyhedron(box.G, box.h), p, Q).point.double()
    assert_close(y, (y - y @ Q.double() - p).clamp(-1, 1), atol=1e-5, rtol=0)


@pytest.mark.slow
def test_mixed_dtypes_compile_and_export_with_their_gradients():
    torch.compiler.reset()
    rows = dr.Polyhedron(normal(2, 3).float(), -1, "nearest")
    layer, x = (
        dr.Projection(dr.Affine(normal(1, 3, seed=1), 0.1) & rows & dr.Box(-1, 1)),
        normal(5, 3).float(),
    )

    def gradient(f):
        return func.grad(lambda v: f(v).square().sum())

    options = {"fullgraph": True, "dynamic": True, "backend": "aot_eager"}
    for traced in (torch.compile(layer, **options), torch.export.export(layer, (x,)).module()):
        assert_close(traced(x), layer(x))
    assert_close(gradient(traced)(x), gradient(layer)(x))
    assert_close(torch.compile(gradient(layer), **options)(x), gradient(layer)(x))
