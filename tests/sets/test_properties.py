"""Seeded property tests. The oracle is the variational inequality, or another solver."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, lsq_linear, nnls
from torch.testing import assert_close

import drpinn_fast as dr
from known.programs import Program
from zoo import ZOO, normal, orthogonal, positive

DIMS = [1, 2, 3, 4, 5, 8, 24]
TOLERANCE = 1e-12


def clouds(dim, seed):
    cloud = normal(3 * dim + 2, dim, seed=seed)
    yield cloud
    yield cloud[:1]
    yield cloud[:3].repeat(4, 1)
    yield cloud.round()  # ties and coplanar vertices
    yield cloud[:, :1] * cloud[0]
    yield cloud * torch.logspace(0, -14, dim).double() @ orthogonal(dim, dim)
    yield torch.cat([cloud, cloud + 1e-13 * normal(*cloud.shape, seed=seed + 1)])


def around(cloud, seed):
    """Points far and near, and on vertices and edges."""
    spread = normal(120, cloud.shape[-1], seed=seed) * torch.logspace(-3, 2, 120).double()[:, None]
    return torch.cat([spread, cloud, (cloud + cloud.roll(1, 0)) / 2])


def assert_nearest(x, y, farthest, scale):
    """No point of the set lies beyond y, seen from x."""
    size = scale + x.norm(dim=-1)
    assert (((x - y) * (farthest - y)).sum(-1) <= TOLERANCE * size * scale).all()


@pytest.mark.parametrize(("dim", "seed"), list(itertools.product(DIMS, range(3))))
def test_polytope_is_optimal(dim, seed):
    for cloud in clouds(dim, seed):
        x, scale = around(cloud, seed + 9), cloud.norm(dim=-1).max()
        for C in (dr.Polytope(cloud), dr.Polytope(cloud.repeat(len(x), 1, 1))):
            y, weights = C.project(x), C.weights(x)
            assert (weights >= 0).all()
            assert_close(weights.sum(-1), torch.ones(len(x)).double(), atol=TOLERANCE, rtol=0)
            assert_close(weights @ cloud, y, atol=TOLERANCE * (1 + scale.item()), rtol=0)
            assert_nearest(x, y, cloud[((x - y) @ cloud.T).argmax(-1)], scale)
        assert_close(dr.Polytope(cloud).reduced().project(x), y, atol=1e-9, rtol=0)


@pytest.mark.parametrize(("dim", "count"), list(itertools.product([2, 3, 5], [16, 17, 96, 97])))
def test_polytope_reaches_each_of_many_vertices(dim, count):
    turns = torch.arange(count).double() * 2 * torch.pi / count
    cloud = torch.cat([turns.cos()[:, None], turns.sin()[:, None], normal(count, dim - 2)], 1)
    cloud = cloud / cloud.norm(dim=-1, keepdim=True)
    x = torch.cat([2 * cloud, around(cloud, 1)])
    y = dr.Polytope(cloud).project(x)
    assert_close(y[:count], cloud, atol=TOLERANCE, rtol=0)
    assert_close(y, dr.Polytope(cloud.repeat(len(x), 1, 1)).project(x), atol=1e-11, rtol=0)


@pytest.mark.parametrize(("dim", "seed"), list(itertools.product(DIMS, range(3))))
def test_ellipsoid_is_optimal(dim, seed):
    plain, turn = positive(dim, seed=seed), orthogonal(dim, dim, seed=seed)
    for axes in (plain, plain * torch.logspace(0, -12, dim), plain * (torch.arange(dim) % 2 == 0)):
        x = around(torch.diag(3 * axes), seed + 9)
        y = dr.Ellipsoid(axes).project(x)
        assert ((y / axes).nan_to_num().norm(dim=-1) <= 1 + TOLERANCE).all()
        pull = (x - y) * axes
        assert_nearest(
            x, y, axes * (pull / pull.norm(dim=-1, keepdim=True)).nan_to_num(), axes.max()
        )
        each = dr.Ellipsoid(axes.repeat(len(x), 1), turn.repeat(len(x), 1, 1), plain)
        assert_close(each.project(x @ turn.T + plain), y @ turn.T + plain, atol=1e-11, rtol=0)


@pytest.mark.parametrize(("dim", "seed"), list(itertools.product(DIMS, range(3))))
def test_polyhedron_is_optimal(dim, seed):
    A, b = normal(2 * dim + 1, dim, seed=seed), positive(2 * dim + 1, seed=seed)
    scales = torch.logspace(-9, 9, len(A)).double()
    for rows, bounds in [
        (A, b),
        (A.round(), 0 * b),  # a cone, with every row tight at its apex
        (A * scales[:, None], b * scales),
        (torch.cat([A, 2 * A, 0 * A, -A[:1]]), torch.cat([b, 2 * b, b, 0 * b[:1]])),
        (torch.cat([A[:1], -A[:1]]), torch.cat([b[:1], -b[:1]])),
    ]:
        x = around(A, seed + 9)[::4]
        y = dr.Polyhedron(rows, bounds).project(x)
        lengths = rows.norm(dim=-1).clamp(min=1e-300)
        excess, size = (y @ rows.T - bounds) / lengths, 1 + x.norm(dim=-1)
        assert (excess <= TOLERANCE * size[:, None]).all()
        for residual, slack, allowed in zip(x - y, excess, TOLERANCE * size, strict=True):
            tight = torch.cat([(rows / lengths[:, None])[slack > -allowed], 0 * A[:1]])
            assert nnls(tight.T.numpy(), residual.numpy(), maxiter=5000)[1] <= allowed


@pytest.mark.parametrize(("dim", "count"), [(1, 3), (2, 5), (3, 2), (4, 4), (6, 60)])
def test_box_image_is_optimal(dim, count):
    full = normal(dim, count)
    for M in (full, full.round(), full[:, :1] * full[0], full * torch.logspace(0, -10, count)):
        x = around(M.T, 3)
        y = (M @ dr.Box(-1.0, 2.0)).project(x)
        assert_nearest(x, y, torch.where((x - y) @ M > 0, 2.0, -1.0).double() @ M.T, M.abs().sum())
        lengths = M.norm(dim=0).clamp(min=1e-30).numpy()
        for member in y[::9].numpy():
            fit = lsq_linear(M.numpy() / lengths, member, (-lengths, 2 * lengths), "bvls", 1e-15)
            assert np.abs(fit.fun).max() <= 1e-9
        if count < 10:
            corners = torch.tensor(list(itertools.product([-1.0, 2.0], repeat=count))).double()
            assert_close(y, dr.Polytope(corners @ M.T).project(x), atol=1e-9, rtol=0)


@pytest.mark.parametrize("dim", DIMS)
def test_simplex_and_l1_ball_agree_with_their_hulls(dim):
    corners = 1.5 * torch.eye(dim, dtype=torch.float64)
    x = around(corners, 0)
    assert_close(dr.Simplex(1.5).project(x), dr.Polytope(corners).project(x), atol=1e-12, rtol=0)
    both = torch.cat([corners, -corners])
    assert_close(dr.L1Ball(1.5).project(x), dr.Polytope(both).project(x), atol=1e-12, rtol=0)


def excess_of(build):
    def excess(y, *parameters):
        rows = build(*parameters).as_rows()
        return y @ rows.G.T - rows.h

    return excess


# Positive outside the sets that are unbounded, or whose support point comes from projections.
EXCESS = {
    "cone": lambda y: y[:, 1:].norm(dim=-1) - y[:, 0],
    "own set": lambda y, n: y @ n,
    "polyhedron": lambda y, A, b: y @ A.T - b,
    "equalities": excess_of(Program),
    "small program": excess_of(Program),
    "program": excess_of(Program),
    "capped simplex": lambda y, s, u: torch.cat([(y.sum(-1, True) - s).abs(), -y, y - u], -1),
    "budget": lambda y, a, b: torch.cat([y @ a.T - b, y.abs() - 1], -1),
    "clashing rows": lambda y, A, b: y.abs() - 1,
}


@pytest.mark.parametrize("name", ZOO)
def test_every_set_behaves_as_a_projection(name):
    dim, build, parameters = ZOO[name]
    C, x = build(*parameters), around(normal(4, dim), 1)
    y = C.project(x)
    assert C.contains(y).all()
    if name in EXCESS:
        assert EXCESS[name](y, *parameters).max() <= 1e-11
    else:  # nothing lies beyond the support point, which is found without this projection
        for directions in (x - y, normal(*x.shape, seed=2)):
            assert ((y - C.support_point(directions)) * directions).sum(-1).max() <= 1e-9
    assert_close(C.project(y), y, atol=1e-12, rtol=1e-12)
    assert (y.diff(dim=0).norm(dim=-1) <= x.diff(dim=0).norm(dim=-1) + 1e-12).all()
    assert_nearest(x, y, y[:, None], 1 + y.norm(dim=-1).max())
    assert_close(C.distance(x), (x - y).norm(dim=-1), atol=1e-12, rtol=1e-12)
    assert_close(C.squared_distance(x.float()), C.squared_distance(x).float(), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "name",
    [n for n in ZOO if n not in ("cone", "own set", "polyhedron", "equalities", "clashing rows")],
)
def test_support_point_is_in_the_set_and_farthest(name):
    dim, build, parameters = ZOO[name]
    C, direction = build(*parameters), torch.cat([normal(20, dim, seed=5), 0 * normal(1, dim)])
    point = C.support_point(direction)
    assert_close(C.project(point + direction), point, atol=1e-11, rtol=0)


def test_support_point_of_a_polyhedron_agrees_with_linprog():
    A, b, directions = normal(30, 4), positive(30), normal(10, 4, seed=1)
    expected = [
        linprog(-row, A.numpy(), b.numpy(), bounds=(None, None)).x for row in directions.numpy()
    ]
    assert_close(dr.Polyhedron(A, b).support_point(directions), torch.tensor(np.array(expected)))
    with pytest.raises(ValueError, match="unbounded"):
        dr.Polyhedron(A[:2], b[:2]).support_point(directions)


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1.0, 1e6, 1e12])
@pytest.mark.parametrize("dim", [2, 3, 7])
def test_equivariance(dim, scale):
    Q, shift, V = orthogonal(dim, dim), 5 * normal(dim, seed=2), normal(3 * dim, dim, seed=3)
    axes, b, x = positive(dim), positive(3 * dim), 2 * normal(200, dim, seed=4)

    def move(v):
        return scale * (v @ Q.T + shift)

    for before, after in [
        (dr.Polytope(V), dr.Polytope(move(V))),
        (dr.Ellipsoid(axes), dr.Ellipsoid(scale * axes, Q, scale * shift)),
        (dr.Ball(1.0), dr.Ball(scale, scale * shift)),
        (dr.Polyhedron(V, b), dr.Polyhedron(V @ Q.T, scale * (b + V @ Q.T @ shift))),
        (dr.Box(-axes, axes), scale * shift + (scale * Q) @ dr.Box(-axes, axes)),
        (dr.Ellipsoid(axes), scale * (shift + Q @ dr.Ellipsoid(axes))),
        (dr.Simplex(), scale * shift + Q @ dr.Simplex(scale)),
    ]:
        assert_close(after.project(move(x)), move(before.project(x)), atol=1e-11 * scale, rtol=0)


def test_large_sets_are_within_the_limits():
    cloud, x = normal(20_000, 200), 2 * normal(2, 200, seed=1)
    y = dr.Polytope(cloud).project(x)
    assert_nearest(x, y, cloud[((x - y) @ cloud.T).argmax(-1)], cloud.norm(dim=-1).max())


@pytest.mark.parametrize("dim", [2, 12])
def test_reduced_drops_inner_points_of_each_set_in_a_batch(dim):
    rim = torch.nn.functional.normalize(normal(2, 30, dim), dim=-1)
    cloud = torch.cat([(rim + rim.roll(1, 1) + rim.roll(2, 1)) / 3, rim], 1)
    assert torch.equal(dr.Polytope(cloud).reduced().vertices, rim)


@pytest.mark.parametrize("dim", [2, 3, 4, 6, 8])
def test_simd_across_points_agrees_with_one_point_at_a_time(dim):
    """A shared polytope takes the first path, and a copy of it for each point the second."""
    for index, cloud in enumerate([*clouds(dim, 0), 1e6 + normal(40, dim)]):
        x = torch.cat([3 * normal(600, dim, seed=2), 0.2 * normal(99, dim, seed=3)]) + cloud.mean(0)
        x[5, 0], x[50, 1], x[70] = torch.nan, torch.inf, 1e200 * x[70]
        answers = []
        for copies in ((), (len(x),)):
            inputs = [t.clone().requires_grad_() for t in (x, cloud)]
            y = dr.Polytope(inputs[1].repeat(*copies, 1, 1)).project(inputs[0])
            upstream = normal(*x.shape, seed=4) * (x.abs().amax(1, True) < 1e100)
            to_x, to_cloud = torch.autograd.grad(y, inputs, upstream)
            # Repeated vertices share their gradient at will, and near repeats blur the face.
            answers.append([y, to_x, to_cloud][: (3, 3, 2, 2, 2, 1, 1, 3)[index]])
        assert_close(*answers, equal_nan=True, atol=1e-9, rtol=1e-9)
