"""The sets that are timed, their points, and the check on our answers."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import drpinn_fast as dr
from bench import solver_peers, torch_peers
from bench.solver_peers import Peer
from bench.timing import check
from bench.torch_peers import both
from known.programs import Program, kkt_error

POINTS = 65_536


def normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def points(count: int, dim: int) -> Tensor:
    """Mostly outside the sets, where a projection has work to do."""
    return 2 * normal(count, dim, seed=1)


class Case(NamedTuple):
    name: str
    C: dr.ConvexSet
    x: Tensor
    peers: Callable[[], dict[str, Peer]]
    targets: tuple[float | None, float | None] = (None, None)  # forward, and with backward
    parameters: int = 0  # numbers read for each point

    @property
    def label(self) -> str:
        return f"{self.name}; {len(self.x):,} points; {str(self.x.dtype).removeprefix('torch.')}"


def regular(count: int) -> Tensor:
    angles = torch.arange(count).double() * 2 * torch.pi / count
    return torch.stack([angles.cos(), angles.sin()], 1)


def polygon(corners: int, dtype: torch.dtype, count: int = POINTS) -> Case:
    V = regular(corners).to(dtype)

    def peers() -> dict[str, Peer]:
        return both(torch=torch_peers.polygon(V)) | solver_peers.for_hull(V)

    return Case(f"polygon, K = {corners}", dr.Polytope(V), points(count, 2).to(dtype), peers)


def ellipsoids(dim: int, dtype: torch.dtype, count: int = POINTS) -> Case:
    axes = (0.5 + 1.5 * torch.special.ndtr(normal(count, dim))).to(dtype)
    x, name = points(count, dim).to(dtype), f"ellipsoid per point, d = {dim}"

    def peers() -> dict[str, Peer]:
        return both(torch=torch_peers.ellipsoids(axes, x))

    return Case(name, dr.Ellipsoid(axes), x, peers, parameters=dim)


def unrolled(case: Case) -> Case:
    """A planar case, against formulas that were written for torch's compiler."""
    if isinstance(case.C, dr.Polytope):
        formula = torch_peers.unrolled_polygon(case.C.vertices)
    else:
        formula = torch_peers.ellipsoids(case.C.semi_axes, case.x, unrolled=True)
    return case._replace(peers=lambda: both(unrolled=formula))


def polytope(dim: int, vertices: int, count: int = POINTS) -> Case:
    V, name = normal(vertices, dim), f"polytope, d = {dim}, K = {vertices}"
    return Case(name, dr.Polytope(V), points(count, dim), lambda: solver_peers.for_hull(V))


def polyhedron(count: int = POINTS) -> Case:
    A, b, name = normal(16, 8), 1 + normal(16, seed=2).abs(), "polyhedron, d = 8, 16 rows"
    C = dr.Polyhedron(A, b)
    return Case(name, C, points(count, 8), lambda: solver_peers.for_polyhedron(A, b))


def with_formula(name: str, count: int, dim: int, dtype: torch.dtype = torch.float32) -> Case:
    """One of the sets that take a line or a few in torch."""
    one, total = torch.ones(1, dim, dtype=dtype), dim / 8
    E, e = normal(4, dim).to(dtype), normal(4, seed=2).to(dtype)
    C, formula, rows = {
        "box": (dr.Box(-1, 1), torch_peers.box, (one[:0], one[0], -one[0])),
        "ball": (dr.Ball(1), torch_peers.ball, None),
        "cone": (dr.SecondOrderCone(), torch_peers.cone, None),
        "simplex": (dr.Simplex(), torch_peers.simplex, _summing(one, torch.inf, 1)),
        "l1 ball": (dr.L1Ball(1), torch_peers.l1_ball, None),
        "capped simplex": (
            dr.Simplex(total) & dr.Box(0, 1),
            torch_peers.capped_simplex(total),
            _summing(one, 1, total),
        ),
        "half-space": (
            dr.Polyhedron(E[:1], e[:1]),
            torch_peers.half_space(E[0], e[0]),
            (E[:1], e[:1], e[:1] - torch.inf),
        ),
        "four equalities": (dr.Affine(E, e), torch_peers.affine(E, e), (E, e, e)),
    }[name]

    def peers() -> dict[str, Peer]:
        is_short = rows is not None and dim <= 64  # DAQP holds a dense Hessian
        return both(torch=formula) | (solver_peers.daqp_for_rows(*rows) if is_short else {})

    return Case(f"{name}, d = {dim:,}", C, points(count, dim).to(dtype), peers)


