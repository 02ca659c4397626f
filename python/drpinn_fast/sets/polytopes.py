"""Convex hulls of points, and the two with kernels of their own: the simplex and the l1 ball."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from drpinn_fast.ops import kinds
from drpinn_fast.ops.faces import apply, rows_of
from drpinn_fast.ops.faults import finite
from drpinn_fast.sets.base import ConvexSet
from drpinn_fast.sets.constraints import Constraints, Rows
from drpinn_fast.sets.intersections import Polyhedron
from drpinn_fast.sets.native import NativeSet
from drpinn_fast.sets.structure import Structure
from drpinn_fast.sets.values import (
    Values,
    are_numbers,
    as_rows,
    as_scalar,
    cast,
    check_dense,
    fit_matrix,
    fit_size,
    fit_to_read,
    shared_row,
)


class Hull(NativeSet):
    """A set whose vertices can be listed."""

    _structure = Structure(maps=True)

    def _vertices(self, like: Tensor) -> Tensor:
        raise NotImplementedError

    def _image(self, matrix: Tensor) -> ConvexSet:
        return Polytope(self._vertices(matrix[..., 0, :]) @ matrix.mT)

    def _support_point(self, direction: Tensor) -> Tensor:
        vertices = self._vertices(direction)
        best = apply(vertices.detach(), direction.detach()).argmax(-1, keepdim=True)
        return rows_of(vertices, best)[..., 0, :]

    def _normal_cone(self, x: Tensor, slack: Tensor) -> ConvexSet:
        edges = self._vertices(x) - x[..., None, :]
        apart = edges.norm(dim=-1, keepdim=True) > slack[..., None]
        return Polyhedron(torch.where(apart, edges, 0.0), 0.0)


class Polytope(Hull):
    """The convex hull of some points.

    Args:
        vertices: (..., K, d). They may repeat, or lie flat or inside.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Polytope([[0, 0], [1, 0], [0, 1]]).project([1.0, 1.0]).tolist()
        [0.5, 0.5]
    """

    def __init__(self, vertices: Values) -> None:
        self.vertices = as_rows(vertices, "vertices", "K, d")
        self.dim = self.vertices.shape[-1]

    def weights(self, x: Values) -> Any:
        """The convex weights of the vertices that give `project(x)`.

        Args:
            x: points, (..., d).

        Returns:
            (..., K), differentiable. At most d + 1 of a row are not zero.

        Examples:
            >>> import drpinn_fast as dr
            >>> dr.Polytope([[0.0], [4.0]]).weights([1.0]).tolist()
            [0.75, 0.25]
        """
        op = torch.ops.drpinn_fast.polytope_weights
        return self._answer(lambda x: op(x, cast(self.vertices, x)), x)

    def reduced(self) -> Polytope:
        """The same set from its extreme points alone.

        Returns:
            A `Polytope`. In a batch, shorter lists repeat a point.

        Examples:
            >>> import drpinn_fast as dr
            >>> len(dr.Polytope([[0, 0], [3, 0], [0, 3], [1, 1]]).reduced().vertices)
            3
        """
        from drpinn_fast.sets.extreme_points import extreme_indices  # SciPy is slow to import

        clouds = self._vertices(self.vertices.double()[..., 0, :]).detach().cpu()
        kept = [extreme_indices(cloud) for cloud in clouds.reshape(-1, *clouds.shape[-2:])]
        longest = max(map(len, kept), default=1)
        index = torch.tensor([row + row[-1:] * (longest - len(row)) for row in kept]).long()
        index = index.reshape(*clouds.shape[:-2], longest).to(self.vertices.device)
        return Polytope(rows_of(self.vertices, index))

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        return kinds.POLYTOPE, cast(self.vertices, x)

    def _vertices(self, like: Tensor) -> Tensor:
        vertices = fit_matrix(self.vertices, like, "vertices")
        return finite(vertices.flatten(-2), "vertices").reshape(vertices.shape)


class _OnAxes(Hull):
    """The hull of `size` times some signed unit vectors, which only `_vertices` ever lists."""

    def _size(self, like: Tensor) -> Tensor:
        raise NotImplementedError

    def _along_vertices(self, columns: Tensor) -> Tensor:
        """The entries of the last axis, each with the signs of the vertices on its axis."""
        return columns

    def _vertices(self, like: Tensor) -> Tensor:
        check_dense(like.shape[-1], f"for the normal cone of a {type(self).__name__}")
        identity = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
        return self._size(like)[..., None] * self._along_vertices(identity).mT

    def _image(self, matrix: Tensor) -> ConvexSet:
        return Polytope(self._size(matrix[..., 0, :])[..., None] * self._along_vertices(matrix).mT)

    def _support_point(self, direction: Tensor) -> Tensor:
        dim = direction.shape[-1]
        best = self._along_vertices(direction).argmax(-1, keepdim=True)
        size = self._size(direction)
        on_axis = torch.arange(dim, device=direction.device) == best % dim
        return torch.where(on_axis, torch.where(best < dim, size, -size), 0.0)


class Simplex(_OnAxes):
    """The points with x >= 0 and sum(x) = total, in any dimension. -inf in x masks a coordinate.

    Args:
        total: a number or (..., 1), at least 0. Default: 1.0.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.Simplex().project([2.0, 2.0, 0.0]).tolist()
        [0.5, 0.5, 0.0]
    """

    _structure = Structure(constrains=True, maps=True, masks=True)

    def __init__(self, total: Values = 1.0) -> None:
        self.total = as_scalar(total, "total")

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        return kinds.SIMPLEX, fit_to_read(self.total, x, "total", 1)

    def _size(self, like: Tensor) -> Tensor:
        return fit_size(self.total, like, "total")

    def _constraints(self, like: Tensor) -> Constraints:
        is_shared = are_numbers(like)
        zeros, ones, endless = (
            shared_row(number, like) if is_shared else like.new_full(like.shape[-1:], number)
            for number in (0.0, 1.0, math.inf)
        )
        total = fit_to_read(self.total, like, "total", 1)
        return Constraints(equalities=(Rows(ones[None], total),), lower=zeros, upper=endless)


class L1Ball(_OnAxes):
    """The points with sum(|x|) <= radius, in any dimension.

    Args:
        radius: a number or (..., 1), at least 0.

    Examples:
        >>> import drpinn_fast as dr
        >>> dr.L1Ball(1.0).project([-3.0, 0.5]).tolist()
        [-1.0, 0.0]
    """

    def __init__(self, radius: Values) -> None:
        self.radius = as_scalar(radius, "radius")

    def _native(self, x: Tensor) -> tuple[Any, ...]:
        return kinds.L1_BALL, fit_to_read(self.radius, x, "radius", 1)

    def _size(self, like: Tensor) -> Tensor:
        return fit_size(self.radius, like, "radius")

    def _along_vertices(self, columns: Tensor) -> Tensor:
        return torch.cat([columns, -columns], -1)
