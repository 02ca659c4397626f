"""Answers and multipliers, against closed forms and the optimality conditions."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

import drpinn_fast as dr
from known import grids, predictive, workloads
from known.banded import LONG, MATRICES, SHORT, Banded, joined
from known.programs import doubly_stochastic
from zoo import definite, normal, positive

INF = math.inf
EVERYWHERE = dr.Box(-INF, INF)


def assert_is(got, expected, atol=1e-12):
    assert_close(got, torch.as_tensor(expected, dtype=torch.float64), atol=atol, rtol=0)


def test_linear():
    best = dr.minimize(dr.Polyhedron([[1, 1]], [1]) & dr.Box(0, 0.75), [-1.0, -2.0])
    assert_is(joined(best), [0.25, 0.75, -1.75, 1, 0, 1])
    assert best.status.item() == dr.Outcome.SOLVED


def test_singular_cost():
    C = dr.Polyhedron([[-3, -1], [1, 1]], [-1, -1])
    assert_is(dr.minimize(C, [0.0, 0.0], [[2, 0], [0, 0]]).point, [1, -2])


@pytest.mark.parametrize("S", [dr.Polyhedron([[1]], [1]), dr.Box(-INF, 1), dr.Affine([[1]], 1)])
@pytest.mark.parametrize(("power", "expected"), [(1, [2.5, -3.625, 0, 0.5]), (2, [2, -3.5, 0, 1])])
def test_soft(S, power, expected):
    best = dr.minimize(EVERYWHERE, [-3.0], [[1.0]], soft=[dr.Soft(S, 0.5, power)])
    assert_is(joined(best), expected)


def test_float32_is_float64_rounded_once():
    labels = torch.tensor([1.0, -1.0]).repeat(20)
    Z = labels[:, None] * (normal(40, 3).float() + labels[:, None] / 2)
    Q, p = Z @ Z.T + 1e-5 * torch.eye(40), -torch.ones(40)
    single, double = (
        dr.minimize(dr.Affine(labels[None].to(t), 0) & dr.Box(0, 1), p.to(t), Q.to(t))
        for t in (torch.float32, torch.float64)
    )
    assert joined(single).dtype is torch.float32
    assert torch.equal(joined(single), joined(double).float())
    assert_is(
        Q.double() @ double.point + p + labels * double.multipliers[0], -double.multipliers[1]
    )


@pytest.mark.parametrize("buses", [12, 150])
def test_prices_are_what_more_demand_costs(buses):
    layer = grids.dispatch(grids.made_up(buses), 1, angles=True).at(0)
    demand = layer.e.clone().requires_grad_()
    best = layer._replace(e=demand).minimize()
    steps = 1e-5 * torch.eye(buses, dtype=torch.float64)
    more, less = (layer._replace(e=layer.e + step).minimize().value for step in (steps, -steps))
    prices = -best.multipliers[0].detach()
    assert_close(prices, (more - less) / 2e-5, rtol=1e-5, atol=0)
    assert_close(torch.autograd.grad(best.value, demand)[0], prices)


@pytest.mark.parametrize(
    "make",
    [
        lambda: predictive.masses(3, 10, 9),
        lambda: predictive.own_dynamics(10, 8).dense(),
        lambda: workloads.assignment(6, 9),
        lambda: workloads.random_dense(12, 5),
    ],
)
def test_layers_meet_the_optimality_conditions(make):
    best = (layer := make()).minimize()
    assert max(max(layer.residuals(best, i)) for i in range(len(layer.p))) < 1e-10


@pytest.mark.parametrize("dim", [SHORT, LONG])
@pytest.mark.parametrize("mu", [0.0, 0.05])
def test_each_kind_of_row_obeys_its_law(dim, mu):
    case = Banded(dim, True, mu, (10,))
    t = case.tensors()
    y, value, (of_E, of_G, of_M, of_box, of_hinges, of_springs), _ = case.minimize(t)
    Q, E, G, M, H, S = [case.matrix(name, t[name]).to_dense() for name in MATRICES]
    force = of_E @ E + of_G @ G + of_M @ M + of_box + of_hinges @ H + of_springs @ S
    assert_is(y @ (Q + Q.T) / 2 + t["p"], -force, 1e-9)
    assert_is(y @ E.T, t["e"].expand(10, -1), 1e-10)
    hinged, sprung = y @ H.T, y @ S.T
    broken = (hinged - hinged.clamp(t["floor"], t["cap"])).abs()
    stretch = sprung - sprung.clamp(t["slack"], t["taut"])
    cost = (y * (y @ Q / 2 + t["p"])).sum(-1) + broken @ t["price"] + stretch**2 @ t["stiffness"]
    assert_is(value, cost, 1e-9)
    for rows, low, high, multipliers in (
        (y @ G.T, t["h"] - INF, t["h"], of_G),
        (y @ M.T + t["offset"], t["low"], t["high"], of_M),
        (y, t["lower"], t["upper"], of_box),
        (sprung - of_springs / t["stiffness"] / 2, t["slack"], t["taut"], of_springs),
    ):
        if mu:
            assert_close(multipliers, mu / (high - rows) - mu / (rows - low), atol=1e-7, rtol=1e-7)
        else:
            assert_is((rows + multipliers).clamp(low, high), rows, 1e-10)
            assert multipliers.any()
    if not mu:
        pushed = hinged + of_hinges
        excess = pushed - pushed.clamp(t["floor"], t["cap"])
        assert_is(of_hinges, excess.clamp(-t["price"], t["price"]), 1e-10)


ROWS = normal(3, 4, seed=1)
SPARSE_ROWS = dr.Sparse(*ROWS.nonzero().T, ROWS.flatten(), (3, 4))
FACTORS = torch.tensor([[2.0], [-1.0], [0.5], [-3.0], [1.0]], dtype=torch.float64)
DERIVED = {
    "simplex": dr.Simplex(2.0),
    "singleton": dr.Singleton(normal(4)),
    "number": dr.Singleton(0.5),
    "shift": normal(5, 4) + dr.Polyhedron(ROWS, 0.1),
    "sparse shift": normal(4) - dr.Polyhedron(SPARSE_ROWS, 0.1),
    "multiple": FACTORS * dr.Polyhedron(ROWS, 0.1),
    "sparse multiple": FACTORS * dr.Preimage(dr.Box(-0.1, 0.2), SPARSE_ROWS, 0.05),
    "product": dr.Product(dr.Simplex(), dr.Box([0.0], [1.0]), [0.3]),
    "moved intersection": 1 + (dr.Simplex() & dr.Box(0, 0.4)),
    "no rows": 1 + dr.Polyhedron(ROWS[:0], 1.0),
}


@pytest.mark.parametrize("name", DERIVED)
def test_a_derived_part_has_its_whole_normal_as_multiplier(name):
    C, x, Q = DERIVED[name], 3 * normal(5, 4, seed=2), definite(4)
    best = dr.minimize(C & dr.Box(-50, 50), -x @ Q, Q)
    assert_is(best.point, C.project(x, Q), 1e-10)
    assert_is(best.multipliers[0], (x - best.point) @ Q, 1e-10)
    again = dr.minimize(C & dr.Box(-50, 50), -x @ Q, Q, start=best)
    assert_is(joined(again), joined(best), 1e-10)


def test_multipliers_come_in_the_order_written():
    parts = dr.Box(-0.5, 0.5), dr.Polyhedron(ROWS, positive(3) / 4), dr.Affine(normal(1, 4), 0.1)
    forward, backward = (
        dr.minimize(dr.Intersection(*given), 3 * normal(7, 4), definite(4))
        for given in (parts, parts[::-1])
    )
    assert [part.shape[-1] for part in forward.multipliers] == [4, 3, 1]
    assert_close(forward.multipliers, backward.multipliers[::-1])


def test_a_huge_coordinate_loosens_no_row_that_does_not_hold_it():
    best = dr.minimize(dr.Polyhedron([[0, 1, 1]], -0.5), [-1e18, -2.0, -3.0], torch.eye(3))
    assert_is(best.point[1:], [-0.75, 0.25])


def test_a_smoothed_linear_programme_has_a_slope():
    p = torch.tensor([0.5, 4.0], dtype=torch.float64, requires_grad=True)
    y = dr.minimize(dr.Box(0, INF), p, smoothing=0.1).point
    assert_close(y, 0.1 / p)
    assert_close(torch.autograd.grad(y.sum(), p)[0], -0.1 / p**2)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_empty_batches(is_sparse):
    f, inputs = Banded(is_sparse=is_sparse, batch=(2, 0)).function()
    answers = f(*[tensor.requires_grad_() for tensor in inputs])
    assert answers.shape[:2] == (2, 0)
    assert not any(g.any() for g in torch.autograd.grad(answers.sum(), inputs))


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_matrices_without_rows(is_sparse, smoothing):
    def answers(p, values):
        A = dr.Sparse([], [], values.flatten(), (0, 3)) if is_sparse else values
        C = dr.Polyhedron(A, []) & dr.Affine(A, 0.0) & dr.Preimage(dr.Box(0, 1), A)
        soft = dr.Soft(dr.Polyhedron(A, 1.0), 1.0)
        return joined(dr.minimize(C, p, torch.eye(3), soft=soft, smoothing=smoothing))

    p, values = normal(2, 3).requires_grad_(), normal(0, 3).requires_grad_()
    assert_close(answers(p, values)[:, :3], -p)
    assert torch.autograd.gradcheck(answers, (p, values), check_forward_ad=True)


def test_a_sparse_matrix_without_entries():
    nothing = dr.Sparse([], [], [], (2, 2))
    best = dr.minimize(dr.Polyhedron(nothing, 1.0) & dr.Box(0, 1), [1.0, -1.0], nothing)
    assert_is(best.point, [0, 1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_numpy_in_numpy_out(dtype):
    C, p = dr.Polyhedron(np.ones((1, 2), dtype), np.ones(1, dtype)), np.array([-2, -1], dtype)
    for start in (None, dr.minimize(C, p, np.eye(2))):
        best = dr.minimize(C, p, np.eye(2), start=start)
        for part in (best.point, best.value, *best.multipliers):
            assert isinstance(part, np.ndarray)
            assert part.dtype == dtype
        np.testing.assert_allclose(best.point, [1, 0], atol=1e-12)
        assert isinstance(best.status, np.ndarray)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_half_dtypes(half, is_sparse):
    f, inputs = Banded(is_sparse=is_sparse).function()
    halves = [tensor.to(half).requires_grad_() for tensor in inputs]
    got, exact = f(*halves), f(*[tensor.double() for tensor in halves])
    assert got.dtype is half
    assert_close(got, exact.to(half))
    assert_close(*[torch.autograd.grad(answers.sum(), halves) for answers in (got, exact)])


def test_integer_data_and_strides():
    A, p = torch.tensor([[1, 9, 1, 9]])[:, ::2], -torch.tensor([[1.0, 1.0], [2.0, 3.0]]).T
    C = dr.Polyhedron(A.expand(2, 1, 2), torch.tensor(1)) & dr.Box(torch.tensor(0), 0.75)
    assert dr.minimize(C, p).point.tolist() == [[0.25, 0.75]] * 2


@pytest.mark.parametrize("size", [3, 15, 40])
@pytest.mark.parametrize(("curvature", "smoothing"), [(0, 0), (0.1, 0), (0, 0.01)])
def test_marginals_that_agree_only_in_float32(size, curvature, smoothing):
    masses = normal(12, 2, size).abs().float() ** 2
    masses[:, 0, 0] *= smoothing > 0  # The central path needs an interior.
    marginals = (masses / masses.sum(-1, keepdim=True)).flatten(1)
    E, costs = doubly_stochastic(size).E.float(), normal(12, size**2, seed=1).float()
    C, Q = dr.Affine(E, marginals) & dr.Box(0, INF), curvature * torch.eye(size**2)
    best = dr.minimize(C, costs.requires_grad_(), Q, smoothing=smoothing)
    assert_close(best.point @ E.T, marginals, atol=1e-7, rtol=1e-6)
    assert torch.autograd.grad(best.point.square().sum(), costs)[0].isfinite().all()
    own_rows = dr.Affine(E.repeat(12, 1, 1), marginals) & dr.Box(0, INF)
    assert_close(dr.minimize(own_rows, costs, Q, smoothing=smoothing).value, best.value)
    with pytest.raises(dr.InvalidSetError, match="empty"):
        dr.minimize(dr.Affine(E, marginals + 1e-4 * torch.eye(2 * size)[0]) & dr.Box(0, INF), costs)


@pytest.mark.parametrize("mask", [1e9, 1e12, 1e20, 1e30])
@pytest.mark.parametrize("size", [4, 20])
def test_masked_costs_leave_the_others_exact(mask, size):
    layer = workloads.assignment(size, 9)
    is_masked = (normal(9, size, size, seed=5) > 0.3) & ~torch.eye(size, dtype=torch.bool)
    costs = layer.p.masked_fill(is_masked.flatten(1), mask)
    best = layer._replace(p=costs).minimize()
    for cost, value in zip(costs.view(-1, size, size).clamp(max=1e3), best.value, strict=True):
        assert_is(value, cost[linear_sum_assignment(cost)].sum(), 1e-11)


def test_many_tiny_costs_make_no_outliers_of_the_others():
    layer = grids.dispatch(grids.made_up(60), 8, angles=True)
    layer = layer._replace(p=layer.p + 1e-8 * normal(*layer.p.shape))
    assert max(layer.residuals(layer.minimize())) < 1e-11


def test_a_masked_cost_that_must_be_paid_is():
    best = dr.minimize(dr.Simplex() & dr.Box(0, 0.4), [1.0, 2.0, 1e9, 3e9])
    assert_is(best.point, [0.4, 0.4, 0.2, 0.0])


def test_a_masked_cost_on_the_central_path():
    p = normal(5, 10)
    masked = torch.cat([p, torch.full((5, 1), 1e30)], 1)
    got, expected = (dr.minimize(dr.Simplex(), q, smoothing=0.01).point for q in (masked, p))
    assert_is(got[:, :10], expected, 1e-10)


def test_a_singular_cost_that_float32_has_made_indefinite():
    M, c = normal(12, 40).float(), 9 * normal(8, 12, seed=1).float()
    y = dr.minimize(dr.Box(-1, 1), -c @ M, M.T @ M).point
    assert_close(y, (y - (y @ M.T - c) @ M / 100).clamp(-1, 1), atol=1e-5, rtol=0)


@pytest.mark.parametrize("weight", [1e4, 1e6])
def test_heavy_soft_limits_that_must_give_way(weight):
    layer = predictive.masses(2, 30, 16)
    is_force = layer.upper < 1
    forces = dr.Box(*(torch.where(is_force, end, end * INF) for end in (layer.lower, layer.upper)))
    states = dr.Soft(dr.Box(-0.3 - is_force.double(), 0.3 + is_force.double()), weight)
    C = dr.Affine(dr.Sparse(*layer.E), layer.e) & forces
    best = dr.minimize(C, layer.p, dr.Sparse(*layer.Q), soft=states)
    is_beyond = (best.point.abs() > 0.3 + 1e-9) & ~is_force
    assert is_beyond.any()
    assert_close(best.multipliers[-1][is_beyond], weight * best.point[is_beyond].sign())


def test_clashing_faces_on_the_way_leave_no_trace_in_the_multipliers():
    layer = workloads.sudoku(16)
    assert max(part.abs().max() for part in layer.minimize().multipliers) < 1e3
