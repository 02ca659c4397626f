"""The normal cone of a convex set, for sweeping processes and obstacles.

For constraints g_i(y) <= 0, the cone at x holds the sums Σ λ_i ∇g_i(x) with λ_i >= 0, and λ_i = 0
where g_i(x) < 0. A set that has no constraints, or a shorter way, gives its own `_normal_cone`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from drpinn_fast.ops.faces import apply, dot
from drpinn_fast.ops.faults import finite, required
from drpinn_fast.sets.algebra import Shifted, row_of
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.boxes import Zonotope
from drpinn_fast.sets.constraints import Constraints
from drpinn_fast.sets.generators import Block, Generators
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.native import DerivedSet
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.values import Values, as_rows, common_dimension, fit, join, length, unit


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

    def __init__(self, C: ConvexSet, x: Values) -> None:
        if not isinstance(C, ConvexSet):
            raise TypeError(f"C must be a ConvexSet, got {type(C).__name__}")
        self.C, self.x = C, as_rows(x, "x", "d")
        self.dim = common_dimension(C=C.dim, x=self.x.shape[-1])

    @property
    def _structure(self) -> Structure:
        return Structure(boxlike=self.C._structure.faceted, maps=True, switches=True, chooses=False)

    def _point(self, like: Tensor) -> Tensor:
        return finite(fit(self.x, like, "x"), "the point of a NormalCone")

    def _resolved(self, x: Tensor) -> ConvexSet:
        point = self._point(x)
        cause = "the NormalCone is empty, since its point is outside the set"
        point = required(point, self.C.contains(point), cause)
        return self.C._normal_cone(point, _slack(point))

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
        return _rays(normals, present, excess / graph.slope(excess) / graph.gamma)


def _slack(point: Tensor) -> Tensor:
    """How near a point must be to the boundary to count as on it."""
    return 256 * torch.finfo(point.dtype).eps * length(point.detach())[..., None].clamp(min=1)


def _rays(normals: Sequence[Block], present: Tensor, push: Tensor | None = None) -> Generators:
    upper = torch.where(present, torch.inf, 0.0).to(normals[0].matrix.dtype)
    return Generators.of_blocks(normals, upper.new_zeros(upper.shape[-1]), upper, push)


def _facets(C: ConvexSet, x: Tensor) -> tuple[Sequence[Block], Tensor]:
    """The unit outward normals, as columns, and how far x lies beyond each."""
    if isinstance(C, Shifted):
        return _facets(C.inner, x - C._shift(x))
    given = C._constraints(x).dense()
    parts = [_half_spaces(A, b, x) for A, b, *_ in given.inequalities]
    for E, e, *_ in given.equalities:
        parts += [_half_spaces(E, e, x), _half_spaces(-E, -e, x)]
    if given.lower is not None:
        parts.append((Block.diagonal(1.0, x), x - given.upper))
        parts.append((Block.diagonal(-1.0, x), given.lower - x))
    if given.semi_axes is not None:
        parts.append(_tangent_plane(given, x))
    normals, excesses = zip(*parts, strict=True)
    return normals, join(excesses)


def _half_spaces(rows: Tensor, bounds: Tensor, x: Tensor) -> tuple[Block, Tensor]:
    normals = unit(rows)
    lengths = (rows * normals).sum(-1)
    real = (lengths > 0) & bounds.isfinite()
    offsets = torch.where(real, bounds, 0.0) / torch.where(real, lengths, 1.0)
    return Block.dense(normals.mT), torch.where(real, apply(normals, x) - offsets, -torch.inf)


def _tangent_plane(given: Constraints, x: Tensor) -> tuple[Block, Tensor]:
    """The unit normal of the round part's level set at x, and to first order x's excess."""
    axes = given.semi_axes
    axes = required(axes, (axes > 0).all(-1), "a flat ball or ellipsoid has no NormalCone here")
    offset = x if given.center is None else x - given.center
    # Not the transpose, since a rotation need be orthogonal only to single precision.
    inverse = None if given.rotation is None else torch.linalg.inv_ex(given.rotation)[0]
    on_sphere = (offset if inverse is None else apply(inverse, offset)) / axes
    gradient = on_sphere / axes if inverse is None else apply(inverse.mT, on_sphere / axes)
    normal, level = unit(gradient), (on_sphere.square().sum(-1, keepdim=True) - 1) / 2
    return Block.dense(normal[..., None]), level.detach() / dot(normal, gradient).detach()


def cone_of_constraints(C: ConvexSet, x: Tensor, slack: Tensor) -> ConvexSet:
    if not C._structure.constrains:
        raise TypeError(
            f"there is no exact projection onto the normal cone of a {type(C).__name__}; "
            "dr.solve needs none, since it uses the graph residual"
        )
    normals, excess = _facets(C, x)
    return Zonotope(_rays(normals, excess >= -slack))
