"""Sign, Heaviside and NormalCone: as sets, and through the graph residual."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.sets.graph import Graph
from zoo import normal, positive


def test_sign_and_heaviside_by_branch():
    s, w = [[-1.0], [-0.1], [0.0], [1.0]], torch.full((4, 1), -0.5)
    assert dr.Sign(s).project(w).flatten().tolist() == [-1, -1, -0.5, 1]
    assert dr.Sign(s, band=0.1).project(w).flatten().tolist() == [-1, -0.5, -0.5, 1]
    assert dr.Heaviside(s).project(-w).flatten().tolist() == [0, 0, 0.5, 1]


SOLIDS = {
    "box": dr.Box([-1, 0, -torch.inf], [1, 0.5, 0.2]),
    "polyhedron": [0.1, 0.2, 0.3] + dr.Polyhedron(normal(7, 3), positive(7)),
    "polytope": -2.0 * dr.Polytope(normal(9, 3)),
    "ball": dr.Ball(1.5, [0.1, 0, 0]),
    "product": dr.Product(dr.Ellipse(1.0, 0.5, 0.3), dr.Box([0], [1])),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_normal_cone_holds_what_projects_onto_its_point(name):
    C, far, w = SOLIDS[name], 1.5 * normal(40, 3, seed=1), normal(40, 3, seed=2)
    x = C.project(far)
    cone = dr.NormalCone(C, x)
    assert cone.contains(far - x).all()
    assert_close(cone.project(w), w - (C.project(x + 1e-7 * w) - x) / 1e-7, atol=1e-5, rtol=0)


def members():
    """Sets with switching terms, each with points that are in it."""
    s, w = normal(60, 3).round(), normal(60, 3, seed=1).clamp(-1, 1)
    sign = torch.where(s == 0, w, s.sign())
    gain, f = normal(60, 1, seed=2), normal(60, 3, seed=3)
    wide, tall = normal(2, 3, seed=4), normal(60, 4, 3, seed=5)
    yield f - gain * dr.Sign(s), f - gain * sign
    yield dr.Heaviside(s), (sign + 1) / 2
    yield wide @ dr.Sign(s), sign @ wide.T
    yield tall @ (f + dr.Sign(s)), (tall @ (f + sign)[..., None])[..., 0]
    yield gain * dr.Sign(s[:, :1]) - dr.Sign(s[:, 1:2]), gain * sign[:, :1] - sign[:, 1:2]
    yield dr.Sign(s) + dr.Box(-1.0, 1.0), sign + w
    yield dr.Product(dr.Sign(s), dr.Ball(2.0)), torch.cat([sign, w], 1)
    for C in SOLIDS.values():
        x = C.project(2 * f)
        yield -dr.NormalCone(C, x), x - 2 * f
        yield tall @ dr.NormalCone(C, x), (tall @ (2 * f - x)[..., None])[..., 0]


@pytest.mark.parametrize("index", range(17))
@pytest.mark.parametrize("gamma", [1e-3, 1.0])
def test_graph_residual_vanishes_exactly_on_the_set(index, gamma):
    C, z = list(members())[index]
    assert C._graph_residual(z, Graph(gamma)).abs().max() < 1e-10
    moved = z + normal(*z.shape, seed=9)
    vanishes = C._graph_residual(moved, Graph(gamma)).norm(dim=-1) < 1e-9
    if index != 12:  # the image of a polytope's normal cone has no projection
        assert torch.equal(vanishes, C.contains(moved))


def test_graph_residual_is_continuous_and_the_same_by_either_route():
    s = torch.linspace(-1, 1, 401, dtype=torch.float64)[:, None]
    z, graph = torch.full_like(s, 0.3), Graph(0.1)
    direct = (-2.0 * dr.Sign(s))._graph_residual(z, graph)
    assert direct.diff(dim=0).abs().max() < 0.0501
    assert_close(([[-2.0]] @ dr.Sign(s))._graph_residual(z, graph), direct)


def test_graph_residual_has_right_derivatives():
    def residual(z, M, s):
        return (M @ dr.Sign(s))._graph_residual(z, Graph(0.7))

    inputs = [
        t.requires_grad_() for t in (normal(8, 2), normal(2, 3, seed=1), normal(8, 3, seed=2))
    ]
    assert torch.autograd.gradcheck(residual, inputs, check_forward_ad=True)


def test_products_of_steps_are_the_products_of_their_values():
    a, b = torch.cartesian_prod(*[torch.tensor([-2.0, 0.0, 0.5]).double()] * 2).split(1, 1)
    up = torch.ones_like(a)
    factors = [dr.Sign, dr.Heaviside, lambda s: 1 - dr.Heaviside(s), lambda s: -2 * dr.Sign(s)]
    for first, second in itertools.product(factors, repeat=2):
        ends = [[C.support_point(side * up) for side in (-1, 1)] for C in (first(a), second(b))]
        corners = torch.stack([u * v for u, v in itertools.product(*ends)])
        product = first(a) * second(b)
        assert_close(product.project(9 * up), corners.amax(0))
        assert_close(product.project(-9 * up), corners.amin(0))
        assert product._graph_residual(corners.mean(0), Graph(0.1)).abs().max() < 1e-12
    with pytest.raises(TypeError, match="sets do not multiply"):
        dr.Ball(1.0) * dr.Sign(a)


def test_the_euclidean_sign_is_the_subdifferential_of_the_norm():
    s = normal(40, 3) * (torch.arange(40) % 2)[:, None]
    C, w = dr.Sign(s, euclidean=True), 2 * normal(40, 3, seed=1)
    y = C.project(w)
    assert_close((y * s).sum(1), s.norm(dim=1))
    assert_close(y[::2], dr.Ball(1.0).project(w[::2]))
    assert y.norm(dim=1).max() < 1 + 1e-12
    assert torch.equal(C._graph_residual(w, Graph(0.3)).norm(dim=1) < 1e-12, C.contains(w))
    assert C._graph_residual(y, Graph(0.3)).abs().max() < 1e-12
