"""Points and sets at the ends of the floating-point range, and masked logits."""

from math import inf

import pytest
import torch
from torch import func
from torch.testing import assert_close

import drpinn_fast as dr
from zoo import ZOO, definite, normal, points

EXTREMES = [(torch.float32, 1e20), (torch.float32, 1e-25)]
EXTREMES += [(torch.float64, 1e200), (torch.float64, 1e-200)]
each_extreme = pytest.mark.parametrize(("dtype", "scale"), EXTREMES)

# Each is the set of size 1 times its argument.
SIZED = {
    "box": lambda s: dr.Box(-s.expand(3), 2 * s.expand(3)),
    "ball": lambda s: dr.Ball(s),
    "ellipsoid": lambda s: dr.Ellipsoid(s * torch.tensor([1, 2, 3])),
    "polytope": lambda s: dr.Polytope(s * normal(6, 3).to(s)),
    "simplex": lambda s: dr.Simplex(s),
    "l1 ball": lambda s: dr.L1Ball(s),
    "point": lambda s: dr.Singleton(s.expand(3)),
    "cone": lambda s: s.expand(3) + dr.SecondOrderCone(),
    "polyhedron": lambda s: dr.Polyhedron(normal(5, 3).to(s), s.expand(5)),
    "capped simplex": lambda s: dr.Simplex(s) & dr.Box(0, s.expand(3) / 2),
    "product": lambda s: dr.Product(dr.Box([0], s), dr.Ball(s)),
    "dilated": lambda s: dr.Simplex(s) + dr.Ball(s),
    "multiple": lambda s: s * dr.Ball(1.0),
    "unbounded multiple": lambda s: s * dr.Box(1, inf),
    "box image": lambda s: (s * normal(3, 4).to(s)) @ dr.Box(-1, 1),
    "ball image": lambda s: (s * normal(3, 4).to(s)) @ dr.Ball(1.0),
}


def distance_and_gradients(name, scale, dtype, metric, by_func=False):
    def distance(x, s):
        return SIZED[name](s).distance(x, metric)

    x, s = (scale * 4 * normal(6, 3)).to(dtype), torch.tensor([scale], dtype=dtype)
    if by_func:
        value, pull_back = func.vjp(distance, x, s)
        return value.double() / scale, *pull_back(torch.ones_like(value))
    value = distance(x.requires_grad_(), s.requires_grad_())
    return value.double() / scale, *torch.autograd.grad(value.sum(), (x, s))


@each_extreme
@pytest.mark.parametrize("name", SIZED)
def test_distance_scales_with_the_set_and_the_point(name, dtype, scale):
    accuracy = 1e-4 if dtype is torch.float32 else 1e-9
    for metric in (None,) if name in ("cone", "product", "dilated") else (None, definite(3)):
        expected = distance_and_gradients(name, 1.0, torch.float64, metric)
        for by_func in (False, True):
            got = distance_and_gradients(name, scale, dtype, metric, by_func)
            assert_close(got, expected, atol=accuracy, rtol=accuracy, check_dtype=False)


@pytest.mark.parametrize(("dtype", "scale"), EXTREMES[::2])
@pytest.mark.parametrize(
    "name", [n for n in ZOO if n not in ("cone", "own set", "polyhedron", "equalities")]
)
def test_a_bounded_set_is_a_point_from_afar(name, dtype, scale):
    dim, build, parameters = ZOO[name]
    heading = torch.nn.functional.normalize(points(dim), dim=-1).to(dtype)
    C, x = build(*parameters), (scale * heading).requires_grad_()
    distance = C.distance(x)
    assert_close(distance / scale, torch.ones(5, dtype=dtype))
    assert_close(torch.autograd.grad(distance.sum(), x)[0], heading)
    assert not C.contains(x).any()


class NumpyOrthant(dr.ConvexSet):
    def project(self, x):
        return torch.from_numpy(x.detach().numpy().clip(min=0))


