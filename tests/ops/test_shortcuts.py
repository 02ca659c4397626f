"""The SIMD paths: float32 is float64 rounded once, and their gradients are the formula's."""

import pytest
import torch
from torch.testing import assert_close

import drpinn_fast as dr
from drpinn_fast.ops import backend
from zoo import normal, orthogonal, positive

COUNT = 203  # whole blocks, and a ragged end
ROUNDING = torch.finfo(torch.float32).eps

# name: the dimensions, and a function from (d, batch) to the builder and its parameters
SETS = {
    "box": ((1, 5, 16), lambda d, n: (dr.Box, -positive(*n, d), positive(*n, d, seed=1))),
    "ball": ((2, 3, 7, 70), lambda d, n: (dr.Ball, positive(*n, 1), normal(*n, d) / 3)),
    "cone": ((2, 3, 9, 70), lambda d, n: (dr.SecondOrderCone,)),
    "simplex": ((2, 9, 70), lambda d, n: (dr.Simplex, positive(*n, 1))),
    "l1 ball": ((3, 70), lambda d, n: (dr.L1Ball, positive(*n, 1))),
    "ellipsoid": ((2, 3, 9), lambda d, n: (dr.Ellipsoid, positive(*n, d) ** 3)),
    "turned ellipsoid": (
        (2, 5),
        lambda d, n: (dr.Ellipsoid, positive(*n, d), orthogonal(*n, d, d), normal(d) / 3),
    ),
    "polytope": ((2, 3, 6, 12), lambda d, n: (dr.Polytope, normal(*n, 20, d))),
    "half-space": ((2, 13), lambda d, n: (dr.Polyhedron, normal(*n, 1, d), normal(*n, 1, seed=1))),
    "flat": ((7, 40), lambda d, n: (dr.Affine, normal(5, d), normal(*n, 5, seed=1))),
    "capped simplex": (
        (4, 41),
        lambda d, n: (lambda s, u: dr.Simplex(s) & dr.Box(0, u), positive(*n, 1) / 4, positive(d)),
    ),
}
CASES = [
    pytest.param(name, dim, batch, id=f"{name}-{dim}-{'own' if batch else 'shared'}")
    for name, (dims, _) in SETS.items()
    for dim in dims
    for batch in ((), (COUNT,))
]


def example(name, dim, batch, dtype, spread=(-1.5, 1.5)):
    """Numbers that float32 holds exactly, so that both precisions get the same problem."""
    build, *parameters = SETS[name][1](dim, batch)
    x = normal(COUNT, dim, seed=5) * torch.logspace(*spread, COUNT).double()[:, None]
    return build, [tensor.float().to(dtype) for tensor in (x, *parameters)]


@pytest.mark.parametrize(("name", "dim", "batch"), CASES)
def test_float32_is_float64_rounded_once(name, dim, batch):
    answers = []
    for dtype in (torch.float32, torch.float64):
        build, (x, *parameters) = example(name, dim, batch, dtype, spread=(-6, 6))
        C = build(*parameters)
        answers.append([C.project(x).double(), C.squared_distance(x).double()[:, None]])
    noise = 1e-13 * (1 + x.norm(dim=-1, keepdim=True))  # float64's own
    for single, double in zip(*answers, strict=True):
        assert ((single - double).abs() <= ROUNDING / 2 * double.abs() + noise).all()


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize(("name", "dim", "batch"), CASES)
def test_native_gradients_are_the_formulas(name, dim, batch, learns):
    def gradients(dtype, by_formula):
        build, inputs = example(name, dim, batch, dtype)
        wanted = [tensor.requires_grad_() for tensor in (inputs if learns else inputs[:1])]
        y = build(*inputs[1:]).project(inputs[0])
        upstream = normal(*y.shape, seed=9).float().to(dtype)
        return torch.autograd.grad(y, wanted, upstream, create_graph=by_formula)

    expected = gradients(torch.float64, True)
    for dtype, tolerance in ((torch.float64, 1e-9), (torch.float32, 1e-4)):
        for found, exact in zip(gradients(dtype, False), expected, strict=True):
            assert (found - exact).abs().max() <= tolerance * max(1, exact.abs().max())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("name", "dim", "batch"), CASES)
def test_a_bad_point_spoils_its_own_row_alone(name, dim, batch, dtype):
    build, (x, *parameters) = example(name, dim, batch, dtype)
    C, spoiled, bad = build(*parameters), x.clone(), torch.zeros(COUNT, dtype=torch.bool)
    bad[[0, 77, -1]] = True
    spoiled[0, 0], spoiled[77, -1], spoiled[-1, dim // 2] = torch.nan, torch.inf, torch.nan

    def both(x):
        y = C.project(x.requires_grad_())
        return torch.cat([y, *torch.autograd.grad(y, x, normal(*y.shape).to(dtype))], 1)

    found, expected = both(spoiled), both(x)
    assert found[bad].isnan().all()
    assert_close(found[~bad], expected[~bad])


@pytest.mark.parametrize("name", SETS)
def test_thread_count_changes_no_bit_in_float32(name, monkeypatch):
    dim = SETS[name][0][-1]
    build, *parameters = SETS[name][1](dim, ())
    C, x = build(*[p.float() for p in parameters]), normal(3001, dim).float().requires_grad_()
    answers = []
    for count in (1, 2, 5):
        monkeypatch.setattr(backend, "threads", lambda count=count: count)
        y = C.project(x)
        answers.append([y, *torch.autograd.grad(y, x, x)])
    assert_close(answers[1:], answers[:1] * 2, atol=0, rtol=0)


def test_a_half_space_may_be_wide():
    a, x = normal(5000), normal(3, 5000, seed=1)
    expected = x - (x @ a + 1).relu()[:, None] * a / (a @ a)
    assert_close(dr.Polyhedron(a[None], [-1.0]).project(x), expected)


def test_a_number_that_is_edited_or_first_seen_in_inference_is_followed():
    C, x = dr.Box(-0.375, 0.625), torch.full((1, 11), 2.0, requires_grad=True)
    with torch.inference_mode():
        C.project(x)
    C.project(x).sum().backward()
    C.upper.fill_(3.0)
    assert x.grad.eq(0).all()
    assert_close(C.project(x), x)


@pytest.mark.parametrize("shape", ["cloud", "needle", "lattice", "sheet", "far away"])
def test_a_large_batch_drops_only_inner_vertices(shape):
    cloud = {
        "cloud": normal(300, 3),
        "needle": normal(60, 3) * torch.tensor([1e3, 1, 1e-2]),
        "lattice": torch.cartesian_prod(*[torch.arange(4.0).double()] * 3).repeat(2, 1),
        "sheet": normal(40, 2) @ normal(2, 3, seed=1),
        "far away": 1e6 + normal(40, 3),
    }[shape]
    x = cloud.mean(0) + 2 * cloud.std(0) * normal(5000, 3, seed=2)

    def answers(pieces):
        given, vertices = x.clone().requires_grad_(), cloud.clone().requires_grad_()
        y = torch.cat([dr.Polytope(vertices).project(part) for part in given.chunk(pieces)])
        to_x, to_vertices = torch.autograd.grad(y.sum(), (given, vertices))
        return y, to_x, to_vertices if shape == "cloud" else to_vertices.sum(0)

    assert_close(answers(1), answers(20))
