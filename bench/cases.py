"""The sets that are timed, their points, and the check on our answers."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import drpinn_fast as dr
from bench import solver_peers, torch_peers
from bench.timing import check

POINTS = 65_536


def normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def points(count: int, dim: int) -> Tensor:
    """Mostly outside the sets, where a projection has work to do."""
    return 2 * normal(count, dim, seed=1)


class Case(NamedTuple):
    name: str
    dim: int
    target: float  # times faster than the fastest peer
    build: Callable[[int], dr.ConvexSet]  # for that many points
    peers: Callable[[], dict[str, solver_peers.Peer]]
    parameters: int = 0  # numbers read for each point


def polygon(count: int) -> Case:
    angles = torch.arange(count).double() * 2 * torch.pi / count
    V = torch.stack([angles.cos(), angles.sin()], 1)

    def peers() -> dict[str, solver_peers.Peer]:
        return torch_peers.polygon(V) | solver_peers.for_hull(V)

    return Case(f"polygon, K = {count}", 2, 10, lambda _: dr.Polytope(V), peers)


def ellipsoids(dim: int) -> Case:
    axes = 0.5 + 1.5 * torch.special.ndtr(normal(POINTS, dim))

    def peers() -> dict[str, solver_peers.Peer]:
        return torch_peers.ellipsoids(axes, points(POINTS, dim))

    return Case(
        f"ellipsoid per point, d = {dim}", dim, 15, lambda n: dr.Ellipsoid(axes[:n]), peers, dim
    )


def polytope(dim: int, count: int, target: float) -> Case:
    V, name = normal(count, dim), f"polytope, d = {dim}, K = {count}"
    return Case(name, dim, target, lambda _: dr.Polytope(V), lambda: solver_peers.for_hull(V))


_A, _B = normal(16, 8), 1 + normal(16, seed=2).abs()
CASES = [
    polygon(4),
    polygon(32),
    ellipsoids(2),
    ellipsoids(8),
    polytope(3, 32, 300),
    polytope(8, 32, 150),
    polytope(32, 128, 40),
    Case(
        "polyhedron, d = 8, 16 rows",
        8,
        10,
        lambda _: dr.Polyhedron(_A, _B),
        lambda: solver_peers.for_polyhedron(_A, _B),
    ),
    Case("simplex, d = 16", 16, 5, lambda _: dr.Simplex(), torch_peers.simplex),
]


def check_projection(C: dr.ConvexSet, x: Tensor, y: Tensor) -> None:
    """y is in the set, and nothing in the set lies beyond it as seen from x."""
    gap = x - y
    if isinstance(C, dr.Polyhedron):
        slack = _B - y @ _A.T
        normals = (slack < 1e-9)[:, None] * _A.T
        multipliers = torch.linalg.lstsq(normals, gap[..., None], driver="gelsd").solution
        errors = [-slack, -multipliers, ((normals @ multipliers)[..., 0] - gap).abs()]
    else:
        errors = [(gap * (C.support_point(gap) - y)).sum(-1)]
    if isinstance(C, dr.Polytope):
        weights = C.weights(x)
        errors += [
            -weights,
            (weights.sum(-1) - 1).abs(),
            ((weights[:, None] @ C.vertices)[:, 0] - y).abs(),
        ]
    if isinstance(C, dr.Ellipsoid):
        errors.append((y / C.semi_axes).norm(dim=-1) - 1)
    if isinstance(C, dr.Simplex):
        errors += [-y, (y.sum(-1) - 1).abs()]
    check(all(error.max() < 1e-9 for error in errors), type(C).__name__)