@each_extreme
def test_the_distance_to_an_opaque_set(dtype, scale):
    x = torch.tensor([[-3 * scale, -4 * scale], [0, 1]], dtype=dtype, requires_grad=True)
    distance = NumpyOrthant().distance(x)
    assert (distance / scale).tolist() == pytest.approx([5, 0])
    assert torch.autograd.grad(distance.sum(), x)[0].flatten().tolist() == pytest.approx(
        [-0.6, -0.8, 0, 0]
    )
    inside = x[1:]
    assert not torch.autograd.grad((2 * NumpyOrthant()).distance(inside).sum(), inside)[0].any()


@each_extreme
def test_contains_with_a_tolerance_of_that_size(dtype, scale):
    x = torch.tensor([[0.5 * scale, 0], [2 * scale, 0]], dtype=dtype)
    assert dr.Box(-inf, 0).contains(x, atol=scale).tolist() == [True, False]


# Each takes a learned 2, and gives a set whose first three coordinates are Simplex(2).
DOUBLED = {
    "multiple": lambda p: p * dr.Simplex(),
    "quotient": lambda p: dr.Simplex() / (1 / p),
    "twice negated": lambda p: -p * -dr.Simplex(),
    "shifted": lambda p: (p - 2).expand(3) + dr.Simplex(2.0),
    "capped": lambda p: p * (dr.Simplex() & dr.Box(0, 0.9)),
    "small steps": lambda p: 1e9 * (p / 1e9 * dr.Simplex()),
    "product": lambda p: p * dr.Product(dr.Simplex(), dr.Box([0], [1])),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("mask", [-1e30, -inf, "least"])
@pytest.mark.parametrize("name", DOUBLED)
def test_a_masked_logit_through_the_algebra(name, mask, dtype):
    mask = torch.finfo(dtype).min if mask == "least" else mask
    x = torch.tensor([mask, 2.0, 1.0, 0.5][: 4 if name == "product" else 3], dtype=dtype)
    p = torch.tensor([2.0], dtype=dtype, requires_grad=True)
    assert not DOUBLED[name](p).contains(x)
    for given in (p, p.detach()):
        assert DOUBLED[name](given).project(x)[:3].tolist() == pytest.approx(
            [0, 1.5, 0.5], abs=1e-6
        )

    def second(p):
        return DOUBLED[name](p).project(x)[1]

    # The two free coordinates share a change of the total. A shift takes its own share back.
    slope = 1.0 if name == "shifted" else 0.5
    for gradient in (torch.autograd.grad(second(p), p)[0], func.grad(second)(p)):
        assert gradient.item() == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("method", ["squared_distance", "distance"])
@pytest.mark.parametrize("name", DOUBLED)
def test_an_infinite_distance_spoils_no_other_row_s_gradient(name, method):
    x = torch.tensor([[-inf, 2, 1, 0], [1, 2, 3, 4]])[:, : 4 if name == "product" else 3]
    p = torch.tensor([2.0], requires_grad=True)

    def last(p, x):
        return getattr(DOUBLED[name](p), method)(x)[-1]

    assert last(p, x[:1]) == inf
    expected = torch.autograd.grad(last(p, x[1:]), p)[0]
    assert_close(torch.autograd.grad(last(p, x), p)[0], expected)
    assert_close(func.grad(last)(p, x), expected)


def test_a_far_point_and_a_multiple_of_an_unbounded_set():
    x, two = torch.tensor([1e20, -1e18]), torch.tensor([2.0])
    assert_close((two * dr.Box(0, inf)).project(x), x.clamp(min=0))
    assert_close((two * dr.Box(0, inf)).squared_distance(x), torch.tensor(1e36))
    for tiny in (1e-25, torch.tensor([1e-25])):
        assert (tiny * dr.Box(0, inf)).project(torch.tensor([3.0])).item() == pytest.approx(3)
        assert (tiny * dr.Ball(1.0)).squared_distance(torch.tensor([3.0])).item() == 9
