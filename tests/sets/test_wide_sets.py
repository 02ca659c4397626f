"""A wide set takes memory in proportion to its data, or is refused before it takes more."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import drpinn_fast as dr
from sizes import LargestTensor
from zoo import normal, positive

WIDE = 2500
S = normal(WIDE, seed=1).round()
ON_BOX = S.clamp(-1, 1)


def interval(lower, upper):
    """The largest v·y over a box, for each row v."""
    return lambda v: torch.maximum(v * lower, v * upper).sum(-1)


HALF = WIDE // 2
AXES = positive(WIDE)
# Each with its support function, in closed form.
SETS = {
    "box": (dr.Box(-1, 2), interval(-1, 2)),
    "sign": (dr.Sign(S), interval(2.0 * (S > 0) - 1, 1 - 2.0 * (S < 0))),
    "steps": (dr.Heaviside(S) * dr.Heaviside(S + 1), interval(S > 0, S >= 0)),
    "sum": (2 * dr.Heaviside(S) - dr.Box(0, 1), interval(2.0 * (S > 0) - 1, 2.0 * (S >= 0))),
    "product": (
        dr.Product(dr.Box(-1, 2), S[HALF:]),
        lambda v: interval(-1, 2)(v[:, :HALF]) + v[:, HALF:] @ S[HALF:],
    ),
    "point": (dr.Singleton(S), lambda v: v @ S),
    "simplex": (dr.Simplex(2.0), lambda v: 2 * v.amax(-1)),
    "l1 ball": (dr.L1Ball(2.0), lambda v: 2 * v.abs().amax(-1)),
    "ball": (dr.Ball(2.0), lambda v: 2 * v.norm(dim=-1)),
    "ellipsoid": (dr.Ellipsoid(AXES), lambda v: (v * AXES).norm(dim=-1)),
}


@pytest.mark.parametrize("name", SETS)
def test_the_image_of_a_wide_set(name):
    (C, support), M = SETS[name], (normal(2, WIDE) / WIDE).requires_grad_()
    x = 30 * normal(2, 2, seed=2)
    with LargestTensor() as largest:
        y = (M @ C).project(x)
        (gradient,) = torch.autograd.grad((M @ C).squared_distance(x).sum(), M)
    assert largest.entries <= 4 * M.numel()
    assert_close(((x - y) * y).sum(-1), support((x - y) @ M))
    step = 1e-7 * normal(2, WIDE, seed=4) / WIDE
    ahead, behind = (((M + s) @ C).squared_distance(x).sum() for s in (step, -step))
    assert_close((gradient * step).sum(), (ahead - behind) / 2, atol=1e-12, rtol=1e-3)


@pytest.mark.parametrize("name", SETS)
def test_the_support_point_of_a_wide_set(name):
    (C, support), direction = SETS[name], normal(2, WIDE, seed=3)
    with LargestTensor() as largest:
        y = C.support_point(direction)
    assert largest.entries <= 2 * direction.numel()
    assert_close((direction * y).sum(-1), support(direction))


def test_the_image_of_a_ball_under_a_tall_matrix():
    Q, x = torch.linalg.qr(normal(WIDE, 2)).Q.requires_grad_(), normal(2, WIDE, seed=1)
    with LargestTensor() as largest:
        y = (Q @ dr.Ball(0.1)).project(x)
        y.sum().backward()
    assert largest.entries <= 2 * Q.numel()
    assert_close(y, 0.1 * torch.nn.functional.normalize(x @ Q) @ Q.T)


@pytest.mark.parametrize("shape", [(2, 5), (3, 3), (4, 2)])
def test_a_singular_image_of_a_ball_has_right_derivatives_beyond_its_rim(shape):
    M = normal(shape[0], 1) @ normal(1, shape[1], seed=1)
    x = 3 * M.sum(1) + 9 * M[:, 0] + normal(3, shape[0], seed=2) / 9
    inputs = (9 * x).requires_grad_(), M.requires_grad_()
    assert gradcheck(lambda x, M: (M @ dr.Ball(1.0)).project(x), inputs)
    assert gradgradcheck(lambda x, M: (M @ dr.Ball(1.0)).project(x), inputs, fast_mode=True)


def test_the_normal_cone_of_a_wide_box():
    cone, w, M = dr.NormalCone(dr.Box(-1, 1), ON_BOX), normal(2, WIDE), positive(1, WIDE)
    with LargestTensor() as largest:
        y = cone.project(w)
        ray = (M @ dr.NormalCone(dr.Box(-2, 1), ON_BOX)).project([[3.0], [-3.0]])
    assert largest.entries <= 2 * w.numel()
    assert_close(y, ON_BOX * (ON_BOX * w).relu())
    assert ray.flatten().tolist() == pytest.approx([3, 0])


@pytest.mark.parametrize(
    "C",
    [
        dr.Box(0, 1) + dr.Sign(S),
        dr.NormalCone(dr.Ball(1.0), S / S.norm()),
        dr.NormalCone(dr.Simplex(), S.abs() / S.abs().sum()),
    ],
    ids=["sum", "cone of a ball", "cone of a simplex"],
)
def test_what_needs_a_square_matrix_is_refused_before_it_is_formed(C):
    with LargestTensor() as largest, pytest.raises(ValueError, match="d <= 2048"):
        C.project(S)
    assert largest.entries <= 2 * WIDE


@pytest.mark.parametrize("name", SETS)
def test_a_metric_over_the_limit_is_refused(name):
    metric = torch.ones(1, 1).expand(WIDE, WIDE)
    for method in ("project", "squared_distance", "distance"):
        with LargestTensor() as largest, pytest.raises(ValueError, match=r"metric.*d <= 2048"):
            getattr(SETS[name][0], method)(S, metric)
        assert largest.entries == 0
