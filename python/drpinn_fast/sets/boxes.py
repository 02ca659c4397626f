"""Boxes, single points, and images of boxes."""

from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import kinds, modes
from drpinn_fast.ops.faces import apply
from drpinn_fast.ops.faults import finite, required
from drpinn_fast.ops.programs import layout
from drpinn_fast.sets.base import ControlForm, ConvexSet, Take
from drpinn_fast.sets.constraints import Constraints
from drpinn_fast.sets.generators import Block, Generators
from drpinn_fast.sets.graph import Graph
from drpinn_fast.sets.matrices import real
from drpinn_fast.sets.native import DerivedSet, NativeSet
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.values import (
    Values,
    are_numbers,
    as_tensor,
    common_dimension,
    fit,
    fit_to_read,
    shared_row,
    width,
)


class Boxlike(ConvexSet):
    """A set that has `_generators`, and so has images."""

    _structure = Structure(boxlike=True, maps=True)

    def _image(self, matrix: Tensor) -> ConvexSet:
        return zonotope(self._generators(matrix[..., 0, :], None).mapped(matrix))


class Box(Boxlike, NativeSet):
    """The points with lower <= x <= upper.

    Args:
        lower: (..., d), or a number for every coordinate. It may be -inf.
        upper: the same, and it may be inf.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Box([0, 0], [1, float("inf")]).project([5.0, 2.0]).tolist()
        [1.0, 2.0]
    """

    _structure = Structure(constrains=True, boxlike=True, maps=True, separable=True, faceted=True)

    def __init__(self, lower: Values, upper: Values) -> None:
        self.lower, self.upper = as_tensor(lower, "lower"), as_tensor(upper, "upper")
        self.dim = common_dimension(lower=width(self.lower), upper=width(self.upper))

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return fit(self.lower, x, "lower"), fit(self.upper, x, "upper")

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        lower, upper = self.lower, self.upper
        if are_numbers(x, lower, upper):
            return kinds.BOX, shared_row(lower.item(), x), shared_row(upper.item(), x)
        return kinds.BOX, fit_to_read(lower, x, "lower"), fit_to_read(upper, x, "upper")

    def _constraints(self, like: Tensor) -> Constraints:
        _, lower, upper = self._native(like)
        return Constraints(lower=lower, upper=upper)

    def _own_block(self, like: Tensor) -> layout.Block:
        identity = layout.Matrix(layout.IDENTITY, like.shape[-1])
        return layout.Block(identity, layout.HARD, real(self.lower, like), real(self.upper, like))

    def _support_point(self, direction: Tensor) -> Tensor:
        lower, upper = self._bounds(direction)
        neutral = self._project(torch.zeros_like(direction))
        point = torch.where(direction > 0, upper, torch.where(direction < 0, lower, neutral))
        return required(point, point.isfinite().all(-1), "the box is unbounded in this direction")

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        lower, upper = self._bounds(like)
        if graph is not None and graph.margin:
            inset = graph.margin * (upper - lower).nan_to_num(0, 0, 0)
            lower, upper = lower + inset, upper - inset
        return Generators.of_box(lower, upper)

    def _normal_cone(self, x: Tensor, slack: Tensor) -> ConvexSet:
        lower, upper = self._bounds(x)
        below, above = lower - x >= -slack, x - upper >= -slack
        return Box(torch.where(below, -torch.inf, 0.0), torch.where(above, torch.inf, 0.0))


class Singleton(Boxlike):
    """The set that holds one point.

    Args:
        point: (..., d), or a number for every coordinate.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Singleton([3.0, 4.0]).distance([0.0, 0.0]).item()
        5.0
    """

    _structure = Structure(constrains=True, boxlike=True, maps=True, separable=True, chooses=False)

    def __init__(self, point: Values) -> None:
        self.point = as_tensor(point, "point")
        self.dim = width(self.point)

    def _point(self, x: Tensor) -> Tensor:
        return finite(fit(self.point, x, "point"), "point")

    def _project(self, x: Tensor) -> Tensor:
        # Zero times x broadcasts the point, and turns the row of a non-finite x into NaN.
        point, zero = self._point(x), (0 * x).sum(-1, keepdim=True)
        if modes.may_be_differentiated((point,)):
            point = torch.where(zero == 0, point, 0.0)
        return point + zero

    def _support_point(self, direction: Tensor) -> Tensor:
        return self._project(direction)

    def _constraints(self, like: Tensor) -> Constraints:
        point = self._point(like)
        return Constraints(lower=point, upper=point)

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        zero = like.new_zeros(1)
        nothing = Generators.of_blocks([Block.dense(like.new_zeros(like.shape[-1], 1))], zero, zero)
        return nothing._replace(offset=self._point(like))

    def _normal_cone(self, x: Tensor, slack: Tensor) -> ConvexSet:
        return Box(-torch.inf, torch.inf)

    def _control_form(self, like: Tensor, take: Take) -> ControlForm:
        return self._point(like), None

    def _regrouped_sum(self, other: ConvexSet) -> ConvexSet | None:
        return other + self.point


class Zonotope(Boxlike, NativeSet):
    """G @ Box(lower, upper) for generators with no offset. Its vertices are never listed."""

    def __init__(self, generators: Generators) -> None:
        self.generators = generators
        self.dim = generators.offset.shape[-1]

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        given = self.generators
        return kinds.ZONOTOPE, given.matrix(), given.lower, given.upper, None

    def _support_point(self, direction: Tensor) -> Tensor:
        _, matrix, lower, upper, _ = self._native(direction)
        return apply(matrix, Box(lower, upper)._support_point(apply(matrix.mT, direction)))

    def _generators(self, like: Tensor, graph: Graph | None) -> Generators:
        return self.generators


def zonotope(generators: Generators) -> ConvexSet:
    offset = generators.offset
    return Zonotope(generators._replace(offset=offset.new_zeros(offset.shape[-1]))) + offset


class BoxImage(DerivedSet, Boxlike):
    """A set that is known by its generators."""

    def _resolved(self, x: Tensor) -> ConvexSet:
        return zonotope(self._generators(x, None))

    def _graph_residual(self, z: Tensor, graph: Graph) -> Tensor:
        return self._generators(z, graph).graph_residual(z)