def _summing(one: Tensor, cap: float, total: float) -> tuple[Tensor, ...]:
    return one, *[torch.cat([bound * one[0], total * one[0, :1]]) for bound in (cap, 0)]


def headline() -> list[Case]:
    single, double = torch.float32, torch.float64
    aims = [
        (with_formula("box", POINTS, 16), 0.9, 0.9),
        (with_formula("ball", POINTS, 3), 0.9, 0.9),
        (with_formula("ball", 2048, 512), 0.9, 0.9),
        (polygon(4, single), 10, 4),
        (ellipsoids(2, single), 10, 10),
        (polygon(4, double), 10, None),
        (polygon(32, double), 10, None),
        (ellipsoids(2, double), 15, None),
        (ellipsoids(8, double), 15, None),
        (with_formula("simplex", POINTS, 16, double), 5, None),
        (polytope(3, 32), 300, None),
        (polytope(8, 32), 150, None),
        (polytope(32, 128), 40, None),
        (polyhedron(), 10, None),
    ]
    return [case._replace(targets=(forward, backward)) for case, forward, backward in aims]


def _optimality_errors(C: dr.ConvexSet, x: Tensor, y: Tensor) -> list[Tensor]:
    """y is in the set, and nothing in the set lies beyond it as seen from x."""
    gap = x - y
    if isinstance(C, dr.Intersection | dr.Affine | dr.Polyhedron):
        given = C._constraints(x)  # No case has two blocks of one kind.
        (A, b), (E, e) = (blocks[0][:2] if blocks else (None, None) for blocks in given[:2])
        if x.shape[-1] > 1024:  # too wide for dense normals; the peers still have to agree
            return [gap.new_zeros(())]
        program = Program(E, e, A, b, given.lower, given.upper)
        picks = range(0, len(x), max(1, len(x) // 64 if x.shape[-1] < 100 else len(x) // 2))
        return [torch.tensor([kkt_error(program, x[i], y[i]) for i in picks])]
    if isinstance(C, dr.SecondOrderCone):
        outside = [v[:, 1:].norm(dim=-1) - v[:, 0] for v in (y, -gap)]
        return [*outside, (gap * y).sum(-1).abs()]
    errors = [(gap * (C.support_point(gap) - y)).sum(-1)] if x.shape[-1] <= 1024 else []
    if isinstance(C, dr.Polytope):
        weights = C.weights(x)
        mixed = (weights[:, None] @ C.vertices.double())[:, 0]
        errors += [-weights, (weights.sum(-1) - 1).abs(), (mixed - y).abs()]
    if isinstance(C, dr.Ellipsoid | dr.Ball):
        errors.append((y / getattr(C, "semi_axes", 1)).norm(dim=-1) - 1)
    if isinstance(C, dr.Box):
        errors.append(y.abs() - 1)
    if isinstance(C, dr.Simplex):
        errors += [-y, (y.sum(-1) - 1).abs(), gap.amax(-1) - (gap * y).sum(-1)]
    if isinstance(C, dr.L1Ball):
        errors += [y.abs().sum(-1) - 1, gap.abs().amax(-1) - (gap * y).sum(-1)]
    return errors


def check_projection(C: dr.ConvexSet, x: Tensor, y: Tensor) -> None:
    """The answer in float64 is optimal, and y is that answer in its own precision."""
    exact = C.project(x.double())
    errors = [*_optimality_errors(C, x.double(), exact)]
    errors.append((y - exact).abs() - torch.finfo(y.dtype).eps * exact.abs())
    check(all(error.max() < 1e-9 for error in errors), type(C).__name__)
