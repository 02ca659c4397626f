"""The normal cone of a convex set, for sweeping processes and obstacles."""

import torch
from torch import Tensor

from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.faults import finite, required
from drpinn_fast.sets.algebra import Negated, Scaled, Shifted, row_of
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import Box, Singleton, Zonotope, zonotope
from drpinn_fast.sets.ellipsoids import Ball, Ellipse, Ellipsoid
from drpinn_fast.sets.generators import Generators
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.intersections import Constrained, Polyhedron
from drpinn_fast.sets.native import DerivedSet
from drpinn_fast.sets.polytopes import Hull
from drpinn_fast.sets.product import Product
from drpinn_fast.sets.values import Values, as_rows, common_dimension, fit, join, unit


class NormalCone(DerivedSet):
    """The vectors w with w·(y - x) <= 0 for every y in `C`. It is empty unless x is in `C`.

    The solver needs only the projection onto `C`, so any set serves there. Projecting onto the cone
    itself works for boxes, intersections, polytopes, solid ellipsoids, and their shifts and
    products.

    Args:
        C: a set.
        x: points of it, (..., d).

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.NormalCone(dr.Box(0, 1), [1.0, 0.5]).project([2.0, 2.0]).tolist()
        [2.0, 0.0]
    """

    _maps = _switches = True

    def __init__(self, C: ConvexSet, x: Values) -> None:
        if not isinstance(C, ConvexSet):
            raise TypeError(f"C must be a ConvexSet, got {type(C).__name__}")
        self.C, self.x = C, as_rows(x, "x", "d")
        self.dim = common_dimension(C=C.dim, x=self.x.shape[-1])
        self._boxlike = _has_facets(C)

    def _point(self, like: Tensor) -> Tensor:
        return finite(fit(self.x, like, "x"), "the point of a NormalCone")

    def _resolved(self, x: Tensor) -> ConvexSet:
        point = self._point(x)
        inside = self.C.contains(point)
        point = required(
            point, inside, "the NormalCone is empty, since its point is outside the set"
        )
        return _cone_at(self.C, point, _slack(point))

    def _image(self, matrix: Tensor) -> ConvexSet:
        return matrix @ self._resolved(row_of(matrix))

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        point = self._point(z)
        return (self.C._project(point + graph.gamma * z) - point) / graph.gamma

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        if graph is None:
            return self._resolved(like)._generators(like, None)
        normals, excess = _facets(self.C, self._point(like))
        present = excess > -torch.inf
        excess = torch.where(present, excess, 0.0)
        return _rays(normals, present)._replace(push=excess / graph.slope(excess) / graph.gamma)


def _slack(point: Tensor) -> Tensor:
    """How near a point must be to the boundary to count as on it."""
    return (
        256 * torch.finfo(point.dtype).eps * point.detach().norm(dim=-1, keepdim=True).clamp(min=1)
    )


def _rays(normals: Tensor, present: Tensor) -> Generators:
    upper = torch.where(present, torch.inf, 0.0).to(normals.dtype)
    return Generators.of_columns(normals.mT, normals.new_zeros(normals.shape[-2]), upper)


def _has_facets(C: ConvexSet) -> bool:
    return (
        _has_facets(C.inner)
        if isinstance(C, Shifted)
        else isinstance(C, Box | Constrained) and not C._rounds
    )


def _facets(C: ConvexSet, x: Tensor) -> tuple[Tensor, Tensor]:
    """The unit outward normals, as rows, and how far x lies beyond each."""
    if isinstance(C, Shifted):
        return _facets(C.inner, x - C._shift(x))
    A, b, E, e, lower, upper, axes, rotation, center = C._constraints(x)
    parts = [] if A is None else [_half_spaces(A, b, x)]
    if E is not None:
        parts += [_half_spaces(E, e, x), _half_spaces(-E, -e, x)]
    if lower is not None:
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        parts += [(identity, x - upper), (-identity, lower - x)]
    if axes is not None:  # by its tangent plane
        normal, excess = _outward(Ellipsoid(axes, rotation, center), x)
        parts.append((unit(normal)[..., None, :], excess))
    normals, excesses = zip(*parts, strict=True)
    return join(normals, -2), join(excesses)


def _half_spaces(rows: Tensor, bounds: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    normals = unit(rows)
    lengths = (rows * normals).sum(-1)
    real = (lengths > 0) & bounds.isfinite()
    offsets = torch.where(real, bounds, 0.0) / torch.where(real, lengths, 1.0)
    return normals, torch.where(real, apply(normals, x) - offsets, -torch.inf)


def _outward(C: Ball | Ellipsoid | Ellipse, x: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of its level at x, and to first order how far x lies outside."""
    inverse = torch.linalg.inv(C._frame(x))
    on_sphere = apply(inverse, x - C._checked_center(x))
    normal = apply(inverse.mT, on_sphere)
    excess = (on_sphere.square().sum(-1, keepdim=True) - 1) / 2
    return normal, excess.detach() / normal.detach().norm(dim=-1, keepdim=True)


def _cone_at(C: ConvexSet, x: Tensor, slack: Tensor) -> ConvexSet:
    if _has_facets(C) or isinstance(C, Constrained):
        normals, excess = _facets(C, x)
        return zonotope(_rays(normals, excess >= -slack))
    if isinstance(C, Shifted):
        return _cone_at(C.inner, x - C._shift(x), slack)
    if isinstance(C, Negated):
        return -_cone_at(C.inner, -x, slack)
    if isinstance(C, Scaled):
        factor = C._factor(x)
        return factor.sign() * _cone_at(C.inner, x / factor, slack / factor.abs())
    if isinstance(C, Product):
        blocks = C._blocks(x)
        cones = [_cone_at(part, block, slack) for part, block in blocks]
        return Product(*cones, dims=[block.shape[-1] for _, block in blocks])
    if isinstance(C, Singleton):
        return Box(-torch.inf, torch.inf)
    if isinstance(C, Hull):
        edges = C._vertices(x) - x[..., None, :]
        apart = edges.norm(dim=-1, keepdim=True) > slack[..., None]
        return Polyhedron(torch.where(apart, edges, 0.0), 0.0)
    if isinstance(C, Ball | Ellipsoid | Ellipse):
        normal, excess = _outward(C, x)
        ray = _rays(normal[..., None, :], excess >= -slack)
        return Zonotope(ray.matrix, ray.lower, ray.upper)
    raise TypeError(
        f"there is no exact projection onto the normal cone of a {type(C).__name__}; "
        "dr.solve needs none, since it uses the graph residual"
    )
