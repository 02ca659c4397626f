"""What the manual promises of `project` holds also where the programme engines do the work."""

import math

import pytest
import torch
from torch import func
from torch.autograd import functional
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.sets import large_projections
from known import intersections
from known.programs import doubly_stochastic
from zoo import normal, positive

DIM = 24
A, X = normal(100, DIM, seed=1), 2 * normal(16, DIM, seed=2)
ROWS = dr.Polyhedron(A, positive(100))


@pytest.fixture
def forced(monkeypatch):
    """Sends every set to the engines, however small."""
    monkeypatch.setattr(large_projections, "LEAST_DIM", 0)
    monkeypatch.setattr(large_projections, "suits", lambda *given: True)


def one_by_one(f, x):
    """A single point is too little work for the engines, so the kernels answer."""
    return torch.stack([f(point) for point in x])


def test_the_work_decides_the_way():
    def suits(C, x):
        return large_projections.suits(C._parts(), C._matrices(), x, None)

    assert suits(ROWS, X)
    assert not suits(ROWS, X[0])
    assert not suits(dr.Polyhedron(A[:40], 1.0), X.repeat(9, 1))
    assert suits(doubly_stochastic(20).build(), normal(4, 400))


@pytest.mark.parametrize("method", ["project", "squared_distance", "distance"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_both_ways_agree_also_on_odd_points(method, dtype):
    x = X.to(dtype).clone()
    x[1, 0], x[2, 0], x[3, 0], x[4, 0] = math.nan, math.inf, -math.inf, -1e30
    x[5], x[6], x[7] = 1e12 * x[5], 0, 1e-20 * x[7]
    rows = A.clone().requires_grad_()
    f = getattr(dr.Polyhedron(rows, positive(100)) & dr.Box(-0.3, 0.4), method)
    got, expected = f(x.requires_grad_()), one_by_one(f, x)
    assert_close(got, expected, equal_nan=True)
    sums = [torch.cat([y[:4], y[6:]]).sum() for y in (got, expected)]
    assert_close(*[torch.autograd.grad(total, rows) for total in sums], atol=1e-5, rtol=1e-5)


def test_a_float32_answer_is_rounded_once():
    x = (ROWS.project(X) * 1.0001).float()
    for f in (ROWS.project, ROWS.squared_distance):
        assert torch.equal(f(x), f(x.double()).float())


def test_empty_sets():
    b = positive(16, 100)
    b[3] = -1
    with pytest.raises(dr.InvalidSetError, match=r"empty.*index 3"):
        dr.Polyhedron(A, b).project(X)
    C, x = dr.Polyhedron(A, b, "nan"), X.clone().requires_grad_()
    for y in (C.project(x), C.squared_distance(x)):
        assert y.isnan().reshape(16, -1).all(-1).nonzero().tolist() == [[3]]
        assert not torch.autograd.grad(y.square().sum(), x)[0][3].any()


@pytest.mark.parametrize("least", [0.0, -1e-9, -1.0])
@pytest.mark.parametrize("is_turned", [False, True])
def test_a_metric_that_is_not_definite_is_refused(forced, least, is_turned):
    turn = torch.linalg.qr(normal(DIM, DIM)).Q if is_turned else torch.eye(DIM).double()
    metric = turn * positive(DIM).index_fill(0, torch.tensor(3), least) @ turn.T
    with pytest.raises(dr.InvalidSetError, match="metric must be positive definite"):
        (ROWS & dr.Box(-1, 1)).project(X, metric)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_every_tight_row_counts_at_a_kink(forced, is_sparse):
    rows = torch.eye(DIM).double()[:3] + torch.eye(DIM).roll(1, 1)[:3]
    rows = torch.cat([rows, -rows[:1]])
    C = dr.Polyhedron(rows.to_sparse() if is_sparse else rows, [2, 2, 9, -2]) & dr.Box(-5, 5)
    x = torch.ones(DIM).double()
    expected = torch.eye(DIM) - torch.linalg.pinv(rows[:2]) @ rows[:2]
    assert_close(functional.jacobian(C.project, x), expected)
    assert_close(func.jacfwd(C.project)(x), expected)


def test_marginals_that_agree_only_in_float32(forced):
    E, sums = doubly_stochastic(5).E.float(), positive(2, 5).float().softmax(-1).flatten()
    y = (dr.Affine(E, sums) & dr.Box(0, 1)).project(normal(9, 25).float())
    assert_close(y @ E.T, sums.expand(9, -1), atol=3e-7, rtol=0)
    with pytest.raises(dr.InvalidSetError, match="empty"):
        (dr.Affine(E, sums + 1e-3 * torch.eye(10)[0]) & dr.Box(0, 1)).project(y)


def test_float32_rows_that_differ_by_their_rounding_are_dependent(forced):
    E, x = normal(3, DIM), X.float()
    more = torch.cat([E, normal(2, 3, seed=1) @ E]).float()
    assert_close(dr.Affine(more, 0).project(x), dr.Affine(E, 0).project(x))


def test_a_float32_box_does_not_blur_float64_rows(forced):
    C = dr.Affine([[1, 1], [1, 1]], [1, 1 + 1e-9]) & dr.Box(torch.tensor(-9.0), 9)
    with pytest.raises(dr.InvalidSetError, match="empty"):
        C.project([5.0, -5.0])


def test_a_huge_coordinate_loosens_only_its_own_rows():
    C = dr.Polyhedron(A.index_fill(1, torch.tensor(0), 0), positive(100))
    huge = X.index_fill(1, torch.tensor(0), 1e18)
    assert_close(C.project(huge)[:, 1:], C.project(X)[:, 1:], atol=1e-12, rtol=0)


@pytest.mark.parametrize("distance", [1e4, 1e9, 1e30, 1e200])
def test_far_points(distance):
    f = (ROWS & dr.Affine(A[:2].flip(1), 0.1) & dr.Box(-1, 1)).project
    x = (distance * X).requires_grad_()
    got, expected = f(x), one_by_one(f, x)
    assert_close(got, expected, atol=1e-10, rtol=0)
    assert_close(*[torch.autograd.grad(y.sum(), x) for y in (got, expected)])


@pytest.mark.parametrize("power", [20, 33, 40])
def test_equalities_at_a_small_angle(forced, power):
    E = torch.zeros(2, DIM).double()
    E[:, :2], E[1, 1] = 1, 1 + 2.0**-power
    y = dr.Affine(E, [3, 3 + 2 * 2.0**-power]).project(15 * X)
    assert_close(y[:, :2], y.new_tensor([[1, 2]] * 16), atol=1e-9, rtol=0)


def test_drawn_intersections(forced):
    seeds = [*range(300), 839, 1104, 1401, 1472, 1968, 2247, 2429, 2504, 2636, 2688, 2899, 2957]
    verdicts = {seed: intersections.verdict(seed) for seed in seeds}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict != "right"} == {}


def test_a_set_beyond_the_kernels_limits():
    rows = torch.eye(2100).double()
    x = normal(2, 2100).index_put(
        (torch.tensor(1), torch.tensor(0)), torch.tensor(math.nan).double()
    )
    y = dr.Polyhedron(rows, 0.5).project(x)
    assert_close(y[0], x[0].clamp(max=0.5))
    assert y[1].isnan().all()
